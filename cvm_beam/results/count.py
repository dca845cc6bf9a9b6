"""`count`: a Query over files or a frame, on this machine's threads and with no pipeline."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Unpack

import pyarrow as pa

from cvm_beam.engine.exact_count import ExactTable
from cvm_beam.engine.ordering import sort_table
from cvm_beam.engine.selection import Selection
from cvm_beam.engine.shared_table import SharedTable
from cvm_beam.engine.sources import FileSource, FrameSource, ReadItem, Source
from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.errors import BadRow, InputError
from cvm_beam.io.file_options import FileKeywords, FileOptions
from cvm_beam.io.frames import is_tabular
from cvm_beam.io.validation import Finding, Findings
from cvm_beam.query import Query, QueryPlan, get_plan
from cvm_beam.results.coverage import add_coverage_column, add_run_coverage
from cvm_beam.results.result_format import ResultFormat
from cvm_beam.results.run_scope import filter_rows, set_run_scope
from cvm_beam.results.schema import create_schema, get_sort_keys
from cvm_beam.sketch.threads import map_on_threads, run_in_threads
from cvm_beam.windows.kinds import SessionGap

_LOG = logging.getLogger(__name__)
# With less input than this for each, another thread costs more than it saves.
BYTES_PER_THREAD = 1 << 23


def count(
    source: Any,
    query: Query,
    *,
    on_bad_row: Callable[[BadRow], object] | None = None,
    on_summary: Callable[[dict[str, Any]], object] | None = None,
    strict: bool = False,
    **reading: Unpack[FileKeywords],
) -> pa.Table:
    """Counts files or a frame as `cvm-beam count` does, on this machine and without Beam.

    It returns the rows of the result format, in order of window and key. Warnings about the input
    go to the logger `cvm_beam`.

    Args:
        source: A path, a directory, a glob or a list of those; a pandas or Polars frame; a Polars
            LazyFrame, a DuckDB relation or an Arrow dataset; or anything with `__arrow_c_stream__`.
        query: What to count.
        on_bad_row: Called for each row that cannot be read, with its `file`, `line`, `cause` and
            `text`. Without it, such a row raises ValueError.
        on_summary: Called once with the row statistics, as `--summary` writes it.
        strict: Raise ValueError instead of logging a warning about the input.
        **reading: For files, the reading flags of the command, such as `delimiter`.

    Example:
        >>> import pyarrow as pa
        >>> from cvm_beam import Query
        >>> events = pa.table({"user": ["ann", "bo", "ann"], "page": ["/", "/", "/"]})
        >>> count(events, Query(value="user", by="page")).select(["page", "estimate"]).to_pylist()
        [{'page': '/', 'estimate': 2}]
    """
    outcome = LocalCount(source, query, on_bad_row is not None, **reading).run()
    report_warnings(outcome.warnings, strict)
    if on_bad_row is not None:
        for row in outcome.bad_rows:
            on_bad_row(row)
    if on_summary is not None:
        on_summary(outcome.account.create_summary())
    return outcome.table


class Outcome(NamedTuple):
    """All that a finished count gives. Each part is in a fixed order, however it was counted."""

    table: pa.Table
    bad_rows: list[BadRow]
    warnings: list[str]
    account: RowStatistics


class LocalCount:
    """`count` in two steps. Making one checks the query against the input, and `run` counts."""

    def __init__(
        self, source: Any, query: Query, keep_bad_rows: bool, **reading: Unpack[FileKeywords]
    ) -> None:
        check_has_time(query)
        self._plan = get_plan(query)
        is_merging = getattr(query.window, "is_merging", None)
        if is_merging and is_merging() and not isinstance(self._plan.windows, SessionGap):
            raise ValueError(
                f"{type(query.window).__name__} merges its windows, which needs a runner; "
                "use CountFiles or CountDistinct.ByQuery, or give session_gap="
            )
        self._format = ResultFormat(self._plan)
        self._source = _open_source(source, self._plan, reading)
        self._read = partial(self._source.read, keep_bad_rows=keep_bad_rows)
        self.listing, self.total_bytes = self._source.listing, self._source.total_bytes
        self.columns = add_coverage_column(self._format.layout.columns)

    def run(self) -> Outcome:
        parts, columns = self._source.parts(), self._format.layout.columns
        thread_count = min(pa.cpu_count(), len(parts), self.total_bytes // BYTES_PER_THREAD)
        sketches = SharedTable(Selection(self._plan).spec)
        workers = [_Worker(self._plan, sketches) for _ in range(max(thread_count, 1))]
        run_in_threads(parts, self._read, [worker.add_item for worker in workers])
        first, *others = workers
        for other in others:
            first.merge_worker(other)
        first.statistics.add_files(self.listing)
        batches: Iterable[Any] = sketches.compute_results()
        true_counts: Iterable[Any] = repeat(None)
        if first.exact is not None:
            true_counts = first.exact.count_batches(batches := list(batches))
        blocks = map_on_threads(
            lambda pair: self._format.create_table(pair[0], true_counts=pair[1]),
            zip(batches, true_counts, strict=False),
            first.statistics.rows,
        )
        *tables, scope = filter_rows(
            pa.concat_tables([create_schema(columns).empty_table(), *blocks]),
            columns,
            self._format.result_filter,
        )
        table = sort_table(tables.pop(), get_sort_keys(columns))  # This frees the unsorted table.
        spellings = first.findings.format_id_spellings(self._plan.fields.values)
        table = add_run_coverage(table, self._plan, first.statistics, spellings)
        warnings = first.findings.validate()
        table = set_run_scope(table, scope)
        return Outcome(table, sorted(first.bad_rows), warnings, first.statistics)


def check_has_time(query: Query) -> None:
    """Rows of files and frames have no timestamp of their own, as a Kafka record does."""
    if get_plan(query).windows is not None and query.time is None:
        raise ValueError("windows need --time (time=), the column with each event's time")


def report_warnings(warnings: Iterable[str], strict: bool) -> None:
    if (warnings := list(warnings)) and strict:
        raise InputError(f"{'; also '.join(warnings)}; --strict (strict=) makes this an error")
    for warning in warnings:
        _LOG.warning("%s", warning)


def _open_source(source: Any, plan: QueryPlan, reading: FileKeywords) -> Source:
    if is_tabular(source):
        if reading:
            raise TypeError(f"{next(iter(reading))}= is for files, and this is a frame")
        return FrameSource(source, plan.fields)
    is_several = isinstance(source, Iterable) and not isinstance(source, str | Mapping)
    if not (paths := list(source) if is_several else [source]):
        raise ValueError("there are no paths to count")
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            kind = type(source).__name__ + f" of {type(path).__name__}" * is_several
            raise TypeError(f"count takes paths, an Arrow table or a frame, and not a {kind}")
    return FileSource(paths, plan.fields, FileOptions.from_keywords(**reading))


class _Worker:
    """The state of one thread."""

    def __init__(self, plan: QueryPlan, sketches: SharedTable) -> None:
        self._selection = Selection(plan)
        self.sketches = sketches
        self.exact = ExactTable(self._selection.spec) if plan.exact else None
        self.statistics, self.findings = self._selection.create_statistics(), Findings()
        self.bad_rows: list[BadRow] = []

    def add_item(self, item: ReadItem) -> None:
        if isinstance(item, Finding):
            self.findings.add([item])
        elif isinstance(item, BadRow):
            self.bad_rows.append(item)
            self.statistics.add_bad_rows(1)
        else:
            table, statistics = self._selection.select(item)
            self.statistics.merge(statistics)
            self.sketches.add(table)
            if self.exact is not None:
                self.exact.add(table)

    def merge_worker(self, other: _Worker) -> None:
        if self.exact is not None and other.exact is not None:
            self.exact.tables += other.exact.tables
        self.statistics.merge(other.statistics)
        self.findings.add(other.findings)
        self.bad_rows += other.bad_rows
