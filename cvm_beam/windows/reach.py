"""The precision and the range of event times that a kind of window requires."""

from bisect import bisect_left

from cvm_beam.io.timezones import DAY, FIRST, LAST, SECOND
from cvm_beam.windows.axes import Calendar
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Windows

_REFERENCE_DAY = 10_972 * DAY
_MIN_DAY_LENGTH = 22 * DAY // 24


def is_finer_than_days(windows: Windows | SessionGap) -> bool:
    """Whether dates alone would fill only the windows that hold a midnight."""
    if isinstance(windows, SessionGap):
        return windows.micros < DAY
    if isinstance(windows, Growing):
        return not isinstance(windows.steps, Calendar) and windows.steps.step < DAY
    return any(
        end - start < _MIN_DAY_LENGTH for start, end in windows.get_spans_at(_REFERENCE_DAY)[:1]
    )


def get_time_range(windows: Windows | SessionGap, timezone: str | None) -> tuple[int, int]:
    """The first and last time whose windows can be written, in the years 1 to 9999."""
    has_gaps = isinstance(windows, Regular) and windows.period > windows.length
    if has_gaps or not isinstance(windows, Regular | Growing | SessionGap):
        return FIRST + DAY, LAST - 366 * DAY
    margin = 0 if timezone in (None, "UTC") else DAY

    def is_in_range(time: int) -> bool:
        if isinstance(windows, SessionGap):
            start, end = time, time + windows.micros
        else:
            spans = windows.get_outermost_spans(time)
            start, end = spans[0][0], spans[1][1]
        return FIRST + margin <= start and end <= LAST - margin

    seconds = range(FIRST, LAST, SECOND)
    zero = seconds.index(0)
    low = bisect_left(seconds, True, hi=zero, key=is_in_range)
    high = bisect_left(seconds, True, lo=zero, key=lambda time: not is_in_range(time))
    return seconds[low], seconds[high - 1] + SECOND - 1
