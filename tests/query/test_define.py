"""A defined column is counted, grouped and timed as a stored one is."""

import json

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from cvm_beam import CountDistinct, CountFiles, Query, count
from cvm_beam.cli.main import main

EVENTS = [
    {"user_id": 1, "anon": "x", "host": "A.org", "day": "01.03.26", "path": "a/b"},
    {"user_id": None, "anon": "x", "host": "a.org", "day": "01.03.26", "path": "b"},
    {"user_id": None, "anon": "1", "host": "a.ORG", "day": "01.03.26", "path": None},
    {"user_id": 2, "anon": None, "host": "b.org", "day": "02.03.26", "path": "a"},
    {"user_id": None, "anon": None, "host": None, "day": "02.03.26", "path": "c"},
]
ID = {"id": "coalesce(user_id, anon)"}
DAILY = Query(
    "id",
    "host",
    define=ID | {"host": "lower(host)", "at": "strptime(day, '%d.%m.%y')"},
    where="host is not null",
    time="at",
    window="day",
    keep_sketch=True,
)


def get_rows(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))


@pytest.fixture
def events(tmp_path):
    (path := tmp_path / "e.jsonl").write_text("".join(json.dumps(row) + "\n" for row in EVENTS))
    return path


def test_every_format_gives_the_sketch_of_the_stored_column(events, tmp_path):
    table = pa.Table.from_pylist(EVENTS)
    pq.write_table(table, tmp_path / "e.parquet")
    table.to_pandas().astype({"user_id": "Int64"}).to_csv(tmp_path / "e.csv", index=False)
    stored = pa.table({"id": ["1", "x", "2"], "host": ["a.org", "a.org", "b.org"]})
    expected = get_rows(count(stored, Query("id", "host", keep_sketch=True)), "host", "sketch")
    for source in events, tmp_path / "e.parquet", tmp_path / "e.csv", table:
        found = count(source, DAILY)
        assert get_rows(found, "host", "sketch") == expected
        assert [start.day for start in found["window_start"].to_pylist()] == [1, 2]


@pytest.mark.extended
def test_define_works_in_transforms_and_cli(events, capsys):
    expected = [("2026-03-01T00:00:00Z", "a.org", 2), ("2026-03-02T00:00:00Z", "b.org", 1)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        elements = pipeline | beam.Create(EVENTS) | CountDistinct.ByQuery(DAILY)
        for label, found in ("files", pipeline | CountFiles(events, DAILY)), ("rows", elements):
            cells = found | label >> beam.Map(lambda r: (r.window_start, r.host, r.estimate))
            assert_that(cells, equal_to(expected), label=f"check {label}")
    assert main(["count", str(events), "--define", f"id={ID['id']}", "--value", "id"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("3,")


def test_definitions_resolve_references_in_any_order(events):
    define = {"is_a": "site = 'a'", "site": "split_part(lower(host), '.', 1)", **ID}
    found = count(events, Query(measures={"all": "ID", "a": "id where is_a"}, define=define))
    assert get_rows(found, "measure", "estimate") == [("a", 2), ("all", 3)]


def test_defined_text_is_trimmed_and_may_be_null():
    table = pa.table({"u": list("abc"), "s": ["k= x ", "k=", "k=NA"]})
    fields = {"define": {"v": "s[3:]"}, "null": "NA"}
    assert get_rows(count(table, Query("u", "v", **fields)), "v", "estimate") == [
        ("x", 1),
        (None, 2),
    ]
    assert count(table, Query("u", where="v is null", **fields))["estimate"].to_pylist() == [2]


def test_the_items_of_a_defined_list_are_counted(events):
    query = Query(
        "host", "steps[]", define={"steps": "string_split(path, '/')"}, where="steps[] < 'c'"
    )
    assert get_rows(count(events, query), "steps[]", "estimate") == [("a", 2), ("b", 2)]
    with pytest.raises(ValueError, match=r"line 1: .*'steps' holds a list.*\[\]"):
        count(events, Query("steps", define=query.define))


def test_a_time_may_be_a_defined_date_and_a_stored_time_of_day():
    table = pa.table({"u": ["a"], "y": [2026], "clock": ["09:30:00"]})
    query = Query("u", define={"d": "make_date(y, 3, 2)"}, time=["d", "clock"], window="1h")
    assert str(count(table, query)["window_start"][0]) == "2026-03-02 09:00:00+00:00"


@pytest.mark.parametrize("rule", ["integer", "native"])
def test_id_rule_applies_to_defined_column(rule):
    defined = count(
        pa.table({"n": ["1", "2"]}), Query("v", define={"v": "n * 2"}, ids=rule, keep_sketch=True)
    )
    stored = count(pa.table({"v": [2, 4]}), Query("v", ids=rule, keep_sketch=True))
    assert defined["sketch"] == stored["sketch"]


def test_a_row_is_bad_only_if_it_would_be_counted(tmp_path):
    (path := tmp_path / "e.csv").write_text('kind,props\nx,"{""id"":1}"\ny,{\nx,{\n')
    bad = []
    query = Query("id", define={"id": "props->>'id'"}, where="kind = 'x'")
    assert count(path, query, on_bad_row=bad.append)["estimate"].to_pylist() == [1]
    assert [row.line for row in bad] == [4] and "Malformed JSON" in bad[0].cause


def test_a_result_records_the_definitions_that_its_measure_uses(events):
    query = Query("id", define=ID | {"unused": "1"}, keep_sketch=True)
    assert count(events, query)["measure_definition"].to_pylist() == [
        "id with id = coalesce ( user_id , anon )"
    ]


@pytest.mark.parametrize(
    ("define", "message"),
    [
        (["lower(host)"], "has no name"),
        (["lower(host)='a'"], "has no name"),
        (["a=b", "a=c"], "given twice"),
        ({"a": "b + 1", "b": "a + 1"}, "depends on itself"),
        ({f"d{n}": f"d{n + 1} || d{n + 1}" for n in range(30)}, "more than 100,000 parts"),
    ],
)
def test_invalid_arguments_are_rejected(define, message):
    with pytest.raises(ValueError, match=message):
        Query("id", define=define)


def test_sql_as_column_name_suggests_define(events, capsys):
    assert main(["count", str(events), "--value", "anon", "--by", "lower(host)"]) == 2
    assert "add --define" in capsys.readouterr().err


def test_a_defined_id_has_the_canonical_form(tmp_path):
    """pandas writes the column that has a null as floats, so one id has two spellings."""
    (path := tmp_path / "e.csv").write_text("user_id,anon\n7.0,1\n,7\n8.0,2\n,9\n")
    assert count(path, Query("id", define=ID), strict=True)["estimate"].to_pylist() == [3]


CODES = ["007", "6", "1e3", "1000", None]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("coalesce(code, 0)", ["007", "6", "1e3", "1000", "0"]),
        ("coalesce(code, 0) || '!'", ["007!", "6!", "1e3!", "1000!", "0!"]),
        ("case when n > 0 then code else n + 0.0 end", ["0", "6", "1e3", "1000", None]),
        ("case when n < 3 then code else n * 2 end", ["007", "6", "1e3", "6", "8"]),
        ("greatest(code::text, '0')", ["007", "6", "1e3", "1000", "0"]),
        ("coalesce(code, 0) + 1", ["8", "7", "1001", "1001", "1"]),
        ("greatest(code::int, 8) > 8", ["false", "false", "true", "true", "false"]),
    ],
)
def test_branch_result_keeps_leading_zeros_until_cast_to_number(sql, expected):
    table = pa.table({"n": range(len(CODES)), "code": CODES})
    found = count(table, Query("n", by=["n", "c"], define={"c": sql}))
    assert found["c"].to_pylist() == expected


def test_greatest_with_leading_zeros_requires_a_cast():
    table = pa.table({"code": ["007"]})
    with pytest.raises(ValueError, match=r"cast\(... as double\) or cast\(... as text\)"):
        count(table, Query("c", define={"c": "greatest(code, '0')"}))


def test_coalesce_normalizes_number_regardless_of_other_operands():
    table = pa.table({"a": ["5.0", "2.50", "19.99"] * 2, "code": ["000"] * 3 + ["1"] * 3})
    found = count(table, Query("code", by="c", define={"c": "coalesce(a, code, 0)"}))
    assert get_rows(found, "c", "estimate") == [("19.99", 2), ("2.5", 2), ("5", 2)]


def test_coalesce_in_condition_casts_leading_zeros_to_number():
    table = pa.table({"a": ["07", "7", None], "b": ["7", "7", "7"], "n": [1, 2, 3]})
    assert count(table, Query("n", where="coalesce(a, 0) = b"))["estimate"].to_pylist() == [2]
    defined = Query("n", define={"c": "coalesce(a, 0)"}, where="c = '7'")
    assert count(table, defined)["estimate"].to_pylist() == [1]


def test_list_of_numeric_text_fails_only_if_type_changes_result():
    table, bad = pa.table({"a": ["9", "1", "3"], "b": ["10", "2", "2"]}), []
    found = count(table, Query("a", "a", where="[a] < [b]"), on_bad_row=bad.append)
    assert found["a"].to_pylist() == ["1"]
    assert [row.line for row in bad] == [1] and "as text) or cast(b as double)" in bad[0].cause
    for settled in "[a::int] < [b::int]", "(a, b) < (b, a)":
        assert count(table, Query("a", "a", where=settled))["a"].to_pylist() == ["1", "9"]
    items = count(table, Query("pair[]", define={"pair": "[a, b]"}))
    assert items["estimate"].to_pylist() == [5]
