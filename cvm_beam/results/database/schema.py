"""The stored format: a main table of results, and a companion table of their sketches.

It is the same in every database. docs/formats.md specifies it.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from cvm_beam.results import schema as results
from cvm_beam.results.coverage import describe_uncovered_rows
from cvm_beam.results.database.spec import OTHER_TABLE, DatabaseError, QuerySpec
from cvm_beam.results.schema import DEFINITION, FINAL_COLUMN, PARTIAL_REASON, SKETCH_COLUMN, Column

# The version is part of a column's name, so it survives a dump, a copy and a user's own migration.
_KEY_HASH, _KEY_HASH_PATTERN = "key_hash_v1", re.compile(r"key_hash_v(\d+)_*")
_COMPANION_SUFFIX, MAX_NAME_BYTES = "_cvm_sketches", 63
SESSION_GAP = "session_gap"
_TEXT_ROLES = (results.HASHED_AS, DEFINITION, PARTIAL_REASON, results.ID_RULE, results.RUN_COVERAGE)
_WINDOW_COLUMNS = (*results.WINDOW_COLUMNS, Column("cohort_start", "time"))
_ESTIMATE = results.COUNT_COLUMNS[0]
# One worker closes a window and another may write it, with a clock that is slightly behind.
_MAX_CLOCK_SKEW = timedelta(seconds=10)
_SQL_TYPES: dict[pa.DataType, sa.types.TypeEngine[Any]] = {
    results.TIME_TYPE: sa.TIMESTAMP(timezone=True),
    pa.string(): sa.Text(),
    pa.int64(): sa.BigInteger().with_variant(sa.Integer(), "sqlite"),
    pa.float64(): sa.Double().with_variant(sa.REAL(), "sqlite"),
    pa.bool_(): sa.Boolean(),
    pa.binary(): sa.LargeBinary(),
}


class TableSchema:
    """The two tables for results with these columns.

    The main table always has `final`, so that a backfill and a stream with early rows can share
    it. The primary key of both is the window and a hash of the keys, the measure and the level.
    The keys cannot be in it themselves: a unique index treats nulls as distinct, and PostgreSQL's
    holds no text over 2.7 KB.

    Attributes:
        row_schema: Every column of either table. `prepare_rows` returns this schema.
        roles: The column name of each role, such as `id_rule`. It differs if a key has it.
    """

    def __init__(self, name: str, columns: Sequence[Column], namespace: str | None) -> None:
        self.name, self._namespace = name, namespace
        self.key_names = [column.name for column in columns if column.kind == "key"]
        self.measure_names = [column.name for column in columns if column.kind == "measure"][:1]
        self.window_names = [column.name for column in columns if column in _WINDOW_COLUMNS]
        self._hashed_names = results.get_identity_names([x for x in columns if x.kind != "time"])
        roles = *_TEXT_ROLES, SESSION_GAP, _KEY_HASH
        self.roles = {x: results.create_role_column(x, self.key_names).name for x in roles}
        self.key_hash = self.roles[_KEY_HASH]
        self.primary_key = [*self.window_names, self.key_hash]

        self._optional = [SKETCH_COLUMN, *(Column(self.roles[x], "text") for x in _TEXT_ROLES)]
        required = [x for x in columns if x not in (*self._optional, FINAL_COLUMN)]
        # The estimate in the companion detects a main row that another program has rewritten.
        companion = [_ESTIMATE] * (_ESTIMATE in columns)
        companion += [*self._optional, Column(self.roles[SESSION_GAP], "count")]
        last = [FINAL_COLUMN, Column(self.key_hash, "text")]
        self.row_schema = results.create_schema(list(dict.fromkeys([*required, *companion, *last])))
        # A roll-up has `partial_reason` only in some runs, which must not decide the columns.
        shown = [x for x in columns if x != FINAL_COLUMN] if SKETCH_COLUMN in columns else required
        self.main = self._define_table(name, list(dict([*shown, *last])))
        if len((name + _COMPANION_SUFFIX).encode()) > MAX_NAME_BYTES:
            digest = hashlib.sha256(name.encode()).hexdigest()[:8]
            name = f"{name.encode()[:40].decode(errors='ignore')}_{digest}"
        companion_names = [*self.primary_key, *dict(companion)]
        self.companion = self._define_table(name + _COMPANION_SUFFIX, companion_names)

    @classmethod
    def from_names(cls, name: str, names: Sequence[str], namespace: str | None) -> TableSchema:
        """Returns the schema of a stored table of counts, from the names of its columns."""
        if _ESTIMATE.name not in names or not _KEY_HASH_PATTERN.fullmatch(names[-1]):
            raise DatabaseError(f"the table {name!r} was not written by count, rollup or stream")
        fixed = dict((*results.WINDOW_COLUMNS, *results.COUNT_COLUMNS, *results.OPTIONAL_COLUMNS))
        key_count = names.index(_ESTIMATE.name)
        columns = [Column(x, fixed.get(x, "key")) for x in names[:key_count]]
        kinds: dict[str, Any] = fixed | {"measure": "measure", "level": "level"}
        columns += [Column(x, kinds.get(x.rstrip("_"), "text")) for x in names[key_count:-1]]
        return cls(name, columns, namespace)

    def adopt_table(self, types: Mapping[str, str], key: Sequence[str], dialect: Any) -> None:
        """Takes the stored main table's SQL types and key. Only its sketch columns may differ."""
        names, optional, problem = list(types), dict(self._optional), None
        expected = [x.name for x in self.main.c if x.name not in optional]
        if (version := _KEY_HASH_PATTERN.fullmatch(names[-1])) and int(version[1]) > 1:
            problem = f"is in format {version[1]}, which a newer cvm-beam wrote"
        elif [name for name in names if name not in optional] != expected:
            problem = f"has the columns {names}, and these results need {expected}"
        elif sorted(key) != sorted(self.primary_key):
            problem = f"must have the primary key {self.primary_key}"
        else:
            self.main = self._define_table(self.name, names)
            for column in self.main.c:
                if (actual := types[column.name]) != (required := column.type.compile(dialect)):
                    problem = f"has the column {column.name!r} as {actual}, not {required}"
        if problem:
            raise DatabaseError(f"the table {self.name!r} {problem}; {OTHER_TABLE}")

    def select_rows(self, names: Sequence[str], has_companion: bool = True) -> sa.Select[Any]:
        """Returns a query of these columns, each from the main table if that has it."""
        main, companion = self.main, self.companion
        shared = [
            main.c[x] == companion.c[x] for x in (*self.primary_key, "estimate") if x in companion.c
        ]
        source = main.outerjoin(companion, sa.and_(*shared)) if has_companion else main
        columns = {**(companion.c if has_companion else {}), **main.c}
        return sa.select(*[columns.get(name, sa.null()) for name in names]).select_from(source)

    def prepare_rows(self, block: pa.Table, spec: QuerySpec, is_merging: bool = False) -> pa.Table:
        """Returns result rows in `row_schema`, in their original order.

        With `is_merging`, a row of only late events is partial, until it meets its window's run.
        """
        row_count, reason = len(block), self.roles[PARTIAL_REASON]
        measures = (
            block[self.measure_names[0]]
            if self.measure_names and None not in spec.definitions
            else pa.nulls(row_count, pa.string())
        )
        indexes = pc.index_in(measures, pa.array(list(spec.definitions), pa.string()))
        cells = {
            self.roles[DEFINITION]: pa.array(spec.definitions.values(), pa.string()).take(indexes),
            self.roles[SESSION_GAP]: pa.repeat(spec.session_gap, row_count),
            self.key_hash: _hash_keys([block[name] for name in self._hashed_names], row_count),
            "final": pa.repeat(True, row_count),
        } | dict(zip(block.column_names, block.columns, strict=True))
        if "window_end" in self.window_names:
            # A batch job cannot have read all of a window that has not ended.
            has_ended = pc.less_equal(block["window_end"], datetime.now(UTC) + _MAX_CLOCK_SKEW)
            is_premature = pc.and_not(cells["final"], has_ended)
            reasons = pc.if_else(is_premature, "counted before its window ended", None)
            if is_merging and (name := self.roles[results.RUN_COVERAGE]) in cells:
                reasons = pc.coalesce(reasons, describe_uncovered_rows(block, name))
            cells[reason] = pc.coalesce(cells.get(reason, reasons), reasons)
            cells["final"] = pc.and_(cells["final"], reasons.is_null())
        columns = [cells.get(x.name, pa.nulls(row_count, x.type)) for x in self.row_schema]
        return pa.Table.from_arrays(columns, schema=self.row_schema)

    def _define_table(self, name: str, names: Sequence[str]) -> sa.Table:
        types = {field.name: _SQL_TYPES[field.type] for field in self.row_schema}
        types[self.key_hash] = sa.Uuid().with_variant(sa.Text(), "sqlite")
        columns = [sa.Column(name, types[name], quote=True) for name in names]
        key = sa.PrimaryKeyConstraint(*self.primary_key)
        return sa.Table(name, sa.MetaData(self._namespace), *columns, key, quote=True)


def _hash_keys(columns: Sequence[pa.ChunkedArray], row_count: int) -> pa.Array:
    """Returns 32 hexadecimal digits a row. The hash is cryptographic, since keys are untrusted."""
    empty, colon = (pa.scalar(text, pa.large_string()) for text in ("", ":"))
    parts = [pa.repeat(empty, row_count)]
    for column in columns:
        texts = column.cast(pa.large_string()).combine_chunks()
        lengths = pc.binary_length(texts).cast(pa.large_string())
        parts.append(pc.binary_join_element_wise(lengths, texts, colon).fill_null("-"))
    encoded = pc.binary_join_element_wise(*parts, empty).cast(pa.large_binary()).dictionary_encode()
    digests = [hashlib.sha256(key).hexdigest()[:32] for key in np.asarray(encoded.dictionary)]
    return pa.array(digests, pa.string()).take(encoded.indices)
