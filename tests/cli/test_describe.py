"""`cvm-beam describe`, held to DuckDB and to `count`."""

import json
import random

import duckdb
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count
from cvm_beam.cli.main import main

RANDOM = random.Random(5)
EVENTS = [
    {
        "id": RANDOM.randrange(40),
        "user": RANDOM.choice([None, {"name": f"u{RANDOM.randrange(25)}"}]),
        "tags": RANDOM.sample("abcdefg", RANDOM.randrange(3)),
        "props": json.dumps({"sid": f"s{RANDOM.randrange(9)}"}),
    }
    for _ in range(100)
]


@pytest.fixture
def describe(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main(["describe", *arguments, "--format", "jsonl"]) == 0
        out, run.err = capfd.readouterr()
        return {row["column"]: row for row in map(json.loads, out.splitlines())}

    return run


def write_events(path):
    if path.suffix == ".jsonl":
        path.write_text("\n".join(map(json.dumps, EVENTS)))
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(EVENTS), path)
    else:
        user = {"type": "record", "name": "U", "fields": [{"name": "name", "type": "string"}]}
        tags = {"type": "array", "items": "string"}
        kinds = {"id": "int", "user": ["null", user], "tags": tags, "props": "string"}
        fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "E", "fields": fields}, EVENTS)


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.avro"])
def test_every_column_is_named_as_a_query_names_it(describe, tmp_path, name):
    write_events(tmp_path / name)
    rows = describe(name)
    assert sorted(rows) == ["id", "props", "props.sid", "tags[]", "user.name"]
    for column, row in rows.items():
        assert [row["estimate"]] == count(name, Query(column))["estimate"].to_pylist()
        assert (row["format"], row["rows"], row["exact"]) == (name[2:], 100, True)
    assert rows["user.name"]["nulls"] == sum(event["user"] is None for event in EVENTS)
    assert rows["id"]["example"] == str(EVENTS[0]["id"]) and not describe.err


def test_a_csv_file_agrees_with_duckdb(describe, tmp_path):
    duckdb.sql("""copy (select i % 7 as n, if(i % 3 = 0, null, 'é' || i % 11) as s, i / 4 as x,
        date '2026-01-01' + (i % 5)::int as day from range(90) t(i)) to 'a.txt' (delimiter ';')""")
    (tmp_path / "b.txt").write_text((tmp_path / "a.txt").read_text(), encoding="utf-16")
    rows = describe("b.txt", "--encoding", "utf-16")
    for column, row in rows.items():
        query = (
            f"select count(distinct {column}), count(*) - count({column}) from read_csv('a.txt')"
        )
        assert (row["estimate"], row["nulls"]) == duckdb.sql(query).fetchall()[0]
        assert (row["format"], row["delimiter"], row["encoding"]) == (
            "csv",
            "semicolon",
            "utf-16",
        )
    kinds = [row["type"] for row in rows.values()]
    assert kinds == ["text (integer)", "text", "text (number)", "text (time)"]


def test_late_fields_mixed_types_and_bad_rows(describe, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"a": 1}\n' * 9000 + '{"a": "x", "late": true}\n{"a":')
    rows = describe("a.jsonl")
    assert (rows["a"]["type"], rows["a"]["estimate"]) == ("integer or text", 2)
    assert (rows["late"]["type"], rows["late"]["nulls"]) == ("boolean", 9000)
    assert "a.jsonl, line 9002: not valid JSON" in describe.err


def test_partitions_markers_and_bounds(describe, tmp_path):
    for day in (1, 2):
        (tmp_path / f"d/day={day}").mkdir(parents=True)
        cells = "".join(f"{day}-{n},NULL,x\n" for n in range(500))
        (tmp_path / f"d/day={day}/a.csv").write_text("id,ref,ref\n" + cells)
    assert list(describe("d")) == ["id", "ref", "ref (column 3)", "day"]
    rows = describe("d", "--null", "NULL", "--size", "128")
    assert (rows["ref"]["nulls"], rows["day"]["estimate"], describe.err) == (1000, 2, "")
    assert rows["id"]["lower"] < 1000 < rows["id"]["upper"] and not rows["id"]["exact"]


def test_ids_used_as_keys_do_not_make_columns_without_end(describe, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"seen": {f"u{n}": 1 for n in range(1100)}}))
    assert len(describe("a.json")) == 1000 and "only the first 1,000 columns" in describe.err


def test_an_empty_file_has_no_columns_and_an_input_is_never_overwritten(describe, tmp_path):
    (tmp_path / "a.csv").touch()
    assert describe("a.csv") == {}
    (tmp_path / "b.csv").write_text("a,b\n")
    pq.write_table(pa.table({"c": pa.array([], pa.int8())}), "c.parquet")
    assert [row["type"] for row in describe("b.csv", "c.parquet").values()] == [
        "text",
        "text",
        "int8",
    ]
    assert main(["describe", "a.csv", "--output", "a.csv"]) == 2


def test_many_json_records_match_a_count_in_python(describe, tmp_path):
    generator = random.Random(0)
    records = [
        {
            "id": generator.choice([None, generator.randrange(99), f"u{generator.randrange(99)}"]),
            "user": generator.choice([None, {"paid": index % 3 == 0, "share": index % 7 / 8}]),
            "tags": generator.sample("abcdefg", generator.randrange(3)),
        }
        | ({"late": index} if index % 1000 == 999 else {})
        for index in range(3000)
    ]
    lines = list(map(json.dumps, records))
    (tmp_path / "a.jsonl").write_text("\n".join([*lines[:900], '{"id": "bad",', *lines[900:]]))
    users = [record["user"] or {} for record in records]
    expected = {
        "id": ({"integer", "text"}, [record["id"] for record in records]),
        "user.paid": ({"boolean"}, [user.get("paid") for user in users]),
        "user.share": ({"number"}, [user.get("share") for user in users]),
        "tags[]": ({"text"}, [tag for record in records for tag in record["tags"]]),
        "late": ({"integer"}, [record.get("late") for record in records]),
    }
    assert {
        name: (set(row["type"].split(" or ")), row["estimate"], row["nulls"])
        for name, row in describe("a.jsonl").items()
    } == {
        name: (types, len(set(values) - {None}), values.count(None))
        for name, (types, values) in expected.items()
    }
    assert "line 901" in describe.err
