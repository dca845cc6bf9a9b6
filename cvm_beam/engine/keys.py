"""The columns of a group's key: integers as numpy arrays, and labels.

A label is one item of a key as the engine holds it. Text is its UTF-8 bytes, and anything else
starts with a byte that UTF-8 never has. Two items are the same key exactly when their labels are
equal.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cvm_beam.sketch.arrays import Hashes, Int64s
from cvm_beam.sketch.hashing.columns import hash_column, normalize_layout

LABEL = pa.large_binary()
INTEGER_PREFIX = b"\xff"
TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())

type KeyColumn = pa.Array | Int64s

_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def partition_hash(columns: Sequence[KeyColumn]) -> Hashes:
    """A hash of each row of labels that is the same on every worker."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        is_numbers = isinstance(column, np.ndarray)
        hashes += column.view(np.uint64) if is_numbers else hash_column(column, 0)
        hashes *= _ODD_MULTIPLIER
    hashes ^= hashes >> np.uint64(32)
    hashes *= _ODD_MULTIPLIER
    return hashes


def sort_into_runs(numbers: NDArray[np.integer]) -> tuple[Int64s, list[tuple[int, int]]]:
    """The order that brings equal numbers together, and where each run then starts and ends."""
    order = numbers.argsort(kind="stable")
    changes = np.flatnonzero(np.diff(numbers[order])) + 1
    return order, list(pairwise([0, *changes.tolist(), len(order)])) if len(order) else []


def take_numbers(numbers: Int64s, rows: Int64s) -> Int64s:
    """As `numbers[rows]`, but one number that is broadcast to all rows stays that way."""
    return np.broadcast_to(numbers[:1], len(rows)) if is_broadcast(numbers) else numbers[rows]


def concatenate_column(parts: Sequence[KeyColumn]) -> KeyColumn:
    """One number that is broadcast to all rows stays that way."""
    if not isinstance(parts[0], np.ndarray):
        return pa.concat_arrays(parts)
    filled = [part for part in parts if len(part)]
    if filled and all(is_broadcast(part) and part[0] == filled[0][0] for part in filled):
        return np.broadcast_to(filled[0][:1], sum(map(len, filled)))
    return np.concatenate(parts)


def to_labels(column: pa.Array) -> pa.Array:
    """From text, integers or labels, any of which may be dictionary-encoded."""
    if pa.types.is_dictionary(column.type):
        return to_labels(normalize_layout(column.dictionary).take(column.indices))
    if not pa.types.is_integer(column.type):
        return normalize_layout(column).cast(LABEL)
    digits = column.cast(pa.large_string()).cast(LABEL)
    prefix, separator = pa.scalar(INTEGER_PREFIX, LABEL), pa.scalar(b"", LABEL)
    return pc.binary_join_element_wise(prefix, digits, separator)


def is_broadcast(numbers: NDArray[np.integer]) -> bool:
    return len(numbers) == 1 or (len(numbers) > 1 and numbers.strides == (0,))
