"""One compiled pass that flags the texts which normalization or validation must look at.

A flag is a necessary condition and not a sufficient one: a regex then decides, on few rows.
"""

import numpy as np
from numpy.typing import NDArray

from cvm_beam.sketch.kernels.compiler import kernel

EMPTY = 1
UNTRIMMED = 2
"""The first or last byte is a space, a control character or not ASCII."""
WORD = 4
"""A word in the table has this first byte, last byte and length."""
ZERO_FRACTION = 8
UUID = 16
TIMESTAMP = 32
INTEGER = 64
"""It is up to 18 digits, without leading zeros."""
PADDED_INTEGER = 128
NUMBER = 256
"""It is digits with a sign, quotes, separators, a fraction or an exponent."""
_MAX_NUMBER_LENGTH, _MAX_WORD_LENGTH = 32, 63


@kernel
def scan_texts(
    data: NDArray[np.uint8],
    offsets: NDArray[np.int32],
    word_lengths: NDArray[np.int64],
    flags: NDArray[np.uint16],
    integers: NDArray[np.int64],
) -> int:
    """Sets each row's flags, and its integer if it has one. Returns the union of the flags.

    `word_lengths` has, for each pair of a first and a last byte, a bit for each word's length.
    """
    union = 0
    for row in range(len(flags)):
        start, end = np.int64(offsets[row]), np.int64(offsets[row + 1])
        length, flag = end - start, EMPTY
        if length:
            first, last = np.int64(data[start]), np.int64(data[end - 1])
            flag = WORD * (word_lengths[first << 8 | last] >> min(length, _MAX_WORD_LENGTH) & 1)
            if min(first, last) <= 32 or max(first, last) >= 128:
                flag |= UNTRIMMED
            if length == 36 and data[start + 8] == 45:  # "-"
                flag |= UUID
            elif length >= 16 and data[start + 4] == 45 and data[start + 13] == 58:  # "-", ":"
                flag |= TIMESTAMP
            elif (first <= 61 or last == 39) and length <= _MAX_NUMBER_LENGTH:  # "=", "'"
                flag |= _scan_number(data, start, end, integers, row)
            elif first <= 57 and last == 48:  # "9", "0"
                flag |= ZERO_FRACTION
        flags[row] = flag
        union |= flag
    return union


def _scan_number(
    data: NDArray[np.uint8], start: int, end: int, integers: NDArray[np.int64], row: int
) -> int:
    value = other_count = letter_count = point_count = 0
    for position in range(start, end):
        byte = np.int64(data[np.uint64(position)])
        if 48 <= byte <= 57:
            value = value * 10 + byte - 48
        elif byte == 47 or byte == 58 or (byte == 45 and position > start):  # "/", ":", "-"
            return 0  # It is a path, a date or a time.
        else:
            other_count += 1
            letter_count += 97 <= byte | 32 <= 122
            point_count += byte == 46
    if other_count == 0:
        integers[row] = value
        is_padded = data[start] == 48 and end - start > 1
        return 0 if end - start > 18 else PADDED_INTEGER if is_padded else INTEGER
    # An IP address has three points, and a hexadecimal id has nothing but letters.
    if letter_count > 1 or point_count > 2 or (letter_count == other_count):
        return 0
    has_zero_fraction = point_count == 1 and data[end - 1] == 48 and data[end - 2] <= 48
    return NUMBER | ZERO_FRACTION * has_zero_fraction
