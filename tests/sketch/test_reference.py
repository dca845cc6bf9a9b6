"""The reference on worked examples, and every fast path against the reference."""

from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import CVM1Abort, ScoresExhausted, Sketch, transcript
from cvm_beam.sketch.accumulator import get_contents
from cvm_beam.sketch.hashing.values import hash_value
from cvm_beam.sketch.state import NO_HASHES, RandomScores
from cvm_beam.sketch.stepwise import draw_scores
from tests.marks import slow
from tests.sketch.strategies import ALL_ALGORITHMS, add_each_value, build_sketch, options, streams


def test_dond_step_by_step():
    assert list(transcript("abcab", [0.5, 0.2, 0.7, 0.9, 0.1], size=2)) == [
        ({"a": 0.5}, 1),
        ({"a": 0.5, "b": 0.2}, 1),
        ({"a": 0.5, "b": 0.2}, 0.7),
        ({"b": 0.2}, 0.7),  # only a value's last score counts
        ({"b": 0.1}, 0.7),
    ]


def test_geometric_updates_differ_when_halving_removes_no_value():
    def get_last_step(algorithm):
        return list(transcript("ab", [0.3, 0.2], 1, algorithm))[-1]

    assert get_last_step("dond-prime") == ({"b": 0.125}, 0.25)
    assert get_last_step("cvm2") == ({"a": 0.25, "b": 0.125}, 0.5)
    with pytest.raises(CVM1Abort):
        get_last_step("cvm1")


def test_scores_below_the_lowest_discrete_score_round_up_to_it():
    *_, (kept, _) = transcript("abc", [0, 0.2, 0.25], 8, "dond-prime-discrete", bits=2)
    assert kept == {"a": 0.125, "b": 0.125, "c": 0.25}


@pytest.mark.parametrize("scores", [[0.5], [0.5, 1.0], [0.5, -0.1]])
def test_every_step_needs_a_score(scores):
    with pytest.raises(ValueError, match="needs a score"):
        list(transcript("ab", scores))


def run_reference(stream, keywords, scores):
    hashes = np.array([hash_value(value, 9001) for value in stream], np.uint64)
    drawn = hashes if scores == "hash" else draw_scores(RandomScores(NO_HASHES, 7, 0), hashes)
    kept, cutoff = {}, 1
    for step in transcript(stream, [Fraction(int(u), 2**63) for u in drawn], **keywords):
        kept, cutoff = step
    return sorted(kept), float(cutoff)


def update_with_serialization(stream, **keywords):
    sketch = Sketch(**keywords)
    for start in range(0, len(stream), 97):
        sketch.update(stream[start : start + 97])
        sketch = Sketch.from_bytes(sketch.to_bytes())
    return sketch


PATHS = [
    add_each_value,
    build_sketch,
    lambda stream, **keywords: build_sketch(np.array(stream, np.int64), **keywords),
    lambda stream, **keywords: build_sketch(
        pa.chunked_array([stream[:9], stream[9:]], "int32"), **keywords
    ),
    update_with_serialization,
]


@pytest.mark.extended
@pytest.mark.parametrize("scores", ["hash", "random"])
@given(stream=streams, keywords=options(ALL_ALGORITHMS), path=st.sampled_from(PATHS))
def test_every_path_equals_the_reference(scores, stream, keywords, path):
    extra = {"scores": scores, "seed": 7 if scores == "random" else None}
    try:
        kept, cutoff = run_reference(stream, keywords, scores)
    except CVM1Abort:
        with pytest.raises(CVM1Abort):
            len(path(stream, **keywords, **extra))
        return
    with_values = path(stream, **keywords, **extra, keep_values=True)
    assert (sorted(with_values.sample()), with_values.cutoff) == (kept, cutoff)
    bare = path(stream, **keywords, **extra)
    assert (len(bare), bare.cutoff) == (len(kept), cutoff)


@pytest.mark.parametrize(
    "algorithm",
    [a if a == "dond" else pytest.param(a, marks=pytest.mark.exhaustive) for a in ALL_ALGORITHMS],
)
@pytest.mark.parametrize("scores", ["hash", "random"])
@pytest.mark.parametrize("universe", [3000, slow(10**12)], ids=["repeats", "no-repeats"])
def test_a_multi_block_stream_equals_the_reference(algorithm, scores, universe):
    stream = np.random.default_rng(1).integers(0, universe, 35_000)
    keywords = {"size": 40, "algorithm": algorithm}
    kept, cutoff = run_reference(stream.tolist(), keywords, scores)
    sketch = build_sketch(stream, **keywords, scores=scores, seed=7 if scores == "random" else None)
    assert get_contents(sketch).state.hashes.tolist() == sorted(
        hash_value(value, 9001) for value in kept
    )
    assert sketch.cutoff == cutoff


def test_every_read_raises_after_an_abort():
    sketch = Sketch(1, "cvm1")
    low = [value for value in range(50) if hash_value(value, 9001) < 2**62]
    sketch.add(low[0])
    with pytest.raises(CVM1Abort):
        sketch.add(low[1])
    for read in (sketch.estimate, sketch.bounds, sketch.to_bytes):
        with pytest.raises(CVM1Abort):
            read()


@pytest.mark.parametrize("algorithm", ["dond-discrete", "dond-prime-discrete"])
def test_too_few_bits_is_an_error_and_not_a_zero(algorithm):
    with pytest.raises(ScoresExhausted, match="more bits"):
        build_sketch(range(10_000), size=8, algorithm=algorithm, bits=3).estimate()
