"""The DuckDB connection that expressions run on. It can reach nothing but the batch it is given."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from cvm_beam.io.errors import InputError

MAX_RESULT_BYTES = 512 * 2**20

_CONFIG = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "memory_limit": "1GB",
    "threads": 1,  # The caller is already one of a runner's threads or processes.
    "ieee_floating_point_ops": False,  # With the next setting, division by zero gives null.
    "error_on_division_by_zero": False,
}
_ERROR_NOISE = r"^[\w ]+ Error: |\n(?!Did you).*| (You might need|when casting from source).*"
_ROWS_PER_FETCH = 4096
# By process id, since a connection does not survive a fork, and by time zone.
_idle_connections: dict[tuple[int, str], list[Any]] = {}


class SqlError(Exception):
    """DuckDB refused some SQL, or failed on a row. The message is one line."""


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def fetch_value(sql: str) -> Any:
    with _borrow_connection() as connection:
        return connection.sql(sql).fetchall()[0][0]


@functools.lru_cache(maxsize=4096)
def bind_expression(sql: str, inputs: tuple[tuple[str, str], ...] = ()) -> str | SqlError:
    """Returns the type of `sql` over `inputs` (names and types), or the binder's error.

    The binder refuses aggregates and `unnest` in WHERE, and volatile functions in TRY.
    """
    columns = ", ".join(f"CAST(NULL AS {sql_type}) AS {name}" for name, sql_type in inputs)
    try:
        with _borrow_connection() as connection:
            query = f"SELECT {sql} FROM (SELECT {columns or 1}) WHERE TRY({sql}) IS NULL"
            return str(connection.sql(query).types[0])
    except SqlError as error:
        return error


@functools.lru_cache(maxsize=256)
def get_sql_type(arrow_type: pa.DataType) -> str:
    with _borrow_connection() as connection:
        return str(connection.from_arrow(pa.table({"c": pa.nulls(0, arrow_type)})).types[0])


def evaluate_sql(table: pa.Table, sql: str, timezone: str | None) -> pa.Array:
    """Evaluates one expression for each row. Raises SqlError if any row fails."""
    chunks, byte_count = [], 0
    with _borrow_connection(timezone or "UTC") as connection:
        relation = connection.from_arrow(table).project(f"{sql} AS result")
        is_small = str(relation.types[0]) == "BOOLEAN"
        with relation.to_arrow_reader(len(table) if is_small else _ROWS_PER_FETCH) as reader:
            for batch in reader:
                chunks.append(batch.column(0))
                if (byte_count := byte_count + batch.nbytes) > MAX_RESULT_BYTES:
                    raise MemoryError
            return pa.chunked_array(chunks, reader.schema[0].type).combine_chunks()


@contextlib.contextmanager
def _borrow_connection(timezone: str = "UTC") -> Iterator[Any]:
    """Yields a pooled connection, since one serves one thread and takes 20 ms to open."""
    import duckdb

    idle = _idle_connections.setdefault((os.getpid(), timezone), [])
    try:
        connection = idle.pop()
    except IndexError:
        connection = duckdb.connect(config=dict(_CONFIG))
        # Both would otherwise follow the machine's locale.
        connection.execute(f"SET TimeZone = {quote_text(timezone)}; SET Calendar = 'gregorian'")
        connection.execute("SET lock_configuration = true")
    try:
        yield connection
    except MemoryError, duckdb.OutOfMemoryException:
        limit = f"{MAX_RESULT_BYTES >> 20} MB for one batch of rows"
        raise InputError(f"an expression needs more than {limit}; build shorter values") from None
    except (duckdb.Error, OSError, pa.ArrowInvalid) as error:  # Arrow wraps errors in a stream.
        if isinstance(error, duckdb.InternalException | duckdb.FatalException):
            connection = None  # It would refuse every later query.
        raise SqlError(re.sub(_ERROR_NOISE, "", str(error)).replace("\n", " ")) from None
    finally:
        idle.extend([connection] if connection else [])
