"""Kernels for Kafka's record batches. The format is in Kafka's manual, under "Message Format".

The input is untrusted, so every read is checked against an `end`. After an invalid field the
readers return the position `end + 1`, which makes each later read fail too. They are plain Python
functions, and also accept `bytes`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvm_beam.sketch.kernels.compiler import kernel

# The columns of the batch table, which is stored row by row.
START, BODY_START, END, BASE_OFFSET, LAST_OFFSET, EPOCH, CHECKSUM = range(7)
ATTRIBUTES, BASE_TIMESTAMP, MAX_TIMESTAMP, PRODUCER_ID, RECORD_COUNT = range(7, 12)
BATCH_COLUMN_COUNT, RECORD_COLUMN_COUNT = 12, 7

_LOG_APPEND_TIME = 0x08
_MAX_OFFSET = 1 << 62
_PREFIX_BYTES, _HEADER_BYTES, _MAGIC_POSITION = 12, 61, 16


def read_integer(data: Any, position: int, byte_count: int) -> int:
    """Reads a signed big-endian integer. The caller checks the bounds."""
    value = (data[position] ^ 0x80) - 0x80
    for index in range(1, byte_count):
        value = (value << 8) | data[position + index]
    return value


def read_varint(data: Any, position: int, end: int) -> tuple[int, int]:
    """Returns a zigzag varint of up to 64 bits, and the position after it."""
    value = shift = 0
    while position < end:
        byte = data[position]
        position += 1
        if shift == 63 and byte > 1:
            break
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return ((value >> 1) & 0x7FFF_FFFF_FFFF_FFFF) ^ -(value & 1), position
        shift += 7
    return 0, end + 1


def read_field(data: Any, position: int, end: int) -> tuple[int, int, int]:
    """Returns a length-prefixed field's start, its length (-1 for null) and the next position."""
    length, start = read_varint(data, position, end)
    if length < -1 or max(length, 0) > end - start:
        return end, -1, end + 1
    return start, length, start + max(length, 0)


@kernel
def index_batches(data: NDArray[np.uint8], batches: NDArray[np.int64]) -> int:
    """Fills as many rows of the batch table as fit. A truncated last batch is ignored.

    Returns the number of batches, or `-1 - position` if the header at a position is invalid.
    """
    count = start = next_offset = 0
    while start + _MAGIC_POSITION < len(data):
        end = start + _PREFIX_BYTES + read_integer(data, start + 8, 4)
        if end > len(data):
            break
        if data[start + _MAGIC_POSITION] != 2 or end - start < _HEADER_BYTES:
            return -1 - start
        base_offset, last_delta = read_integer(data, start, 8), read_integer(data, start + 23, 4)
        if not next_offset <= base_offset < _MAX_OFFSET or last_delta < 0:
            return -1 - start
        row = count * BATCH_COLUMN_COUNT
        if row + BATCH_COLUMN_COUNT <= len(batches):
            batches[row + START], batches[row + END] = start, end
            batches[row + BODY_START] = start + _HEADER_BYTES
            batches[row + BASE_OFFSET] = base_offset
            batches[row + LAST_OFFSET] = base_offset + last_delta
            batches[row + EPOCH] = read_integer(data, start + 12, 4)
            batches[row + CHECKSUM] = read_integer(data, start + 17, 4) & 0xFFFF_FFFF
            batches[row + ATTRIBUTES] = read_integer(data, start + 21, 2)
            batches[row + BASE_TIMESTAMP] = read_integer(data, start + 27, 8)
            batches[row + MAX_TIMESTAMP] = read_integer(data, start + 35, 8)
            batches[row + PRODUCER_ID] = read_integer(data, start + 43, 8)
            batches[row + RECORD_COUNT] = read_integer(data, start + 57, 4)
        count, start, next_offset = count + 1, end, base_offset + last_delta + 1
    return count


@kernel
def parse_records(
    data: NDArray[np.uint8], batches: NDArray[np.int64], records: NDArray[np.int64]
) -> int:
    """Parses uncompressed batches. Returns the index of the first invalid batch, or -1.

    `records` is filled column by column: offset, timestamp, key start, key length, value start,
    value length, start of the headers. It must fit the sum of the batches' non-negative
    RECORD_COUNT, and each batch's BODY_START and END must be inside `data`.
    """
    stride, index = len(records) // RECORD_COLUMN_COUNT, 0
    for row in range(0, len(batches), BATCH_COLUMN_COUNT):
        position, batch_end = batches[row + BODY_START], batches[row + END]
        base_offset, previous_delta = batches[row + BASE_OFFSET], -1
        for _ in range(batches[row + RECORD_COUNT]):
            start, length, end = read_field(data, position, batch_end)
            if length < 1 or data[start] > 0x7F:  # The first byte has the unused attributes.
                return row // BATCH_COLUMN_COUNT
            timestamp_delta, position = read_varint(data, start + 1, end)
            delta, position = read_varint(data, position, end)
            key_start, key_length, position = read_field(data, position, end)
            value_start, value_length, headers_start = read_field(data, position, end)
            header_count, position = read_varint(data, headers_start, end)
            while header_count > 0 and position < end:
                _, name_length, position = read_field(data, position, end)
                position = read_field(data, position, end)[2] if name_length >= 0 else end + 1
                header_count -= 1
            is_ordered = previous_delta < delta <= batches[row + LAST_OFFSET] - base_offset
            if header_count or position != end or not is_ordered:
                return row // BATCH_COLUMN_COUNT
            timestamp = batches[row + BASE_TIMESTAMP] + timestamp_delta
            if batches[row + ATTRIBUTES] & _LOG_APPEND_TIME:
                timestamp = batches[row + MAX_TIMESTAMP]
            records[index], records[stride + index] = base_offset + delta, timestamp
            records[2 * stride + index], records[3 * stride + index] = key_start, key_length
            records[4 * stride + index], records[5 * stride + index] = value_start, value_length
            records[6 * stride + index] = headers_start
            index, previous_delta = index + 1, delta
        if position != batch_end:
            return row // BATCH_COLUMN_COUNT
    return -1


@kernel
def find_header(
    data: NDArray[np.uint8],
    name: NDArray[np.uint8],
    starts: NDArray[np.int64],
    lengths: NDArray[np.int64],
) -> None:
    """Moves each of `starts` from a parsed record's headers to its last value named `name`.

    Without such a header, the start and the length are left unchanged.
    """
    for row in range(len(starts)):
        header_count, position = read_varint(data, starts[row], len(data))
        for _ in range(header_count):
            name_start, name_length, position = read_field(data, position, len(data))
            value_start, value_length, position = read_field(data, position, len(data))
            if name_length == len(name):
                index = 0
                while index < name_length and data[name_start + index] == name[index]:
                    index += 1
                if index == name_length:
                    starts[row], lengths[row] = value_start, value_length
