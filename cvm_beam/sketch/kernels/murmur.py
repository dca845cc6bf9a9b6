"""MurmurHash3 x64 128. A hash is the first half of the digest, shifted right by one bit."""

import numpy as np
from numpy import uint64

from cvm_beam.sketch.arrays import Bytes, Hashes, Int64s
from cvm_beam.sketch.kernels.compiler import kernel

COUNTER_INCREMENT = 0x9E3779B97F4A7C15
_C1, _C2 = uint64(0x87C37B91114253D5), uint64(0x4CF5AD432745937F)
_F1, _F2 = uint64(0xFF51AFD7ED558CCD), uint64(0xC4CEB9FE1A85EC53)
_N1, _N2 = uint64(0x52DCE729), uint64(0x38495AB5)
_FOUR_DIGITS, _EIGHT_DIGITS = uint64(10**4), uint64(10**8)
# For each number below 10**4, its decimal digits: one in each byte, with the first in the lowest.
_DIGITS = np.indices([10] * 4, np.uint8).reshape(4, -1).T.copy().view(np.uint32).ravel()
_BYTE_ONES = uint64(0x0101010101010101)
_ASCII_ZEROS = _BYTE_ONES * uint64(ord("0"))


@kernel
def hash_strings(
    data: Bytes, offsets: Int64s, separator_length: int, seed: int, hashes: Hashes
) -> None:
    """Hashes `data[offsets[row]:offsets[row + 1] - separator_length]` for each row."""
    for row in range(len(hashes)):
        position, end = offsets[row], offsets[row + 1] - separator_length
        length = end - position
        h1 = h2 = uint64(seed)
        while end - position >= 16:
            h1, h2 = _mix_block(h1, h2, _load_word(data, position), _load_word(data, position + 8))
            position += 16
        low = _load_prefix(data, position, min(end - position, 8))
        high = _load_prefix(data, position + 8, end - position - 8)
        hashes[row] = _finalize(h1, h2, low, high, length)


@kernel
def hash_words(words: Hashes, row_width: int, seed: int, hashes: Hashes) -> None:
    """Hashes each run of `row_width` words as their little-endian bytes."""
    for row in range(len(hashes)):
        h1 = h2 = uint64(seed)
        index, end = row * row_width, (row + 1) * row_width
        while end - index >= 2:
            h1, h2 = _mix_block(h1, h2, words[uint64(index)], words[uint64(index + 1)])
            index += 2
        low = words[uint64(index)] if index < end else uint64(0)
        hashes[row] = _finalize(h1, h2, low, uint64(0), 8 * row_width)


@kernel
def hash_decimal_text(integers: Int64s, seed: int, hashes: Hashes) -> None:
    """Hashes the decimal text of each integer, which is built in three words."""
    for row in range(len(hashes)):
        value = integers[row]
        magnitude = uint64(0) - uint64(value) if value < 0 else uint64(value)
        first = second = third = uint64(0)
        length = 0
        while magnitude >= _EIGHT_DIGITS:
            digits = _split_digits(magnitude % _EIGHT_DIGITS)
            first, second, third = digits | _ASCII_ZEROS, first, second
            magnitude, length = magnitude // _EIGHT_DIGITS, length + 8
        digits = _split_digits(magnitude)
        zero_count = _count_leading_zero_digits(digits)
        text = (digits | _ASCII_ZEROS) >> uint64(8 * zero_count)
        first, second, third = _prepend_bytes(text, 8 - zero_count, first, second, third)
        length += 8 - zero_count
        if value < 0:
            first, second, third = _prepend_bytes(uint64(ord("-")), 1, first, second, third)
            length += 1
        h1 = h2 = uint64(seed)
        if length >= 16:
            h1, h2 = _mix_block(h1, h2, first, second)
            first, second = third, uint64(0)
        hashes[row] = _finalize(h1, h2, first, second, length)


@kernel
def draw_scores(hashes: Hashes, counter: int, scores: Hashes) -> None:
    """A counter-based generator of 63-bit scores, into which each step's hash is mixed."""
    for step in range(len(hashes)):
        word = hashes[step] + uint64(counter) + uint64(step) * uint64(COUNTER_INCREMENT)
        scores[step] = _avalanche(word) >> uint64(1)


def _split_digits(number: uint64) -> uint64:
    """Returns the 8 decimal digits of `number`, in the layout of `_DIGITS`."""
    high, low = uint64(_DIGITS[number // _FOUR_DIGITS]), uint64(_DIGITS[number % _FOUR_DIGITS])
    return high | low << uint64(32)


def _count_leading_zero_digits(digits: uint64) -> int:
    """Counts the zero bytes at the low end of `digits`. The last digit never counts."""
    digits |= uint64(1) << uint64(56)
    below_first_digit = (digits - uint64(1)) & ~digits
    return np.int64((below_first_digit >> uint64(7) & _BYTE_ONES) * _BYTE_ONES >> uint64(56))


def _prepend_bytes(
    word: uint64, byte_count: int, first: uint64, second: uint64, third: uint64
) -> tuple[uint64, uint64, uint64]:
    """`byte_count` is from 1 to 8. A shift by 64 bits is undefined, so it takes two steps."""
    half, down = uint64(4 * byte_count), uint64(64 - 8 * byte_count)
    return (
        first << half << half | word,
        second << half << half | first >> down,
        third << half << half | second >> down,
    )


def _load_word(data: Bytes, position: int) -> uint64:
    """LLVM turns this loop into one unaligned load."""
    word = uint64(0)
    for index in range(8):
        word |= uint64(data[uint64(position + index)]) << uint64(8 * index)
    return word


def _load_prefix(data: Bytes, position: int, byte_count: int) -> uint64:
    """Returns up to 8 bytes, padded with zeros."""
    word = uint64(0)
    if byte_count > 0 and position + 8 <= len(data):
        return _load_word(data, position) & ~word >> uint64(64 - 8 * byte_count)
    for index in range(byte_count):
        word |= uint64(data[uint64(position + index)]) << uint64(8 * index)
    return word


def _rotate_left(word: uint64, bits: int) -> uint64:
    return word << uint64(bits) | word >> uint64(64 - bits)


def _mix_block(h1: uint64, h2: uint64, low: uint64, high: uint64) -> tuple[uint64, uint64]:
    h1 = (_rotate_left(h1 ^ _rotate_left(low * _C1, 31) * _C2, 27) + h2) * uint64(5) + _N1
    h2 = (_rotate_left(h2 ^ _rotate_left(high * _C2, 33) * _C1, 31) + h1) * uint64(5) + _N2
    return h1, h2


def _finalize(h1: uint64, h2: uint64, low: uint64, high: uint64, length: int) -> uint64:
    """`low` and `high` are the bytes after the last whole block."""
    h1 ^= _rotate_left(low * _C1, 31) * _C2 ^ uint64(length)
    h2 ^= _rotate_left(high * _C2, 33) * _C1 ^ uint64(length)
    h1 += h2
    h2 += h1
    return (_avalanche(h1) + _avalanche(h2)) >> uint64(1)


def _avalanche(word: uint64) -> uint64:
    word = (word ^ word >> uint64(33)) * _F1
    word = (word ^ word >> uint64(33)) * _F2
    return word ^ word >> uint64(33)
