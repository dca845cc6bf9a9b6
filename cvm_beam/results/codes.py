"""Dictionary-encoded columns, so that Python code runs once for each distinct value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvm_beam.engine.group_index import group_rows
from cvm_beam.sketch.arrays import Int64s, compute_offsets

type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Encoded[Value]:
    """Row i has the value `values[codes[i]]`."""

    codes: Int64s
    values: Sequence[Value]

    def __getitem__(self, row: int) -> Value:
        return self.values[int(self.codes[row])]

    def take(self, rows: Int64s | Mask) -> Encoded[Value]:
        return Encoded(self.codes[rows], self.values)

    def map[Result](self, function: Callable[[Value], Result]) -> Encoded[Result]:
        """Equal results share a code."""
        known: dict[Result, int] = {}
        codes = [known.setdefault(function(value), len(known)) for value in self.values]
        return Encoded(np.array(codes, np.int64)[self.codes], list(known))

    def test(self, predicate: Callable[[Value], object] = bool) -> Mask:
        return np.array([bool(predicate(value)) for value in self.values], np.bool_)[self.codes]

    def list_distinct(self) -> list[Value]:
        """Returns the values that some row has."""
        return [self.values[code] for code in np.flatnonzero(np.bincount(self.codes)).tolist()]

    def to_arrow(self, data_type: pa.DataType | None = None) -> pa.Array:
        return pa.array(self.values, data_type or pa.string()).take(self.codes)


def encode_rows(*columns: Encoded[Any] | np.ndarray | pa.Array) -> Encoded[Any]:
    """Returns each row as a tuple. The values are in the order in which they first occur."""
    encoded = [_encode_texts(x) if isinstance(x, pa.Array) else x for x in columns]
    groups, first_rows = group_in_order([x.codes if isinstance(x, Encoded) else x for x in encoded])
    cells = (
        [x[row] for row in first_rows] if isinstance(x, Encoded) else x[first_rows].tolist()
        for x in encoded
    )
    return Encoded(groups, list(zip(*cells, strict=True)))


def _encode_texts(texts: pa.Array) -> Encoded[Any]:
    encoded = texts.dictionary_encode(null_encoding="encode")
    return Encoded(encoded.indices.to_numpy(), encoded.dictionary.to_pylist())


def group_in_order(columns: Sequence[Any]) -> tuple[Int64s, Int64s]:
    """Returns each row's group and each group's first row, by which the groups are numbered."""
    groups, examples = group_rows(
        [x.astype(np.int64, copy=False) if isinstance(x, np.ndarray) else x for x in columns]
    )
    np.minimum.at(examples, groups, np.arange(len(groups)))
    return examples.argsort().argsort()[groups], np.sort(examples)


def join_indexes(left: Int64s, right: Int64s) -> tuple[Int64s, Int64s]:
    """Returns every pair of indexes (i, j) for which `left[i] == right[j]`, in order."""
    order = right.argsort(kind="stable")
    starts, ends = (right[order].searchsorted(left, side) for side in ("left", "right"))
    left_indexes = np.repeat(np.arange(len(left)), ends - starts)
    shifts = starts - compute_offsets(ends - starts)[:-1]
    return left_indexes, order[np.arange(len(left_indexes)) + shifts[left_indexes]]


def explode_rows[Item](lists: Encoded[Sequence[Item]]) -> tuple[Int64s, Encoded[Item]]:
    """Returns the row of each item of each row's list, and those items."""
    owners = np.repeat(np.arange(len(lists.values)), list(map(len, lists.values)))
    rows, codes = join_indexes(lists.codes, owners)
    return rows, Encoded(codes, [item for items in lists.values for item in items])
