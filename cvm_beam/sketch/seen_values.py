"""How many values went into a sketch, and whether they were text. Two checks depend on that.

42 and "42" hash differently, so a merge of text ids with integer ids would count an id twice.
And no count can exceed its number of values, unless those were chosen for their low hashes.
Counting a value twice only weakens the second check, so replays cause no false error.
"""

import datetime as dt
import math
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from cvm_beam.sketch.arrays import Floats
from cvm_beam.sketch.hashing.columns import (
    BYTE_TYPES,
    Column,
    DecimalText,
    TupleColumns,
    normalize_layout,
)
from cvm_beam.sketch.hashing.values import canonicalize_value

TEXT, NON_TEXT = 1, 2
ANY_TYPE = TEXT | NON_TEXT
"""The id type of mixed ids, and of a sketch that does not record its id type."""

PREFIX_MARKER = 0x81
"""Byte 7 of `SeenValues.to_prefix`. No hash, state header or other prefix has that byte."""
_MAX_COUNT = 2**48 - 1  # In a prefix, it means that the count is unknown.

_TEXT_CLASSES = {str, bytes}
_NON_TEXT_CLASSES = {int, bool, float, tuple, dt.date, dt.datetime, uuid.UUID}

_MAX_RATIO = 1.5
_MIN_LOG_PROBABILITY = -50


class SeenValues(NamedTuple):
    """`value_count` includes duplicates, and is infinite if it is unknown. 0 is no `id_type`."""

    value_count: float = 0
    id_type: int = 0

    def merge(self, other: SeenValues) -> SeenValues:
        return SeenValues(self.value_count + other.value_count, self.id_type | other.id_type)

    def to_prefix(self) -> bytes:
        """Returns the 8 bytes that precede a partial or an accumulator in a runner's state."""
        word = int(min(self.value_count, _MAX_COUNT)) | self.id_type << 48 | PREFIX_MARKER << 56
        return word.to_bytes(8, "little")


UNKNOWN = SeenValues(math.inf, ANY_TYPE)


def split_prefix(data: bytes) -> tuple[SeenValues, bytes]:
    """The inverse of `to_prefix`. State from release 0.3.0 has no prefix."""
    if len(data) < 8 or data[7] != PREFIX_MARKER:
        return UNKNOWN, data
    count = int.from_bytes(data[:6], "little")
    return SeenValues(math.inf if count == _MAX_COUNT else count, data[6]), data[8:]


def encode_prefixes(value_counts: Floats) -> list[bytes]:
    """`SeenValues.to_prefix` for each row of `HashLists.value_counts`."""
    words = np.minimum(value_counts.sum(axis=1), _MAX_COUNT).astype("<u8")
    words |= get_counted_types(value_counts).astype("<u8") << 48 | PREFIX_MARKER << 56
    return list(words.view("V8").tolist())


def get_counted_types(value_counts: Floats) -> NDArray[np.uint8]:
    """Returns the id type of each row of `HashLists.value_counts`."""
    text, non_text = (value_counts > 0).T
    return (text * TEXT | non_text * NON_TEXT).astype(np.uint8)


def get_id_type(value: Any) -> int:
    """Returns TEXT for a value that is hashed as its bytes, 0 for a null, or else NON_TEXT."""
    form = value if type(value) is tuple else canonicalize_value(value)
    return 0 if form is None else TEXT if type(form) in _TEXT_CLASSES else NON_TEXT


def get_column_types(column: Column) -> int | NDArray[np.uint8]:
    """Returns the id type of all the rows that are not null, or else one for each row."""
    if isinstance(column, TupleColumns | DecimalText):
        return TEXT if isinstance(column, DecimalText) else NON_TEXT
    if isinstance(column, np.ndarray) and (column.dtype.kind != "O" or column.ndim > 1):
        return TEXT if column.dtype.kind in "SUT" and column.ndim == 1 else NON_TEXT
    if isinstance(column, pa.Array):
        is_dictionary = pa.types.is_dictionary(column.type)
        data_type = normalize_layout((column.dictionary if is_dictionary else column)[:0]).type
        if not (pa.types.is_union(data_type) or isinstance(data_type, pa.BaseExtensionType)):
            return TEXT if data_type in BYTE_TYPES else NON_TEXT
        column = column.to_pylist()
    classes = set(map(type, column)) - {type(None)}
    if classes <= _TEXT_CLASSES or classes <= _NON_TEXT_CLASSES:
        return TEXT if classes <= _TEXT_CLASSES else NON_TEXT
    return np.fromiter(map(get_id_type, column), np.uint8, len(column))


def check_id_types(id_types: Iterable[int]) -> None:
    """Raises if one sketch has only text ids and another has none."""
    if {TEXT, NON_TEXT} <= set(id_types):
        raise ValueError(
            "cannot combine these sketches: one has ids hashed as text and another as integers "
            'or other non-text values, so 42 and "42" would count as two ids. Count both with '
            "the same type of id: a query hashes text unless --ids (ids=) is integer or native"
        )


def check_value_counts(lower: ArrayLike, kept_counts: ArrayLike, value_counts: ArrayLike) -> None:
    """Raises if a lower bound is further above its number of values than chance can explain."""
    lower, kept_counts, value_counts = np.atleast_1d(lower, kept_counts, value_counts)
    for row in np.flatnonzero((lower > _MAX_RATIO * value_counts) & (value_counts > 0)):
        ratio = lower[row] / value_counts[row]
        # Chernoff's bound on the chance that so few values have this many hashes below the cutoff.
        if kept_counts[row] * (1 - 1 / ratio - math.log(ratio)) < _MIN_LOG_PROBABILITY:
            raise ValueError(
                f"a count has the lower bound {lower[row]:,.0f}, but only "
                f"{value_counts[row]:,.0f} values went into it: its ids were selected for their "
                "low hashes under this seed, as a sketch's sample is. Count with another, private "
                "--seed (seed=)"
            )
