"""Directories that other engines wrote give the counts that those engines give."""

import json
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import deltalake
import duckdb
import polars as pl
import pyarrow as pa
import pytest

from cvm_beam import Query, count
from tests.io.files.support import get_error, read_distinct

SITES = ["a", "a/b=c", "50% é", None]
EVENTS = pa.table(
    {
        "user": [n % 23 if n % 7 else None for n in range(200)],
        "site": [SITES[n % 4] if n < 150 else "z" for n in range(200)],
        "day": [date(2026, 3, 1 + n % 3) for n in range(200)],
    }
)
PARTITIONS = ["site", "day"]
SQL = 'select site, cast(day as varchar) as d, count(distinct "user") as n from t group by 1, 2'


def write_with_polars():
    pl.from_arrow(EVENTS).write_parquet("t", partition_by=PARTITIONS)
    table = pl.scan_parquet("t", hive_partitioning=True)
    counts = table.group_by(PARTITIONS).agg(pl.col("user").drop_nulls().n_unique())
    return {(site, str(day), n) for site, day, n in counts.collect().rows()}


def write_with_duckdb():
    with duckdb.connect() as connection:
        connection.register("events", EVENTS)
        connection.execute("copy events to 't' (format csv, partition_by (site, day))")
        connection.execute("create view t as from read_csv('t/**', hive_partitioning = true)")
        return set(connection.execute(SQL).fetchall())


def write_with_deltalake():
    deltalake.write_deltalake("t", EVENTS.slice(100), partition_by=PARTITIONS)
    deltalake.write_deltalake("t", EVENTS.slice(0, 60), mode="overwrite")
    deltalake.write_deltalake("t", EVENTS.slice(140), mode="append")
    deltalake.DeltaTable("t").delete("user < 5")
    result = deltalake.QueryBuilder().register("t", deltalake.DeltaTable("t")).execute(SQL)
    return {tuple(row.values()) for row in pa.table(result.read_all()).to_pylist()}


@pytest.mark.parametrize("write", [write_with_polars, write_with_duckdb, write_with_deltalake])
def test_directory_gives_its_writers_counts(write):
    expected = write()
    rows = count("t", Query("user", by=PARTITIONS), strict=True).to_pylist()
    assert len(expected) >= 12
    assert {(row["site"], row["day"], row["estimate"]) for row in rows} == expected


@pytest.fixture
def table():
    rows = pa.table({"user": ["ann", "bo", "cy"], "k": [1, 1, 2]})
    deltalake.write_deltalake("lake/t", rows, partition_by=["k"])
    deltalake.DeltaTable("lake/t").delete("user != 'ann'")
    return deltalake.DeltaTable("lake/t")


def update_first_commit(directory, action_name, **values):
    path = Path(directory, "_delta_log", f"{0:020}.json")
    actions = [json.loads(line) for line in path.read_text().splitlines()]
    for action in actions:
        action.get(action_name, {}).update(values)
    path.write_text("\n".join(map(json.dumps, actions)))
    return path


@pytest.mark.parametrize("pattern", ["lake", "./lake/t/", "lake/t/*", "lake/t/k=1", "**/*.parquet"])
def test_deleted_rows_are_never_read(table, pattern):
    assert read_distinct(pattern, "user", "k") == {("ann", "1")}


def test_file_list_is_checked_against_the_log(table):
    assert "name " in get_error(list(Path("lake/t").rglob("*.parquet")), "user")
    deltalake.write_deltalake(table, pa.table({"user": ["di"], "k": [1]}), mode="append")
    assert read_distinct(table.file_uris(), "user") == {"ann", "di"}


def test_fields_added_later_are_null_in_older_files():
    older = [{"device": {"kind": "phone"}, "items": [{"sku": "a"}]}]
    newer = [{"device": {"kind": "pc", "os": "bsd"}, "items": [{"sku": "c", "n": 2}], "page": "/"}]
    deltalake.write_deltalake("t", pa.Table.from_pylist(older))
    deltalake.write_deltalake("t", pa.Table.from_pylist(newer), mode="append", schema_mode="merge")
    rows = read_distinct("t", "device.kind", "device.os", "items[].n", "page")
    assert rows == {("phone", None, None, None), ("pc", "bsd", "2", "/")}


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.parametrize(
    ("logged_value", "utc_hour"), [("2026-03-02T12:00:00.000000Z", 12), ("2026-03-02 12:00:00", 3)]
)
def test_partition_time_without_a_zone_is_local(logged_value, utc_hour, has_checkpoint):
    rows = pa.table({"user": ["ann"], "hour": [datetime(2026, 3, 2, 12, tzinfo=UTC)]})
    deltalake.write_deltalake("t", rows, partition_by=["hour"])
    commit_path = update_first_commit("t", "add", partitionValues={"hour": logged_value})
    if has_checkpoint:
        deltalake.DeltaTable("t").create_checkpoint()
        commit_path.unlink()
    result = count("t", Query("user", time="hour", window="1h", timezone="Asia/Tokyo"))
    assert result["window_start"].to_pylist() == [datetime(2026, 3, 2, utc_hour, tzinfo=UTC)]


def test_emptied_table_has_no_rows(table):
    table.delete()
    assert read_distinct("lake/t", "user") == set()


def test_unreadable_table_is_an_error(table, monkeypatch):
    assert get_error("lake/t/k=9", "user") == "lake/t/k=9: no such file"
    assert "holds no rows" in get_error("lake/t/_delta_log", "user")
    Path(table.file_uris()[0].removeprefix("file://")).unlink()
    assert "No such file" in get_error("lake/t", "user")
    update_first_commit("lake/t", "metaData", configuration={"delta.columnMapping.mode": "name"})
    assert "table in Delta format" in get_error("lake/t", "user")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "pip install 'cvm-beam[delta]'" in get_error("lake/t/*", "user")
