"""A compact sketch's state in few bytes, for its stored form, the shuffle and a runner's state."""

import struct
from collections.abc import Iterable

import numpy as np

from cvm_beam.sketch.arrays import Bytes, Hashes, Int64s
from cvm_beam.sketch.compact import cells
from cvm_beam.sketch.kernels import bytes_io
from cvm_beam.sketch.merge import Contents, merge_contents
from cvm_beam.sketch.options import MAX_SIZE, ONE, Options
from cvm_beam.sketch.state import EMPTY, State, check_ascending_below

# The fields are the size, and twice the number kept, plus 1 if those are cells.
_HEADER = struct.Struct("<II")


def pack(state: State, options: Options) -> bytes:
    """`state` must fit `options`, as whatever `fit_to_size` or `merge_hashes` returns does."""
    cutoff, hashes, _ = state
    header = _HEADER.pack(options.size, 2 * len(hashes) + (cutoff < ONE))
    if cutoff == ONE:
        return header + hashes.astype("<u8", copy=False).tobytes()
    edges = np.append(hashes, np.uint64(cutoff))
    return header + encode_edges(edges, np.array([len(edges)]), options.size)[0].tobytes()


def unpack(data: bytes | memoryview, options: Options) -> Contents:
    """The options come back with the size that was packed. Bad bytes raise ValueError."""
    if len(data) < _HEADER.size:
        raise ValueError("it is truncated")
    size, doubled = _HEADER.unpack_from(data)
    count, rounded = divmod(doubled, 2)
    if not 1 <= size <= MAX_SIZE:
        raise ValueError(f"its size cannot be {size:,}")
    if count > (cells.get_capacity(size) if rounded else cells.get_max_exact_count(size)):
        raise ValueError(f"it keeps {count:,} values, too many for a size of {size:,}")
    body = memoryview(data)[_HEADER.size :]
    if rounded:
        offsets, lengths = np.array([0, len(body)]), np.array([count + 1])
        edges = decode_edges(np.frombuffer(body, np.uint8), offsets, lengths, size)
        state = State(int(edges[-1]), edges[:-1])
    elif len(body) != 8 * count:
        raise ValueError(f"its length does not fit its {count:,} hashes")
    else:
        state = State(ONE, np.frombuffer(body, "<u8").astype(np.uint64))
        check_ascending_below(state.hashes, ONE)
    if size != options.size or not options.compact:
        options = options._replace(size=size, compact=True)
    return Contents(options, state, None)


def merge_packed(parts: Iterable[bytes | memoryview], options: Options) -> Contents:
    """All the parts as one, of the smallest size among them and `options`."""
    unpacked = [unpack(part, options) for part in parts]
    if len(unpacked) == 1 and unpacked[0].options is options:
        return unpacked[0]
    return merge_contents([Contents(options, EMPTY, None), *unpacked], disjoint=False)


def encode_edges(edges: Hashes, lengths: Int64s, size: int) -> tuple[Bytes, Int64s]:
    """Rice-codes lists of cells, each ending in its cutoff. Also returns each list's byte count."""
    precision, byte_counts = cells.get_precision(size), np.empty(len(lengths), np.int64)
    numbers, data = cells.encode_edges(edges, precision), np.empty(0, np.uint8)
    data = np.zeros(bytes_io.encode_cells(numbers, lengths, precision, data, byte_counts), np.uint8)
    bytes_io.encode_cells(numbers, lengths, precision, data, byte_counts)
    return data, byte_counts


def decode_edges(data: Bytes, offsets: Int64s, lengths: Int64s, size: int) -> Hashes:
    """The inverse of `encode_edges`. Raises ValueError for bytes that it cannot have written."""
    precision = cells.get_precision(size)
    min_bit_counts = lengths + np.minimum.outer(lengths, 1 << np.arange(precision)).sum(axis=1)
    if (min_bit_counts <= 8 * np.diff(offsets)).all():  # This also bounds the memory.
        numbers = np.empty(lengths.sum(), np.int64)
        if bytes_io.decode_cells(data, offsets[:-1], offsets[1:], lengths, precision, numbers):
            return cells.decode_edges(numbers, precision)
    raise ValueError("its length does not fit its cells, or a cell is out of range")
