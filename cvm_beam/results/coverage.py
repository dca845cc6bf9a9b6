"""The time that stored runs cover. A window without rows is a true zero inside a run.

The column `run_coverage` is ISO 8601 intervals with commas between them, a space, and the run's
time zone. Shorter breaks than a day are part of a run, and a day or more between runs is a gap.
Intervals overlap in a row that was merged from overlapping runs. If the runs had numeric ids, a
space and their spellings follow, as `Findings.format_id_spellings` gives them.
"""

import json
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pyarrow as pa

from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.errors import quote_value
from cvm_beam.io.timezones import DAY
from cvm_beam.io.validation import merge_id_spellings
from cvm_beam.query import QueryPlan
from cvm_beam.results import schema
from cvm_beam.results.codes import encode_rows
from cvm_beam.results.schema import WINDOW_COLUMNS, Column
from cvm_beam.sketch.column import SketchRowError
from cvm_beam.windows.axes import Calendar, check_zone
from cvm_beam.windows.iso_format import format_iso
from cvm_beam.windows.kinds import SessionGap, Span, Windows

_DERIVED_REASONS = ("covers only ", "no rows for ")
"""A `partial_reason` that starts with one of these only restates the row's `run_coverage`."""

ALL_TIME = (-(2**63), 2**63 - 1)
SHORTEST_DAY, LONGEST_DAY = 23 * DAY // 24, 25 * DAY // 24  # Across a clock change.
_MAX_LISTED = 3
# A daily file has this share and number of its events in one day, and ends about when that does.
_MIN_DAILY_SHARE, _MIN_DAILY_ROWS, _MAX_SKEW = 0.9, 9, DAY // 24


@dataclass
class Coverage:
    """What the stored rows of one measure cover.

    Attributes:
        covered: The covered spans, in order.
        gaps: The spans between runs that the question needs.
        defects: For each reason why rows lack ids, the spans that it affects.
        extent: From the first to the last time that any measure covers.
    """

    covered: list[Span]
    gaps: list[Span]
    defects: Mapping[str, list[Span]]
    zone: str
    extent: Sequence[Span] = ()

    def is_whole(self, window: Span) -> bool:
        # A month is whole although its first or last hours had no events. A day is not.
        is_lenient = window[1] - window[0] > LONGEST_DAY and window[1] <= time.time_ns() // 1000
        missing = subtract_spans([window], self.covered)
        return not (select_long_spans(missing) if is_lenient else missing)

    def list_defects(self, span: Span) -> list[str]:
        """Returns the reasons why ids are missing from a span, apart from its edges."""
        reasons = [text for text, spans in self.defects.items() if find_overlapping(spans, span)]
        gaps = clip_spans(self.gaps, span)
        return [*reasons, f"no rows for {format_spans(gaps, self.zone)}"] if gaps else reasons

    def get_partial_reason(self, window: Span | None) -> str | None:
        span = window or ALL_TIME
        reasons, covered = self.list_defects(span), clip_spans(self.covered, span)
        if window is None:
            missing = subtract_spans(self.extent, get_extent(covered))
            is_short = bool(covered and select_long_spans(missing))
        else:
            missing = subtract_spans(subtract_spans([window], covered), self.gaps)
            is_short = bool(missing) and not self.is_whole(window)
        if is_short:
            reasons.append(f"covers only {format_spans(covered, self.zone) or 'other times'}")
        return join_reasons(reasons)


def join_reasons(reasons: Iterable[str | None]) -> str | None:
    return "; ".join(dict.fromkeys(filter(None, reasons))) or None


def get_lasting_reason(reason: str | None) -> str | None:
    """Drops what `run_coverage` says too, since other rows may cover that time."""
    return join_reasons(x for x in (reason or "").split("; ") if not x.startswith(_DERIVED_REASONS))


def add_coverage_column(columns: Sequence[Column]) -> list[Column]:
    """Returns the columns of a whole count, whose windowed sketches record its coverage."""
    if WINDOW_COLUMNS[0] not in columns or schema.SKETCH_COLUMN not in columns:
        return list(columns)
    return [*columns, schema.create_role_column(schema.RUN_COVERAGE, dict(columns))]


def add_run_coverage(
    table: pa.Table, plan: QueryPlan, statistics: RowStatistics, id_spellings: str | None
) -> pa.Table:
    """Adds the column of `add_coverage_column`, or else records the spellings as metadata."""
    if plan.sketch_format is None or (plan.windows is None and id_spellings is None):
        return table
    if plan.windows is None:
        metadata = (table.schema.metadata or {}) | {schema.SPELLINGS_KEY: id_spellings}
        return table.replace_schema_metadata(metadata)
    days = Calendar("day", plan.fields.timezone or "UTC")
    spans = _compute_run_spans(plan.windows, statistics, days)
    text = pa.scalar(format_run_coverage(spans, days.timezone, id_spellings), pa.string())
    name = schema.create_role_column(schema.RUN_COVERAGE, table.column_names).name
    table = table.append_column(name, pa.repeat(text, len(table)))
    return table.replace_schema_metadata({schema.FORMAT_KEY: schema.FORMAT_VERSIONS[3]})


def _compute_run_spans(
    windows: Windows | SessionGap, statistics: RowStatistics, days: Calendar
) -> list[Span]:
    """Returns the extent of the run's windows. Long ones are cut to the days that had events."""
    if (first := statistics.first_time) is None or (last := statistics.last_time) is None:
        return []
    if isinstance(windows, SessionGap):
        return [(first, last + windows.micros)]
    if day := _find_daily_span(statistics, days, last):
        first, last = max(first, day[0]), min(last, day[1] - 1)
    spans = [(first, last + 1), *windows.get_spans_at(first), *windows.get_spans_at(last)]
    extent = get_extent(join_spans(spans))
    if day and not _find_days(day, days.timezone):
        return clip_spans(extent, day)
    if any(end - start > LONGEST_DAY for start, end in spans[1:]):
        start, end = days.get_number_at(first), days.get_number_at(last) + 1
        return clip_spans(extent, (days.get_start(start), days.get_start(end)))
    return extent


def _find_daily_span(statistics: RowStatistics, days: Calendar, last: int) -> Span | None:
    """Returns the local or UTC day that the input is a daily file of, if it is one.

    Neither its late events nor its other local day may hide that a neighboring file is missing.
    """
    row_count = statistics.rows - statistics.bad - statistics.filtered
    candidates = []
    for start, count in statistics.day_counts.items():
        is_local = days.get_start(number := days.get_number_at(start)) == start
        end = days.get_start(number + 1) if is_local else start + DAY
        if count >= max(_MIN_DAILY_SHARE * row_count, _MIN_DAILY_ROWS) and last < end + _MAX_SKEW:
            candidates.append((count, is_local, (start, end)))
    return max(candidates)[2] if candidates else None


def describe_uncovered_rows(rows: pa.Table, coverage_name: str) -> pa.Array:
    """Returns a `partial_reason` for each row whose window lies outside its own run."""

    def describe_row(row: tuple[str | None, int, int]) -> str | None:
        runs, zone, _ = parse_run_coverage(row[0]) if row[0] else ([row[1:]], "", None)
        is_covered = find_overlapping(runs := join_spans(runs), row[1:])
        return None if is_covered else f"covers only {format_spans(runs, zone)}"

    edges = (rows[name].cast(pa.int64()).to_numpy() for name, _ in WINDOW_COLUMNS)
    return encode_rows(rows[coverage_name].combine_chunks(), *edges).map(describe_row).to_arrow()


def format_run_coverage(spans: Sequence[Span], zone: str, spellings: str | None) -> str | None:
    intervals = ",".join(f"{format_iso(start)}/{format_iso(end)}" for start, end in spans)
    return " ".join(filter(None, (intervals, zone, spellings))) if spans else None


def parse_run_coverage(text: str) -> tuple[list[Span], str, str | None]:
    try:
        intervals, zone, *spellings = text.split(" ", 2)
        json.loads("".join(spellings) or "{}")
        check_zone(zone)
        edges = [each.replace("Z", "").split("/") for each in intervals.split(",")]
        pairs = np.array(edges, "datetime64[us]").astype(np.int64).tolist()
        return [(start, end) for start, end in pairs], zone, "".join(spellings) or None
    except ValueError:
        raise SketchRowError(
            f"run_coverage is {quote_value(text)}, not START/END ZONE: the row is truncated, "
            "or needs a newer cvm-beam"
        ) from None


def merge_run_coverage(first: str | None, second: str | None, is_rerun: bool) -> str | None:
    """Returns the `run_coverage` of a row that two rows were merged into.

    Unless `is_rerun`, the runs stay separate, so that `remove_unproven_days` finds their overlap.
    """
    if first is None or second is None or first == second:
        return first or second
    (old_runs, _, old), (new_runs, zone, new) = map(parse_run_coverage, (first, second))
    runs = sorted({*old_runs, *new_runs})
    spellings = merge_id_spellings([("a stored row", old), ("this run", new)])
    return format_run_coverage(join_runs(runs, zone) if is_rerun else runs, zone, spellings)


def remove_unproven_days(runs: Iterable[Span], windows: list[Span]) -> list[Span]:
    """Removes each day or more outside `windows` from the runs that overlap another run.

    Such a run may have late events, so its first event does not show where its input begins.
    """
    runs, remaining, max_end = sorted(set(runs)), list[Span](), ALL_TIME[0]
    for run, following in zip(runs, [*runs[1:], ALL_TIME[::-1]], strict=False):
        is_overlapping = run[0] < max_end or following[0] < run[1]
        empty = subtract_spans([run], windows) if is_overlapping else []
        remaining += subtract_spans([run], select_long_spans(empty))
        max_end = max(max_end, run[1])
    return remaining


def join_runs(runs: Iterable[Span], zone: str, min_gap: int = DAY) -> list[Span]:
    """Joins runs that are less than a day apart. The day on which clocks go forward is a day."""
    runs = join_spans(runs)
    gaps = select_long_spans(subtract_spans(get_extent(runs), runs))
    gaps = [gap for gap in gaps if gap[1] - gap[0] >= min_gap or _find_days(gap, zone)]
    return subtract_spans(get_extent(runs), gaps)


def join_spans(spans: Iterable[Span]) -> list[Span]:
    """Returns the union as sorted, separate spans, which the functions below need."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1]:
            start, end = joined[-1][0], max(joined.pop()[1], end)
        joined.append((start, end))
    return joined


def get_extent(spans: list[Span]) -> list[Span]:
    return [(spans[0][0], spans[-1][1])] if spans else []


def select_long_spans(spans: Iterable[Span]) -> list[Span]:
    return [(start, end) for start, end in spans if end - start >= SHORTEST_DAY]


def find_overlapping(spans: list[Span], window: Span) -> list[Span]:
    first = bisect_right(spans, window[0], key=lambda span: span[1])
    return spans[first : bisect_left(spans, window[1], key=lambda span: span[0])]


def clip_spans(spans: list[Span], window: Span) -> list[Span]:
    return [(max(a, window[0]), min(b, window[1])) for a, b in find_overlapping(spans, window)]


def subtract_spans(spans: Iterable[Span], removed: list[Span]) -> list[Span]:
    remaining = []
    for span in spans:
        edges = [span[0], *(edge for each in clip_spans(removed, span) for edge in each), span[1]]
        remaining += [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    return remaining


def _find_days(span: Span, zone: str) -> list[date]:
    """Returns the span's first and last date if it is whole local days, and otherwise nothing."""
    days = Calendar("day", zone)
    first, end = map(days.get_number_at, span)
    is_aligned = (days.get_start(first), days.get_start(end)) == span
    return [date(1970, 1, 1) + timedelta(x) for x in sorted({first, end - 1}) if is_aligned]


def format_first(texts: Sequence[str], separator: str = ", ") -> str:
    more = len(texts) - _MAX_LISTED
    return separator.join(texts[:_MAX_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def format_spans(spans: Iterable[Span], zone: str) -> str:
    """Names the first few. Whole local days are named by their first and last date."""
    texts = [" to ".join(map(str, _find_days(x, zone))) or format_span(x) for x in spans]
    return format_first(texts)


def format_span(span: Span) -> str:
    return f"{format_iso(span[0])} to {format_iso(span[1])}"
