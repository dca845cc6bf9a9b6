"""Which columns to read, and how."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from cvm_beam.io.time_text import validate_time_format
from cvm_beam.io.timezones import DST_CHOICES, LAST, find_zone

if TYPE_CHECKING:
    import pyarrow as pa

    from cvm_beam.windows.kinds import Windows

TIME_COLUMN = "__cvm_beam_time__"
NESTED_MARK = "\t"
"""Stands before the JSON of a record's own list or object, which tells it from a text like it."""

TimeReader = Callable[[str, "pa.Array"], tuple["pa.Array", dict[int, str]]]
"""Reads the named column as instants, and gives the cause for each row that it cannot read."""


class Evaluated(NamedTuple):
    """An expression's value for each row, and the cause for each row that it fails for."""

    values: pa.Array
    causes: dict[int, str]


class RowExpression(Protocol):
    """A condition or a defined column of the query. `column` is where its values go.

    `Projection` calls `evaluate` once for each batch, with the columns as they are stored. It
    raises only InputError, and only for a fault that is not a row's.
    """

    @property
    def column(self) -> str: ...

    @property
    def columns(self) -> tuple[str, ...]:
        """The stored columns that it reads."""

    @property
    def null_tested(self) -> tuple[str, ...]:
        """The stored columns that it tests for null."""

    @property
    def literals(self) -> tuple[str, ...]:
        """Its quoted constants."""

    def evaluate(self, columns: Mapping[str, pa.Array], read_times: TimeReader) -> Evaluated: ...


@dataclass(frozen=True)
class Fields:
    """Readers give one flat column for each of `columns`, and `time` as TIME_COLUMN."""

    columns: tuple[str, ...]  # Names or dotted paths. They become text, unless `native_types`.
    time: str | None = None  # The name or path of the event time.
    nulls: tuple[str, ...] = ()  # Texts that stand for a missing value, as an empty one does.
    native_types: bool = False  # Keep ids exactly as they are stored, and keys as they are spelled.
    timezone: str | None = None  # The zone of times that have no offset; UTC if None.
    time_format: str | None = None  # A strptime pattern or one of `time_text.NAMED_FORMATS`.
    dst: str | None = None  # "earlier" or "later", for times that a clock change repeats or skips.
    integers: tuple[str, ...] = ()  # The int64 columns. A row with anything else there is bad.
    keys: tuple[str, ...] = ()  # Those of `columns` and `defined` that are keys.
    values: tuple[str, ...] = ()  # Those that are ids. One may be a key too.
    time_of_day: str | None = None  # The column that is joined to `time`, which then holds dates.
    needs_hours: bool = False  # Refuse times that are only dates, for windows shorter than a day.
    # The first and last microsecond whose windows lie within the years 1 to 9999.
    time_range: tuple[int, int] | None = None
    # A repeated or skipped local time is not ambiguous if both its instants share these windows.
    windows: Windows | None = None
    # Rows for which it is not true stay in the table, but are never bad. It adds a boolean column.
    where: RowExpression | None = None
    conditions: tuple[RowExpression, ...] = ()  # Those of the measures, which also add columns.
    # Each id that only measures with conditions count, and those conditions' columns.
    counted_if: tuple[tuple[str, tuple[str, ...]], ...] = ()
    uncounted: tuple[str, ...] = ()  # The columns that only expressions read. They may be nested.
    nullable: tuple[str, ...] = ()  # The columns whose nulls an expression provides for.
    defined: tuple[RowExpression, ...] = ()  # Computed ids and keys, by the rules for `columns`.
    defined_times: tuple[RowExpression, ...] = ()  # Computed `time` and `time_of_day`.
    defined_lists: tuple[RowExpression, ...] = ()  # A row is repeated for each of their items.
    keeps_sketches: bool = False  # Mark the ids that rule 2 changed, in `get_changed_column`.
    not_null: tuple[str, ...] = ()  # Texts that are values, although null markers by default.
    legacy_ids_before: int | None = None  # Rows before this microsecond keep id rule 1.
    encoded_ids: bool = False  # Ids may stay integers or dictionaries, which stand for their text.

    def __post_init__(self) -> None:
        for name in ("columns", "nulls", "not_null"):
            given = getattr(self, name)
            texts = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))
            if not all(isinstance(text, str) for text in texts):
                raise TypeError(f"{name} must be strings, not {given!r}")
            object.__setattr__(self, name, texts)
        if not self.names or not all(name.strip() for name in self.names):
            raise ValueError("name at least one column, and none with an empty name")
        if self.dst not in (None, *DST_CHOICES):
            raise ValueError(f"--dst (dst=) must be earlier or later, not {self.dst!r}")
        find_zone(self.timezone)
        validate_time_format(self.time_format)

    @property
    def counted(self) -> tuple[str, ...]:
        """The columns of ids and keys that a reader gives, stored or computed."""
        stored = (name for name in self.columns if name not in self.uncounted)
        return (*stored, *(each.column for each in self.defined))

    @property
    def event_time(self) -> str | None:
        """The name of the event time, stored or computed."""
        return self.defined_times[0].column if self.defined_times else self.time

    @property
    def keeps_legacy_ids(self) -> bool:
        """Whether id rule 1 never ends, as with sliding windows or sessions that began under it."""
        return (self.legacy_ids_before or 0) > LAST

    @staticmethod
    def get_changed_column(name: str) -> str:
        """Names the column that is true where id rule 2 changed an id, and null under rule 1."""
        return f"{name}\0changed"

    def is_native(self, name: str) -> bool:
        """Returns whether the column keeps its stored type and spelling. Keys and times do not."""
        is_id = name in self.values or name not in (*self.keys, self.time, self.time_of_day)
        return self.native_types and is_id

    def may_be_nested(self, name: str) -> bool:
        return name in self.uncounted and name not in (self.time, self.time_of_day)

    @property
    def names(self) -> tuple[str, ...]:
        """Every name that the input must have, once each."""
        times = (name for name in (self.time, self.time_of_day) if name is not None)
        return tuple(dict.fromkeys((*self.columns, *times)))
