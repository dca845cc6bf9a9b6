"""The transactions on a main table and its companion: creation, migration, writes and reads."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from cvm_beam.engine.group_index import find_rows, group_rows
from cvm_beam.io.retry import DEFAULT_TIMEOUT_SECONDS, Retrier
from cvm_beam.results.database import conflicts, urls
from cvm_beam.results.database.conflicts import WritePolicy, raise_definition_error, to_key_columns
from cvm_beam.results.database.connection import Connection, bind_value, format_utc_times
from cvm_beam.results.database.schema import SESSION_GAP, TableSchema
from cvm_beam.results.database.spec import (
    OTHER_TABLE,
    DatabaseError,
    QuerySpec,
    TransientError,
    WriteMode,
)
from cvm_beam.results.run_scope import RunScope, get_run_scope
from cvm_beam.results.schema import DEFINITION, TIME_TYPE, Column, format_times, split_table
from cvm_beam.windows.kinds import Growing, Regular

_BYTES_PER_BATCH = 1 << 24


def read_table(url: str, name: str) -> pa.Table:
    """Returns one snapshot in the result format. It needs only the SELECT privilege."""
    connection = urls.open_connection(urls.normalize_url(url), name, read_only=True)
    with contextlib.closing(connection), connection.transaction(lock=False):
        if not (names := list(connection.get_column_types(connection.table_name))):
            raise DatabaseError(f"the database has no table {name!r}; check --table (table=)")
        schema = TableSchema.from_names(connection.table_name, names, connection.namespace)
        _, has_companion = connection.inspect_tables(schema)
        internal = schema.key_hash, schema.roles[SESSION_GAP]
        names = [name for name in schema.row_schema.names if name not in internal]
        query = schema.select_rows(names, has_companion)
        return connection.fetch_rows(schema, query, names, is_large=True)


class DatabaseWriter:
    """Keeps one current row for each window, key, measure and level in a table.

    It connects when it is first used and again after `close`, and can be pickled while closed.
    One thread may use it at a time. Any number of writers may share a table.

    Args:
        url: A SQLite or PostgreSQL URL, or a reference to one.
        columns: The main table's columns. Blocks may also have those of the companion table.
        write_mode: What to do with a row that lacks stored ids.
        is_stream: Merge such a row unless `write_mode` is given, and check definitions at launch.
        outage_seconds: How long to retry a database that is down, locked or full.
        is_stopping: Polled between retries. If it returns true, KeyboardInterrupt is raised.
    """

    def __init__(
        self,
        url: str,
        table: str,
        columns: Sequence[Column],
        *,
        spec: QuerySpec | None = None,
        write_mode: WriteMode | None = None,
        is_stream: bool = False,
        outage_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        is_stopping: Callable[[], bool] | None = None,
    ) -> None:
        self._url, self._name, self._columns = urls.normalize_url(url), table, list(columns)
        self._spec, self._mode, self._is_stream = spec or QuerySpec(), write_mode, is_stream
        self._outage_seconds, self._is_stopping = outage_seconds, is_stopping
        self._connection: Connection | None = None
        self._store: _TableStore | None = None
        for name in (table, *dict(columns)):
            if not name or "\0" in name:
                raise DatabaseError(f"a table or column cannot have the name {name!r}")
        if write_mode not in (None, *get_args(WriteMode)):
            raise ValueError(f"write_mode must be 'merge' or 'replace', not {write_mode!r}")
        if write_mode == "merge" and (cause := self._find_merge_error()):
            raise ValueError(f"--write-mode merge (write_mode=) cannot be used here: {cause}")

    @property
    def merges_rows(self) -> bool:
        """Whether a row that lacks stored ids is merged with them, so it may hold new ids only."""
        is_merging = self._mode == "merge" or (self._mode is None and self._is_stream)
        return is_merging and self._find_merge_error() is None

    @property
    def resolves_missing_rows(self) -> bool:
        """Whether a stored key that a whole run lacks is an error, or with "replace" is deleted."""
        return self._mode != "merge" and not (self._is_stream or self._spec.session_gap)

    def connect(self) -> None:
        """Creates, migrates or validates the tables. It waits for a lock, but not for a server."""
        self._connection = self._connection or urls.open_connection(self._url, self._name)
        self._run_with_retries(lambda store: None)

    def write(self, block: pa.Table, is_whole: bool = False) -> None:
        """Writes all of a block's rows or none. On return they will survive a crash.

        If the connection breaks during the commit, the rows are sent again, which is idempotent.
        `is_whole` says that the block has every row of its windows, as the result of a run does.
        """
        is_whole &= self.resolves_missing_rows
        if len(block) or (is_whole and get_run_scope(block)):
            self._run_with_retries(lambda store: store.write_block(block, is_whole))

    def write_whole(self, result: pa.Table) -> None:
        self.write(result, is_whole=True)

    def resolve_missing_rows(self, keys: pa.Table) -> None:
        """The first step of `write_whole`, given only the columns that identify its rows."""
        self._run_with_retries(lambda store: store.check_keys(keys))

    def fetch_first_window_start(self) -> int | None:
        """Returns microseconds since 1970, or None if the table is empty."""
        return self._run_with_retries(lambda store: store.fetch_first_window_start())

    def close(self) -> None:
        connection, self._connection, self._store = self._connection, None, None
        if connection is not None:
            connection.close()

    def _find_merge_error(self) -> str | None:
        """Returns why these rows cannot be merged, if they cannot."""
        causes = (
            (self._spec.is_filtered, "--top and --having (top=, having=) drop rows before that"),
            (self._spec.is_random, "random scores would count an id twice"),
            (self._spec.is_derived, "the rows of cohorts and overlap have no sketches"),
        )
        return next((cause for applies, cause in causes if applies), None)

    def _run_with_retries[T](self, operation: Callable[[_TableStore], T]) -> T:
        def run_once() -> T:
            try:
                connection = self._connection or urls.open_connection(self._url, self._name)
                self._connection = connection
                if self._store is None:
                    schema = TableSchema(connection.table_name, self._columns, connection.namespace)
                    policy = WritePolicy(schema, self._spec, self._mode, self._is_stream)
                    self._store = _TableStore(connection, policy)
                return operation(self._store)
            except BaseException:
                self.close()
                raise

        is_stopping = self._is_stopping or (lambda: not threading.main_thread().is_alive())
        retrier = Retrier(TransientError, DatabaseError, self._outage_seconds, is_stopping)
        return retrier.call(run_once)


class _TableStore:
    """The constructor and `write_block` are atomic and idempotent, so the caller may retry them."""

    def __init__(self, connection: Connection, policy: WritePolicy) -> None:
        """Creates what is missing. A table of 0.3.0 is migrated by adding its companion."""
        self._connection, self._policy = connection, policy
        self._schema, self._spec, schema = policy.schema, policy.spec, policy.schema
        connection.validate_table(schema.main)
        # Inspecting first lets a role that may not create tables write to existing ones.
        with connection.transaction(lock=False):
            exist = connection.inspect_tables(schema)
        with connection.transaction(lock=not all(exist)):
            has_main, has_companion = exist if all(exist) else connection.inspect_tables(schema)
            if not has_main:
                connection.execute(sa.schema.CreateTable(schema.main))
            if not has_companion:
                if not has_main:  # A dropped table may have left a companion of another shape.
                    connection.execute(sa.schema.DropTable(schema.companion, if_exists=True))
                hint = f"run once as a role that may create the table {schema.companion.name!r}"
                with connection.translate_errors(hint if has_main else None):
                    connection.execute(sa.schema.CreateTable(schema.companion))
            if self._spec.session_gap and not (has_main and has_companion):
                name = schema.companion.name.removesuffix("sketches") + "sessions"
                index = sa.Index(name, schema.main.c[schema.key_hash], schema.main.c.window_end)
                connection.execute(sa.schema.CreateIndex(index, if_not_exists=True))
            self._validate_latest_window()

    def write_block(self, block: pa.Table, is_whole: bool) -> None:
        rows = self._schema.prepare_rows(block, self._spec, self._policy.mode == "merge")
        if self._policy.mode == "merge" and rows["sketch"].null_count:
            raise DatabaseError(
                "write_mode='merge' needs sketches; add keep_sketch=True to the Query"
            )
        with self._connection.transaction(lock=True):
            if is_whole:
                self._resolve_missing_rows(rows, get_run_scope(block))
            while len(rows):  # A batch has at most one row of a group, which stay in their order.
                is_first = np.zeros(len(rows), np.bool_)
                is_first[np.unique(self._policy.assign_groups(rows), return_index=True)[1]] = True
                for batch in split_table(rows.filter(is_first), _BYTES_PER_BATCH):
                    self._write_batch(batch)
                rows = rows.filter(~is_first)

    def check_keys(self, keys: pa.Table) -> None:
        with self._connection.transaction(lock=True):
            self._resolve_missing_rows(self._schema.prepare_rows(keys, self._spec), None)

    def fetch_first_window_start(self) -> int | None:
        schema, name = self._schema, self._schema.window_names[0]
        query = sa.select(schema.main.c[name]).order_by(schema.main.c[name]).limit(1)
        with self._connection.transaction(lock=False):
            starts = self._connection.fetch_rows(schema, query, [name])[name]
        return int(starts[0].value) if len(starts) else None

    def _validate_latest_window(self) -> None:
        """Raises if the table's latest rows have other windows or, for a stream, definitions."""
        schema, spec, is_stream = self._schema, self._spec, self._policy.is_stream
        definition, gap = schema.roles[DEFINITION], schema.roles[SESSION_GAP]
        names = [*schema.window_names, definition, gap, *schema.measure_names]
        query = schema.select_rows(names)
        for start in (schema.main.c[name] for name in schema.window_names[:1]):
            latest = sa.select(sa.func.max(start)).correlate(None).scalar_subquery()
            query = query.where(start == latest)
        query = query.distinct() if is_stream else query.limit(1)
        rows = self._connection.fetch_rows(schema, query, names)
        for index, row in enumerate(rows.drop_columns(schema.window_names).to_pylist()):
            is_valid = spec.windows is None or row[gap] in (None, spec.session_gap)
            if isinstance(spec.windows, Regular | Growing) and len(schema.window_names) == 2:
                start, end = (rows[name][index].value for name in schema.window_names)
                is_valid &= (start, end) in spec.windows.get_spans_at(end - 1)
            if not is_valid:
                span = " to ".join(str(format_times(rows[x])[index]) for x in schema.window_names)
                raise DatabaseError(
                    f"the table {schema.name!r} has the window {span}, which this query's window, "
                    f"time zone or session gap cannot give; {OTHER_TABLE}"
                )
            expected = spec.definitions.get(next(map(row.get, schema.measure_names), None))
            differs = None not in (expected, row[definition]) and expected != row[definition]
            if differs and is_stream and self._policy.mode != "replace":
                raise_definition_error(f"the table {schema.name!r}", row[definition], expected)

    def _resolve_missing_rows(self, rows: pa.Table, scope: RunScope | None) -> None:
        """Handles stored rows of the run's windows and measures whose keys the run lacks."""
        schema, spec = self._schema, self._spec
        stored = self._fetch_rows_in_scope(rows, scope)
        missing = stored.filter(~_contains_rows(rows, stored, schema.primary_key))
        if self._policy.mode == "replace":
            self._delete_rows(missing)
        elif spec.is_derived:
            # The rows of other keys may be another shard's.
            if names := [*schema.key_names, *schema.measure_names]:
                missing = missing.filter(_contains_rows(rows, missing, names))
            definitions = set(missing[schema.roles[DEFINITION]].to_pylist())
            for other in definitions - {None, spec.definitions[None]}:
                raise_definition_error(f"the table {schema.name!r}", other, spec.definitions[None])
            self._delete_rows(missing)
        # A run that shares no key with the stored rows is another shard, and not a rerun.
        elif len(missing) and (len(missing) < len(stored) or spec.is_filtered):
            remedy = conflicts.CHOOSE_MODE
            if spec.is_filtered:
                remedy = f"if --having or --top removed it, pass {conflicts.REPLACE}"
            raise DatabaseError(
                f"{self._policy.describe_row(missing, 0)} has a row that this run lacks (rows "
                f"affected: {len(missing):,}); {remedy}"
            )

    def _fetch_rows_in_scope(self, rows: pa.Table, scope: RunScope | None) -> pa.Table:
        """Returns the stored rows in `scope` or, without one, in the windows of `rows`."""
        schema, spec = self._schema, self._spec
        names = [*schema.primary_key, *schema.key_names, *schema.measure_names]
        names.append(schema.roles[DEFINITION])
        query, name = schema.select_rows(names, spec.is_derived), schema.window_names[-1:]
        if name and scope is not None:
            edges = np.ravel(scope.ranges).astype(np.int64)
            query = query.where(self._is_between(name[0], pa.array(edges, TIME_TYPE)))
        elif name:
            examples = group_rows(to_key_columns(rows, schema.window_names)).examples
            windows = rows.select(schema.window_names).take(examples)
            query = query.where(self._match_rows(schema.main, windows))
        stored = self._connection.fetch_rows(schema, query, names)
        if name and scope is not None:  # A time inside a range follows an odd number of edges.
            [times] = to_key_columns(stored, name)
            stored = stored.filter(edges.searchsorted(times, "right") % 2 == 1)
        for measure in schema.measure_names:
            own = [*rows[measure].unique().to_pylist(), *spec.definitions]
            own += scope.measures if scope else ()
            stored = stored.filter(pc.is_in(stored[measure], pa.array(own, pa.string())))
        return stored

    def _write_batch(self, rows: pa.Table) -> None:
        schema, key = self._schema, self._schema.primary_key
        if len(stored := self._fetch_conflicts(rows)):
            rows, superseded = self._policy.resolve_rows(rows, stored)
            if self._spec.session_gap:
                self._delete_rows(superseded.filter(~_contains_rows(rows, superseded, key)))
        # Rows in the order of the index are loaded faster.
        rows = rows.take(pc.sort_indices(rows.select(key), [(x, "ascending") for x in key]))
        is_stored = _contains_rows(stored, rows, key)
        for part, are_new in ((rows.filter(~is_stored), True), (rows.filter(is_stored), False)):
            for table in (schema.main, schema.companion) if len(part) else ():
                if table is schema.companion and "sketch" in schema.main.c:
                    nulls = pa.nulls(len(part), pa.binary())
                    part = part.drop_columns("sketch").append_column("sketch", nulls)
                self._connection.upsert_rows(table, part.select(table.c.keys()), are_new)

    def _fetch_conflicts(self, rows: pa.Table) -> pa.Table:
        """Returns the stored rows that are in a group with one of `rows`."""
        schema, main, connection = self._schema, self._schema.main, self._connection
        names = [*schema.companion.c.keys()[:-1], "final"]
        query, keys = schema.select_rows(names), rows.select(schema.primary_key)
        if self._spec.session_gap:
            new = connection.select_values(main, keys).c
            overlaps = main.c.window_start < new.window_end, main.c.window_end > new.window_start
            query = query.where(main.c[schema.key_hash] == new[schema.key_hash], *overlaps)
            return connection.fetch_rows(schema, query.distinct(), names)
        # Most writes are to windows that have no rows yet, which one index probe can show.
        in_range = [self._is_between(name, rows[name]) for name in schema.window_names[:1]]
        if connection.execute(sa.select(main.c.final).where(*in_range).limit(1)).first() is None:
            return rows.slice(0, 0)
        query = query.where(*in_range, self._match_rows(main, keys))
        return connection.fetch_rows(schema, query, names)

    def _delete_rows(self, rows: pa.Table) -> None:
        keys = rows.select(self._schema.primary_key)
        for table in (self._schema.main, self._schema.companion) if len(rows) else ():
            self._connection.execute(table.delete().where(self._match_rows(table, keys)))

    def _is_between(self, name: str, times: Any) -> sa.ColumnElement[bool]:
        first, last = format_utc_times(pa.array([pc.min(times), pc.max(times)])).to_pylist()
        return self._schema.main.c[name].between(bind_value(first), bind_value(last))

    def _match_rows(self, table: sa.Table, rows: pa.Table) -> sa.ColumnElement[bool]:
        """Returns a condition: the table's row equals one of `rows` in their columns."""
        columns = sa.tuple_(*(table.c[name] for name in rows.column_names))
        return columns.in_(sa.select(self._connection.select_values(table, rows)))


def _contains_rows(container: pa.Table, rows: pa.Table, names: list[str]) -> Any:
    """Returns whether `container` has each of `rows`, by these columns."""
    if not (len(container) and len(rows)):
        return np.zeros(len(rows), np.bool_)
    return find_rows(to_key_columns(rows, names), to_key_columns(container, names)) >= 0
