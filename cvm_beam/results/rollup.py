"""Stored sketches, merged into coarser windows and fewer keys."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pyarrow as pa

from cvm_beam.query.arguments import check_booleans, resolve_sketch_format
from cvm_beam.query.result_filter import ResultFilter
from cvm_beam.results.codes import encode_rows
from cvm_beam.results.coverage import find_overlapping, format_run_coverage
from cvm_beam.results.merge import Merger
from cvm_beam.results.reader import StoredKeywords
from cvm_beam.results.run_scope import filter_rows, set_run_scope
from cvm_beam.results.schema import Layout, mark_partial_rows, sort_rows
from cvm_beam.results.selection import Selection
from cvm_beam.results.window_assignment import WindowAssignment
from cvm_beam.sketch.accuracy import validate_fraction
from cvm_beam.sketch.column import SketchColumn
from cvm_beam.windows.lengths import Length

if TYPE_CHECKING:
    from apache_beam.transforms.window import WindowFn

_REASON = ""  # A temporary column, under a name that no key can have.


def rollup(
    files: Any,
    by: str | Sequence[str] = (),
    *,
    window: "Length | WindowFn | None" = None,
    every: Length | None = None,
    cumulative: bool = False,
    timezone: str | None = None,
    week_start: str | None = None,
    whole_windows: bool = False,
    totals: bool = False,
    having: str | None = None,
    top: int | None = None,
    skip_unfinished: bool = False,
    allow_partial: bool = False,
    disjoint: bool = False,
    confidence: float = 0.95,
    keep_sketch: bool = False,
    sketch_format: Literal["cvm", "theta"] | None = None,
    compact: bool = False,
    **stored: Unpack[StoredKeywords],
) -> pa.Table:
    """Merges stored sketches into coarser windows and fewer keys, without a pipeline.

    Each keyword is the flag of `cvm-beam rollup` with the same name.

    Args:
        files: A path, glob or directory on any Beam filesystem, an Arrow table or a frame, or a
            list of those. With `table`, the URL of a database.
        by: The keys to keep. The others are merged away.
        window: The new windows, as for `Query`. Without it, time is merged away.
        every: Slide: start a window this often.
        cumulative: Count to date: windows grow from the start of each `window`, as for `Query`.
        totals: Also merge over the last key, the last two, and so on, as for `Query`.
        having: Keep only the result rows for which this SQL condition is true, as for `Query`.
        top: Keep only this many keys, those with the largest estimates, as for `Query`.
        timezone: The zone of calendar windows, and of a `time` that states no offset. The default
            is the zone of the stored days, or else UTC.
        week_start: The day on which calendar weeks start, such as "sunday".
        whole_windows: Leave out the windows that the stored rows cover only in part.
        skip_unfinished: Leave out windows for which a stream has written only early rows.
        allow_partial: Continue despite a gap between runs, a missing shard, rows that were cut,
            rows that lack a key, or differing definitions.
        disjoint: Promise that no value is in two of the merged rows, which random scores need.
        confidence: Of the bounds.
        keep_sketch: Add each row's sketch, its definition, and what its ids were hashed as.
        sketch_format: "cvm", or "theta" for Apache DataSketches. It implies `keep_sketch`.
        compact: Make the sketches compact, and count from those.

    Keyword Args:
        table: The table to read, if `files` is the URL of a database.
        measure: Read only the rows of these measures. Different measures are never merged.
        where: A SQL condition on the keys, `window_start` and `window_end` of the stored rows.
        retyped: Keys that another tool read as numbers or booleans and saved again. In them,
            7, 7.0 and 007 are one key, and so are True and true.
        sketch_column: The column of sketches, in files that do not call it "sketch".
        time: The column with each row's start, date, or record of a start and an end.
        stored_window: How long a row lasts, where `time` gives only its start.
        time_format: How `time` is written, as for `Query`.
        dst: Which instant a local `time` means when a clock change repeats or skips it.
        seed: The hash seed of Theta sketches, which do not record it.
        size: The size of Theta sketches. Larger sketches of either format shrink to it.
        input_format: "csv", "tsv", "jsonl", "parquet" or "avro". It is detected by default.
        encoding: Of text files.
        delimiter: Of CSV files.
        header_line: The line of a CSV file that names the columns.
        no_header, columns, quoting: Of CSV files, as for `CountFiles`.

    Returns:
        A row for each window and key, in order, with the columns of the result format. If the
        stored rows cover a window only in part, `partial_reason` and `final` are among them.

    Raises:
        ValueError: If an input cannot be read, or its rows cannot answer the question wholly.

    Example:
        >>> from cvm_beam import Sketch
        >>> monday, tuesday = Sketch(), Sketch()
        >>> monday.update(["ann", "bo"])
        >>> tuesday.update(["bo", "cy"])
        >>> sketches = [monday.to_bytes(), tuesday.to_bytes()]
        >>> days = pa.table({"day": ["2026-03-02", "2026-03-03"], "sketch": sketches})
        >>> rollup(days, time="day", window="month")["estimate"].to_pylist()
        [3]
    """
    check_booleans(cumulative=cumulative, totals=totals, keep_sketch=keep_sketch, compact=compact)
    confidence = validate_fraction("confidence", confidence)
    kept_format = resolve_sketch_format(keep_sketch, sketch_format, compact)
    calendar = {"timezone": timezone, "week_start": week_start}
    selection = Selection(files, by, skip_unfinished, allow_partial, **calendar, **stored)
    keys, result_filter = selection.key_names, ResultFilter.create(having, top, selection.timezone)
    assignment = WindowAssignment(selection, whole_windows, window, every, cumulative)
    merger, windows = Merger(selection, assignment, disjoint), assignment.kind
    layout = Layout(
        keys,
        windows is not None,
        kept_format,
        measure=any(selection.measures),
        level=totals,
        partial_reason=kept_format and result_filter,
        id_rule=kept_format and selection.metadata.test(lambda each: each.id_rule).any(),
        run_coverage=kept_format and windows,
    )
    levels = range(len(keys), -1, -1) if totals else [len(keys)]
    table = pa.concat_tables(
        _create_rows(merger, level, layout, result_filter, compact, confidence) for level in levels
    )
    table, scope = filter_rows(table, layout.columns, result_filter)
    table = sort_rows(table, layout.columns) if totals else table
    table = mark_partial_rows(table.drop_columns(_REASON), table[_REASON], keys)
    return set_run_scope(table, scope)


def _create_rows(
    merger: Merger,
    level: int,
    layout: Layout,
    result_filter: object,
    compact: bool,
    confidence: float,
) -> pa.Table:
    """Returns the rows that keep the first `level` keys, with their reasons for being partial."""
    groups, selection = merger.merge_parts(level), merger.selection
    sketches, row_count = groups.sketches, len(groups.sketches)
    if compact:
        sketches = SketchColumn.from_sketches([x.to_compact() for x in sketches.to_sketches()])
    summaries = merger.checker.summarize_sets(groups.provenance)
    # A condition on the stored keys changes what was counted, so it joins the definition.
    where = selection.where if selection.where_keys else None
    suffix = f" with stored rows where {where.sql}" if where else ""
    definitions = summaries.map(lambda each: each.definition and each.definition + suffix)

    def format_runs(measure: str | None, window: Any, summary: Any) -> str | None:
        runs = find_overlapping(selection.coverage[measure].covered, window) if window else []
        return format_run_coverage(runs, selection.coverage[measure].zone, summary.id_spellings)

    slots = encode_rows(groups.measures, groups.windows, summaries)
    keys = [column.take(groups.key_indexes) for column in groups.keys]
    table = layout.create_rows(
        [*keys, *[pa.nulls(row_count)] * (len(layout.keys) - level)],
        sketches.estimate(confidence),
        window_start=merger.assignment.edges[0, groups.windows.codes],
        window_end=merger.assignment.edges[1, groups.windows.codes],
        exact=sketches.is_exact,
        sketch=sketches.to_bytes() if layout.sketch_format else None,
        hashed_as=summaries.map(lambda each: each.hashed_as).to_arrow(),
        measure=groups.measures.to_arrow(),
        level=np.full(row_count, level),
        measure_definition=definitions.to_arrow(),
        partial_reason=pa.repeat(str(result_filter), row_count),
        id_rule=summaries.map(lambda each: each.id_rule).to_arrow(),
        run_coverage=slots.map(lambda slot: format_runs(*slot)).to_arrow(),
    )
    reasons = slots.map(lambda slot: selection.coverage[slot[0]].get_partial_reason(slot[1]))
    table = table.append_column(_REASON, reasons.to_arrow())
    is_shown = slots.test(lambda slot: merger.assignment.is_shown(*slot[:2]))
    return table if is_shown.all() else table.filter(is_shown)
