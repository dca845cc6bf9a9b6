"""Result rows and their sketches into a real PostgreSQL, against COPY; SQL against rollup."""

import contextlib
import resource
import tempfile
import time
from collections.abc import Callable

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed.harness import Case, Run, Scale, Summaries, run_alternately, summarize_runs
from cvm_beam import Query, count, register_sql_functions, rollup
from cvm_beam.results.database import DatabaseWriter
from cvm_beam.results.schema import COUNT_COLUMNS, WINDOW_COLUMNS, Column

_COLUMNS = [*WINDOW_COLUMNS, Column("page", "key"), *COUNT_COLUMNS]
_WINDOW_COUNT, _IDS_PER_ROW = 10, 8
_TABLES = ("counts", "counts_cvm_sketches")
_NEW, _MERGED = "`DatabaseWriter`, new rows", "`DatabaseWriter`, every row merged"
_SQL, _ROLLUP = "`cvm_union_agg` in DuckDB", "`rollup`"
_COPY, _WIDE_COPY = "`COPY` into the same two tables", "`COPY` into one table, with the sketches"


def _create_windows(key_count: int, first_id: int) -> list[pa.Table]:
    """Returns a result for each hour. Consecutive values of `first_id` give overlapping ids."""
    rows = np.arange(key_count * _IDS_PER_ROW)
    pages = pa.array([f"/products/{n}" for n in range(key_count)]).take(rows // _IDS_PER_ROW)
    query = Query(value="user", by="page", time="ts", window="1h", keep_sketch=True)
    times = (np.full(len(rows), np.datetime64(f"2026-03-02T{n:02}", "us")) for n in range(24))
    return [
        count(pa.table({"user": rows + first_id, "page": pages, "ts": next(times)}), query)
        for _ in range(_WINDOW_COUNT)
    ]


def _write_rows(scale: Scale) -> Summaries:
    """Each contender commits one window at a time, as a stream does."""
    import psycopg

    from tests.database.servers import Postgres

    key_count = scale.get_row_count(10_000)
    first, late = _create_windows(key_count, 0), _create_windows(key_count, 1)
    server = Postgres()

    def write(windows: list[pa.Table]) -> None:
        writer = DatabaseWriter(server.url, "counts", _COLUMNS, write_mode="merge")
        with contextlib.closing(writer):
            for window in windows:
                writer.write(window)

    def export(table: str) -> list[bytes]:
        """COPY gets the rows as they were stored, with their hashes and in the index's order."""
        texts = []
        with psycopg.connect(server.url) as connection:
            for (start,) in server.run(f"SELECT DISTINCT window_start FROM {table} ORDER BY 1"):
                rows = f"SELECT * FROM {table} WHERE window_start = %s ORDER BY key_hash_v1"
                with connection.cursor().copy(f"COPY ({rows}) TO STDOUT CSV", [start]) as stream:
                    texts.append(b"".join(stream))
        return texts

    def copy(*tables: str) -> None:
        with psycopg.connect(server.url) as connection:
            connection.execute("SET synchronous_commit = on")
            for index in range(_WINDOW_COUNT):
                for table in tables:
                    with connection.cursor().copy(f"COPY {table} FROM STDIN CSV") as stream:
                        stream.write(exported[table][index])
                connection.commit()

    def time_job(job: Callable[[], None], table: str = "counts", is_merge: bool = False) -> Run:
        server.run(f"TRUNCATE wide, {', '.join(_TABLES)}")
        if is_merge:
            copy(*_TABLES)
            server.run("ANALYZE")
        server.run("CHECKPOINT")
        wall, cpu = time.perf_counter(), time.process_time()
        job()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        expected = (_IDS_PER_ROW + is_merge) * key_count * _WINDOW_COUNT
        if server.run(f"SELECT sum(estimate) FROM {table}") != [(expected,)]:
            raise SystemExit("the table does not hold the rows that were written")
        return Run(wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    try:
        write(first)
        server.run(f"CREATE TABLE wide AS SELECT * FROM {' NATURAL JOIN '.join(_TABLES)}")
        server.run("ALTER TABLE wide ADD PRIMARY KEY (window_start, window_end, key_hash_v1)")
        exported = {table: export(table) for table in (*_TABLES, "wide")}
        contenders = {
            _NEW: lambda: time_job(lambda: write(first)),
            _MERGED: lambda: time_job(lambda: write(late), is_merge=True),
            _COPY: lambda: time_job(lambda: copy(*_TABLES)),
            _WIDE_COPY: lambda: time_job(lambda: copy("wide"), "wide"),
        }
        runs = run_alternately(contenders, scale.get_round_count(5, quick=3))
    finally:
        server.remove()
    return {name: summarize_runs(each) for name, each in runs.items()}


def _unite_sketches(scale: Scale) -> Summaries:
    """Both read the same Parquet file, in a process that has already imported everything."""
    key_count = scale.get_row_count(1000)
    generator, days = np.random.default_rng(0), []
    for day in range(1, 31):
        users = generator.integers(10**7, size=key_count * 500)
        events = pa.table({"user": users, "page": users % key_count, "day": [day] * len(users)})
        days.append(count(events, Query(value="user", by=["page", "day"], keep_sketch=True)))
    connection, totals = duckdb.connect(), set()
    register_sql_functions(connection)

    def time_job(job: Callable[[], pa.Table]) -> Run:
        wall, cpu = time.perf_counter(), time.process_time()
        totals.add(sum(job()["estimate"].to_pylist()))
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        return Run(wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    with tempfile.TemporaryDirectory() as directory:
        pq.write_table(pa.concat_tables(days), path := f"{directory}/days.parquet")
        query = f"SELECT cvm_estimate(cvm_union_agg(sketch)) estimate FROM '{path}' GROUP BY page"
        contenders = {
            _SQL: lambda: time_job(lambda: connection.sql(query).to_arrow_table()),
            _ROLLUP: lambda: time_job(lambda: rollup(path, "page")),
        }
        runs = run_alternately(contenders, scale.get_round_count(5, quick=3))
    if len(totals) != 1:
        raise SystemExit(f"cvm_union_agg and rollup disagree: {sorted(totals)}")
    return {name: summarize_runs(each) for name, each in runs.items()}


CASES = [
    Case(
        "database",
        "100,000 result rows with sketches of 8 ids into PostgreSQL, in 10 windows",
        _write_rows,
        compare=[(_NEW, _COPY), (_MERGED, _COPY)],
    ),
    Case(
        "sql-union",
        "30 days of 1,000 sketches of 500 ids each, merged by key",
        _unite_sketches,
        compare=[(_SQL, _ROLLUP)],
    ),
]
