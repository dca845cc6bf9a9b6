"""From a list and a cutoff to an estimate with bounds, and from a relative error to a size."""

import math
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cvm_beam.sketch import distributions
from cvm_beam.sketch.algorithms import ScoresExhausted, get_algorithm
from cvm_beam.sketch.arrays import Floats, Hashes, Int64s
from cvm_beam.sketch.compact import cells, likelihood
from cvm_beam.sketch.distributions import compute_normal_deviate, find_first_true
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.sketch.options import (
    MAX_SIZE,
    ONE,
    Options,
    check_compact,
    is_random,
    validate_integer,
)

_MAX_STREAM_LENGTH = 2**64


class Estimate(NamedTuple):
    estimate: float
    lower: float
    upper: float


class Overlap(NamedTuple):
    """`new` values are only in the second of two sketches, and `gone` ones only in the first."""

    both: Estimate
    new: Estimate
    gone: Estimate
    jaccard: Estimate


def validate_fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be above 0 and below 1 (5% is 0.05); got {value!r}")
    return float(value)


def check_not_exhausted(cutoffs: int | Hashes) -> None:
    if not np.all(cutoffs):
        raise ScoresExhausted(
            "the cutoff fell to the lowest score, so nothing is kept and no count can be given. "
            'Use more bits or a larger size, or algorithm="dond".'
        )


def estimate_count(kept: int, cutoff: int, options: Options, confidence: float) -> Estimate:
    """`estimate_counts` for one list."""
    if cutoff == ONE:
        return Estimate(float(kept), float(kept), float(kept))
    counts = estimate_counts(np.array([kept]), np.array([cutoff], np.uint64), options, confidence)
    return Estimate(*counts[:, 0].tolist())


def estimate_lists(lists: HashLists, options: Options, confidence: float) -> Floats:
    """Returns the estimates, lower bounds and upper bounds of full or compact sketches."""
    cutoffs = lists.get_cutoffs()
    if not options.compact:
        return estimate_counts(lists.lengths, cutoffs, options, confidence)
    check_not_exhausted(cutoffs)
    counts, rows = np.tile(lists.lengths.astype(np.float64), (3, 1)), np.flatnonzero(cutoffs < ONE)
    precision = cells.get_precision(options.size)
    counts[:, rows] = likelihood.estimate_cells(lists.take(rows), precision, (1 - confidence) / 2)
    return counts


def estimate_counts(kept: Int64s, cutoffs: Hashes, options: Options, confidence: float) -> Floats:
    """The bounds hold every count n for which `kept` is in neither tail of Binomial(n, cutoff)."""
    check_not_exhausted(cutoffs)
    probabilities = cutoffs / float(ONE)
    counts = np.tile(kept / probabilities, (3, 1))
    # Below this limit, a sketch could have ended on either of two cutoffs that are far apart. The
    # risk is then split three ways: the two tails under the lower cutoff, and stopping early on the
    # higher one. Discrete scores count as continuous if few values share a score.
    limit = 0 if options.bits is None else min(4 * options.size * (ONE >> options.bits), ONE)
    is_discrete = cutoffs < (ONE if options.algorithm.geometric else limit)
    for is_selected, tail_count in ((is_discrete, 3), (~is_discrete & (cutoffs < ONE), 2)):
        if len(rows := np.flatnonzero(is_selected)):
            tail = (1 - confidence) / tail_count
            lower, upper = distributions.compute_count_bounds(kept[rows], probabilities[rows], tail)
            counts[1, rows] = np.minimum(lower, counts[0, rows])
            counts[2, rows] = np.maximum(upper, counts[0, rows])
    return counts


def estimate_shares(hits: Int64s, kept: Int64s, cutoffs: Hashes, confidence: float) -> Floats:
    """The share of all values that have a property, when `hits` of those `kept` have it."""
    check_not_exhausted(cutoffs)
    rows = np.flatnonzero(cutoffs < ONE)
    if not kept[rows].all():
        raise ValueError("these sketches keep no values to compare; count with a larger size")
    shares = np.tile(np.where(kept > 0, hits / np.maximum(kept, 1), 1.0), (3, 1))
    if len(rows):
        tail = (1 - confidence) / 2
        shares[1:, rows] = distributions.compute_proportion_bounds(hits[rows], kept[rows], tail)
    return shares


def size_for(
    error: float = 0.02,
    confidence: float = 0.95,
    algorithm: str = "dond",
    proven: bool = False,
    stream_length: int | None = None,
    *,
    scores: str = "hash",
    compact: bool = False,
) -> int:
    """The size at which an estimate is within `error` of the truth with this confidence.

    Args:
        error: Relative, so 2% is 0.02.
        confidence: The chance of staying within it.
        algorithm, scores, compact: As for `Sketch`.
        proven: Give the paper's size, which is far larger than the one that the estimator's
            distribution gives.
        stream_length: The most events, 2**64 if not given. The proven size, and the one for
            random scores, grow slowly with it.

    Example:
        >>> size_for(error=0.02, confidence=0.95)
        9603
    """
    error = validate_fraction("error", error)
    risk = 1 - validate_fraction("confidence", confidence)
    rule = get_algorithm(algorithm)
    random = is_random(scores)
    length = _MAX_STREAM_LENGTH
    if stream_length is not None:
        length = validate_integer("stream_length", stream_length, 1, _MAX_STREAM_LENGTH)
    if error < 1e-9:
        raise ValueError(f"an error of {error} needs an exact count, not a sketch")
    if compact:
        check_compact(algorithm, random)
        if proven:
            raise ValueError("the paper's proof is for full sketches; choose proven or compact")
        return _compute_compact_size(_compute_dond_size(error, risk))
    if proven:
        if rule.geometric:
            for_error = 6 / error**2 * math.log(8 / risk)
        else:
            for_error = 24 / error**2 * math.log(96 / (error**2 * risk))
        return math.ceil(max(for_error, 24 * math.log(4 * length / risk)))
    size = _compute_halving_size(error, risk) if rule.geometric else _compute_dond_size(error, risk)
    if random:
        # Repeats draw new scores, so the list swells and shrinks, and its highest peak sets the
        # cutoff. Bernstein's inequality bounds that peak over every step of the stream.
        log_odds = math.log(length / risk)
        size += math.ceil(log_odds / 3 + math.sqrt(log_odds**2 / 9 + 2 * size * log_odds))
    if rule.update == "halve-or-abort":
        # Each of up to 64 halvings aborts with chance 2**-(size + 1): 1% of the risk in all.
        size = max(size, math.ceil(math.log2(3200 / risk)))
    return size


@lru_cache(maxsize=64)
def _compute_compact_size(full_size: int) -> int:
    """The least size at which a compact sketch is as accurate as a full one of `full_size`."""

    def is_sufficient(size: int) -> bool:
        capacity, precision = cells.get_capacity(size), cells.get_precision(size)
        return likelihood.compute_min_effective_size(capacity, precision) + 0.5 >= full_size

    return find_first_true(is_sufficient, start=full_size)


def _compute_halving_size(error: float, risk: float) -> int:
    """Just after a halving the list is half full, so it takes twice the size."""
    # An estimate can also be too low because the list just missed a halving. That sample is twice
    # as large, so it takes only a small part of the risk.
    missed_halving_risk = math.erfc(compute_normal_deviate(risk / 2)) / 2
    return 2 * (_compute_dond_size(error, risk - missed_halving_risk) + 1)


@lru_cache(maxsize=64)
def _compute_dond_size(error: float, risk: float) -> int:
    """The least size for `dond`.

    For a large count, estimate / truth is distributed as size / Gamma(size + 1). For a smaller
    count the distribution is narrower.
    """
    approximate_size = math.ceil((compute_normal_deviate(risk / 2) / error) ** 2)
    if approximate_size > MAX_SIZE:
        return approximate_size

    def is_sufficient(size: int) -> bool:
        too_high = distributions.compute_poisson_tail(size / (1 + error), size + 1, upper=True)
        too_low = distributions.compute_poisson_tail(size / (1 - error), size, upper=False)
        return too_high + too_low <= risk

    return find_first_true(is_sufficient, start=1)


def compute_stored_bytes(size: int, scores: str = "hash", compact: bool = False) -> int:
    """The stored length of a filled sketch that keeps no values; approximate if it is compact."""
    if compact:
        kept = cells.get_capacity(size)
        load_factor = kept / (1 << cells.get_precision(size))
        return 28 + math.ceil(kept * (3.36 - math.log2(load_factor)) / 8)
    return 44 + 16 * size if is_random(scores) else 36 + 8 * size
