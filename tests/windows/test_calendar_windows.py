import datetime as dt
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import CalendarWindows, CountDistinct
from cvm_beam.windows.axes import UNITS, WEEKDAYS
from tests.transforms.running import Run, emit_bundles


def to_micros(text):
    return int(dt.datetime.fromisoformat(text).timestamp()) * 10**6


@pytest.mark.parametrize(
    ("unit", "zone", "inside", "start", "hours"),
    [
        ("day", "America/New_York", "2026-03-08T12:00Z", "2026-03-08T00:00-05:00", 23),
        ("day", "America/New_York", "2026-11-01T12:00Z", "2026-11-01T00:00-04:00", 25),
        (
            "day",
            "America/Sao_Paulo",
            "2018-11-04T12:00Z",
            "2018-11-04T01:00-02:00",
            23,
        ),  # no midnight
        ("day", "America/Havana", "2025-11-02T12:00Z", "2025-11-02T00:00-04:00", 25),  # two of them
        ("day", "America/St_Johns", "2006-10-28T23:30-03:30", "2006-10-29T00:00-02:30", 25),
        ("day", "Pacific/Apia", "2011-12-29T12:00-10:00", "2011-12-29T00:00-10:00", 24),  # no 30th
        ("day", "Australia/Lord_Howe", "2026-10-04T02:00Z", "2026-10-04T00:00+10:30", 23.5),
        ("week", "UTC", "2027-01-03T23:59Z", "2026-12-28T00:00Z", 7 * 24),
        ("month", "Europe/Berlin", "2026-02-28T23:00Z", "2026-03-01T00:00+01:00", 31 * 24 - 1),
        ("quarter", "Europe/Berlin", "2026-03-31T22:00Z", "2026-04-01T00:00+02:00", 91 * 24),
        ("quarter", "UTC", "1969-11-30T00:00Z", "1969-10-01T00:00Z", 92 * 24),
        ("year", "Asia/Tokyo", "2023-12-31T15:00Z", "2024-01-01T00:00+09:00", 366 * 24),
    ],
)
def test_windows_follow_the_wall_clock(unit, zone, inside, start, hours):
    window = CalendarWindows(unit, timezone=zone).window_of(to_micros(inside))
    assert window == (to_micros(start), to_micros(start) + hours * 3600 * 10**6)


@pytest.mark.parametrize("day", WEEKDAYS)
def test_a_week_starts_on_any_day(day):
    start, end = CalendarWindows("week", "Asia/Tokyo", day).window_of(
        to_micros("2026-03-04T20:00Z")
    )
    first = dt.datetime.fromtimestamp(start / 1e6, ZoneInfo("Asia/Tokyo"))
    assert (f"{first:%A %H:%M}".lower(), end - start) == (f"{day} 00:00", 7 * 86_400 * 10**6)
    assert first.date() <= dt.date(2026, 3, 5) < first.date() + dt.timedelta(7)


@settings(max_examples=100)
@given(
    st.sampled_from(UNITS),
    st.sampled_from(["America/St_Johns", "America/Santiago", "Asia/Tehran", "Africa/Monrovia"]),
    st.integers(-(2 * 10**15), 4 * 10**15),
)
def test_windows_are_contiguous(unit, zone, instant):
    window_of = CalendarWindows(unit, zone).window_of
    start, end = window_of(instant)
    assert start <= instant < end
    assert window_of(start) == window_of(end - 1) == (start, end)
    assert (window_of(start - 1)[1], window_of(end)[0]) == (start, end)


@pytest.mark.parametrize(
    ("day", "hours"), [("2026-03-07T00:00-05:00", 23), ("2026-10-31T00:00-04:00", 25)]
)
def test_a_day_with_a_clock_change_has_23_or_25_hourly_ids(day, hours):
    times = [to_micros(day) // 10**6 + 3600 * hour for hour in range(48 + hours)]
    days = CalendarWindows("day", "America/New_York")
    run = Run(
        lambda p: (
            emit_bundles(p, [[pa.table({"t": times})]])
            | CountDistinct.ByColumns("t", time="t", window=days)
        )
    )
    assert [count for _, _, count in run.get_estimates()] == [24, hours, 24]


@pytest.mark.parametrize(
    "arguments", [("hour", "UTC"), ("day", "Mars/Olympus"), ("day", "../etc"), ("day", "Europe")]
)
def test_invalid_arguments_raise(arguments):
    with pytest.raises(ValueError, match=r"unit|time zone"):
        CalendarWindows(*arguments)
