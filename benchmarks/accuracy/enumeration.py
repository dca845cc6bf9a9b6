"""Every outcome of the paper's algorithms on a tiny stream, with its exact probability."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from itertools import permutations, product
from math import factorial, prod

from cvm_beam import CVM1Abort, transcript
from cvm_beam.sketch.algorithms import ALGORITHMS


def generate_streams(max_length: int) -> Iterator[str]:
    """Every stream up to a renaming of its values, shortest first: a, aa, ab, aaa, aab, ..."""
    streams = [""]
    for _ in range(max_length):
        streams = [old + new for old in streams for new in "abcdefgh"[: len(set(old)) + 1]]
        yield from streams


def compute_exact_mean(stream: str, size: int, algorithm: str, bits: int | None = None) -> Fraction:
    """The mean of the paper's estimate, 0 for an empty list. For CVM1, given no abort."""
    if algorithm == "dond":
        return _compute_uniform_mean(stream, size)
    if algorithm == "dond-prime":
        return _compute_geometric_mean(stream, size)
    if algorithm == "dond-discrete":
        assert bits is not None
        probabilities = {step / 2**bits: Fraction(1, 2**bits) for step in range(2**bits)}
    else:
        # A halving rule halves at most once a step, and cannot tell lower scores apart.
        levels = bits if ALGORITHMS[algorithm].discrete else max(0, len(stream) - size)
        assert levels is not None
        probabilities = {2.0**-level: Fraction(1, 2**level) for level in range(1, levels + 1)}
        probabilities[2.0 ** -(levels + 1)] = Fraction(1, 2**levels)
    total = answered = Fraction(0)
    for scores in product(probabilities, repeat=len(stream)):
        try:
            *_, (kept, cutoff) = transcript(stream, scores, size, algorithm, bits)
        except CVM1Abort:
            continue
        probability = prod(probabilities[score] for score in scores)
        answered += probability
        if kept:
            total += probability * len(kept) / Fraction(cutoff)
    return total / answered


def _compute_uniform_mean(stream: str, size: int) -> Fraction:
    """Only the order of the scores matters, and the r-th lowest of m has E[1/U] = m / (r - 1)."""
    m = len(stream)
    total = Fraction(0)
    for ranks in permutations(range(1, m + 1)):
        *_, (kept, cutoff) = transcript(stream, [rank / 16 for rank in ranks], size, "dond")
        total += len(kept) * (1 if cutoff == 1 else Fraction(m, round(cutoff * 16) - 1))
    return total / factorial(m)


def _compute_geometric_mean(stream: str, size: int) -> Fraction:
    """Only the order with its ties matters, and the gaps between levels sum as geometric series.

    A gap of d above a level costs 2**-d for each score at or below that level, and multiplies
    1 / cutoff by 2**d if the cutoff is one of them.
    """
    total = Fraction(0)
    for levels in _list_orders_with_ties(len(stream)):
        scores = [2.0**-level for level in levels]
        *_, (kept, cutoff) = transcript(stream, scores, size, "dond-prime")
        weight = Fraction(len(kept))
        for score in set(scores):
            exponent = sum(other <= score for other in scores) - (cutoff <= score)
            weight /= 2**exponent - 1
        total += weight
    return total


@cache
def _list_orders_with_ties(m: int) -> list[tuple[int, ...]]:
    every = product(range(1, m + 1), repeat=m)
    return [levels for levels in every if len(set(levels)) == max(levels)]
