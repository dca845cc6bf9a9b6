"""The windowing and the trigger under which a Query is counted."""

from types import NoneType
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.utils.timestamp import Duration

from cvm_beam.io.timezones import SECOND
from cvm_beam.query import Query, get_plan
from cvm_beam.runners import detection
from cvm_beam.windows.kinds import Windows
from cvm_beam.windows.lengths import Length, parse_duration
from cvm_beam.windows.window_fns import parse_window_fn, to_window_fn

_TIME_TRIGGERS = (NoneType, trigger.DefaultTrigger, trigger.AfterProcessingTime)
_EARLY, _LATENESS = "--early (early=)", "--allowed-lateness (allowed_lateness=)"
_ACCUMULATING = trigger.AccumulationMode.ACCUMULATING


class Firing(NamedTuple):
    """When a stream's windows give rows, besides when they close.

    Attributes:
        default_lateness: In microseconds. It applies if `allowed_lateness` is None, and its
            corrections keep the default trigger, so they add no column `final`.
    """

    early: Length | None = None
    allowed_lateness: Length | None = None
    default_lateness: int = 0


ONLY_ON_TIME = Firing()


def resolve_windowing(tables: beam.PCollection, query: Query, firing: Firing) -> Windowing:
    """Returns the input's windowing, with whatever the query and `firing` set instead."""
    windows, inherited = get_plan(query).windows, tables.windowing
    if query.exact and not (tables.is_bounded and (windows or inherited.is_default())):
        raise ValueError("--exact (exact=True) needs a bounded input, and any windows in the query")
    lateness = firing.default_lateness or None
    if firing.allowed_lateness is not None:
        lateness = parse_duration(_LATENESS, firing.allowed_lateness, may_be_zero=True)
        if lateness and not isinstance(windows, Windows):
            raise ValueError(f"{_LATENESS} needs --window (window=)")
    if windows is None:
        if firing.early is not None:
            raise ValueError(f"{_EARLY} needs --window (window=)")
        if not isinstance(inherited.windowfn, GlobalWindows):
            parse_window_fn(inherited.windowfn)
        return _require_accumulation(inherited)
    allowed_lateness = None if lateness is None else Duration(micros=lateness)
    windowing = inherit_windowing(inherited, to_window_fn(windows), None, None, allowed_lateness)
    has_default_trigger = windowing.triggerfn == trigger.DefaultTrigger()
    if firing.early is None and not (firing.allowed_lateness and lateness and has_default_trigger):
        return _require_accumulation(windowing)
    early = None if firing.early is None else _create_early_trigger(tables.pipeline, firing.early)
    # A processing-time trigger would never fire on a TestStream whose clock does not advance.
    late = trigger.AfterCount(1) if windowing.allowed_lateness > 0 else None
    trigger_fn = trigger.AfterWatermark(early=early, late=late)
    return inherit_windowing(windowing, windowing.windowfn, trigger_fn, _ACCUMULATING, None)


def inherit_windowing(
    inherited: Windowing,
    window_fn: WindowFn,
    trigger_fn: trigger.TriggerFn | None,
    accumulation_mode: Any,
    allowed_lateness: Any,
) -> Windowing:
    """Each argument that is None takes its value from `inherited`."""
    # As in WindowInto, a new trigger needs an accumulation mode that was chosen for a trigger.
    is_mode_chosen = inherited.triggerfn != trigger.DefaultTrigger() or (
        inherited.accumulation_mode == _ACCUMULATING
    )
    if accumulation_mode is None and is_mode_chosen:
        accumulation_mode = inherited.accumulation_mode
    lateness = inherited.allowed_lateness if allowed_lateness is None else allowed_lateness
    trigger_fn = trigger_fn or inherited.triggerfn
    return Windowing(window_fn, trigger_fn, accumulation_mode, allowed_lateness=lateness)


def counts_elements(trigger_fn: Any) -> bool:
    """Returns whether the trigger may depend on the number of elements, beyond there being one."""
    if type(trigger_fn) is trigger.AfterWatermark:
        return counts_elements(trigger_fn.early) or counts_elements(trigger_fn.late)
    if type(trigger_fn) is trigger.Repeatedly:
        return counts_elements(trigger_fn.underlying)
    return type(trigger_fn) not in _TIME_TRIGGERS and trigger_fn != trigger.AfterCount(1)


def fires_at_window_end(trigger_fn: Any) -> bool:
    """Returns whether the trigger always fires when the watermark passes a window's end."""
    if type(trigger_fn) is trigger.Repeatedly:
        return fires_at_window_end(trigger_fn.underlying)
    return type(trigger_fn) in (trigger.DefaultTrigger, trigger.AfterWatermark)


def _require_accumulation(windowing: Windowing) -> Windowing:
    """A result row replaces the earlier row of its window, so it must count the whole window."""
    if windowing.accumulation_mode == _ACCUMULATING:
        return windowing
    if windowing.triggerfn != trigger.DefaultTrigger():
        raise ValueError(
            f"the input's trigger {windowing.triggerfn} discards fired panes, so a row would count "
            "only part of its window; use AccumulationMode.ACCUMULATING, or count the panes with "
            "CountDistinct.ByColumns"
        )
    if windowing.allowed_lateness == 0:
        return windowing
    # DISCARDING is only Beam's default here, since no trigger was chosen.
    return Windowing(
        windowing.windowfn,
        accumulation_mode=_ACCUMULATING,
        timestamp_combiner=windowing.timestamp_combiner,
        allowed_lateness=windowing.allowed_lateness,
    )


def _create_early_trigger(pipeline: beam.Pipeline, interval: Length) -> trigger.TriggerFn:
    seconds, fraction = divmod(parse_duration(_EARLY, interval), SECOND)
    if fraction and not detection.is_direct(pipeline):
        raise ValueError(f"on this runner {_EARLY} must be whole seconds; got {interval!r}")
    return trigger.AfterProcessingTime(seconds + fraction / SECOND if fraction else seconds)
