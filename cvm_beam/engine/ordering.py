"""Sorts result rows: numpy sorts by integers first, and the slower Arrow sort breaks ties."""

from collections.abc import Sequence
from itertools import accumulate, compress, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine.keys import LABEL, TEXT_TYPES
from cvm_beam.sketch.arrays import Hashes, Int64s, get_binary_buffers
from cvm_beam.sketch.kernels.grouping import load_sort_prefixes
from cvm_beam.sketch.threads import map_on_threads, release_memory

_TIED_ROWS_PER_TASK = 1 << 15
_SAMPLE_LENGTH, _RANGE_COUNT = 1 << 10, 16


def sort_table(table: pa.Table, sort_keys: Sequence[tuple[str, str]]) -> pa.Table:
    """As `table.sort_by`, with nulls last and equal rows in their order.

    If the caller keeps no reference to `table`, each column is freed once it is copied.
    """
    if not sort_keys:
        return table
    columns = [table[x] if way == "ascending" else pc.negate(table[x]) for x, way in sort_keys]
    order, schema, unsorted = pa.array(compute_sort_order(columns)), table.schema, table.columns
    del table, columns
    # The bounds of exact counts equal the estimates, so they can share one copy.
    is_new = [True, *(not column.equals(previous) for previous, column in pairwise(unsorted))]
    unsorted, taken = list(compress(unsorted, is_new)), []
    pending = (unsorted.pop(0) for _ in range(len(unsorted)))
    for column in map_on_threads(lambda x: x.take(order), pending, len(order)):
        taken.append(column)
        release_memory(len(order))
    return pa.Table.from_arrays([taken[x - 1] for x in accumulate(is_new)], schema=schema)


def compute_sort_order(columns: Sequence[pa.ChunkedArray]) -> Int64s:
    """Returns the row indexes in ascending order, with nulls last. Equal rows keep their order."""
    first = columns[0]
    prefixes: Hashes | Int64s = np.zeros(len(first), np.int64)
    if first.type in TEXT_TYPES and first.null_count < len(first):
        prefixes = _load_prefixes(first.cast(LABEL))
    elif pa.types.is_timestamp(first.type) and not first.null_count:
        prefixes = first.cast(pa.int64()).to_numpy()
    order, prefixes = _sort_integers(prefixes)
    equals_next = prefixes[:-1] == prefixes[1:]
    ties = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
    if not len(ties):
        return order
    prefixes, rows = prefixes[ties], order[ties]
    # Columns are named by position, since Arrow reads a name that starts with a dot as a path.
    names = list(map(str, range(len(columns) + 1)))
    tied = pa.table(
        [*map_on_threads(lambda x: x.take(rows), columns, len(rows)), rows], names=names
    )

    def sort_range(start: int, end: int) -> None:
        indexes = pc.sort_indices(tied[start:end], [(name, "ascending") for name in names])
        order[ties[start:end]] = rows[start:end][indexes.to_numpy()]

    # A range holds whole runs of equal prefixes, and is small enough for the processor's cache.
    starts = np.unique(prefixes.searchsorted(prefixes[::_TIED_ROWS_PER_TASK])).tolist()
    list(map_on_threads(lambda x: sort_range(*x), pairwise([*starts, len(rows)]), len(rows)))
    return order


def _sort_integers(integers: np.ndarray) -> tuple[Int64s, np.ndarray]:
    """Returns the order and the sorted integers. Threads sort the ranges between some pivots."""

    def sort_range(bounds: tuple[int, int]) -> tuple[Int64s, np.ndarray]:
        rows = np.flatnonzero((integers >= bounds[0]) & (integers < bounds[1]))
        order = (selected := integers[rows]).argsort()
        return rows[order], selected[order]

    sample = np.sort(integers[:: len(integers) // _SAMPLE_LENGTH + 1])
    pivots = sample[:: _SAMPLE_LENGTH // _RANGE_COUNT].tolist()
    ranges = map_on_threads(sort_range, pairwise([-(2**63), *pivots, 2**64]), len(integers))
    order, ascending = map(np.concatenate, zip(*ranges, strict=True))
    return order, ascending


def _load_prefixes(labels: pa.ChunkedArray) -> Hashes:
    """Returns the 8 bytes after the labels' common prefix, as integers that sort as they do."""
    lowest, highest = pc.min_max(labels).as_py().values()
    skipped_bytes = next((i for i, byte in enumerate(lowest) if byte != highest[i]), len(lowest))
    prefixes, start = np.empty(len(labels), np.uint64), 0
    for chunk in labels.chunks:
        load_sort_prefixes(
            *get_binary_buffers(chunk), skipped_bytes, prefixes[start:][: len(chunk)]
        )
        start += len(chunk)
    prefixes[labels.is_null().to_numpy()] = 2**64 - 1
    return prefixes
