"""Which of a partition's records a restart without saved sketches must read again."""

import bisect
from collections.abc import Iterable
from typing import Any

from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.window_bounds import TimeRange, WindowBounds, merge_ranges

type SliceOffsets = tuple[tuple[int, int], ...]

UNKNOWN_OFFSET = -1
_MAX_CLOSED_SLICES = 64
# The resume state has room for this many ranges of each kind.
MAX_EVICTED_RANGES, _MAX_HELD_RANGES = 4, 2


class SliceIndex:
    """A slice is the time between two window ends.

    Each slice with records has an entry: its newest event time, and its first offset.
    `evicted` has the windows that were written, and that a restart does not restore.
    """

    def __init__(self, bounds: WindowBounds, entries: Iterable[tuple[int, int]] = ()) -> None:
        self._bounds = bounds
        self._entries: dict[int, tuple[int, int]] = {}
        self.evicted: list[TimeRange] = []
        for newest, offset in entries:
            self._add_entry(bounds.get_closed_end(newest), newest, offset)

    def add(self, batch: DecodedBatch) -> None:
        order = batch.times.argsort(kind="stable")
        times, offsets, stop = batch.times[order], batch.offsets[order], len(order)
        while stop:
            key = self._bounds.get_closed_end(newest := int(times[stop - 1]))
            start = min(stop - 1, int(times.searchsorted(key)))
            self._add_entry(key, newest, int(offsets[start:stop].min()))
            stop = start

    def find_offsets(self, emitted: int, now: int, position: int) -> tuple[int, int]:
        """Returns the first offset of the windows that end after `emitted`, twice.

        The first leaves out events that are dated in the future, so that they do not hold the
        group's offset until their date.
        """
        start, future = self._bounds.get_first_start(emitted), self._bounds.get_next_start(now)
        entries = [x for x in self._entries.values() if x[0] >= start and x[1] != UNKNOWN_OFFSET]
        resume = min((offset for newest, offset in entries if newest < future), default=position)
        return resume, min((offset for _, offset in entries), default=position)

    def find_closed(self, emitted: int, expired: int, resume: int) -> tuple[int | None, Any]:
        """Returns a ResumeState's `ahead` and `ranges`. It evicts the windows up to `expired`."""
        open_from, held_from = map(self._bounds.get_first_start, (emitted, expired))
        entries = self._entries.items()
        ahead = min([resume, *(offset for _, (newest, offset) in entries if newest >= held_from)])
        closed = [(key, *entry) for key, entry in entries if entry[0] < open_from]
        first_held = min([resume, *(offset for _, newest, offset in closed if newest >= held_from)])
        # An old window whose records are all recent, as from a slow clock, is restored too.
        for key, newest, _ in (each for each in closed if each[2] < first_held):
            self.evicted.append(self._widen(key, newest, UNKNOWN_OFFSET))
            del self._entries[key]
        self.evicted = list(merge_ranges(self.evicted, MAX_EVICTED_RANGES))
        held = merge_ranges((x for x in closed if first_held <= x[2] < resume), _MAX_HELD_RANGES)
        return ahead if ahead < resume else None, (*self.evicted, *(self._widen(*x) for x in held))

    def to_saved(self, watermark: int) -> SliceOffsets:
        """Returns the entries in order. Those of closed slices are merged to bound their number."""
        entries = sorted(self._entries.values())
        closed_count = bisect.bisect_left(entries, (self._bounds.get_first_start(watermark),))
        for count in range(closed_count, _MAX_CLOSED_SLICES, -1):
            # The shortest span is merged, so that the oldest entries still expire.
            index = min(range(2, count), key=lambda i: entries[i][0] - entries[i - 2][0])
            (_, older), (newest, newer) = entries[index - 1 : index + 1]
            entries[index - 1 : index + 1] = [(newest, min(older, newer))]
        return tuple(entries)

    def _add_entry(self, key: int, newest: int, offset: int) -> None:
        previous = self._entries.get(key, (newest, offset))
        self._entries[key] = max(newest, previous[0]), min(offset, previous[1])

    def _widen(self, start: int, newest: int, offset: int) -> TimeRange:
        """Returns the range of the windows that hold these slices."""
        bounds = self._bounds
        return TimeRange(bounds.get_first_start(start), bounds.get_last_end(newest), offset)
