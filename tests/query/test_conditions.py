"""How an expression reads its cells, and what happens to a row that it fails for."""

import gc
import json
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import Query, count
from cvm_beam.query import get_plan


def evaluate_condition(condition, columns, **fields):
    """Returns for each row whether it passes, or else the cause of its failure."""
    row_count, bad_rows = len(next(iter(columns.values()))), []
    table = pa.table({"row_index": range(row_count), **columns})
    query = Query("row_index", "row_index", where=condition, **fields)
    passed = count(table, query, on_bad_row=bad_rows.append)["row_index"].to_pylist()
    causes = {row.line - 1: row.cause for row in bad_rows}
    return [causes.get(row, str(row) in passed) for row in range(row_count)]


@pytest.mark.extended
def test_a_condition_in_saved_state_keeps_its_text():
    """Version 2 wrote the golden file. tests/contract checks the rows that each one selects."""
    lines = (Path(__file__).parent / "golden/conditions-v2.jsonl").read_text().splitlines()
    columns, *cases = map(json.loads, lines)
    measures = {str(index): f"i where {case['where']}" for index, case in enumerate(cases)}
    query = Query(measures=measures, keep_sketch=True)
    table = count(pa.table({name: [None] for name in columns} | {"i": [1]}), query)
    assert dict(
        zip(table["measure"].to_pylist(), table["measure_definition"].to_pylist(), strict=True)
    ) == {str(index): f"i where {case['text']}" for index, case in enumerate(cases)}


PRICES = pa.array([Decimal("1.10"), Decimal("19.99")], pa.decimal128(10, 2))
UUID = "550e8400-e29b-41d4-a716-446655440000"
HUGE = [2**63 + 2, 2**63 + 7]


@pytest.mark.parametrize(
    ("condition", "columns", "expected"),
    [
        ("a > 9", {"a": ["10", "9.0", " 1e2 ", "+11", "", None]}, [1, 0, 1, 1, 0, 0]),
        ("a = 7", {"a": ["007", "7.0"]}, [1, 1]),
        ("a = '7'", {"a": ["007", "7", "7.0"]}, [0, 1, 1]),
        ("cast(a as text) = '7'", {"a": ["7", "7.0", "07"]}, [1, 1, 0]),
        ("a || 'x' = '7x'", {"a": [7.0, 7.5]}, [1, 0]),
        ("a >= '2026' and a < '2026-04'", {"a": ["1 Mar 2026", "2025-12-31"]}, [1, 0]),
        ("a = '1.10'", {"a": ["1.1", "1.10"]}, [0, 1]),
        ("a = ' 2.0'", {"a": ["2", "2.0", "3"]}, [1, 1, 0]),
        ("a = '1'", {"a": ["True", "false", "1", "yes"]}, [1, 0, 1, 0]),
        ("split_part(a, ' ', 1) = '2026-03-01'", {"a": ["2026-03-01 09:00:00"]}, [1]),
        ("hour(strptime(a, '%Y-%m-%d %H:%M:%S')) = 9", {"a": ["2026-03-01 09:00:00"]}, [1]),
        ("a % 2 = 1 and b > 0.5", {"a": [str(2**53 + 1), str(2**53)], "b": ["0.75"] * 2}, [1, 0]),
        ("a in (8, 9) or list_contains([8], a)", {"a": ["7.5", "8"]}, [0, 1]),
        ("nullif(a, '') is null", {"a": ["", "x"]}, [1, 0]),
        ("a > '9'", {"a": ["10", "8"]}, [1, 0]),
        ("a = 'ok' or a like '2%'", {"a": [200, 500]}, [1, 0]),
        (
            "a > b",
            {"a": ["10", "b", "2026-03-02T09:00Z"], "b": ["9", "a", "2026-03-02T10:00+05:00"]},
            [1, 1, 1],
        ),
        (
            "a = b",
            {"a": ["7.0", "9.90", "007", "1/2/2026"], "b": ["7", "9.9", "7", "1/2/2026"]},
            [1, 1, 0, 1],
        ),
        ("a = b", {"a": ["2026-03-01T10:00:00Z"], "b": ["2026-03-01T10:00:00.000Z"]}, [1]),
        ("a = b", {"a": ["123e4567", "0e1"], "b": ["456e7890", "0e2"]}, [0, 0]),
        ("a = b", {"a": PRICES, "b": [1.1, 20.0]}, [1, 0]),
        ("a", {"a": ["True", "FALSE", "1", "no"]}, [1, 0, 1, 0]),
        ("a = 0", {"a": [True, False]}, [0, 1]),
        ("a = 'true'", {"a": ["True", "False"]}, [1, 0]),
        ("a <> ''", {"a": ["x", "", None]}, [1, 0, 0]),
        ("a <> ''", {"a": [datetime(2026, 3, 1), None]}, [1, 0]),
        ("a = '' or a is null", {"a": ["x", ""]}, [0, 1]),
        ("a >= '2026-03-02'", {"a": [1_772_409_600, 1_772_409_599]}, [1, 0]),
        ("a = '2026-03-02'", {"a": ["2026-03-02T00:00Z", "2 Mar 2026"]}, [1, 1]),
        ("cast(a as text) like '2026-03-01 09%'", {"a": [datetime(2026, 3, 1, 9, 30)]}, [1]),
        ("a > '9:15'", {"a": [time(10), time(9)]}, [1, 0]),
        ("a > '00:00:30'", {"a": [timedelta(seconds=10), timedelta(seconds=100)]}, [0, 1]),
        ("a > '00:00:30'", {"a": ["-1 days +23:59:50", "1 day, 2:00:00"]}, [0, 1]),
        (
            "end - start > interval 1 hour",
            {"end": ["2026-03-01 12:00"], "start": ["2026-03-01"]},
            [1],
        ),
        ("try_cast(a as double) is null", {"a": ["x", "1"]}, [1, 0]),
        ("cast(a as int) = 2", {"a": ["1.5", "2.4", "2.5"]}, [1, 1, 0]),
        ("a / b is null and a % b is null", {"a": [1, 1], "b": [0, 2]}, [1, 0]),
        ("a % 10 = 0", {"a": pa.array(HUGE, pa.uint64())}, [1, 0]),
        ("a % 10 = 0", {"a": list(map(str, HUGE))}, [1, 0]),
        ("(p->>'id') % 10 = 0", {"p": [f'{{"id": {n}}}' for n in HUGE]}, [1, 0]),
        ("a = 1.1", {"a": pa.array([1.1, 1.2], pa.float32())}, [1, 0]),
        ("a * 3 > 3.30", {"a": PRICES}, [0, 1]),
        ("a * 3 > 3.30", {"a": ["1.10", "19.99"]}, [0, 1]),
        ("cast(a as decimal(18, 6)) * 100 = 1999", {"a": ["19.99"]}, [1]),
        ("a * 1000 > 0", {"a": pa.array([2**31 - 1], pa.int32())}, [1]),
        ("a is null", {"a": [float("nan"), 1.0]}, [1, 0]),
        ("a > 0 or a <= 0", {"a": ["NaN", "1"]}, [0, 1]),
        ("a is null", {"a": ["NaN", "\\N", "Null"]}, [1, 1, 0]),
        ('a.b.c.d.e = 1 and "c-ip" = `x y`', {"a.b.c.d.e": [1], "c-ip": ["p"], "x y": ["p"]}, [1]),
        ("@key = '@key' and t[].n = 1", {"@key": [b"@key"], "t": [[{"n": 1}]]}, [1]),
        ("a::int[] = [1] and host.lower() = 'x'", {"a": ["[1]"], "host": ["X"]}, [1]),
        ("a = 'caf\u00e9'", {"a": ["cafe\u0301"]}, [1]),
        ("a = 'cafe\u0301' or a in ('cafe\u0301')", {"a": ["cafe\u0301"]}, [1]),
        ("(a, b) in (('x', 1), ('y', 2))", {"a": ["x", "x"], "b": ["1.0", "1.4"]}, [1, 0]),
        ("a = any([1, 2]) and list_max([a, 1]) = 2", {"a": ["2", "3"]}, [1, 0]),
        ("p['a']['b'] = 1", {"p": ['{"a": {"b": 1}}', "{}"]}, [1, 0]),
        ("coalesce(a, b) = 1152921504606846977", {"a": [1.0, None], "b": [1, 2**60]}, [0, 0]),
        (
            "replace(" * 12 + "a" + ", 'x', 'xy')" * 12 + " = 'x' || repeat('y', 12)",
            {"a": ["x"]},
            [1],
        ),
        ("a + 1 = '2026-03-01'", {"a": ["2026-02-28", "2026-03-01", None]}, [1, 0, 0]),
        ("year(a - 1) = 2025", {"a": ["2026-01-01", None]}, [1, 0]),
        ("epoch(a - b) > 60", {"a": ["2026-03-01 09:00", None], "b": ["2026-03-01"] * 2}, [1, 0]),
        ("hour(a at time zone 'Asia/Tokyo') = 9", {"a": ["2026-03-01T00:00Z", None]}, [1, 0]),
        ("epoch_ms(a) > 1000", {"a": ["2026-03-01 09:00", None]}, [1, 0]),
        ("epoch_ms(a) > '2026-01-01'", {"a": ["1772409600000", None]}, [1, 0]),
        ("(p->>'n') > a", {"p": ['{"n": 12}', '{"n": 3}'], "a": ["5", "20"]}, [1, 0]),
        ("left(p, 1) = a", {"p": ["5x", "7x", "ab"], "a": ["5.0", "007", "a"]}, [1, 0, 1]),
        ("trim(a) = b", {"a": ["1/2/2026"] * 2, "b": ["1/2/2026", "2/1/2026"]}, [1, 0]),
        ("a::text > b or a::text = b", {"a": ["12", "1.10"], "b": ["5", "1.2"]}, [0, 0]),
        ("a::int + 1 = 2", {"a": ["true", "False", "1", None]}, [1, 0, 1, 0]),
        (f"a = '{UUID.upper()}'", {"a": [UUID, UUID.upper(), "x"]}, [1, 1, 0]),
        ("row = 'row' and a in (b, 'x')", {"row": ["row"], "a": ["9.90"], "b": ["9.9"]}, [1]),
        ("(a = 1 and (a = 2 or " * 15 + "b > 1" + "))" * 15, {"a": [3], "b": ["x"]}, [0]),
        ("a = b", {"a": ["x' or 1=1 --"], "b": ["y"]}, [0]),
        ("not (" * 20 + "a = 1" + ")" * 20, {"a": [1, 2]}, [1, 0]),
        (" or ".join(f"a = {n}" for n in range(300)), {"a": [299, 300]}, [1, 0]),
    ],
    ids=lambda given: given[:40] if isinstance(given, str) else "",
)
def test_text_is_cast_to_the_type_that_its_context_needs(condition, columns, expected):
    assert evaluate_condition(condition, columns) == expected


def test_condition_uses_timezone_and_null_markers():
    late = {"ts": [datetime(2026, 3, 1, 23, 30, tzinfo=UTC)]}
    for condition in ("ts >= '2026-03-02'", "date(ts) = '2026-03-02'", "hour(ts) = 0"):
        assert evaluate_condition(condition, late) == [False]
        assert evaluate_condition(condition, late, timezone="Europe/Paris") == [True]
    paris = {"timezone": "Europe/Paris"}
    assert evaluate_condition("ts::time = '11:00'", {"ts": ["2026-03-01T10:00Z"]}, **paris) == [
        True
    ]
    assert evaluate_condition(
        "ts > '2026-01-01'", {"ts": [datetime(2026, 10, 25, 2, 30)]}, **paris
    ) == [True]
    assert evaluate_condition("a is null or a > 1", {"a": ["NA", "0"]}, null="NA") == [True, False]
    assert evaluate_condition("a is null", {"a": [-1, 0]}, null="-1") == [True, False]
    assert evaluate_condition("a = 'NULL'", {"a": ["NULL", "null"]}, not_null="NULL") == [
        True,
        False,
    ]
    assert evaluate_condition("ts > '2026-01-01'", {"ts": ["2026-10-25 02:30"]}, **paris) == [True]


def test_different_zone_rules_in_duckdb_and_tzdata_are_an_error(monkeypatch):
    monkeypatch.setattr("cvm_beam.query.sql.rows.find_zone", lambda name: UTC)
    with pytest.raises(ValueError, match="duckdb and tzdata have different rules"):
        evaluate_condition("hour(ts) = 9", {"ts": ["2026-03-01T00:00Z"]}, timezone="Asia/Seoul")


def test_an_epoch_function_gives_an_instant():
    columns, zone = {"ms": [1_772_330_400_000]}, {"timezone": "America/New_York"}
    assert evaluate_condition("hour(epoch_ms(ms)) = 21", columns, **zone) == [True]
    assert evaluate_condition("hour(epoch_ms(ms) at time zone 'UTC') = 21", columns, **zone) == [
        True
    ]


def test_condition_parses_times_like_the_time_column(tmp_path):
    path = tmp_path / "us.csv"
    path.write_text("user,day\na,03/01/2026\nb,03/02/2026\nc,03/25/2026\n")

    def count_users(where, **fields):
        return sum(count(path, Query("user", where=where, **fields))["estimate"].to_pylist())

    assert (
        count_users("day in ('2026-03-02', '2026-03-25')")
        == count_users("day <> '2026-03-02'")
        == 2
    )
    path.write_text("user,day\na,03/01/2026\nb,03/02/2026\n")
    assert count_users("month(day) = 2", time="day", window="year", time_format="day-first") == 1
    with pytest.raises(ValueError, match=r"line 2: .*day or its month first.*strptime\(day"):
        count_users("day = '2026-03-02'")
    assert count_users("strptime(day, '%m/%d/%Y') = '2026-03-02'") == 1


def test_bracketed_free_text_is_not_cast_to_a_list():
    cells = {"body": ["[deleted]", "hi", None]}
    assert evaluate_condition("length(body) > 3", cells) == [True, False, False]
    assert evaluate_condition("contains(body, 'del')", cells) == [True, False, False]


def test_cast_error_is_ignored_if_another_operand_determines_the_result():
    cells = {"kind": ["sale", "view", "sale"], "amount": ["lots", "lots", "6"]}
    for test in ("kind = 'sale' and amount > 5", "case when kind = 'sale' then amount * 2 end > 5"):
        bad, *others = evaluate_condition(test, cells)
        assert "--where (where=): 'lots' in 'amount' is not a number" in bad and others == [
            False,
            True,
        ]
    assert evaluate_condition("amount > 5 or kind = 'view'", cells)[1:] == [True, True]
    for hidden in ("not (amount > 5)", "(amount > 5) is null", "coalesce(amount, 0) = 0"):
        assert "not a number" in evaluate_condition(hidden, cells)[1]


@pytest.mark.parametrize(
    ("condition", "cells", "cause"),
    [
        ("a = '2026-03-02'", ["2026-03-02", "never"], "in 'a', "),
        ("len([repeat('x', n) for n in range(a)]) = 1", [1, 5000], "would build"),
        ("a->>'n' = '1'", ['{"n": 1}', "{"], "Malformed JSON"),
        ("ln(a) >= 0", [1, 0], "logarithm of zero"),
        ("a * 100 >= 1999", ["20", "19.99"], "cast(a as double) or cast(a as decimal"),
        ("a // 2 = 1", ["3.0", "2.5"], "write floor(a / b)"),
        ("length(a) > 3", ["[a, b, c, d]", "[a, b]"], "cast(a as text[])"),
        ("a > '00:00:30'", ["00:01:00", "10000"], "cannot compare interval with number"),
        ("timezone(a, timestamp '2026-01-01') is not null", ["UTC", "Mars"], "Unknown TimeZone"),
        ("length(repeat('ab', a)) > 1", [1, 10**6], "repeat() would build a value of more than"),
        ("length(lpad('', a, 'x')) = 1", [1, 10**6], "lpad() would build"),
        (
            "replace(" * 7 + "a" + ", 'x', 'xxxxxxxxxx')" * 7 + " = 'a'",
            ["a", "x"],
            "replace() would",
        ),
        ("regexp_replace(a, 'x', repeat('y', 999), 'g') = 'a'", ["a", "x" * 999], "would build"),
        ("len(range(0, a)) = 1", [1, 10**6], "range() would build"),
        ("length(printf('%*d', a, 1)) = 1", [1, 10**6], "printf() would build"),
        (
            "length(list_reduce(string_split(a, ''), (x, y) -> x || x)) = 1",
            ["a", "a" * 24],
            "would",
        ),
    ],
)
def test_a_failing_row_does_not_affect_the_others(condition, cells, cause):
    good, bad = cells
    outcomes = evaluate_condition(condition, {"a": [good, bad, good, good, bad]})
    assert [outcomes[row] for row in (0, 2, 3)] == [True] * 3
    assert cause in outcomes[1] and outcomes[1] == outcomes[4]


def test_a_duration_is_not_a_number():
    assert "INTERVAL" in evaluate_condition("a > 30", {"a": [timedelta(seconds=100)]})[0]


def test_parquet_interval_has_the_same_text_as_in_csv(tmp_path):
    spans = "'0 seconds', '10.25 seconds', '26 hours', '1 day', '14 months 2 days 1 minute', null"
    table = duckdb.sql(f"select unnest([{spans}]::interval[]) d")
    table.write_parquet(str(tmp_path / "t.parquet"))
    query = Query("d", "d", where="d > '10 seconds' or d = interval 0 day")
    texts = table.select("d::text").fetchall()[:-1]
    assert count(tmp_path / "t.parquet", query)["d"].to_pylist() == sorted(x for (x,) in texts)


@pytest.mark.parametrize("fields", [{}, {"time": "ts", "window": "year"}, {"by": "ts"}])
def test_int96_timestamps_are_instants_in_a_condition(fields, tmp_path):
    times = [datetime(2026, 3, 1, hour, tzinfo=UTC) for hour in (3, 12)]
    table, path = pa.table({"user": ["a", "b"], "ts": times}), tmp_path / "t.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    query = Query("user", where="ts >= '2026-03-01'", timezone="America/New_York", **fields)
    assert count(path, query)["estimate"].to_pylist() == [1]


def test_lists_and_records_are_values_in_every_format(tmp_path):
    rows = [
        {"user": "a", "tags": ["x", "y"], "p": {"n": 1.5, "items": [{"sku": "é"}]}},
        {"user": "b", "tags": ["xy"], "p": {"n": 2.0, "items": []}},
    ]
    (tmp_path / "e.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    for source in tmp_path / "e.jsonl", pa.Table.from_pylist(rows):
        for where in (
            "length(tags) = 2",
            "contains(tags, 'x')",
            "p->>'n' < 2",
            "p->>'$.items[0].sku' = 'é'",
            "len(list_filter(p.items, lambda item: item.sku = 'é')) > 0",
        ):
            assert count(source, Query("user", "user", where=where))["user"].to_pylist() == ["a"]


@pytest.mark.extended
@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from(
            "a b.c 1 -2 1e999 'x' '' null true ( ) ( ) [ ] , = < + / || -> * ::int ::date and or "  # noqa: SIM905
            "not in is like left( trim( cast( concat( substr( year(".split()
        ),
        max_size=8,
    )
)
def test_any_text_is_refused_or_can_be_evaluated(words):
    try:
        Query("id", where=(condition := " ".join(words)))
    except ValueError:
        return
    assert (
        len(evaluate_condition(condition, dict.fromkeys(["a", "b.c"], pa.array(["1", "x", None]))))
        == 3
    )


VERSIONS = ["17.0", " 17.1", "17.0.1", "17", "NULL"]


@pytest.mark.parametrize(
    ("condition", "cells", "expected"),
    [
        ("a like '17.%'", VERSIONS, [1, 1, 1, 0, 0]),
        ("a not like '17.%'", VERSIONS, [0, 0, 0, 1, 0]),
        ("cast(coalesce(a, '') as text) || '.' like '17.0.%'", VERSIONS, [1, 0, 1, 0, 0]),
        (r"regexp_extract(a, '^(\d+)\.', 1) = '17'", VERSIONS, [1, 1, 1, 0, 0]),
        ("length(a) = 4 and a = '17'", VERSIONS, [1, 0, 0, 0, 0]),
        ("copy like '17.0' and copy = '17'", VERSIONS, [1, 0, 0, 0, 0]),
        ("a || '/x' = '17/x' and md5(a) = md5('17')", VERSIONS, [1, 0, 0, 1, 0]),
        ("a like 'True%'", ["True", "true"], [1, 0]),
        ("a like '550E%'", [UUID.upper(), UUID], [1, 0]),
    ],
)
def test_text_functions_see_a_cell_as_written(condition, cells, expected):
    assert evaluate_condition(condition, {"a": cells}, define={"copy": "trim(a)"}) == expected


@pytest.mark.parametrize("amount", ["1,200", "$1200", "1.200,50"])
def test_formatted_number_is_not_ordered_as_text(amount):
    cause, is_match = evaluate_condition("a > '1000'", {"a": [amount, "900"]})
    assert "is not a number" in cause and is_match is False


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("trim(a) = ''", "a is null"),
        ("a >= 2026-03-08", "without quotes"),
        ("a between 3/8/2026 and 3/9/2026", "without quotes"),
    ],
)
def test_misleading_constant_is_refused(condition, message):
    with pytest.raises(ValueError, match=message):
        Query("id", where=condition)


@pytest.mark.parametrize("condition", ["length(a) = 0", "len(trim(a)) < 1", "0 >= strlen(a)"])
def test_zero_length_of_text_is_refused(condition):
    with pytest.raises(ValueError, match="`a is null`"):
        evaluate_condition(condition, {"a": ["", "x"]})
    assert evaluate_condition(f"{condition} or a is null", {"a": ["", "x"]}) == [True, False]


def test_zero_length_of_list_is_evaluated():
    for cells in [[], ["x"]], ["[]", '["x"]']:
        assert evaluate_condition("length(a) = 0", {"a": cells}) == [True, False]


@pytest.mark.parametrize("condition", ["a > 5", "hour(t) = a", "a = 1 or t > 5", "ln(a) + t > 0"])
def test_batch_is_freed_without_the_garbage_collector(condition):
    """The command line collects rarely, so a reference cycle would hold every batch."""
    where, sizes = get_plan(Query("a", where=condition)).where, []
    gc.disable()
    try:
        for _ in range(3):
            where.evaluate({"a": pa.array(["1", "0"]), "t": pa.array(["2026-01-02"] * 2)})
            sizes.append(pa.total_allocated_bytes())
    finally:
        gc.enable()
    assert sizes[2] <= sizes[1]


@pytest.mark.parametrize("times", [[1772494200, 1767000000], ["1772494200", "1767000000"]])
def test_a_month_bounds_epoch_seconds_in_any_format(times):
    assert evaluate_condition("ts >= '2026-03'", {"ts": times}) == [True, False]


@pytest.mark.parametrize(
    ("text", "bound"), [("9:05 AM", "12:00"), ("Dec 2025", "2026-01"), ("12/2025", "2026-01")]
)
def test_a_time_is_not_ordered_as_text(text, bound):
    cause, other = evaluate_condition(f"a >= '{bound}'", {"a": [text, "market 2026"]})
    assert "strptime" in cause and other is True
    assert evaluate_condition(f"a = '{text}'", {"a": [text]}) == [True]
