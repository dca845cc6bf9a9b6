"""`byte_format` for a column of sketches with hashed scores, no values and the same options."""

import zlib
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cvm_beam.sketch import byte_format
from cvm_beam.sketch.arrays import from_binary_array, get_binary_buffers, to_binary_array
from cvm_beam.sketch.byte_format import ID_TYPE_SHIFT
from cvm_beam.sketch.compact import cells, packing
from cvm_beam.sketch.hash_lists import HashLists, concatenate_lists
from cvm_beam.sketch.kernels import bytes_io
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.seen_values import ANY_TYPE, NON_TEXT, TEXT, get_counted_types
from cvm_beam.sketch.state import EMPTY

_COMMON_FIELDS = [("magic", "V4"), ("version", "u1")]
_COMPACT_PREFIX = np.dtype([*_COMMON_FIELDS, ("seed", "<u4")])
_FULL_HEADER = np.dtype(
    [*_COMMON_FIELDS, ("options", "V7"), ("count", "<u4"), ("seed", "<u8"), ("cutoff", "<u8")]
)
_PACKED_HEADER = np.dtype([("size", "<u4"), ("count_and_flag", "<u4")])
_CHECKSUM_BYTES = 4
_MAX_SKETCH_BYTES = 1 << 30  # With no stop, `binary_slice` overflows as it sizes its output.


def write_column(lists: HashLists, options: Options) -> pa.Array:
    """Returns each sketch's bytes. `lists` must be as `fit_lists` returns them."""
    template = byte_format.write(Contents(options, EMPTY, None))
    header_type = _COMPACT_PREFIX if options.compact else _FULL_HEADER
    headers = np.frombuffer(template, header_type, 1).repeat(len(lists.lengths))
    headers["version"] |= get_counted_types(lists.get_value_counts()) % ANY_TYPE << ID_TYPE_SHIFT
    if options.compact:
        bodies = _join_rows(to_binary_array(headers), pack_column(lists, options))
    else:
        headers["count"], headers["cutoff"] = lists.lengths, lists.get_cutoffs()
        bodies = _join_rows(to_binary_array(headers), to_binary_array(lists.hashes, lists.lengths))
    return _join_rows(bodies, to_binary_array(_compute_checksums(bodies)))


def read_column(column: pa.Array, options: Options) -> HashLists:
    """Raises ValueError unless every row is a valid sketch with these options."""
    template = byte_format.write(Contents(options, EMPTY, None))
    _require(not column.null_count and (_get_lengths(column) >= len(template)).all())
    # The CRC of any bytes followed by their own CRC is a constant.
    _require((_compute_checksums(column) == zlib.crc32(template)).all())
    header_type = _COMPACT_PREFIX if options.compact else _FULL_HEADER
    headers, _ = from_binary_array(pc.binary_slice(column, 0, header_type.itemsize), header_type)
    expected = np.frombuffer(template, header_type, 1)
    constant_fields = ("magic", "seed") if options.compact else ("magic", "seed", "options")
    _require(all((headers[name] == expected[name]).all() for name in constant_fields))
    id_types, versions = np.divmod(headers["version"], 1 << ID_TYPE_SHIFT)
    _require(((versions == expected["version"]) & (id_types < ANY_TYPE)).all())
    bodies = pc.binary_slice(column, header_type.itemsize, -_CHECKSUM_BYTES)
    if options.compact:
        lists = unpack_column(bodies, options)
    else:
        cutoffs = headers["cutoff"].copy()
        _require(((cutoffs <= ONE) & (options.round_down(cutoffs) == cutoffs)).all())
        lists = _read_hashes(bodies, headers["count"], cutoffs, options.size)
    may_have_type = np.column_stack([id_types != NON_TEXT, id_types != TEXT])
    return lists._replace(value_counts=np.where(may_have_type, lists.get_value_counts(), 0))


def pack_column(lists: HashLists, options: Options) -> pa.Array:
    """`packing.pack` for every list."""
    is_rounded = lists.get_cutoffs() < ONE
    headers = np.empty(len(is_rounded), _PACKED_HEADER)
    headers["size"], headers["count_and_flag"] = options.size, 2 * lists.lengths + is_rounded
    exact = lists.take(np.arange(len(is_rounded)), lists.lengths * ~is_rounded)
    rounded = lists.take(np.flatnonzero(is_rounded))
    edges = np.insert(rounded.hashes, rounded.lengths.cumsum(), rounded.get_cutoffs())
    byte_counts = np.zeros(len(is_rounded), np.int64)
    data, byte_counts[is_rounded] = packing.encode_edges(edges, rounded.lengths + 1, options.size)
    bodies = to_binary_array(exact.hashes, exact.lengths), to_binary_array(data, byte_counts)
    return _join_rows(to_binary_array(headers), *bodies)


def unpack_column(column: pa.Array, options: Options) -> HashLists:
    """`packing.unpack` for every row. Raises ValueError unless all have the size of `options`."""
    _require((_get_lengths(column) >= _PACKED_HEADER.itemsize).all())
    header_bytes = pc.binary_slice(column, 0, _PACKED_HEADER.itemsize)
    headers, _ = from_binary_array(header_bytes, _PACKED_HEADER)
    _require((headers["size"] == options.size).all())
    counts, flags = np.divmod(headers["count_and_flag"].astype(np.int64), 2)
    bodies = pc.binary_slice(column, _PACKED_HEADER.itemsize, _MAX_SKETCH_BYTES)
    exact_rows, rounded_rows = np.flatnonzero(flags == 0), np.flatnonzero(flags)
    cutoffs = np.full(len(exact_rows), ONE, np.uint64)
    max_count = options.max_exact_count
    exact = _read_hashes(bodies.take(exact_rows), counts[exact_rows], cutoffs, max_count)
    counts = counts[rounded_rows]
    _require((counts <= cells.get_capacity(options.size)).all())
    data, offsets = get_binary_buffers(bodies.take(rounded_rows))
    edges = packing.decode_edges(data, offsets, counts + 1, options.size)
    last_indexes = (counts + 1).cumsum() - 1
    rounded = HashLists(counts, np.delete(edges, last_indexes), edges[last_indexes])
    return concatenate_lists([exact, rounded]).take(np.append(exact_rows, rounded_rows).argsort())


def _read_hashes(bodies: pa.Array, counts: NDArray, cutoffs: NDArray, max_count: int) -> HashLists:
    _require(((_get_lengths(bodies) == 8 * counts.astype(np.int64)) & (counts <= max_count)).all())
    hashes, lengths = from_binary_array(bodies, np.uint64)
    last_indexes = lengths.cumsum()[lengths > 0] - 1
    is_ascending = np.append(hashes[:-1] < hashes[1:], True)
    is_ascending[last_indexes] = hashes[last_indexes] < cutoffs[lengths > 0]
    _require(is_ascending.all())
    return HashLists(lengths, hashes, cutoffs)


def _require(is_valid: bool | np.bool_) -> None:
    if not is_valid:
        raise ValueError("a sketch in this column is corrupt, or has other options than the first")


def _get_lengths(column: pa.Array) -> NDArray[np.int64]:
    return np.diff(get_binary_buffers(column)[1])


def _join_rows(*columns: pa.Array | pa.Scalar) -> pa.Array:
    return pc.binary_join_element_wise(*columns, pa.scalar(b"", pa.large_binary()))


def _compute_checksums(column: pa.Array) -> NDArray[np.uint32]:
    (data, offsets), checksums = get_binary_buffers(column), np.empty(len(column), np.uint32)
    bytes_io.compute_checksums(data, offsets[:-1], offsets[1:], _build_crc_tables(), checksums)
    return checksums


@cache
def _build_crc_tables() -> NDArray[np.uint32]:
    """Entry 256 * n + byte is the raw CRC of that byte followed by n zero bytes."""
    messages = [bytes([byte]) + bytes(zero_count) for zero_count in range(8) for byte in range(256)]
    return ~np.array([zlib.crc32(message, 0xFFFFFFFF) for message in messages], np.uint32)
