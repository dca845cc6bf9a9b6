"""The tables' format, their migration, and reading them back."""

import hashlib
import itertools
import re
import shlex
from pathlib import Path

import pytest

from tests.database.servers import Sqlite
from tests.database.support import DAILY, create_events

GOLDEN_DIRECTORY = Path(__file__).parent / "golden"
# The query and the events of the golden tables.
GOLDEN_FLAGS = "--measure users=user --by page --totals --time ts --window 1h"
GOLDEN_EVENTS = [
    *create_events(range(3), time="09:00", page="/é"),
    *create_events(range(2, 6), time="09:00", page=None),
]


def load_golden_statements(database):
    name = "sqlite" if isinstance(database, Sqlite) else "postgres"
    return (GOLDEN_DIRECTORY / f"{name}-v1.sql").read_text().split(";\n")[:-1]


def create_update_trigger(database):
    """Makes every update of the table `counts` fail with the message "no"."""
    if isinstance(database, Sqlite):
        database.run("CREATE TRIGGER t BEFORE UPDATE ON counts BEGIN SELECT raise(FAIL, 'no'); END")
    else:
        database.run(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END'"
        )
        database.run("CREATE TRIGGER t BEFORE UPDATE ON counts FOR EACH ROW EXECUTE FUNCTION f()")


def test_a_table_of_0_3_0_is_migrated_and_never_lowered(job):
    for statement in load_golden_statements(job.database):
        job.database.run(statement)
    released_rows = job.select("*")
    late_events = create_events(["late"], time="09:30", page="/é")
    merge_flags = f"{GOLDEN_FLAGS} --write-mode merge"
    assert "no pair of sketches to merge" in job.get_error(late_events, merge_flags)
    assert "--write-mode" in job.get_error(late_events, GOLDEN_FLAGS)
    job.count(GOLDEN_EVENTS, GOLDEN_FLAGS)
    assert job.select("*") == released_rows
    job.count(late_events, merge_flags)
    assert job.get_estimates() == [4, 4, 7]

    job.table = "created"
    job.count(GOLDEN_EVENTS, GOLDEN_FLAGS)
    assert job.select("*") == released_rows
    # docs/formats.md specifies this hash.
    [(stored,)] = job.database.run("SELECT key_hash_v1 FROM created WHERE page = '/é'")
    expected = hashlib.sha256("3:/é5:users1:1".encode()).hexdigest()[:32]
    assert str(stored).replace("-", "") == expected


def test_a_failed_migration_changes_nothing(job):
    for statement in load_golden_statements(job.database):
        job.database.run(statement)
    assert "has the window" in job.get_error(GOLDEN_EVENTS, GOLDEN_FLAGS.replace("1h", "day"))
    with pytest.raises(Exception, match=r"no such table|does not exist"):
        job.database.run("SELECT * FROM counts_cvm_sketches")


def test_a_row_that_another_program_rewrote_has_no_sketch(job):
    job.count(create_events(range(3)))
    job.database.run("UPDATE counts SET estimate = 50")
    error = job.get_error(create_events(range(4)), f"{DAILY} --write-mode merge")
    assert "has the count 50" in error


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"page"', '"path"', "has the columns"),
        ('"lower"', '"note" text, "lower"', "has the columns"),
        (r'"page" \w+', '"page" integer', "has the column 'page' as INTEGER"),
        (r",\s+PRIMARY KEY \(.*?\)", "", "must have the primary key"),
        ("key_hash_v1", "key_hash_v2", "format 2, which a newer cvm-beam wrote"),
    ],
)
def test_a_table_with_another_schema_is_rejected(job, old, new, expected):
    job.database.run(re.sub(old, new, load_golden_statements(job.database)[0]))
    assert expected in job.get_error(GOLDEN_EVENTS, GOLDEN_FLAGS)
    assert job.get_estimates() == []


def test_a_replay_updates_no_row_and_a_failure_writes_none(job):
    job.count(create_events(range(3)))
    create_update_trigger(job.database)
    job.count(create_events(range(3)))
    assert job.get_error(create_events([1], day=1) + create_events(range(4))).endswith(": no\n")
    assert job.get_estimates() == [3]


def test_names_and_keys_stay_text(job):
    job.table = 'x"; DROP TABLE y; -- %s :a ' + "long" * 9
    names = ["select", 'a"b ? $1 %(c)s', "key_hash_v1", "id_rule", "session_gap"]
    long_key = "".join(hashlib.sha256(bytes([n])).hexdigest() for n in range(200))
    keys = ["'); DROP TABLE y; --", '\\"{,}\n\\.', long_key, "a\0b", "007"]
    flags = shlex.join(["--value", "user", *itertools.chain(*(("--by", x) for x in names))])
    for users in (range(2), range(1, 3)):
        events = create_events(users, **dict(zip(names, keys, strict=True)))
        job.count(events, f"{flags} --write-mode merge")
    if not isinstance(job.database, Sqlite):
        keys[3] = "a␀b"
    assert [row[:6] for row in job.select("*")] == [(*keys, 3)]


def test_times_have_the_databases_own_type(job):
    flags = "--value user --time ts --window 250ms --write-mode merge"
    for user in range(2):
        job.count(create_events([user], time="09:00"), flags)
    if isinstance(job.database, Sqlite):
        query = "window_start = datetime(1772442000, 'unixepoch'), strftime('%f', window_end) + 0"
    else:
        query = "window_start = '2026-03-02 09:00Z', extract(epoch FROM window_end - window_start)"
    assert job.select(f"{query}, estimate") == [(True, 0.25, 2)]


def test_sqlite_rejects_names_that_differ_only_in_case(sqlite_job):
    error = sqlite_job.get_error(create_events([1], Final="x"), "--value user --by Final")
    assert "'Final' and 'final' as equal; rename the key with --define" in error


@pytest.mark.servers
def test_postgres_rejects_a_name_that_it_would_truncate(postgres_job):
    name = "é" * 32
    error = postgres_job.get_error(create_events([1], **{name: "x"}), f"--value user --by {name}")
    assert "would truncate the name" in error
