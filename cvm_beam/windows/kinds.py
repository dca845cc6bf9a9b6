"""Which windows hold a time. Nothing here imports Beam; `window_fns` translates to and from it."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvm_beam.windows.axes import Axis, Micros, Steps

Span = tuple[int, int]
"""A window's start and end, in microseconds since 1970."""
_NUMBERS_PER_PERIOD = 1 << 15  # More steps than `create_growing_windows` allows.


class Windows:
    """Windows that do not merge. A slice is a range of time whose events share their windows."""

    @property
    def timezone(self) -> str | None:
        """The zone whose clock the windows follow. A date is counted at its midnight there."""
        return None

    def get_slices(self, times: Micros) -> Micros:
        """The number of the slice that each time is in. By default each time is a slice."""
        return times

    def get_slice_spans(self, slice_: int) -> tuple[Span, ...]:
        """The windows that hold a slice, earliest first."""
        raise NotImplementedError

    def get_spans_at(self, time: int) -> tuple[Span, ...]:
        """The windows that hold a time, earliest first."""
        return self.get_slice_spans(time)

    def get_outermost_spans(self, time: int) -> tuple[Span, Span]:
        """The first and the last of `get_spans_at`."""
        spans = self.get_spans_at(time)
        return spans[0], spans[-1]

    def get_last_end_before(self, time: int) -> int:
        """The last end of a window at or before `time`."""
        return self.get_outermost_spans(self.get_outermost_spans(time)[0][0] - 1)[1][1]


@dataclass(frozen=True)
class Regular(Windows):
    """Windows of `length` slices. One starts at the slice `phase`, and every `period` from it."""

    axis: Axis
    length: int = 1
    period: int = 1
    phase: int = 0

    @classmethod
    def from_durations(cls, size: int, every: int, offset: int = 0) -> Regular:
        """Fixed or sliding windows, from lengths in microseconds."""
        step = math.gcd(size, every)
        return cls(Steps(step, offset), size // step, every // step)

    @property
    def timezone(self) -> str | None:
        return None if isinstance(self.axis, Steps) else self.axis.timezone

    def get_slices(self, times: Micros) -> Micros:
        return self.axis.get_numbers(times)

    def get_slice_spans(self, slice_: int) -> tuple[Span, ...]:
        return tuple(map(self.get_span_from, self._get_first_slices(slice_)))

    def get_spans_at(self, time: int) -> tuple[Span, ...]:
        return self.get_slice_spans(self.axis.get_number_at(time))

    def get_outermost_spans(self, time: int) -> tuple[Span, Span]:
        firsts = self._get_first_slices(self.axis.get_number_at(time))
        return self.get_span_from(firsts[0]), self.get_span_from(firsts[-1])

    def get_span_from(self, first: int) -> Span:
        return self.axis.get_start(first), self.axis.get_start(first + self.length)

    def __str__(self) -> str:
        return f"{self.length} of {self.axis}, every {self.period} from {self.phase}"

    def _get_first_slices(self, slice_: int) -> range:
        """The first slice of each window that holds this one."""
        low = slice_ - self.length + 1
        return range(low + (self.phase - low) % self.period, slice_ + 1, self.period)


@dataclass(frozen=True)
class Growing(Windows):
    """Windows from the start of each period to the end of each of its steps.

    A slice is a step, and its number is its end. `Steps` count from the period's start, and the
    last step is truncated where the period ends.
    """

    periods: Axis
    steps: Axis

    def get_slices(self, times: Micros) -> Micros:
        numbers = np.unique(self.periods.get_numbers(times)).tolist()
        ends = np.array([end for number in numbers for end in _get_ends(self, number)], np.int64)
        return ends[ends.searchsorted(times, side="right")]

    def get_period(self, slice_: int) -> tuple[int, tuple[int, ...]]:
        """The start that the windows around a slice share, and all of their ends in order."""
        number = self.periods.get_number_at(slice_ - 1)
        return self.periods.get_start(number), _get_ends(self, number)

    def get_window_numbers(self, slices: Micros) -> tuple[Micros, Micros]:
        """The numbers of the first and the last window that hold each slice.

        The windows of a period have consecutive numbers, as `get_numbered_span` takes them.
        """
        distinct, indexes = np.unique(slices, return_inverse=True)
        numbers = np.empty((2, len(distinct)), np.int64)
        for index, slice_ in enumerate(distinct.tolist()):
            period = self.periods.get_number_at(slice_ - 1)
            ends, base = _get_ends(self, period), period * _NUMBERS_PER_PERIOD
            numbers[:, index] = base + bisect_left(ends, slice_), base + len(ends) - 1
        return numbers[0][indexes], numbers[1][indexes]

    def get_numbered_span(self, number: int) -> Span:
        period, step = divmod(number, _NUMBERS_PER_PERIOD)
        return self.periods.get_start(period), _get_ends(self, period)[step]

    def get_slice_spans(self, slice_: int) -> tuple[Span, ...]:
        start, ends = self.get_period(slice_)
        return tuple((start, end) for end in ends[bisect_left(ends, slice_) :])

    def get_spans_at(self, time: int) -> tuple[Span, ...]:
        return self.get_slice_spans(time + 1)

    def get_outermost_spans(self, time: int) -> tuple[Span, Span]:
        start, ends = self.get_period(time + 1)
        return (start, ends[bisect_right(ends, time)]), (start, ends[-1])

    def get_last_end_before(self, time: int) -> int:
        start, ends = self.get_period(time + 1)
        return ends[end_count - 1] if (end_count := bisect_right(ends, time)) else start

    def __str__(self) -> str:
        return f"{self.periods}, growing by {self.steps}"


@lru_cache(maxsize=256)
def _get_ends(windows: Growing, period: int) -> tuple[int, ...]:
    """The end of every window of a period, in order."""
    start, end = windows.periods.get_start(period), windows.periods.get_start(period + 1)
    steps = windows.steps
    if isinstance(steps, Steps):
        return (*range(start + steps.step, end, steps.step), end)
    inner = range(steps.get_number_at(start) + 1, steps.get_number_at(end - 1) + 1)
    # A zone that skipped a date has two days with one start.
    return tuple(dict.fromkeys((*map(steps.get_start, inner), end)))


@dataclass(frozen=True)
class SessionGap:
    """Sessions, each of which ends once its key has had no event for `micros`."""

    micros: int

    def __str__(self) -> str:
        return f"sessions with a gap of {self.micros}us"
