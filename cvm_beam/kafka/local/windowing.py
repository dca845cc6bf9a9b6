"""Stores a stream's sketches by slice of time, and merges them into the windows that are due.

The engine's `WindowPlan` gives all windows at once, key by key. A stream needs only some of them,
and in the order of their ends.

Every method takes parts whose groups are in the order of their slices. `changes` has the groups
that have had events since some rows were last written, without their hashes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvm_beam.engine.group_index import find_rows, group_rows
from cvm_beam.engine.groups import (
    LABEL_WEIGHT,
    Groups,
    concatenate_columns,
    concatenate_groups,
    merge_groups,
    reduce_groups,
)
from cvm_beam.engine.spec import CountSpec
from cvm_beam.engine.window_merge import find_sessions, merge_sessions, merge_window_ranges
from cvm_beam.kafka.reading.window_bounds import TimeRange
from cvm_beam.runners.live.feed import MIN_WATERMARK
from cvm_beam.sketch.arrays import Int64s, compute_offsets
from cvm_beam.windows.kinds import SessionGap, Span, Windows

# Segments are rewritten only once this fraction of them is no longer needed.
_MIN_DEAD_FRACTION = 0.25

type Mask = NDArray[np.bool_]


@dataclass
class Segment:
    """Merged groups in the order of their slices. They never change, so they are saved once."""

    groups: Groups
    file: dict[str, Any] | None = None


class Segments:
    """Each segment is over twice the size of the next, so a hash is copied only a few times.

    The state directory has one file for each segment. A save therefore writes what has changed, and
    sometimes a merge of the smaller segments.

    Args:
        merge: Merges the groups of some parts.
        max_bytes: A segment of this size is not merged any further.
    """

    def __init__(
        self, merge: Callable[[Sequence[Groups]], Groups], max_bytes: float = math.inf
    ) -> None:
        self._merge, self._max_bytes = merge, max_bytes
        self.all: list[Segment] = []

    @property
    def groups(self) -> list[Groups]:
        return [segment.groups for segment in self.all]

    @property
    def nbytes(self) -> int:
        return sum(groups.nbytes for groups in self.groups)

    def add(self, parts: Sequence[Groups]) -> None:
        parts = list(parts)
        while self.all and self.all[-1].groups.nbytes <= min(
            self._max_bytes, 2 * sum(part.nbytes for part in parts)
        ):
            parts.append(self.all.pop().groups)
        groups = self._merge(parts)
        self.all.append(Segment(groups.take(groups.slices.argsort(kind="stable"))))

    def remove(self, masks: Sequence[Mask], is_lazy: bool = True) -> list[Groups]:
        """Removes and returns the groups that the masks select: all of them, or none."""
        weights = [groups.weights for groups in self.groups]
        dead_weight = sum(each[mask].sum() for each, mask in zip(weights, masks, strict=True))
        if is_lazy and dead_weight < _MIN_DEAD_FRACTION * sum(each.sum() for each in weights):
            return []
        kept, removed = [], []
        for segment, mask in zip(self.all, masks, strict=True):
            if not mask.any():
                kept.append(segment)
                continue
            removed.append(segment.groups.take(np.flatnonzero(mask)))
            if not mask.all():
                kept.append(Segment(segment.groups.take(np.flatnonzero(~mask))))
        self.all = kept
        return removed


def drop_hashes(groups: Groups) -> Groups:
    return groups._replace(hashes=[], id_types=None)


def add_changes(changes: Groups | None, parts: Sequence[Groups], spec: CountSpec) -> Groups:
    merged = merge_groups([*filter(None, [changes]), *map(drop_hashes, parts)], spec.options)
    return merged.take(merged.slices.argsort(kind="stable"))


class SliceWindowing:
    """Windows whose edges do not depend on the events, so that each is a range of slices."""

    def __init__(self, windows: Windows, spec: CountSpec) -> None:
        self._windows, self._spec = windows, spec

    def compact(self, parts: Sequence[Groups]) -> Groups:
        return parts[0] if len(parts) == 1 else merge_groups(parts, self._spec.options)

    def merge(
        self, parts: Sequence[Groups], after: int, until: int, changes: Any, all_keys: bool = False
    ) -> Iterator[Groups]:
        """Yields the windows that end `after` one time and by another, several at a time.

        Given `changes`, it yields only the windows and, unless `all_keys`, the keys that changed.
        """
        if not (found := list(self._find_spans([changes] if changes else parts, after, until))):
            return
        # Each row has a window's start and end, and the slices at those times.
        edges = np.array(found, np.int64)
        spans = np.hstack([edges, self._windows.get_slices(edges.ravel()).reshape(-1, 2)])
        changes = None if all_keys else changes
        parts = [x for x in parts if np.diff(x.slices.searchsorted(spans[:, 2:])).any()]
        if changes:
            parts = [_select_slices(part, spans) for part in parts]
            parts = [_select_matches(x, x.partition_key, changes.partition_key) for x in parts]
        for some in self._split_spans(parts, spans) if parts else ():
            if groups := self._merge_spans(parts, some):
                changed = changes and self._merge_spans([changes], some)
                yield (
                    _select_matches(groups, groups.identity, changed.identity)
                    if changed
                    else groups
                )

    def find_closed(self, parts: Sequence[Groups], time: int) -> list[Mask]:
        """Returns which groups of each part are only in windows that end by this time."""
        first_slice = self._get_slice(self._windows.get_outermost_spans(time)[0][0])
        return [part.slices < first_slice for part in parts]

    def get_ranges(self, groups: Groups) -> list[TimeRange]:
        """Returns the times of the events that would share a window with these groups."""
        slices, get_spans = np.unique(groups.slices), self._windows.get_slice_spans
        runs = np.split(slices, np.flatnonzero(np.diff(slices) > 1) + 1)
        return [TimeRange(get_spans(int(x[0]))[0][0], get_spans(int(x[-1]))[-1][1]) for x in runs]

    def count_windows(self, parts: Sequence[Groups], after: int, until: int) -> int:
        return sum(1 for _ in self._find_spans(parts, after, until))

    def _merge_spans(self, parts: Sequence[Groups], spans: Int64s) -> Groups | None:
        starts, ends, lows, highs = spans.T
        groups = concatenate_groups([_select_slices(part, spans) for part in parts])
        firsts = highs.searchsorted(groups.slices, side="right")
        lasts = lows.searchsorted(groups.slices, side="right") - 1
        if not len(rows := np.flatnonzero(firsts <= lasts)):
            return None
        groups = merge_window_ranges(
            groups.take(rows), firsts[rows], lasts[rows], self._spec.options
        )
        return groups.with_windows(starts[groups.slices], ends[groups.slices])

    def _split_spans(self, parts: Sequence[Groups], spans: Int64s) -> list[Int64s]:
        """Returns runs of windows whose merged groups fit in memory together."""
        if len(spans) == 1:
            return [spans]
        spec, weights = self._spec, np.zeros(len(spans), np.int64)
        for part in parts:
            offsets = compute_offsets(part.weights)[part.slices.searchsorted(spans[:, 2:])]
            weights += offsets[:, 1] - offsets[:, 0]
        max_weight = max(spec.limits.max_window_hashes // 4, int(weights.max()), 1)
        if weights.sum() > max_weight and not spec.options.random:
            keys = concatenate_columns([part.partition_key for part in parts])
            full_weight = len(spec.measures) * spec.options.size + LABEL_WEIGHT
            weights = np.minimum(weights, len(group_rows(keys).examples) * full_weight)
        return np.split(spans, np.flatnonzero(np.diff(weights.cumsum() // max_weight)) + 1)

    def _find_spans(self, parts: Sequence[Groups], after: int, until: int) -> Iterator[Span]:
        """Yields the windows that hold any slice of these parts."""
        get_spans, get_outermost = self._windows.get_slice_spans, self._windows.get_outermost_spans
        first = self._get_slice(get_outermost(after)[0][0]) if after > MIN_WATERMARK else after
        slices = [part.slices[part.slices.searchsorted(first) :] for part in parts]
        if not any(map(len, slices)):
            return
        slices = [each[np.diff(each, prepend=MIN_WATERMARK) > 0] for each in slices]
        distinct = np.unique(np.concatenate(slices))
        time = max(after, get_spans(int(distinct[0]))[0][1] - 1)
        until = min(until, get_spans(int(distinct[-1]))[-1][1])
        while time < until:
            start, time = get_outermost(time)[0]
            next_slice = int(distinct[distinct.searchsorted(self._get_slice(start))])
            if next_slice >= self._get_slice(time):  # This window is empty.
                time = max(time, get_spans(next_slice)[0][1] - 1)
            elif time <= until:
                yield start, time

    def _get_slice(self, time: int) -> int:
        return int(self._windows.get_slices(np.array([time], np.int64))[0])


class SessionWindowing:
    """A group is all or part of one session. It has the times of its first and last event."""

    def __init__(self, gap: SessionGap, spec: CountSpec) -> None:
        self._gap, self._options = gap.micros, spec.options

    def compact(self, parts: Sequence[Groups]) -> Groups:
        """Returns one group for each session."""
        sessions = find_sessions(parts, self._gap)
        return reduce_groups(parts, sessions.targets, sessions.first_rows, self._options)

    def merge(
        self, parts: Sequence[Groups], after: int, until: int, changes: Any, all_keys: bool = False
    ) -> Iterator[Groups]:
        """As `SliceWindowing.merge`."""
        if not parts:
            return
        sessions = find_sessions([*parts, changes] if changes else parts, self._gap)
        *targets, changed = np.split(sessions.targets, np.cumsum([part.rows for part in parts]))
        is_due = (after < sessions.ends) & (sessions.ends <= until)
        if changes:
            is_due &= np.isin(np.arange(len(is_due)), changed)
        rows = (np.flatnonzero(is_due[each]) for each in targets)
        if due := [part.take(each) for part, each in zip(parts, rows, strict=True) if len(each)]:
            yield merge_sessions(due, self._gap, self._options)

    def find_closed(self, parts: Sequence[Groups], time: int) -> list[Mask]:
        if not parts:
            return []
        sessions = find_sessions(parts, self._gap)
        is_closed = sessions.ends[sessions.targets] <= time
        return np.split(is_closed, np.cumsum([part.rows for part in parts[:-1]], dtype=np.int64))

    def get_ranges(self, groups: Groups) -> list[TimeRange]:
        assert groups.event_times is not None
        first, last = int(groups.event_times.min()), int(groups.event_times.max())
        return [TimeRange(first - self._gap, last + self._gap)]

    def count_windows(self, parts: Sequence[Groups], after: int, until: int) -> int:
        return 0

    def select_adjacent(self, parts: Sequence[Groups], changes: Groups) -> list[Groups]:
        """Returns the groups that may be in one session with `changes`."""
        oldest = self.get_ranges(changes)[0].start
        recent = (x.take(np.flatnonzero(cast(Any, x.event_times)[:, 1] > oldest)) for x in parts)
        adjacent = (_select_matches(x, x.partition_key, changes.partition_key) for x in recent)
        return [part for part in adjacent if part.rows]

    def find_superseded(self, sessions: Groups, parts: Sequence[Groups]) -> Mask:
        """Returns which of these sessions are now only part of a longer one."""
        current = merge_sessions(list(map(drop_hashes, parts)), self._gap, self._options)
        return find_rows(sessions.identity, current.identity) < 0

    def find_inside(
        self, parts: Sequence[Groups], keys: Sequence[pa.Array], times: Int64s, after: int
    ) -> Mask:
        """Returns which events lie between two of a session that ends after this time."""
        if not parts:
            return np.zeros(len(times), np.bool_)
        held = concatenate_groups(list(map(drop_hashes, parts)))
        levels = None if held.levels is None else np.full(len(times), len(keys))
        sessions = self.compact([held])
        assert sessions.event_times is not None
        sessions = sessions.take(np.flatnonzero(sessions.event_times[:, 1] + self._gap > after))
        zeros = np.zeros(len(times), np.int64)
        events = Groups(zeros, zeros, list(keys), [], levels, None, np.column_stack([times, times]))
        # With a gap of 1 microsecond, an event joins a session only if it is inside it.
        targets = find_sessions([sessions, events], 1).targets
        return np.isin(targets[sessions.rows :], targets[: sessions.rows])


def _select_slices(part: Groups, spans: Int64s) -> Groups:
    """Returns the groups from the first window's start to the last one's end."""
    return part.take(np.arange(*part.slices.searchsorted([spans[0, 2], spans[-1, 3]])))


def _select_matches(groups: Groups, columns: Sequence[Any], others: Sequence[Any]) -> Groups:
    """Returns the groups whose row of `columns` is also a row of `others`."""
    return groups.take(np.flatnonzero(find_rows(columns, others) >= 0)) if groups.rows else groups
