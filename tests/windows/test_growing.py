from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam.windows.lengths import create_growing_windows
from cvm_beam.windows.window_fns import from_window_fn, to_window_fn

ZONES = ["UTC", "America/New_York", "Australia/Lord_Howe", "America/Sao_Paulo", "Pacific/Apia"]
LENGTHS = [
    ("month", "day"),
    ("week", None),
    ("year", "month"),
    ("year", "quarter"),
    ("quarter", None),
    ("month", "week"),
    ("day", "1h"),
    ("1h", "25m"),
]


def to_micros(time):
    return int(time.timestamp()) * 10**6


def test_a_month_grows_by_local_days_across_a_clock_change():
    first = datetime(2026, 3, 1, tzinfo=ZoneInfo("America/New_York"))
    spans = create_growing_windows("month", "day", "America/New_York").get_spans_at(
        to_micros(first + timedelta(6.5))
    )
    assert spans == tuple((to_micros(first), to_micros(first + timedelta(n))) for n in range(7, 32))


def test_a_month_grows_by_weeks_that_start_on_sunday():
    spans = create_growing_windows("month", "week", "UTC", "sunday").get_spans_at(
        to_micros(datetime(2026, 4, 1, tzinfo=UTC))
    )
    assert [datetime.fromtimestamp(end / 1e6, UTC).day for _, end in spans] == [5, 12, 19, 26, 1]


@pytest.mark.parametrize(("day", "hours"), [(8, 23), (9, 24)])
def test_a_day_has_as_many_hours_as_its_clock(day, hours):
    midnight = to_micros(datetime(2026, 3, day, tzinfo=ZoneInfo("America/New_York")))
    assert (
        len(create_growing_windows("day", "1h", "America/New_York").get_spans_at(midnight)) == hours
    )


@pytest.mark.extended
@given(
    st.sampled_from(LENGTHS),
    st.sampled_from(ZONES),
    st.integers(363_000, 421_000),
    st.sampled_from([-1, 0, 1]),
)
def test_scalar_and_array_methods_give_the_same_windows(lengths, zone, hour, delta):
    windows, time = create_growing_windows(*lengths, zone), hour * 3600 * 10**6 + delta
    spans, slices = windows.get_spans_at(time), windows.get_slices(np.array([time]))
    assert all(start <= time < end for start, end in spans)
    assert windows.get_slice_spans(int(slices[0])) == spans
    assert windows.get_outermost_spans(time) == (spans[0], spans[-1])
    (first,), (last,) = windows.get_window_numbers(slices)
    assert tuple(map(windows.get_numbered_span, range(first, last + 1))) == spans
    closed = windows.get_last_end_before(time)
    assert (
        windows.get_spans_at(closed) == spans and windows.get_spans_at(closed - 1)[0][1] == closed
    )
    assert from_window_fn(to_window_fn(windows)) == windows
