"""CSV, JSON, encodings, column names, lists and bad rows: docs/files.md."""

import json
from functools import partial

from .case import Case, make_case

CSV = "user,shop\nann,Lyon\nbob,Lyon\nzoé,Nîmes\nann,Lyon\n"
ROWS = CSV.partition("\n")[2]
RECORDS = [
    '{"user": "ann", "shop": "Lyon"}',
    '{"user": "bob", "shop": "Lyon"}',
    '{"user": "zo\\u00e9", "shop": "Nîmes"}',
]
JSONL = "\n".join(RECORDS) + "\n"
INDENTED_JSON = "\n".join(json.dumps(json.loads(record), indent=2) for record in RECORDS)
ORDERS = (
    '{"user": "ann", "tags": ["a", "b"],'
    ' "orders": [{"id": 1, "items": [{"sku": "x"}, {"sku": "y"}]},'
    ' {"id": 2, "items": [{"sku": "x"}]}]}\n{"user": "bob", "tags": [], "orders": []}\n'
)
BAD_ROW = {"error_parameter": "on_bad_row"}

make_csv_case = partial(make_case, "input.csv", by="shop")
make_json_case = partial(make_case, "input.jsonl", by="shop")

CASES = {
    "csv": make_csv_case(CSV),
    "tsv": make_case("input.tsv", CSV.replace(",", "\t"), by="shop"),
    "crlf": make_csv_case(CSV.replace("\n", "\r\n")),
    "cr": make_csv_case(CSV.replace("\n", "\r")),
    "no-final-newline": make_csv_case("user,shop\nann,Lyon\nbob,Lyon"),
    "empty-file": Case({"a.csv": CSV, "b.csv": ""}),
    "header-only": make_csv_case("user,shop\n"),
    "above-sketch-size": make_case(
        "input.csv", "user\n" + "".join(f"u{index}\n" for index in range(500)), size=32
    ),
    # Format and encoding
    "csv-unknown-extension": make_case("input.dat", CSV, by="shop"),
    "json-unknown-extension": make_case("input.dat", JSONL, by="shop"),
    "input-format": make_csv_case(JSONL, options={"input_format": "jsonl"}),
    "utf-8-bom": make_csv_case(CSV.encode("utf-8-sig")),
    "utf-16-bom": make_csv_case(("\ufeff" + CSV).encode("utf-16-le")),
    "utf-16-no-bom": make_csv_case(CSV.encode("utf-16-le")),
    "bom-overrides-encoding": make_csv_case(
        CSV.encode("utf-8-sig"), options={"encoding": "cp1252"}
    ),
    "windows-1252": make_csv_case(CSV.encode("cp1252")),
    "encoding": make_csv_case(CSV.encode("cp1252"), options={"encoding": "cp1252"}),
    "invalid-bytes-in-unused-column": make_csv_case(b"user,shop,note\nann,Lyon,\xff\nbob,Lyon,x\n"),
    # Delimiter and header
    "semicolon": make_csv_case(CSV.replace(",", ";")),
    "pipe": make_csv_case(CSV.replace(",", "|")),
    "tab-in-csv": make_csv_case(CSV.replace(",", "\t")),
    "hive-delimiter": make_csv_case(CSV.replace(",", "\x01")),
    "excel-sep-line": make_csv_case("sep=:\n" + CSV.replace(",", ":")),
    "delimiter": make_csv_case(CSV.replace(",", "~"), options={"delimiter": "~"}),
    "title-above-header": make_csv_case("Visits in January\n\n" + CSV),
    "comment-above-header": make_csv_case("# exported, by cron\n" + CSV),
    "commented-header": make_csv_case("# " + CSV),
    "header-below-limit": make_csv_case("title\n" * 101 + CSV, error_parameter="'user'"),
    "header-line": make_csv_case("title\n" * 101 + CSV, options={"header_line": 102}),
    "no-header": make_csv_case(ROWS, value="1", by="2", options={"no_header": True}),
    "columns": make_csv_case(ROWS, options={"columns": "user,shop"}),
    "renamed-columns": make_csv_case(
        "a,b\n" + ROWS, options={"columns": "user,shop", "header_line": 1}
    ),
    "id-list": make_case("ids.txt", "ann\nbob\nann\n", value="1", options={"no_header": True}),
    "iis-log": make_case(
        "access.log",
        "#Version: 1.0\n#Fields: user shop\nann Lyon\n- Lyon\n#Date: x\nbob -\n",
        by="shop",
    ),
    "cloudfront-log": make_case(
        "access.log", "#Version: 1.0\n#Fields: user shop\nann\tLyon\nbob\t-\n", by="shop"
    ),
    "zeek-log": make_case(
        "conn.log",
        "#separator \\x09\n#fields\tuser\tshop\n#types\tstring\tstring\n"
        "ann\tLyon\n-\tLyon\n#close\tx\n",
        by="shop",
    ),
    "psql-table": make_csv_case(
        " user | shop\n------+------\n ann  | Lyon\n bob  | Lyon\n(2 rows)\n"
    ),
    "mysql-table": make_csv_case(
        "+------+------+\n| user | shop |\n+------+------+\n"
        "| ann  | Lyon |\n| bob  | Lyon |\n+------+------+\n2 rows in set (0.00 sec)\n"
    ),
    # Quoting and rows
    "quoted-fields": make_csv_case('"user","shop"\n"a,b",Lyon\n"a""b",Lyon\n"a\nb",Lyon\n'),
    "backslash-detected": make_csv_case('user,shop\n"a\\",b",Lyon\nbob,Lyon\n'),
    "doubled-backslash": make_csv_case('user,shop\n"a\\\\b",Lyon\n'),
    "quoting-backslash": make_csv_case(
        'user,shop\n"a\\\\b",Lyon\n', options={"quoting": "backslash"}
    ),
    "quoting-none": make_csv_case('user,shop\n"ann",Lyon\nann,Lyon\n', options={"quoting": "none"}),
    "quote-in-unquoted-field": make_csv_case('user,shop\n5" disk,Lyon\nbob,Lyon\n'),
    "unclosed-quote": make_csv_case('user,shop\n"ann,Lyon\nbob,Lyon\n', **BAD_ROW),
    "unclosed-quote-collected": make_csv_case(
        'user,shop\n"ann,Lyon\nbob,Lyon\n', collect_bad_rows=True
    ),
    "unclosed-quote-tsv": make_case("input.tsv", 'user\tshop\n"ann\tLyon\nbob\tLyon\n', by="shop"),
    "blank-rows": make_csv_case("user,shop\n\nann,Lyon\n,\n\nbob,Lyon\n\n"),
    "repeated-header": make_csv_case(CSV + CSV),
    "reordered-header": make_csv_case(CSV + "shop,user\nLyon,cy\n"),
    "repeated-header-one-column": make_case("input.csv", "user\nann\nuser\nbob\n"),
    "type-row": make_csv_case("user,shop\nString,String\n" + ROWS),
    "empty-extra-fields": make_csv_case("user,shop\nann,Lyon,,\nbob,Lyon\n"),
    "too-few-fields": make_csv_case(CSV + "cy\ndee,Lyon\n", **BAD_ROW),
    "wrong-field-count-collected": make_csv_case(
        CSV + "cy\ndee,Lyon,x\neve,Lyon\n", collect_bad_rows=True
    ),
    "totals-row": make_case(
        "input.csv", "user,shop,n\nann,Lyon,1\nbob,Lyon,2\nTotal,,3\n", **BAD_ROW
    ),
    # JSON
    "json-lines": make_json_case(JSONL),
    "json-bom-crlf-blank-lines": make_json_case("\ufeff" + "\r\n\r\n".join(RECORDS)),
    "json-array": make_case("input.json", f"[{', '.join(RECORDS)}]", by="shop"),
    "json-indented": make_case("input.json", INDENTED_JSON, by="shop"),
    "json-concatenated": make_json_case("".join(RECORDS)),
    "json-envelope": make_json_case(
        f'{{"Records": [{", ".join(RECORDS)}]}}', value="Records[].user", by="Records[].shop"
    ),
    "json-missing-field": make_json_case(JSONL + '{"user": "cy"}\n{"shop": "Nice"}\n'),
    "json-field-in-no-record": make_json_case(JSONL, value="login", error_parameter="'login'"),
    "json-field-missing-in-one-file": Case({"a.jsonl": JSONL, "b.jsonl": '{"login": "cy"}\n' * 3}),
    "json-invalid": make_json_case(JSONL + '{"user": "cut\n', **BAD_ROW),
    "json-invalid-collected": make_json_case('{"user": "cut\n' + JSONL, collect_bad_rows=True),
    "json-nesting-limit": make_json_case(
        JSONL + '{"user": "cy", "x": ' + "[" * 501 + "]" * 501 + "}\n", collect_bad_rows=True
    ),
    # Column names and lists
    "name-case-and-spaces": make_csv_case(" USER , Shop\n" + ROWS),
    "name-exact-match-first": make_case("input.csv", "User,user\na,x\nb,x\n"),
    "name-ambiguous": make_case("input.csv", "User,USER\na,x\n", error_parameter="'user'"),
    "name-unknown": make_csv_case(CSV, value="login", error_parameter="'login'"),
    "name-matched-per-file": Case({"a.csv": CSV, "b.csv": "SHOP;User\nLyon;cy\n"}, {"by": "shop"}),
    "json-name-case": make_json_case(JSONL.replace("user", "User")),
    "json-name-mixed-case": make_json_case(JSONL + '{"User": "cy", "shop": "Lyon"}\n'),
    "dotted-column": make_case("input.csv", "user.id,n\n1,1\n2,1\n", value="user.id"),
    "path": make_case("input.jsonl", '{"user": {"id": 1}}\n{"user": null}\n', value="user.id"),
    "path-with-dotted-key": make_case("input.jsonl", '{"a": {"b.c": {"d": 1}}}\n', value="a.b.c.d"),
    "path-meets-scalar": make_case(
        "input.jsonl", '{"id": {"$numberLong": "8"}}\n{"id": 7}\n', value="id.$numberLong"
    ),
    "path-into-json-text": make_case(
        "input.csv",
        'event,props\nview,"{""$sid"": ""s1""}"\nview,"{""$sid"": ""s2""}"\nview,{broken\n',
        value="props.$sid",
        collect_bad_rows=True,
    ),
    "list-as-value": make_case("input.jsonl", ORDERS, value="tags[]"),
    "list-as-key": make_case("input.jsonl", ORDERS, by="tags[]"),
    "list-nested": make_case("input.jsonl", ORDERS, value="orders[].id", by="orders[].items[].sku"),
    "list-cross-product": make_case("input.jsonl", ORDERS, value="orders[].id", by="tags[]"),
    "list-as-time-with-bad-item": make_case(
        "input.jsonl",
        '{"user": "ann", "ts": ["2010-01-31", "never", "2010-02-01"]}\n{"user": "bob", "ts": []}\n',
        time="ts[]",
        window="1d",
        collect_bad_rows=True,
    ),
}
