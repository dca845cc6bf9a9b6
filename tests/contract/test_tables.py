"""The SQLite and PostgreSQL tables that 0.3.0 wrote accept a rerun, which changes no row."""

import contextlib
import sqlite3
from collections import Counter

import pytest

from tests.contract.scenarios import (
    EVENTS,
    GOLDEN_DIRECTORY,
    TABLES,
    run_command,
    write_events,
)
from tests.contract.sketch_bytes import clear_id_type
from tests.database.servers import (  # noqa: F401
    Sqlite,
    database,
    postgres,
    postgres_server,
    sqlite,
)


@pytest.fixture
def released_database(database):  # noqa: F811
    if isinstance(database, Sqlite):
        with contextlib.closing(sqlite3.connect(database.path)) as connection:
            connection.executescript((GOLDEN_DIRECTORY / "sqlite.sql").read_text("utf-8"))
    else:
        database.run((GOLDEN_DIRECTORY / "postgres.sql").read_text("utf-8"))
    return database


def make_select(database, table):  # noqa: F811
    """Returns a query of the columns that the table has now, since a release may add others."""
    query = f"SELECT column_name FROM information_schema.columns WHERE table_name = '{table}'"
    if isinstance(database, Sqlite):
        query = f"SELECT name FROM pragma_table_info('{table}')"
    columns = ", ".join(f'"{name}"' for (name,) in database.run(query))
    return f"SELECT {columns} FROM {table}"


@pytest.mark.parametrize("table", TABLES)
def test_counting_the_events_again_changes_nothing(released_database, table, tmp_path):
    select = make_select(released_database, table)
    stored_rows = Counter(released_database.run(select))
    assert stored_rows
    output_flags = ["--output-db", released_database.url, "--output-table", table]
    run_command("count", write_events(tmp_path), *TABLES[table], *output_flags)
    rows = (tuple(map(clear_id_type, row)) for row in released_database.run(select))
    assert Counter(rows) == stored_rows


def test_a_new_id_updates_its_stored_row(released_database, tmp_path):
    select = "SELECT count(*), sum(estimate) FROM hourly"
    [(row_count, total)] = released_database.run(select)
    events = write_events(tmp_path, [*EVENTS, EVENTS[-1] | {"user": "new", "page": "/é"}])
    output_flags = ["--output-db", released_database.url, "--output-table", "hourly"]
    run_command("count", events, *TABLES["hourly"], *output_flags)
    assert released_database.run(select) == [(row_count, total + 1)]
