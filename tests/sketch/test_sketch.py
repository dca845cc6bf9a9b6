import copy
import pickle
import subprocess
import sys
import tracemalloc

import pandas as pd
import pyarrow as pa
import pytest

from cvm_beam import Sketch, size_for
from cvm_beam.sketch.accuracy import compute_stored_bytes
from tests.conftest import ROOT
from tests.sketch.damage import trace_peak_bytes
from tests.sketch.strategies import ALL_ALGORITHMS, add_each_value, build_sketch


@pytest.mark.parametrize("scores", ["hash", "random"])
@pytest.mark.parametrize("algorithm", ALL_ALGORITHMS)
def test_exact_up_to_size_and_not_beyond(algorithm, scores):
    sketch = build_sketch(
        list(range(300)) * 3, size=300, algorithm=algorithm, scores=scores, seed=1
    )
    assert (sketch.is_exact, sketch.estimate(), sketch.bounds()) == (True, 300, (300, 300))
    sketch.add(300)
    assert not sketch.is_exact
    assert sketch.bounds(0.999)[0] <= sketch.estimate() <= sketch.bounds(0.999)[1]


def test_more_confidence_means_wider_bounds():
    sketch = build_sketch(range(100_000))
    lowers, uppers = zip(*map(sketch.bounds, (0.5, 0.9, 0.99, 0.9999)), strict=True)
    assert [*reversed(lowers), *uppers] == sorted({*lowers, *uppers})


def test_random_scores_follow_their_seed():
    def estimate(seed):
        return build_sketch(range(5000), size=64, scores="random", seed=seed).estimate()

    assert estimate(1) == estimate(1) != estimate(2)
    assert estimate(None) != estimate(None)


@pytest.mark.parametrize("scores", ["hash", "random"])
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_is_updated_independently(scores, clone):
    keywords = {"size": 50, "scores": scores, "seed": 3}
    original = add_each_value(range(700), **keywords)
    copied = clone(original)
    copied.update(range(700, 2000))
    assert copied == build_sketch(range(2000), **keywords)
    assert original == build_sketch(range(700), **keywords)


@pytest.mark.parametrize(
    "bad",
    [
        {"size": 0},
        {"size": 2**26 + 1},
        {"size": 4096.0},
        {"size": True},
        {"algorithm": "hll"},
        {"scores": "hashed"},
        {"seed": -1},
        {"seed": 2**32},
        {"bits": 8},
        {"algorithm": "dond-discrete", "bits": 63},
    ],
)
def test_a_bad_option_is_named(bad):
    with pytest.raises(ValueError, match=list(bad)[-1]):
        Sketch(**bad)


@pytest.mark.parametrize("confidence", [0, 1, 95, float("nan"), "0.9"])
def test_a_bad_confidence_is_refused_even_when_exact(confidence):
    with pytest.raises(ValueError, match="confidence"):
        Sketch().bounds(confidence)


@pytest.mark.parametrize(
    "slip", ["alice", b"alice", pa.table({"a": [1]}), pd.DataFrame({"a": [1]})]
)
def test_update_does_not_count_letters_or_column_names(slip):
    with pytest.raises(TypeError, match="update takes"):
        Sketch().update(slip)


@pytest.mark.extended
@pytest.mark.parametrize("scores", ["hash", "random"])
def test_memory_does_not_grow_with_the_stream(scores):
    tracemalloc.start()
    sketch = add_each_value(range(20_000), size=64, scores=scores, keep_values=True)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert not sketch.is_exact
    assert held < 100_000


@pytest.mark.extended
def test_sketches_need_no_beam():
    code = "import sys, cvm_beam; cvm_beam.Sketch().add(1); print('apache_beam' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("scores", ["hash", "random"])
def test_queued_kept_values_are_bounded_in_bytes(scores):
    sketch = Sketch(16, scores=scores, seed=1, keep_values=True)
    with trace_peak_bytes() as peak:
        for n in range(300):
            sketch.add(f"{n:04}" * 12_500)
    assert peak() < 3_000_000  # 16 are kept, of 50 KB each
    assert len(sketch.sample()) == 16


def test_the_manuals_table_of_sizes():
    page = (ROOT / "docs" / "sketch.md").read_text("utf-8")
    for percent in (5, 2, 1, 0.5):
        size = size_for(percent / 100)
        assert f"| {percent}% | {size:,} | {compute_stored_bytes(size) / 1000:,.0f} KB |" in page
    assert size_for(0.031) < 4096 < size_for(0.03)
