import numpy as np
import pytest
from scipy.stats import beta, binom, gamma

from benchmarks.accuracy.sizes import ERROR, RISK, compute_worst_failure_rate, sample_failure_rate
from benchmarks.accuracy.streams import generate_distinct
from benchmarks.accuracy.trials import Setup, run_count_trials
from cvm_beam import Sketch, size_for
from cvm_beam.sketch.accuracy import compute_stored_bytes
from cvm_beam.sketch.algorithms import ALGORITHMS
from tests.marks import slow


@pytest.mark.parametrize(
    ("error", "confidence", "tight", "proven", "proven_geometric"),
    [
        (0.05, 0.99, 2_661, 145_546, 16_044),
        (0.02, 0.95, 9_603, 923_048, 76_128),
        (0.01, 0.99, 66_356, 4_411_167, 401_077),
    ],
)
def test_the_size_table(error, confidence, tight, proven, proven_geometric):
    for name, rule in ALGORITHMS.items():
        expected = proven_geometric if rule.geometric else proven
        assert size_for(error, confidence, name, proven=True) == expected
        assert rule.geometric or size_for(error, confidence, name) == tight


@pytest.mark.parametrize(("error", "confidence"), [(0.5, 0.9), (0.1, 0.95), (0.02, 0.999)])
def test_the_size_is_minimal_for_dond(error, confidence):
    def success(size):
        return gamma.cdf(size / (1 - error), size + 1) - gamma.cdf(size / (1 + error), size + 1)

    size = size_for(error, confidence)
    assert success(size - 1) < confidence <= success(size)


@pytest.mark.parametrize("algorithm", ["dond", "dond-prime"])
@pytest.mark.parametrize(
    ("error", "confidence"), [(0.9, 0.9), (0.3, 0.95), (0.1, 0.5), (0.05, 0.99), slow(0.005, 0.95)]
)
def test_the_confidence_holds_at_the_worst_count(algorithm, error, confidence):
    size = size_for(error, confidence, algorithm)
    assert compute_worst_failure_rate(algorithm, size, error) <= 1 - confidence


@pytest.mark.extended
@pytest.mark.parametrize("algorithm", ["dond", "dond-discrete", "dond-prime"])
def test_real_sketches_meet_the_confidence(algorithm):
    size = size_for(ERROR, 1 - RISK, algorithm)
    assert sample_failure_rate(algorithm, "hash", size, runs=2000) <= RISK


def test_random_scores_meet_the_confidence_through_a_billion_repeats():
    # Each round of the stream draws new scores, and the cutoff is the lowest that a round leaves.
    n, rounds, size = 2000, 1e9, size_for(0.3, 0.95, scores="random")
    quantiles = (np.arange(400) + 0.5) / 400
    p = beta.ppf(-np.expm1(np.log(quantiles) / rounds), size + 1, n - size)
    assert np.mean(binom.cdf(0.7 * n * p, n, p) + binom.sf(1.3 * n * p, n, p)) <= 0.05


def test_a_known_stream_length_lowers_the_size_for_random_scores():
    short = size_for(scores="random", stream_length=10**6)
    assert size_for() == size_for(stream_length=10**6) < short < size_for(scores="random")


@pytest.mark.exhaustive
def test_cvm1_size_includes_the_abort_probability():
    setup = Setup("cvm1", size=size_for(0.9, 0.5, "cvm1"))
    assert run_count_trials(setup, generate_distinct(20_000), runs=100).refused <= 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"error": 0},
        {"error": 5},
        {"error": "0.1"},
        {"error": 1e-12},
        {"confidence": 1},
        {"confidence": float("nan")},
        {"algorithm": "hll"},
        {"scores": "dice"},
        {"stream_length": 0},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        size_for(**options)


@pytest.mark.parametrize("algorithm", ["dond", "cvm1"])
def test_extreme_targets_give_a_size(algorithm):
    sizes = [size_for(error, 1e-17, algorithm) for error in (1 - 1e-16, 0.5)]
    sizes += [size_for(error, 1 - 1e-16, algorithm) for error in (1 - 1e-16, 0.5, 1e-9)]
    assert sizes[0] >= 1 and sizes == sorted(sizes)


@pytest.mark.parametrize("scores", ["hash", "random"])
def test_bytes_per_key_is_the_length_of_a_full_sketch(scores):
    sketch = Sketch(100, scores=scores)
    sketch.update(range(1000))
    assert len(sketch.to_bytes()) == compute_stored_bytes(100, scores)
