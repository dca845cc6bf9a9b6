"""Which stored rows a question uses, and what they cover.

If the rows cannot answer the question wholly, it is an error unless `allow_partial` is set.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.engine.group_index import group_rows
from cvm_beam.io.errors import InputError
from cvm_beam.io.timezones import DAY
from cvm_beam.query.arguments import check_booleans, parse_names
from cvm_beam.query.conditions import parse_row_condition
from cvm_beam.results import coverage
from cvm_beam.results.codes import Encoded, Mask, explode_rows
from cvm_beam.results.coverage import ALL_TIME, SHORTEST_DAY, Coverage, join_spans, subtract_spans
from cvm_beam.results.key_spellings import normalize_spellings
from cvm_beam.results.provenance import name_plain_counts
from cvm_beam.results.reader import Metadata, StoredRows
from cvm_beam.results.schema import TIME_TYPE, get_key_names
from cvm_beam.results.shards import find_shard_errors
from cvm_beam.results.stored_times import EDGES
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.windows.axes import Calendar
from cvm_beam.windows.kinds import Span

_LOG = logging.getLogger(__name__)
_TIME_WITH_OFFSET = re.compile(r"\d:\d\d[\d:.]*\s*(Z|UTC|[+-]\d\d)")


class Selection:
    """Chooses among stored rows by measure, level, `where` and finality.

    Attributes:
        rows: The stored rows that are used, in order. A row repeats if it has several measures.
        spans, metadata, keys: Of those rows. `keys` has only the columns that the question needs.
        key_names: The stored names of the keys in `by`.
        measures: The names of the measures, in order.
        timezone: The given zone, or else the one that stored days were counted in.
        counted_spans: For each measure, its stored windows that have rows under any key.
        coverage: For each measure.
    """

    rows: Int64s
    metadata: Encoded[Metadata]

    def __init__(
        self,
        files: Any,
        by: Any,
        skip_unfinished: bool,
        allow_partial: bool,
        **keywords: Any,
    ) -> None:
        check_booleans(skip_unfinished=skip_unfinished, allow_partial=allow_partial)
        self.stored = stored = StoredRows(files, keywords)
        self.key_names = get_key_names(
            [x for x in parse_names("by", by) if not stored.is_measure(x)]
        )
        self._allow_partial = allow_partial
        self._defects: dict[str, list[Span]] = defaultdict(list)
        zones = {each.zone for each in stored.metadata.values if each.zone}
        zone = zones.pop() if len(zones) == 1 else None
        self._has_local_days = any(span and _is_local_days(span) for span in stored.spans.values)
        self.timezone = keywords["timezone"] or (zone if self._has_local_days else None)
        self._zone = zone or self.timezone or "UTC"
        self.where = parse_row_condition(x, self.timezone) if (x := keywords.get("where")) else None
        names = self.where.columns if self.where else ()
        self.where_keys = [x for x in names if x not in EDGES and not stored.is_measure(x)]
        self._where_edges = [name for name in EDGES if name in names]
        self._probe: dict[str, pa.Scalar] | None = None

        self._assign_measures(requested := parse_names("measure", keywords.get("measure")))
        self.spans = stored.spans.take(self.rows)
        keys = normalize_spellings(stored, list(dict.fromkeys([*self.key_names, *self.where_keys])))
        self.keys = {name: column.take(self.rows) for name, column in keys.items()}
        lacking = self._select_levels()
        passes, in_range = self._evaluate_where(lacking)
        is_usable = ~self._find_unusable(lacking, passes, bool(requested))
        is_usable &= ~self._find_early(passes & is_usable, skip_unfinished)
        self._check_completeness(in_range & is_usable)
        self._compute_coverage(is_usable, in_range)
        self._filter_rows(passes & is_usable)
        if self.where and not len(self.rows):
            _LOG.warning("no stored row passes --where (where=)")

    def report_problem(self, problem: str, remedy: str) -> None:
        if not self._allow_partial:
            raise ValueError(f"{problem}; {remedy}, or add --allow-partial (allow_partial=True)")
        _LOG.warning("%s", problem)

    def check_gaps(self) -> None:
        gaps = {name: each.gaps for name, each in self.coverage.items() if each.gaps}
        for name, spans in list(gaps.items())[:1]:
            owner = f" of the measure {name!r}" if len(gaps) < len(self.coverage) else ""
            listing = coverage.format_spans(spans, self._zone)
            remedy = "count that time in its own run (one that matched no event stores nothing)"
            self.report_problem(f"no stored run{owner} covers {listing}", remedy)

    def locate(self, mask: Mask) -> str:
        """Names the first of these rows."""
        return self.stored.locate(self.rows[mask.argmax()])

    def list_spans(self, mask: Mask) -> list[Span]:
        return list(filter(None, self.spans.take(mask).list_distinct()))

    def _filter_rows(self, mask: Mask) -> None:
        self.rows, self.spans = self.rows[mask], self.spans.take(mask)
        self.metadata = self.metadata.take(mask)
        self.keys = {name: column.filter(mask) for name, column in self.keys.items()}

    def _assign_measures(self, requested: Sequence[str]) -> None:
        """Keeps the rows of the requested measures, and any that might belong to one."""
        metadata = self.stored.metadata
        pairs = {(each.measure, each.measure_definition) for each in metadata.values}
        plain = name_plain_counts(pairs) if requested or any(x for x, _ in pairs) else {}
        names = {pair: [pair[0]] if pair[0] else plain.get(pair[1], [None]) for pair in pairs}
        known = {name for each in names.values() for name in each}
        for name in sorted(set(requested) - known)[:1] if known else ():
            listing = ", ".join(sorted(filter(None, known))) or "none"
            raise ValueError(f"there is no measure {name!r}; the stored measures are: {listing}")
        self.measures = [*sorted(set(requested or filter(None, known))), *known & {None}]
        lists = [
            [
                x._replace(measure=y)
                for y in names[x.measure, x.measure_definition]
                if y in self.measures
            ]
            for x in metadata.values
        ]
        self.rows, self.metadata = explode_rows(Encoded(metadata.codes, lists))

    def _select_levels(self) -> dict[str, Mask]:
        """Drops the totals that repeat finer rows. Returns, for each key, the rows that lack it."""
        top_levels: dict[str, int] = defaultdict(int)
        for each in self.stored.metadata.values:
            top_levels[each.source.result] = max(top_levels[each.source.result], each.level or 0)

        def is_total(each: Metadata) -> bool:
            # A directory that was added later, such as one for each run, is no key of the count.
            key_count = len(set(each.source.key_names) - each.source.partitions.keys())
            top_level = max(key_count, top_levels[each.source.result])
            return each.level is not None and each.level < top_level

        if (totals := self.metadata.test(is_total)).any():
            series = self.metadata.map(lambda each: (each.source.result, each.measure))
            slots, examples = group_rows([series.codes, self.spans.codes])
            levels = np.array([x.level or 0 for x in self.metadata.values])[self.metadata.codes]
            np.maximum.at(max_levels := np.zeros(len(examples), np.int64), slots, levels)
            # In a result that was cut, a total also counts the finer rows that are gone.
            is_needed = self.metadata.test(lambda each: each.partial_reason)
            for column in self.keys.values():
                is_needed &= np.asarray(column.is_valid())
            is_needed |= ~totals | (levels == max_levels[slots])
            self._filter_rows(is_needed)
            totals = totals[is_needed]
        return {
            name: self.metadata.test(lambda each: name not in each.source.key_names)  # noqa: B023
            | (totals & np.asarray(column.is_null()))
            for name, column in self.keys.items()
        }

    def _evaluate_where(self, lacking: dict[str, Mask]) -> tuple[Mask, Mask]:
        """Returns the rows that pass or might, and those whose window passes under some key.

        A condition on keys leaves time covered, however rare the keys that it keeps. So a window
        is out of range only if keys that passed elsewhere would not pass in it.
        """
        is_decided = np.ones(len(self.rows), np.bool_)
        if self.where is None or not len(self.rows):
            return is_decided, is_decided
        if self._where_edges and (has_no_window := ~self.spans.test()).any():
            raise ValueError(f"{self.locate(has_no_window)}: no window for --where (where=)")
        has_zone = self.timezone or _TIME_WITH_OFFSET.search(self.where.sql)
        if self._where_edges and self._has_local_days and not has_zone:
            raise ValueError(
                "--where (where=) would read dates in UTC, but the stored days do not start at "
                "midnight UTC; give the --timezone (timezone=) that they were counted in"
            )
        measures = self.metadata.map(lambda each: each.measure).to_arrow()
        columns = {x: self.keys.get(x, measures) for x in self.where.columns if x not in EDGES}
        result = self.where.evaluate(columns | self._get_edge_columns(self.spans))
        for index, cause in sorted(result.causes.items())[:1]:
            raise InputError(f"{self.stored.locate(self.rows[index])}: {cause}")
        for name in self.where_keys:
            is_decided &= ~lacking[name]
        passes = np.asarray(result.values) & is_decided
        if passes.any() or not columns:
            self._probe = {name: column[int(passes.argmax())] for name, column in columns.items()}
        in_range = passes | self._test_spans(self.spans.values)[self.spans.codes]
        return np.where(is_decided, passes, in_range), in_range

    def _get_edge_columns(self, spans: Encoded[Span | None]) -> dict[str, pa.Array]:
        edges = np.array([span or (0, 0) for span in spans.values])[spans.codes]
        return {x: pa.array(edges[:, EDGES.index(x)], TIME_TYPE) for x in self._where_edges}

    def _test_spans(self, spans: Sequence[Span | None]) -> Mask:
        """Whether `where` passes in each window, with the keys of a row that passed."""
        if self.where is None or self._probe is None or not (self._where_edges and spans):
            return np.ones(len(spans), np.bool_)
        columns = {name: pa.repeat(cell, len(spans)) for name, cell in self._probe.items()}
        columns |= self._get_edge_columns(Encoded(np.arange(len(spans)), spans))
        return np.asarray(self.where.evaluate(columns).values)

    def _find_unusable(self, lacking: dict[str, Mask], passes: Mask, is_requested: bool) -> Mask:
        """Returns the rows that cannot be assigned to a key or a measure."""
        is_unnamed = self.metadata.test(lambda each: not each.measure) & any(self.measures)
        remedy = "move their files into a directory named measure=NAME"
        self._report_rows(is_unnamed & passes, "rows name no measure or definition", remedy)
        for name, mask in lacking.items():
            reason = f"rows, or totals without finer rows, lack the key {name!r}"
            self._report_rows(mask & passes, reason, "exclude them with --where (where=)")
        return np.logical_or.reduce([is_unnamed & is_requested, *lacking.values()])

    def _find_early(self, is_used: Mask, skip_unfinished: bool) -> Mask:
        """Returns a stream's early rows. A window that has no other row is still open."""
        is_early = self.metadata.test(lambda each: each.final is False and not each.partial_reason)
        if is_early.any() and not skip_unfinished:
            identities = group_rows([self.spans.codes, *self.list_series_columns()]).groups
            if (is_open := is_early & is_used & ~np.isin(identities, identities[~is_early])).any():
                raise ValueError(
                    f"{self.locate(is_open)}: this window has early rows but no final one; wait "
                    "for it to close, or add --skip-unfinished (skip_unfinished=True)"
                )
        return is_early

    def list_series_columns(self) -> list[pa.Array | np.ndarray]:
        """Returns the measure and all the stored keys of each row."""
        keys = (column.take(self.rows) for column in self.stored.keys.values())
        return [self.metadata.map(lambda each: each.measure).codes, *keys]

    def _check_completeness(self, mask: Mask) -> None:
        paths = (file.path for source in self.stored.sources for file in source.files)
        for problem in find_shard_errors(paths):
            self.report_problem(problem, "give all the shards of one run")
            self._defects["incomplete set of shards"] = [ALL_TIME]
        remedy = "count again without --having or --top (having=, top=)"
        for name in self.stored.emptied[:1]:
            self.report_problem(f"every row of {name} was filtered out", remedy)
            self._defects["every row of a result was cut"] = [ALL_TIME]
        reasons = self.metadata.map(_get_lasting_reason)
        for reason in filter(None, reasons.take(mask).list_distinct()):
            affected = mask & reasons.test(lambda other: other == reason)  # noqa: B023
            self._report_rows(affected, reason, remedy, f"rows are partial, by `{reason}`")

    def _report_rows(self, mask: Mask, reason: str, remedy: str, problem: str = "") -> None:
        if mask.any():
            location = f"{mask.sum():,}, the first at {self.locate(mask)}"
            self.report_problem(f"some stored {problem or reason} ({location})", remedy)
            spans = [span or ALL_TIME for span in self.spans.take(mask).list_distinct()]
            self._defects[reason] = join_spans([*self._defects[reason], *spans])

    def _compute_coverage(self, is_usable: Mask, in_range: Mask) -> None:
        self.coverage: dict[str | None, Coverage] = {}
        self.counted_spans: dict[str | None, list[Span]] = {}
        for measure in self.measures:
            is_own = is_usable & self.metadata.test(lambda each: each.measure == measure)  # noqa: B023
            counted = self.counted_spans[measure] = self.list_spans(is_own & in_range)
            min_gap = SHORTEST_DAY if coverage.select_long_spans(counted) == counted else DAY
            covered = coverage.join_runs(self._list_runs(is_own), self._zone, min_gap)
            gaps = self._filter_gaps(subtract_spans(coverage.get_extent(covered), covered))
            if rejected := join_spans(self.list_spans(is_own & ~in_range)):
                excluded = subtract_spans(rejected, join_spans(counted))
                covered = coverage.join_runs(subtract_spans(covered, excluded), self._zone, min_gap)
            self.coverage[measure] = Coverage(covered, gaps, self._defects, self._zone)
        spans = join_spans(span for each in self.coverage.values() for span in each.covered)
        for each in self.coverage.values():
            each.extent = coverage.get_extent(spans)

    def _list_runs(self, mask: Mask) -> list[Span]:
        runs = {each.runs for each in self.metadata.take(mask).list_distinct()}
        # A row of any measure shows that these runs had input in its window.
        has_rows = self.stored.metadata.test(lambda each: each.runs in runs)
        windows = join_spans(filter(None, self.stored.spans.take(has_rows).list_distinct()))
        proven = coverage.remove_unproven_days((span for each in runs for span in each), windows)
        if len(runs) == len(proven) == 1:  # No other run's events can be late in a single run.
            short = (x for x in self.list_spans(mask) if x[1] - x[0] <= coverage.LONGEST_DAY)
            proven = coverage.get_extent(join_spans([*proven, *short]))
        return proven + self.list_spans(mask & self.metadata.test(lambda each: not each.runs))

    def _filter_gaps(self, gaps: list[Span]) -> list[Span]:
        """Returns the days of the gaps that `where` would have selected."""
        calendar, days = Calendar("day", self._zone), list[Span]()
        for start, end in gaps if self._where_edges else ():
            numbers = range(calendar.get_number_at(start), calendar.get_number_at(end - 1) + 1)
            days += ((calendar.get_start(x), calendar.get_start(x + 1)) for x in numbers)
        rejected = join_spans(compress(days, ~self._test_spans(days)))
        return coverage.select_long_spans(subtract_spans(gaps, rejected))


def _get_lasting_reason(metadata: Metadata) -> str | None:
    reason = metadata.partial_reason or None
    return coverage.get_lasting_reason(reason) if metadata.run_coverage else reason


def _is_local_days(span: Span) -> bool:
    """Whether it lasts whole days, give or take a clock change, but not the days of UTC."""
    start, end = span
    day_count, remainder = divmod(end - start + DAY // 24, DAY)
    return day_count > 0 and remainder <= DAY // 12 and bool(start % DAY or end % DAY)
