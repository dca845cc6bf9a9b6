"""Normalisation of ids and keys: docs/files.md, "Ids" and "Warnings"."""

from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa

from .case import Case, make_case

UUID_TEXT = "550e8400-e29b-41d4-a716-446655440000"
UUID_BYTES = UUID(UUID_TEXT).bytes
TIME = datetime(2010, 1, 31, 8, 0, 0, 250_000)


def make_csv(*cells):
    rows = "".join(f'{index},"{cell}"\n' for index, cell in enumerate(cells))
    return {"input.csv": "row,cell\n" + rows}


def make_jsonl(*literals):
    rows = (f'{{"row": {index}, "cell": {literal}}}\n' for index, literal in enumerate(literals))
    return {"input.jsonl": "".join(rows)}


def make_table(cells, cell_type=None):
    return pa.table({"row": range(len(cells)), "cell": pa.array(cells, cell_type)})


def make_parquet(cells, cell_type=None):
    return {"input.parquet": make_table(cells, cell_type)}


# Each of these is counted twice: with `cell` as the id, and with `cell` as the key.
INPUTS = {
    "outer-spaces": make_csv("ann", " ann", "ann  ", "a nn"),
    "outer-unicode-whitespace": make_csv("ann", "ann\t", "\xa0ann", "ann\u200b", "\ufeffann"),
    "nfc": make_csv("zo\xe9", "zoe\u0301"),
    "letter-case": make_csv("web", "WEB"),
    "empty-text": make_csv("ann", "", " "),
    "float-beside-integer": make_csv("1039", "1039.0"),
    "float-text-only": make_csv("1039.0", "1040.0"),
    "leading-zeros-only": make_csv("007", "008"),
    "leading-zeros-beside-integer": make_csv("007", "7"),
    "number-spellings": make_csv("1039", "1,039", "+1039", "'1039'"),
    "fraction-text": make_csv("1.1", "1.10"),
    "rounded-text": make_csv("1.23457E+17", "123456789012345000"),
    "uuid-letter-case": make_csv(UUID_TEXT, UUID_TEXT.upper()),
    "boolean-text": make_csv("true", "True", "TRUE", "false"),
    "timestamp-text": make_csv("2010-01-31T08:00:00Z", "2010-01-31 08:00:00+00:00"),
    "null-markers": make_csv(
        "ann", "\\N", "NULL", "null", "NaN", "<NA>", "#N/A", "undefined", UUID(int=0)
    ),
    "ambiguous-null-markers": make_csv("annabel", "roberta", "None", "NA", "NA", "-", "-"),
    "values-resembling-null": make_csv("NA", "FR", "Null"),
    "json-scalars": make_jsonl("42", '"42"', "42.0", "true", "null", '""', '" ann"'),
    "json-numbers": make_jsonl("1.10", "1.1", "1e3", "123456789012345678901234567890"),
    "text": make_parquet(["ann", " ann ", "", None, "007"]),
    "dictionary": make_parquet(["ann", " ann", None], pa.dictionary(pa.int32(), pa.string())),
    "integer": make_parquet([42, -1, 2**63 - 1, None]),
    "unsigned-integer": make_parquet([42, 2**64 - 1], pa.uint64()),
    "float": make_parquet([42.0, 0.1, float("nan"), None]),
    "float-above-2-53": make_parquet([1e16, 42.0]),
    "float32": make_parquet([42.0, 0.1], pa.float32()),
    "decimal": make_parquet([Decimal("42.00"), Decimal("0.10")]),
    "boolean": make_parquet([True, False, None]),
    "date": make_parquet([date(2010, 1, 31)]),
    "timestamp": make_parquet([TIME, TIME.replace(microsecond=0)]),
    "timestamp-with-zone": make_parquet(
        [TIME.replace(tzinfo=UTC)], pa.timestamp("us", "Europe/Paris")
    ),
    "uuid": make_parquet([UUID_BYTES], pa.uuid()),
    "uuid-as-16-bytes": make_parquet([UUID_BYTES], pa.binary(16)),
    "bytes": make_parquet([b"ann", b"\xff\x00"]),
    "mixed-formats": make_csv("42", "True") | make_jsonl("true") | make_parquet([42]),
}
NATIVE_INPUTS = (
    "outer-spaces nfc empty-text float-beside-integer uuid-letter-case null-markers json-scalars "
    "text integer float decimal boolean date timestamp-with-zone uuid bytes"
)
NULL_MARKER_INPUT = make_csv("ann", "NA", "-999", "-999.0")

CASES = {
    **{f"{name}-as-id": Case(files, {"value": "cell"}) for name, files in INPUTS.items()},
    **{
        f"{name}-as-key": Case(files, {"value": "row", "by": "cell"})
        for name, files in INPUTS.items()
    },
    **{
        f"{name}-as-native-id": Case(INPUTS[name], {"value": "cell", "ids": "native"})
        for name in NATIVE_INPUTS.split()
    },
    "key-under-native-ids": Case(
        make_csv("ann", " ann", "1039.0"), {"value": "row", "by": "cell", "ids": "native"}
    ),
    "null-option-as-id": Case(NULL_MARKER_INPUT, {"value": "cell", "null": ["NA", "-999"]}),
    "null-option-as-key": Case(
        NULL_MARKER_INPUT, {"value": "row", "by": "cell", "null": ["NA", "-999"]}
    ),
    "integer-ids": Case(
        make_csv("1039", "1039.0", "01039", "1,039", "ann", "1.5"),
        {"value": "cell", "ids": "integer"},
        collect_bad_rows=True,
    ),
    "composite-id": make_case("input.csv", "a,b\nx,1\nx,2\nx,\n x,1\n", value=["a", "b"]),
}
