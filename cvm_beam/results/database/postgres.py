"""A connection to PostgreSQL, through psycopg.

New rows are loaded by COPY, and other rows are upserted from arrays. Nothing is kept in the
session, such as a temporary table or a prepared statement, so a transaction pooler works.
"""

import binascii
import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import sqlalchemy as sa
from psycopg import sql
from sqlalchemy.dialects.postgresql import insert

from cvm_beam.results.database.connection import (
    LOCK_TIMEOUT_SECONDS,
    Connection,
    add_update_clause,
    bind_value,
    format_utc_times,
)
from cvm_beam.results.database.schema import MAX_NAME_BYTES
from cvm_beam.results.database.spec import DatabaseError
from cvm_beam.results.schema import TIME_TYPE, split_table
from cvm_beam.sketch.arrays import from_binary_array, to_binary_array

# A server that vanishes without closing the connection is detected within about a minute.
_DEFAULT_SETTINGS = {
    "application_name": "cvm-beam",
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
    "tcp_user_timeout": "60000",
}
_BYTES_PER_STATEMENT = 1 << 20
# A lost connection, a deadlock, a full disk, a lock timeout, a statement timeout, a shutdown, or
# a standby that has not been promoted yet.
_TRANSIENT_SQLSTATES = ("08", "40", "53", "55P03", "57014", "57P", "25006")
# libpq gives no SQLSTATE for a failed connection, so its text is classified.
_REJECTION = re.compile("FATAL:|no password supplied|invalid |certificate|does not support SSL")
_TEMPORARY_REJECTION = re.compile(
    "the database system|too many|connection slots|terminating connection|login has been failing"
)
# Offsets are committed next, so the rows must survive a crash whatever the server's default is.
# A writer must see what was committed while it waited for the lock, hence READ COMMITTED.
_BEGIN = f"""
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '{LOCK_TIMEOUT_SECONDS}s';
    SET LOCAL timezone = 'UTC';
    SET LOCAL datestyle = 'ISO';
    SET LOCAL jit = off;
    SELECT set_config('synchronous_commit', 'local', true)
    WHERE current_setting('synchronous_commit') = 'off'
"""


class PostgresConnection(Connection):
    """`table_name` may be `schema.table`, and `settings` are libpq's."""

    driver_error = psycopg.Error

    def __init__(self, settings: Mapping[str, str], table_name: str, read_only: bool) -> None:
        def connect() -> psycopg.Connection:
            merged = {**_DEFAULT_SETTINGS, **settings, "client_encoding": "UTF8"}
            conninfo = psycopg.conninfo.make_conninfo("", **merged)
            self._driver = psycopg.connect(conninfo, prepare_threshold=None)
            return self._driver

        super().__init__("postgresql+psycopg", connect, "PostgreSQL", table_name, read_only)
        if "." in table_name:
            self.namespace, self.table_name = table_name.split(".", 1)

    def begin(self, lock: bool) -> None:
        self._connection.exec_driver_sql(_BEGIN)
        if lock:
            # Row locks would not cover rows that do not exist yet, or the table's creation.
            key = sa.func.hashtext(f"cvm-beam {self.table_name}")
            self.execute(sa.select(sa.func.pg_advisory_xact_lock(key)))

    def validate_table(self, table: sa.Table) -> None:
        for name in (table.name, *table.c.keys()):
            if len(name.encode()) > MAX_NAME_BYTES:
                raise DatabaseError(
                    f"PostgreSQL would truncate the name {name!r} to {MAX_NAME_BYTES} bytes; "
                    "shorten it, or rename a key with --define (define=)"
                )
        encoding = self._driver.info.parameter_status("server_encoding")
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise DatabaseError(
                f"the database's encoding is {encoding}, which cannot hold every key; "
                "use a database that was created with ENCODING 'UTF8'"
            )

    def select_values(self, table: sa.Table, rows: pa.Table) -> sa.Subquery:
        columns = []
        for name, column in zip(rows.column_names, rows.columns, strict=True):
            text = _format_array(_format_column(column))
            array = sa.cast(bind_value(text), sa.ARRAY(table.c[name].type))
            columns.append(sa.func.unnest(array).label(name))
        return sa.select(*columns).subquery()

    def upsert_rows(self, table: sa.Table, rows: pa.Table, are_new: bool) -> None:
        if are_new:
            # COPY fails on a companion row whose main row was deleted, or row-level security.
            expected_errors = psycopg.errors.UniqueViolation, psycopg.errors.FeatureNotSupported
            with contextlib.suppress(*expected_errors), self._connection.begin_nested():
                return self._copy_rows(table, rows)
        # In pipeline mode the server executes one statement while the next is formatted.
        with self._driver.pipeline():
            for part in split_table(rows, _BYTES_PER_STATEMENT):
                values = sa.select(self.select_values(table, part))
                statement = insert(table).from_select(rows.column_names, values)
                self.execute(add_update_clause(statement))

    def classify_error(self, error: Any) -> tuple[str, bool]:
        text = str(error)
        cause = error.diag.message_primary or text.partition("\n")[0]
        if error.sqlstate is not None:
            return cause, error.sqlstate.startswith(_TRANSIENT_SQLSTATES)
        is_rejected = _REJECTION.search(text) and not _TEMPORARY_REJECTION.search(text)
        return cause, isinstance(error, psycopg.OperationalError) and not is_rejected

    def _copy_rows(self, table: sa.Table, rows: pa.Table) -> None:
        statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv)").format(
            sql.Identifier(*filter(None, (table.schema, table.name))),
            sql.SQL(", ").join(map(sql.Identifier, rows.column_names)),
        )
        options = pyarrow.csv.WriteOptions(include_header=False)
        with self._driver.cursor().copy(statement) as copy:
            for part in split_table(rows, _BYTES_PER_STATEMENT):
                columns = list(map(_format_column, part.columns))
                buffer = pa.BufferOutputStream()
                pyarrow.csv.write_csv(pa.table(columns, rows.column_names), buffer, options)
                copy.write(memoryview(buffer.getvalue()).cast("B"))


def _format_column(cells: pa.ChunkedArray) -> pa.Array:
    """Returns a column whose cast to text is PostgreSQL's input syntax."""
    column = cells.combine_chunks()
    if column.type == TIME_TYPE:
        return format_utc_times(column)
    if pa.types.is_binary(column.type):
        data, lengths = from_binary_array(column, np.uint8)
        digits = to_binary_array(np.frombuffer(binascii.hexlify(data.data), np.uint16), lengths)
        texts = pc.binary_replace_slice(digits, 0, 0, b"\\x").cast(pa.binary()).view(pa.string())
        return pc.if_else(column.is_valid(), texts, None)
    if pa.types.is_string(column.type):
        # PostgreSQL's text cannot hold NUL, and one such key must not stop a stream permanently.
        # The key's hash is of the original text, so the row stays distinct from any other.
        return _replace_character(column, "\0", "\N{SYMBOL FOR NULL}")
    return column


def _replace_character(texts: pa.Array, character: str, replacement: str) -> pa.Array:
    """Searches the whole buffer first, which is much faster if no text has the character."""
    if character.encode() not in bytes(texts.buffers()[2] or b""):
        return texts
    return pc.replace_substring(texts, character, replacement)


def _format_array(column: pa.Array) -> str:
    texts = column.cast(pa.string())
    if pa.types.is_string(column.type):
        escaped = _replace_character(_replace_character(texts, "\\", "\\\\"), '"', '\\"')
        texts = pc.binary_join_element_wise('"', escaped, '"', "")
    items = pa.ListArray.from_arrays([0, len(texts)], texts.fill_null("NULL"))
    return "{" + pc.binary_join(items, ",")[0].as_py() + "}"
