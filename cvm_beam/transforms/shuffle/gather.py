"""The step before every shuffle of columns: it fills a SketchTable from a bundle's batches."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.engine.groups import Groups, add_totals
from cvm_beam.engine.selection import ELEMENT_COLUMN
from cvm_beam.engine.sketch_table import RowTimes, SketchTable
from cvm_beam.engine.spec import CountSpec
from cvm_beam.engine.window_plan import plan_windows
from cvm_beam.runners.windowing import GLOBAL_END, WindowingParDo, get_interval_end, get_window_end
from cvm_beam.transforms.counters import report_value_counts
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.triggering import counts_elements
from cvm_beam.windows.iso_format import format_iso
from cvm_beam.windows.kinds import Span, Windows
from cvm_beam.windows.window_fns import Assigned, TimestampContext, from_window_fn, has_intervals

type GroupEncoder = Callable[[Groups, BeamWindows], Iterable[WindowedValue]]
"""Encodes the groups that `WindowPlan.assign` returned as the elements of a shuffle."""


class PipelineCount(NamedTuple):
    """A count, and the windowing that it has in a pipeline.

    Attributes:
        spec: What is counted. Its `windows` are unused, since `windowing` may have any WindowFn.
            If it has no `time`, rows stay in their element's window.
        description: The other settings that determine the count, for `StateHeader`.
        windowing: The windowing of the results.
        emits_zero: An empty input with no keys or windows has the count 0.
    """

    spec: CountSpec
    description: Mapping[str, str]
    windowing: beam.Windowing
    emits_zero: bool = False

    @property
    def is_global(self) -> bool:
        return isinstance(self.windowing.windowfn, GlobalWindows)

    def create_header(self) -> StateHeader:
        return StateHeader(self.spec.options, self.windowing.windowfn, self.description)


class BeamWindows(Windows):
    """The engine's `plan` for any WindowFn. Create one for each bundle, since it indexes windows.

    If the engine does not know the WindowFn, each distinct time is a slice. If rows stay in their
    element's window, a slice is that window's index. So is the span of a non-interval window.
    """

    def __init__(self, count: PipelineCount) -> None:
        self._window_fn, self._is_global = count.windowing.windowfn, count.is_global
        self._keeps_windows, self._are_intervals = (
            not count.spec.time,
            has_intervals(self._window_fn),
        )
        self._indexes, self._windows = dict[Any, int](), list[Any]()
        # A trigger that counts elements needs each to emit groups of its own, in their order.
        self.separates_elements = counts_elements(count.windowing.triggerfn)
        known = self if self._keeps_windows else from_window_fn(self._window_fn)
        windows = None if self._is_global else self if isinstance(known, Assigned) else known
        spec = dataclasses.replace(count.spec, windows=windows)
        self.plan = plan_windows(spec, self.separates_elements)

    def get_index(self, window: Any) -> int:
        if (index := self._indexes.setdefault(window, len(self._windows))) == len(self._windows):
            self._windows.append(window)
        return index

    def get_slice_spans(self, slice_: int) -> tuple[Span, ...]:
        if self._keeps_windows:
            return (self._get_span(self._windows[slice_]),)
        return tuple(map(self._get_span, self._window_fn.assign(TimestampContext(slice_))))

    def get_window_end(self, start: int, end: int) -> WindowedValue:
        """Returns an empty value at the last instant of the window with this span."""
        if self._are_intervals:
            return get_interval_end(start, end)
        return GLOBAL_END if self._is_global else get_window_end(self._windows[start])

    def _get_span(self, window: Any) -> Span:
        if self._are_intervals:
            return window.start.micros, window.end.micros
        return (self.get_index(window),) * 2


def gather_groups(
    batches: beam.PCollection,
    count: PipelineCount,
    encode: GroupEncoder,
    windowing: beam.Windowing,
    key_type: Any,
) -> beam.PCollection:
    """From `ElementBatch`es to the (key, bytes) pairs that `encode` returns, in `windowing`."""
    pair_type, is_stream = tuple[key_type, bytes], not batches.is_bounded
    gather = WindowingParDo(_GatherFn(count, encode, is_stream), windowing, pair_type)
    pairs = batches | "Gather" >> gather
    if is_stream or count.spec.by or not (count.emits_zero and count.windowing.is_default()):
        return pairs
    empty_group = WindowingParDo(_EmptyGroupFn(count, encode, False), windowing, pair_type)
    zero = batches.pipeline | "Start" >> beam.Impulse() | "EmptyGroup" >> empty_group
    return (pairs, zero) | "WithEmptyGroup" >> beam.Flatten()


class _GatherFn(beam.DoFn):
    """Drains its table through `encode` when the table is full, and at the end of a bundle."""

    def __init__(self, count: PipelineCount, encode: GroupEncoder, is_stream: bool) -> None:
        super().__init__()
        self._count, self._encode, self._is_stream = count, encode, is_stream

    def start_bundle(self) -> None:
        self._table, self._windows = SketchTable(self._count.spec), BeamWindows(self._count)
        self._element_count = 0

    def process(self, batch: Any) -> Iterator[Any]:
        chunks, first_element = [batch.columns], self._element_count
        if isinstance(batch.columns, pa.Table):
            record_batches = filter(
                len, batch.columns.to_batches(self._count.spec.limits.batch_rows)
            )
            chunks = [dict(zip(x.schema.names, x.columns, strict=True)) for x in record_batches]
        for columns in chunks:
            self._add_rows(columns, batch, first_element)
            yield from self.finish_bundle() if self._table.is_full else ()

    def finish_bundle(self) -> Iterator[Any]:
        spec = self._count.spec
        if (groups := self._table.drain()) is None:
            return
        for level in add_totals(groups, spec.options) if spec.totals else [groups]:
            if self._windows.separates_elements:
                level = level.take(level.segments.argsort(kind="stable"))
            if (assigned := self._windows.plan.assign(level)).rows:
                yield from self._encode(assigned, self._windows)

    def _add_rows(self, columns: dict[str, Any], batch: Any, first_element: int) -> None:
        spec, windows = self._count.spec, self._windows
        elements = np.asarray(columns.get(ELEMENT_COLUMN, [0]), np.int64)
        self._element_count = first_element + int(elements[-1]) + 1
        # Without a context, all the elements share the one default window and timestamp.
        contexts = elements if len(batch.windows) > 1 else np.zeros(1, np.int64)
        times = timestamps = np.array(batch.timestamps, np.int64)[contexts]
        if spec.time is None:
            slices = np.array(list(map(windows.get_index, batch.windows)), np.int64)[contexts]
        else:
            times = columns[spec.time].view(pa.int64()).to_numpy()
            slices = windows.plan.get_slices(times)
            if self._is_stream and not self._count.is_global:
                self._check_not_expired(times, slices, np.broadcast_to(timestamps, len(times)))
        is_at_end = self._count.windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
        row_times = RowTimes(
            slices,
            segments=first_element + elements if windows.separates_elements else None,
            event_times=times if windows.plan.needs_event_times or not is_at_end else None,
        )
        report_value_counts(self._table.add_rows(columns, [columns[x] for x in spec.by], row_times))

    def _check_not_expired(self, times: Any, slices: Any, timestamps: Any) -> None:
        """The watermark may have reached an element's timestamp, and expired a row's window."""
        windowing = self._count.windowing
        lateness = windowing.allowed_lateness.micros
        rows = np.flatnonzero(timestamps - times > lateness)
        rows = rows[np.argsort(-timestamps[rows], kind="stable")]
        for row in rows[np.unique(slices[rows], return_index=True)[1]].tolist():
            time, timestamp = int(times[row]), int(timestamps[row])
            windows = windowing.windowfn.assign(TimestampContext(time))
            if any(window.end.micros + lateness <= timestamp for window in windows):
                raise ValueError(
                    f"a row has the time {format_iso(time)}, but its window expires before its "
                    f"element's timestamp {format_iso(timestamp)}, so the runner may drop it as "
                    "late: timestamp each element no later than its earliest row, or increase "
                    "allowed_lateness"
                )


class _EmptyGroupFn(_GatherFn):
    def process(self, _: Any) -> None:  # type: ignore[override]
        self._table.add(self._count.spec.create_null_row())
