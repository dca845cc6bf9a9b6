"""Merges the selected sketches into new windows and keys, for `rollup`, `overlap` and `cohorts`."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.groups import Groups
from cvm_beam.engine.window_merge import merge_window_ranges
from cvm_beam.query.arguments import check_booleans
from cvm_beam.results.codes import Encoded, encode_rows, explode_rows, group_in_order
from cvm_beam.results.provenance import Provenance, ProvenanceChecker, unite_sets
from cvm_beam.results.reader import Metadata
from cvm_beam.results.selection import Selection
from cvm_beam.results.sketch_encoding import get_sketch_options
from cvm_beam.results.window_assignment import WindowAssignment
from cvm_beam.sketch.accumulator import create_empty_sketch
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn
from cvm_beam.sketch.hash_lists import fit_lists
from cvm_beam.sketch.options import DEFAULT_SIZE, Options, validate_options
from cvm_beam.windows.kinds import Span

_MAX_PENDING_HASHES, _SHARD_COUNT = 8 << 20, 8
_FLAG_BY_OPTION = {
    "random": "scores",
    "algorithm": "algorithm",
    "bits": "bits",
    "hash_seed": "seed",
}


class MergedGroups(NamedTuple):
    """A row for each window, key and measure, sorted in that order with nulls last.

    Attributes:
        key_indexes: For each row, its index into `keys`.
        keys: The distinct keys, in order.
        provenance: The sets of `ProvenanceChecker`.
    """

    windows: Encoded[Span | None]
    key_indexes: Int64s
    measures: Encoded[str | None]
    keys: list[pa.Array]
    sketches: SketchColumn
    provenance: np.ndarray


class Merger:
    """Reads the selected sketches once, and merges those of equal windows and keys into parts.

    Attributes:
        checker: Checks and describes the sets in `MergedGroups.provenance`.
    """

    def __init__(
        self, selection: Selection, assignment: WindowAssignment, disjoint: bool = False
    ) -> None:
        check_booleans(disjoint=disjoint)
        self.selection, self.assignment, self._disjoint = selection, assignment, disjoint
        self._option_rows: dict[Options, int] = {}
        targets, keys = assignment.targets, [selection.keys[x] for x in selection.key_names]
        indexes = {name: index for index, name in enumerate(selection.measures)}
        names = selection.metadata.map(lambda each: indexes[each.measure])
        measures = np.array(names.values, np.int64)[names.codes]
        self._has_ids = np.zeros(len(measures), np.bool_)
        next(self._read_sketches(selection.rows[:16]), None)
        if any(options.random for options in self._option_rows):
            # Random scores must be merged all at once, so each row is a part.
            parts = np.arange(len(measures))
            sketches = self._merge_rows(parts, len(parts))
            examples = self._remove_replays(sketches)
            self._parts = sketches.take(examples)
        else:
            parts, examples = group_in_order([targets.codes, measures, *keys])
            self._parts = self._merge_rows(parts, len(examples))
        self._targets, self._measures = targets.take(examples), measures[examples]
        self._keys = [column.take(examples) for column in keys]
        provenance = encode_rows(selection.metadata, self._has_ids).map(_get_provenance)
        self.checker = ProvenanceChecker(
            provenance,
            lambda index: selection.stored.locate(selection.rows[index]),
            selection.report_problem,
            self._have_shared_ids,
        )
        self._provenance = unite_sets(self.checker.row_sets, parts, len(parts))[parts[examples]]

    def merge_parts(self, key_count: int | None = None) -> MergedGroups:
        """Returns a row for each window and measure, and each value of the first keys."""
        sketches, measures = self._parts, self.selection.measures
        key_indexes, keys = _rank_keys(self._keys[:key_count], len(sketches))
        parts, targets = explode_rows(self._targets)
        windows, measure_count = self.assignment.windows, max(len(measures), 1)
        series = key_indexes * measure_count + self._measures
        series_count = int(series.max(initial=0)) + 1
        window_indexes = np.array(targets.values, np.int64)[targets.codes]
        codes, groups = np.unique_inverse(window_indexes * series_count + series[parts])
        is_overlapping = len(parts) > len(sketches) and self.assignment.has_ranges
        if is_overlapping and isinstance(sketches, ArraySketchColumn):
            sketches = _merge_ranges(sketches, series, self._targets)
        else:
            sketches = self._unite_sketches(_reorder(sketches, parts), groups, len(codes))
        key_indexes, measure_indexes = np.divmod(codes % series_count, measure_count)
        return MergedGroups(
            Encoded(codes // series_count, windows),
            key_indexes,
            Encoded(measure_indexes, measures),
            keys,
            sketches,
            unite_sets(self._provenance[parts], groups, len(codes)),
        )

    def merge_for_comparison(self) -> MergedGroups:
        """Also appends an empty sketch and its provenance, which stand for a missing row."""
        merged = self.merge_parts()
        if any(x.random for x in self._option_rows) and not merged.sketches.is_exact.all():
            raise ValueError(
                "sketches with random scores sample different values, so they cannot be "
                "compared; count with --scores hash (scores='hash')"
            )
        sketches = SketchColumn.concatenate([merged.sketches, self._create_empty(1)])
        return merged._replace(sketches=sketches, provenance=np.append(merged.provenance, 0))

    def _read_sketches(self, rows: Int64s) -> Iterator[tuple[Int64s, SketchColumn]]:
        """Raises if two sketches have options that cannot be combined."""
        stored, known = self.selection.stored, self._option_rows
        for indexes, sketches, _ in stored.read_sketches(rows):
            options = get_sketch_options(sketches)
            for code, each in enumerate(options.values):
                row = known.setdefault(each, rows[indexes[np.argmax(options.codes == code)]])
                first, first_row = next(iter(known.items()))
                for name, flag in _FLAG_BY_OPTION.items():
                    if getattr(each, name) != getattr(first, name):
                        raise ValueError(
                            f"{stored.locate(first_row)} and {stored.locate(row)} were counted "
                            f"with different --{flag} ({flag}=); count them with the same options"
                        )
            yield indexes, sketches

    def _merge_rows(self, targets: Int64s, target_count: int) -> SketchColumn:
        """Merges as it reads, so that memory follows the result and not the input."""
        # Each shard is a range of targets that is merged alone, which keeps the copies small.
        shard_count = 1 if self.selection.stored.is_cached else _SHARD_COUNT
        shards: list[list[tuple[Int64s, SketchColumn]]] = [[] for _ in range(shard_count)]

        def add_sketches(indexes: Int64s, sketches: SketchColumn) -> None:
            numbers = indexes * shard_count // max(target_count, 1)
            for number in np.unique(numbers):
                rows = np.flatnonzero(numbers == number)
                (pending := shards[number]).append((indexes[rows], _reorder(sketches, rows)))
                first, *others = (column.lengths.sum() for _, column in pending)
                if sum(others) >= max(first // 2, _MAX_PENDING_HASHES // shard_count**2):
                    pending[:] = [merge_pending(pending)]

        def merge_pending(
            pending: list[tuple[Int64s, SketchColumn]],
        ) -> tuple[Int64s, SketchColumn]:
            sketches = SketchColumn.concatenate([column for _, column in pending])
            merged, groups = np.unique_inverse(np.concatenate([indexes for indexes, _ in pending]))
            pending.clear()
            return merged, self._unite_sketches(sketches, groups, len(merged))

        is_null = np.ones(target_count, np.bool_)
        for indexes, sketches in self._read_sketches(self.selection.rows):
            self._has_ids[indexes] = (sketches.lengths > 0) | ~sketches.is_exact
            is_null[targets[indexes]] = False
            add_sketches(targets[indexes], sketches)
        # A group whose sketches are all null gets an empty one that can be compared with the rest.
        add_sketches(np.flatnonzero(is_null), self._create_empty(int(is_null.sum())))
        merged = [merge_pending(x)[1] for x in shards if x] or [self._create_empty(0)]
        return merged[0] if len(merged) == 1 else SketchColumn.concatenate(merged)

    def _unite_sketches(self, sketches: SketchColumn, groups: Int64s, count: int) -> SketchColumn:
        if count == len(groups):
            return _reorder(sketches, groups.argsort())
        is_random = any(options.random for options in self._option_rows)
        if is_random and not self._disjoint and np.bincount(groups, ~sketches.is_exact).max() > 1:
            raise ValueError(
                "these rows have random scores, so a value in two of them would count twice; count "
                "with --scores hash (scores='hash'), or roll up with --disjoint (disjoint=True)"
            )
        return sketches.union(groups, count, self._disjoint)

    def _create_empty(self, count: int) -> SketchColumn:
        keywords = self.selection.stored.keywords
        default = validate_options(keywords.get("size") or DEFAULT_SIZE, seed=keywords.get("seed"))
        empty = create_empty_sketch(next(iter(self._option_rows), default))
        return SketchColumn.from_sketches([empty]).take(np.zeros(count, np.int64))

    def _remove_replays(self, sketches: SketchColumn) -> Int64s:
        """Returns the rows to keep. A replay has new random scores, so it replaces its row."""
        selection, latest = self.selection, {}
        series, cells = group_rows(selection.list_series_columns()).groups, sketches.to_bytes()
        for row, cell in enumerate(cells.to_pylist()):
            each, slot = selection.metadata[row], (series[row], selection.spans[row] or (0, 0))
            latest[each.source, slot, cell if each.final is None else None] = slot, cell, row
        kept = {(slot, cell): row for slot, cell, row in latest.values()}
        ordered = sorted((slot, row) for (slot, _), row in kept.items() if self._disjoint)
        for ((series, span), row), ((next_series, next_span), next_row) in pairwise(ordered):
            is_replay = selection.metadata[row].source is selection.metadata[next_row].source
            if series == next_series and (
                is_replay if span == next_span else next_span[0] < span[1]
            ):
                first, second = map(selection.stored.locate, selection.rows[[row, next_row]])
                raise ValueError(
                    f"{first} and {second} are not --disjoint (disjoint=): their windows overlap, "
                    "or one is a replay; remove one, or put disjoint parts in separate files"
                )
        return np.array(sorted(kept.values()), np.int64)

    def _have_shared_ids(self) -> bool:
        is_declared = self.selection.metadata.test(lambda each: each.hashed_as)
        try:
            first, second = self._merge_rows(is_declared.astype(np.int64), 2).to_sketches()
            return first.overlap(second).both.lower > 0
        except ValueError:  # Their scores are random.
            return False


def _get_provenance(row: tuple[Metadata, bool]) -> Provenance:
    each, has_ids = row
    fields = each.measure_definition, each.hashed_as, each.id_rule, each.id_spellings, each.measure
    return Provenance(*fields, has_ids, each.source.argument)


def _reorder(sketches: SketchColumn, order: Int64s) -> SketchColumn:
    """Stored rows are usually in order already, and copying them is most of a comparison's work."""
    return sketches if np.array_equal(order, np.arange(len(sketches))) else sketches.take(order)


def _rank_keys(keys: Sequence[pa.Array], row_count: int) -> tuple[Int64s, list[pa.Array]]:
    """Returns each row's index among the distinct keys, and those keys in order."""
    if not keys:
        return np.zeros(row_count, np.int64), []
    groups, examples = group_rows(keys)
    distinct = pa.table({str(index): column.take(examples) for index, column in enumerate(keys)})
    order = pc.sort_indices(distinct, [(x, "ascending") for x in distinct.column_names]).to_numpy()
    return order.argsort()[groups], [column.take(examples[order]) for column in keys]


def _merge_ranges(parts: ArraySketchColumn, series: Int64s, targets: Encoded[Any]) -> SketchColumn:
    """Merges each part into its consecutive windows, and sorts by window and series."""
    ranges = [(each[0], each[-1]) if each else (0, 0) for each in targets.values]
    firsts, lasts = np.array(ranges)[targets.codes].T.copy()
    groups = Groups(firsts.copy(), series, [], [parts.lists])
    merged = merge_window_ranges(groups, firsts, lasts, parts.options)
    column = ArraySketchColumn(fit_lists(merged.hashes[0], parts.options), parts.options)
    return column.take(np.lexsort((merged.segments, merged.slices)))
