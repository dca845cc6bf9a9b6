"""Quantiles for confidence bounds, and the maximum-likelihood count of a compact sketch."""

import math

import numpy as np
from numpy import uint64

from cvm_beam.sketch.arrays import Floats, Hashes, Int64s
from cvm_beam.sketch.kernels.compiler import kernel

_HASH_RANGE = 2.0**63
_MAX_NEWTON_STEPS = 200


@kernel
def compute_failure_quantiles(
    successes: Int64s, probabilities: Floats, tail: float, z: float, quantiles: Floats
) -> None:
    """Quantiles of the negative binomial. `z` is the normal deviate, negative for a lower tail."""
    for index in range(len(quantiles)):
        count, p = successes[index], probabilities[index]
        spread = count * (1 - p)
        if spread <= 0:
            quantiles[index] = 0
        elif spread >= max(16, 4 * z * z):
            # The Cornish-Fisher expansion, which this far from zero is within 0.01 sigma.
            skew, kurtosis = (2 - p) / math.sqrt(spread), 6 / count + p * p / spread
            deviate = z + (
                (z * z - 1) * skew / 6
                + (z * z * z - 3 * z) * kurtosis / 24
                - (2 * z * z * z - 5 * z) * skew * skew / 36
            )
            quantiles[index] = max(0.0, np.ceil((spread + deviate * math.sqrt(spread)) / p - 0.5))
        else:
            # A sum near 1 cannot resolve a tail below 1e-13.
            quantiles[index] = _search_quantile(count, p, max(tail, 1e-13) if z > 0 else 1 - tail)


@kernel
def compute_proportion_upper_bounds(
    hits: Int64s, trials: Int64s, tail: float, bounds: Floats
) -> None:
    """The upper ends of Clopper-Pearson intervals, by bisection."""
    for index in range(len(bounds)):
        count, total = hits[index], float(trials[index])
        low, high = count / total, 1.0
        log_choose = _compute_log_choose(total, count)
        for _ in range(40 if count < total else 0):
            p = (low + high) / 2
            term = math.exp(log_choose + count * math.log(p) + (total - count) * math.log1p(-p))
            probability, remaining = term, count
            # The terms decrease from `count` downwards, since p > count / total.
            while remaining and term > 1e-15 * probability:
                term *= remaining * (1 - p) / ((total - remaining + 1) * p)
                probability, remaining = probability + term, remaining - 1
            low, high = (p, high) if probability > tail else (low, p)
        bounds[index] = high


@kernel
def maximize_likelihoods(
    edges: Hashes,
    lengths: Int64s,
    spans: Hashes,
    precision: int,
    cell_counts: Int64s,
    estimates: Floats,
    effective_sizes: Floats,
) -> None:
    """Estimates a count from each list of filled cells, among cells that cover `span` hashes.

    The effective size is the number of whole hashes that would give the same variance.
    With n values, a cell of width w is empty with probability exp(-x), where x = n w. The
    likelihood peaks where the filled cells' x / (exp(x) - 1) add up to n times the empty width.
    `cell_counts` is scratch space, with an item for each of the 64 cell widths.
    """
    start = 0
    for index in range(len(lengths)):
        shift, filled_width = 0, uint64(0)
        for width in range(len(cell_counts)):
            cell_counts[width] = 0
        for position in range(start, start + lengths[index]):
            while edges[position] >> uint64(shift + precision + 1):
                shift += 1
            cell_counts[shift] += 1
            filled_width += uint64(1) << uint64(shift)
        start += lengths[index]
        empty = (spans[index] - filled_width if spans[index] > filled_width else 1.0) / _HASH_RANGE
        # This start is below the root of a convex function, so Newton's steps rise straight to it.
        count, effective_size = lengths[index] / (empty + filled_width / _HASH_RANGE / 2), 0.0
        for _ in range(_MAX_NEWTON_STEPS if lengths[index] else 0):
            total = effective_size = 0.0
            for width in range(shift + 1):
                load = count * ((1 << width) / _HASH_RANGE)
                if cell_counts[width] and load < 700:
                    term = load / math.expm1(load)
                    total += cell_counts[width] * term
                    effective_size += cell_counts[width] * term * (term + load)
            step = (total - count * empty) / (effective_size - total + count * empty)
            count *= 1 + step
            if step < 1e-4:  # The remaining error is about the square of this step.
                break
        estimates[index], effective_sizes[index] = count, effective_size


def _search_quantile(successes: int, p: float, limit: float) -> float:
    """Returns the least failure count that is exceeded with a probability of at most `limit`."""
    log_p, log_q = math.log(p), math.log1p(-p)
    low, high, failures = -1.0, math.inf, 0.0
    while low < failures < high:
        trials = failures + successes
        if failures < successes:  # The two sums are equal, and this one has fewer terms.
            probability = 1 - _compute_binomial_cdf(int(failures), trials, log_q, log_p)
        else:
            probability = _compute_binomial_cdf(successes - 1, trials, log_p, log_q)
        low, high = (low, failures) if probability <= limit else (failures, high)
        failures = 2 * low + 1 if high == math.inf else np.floor((low + high) / 2)
    return high


def _compute_binomial_cdf(count: int, trials: float, log_p: float, log_q: float) -> float:
    log_term = trials * log_q
    total = math.exp(log_term)
    for below in range(count):
        log_term += math.log((trials - below) / (below + 1)) + (log_p - log_q)
        total += math.exp(log_term)
    return total


def _compute_log_choose(total: float, count: int) -> float:
    result = 0.0
    for below in range(count):
        result += math.log((total - below) / (below + 1))
    return result
