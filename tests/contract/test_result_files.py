"""The result files that 0.3.0 wrote open, and merge with a new count of the same events."""

import csv
import gzip
import shutil

import pyarrow.parquet as pq
import pytest

from cvm_beam import rollup
from cvm_beam.cli.main import main
from tests.contract.scenarios import (
    GOLDEN_DIRECTORY,
    HOURLY,
    NONCANONICAL_EVENTS,
    RESULT_FILES,
    USERS,
    read_json_lines,
    run_command,
    select_columns,
    write_events,
)

RESULTS_DIRECTORY = GOLDEN_DIRECTORY / "results"


def read_rows(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    if path.suffix == ".jsonl":
        return read_json_lines(path)
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_rows(path, released_path):
    rows, released_rows = read_rows(path), read_rows(released_path)
    assert list(rows[0])[: len(released_rows[0])] == list(released_rows[0])
    assert select_columns(rows, released_rows) == released_rows


@pytest.mark.parametrize("name", RESULT_FILES)
def test_counting_the_events_again_changes_nothing(name, tmp_path):
    count_flags, shared_flags = RESULT_FILES[name]
    stored = RESULTS_DIRECTORY / name
    recounted, reopened, merged = (tmp_path / f"{step}-{name}" for step in ("new", "old", "both"))
    run_command("count", write_events(tmp_path), *count_flags, *shared_flags, "-o", recounted)
    assert_same_rows(recounted, stored)

    # Theta bytes do not record the sketch's size.
    rollup_flags = [*shared_flags, "--size", "32"] if "theta" in name else shared_flags
    run_command("rollup", stored, *rollup_flags, "-o", reopened)
    run_command("rollup", stored, recounted, *rollup_flags, "-o", merged)
    assert_same_rows(reopened, RESULTS_DIRECTORY / f"rollup-{name}")
    assert_same_rows(merged, RESULTS_DIRECTORY / f"rollup-{name}")


def test_the_shards_of_a_pipeline_open():
    expected = read_rows(RESULTS_DIRECTORY / "hourly.parquet")
    table = rollup(str(RESULTS_DIRECTORY / "shards"), "page", window="1h", keep_sketch=True)
    assert select_columns(table.to_pylist(), expected) == expected


def test_a_stored_result_can_be_overwritten_by_its_rerun(tmp_path):
    output = shutil.copy(RESULTS_DIRECTORY / "hourly.parquet", tmp_path / "hourly.parquet")
    run_command("count", write_events(tmp_path), *USERS, *HOURLY, "--keep-sketch", "-o", output)
    assert_same_rows(output, RESULTS_DIRECTORY / "hourly.parquet")


def test_a_noncanonical_id_is_never_counted_twice(tmp_path, capsys):
    """If the normalisation changes a stored id, the merge must fail and name `--ids`."""
    stored = RESULTS_DIRECTORY / "noncanonical.jsonl"
    recounted, merged = tmp_path / "new.jsonl", tmp_path / "both.jsonl"
    events = write_events(tmp_path, NONCANONICAL_EVENTS)
    run_command("count", events, "--value", "user", "--keep-sketch", "-o", recounted)
    status = main(["rollup", str(stored), str(recounted), "--keep-sketch", "-o", str(merged)])
    if status == 0:
        assert_same_rows(merged, stored)
    else:
        assert status == 2 and "--ids" in capsys.readouterr().err
