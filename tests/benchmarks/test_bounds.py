"""Coverage, exactly where the law is known and by seeded runs elsewhere."""

import numpy as np
import pytest

from benchmarks.accuracy import law
from benchmarks.accuracy.coverage import create_streams
from benchmarks.accuracy.sets import run_predicate_trials, run_set_trials
from benchmarks.accuracy.streams import generate_distinct, generate_repeated
from benchmarks.accuracy.trials import SETUPS, Setup, run_count_trials
from cvm_beam import ScoresExhausted, Sketch
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.options import validate_options
from tests.marks import slow


def assert_unbiased_and_covering(results):
    """The mean is the truth and the bounds cover 95%, each within sampling error."""
    assert not results.refused
    assert results.has_mean(1)
    assert results.coverage >= 0.95 - 3 * (0.95 * 0.05 / results.runs) ** 0.5


@pytest.mark.parametrize("confidence", [slow(0.5), 0.95, slow(0.999)])
@pytest.mark.parametrize(
    ("algorithm", "bits"),
    [("dond", None), ("dond-prime", None), ("dond-discrete", 5), ("dond-prime-discrete", 3)],
)
@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.exhaustive), 64, 4096])
def test_exact_coverage_is_at_least_the_confidence(size, algorithm, bits, confidence):
    options = validate_options(size, algorithm, bits=bits)
    near = [size + 1, size + 2, size + 30]
    halvings = [round(2**j * (size + z * size**0.5)) for j in (1, 3, 12) for z in (0, 1.5, 2.2)]
    worst = max(law.compute_miss_rate(n, options, confidence) for n in near + halvings)
    assert worst <= 1 - confidence


@pytest.mark.extended
def test_a_fine_grid_has_the_bounds_of_continuous_scores():
    plain, discrete = (
        Setup(name).build_sketch(generate_distinct(5000), 1) for name in ("dond", "dond-discrete")
    )
    assert discrete.bounds() == pytest.approx(plain.bounds(), abs=1)
    assert law.compute_miss_rate(2**10, validate_options(64, "dond-discrete", bits=12)) <= 0.05


@pytest.mark.parametrize("n", [50_000, 10**6, 10**12])
def test_default_bounds_are_not_padded(n):
    assert 0.045 <= law.compute_miss_rate(n, validate_options()) <= 0.05


@pytest.mark.slow
def test_the_default_sketch_follows_the_exact_law():
    results = run_count_trials(Setup(size=4096), generate_distinct(30_000), runs=3000)
    assert 0.94 <= results.coverage <= 0.97
    assert results.has_mean(1)


@pytest.mark.extended
@pytest.mark.parametrize("setup", SETUPS, ids=lambda setup: f"{setup.algorithm}-{setup.scores}")
@pytest.mark.parametrize(
    "case", [name if name == "4 shards" else slow(name) for name in create_streams()]
)
def test_every_algorithm_is_unbiased_and_covers(setup, case):
    stream, shards = create_streams()[case]
    assert_unbiased_and_covering(run_count_trials(setup, stream, runs=200, shards=shards))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_tiny_sizes_cover(algorithm):
    assert (
        run_count_trials(
            Setup(algorithm, "random", 2), generate_repeated(12, 2), runs=1000
        ).coverage
        >= 0.94
    )


@pytest.mark.extended
@pytest.mark.parametrize("algorithm", ["dond", slow("dond-prime")])
def test_set_operations_cover(algorithm):
    run_trials = run_set_trials(Setup(algorithm), 560, runs=600)
    assert all(results.coverage >= 0.94 for results in run_trials)
    # This intersection is a whole operand, whose exact count caps it. That makes its mean low.
    capped = run_trials.pop(4)
    assert capped.estimates[:, 0].max() == capped.expected
    assert all(results.has_mean(1) for results in run_trials)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scores", ["hash", slow("random")])
def test_estimate_where_covers(scores):
    for results in run_predicate_trials(Setup("dond", scores), runs=600):
        assert_unbiased_and_covering(results)


@pytest.mark.parametrize("algorithm", ["dond-discrete", "dond-prime-discrete"])
def test_too_few_bits_give_no_bounds(algorithm):
    sketch = Sketch(8, algorithm, bits=2)
    sketch.update(np.arange(1000))
    with pytest.raises(ScoresExhausted, match="more bits"):
        sketch.bounds()


@pytest.mark.parametrize("n", [5, 9, 1000])
def test_bounds_widen_with_confidence_around_the_estimate(n):
    sketch = Setup(size=8).build_sketch(generate_distinct(n), 1)
    lowers, uppers = zip(*map(sketch.bounds, (1e-17, 0.5, 0.95, 1 - 1e-16)), strict=True)
    nested = [len(sketch), *lowers[::-1], sketch.estimate(), *uppers]
    assert nested == sorted(nested)
