"""`count()`: its sources, its errors, and that it agrees with a pipeline in all that it says."""

import subprocess
import sys
import uuid
from pathlib import Path

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, WindowFn

from cvm_beam import CountFiles, Query, Sketch, count, rollup
from tests.cli.conftest import cli  # noqa: F401

MALFORMED_CSV = "user,ts\n101,2026-01-01T00:00Z\n101.0,2026-01-01T00:00Z\n7\n8,soon\n"
HOURLY = Query("user", time="ts", window="1h")
CASE_VARIANTS = pa.table({"user": ["a", "b"], "city": ["Paris", "paris"]})
COMMAND = "count events.csv --value user --time ts --window 1h"


@pytest.fixture(autouse=True)
def write_malformed_csv(cli):  # noqa: F811
    Path("events.csv").write_text(MALFORMED_CSV)


@pytest.mark.extended
def test_count_and_the_command_do_not_import_beam():
    program = f"""
import sys
import uuid
from cvm_beam import Query, count
from cvm_beam.cli.main import main
count("events.csv", Query("user", time="ts", session_gap=9), on_bad_row=print)
assert main("{COMMAND} --bad-rows bad.jsonl --summary s.json -o out.parquet".split()) == 0
assert not {{"apache_beam", "kafka", "duckdb"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.extended
@pytest.mark.parametrize("flags", ["", "--bad-rows bad.jsonl"])
def test_command_output_is_equal_with_a_runner(cli, flags):  # noqa: F811
    def run_command(*extra):
        Path("bad.jsonl").write_text("earlier")
        return cli(f"{COMMAND} --keep-sketch {flags}", *extra), Path("bad.jsonl").read_text()

    outcome, bad_rows = run_command()
    assert (outcome, bad_rows) == run_command("--runner=DirectRunner")
    assert outcome.status == (0 if flags == "--bad-rows bad.jsonl" else 2)
    assert bad_rows.count("\n") == (2 if outcome.status == 0 else 0)


def test_bad_rows_come_in_order_and_warnings_are_logged(caplog):
    bad = []
    assert count("events.csv", HOURLY, on_bad_row=bad.append)["estimate"].to_pylist() == [1]
    assert [(row.file, row.line) for row in bad] == [("events.csv", 4), ("events.csv", 5)]
    count(CASE_VARIANTS, Query("user", by="city"))
    (warning,) = caplog.messages
    assert "paris" in warning and "define=" in warning


def test_errors_name_the_flag_and_the_keyword(cli):  # noqa: F811
    assert "--bad-rows FILE" in cli.capture_error(COMMAND)
    with pytest.raises(ValueError, match=r"line 4: .*on_bad_row="):
        count("events.csv", HOURLY)
    with pytest.raises(ValueError, match=r"row 2: .*on_bad_row="):
        count(pa.table({"user": ["a", "b"], "ts": ["2026-01-01T00:00Z", None]}), HOURLY)
    with pytest.raises(ValueError, match=r"paris.*strict="):
        count(CASE_VARIANTS, Query("user", by="city"), strict=True)
    with pytest.raises(ValueError, match=r"windows need .*time="):
        count("events.csv", Query("user", window="1h"))
    pipeline = beam.Pipeline("FnApiRunner")
    pipeline | CountFiles("events.csv", HOURLY)
    with pytest.raises(Exception, match=r"line 4: .*with_bad_rows\(\)"):
        pipeline.run()


@pytest.mark.parametrize(
    ("source", "extra", "message"),
    [
        (pa.table({"user": ["a"]}), {"delimiter": ";"}, "delimiter= is for files"),
        ("events.csv", {"delimeter": ";"}, "delimeter"),
        ([{"user": "a"}], {}, "paths, an Arrow table or a frame"),
        ({"user": ["a"]}, {}, "paths, an Arrow table or a frame"),
        (None, {}, "paths, an Arrow table or a frame"),
        ([], {}, "no paths"),
    ],
)
def test_invalid_sources_raise(source, extra, message):
    with pytest.raises((TypeError, ValueError), match=message):
        count(source, Query("user"), **extra)


def test_the_result_table_can_be_stored_and_rolled_up():
    events = pa.table({"user": ["a", "b", "a"], "page": ["x", "y", "y"]})
    pq.write_table(count(events, Query("user", "page", keep_sketch=True)), "pages.parquet")
    assert rollup("pages.parquet")["estimate"].to_pylist() == [2]


def test_an_empty_table_counts_zero():
    table = count(pa.table({"user": pa.array([], pa.string())}), Query("user", exact=True))
    assert table.column_names == ["estimate", "lower", "upper", "exact", "true_count"]
    assert table["estimate"].to_pylist() == table["true_count"].to_pylist() == [0]


class Shifted(FixedWindows):
    def assign(self, context):
        return super().assign(WindowFn.AssignContext(context.timestamp + 3))


class ByElement(FixedWindows):
    def assign(self, context):
        return super().assign(WindowFn.AssignContext(context.element or 0))


class OwnSessions(Sessions):
    pass


def test_a_custom_window_fn_assigns_each_time_or_raises():
    events = pa.table({"v": [1, 2, 3], "t": pa.array([6, 8, 9], pa.timestamp("s"))})

    def compute_estimates(window):
        return count(events, Query("v", time="t", window=window))["estimate"].to_pylist()

    assert compute_estimates(Shifted(10)) == compute_estimates(Sessions(2)) == [1, 2]
    with pytest.raises(ValueError, match="reads the element"):
        compute_estimates(ByElement(10))
    with pytest.raises(ValueError, match="needs a runner"):
        compute_estimates(OwnSessions(2))


@pytest.mark.parametrize("ids", [[uuid.UUID(int=n) for n in (5, 6, 5, 6)], [2**70, 2**70 + 1] * 2])
def test_polars_columns_that_arrow_cannot_hold_are_counted_by_value(ids):
    frame = pl.DataFrame({"user": ids, "page": list("aaab")})
    assert frame["user"].dtype in (pl.Object, pl.Int128)
    assert count(frame, Query("user", by="page"))["estimate"].to_pylist() == [2, 1]
    assert count(frame, Query("page"))["estimate"].to_pylist() == [2]
    sketch = Sketch()
    sketch.update(frame["user"])
    assert sketch.estimate() == 2


@pytest.mark.parametrize("users", [[1, 2, 3], [1, "2", 3.0]])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (pd.PeriodIndex(["2020-01", None, "2020-01"], freq="M"), {"2020-01": 2, None: 1}),
        (pd.cut([1, 7, 99], [0, 5, 10]), {"(0, 5]": 1, "(5, 10]": 1, None: 1}),
        (pd.Categorical([1, "a", 1]), {"1": 2, "a": 1}),
        (pd.Categorical(["b", None, "b"]), {"b": 2, None: 1}),
        (pd.arrays.SparseArray([0, 0, 7]), {"0": 2, "7": 1}),
    ],
)
def test_pandas_key_types_use_their_display_text(users, keys, expected):
    rows = count(pd.DataFrame({"user": users, "k": keys}), Query("user", by="k")).to_pylist()
    assert {row["k"]: row["estimate"] for row in rows} == expected


def test_date_order_is_inferred_in_a_frame_of_mixed_objects():
    frame = pd.DataFrame({"user": [1, "2", 3], "ts": ["01/02/2010", "31/01/2010", "01/02/2010"]})
    assert count(frame, Query("user", time="ts", window="month"))["estimate"].to_pylist() == [1, 2]
