"""SQL expressions: docs/sql.md, and the conditions that saved state may hold."""

import csv
import io
import json
from datetime import date
from functools import partial

import pyarrow as pa

from .case import DATA_DIRECTORY, make_case


def format_csv(columns):
    """Formats {name: cells} with an added column `user`, whose ids identify the rows."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(["user", *columns])
    rows = zip(*columns.values(), strict=True)
    writer.writerows([f"u{index}", *row] for index, row in enumerate(rows))
    return output.getvalue()


def make_where_case(where, a, b=None, **keywords):
    """`a` and `b` are the cells of the two CSV columns that `where` may name."""
    content = format_csv({"a": a} if b is None else {"a": a, "b": b})
    return make_case("input.csv", content, where=where, **{"collect_bad_rows": True, **keywords})


def make_typed_case(where, a):
    table = pa.table({"user": [f"u{index}" for index in range(len(a))], "a": a})
    return make_case("input.parquet", table, where=where, collect_bad_rows=True)


make_rejected_case = partial(make_where_case, a=["1"], error_parameter="where")
make_csv_case = partial(
    make_case,
    "input.csv",
    "user,cookie,host,n\nann,c1,A.org,1\nbob,c2,a.org,2\n,007,b.org,3\ncy,c3,,4\ndee,c4,a.org,5\n",
)
make_json_case = partial(
    make_case,
    "input.jsonl",
    '{"user": "ann", "tags": ["new", "x"], "device": {"os": "ios"}, "props": {"sid": "s1"}}\n'
    '{"user": "bob", "tags": ["x"], "device": {"os": "web"}, "props": {"sid": "s2"}}\n',
)

SAVED = json.loads((DATA_DIRECTORY / "conditions.json").read_text(encoding="utf-8"))
SAVED_CSV = format_csv(SAVED["columns"])

CASES = {
    # Names and definitions
    "path": make_json_case(where="device.os = 'ios'"),
    "list-item": make_json_case(where="tags[] = 'new'"),
    "whole-list": make_json_case(where="list_contains(tags, 'new')"),
    "whole-record": make_json_case(where="props->>'sid' = 's2'"),
    "define-chain": make_csv_case(define={"b": "upper(a)", "a": "user || '-' || n"}, value="b"),
    "define-replaces-column": make_csv_case(define={"host": "lower(host)"}, by="host"),
    "define-list": make_csv_case(define={"parts": "string_split(host, '.')"}, by="parts[]"),
    "define-coalesce": make_csv_case(define={"id": "coalesce(user, cookie)"}, value="id"),
    "define-text-beside-number": make_csv_case(define={"k": "if(n = 3, cookie, 0)"}, by="k"),
    "define-number": make_csv_case(define={"k": "n / 2"}, by="k"),
    "define-time": make_csv_case(
        define={"ts": "date '2010-01-31' + to_hours(n::int)"}, time="ts", window="1h"
    ),
    "define-boolean": make_where_case(None, ["True", "t", "0"], define={"k": "a::boolean"}, by="k"),
    "measures": make_csv_case(value=None, measures={"all": "user", "late": "user where n > 2"}),
    "having": make_csv_case(by="host", having="estimate >= 2"),
    "top-with-tie": make_csv_case(by="host", top=2),
    # Text cells
    "number": make_where_case("a > 9", ["10", "9.0", " 1e2 ", "+11", "", "8"]),
    "number-38-digits": make_where_case(f"a = {10**37 + 1}", [10**37, 10**37 + 1]),
    "fraction-against-integer": make_where_case("a = 8", ["7.5", "8", "8.0", "008"]),
    "time": make_where_case("a >= '2010-01-31'", ["31 Jan 2010 08:00", "2010-01-30", "1264924800"]),
    "date-function-in-timezone": make_where_case(
        "hour(a) = 9",
        ["2010-01-31T08:00Z", "2010-01-31 09:00", "2010-01-31T09:00Z"],
        timezone="Europe/Paris",
    ),
    "strptime": make_where_case("month(strptime(a, '%d/%m/%y')) = 2", ["01/02/10", "02/01/10"]),
    "boolean": make_where_case("a", ["true", "T", "Yes", "y", "1", "FALSE", "f", "no", "N", "0"]),
    "duration": make_where_case(
        "a > interval 1 hour", ["02:00:00", "0 days 00:30:00", "1 day, 0:00:00", "2 days 01:30:00"]
    ),
    "time-of-day": make_where_case("a > '09:30'", ["10:00:00", "9:15:00"]),
    "list": make_where_case("list_contains(a, 'x')", ['["x"]', "[x, y]", "['x']", "[y]"]),
    "quoted-number": make_where_case("a = '200'", ["200", "200.0", "0200", "404"]),
    "quoted-boolean": make_where_case("a in ('true')", ["true", "True", "False"]),
    "quoted-number-ordered": make_where_case("a > '9'", ["10", "8"]),
    "columns-ordered": make_where_case(
        "a > b", ["10", "b", "2010-01-31T09:00Z", "1"], ["9", "a", "2010-01-31T10:00+05:00", "2"]
    ),
    "columns-equal": make_where_case("a = b", ["7.0", "007", "x"], ["7", "7", "x"]),
    "cast-to-text": make_where_case("cast(a as text) = '200'", ["200", "200.0"]),
    "cast-through-integer": make_where_case("a::int::text = '200'", ["200", "200.0", "2"]),
    "decimal-or-double": make_where_case("a * 100 = 1999", ["19.99", "20"]),
    "decimal-cast": make_where_case("a::decimal(9, 2) * 100 = 1999", ["19.99", "20"]),
    "list-or-text": make_where_case("length(a) > 3", ["[a, b, c, d]", "[a, b]"]),
    "text-rounding": make_where_case("a::int = 3", ["2.5", "2"]),
    "double-rounding": make_typed_case("a::int = 2", [2.5, 3.0]),
    "parquet-text": make_typed_case("a > 9", ["10", "8"]),
    # Nulls and arithmetic
    "null-cells": make_where_case("a is null", ["", " ", "NA", "NaN", "x"], null="NA"),
    "undeclared-null-markers": make_where_case("a is null", ["\\N", "NULL", "x"]),
    "nan-as-number": make_where_case("a + 1 is null", ["NaN", "1"]),
    "stored-nan": make_typed_case("a is null", [float("nan"), 1.0]),
    "not-empty": make_where_case("a <> ''", ["x", ""]),
    "equals-empty": make_rejected_case("a = ''"),
    "equals-null-marker": make_rejected_case("a = 'NA'", null="NA"),
    "division-by-zero": make_where_case("1 / a is null", ["0", "1"]),
    "no-64-bit-overflow": make_typed_case("a * 4 > 0", [2**62, -1]),
    "integer-division": make_where_case("a // 2 = 1", ["3", "2.5", "4"]),
    "constant-not-rounded": make_typed_case("a = '1.5'", [1, 2]),
    "date-as-midnight": make_typed_case(
        "a < '2010-01-31 08:00'", [date(2010, 1, 31), date(2010, 2, 1)]
    ),
    # Rows that fail
    "unreadable-cell": make_where_case(
        "a > 5", ["lots", "6"], collect_bad_rows=False, error_parameter="where"
    ),
    "unreadable-cell-collected": make_where_case("a > 5", ["lots", "6"]),
    "function-error": make_where_case("ln(a) >= 0", ["0", "1"]),
    "malformed-json": make_where_case("a->>'n' = '1'", ["{", '{"n": 1}']),
    "short-circuit": make_where_case("b = 'sale' and a > 5", ["lots", "6"], ["view", "sale"]),
    "excluded-row-without-time": make_where_case(
        "a = 1", ["1", "2"], ["2010-01-31", "never"], time="b", window="1d"
    ),
    "try-cast": make_where_case("try_cast(a as double) > 5", ["lots", "6"]),
    "try": make_where_case("try(ln(a)) is null", ["0", "1"]),
    "value-size-limit": make_where_case("length(repeat('ab', a)) > 1", ["1", "1000000"]),
    "sampling": make_where_case("md5_number_lower(user) % 2 = 0", ["x"] * 8),
    # Rejected expressions
    "subquery": make_rejected_case("a in (select 1)"),
    "table-function": make_rejected_case("exists (from range(1)) and a = 1"),
    "aggregate": make_rejected_case("sum(a) > 0"),
    "window-function": make_rejected_case("row_number() over () = a"),
    "two-statements": make_rejected_case("a = 1; select 1"),
    "random": make_rejected_case("random() < a"),
    "now": make_rejected_case("now() > a"),
    "current-date": make_rejected_case("current_date > a"),
    "hash": make_rejected_case("hash(a) % 2 = 0"),
    "nesting-limit": make_rejected_case("abs(" * 65 + "a" + ")" * 65 + " = 1"),
    **{
        f"saved-condition-{index:03}": make_case(
            "input.csv", SAVED_CSV, where=where, collect_bad_rows=True
        )
        for index, where in enumerate(SAVED["conditions"])
    },
}
