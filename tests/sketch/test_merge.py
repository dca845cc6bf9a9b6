import os
import subprocess
import sys
from functools import reduce
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import Sketch
from cvm_beam.sketch.accumulator import get_contents
from tests.conftest import ROOT
from tests.marks import exhaustive
from tests.sketch.strategies import ALL_ALGORITHMS, build_sketch, options, streams

# From this size on, the chance that a halving frees nothing is 2**-101.
mergeable_options = options() | options(["cvm1", "cvm2"], sizes=[100])


@pytest.mark.extended
@given(mergeable_options, st.booleans(), streams, streams, streams)
def test_hashed_merge_laws(keywords, keep_values, xs, ys, zs):
    a, b, c = (build_sketch(part, **keywords, keep_values=keep_values) for part in (xs, ys, zs))
    before = [sketch.to_bytes() for sketch in (a, b, c)]
    one_pass = build_sketch(xs + ys + zs, **keywords, keep_values=keep_values).to_bytes()
    assert a.merge(b).merge(c).to_bytes() == a.merge(b.merge(c)).to_bytes() == one_pass
    assert a.merge(b).to_bytes() == b.merge(a).to_bytes()
    assert a.merge(a).to_bytes() == before[0]
    assert Sketch.merge_all(iter([c, a, b, a])).to_bytes() == one_pass
    (a | b).update(range(-50, 0))
    assert [sketch.to_bytes() for sketch in (a, b, c)] == before


@pytest.mark.extended
@given(options(), st.lists(st.tuples(streams, st.integers(1, 200)), min_size=2, max_size=6))
def test_unequal_sizes_merge_to_the_smallest(keywords, parts):
    sketches = [build_sketch(part, **{**keywords, "size": size}) for part, size in parts]
    everything = [value for part, _ in parts for value in part]
    expected = build_sketch(everything, **{**keywords, "size": min(size for _, size in parts)})
    assert Sketch.merge_all(sketches) == reduce(Sketch.merge, sketches) == expected


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"seed": 123456}, "seeds differ"),
        ({"algorithm": "dond"}, "algorithms differ"),
        ({"bits": 20}, "bits differ"),
        ({"scores": "random"}, "random scores"),
    ],
)
@pytest.mark.parametrize("operation", [Sketch.merge, Sketch.__and__, Sketch.__sub__])
def test_incompatible_options_raise(other, cause, operation):
    with pytest.raises(ValueError, match=cause) as raised:
        operation(
            Sketch(algorithm="dond-discrete"), Sketch(**{"algorithm": "dond-discrete", **other})
        )
    assert "123456" not in str(raised.value)


@pytest.mark.exhaustive
def test_sketches_are_independent_of_pythonhashseed():
    code = (
        "import sys, cvm_beam; s = cvm_beam.Sketch(); s.update({f'u{i}' for i in range(500)});"
        "sys.stdout.buffer.write(s.to_bytes())"
    )
    a, b = (
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert Sketch.from_bytes(a).merge(Sketch.from_bytes(b)).estimate() == 500


def create_random_sketch(values, seed, **extra):
    return build_sketch(values, **{"size": 256, "scores": "random", "seed": seed, **extra})


def test_random_sketches_that_may_overlap_do_not_merge():
    a, b = create_random_sketch(range(1000), 1), create_random_sketch(range(1000), 2)
    with pytest.raises(ValueError, match="disjoint=True if"):
        a.merge(b)
    with pytest.raises(ValueError, match="share values"):
        a.merge(b, disjoint=True)


def test_exact_random_sketches_merge_exactly():
    merged = create_random_sketch(range(100), 1) | create_random_sketch(range(50, 150), 1, size=200)
    assert (merged.estimate(), merged.is_exact, merged.size) == (150, True, 200)


@pytest.mark.extended
@pytest.mark.parametrize(
    "algorithm", [x if x in ("dond", "cvm2") else exhaustive(x) for x in ALL_ALGORITHMS]
)
def test_allowed_random_merges_are_unbiased(algorithm):
    def sketch(start, stop, seed, size=64):
        return create_random_sketch(np.arange(start, stop), seed, size=size, algorithm=algorithm)

    # The shards share a seed, and the replayed side overlaps: the two hard cases.
    disjoint = [sketch(0, 300, n).merge(sketch(300, 600, n), disjoint=True) for n in range(150)]
    replayed = [sketch(200, 600, n, size=500).merge(sketch(0, 500, n)) for n in range(150)]
    for merges in (disjoint, replayed):
        assert max(map(len, merges)) <= 64
        assert fmean(merge.estimate() for merge in merges) == pytest.approx(600, rel=0.04)


def estimate_plain_merge(shards, size):
    """The plain merge, which Sketch refuses to apply to overlapping random-score sketches."""
    states = [get_contents(shard).state for shard in shards]
    cutoff, lowest = min(state.cutoff for state in states), {}
    for state in states:
        for value, score in zip(state.hashes.tolist(), state.scores.tolist(), strict=True):
            lowest[value] = min(score, lowest.get(value, cutoff))
    kept = sorted(score for score in lowest.values() if score < cutoff)
    return min(len(kept), size) * 2**63 / (kept[size] if len(kept) > size else cutoff)


@pytest.mark.exhaustive
def test_the_bias_table_in_the_docs():
    values, page = np.arange(5000), (ROOT / "docs" / "algorithms.md").read_text()
    for count in (2, 8, 32):
        runs = [range(run * count, (run + 1) * count) for run in range(40)]
        shared = [
            estimate_plain_merge([create_random_sketch(values, n) for n in seeds], 256)
            for seeds in runs
        ]
        split = [
            Sketch.merge_all(
                (create_random_sketch(values[n % count :: count], n) for n in seeds), disjoint=True
            ).estimate()
            for seeds in runs
        ]
        hashed = [
            Sketch.merge_all([build_sketch(values, size=256, seed=seeds[0])] * count).estimate()
            for seeds in runs
        ]
        ratios = [fmean(estimates) / 5000 for estimates in (shared, split, hashed)]
        assert ratios == pytest.approx([count, 1, 1], rel=0.04)
        assert f"| {count} | " + " | ".join(f"{ratio:.2f}" for ratio in ratios) + " |" in page
