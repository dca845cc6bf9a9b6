"""A rerun deletes or reports the stored rows that its result no longer has."""

import apache_beam as beam
import pytest

from cvm_beam import CountDistinct, Query, WriteToDatabase
from tests.database.support import DAILY, create_events

MERGE = f"{DAILY} --write-mode merge"


def run_on_table(job, command, *flags, expected_status=0):
    source = [command, job.url, "--table", job.table, *flags]
    return job.run([*source, "--output-db", job.url, "--output-table", command], expected_status)


@pytest.mark.parametrize("flags", [[], ["--write-mode", "replace"], ["--periods", "0"]])
def test_a_cohort_that_a_late_file_empties_is_deleted(job, flags):
    job.count(create_events("ab", 2) + create_events("ac", 3), MERGE)
    run_on_table(job, "cohorts", *flags)
    job.count(create_events("c", 2), MERGE)
    run_on_table(job, "cohorts", *flags)
    assert job.database.run("SELECT estimate FROM cohorts WHERE period = 0") == [(3,)]


@pytest.mark.extended
def test_cohorts_keep_the_rows_of_other_keys_and_times(job):
    for page, day in (("a", 2), ("b", 2), ("a", 3)):
        job.count(create_events("x", day, page=page), f"{MERGE} --by page")
        where = f"page = '{page}' and day(window_start) = {day}"
        run_on_table(job, "cohorts", "--by", "page", "--where", where)
    assert sorted(job.database.run("SELECT page FROM cohorts")) == [("a",), ("a",), ("b",)]


def test_an_overlap_that_a_late_window_makes_obsolete_is_deleted(job):
    flags = f"{MERGE} --by page"
    job.count(create_events("x", 2, page="a") + create_events("x", 4, page="b"), flags)
    run_on_table(job, "overlap", "--by", "page")
    job.count(create_events("x", 3, page="b"), flags)
    run_on_table(job, "overlap", "--by", "page")
    assert job.database.run("SELECT gone FROM overlap WHERE page = 'a'") == [(1,)]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("other_day", "runner"), [([], ""), (create_events("a", 3), ""), ([], "--runner FnApiRunner")]
)
def test_a_window_that_having_now_removes(job, other_day, runner):
    flags = f"{DAILY} --having estimate<2"
    job.count(create_events("a", 1) + create_events("a", 2) + other_day, flags)
    events, flags = create_events("ab", 2) + other_day, f"{flags} {runner}"
    assert "--write-mode replace" in job.get_error(events, flags)
    job.count(events, f"{flags} --write-mode replace")
    assert job.get_estimates() == [1] * (1 + len(other_day))


def test_a_filtered_run_keeps_the_windows_between_its_events(job):
    flags = f"{DAILY} --having estimate<2 --write-mode replace"
    job.count(create_events("a", 2), flags)
    job.count(create_events("ab", 1) + create_events("ab", 3), flags)
    assert job.get_estimates() == [1]


@pytest.mark.extended
@pytest.mark.parametrize("window", [[], ["--window", "day"]])
def test_a_rollup_row_that_having_now_removes(job, window):
    count_flags = "--measure users=user --time ts --window day --write-mode merge"
    flags = ["--having", "estimate < 2", *window]
    job.count(create_events("a"), count_flags)
    run_on_table(job, "rollup", *flags)
    job.count(create_events("b"), count_flags)
    assert "--write-mode replace" in run_on_table(job, "rollup", *flags, expected_status=2).err
    run_on_table(job, "rollup", *flags, "--write-mode", "replace")
    assert job.database.run("SELECT estimate FROM rollup") == []


def test_a_key_that_leaves_the_top(job):
    flags = f"{DAILY} --by page --top 1"
    job.count(create_events("x", page="a"), flags)
    events = create_events("x", page="a") + create_events("xy", page="b")
    assert "--write-mode replace" in job.get_error(events, flags)
    job.count(events, f"{flags} --write-mode replace")
    assert job.select("page, estimate") == [("b", 2)]


def test_cohorts_are_named_in_the_stored_zone(sqlite_job):
    sqlite_job.count(create_events("a", 2), f"{DAILY} --timezone Asia/Tokyo")
    arguments = ["cohorts", sqlite_job.url, "--table", sqlite_job.table, "--format", "table"]
    assert sqlite_job.run(arguments).out.splitlines()[1].split() == ["2026-03-02", "1"]


@pytest.mark.extended
@pytest.mark.parametrize("top", [None, 1])
def test_a_key_that_a_pipelines_rerun_lacks(job, top):
    def run_pipeline(events, write_mode=None):
        query = Query("user", "page", time="ts", window="day", top=top, keep_sketch=True)
        with beam.Pipeline("FnApiRunner") as pipeline:
            rows = pipeline | beam.Create(events) | CountDistinct.ByQuery(query)
            _ = rows | WriteToDatabase(job.url, job.table, write_mode=write_mode)

    other_day, kept = create_events("a", 3, page="old"), create_events("b", 2, page="kept")
    run_pipeline(create_events("ax", 2, page="old") + kept + other_day)
    before = sorted(job.select("page, estimate"))
    with pytest.raises(Exception, match="write_mode='replace'"):
        run_pipeline(corrected := kept + create_events("c", 2, page="kept"))
    assert sorted(job.select("page, estimate")) == before
    run_pipeline(corrected, "replace")
    assert sorted(job.select("page, estimate")) == [("kept", 2), ("old", 1)]


def test_a_row_of_only_late_events_is_final_once_its_own_day_is_merged(job):
    job.count(create_events("z", 2) + create_events("abcdefghijkl", 3), MERGE)
    assert sorted(job.select("estimate, final")) == [(1, False), (12, True)]
    job.count(create_events("ab", 2), MERGE)
    assert sorted(job.select("estimate, final")) == [(3, True), (12, True)]
