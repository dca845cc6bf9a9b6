import copy

import datasketches as ds
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import Sketch, jaccard
from tests.sketch.strategies import build_sketch


def create_theta_sketch(values, p=1.0):
    theirs = ds.update_theta_sketch(12, p)
    for value in values:
        theirs.update(value)
    theirs.trim()
    return theirs.compact()


KINDS = {
    "empty": lambda start: create_theta_sketch([]),
    "exact": lambda start: create_theta_sketch(range(start, start + 3000)),
    "degenerate": lambda start: create_theta_sketch([start], p=0.001),
    "estimating": lambda start: create_theta_sketch(range(start, start + 30_000)),
}


def compute_theta_union(a, b):
    union = ds.theta_union(12)
    union.update(a)
    union.update(b)
    return union.get_result()


def compute_theta_intersection(a, b):
    intersection = ds.theta_intersection()
    intersection.update(a)
    intersection.update(b)
    return intersection.get_result()


@pytest.mark.parametrize("shift", [0, 2000, 100_000])
@pytest.mark.parametrize("right", KINDS)
@pytest.mark.parametrize("left", KINDS)
def test_set_operations_agree_with_datasketches(left, right, shift):
    a, b = KINDS[left](0), KINDS[right](shift)
    if left == "degenerate":
        assert a.num_retained == 0 and a.theta < 1
    s, t = Sketch.from_theta(a.serialize()), Sketch.from_theta(b.serialize())
    for ours, theirs, supersets in [
        (s | t, compute_theta_union(a, b), []),
        (s & t, compute_theta_intersection(a, b), [a, b]),
        (s - t, ds.theta_a_not_b().compute(a, b), [a]),
    ]:
        assert ours.estimate() == min(each.get_estimate() for each in (theirs, *supersets))
        assert ours.to_theta() == theirs.serialize()
    if len(s | t) and (s | t).cutoff == min(s.cutoff, t.cutoff):
        assert jaccard(s, t).estimate == pytest.approx(ds.theta_jaccard_similarity.jaccard(a, b)[1])


@pytest.mark.extended
@given(
    st.sets(st.integers(0, 20)), st.sets(st.integers(0, 20)), st.sampled_from(["hash", "random"])
)
def test_exact_sketches_are_sets(xs, ys, scores):
    s, t = (build_sketch(side, keep_values=True, scores=scores) for side in (xs, ys))
    for sketch, expected in [(s | t, xs | ys), (s & t, xs & ys), (s - t, xs - ys)]:
        assert set(Sketch.from_bytes(sketch.to_bytes()).sample()) == expected
        assert sketch.bounds() == (len(expected), len(expected))
    assert jaccard(s, t) == (len(xs & ys) / len(xs | ys) if xs | ys else 1,) * 3


def test_a_small_overlap_of_large_sets_has_wide_bounds():
    s, t = build_sketch(range(500_000)), build_sketch(range(499_800, 1_000_000))
    lower, upper = (s & t).bounds()
    assert lower < 100 and upper > 400
    share = jaccard(s, t)
    assert share.lower < 0.0001 and share.upper > 0.0004


def test_one_side_with_values_is_enough_to_sample_an_overlap():
    s, t = build_sketch([1, 2]), build_sketch([2, 3], keep_values=True)
    assert (s & t).sample() == (t & s).sample() == [2]


@pytest.mark.parametrize("operation", [Sketch.__and__, Sketch.__sub__, jaccard])
def test_estimating_random_sketches_cannot_be_compared(operation):
    with pytest.raises(ValueError, match='scores="hash"'):
        operation(
            build_sketch(range(99), size=8, scores="random"), build_sketch([1], scores="random")
        )


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize(("count", "shared"), [(40, 40), (40, 0), (200, 70), (3000, 3000)])
def test_overlap_estimates_are_bounded_by_the_operands(count, shared, compact):
    visitors, covered = build_sketch(range(30_000), size=1024, compact=compact), 0
    for first in range(0, 30_000 - shared, 1500):
        ids = [*range(first, first + shared), *range(-first - count, -first - shared)]
        few = build_sketch(ids, size=1024, compact=compact)
        both, new, gone, share = visitors.overlap(few)
        assert few.overlap(visitors)[1:3] == (gone, new)
        for part, whole in ((both, few), (new, few), (gone, visitors)):
            assert 0 <= part.lower <= part.estimate <= whole.estimate()
            assert part.estimate <= part.upper <= whole.bounds()[1]
        assert share.estimate <= few.estimate() / visitors.estimate()
        assert not few.is_exact or both.estimate + new.estimate == pytest.approx(count)
        covered += both.lower <= shared <= both.upper
    assert covered >= 16


def test_an_intersection_or_difference_never_exceeds_an_operand():
    large, other = (
        build_sketch(range(200_000), size=256),
        build_sketch(range(-200_000, 0), size=256),
    )
    for start in range(0, 4000, 200):
        small = build_sketch(range(start, start + 200), size=256)
        for subset in (large & small, small & large, small - other, (large & small) - other):
            assert subset.estimate() <= subset.bounds()[1] <= 200
            assert copy.deepcopy(subset).bounds() == subset.bounds()
    subset.add("another value")
    assert subset.bounds()[1] > 200
