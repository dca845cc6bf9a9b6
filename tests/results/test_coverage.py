"""Gaps between runs, partly covered windows, and the other causes of `--allow-partial`."""

import random
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import CountDistinct, Query, WriteResults, cohorts, count, overlap, rollup
from tests.cli.data import stored, write_lines
from tests.results.support import count_daily_runs, count_run, create_events, get_rows

WEEK_WITH_GAP = [2, 3, 5, 6, 7, 8]


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
def test_a_day_between_runs_is_a_gap_and_a_day_inside_one_is_not(function):
    runs = pa.concat_tables(count_daily_runs(WEEK_WITH_GAP))
    with pytest.raises(ValueError, match=r"no stored run covers 2026-03-04;.*allow_partial=True"):
        function(runs, window="day")
    assert "final" not in function(count_run(dict.fromkeys(WEEK_WITH_GAP, "a"))).column_names


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
def test_a_late_event_does_not_cover_the_days_after_it(function):
    runs = [count_run({1: "a"}), count_run({1: "z", 4: "b"})]
    with pytest.raises(ValueError, match="no stored run covers 2026-03-02 to 2026-03-03;"):
        function(runs, window="day")
    assert "final" not in function([*runs, *count_daily_runs([2, 3])]).column_names


def test_a_stored_gap_is_remembered_until_its_day_is_supplied():
    week = rollup(
        count_daily_runs(WEEK_WITH_GAP), window="week", keep_sketch=True, allow_partial=True
    )
    assert get_rows(week, "estimate", "partial_reason", "final") == [
        (7, "no rows for 2026-03-04", False)
    ]
    with pytest.raises(ValueError, match="2026-03-04"):
        rollup(week)
    complete = rollup([week, *count_daily_runs([4])], window="week")
    assert complete["estimate"].to_pylist() == [8] and "final" not in complete.column_names


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_a_month_to_date_stays_partial_until_the_rest_is_supplied(cli, suffix):
    pq.write_table(count_run(dict.fromkeys(range(1, 11), "a")), "days.parquet")
    cli.run_successfully(
        f"rollup days.parquet --window month --keep-sketch --output month.{suffix}"
    )
    expected = [(1, "covers only 2026-03-01 to 2026-03-10", False)]
    for window in ("month", "quarter"):
        table = rollup(f"month.{suffix}", window=window)
        assert get_rows(table, "estimate", "partial_reason", "final") == expected
    assert not cli.rows(f"rollup month.{suffix} --window month --whole-windows")
    rest = count_run({11: "b", 31: "c"})
    assert get_rows(
        rollup([f"month.{suffix}", rest], window="month", whole_windows=True), "estimate"
    ) == [3]


def test_a_month_that_was_counted_on_its_tenth_day_is_partial():
    month = count_run({1: "a", 10: "b"}, window="month")
    assert get_rows(rollup(month, window="month"), "final") == [False]


def test_quiet_hours_leave_a_week_whole_but_not_its_last_day():
    runs = count_daily_runs(range(2, 9), window="1h")
    assert get_rows(rollup(runs, window="week", whole_windows=True), "estimate") == [8]
    assert get_rows(rollup(runs, window="day"), "final") == [False, *[True] * 5, False]


def test_the_short_day_of_a_clock_change_is_a_gap():
    with pytest.raises(ValueError, match="covers 2026-03-08;"):
        rollup(count_daily_runs([7, 9], timezone="America/New_York"))


def test_the_zone_of_stored_days_is_the_default():
    days = count_run({1: "a", 2: "b", 31: "c"}, timezone="Asia/Tokyo")
    assert get_rows(rollup(days, window="month", whole_windows=True), "estimate") == [3]
    since = "window_start >= '2026-03-02'"
    assert get_rows(rollup(days, where=since), "estimate") == [2]
    with pytest.raises(ValueError, match="give the --timezone"):
        rollup(days.drop_columns("run_coverage"), where=since)


def test_a_file_that_records_no_coverage_is_one_run():
    rows = [stored([day], (24 * day, 24 * day + 24)) for day in (0, 2, 4)]
    write_lines("first.jsonl", rows[:2])
    write_lines("second.jsonl", rows[2:])
    assert get_rows(rollup("first.jsonl"), "estimate") == [2]
    with pytest.raises(ValueError, match="covers 2026-03-05;"):
        rollup(".")


def test_a_day_that_is_missing_from_a_stream_is_a_gap():
    rows = count_run({2: "a", 4: "b"}).drop_columns("run_coverage")
    pq.write_table(rows, "stream.parquet")
    with pytest.raises(ValueError, match="covers 2026-03-03;"):
        rollup("stream.parquet")
    pq.write_table(rows, "batch-00000-of-00001.parquet")
    assert get_rows(rollup("batch-00000-of-00001.parquet"), "estimate") == [2]


def test_a_late_event_in_a_pipelines_shards_does_not_cover_the_days_after_it():
    for name, days in (("first", {1: "a"}), ("second", {1: "z", 4: "b"})):
        rows = count_run(days).drop_columns("run_coverage")
        pq.write_table(rows, f"{name}-00000-of-00001.parquet")
    with pytest.raises(ValueError, match="covers 2026-03-02 to 2026-03-03;"):
        rollup(".")


def test_a_window_that_has_not_ended_is_partial_without_recorded_coverage():
    row = stored("a", window_start="2026-01-01T00:00Z", window_end="2226-01-01T00:00Z")
    rows = pa.Table.from_pylist([row])
    assert get_rows(cohorts(rows), "estimate", "final") == [(1, False)]


@pytest.mark.extended
def test_where_decides_which_time_is_needed():
    runs = count_daily_runs(WEEK_WITH_GAP, by={"page": "a"}) + count_daily_runs(
        [8], by={"page": "b"}
    )
    assert get_rows(rollup(runs, where="window_start >= '2026-03-05'"), "estimate") == [5]
    assert get_rows(rollup(runs, where="day(window_start) <> 4"), "estimate") == [7]
    rare = rollup(runs, window="4d", every="day", where="page = 'b' and day(window_start) > 4")
    assert get_rows(rare, "window_start", "final") == [
        (5, True),
        (6, False),
        (7, False),
        (8, False),
    ]
    for where in ("window_start >= '2026-03-04'", "day(window_start) = 4", "page = 'b'"):
        with pytest.raises(ValueError, match="2026-03-04"):
            rollup(runs, where=where)


@pytest.mark.parametrize("seed", range(3))
def test_whole_windows_are_those_that_every_day_was_counted_for(seed):
    generator = random.Random(seed)
    days, length = generator.sample(range(1, 13), 9), generator.randint(2, 4)
    table = rollup(count_daily_runs(days), window=f"{length}d", every="day", whole_windows=True)
    starts = [day for day in sorted(days) if set(days) >= set(range(day, day + length))]
    assert get_rows(table, "window_start", "estimate") == [(day, length + 1) for day in starts]


def test_a_key_that_was_added_later():
    runs = count_daily_runs([1]) + count_daily_runs([2, 3], by={"plan": "pro"})
    assert get_rows(rollup(runs), "estimate") == [4]
    for keywords in ({"by": "plan"}, {"where": "plan = 'pro'"}):
        with pytest.raises(ValueError, match=r"lack the key 'plan'.*allow_partial=True"):
            rollup(runs, **keywords)
        assert get_rows(rollup(runs, allow_partial=True, **keywords), "estimate", "final") == [
            (3, False)
        ]
    where = "plan = 'pro' and window_start >= '2026-03-02'"
    assert rollup(runs, "plan", where=where).to_pylist() == rollup(runs[1:], "plan").to_pylist()


@pytest.mark.parametrize("having", ["estimate > 1", "estimate > 9"])
def test_a_result_that_was_cut_needs_allow_partial(having):
    runs = [count_run({1: "ab"}), count_run({2: "ab"}, having=having)]
    with pytest.raises(ValueError, match=r"having.*allow_partial=True"):
        rollup(runs)
    merged = rollup(runs, allow_partial=True, keep_sketch=True)
    assert get_rows(merged, "estimate", "final") == [(2, False)]
    with pytest.raises(ValueError, match="allow_partial=True"):
        rollup(merged)


@pytest.mark.parametrize(
    ("shards", "problem"),
    [
        ([(0, 3), (2, 3)], "only 2 of the 3 shards of out/day.jsonl"),
        ([(0, 1), (0, 2), (1, 2)], "are from two runs to one path"),
    ],
)
def test_a_missing_shard_or_one_of_another_run_needs_allow_partial(cli, shards, problem):
    Path("out").mkdir()
    for index, shard_count in shards:
        write_lines(f"out/day-{index:05}-of-{shard_count:05}.jsonl", [stored("ab")])
    assert problem in cli.capture_error("rollup out")
    assert [row["final"] for row in cli.rows("rollup out --allow-partial")] == [False]


def test_a_measure_that_was_added_later_is_partial():
    runs = count_daily_runs([1]) + count_daily_runs([2], measures={"days": "ts"})
    assert get_rows(rollup(runs), "measure", "estimate", "partial_reason") == [
        ("days", 1, "covers only 2026-03-02"),
        ("user", 3, None),
    ]


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
@pytest.mark.parametrize("name", ["whole_windows", "allow_partial"])
def test_text_is_not_a_boolean(function, name):
    with pytest.raises(TypeError, match=f"{name} must be True or False, not 'false'"):
        function(count_run({1: "a"}), window="week", **{name: "false"})


def count_with_late_event(day):
    return count_run({day - 1: ["late"], day: [f"user-{day}-{n}" for n in range(20)]})


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
def test_a_late_event_does_not_hide_a_missing_daily_file(function):
    with pytest.raises(ValueError, match="no stored run covers 2026-03-04;"):
        function([count_with_late_event(day) for day in WEEK_WITH_GAP], window="day")


def test_daily_files_with_late_events_cover_their_week():
    weeks = rollup([count_with_late_event(day) for day in range(2, 9)], window="week")
    assert get_rows(weeks, "window_start", "estimate", "final") == [(23, 1, False), (2, 141, True)]


def test_a_single_run_covers_its_quiet_days():
    assert "final" not in rollup(count_with_late_event(2), window="day").column_names


def write_in_pipeline(name, users_by_day, **keywords):
    query = Query("user", **{"time": "ts", "window": "month", "keep_sketch": True} | keywords)
    with beam.Pipeline("FnApiRunner") as pipeline:
        events = pipeline | beam.Create(create_events(users_by_day).to_pylist())
        _ = events | CountDistinct.ByQuery(query) | WriteResults(f"{name}.parquet")


@pytest.mark.extended
def test_a_pipeline_records_what_it_covered():
    write_in_pipeline("month", {1: "a", 10: "b"})
    assert get_rows(rollup(".", window="month"), "estimate", "partial_reason") == [
        (2, "covers only 2026-03-01 to 2026-03-10")
    ]


@pytest.mark.extended
@pytest.mark.parametrize("keywords", [{}, {"time": None, "window": None}], ids=str)
def test_a_pipeline_records_how_its_ids_were_spelled(keywords):
    write_in_pipeline("first", {1: ["007"]}, **keywords)
    write_in_pipeline("second", {2: ["7"]}, **keywords)
    with pytest.raises(ValueError, match="runs spell numeric ids in two ways"):
        rollup(".")


def test_a_missing_utc_file_is_a_gap_in_another_zone():
    query = Query("user", time="ts", window="day", timezone="America/New_York", keep_sketch=True)
    runs = [
        count(pa.concat_tables(create_events({day: "a"}, hour) for hour in range(24)), query)
        for day in range(2, 10)
    ]
    assert get_rows(rollup(runs, window="week"), "final") == [False, True, False]
    with pytest.raises(ValueError, match="covers 2026-03-04T00:00:00Z to 2026-03-05T00:00:00Z"):
        rollup(runs[:2] + runs[3:], window="week")


def test_a_busy_day_inside_a_run_leaves_the_other_days_covered():
    spike = count_run({3: "a", 4: [f"user-{n}" for n in range(99)], 5: "b"})
    assert "final" not in rollup([*count_daily_runs([2, 6]), spike], window="day").column_names
