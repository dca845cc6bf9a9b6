"""How a compact sketch rounds a hash, and how many it keeps.

A hash is rounded down to its leading one and the `precision` bits after it. The hashes that round
alike are a cell, which is named by its lower edge, or by its number counting up from 0.

Stored sketches depend on every rule here, so each is in whole numbers and none may change.
"""

from functools import lru_cache
from math import isqrt

import numpy as np

from cvm_beam.sketch.arrays import Hashes, Int64s

# From this precision up, `_compute_shifts` converts the high bits to a float exactly.
_MIN_PRECISION = 9


def get_precision(size: int) -> int:
    return max(_MIN_PRECISION, (size // 3).bit_length())


def get_max_exact_count(size: int) -> int:
    """Up to this many values, hashes are kept whole and the count is exact."""
    return min(size, max(16, size // 16))


@lru_cache(maxsize=256)
def get_capacity(size: int) -> int:
    """Returns how many cells a sketch of this size keeps.

    `size + 1` hashes almost surely fill more cells than this. A full sketch, or a larger compact
    one, therefore holds everything that this one would have kept, and can be converted to it.
    """
    cells = 1 << get_precision(size)
    # The next precision starts at 3 * cells, and that sketch stops short of its own size too.
    hashes = min(size, 3 * cells - cells // 32 - 5 * isqrt(3 * cells))
    # This is in fixed point, since rounding each term could give a larger size a smaller capacity.
    unit = 1 << 32
    filled = unit * 16 * cells * hashes // (16 * cells + 3 * hashes)
    variance = (unit * hashes - filled) * filled**2 // (unit * hashes**2)
    return max(1, (filled - filled // 256 - isqrt(38 * variance)) // unit - 4)


def round_to_edges[Hash: (int, Hashes)](hashes: Hash, precision: int) -> Hash:
    low_bits = hashes >> precision + 1
    for shift in (1, 2, 4, 8, 16, 32):  # Sets every bit below the highest.
        low_bits |= low_bits >> shift
    return hashes & ~low_bits  # type: ignore[return-value]


def encode_edges(hashes: Hashes, precision: int) -> Int64s:
    signed = hashes.view(np.int64)
    shifts = _compute_shifts(signed, precision)
    return (shifts << precision) + (signed >> shifts)


def decode_edges(numbers: Int64s, precision: int) -> Hashes:
    shifts = np.maximum((numbers >> precision) - 1, 0)
    return ((numbers - (shifts << precision)) << shifts).view(np.uint64)


def sum_widths(edges: Hashes, precision: int) -> int:
    """Returns how many hashes these cells cover."""
    return int((1 << _compute_shifts(edges.view(np.int64), precision)).sum())


def _compute_shifts(hashes: Int64s, precision: int) -> Int64s:
    """How many low bits each hash loses: a bit length, read from a float's exponent."""
    shifts = (hashes >> (precision + 1)).astype(np.float64).view(np.int64)
    shifts >>= 52
    shifts -= 1022
    return np.maximum(shifts, 0, out=shifts)
