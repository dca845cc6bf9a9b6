"""The validated form of a Query, which the lower layers receive."""

import dataclasses
import json
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

from cvm_beam.io.fields import Fields
from cvm_beam.query.arguments import parse_error, parse_names, parse_windows, resolve_sketch_format
from cvm_beam.query.conditions import Condition, Definitions
from cvm_beam.query.measures import (
    DEFINITIONS,
    MEASURES,
    Measure,
    parse_measure,
    parse_named_arguments,
)
from cvm_beam.query.result_filter import NO_SESSIONS, ResultFilter
from cvm_beam.query.sql.rows import CellRules
from cvm_beam.sketch.settings import Settings, validate_settings
from cvm_beam.windows.kinds import SessionGap, Windows
from cvm_beam.windows.lengths import parse_duration
from cvm_beam.windows.reach import get_time_range, is_finer_than_days

if TYPE_CHECKING:
    from cvm_beam.query.query import Query

IdRule = Literal["text", "native", "integer"]
ID_RULES: tuple[str, ...] = get_args(IdRule)


class QueryPlan(NamedTuple):
    """A Query after validation, with the settings of the reader, the windows and the sketch."""

    values: tuple[str, ...]
    """The columns that are counted, by any measure."""
    keys: tuple[str, ...]
    fields: Fields
    windows: Windows | SessionGap | None
    settings: Settings
    sketch_format: str | None
    measures: tuple[Measure, ...]
    where: Condition | None
    totals: bool
    times: tuple[str, ...]
    """The column of event times, or those of dates and of times of day."""
    defines: Definitions
    result_filter: ResultFilter | None
    ids: IdRule
    exact: bool
    utc_aligned_windows: Windows | SessionGap | None = None
    """The windows that release 0.3.0 gave this query, whose durations ignored the time zone."""

    def to_utc_aligned(self) -> QueryPlan | None:
        """Returns the plan that resumes 0.3.0's state, or None if this plan has its windows."""
        windows = self.utc_aligned_windows
        if windows == self.windows or not isinstance(windows, Windows):
            return None
        fields = dataclasses.replace(self.fields, windows=windows)
        return self._replace(windows=windows, fields=fields)

    @property
    def has_measures(self) -> bool:
        return self.measures[0].name is not None

    @property
    def definitions(self) -> tuple[str, ...]:
        """What each measure counts, as the line of text that its result rows record."""
        return tuple(
            measure.format_definition(self.where, self.defines) for measure in self.measures
        )

    @property
    def description(self) -> str:
        """What is counted, as one line of JSON for saved state. It never holds the seed.

        Stored state is compared with it, so its spelling must not change. What is at its default
        is left out, which lets a later version add to it.
        """
        fields, (time, time_of_day, *_) = self.fields, (*self.times, None, None)
        conditions = [self.where, *(measure.condition for measure in self.measures)]
        tested = [name for condition in conditions if condition for name in condition.named]
        parts = {
            "define": self.defines.get_required_sql(
                (*self.values, *self.keys, *self.times, *tested)
            ),
            "ids": self.ids,
            "value": not self.has_measures and self.values,
            "measures": {
                name: [*values, *([{"where": condition.sql}] if condition else [])]
                for name, values, condition in self.measures
                if name is not None
            },
            "by": self.keys,
            "totals": self.totals,
            "where": self.where and self.where.sql,
            "null": sorted(fields.nulls),
            "not_null": sorted(fields.not_null),
            "time": time,
            "time_of_day": time_of_day,
            "time_format": fields.time_format,
            "timezone": fields.timezone != "UTC" and fields.timezone,
            "dst": fields.dst,
            "windows": self.windows and str(self.windows),
        }
        stated = {name: part for name, part in parts.items() if part}
        return json.dumps(stated, separators=(",", ":"), sort_keys=True)


def create_plan(query: Query) -> QueryPlan:
    """Validates the fields of `query`. Raises ValueError if it cannot be counted."""
    keys = tuple(query.by)
    if not (query.value or query.measures):
        raise ValueError("give --value (value=) at least one column, or give --measure (measures=)")
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"--by (by=) {twice[0]} is given twice")
    if query.ids not in ID_RULES:
        raise ValueError(f"--ids (ids=) must be one of {', '.join(ID_RULES)}, not {query.ids!r}")
    windows = _create_windows(query)
    times = parse_names("time", query.time)
    if len(times) > 2 or len(set(times)) < len(times):
        raise ValueError("--time (time=) takes one column, or two: the date and the time of day")
    rules = CellRules(tuple(query.null), tuple(query.not_null), query.timezone, query.dst)
    defines = Definitions(parse_named_arguments(query.define, DEFINITIONS), rules)
    where = None
    if query.where is not None:
        where = Condition.parse("--where (where=)", query.where, rules, defines)
    counts = _parse_measures(query, rules, defines)
    values = tuple(query.value)
    if query.measures:
        values = tuple(dict.fromkeys(name for count in counts for name in count.values))
    sketch_format = resolve_sketch_format(
        query.keep_sketch or query.keep_values, query.sketch_format, query.compact
    )
    fields = _create_fields(query, values, times, where, counts, defines, windows, sketch_format)
    if query.top is not None and isinstance(windows, SessionGap):
        raise ValueError(NO_SESSIONS)
    return QueryPlan(
        values=values,
        keys=keys,
        fields=fields,
        windows=windows,
        settings=_create_settings(query, sketch_format),
        sketch_format=sketch_format,
        measures=counts,
        where=where,
        totals=bool(query.totals),
        times=times,
        defines=defines,
        result_filter=ResultFilter.create(query.having, query.top, query.timezone),
        ids=query.ids,
        exact=query.exact,
        utc_aligned_windows=_create_windows(query, utc_aligned=True),
    )


def _create_fields(
    query: Query,
    values: tuple[str, ...],
    times: tuple[str, ...],
    where: Condition | None,
    counts: tuple[Measure, ...],
    defines: Definitions,
    windows: Windows | SessionGap | None,
    sketch_format: str | None,
) -> Fields:
    """Which columns the reader finds in the input, and which it computes."""
    counted, is_native = dict.fromkeys((*values, *query.by)), query.ids == "native"
    stored = [name for name in counted if not defines.find(name)]
    defined = tuple(
        defines.create_column(name, is_native) for name in counted if defines.find(name)
    )
    has_defined_time = any(map(defines.find, times))
    defined_times = tuple(defines.create_column(name, False) for name in times if has_defined_time)
    conditions = tuple(count.condition for count in counts if count.condition)
    expressions = [*defined, *defined_times, *conditions, *filter(None, [where])]
    lists = defines.get_required_lists(expressions)
    inputs = [x for each in (*expressions, *lists.values()) for x in each.columns if x not in lists]
    always = {*query.by, *(name for each in counts if not each.condition for name in each.values)}
    counted_if = {
        name: tuple(x.condition.column for x in counts if x.condition and name in x.values)
        for name in counted
        if name not in always
    }
    time, time_of_day, *_ = (*(() if has_defined_time else times), None, None)
    return Fields(
        columns=(*stored, *inputs),
        values=values,
        keys=tuple(query.by),
        uncounted=tuple(name for name in dict.fromkeys(inputs) if name not in stored),
        time=time,
        time_of_day=time_of_day,
        where=where,
        conditions=conditions,
        counted_if=tuple(counted_if.items()),
        nullable=tuple(dict.fromkeys(name for each in expressions for name in each.nullable)),
        defined=defined,
        defined_times=defined_times,
        defined_lists=tuple(lists.values()),
        needs_hours=windows is not None and is_finer_than_days(windows),
        time_range=get_time_range(windows, query.timezone) if windows and times else None,
        nulls=tuple(query.null),
        not_null=tuple(query.not_null),
        windows=None if isinstance(windows, SessionGap) else windows,
        native_types=is_native,
        timezone=query.timezone,
        time_format=query.time_format,
        dst=query.dst,
        integers=values if query.ids == "integer" else (),
        keeps_sketches=sketch_format is not None,
    )


def _parse_measures(query: Query, rules: CellRules, defines: Definitions) -> tuple[Measure, ...]:
    values = tuple(query.value)
    if not query.measures:
        return (Measure(None, values),)
    given = parse_named_arguments(query.measures, MEASURES)
    parsed = [parse_measure(name, text, rules, defines) for name, text in given.items()]
    if values and (name := ",".join(values)) in given:
        raise ValueError(f"--value (value=) and --measure (measures=) have one name, {name!r}")
    return (Measure(name, values), *parsed) if values else tuple(parsed)


def _create_windows(query: Query, utc_aligned: bool = False) -> Windows | SessionGap | None:
    windows = parse_windows(
        query.window, query.every, query.timezone, query.cumulative, query.week_start, utc_aligned
    )
    if query.session_gap is not None:
        if windows is not None:
            raise ValueError("give --window (window=) or --session-gap (session_gap=), not both")
        return SessionGap(parse_duration("--session-gap", query.session_gap))
    if query.time is not None and windows is None:
        raise ValueError("--time (time=) needs --window (window=) or --session-gap (session_gap=)")
    return windows


def _create_settings(query: Query, sketch_format: str | None) -> Settings:
    if sketch_format == "theta" and query.keep_values:
        raise ValueError("a Theta sketch holds no values; drop --keep-values (keep_values=)")
    if sketch_format == "theta" and query.scores == "random":
        raise ValueError("a Theta sketch needs --scores hash (scores=)")
    return validate_settings(
        query.size,
        parse_error(query.error),
        confidence=query.confidence,
        algorithm=query.algorithm,
        scores=query.scores,
        seed=query.seed,
        bits=query.bits,
        compact=query.compact,
        keep_values=query.keep_values,
        keep_sketch=sketch_format is not None,
    )
