"""Fixed, sliding and monthly windows in a time zone, against an oracle that scans the clock."""

import functools
import random
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta
from importlib import resources
from itertools import pairwise
from zoneinfo import ZoneInfo

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from cvm_beam import CalendarWindows, CountDistinct, Query, count, rollup
from tests.marks import exhaustive

TICK = timedelta(minutes=5)
LOCAL_EPOCH = datetime(1970, 1, 1)
CLOCK_CHANGES = [
    ("Asia/Kolkata", "2026-09-01"),
    ("Asia/Kathmandu", "1985-12-31"),
    ("America/New_York", "2026-03-08"),
    ("America/New_York", "2026-11-01"),
    ("Europe/Paris", "2026-10-25"),
    ("Australia/Adelaide", "2026-04-04"),
    ("Australia/Lord_Howe", "2026-04-04"),
    ("Australia/Lord_Howe", "2026-10-03"),
    ("America/Sao_Paulo", "2018-11-04"),
    ("America/Santiago", "2026-04-05"),
    ("Africa/Cairo", "2026-10-29"),
]


@functools.cache
def load_zone(name):
    with resources.files("tzdata.zoneinfo").joinpath(name).open("rb") as file:
        return ZoneInfo.from_file(file)


def generate_events(center, radius, seed):
    generator, ticks = random.Random(seed), radius // TICK
    times = [center + TICK * generator.randint(-ticks, ticks) for _ in range(200)]
    times = [time - timedelta(microseconds=generator.randint(0, 1)) for time in times]
    return pa.table({"user": [f"user-{generator.randrange(200)}" for _ in times], "ts": times})


def count_in_spans(events, spans):
    users = defaultdict(set)
    for event in events.to_pylist():
        for start, end in spans:
            if start <= event["ts"] < end:
                users[start, end].add(event["user"])
    return {span: len(each) for span, each in users.items()}


def get_counts(table):
    return {(x["window_start"], x["window_end"]): x["estimate"] for x in table.to_pylist()}


@functools.cache
def scan_clock(zone, center):
    """Returns the first instant at which the clock reaches each multiple of TICK."""
    first_instants, reached = {}, None
    for instant in (center + TICK * index for index in range(-2000, 2000)):
        local = instant.astimezone(zone).replace(tzinfo=None) - LOCAL_EPOCH
        reached = local - TICK if reached is None else reached
        while reached < local:
            reached += TICK
            first_instants[reached] = instant
    return first_instants


@pytest.mark.parametrize(("zone", "day"), CLOCK_CHANGES)
@pytest.mark.parametrize(
    ("hours", "period_hours"), [(24, 24), (6, 6), (2, 2), (48, 48), (12, 6), (7, 3), (72, 24)]
)
def test_durations_follow_the_local_clock(zone, day, hours, period_hours):
    center = datetime.fromisoformat(day).replace(hour=12, tzinfo=UTC)
    events = generate_events(center, timedelta(days=1), f"{zone} {hours}")
    size, period = timedelta(hours=hours), timedelta(hours=period_hours)
    instants = scan_clock(load_zone(zone), center)
    spans = [
        (instant, instants[local + size])
        for local, instant in instants.items()
        if not local % period and local + size in instants
    ]
    query = Query(value="user", time="ts", window=size, every=period, timezone=zone)
    assert get_counts(count(events, query)) == count_in_spans(events, spans)


@pytest.mark.parametrize(("zone", "day"), CLOCK_CHANGES)
def test_hours_start_on_the_local_hour_and_roll_up_into_local_days(zone, day, tmp_path):
    center = datetime.fromisoformat(day).replace(hour=12, tzinfo=UTC)
    events, options = generate_events(center, timedelta(days=1), zone), {"timezone": zone}
    hours = count(events, Query(value="user", time="ts", window="1h", keep_sketch=True, **options))
    for start, end in get_counts(hours):
        assert end - start <= timedelta(minutes=90)
        is_clock_change = (
            len({(start - x).astimezone(load_zone(zone)).utcoffset() for x in (TICK, 0 * TICK)}) > 1
        )
        assert start.astimezone(load_zone(zone)).minute == 0 or is_clock_change
    pq.write_table(hours, path := tmp_path / "hours.parquet")
    days = count(events, Query(value="user", time="ts", window="day", **options))
    assert get_counts(rollup(str(path), window="1d", **options)) == get_counts(days)


def test_utc_hours_do_not_roll_up_into_the_days_of_a_half_hour_zone(tmp_path):
    events = generate_events(datetime(2026, 9, 1, tzinfo=UTC), timedelta(days=1), 0)
    hours = count(events, Query(value="user", time="ts", window="1h", keep_sketch=True))
    pq.write_table(hours, path := tmp_path / "hours.parquet")
    with pytest.raises(ValueError, match="cannot be split"):
        rollup(str(path), window="1d", timezone="Asia/Kolkata")


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Pacific/Auckland"])
@pytest.mark.parametrize(
    ("window", "every", "months", "period"),
    [
        ("quarter", "month", 3, 1),
        ("12mo", "month", 12, 1),
        ("year", "quarter", 12, 3),
        ("5mo", "2mo", 5, 2),
        ("6mo", None, 6, 6),
    ],
)
def test_windows_slide_by_local_months(zone, window, every, months, period):
    def get_start(month):
        return datetime(month // 12, month % 12 + 1, 1, tzinfo=load_zone(zone)).astimezone(UTC)

    events = generate_events(datetime(2026, 1, 1, tzinfo=UTC), timedelta(days=200), window)
    spans = [(get_start(x), get_start(x + months)) for x in range(2024 * 12, 2027 * 12, period)]
    query = Query(value="user", time="ts", window=window, every=every, timezone=zone)
    assert get_counts(count(events, query)) == count_in_spans(events, spans)


def test_a_cumulative_day_grows_by_local_hours():
    zone = load_zone("America/New_York")
    edges = [datetime(2026, 3, 8, tzinfo=zone) + timedelta(hours=x) for x in range(0, 25, 6)]
    edges = [edge.astimezone(UTC) for edge in edges]
    events = pa.table({"user": list("abcd"), "ts": [start for start, _ in pairwise(edges)]})
    options = {"window": "1d", "every": "6h", "cumulative": True, "timezone": "America/New_York"}
    counts = get_counts(count(events, Query(value="user", time="ts", **options)))
    assert counts == {(edges[0], edges[index]): index for index in range(1, 5)}


@pytest.mark.extended
@pytest.mark.parametrize(
    ("window", "every"), [exhaustive("6h", None), ("12h", "6h"), ("quarter", "month")]
)
def test_a_pipeline_has_the_windows_of_count(window, every):
    events = generate_events(datetime(2026, 10, 25, tzinfo=UTC), timedelta(days=9), window)
    query = Query(value="user", time="ts", window=window, every=every, timezone="Europe/Paris")
    expected = [
        (f"{start:%FT%TZ}", n) for (start, _), n in get_counts(count(events, query)).items()
    ]
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = (
            pipeline
            | beam.Create(events.to_pylist(), reshuffle=False)
            | CountDistinct.ByQuery(query)
        )
        counts = rows | beam.Map(lambda row: (row.window_start, row.estimate))
        assert_that(counts, equal_to(expected))


@pytest.mark.parametrize(
    ("window", "every"), [("month", "day"), ("30d", "month"), ("month", "quarter"), ("0mo", None)]
)
def test_invalid_month_windows_are_refused(window, every):
    with pytest.raises(ValueError, match=r"window|every"):
        Query(value="user", time="ts", window=window, every=every)


@pytest.mark.parametrize("day", [date(2026, 3, 1), "2026-03-01", "1 March 2026"])
@pytest.mark.parametrize("timezone", ["UTC", "Asia/Tokyo"])
def test_a_date_is_in_its_own_month_in_the_zone_of_the_window(day, timezone):
    window = CalendarWindows("month", timezone="America/New_York")
    query = Query(value="user", time="day", window=window, timezone=timezone)
    [(start, _)] = get_counts(count(pa.table({"user": ["ann"], "day": [day]}), query))
    assert start == datetime(2026, 3, 1, 5, tzinfo=UTC)


NEW_YORK_DAYS = CalendarWindows("day", timezone="America/New_York")


@pytest.mark.parametrize("time", [datetime(2026, 3, 2, 1, 30), "2026-03-02 01:30"])
def test_a_naive_time_needs_a_zone_if_the_zone_of_the_window_would_move_it(time):
    def get_day(time, timezone=None):
        query = Query(value="user", time="ts", window=NEW_YORK_DAYS, timezone=timezone)
        [(start, _)] = get_counts(count(pa.table({"user": ["ann"], "ts": [time]}), query))
        return start.day

    assert (get_day(time, "UTC"), get_day(time, "America/New_York")) == (1, 2)
    assert (get_day("2026-03-02 12:00"), get_day("2026-03-02 01:30Z")) == (2, 1)
    with pytest.raises(ValueError, match="timezone='UTC' or timezone='America/New_York'"):
        get_day(time)
    with pytest.raises(Exception, match="has no offset"), beam.Pipeline("FnApiRunner") as pipeline:
        events = pipeline | beam.Create([{"user": "ann", "ts": time}])
        _ = events | CountDistinct.ByColumns("user", time="ts", window=NEW_YORK_DAYS)
