"""Row statistics add up for any input, and are the same however the count is run."""

import json
import sys
from collections import Counter
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import CountFiles, Query, count
from cvm_beam.engine.selection import Selection
from cvm_beam.query import get_plan
from cvm_beam.transforms.counters import read_statistics_from_metrics
from cvm_beam.windows.iso_format import format_iso
from tests.cli.conftest import cli  # noqa: F401

T = 1_709_553_600
events = st.fixed_dictionaries(
    {
        "user": st.sampled_from(["ann", "bo", "", "NA", None]),
        "device": st.sampled_from(["tv", None]),
        "page": st.sampled_from(["/", "", None]),
        "price": st.sampled_from([0, 5, 9, None]),
        "ts": st.integers(T, T + 9000),
    }
)
lines = st.lists(events | st.just("{cut short"), max_size=30)
FIRST = {"user": "ann", "device": "tv", "page": "/", "price": 0, "ts": T + 7}
MEASURES = {"users": "user", "buyers": "user where price > 5", "pairs": "user, device"}


def compute_expected_summary(rows, by, timed, where):
    good = [row for row in rows if isinstance(row, dict)]
    kept = [row for row in good if not where or (row["price"] or 0) > 0]
    measures = {name: Counter(counted=0, null=0, unmatched=0) for name in MEASURES}
    for row in kept:
        outcome = "counted" if row["user"] in ("ann", "bo") else "null"
        measures["users"][outcome] += 1
        measures["buyers"][outcome if row["price"] == 9 else "unmatched"] += 1
        measures["pairs"][outcome if row["device"] else "null"] += 1
    null_keys = sum(not row["page"] for row in kept) if by else 0
    times = sorted(format_iso(row["ts"] * 10**6) for row in kept if timed) or [None]
    return {
        "rows": len(rows),
        "bad": len(rows) - len(good),
        "filtered": len(good) - len(kept),
        "measures": measures,
        "null_keys": {"page": null_keys} if null_keys else {},
        "first_time": times[0],
        "last_time": times[-1],
        "files": {"read": 1, "skipped": 0},
    }


def write_rows(path, rows):
    Path(path).write_text(
        "".join((x if isinstance(x, str) else json.dumps(x)) + "\n" for x in rows)
    )


def compute_summary(source, query, **extra):
    summaries = []
    count(source, query, on_summary=summaries.append, on_bad_row=lambda _: None, **extra)
    (summary,) = summaries
    return summary


@pytest.mark.extended
@given(lines, st.booleans(), st.booleans(), st.booleans())
def test_statistics_equal_a_plain_python_count(tmp_path_factory, rows, by, timed, where):
    path, rows = tmp_path_factory.getbasetemp() / "account.jsonl", [FIRST, *rows]
    write_rows(path, rows)
    query = Query(
        by=["page"] * by,
        measures=MEASURES,
        null="NA",
        where="price > 0" if where else None,
        **({"time": "ts", "window": "2h", "every": "1h"} if timed else {}),
    )
    summary = compute_summary(path, query)
    assert summary.items() >= compute_expected_summary(rows, by, timed, where).items()
    for outcomes in summary["measures"].values():
        assert summary["rows"] == summary["bad"] + summary["filtered"] + sum(outcomes.values())


def test_a_list_gives_a_row_for_each_item():
    summary = compute_summary(pa.table({"tags": [["a", None, "b"], ["a"]]}), Query("tags[]"))
    assert summary["rows"] == 4
    assert summary["measures"] == {"tags[]": {"counted": 3, "null": 1, "unmatched": 0}}


def test_a_nan_among_native_ids_is_a_null():
    summary = compute_summary(pa.table({"v": [1.5, float("nan"), None]}), Query("v", ids="native"))
    assert summary["measures"] == {"v": {"counted": 1, "null": 2, "unmatched": 0}}


ROWS = [FIRST, FIRST | {"price": 9, "page": None}, "{cut", FIRST | {"price": 5, "user": None}]
COMMAND = "count in --value user --by page --time ts --window 1h --bad-rows bad --where price>0"
QUERY = Query("user", "page", time="ts", window="1h", where="price > 0")


@pytest.fixture
def input_directory(cli):  # noqa: F811
    Path("in").mkdir()
    Path("in/_SUCCESS").touch()
    write_rows("in/a.jsonl", ROWS)


@pytest.mark.extended
@pytest.mark.parametrize("runner", ["", "--runner DirectRunner"])
def test_the_command_writes_the_summary_and_prints_it_to_a_terminal(
    cli,  # noqa: F811
    input_directory,
    runner,
    monkeypatch,
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = cli(f"{COMMAND} --summary summary.json {runner}")
    assert json.loads(Path("summary.json").read_text()) == compute_summary("in", QUERY)
    assert (
        compute_summary("in", QUERY).items()
        >= {
            "files_read": ["in/a.jsonl"],
            "files_skipped": ["in/_SUCCESS"],
        }.items()
    )
    assert (
        "cvm-beam: read 4 rows from 1 file (1 skipped); 1 bad, 1 filtered out; "
        "user: 1 counted, 1 null; 1 with no page; "
        "times from 2024-03-04T12:00:07Z to 2024-03-04T12:00:07Z\n"
    ) in outcome.err


def test_the_summary_is_not_printed_without_a_terminal(cli, input_directory):  # noqa: F811
    assert "read 4 rows" not in cli(COMMAND).err


@pytest.mark.extended
def test_a_pipeline_reports_statistics_as_metrics(input_directory):
    pipeline = beam.Pipeline("FnApiRunner")
    pipeline | CountFiles("in", QUERY).with_bad_rows()
    summary = read_statistics_from_metrics(
        pipeline.run(), Selection(get_plan(QUERY)).create_statistics()
    ).create_summary()
    expected = compute_summary("in", QUERY)
    assert {name: summary[name] for name in expected if not name.startswith("files_")} == {
        name: part for name, part in expected.items() if not name.startswith("files_")
    } | {"files": {"read": 0, "skipped": 0}}
