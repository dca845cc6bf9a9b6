"""DuckDB functions that merge, compare and count stored sketches."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.normalization import to_plain
from cvm_beam.results.schema import round_counts
from cvm_beam.results.sketch_encoding import decode_sketches
from cvm_beam.sketch.accuracy import validate_fraction
from cvm_beam.sketch.arrays import Floats, Int64s
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn
from cvm_beam.sketch.options import ONE

type _Decoder = Callable[[pa.Array], tuple[Int64s, SketchColumn]]


def register_sql_functions(
    connection: Any, *, confidence: float = 0.95, seed: int | None = None, size: int | None = None
) -> None:
    """Adds functions on sketches to a DuckDB connection. They give the numbers of `rollup`.

    The aggregate `cvm_union_agg(sketch)`, `cvm_intersect(a, b)` and `cvm_difference(a, b)` return
    sketches. `cvm_estimate`, `cvm_lower` and `cvm_upper` count one. A sketch may be a BLOB or
    base64 text, ours or Theta, and NULL is the empty set. The functions see only the bytes, so
    they make none of the checks of `rollup` on measures, definitions, ids and gaps.

    Args:
        connection: A `duckdb.DuckDBPyConnection`. Registering again replaces the functions.
        confidence: Of the bounds.
        seed: The hash seed of Theta sketches, which do not record it.
        size: The size of Theta sketches. Larger sketches of either format shrink to it.

    Example:
        >>> from cvm_beam import Query, count
        >>> events = pa.table({"user": ["ann", "bo", "ann"], "page": ["/", "/", "/shop"]})
        >>> connection = duckdb.connect()
        >>> register_sql_functions(connection)
        >>> pages = connection.from_arrow(count(events, Query("user", "page", keep_sketch=True)))
        >>> pages.aggregate("cvm_estimate(cvm_union_agg(sketch))").fetchall()
        [(2,)]
    """
    confidence = validate_fraction("confidence", confidence)
    decode = partial(decode_sketches, seed=seed, size=size)

    def count_sketches(index: int, cells: pa.Array) -> pa.Array:
        present, sketches = decode(cells)
        counts = pa.array(round_counts(*sketches.estimate(confidence))[index])
        return _scatter_cells(counts, present, len(cells)).fill_null(0)

    functions: dict[str, tuple[Callable[..., pa.Array], str]] = {
        "cvm_estimate": (lambda cells: count_sketches(0, cells), "BIGINT"),
        "cvm_lower": (lambda cells: count_sketches(1, cells), "BIGINT"),
        "cvm_upper": (lambda cells: count_sketches(2, cells), "BIGINT"),
        "cvm_union_list": (lambda lists: _unite_lists(decode, lists), "BLOB"),
        "cvm_intersect": (lambda a, b: _combine_pairs(decode, True, a, b), "BLOB"),
        "cvm_difference": (lambda a, b: _combine_pairs(decode, False, a, b), "BLOB"),
    }
    for name, (function, return_type) in functions.items():
        with contextlib.suppress(duckdb.InvalidInputException):  # It is not registered yet.
            connection.remove_function(name)
        # Without parameter types, DuckDB accepts any, and takes their number from the signature.
        connection.create_function(
            name, function, None, return_type, type="arrow", null_handling="special"
        )
    # A Python function cannot be an aggregate, so DuckDB collects each group's sketches first.
    connection.execute(
        "create or replace temporary macro cvm_union_agg(sketch) as cvm_union_list(list(sketch))"
    )


def _unite_lists(decode: _Decoder, lists: pa.Array) -> pa.Array:
    lists = to_plain(lists)
    if pa.types.is_null(lists.type):
        return pa.nulls(len(lists), pa.large_binary())
    present, sketches = decode(lists.flatten())
    owners = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())
    rows, groups = np.unique(owners[present], return_inverse=True)
    return _scatter_cells(sketches.union(groups, len(rows)).to_bytes(), rows, len(lists))


def _combine_pairs(decode: _Decoder, is_shared: bool, left: pa.Array, right: pa.Array) -> pa.Array:
    (left_rows, first), (right_rows, second) = decode(left), decode(right)
    rows, first_rows, second_rows = np.intersect1d(left_rows, right_rows, return_indices=True)
    combined = (first.intersect if is_shared else first.subtract)(first_rows, second, second_rows)
    limits = first.estimate(0.5)[0, first_rows]
    if is_shared:
        limits = np.minimum(limits, second.estimate(0.5)[0, second_rows])
    cells = _scatter_cells(_limit_estimates(combined, limits).to_bytes(), rows, len(left))
    if is_shared:
        return cells
    return pc.coalesce(cells, _scatter_cells(first.to_bytes(), left_rows, len(left)))


def _limit_estimates(sketches: SketchColumn, limits: Floats) -> SketchColumn:
    """Raises the cutoff of each subset whose estimate exceeds its superset's, until they agree.

    Bytes cannot carry a limit in any other way.
    """
    if not isinstance(sketches, ArraySketchColumn):
        columns = [SketchColumn.from_sketches([each]) for each in sketches.to_sketches()]
        for index, column in enumerate(columns):
            if isinstance(column, ArraySketchColumn):
                columns[index] = _limit_estimates(column, limits[index : index + 1])
        return SketchColumn.concatenate(columns or [sketches])
    cutoffs, lengths = sketches.lists.get_cutoffs().copy(), sketches.lengths
    rows = np.flatnonzero(sketches.estimate(0.5)[0] > limits)
    raised = np.minimum(lengths[rows] / limits[rows], 1 - 2.0**-32) * float(ONE)
    cutoffs[rows] = np.maximum(cutoffs[rows], sketches.options.round_down(raised.astype(np.uint64)))
    return ArraySketchColumn(sketches.lists._replace(cutoffs=cutoffs), sketches.options)


def _scatter_cells(cells: pa.Array, rows: Int64s, row_count: int) -> pa.Array:
    return cells.take(pc.index_in(np.arange(row_count), pa.array(rows)))
