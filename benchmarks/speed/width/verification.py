"""Compares a contender's result with an exact peer's, row by row."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.width.datasets import connect_duckdb

_TOLERANCE = 0.1  # five standard errors of a compact sketch, and six of a full one
_EXACT_LIMIT = 256  # every sketch is exact up to this population
_MIN_SHARE = 0.0025  # ten of 4,096 sampled ids; a smaller subset gets the tolerance of this share


class ResultSchema(NamedTuple):
    key_columns: tuple[str, ...]
    # From each of cvm-beam's count columns to the peers' column.
    count_columns: Mapping[str, str] = {"estimate": "distinct_count"}
    # cvm-beam's columns that must equal `distinct_count` in every row.
    exact_columns: tuple[str, ...] = ()
    # SQL on the peer's rows: the size of the set from which a row's ids are sampled.
    population: str = "distinct_count"


def verify_estimates(actual: Path, expected: Path, schema: ResultSchema) -> None:
    """Exits unless rows marked `exact` are equal, and the others are within the sampling error."""
    conditions = [f"actual.{name} = expected.distinct_count" for name in schema.exact_columns]
    for actual_column, expected_column in schema.count_columns.items():
        count = f'coalesce(expected."{expected_column}", 0)'
        tolerance = f"""
            case when population > {_EXACT_LIMIT} and actual.exact is not true
            then {_TOLERANCE} * sqrt(greatest({count}, {_MIN_SHARE} * population) * population)
            else 0 end"""
        conditions.append(f'abs(coalesce(actual."{actual_column}", 0) - {count}) <= {tolerance}')
    _verify_rows(actual, expected, schema, conditions)


def verify_exact_counts(actual: Path, expected: Path, schema: ResultSchema) -> None:
    """Exits unless two peers' results are equal."""
    conditions = [f'actual."{name}" = expected."{name}"' for name in schema.count_columns.values()]
    _verify_rows(actual, expected, schema, conditions)


def _verify_rows(actual: Path, expected: Path, schema: ResultSchema, conditions: list[str]) -> None:
    keys = [f'"{name}"' for name in schema.key_columns]
    same_keys = " and ".join(f"actual.{key} is not distinct from expected.{key}" for key in keys)
    with connect_duckdb() as connection:
        connection.read_parquet(str(actual)).create_view("actual")
        connection.read_parquet(str(expected)).create_view("peer")
        ((row_count, mismatch_count, duplicate_count),) = connection.execute(f"""
            select count(*), count(*) filter (({" and ".join(conditions)}) is not true),
                (select count(*) - count(distinct row({", ".join(keys)})) from actual)
            from actual full join (select *, {schema.population} as population from peer) expected
            on {same_keys}""").fetchall()
    if mismatch_count or duplicate_count or not row_count:
        raise SystemExit(
            f"{actual.name} differs from {expected.name}: of {row_count:,} rows, "
            f"{mismatch_count:,} have a wrong count and {duplicate_count:,} have a duplicate key"
        )
