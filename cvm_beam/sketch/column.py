"""`SketchColumn`: merges, set operations and estimates over many sketches at once."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cvm_beam.sketch import column_format, sets
from cvm_beam.sketch.accuracy import estimate_lists
from cvm_beam.sketch.arrays import Floats, Int64s, compute_offsets
from cvm_beam.sketch.hash_lists import HashLists, concatenate_lists, fit_lists, merge_lists
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.seen_values import NON_TEXT, TEXT, SeenValues, get_counted_types
from cvm_beam.sketch.sketch import Sketch, get_contents, merge_sketches
from cvm_beam.sketch.state import State


class SketchRowError(ValueError):
    """The sketch at index `row` of a column cannot be read."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class SketchColumn:
    """An immutable sequence of sketches. Each method equals that of `Sketch`, row by row.

    This class holds a `Sketch` for each row, and so takes any mixture of options. The constructors
    return the much faster `ArraySketchColumn` whenever the options allow it.

    Estimates are arrays of shape (3, rows): the estimates, the lower bounds and the upper bounds.
    """

    def __init__(self, sketches: Sequence[Sketch]) -> None:
        self._sketches = list(sketches)

    @staticmethod
    def from_bytes(
        column: pa.Array | pa.ChunkedArray, read: Callable[[bytes], Sketch] = Sketch.from_bytes
    ) -> SketchColumn:
        """Validates every row, and raises SketchRowError. `read` may accept other formats too."""
        column = column.cast(pa.large_binary())
        if isinstance(column, pa.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        try:
            options = get_contents(Sketch.from_bytes(column[0].as_py())).options
            if _fits_arrays(options):
                return ArraySketchColumn(column_format.read_column(column, options), options)
        except IndexError, TypeError, ValueError:
            pass  # Reading row by row finds the row and the cause, if there is an error.
        sketches = []
        for row, data in enumerate(column.to_pylist()):
            try:
                sketches.append(read(data))
            except (TypeError, ValueError) as error:
                raise SketchRowError(str(error), row) from None
        return SketchColumn.from_sketches(sketches)

    @staticmethod
    def from_sketches(sketches: Sequence[Sketch]) -> SketchColumn:
        contents = list(map(get_contents, sketches))
        if len({each.options for each in contents}) != 1 or not _fits_arrays(contents[0].options):
            return SketchColumn(sketches)
        lists = concatenate_lists([each.state.to_lists() for each in contents])
        totals, id_types = np.array([sketch._get_seen() for sketch in sketches]).T[..., None]
        counts = np.where(id_types.astype(int) & [TEXT, NON_TEXT], totals, 0.0)
        return ArraySketchColumn(lists._replace(value_counts=counts), contents[0].options)

    @staticmethod
    def concatenate(columns: Sequence[SketchColumn]) -> SketchColumn:
        columns = [column for column in columns if len(column)] or columns[:1]
        arrays = [column for column in columns if isinstance(column, ArraySketchColumn)]
        if len(arrays) == len(columns) and len({column.options for column in arrays}) == 1:
            lists = concatenate_lists([column.lists for column in arrays])
            return ArraySketchColumn(lists, arrays[0].options)
        return SketchColumn([sketch for column in columns for sketch in column.to_sketches()])

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def lengths(self) -> Int64s:
        """`len(sketch)` for each row."""
        return np.array(list(map(len, self._sketches)), np.int64)

    @property
    def is_exact(self) -> NDArray[np.bool_]:
        return np.array([sketch.is_exact for sketch in self._sketches], np.bool_)

    def to_sketches(self) -> list[Sketch]:
        return self._sketches

    def to_bytes(self) -> pa.Array:
        return pa.array([sketch.to_bytes() for sketch in self._sketches], pa.large_binary())

    def find_different(self, other: SketchColumn) -> NDArray[np.bool_]:
        """Returns `self[row] != other[row]` for each row, which ignores the id types."""
        sides = (  # The checksum covers the id type, so both are left out.
            pc.binary_replace_slice(pc.binary_slice(x.to_bytes(), 0, -4), 4, 5, b"")
            for x in (self, other)
        )
        return np.asarray(pc.not_equal(*sides))

    def take(self, rows: Int64s) -> SketchColumn:
        return SketchColumn([self._sketches[row] for row in rows.tolist()])

    def estimate(self, confidence: float) -> Floats:
        rows = [(sketch.estimate(), *sketch.bounds(confidence)) for sketch in self._sketches]
        return np.array(rows, np.float64).reshape(-1, 3).T

    def union(self, groups: Int64s, group_count: int, disjoint: bool = False) -> SketchColumn:
        """Merges the rows of each group. Every index below `group_count` must be in `groups`.

        The caller checks the id types, since one input's rows may have different ones.
        """
        offsets = compute_offsets(np.bincount(groups, minlength=group_count))
        members = np.split(groups.argsort(kind="stable"), offsets[1:-1])[:group_count]
        return SketchColumn(
            [merge_sketches(self.take(x).to_sketches(), disjoint)[0] for x in members]
        )

    def intersect(self, rows: Int64s, other: SketchColumn, other_rows: Int64s) -> SketchColumn:
        """`self[row] & other[other_row]` for each pair of rows."""
        return _select_subsets(self, rows, other, other_rows, shared=True)

    def subtract(self, rows: Int64s, other: SketchColumn, other_rows: Int64s) -> SketchColumn:
        """`self[row] - other[other_row]` for each pair of rows."""
        return _select_subsets(self, rows, other, other_rows, shared=False)

    def overlap(
        self, rows: Int64s, other: SketchColumn, other_rows: Int64s, confidence: float
    ) -> Floats:
        """Returns shape (4, 3, pairs): the estimates of both, new, gone and the Jaccard index."""
        if found := _create_pairs(self, rows, other, other_rows):
            return sets.estimate_overlaps(*found, confidence)
        sides = self.take(rows).to_sketches(), other.take(other_rows).to_sketches()
        overlaps = [a.overlap(b, confidence) for a, b in zip(*sides, strict=True)]
        return np.array(overlaps, np.float64).reshape(-1, 4, 3).transpose(1, 2, 0)


class ArraySketchColumn(SketchColumn):
    """Sketches with equal options, hashed scores and no values, held in shared arrays."""

    def __init__(self, lists: HashLists, options: Options) -> None:
        self.lists, self.options = lists, options

    @property
    def lengths(self) -> Int64s:
        return self.lists.lengths

    @property
    def is_exact(self) -> NDArray[np.bool_]:
        return self.lists.get_cutoffs() == ONE

    def to_sketches(self) -> list[Sketch]:
        counts = self.lists.get_value_counts()
        columns = self.lists.get_cutoffs(), counts.sum(axis=1), get_counted_types(counts)
        rows = zip(self.lists.iterate(), *(column.tolist() for column in columns), strict=True)
        sketches = []
        for (hashes, sample), cutoff, *seen in rows:
            sketch = Sketch._from_contents(Contents(self.options, State(cutoff, hashes), sample))
            sketches.append(sketch._set_seen(SeenValues(*seen)))
        return sketches

    def to_bytes(self) -> pa.Array:
        return column_format.write_column(self.lists, self.options)

    def take(self, rows: Int64s) -> SketchColumn:
        return ArraySketchColumn(self.lists.take(rows), self.options)

    def estimate(self, confidence: float) -> Floats:
        return estimate_lists(self.lists, self.options, confidence)

    def union(self, groups: Int64s, group_count: int, disjoint: bool = False) -> SketchColumn:
        targets = np.ascontiguousarray(groups, np.int64)
        if len(targets) != len(self) or not ((targets >= 0) & (targets < group_count)).all():
            raise IndexError(f"groups must have an index below {group_count} for each sketch")
        merged = merge_lists([self.lists], targets, group_count, self.options)
        return ArraySketchColumn(fit_lists(merged, self.options), self.options)


def _select_subsets(
    first: SketchColumn, rows: Int64s, other: SketchColumn, other_rows: Int64s, shared: bool
) -> SketchColumn:
    if found := _create_pairs(first, rows, other, other_rows):
        return ArraySketchColumn(found[0].select(shared), found[1])
    sides = first.take(rows).to_sketches(), other.take(other_rows).to_sketches()
    return SketchColumn([a & b if shared else a - b for a, b in zip(*sides, strict=True)])


def _create_pairs(
    first: SketchColumn, rows: Int64s, other: SketchColumn, other_rows: Int64s
) -> tuple[sets.ListPairs, Options] | None:
    """Returns None unless both sides are arrays of whole hashes, with the same options."""
    if len(rows) != len(other_rows):
        raise ValueError(f"got {len(rows)} rows and {len(other_rows)} other_rows")
    if not isinstance(first, ArraySketchColumn) or not isinstance(other, ArraySketchColumn):
        return None
    has_cells = first.options.compact and not all(first.is_exact[rows] & other.is_exact[other_rows])
    if has_cells or first.options != other.options:
        return None
    pairs = sets.ListPairs(first.lists, rows, other.lists, other_rows)
    return pairs, first.options._replace(compact=False)


def _fits_arrays(options: Options) -> bool:
    return not (options.random or options.keep_values) and options.algorithm.update == "largest"
