import datetime as dt
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import Sketch
from tests.sketch.strategies import build_sketch, values


@pytest.mark.extended
@given(st.lists(values, max_size=8))
def test_sample_values_round_trip(stream):
    sketch = build_sketch(stream, keep_values=True)
    sample = Sketch.from_bytes(sketch.to_bytes()).sample()
    assert build_sketch(sample, keep_values=True) == sketch


@pytest.mark.parametrize(
    "value",
    ["a\n", b"\xff", 2**70, 0.25, Decimal("1.1"), dt.date(2026, 1, 2), ("a", None, (1,)), {"a": 1}],
)
def test_a_value_keeps_its_type(value):
    (kept,) = build_sketch([value], keep_values=True).sample()
    assert repr(kept) == repr(value)


def test_the_kept_encoding_is_independent_of_order():
    assert build_sketch(["a", b"a"], keep_values=True) == build_sketch(
        [b"a", "a"], keep_values=True
    )


@pytest.mark.parametrize("scores", ["hash", "random"])
@pytest.mark.exhaustive
def test_the_sample_is_independent_of_value_frequency(scores):
    stream = np.append(np.repeat(np.arange(20), 50), np.arange(20, 40))
    picks = Counter(
        value < 20
        for seed in range(200)
        for value in build_sketch(
            stream, size=10, scores=scores, seed=seed, keep_values=True
        ).sample()
    )
    assert picks[True] / picks.total() == pytest.approx(0.5, abs=0.04)


@pytest.mark.extended
def test_estimate_where_is_exact_while_the_sketch_is_and_bounded_after():
    assert build_sketch(range(100), keep_values=True).estimate_where(lambda n: n < 7) == (7, 7, 7)
    sketches = [
        build_sketch(np.arange(25_000), size=1000, seed=n, keep_values=True) for n in range(20)
    ]
    tenths = [sketch.estimate_where(lambda n: n % 10 == 0) for sketch in sketches]
    assert sum(lower < 2500 < upper < lower + 1200 for _, lower, upper in tenths) >= 17
    sketch = sketches[0]
    estimate, lower, upper = sketch.estimate_where(lambda n: False)
    assert estimate == lower == 0 and 50 < upper < 150


def test_a_sample_with_a_part_missing_is_refused():
    merged = build_sketch([1], keep_values=True) | build_sketch([2])
    assert merged.estimate() == 2
    with pytest.raises(ValueError, match="keep_values=True"):
        merged.sample()
