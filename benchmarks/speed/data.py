"""Seeded inputs, written once under build/bench/, and their true counts."""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import duckdb
import mmh3
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

DATA_DIRECTORY = Path(__file__).resolve().parents[2] / "build" / "bench"
START = 1_767_225_600  # 2026-01-01T00:00Z
_ROWS_A_FILE = 1_000_000


class Events(NamedTuple):
    """Parquet files of `key`, `user` and, if `hours` is set, `ts` in time order."""

    rows: int = 2_000_000
    keys: int = 10
    hours: int = 0
    skew: str = "none"

    @property
    def pattern(self) -> str:
        return str(DATA_DIRECTORY / "-".join(map(str, self)) / "*.parquet")

    @property
    def warm_up(self) -> Events:
        return self._replace(rows=200, keys=2, hours=min(self.hours, 1), skew="none")

    def read_table(self) -> pa.Table:
        return pq.read_table(Path(self.pattern).parent)


def _format_ids(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _generate_table(events: Events, first: int, rng: np.random.Generator) -> pa.Table:
    rows = min(_ROWS_A_FILE, events.rows - first)
    keys, users = rng.integers(0, events.keys, rows), rng.integers(0, 1_000_000, rows)
    if events.skew == "hot-key":
        keys[rng.random(rows) < 0.9] = 0
    elif events.skew == "one-value":
        users[:] = 7
    elif events.skew == "descending":
        users = _sort_by_descending_hash(events.rows)[first : first + rows]
    ids = _format_ids("user-", users)
    if events.skew == "long-ids":
        padded = users % 1000 == 0
        ids = pc.replace_with_mask(ids, pa.array(padded), _format_ids("x" * 10_000, users[padded]))
    columns = {"key": _format_ids("page-", keys), "user": ids}
    if events.hours:
        micros = np.arange(first, first + rows) * (events.hours * 3_600_000_000 // events.rows)
        columns["ts"] = pa.array(START * 10**6 + micros, pa.timestamp("us", "UTC"))
    return pa.table(columns)


@cache
def _sort_by_descending_hash(count: int) -> np.ndarray:
    """In this order, every hash is below the current cutoff."""
    hashes = (mmh3.hash64(f"user-{index}", 9001, signed=False)[0] for index in range(count))
    return np.fromiter(hashes, np.uint64, count).argsort()[::-1]


def write_once(path: Path, write: Callable[[Path], object]) -> Path:
    """Writes a file or directory atomically, unless `path` exists."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as temporary_directory:
            write(Path(temporary_directory, path.name))
            Path(temporary_directory, path.name).rename(path)
    return path


def write_events(events: Events) -> None:
    def write(directory: Path) -> None:
        directory.mkdir()
        rng = np.random.default_rng(0)
        for first in range(0, events.rows, _ROWS_A_FILE):
            pq.write_table(_generate_table(events, first, rng), directory / f"{first:010}.parquet")

    write_once(Path(events.pattern).parent, write)


@cache
def compute_expected_total(events: Events, size: int = 0, period: int = 0) -> int:
    """The sum of the true counts of all keys and windows, by DuckDB."""
    source = f"read_parquet('{events.pattern}')"
    if not size:
        query = f"select count(*) from (select distinct key, user from {source})"
    else:
        # A slice of time adds the windows that the user's previous slice is not also in.
        query = f"""
            select sum(coalesce(least(step, {size // period}), {size // period})) from (
                select slice - lag(slice) over (partition by key, user order by slice) as step
                from (select distinct key, user, epoch_us(ts) // {period * 10**6} as slice
                      from {source})
            )"""
    connection = duckdb.connect()
    connection.sql("set enable_progress_bar = false")
    return int(connection.sql(query).fetchall()[0][0])
