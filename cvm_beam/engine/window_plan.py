"""From slices of time to windows, so that an event is hashed once however many windows hold it.

A slice is an interval whose events all share their windows. Groups go through three steps:

1. A table gathers them by slice.
2. `assign` sets their segments. Groups in different segments have no window in common, so a
   shuffle can send them to different workers.
3. `explode` gives each window its own group, whose `starts` and `ends` are then the window's.

Where windows do not overlap, `assign` does all of that work, and `explode` has nothing to do.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.groups import LABEL_WEIGHT, Groups, merge_groups
from cvm_beam.engine.keys import sort_into_runs
from cvm_beam.engine.spec import CountSpec
from cvm_beam.engine.window_merge import merge_sessions, merge_window_ranges
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.windows.axes import Micros
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Span


def plan_windows(spec: CountSpec, keep_apart: bool = False) -> WindowPlan:
    """With `keep_apart`, groups that share a window are never merged, and keep their order."""
    match spec.windows:
        case SessionGap():
            return _SessionPlan(spec)
        case Regular(length=length, period=period) if length > period and not keep_apart:
            return _SlidingPlan(spec)
        case Growing() if not keep_apart:
            return _GrowingPlan(spec)
    return WindowPlan(spec, keep_apart)


class WindowPlan:
    """Copies each group into the windows of its slice. With no windows, every slice is 0."""

    needs_event_times = False
    """Whether `assign` must know the times of each group's first and last event."""

    def __init__(self, spec: CountSpec, keep_apart: bool = False) -> None:
        self._spec, self._keep_apart = spec, keep_apart
        self._windows: Any = spec.windows

    def get_slices(self, times: Micros) -> Int64s:
        """Returns the slice of each time, or one slice for them all."""
        return np.zeros(1, np.int64) if self._windows is None else self._windows.get_slices(times)

    def assign(self, groups: Groups) -> Groups:
        """May return no groups, if their slices lie between windows."""
        if self._windows is None:
            return groups
        copies, share_windows = _copy_to_windows(groups, self._windows.get_slice_spans)
        if share_windows and not self._keep_apart:
            return merge_groups([copies], self._spec.options)
        return copies

    def explode(self, groups: Groups) -> Iterator[Groups]:
        """Takes assigned groups, at least one, and yields them in parts of a bounded size."""
        yield groups

    def merge_windows(self, parts: Sequence[Groups]) -> Iterator[Groups]:
        """Both steps, for a caller that has all of the input. Each part must be merged already."""
        groups = parts[0] if len(parts) == 1 else merge_groups(parts, self._spec.options)
        if (assigned := self.assign(groups)).rows:
            yield from self.explode(assigned)


class _SessionPlan(WindowPlan):
    """A slice is one gap long, so its events share a session. `assign` gives parts of sessions."""

    needs_event_times = True

    def get_slices(self, times: Micros) -> Int64s:
        return times // self._windows.micros

    def assign(self, groups: Groups) -> Groups:
        assert groups.event_times is not None
        firsts, lasts = groups.event_times.T
        return groups.with_windows(firsts, lasts + self._windows.micros)

    def merge_windows(self, parts: Sequence[Groups]) -> Iterator[Groups]:
        """Merges the intervals that overlap, which in a pipeline is the runner's job."""
        yield merge_sessions(parts, self._windows.micros, self._spec.options)


class _GrowingPlan(WindowPlan):
    """Windows are numbered, and a slice lies in a range of them.

    A segment is a period, such as a month, and has the number of its last window.
    """

    def assign(self, groups: Groups) -> Groups:
        return groups._replace(segments=self._get_window_ranges(groups)[1])

    def explode(self, groups: Groups) -> Iterator[Groups]:
        options, (firsts, lasts) = self._spec.options, self._get_window_ranges(groups)
        lengths = lasts - firsts + 1
        partitions = group_rows(groups.partition_key).groups
        weights = np.bincount(partitions, groups.weights * lengths)
        if not options.random:
            max_group_weight = len(groups.hashes) * options.size + LABEL_WEIGHT
            weights = np.minimum(weights, 2 * max_group_weight * int(lengths.max()))
        rounds = (np.cumsum(weights) // self._spec.limits.max_window_hashes).astype(np.intp)
        order, runs = sort_into_runs(rounds[partitions])
        for start, end in runs:
            rows = order[start:end]
            numbered = merge_window_ranges(groups.take(rows), firsts[rows], lasts[rows], options)
            yield _copy_to_windows(numbered, lambda number: [self._get_span(number)])[0]

    def _get_window_ranges(self, groups: Groups) -> tuple[Int64s, Int64s]:
        """Returns the numbers of the first and the last window of each group in its segment."""
        return self._windows.get_window_numbers(groups.slices)

    def _get_span(self, number: int) -> Span:
        return self._windows.get_numbered_span(number)


class _SlidingPlan(_GrowingPlan):
    """A segment has twice as many windows as hold a slice, so a slice is in one or two."""

    def assign(self, groups: Groups) -> Groups:
        first, last = (x // self._segment_length for x in self._get_unclipped_ranges(groups))
        rows = np.append(np.arange(groups.rows), np.flatnonzero(first != last))
        return groups.take(rows)._replace(segments=np.append(first, last[first != last]))

    @property
    def _segment_length(self) -> int:
        return 2 * -(-self._windows.length // self._windows.period)

    def _get_unclipped_ranges(self, groups: Groups) -> tuple[Int64s, Int64s]:
        offsets, period = groups.slices - self._windows.phase, self._windows.period
        return (offsets - self._windows.length) // period + 1, offsets // period

    def _get_window_ranges(self, groups: Groups) -> tuple[Int64s, Int64s]:
        firsts, lasts = self._get_unclipped_ranges(groups)
        lowest = groups.segments * self._segment_length
        return np.maximum(firsts, lowest), np.minimum(lasts, lowest + self._segment_length - 1)

    def _get_span(self, number: int) -> Span:
        return self._windows.get_span_from(self._windows.phase + number * self._windows.period)


def _copy_to_windows(
    groups: Groups, get_slice_spans: Callable[[int], Sequence[Span]]
) -> tuple[Groups, bool]:
    """Copies each group into every window of its slice. Also says if two slices shared a window."""
    slice_of_row, examples = group_rows([groups.slices])
    by_slice = list(map(get_slice_spans, groups.slices[examples].tolist()))
    spans = [span for each in by_slice for span in each]
    span_counts = np.array(list(map(len, by_slice)))
    copy_counts = span_counts[slice_of_row]
    rows = np.repeat(np.arange(groups.rows), copy_counts)
    offsets = np.cumsum(span_counts)[slice_of_row] - np.cumsum(copy_counts)
    starts, ends = np.array(spans, np.int64).reshape(-1, 2).T
    span_of_copy = np.arange(len(rows)) + offsets[rows]
    copies = groups.take(rows).with_windows(starts[span_of_copy], ends[span_of_copy])
    return copies, len(set(spans)) < len(spans)
