import json
import subprocess
import sys
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import Sketch, rollup
from cvm_beam.cli.main import main
from cvm_beam.runners.detection import LOCAL_RUNNER
from pipelines import actives_and_retention, per_key_etl, windowed_files
from tests.cli.data import build_sketch, visits, write_lines

VISITS = visits(count=1200, days=45)
NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture(autouse=True)
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for part in range(2):
        write_lines(f"in{part}.jsonl", VISITS[part::2])
        typed = [{**visit, "ts": datetime.fromisoformat(visit["ts"])} for visit in VISITS[part::2]]
        pq.write_table(pa.Table.from_pylist(typed), f"in{part}.parquet")


def create_arguments(flags):
    return [*flags.split(), "--value", "user", "--output", "out", "--runner", LOCAL_RUNNER]


def group_users(group):
    users = defaultdict(set)
    for visit in VISITS:
        users[group(visit)] |= {visit["user"]} - {None}
    return users


def read_written_rows():
    files = Path().glob("out-*.jsonl")
    return [json.loads(line) for path in files for line in path.read_text().splitlines()]


@pytest.mark.extended
def test_per_key_etl():
    per_key_etl.run(create_arguments("--input ./in*.parquet --by site --error 0.3"))
    rows = pq.read_table(list(Path().glob("out-*.parquet"))).to_pylist()
    expected = group_users(lambda visit: visit["site"])
    assert len(rows) == len(expected)
    for row in rows:
        sketch = Sketch.from_bytes(row["sketch"])
        assert sketch == build_sketch(expected[row["site"]], size=sketch.size)
        assert row["lower"] < row["estimate"] == round(sketch.estimate()) < row["upper"]


@pytest.mark.slow
def test_windowed_files_as_a_script_with_worker_processes():
    flags = "--input ./in*.jsonl --by site --time ts --window_seconds 86400"
    workers = "--direct_running_mode multi_processing --direct_num_workers 2"
    script = [sys.executable, windowed_files.__file__, *create_arguments(f"{flags} {workers}")]
    subprocess.run(script, check=True)
    expected = group_users(lambda visit: (visit["ts"][:10] + "T00:00:00Z", visit["site"]))
    rows = read_written_rows()
    assert len(rows) == len(expected)
    assert {(row["window_start"], row["site"]): row["estimate"] for row in rows} == {
        group: len(users) for group, users in expected.items()
    }


@pytest.mark.extended
def test_the_etl_job_and_the_command_count_the_same_ids_once():
    pq.write_table(pa.table({"user": range(1000), "site": ["a"] * 1000}), "ids.parquet")
    per_key_etl.run(create_arguments("--input ids.parquet --by site"))
    assert main(["count", "ids.parquet", "--value=user", "--keep-sketch", "-o", "cli.csv"]) == 0
    assert rollup(["out-*.parquet", "cli.csv"])["estimate"].to_pylist() == [1000]


FIRST_DAY = {
    "day": lambda day: day,
    "week": lambda day: day - timedelta(days=day.weekday()),
    "month": lambda day: day.replace(day=1),
}


def get_local_day(time):
    return datetime.fromisoformat(time).astimezone(NEW_YORK).date()


@pytest.mark.extended
def test_actives_and_retention():
    actives_and_retention.run(
        create_arguments("--input ./in*.parquet --time ts --timezone America/New_York")
    )
    for unit, first_day in FIRST_DAY.items():
        users = group_users(
            lambda visit, first_day=first_day: first_day(get_local_day(visit["ts"]))
        )
        rows = [row for row in read_written_rows() if row["period"] == unit]
        assert len(rows) == len(users) > 1
        for row in rows:
            start = get_local_day(row["window_start"])
            now, before = users[start], users.get(first_day(start - timedelta(days=1)))
            assert row["active"] == len(now)
            assert row.get("retained") == (before and len(before & now))
            assert row.get("retention") == (before and round(len(before & now) / len(before), 4))
