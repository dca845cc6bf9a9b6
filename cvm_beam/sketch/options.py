"""A sketch's settings, checked once and shared by every sketch that has them."""

import operator
from functools import lru_cache
from typing import Any, NamedTuple

from cvm_beam.sketch.algorithms import Algorithm, get_algorithm
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.compact import cells

# Scores and cutoffs are held as 63-bit fractions of ONE, as DataSketches holds them.
SCORE_BITS = 63
ONE = 1 << SCORE_BITS

DEFAULT_SIZE = 4096
MAX_SIZE = 1 << 26
DEFAULT_SEED = 9001
DEFAULT_BITS = 32
MAX_BITS = 62


class Options(NamedTuple):
    size: int
    algorithm: Algorithm
    random: bool
    seed: int | None  # It seeds the hash, or the scores if they are random.
    bits: int | None
    keep_values: bool
    compact: bool = False  # Version 1 state has pickled options without this field.

    @property
    def max_exact_count(self) -> int:
        """The largest count that is still exact."""
        return cells.get_max_exact_count(self.size) if self.compact else self.size

    @property
    def max_list_length(self) -> int:
        """How many of the lowest hashes determine a sketch. Random scores need all of them."""
        return 1 << 62 if self.random else self.size + 1

    @property
    def hash_seed(self) -> int:
        """With random scores the hash only tells values apart, so all sketches share one."""
        return DEFAULT_SEED if self.random or self.seed is None else self.seed

    def round_down[Fraction: (int, Hashes)](self, fraction: Fraction) -> Fraction:
        """The score that a uniform fraction stands for, as a cutoff.

        A score is below such a cutoff exactly when its fraction is, which lets every algorithm
        store and filter plain fractions. The lowest discrete score admits nothing, so it is 0.
        """
        if self.bits is not None:
            fraction = fraction & 2**64 - (ONE >> self.bits)  # type: ignore[assignment]
        return cells.round_to_edges(fraction, precision=0) if self.algorithm.geometric else fraction


def validate_integer(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise ValueError(f"{name} must be a whole number; got {value!r}")
    number = operator.index(value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}; got {number}")
    return number


def is_random(scores: str) -> bool:
    if scores not in ("hash", "random"):
        raise ValueError(f'scores must be "hash" or "random"; got {scores!r}')
    return scores == "random"


@lru_cache(maxsize=256, typed=True)
def validate_options(
    size: int = DEFAULT_SIZE,
    algorithm: str = "dond",
    scores: str = "hash",
    seed: int | None = None,
    bits: int | None = None,
    keep_values: bool = False,
    compact: bool = False,
) -> Options:
    rule = get_algorithm(algorithm)
    random = is_random(scores)
    if seed is not None:
        seed = validate_integer("seed", seed, 0, 2**64 - 1 if random else 2**32 - 1)
    elif not random:
        seed = DEFAULT_SEED
    if rule.discrete:
        bits = DEFAULT_BITS if bits is None else validate_integer("bits", bits, 1, MAX_BITS)
    elif bits is not None:
        raise ValueError(f"bits is for dond-discrete and dond-prime-discrete, not {algorithm}")
    size = validate_integer("size", size, 1, MAX_SIZE)
    if compact:
        check_compact(algorithm, random, keep_values)
    return Options(size, rule, random, seed, bits, bool(keep_values), bool(compact))


def check_compact(algorithm: str, random: bool, keep_values: bool = False) -> None:
    if keep_values:
        raise ValueError(
            "a compact sketch cannot keep values, as several share each of its scores; "
            "choose compact or keep_values"
        )
    if random or algorithm != "dond":
        requested = "random scores" if random else f"the algorithm {algorithm}"
        raise ValueError(
            f"a compact sketch is dond with hashed scores, so it cannot have {requested}; "
            "use a full sketch for that"
        )
