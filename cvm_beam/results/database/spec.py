"""What a writer needs to know about the query that produced its rows, and its errors."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from cvm_beam.query import QueryPlan
from cvm_beam.windows.kinds import SessionGap, Windows

WriteMode = Literal["merge", "replace"]
OTHER_TABLE = "name another table with --output-table (table=)"


class DatabaseError(ValueError):
    """The table cannot be read or written. The message never contains a password."""


class TransientError(DatabaseError):
    """The database is down, locked or full, so a retry may succeed."""


class QuerySpec(NamedTuple):
    """The query's properties that its rows do not record.

    Attributes:
        definitions: The definition by measure name, which is None for a plain `--value`.
        windows: None if they are unknown, or if there are none.
        confidence: Of the bounds of a merged row.
        seed: The hash seed of Theta sketches.
        size: The size of Theta sketches.
        is_random: The sketches have random scores, so they cannot be compared or merged.
        is_filtered: `--top` or `--having` may have removed rows.
        is_derived: The rows are those of `cohorts` or `overlap`, which new events may lower.
        is_stream: The rows are a stream's, even if its read is bounded.
    """

    definitions: Mapping[str | None, str] = {}
    windows: Windows | SessionGap | None = None
    confidence: float = 0.95
    seed: int | None = None
    size: int | None = None
    is_random: bool = False
    is_filtered: bool = False
    is_derived: bool = False
    is_stream: bool = False

    @classmethod
    def from_plan(cls, plan: QueryPlan) -> QuerySpec:
        options, names = plan.settings.options, [measure.name for measure in plan.measures]
        return cls(
            dict(zip(names, plan.definitions, strict=True)),
            plan.windows,
            plan.settings.confidence,
            options.seed,
            options.size,
            is_random=options.random,
            is_filtered=plan.result_filter is not None,
        )

    @property
    def session_gap(self) -> int:
        """In microseconds, or 0 if the windows are not sessions."""
        return self.windows.micros if isinstance(self.windows, SessionGap) else 0
