"""Stored sketches open in every later release. Golden files are only ever added, never remade."""

import datetime as dt
import struct
import uuid
import zlib
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import Sketch
from cvm_beam.sketch.accuracy import compute_stored_bytes
from tests.sketch.damage import corrupt_bytes, trace_peak_bytes
from tests.sketch.strategies import ALL_ALGORITHMS, build_sketch

GOLDEN = Path(__file__).with_name("golden")

EVERY_FORM = [
    *["", "é\n", b"\xff", -1, 2**64 - 1, 10**30, 0.5, float("-inf"), Decimal("0.1")],
    *[dt.date(1969, 7, 20), dt.datetime(2026, 1, 2, 3, 4, 5, 6), uuid.UUID(int=2**100 + 1)],
    *[dt.datetime(2026, 1, 2, tzinfo=dt.UTC), ("a", None, (1,)), {"b": 2, "a": 1}],
]
RECIPES = {
    "empty": ([], {}),
    "values": (EVERY_FORM, {"keep_values": True}),
    "seeded": (range(1000), {"size": 16, "seed": 42}),
    "random": (range(1000), {"size": 16, "scores": "random", "seed": 42, "keep_values": True}),
    **{name: (range(1000), {"size": 16, "algorithm": name}) for name in ALL_ALGORITHMS},
}


def read_golden(name):
    return (GOLDEN / f"v1-{name}.cvm").read_bytes()


@pytest.mark.parametrize("name", RECIPES)
def test_golden_sketches_load_and_accept_updates(name):
    values, options = RECIPES[name]
    sketch = Sketch.from_bytes(read_golden(name))
    assert sketch.to_bytes() == read_golden(name) and sketch == build_sketch(values, **options)
    sketch.update(range(500, 3000))
    assert sketch == build_sketch([*values, *range(500, 3000)], **options)


def test_golden_sample_values_are_decoded():
    sample = Sketch.from_bytes(read_golden("values")).sample()
    assert len(sample) == len(EVERY_FORM) and all(value in sample for value in EVERY_FORM)


@pytest.mark.parametrize("count", [0, 1, 10, 1000])
def test_golden_theta_sketches(count):
    sketch = build_sketch(range(count), size=32)
    for version in (3, 4):
        data = (GOLDEN / f"theta{version}-{count}.bin").read_bytes()
        assert Sketch.from_theta(data, size=32) == sketch
    assert sketch.to_theta() == (GOLDEN / f"theta3-{count}.bin").read_bytes()


def test_the_layout_is_the_documented_one():
    data = read_golden("seeded")
    *header, cutoff = struct.unpack_from("<4sBBBBIIQQ", data)
    assert header == [b"CVMB", 1, 0, 0, 0, 16, 16, 42]
    assert Sketch.from_bytes(data).estimate() == 16 / (cutoff / 2**63)
    assert data == add_checksum(data[:-4]) and len(data) == compute_stored_bytes(16)
    assert len(
        build_sketch(range(16), size=16, scores="random").to_bytes()
    ) == compute_stored_bytes(16, "random")


def add_checksum(body):
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize("name", ["empty", "dond", "random"])
def test_every_flipped_bit_truncation_and_extension_is_refused(name):
    data = read_golden(name)
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for corrupted in [*flipped, data + b"\0", *(data[:length] for length in range(len(data)))]:
        with pytest.raises(ValueError, match="sketch"):
            Sketch.from_bytes(corrupted)


def build_sketch_bytes(hashes=(), count=None, size=8, cutoff=2**63, algorithm=0, flags=0, rest=b""):
    count = len(hashes) if count is None else count
    header = struct.pack("<4sBBBBIIQQ", b"CVMB", 1, algorithm, flags, 0, size, count, 9001, cutoff)
    return add_checksum(header + struct.pack(f"<{len(hashes)}Q", *hashes) + rest)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (build_sketch_bytes([5, 5]), "repeated"),
        (build_sketch_bytes([6, 5]), "out of order"),
        (build_sketch_bytes([5], cutoff=5), "out of range"),
        (build_sketch_bytes(cutoff=2**63 + 1), "cutoff"),
        (build_sketch_bytes(cutoff=3, algorithm=2), "cutoff"),
        (build_sketch_bytes(range(9)), "its size is 8"),
        (build_sketch_bytes(count=2**26, size=2**26), "length"),
        (build_sketch_bytes(size=2**32 - 1), "size"),
        (build_sketch_bytes(rest=b"x"), "length"),
        (build_sketch_bytes(algorithm=6), "unknown"),
        (build_sketch_bytes([5, 9, 0], count=1, cutoff=9, flags=1), "score"),
        (build_sketch_bytes([5], flags=2), "one kept value"),
        (build_sketch_bytes([5], flags=2, rest=b'"a"\n'), "does not match"),
        (build_sketch_bytes([5], flags=2, rest=b"[" * 20_000 + b"\n"), "not readable"),
        (b"CVMB\x03" + bytes(40), "newer cvm-beam"),
        (Sketch().to_theta(), "from_theta"),
    ],
    ids=range(16),
)
def test_invalid_contents_raise_despite_a_valid_checksum(data, cause):
    with trace_peak_bytes() as peak, pytest.raises(ValueError, match=cause):
        Sketch.from_bytes(data)
    assert peak() < 2_000_000  # The JSON parser builds all 20,000 nested lists of one case.


@settings(max_examples=200)
@given(st.sampled_from(list(RECIPES)).flatmap(lambda name: corrupt_bytes(read_golden(name)[:-4])))
@pytest.mark.exhaustive
def test_corruption_with_a_valid_checksum_raises_or_round_trips(body):
    with trace_peak_bytes() as peak:
        try:
            sketch = Sketch.from_bytes(add_checksum(body))
        except ValueError:
            sketch = None
    assert peak() < 200_000
    if sketch is not None:
        assert sketch.to_bytes() == add_checksum(body)
