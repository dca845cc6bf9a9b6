"""Serialization: CRC-32, and the Rice code of compact sketches.

The n-th gap between filled cells is about 2**precision / n cells long whatever the count, so the
number of low bits in each gap is fixed and is not stored. All the low bits come first, followed by
each gap's high part in unary.
"""

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from cvm_beam.sketch.arrays import Bytes, Int64s
from cvm_beam.sketch.kernels.compiler import kernel


@kernel
def compute_checksums(
    data: Bytes,
    starts: Int64s,
    ends: Int64s,
    tables: NDArray[np.uint32],
    checksums: NDArray[np.uint32],
) -> None:
    """The CRC-32 of each range, 8 bytes at a time. `tables` has 256 entries for each byte."""
    for index in range(len(checksums)):
        position, crc = starts[index], uint64(0xFFFFFFFF)
        while ends[index] - position >= 8:
            previous, crc = crc, uint64(0)
            for byte in range(8):
                entry = (previous >> uint64(8 * byte) & uint64(255)) ^ data[uint64(position + byte)]
                crc ^= tables[uint64(256 * (7 - byte)) + entry]
            position += 8
        for rest in range(position, ends[index]):
            crc = crc >> uint64(8) ^ tables[(crc ^ data[uint64(rest)]) & uint64(255)]
        checksums[index] = ~crc


@kernel
def encode_cells(
    numbers: Int64s, lengths: Int64s, precision: int, data: Bytes, byte_counts: Int64s
) -> int:
    """Encodes each ascending list of cell numbers into `data`, which must be zeros.

    Returns the total byte count. If `data` is empty, only the byte counts are written.
    """
    start = byte_offset = 0
    for index in range(len(lengths)):
        low_bit = 8 * byte_offset
        high_bit = low_bit + _count_low_bits(lengths[index], precision)
        previous, width = -1, precision
        for rank in range(lengths[index]):
            width -= rank > 0 and width > 0 and rank & (rank - 1) == 0
            gap, previous = numbers[start + rank] - previous - 1, numbers[start + rank]
            high_bit += (gap >> width) + 1
            if len(data):
                data[uint64((high_bit - 1) >> 3)] |= 1 << ((high_bit - 1) & 7)
                bits, position = (gap & ((1 << width) - 1)) << (low_bit & 7), low_bit >> 3
                while bits:
                    data[uint64(position)] |= bits & 255
                    bits, position = bits >> 8, position + 1
            low_bit += width
        byte_counts[index] = ((high_bit + 7) >> 3) - byte_offset
        start, byte_offset = start + lengths[index], byte_offset + byte_counts[index]
    return byte_offset


@kernel
def decode_cells(
    data: Bytes, starts: Int64s, ends: Int64s, lengths: Int64s, precision: int, numbers: Int64s
) -> int:
    """Decodes `lengths[i]` cell numbers from each range. Returns 0 if any range is malformed."""
    position = 0
    for index in range(len(lengths)):
        low_bit, end_bit = 8 * starts[index], 8 * ends[index]
        high_bit = low_bit + _count_low_bits(lengths[index], precision)
        previous, width = -1, precision
        for rank in range(lengths[index]):
            width -= rank > 0 and width > 0 and rank & (rank - 1) == 0
            gap = 0
            while high_bit < end_bit and not _get_bit(data, high_bit):
                gap, high_bit = gap + (1 << width), high_bit + 1
            for bit in range(width if high_bit < end_bit else 0):
                gap += _get_bit(data, low_bit + bit) << bit
            previous += gap + 1
            if high_bit >= end_bit or previous >= (64 - precision) << precision:
                return 0
            numbers[position] = previous
            position, low_bit, high_bit = position + 1, low_bit + width, high_bit + 1
        # The last set bit must be the top set bit of the last byte.
        if end_bit - high_bit >= 8 or data[ends[index] - 1] >> (8 - (end_bit - high_bit)):
            return 0
    return 1


def _count_low_bits(gap_count: int, precision: int) -> int:
    total = 0
    for plane in range(precision):
        total += min(gap_count, 1 << plane)
    return total


def _get_bit(data: Bytes, bit: int) -> int:
    return int64(data[uint64(bit >> 3)]) >> (bit & 7) & 1
