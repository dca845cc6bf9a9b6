"""The rule of `values`, applied to a whole column at once."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.sketch.arrays import Hashes, Int64s, get_binary_buffers
from cvm_beam.sketch.hashing.values import (
    IMMUTABLE,
    NULL,
    TICKS_PER_SECOND,
    Tag,
    estimate_bytes,
    freeze,
    get_tagged_seed,
    hash_value,
)
from cvm_beam.sketch.kernels import murmur

BYTE_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_NULL = np.uint64(NULL)
# Below this many values, numpy's fixed cost is more than a loop's.
_MIN_VECTORIZED_ROWS = 128
_BLOCK_BYTES = 1 << 24
_MIN_THREADED_CHUNK_ROWS = 1 << 15
_ARROW_TYPES = {str: "large_string", bytes: "large_binary", int: "int64", float: "float64"}


class TupleColumns(NamedTuple):
    """Columns whose rows count as tuples. As in SQL, a row with any null is skipped."""

    columns: Sequence[Column]


class DecimalText(NamedTuple):
    """A column of integers whose rows count as their decimal text."""

    integers: pa.Array


type Column = pa.Array | np.ndarray | list[Any] | TupleColumns | DecimalText


def as_column(values: Any) -> Iterable[Any]:
    """pandas and Polars columns as Arrow or numpy ones, and any other iterable as it is."""
    if isinstance(values, str | bytes | bytearray):
        raise TypeError("update takes many values; to count one string, use add")
    if isinstance(values, pa.Table | pa.RecordBatch) or type(values).__name__ == "DataFrame":
        raise TypeError('update takes one column, not a table; pass table["name"]')
    if type(values).__module__.startswith("pandas"):
        # Arrow would force mixed objects into one type, and round large integers on the way.
        with contextlib.suppress(pa.ArrowException, TypeError, OverflowError):
            is_mixed = values.dtype == object
            return np.asarray(values) if is_mixed else pa.array(values, from_pandas=True)
        return list(values)
    if hasattr(values, "to_arrow"):
        return list(values) if has_no_arrow_form(values) else values.to_arrow()
    return values


def has_no_arrow_form(series: Any) -> bool:
    """Polars hands Arrow the addresses of Python objects, such as UUIDs, and not their values."""
    return str(getattr(series, "dtype", "")) in ("Object", "Int128", "UInt128")


def count_unboxed_rows(values: Iterable[Any]) -> int:
    """The rows of a column that holds no Python objects, and so is worth threads. Otherwise 0."""
    if isinstance(values, np.ndarray):
        return len(values) if values.ndim == 1 and values.dtype.kind in "biufM" else 0
    if isinstance(values, pa.ChunkedArray):  # A short chunk is not worth a thread.
        return sum(len(chunk) for chunk in values.chunks if len(chunk) >= _MIN_THREADED_CHUNK_ROWS)
    return len(values) if isinstance(values, pa.Array) else 0


def split_into_blocks(values: Iterable[Any], first_rows: int, max_rows: int) -> Iterator[Column]:
    """Splits an iterable into lists, or a column into slices that double up to `max_rows`."""
    if not isinstance(values, pa.ChunkedArray | pa.Array | np.ndarray):
        yield from _split_into_lists(values, first_rows)
        return
    rows = first_rows
    for chunk in values.chunks if isinstance(values, pa.ChunkedArray) else [values]:
        start = 0
        while start < len(chunk):
            yield chunk[start : start + rows]
            start, rows = start + rows, min(2 * rows, max_rows)


def _split_into_lists(values: Iterable[Any], max_rows: int) -> Iterator[list[Any]]:
    remaining, rows = iter(values), _MIN_VECTORIZED_ROWS
    if isinstance(values, list | tuple | range | set):
        while block := list(islice(remaining, max_rows)):
            yield block
        return
    # A generator may refill one object, so mutable values are frozen. Only this block keeps its
    # values alive, so the block is limited in bytes as well as in rows.
    while block := [x if type(x) in IMMUTABLE else freeze(x) for x in islice(remaining, rows)]:
        probed = block[:: max(1, len(block) // 16)]
        fitting = _BLOCK_BYTES * len(probed) // sum(map(estimate_bytes, probed))
        rows = max(1, min(max_rows, 8 * rows, fitting))
        yield block


def hash_column(column: Column, seed: int) -> Hashes:
    """A hash for each row, NULL for nulls."""
    if isinstance(column, TupleColumns):
        parts = [hash_column(part, seed) for part in column.columns]
        hashes = _hash_tagged(Tag.FIELDS, parts, seed)
        for part in parts:
            hashes[part == _NULL] = _NULL
        return hashes
    if isinstance(column, DecimalText):
        return _hash_decimal_text(column.integers, seed)
    values = _convert_numpy(column) if isinstance(column, np.ndarray) else column
    return _hash_list(values, seed) if isinstance(values, list) else _hash_arrow(values, seed)


def hash_below(column: Column, seed: int, limit: int) -> tuple[Int64s, Hashes]:
    """Returns the indexes of the rows whose hash is below `limit`, and those hashes."""
    hashes = hash_column(column, seed)
    rows = np.flatnonzero(hashes < np.uint64(limit))
    return rows, hashes[rows]


def take_values(column: Column, rows: Int64s) -> list[Any]:
    """Some rows of a column as Python values that hash as those rows did."""
    if isinstance(column, TupleColumns):
        return list(zip(*(take_values(part, rows) for part in column.columns), strict=True))
    if isinstance(column, DecimalText):
        return take_values(column.integers.take(rows).cast(pa.string()), np.arange(len(rows)))
    if isinstance(column, list | np.ndarray):
        return [column[row] for row in rows.tolist()]
    if pa.types.is_dictionary(column.type):
        return take_values(column.dictionary, column.indices.take(rows).to_numpy().astype(np.intp))
    if pa.types.is_time64(column.type):  # Python's times have no nanoseconds.
        return list(column.take(rows))
    return list(normalize_layout(column).take(rows).to_pylist())


def normalize_layout(array: pa.Array) -> pa.Array:
    """Returns the same values in a layout that all of Arrow's kernels accept."""
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    if pa.types.is_binary_view(array.type) or pa.types.is_fixed_size_binary(array.type):
        return array.cast(pa.large_binary())
    if pa.types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        return pc.run_end_decode(array)
    return array


def _convert_numpy(array: np.ndarray) -> pa.Array | list[Any]:
    if array.ndim != 1:
        return list(array)
    if array.dtype.kind in "OSUTV":
        return list(array.tolist())
    try:
        return pa.array(array, from_pandas=array.dtype.kind in "Mm")
    except pa.ArrowException:  # Arrow lacks its byte order, width or time unit.
        return list(array)


def _hash_each(values: Iterable[Any], seed: int) -> Hashes:
    return np.array([hash_value(value, seed) for value in values], np.uint64)


def _hash_list(values: list[Any], seed: int) -> Hashes:
    if len(values) < _MIN_VECTORIZED_ROWS:
        return _hash_each(values, seed)
    with contextlib.suppress(TypeError, UnicodeEncodeError):
        # For text, `join` is several times faster than Arrow's conversion.
        data = np.frombuffer("\0".join(values).encode(), np.uint8)
        if len(ends := np.flatnonzero(data == 0)) == len(values) - 1:  # No value has a separator.
            offsets = np.concatenate([[-1], ends, [len(data)]]) + 1
            murmur.hash_strings(data, offsets, 1, seed, hashes := np.empty(len(values), np.uint64))
            return hashes
    classes = set(map(type, values)) - {type(None)}
    if len(classes) == 1 and (arrow_type := _ARROW_TYPES.get(classes.pop())) is not None:
        # This fails for a very large integer, or text that is not valid Unicode.
        with contextlib.suppress(OverflowError, UnicodeEncodeError, pa.ArrowInvalid):
            return _hash_arrow(pa.array(values, arrow_type), seed)
    return _hash_each(values, seed)


def _hash_decimal_text(array: pa.Array, seed: int) -> Hashes:
    if array.type == pa.uint64() or array.null_count == len(array):
        return _hash_arrow(array.cast(pa.string()), seed)
    hashes = np.empty(len(array), np.uint64)
    murmur.hash_decimal_text(_get_slots(array.cast(pa.int64()), np.int64), seed, hashes)
    return _mark_nulls(hashes, array)


def _hash_arrow(array: pa.Array, seed: int) -> Hashes:
    if array.null_count == len(array):
        return np.full(len(array), _NULL)
    array = normalize_layout(array.cast(pa.int8()) if pa.types.is_boolean(array.type) else array)
    kind = array.type
    if pa.types.is_dictionary(kind):
        if len(array.dictionary) > len(array):
            return _hash_arrow(normalize_layout(array.dictionary).take(array.indices), seed)
        entries = _hash_arrow(array.dictionary, seed)
        indexes = _get_slots(array.indices, kind.index_type.to_pandas_dtype())
        return _mark_nulls(entries.take(indexes.astype(np.intp), mode="clip"), array.indices)
    if kind in BYTE_TYPES:
        hashes = np.empty(len(array), np.uint64)
        murmur.hash_strings(*get_binary_buffers(array), 0, seed, hashes)
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        hashes = _hash_numbers(_get_slots(array, kind.to_pandas_dtype()), seed)
    elif pa.types.is_date(kind):
        days = _get_slots(array.cast(pa.date32(), safe=False), np.int32)
        hashes = _hash_tagged(Tag.DATE, [days], seed)
    elif pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind):
        tag = Tag.TIME_OF_DAY if pa.types.is_time(kind) else Tag.DURATION
        if pa.types.is_timestamp(kind):
            tag = Tag.INSTANT if kind.tz else Tag.WALL_TIME
        rate = TICKS_PER_SECOND[kind.unit]
        seconds, ticks = np.divmod(_get_slots(array, f"i{kind.byte_width}"), np.int64(rate))
        hashes = _hash_tagged(tag, [seconds, ticks * (10**9 // rate)], seed)
    else:
        return _hash_each(array.to_pylist(), seed)
    return _mark_nulls(hashes, array)


def _hash_numbers(numbers: np.ndarray, seed: int) -> Hashes:
    """A whole number is hashed as an int64 if it fits one, and any other float as its bits."""
    hashes = np.empty(len(numbers), np.uint64)
    if numbers.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            numbers = numbers.astype(np.float64, copy=False)
            is_whole = numbers == np.floor(numbers)
            is_too_large = is_whole & ((numbers < -(2.0**63)) | (numbers >= 2.0**63))
            words = np.where(is_whole, numbers.astype(np.int64), numbers.view(np.int64))
    else:
        words = numbers.astype(np.int64, copy=False)
        is_too_large = (words if numbers.dtype == np.uint64 else words[:0]) < 0
    murmur.hash_words(words.view(np.uint64), 1, seed, hashes)
    rows = np.flatnonzero(is_too_large)
    hashes[rows] = _hash_each(numbers[rows].tolist(), seed)
    return np.where(np.isnan(numbers), _NULL, hashes) if numbers.dtype.kind == "f" else hashes


def _hash_tagged(tag: Tag, columns: list[np.ndarray], seed: int) -> Hashes:
    hashes = np.full(len(columns[0]), int(tag), np.uint64)
    words = np.stack([hashes, *columns], axis=1, dtype=np.uint64, casting="unsafe")
    murmur.hash_words(words.ravel(), words.shape[1], get_tagged_seed(seed), hashes)
    return hashes


def _mark_nulls(hashes: Hashes, array: pa.Array) -> Hashes:
    if array.null_count:
        hashes[array.is_null().to_numpy(zero_copy_only=False)] = _NULL
    return hashes


def _get_slots(array: pa.Array, dtype: Any) -> np.ndarray:
    """Returns the array's fixed-width slots without a copy. Those of nulls hold anything."""
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]
