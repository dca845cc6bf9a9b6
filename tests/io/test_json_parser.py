"""A JSON record gives the same values in a large batch, which a kernel scans, as in a small one."""

import json
import random

import pyarrow as pa
import pytest

from cvm_beam.io.fields import Fields
from cvm_beam.io.json_parser import parse_records, parse_text_column

PADDING = "x" * 800
NUMBERS = [
    "7",
    "-7",
    "-0",
    "-0.0",
    "1.5",
    "1.10",
    "42.0",
    "42.00",
    "1e3",
    "1E+3",
    "0.0000001",
    "0.1234567890123456789",
    "1e999",
]
NUMBERS += ["12345678901234567890123", "100000000000000000000000.0", "NaN", "Infinity", "inf"]
TEXTS = ['"ann"', '"1.0"', '""', '"é\\u00e9\\/"', '"a\\"b\\\\"', '"\t"', '"\\ud800"', '"{"', '"[]"']
SCALARS = [*NUMBERS, *TEXTS, "true", "false", "null", '"{\\"id\\": 1.10}"', '"[1]"']
KEYS = ["user", "id", "tags"] * 4 + ["User", "ID", " id", "user.id", "tags[]", "i\\u0044", "other"]


def generate_value(generator, depth):
    kind = generator.random() if depth else 0
    size = generator.randrange(4)
    if kind < 0.45:
        return generator.choice(SCALARS)
    if kind < 0.7:
        return f"[{', '.join(generate_value(generator, depth - 1) for _ in range(size))}]"
    return generate_object(generator, depth)


def generate_object(generator, depth):
    keys = generator.choices(KEYS, k=generator.randrange(4))
    return "{" + ",".join(f'"{key}": {generate_value(generator, depth - 1)}' for key in keys) + "}"


def generate_records(seed):
    generator = random.Random(seed)
    records = [generate_object(generator, 4).encode() for _ in range(300)]
    for record in records[:150]:  # Most of these are not valid.
        offset = generator.randrange(len(record))
        replacement = generator.choice([b"", b"0", b"-", b".", b"e", b",", b'"', b"\\", b"}", b"]"])
        records.append(record[:offset] + replacement + record[offset + generator.randrange(2) :])
    records += [
        b"",
        b"null",
        b"[]",
        b"{",
        b"{}{}",
        b'{"id": 1,}',
        b' {"id": 1}\r\n',
        b'{"id":"\xff"}',
    ]
    records += [
        b'\xef\xbb\xbf{"id": 1}',
        b'{"id": 1, "x": "\xff"}',
        b'{"id": 1, "x": %b}' % (b"[" * 501 + b"]" * 501),
    ]
    return records


def fill_null_lists(value, depth):
    """A null list gives the same counts as a list of nulls."""
    if not depth:
        return value
    items = [fill_null_lists(item, depth - 1) for item in ([None] if value is None else value)]
    return items[:1] if set(map(repr, items)) <= {"None", "[None]"} else items


def list_rows(batch):
    columns = [
        [fill_null_lists(value, name.count("[]")) for value in column.to_pylist()]
        for name, column in batch.columns.items()
    ]
    rows = zip(*columns, strict=True)
    return [batch.causes.get(index, row) for index, row in enumerate(rows)]


@pytest.mark.parametrize(
    "fields",
    [
        Fields(("id",)),
        Fields(("user.id",)),
        Fields(("tags[]",)),
        Fields(("[].id", "user", "user.id", "USER.ID")),
        Fields(("tags[].id", "tags[].user")),
        Fields(("user.tags[][]",)),
        Fields(("id",), uncounted=("id",)),
        Fields(("user.id",), uncounted=("user.id",)),
    ],
    ids=lambda fields: " ".join(fields.columns + fields.uncounted),
)
@pytest.mark.parametrize("is_text_column", [False, True])
def test_kernel_matches_python_parser(fields, is_text_column):
    records = pa.array(generate_records(len(str(fields.names))))
    if is_text_column:
        rests = {f"json.{name}": f".{name}" for name in fields.columns}
        fields = Fields(tuple(rests), uncounted=tuple(rests) if fields.uncounted else ())

    def parse(part):
        if is_text_column:
            return list_rows(parse_text_column(part, rests, fields))
        return list_rows(parse_records(part, fields))

    expected = [row for start in range(0, len(records), 10) for row in parse(records[start:][:10])]
    differences = zip(records.to_pylist(), parse(records), expected, strict=True)
    assert [each for each in differences if each[1] != each[2]] == []


@pytest.mark.parametrize("padding", [0, 100])
@pytest.mark.parametrize(
    ("record", "name", "expected"),
    [
        ('{"id": 1.10}', "id", "1.10"),
        ('{"id": 1e3}', "id", "1e3"),
        ('{"id": 42.0}', "id", "42"),
        ('{"id": 12345678901234567890123}', "id", "12345678901234567890123"),
        ('{"id": 1, "x": {"id": 2}, "id": 3}', "id", "3"),
        ('{"userID": "ann"}', "userId", "ann"),
        ('{"a": {"b.c": {"D": true}}}', "a.b.c.d", "true"),
        ('{"a": {"b": 1}, "a.b": 2}', "a.b", "2"),
        ('{"a": "{\\"b\\": 1.10}"}', "a.b", "1.10"),
        ('{"it\'s": "é"}', "it's", "é"),
        ('{"tags": []}', "tags[]", []),
        ('{"tags": "a"}', "tags[]", ["a"]),
        ('{"a": [{"b": [1, null]}, {"b": []}]}', "a[].b[]", [["1", None], []]),
    ],
)
def test_field_value_is_extracted(record, name, expected, padding):
    records = [json.dumps({"other": PADDING})] * padding + [record]
    batch = parse_records(pa.array(records), Fields((name,)))
    assert (batch.columns[name][-1].as_py(), batch.causes, list(batch.absent)) == (expected, {}, [])


@pytest.mark.parametrize("count", [1, 100])
def test_a_missing_name_differs_from_a_null(count):
    records = [json.dumps({"other": PADDING, "x": {"page": 1}})] * count + ['{"user": null}']
    assert list(parse_records(pa.array(records), Fields(("user", "page"))).absent) == ["page"]


@pytest.mark.parametrize("values", [[1, 2], ["1", "2"], [1, "1", 1.5, True]])
def test_native_values_keep_their_types(values):
    records = [json.dumps({"id": value, "other": PADDING}) for value in values * 50]
    batch = parse_records(pa.array(records), Fields(("id",), native_types=True))
    assert list(map(repr, batch.columns["id"].to_pylist())) == list(map(repr, values * 50))


@pytest.mark.extended
def test_a_list_over_the_limit_is_refused_before_it_is_parsed():
    record = b'{"user": [' + b"1," * 11_000_000 + b"1]}"
    assert "limit of 10,000,000" in parse_records(pa.array([record]), Fields(("user[]",))).causes[0]
