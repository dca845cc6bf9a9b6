"""Time as numbered slices: equal steps of UTC or of local time, or the units of a local calendar.

Times are microseconds since 1970.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvm_beam.io import timezones
from cvm_beam.io.timezones import DAY

Micros = NDArray[np.int64]

UNITS = ("day", "week", "month", "quarter", "year")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS_PER_UNIT = {"month": 1, "quarter": 3, "year": 12}
_FIRST_MONDAY = 4  # Days are numbered from 1970-01-01, a Thursday.
_MAX_CONSECUTIVE_DAYS = 64


@dataclass(frozen=True)
class Steps:
    """Slices of equal length, one of which starts at `offset`."""

    step: int
    offset: int = 0

    def get_numbers(self, times: Any) -> Any:
        return (times - self.offset) // self.step

    get_number_at = get_numbers

    def get_start(self, number: int) -> int:
        return self.offset + number * self.step

    def __str__(self) -> str:
        return f"{self.step}us" + (f" from {self.offset}us" if self.offset else "")


@dataclass(frozen=True)
class LocalSteps:
    """Slices that start when the local time first reaches a multiple of `step`.

    A slice that spans a clock change is shorter or longer by that change, and may be empty.
    """

    step: int
    timezone: str

    def get_numbers(self, times: Micros) -> Micros:
        if not len(times) or self.timezone == "UTC":
            return times // self.step
        days: Any = range(times.min() // DAY, times.max() // DAY + 1)
        days = days if len(days) <= _MAX_CONSECUTIVE_DAYS else np.unique(times // DAY).tolist()
        ranges = [each for day in days for each in _get_offset_ranges(self.timezone, day)]
        starts, offsets, minimums = np.array(ranges, np.int64).T
        indexes = starts.searchsorted(times, side="right") - 1
        return np.maximum(times + offsets[indexes], minimums[indexes]) // self.step

    def get_number_at(self, time: int) -> int:
        ranges = _get_offset_ranges(self.timezone, time // DAY)
        _, offset, minimum = ranges[-1] if ranges[-1][0] <= time else ranges[0]
        return max(time + offset, minimum) // self.step

    @lru_cache(maxsize=8192)  # noqa: B019 - an axis is a small immutable value
    def get_start(self, number: int) -> int:
        return timezones.get_first_instant(number * self.step, timezones.find_zone(self.timezone))

    def __str__(self) -> str:
        return f"{self.step}us in {self.timezone}"


@dataclass(frozen=True)
class Calendar:
    """Slices that run from one local midnight to another."""

    unit: str
    timezone: str
    week_start: str | None = None
    """None for Monday. Saved state names windows by their fields, and omits those that are None."""

    def __post_init__(self) -> None:
        if self.unit not in UNITS:
            raise ValueError(f"unit must be one of {', '.join(UNITS)}; got {self.unit!r}")
        check_zone(self.timezone)
        get_first_weekday(self.week_start)
        if self.unit != "week" or self.week_start == "monday":
            object.__setattr__(self, "week_start", None)

    def get_numbers(self, times: Micros) -> Micros:
        days = LocalSteps(DAY, self.timezone).get_numbers(times)
        if self.unit == "day" or not len(days):
            return days
        first = days.min()  # A lookup table is faster than numpy's conversion of each date.
        return self._convert_days(np.arange(first, days.max() + 1))[days - first]

    def get_number_at(self, time: int) -> int:
        return int(self._convert_days(np.int64(LocalSteps(DAY, self.timezone).get_number_at(time))))

    @lru_cache(maxsize=8192)  # noqa: B019
    def get_start(self, number: int) -> int:
        day = number * 7 + get_first_weekday(self.week_start) if self.unit == "week" else number
        if months := MONTHS_PER_UNIT.get(self.unit):
            day = int(np.array(number * months, "M8[M]").astype("M8[D]").astype(np.int64))
        return LocalSteps(DAY, self.timezone).get_start(day)

    def _convert_days(self, days: Any) -> Any:
        if months := MONTHS_PER_UNIT.get(self.unit):
            return days.astype("M8[D]").astype("M8[M]").astype(np.int64) // months
        return (days - get_first_weekday(self.week_start)) // 7 if self.unit == "week" else days

    def __str__(self) -> str:
        start = f" from {self.week_start}" if self.week_start else ""
        return f"{self.unit}{start} in {self.timezone}"


Axis = Steps | LocalSteps | Calendar


@lru_cache(maxsize=256)
def check_zone(name: str) -> None:
    try:
        timezones.load_zone(name)
    except KeyError, ValueError, OSError:
        raise ValueError(f"unknown time zone {name!r}; write a name such as Europe/Paris") from None


def get_first_weekday(weekday: str | None) -> int:
    """Returns the number of the first day from 1970-01-05 on that is this day of the week."""
    if weekday not in (None, *WEEKDAYS):
        raise ValueError(
            f"--week-start (week_start=) must be one of {', '.join(WEEKDAYS)}; got {weekday!r}"
        )
    return _FIRST_MONDAY + WEEKDAYS.index(weekday or "monday")


@lru_cache(maxsize=8192)
def _get_offset_ranges(timezone: str, utc_day: int) -> list[tuple[int, int, int]]:
    """Returns (start, UTC offset, latest local time before start) for each offset in this day.

    No zone changes its offset twice in a day.
    """
    zone, start = timezones.find_zone(timezone), utc_day * DAY
    previous, current, last = (timezones.get_offset_at(start + x, zone) for x in (-DAY, 0, DAY - 1))
    reached = start + current - 1
    if previous > current:  # The repeated local times may extend into this day.
        reached = max(reached, timezones.find_transition(start - DAY, start, zone) + previous - 1)
    if last == current:
        return [(start, current, reached)]
    transition = timezones.find_transition(start, start + DAY - 1, zone)
    return [(start, current, reached), (transition, last, transition + current - 1)]
