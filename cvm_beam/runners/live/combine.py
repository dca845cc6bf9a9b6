"""CombinePerKey and GroupByKey for a long-lived job on the streaming DirectRunner.

The runner's own grouping keeps every input until its window fires, and a little of every window
indefinitely. This one keeps an accumulator per key of each open window, and nothing else.
"""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pipeline import PTransformOverride
from apache_beam.runners.direct.transform_evaluator import _TransformEvaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms import trigger
from apache_beam.transforms.combiners import ToListCombineFn, curry_combine_fn
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, TimestampCombiner
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from cvm_beam.runners.graph import Grouping

_TIMERS = b"timers"


@dataclass
class FoldOverride(PTransformOverride):
    """Replaces the steps of a `kind` whose windows fire once, or also early by processing time."""

    kind: type
    is_replaying: Callable[[], bool]

    def matches(self, step: Any) -> bool:
        if not isinstance(step.transform, self.kind) or step.side_inputs:
            return False
        windowing = step.inputs[0].windowing
        fires_once = windowing.triggerfn in (trigger.DefaultTrigger(), trigger.AfterWatermark())
        return (
            not isinstance(windowing.windowfn, GlobalWindows)
            and not windowing.windowfn.is_merging()
            and windowing.allowed_lateness == 0
            and windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
            and (fires_once or _get_early_seconds(windowing) is not None)
        )

    def get_replacement_transform_for_applied_ptransform(self, step: Any) -> Any:
        return FoldPerKey(step, self.is_replaying)


def _get_early_seconds(windowing: Any) -> float | None:
    match windowing.triggerfn, windowing.accumulation_mode:
        case trigger.AfterWatermark(early=early, late=None), trigger.AccumulationMode.ACCUMULATING:
            if early and isinstance(early.underlying, trigger.AfterProcessingTime):
                return early.underlying.delay
    return None


@dataclass(slots=True)
class _KeyState:
    key: Any
    accumulator: Any
    pane_count: int = 0
    has_changed: bool = True


class FoldPerKey(Grouping):
    """Holds the accumulators of one combiner in `windows`, by open window and encoded key."""

    def __init__(self, step: Any, is_replaying: Callable[[], bool]) -> None:
        super().__init__()
        combine, source, self._fn = step.transform, step.inputs[0], ToListCombineFn()
        if isinstance(combine, beam.CombinePerKey):
            self._fn = curry_combine_fn(combine.fn, combine.args, combine.kwargs)
        self._fn.setup()
        coder = beam.coders.registry.get_coder(source.element_type or Any)
        key_coder = coder.key_coder() if coder.is_kv_coder() else coder
        self._encode_key = key_coder.as_deterministic_coder(step.full_label).encode
        self._early_seconds, self._is_replaying = _get_early_seconds(source.windowing), is_replaying
        self.windows: dict[Any, dict[bytes, _KeyState]] = {}
        self.early_deadline: float | None = None
        self.failure: Exception | None = None

    def expand(self, pairs: Any) -> Any:
        return beam.PCollection.from_(pairs)

    def add_input(self, window: Any, key: Any, value: Any) -> None:
        states, encoded = self.windows.setdefault(window, {}), self._encode_key(key)
        if (state := states.get(encoded)) is None:
            state = states[encoded] = _KeyState(key, self._fn.create_accumulator())
        state.accumulator, state.has_changed = self._fn.add_input(state.accumulator, value), True
        if self.early_deadline is None and self._early_seconds is not None:
            self.early_deadline = time.time() + self._early_seconds

    def fire_windows(self, watermark: Any) -> Iterator[Any]:
        for window in sorted((w for w in self.windows if w.end <= watermark), key=lambda w: w.end):
            for state in self.windows.pop(window).values():
                yield self._fire_key(window, state, is_last=True)
        if self.early_deadline is None or time.time() < self.early_deadline:
            return
        # A replay has not yet counted as much as an earlier run has emitted.
        self.early_deadline = time.time() + 0.1 if self._is_replaying() else None
        for window, states in self.windows.items() if self.early_deadline is None else ():
            yield from (self._fire_key(window, x, False) for x in states.values() if x.has_changed)

    def _fire_key(self, window: Any, state: _KeyState, is_last: bool) -> Any:
        index, timing = (
            state.pane_count,
            PaneInfoTiming.ON_TIME if is_last else PaneInfoTiming.EARLY,
        )
        pane = PaneInfo(index == 0, is_last, timing, index, 0 if is_last else -1)
        state.pane_count, state.has_changed = index + 1, False
        # The output may be the accumulator itself, which later inputs would mutate.
        accumulator = state.accumulator if is_last else copy.deepcopy(state.accumulator)
        result = state.key, self._fn.extract_output(accumulator)
        return WindowedValue(result, window.max_timestamp(), (window,), pane)


class FoldEvaluator(_TransformEvaluator):
    def start_bundle(self) -> None:
        self._watermark = self._execution_context.watermarks.input_watermark
        self._inputs: list[Any] = []

    def process_element(self, element: Any) -> None:
        self._inputs.append(element)

    def process_timer(self, timer: Any) -> None:
        pass

    def finish_bundle(self) -> Any:
        fold: FoldPerKey = self._applied_ptransform.transform
        # Accumulators change in place, so the runner's retry would add some inputs twice.
        if fold.failure is not None:
            raise fold.failure
        bundle = self._evaluation_context.create_bundle(self._applied_ptransform.outputs[None])
        try:
            for element in self._inputs:
                for window in element.windows:
                    if window.end > self._watermark:
                        fold.add_input(window, *element.value)
            for output in fold.fire_windows(self._watermark):
                bundle.add(output)
        except Exception as error:
            fold.failure = error
            raise
        state, hold = self._step_context.get_keyed_state(_TIMERS), MAX_TIMESTAMP
        state.timers.clear()
        if first := min(fold.windows, key=lambda window: window.end, default=None):
            hold = first.max_timestamp()
            state.set_timer(GlobalWindow(), "close", TimeDomain.WATERMARK, first.end)
            if deadline := fold.early_deadline:
                state.set_timer(GlobalWindow(), "early", TimeDomain.REAL_TIME, Timestamp(deadline))
        return TransformResult(self, [bundle] * bundle.has_elements(), [], None, {_TIMERS: hold})
