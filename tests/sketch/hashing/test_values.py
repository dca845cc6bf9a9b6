"""What counts as the same value, on the row path and on every column path."""

import dataclasses
import datetime as dt
import enum
import uuid
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction
from itertools import combinations
from zoneinfo import ZoneInfo

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Duration, Timestamp
from google.protobuf.json_format import ParseDict
from google.protobuf.struct_pb2 import Struct
from google.protobuf.wrappers_pb2 import BytesValue, StringValue
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import Sketch
from cvm_beam.sketch.hashing.columns import (
    DecimalText,
    TupleColumns,
    hash_below,
    hash_column,
    split_into_blocks,
)
from cvm_beam.sketch.hashing.values import NULL, freeze, hash_value
from tests.sketch.strategies import add_each_value, build_sketch, values

Pair = namedtuple("Pair", "left right")
Record = dataclasses.make_dataclass("Record", ["left", "right"])
Colour = enum.Enum("Colour", {"RED": "red"})
Level = enum.IntEnum("Level", {"ONE": 1})
NOON = dt.datetime(2026, 3, 1, 12)
PARIS = dt.timezone(dt.timedelta(hours=1))
NOON_UTC = NOON.replace(tzinfo=dt.UTC)

# Each row is one value, and no two rows are.
SPELLINGS = [
    [
        1,
        1.0,
        True,
        np.int32(1),
        np.bool_(True),
        np.float32(1),
        Decimal("1.00"),
        Level.ONE,
        pa.scalar(1),
    ],
    [0, 0.0, -0.0, False, Decimal("-0")],
    [-1, np.int8(-1)],
    [2**64 - 1, np.uint64(2**64 - 1)],
    [2**63, 2.0**63],
    [-(2**63), -(2.0**63)],
    [10**20, 1e20, Decimal("1e20")],
    [0.5, Decimal("0.5"), Fraction(1, 2), np.float16(0.5), np.longdouble(0.5)],
    [0.1],
    [Decimal("0.1"), Fraction(1, 10)],
    [float("inf"), Decimal("Infinity"), np.float32("inf")],
    [42],
    ["42", b"42", bytearray(b"42"), np.str_("42")],
    ["", b""],
    ["é", "é".encode()],
    ["\ud800"],
    ["red", Colour.RED],
    [("ab", "c"), ["ab", "c"], Pair("ab", "c"), Record("ab", "c"), beam.Row(left="ab", right="c")],
    [("a", "bc")],
    [("c", "ab")],
    [(("ab",), "c")],
    [("ab", None), ("ab", float("nan"))],
    [("ab",)],
    [()],
    [{}],
    [{"a": 1, "b": 2}, {"b": 2.0, "a": True}],
    [{"a": 2, "b": 1}],
    [NOON.date(), np.datetime64("2026-03-01")],
    [NOON, np.datetime64("2026-03-01T12"), pd.Timestamp(NOON)],
    [pd.Timestamp(NOON) + pd.Timedelta(1, "ns"), np.datetime64("2026-03-01T12:00:00.000000001")],
    [
        NOON_UTC,
        NOON_UTC.astimezone(ZoneInfo("Asia/Tokyo")),
        pd.Timestamp(NOON_UTC),
        Timestamp(NOON_UTC.timestamp()),
    ],
    [dt.time(9), pa.scalar(9 * 3600, pa.time32("s")), pa.scalar(dt.time(9), pa.time64("ns"))],
    [pa.scalar(9 * 3600 * 10**9 + 1, pa.time64("ns"))],
    [dt.time(9, tzinfo=dt.UTC), dt.time(10, tzinfo=PARIS)],
    [dt.time(0, 30, tzinfo=PARIS)],
    [dt.timedelta(hours=9), np.timedelta64(9, "h"), pd.Timedelta(hours=9), Duration(9 * 3600)],
    [pd.Timedelta(-1, "ns"), np.timedelta64(-1, "ns"), pa.scalar(-1, pa.duration("ns"))],
    [StringValue(value="a"), StringValue.FromString(b"\n\x01a")],
    [StringValue.FromString(b"\n\x01a\x10\x01")],  # with a field of a newer schema
    [StringValue()],
    [BytesValue(value=b"a")],
    [ParseDict({"a": [1, 2], "b": "x"}, Struct()), ParseDict({"b": "x", "a": [1, 2]}, Struct())],
    [ParseDict({"a": [2, 1], "b": "x"}, Struct())],
    [uuid.UUID(int=42)],
]
NULLS = [
    None,
    float("nan"),
    np.float32("nan"),
    Decimal("NaN"),
    pd.NA,
    pd.NaT,
    np.datetime64("NaT", "s"),
    np.timedelta64("NaT", "s"),
    pa.scalar(None),
]


@pytest.mark.parametrize("spellings", SPELLINGS, ids=lambda row: ascii(row[0]))
def test_spellings_of_one_value_count_once(spellings):
    assert add_each_value(spellings).estimate() == 1
    assert build_sketch(spellings * 200) == add_each_value(spellings[:1])


@pytest.mark.parametrize("value", [row[-1] for row in SPELLINGS], ids=lambda x: type(x).__name__)
def test_a_frozen_or_kept_value_counts_as_itself(value):
    stored = build_sketch([freeze(value)], keep_values=True).to_bytes()
    assert hash_value(Sketch.from_bytes(stored).sample()[0], 1) == hash_value(value, 1)


@pytest.mark.parametrize(
    "kind", [pa.time32("s"), pa.time64("ns"), pa.duration("ms"), pa.duration("ns")], ids=str
)
def test_columns_of_times_and_durations_hash_as_their_values(kind):
    column = pa.array([7, None, 1, 86_399, -1500 if pa.types.is_duration(kind) else 0], kind)[1:]
    hashes = [hash_value(value, 1) for value in column]
    assert hash_column(column, 1).tolist() == hashes
    assert len(set(hashes)) == len(column)
    assert build_sketch(build_sketch(column, keep_values=True).sample()) == build_sketch(column)
    if pa.types.is_duration(kind):
        assert hash_column(column.to_numpy(zero_copy_only=False), 1).tolist() == hashes


def test_a_generator_may_refill_one_object():
    row = {}
    rows = (row.update(n=n) or row for n in range(300))
    assert build_sketch(rows) == build_sketch([{"n": n} for n in range(300)])


def test_generator_blocks_are_bounded_in_bytes():
    lengths = [
        len(block) for block in split_into_blocks((bytes(50_000) for _ in range(2000)), 2**15, 0)
    ]
    assert sum(lengths) == 2000
    assert max(lengths) < 400


def test_different_values_differ():
    for a, b in combinations(SPELLINGS, 2):
        assert build_sketch([a[0], b[0]]).estimate() == 2, (a[0], b[0])


def test_nulls_are_skipped():
    assert add_each_value(NULLS) == build_sketch(NULLS * 50) == Sketch()


@pytest.mark.parametrize("value", [object(), {1}, 1j, (1, object()), Record])
def test_unsupported_types_raise_type_error(value):
    with pytest.raises(TypeError, match="pass its id"):
        Sketch().add(value)


def test_cyclic_and_huge_values_raise():
    loop = []
    loop.append(loop)
    for value in (loop, Decimal("1e999999999")):
        with pytest.raises(ValueError, match="cannot count"):
            Sketch().add(value)


INT64 = st.integers(-(2**63), 2**63 - 1)
TEXT = st.text(max_size=70) | st.text(min_size=150, max_size=200)
MICROS = st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1))
ARROW_COLUMNS = [
    (pa.bool_(), st.booleans()),
    (pa.int8(), st.integers(-128, 127)),
    (pa.uint32(), st.integers(0, 2**32 - 1)),
    (pa.int64(), INT64),
    (pa.uint64(), st.integers(0, 2**64 - 1) | st.integers(2**63 - 1, 2**63 + 1)),
    (pa.float32(), st.floats(width=32)),
    (pa.float64(), st.floats() | INT64.map(float)),
    (pa.decimal128(20, 2), st.decimals(-1000, 1000, places=2)),
    (pa.string(), TEXT),
    (pa.large_string(), TEXT),
    (pa.string_view(), TEXT),
    (pa.binary(), st.binary(max_size=40)),
    (pa.binary_view(), st.binary(max_size=40)),
    (pa.binary(3), st.binary(min_size=3, max_size=3)),
    (pa.dictionary(pa.int8(), pa.string()), st.text("ab", max_size=2)),
    (pa.date32(), st.dates()),
    (pa.date64(), st.dates()),
    (pa.timestamp("s"), MICROS.map(lambda time: time.replace(microsecond=0))),
    (pa.timestamp("ns"), MICROS),
    (pa.timestamp("us", "Asia/Tokyo"), MICROS.map(lambda time: time.replace(tzinfo=dt.UTC))),
    (pa.list_(pa.int8()), st.lists(st.integers(0, 3), max_size=3)),
    (pa.struct({"a": pa.string()}), st.fixed_dictionaries({"a": st.none() | TEXT})),
    (pa.null(), st.none()),
]


@pytest.mark.parametrize(("kind", "items"), ARROW_COLUMNS, ids=[str(c[0]) for c in ARROW_COLUMNS])
@settings(max_examples=10)
@given(data=st.data())
def test_arrow_columns_hash_as_their_rows_do(kind, items, data):
    rows = data.draw(st.lists(st.none() | items, max_size=12))
    start, seed = data.draw(st.integers(0, 3)), data.draw(st.sampled_from([0, 9001, 2**32 - 1]))
    column = pa.array(rows, kind)[start:]
    assert hash_column(column, seed).tolist() == [hash_value(row, seed) for row in rows[start:]]
    chunked = pa.chunked_array([column[:2], column[2:2], column[2:]])
    assert build_sketch(chunked, keep_values=True) == add_each_value(rows[start:], keep_values=True)


NUMBERS = np.arange(-1000, 1000)


@pytest.mark.parametrize(
    "column",
    [
        NUMBERS,
        pa.array(NUMBERS).cast(pa.string()),
        [f"{number:020}" for number in NUMBERS],
        pa.array([str(number) * (200 if number % 5 == 0 else 1) for number in NUMBERS]),
    ],
    ids=["integers", "short", "equal", "some long"],
)
def test_filtering_misses_no_hash_right_at_the_limit(column):
    hashes = hash_column(column, 3)
    for limit in np.sort(hashes)[:40].tolist():
        for edge in (limit, limit + 1):
            rows, below = hash_below(column, 3, edge)
            assert rows.tolist() == np.flatnonzero(hashes < edge).tolist()
            assert below.tolist() == hashes[rows].tolist()


def test_strings_of_every_length():
    rng = np.random.default_rng(0)
    data, lengths = rng.bytes(1 << 18), rng.integers(0, 200, 5000).tolist()
    rows = [data[start : start + length] for start, length in enumerate(lengths)]
    assert hash_column(pa.array(rows), 5).tolist() == [hash_value(row, 5) for row in rows]


@given(st.lists(st.none() | st.integers(-(2**63), 2**63 - 1), min_size=1))
def test_decimal_text_hashes_as_the_formatted_integer(integers):
    integers += [sign * 10**digits for sign in (1, -1) for digits in range(19)] + [0, -(2**63)]
    expected = [hash_value(None if value is None else str(value), 3) for value in integers]
    assert hash_column(DecimalText(pa.array(integers)[1:]), 3).tolist() == expected[1:]


@pytest.mark.parametrize("spread", [0, 1], ids=["equal", "uneven"])
def test_strings_up_to_each_length(spread):
    rng = np.random.default_rng(0)
    for longest in range(180):
        text, lengths = (
            rng.bytes(160).hex(),
            rng.integers(0 if spread else longest, longest + 1, 140),
        )
        rows = [text[start : start + length] for start, length in enumerate(lengths)]
        expected = [hash_value(row, 5) for row in rows]
        assert hash_column(rows, 5).tolist() == expected
        assert hash_column(pa.array(rows)[7:], 5).tolist() == expected[7:]


@pytest.mark.parametrize(
    ("column", "rows"),
    [
        (np.array([1, 2, 3], ">i2")[::2], [1, 3]),
        (np.array([2**64 - 1, 5], np.uint64), [2**64 - 1, 5]),
        (np.array([1, np.nan, 0.5], np.float16), [1, 0.5]),
        (np.array(["a", "é"]), ["a", "é"]),
        (np.array([b"a", b"bc"]), ["a", "bc"]),
        (np.array([1, "1", None], object), [1, "1"]),
        (np.array([[1, 2], [3, 4]]), [(1, 2), (3, 4)]),
        (np.ma.array([1, 2], mask=[True, False]), [2]),
        (np.array([NOON, "NaT"], "datetime64[ns]"), [NOON]),
        (np.array([NOON], "datetime64[h]"), [NOON]),
        (np.array([NOON], "datetime64[D]"), [NOON.date()]),
        (pd.Series([1, None, 2]), [1, 2]),
        (pd.Series([2**60 + 1, None], dtype="Int64"), [2**60 + 1]),
        (pd.Series([2**60 + 1, 0.5, "a", pd.NA], dtype=object), [2**60 + 1, 0.5, "a"]),
        (pd.Series(["a", None], dtype="string"), ["a"]),
        (pd.Series(pd.Categorical(["a", None], categories=["a", "unused"])), ["a"]),
        (pd.Series([NOON_UTC, None]), [NOON_UTC]),
        (pd.Index([4, 5]), [4, 5]),
        (pd.MultiIndex.from_tuples([(1, "a")]), [(1, "a")]),
        (pa.DictionaryArray.from_arrays([0, 1, 1], [None, "a"]), ["a"]),
        (pa.RunEndEncodedArray.from_arrays([2, 3], ["a", "b"]), ["a", "b"]),
        (pa.array([uuid.UUID(int=7).bytes], pa.uuid()), [uuid.UUID(int=7)]),
    ],
    ids=range(22),
)
@pytest.mark.parametrize("keep_values", [False, True])
# Arrow's conversion of a zoned pandas column uses an attribute that pandas has deprecated.
@pytest.mark.filterwarnings("ignore:Series.values returning an ndarray")
def test_other_columns_count_as_their_rows_do(column, rows, keep_values):
    assert build_sketch(column).to_bytes() == add_each_value(rows).to_bytes()
    kept = build_sketch(column, keep_values=keep_values)
    assert Sketch.from_bytes(kept.to_bytes()).estimate() == len(rows)


@given(st.lists(values, min_size=1, max_size=4))
@pytest.mark.exhaustive
def test_long_lists_hash_as_their_rows_do(rows):
    assert hash_column(rows * 128, 1).tolist() == [hash_value(row, 1) for row in rows] * 128


@given(st.lists(TEXT | st.text("\0a", max_size=2), min_size=1, max_size=4))
def test_long_lists_of_text_hash_as_their_rows_do(rows):
    assert hash_column(rows * 128, 1).tolist() == [hash_value(row, 1) for row in rows] * 128


@given(st.integers(2, 5), st.data())
def test_several_columns_count_as_tuples_unless_one_is_null(width, data):
    rows = data.draw(st.lists(st.tuples(*[st.none() | INT64] * width), min_size=1))
    columns = TupleColumns([pa.array(column, "int64") for column in zip(*rows, strict=True)])
    expected = [NULL if None in row else hash_value(row, 1) for row in rows]
    assert hash_column(columns, 1).tolist() == expected
