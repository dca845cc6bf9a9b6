"""`having` and `top` in a pipeline."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.trigger import AfterWatermark, DefaultTrigger

from cvm_beam.query.result_filter import NO_SESSIONS, RANKS_ONCE, ResultFilter
from cvm_beam.results.schema import WINDOW_COLUMNS, Column
from cvm_beam.runners.grouping import group_portably
from cvm_beam.runners.windowing import GLOBAL, GLOBAL_END, WindowingParDo, get_interval_end
from cvm_beam.transforms.io.result_rows import (
    Results,
    deserialize_tables,
    get_window_spans,
    group_by_span,
    serialize_table,
)

_FINAL = Column("final", "flag")


def filter_results(results: Results, result_filter: ResultFilter, is_exact: bool) -> Results:
    """Each block is filtered where it was created, so only its leading rows are shuffled."""
    columns, windowing = results.columns, results.windowing
    if windowing.allowed_lateness > 0:
        result_filter.check_allows_lateness()
    having = beam.FlatMap(lambda block: filter(len, [result_filter.apply(block, columns)]))
    blocks = results.blocks | "Having" >> having.with_output_types(pa.Table)
    if result_filter.top is None:
        return results._replace(blocks=blocks)
    if windowing.windowfn.is_merging():
        raise ValueError(NO_SESSIONS)
    if type(windowing.triggerfn) not in (DefaultTrigger, AfterWatermark):
        raise ValueError(RANKS_ONCE)
    # The true counts were joined in the global window, and Prism would find them late in any other.
    ranked_in = GLOBAL if is_exact else beam.Windowing(windowing.windowfn)
    split = WindowingParDo(_split_by_window, ranked_in, tuple[str, bytes], columns, is_exact)
    pairs = blocks | "ByWindow" >> split
    groups = group_portably(pairs, lambda each: each | "GroupWindows" >> beam.GroupByKey())
    top = groups | "Top" >> beam.Map(_rank_rows, result_filter, columns).with_output_types(pa.Table)
    if _FINAL in columns:
        early = blocks | "EarlyRows" >> WindowingParDo(_select_early_rows, top.windowing, pa.Table)
        top = (early, top) | "EarlyAndFinal" >> beam.Flatten().with_output_types(pa.Table)
    return results._replace(blocks=top)


def _split_by_window(block: Any, columns: Any, stays_global: bool) -> Iterator[Any]:
    """Emits a block's final rows as Arrow bytes, keyed by their window."""
    block = block.filter(block["final"]) if _FINAL in columns else block
    if WINDOW_COLUMNS[0] not in columns:
        yield GLOBAL_END.with_value(("", serialize_table(block)))
        return
    for (start, end), rows in group_by_span(*get_window_spans(block)):
        context = GLOBAL_END if stays_global else get_interval_end(start, end)
        yield context.with_value((f"{start}/{end}", serialize_table(block.take(rows))))


def _rank_rows(group: Any, result_filter: Any, columns: Any) -> Any:
    return result_filter.apply(deserialize_tables(group[1]), columns)


def _select_early_rows(block: Any) -> Iterator[Any]:
    return filter(len, [block.filter(pc.invert(block["final"]))])
