"""Decides what is stored when a new row meets a stored one. It does no I/O.

A group is the rows with one primary key or, for sessions, the overlapping rows of one key.
"""

from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.keys import LABEL
from cvm_beam.io.errors import quote_value
from cvm_beam.results import schema as results
from cvm_beam.results.codes import Mask, encode_rows
from cvm_beam.results.coverage import merge_run_coverage
from cvm_beam.results.database.schema import TableSchema
from cvm_beam.results.database.spec import OTHER_TABLE, DatabaseError, QuerySpec, WriteMode
from cvm_beam.results.provenance import Provenance, ProvenanceChecker, unite_sets
from cvm_beam.results.schema import DEFINITION, PARTIAL_REASON, RUN_COVERAGE, TIME_TYPE
from cvm_beam.results.sketch_encoding import decode_sketches
from cvm_beam.sketch.accumulator import create_empty_sketch, get_options
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.byte_format import has_sketch_magic
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn

REPLACE = "--write-mode replace (write_mode='replace')"
CHOOSE_MODE = (
    "pass --write-mode merge (write_mode='merge') if this input adds to what was counted, as a "
    f"late file does, or {REPLACE} if it corrects it"
)


class WritePolicy(NamedTuple):
    """The rules of docs/database.md, over rows in `TableSchema.row_schema`."""

    schema: TableSchema
    spec: QuerySpec
    mode: WriteMode | None
    is_stream: bool

    def assign_groups(self, rows: pa.Table) -> Int64s:
        """Returns each row's group index."""
        columns = to_key_columns(rows, self.schema.primary_key)
        if not self.spec.session_gap:
            return group_rows(columns).groups
        # Each key's sessions get a range of ranks of their own, so that one sweep finds them all.
        ranks = np.unique_inverse(np.ravel(columns[:2])).inverse_indices.reshape(2, -1)
        starts, ends = ranks + group_rows(columns[2:]).groups * ranks.size
        order = starts.argsort()
        is_first = starts[order] >= np.append(0, np.maximum.accumulate(ends[order])[:-1])
        return (is_first.cumsum() - 1)[order.argsort()]

    def resolve_rows(self, new: pa.Table, stored: pa.Table) -> tuple[pa.Table, pa.Table]:
        """Returns the rows to write, and the stored rows that they supersede.

        No two rows of `new` are in one group, except through a stored session that joins them.
        """
        rows = pa.concat_tables([stored, new], promote_options="default").select(new.column_names)
        groups = self.assign_groups(rows)
        stored_groups, new_groups = np.split(groups, [len(stored)])
        # Row i of `incoming` is the new row that meets row i of `stored`.
        incoming = rows.take(_find_last_rows(groups)[stored_groups])
        is_outdated = self.is_stream & _get_finals(stored) & ~_get_finals(incoming)
        is_comparable = np.zeros(len(stored), np.bool_)
        if self.mode != "replace":
            old, current = (table[self.schema.roles[DEFINITION]] for table in (stored, incoming))
            if (index := pc.index(pc.not_equal(old, current), True).as_py()) >= 0:
                subject = self.describe_row(incoming, index)
                raise_definition_error(subject, old[index], current[index])
        if self.mode != "replace" and not self.spec.is_derived:
            has_sketch = np.asarray(rows["sketch"].is_valid()) & (not self.spec.is_random)
            is_comparable = ~np.isin(stored_groups, groups[~has_sketch])
            is_outdated |= self._compare_counts(incoming, stored, ~is_comparable)
        kept_groups = stored_groups[is_outdated & ~is_comparable]
        parts = [new.filter(~np.isin(new_groups, stored_groups[is_outdated | is_comparable]))]
        if (is_member := np.isin(groups, stored_groups[is_comparable])).any():
            members = np.unique_inverse(groups[is_member]).inverse_indices
            parts.append(self._merge_groups(rows.filter(is_member), members))
        return pa.concat_tables(parts), stored.filter(~np.isin(stored_groups, kept_groups))

    def describe_row(self, rows: pa.Table, index: Any) -> str:
        """Returns text such as `the table 'daily' at window_start=..., page='/home'`."""
        row, schema = rows.slice(index, 1), self.schema
        parts = [f"{x}={results.format_times(row[x])[0]}" for x in schema.window_names[:1]]
        for name in (*schema.key_names, *schema.measure_names):
            value = row[name][0].as_py()
            parts.append(f"{name}={'null' if value is None else quote_value(value)}")
        return f"the table {schema.name!r}" + (f" at {', '.join(parts)}" if parts else "")

    def _compare_counts(self, incoming: pa.Table, stored: pa.Table, selected: Mask) -> Mask:
        """For rows without two sketches, returns where a stream must keep the stored row."""
        old, new = (rows["estimate"].to_numpy() for rows in (stored, incoming))
        is_lower = new < old
        if self.spec.session_gap:
            is_lower |= np.asarray(pc.greater(incoming["window_start"], stored["window_start"]))
            is_lower |= np.asarray(pc.less(incoming["window_end"], stored["window_end"]))
        for index in np.flatnonzero(is_lower & selected & (not self.is_stream))[:1]:
            raise DatabaseError(
                f"{self.describe_row(incoming, index)} has the count {old[index]:,}, and this run "
                f"has {new[index]:,}, with no pair of sketches to merge; count all of the "
                f"window's events in one run, or overwrite it with {REPLACE}"
            )
        return is_lower & self.is_stream & (_get_finals(stored) | ~_get_finals(incoming))

    def _merge_groups(self, rows: pa.Table, groups: Int64s) -> pa.Table:
        """Returns a row for each group, whose last row is new. Raises unless it may merge."""
        last, first = _find_last_rows(groups), len(rows) - 1 - _find_last_rows(groups[::-1])
        newest, (union, lacks_ids) = rows.take(last), self._unite_sketches(rows, groups, last)
        cells = self._merge_metadata(rows, groups, first, last)
        for name, reduce in zip(self.schema.window_names, (np.minimum, np.maximum), strict=False):
            [times] = to_key_columns(rows, [name])  # Only a session's can differ.
            reduce.at(edges := times[last], groups, times)
            cells[name], lacks_ids = pa.array(edges), lacks_ids | (edges != times[last])
        if lacks_ids.any():
            if self.mode is None and not self.is_stream:
                old, new = (rows["estimate"][x[lacks_ids.argmax()]] for x in (first, last))
                raise DatabaseError(
                    f"{self.describe_row(newest, lacks_ids.argmax())} has ids that this run lacks "
                    f"(stored count {old}, new count {new}; rows affected: {lacks_ids.sum():,}); "
                    + CHOOSE_MODE
                )
            counts = results.round_counts(*union.estimate(self.spec.confidence))
            merged = dict(zip(results.COUNT_NAMES, counts, strict=True))
            merged["exact"] = union.is_exact
            merged["true_count"] = pa.array(counts[0], mask=~union.is_exact)
            is_theta = not has_sketch_magic(newest["sketch"][0].as_py())
            thetas = (sketch.to_theta() for sketch in union.to_sketches()) if is_theta else ()
            merged["sketch"] = list(thetas) or union.to_bytes()
            merged |= self._merge_provenance(rows, groups, last, lacks_ids)
            for name in merged.keys() & newest.column_names:
                cells[name] = pc.if_else(lacks_ids, merged[name], newest[name])
        columns = [cells.get(name, newest[name]) for name in newest.column_names]
        return pa.Table.from_arrays(columns, schema=newest.schema)

    def _unite_sketches(
        self, rows: pa.Table, groups: Int64s, last: Int64s
    ) -> tuple[SketchColumn, Mask]:
        """Returns each group's union, and whether it has more than the group's last sketch."""
        try:
            _, sketches = decode_sketches(rows["sketch"], self.spec.seed, self.spec.size)
            union, newest = sketches.union(groups, len(last)), sketches.take(last)
        except ValueError as error:
            cause = str(error).partition(". ")[0]
            raise DatabaseError(
                f"in the table {self.schema.name!r}, {cause}; {OTHER_TABLE}, or pass {REPLACE}"
            ) from None
        if not isinstance(sketches, ArraySketchColumn):
            # A union has the smallest of its sketches' sizes, so compare at that size.
            empty = [create_empty_sketch(get_options(x)) for x in union.to_sketches()]
            pairs = SketchColumn([*newest.to_sketches(), *empty])
            newest = pairs.union(np.tile(np.arange(len(last)), 2), len(last))
        return union, union.find_different(newest)

    def _merge_metadata(
        self, rows: pa.Table, groups: Int64s, first: Int64s, last: Int64s
    ) -> dict[str, pa.Array]:
        """A merged row is final, or is whole, if any of its rows is. It covers all their runs."""
        reason, coverage = (self.schema.roles[role] for role in (PARTIAL_REASON, RUN_COVERAGE))
        is_whole = np.bincount(groups, _get_finals(rows) & np.asarray(rows[reason].is_null())) > 0
        reasons = pc.coalesce(rows[reason].take(last), rows[reason].take(first))
        is_rerun = self.mode != "merge"
        runs = encode_rows(*(rows[coverage].take(x).combine_chunks() for x in (first, last)))
        return {
            "final": pa.array(np.bincount(groups, _get_finals(rows)) > 0),
            reason: pc.if_else(is_whole, None, reasons),
            coverage: runs.map(lambda x: merge_run_coverage(x[0], x[1], is_rerun)).to_arrow(),
        }

    def _merge_provenance(
        self, rows: pa.Table, groups: Int64s, last: Int64s, is_merged: Mask
    ) -> dict[str, pa.Array]:
        """Raises if one id could have two hashes in a group that is merged."""
        hashed_as, id_rule = (
            self.schema.roles[role] for role in (results.HASHED_AS, results.ID_RULE)
        )
        sides = np.where(last[groups] == np.arange(len(rows)), 1, 0)
        encoded = encode_rows(*(rows[x].combine_chunks() for x in (hashed_as, id_rule)), sides)
        checker = ProvenanceChecker(
            # An empty sketch has no `hashed_as`.
            encoded.map(lambda x: Provenance(None, x[0], x[1], has_ids=bool(x[0]), argument=x[2])),
            lambda row: (
                "this run's row" if sides[row] else self.describe_row(rows, last[groups[row]])
            ),
            lambda problem, remedy: None,
        )
        sets = unite_sets(checker.row_sets, groups, len(last))
        summaries = checker.summarize_sets(sets * is_merged)
        return {
            hashed_as: summaries.map(lambda each: each.hashed_as).to_arrow(),
            id_rule: summaries.map(lambda each: each.id_rule).to_arrow(),
        }


def raise_definition_error(subject: str, stored: object, new: object) -> NoReturn:
    raise DatabaseError(
        f"{subject} counts `{stored}`, and this query counts `{new}`; {OTHER_TABLE}, or overwrite "
        f"it with {REPLACE}"
    )


def to_key_columns(rows: pa.Table, names: list[str]) -> list[pa.Array | Int64s]:
    """Returns columns for `group_rows` and `find_rows`, with times as integers."""
    columns = (rows[name].combine_chunks() for name in names)
    return [np.array(x.view("int64")) if x.type == TIME_TYPE else x.cast(LABEL) for x in columns]


def _find_last_rows(groups: Int64s) -> Int64s:
    np.maximum.at(last := np.zeros(groups.max() + 1, np.int64), groups, np.arange(len(groups)))
    return last


def _get_finals(rows: pa.Table) -> Mask:
    return np.asarray(rows["final"].fill_null(True))
