"""The public description of a count."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal

from cvm_beam.query.arguments import check_booleans, parse_names
from cvm_beam.query.measures import DEFINITIONS, MEASURES, parse_named_arguments
from cvm_beam.query.plan import IdRule, QueryPlan, create_plan
from cvm_beam.windows.lengths import Length

if TYPE_CHECKING:
    from apache_beam.transforms.window import WindowFn


@dataclass(frozen=True, repr=False)
class Query:
    """Describes a count once, for files, for Kafka and for data already in a pipeline.

    Each field is the flag of `cvm-beam count` with the same name and default. A query that
    cannot be counted raises ValueError when it is made.

    Args:
        value: The column, or dotted path, whose distinct values are counted. With several, their
            combinations are counted, and a row with a null in any of them is skipped.
        by: The columns to count per. Keys are always text, and nulls form a group of their own.
        where: A SQL condition, such as "event = 'buy' and amount > 5". Only the rows for which
            it is true are counted.
        define: Computed columns, such as {"id": "coalesce(user_id, anonymous_id)"}. `value`,
            `by`, `time`, `where` and measures can name them.
        measures: Several counts in one pass, such as {"users": "user", "buyers": "user where
            event = 'buy'"}. Each gets a row, named in the column `measure`. The flag is
            `--measure`. A `value` beside them is one more, named after its column.
        totals: Also count over the last key, over the last two, and so on. The column `level`
            says how many keys a row keeps.
        having: A SQL condition on the result's rows, such as "estimate >= 100". Only those for
            which it is true are given.
        top: Give only this many keys, those with the largest estimates, for each window, measure
            and level. Ties go to the key that sorts first.
        time: The column with each event's time. Without it, a Kafka record or a Beam element
            is placed by its own timestamp. Two columns are a date and a time of day.
        window: A duration such as "1h", a number of seconds, a timedelta, a calendar "day",
            "week", "month", "quarter" or "year", months such as "6mo", or a Beam `WindowFn`.
        every: Slide: start a window this often. A duration, a calendar unit, or months.
        cumulative: Count to date: windows grow from the start of each `window`, by `every` at a
            time. A week, month or year grows by days unless `every` says otherwise.
        week_start: The day on which calendar weeks start, such as "sunday". Monday by default.
        session_gap: Count per session: a key's events until it is silent for this long.
        timezone: The zone of windows, and of times that state no offset.
        time_format: A strptime pattern, or "epoch-d", "epoch-s", "epoch-ms", "epoch-us",
            "epoch-ns", "excel", "day-first" or "month-first". It is detected by default.
        dst: Which instant a local time means when a clock change repeats or skips it.
        null: Texts that mean no value, such as "NA". An empty text always does.
        not_null: Texts such as "NULL" that are values, although they are null markers by default.
        ids: How ids are hashed. "text" makes 42 and "42" one id in every format. "native" goes by
            the stored types. "integer" reads 42, "42" and 42.0 as the 64-bit integer that a
            warehouse would hash, and any other id makes a bad row.
        size: How many values are kept per key and window, 4096 by default. Counts up to it are
            exact.
        error: In place of `size`, the relative error to stay within, such as 0.01 or "1%".
        confidence: Of the bounds, and of `error`.
        algorithm: As for `Sketch`.
        scores: As for `Sketch`.
        seed: As for `Sketch`.
        bits: As for `Sketch`.
        compact: Keep sketches about thirty times smaller, for a little more error. Counts are
            then exact up to a sixteenth of `size`.
        keep_sketch: Add each row's sketch, for `rollup` and `overlap`.
        keep_values: Store the sampled values in each sketch. It implies `keep_sketch`.
        sketch_format: "cvm", or "theta" for Apache DataSketches. It implies `keep_sketch`.
        exact: Add the true count, which takes memory for every distinct value. Not for streams.

    Example:
        >>> hourly = Query(value="user", by=["page"], time="ts", window="1h")
        >>> hourly.by
        ('page',)
    """

    value: str | Sequence[str] = ()
    by: str | Sequence[str] = ()
    _: KW_ONLY
    where: str | None = None
    define: Mapping[str, str] | Sequence[str] = dataclasses.field(default=(), hash=False)
    measures: Mapping[str, str] | Sequence[str] = dataclasses.field(default=(), hash=False)
    totals: bool = False
    having: str | None = None
    top: int | None = None
    time: str | Sequence[str] | None = None
    window: "Length | WindowFn | None" = None
    every: Length | None = None
    cumulative: bool = False
    week_start: str | None = None
    session_gap: Length | None = None
    timezone: str | None = None
    time_format: str | None = None
    dst: Literal["earlier", "later"] | None = None
    null: str | Sequence[str] = ()
    not_null: str | Sequence[str] = ()
    ids: IdRule = "text"
    size: int | None = None
    error: float | str | None = None
    confidence: float = 0.95
    algorithm: str = "dond"
    scores: str = "hash"
    seed: int | None = None
    bits: int | None = None
    compact: bool = False
    keep_sketch: bool = False
    keep_values: bool = False
    sketch_format: Literal["cvm", "theta"] | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        fields = dataclasses.fields(self)
        check_booleans(**{f.name: getattr(self, f.name) for f in fields if f.type is bool})
        for name in ("value", "by", "null", "not_null"):
            object.__setattr__(self, name, parse_names(name, getattr(self, name)))
        times = parse_names("time", self.time)
        object.__setattr__(self, "time", times if len(times) > 1 else next(iter(times), None))
        for name, syntax in ("measures", MEASURES), ("define", DEFINITIONS):
            object.__setattr__(self, name, parse_named_arguments(getattr(self, name), syntax) or ())
        object.__setattr__(self, "_plan", create_plan(self))

    def __repr__(self) -> str:
        given = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        }
        # A seed may be a secret.
        shown = (f"{name}={'...' if name == 'seed' else repr(x)}" for name, x in given.items())
        return f"Query({', '.join(shown)})"


def get_plan(query: Query) -> QueryPlan:
    """Returns the plan that was created with `query`. Entry points pass it to lower layers."""
    if not isinstance(query, Query):
        raise TypeError(f'expected a Query, such as Query(value="user"); got {query!r}')
    plan: QueryPlan = vars(query)["_plan"]
    return plan
