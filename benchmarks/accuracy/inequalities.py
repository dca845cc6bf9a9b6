"""The paper's formulas and constants, each evaluated as printed. Logarithms are natural."""

import math
from fractions import Fraction
from itertools import count, product

from scipy.stats import binom

from cvm_beam import size_for

TARGETS = list(product((0.9, 0.5, 0.1, 0.05, 0.01), (0.5, 0.05, 0.01, 1e-6)))


def evaluate_printed_g(x: Fraction, bits: int) -> Fraction | None:
    """g_N' as printed, or None where no branch applies."""
    for k in range(1, bits + 1):
        if Fraction(1, 2**k) <= x < Fraction(2, 2**k):
            return Fraction(1, 2**k)
    lowest = Fraction(1, 2 ** (bits + 1))
    return lowest if 0 <= x <= lowest else None


def chernoff_holds(n: int, p: Fraction, error: Fraction) -> bool:
    low = binom.cdf(math.floor(n * p * (1 - error)), n, float(p))
    high = compute_upper_tail(n, p, error)
    return low <= math.exp(-n * p * error**2 / 2) and high <= math.exp(-n * p * error**2 / 3)


def compute_upper_tail(n: int, p: Fraction, error: Fraction) -> float:
    return float(binom.sf(math.ceil(n * p * (1 + error)) - 1, n, float(p)))


def find_chernoff_violation() -> int:
    """The least whole epsilon that breaks the upper tail's bound for one trial."""
    return next(e for e in count(1) if not chernoff_holds(1, Fraction(1, 1 + e), Fraction(e)))


def compute_geometric_size(error: float, risk: float, m: int) -> int:
    return size_for(error, 1 - risk, "dond-prime", proven=True, stream_length=m)


def compute_lowest_safe_cutoff(n: int, size: int) -> float:
    """The paper's p_0."""
    return 2.0 ** -math.ceil(math.log2(2 * n / size))


def find_one_bit_failure(error: float = 0.5, risk: float = 0.5) -> tuple[int, int, float]:
    """The least n, with its size and Pr(E), at which DonD' on G_1 breaks the geometric theorem.

    If more than s scores are 1/4, the run ends with cutoff 1/4 and an empty list.
    """
    for n in count(2):
        size = compute_geometric_size(error, risk, n)
        probability = float(binom.sf(size, n, 0.5))
        if n > size and compute_lowest_safe_cutoff(n, size) <= 1 / 4 and probability > risk / 2:
            return n, size, probability
    raise AssertionError


def find_eager_rule_failure(error: float, risk: float, level: int = 10) -> tuple[int, int, float]:
    """n, the size and Pr(E) for the decreasing rule C = min(largest score, 2**-level).

    n is the least count with p_0 = 2**-level. The run ends on p_0 unless over s scores are below.
    """
    size = compute_geometric_size(error, risk, 2**32)
    n = size * 2 ** (level - 2) + 1
    p = compute_lowest_safe_cutoff(n, size)
    assert p == 2.0**-level and size == compute_geometric_size(error, risk, n)
    low = binom.cdf(math.ceil(n * p * (1 - error)) - 1, n, p)
    high = binom.sf(math.floor(n * p * (1 + error)), n, p) - binom.sf(size, n, p)
    return n, size, float(low + high)


def evaluate_calculus_step(error: float, risk: float, divisor: int = 24) -> float:
    """exp(-error**2 s / divisor) over risk / 4s at the size for DonD. The proof needs at most 1."""
    size = 24 / error**2 * math.log(96 / (error**2 * risk))
    return math.exp(-(error**2) * size / divisor) / (risk / (4 * size))
