"""Assigns an index to each distinct row of key columns, without a Python object for any row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.engine.keys import LABEL, KeyColumn, is_broadcast, take_numbers, to_labels
from cvm_beam.sketch.arrays import Int64s, get_binary_buffers, to_binary_array
from cvm_beam.sketch.hashing.columns import hash_column, normalize_layout
from cvm_beam.sketch.kernels import grouping

_MAX_KEY_COUNT = 1 << 31
_MAX_LOAD_FACTOR = 0.75
_SEED = 1  # With the seed of `partition_hash`, one shard's keys would collide in few slots.
_ROWS_PER_INSERTION = 1 << 16
# glibc gives an allocation of the second size its own mapping, which takes no memory until it is
# written and leaves no hole in the heap. An array of the first size grows straight to that.
_LARGE_BYTES, _MAPPED_BYTES = 1 << 21, 1 << 25


class Grouping(NamedTuple):
    """`groups` has each row's group index, and `examples` has the index of a row of each group."""

    groups: Int64s
    examples: Int64s


class _Digit(NamedTuple):
    """One column's part of a dense code: its value, or its dictionary index, minus `lowest`."""

    lowest: int
    radix: int
    dictionary: pa.Array | None


class GroupIndex:
    """A growing set of rows. The first column holds integers, and the others integers or labels.

    Each column after the first has a hash table. Its key is that column's value together with the
    row's index in the previous table, so rows are always compared by their real values.
    """

    def __init__(self) -> None:
        self._tables: list[_KeyTable] = []
        self._is_numeric: list[bool] = []
        self._digits: list[_Digit] = []
        self._index_by_code = np.empty(0, np.int64)

    def __len__(self) -> int:
        return self._tables[-1].key_count if self._tables else 0

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self._tables)

    def add(self, columns: Sequence[KeyColumn]) -> Int64s:
        """Returns each row's index. Every call must pass the same kinds of column."""
        if (dense := _compute_dense_codes(columns)) is None:
            return self._insert(columns)
        codes, digits = dense
        if digits != self._digits:  # The batches of one Parquet row group share their codes.
            self._digits = digits
            self._index_by_code = np.full(math.prod(digit.radix for digit in digits), -1)
        # One row of each new code is inserted, and the others look up its index.
        rows = np.empty(len(self._index_by_code), np.int64)
        if len(rows := rows[: grouping.find_new_codes(codes, self._index_by_code, rows)]):
            rows = rows[codes[rows].argsort()]  # A stream then writes earlier windows first.
            self._index_by_code[codes[rows]] = self._insert([_take(x, rows) for x in columns])
        return self._index_by_code.take(codes, mode="clip")

    def get_columns(self) -> list[KeyColumn]:
        """Returns the distinct rows, in the order of their indexes."""
        if not self._is_numeric:
            return [self._tables[0].get_prefixes()]
        columns: list[KeyColumn] = []
        for table, is_numeric in zip(self._tables, self._is_numeric, strict=True):
            prefixes = table.get_prefixes()
            columns = [column.take(prefixes) for column in columns] or [prefixes]
            columns.append(table.get_numbers() if is_numeric else table.get_labels())
        return columns

    def _insert(self, columns: Sequence[KeyColumn]) -> Int64s:
        indexes, *others = columns
        if not self._tables:
            self._is_numeric = [isinstance(column, np.ndarray) for column in others]
            self._tables = [_KeyTable() for _ in range(max(len(others), 1))]
        others = others or [pa.nulls(len(indexes), LABEL)]
        for table, column in zip(self._tables, others, strict=True):
            if isinstance(column, np.ndarray):
                column = to_binary_array(column.astype(np.int64, copy=False))
            indexes = table.insert(np.ascontiguousarray(indexes, np.int64), to_labels(column))
        return indexes


def group_rows(columns: Sequence[KeyColumn]) -> Grouping:
    """Gives equal rows the same group."""
    row_count = len(columns[0])
    varying = [x for x in columns if not (isinstance(x, np.ndarray) and _is_constant(x))]
    if not varying or not isinstance(varying[0], np.ndarray):
        varying.insert(0, np.broadcast_to(np.int64(0), row_count))
    index = GroupIndex()
    groups = index.add(varying)
    examples = np.empty(len(index), np.int64)
    examples[groups] = np.arange(row_count)
    return Grouping(groups, examples)


def find_rows(rows: Sequence[KeyColumn], among: Sequence[KeyColumn]) -> Int64s:
    """Returns the index of each row in `among`, or -1."""
    index = GroupIndex()

    def add_rows(columns: Sequence[KeyColumn]) -> Int64s:
        converted = [x if getattr(x, "type", None) == LABEL else np.asarray(x) for x in columns]
        return index.add([np.zeros(len(columns[0]), np.int64), *converted])

    known, found = add_rows(among), add_rows(rows)
    positions = np.full(len(index), -1)
    positions[known] = np.arange(len(known))
    return positions[found]


def grow_array(array: np.ndarray, length: int) -> np.ndarray:
    """Returns the array or a copy with at least `length` items. New items are zeros."""
    if len(array) >= length:
        return array
    min_length = _MAPPED_BYTES // array.itemsize if length * array.itemsize > _LARGE_BYTES else 0
    grown = np.zeros(max(length, 2 * len(array), min_length), array.dtype)
    grown[: len(array)] = array
    return grown


class _KeyTable:
    """The arrays of the hash table in `kernels/grouping.py`."""

    def __init__(self) -> None:
        self.key_count = 0
        self._slots = np.zeros(1, np.uint64)
        self._prefixes, self._offsets = np.empty(0, np.int64), np.zeros(1, np.int64)
        self._data, self._is_valid = np.empty(0, np.uint8), np.empty(0, np.uint8)

    @property
    def nbytes(self) -> int:
        """For each key: its bytes, prefix and offset, and two slots."""
        return int(self._offsets[self.key_count]) + 32 * self.key_count

    def get_prefixes(self) -> Int64s:
        return self._prefixes[: self.key_count]

    def get_numbers(self) -> Int64s:
        return self._data[: 8 * self.key_count].view(np.int64)

    def get_labels(self) -> pa.Array:
        count = self.key_count
        validity = np.packbits(self._is_valid[:count], bitorder="little")
        buffers = validity, self._offsets[: count + 1], self._data[: self._offsets[count]]
        return pa.Array.from_buffers(LABEL, count, list(map(pa.py_buffer, buffers)))

    def insert(self, prefixes: Int64s, labels: pa.Array) -> Int64s:
        indexes = np.empty(len(labels), np.int64)
        for start in range(0, len(labels), _ROWS_PER_INSERTION):
            rows = slice(start, start + _ROWS_PER_INSERTION)
            data, offsets = get_binary_buffers(labels[rows])
            self._reserve(len(offsets) - 1, int(offsets[-1] - offsets[0]))
            keys = prefixes[rows], data, offsets, hash_column(labels[rows], _SEED)
            table = self._slots, self._prefixes, self._data, self._offsets, self._is_valid
            arguments: Any = *keys, *table, self.key_count, indexes[rows]
            self.key_count = grouping.find_or_insert_keys(*arguments)
        return indexes

    def _reserve(self, row_count: int, byte_count: int) -> None:
        """Makes room for the case that every row is a new key."""
        capacity = self.key_count + row_count
        if capacity > _MAX_KEY_COUNT:
            raise ValueError(f"the count has more than {_MAX_KEY_COUNT:,} windows and keys")
        self._data = grow_array(self._data, int(self._offsets[self.key_count]) + byte_count + 1)
        self._offsets = grow_array(self._offsets, capacity + 1)
        self._prefixes = grow_array(self._prefixes, capacity)
        self._is_valid = grow_array(self._is_valid, capacity)
        if capacity > _MAX_LOAD_FACTOR * len(self._slots):
            slots = np.zeros(1 << int(capacity / _MAX_LOAD_FACTOR).bit_length(), np.uint64)
            grouping.rehash_slots(self._slots, slots)
            self._slots = slots


def _compute_dense_codes(columns: Sequence[KeyColumn]) -> tuple[Int64s, list[_Digit]] | None:
    """Returns a mixed-radix code for each row, if there are no more possible codes than rows.

    A dictionary that lists a value twice gives its rows two codes.
    """
    row_count, code_count, digits = len(columns[0]), 1, []
    codes = np.broadcast_to(np.int64(0), row_count)
    for column in reversed(columns):  # Text comes last, and ends the attempt at no cost.
        dictionary = None
        if not isinstance(column, np.ndarray):
            if pa.types.is_dictionary(column.type):
                dictionary, column = column.dictionary, column.indices.cast(pa.int32())
                column = column.fill_null(-1) if column.null_count else column
            if not pa.types.is_signed_integer(column.type) or column.null_count:
                return None
            column = column.to_numpy()
        if not len(stored := column[:1] if is_broadcast(column) else column):
            return None
        lowest = int(stored.min())
        digits.append(_Digit(lowest, radix := int(stored.max()) - lowest + 1, dictionary))
        if code_count * radix > row_count:
            return None
        if radix > 1:
            previous, codes = codes, np.subtract(column, lowest, dtype=np.int64)
            if code_count > 1:
                codes *= code_count
                codes += previous
        code_count *= radix
    return np.ascontiguousarray(codes), digits


def _is_constant(numbers: Int64s) -> bool:
    return is_broadcast(numbers) or bool((numbers == numbers[:1]).all())


def _take(column: KeyColumn, rows: Int64s) -> KeyColumn:
    is_numeric = isinstance(column, np.ndarray)
    return take_numbers(column, rows) if is_numeric else normalize_layout(column).take(rows)
