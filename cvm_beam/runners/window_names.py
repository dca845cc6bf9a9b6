"""Names a job's windows, and detects restored state that is in other windows."""

import dataclasses
from decimal import Decimal
from functools import lru_cache
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, SlidingWindows
from apache_beam.utils.timestamp import Duration, Timestamp

from cvm_beam.windows.kinds import SessionGap, Windows
from cvm_beam.windows.window_fns import Assigned, from_window_fn

RESTART_HINT = (
    "Restore it with the old settings and drain that job, or start this job without the old state"
)


def get_window_name(window: Any) -> str:
    """A name that is the same at every launch, and differs between different windows."""
    window_type = type(window)
    if window_type is GlobalWindows:
        return "global"
    if window_type is Sessions:
        return f"sessions with a gap of {_format_seconds(window.gap_size.micros)}"
    if window_type in (FixedWindows, SlidingWindows):
        name = _format_seconds(window.size.micros)
        if getattr(window, "period", window.size) != window.size:
            name += f" every {_format_seconds(window.period.micros)}"
        return name + f" from {_format_seconds(window.offset.micros)}" * bool(window.offset.micros)
    fields = filter(None, (_format_field(value) for _, value in sorted(vars(window).items())))
    return f"{window_type.__name__}({', '.join(fields)})"


def check_restored_windows(results: beam.PCollection, window: Any) -> None:
    """Fails on a result whose window this job would never assign.

    Version 1 state does not record its windows, so this is the only check for it. The check is a
    side branch, because Flink identifies a step's state by the name of the step before it.
    """
    windows = from_window_fn(window)
    # A user's own WindowFn may assign by the element, so its windows cannot be recomputed.
    if not results.is_bounded and not isinstance(windows, Assigned | SessionGap):
        _ = results | "CheckWindows" >> beam.FlatMap(
            _check_window, windows, get_window_name(window)
        )


def _check_window(_: Any, windows: Any, name: str, window: Any = beam.DoFn.WindowParam) -> None:
    start, end = window.start.micros, window.end.micros
    if not _can_assign(windows, start, end):
        raise ValueError(
            f"the saved state holds a window of {_format_seconds(end - start)} that starts at "
            f"{window.start.to_rfc3339()}, but this job has windows ({name}), so its counts would "
            f"be wrong. {RESTART_HINT}"
        )


@lru_cache(maxsize=1 << 10)
def _can_assign(windows: Windows, start: int, end: int) -> bool:
    if end - start <= 2000:  # Runners round windows to milliseconds.
        return True
    spans = windows.get_spans_at((start + end) // 2)
    return any(abs(start - first) < 1000 and abs(end - last) < 1000 for first, last in spans)


def _format_seconds(micros: int) -> str:
    return f"{Decimal(micros) / 1_000_000:f}s"


def _format_field(value: Any) -> str | None:
    """None for a value whose text may hold an address, or change as it is used."""
    if isinstance(value, Duration | Timestamp):
        return _format_seconds(value.micros)
    if isinstance(value, str | int | float):
        return str(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, tuple):
        return f"({', '.join(filter(None, map(_format_field, value)))})"
    return None
