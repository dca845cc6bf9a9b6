"""A hash table of keys, and other reductions by group.

A key is a 64-bit prefix and a nullable string of bytes. A slot holds the top 32 bits of the key's
hash and the key's index plus one, or 0 if it is free. Collisions are resolved by linear probing.
"""

from numpy import int64, uint64

from cvm_beam.sketch.arrays import Bytes, Hashes, Int64s
from cvm_beam.sketch.kernels.compiler import kernel

_MULTIPLIER = uint64(0x9E3779B97F4A7C15)
_INDEX_MASK = uint64(0xFFFFFFFF)
_PREFETCH_ROWS = 32
_NULL_HASH = uint64(2**64 - 1)


@kernel
def find_or_insert_keys(
    prefixes: Int64s,
    data: Bytes,
    offsets: Int64s,
    string_hashes: Hashes,
    slots: Hashes,
    stored_prefixes: Int64s,
    stored_data: Bytes,
    stored_offsets: Int64s,
    stored_is_valid: Bytes,
    key_count: int,
    indexes: Int64s,
) -> int:
    """Writes each row's key index, and returns the new `key_count`.

    The table must have room for every row, and one more byte. `len(slots)` is a power of two.
    """
    for row in range(len(indexes)):
        if row % _PREFETCH_ROWS == 0:
            # The loads of each loop are independent, so their cache misses overlap.
            end = min(row + _PREFETCH_ROWS, len(indexes))
            for ahead in range(row, end):
                tag = _compute_tag(prefixes[ahead], string_hashes[ahead])
                entry = slots[_find_home_slot(tag, len(slots))]
                indexes[ahead] = entry & _INDEX_MASK if entry & ~_INDEX_MASK == tag else uint64(0)
            for ahead in range(row, end):
                index = max(indexes[ahead] - 1, 0)
                indexes[ahead] = stored_prefixes[index] + stored_data[stored_offsets[index]]
        is_valid = string_hashes[row] != _NULL_HASH
        start, length = offsets[row], offsets[row + 1] - offsets[row] if is_valid else 0
        tag = _compute_tag(prefixes[row], string_hashes[row])
        slot = _find_home_slot(tag, len(slots))
        while slots[slot]:
            index = int64(slots[slot] & _INDEX_MASK) - 1
            if (
                slots[slot] & ~_INDEX_MASK == tag
                and stored_prefixes[index] == prefixes[row]
                and (length > 0 or stored_is_valid[index] == is_valid)
                and stored_offsets[index + 1] - stored_offsets[index] == length
                and _are_equal(data, start, stored_data, stored_offsets[index], length)
            ):
                break
            slot = (slot + uint64(1)) & uint64(len(slots) - 1)
        if not slots[slot]:
            position = stored_offsets[key_count]
            for offset in range(length):
                stored_data[uint64(position + offset)] = data[uint64(start + offset)]
            stored_prefixes[key_count], stored_is_valid[key_count] = prefixes[row], is_valid
            key_count += 1
            stored_offsets[key_count] = position + length
            slots[slot] = tag | uint64(key_count)
        indexes[row] = int64(slots[slot] & _INDEX_MASK) - 1
    return key_count


@kernel
def find_new_codes(codes: Int64s, index_by_code: Int64s, first_rows: Int64s) -> int:
    """Lists the first row of each code whose index is -1, and returns how many there are.

    It sets those indexes to 0, for the caller to replace.
    """
    count = 0
    for row in range(len(codes)):
        if index_by_code[uint64(codes[row])] < 0:
            index_by_code[uint64(codes[row])], first_rows[count] = 0, row
            count += 1
    return count


@kernel
def rehash_slots(slots: Hashes, larger_slots: Hashes) -> None:
    for entry in slots:
        if entry:
            slot = _find_home_slot(entry, len(larger_slots))
            while larger_slots[slot]:
                slot = (slot + uint64(1)) & uint64(len(larger_slots) - 1)
            larger_slots[slot] = entry


@kernel
def assign_sessions(
    order: Int64s,
    keys: Int64s,
    starts: Int64s,
    ends: Int64s,
    open_sessions: Int64s,
    sessions: Int64s,
    first_rows: Int64s,
    session_ends: Int64s,
) -> int:
    """Merges each key's overlapping intervals, and returns the number of sessions.

    `order` sorts the rows by their starts. `open_sessions` has -1 for each key.
    """
    session_count = 0
    for position, row in enumerate(order):
        if position % _PREFETCH_ROWS == 0:  # As in `find_or_insert_keys`.
            for ahead in order[position : position + _PREFETCH_ROWS]:
                sessions[ahead] = keys[ahead] + starts[ahead] + ends[ahead]
            for ahead in order[position : position + _PREFETCH_ROWS]:
                sessions[ahead] = open_sessions[keys[ahead]]
            for ahead in order[position : position + _PREFETCH_ROWS]:
                sessions[ahead] = session_ends[max(sessions[ahead], 0)]
        session = open_sessions[keys[row]]
        if session < 0 or starts[row] >= session_ends[session]:
            session = open_sessions[keys[row]] = session_count
            first_rows[session], session_ends[session] = row, ends[row]
            session_count += 1
        sessions[row], session_ends[session] = session, max(session_ends[session], ends[row])
    return session_count


@kernel
def load_sort_prefixes(data: Bytes, offsets: Int64s, skipped_bytes: int, prefixes: Hashes) -> None:
    """Writes 8 bytes of each string, padded with zeros, as an integer that sorts as they do."""
    for row in range(len(prefixes)):
        start, word = offsets[row] + skipped_bytes, uint64(0)
        for index in range(min(offsets[row + 1] - start, 8)):
            word |= uint64(data[uint64(start + index)]) << uint64(56 - 8 * index)
        prefixes[row] = word


def _compute_tag(prefix: int, string_hash: uint64) -> uint64:
    word = (uint64(prefix) ^ string_hash) * _MULTIPLIER
    return (word ^ word >> uint64(32)) * _MULTIPLIER & ~_INDEX_MASK


def _find_home_slot(entry: uint64, slot_count: int) -> uint64:
    return (entry >> uint64(32)) * uint64(slot_count) >> uint64(32)


def _are_equal(left: Bytes, left_start: int, right: Bytes, right_start: int, length: int) -> bool:
    index = 0
    while index < length and left[uint64(left_start + index)] == right[uint64(right_start + index)]:
        index += 1
    return index == length
