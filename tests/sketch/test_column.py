"""`SketchColumn` equals `Sketch`, row by row."""

import struct
import zlib

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import Sketch
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn, SketchRowError
from cvm_beam.sketch.hash_lists import sort_lists
from cvm_beam.sketch.options import ONE, validate_options
from tests.sketch.strategies import build_sketch

RANGES = [range(0), range(5), range(3, 40), range(64), range(65), range(30, 900), range(5000)]
OPTIONS = [
    {},
    {"compact": True},
    {"algorithm": "dond-prime"},
    {"algorithm": "dond-discrete", "bits": 12},
    {"keep_values": True},
]


def create_column(options):
    sketches = [build_sketch(values, size=64, **options) for values in RANGES]
    stored = pa.array([b"", *(sketch.to_bytes() for sketch in sketches)])[1:]
    return sketches, SketchColumn.from_bytes(stored)


def list_bytes(sketches):
    return [sketch.to_bytes() for sketch in sketches]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_bytes_estimates_and_unions_equal_those_of_sketches(options):
    sketches, column = create_column(options)
    assert isinstance(column, ArraySketchColumn) == ("keep_values" not in options)
    assert column.to_bytes().to_pylist() == list_bytes(sketches)
    assert column.estimate(0.9).T.tolist() == [[x.estimate(), *x.bounds(0.9)] for x in sketches]
    assert column.is_exact.tolist() == [sketch.is_exact for sketch in sketches]
    rows, other_rows = np.divmod(np.arange(len(RANGES) ** 2), len(RANGES))
    both = SketchColumn.concatenate([column.take(rows), column.take(other_rows)])
    unions = both.union(np.tile(np.arange(len(rows)), 2), len(rows))
    assert unions.to_bytes().to_pylist() == list_bytes(a | b for a in sketches for b in sketches)


@pytest.mark.parametrize("options", [OPTIONS[0], *OPTIONS[2:]], ids=str)
def test_set_operations_equal_those_of_sketches(options):
    sketches, column = create_column(options)
    rows, other_rows = np.divmod(np.arange(len(RANGES) ** 2), len(RANGES))
    pairs = [(a, b) for a in sketches for b in sketches]
    intersections = column.intersect(rows, column, other_rows)
    assert intersections.to_bytes().to_pylist() == list_bytes(a & b for a, b in pairs)
    differences = column.subtract(rows, column, other_rows)
    assert differences.to_bytes().to_pylist() == list_bytes(a - b for a, b in pairs)
    overlaps = column.overlap(rows, column, other_rows, 0.9).transpose(2, 0, 1)
    assert overlaps.tolist() == np.array([a.overlap(b, 0.9) for a, b in pairs]).tolist()


def test_sketches_of_different_sizes_merge_to_the_smaller():
    sketches = [
        build_sketch(range(500), size=64),
        build_sketch(range(300, 900), size=32, compact=True),
    ]
    union = SketchColumn.from_bytes(pa.array(list_bytes(sketches))).union(np.zeros(2, int), 1)
    assert union.to_sketches() == [sketches[0] | sketches[1]]


@pytest.mark.extended
@settings(max_examples=100)
@given(st.booleans(), st.sampled_from([5, 900]), st.data())
def test_a_column_accepts_exactly_the_bytes_that_a_sketch_accepts(compact, count, data):
    valid = build_sketch(range(count), size=32, compact=compact).to_bytes()
    body = bytearray(valid[:-4])
    index = data.draw(st.integers(0, len(body) - 1))
    body[index : index + data.draw(st.sampled_from([0, 1, 8, 999]))] = data.draw(
        st.binary(max_size=2)
    )
    altered = bytes(body) + data.draw(
        st.sampled_from([struct.pack("<I", zlib.crc32(body)), valid[-4:]])
    )
    try:
        expected = Sketch.from_bytes(altered)
    except ValueError as error:
        with pytest.raises(SketchRowError) as raised:
            SketchColumn.from_bytes(pa.array([valid, altered]))
        assert (raised.value.row, str(raised.value)) == (1, str(error))
    else:
        assert SketchColumn.from_bytes(pa.array([valid, altered])).to_sketches()[1] == expected


@pytest.mark.parametrize("size", [3, 5000])
@pytest.mark.parametrize("spread", [10, 1 << 20, ONE])
def test_lists_are_sorted_whether_or_not_hashes_are_uniform(spread, size):
    rng, lengths = np.random.default_rng(0), np.array([0, 1, 12, 13, 3000, 2])
    hashes = rng.integers(0, spread, lengths.sum(), np.uint64)
    hashes[::500] = ONE - 1
    expected = [
        sorted(set(x.tolist()))[: size + 1] for x in np.split(hashes.copy(), lengths.cumsum()[:-1])
    ]
    sort_lists(hashes, lengths, np.arange(6), np.full(6, ONE, np.uint64), validate_options(size))
    assert [x.tolist() for x in np.split(hashes, lengths.cumsum()[:-1])] == expected
