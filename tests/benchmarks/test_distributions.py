"""Our tail probabilities against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from cvm_beam.sketch.distributions import (
    compute_failure_quantiles,
    compute_normal_deviate,
    compute_poisson_tail,
    compute_proportion_bounds,
    find_first_true,
)

TAILS = [0.4, 0.25, 0.025, 0.05 / 3, 0.005, 1e-6, 1e-10]


def compute_quantile(successes, p, tail, upper):
    return compute_failure_quantiles(np.array([successes]), np.array([p]), tail, upper)[0]


@pytest.mark.parametrize("start", [0, 1, 7])
def test_first_true_finds_the_threshold(start):
    for threshold in [*range(40), 2**62 + 1]:
        assert find_first_true(lambda n, t=threshold: n >= t, start) == max(start, threshold)


@pytest.mark.parametrize("tail", TAILS)
def test_normal_deviate(tail):
    assert compute_normal_deviate(tail) == pytest.approx(stats.norm.isf(tail))


@pytest.mark.parametrize("successes", [1, 2, 15, 17, 33, 64, 200, 4096, 2**20])
@pytest.mark.parametrize("p", [1e-9, 0.003, 0.25, 0.5001, 0.9, 0.996, 0.99999])
def test_failures_quantile_is_within_a_hundredth_of_sigma(successes, p):
    law = stats.nbinom(successes, p)
    # The expansion may round to the neighbouring count; the sums, used nearer zero, may not.
    slack = law.std() / 100 + (successes * (1 - p) >= 16)
    for tail in TAILS:
        assert abs(compute_quantile(successes, p, tail, upper=False) - law.ppf(tail)) <= slack
        assert abs(compute_quantile(successes, p, tail, upper=True) - law.isf(tail)) <= slack


def test_nothing_fails_without_trials_or_at_certainty():
    assert compute_quantile(0, 0.5, 0.025, upper=True) == 0
    assert compute_quantile(10, 1.0, 0.025, upper=True) == 0


@pytest.mark.parametrize("count", [1, 2, 43, 9603, 10**6])
@pytest.mark.parametrize("error", [0.001, 0.02, 0.3, 0.9])
def test_poisson_tails(count, error):
    low_mean, high_mean = count / (1 + error), count / (1 - error)
    upper = pytest.approx(stats.poisson.sf(count, low_mean), rel=1e-7, abs=1e-200)
    lower = pytest.approx(stats.poisson.cdf(count, high_mean), rel=1e-7, abs=1e-200)
    assert compute_poisson_tail(low_mean, count + 1, upper=True) == upper
    assert compute_poisson_tail(high_mean, count, upper=False) == lower


@pytest.mark.parametrize("trials", [1, 2, 64, 4096])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_proportion_bounds_are_clopper_and_pearsons(trials, confidence):
    for hits in {0, 1, trials // 3, trials - 1, trials}:
        expected = stats.binomtest(hits, trials).proportion_ci(confidence, "exact")
        ours = compute_proportion_bounds(np.array([hits]), np.array([trials]), (1 - confidence) / 2)
        assert ours[:, 0].tolist() == pytest.approx(list(expected), abs=1e-9)
