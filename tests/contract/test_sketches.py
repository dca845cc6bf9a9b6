"""The sketch bytes that 0.3.0 stored open, and are unchanged by the values that they counted."""

import base64

import pytest

from cvm_beam import Sketch
from tests.contract.scenarios import SKETCHES, THETA_SKETCHES, load_golden

RELEASED = load_golden("sketches.json")


def get_released_bytes(name, field="bytes"):
    return base64.b64decode(RELEASED[name][field])


@pytest.mark.parametrize("name", SKETCHES)
def test_a_stored_sketch_opens(name):
    sketch = Sketch.from_bytes(get_released_bytes(name))
    assert [sketch.estimate(), *sketch.bounds()] == pytest.approx(RELEASED[name]["numbers"])
    assert sketch.is_exact == RELEASED[name]["is_exact"]
    assert sketch.to_bytes() == get_released_bytes(name)


@pytest.mark.parametrize("name", SKETCHES)
def test_the_same_values_give_the_stored_bytes(name):
    options, values = SKETCHES[name]
    sketch = Sketch(**options)
    sketch.update(values)
    assert sketch.to_bytes() == get_released_bytes(name)


@pytest.mark.parametrize("name", SKETCHES)
def test_counting_the_values_again_changes_nothing(name):
    options, values = SKETCHES[name]
    sketch = Sketch.from_bytes(get_released_bytes(name))
    sketch.update(values)
    # With random scores a repeated value draws a new score, so the bytes must equal 0.3.0's.
    field = "recounted_bytes" if options.get("scores") == "random" else "bytes"
    assert sketch.to_bytes() == get_released_bytes(name, field)


@pytest.mark.parametrize("name", THETA_SKETCHES)
def test_counting_into_a_theta_sketch_again_changes_nothing(name):
    options, values = SKETCHES[name]
    stored = get_released_bytes(name, "theta_bytes")
    sketch = Sketch.from_theta(stored, size=options.get("size"), seed=options.get("seed", 9001))
    assert sketch.estimate() == pytest.approx(RELEASED[name]["numbers"][0])
    sketch.update(values)
    assert sketch.to_theta() == stored


@pytest.mark.parametrize("name", ["dond", "values", "compact"])
def test_corrupt_bytes_are_rejected(name):
    stored = get_released_bytes(name)
    for corrupt in (stored[:-1], stored[:40] + bytes([stored[40] ^ 1]) + stored[41:]):
        with pytest.raises(ValueError):
            Sketch.from_bytes(corrupt)


def test_a_merge_of_different_seeds_names_the_parameter():
    first, second = (Sketch.from_bytes(get_released_bytes(name)) for name in ("dond", "seed"))
    with pytest.raises(ValueError, match="seed"):
        first | second
