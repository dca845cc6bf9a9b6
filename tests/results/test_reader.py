"""Stored results as frames, as other tools save them, and as other engines write them."""

import base64
import gzip
import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count, overlap, rollup
from tests.cli.data import build_sketch, column, stored, write_lines
from tests.results.support import count_run, get_rows

EVENTS = pa.table(
    {
        "user": list("abcabd"),
        "shop": ["7", "7", "12", "12", None, None],
        "bot": ["true", "true", "false", "false", "true", "true"],
        "ts": ["2026-03-02", "2026-03-03"] * 3,
    }
)
KEYS, MEASURES = ["shop", "bot"], {"users": "user", "shops": "shop"}
QUERY = Query(measures=MEASURES, by=KEYS, time="ts", window="day", totals=True, keep_sketch=True)


@pytest.fixture(scope="module")
def result():
    return count(EVENTS, QUERY)


@pytest.fixture
def expected(result, cli):
    """Also writes the result in each format."""
    pq.write_table(result, "original.parquet")
    for suffix in ("csv", "jsonl"):
        flags = "--by shop --by bot --window day --totals --keep-sketch"
        cli.run_successfully(f"rollup original.parquet {flags} --output original.{suffix}")
    table = rollup(result, KEYS, window="week")
    assert get_rows(table, "estimate") == [1, 2, 1, 2, 0, 2]
    return table


def save_as_spreadsheet(path):
    text = Path("original.csv").read_text().replace(",", ";").replace("true", "TRUE")
    Path(path).write_text(text.replace("false", "FALSE"), "utf-8-sig", newline="\r\n")


def save_as_spark_json(path):
    """A part for each task, without nulls, and with columns in the order of their names."""
    Path(path).mkdir()
    for index, line in enumerate(Path("original.jsonl").read_text().splitlines()):
        row = {name: cell for name, cell in sorted(json.loads(line).items()) if cell is not None}
        write_lines(f"{path}/part-{index:05}.json", [row])


COPIERS = {
    "pandas.csv": lambda path: pd.read_csv("original.csv").to_csv(path),
    "pandas_bytes.csv": lambda path: pd.read_parquet("original.parquet").to_csv(path),
    "pandas.json": lambda path: pd.read_csv("original.csv").to_json(path, orient="records"),
    "pandas.parquet": lambda path: pd.read_csv("original.csv").to_parquet(path),
    "polars.csv": lambda path: pl.read_csv("original.csv", try_parse_dates=True).write_csv(path),
    "duckdb.csv": lambda path: duckdb.connect().sql(f"copy (from 'original.parquet') to '{path}'"),
    "duckdb.json": lambda path: duckdb.connect().sql(f"copy (from 'original.parquet') to '{path}'"),
    "spreadsheet.csv": save_as_spreadsheet,
    "spark": save_as_spark_json,
}


@pytest.mark.parametrize("name", COPIERS)
def test_a_copy_rolls_up_as_the_original_does(name, expected):
    COPIERS[name](name)
    assert rollup(name, KEYS, window="week")["estimate"] == expected["estimate"]
    assert rollup([name, "original.csv"], KEYS, window="week", retyped=KEYS) == expected


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.to_pandas,
        pa.Table.to_reader,
        pl.from_arrow,
        lambda table: pl.from_arrow(table).lazy(),
        ds.dataset,
        lambda table: duckdb.connect().from_arrow(table),
        lambda table: table.select(table.column_names[::-1]),
        lambda table: table.select(["level", "measure", *KEYS, "estimate", "sketch"]),
    ],
)
def test_any_frame_is_read_with_its_columns_in_any_order(convert, result):
    assert rollup(convert(result), KEYS) == rollup(result, KEYS)


def test_keys_with_the_names_of_our_columns_stay_keys():
    rows = [count_run({2: ids}, {"measure": ids, "level": "1"}) for ids in ("ab", "c")]
    assert get_rows(rollup(rows), "estimate") == [3]
    totals = rollup(rows, ["measure", "level"], totals=True, keep_sketch=True)
    assert "level_" in totals.column_names
    assert get_rows(rollup(totals, "level"), "level", "estimate") == [("1", 3)]
    version_1 = pa.concat_tables(rows).select(["measure", "estimate", "sketch"])
    pq.write_table(version_1.replace_schema_metadata({"cvm_beam.results": "1"}), "v1.parquet")
    assert get_rows(rollup("v1.parquet"), "estimate") == [3]


@pytest.mark.parametrize(
    ("key", "respelled", "exact"),
    [("7", "7.0", True), ("true", "True", "True"), ("007", 7, True), ("@ann", "'@ann", True)],
)
def test_a_respelled_key_needs_retyped(key, respelled, exact):
    write_lines("a.jsonl", [stored("a", k=key)])
    write_lines("b.jsonl", [stored("b", k=respelled, exact=exact)])
    with pytest.raises(ValueError, match="add --retyped k"):
        rollup(".", "k")
    assert get_rows(rollup(".", "k", retyped="k"), "estimate") == [2]


def test_keys_that_one_file_distinguishes_stay_apart():
    versions = ["007", "1.1", "1.10", "7", "7.0"]
    for name, exact in (("a.jsonl", True), ("b.jsonl", "TRUE")):
        write_lines(name, [stored("x", version=each, exact=exact) for each in versions])
    assert get_rows(rollup(".", "version"), "version") == versions


@pytest.mark.parametrize(
    "encode",
    [
        bytes.hex,
        lambda data: "\\x" + data.hex(),
        lambda data: base64.b64encode(data).decode(),
        lambda data: json.dumps(base64.b64encode(data).decode()),
    ],
    ids=["pinot", "postgresql", "base64", "druid"],
)
def test_theta_sketches_as_text(encode):
    sketches = [encode(build_sketch(ids).to_theta()) for ids in (range(100), range(50, 200), [])]
    pd.DataFrame({"site": list("abc"), "users": sketches}).to_csv("theta.csv", index=False)
    assert get_rows(rollup("theta.csv", sketch_column="users"), "estimate") == [200]


def test_null_sketches_are_empty_groups(cli):
    sketches = [None, b"", build_sketch("ab", seed=5).to_bytes()]
    pq.write_table(pa.table({"k": ["x", "y", "z"], "sketch": sketches}), "s.parquet")
    assert get_rows(rollup("s.parquet", "k"), "estimate") == [0, 0, 2]
    assert get_rows(overlap("s.parquet", between="k"), "new") == [0, 2, 2]
    assert column(cli.rows("inspect s.parquet"), "estimate", "seed") == [
        (0, None),
        (0, None),
        (2, "private"),
    ]


def test_any_format_is_read_under_any_name():
    row = stored(range(3000), k=" 7 ")
    write_lines("json.csv", [row])
    Path("csv.parquet").write_text(f"k;sketch\n 7 ;{row['sketch']}\n" * 2)
    pq.write_table(pa.Table.from_pylist([row]), "plain")
    Path("s.parquet.gz").write_bytes(gzip.compress(Path("plain").read_bytes()))
    Path("empty.jsonl").touch()
    assert not len(rollup("empty.jsonl", "k"))
    for path in ("json.csv", "csv.parquet", "s.parquet.gz"):
        assert get_rows(rollup([path, "empty.jsonl"], "k"), "k", "estimate") == [(" 7 ", 3000)]


VALID = stored("ab", (0, 1), site="x")


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("site,estimate\nx,2\n", "", "--keep-sketch"),
        ('{"site": "x", "estimate": 2}', "", "--keep-sketch"),
        ("site,sketch\nx\n", "", "line 2"),
        ("site,estimate,sketch\nx,2,\n", "", "empty"),
        ("PAR1\x15 and no more", "", "Parquet"),
        (json.dumps(VALID) + "\n" + json.dumps(VALID)[:-9], "", "line 2"),
        (json.dumps(VALID | {"sketch": VALID["sketch"][:-8]}), "", "line 1"),
        (json.dumps(VALID | {"sketch": "not base64!"}), "", "base64"),
        (json.dumps(VALID | {"sketch": 5}), "", "base64"),
        (json.dumps(VALID | {"window_end": "2026-03-02 01:00"}), "", "offset"),
        (json.dumps(VALID | {"window_end": VALID["window_start"]}), "", "does not end after"),
        (json.dumps(VALID | {"final": "maybe"}), "", "final"),
        (json.dumps(VALID | {"run_coverage": "2026-03"}), "", "run_coverage"),
        (json.dumps(VALID), "--by country", "its key columns are: site"),
        (json.dumps(VALID), "sqlite:///counts.db", "--table"),
        (json.dumps(stored("a")), "--window 1d", "no window"),
    ],
    ids=lambda value: value[-20:],
)
def test_corrupt_or_unsuitable_input(cli, content, flags, expected):
    Path("stored").write_text(content)
    assert expected in cli.capture_error(f"rollup stored {flags}")


def test_a_misspelt_keyword_is_rejected():
    with pytest.raises(TypeError, match="sketch_colum"):
        rollup("s.jsonl", sketch_colum="users")


STARTS = [datetime(2026, 3, 2, hour, tzinfo=UTC) for hour in (21, 22, 23)]
ENDS = [start + timedelta(hours=1) for start in STARTS]
WINDOWS = [{"start": start, "end": end} for start, end in zip(STARTS, ENDS, strict=True)]
PARIS = {"timezone": "Europe/Paris"}


def count_foreign_rows(columns, **keywords):
    """Row n holds the ids 0 and n + 1."""
    row_count = len(next(iter(columns.values())))
    table = pa.table(
        columns | {"users": [build_sketch([0, n + 1]).to_theta() for n in range(row_count)]}
    )
    return get_rows(rollup(table, sketch_column="users", **keywords), "estimate")


@pytest.mark.parametrize(
    ("time", "columns"),
    [
        ("hour", {"hour": STARTS}),
        ("hour", {"hour": [int(start.timestamp()) for start in STARTS]}),
        ("hour", {"hour": ["2026-03-02 22:00", "2026-03-02 23:00", "2026-03-03 00:00"]}),
        ("window", {"window": WINDOWS}),
        ("window.start", {"window": WINDOWS}),
        ("period_start", {"period_start": STARTS, "period_end": ENDS}),
        (None, {"window_start": STARTS, "window_end": ENDS}),
        (None, {"window_start": [int(x.timestamp()) * 1000 for x in STARTS], "window_end": ENDS}),
    ],
)
def test_each_spelling_of_an_hour(time, columns):
    assert count_foreign_rows(columns, time=time, window="day", **PARIS) == [3, 2]
    with pytest.raises(ValueError, match="crosses a boundary"):
        count_foreign_rows(columns, time=time, window="30m", **PARIS)


@pytest.mark.parametrize(
    ("starts", "keywords", "expected"),
    [
        ([date(2026, 3, 28), date(2026, 3, 29)], {"window": "day", **PARIS}, [2, 2]),
        ([date(2026, 2, 1), date(2026, 3, 1)], {"window": "month"}, [2, 2]),
        ([date(2026, 3, 23), date(2026, 3, 30)], {"window": "month", "stored_window": "day"}, [3]),
        (
            [date(2026, 3, 1), date(2026, 3, 8)],
            {"window": "month", "stored_window": "week", "week_start": "sunday"},
            [3],
        ),
    ],
)
def test_the_length_of_rows_that_have_only_a_start(starts, keywords, expected):
    assert count_foreign_rows({"day": starts}, time="day", **keywords) == expected


@pytest.mark.parametrize(
    ("columns", "keywords", "expected"),
    [
        ({"t": [date(2026, 3, 23), date(2026, 3, 30)]}, {}, "crosses a boundary.*stored_window="),
        ({"t": [date(2026, 3, 2)]}, {}, "give --stored-window"),
        ({"t": [date(2026, 3, 2)]}, {"stored_window": "month"}, "no month .* at 2026-03-02"),
        ({"t": [5, 6]}, {}, "too small"),
        ({"t": [None, *STARTS]}, {}, "row 1: this row has no window"),
        ({"t": [{"from": 1}]}, {}, "a start and an end"),
        ({"ts": STARTS}, {}, "no column 't'"),
        ({"window_end": ENDS}, {"time": "window_end"}, "starts"),
    ],
)
def test_times_that_do_not_determine_a_window(columns, keywords, expected):
    with pytest.raises(ValueError, match=expected):
        count_foreign_rows(columns, **{"time": "t", "window": "month"} | keywords)
