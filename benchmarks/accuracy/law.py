"""The exact law of the final list and cutoff when each of n values has one independent score.

That is any stream with hashed scores, however it was sharded, and a stream without repeats with
random ones. It covers the largest-score rules; CVM1 and CVM2 leave DonD' only where CVM1 aborts.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.stats import beta, binom

from cvm_beam.sketch.accuracy import Estimate, estimate_count
from cvm_beam.sketch.distributions import find_first_true
from cvm_beam.sketch.options import ONE, Options

_NEGLIGIBLE = 1e-12


def generate_stepped_outcomes(
    n: int, options: Options
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yields each final cutoff above 0, with list lengths and their probabilities.

    It ends on the highest step with at most `size` scores below it.
    """
    size = options.size
    if options.algorithm.geometric:
        steps = [ONE >> level for level in range((options.bits or 62) + 1)]
    else:
        steps = list(range(ONE, 0, -(ONE >> (options.bits or 0))))
    fits = binom.cdf(size, float(n), np.array(steps, float) / ONE)
    for (above, cutoff), probability in zip(pairwise(steps), np.diff(fits), strict=True):
        if probability > _NEGLIGIBLE:
            p = cutoff / ONE
            reach = 12 * (n * p) ** 0.5 + 20
            kept = np.arange(max(0, int(n * p - reach)), min(size, int(n * p + reach)) + 1)
            overflows = binom.sf(size - kept, float(n) - kept, (above - cutoff) / (ONE - cutoff))
            yield cutoff, kept, binom.pmf(kept, float(n), p) * overflows


def compute_miss_rate(n: int, options: Options, confidence: float = 0.95) -> float:
    """The probability that the sketch gives bounds, and that they leave n out."""
    size = options.size
    if _has_discrete_cutoffs(options):
        return sum(
            probability
            for cutoff, lengths, probabilities in generate_stepped_outcomes(n, options)
            for kept, probability in zip(lengths.tolist(), probabilities.tolist(), strict=True)
            if probability > _NEGLIGIBLE
            and not (bounds := _bounds(kept, cutoff, options, confidence)).lower
            <= n
            <= bounds.upper
        )

    def compute_bounds(cutoff: int) -> Estimate:
        return estimate_count(size, min(cutoff, ONE - 1024), options, confidence)

    # DonD ends with `size` values, cut off at the next score, and its bounds fall as that rises.
    lowest = find_first_true(
        lambda cutoff: compute_bounds(cutoff).lower <= n, start=ONE // n >> 16 or 1
    )
    highest = find_first_true(
        lambda cutoff: cutoff >= ONE or compute_bounds(cutoff).upper < n, start=lowest
    )
    return _compute_tail_probability(lowest / ONE, highest / ONE, n, size)


def compute_failure_rate(n: int, options: Options, error: float) -> float:
    """The probability that the estimate is off by more than `error`, to within 1e-10."""
    size = options.size
    if not _has_discrete_cutoffs(options):
        return _compute_tail_probability(size / n / (1 + error), size / n / (1 - error), n, size)
    return sum(
        float(probabilities[abs(kept / (cutoff / ONE) - n) > error * n].sum())
        for cutoff, kept, probabilities in generate_stepped_outcomes(n, options)
    )


def compute_mean_ratio(n: int, options: Options) -> float:
    """The mean of estimate / n for a discrete algorithm, with 0 for an exhausted sketch."""
    return sum(
        float(probabilities @ kept) / (cutoff / ONE) / n
        for cutoff, kept, probabilities in generate_stepped_outcomes(n, options)
    )


def list_boundary_counts(options: Options, doublings: Iterable[int]) -> list[int]:
    """Counts that probe the boundaries: just above `size`, and around `size` x 2**j."""
    size = options.size
    counts = {size + 2**power for power in range(size.bit_length())}
    for j in doublings:
        counts.add(size * 2**j)
        if options.algorithm.geometric:
            counts |= {round(size * 2 ** (j - eighth / 8)) for eighth in range(8)}
            counts |= {round((size + z * size**0.5) * 2**j) for z in np.arange(-4, 4.1, 0.25)}
    return sorted(n for n in counts if n > size)


def _has_discrete_cutoffs(options: Options) -> bool:
    return options.algorithm.geometric or options.algorithm.discrete


def _compute_tail_probability(low: float, high: float, n: int, size: int) -> float:
    return float(beta.cdf(low, size + 1, n - size) + beta.sf(high, size + 1, n - size))


_bounds = lru_cache(maxsize=1 << 16)(estimate_count)
