"""Windows over arrays of times, compared with those of Beam and with local time."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam.io.timezones import FIRST, LAST
from cvm_beam.windows.axes import UNITS, WEEKDAYS
from cvm_beam.windows.lengths import create_windows
from cvm_beam.windows.window_fns import Assigned, from_window_fn, to_window_fn

lengths = st.integers(1, 40)
times = st.lists(st.integers(-(10**15), 4 * 10**15), min_size=1, max_size=8)


def get_spans_by_instant(windows, instants):
    return [
        windows.get_slice_spans(each) for each in windows.get_slices(np.array(instants)).tolist()
    ]


@given(st.builds(FixedWindows, lengths, lengths) | st.builds(SlidingWindows, *[lengths] * 3), times)
def test_fixed_and_sliding_windows_are_beams(window, instants):
    ours = from_window_fn(window)
    for same in (window, to_window_fn(ours)):
        assert get_spans_by_instant(ours, instants) == list(
            map(Assigned(same).get_spans_at, instants)
        )


@given(st.integers(7, 10), st.sampled_from([None, *WEEKDAYS]), times)
def test_sliding_days_run_from_midnight_to_midnight(days, week_start, instants):
    zone = ZoneInfo("Europe/Paris")
    windows = create_windows(f"{days}d", "week" if week_start else "day", zone.key, week_start)
    assert from_window_fn(to_window_fn(windows)) == windows
    for instant, spans in zip(instants, get_spans_by_instant(windows, instants), strict=True):
        local = (datetime.fromtimestamp(0, UTC) + timedelta(microseconds=instant)).astimezone(zone)
        today = local.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
        firsts = [today - timedelta(back) for back in reversed(range(days))]
        assert spans == tuple(
            (first.timestamp() * 1e6, (first + timedelta(days)).timestamp() * 1e6)
            for first in firsts
            if week_start in (None, WEEKDAYS[first.weekday()])
        )


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "America/Los_Angeles"])
def test_the_first_and_last_instants_have_windows(unit, zone):
    spans = get_spans_by_instant(create_windows(unit, None, zone), [FIRST, LAST])
    for instant, ((start, end),) in zip([FIRST, LAST], spans, strict=True):
        assert start <= instant < end <= start + 367 * 86_400 * 10**6


@pytest.mark.parametrize(
    ("window", "every", "week_start"),
    [
        ("7d", None, "sunday"),
        ("week", "day", "sunday"),
        (None, None, "sunday"),
        ("week", None, "sun"),
    ],
)
def test_a_week_start_is_refused_unless_it_would_work(window, every, week_start):
    with pytest.raises(ValueError, match="--week-start"):
        create_windows(window, every, None, week_start)


def test_the_saved_name_includes_week_start_unless_it_is_monday():
    texts = [str(create_windows("week", None, None, day)) for day in (None, "Monday", "sunday")]
    assert texts[0] == texts[1] == "1 of week in UTC, every 1 from 0" != texts[2]
