"""Parses durations, and creates the windows of --window, --every and --timezone."""

import re
from datetime import timedelta
from fractions import Fraction
from functools import lru_cache
from math import gcd

from cvm_beam.io.timezones import DAY, SECOND, YEAR, find_zone, get_offset_at
from cvm_beam.windows import axes
from cvm_beam.windows.axes import MONTHS_PER_UNIT, UNITS, Calendar, LocalSteps, Steps
from cvm_beam.windows.kinds import Growing, Regular

type Length = str | float | timedelta
"""Text such as "90s", "day" or "6mo", a number of seconds, or a timedelta."""

_WINDOW, _EVERY = "--window (window=)", "--every (every=)"
_CUMULATIVE = "--cumulative (cumulative=True)"
_MICROS = {"ms": 1000, "s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND, "d": DAY}
_PART = r"(\d+(?:\.\d+)?)(ms|s|m|h|d)"
_MAX_DURATION, _MAX_MONTHS, _MAX_WINDOWS_PER_EVENT = 36_600 * DAY, 1200, 10_000
_MAX_DAYS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_UNIT_BY_MONTHS = {f"{count}mo": unit for unit, count in MONTHS_PER_UNIT.items()}
_SAMPLES_PER_YEAR = 24


def parse_duration(name: str, length: Length, may_be_zero: bool = False) -> int:
    """Parses 500ms, 30s, 1.5h or 1h30m as microseconds. Errors name the parameter `name`."""
    micros: Fraction | int
    if isinstance(length, timedelta):
        micros = length // timedelta(microseconds=1)
    elif isinstance(length, int | float) and not isinstance(length, bool) and abs(length) < 1e18:
        micros = round(length * SECOND)
    elif isinstance(length, str) and re.fullmatch(f"0|(?:{_PART})+", length):
        micros = sum(Fraction(count) * _MICROS[unit] for count, unit in re.findall(_PART, length))
    else:
        units = f"; or use {', '.join(UNITS)} or 6mo" if name in (_WINDOW, _EVERY) else ""
        raise ValueError(
            f"{name} {length!r} is not a duration; write a number and ms, s, m, h or d, "
            f"as in 90s or 7d{units}"
        )
    if micros % 1000 or not 0 <= micros <= _MAX_DURATION:
        raise ValueError(f"{name} {length!r} is not whole milliseconds, up to 100 years")
    if not (micros or may_be_zero):
        raise ValueError(f"{name} must be longer than zero")
    return int(micros)


def create_windows(
    window: Length | None,
    every: Length | None = None,
    timezone: str | None = None,
    week_start: str | None = None,
    utc_aligned: bool = False,
) -> Regular | None:
    """Returns fixed or sliding windows, or None for one count over all time.

    With `utc_aligned`, durations ignore `timezone`, as in the state that release 0.3.0 saved.
    """
    axes.check_zone(zone := timezone or "UTC")
    weekday = _parse_week_start(week_start, every or window)  # Sliding weeks start by `every`.
    if window is None:
        if every is not None:
            raise ValueError(f"{_EVERY} needs {_WINDOW}, the length of each sliding window")
        return None
    if every is None and window in UNITS:
        return Regular(Calendar(str(window), zone, weekday))
    every = window if every is None else every
    months, month_period = _parse_months(_WINDOW, window), _parse_months(_EVERY, every)
    if bool(months) != bool(month_period):
        raise ValueError(
            f"{_WINDOW} {window} cannot slide {_EVERY} {every}, since months differ in length; "
            f"write 3mo every month or 30d every day, or add {_CUMULATIVE} to count to date"
        )
    if months:
        _check_period(months, month_period)
        if months == month_period and (unit := _UNIT_BY_MONTHS.get(f"{months}mo")):
            return Regular(Calendar(unit, zone))
        return Regular(Calendar("month", zone), months, month_period)
    size, period = _parse_lengths(window, every)
    if window not in UNITS and every not in UNITS:
        return _create_duration_windows(size, period, "UTC" if utc_aligned else zone)
    if size % DAY or period not in (DAY, 7 * DAY):
        raise ValueError(
            f"calendar windows of whole days slide {_EVERY} day or week; otherwise write both "
            "lengths as durations, such as 24h every 1h"
        )
    return create_day_windows(size // DAY, period > DAY, zone, weekday)


def create_growing_windows(
    window: Length | None,
    every: Length | None,
    timezone: str | None,
    week_start: str | None = None,
    utc_aligned: bool = False,
) -> Growing:
    """Returns the windows of --cumulative. For a week or a longer unit, `every` defaults to day."""
    axes.check_zone(zone := timezone or "UTC")
    weekday = _parse_week_start(week_start, window, every)
    window, every = (_UNIT_BY_MONTHS.get(str(length), length) for length in (window, every))
    every = "day" if every is None and window in UNITS[1:] else every
    if window is None or every is None:
        raise ValueError(f"{_CUMULATIVE} needs {_WINDOW} and {_EVERY}, such as day every 1h")
    if any(x not in UNITS and _parse_months(_CUMULATIVE, x) for x in (window, every)):
        raise ValueError(f"{_CUMULATIVE} takes months only as month, quarter or year")
    size, step = _parse_lengths(window, every)
    if step == size:
        raise ValueError(f"{_CUMULATIVE} needs an {_EVERY} that is shorter than {_WINDOW}")
    duration_zone = "UTC" if utc_aligned else zone
    steps: axes.Axis = _create_duration_axis(step, duration_zone)
    if isinstance(steps, Steps) or (DAY if window in UNITS else size) % step:
        steps = Steps(step)  # They count from the start of each period, so they need no offset.
    if window not in UNITS:
        if every in UNITS:
            raise ValueError(
                f"{_EVERY} {every} follows the calendar, so {_WINDOW} must be a week, month, "
                "quarter or year; otherwise write both lengths as durations, such as 7d every 1d"
            )
        return Growing(_create_duration_axis(size, duration_zone), steps)
    if every in UNITS or step == DAY:
        steps = Calendar(str(every) if every in UNITS else "day", zone, weekday)
    elif step > DAY:
        raise ValueError(f"a {window} grows {_EVERY} calendar unit, or by less than a day")
    return Growing(Calendar(str(window), zone, weekday), steps)


def create_day_windows(days: int, weekly: bool, timezone: str, week_start: str | None) -> Regular:
    """Returns windows of whole local days, which start at every midnight or once a week."""
    period, phase = (7, axes.get_first_weekday(week_start)) if weekly else (1, 0)
    return Regular(Calendar("day", timezone), days, period, phase)


def _create_duration_windows(size: int, period: int, timezone: str) -> Regular:
    """Returns windows that start when the local time is a multiple of `period`."""
    if isinstance(axis := _create_duration_axis(period, timezone), Steps):
        return Regular.from_durations(size, period, axis.offset)
    last_year = _sample_offsets(timezone)[-_SAMPLES_PER_YEAR:]
    if period <= max(last_year) - min(last_year) and (size > period or DAY % period):
        # A clock change would give two sliding windows the same end. Use standard time all year.
        return Regular.from_durations(size, period, -min(last_year) % period)
    step = gcd(size, period)
    return Regular(LocalSteps(step, timezone), size // step, period // step)


def _create_duration_axis(step: int, timezone: str) -> Steps | LocalSteps:
    """Returns equal steps if no clock change of the zone alters their alignment."""
    phase, *others = {-offset % step for offset in _sample_offsets(timezone)}
    return LocalSteps(step, timezone) if others else Steps(step, phase)


@lru_cache(maxsize=64)
def _sample_offsets(timezone: str) -> tuple[int, ...]:
    """Returns the zone's UTC offsets from 1970 to 2040, in order."""
    zone = find_zone(timezone)
    return tuple(get_offset_at(x, zone) for x in range(0, 70 * YEAR, YEAR // _SAMPLES_PER_YEAR))


def _parse_months(name: str, length: Length) -> int:
    """Returns the number of months in a length such as "quarter" or "6mo", and otherwise 0."""
    if not (match := re.fullmatch(r"(\d+)mo", str(length))):
        return MONTHS_PER_UNIT.get(str(length), 0)
    if not 1 <= int(match[1]) <= _MAX_MONTHS:
        raise ValueError(f"{name} {length!r} must be from 1mo to {_MAX_MONTHS}mo")
    return int(match[1])


def _parse_lengths(window: Length, every: Length) -> tuple[int, int]:
    """Returns both in microseconds. A calendar unit has its maximum number of 24-hour days."""
    size, period = (
        _MAX_DAYS[str(length)] * DAY if length in UNITS else parse_duration(name, length)
        for name, length in ((_WINDOW, window), (_EVERY, every))
    )
    _check_period(size, period)
    return size, period


def _check_period(size: int, period: int) -> None:
    if period > size:
        raise ValueError(f"{_EVERY} is longer than {_WINDOW}, so some events would be in no window")
    if size > period * _MAX_WINDOWS_PER_EVENT:
        raise ValueError(
            f"each event would be in over {_MAX_WINDOWS_PER_EVENT:,} windows; lengthen {_EVERY}"
        )


def _parse_week_start(week_start: str | None, *lengths: Length | None) -> str | None:
    """Returns the weekday in lower case. Raises if none of `lengths` is a calendar week."""
    weekday = week_start.lower() if isinstance(week_start, str) else week_start
    axes.get_first_weekday(weekday)
    if weekday and "week" not in lengths:
        raise ValueError(f"--week-start (week_start=) needs week as {_WINDOW} or {_EVERY}")
    return weekday
