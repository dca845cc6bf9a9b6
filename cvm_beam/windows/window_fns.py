"""Converts between `Windows` and Beam's WindowFns."""

from dataclasses import dataclass
from itertools import starmap
from zoneinfo import ZoneInfo

from apache_beam.coders import coders
from apache_beam.transforms import window as beam_windows
from apache_beam.transforms.window import FixedWindows, IntervalWindow, SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Duration, Timestamp

from cvm_beam.io.timezones import FIRST, LAST
from cvm_beam.windows.axes import WEEKDAYS, Calendar, Steps, get_first_weekday
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Span, Windows
from cvm_beam.windows.lengths import create_day_windows

START_OF_2024 = 1_704_067_200_000_000


def create_interval_window(start_micros: int, end_micros: int) -> IntervalWindow:
    return IntervalWindow(Timestamp(micros=start_micros), Timestamp(micros=end_micros))


def has_intervals(window_fn: WindowFn) -> bool:
    return isinstance(window_fn.get_window_coder(), coders.IntervalWindowCoder)


class _NativeWindowFn(beam_windows.NonMergingWindowFn):
    """Saved state identifies a subclass by its name and by the values of its attributes."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows

    def get_windows(self) -> Windows:
        # Earlier pickles hold the one attribute under other names.
        return next(iter(vars(self).values()))

    def assign(self, context: WindowFn.AssignContext) -> list[IntervalWindow]:
        return list(starmap(create_interval_window, self._get_spans_at(context.timestamp.micros)))

    def get_window_coder(self) -> coders.Coder:
        return coders.IntervalWindowCoder()

    def _get_spans_at(self, micros: int) -> tuple[Span, ...]:
        if not FIRST <= micros <= LAST:
            raise ValueError(
                f"no calendar window holds the time {micros / 1e6:.0f} s from 1970; give "
                f"elements their event time, in seconds, before {type(self).__name__}"
            )
        return self.get_windows().get_spans_at(micros)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _NativeWindowFn) and self.get_windows() == other.get_windows()

    def __hash__(self) -> int:
        return hash(self.get_windows())


class GrowingWindows(_NativeWindowFn):
    """The windows of a cumulative count."""


class LocalWindows(_NativeWindowFn):
    """Fixed or sliding windows of local time or of whole months."""


class CalendarWindows(_NativeWindowFn):
    """Windows from one local midnight to another.

    Args:
        unit: "day", "week", "month", "quarter" or "year".
        timezone: An IANA name, such as "America/New_York".
        week_start: The day on which a week starts, such as "sunday".

    Example:
        >>> days = CalendarWindows("day", timezone="America/New_York")
        >>> start, end = days.window_of(1_772_971_200_000_000)  # 2026-03-08T12:00Z
        >>> (end - start) // 3_600_000_000
        23
    """

    week_start: str | None = None  # As in `Calendar`. Instances in saved state may lack it.

    def __init__(
        self, unit: str, timezone: str | ZoneInfo = "UTC", week_start: str = "monday"
    ) -> None:
        self.unit, self.timezone = unit, str(timezone)
        self.week_start = Calendar(unit, self.timezone, str(week_start).lower()).week_start

    def get_windows(self) -> Windows:
        return Regular(Calendar(self.unit, self.timezone, self.week_start))

    def window_of(self, micros: int) -> tuple[int, int]:
        """The start and end of the window that holds an instant, in microseconds since 1970."""
        return self._get_spans_at(micros)[0]

    def __repr__(self) -> str:
        start = f", week_start={self.week_start!r}" if self.week_start else ""
        return f"CalendarWindows({self.unit!r}, timezone={self.timezone!r}{start})"


@dataclass(eq=False)
class SlidingDays(_NativeWindowFn):
    """Windows of whole local days that start every day, or every week."""

    _days: int
    _weekly: bool
    _timezone: str
    _week_start: str | None = None

    def get_windows(self) -> Windows:
        return create_day_windows(self._days, self._weekly, self._timezone, self._week_start)


class TimestampContext:
    """An AssignContext with only a timestamp. Reading its element raises ValueError."""

    def __init__(self, micros: int) -> None:
        self.timestamp, self.window = Timestamp(micros=micros), None

    @property
    def element(self) -> object:
        raise ValueError(
            "this WindowFn reads the element, but columns are windowed by their times alone; "
            "apply it with beam.WindowInto first, and give the count no window or time"
        )


@dataclass(frozen=True)
class Assigned(Windows):
    """Any other WindowFn, whose `assign` is called for each distinct time."""

    window: WindowFn

    def get_slice_spans(self, slice_: int) -> tuple[Span, ...]:
        windows = self.window.assign(TimestampContext(slice_))
        return tuple(sorted((each.start.micros, each.end.micros) for each in windows))

    def __str__(self) -> str:
        spans = self.get_spans_at(START_OF_2024)
        return f"{type(self.window).__qualname__}, which puts 2024 first in {spans}"


def from_window_fn(window: WindowFn) -> Windows | SessionGap:
    kind = type(window)  # By exact type, since a subclass may assign or merge in its own way.
    if kind in (FixedWindows, SlidingWindows):
        every = getattr(window, "period", window.size)
        return Regular.from_durations(window.size.micros, every.micros, window.offset.micros)
    if kind is beam_windows.Sessions:
        return SessionGap(window.gap_size.micros)
    return window.get_windows() if _NativeWindowFn in kind.__bases__ else Assigned(window)


def parse_window_fn(window: object) -> Windows | SessionGap:
    """As `from_window_fn`, but refuses windows with no start and end, which result rows need."""
    if not isinstance(window, WindowFn):
        raise TypeError(f'window must be a length such as "1h", or a WindowFn; got {window!r}')
    if not has_intervals(window):
        raise ValueError(
            f"{type(window).__name__} gives windows with no start and end, which rows need; "
            "leave the window out to count over all time"
        )
    return from_window_fn(window)


def to_window_fn(windows: Windows | SessionGap) -> WindowFn:
    # Durations are given in microseconds, since Beam truncates a float of seconds.
    match windows:
        case SessionGap(gap):
            return beam_windows.Sessions(Duration(micros=gap))
        case Regular(Steps(step, offset), 1, 1):
            return FixedWindows(Duration(micros=step), Timestamp(micros=offset))
        case Regular(Steps(step, offset), length, period):
            size, every = Duration(micros=step * length), Duration(micros=step * period)
            return SlidingWindows(size, every, Timestamp(micros=offset))
        case Regular(Calendar(unit, timezone, week_start), 1, 1):
            return CalendarWindows(unit, timezone, week_start or "monday")
        case Regular(Calendar("day", timezone), length, 1):
            return SlidingDays(length, False, timezone)
        case Regular(Calendar("day", timezone), length, _, phase):
            week_start = next(day for day in (None, *WEEKDAYS) if get_first_weekday(day) == phase)
            return SlidingDays(length, True, timezone, week_start)
        case Assigned(window):
            return window
    return GrowingWindows(windows) if isinstance(windows, Growing) else LocalWindows(windows)
