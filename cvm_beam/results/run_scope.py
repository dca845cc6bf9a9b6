"""What a run computed, including the windows and measures for which its result has no row.

It travels in the result's schema metadata, so that a database writer can find obsolete rows.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from cvm_beam.query.result_filter import ResultFilter
from cvm_beam.results.coverage import join_spans
from cvm_beam.results.schema import WINDOW_COLUMNS, Column
from cvm_beam.windows.kinds import Span

_METADATA_KEY = b"cvm_beam.run_scope"


class RunScope(NamedTuple):
    """The stored rows that a run's result supersedes.

    Attributes:
        ranges: Sorted, separate, half-open ranges of `window_end` or `cohort_start`.
        measures: The names of the measures.
        timezone: The zone of the windows, if the command needs it to label them.
    """

    ranges: Sequence[Span]
    measures: Sequence[str]
    timezone: str | None = None


def filter_rows(
    table: pa.Table, columns: Sequence[Column], result_filter: ResultFilter | None
) -> tuple[pa.Table, RunScope | None]:
    """Applies `--having` and `--top`, and returns the scope that the rows had before."""
    if result_filter is None:
        return table, None
    times = [table[name] for name, _ in WINDOW_COLUMNS[1:] if (name, "time") in columns]
    ends = [end for column in times for end in column.unique().cast(pa.int64()).to_pylist()]
    names = (name for name, kind in columns if kind == "measure")
    measures = [x for name in names for x in table[name].drop_null().unique().to_pylist()]
    scope = RunScope(join_spans((end, end + 1) for end in ends), measures)
    return result_filter.apply(table, columns), scope if len(table) else None


def set_run_scope(table: pa.Table, scope: RunScope | None) -> pa.Table:
    if scope is None:
        return table
    metadata = {**(table.schema.metadata or {}), _METADATA_KEY: json.dumps(scope)}
    return table.replace_schema_metadata(metadata)


def get_run_scope(table: pa.Table) -> RunScope | None:
    text = (table.schema.metadata or {}).get(_METADATA_KEY)
    return RunScope(*json.loads(text)) if text else None
