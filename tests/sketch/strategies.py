"""Sketches for the law tests: empty, exact and saturated, at sizes where ties are common."""

import datetime as dt
import random

from hypothesis import strategies as st

from cvm_beam import Sketch

LARGEST_SCORE = ["dond", "dond-discrete", "dond-prime", "dond-prime-discrete"]
ALL_ALGORITHMS = [*LARGEST_SCORE, "cvm1", "cvm2"]


def build_sketch(values, **options):
    sketch = Sketch(**options)
    sketch.update(values)
    return sketch


def add_each_value(values, **options):
    sketch = Sketch(**options)
    for value in values:
        sketch.add(value)
    return sketch


@st.composite
def options(draw, algorithms=LARGEST_SCORE, sizes=(1, 2, 5, 16, 100)):
    algorithm = draw(st.sampled_from(algorithms))
    bits = draw(st.sampled_from([3, 8, 40])) if algorithm.endswith("discrete") else None
    return {"algorithm": algorithm, "bits": bits, "size": draw(st.sampled_from(sizes))}


def _draw_stream(seed, universe):
    return random.Random(seed).choices(range(universe), k=1200)


streams = st.one_of(
    st.just([]),
    st.lists(st.integers(0, 30), max_size=40),
    st.builds(
        lambda start, n: list(range(start, start + n)), st.integers(0, 500), st.integers(101, 900)
    ),
    st.builds(_draw_stream, st.integers(0, 1000), st.integers(2, 600)),
)

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.decimals(allow_nan=False, places=3, min_value=-(10**30), max_value=10**30),
    st.fractions(),
    st.text(),
    st.binary(),
    st.dates(),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC])),
    st.uuids(),
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.tuples(inner, inner)
        | st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=2), inner, max_size=3)
    ),
    max_leaves=6,
)
