"""Cohorts: of the ids first seen in each window, how many are seen in each later one."""

import statistics
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pyarrow as pa

from cvm_beam.io.timezones import DAY
from cvm_beam.query.arguments import check_booleans, parse_names
from cvm_beam.results import schema
from cvm_beam.results.codes import encode_rows
from cvm_beam.results.cohort_cells import CELL_COLUMNS, Activity
from cvm_beam.results.coverage import find_overlapping, format_span, get_extent, join_reasons
from cvm_beam.results.merge import Merger
from cvm_beam.results.provenance import unite_sets
from cvm_beam.results.reader import StoredKeywords
from cvm_beam.results.run_scope import RunScope, set_run_scope
from cvm_beam.results.schema import Column, create_role_column, get_key_names
from cvm_beam.results.selection import Selection
from cvm_beam.results.window_assignment import NO_WINDOW, WindowAssignment
from cvm_beam.sketch.accuracy import validate_fraction
from cvm_beam.sketch.options import validate_integer
from cvm_beam.windows.kinds import Regular, Span
from cvm_beam.windows.lengths import Length

if TYPE_CHECKING:
    from apache_beam.transforms.window import WindowFn

_START, _PERIOD = Column("cohort_start", "time"), Column("period", "index")
_SIZES = [Column(f"cohort_size{suffix}", "count") for suffix in ("", "_lower", "_upper")]
_RESERVED = {*schema.RESULT_COLUMNS, *(column.name for column in (_START, _PERIOD, *CELL_COLUMNS))}
_MAX_WINDOW_COUNT = 2000
_MEAN_MONTH = 146_097 * DAY / 4800


def cohorts(
    files: Any,
    by: str | Sequence[str] = (),
    *,
    window: "Length | WindowFn | None" = None,
    timezone: str | None = None,
    periods: int | None = None,
    on_or_after: bool = False,
    first: str | None = None,
    returning: str | None = None,
    week_start: str | None = None,
    whole_windows: bool = False,
    skip_unfinished: bool = False,
    allow_partial: bool = False,
    confidence: float = 0.95,
    **stored: Unpack[StoredKeywords],
) -> pa.Table:
    """Gives retention from stored sketches. A cohort is the ids first seen in one window.

    "First seen" means within the rows given, and under one key and measure. So the first cohort
    also holds everyone who was there before they begin.

    Args:
        by: The keys that each have cohorts of their own. The others are merged away.
        window: The windows to merge into first, as for `Query`. They must not overlap.
        periods: Follow each cohort for at most this many windows after its own.
        on_or_after: Count the ids seen in each period or in any later one: rolling retention.
        first: The measure in which an id must appear to join a cohort, such as "signups".
        returning: With `first`, the measure in which it must appear to count as having returned.
        whole_windows: Treat the windows that the stored rows cover only in part as unknown.
        files, timezone, week_start, skip_unfinished, allow_partial, confidence: As for `rollup`.
        stored: The keywords of `rollup` that select and read the stored rows.

    Returns:
        A row for each key, `cohort_start` and `period`. It has the `estimate` of the cohort's ids
        seen in that period, their `share` of the cohort, and the bounds of both. Period 0 is the
        cohort itself. With `returning`, it is those who returned in the cohort's own window, and
        `cohort_size` is added. `share` is null if the sketches hold no id of the cohort. Both
        `estimate` and `share` are null for a period that no stored run covers.

    Raises:
        ValueError: If an input cannot be read, or its rows cannot answer the question wholly.

    Example:
        >>> from cvm_beam import Sketch
        >>> monday, tuesday = Sketch(), Sketch()
        >>> monday.update(["ann", "bo"])
        >>> tuesday.update(["bo", "cy", "di", "ed"])
        >>> sketches = [monday.to_bytes(), tuesday.to_bytes()]
        >>> days = pa.table({"day": ["2026-03-02", "2026-03-03"], "sketch": sketches})
        >>> cohorts(days, time="day").select(["period", "estimate", "share"]).to_pydict()
        {'period': [0, 1, 0], 'estimate': [2, 1, 3], 'share': [1.0, 0.5, 1.0]}
    """
    check_booleans(on_or_after=on_or_after)
    confidence = validate_fraction("confidence", confidence)
    if periods is not None:
        periods = validate_integer("--periods (periods=)", periods, 0, _MAX_WINDOW_COUNT)
    if first is not None or returning is not None:
        if first is None or returning is None or stored.get("measure"):
            raise ValueError(
                "give --first (first=) and --returning (returning=) together, and without "
                "--measure (measure=)"
            )
        stored["measure"] = [*parse_names("first", first), *parse_names("returning", returning)]
    calendar = {"timezone": timezone, "week_start": week_start}
    selection = Selection(files, by, skip_unfinished, allow_partial, **calendar, **stored)
    keys = get_key_names(selection.key_names, _RESERVED | {x.name for x in _SIZES if returning})
    assignment = WindowAssignment(selection, whole_windows, window, no_window_error=NO_WINDOW)
    if whole_windows:  # An id that arrived during a gap would still join a later cohort.
        selection.check_gaps()
    merger = Merger(selection, assignment)
    coverage, measures = selection.coverage, selection.measures
    groups = merger.merge_for_comparison()
    # All the windows of a key are compared with one another.
    series = groups.key_indexes * len(measures) + groups.measures.codes * (returning is None)
    sets = unite_sets(groups.provenance[:-1], series, series.max(initial=0) + 1)
    merger.checker.summarize_sets(sets)

    spans = _list_periods(assignment.windows, assignment.kind)
    starts = np.array([start for start, _ in spans], np.int64)
    numbers = starts.searchsorted(assignment.edges[0])
    is_known = np.zeros((len(measures), len(spans)), np.bool_)
    for known, measure in zip(is_known, measures, strict=True):
        middles = ((start + end) // 2 for start, end in spans)
        known[:] = [bool(find_overlapping(coverage[measure].covered, (x, x + 1))) for x in middles]
        known[numbers[assignment.measure_windows[measure]]] = True
        known &= np.array([assignment.is_shown(measure, span) for span in spans], np.bool_)
    pair = None if returning is None else (measures.index(first), measures.index(returning))
    activity = Activity(groups, numbers[groups.windows.codes], is_known, pair, confidence)
    cohort_rows, seen, cells, sizes = activity.compute_cells(periods, on_or_after)

    began = numbers[groups.windows.codes[cohort_rows]]
    cohort_measures = groups.measures.take(cohort_rows)
    key_cells = (column.take(groups.key_indexes[cohort_rows]) for column in groups.keys)
    columns = dict(zip((Column(name, "key") for name in keys), key_cells, strict=True))
    columns |= {_START: starts[began], _PERIOD: seen - began}
    columns |= zip(CELL_COLUMNS, cells, strict=True)
    if any(measures):
        columns[create_role_column(schema.MEASURE, keys)] = cohort_measures.to_arrow()
    if returning is not None:
        name = create_role_column("returning", keys).name
        columns[Column(name, "measure")] = pa.repeat(returning, len(seen))
        columns |= zip(_SIZES, sizes, strict=True)

    def get_reason(measure: str | None, start: int, number: int) -> str | None:
        """A cohort depends on all the earlier windows, and a cell on its own as well."""
        last = activity.last_known if on_or_after and number > start else number
        earlier = coverage[measure].list_defects((spans[0][0], spans[start][0]))
        span = spans[number][0], spans[last][1]
        later = coverage[returning or measure].get_partial_reason(span)
        return join_reasons([*earlier, coverage[measure].get_partial_reason(spans[start]), later])

    table = schema.build_table(columns)
    if any(coverage[name].get_partial_reason(span) for name in measures for span in spans):
        reasons = encode_rows(cohort_measures, began, seen).map(lambda cell: get_reason(*cell))
        table = schema.mark_partial_rows(table, reasons.to_arrow(), keys)
    return set_run_scope(table, RunScope(get_extent(spans), [], selection.timezone))


def _list_periods(spans: list[Span], windows: object) -> list[Span]:
    """Returns the windows that have rows, and between them a span for each one that has none."""
    periods, length = spans[:1], _get_period_length(spans) if spans else 1
    for earlier, later in pairwise(spans):
        gap, problem = later[0] - earlier[1], None
        missing = gap / length
        if isinstance(windows, Regular) and windows.length == windows.period == 1:
            missing = windows.axis.get_number_at(later[0]) - windows.axis.get_number_at(earlier[1])
        elif (
            max(
                abs(missing - round(missing)),
                *(abs((b - a) / length - 1) for a, b in (earlier, later)),
            )
            > 0.2
        ):
            problem = "are not periods of one length"
        if gap < 0:
            problem = "overlap, so an id has no one first window"
        elif len(periods) + (count := round(missing)) >= _MAX_WINDOW_COUNT:
            problem = f"end over {_MAX_WINDOW_COUNT:,} periods, which makes too many cohorts"
        if problem:
            raise ValueError(
                f"the windows {format_span(earlier)} and {format_span(later)} {problem}; give a "
                "longer --window (window=) that holds them"
            )
        edges = (earlier[1] + gap * index // max(count, 1) for index in range(count + 1))
        periods += [*pairwise(edges), later]
    return periods


def _get_period_length(spans: list[Span]) -> float:
    length = statistics.median_high(end - start for start, end in spans)
    is_even = all((start - spans[0][0]) % length == 0 for start, _ in spans)
    months = round(length / _MEAN_MONTH)
    is_months = months and not is_even and abs(length - months * _MEAN_MONTH) < 3 * DAY
    return months * _MEAN_MONTH if is_months else length
