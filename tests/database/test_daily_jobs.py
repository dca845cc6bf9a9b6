"""60 daily jobs with late files, reruns and kills equal one count of all their events."""

import base64
import contextlib
import random
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
import sqlalchemy as sa

from cvm_beam import Query, count
from cvm_beam.cli.main import main
from tests.database.servers import to_epoch_seconds
from tests.database.support import DAILY, create_events

FIRST_DAY = datetime(2024, 1, 1, tzinfo=UTC)
FLAGS = "--value user --by page --time ts --window day --size 32 --write-mode merge"
PAGES = ["/home", "/cart", None, "007"]


def generate_files(rng, day_count):
    """Returns each day's events. About one in ten is up to 40 days late."""
    files = []
    for day in range(day_count):
        events = []
        for _ in range(rng.randrange(20, 200)):
            delay = rng.randint(0, min(day, rng.choice([1, 40]))) if rng.random() < 0.1 else 0
            time = FIRST_DAY + timedelta(days=day - delay, seconds=rng.randrange(86_400))
            [page] = rng.choices(PAGES, [20, 5, 2, 1])
            events.append({"user": f"u{rng.randrange(3000)}", "page": page, "ts": time.isoformat()})
        files.append(events)
    return files


@contextlib.contextmanager
def disconnect_after_statements(statement_count):
    """Drops the job's connection after that many statements, with no commit or rollback."""
    remaining = iter(range(statement_count))

    def count_statement(connection, *_):
        if next(remaining, None) is None:
            connection.invalidate()
            raise KeyboardInterrupt

    sa.event.listen(sa.Engine, "after_cursor_execute", count_statement)
    try:
        yield
    finally:
        sa.event.remove(sa.Engine, "after_cursor_execute", count_statement)


KILLED_JOB = """
import os, signal, sys, sqlalchemy as sa
from cvm_beam.cli.main import main

@sa.event.listens_for(sa.Engine, "commit")
def kill_before_commit(connection):
    if connection.exec_driver_sql("SELECT count(*) FROM counts").scalar() > int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)

main(sys.argv[2:])
"""


def kill_with_uncommitted_rows(job, arguments):
    """Runs a job in a process that gets SIGKILL once it has written its rows, before the commit."""
    stored = job.select("*")
    command = [sys.executable, "-c", KILLED_JOB, str(len(stored)), *arguments]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    assert job.select("*") == stored


def count_all_events(files, window):
    query = Query(value="user", by="page", time="ts", window=window, size=32, keep_sketch=True)
    rows = count(pa.Table.from_pylist([x for events in files for x in events]), query).to_pylist()
    return {
        (x["window_start"].timestamp(), x["page"]): (
            x["estimate"],
            x["lower"],
            x["upper"],
            x["sketch"],
        )
        for x in rows
    }


@pytest.mark.extended
@pytest.mark.parametrize(
    ("database", "day_count"),
    [
        ("sqlite", 15),
        pytest.param("sqlite", 60, marks=pytest.mark.exhaustive),
        pytest.param("postgres", 60, marks=pytest.mark.servers),
    ],
    indirect=["database"],
)
def test_daily_jobs_equal_one_count(job, day_count):
    rng = random.Random(32)
    files = generate_files(rng, day_count)
    # Some files arrive days late, and some are loaded twice.
    days = [*range(day_count), *rng.sample(range(day_count), day_count // 7)]
    kill_count, killed_days = 0, set(range(day_count - 1, 10, -20))
    for day in sorted(days, key=lambda day: day + rng.choice([0, 0, 0, 0, 9])):
        arguments = job.get_arguments(job.write_events(files[day]), FLAGS)
        if day in killed_days:
            kill_with_uncommitted_rows(job, arguments)
            killed_days.remove(day)
        elif rng.random() < 0.3:
            with disconnect_after_statements(rng.randrange(10, 32)):
                kill_count += main(arguments) != 0
        job.run(arguments)
    assert kill_count >= day_count // 12

    columns = "window_start, page, estimate, lower, upper, sketch"
    stored = job.database.run(f"SELECT {columns} FROM counts NATURAL JOIN counts_cvm_sketches")
    expected = count_all_events(files, "day")
    assert len(job.get_estimates()) == len(expected)
    assert {(to_epoch_seconds(start), page): tuple(x) for start, page, *x in stored} == expected

    months = {
        (datetime.fromisoformat(x["window_start"]).timestamp(), x["page"] or None): (
            *(int(x[name]) for name in ("estimate", "lower", "upper")),
            base64.b64decode(x["sketch"]),
        )
        for x in job.roll_up("--by page --window month --keep-sketch")
    }
    assert months == count_all_events(files, "month")


def test_a_merged_late_event_does_not_cover_the_days_after_it(job):
    flags = f"{DAILY} --write-mode merge"
    job.count(create_events("a", 1), flags)
    job.count(create_events("b", 31) + create_events("z", 1), flags)
    error = job.run(["rollup", job.url, "--table", job.table, "--window", "month"], 2).err
    assert "no stored run covers 2026-03-02 to 2026-03-30" in error


def test_a_rerun_with_more_days_keeps_an_empty_day_covered(job):
    job.count(create_events("a", 1))
    job.count(create_events("a", 1) + create_events("b", 31))
    assert [row["estimate"] for row in job.roll_up("--window month --whole-windows")] == ["2"]
