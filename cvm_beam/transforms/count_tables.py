"""The steps that every transform of a Query shares: from tables to blocks of result rows."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import PaneInfoTiming

from cvm_beam.engine import exact_count
from cvm_beam.engine.group_index import find_rows
from cvm_beam.engine.groups import concatenate_columns
from cvm_beam.engine.selection import Selection
from cvm_beam.io.fields import TIME_COLUMN
from cvm_beam.query import Query, get_plan
from cvm_beam.results.coverage import add_coverage_column, add_run_coverage
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.result_format import ResultFormat
from cvm_beam.transforms.counters import report_statistics
from cvm_beam.transforms.filter_results import filter_results
from cvm_beam.transforms.io.read_elements import ElementBatch
from cvm_beam.transforms.io.result_rows import Results
from cvm_beam.transforms.io.validation import validate_input, wait_for_validation
from cvm_beam.transforms.shuffle.gather import PipelineCount
from cvm_beam.transforms.shuffle.route import count_to_batches
from cvm_beam.transforms.state.header import describe_query
from cvm_beam.transforms.triggering import ONLY_ON_TIME, Firing, resolve_windowing

_EXACT_PARTITIONS = 32


def count_tables(
    tables: beam.PCollection,
    query: Query,
    firing: Firing = ONLY_ON_TIME,
    time_column: str = TIME_COLUMN,
    window_filter: beam.PTransform | None = None,
    *,
    findings: beam.PCollection | None = None,
    strict: bool = False,
) -> Results:
    """Counts the tables or `ElementBatch`es that a reader returned for the query's `fields`.

    Args:
        window_filter: Applied to the counts while each is in its own window.
        findings: Of a bounded input. The results wait until those are validated.
        strict: Fail instead of reporting a warning about them.
    """
    windowing, plan = resolve_windowing(tables, query, firing), get_plan(query)
    is_windowed = not isinstance(windowing.windowfn, GlobalWindows)
    selection = Selection(plan, time_column, is_windowed)
    result_format = ResultFormat(plan, is_windowed, windowing.triggerfn != DefaultTrigger())
    select = beam.FlatMap(_select_rows, selection, findings is not None)
    select, report = select.with_output_types(ElementBatch), None
    if findings is None:
        batches = tables | "Select" >> select
    else:
        batches, statistics = tables | "Select" >> select.with_outputs("statistics", main="events")
        report = validate_input([findings, statistics], plan.fields.values, strict)

    count = PipelineCount(selection.spec, describe_query(plan), windowing, report is not None)
    # Runners have saved the state of running jobs under this label.
    counts = batches | "CountDistinct.ByColumns" >> count_to_batches(count, window_filter)
    counts = wait_for_validation(counts, report)
    format_rows = beam.Map(_format_counts, result_format)
    if query.exact:
        counts = _join_true_counts(counts, batches, count.spec)
        format_rows = beam.FlatMap(_format_with_true_counts, result_format)
    blocks = counts | "Format" >> format_rows.with_output_types(pa.Table)
    columns = result_format.layout.columns
    if report is not None and plan.sketch_format is not None:
        record = beam.Map(_record_coverage, plan, beam.pvalue.AsIter(report))
        blocks = blocks | "Coverage" >> record.with_output_types(pa.Table)
        columns = columns if plan.windows is None else add_coverage_column(columns)
    results = Results(blocks, columns, windowing, QuerySpec.from_plan(plan), report)
    if result_format.result_filter is None:
        return results
    return filter_results(results, result_format.result_filter, query.exact)


def _select_rows(element: Any, selection: Any, emits_statistics: bool) -> Iterator[Any]:
    batch = element if isinstance(element, ElementBatch) else ElementBatch(element)
    selected, statistics = selection.select(batch.columns)
    report_statistics(statistics)
    if emits_statistics:
        yield beam.pvalue.TaggedOutput("statistics", ("", statistics))
    yield batch._replace(columns=selected)


def _format_counts(counts: Any, result_format: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Any:
    return result_format.create_table(counts, final=pane.timing != PaneInfoTiming.EARLY)


def _record_coverage(block: Any, plan: Any, reports: Any) -> Any:
    for report in reports:  # An empty input has none.
        block = add_run_coverage(block, plan, report.statistics, report.id_spellings)
    return block


def _join_true_counts(counts: Any, batches: Any, spec: Any) -> beam.PCollection:
    """The ids are counted in partitions. One worker gets their true counts and all the results."""
    true_counts = (
        batches
        | "OneWindow" >> beam.WindowInto(GlobalWindows())
        | "PartitionRows" >> beam.FlatMap(_partition_rows, spec).with_output_types(tuple[int, Any])
        | "GroupRows" >> beam.GroupByKey()
        | "Exact" >> beam.Map(_count_partition, spec)
    )
    counts = counts | "AllWindows" >> beam.WindowInto(GlobalWindows())
    keyed = counts | "OneKey" >> beam.Map(lambda batch: (0, batch))
    return (keyed, true_counts) | "JoinTrueCounts" >> beam.CoGroupByKey()


def _partition_rows(batch: Any, spec: Any) -> Iterator[Any]:
    if len(batch.columns):
        rows = exact_count.extract_rows(batch.columns, spec)
        yield from exact_count.partition_rows(rows, spec, _EXACT_PARTITIONS)


def _count_partition(partition: Any, spec: Any) -> tuple[int, Any]:
    exact = exact_count.ExactTable(spec)
    for rows in partition[1]:
        exact.add_rows(rows)
    return 0, exact_count.count_exactly(exact.tables, spec)


def _format_with_true_counts(joined: Any, result_format: Any) -> Iterator[Any]:
    _, (batches, tables) = joined
    totals = np.zeros(sum(batch.rows for batch in batches), np.int64)
    if tables and batches:
        *columns, true_counts = (column.combine_chunks() for column in pa.concat_tables(tables))
        identities = concatenate_columns(list(map(exact_count.get_row_identity, batches)))
        if ((rows := find_rows(columns, identities)) < 0).any():
            raise RuntimeError("the estimates and the true counts are of different windows or keys")
        np.add.at(totals, rows, true_counts.to_numpy())
    for batch in batches:
        yield result_format.create_table(batch, true_counts=totals[: batch.rows])
        totals = totals[batch.rows :]
