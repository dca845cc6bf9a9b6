"""A database connection on SQLAlchemy Core, and its implementation for SQLite."""

import contextlib
import json
import os
import sqlite3
import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from cvm_beam.results.database.schema import TableSchema
from cvm_beam.results.database.spec import DatabaseError, TransientError
from cvm_beam.results.schema import TIME_TYPE, format_times

LOCK_TIMEOUT_SECONDS = 2
_ROWS_PER_FETCH = 2048
# A full disk gives SQLITE_IOERR_SHM* while the index of the write-ahead log is created.
_TRANSIENT_ERRORS = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_IOERR_SHM")


class _Unconverted(sa.types.TypeEngine[Any]):
    """A bound value that SQLAlchemy passes to the driver with no conversion and no cast."""


class Connection:
    """An open connection for one table, which one thread uses at a time.

    The constructor and `transaction` raise TransientError if a retry may succeed, and
    DatabaseError otherwise. Every other method must be called inside `transaction`.
    """

    driver_error: type[Exception]
    namespace: str | None = None

    def __init__(
        self, dialect: str, connect: Callable[[], Any], location: str, name: str, read_only: bool
    ) -> None:
        self.table_name, action = name, "read" if read_only else "write"
        self._failure = f"cannot {action} the table {name!r} in {location}"
        engine = sa.create_engine(f"{dialect}://", creator=connect, poolclass=sa.NullPool)
        with self.translate_errors():
            self._connection = engine.connect()

    def begin(self, lock: bool) -> None:
        """Starts a durable transaction that excludes other writers, or else one to read in."""
        raise NotImplementedError

    def validate_table(self, table: sa.Table) -> None:
        """Raises DatabaseError if this database cannot store the table."""
        raise NotImplementedError

    def select_values(self, table: sa.Table, rows: pa.Table) -> sa.Subquery:
        """Returns a subquery of `rows`, which has some of the columns of `table`."""
        raise NotImplementedError

    def upsert_rows(self, table: sa.Table, rows: pa.Table, are_new: bool) -> None:
        """Inserts or updates rows. `are_new` says that a conflict is unlikely."""
        raise NotImplementedError

    def classify_error(self, error: Any) -> tuple[str, bool]:
        """Returns the cause of a driver's error, and whether it is transient."""
        raise NotImplementedError

    @contextlib.contextmanager
    def transaction(self, lock: bool) -> Iterator[None]:
        with self.translate_errors(), self._connection.begin():
            self.begin(lock)
            yield

    def close(self) -> None:
        self._connection.close()

    def execute(self, statement: Any) -> sa.CursorResult[Any]:
        return self._connection.execute(statement)

    def get_column_types(self, name: str) -> dict[str, str]:
        """Returns the SQL type of each column in order, or nothing if there is no such table."""
        try:
            columns = sa.inspect(self._connection).get_columns(name, self.namespace)
        except sa.exc.NoSuchTableError:
            return {}
        return {
            column["name"]: "untyped"
            if isinstance(column["type"], sa.types.NullType)
            else column["type"].compile(self._connection.dialect)
            for column in columns
        }

    def inspect_tables(self, schema: TableSchema) -> tuple[bool, bool]:
        """Validates the stored main table, and returns whether it and its companion exist."""
        if types := self.get_column_types(schema.name):
            key = sa.inspect(self._connection).get_pk_constraint(schema.name, self.namespace)
            schema.adopt_table(types, key["constrained_columns"], self._connection.dialect)
        names = list(self.get_column_types(schema.companion.name))
        return bool(types), names == schema.companion.c.keys()

    def fetch_rows(
        self,
        schema: TableSchema,
        query: sa.Select[Any],
        names: Sequence[str],
        is_large: bool = False,
    ) -> pa.Table:
        """Runs a query of these columns. If it `is_large`, the server keeps the unfetched rows."""
        # Arrow converts times and hashes from text much faster than from Python objects.
        columns = (
            (sa.cast(x, sa.Text) if isinstance(x.type, sa.TIMESTAMP | sa.Uuid) else x).label(None)
            for x in query.selected_columns
        )
        query = query.with_only_columns(*columns).execution_options(stream_results=is_large)
        tables = [(fields := pa.schema(map(schema.row_schema.field, names))).empty_table()]
        for rows in self.execute(query).partitions(_ROWS_PER_FETCH):
            arrays = []
            for cells, field in zip(zip(*rows, strict=True), fields, strict=True):
                array = pa.array(cells, pa.string() if field.type == TIME_TYPE else field.type)
                if field.type == TIME_TYPE:  # The session's time zone is UTC.
                    array = pc.replace_substring(array, "+00", "").cast(pa.timestamp("us"))
                elif field.name == schema.key_hash:  # PostgreSQL formats a uuid with hyphens.
                    array = pc.replace_substring(array, "-", "")
                arrays.append(array)
            tables.append(pa.Table.from_arrays(arrays, schema=fields))
        return pa.concat_tables(tables)

    @contextlib.contextmanager
    def translate_errors(self, hint: str | None = None) -> Iterator[None]:
        try:
            yield
        except (sa.exc.DBAPIError, self.driver_error) as error:
            # SQLAlchemy's own message has the statement's parameters.
            cause, is_transient = self.classify_error(getattr(error, "orig", error))
            message = f"{self._failure}: {cause}"
            if is_transient:
                raise TransientError(message) from None
            raise DatabaseError(f"{message}; {hint}" if hint else message) from None


def bind_value(value: Any) -> sa.BindParameter[Any]:
    return sa.literal(value, _Unconverted())


def format_utc_times(times: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Returns text such as `2026-03-02 09:00:00`, which is the form that SQLite's functions use.

    SQLAlchemy's own format always has a fraction, so it would not match a stored primary key.
    """
    distinct = times.unique()
    texts = pc.utf8_rtrim(pc.replace_substring(format_times(distinct), "T", " "), "Z")
    return texts.take(pc.index_in(times, distinct))


def add_update_clause(insert: Any) -> Any:
    """Makes an insert update conflicting rows, unless they are equal: a replay fires no trigger."""
    table = insert.table
    updates = {x: insert.excluded[x.name] for x in table.c if not x.primary_key}
    differs = sa.or_(*(column.is_distinct_from(value) for column, value in updates.items()))
    return insert.on_conflict_do_update(
        index_elements=list(table.primary_key), set_=updates, where=differs
    )


class _Driver(sqlite3.Connection):
    def close(self) -> None:
        # After an interrupt, an unfinished cursor would keep the write lock until it is collected.
        with contextlib.suppress(sqlite3.Error):
            self.rollback()
        super().close()


class SqliteConnection(Connection):
    driver_error = sqlite3.Error

    def __init__(self, path: str, table_name: str, read_only: bool) -> None:
        def connect() -> sqlite3.Connection:
            return sqlite3.connect(
                f"file:{urllib.parse.quote(path)}?mode={'rw' if read_only else 'rwc'}",
                timeout=LOCK_TIMEOUT_SECONDS,
                factory=_Driver,
                uri=True,
                isolation_level=None,
                check_same_thread=False,  # A runner may move a DoFn between threads.
            )

        super().__init__("sqlite", connect, path, table_name, read_only)
        self._path, self._file_status = path, os.stat(path)

    def begin(self, lock: bool) -> None:
        # SQLite would go on writing to a file that no reader can open any more.
        if not (
            os.path.exists(self._path) and os.path.samestat(os.stat(self._path), self._file_status)
        ):
            raise TransientError(f"{self._path} was deleted or replaced")
        execute = self._connection.exec_driver_sql
        # With a write-ahead log, a dashboard's query and a write never wait for each other. The
        # mode is stored in the file, so a database that is already in use keeps its own.
        if lock and not execute("SELECT 1 FROM sqlite_master").first():
            execute("PRAGMA journal_mode = WAL").close()
        execute("PRAGMA synchronous = FULL")
        execute("BEGIN IMMEDIATE" if lock else "BEGIN")

    def validate_table(self, table: sa.Table) -> None:
        seen: dict[bytes, str] = {}
        for name in (column.name for column in table.c):
            # SQLite folds only ASCII letters, as bytes do.
            if (other := seen.setdefault(name.encode().lower(), name)) != name:
                raise DatabaseError(
                    f"SQLite treats the column names {other!r} and {name!r} as equal; "
                    "rename the key with --define (define=)"
                )

    def select_values(self, table: sa.Table, rows: pa.Table) -> sa.Subquery:
        items = sa.func.json_each(json.dumps(list(_to_parameters(rows)))).table_valued("value")
        columns = (
            sa.func.json_extract(items.c.value, f"$[{index}]").label(name)
            for index, name in enumerate(rows.column_names)
        )
        return sa.select(*columns).subquery()

    def upsert_rows(self, table: sa.Table, rows: pa.Table, are_new: bool) -> None:
        statement = add_update_clause(sqlite.insert(table)).compile(self._connection)
        self._connection.exec_driver_sql(str(statement), list(_to_parameters(rows)))

    def classify_error(self, error: Any) -> tuple[str, bool]:
        return str(error), getattr(error, "sqlite_errorname", "").startswith(_TRANSIENT_ERRORS)


def _to_parameters(rows: pa.Table) -> Iterator[tuple[Any, ...]]:
    columns = (format_utc_times(x) if x.type == TIME_TYPE else x for x in rows.columns)
    return zip(*(column.to_pylist() for column in columns), strict=True)
