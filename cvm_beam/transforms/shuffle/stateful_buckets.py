"""The route of a Query's stream on Flink: blocks go to a stateful step for each bucket of keys.

In a stream, Flink runs a combiner only when its window fires, and until then saves every input.
This step merges its state as it grows, so a checkpoint's size depends only on the sketches. It
therefore has to fire by its own timers, as the trigger of `triggering.resolve_windowing` would.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from cvm_beam.runners.flink import OPEN_WINDOWS, streams_on_flink
from cvm_beam.runners.graph import exclude_from_numbering, find_impulse, find_tagged_output
from cvm_beam.runners.grouping import group_portably
from cvm_beam.runners.windowing import WindowingParDo, create_output, get_window_end
from cvm_beam.transforms.io.result_rows import group_by_span
from cvm_beam.transforms.shuffle.gather import BeamWindows, PipelineCount, gather_groups
from cvm_beam.transforms.state.bucket_parts import BUCKETS, BucketParts
from cvm_beam.transforms.state.partials import BytesCombineFn
from cvm_beam.windows.window_fns import TimestampContext

# A bucket is merged when it has doubled in size, and grown by at least this much.
_MIN_ADDED_BYTES = 1 << 16
_MAX_TRACKED_BUCKETS = 1 << 16
# The part that tells a bucket that a drain cuts its window short, and how "panes" records that.
_INCOMPLETE_PART, _INCOMPLETE = b"", -1

# Savepoints find the state and the timers by these names. A part stays in "added" until the next
# firing. "panes" is the number of firings so far, and the number of those that were not early.
_ADDED = beam.DoFn.StateParam(userstate.BagStateSpec("added", BytesCoder()))
_FIRED = beam.DoFn.StateParam(userstate.BagStateSpec("fired", BytesCoder()))
_PANES_CODER = TupleCoder([VarIntCoder(), VarIntCoder()])
_PANES = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("panes", _PANES_CODER))
_END_TIMER = beam.DoFn.TimerParam(userstate.TimerSpec("end", TimeDomain.WATERMARK))
_EARLY_TIMER = beam.DoFn.TimerParam(userstate.TimerSpec("early", TimeDomain.REAL_TIME))
_PART_TYPE = tuple[int, bytes]


def supports_count(batches: beam.PCollection, count: PipelineCount) -> bool:
    """Returns whether it is a Query's stream on Flink, with a trigger that the timers reproduce."""
    trigger_fn = count.windowing.triggerfn
    early, late = (
        getattr(getattr(trigger_fn, x, None), "underlying", None) for x in ("early", "late")
    )
    return (
        not batches.is_bounded
        and count.spec.windows is not None
        and type(trigger_fn) in (trigger.DefaultTrigger, trigger.AfterWatermark)
        and (early is None or (type(early) is trigger.AfterProcessingTime and early.delay >= 1))
        and late in (None, trigger.AfterCount(1))
        and find_impulse(batches) is not None
        and streams_on_flink(batches.pipeline)
    )


def count_in_buckets(batches: beam.PCollection, count: PipelineCount) -> beam.PCollection:
    """From `ElementBatch`es to `CountBatch`es, each in its window."""
    window_fn, early = count.windowing.windowfn, getattr(count.windowing.triggerfn, "early", None)
    bucket_parts = BucketParts(count.spec, window_fn, count.description)
    merge = beam.ParDo(_MergeBucketFn(bucket_parts, early and early.underlying.delay))

    def merge_buckets(parts: beam.PCollection) -> beam.PCollection:
        inputs = [parts, _restore_keyed_state(find_impulse(batches), bucket_parts, parts.windowing)]
        if (open_windows := find_tagged_output(batches, OPEN_WINDOWS)) is not None:
            mark = WindowingParDo(_mark_incomplete, parts.windowing, _PART_TYPE, window_fn)
            inputs.append(exclude_from_numbering(open_windows | "Drain" >> mark))
        all_parts = inputs | "WithSaved" >> beam.Flatten()
        return all_parts | "Buckets" >> merge.with_output_types(tuple[int, Any])

    encode = partial(_encode_parts, bucket_parts)
    parts = gather_groups(batches, count, encode, count.windowing, int)
    return group_portably(parts, merge_buckets) | "Counts" >> beam.Values()


def _restore_keyed_state(impulse: Any, parts: BucketParts, windowing: Any) -> beam.PCollection:
    """Returns the parts of a savepoint that has its state by key, in the combiner "Join".

    That step gets no input, and its watermark is at the maximum as soon as the job starts, so it
    emits all its windows at once. It consumes the existing Impulse, because another source would
    change the id by which Flink finds the first source's state.
    """
    return (
        impulse
        | "NoPartials" >> WindowingParDo(lambda _: (), windowing, tuple[tuple[Any, ...], bytes])
        | "Join" >> beam.CombinePerKey(BytesCombineFn().with_output_types(Any))
        | "ToParts" >> beam.FlatMap(lambda x: parts.encode_key(*x)).with_output_types(_PART_TYPE)
    )


def _encode_parts(parts: BucketParts, assigned: Any, windows: BeamWindows) -> Iterator[Any]:
    for groups in windows.plan.explode(assigned):
        for span, rows in group_by_span(groups.starts, groups.ends):
            end = windows.get_window_end(*span)
            yield from map(end.with_value, parts.encode_groups(groups.take(rows)))


def _mark_incomplete(drain: Any, window_fn: Any) -> Iterator[Any]:
    """Marks the open windows in every bucket, ahead of the watermark with which a drain ends."""
    watermark, times = drain
    for window in {each for x in times for each in window_fn.assign(TimestampContext(x))}:
        for bucket in range(BUCKETS) if window.end.micros > watermark else ():
            yield get_window_end(window).with_value((bucket, _INCOMPLETE_PART))


class _MergeBucketFn(beam.DoFn):
    """Emits each key's count at the window's end, and before or after that if it has new input."""

    def __init__(self, parts: BucketParts, early_seconds: int | None) -> None:
        super().__init__()
        self._parts, self._early_seconds = parts, early_seconds

    def setup(self) -> None:
        # The bytes that each bucket and window may take before its next merge. Keeping this in
        # memory saves a request to Flink for every part. If an entry is lost, a merge runs early.
        self._queue_capacity: dict[tuple[int, Any], int] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        added: Any = _ADDED,
        panes: Any = _PANES,
        end_timer: Any = _END_TIMER,
        early_timer: Any = _EARLY_TIMER,
    ) -> None:
        bucket, part = element
        if part == _INCOMPLETE_PART:
            index, final_panes = panes.read() or (0, 0)
            return panes.write((index, final_panes or _INCOMPLETE))
        added.add(part)
        capacity = self._queue_capacity.get((bucket, window), 0) - len(part)
        if capacity < 0:
            merged = _replace_bag(added, self._parts.merge_parts(list(added.read())))
            capacity = max(sum(map(len, merged)), _MIN_ADDED_BYTES)
        if len(self._queue_capacity) >= _MAX_TRACKED_BUCKETS:
            self._queue_capacity.clear()
        self._queue_capacity[bucket, window] = capacity
        # For a part that is late but allowed, this time has passed, and the timer fires at once.
        end_timer.set(window.max_timestamp())
        if seconds := self._early_seconds:
            # Every part of an interval sets the same time, so none of them postpones the firing.
            early_timer.set(Timestamp((int(time.time()) // seconds + 1) * seconds))

    @userstate.on_timer(_END_TIMER.timer_spec)
    def fire_at_end(
        self,
        bucket: Any = beam.DoFn.KeyParam,
        window: Any = beam.DoFn.WindowParam,
        added: Any = _ADDED,
        fired: Any = _FIRED,
        panes: Any = _PANES,
        early_timer: Any = _EARLY_TIMER,
    ) -> Iterator[Any]:
        self._queue_capacity.pop((bucket, window), None)
        early_timer.clear()
        yield from self._fire_bucket(bucket, window, added, fired, panes, is_past_end=True)

    @userstate.on_timer(_EARLY_TIMER.timer_spec)
    def fire_early(
        self,
        bucket: Any = beam.DoFn.KeyParam,
        window: Any = beam.DoFn.WindowParam,
        added: Any = _ADDED,
        fired: Any = _FIRED,
        panes: Any = _PANES,
    ) -> Iterator[Any]:
        yield from self._fire_bucket(bucket, window, added, fired, panes, is_past_end=False)

    def _fire_bucket(
        self, bucket: int, window: Any, added: Any, fired: Any, panes: Any, is_past_end: bool
    ) -> Iterator[Any]:
        index, final_panes = panes.read() or (0, 0)
        if final_panes == _INCOMPLETE and not self._early_seconds:
            return
        is_final = final_panes != _INCOMPLETE and (is_past_end or final_panes > 0)
        is_on_time = is_final and not final_panes
        new_parts = list(added.read())
        if not (new_parts or is_on_time) or not (parts := [*fired.read(), *new_parts]):
            return
        merged = _replace_bag(fired, self._parts.merge_parts(parts))
        added.clear()
        panes.write((index + 1, final_panes + is_final))
        timing = PaneInfoTiming.LATE if is_final else PaneInfoTiming.EARLY
        timing = PaneInfoTiming.ON_TIME if is_on_time else timing
        pane = PaneInfo(index == 0, False, timing, index, final_panes if is_final else -1)
        span = window.start.micros, window.end.micros
        for counts in self._parts.count_parts(merged, span, None if is_on_time else new_parts):
            yield create_output((bucket, counts), get_window_end(window), pane)


def _replace_bag(bag: Any, parts: list[bytes]) -> list[bytes]:
    bag.clear()
    for part in parts:
        bag.add(part)
    return parts
