"""Lists of hashes that are stored consecutively in one array."""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from cvm_beam.sketch.arrays import Hashes, Int64s
from cvm_beam.sketch.kernels.compiler import kernel

_MAX_INSERTION_SORT_LENGTH = 12
_MAX_BUCKET_COUNT = 1 << 20
_MAX_SHIFTS_PER_HASH = 16


@kernel
def append_pairs(
    groups: Int64s,
    hashes: Hashes,
    limits: Hashes,
    value_counts: Int64s,
    buffered_groups: NDArray[np.uint32],
    buffered_hashes: Hashes,
) -> int:
    """Buffers the pairs whose hash is below its group's limit, and returns how many there are.

    The last limit also applies to all later groups. Every hash that is not NULL adds one to its
    group's item of `value_counts`.
    """
    count = uint64(0)
    for row in range(len(hashes)):
        group, value = uint64(groups[row]), hashes[row]
        value_counts[group] += value != ~uint64(0)
        buffered_groups[count], buffered_hashes[count] = group, value
        count += uint64(value < limits[min(group, uint64(len(limits) - 1))])
    return count


@kernel
def insert_pairs(
    groups: NDArray[np.uint32], new_hashes: Hashes, hashes: Hashes, lengths: Int64s, ends: Int64s
) -> None:
    """Appends each new hash to its group's list, by a counting sort in place.

    `hashes` must have exactly enough free space at its end. `ends` is scratch space, with a zero
    for each list.
    """
    for group in groups:
        ends[group] += 1
    end, shift = len(hashes), len(new_hashes)
    for group in range(len(lengths) - 1, -1, -1):
        added_count = ends[group]
        shift -= added_count
        ends[group] = end = end - added_count
        for offset in range(lengths[group] if shift else 0):
            hashes[uint64(end - 1 - offset)] = hashes[uint64(end - 1 - offset - shift)]
        end -= lengths[group]
        lengths[group] += added_count
    for index in range(len(groups)):
        position = ends[groups[index]]
        hashes[uint64(position)], ends[groups[index]] = new_hashes[index], position + 1


@kernel
def append_ranges(
    source: Hashes,
    starts: Int64s,
    lengths: Int64s,
    targets: Int64s,
    positions: Int64s,
    destination: Hashes,
) -> None:
    """Copies each range of `source` to `positions[target]`, and advances that position."""
    for index in range(len(targets)):
        start, position = starts[index], positions[targets[index]]
        for offset in range(lengths[index]):
            destination[uint64(position + offset)] = source[uint64(start + offset)]
        positions[targets[index]] = position + lengths[index]


@kernel
def round_to_cells(hashes: Hashes, starts: Int64s, lengths: Int64s, precision: int) -> None:
    """Rounds each hash in these ranges down to its leading one and the next `precision` bits."""
    for index in range(len(starts)):
        for position in range(starts[index], starts[index] + lengths[index]):
            low_bits = hashes[uint64(position)] >> uint64(precision + 1)
            for step in range(6):  # Sets every bit below the highest.
                low_bits |= low_bits >> uint64(1 << step)
            hashes[uint64(position)] &= ~low_bits


@kernel
def sort_lists(
    hashes: Hashes,
    groups: Int64s,
    starts: Int64s,
    lengths: Int64s,
    limits: Hashes,
    max_length: int,
    scratch: Hashes,
    buckets: Int64s,
) -> int:
    """Reduces the list of each of `groups` to its lowest distinct hashes below its limit.

    `scratch` must be as long as the longest list, and `buckets` twice as long. Returns how many
    lists are done. It stops at one that is too far from uniform to sort in linear time, and does
    finish that list once it is in order.
    """
    for done_count, group in enumerate(groups):
        start, limit, count, highest = starts[group], limits[group], 0, uint64(0)
        for index in range(start, start + lengths[group]):
            value = hashes[uint64(index)]
            scratch[uint64(count)] = hashes[uint64(start + count)] = value
            count += value < limit
            highest = max(highest, value if value < limit else uint64(0))
        if count > _MAX_INSERTION_SORT_LENGTH:
            _distribute(scratch, count, highest, buckets, hashes, start)
        length = _sort_distinct(hashes, start, count, max_length)
        if length < 0:
            return done_count
        lengths[group] = length
    return len(groups)


@kernel
def compare_lists(
    first: Hashes,
    first_starts: Int64s,
    first_lengths: Int64s,
    second: Hashes,
    second_starts: Int64s,
    second_lengths: Int64s,
    keep_shared: int,
    selected: Hashes,
    selected_lengths: Int64s,
) -> int:
    """Writes the intersection or the difference of each pair of sorted lists.

    Returns the total length. If `selected` is empty, only the lengths are written.
    """
    end = 0
    for pair in range(len(selected_lengths)):
        left, right, start = first_starts[pair], second_starts[pair], end
        left_end, right_end = left + first_lengths[pair], right + second_lengths[pair]
        while left < left_end:
            value = first[uint64(left)]
            other = second[uint64(right)] if right < right_end else ~uint64(0)
            if end < len(selected):
                selected[uint64(end)] = value
            end += value == other if keep_shared else value < other
            left += value <= other
            right += other <= value
        selected_lengths[pair] = end - start
    return end


@kernel
def count_below(
    hashes: Hashes, starts: Int64s, lengths: Int64s, limits: Hashes, counts: Int64s
) -> None:
    """Counts the hashes below each sorted list's limit, by binary search."""
    for index in range(len(counts)):
        low, high = 0, lengths[index]
        while low < high:
            middle = (low + high) >> 1
            if hashes[uint64(starts[index] + middle)] < limits[index]:
                low = middle + 1
            else:
                high = middle
        counts[index] = low


def _distribute(
    source: Hashes, count: int, highest: uint64, buckets: Int64s, destination: Hashes, start: int
) -> None:
    """A bucket sort. Hashes are uniform, so it leaves each within a few positions of its rank."""
    bucket_count, shift = min(2 * count, _MAX_BUCKET_COUNT), uint64(0)
    while highest >> shift >> uint64(32):
        shift += uint64(4)
    scale = (uint64(bucket_count) << uint64(40)) // ((highest >> shift) + uint64(1))
    for bucket in range(bucket_count):
        buckets[bucket] = 0
    for index in range(count):
        buckets[(source[index] >> shift) * scale >> uint64(40)] += 1
    position = start
    for bucket in range(bucket_count):
        buckets[bucket], position = position, position + buckets[bucket]
    for index in range(count):
        slot = (source[index] >> shift) * scale >> uint64(40)
        destination[uint64(buckets[slot])] = source[index]
        buckets[slot] += 1


def _sort_distinct(hashes: Hashes, start: int, count: int, max_length: int) -> int:
    """An insertion sort that drops duplicates and truncates. Returns the new length, or -1."""
    index, end, shift_budget = start, start, _MAX_SHIFTS_PER_HASH * count
    while index < start + count:
        value, position = hashes[uint64(index)], end
        if start < end < start + max_length and hashes[uint64(end - 1)] <= value:
            # The common case has no branch on whether the hash is a duplicate.
            hashes[uint64(end)] = value
            end += hashes[uint64(end - 1)] < value
            index += 1
            continue
        while position > start and hashes[uint64(position - 1)] > value:
            position -= 1
        index, shift_budget = index + 1, shift_budget - (end - position)
        is_duplicate = position > start and hashes[uint64(position - 1)] == value
        if not is_duplicate and position - start < max_length:
            end = min(end + 1, start + max_length)
            while position < end:
                hashes[uint64(position)], value = value, hashes[uint64(position)]
                position += 1
        if shift_budget < 0:
            return -1
    return end - start
