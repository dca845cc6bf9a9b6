"""The package's own interface to a sketch gives what the public one gives."""

import pickle

import numpy as np
import pytest

from cvm_beam import Sketch
from cvm_beam.sketch.accumulator import (
    Accumulator,
    create_empty_sketch,
    get_contents,
    get_estimate,
    get_options,
    wrap_contents,
)
from cvm_beam.sketch.hashing.values import hash_value
from cvm_beam.sketch.options import validate_options
from cvm_beam.sketch.sample import encode_value

KINDS = [{}, {"keep_values": True}, {"compact": True}, {"scores": "random", "seed": 1}]


def create_sketch(values, **keywords):
    sketch = Sketch(64, **keywords)
    sketch.update(values)
    return sketch


def create_accumulator(values, **keywords):
    accumulator = Accumulator(validate_options(64, **keywords))
    for value in values:
        value_hash = hash_value(value, accumulator.options.hash_seed)
        if value_hash < accumulator.limit:
            accumulator.add_hash(value_hash, value)
    return accumulator


@pytest.mark.parametrize("keywords", KINDS, ids=str)
def test_hashes_give_the_sketch_of_their_values(keywords):
    values, options = range(1000), validate_options(64, **keywords)
    expected = create_sketch(values, **keywords)
    sample = {hash_value(value, options.hash_seed): encode_value(value) for value in values}
    at_once = Accumulator(options)
    at_once.add_hashes(np.fromiter(sample, np.uint64), sample)
    assert create_accumulator([None, *values], **keywords) == at_once == expected
    restored = pickle.loads(pickle.dumps(at_once))
    assert (type(restored), restored) == (Sketch, expected)
    assert wrap_contents(get_contents(at_once)) == expected
    assert get_estimate(at_once, 0.9) == (expected.estimate(), *expected.bounds(0.9))
    assert create_empty_sketch(get_options(at_once)) == Sketch(64, **keywords)


@pytest.mark.parametrize("keywords", KINDS, ids=str)
def test_a_plain_sketch_is_copied_into_an_accumulator(keywords):
    plain = create_sketch(range(10), **keywords)
    accumulator = Accumulator.from_sketch(plain)
    accumulator.update(range(10, 500))
    assert accumulator == create_sketch(range(500), **keywords)
    assert plain == create_sketch(range(10), **keywords)
    assert Accumulator.from_sketch(accumulator) is accumulator


def test_the_queue_is_returned_only_before_the_first_flush():
    joint = create_accumulator(range(250))
    joint.add_queued(create_accumulator(range(240, 260)).get_queue_if_unmerged())
    assert joint.get_queue_if_unmerged() is None
    assert joint == create_sketch(range(260))
    assert create_accumulator([1], keep_values=True).get_queue_if_unmerged() is None
    assert create_accumulator([1], scores="random").get_queue_if_unmerged() is None
