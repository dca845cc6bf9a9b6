"""Compact sketches: the merge laws, conversion, exactness and refusals."""

import math
import pickle
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import Sketch, jaccard, size_for
from cvm_beam.sketch.accumulator import get_contents, get_options, wrap_contents
from cvm_beam.sketch.compact import cells, packing
from cvm_beam.sketch.options import MAX_SIZE, ONE, Options, validate_options
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.sketch.state import State, fit_to_size
from tests.sketch.strategies import add_each_value, build_sketch, streams

# 1,536 and 3,072 are each the first size of a precision.
sizes = st.sampled_from([8, 16, 17, 100, 1024, 1535, 1536, 3071, 3072, 4096])
long_streams = streams | st.builds(
    lambda start, n: list(range(start, start + n)), st.integers(0, 5000), st.integers(200, 9000)
)


def create_compact(values, size=4096, **options):
    return build_sketch(values, size=size, compact=True, **options)


@pytest.mark.extended
@given(sizes | st.sampled_from([1, 2]), long_streams, long_streams, long_streams)
def test_merge_laws(size, xs, ys, zs):
    a, b, c = (create_compact(part, size) for part in (xs, ys, zs))
    before = [sketch.to_bytes() for sketch in (a, b, c)]
    one_pass = create_compact(xs + ys + zs, size)
    assert (a | b) | c == a | (b | c) == one_pass == create_compact((xs + ys + zs)[::-1] + xs, size)
    assert a | b == b | a and a | a == a == a | create_compact([], size)
    assert Sketch.merge_all(iter([c, a, b, a])) == one_pass
    assert Sketch.merge_all(map(Sketch.from_bytes, before)) == one_pass
    (a | b).update(range(-50, 0))
    assert [sketch.to_bytes() for sketch in (a, b, c)] == before


@given(sizes, streams)
def test_add_equals_update(size, values):
    assert add_each_value(values, size=size, compact=True) == create_compact(values, size)


@given(sizes, st.booleans(), long_streams)
def test_a_full_sketch_converts_to_the_same_bytes(size, keep_values, values):
    full = build_sketch(values, size=size, keep_values=keep_values and size < 200)
    before = full.to_bytes()
    assert full.to_compact() == create_compact(values, size) == full.to_compact().to_compact()
    assert full.to_bytes() == before


@pytest.mark.extended
@given(st.lists(st.tuples(long_streams, sizes, st.booleans()), min_size=2, max_size=5))
def test_any_sizes_and_kinds_merge_to_the_smallest(parts):
    sketches = [build_sketch(part, size=size, compact=kind) for part, size, kind in parts]
    expected = build_sketch(
        [value for part, _, _ in parts for value in part],
        size=min(size for _, size, _ in parts),
        compact=any(kind for _, _, kind in parts),
    )
    assert Sketch.merge_all(sketches) == reduce(Sketch.merge, sketches[::-1]) == expected


@given(st.lists(st.tuples(long_streams, sizes), min_size=1, max_size=3))
def test_packed_parts_merge_as_sketches_do(parts):
    sketches = [create_compact(part, size) for part, size in parts]
    packed = [packing.pack(get_contents(sketch).state, get_options(sketch)) for sketch in sketches]
    merged = wrap_contents(packing.merge_packed(packed, validate_options(compact=True)))
    assert merged == Sketch.merge_all(sketches)


def compute_filled_cells(hashes, precision, top_share):
    """The mean and variance of the cells that so many hashes fill."""
    many = np.array([top_share] + [1] * 40) * 2**precision
    loads = 0.5 ** np.arange(41)
    loads *= hashes / (many @ loads)
    empty = np.exp(-loads)
    variance = many @ (empty * (1 - empty)) - (many @ (loads * empty)) ** 2 / hashes
    return many @ (1 - empty), variance


@pytest.mark.parametrize("precision", [9, 10, 11, 12, 16, 24])
def test_conversion_has_a_margin_of_six_standard_deviations(precision):
    top = 3 << precision
    for share in np.linspace(0.05, 1, 20):
        for size in (top // 2, 2 * top // 3, 5 * top // 6, top - 1):
            mean, variance = compute_filled_cells(size + 1, precision, share)
            assert mean - 6 * math.sqrt(variance) > cells.get_capacity(size) + 1
        # The first size of the next precision reaches further than the last of this one.
        hashes = top
        while compute_filled_cells(hashes, precision + 1, share)[0] > cells.get_capacity(top):
            hashes *= 0.995
        mean, variance = compute_filled_cells(hashes, precision, share)
        assert mean - 6 * math.sqrt(variance) > cells.get_capacity(top - 1) + 1


def test_a_larger_size_never_keeps_less():
    for rule in (cells.get_capacity, cells.get_precision, cells.get_max_exact_count):
        found = [rule(size) for size in range(1, 30_000)]
        assert found == sorted(found)


@given(st.integers(9, cells.get_precision(MAX_SIZE)), st.integers(0, 63), st.integers(-3, 3))
def test_rounding_is_exact_beside_every_power_of_two(precision, power, offset):
    value = min(max(0, 2**power + offset), ONE - 1)
    hashes = np.array([value], np.uint64)
    digits = f"{value:b}"
    edge = int(digits[: precision + 1].ljust(len(digits), "0"), 2)
    numbers = cells.encode_edges(hashes, precision)
    assert (
        cells.round_to_edges(value, precision) == cells.round_to_edges(hashes, precision)[0] == edge
    )
    assert cells.decode_edges(numbers, precision)[0] == edge
    assert 0 <= numbers[0] < (64 - precision) << precision


@pytest.mark.parametrize(
    ("size", "most"), [(1, 1), (16, 16), (256, 16), (4096, 256), (2**16, 4096)]
)
def test_counts_are_exact_up_to_a_limit_and_never_claimed_past_it(size, most):
    sketch = create_compact([*range(most)] * 2, size)
    assert (sketch.is_exact, sketch.estimate(), sketch.bounds()) == (True, most, (most, most))
    sketch.add(most)
    assert not sketch.is_exact and not Sketch.from_bytes(sketch.to_bytes()).is_exact
    assert sketch.bounds()[0] < sketch.bounds()[1]
    assert not (create_compact(range(most), size) | create_compact([most], size)).is_exact


def test_many_hashes_in_one_cell_are_not_reported_as_exact():
    crowded = State(ONE, np.arange(2**62, 2**62 + 300, dtype=np.uint64))
    state = fit_to_size(crowded, validate_options(compact=True))
    assert len(state.hashes) == 1 and state.cutoff < ONE


def test_a_sketch_that_keeps_few_converts_with_its_own_cutoff():
    shared = build_sketch(range(500_000)) & build_sketch(range(490_000, 10**6))
    assert shared.to_compact().estimate() == pytest.approx(shared.estimate(), rel=0.03)
    assert shared.to_compact().bounds() == pytest.approx(shared.bounds(), rel=0.03)


def test_exact_compact_sketches_have_exact_set_operations():
    a, b = create_compact(range(200)), create_compact(range(150, 250))
    assert [each.bounds() for each in (a & b, a - b)] == [(50, 50), (150, 150)]
    assert a.overlap(b) == ((50,) * 3, (50,) * 3, (150,) * 3, (0.2,) * 3)


def test_overlap_of_full_sketches_is_their_set_operations():
    a, b = build_sketch(range(50_000)), build_sketch(range(30_000, 90_000), size=1000)
    expected = [(each.estimate(), *each.bounds(0.9)) for each in (a & b, b - a, a - b)]
    assert list(a.overlap(b, 0.9)[:3]) == expected


def test_disjoint_sets_share_cells_but_not_values():
    a, b = create_compact(np.arange(200_000)), create_compact(np.arange(200_000, 400_000))
    assert (
        len(np.intersect1d(get_contents(a).state.hashes, get_contents(b).state.hashes)) > len(a) / 3
    )
    both, new, gone, share = a.overlap(b)
    assert both.lower == 0 and both.upper < 12_000 and share.upper < 0.03
    assert new.lower < 200_000 < new.upper and gone.lower < 200_000 < gone.upper
    assert jaccard(a, b) == share


@pytest.mark.extended
@given(long_streams, long_streams, sizes, sizes, st.booleans())
def test_overlaps_are_ordered_and_symmetric(xs, ys, size, other_size, other_compact):
    a, b = create_compact(xs, size), build_sketch(ys, size=other_size, compact=other_compact)
    found, back = a.overlap(b), b.overlap(a)
    assert all(0 <= lower <= estimate <= upper < math.inf for estimate, lower, upper in found)
    assert found.jaccard.upper <= 1
    assert np.allclose(found, [back.both, back.gone, back.new, back.jaccard])


def test_nothing_is_shared_with_an_empty_sketch():
    many = create_compact(range(50_000))
    nothing, everything = (0, 0, 0), (many.estimate(), *many.bounds())
    assert create_compact([]).overlap(many) == (nothing, everything, nothing, nothing)


@pytest.mark.parametrize(
    ("refused", "remedy"),
    [
        (lambda many: many & many, r"a\.overlap\(b\)"),
        (lambda many: Sketch() - many, r"a\.overlap\(b\)"),
        (lambda many: many.sample(), "instead of compact"),
        (lambda many: many.estimate_where(bool), "instead of compact"),
        (lambda many: many.to_theta(), "without compact"),
        (lambda many: many | Sketch(seed=1), "seeds differ"),
        (lambda many: many.overlap(Sketch(seed=1)), "seeds differ"),
        (lambda many: many | Sketch(algorithm="cvm2"), "algorithms differ"),
        (lambda _: Sketch(compact=True, keep_values=True), "compact or keep_values"),
        (lambda _: Sketch(compact=True, scores="random"), "use a full sketch"),
        (lambda _: Sketch(compact=True, algorithm="cvm2"), "use a full sketch"),
        (lambda _: Sketch(scores="random").to_compact(), "use a full sketch"),
        (lambda _: size_for(compact=True, proven=True), "proven or compact"),
    ],
    ids=range(13),
)
def test_errors_name_the_remedy(refused, remedy):
    with pytest.raises(ValueError, match=remedy):
        refused(create_compact(range(1000)))


def test_an_error_chooses_a_compact_size():
    options = validate_settings(error=0.02, compact=True).options
    assert options.compact and options.size == size_for(0.02, compact=True) > size_for(0.02)


def test_options_pickled_without_the_compact_field_are_full():
    class Released:
        def __reduce__(self):
            return Options, tuple(validate_options())[:6]

    assert pickle.loads(pickle.dumps(Released())) == validate_options()
