"""Command benchmarks that the width benchmark lacks. DuckDB's exact count verifies every row."""

import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import duckdb

from benchmarks.speed.data import DATA_DIRECTORY, START, write_once
from benchmarks.speed.harness import (
    Case,
    Run,
    Scale,
    Summaries,
    run_alternately,
    summarize_runs,
    time_command,
)

OURS, DUCKDB, APPROXIMATE = "cvm-beam", "DuckDB, exact", "DuckDB, approx_count_distinct"
ROWS = 10_000_000
_CVM_BEAM = [sys.executable, "-m", "cvm_beam"]
_DUCKDB = [sys.executable, "-c", "import duckdb, sys; duckdb.sql(sys.argv[1])"]
HOURLY = ["--by", "country", "--time", "ts", "--window", "1h"]
HOUR = "date_trunc('hour', ts::timestamp) as window_start"
_FIVE_ERRORS = 0.1  # standard errors of a compact sketch, and six of a full one


def run_sql(query: str) -> list[Any]:
    with duckdb.connect() as connection:
        connection.sql("set enable_progress_bar = false; set timezone = 'UTC'")
        return list(connection.execute(query).fetchall())


def generate_events(rows: int) -> Path:
    """A day of events in time order, by 3 users for each 10 rows and on a page for each 25."""
    timestamp = f"make_timestamp({START * 10**6} + i * 86400 // {rows} * 1000000)"
    query = f"""
        select {timestamp} as ts,
            chr(65 + (hash(i, 1) % 40 // 8)::int) || chr(65 + (hash(i, 1) % 8)::int) as country,
            'user-' || hash(hash(i), 2) % {rows * 3 // 10} as user,
            '/page/' || hash(hash(i, 3)) % {rows // 25} as page,
            'shop-' || hash(hash(i, 4)) % {max(1, rows // 10_000)} as shop,
            ['buy', 'click', 'view', 'view', 'view'][1 + (hash(hash(i, 5)) % 5)::int] as event
        from range({rows}) as numbers(i)"""
    return export_query(query, DATA_DIRECTORY / f"events-{rows}.parquet")


def export_query(query: str, path: Path) -> Path:
    return write_once(path, lambda draft: run_sql(f"copy ({query}) to '{draft}'"))


def _build_join(measured: Path, expected: Path, keys: Sequence[str]) -> str:
    same = " and ".join(f"ours.{key} is not distinct from truth.{key}" for key in keys)
    ours = f"select * from '{measured}'"
    if "window_start" in keys:
        ours = f"select * replace (window_start::timestamp as window_start) from '{measured}'"
    return f"({ours}) as ours full join '{expected}' as truth on {same}"


def verify_counts(measured: Path, expected: Path, keys: Sequence[str]) -> None:
    """Requires the same rows, with an equal count if `exact` is set and a close one otherwise."""
    ((rows, matching_count),) = run_sql(f"""
        select count(*), count(*) filter (
            abs(estimate - n) <= case when exact then 0 else {_FIVE_ERRORS} * n end)
        from {_build_join(measured, expected, keys)}""")
    if (
        matching_count != rows
        or rows != run_sql(f"select count(*) from '{expected}'")[0][0]
        or not rows
    ):
        raise SystemExit(
            f"{measured} differs from {expected}: {matching_count:,} of {rows:,} rows match"
        )


def _compute_rms_error(measured: Path, expected: Path, keys: Sequence[str]) -> float:
    """The root mean square of the rows' relative errors."""
    query = (
        f"select sqrt(avg((estimate / n - 1) ** 2)) from {_build_join(measured, expected, keys)}"
    )
    return float(run_sql(query)[0][0])


def _run_and_verify(
    arguments: Sequence[Any], output: Path, expected: Path, keys: Sequence[str]
) -> Run:
    run = time_command([*arguments, "--output", output])
    verify_counts(output, expected, keys)
    return run


def measure_many_ids(scale: Scale) -> Summaries:
    rows = scale.get_row_count(10 * ROWS)
    query = f"""
        select chr(65 + (hash(i, 1) % 40 // 8)::int) || chr(65 + (hash(i, 1) % 8)::int) as country,
            'user-' || i * 48271 % {rows // 2} as user
        from range({rows}) as numbers(i)"""
    source = export_query(query, DATA_DIRECTORY / f"ids-{rows}.parquet")

    def run_duckdb(aggregate: str, output: Path) -> Run:
        statement = f"copy (select country, {aggregate} from '{source}' group by all) to '{output}'"
        return time_command([*_DUCKDB, statement])

    with tempfile.TemporaryDirectory() as directory:
        expected, ours, approximate = (
            Path(directory, f"{x}.csv") for x in ("exact", "ours", "approx")
        )
        command = [*_CVM_BEAM, "count", source, "--value=user", "--by=country"]
        contenders: dict[str, Callable[[], Run]] = {
            DUCKDB: partial(run_duckdb, "count(distinct user) as n", expected),
            OURS: partial(_run_and_verify, command, ours, expected, ["country"]),
            APPROXIMATE: partial(
                run_duckdb, "approx_count_distinct(user) as estimate", approximate
            ),
        }
        runs = run_alternately(contenders, scale.get_round_count(3))
        outputs = {OURS: ours, APPROXIMATE: approximate}
        errors = {
            name: _compute_rms_error(path, expected, ["country"]) for name, path in outputs.items()
        }
    return {
        name: summarize_runs(measured, error=errors.get(name)) for name, measured in runs.items()
    }


def measure_compact(scale: Scale) -> Summaries:
    rows = scale.get_row_count(ROWS)
    source = generate_events(rows)
    query = f"select shop, count(distinct user) as n from '{source}' group by all"
    expected = export_query(query, DATA_DIRECTORY / f"true-shops-{rows}.parquet")
    with tempfile.TemporaryDirectory() as directory:

        def run_once(name: str, *flags: str) -> Run:
            metered = [sys.executable, "-m", "benchmarks.speed.metered", Path(directory, name)]
            command = ["count", source, "--value=user", "--by=shop", "--keep-sketch", *flags]
            command.append("--runner=DirectRunner")
            return _run_and_verify(
                [*metered, *command], Path(directory, f"{name}.parquet"), expected, ["shop"]
            )

        contenders = {"compact": partial(run_once, "compact", "--compact")}
        runs = run_alternately(
            {**contenders, "full": partial(run_once, "full")}, scale.get_round_count(5)
        )
        return {
            name: summarize_runs(
                measured,
                shuffled=int(Path(directory, name).read_text()),
                stored=Path(directory, f"{name}.parquet").stat().st_size,
            )
            for name, measured in runs.items()
        }


CASES = [
    Case(
        "many-ids",
        "`count`: 100M Parquet rows with 50M text ids, by 40 keys",
        measure_many_ids,
        [(OURS, DUCKDB), (OURS, APPROXIMATE)],
    ),
    Case(
        "compact",
        "A pipeline that keeps sketches: 10M Parquet rows by 1,000 keys, all filled",
        measure_compact,
        [("compact", "full")],
    ),
]
