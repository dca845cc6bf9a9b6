"""What is stored when a row arrives for a stored window and key."""

import shlex
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from cvm_beam import CountDistinct, Query, WriteToDatabase, count
from cvm_beam.cli.main import main
from tests.database.servers import to_epoch_seconds
from tests.database.support import DAILY, create_events
from tests.kafka.running import FN_API, create_pipeline

MERGE, REPLACE = f"{DAILY} --write-mode merge", f"{DAILY} --write-mode replace"
SESSIONS = "--value user --time ts --session-gap 30m"


def test_a_late_file_stops_merges_or_replaces(job):
    job.count(create_events(range(20)))
    tuesday = create_events(["late"]) + create_events(range(5), day=3)
    error = job.get_error(tuesday)
    assert "'counts' at window_start=2026-03-02T00:00:00Z" in error
    assert "--write-mode merge" in error and "--write-mode replace" in error
    assert job.get_estimates() == [20]
    for _ in range(2):
        job.count(tuesday, MERGE)
        assert job.select("estimate, lower, upper") == [(21, 21, 21), (5, 5, 5)]
    job.count(tuesday, REPLACE)
    assert job.get_estimates() == [1, 5]


def test_ids_are_compared_and_not_counts(job):
    job.count(create_events(range(3)))
    assert "has ids that this run lacks" in job.get_error(create_events(range(1, 9)))
    job.count(create_events(range(9)))
    assert job.get_estimates() == [9]


@pytest.mark.parametrize(
    "keywords",
    [
        {"size": 32},
        {"size": 32, "compact": True},
        {"size": 32, "keep_values": True},
        {"size": 32, "sketch_format": "theta", "seed": 7},
        {"size": 32, "confidence": 0.8, "algorithm": "cvm2"},
        {"size": 32, "ids": "native"},
    ],
    ids=str,
)
def test_a_merged_row_equals_one_count(sqlite_job, keywords):
    flags = " ".join(f"--{k.replace('_', '-')} {v}" for k, v in keywords.items())
    flags = f"{DAILY} --keep-sketch {flags.replace(' True', '')}"
    sqlite_job.count(create_events(range(300)), flags)
    sqlite_job.count(create_events(range(400)), flags)
    assert "--write-mode" in sqlite_job.get_error(create_events(range(350, 700)), flags)
    sqlite_job.count(create_events(range(350, 700)), f"{flags} --write-mode merge")
    query = Query(value="user", time="ts", window="day", keep_sketch=True, **keywords)
    [row] = count(pa.Table.from_pylist(create_events(range(700))), query).to_pylist()
    names = ["estimate", "lower", "upper", "exact", "sketch"]
    assert sqlite_job.select(", ".join(names)) == [tuple(row[name] for name in names)]


def test_a_rerun_with_a_larger_size_replaces(sqlite_job):
    sqlite_job.count(create_events(range(300)), f"{DAILY} --size 32")
    assert "lacks" in sqlite_job.get_error(create_events(range(100)), f"{DAILY} --size 512")
    sqlite_job.count(create_events(range(300)), f"{DAILY} --size 512")
    assert sqlite_job.select("estimate, exact") == [(300, True)]


def test_a_merged_true_count_is_right_or_null(sqlite_job):
    flags = f"{MERGE} --exact --size 32"
    for users, expected in [(range(5), 5), (range(3, 9), 9), (range(50, 99), None)]:
        sqlite_job.count(create_events(users), flags)
        assert sqlite_job.select("true_count") == [(expected,)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--where \"user > 'a'\"", "counts `user`, and this query counts `user where"),
        ("--seed 7", "their seeds differ"),
    ],
)
def test_another_definition_stops_unless_it_replaces(job, flags, expected):
    job.count(create_events(range(3)))
    for mode in (DAILY, MERGE):
        assert expected in job.get_error(create_events(range(5)), f"{mode} {flags}")
    assert job.get_estimates() == [3]
    job.count(create_events(range(5)), f"{REPLACE} {flags}")
    assert job.get_estimates() == [5]


@pytest.mark.parametrize(
    "flags", ["--window 1h", "--window day --timezone Asia/Tokyo", "--session-gap 1d"]
)
def test_other_windows_need_another_table(job, flags):
    job.count(create_events(range(3)))
    error = job.get_error(create_events(range(3)), f"--value user --time ts {flags}")
    assert "has the window 2026-03-02T00:00:00Z to 2026-03-03T00:00:00Z" in error


@pytest.mark.parametrize("flags", ["--window 7d --every 1d", "--window month --cumulative"])
def test_overlapping_windows_merge(sqlite_job, flags):
    flags = f"--value user --time ts {flags} --write-mode merge"
    events = [create_events(range(day, day + 3), day) for day in (2, 3)]
    sqlite_job.count(events[0] + events[1], flags)
    expected = sqlite_job.select("*")
    sqlite_job.table = "daily_runs"
    for day in events:
        sqlite_job.count(day, flags)
    assert sqlite_job.select("*") == expected


@pytest.mark.parametrize("flags", ["--top 1", "--having 'estimate > 1'", "--scores random"])
def test_merge_is_rejected_where_it_would_miscount(sqlite_job, flags):
    error = sqlite_job.get_error(create_events([1], page="a"), f"{MERGE} --by page {flags}")
    assert "merge (write_mode=) cannot be used here" in error


def test_rows_under_different_id_rules_are_never_merged(job):
    def create_rows(*users):
        return [{"user": user, "ts": "2026-03-02"} for user in users]

    job.count(create_rows("1039.0"), f"{MERGE} --ids native")
    job.count(create_rows("7"), MERGE)
    assert "with --ids native" in job.get_error(create_rows("1039.0"), MERGE)
    assert "the same --ids" in job.get_error(create_rows("8"), f"{MERGE} --ids integer")
    assert job.get_estimates() == [2]


def test_an_id_that_two_runs_spell_differently_is_never_merged(sqlite_job):
    sqlite_job.count([{"user": "007", "ts": "2026-03-02"}], MERGE)
    assert "007 and 7" in sqlite_job.get_error([{"user": "7", "ts": "2026-03-02"}], MERGE)
    assert sqlite_job.get_estimates() == [1]


@pytest.mark.extended
def test_a_key_that_a_rerun_lacks(job):
    def create_pages(*pages, day=2):
        return [event for page in pages for event in create_events([1], day, page=page)]

    job.count(create_pages("a", "b") + create_pages("a", day=3), f"{DAILY} --by page")
    job.count(create_pages("c"), f"{DAILY} --by page")
    assert "page='b' has a row that" in job.get_error(create_pages("a", "c"), f"{DAILY} --by page")
    assert "has a row that" in job.get_error(create_pages("d"), f"{DAILY} --by page --top 1")
    job.count(create_pages("a"), f"{MERGE} --by page")
    assert job.select("page") == [("a",), ("a",), ("b",), ("c",)]
    job.count(create_pages("b"), f"{REPLACE} --by page")
    assert job.select("page") == [("a",), ("b",)]
    assert job.database.run("SELECT count(*) FROM counts_cvm_sketches") == [(2,)]


@pytest.mark.extended
def test_sessions_that_grow_or_are_joined(job):
    def get_sessions():
        rows = job.select("window_start, window_end, estimate")
        return sorted(
            (to_epoch_seconds(a) % 86400 / 60, to_epoch_seconds(b) % 86400 / 60, n)
            for a, b, n in rows
        )

    first, last = create_events([1], time="00:00"), create_events([3], time="01:00")
    job.count(first + last, SESSIONS)
    job.count(first + create_events([2], time="00:10"), SESSIONS)
    assert get_sessions() == [(0, 40, 2), (60, 90, 1)]
    assert "--write-mode" in job.get_error(first + create_events([2], time="00:05"), SESSIONS)
    job.count(create_events([4], time="00:35"), f"{SESSIONS} --write-mode merge")
    assert get_sessions() == [(0, 90, 4)]
    job.count(first + last, f"{SESSIONS} --write-mode replace")
    assert get_sessions() == [(0, 30, 1), (60, 90, 1)]


def test_a_window_that_has_not_ended_is_not_final(job):
    days = (datetime.now(UTC) + timedelta(days=offset) for offset in (-2, 1))
    job.count([{"user": "ann", "ts": day.isoformat()} for day in days])
    finals = job.database.run("SELECT final FROM counts ORDER BY window_start")
    assert finals == [(True,), (False,)]


@pytest.mark.extended
def test_concurrent_writers_lose_nothing(job):
    def write_share(index):
        users = range(index * 10, index * 10 + 15)
        events = [x for page in range(30) for x in create_events(users, page=f"p{page}")]
        return main(job.get_arguments(job.write_events(events, f"{index}.jsonl"), flags))

    flags = f"{MERGE} --by page"
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_share, range(8))) == {0}
    assert job.get_estimates() == [85] * 30


@pytest.mark.extended
def test_deleted_rows_and_dropped_tables_leave_no_ids_behind(job):
    for statement in ("DELETE FROM counts", "DROP TABLE counts"):
        job.count(create_events(range(9)), MERGE)
        job.database.run(statement)
        job.count(create_events(["x"]), MERGE)
        job.count(create_events(["y"]), MERGE)
        assert job.get_estimates() == [2]
    job.database.run("DROP TABLE counts")
    job.count(create_events(range(3)), "--value user")
    assert job.get_estimates() == [3]


def run_batch(database, users, write_mode=None, **keywords):
    with create_pipeline(FN_API) as pipeline:
        events = pipeline | beam.Create(create_events(users))
        rows = events | CountDistinct.ByQuery(Query(value="user", **keywords))
        rows = rows | beam.Filter(lambda row: row.estimate > 0)
        rows | WriteToDatabase(database.url, "counts", write_mode=write_mode)
    return [estimate for (estimate,) in database.run("SELECT estimate FROM counts")]


@pytest.mark.extended
def test_a_batch_pipeline_with_sketches(database):
    assert run_batch(database, range(3), keep_sketch=True) == [3]
    with pytest.raises(Exception, match="write_mode='merge'"):
        run_batch(database, range(2, 7), keep_sketch=True)
    assert run_batch(database, range(2, 7), "merge", keep_sketch=True) == [7]


@pytest.mark.extended
def test_a_batch_pipeline_without_sketches(sqlite):
    assert run_batch(sqlite, range(3)) == [3]
    for keywords, expected in [
        ({}, "has the count 3, and this run has 2"),
        ({"where": "user > 'a'"}, "this query counts `user where"),
        ({"write_mode": "merge"}, "add keep_sketch=True"),
    ]:
        with pytest.raises(Exception, match=expected):
            run_batch(sqlite, range(2), **keywords)
    assert run_batch(sqlite, range(2), "replace") == [2]


def run_stream(database, users, **keywords):
    start = 1_772_445_600  # 2026-03-02T10:00Z
    events = TestStream().advance_watermark_to(start)
    events = events.add_elements([TimestampedValue(x, start) for x in create_events(users)])
    query = Query(value="user", time="ts", window="day", **keywords)
    with create_pipeline("BundleBasedDirectRunner", "--streaming") as pipeline:
        rows = pipeline | events.advance_watermark_to_infinity() | CountDistinct.ByQuery(query)
        rows | WriteToDatabase(database.url, "counts")


@pytest.mark.extended
def test_a_stream_merges_or_keeps_the_higher_count(job):
    job.count(create_events(range(5)))
    run_stream(job.database, ["late"], keep_sketch=True)
    assert job.get_estimates() == [6]
    run_stream(job.database, ["other"])
    assert job.get_estimates() == [6]


def test_a_stream_with_another_definition_stops_at_launch(job):
    job.count(create_events(range(5), day=1))
    with pytest.raises(ValueError, match="the table 'counts' counts `user`, and this query"):
        run_stream(job.database, [1], where="user > 'a'")


def test_other_outputs_get_no_sketches(sqlite_job):
    path = sqlite_job.write_events(create_events(range(3), page="a"))
    flags = f"{DAILY} --by page --top 1 --format csv"
    expected = sqlite_job.run(["count", str(path), *shlex.split(flags)]).out
    assert sqlite_job.run(sqlite_job.get_arguments(path, flags)).out == expected
    names = [
        name for (name,) in sqlite_job.database.run("SELECT name FROM pragma_table_info('counts')")
    ]
    assert names == [*expected.split()[0].split(","), "final", "key_hash_v1"]
