"""The few tail probabilities that bounds and sizes need. Tests compare them with SciPy's.

SciPy itself would double what every worker installs.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from cvm_beam.sketch.arrays import Floats, Int64s
from cvm_beam.sketch.kernels import estimates


def find_first_true(holds: Callable[[int], bool], start: int = 0) -> int:
    """The least integer from `start` for which `holds`, which must stay true from there on."""
    low, high = start - 1, start
    while not holds(high):
        low, high = high, 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


@lru_cache(maxsize=64)
def compute_normal_deviate(tail: float) -> float:
    return -NormalDist().inv_cdf(tail)


def compute_failure_quantiles(
    successes: Int64s, probabilities: Floats, tail: float, upper: bool
) -> Floats:
    """Quantiles of the negative binomial: the failures before so many successes."""
    quantiles, z = np.empty(len(successes)), compute_normal_deviate(tail)
    deviate = z if upper else -z
    estimates.compute_failure_quantiles(successes, probabilities, tail, deviate, quantiles)
    return quantiles


def compute_count_bounds(kept: Int64s, probabilities: Floats, tail: float) -> tuple[Floats, Floats]:
    """The lowest and highest n for which `kept` is in neither tail of Binomial(n, probability)."""
    lower = kept + compute_failure_quantiles(kept, probabilities, tail, upper=False)
    return lower, kept + compute_failure_quantiles(kept + 1, probabilities, tail, upper=True)


def compute_poisson_tail(mean: float, count: int, upper: bool) -> float:
    """P(Poisson(mean) >= count) if `upper`, else P(... <= count), for a count in that tail."""
    # Past twelve standard deviations the terms are too small to add anything.
    steps = np.arange(1, int(12 * math.sqrt(count)) + 40, dtype=np.float64)
    ratios = mean / (count + steps) if upper else (count + 1 - steps[:count]) / mean
    first = math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    return first * (1 + float(np.cumprod(ratios).sum()))


def compute_proportion_bounds(hits: Int64s, trials: Int64s, tail: float) -> Floats:
    """Clopper-Pearson intervals for binomial proportions: the lower bounds, and the upper ones."""
    bounds = np.empty((2, len(hits)))
    estimates.compute_proportion_upper_bounds(trials - hits, trials, tail, bounds[0])
    estimates.compute_proportion_upper_bounds(hits, trials, tail, bounds[1])
    bounds[0] = 1 - bounds[0]
    return bounds
