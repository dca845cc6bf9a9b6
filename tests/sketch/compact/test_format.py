"""Compact sketch bytes. Golden files are only ever added, never remade."""

import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import ScoresExhausted, Sketch
from cvm_beam.sketch import byte_format
from cvm_beam.sketch.accumulator import get_contents
from cvm_beam.sketch.accuracy import compute_stored_bytes
from cvm_beam.sketch.compact import cells, packing
from cvm_beam.sketch.options import MAX_SIZE, ONE, validate_options
from cvm_beam.sketch.state import State, fit_to_size, sort_distinct
from tests.sketch.damage import corrupt_bytes, trace_peak_bytes
from tests.sketch.strategies import build_sketch
from tests.sketch.test_stored import GOLDEN, add_checksum

# The count, the options, and the estimate.
RECIPES = {
    "empty": (0, {}, 0),
    "exact": (20, {}, 20),
    "rounded": (300, {}, 301),
    "filled": (100_000, {}, 98_654),
    "seeded": (1000, {"size": 16, "seed": 42}, 923),
    "finer": (20_000, {"size": 6144}, 20_017),
}


def read_golden(name):
    return (GOLDEN / f"v2-{name}.cvm").read_bytes()


@pytest.mark.parametrize("name", RECIPES)
def test_golden_sketches_load_and_accept_updates(name):
    count, options, estimate = RECIPES[name]
    sketch = Sketch.from_bytes(read_golden(name))
    assert sketch.to_bytes() == read_golden(name) and round(sketch.estimate()) == estimate
    assert sketch == build_sketch(np.arange(count), **options, compact=True)
    sketch.update(np.arange(-3000, 0))
    assert sketch == build_sketch(np.arange(-3000, count), **options, compact=True)


@pytest.mark.parametrize("name", ["rounded", "filled", "seeded", "finer"])
def test_a_reader_written_from_the_manual_agrees(name):
    data = read_golden(name)
    magic, version, seed, size, doubled = struct.unpack_from("<4sBIII", data)
    precision = max(9, (size // 3).bit_length())
    bits = iter([byte >> bit_index & 1 for byte in data[17:-4] for bit_index in range(8)])
    widths = [max(0, precision - rank.bit_length()) for rank in range(doubled // 2 + 1)]
    lows = [sum(next(bits) << bit_index for bit_index in range(width)) for width in widths]
    number, edges = -1, []
    for width, low in zip(widths, lows, strict=True):
        high = 0
        while not next(bits):
            high += 1
        number += 1 + (high << width) + low
        shift = max(0, (number >> precision) - 1)
        edges.append(number - (shift << precision) << shift)
    sketch = Sketch.from_bytes(data)
    assert (magic, version, seed, size, doubled % 2) == (b"CVMB", 2, sketch.seed, sketch.size, 1)
    assert edges == [*get_contents(sketch).state.hashes.tolist(), get_contents(sketch).state.cutoff]
    assert not any(bits) and data == add_checksum(data[:-4])


@pytest.mark.parametrize("size", [16, 256, 4096, 6000, 50_000])
def test_bytes_per_key_is_near_the_length(size):
    length = len(build_sketch(np.arange(300_000), size=size, compact=True).to_bytes())
    assert length == pytest.approx(compute_stored_bytes(size, compact=True), rel=0.15)


def test_a_filled_sketch_is_thirty_times_smaller():
    assert 30 * len(read_golden("filled")) < compute_stored_bytes(4096)


def test_a_seed_is_never_parsed_as_the_random_flag():
    data = build_sketch(range(50), compact=True, seed=2**32 - 1).to_bytes()
    assert byte_format.is_compact(data) and not byte_format.has_random_scores(data)


any_hash = st.integers(0, 63).flatmap(lambda bits: st.integers(0, 2**bits - 1))


@given(st.sampled_from([1, 16, 4096, MAX_SIZE // 64]), st.lists(any_hash), any_hash | st.just(ONE))
def test_any_state_packs_and_unpacks(size, hashes, cutoff):
    options = validate_options(size, compact=True)
    hashes = sort_distinct(np.array([each for each in hashes if each < cutoff], np.uint64))
    state = fit_to_size(State(cutoff, hashes), options)
    back = packing.unpack(packing.pack(state, options), options).state
    assert (back.cutoff, back.hashes.tolist()) == (state.cutoff, state.hashes.tolist())


@pytest.mark.parametrize("name", ["empty", "exact", "seeded", "rounded"])
def test_every_flipped_bit_truncation_and_extension_is_refused(name):
    data = read_golden(name)
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for corrupted in [*flipped, data + b"\0", *(data[:length] for length in range(len(data)))]:
        with pytest.raises(ValueError, match="sketch"):
            Sketch.from_bytes(corrupted)


def build_sketch_bytes(count, rounded, body, size=4096):
    return add_checksum(struct.pack("<4sBIII", b"CVMB", 2, 9001, size, 2 * count + rounded) + body)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (build_sketch_bytes(0, 0, b"", size=0), "size cannot be"),
        (build_sketch_bytes(0, 0, b"", size=MAX_SIZE + 1), "size cannot be"),
        (build_sketch_bytes(257, 0, np.arange(257, dtype="<u8").tobytes()), "too many"),
        (build_sketch_bytes(cells.get_capacity(4096) + 1, 1, b"\xff" * 1000), "too many"),
        (build_sketch_bytes(2, 0, struct.pack("<2Q", 5, 5)), "repeated"),
        (build_sketch_bytes(1, 0, struct.pack("<Q", 2**63)), "out of range"),
        (build_sketch_bytes(2, 0, bytes(8)), "length"),
        (build_sketch_bytes(0, 1, b""), "length"),
        (build_sketch_bytes(0, 1, b"\0\x08\0"), "length"),
        (build_sketch_bytes(0, 1, b"\0\x18"), "length"),
        (build_sketch_bytes(0, 1, bytes(9) + b"\x01"), "out of range"),
        (build_sketch_bytes(5, 1, b"\xff" * 2_000_000), "length"),
        (build_sketch_bytes(2**25, 1, b"\xff" * 100, size=MAX_SIZE), "length"),
        (build_sketch_bytes(700_000, 1, b"\xff" * 100_000, size=MAX_SIZE), "length"),
        (add_checksum(b"CVMB\x02" + bytes(8)), "truncated"),
    ],
    ids=range(15),
)
def test_invalid_contents_raise_despite_a_valid_checksum(data, cause):
    with contextlib.suppress(ValueError):
        Sketch.from_bytes(data)  # Loads the kernels, whose memory is not measured.
    with trace_peak_bytes() as peak, pytest.raises(ValueError, match=f"corrupt sketch.*{cause}"):
        Sketch.from_bytes(data)
    assert peak() < 200_000


def test_a_cutoff_of_zero_gives_no_count():
    sketch = Sketch.from_bytes(build_sketch_bytes(0, 1, b"\0\x08"))
    for question in (sketch.estimate, sketch.bounds):
        with pytest.raises(ScoresExhausted):
            question()


@settings(max_examples=200)
@given(st.sampled_from(list(RECIPES)).flatmap(lambda name: corrupt_bytes(read_golden(name)[:-4])))
@pytest.mark.exhaustive
def test_corruption_with_a_valid_checksum_raises_or_round_trips(body):
    with trace_peak_bytes() as peak:
        try:
            sketch = Sketch.from_bytes(add_checksum(body))
        except ValueError:
            sketch = None
    assert peak() < 1_000_000
    if sketch is not None:
        assert sketch.to_bytes() == add_checksum(body)
        lower, upper = sketch.bounds()
        assert 0 <= lower <= sketch.estimate() <= upper < float("inf")
