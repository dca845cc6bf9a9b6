"""Where windows begin and end. Times are microseconds, and a window is known by its end."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from cvm_beam.io.timezones import SECOND
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Windows

_WINTER, _SUMMER = 1_705_320_000 * SECOND, 1_721_044_800 * SECOND  # Noon UTC on the 15th, 2024.
_YEAR_3, _YEAR_9998 = -62_072_524_800 * SECOND, 253_339_228_800 * SECOND


class TimeRange(NamedTuple):
    """The times from `start` to `end`. Their oldest record is at `offset`; -1 if unknown."""

    start: int
    end: int
    offset: int = -1


def merge_ranges(ranges: Iterable[Sequence[int]], max_count: int) -> tuple[TimeRange, ...]:
    """Returns sorted, disjoint ranges that cover `ranges`, bridging the narrowest gaps to fit."""
    rows = np.array(ranges if isinstance(ranges, np.ndarray) else list(ranges), np.int64)
    if not len(rows):
        return ()
    starts, ends, offsets = rows[rows[:, 0].argsort(kind="stable")].T
    ends = np.maximum.accumulate(ends)
    gaps = starts[1:] - ends[:-1]
    widest = gaps.argsort(kind="stable")[::-1][: max_count - 1]
    firsts = np.append(0, np.sort(widest[gaps[widest] > 0]) + 1)
    lasts = np.append(firsts[1:], len(rows)) - 1
    columns = starts[firsts], ends[lasts], np.minimum.reduceat(offsets, firsts)
    return tuple(map(TimeRange._make, np.column_stack(columns).tolist()))


def find_contained(ranges: Sequence[TimeRange], times: np.ndarray) -> NDArray[np.bool_]:
    """Returns which times are in `ranges`, which must be sorted and disjoint."""
    edges = np.array([edge for each in ranges for edge in each[:2]], np.int64)
    return edges.searchsorted(times, side="right") % 2 == 1


class WindowBounds:
    """The edges of windows that do not merge, such as fixed, sliding or calendar ones.

    Args:
        window: Our own `Windows`, or a Beam WindowFn.
        gaps: Accept windows with gaps between them, and take each to reach to the next.

    Attributes:
        name: Tells these windows from any others. A group's commits record it.
        size: The length of a window, or of one step of a growing window.
        longest: For how long an event can be needed, to within the calendar's irregularities.
        overlaps: Whether an event can be in several windows.
        is_chained: Whether every time is strictly inside some window, as with sliding windows.
        others: The names of the further windows that a ReplayRange has.
    """

    others: tuple[str, ...] = ()

    def __init__(self, window: Any, gaps: bool = False) -> None:
        windows = window if isinstance(window, Windows) else _from_beam(window)
        if isinstance(windows, Regular) and windows.period > windows.length:
            if not gaps:
                raise ValueError("the windows leave gaps: their period is longer than their size")
            windows = dataclasses.replace(windows, length=windows.period)
        self._around, self._last_end_by = windows.get_outermost_spans, windows.get_last_end_before
        # A window in each half of the year tells any two kinds apart, time zones included.
        winter, summer = self._around(_WINTER)[1], self._around(_SUMMER)[1]
        self.size = self.longest = winter[1] - winter[0]
        self.overlaps = self.get_next_start(winter[0]) < winter[1]
        self.is_chained = self.overlaps
        self.name = "/".join(map(str, (*winter, self.get_next_start(winter[0]), summer[0])))
        if isinstance(windows, Growing):
            # Growing windows share a start, so the last one alone looks like a plain window.
            start, end = self._around(winter[0])[0]
            self.size, self.overlaps, self.name = end - start, True, f"{self.name}/growing/{end}"

    def get_closed_end(self, time: int) -> int:
        """The last end at or before `time`."""
        if not _YEAR_3 < time < _YEAR_9998:
            return MAX_WATERMARK if time > 0 else MIN_WATERMARK
        return self._last_end_by(time)

    def get_first_start(self, time: int) -> int:
        """The first start among the windows that end after `time`."""
        if not _YEAR_3 < time < _YEAR_9998:
            return MAX_WATERMARK if time > 0 else MIN_WATERMARK
        return self._around(time)[0][0]

    def get_last_end(self, time: int) -> int:
        """The end of the last window that holds `time`."""
        return self._around(time)[1][1]

    def get_next_start(self, time: int) -> int:
        """The first start after `time`."""
        return self._around(self.get_last_end(time))[0][0]


class SessionBounds(WindowBounds):
    """Sessions may end at any time, so those that have ended are looked for once a second."""

    def __init__(self, gap: SessionGap) -> None:
        self._gap = gap.micros
        super().__init__(Regular.from_durations(min(gap.micros, SECOND), min(gap.micros, SECOND)))
        self.name, self.size, self.overlaps, self.is_chained = str(gap), gap.micros, False, True

    def get_last_end(self, time: int) -> int:
        return super().get_last_end(time + self._gap)


class WindowChain:
    """Windows whose results go into the next windows, such as minutes that add up to hours."""

    def __init__(self, levels: Iterable[WindowBounds]) -> None:
        self.levels: list[WindowBounds] = []
        for bounds in levels:
            if not self.levels or bounds.overlaps or bounds.name != self.levels[-1].name:
                self.levels.append(bounds)
        self.name = ">".join(bounds.name for bounds in self.levels)

    def get_first_start(self, time: int) -> int:
        """The oldest event that a result after `time` depends on."""
        for bounds in reversed(self.levels):
            time = bounds.get_first_start(time)
        return time

    def get_last_end(self, time: int) -> int:
        """The end of the last window whose result depends on an event at `time`."""
        for bounds in self.levels:
            time = bounds.get_last_end(time) - 1
        return time + 1

    def get_partial_end(self, first: int) -> int:
        """The last end of a window that depends on events before `first`."""
        return MIN_WATERMARK if first == MIN_WATERMARK else self.get_last_end(first - 1)


class ReplayRange(WindowBounds):
    """A record is needed until its last window closes, in whichever of the chains that is."""

    def __init__(self, declared: WindowBounds, others: Iterable[WindowChain]) -> None:
        self._chains = [WindowChain([declared]), *others]
        self.name, self.size, self.overlaps = declared.name, declared.size, True
        self.longest = declared.longest
        self.others = tuple(sorted({chain.name for chain in self._chains} - {declared.name}))

    def get_closed_end(self, time: int) -> int:
        return max(bounds.get_closed_end(time) for chain in self._chains for bounds in chain.levels)

    def get_first_start(self, time: int) -> int:
        return min(chain.get_first_start(time) for chain in self._chains)

    def get_last_end(self, time: int) -> int:
        return max(chain.get_last_end(time) for chain in self._chains)

    def get_next_start(self, time: int) -> int:
        return self.get_first_start(self.get_last_end(time))


def _from_beam(window: Any) -> Windows:
    # The command does not import Beam unless it needs a pipeline.
    from apache_beam.transforms.window import GlobalWindows, WindowFn

    from cvm_beam.windows.window_fns import from_window_fn

    if not isinstance(window, WindowFn) or isinstance(window, GlobalWindows) or window.is_merging():
        kind = type(window).__name__
        raise ValueError(f"window must be fixed, sliding or calendar windows, not {kind}")
    return cast(Windows, from_window_fn(window))
