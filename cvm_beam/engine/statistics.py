"""The statistics of a count: what became of every row that was read."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from cvm_beam.io.listing import Listing
from cvm_beam.windows.iso_format import format_iso

OUTCOMES = ("counted", "null", "unmatched")
"""For each measure, a row that is neither bad nor filtered has exactly one of these outcomes."""


@dataclass
class RowStatistics:
    """For each measure, `rows = bad + filtered + counted + null + unmatched`.

    A record whose list is counted item by item is one row for each item.

    Attributes:
        rows: All that were read.
        bad: Rows that could not be read, and were set aside.
        filtered: Rows for which the query's condition was not true.
        measures: For each measure, how many rows had each of OUTCOMES. An unmatched row failed
            the measure's own condition.
        null_keys: For each key column, the rows that passed the filter and had a null there.
        first_time: The earliest event time that passed the filter, in microseconds.
        last_time: The latest.
        day_counts: By a day's start in the query's zone or in UTC, the rows that passed the filter.
            A batch adds only to its median's day, which finds a day that has most of the rows.
        files_read: The files' names.
        files_skipped: The paths that a directory or glob excluded.
    """

    rows: int = 0
    bad: int = 0
    filtered: int = 0
    measures: dict[str, Counter[str]] = field(default_factory=dict)
    null_keys: Counter[str] = field(default_factory=Counter)
    first_time: int | None = None
    last_time: int | None = None
    day_counts: Counter[int] = field(default_factory=Counter)
    files_read: list[str] = field(default_factory=list)
    files_skipped: list[str] = field(default_factory=list)

    def merge(self, other: RowStatistics) -> None:
        """Adds the statistics of some other rows."""
        self.rows += other.rows
        self.bad += other.bad
        self.filtered += other.filtered
        for name, outcomes in other.measures.items():
            self.measures.setdefault(name, Counter()).update(outcomes)
        self.null_keys.update(other.null_keys)
        self.day_counts.update(other.day_counts)
        edges = self.first_time, self.last_time, other.first_time, other.last_time
        if times := [time for time in edges if time is not None]:
            self.first_time, self.last_time = min(times), max(times)
        self.files_read += other.files_read
        self.files_skipped += other.files_skipped

    def add_bad_rows(self, count: int) -> None:
        self.rows += count
        self.bad += count

    def add_files(self, listing: Listing) -> None:
        self.files_read += [file.name for file in listing.files]
        self.files_skipped += listing.skipped

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> RowStatistics:
        """Rebuilds statistics from their `vars`, which a worker has sent as JSON."""
        measures = {name: Counter(outcomes) for name, outcomes in fields["measures"].items()}
        null_keys = Counter[str](fields["null_keys"])
        return replace(cls(**fields), measures=measures, null_keys=null_keys)

    def create_summary(self) -> dict[str, Any]:
        """Returns what `--summary` writes as JSON."""
        return {
            "rows": self.rows,
            "bad": self.bad,
            "filtered": self.filtered,
            "measures": {
                name: {outcome: outcomes[outcome] for outcome in OUTCOMES}
                for name, outcomes in self.measures.items()
            },
            "null_keys": {name: count for name, count in sorted(self.null_keys.items()) if count},
            "first_time": None if self.first_time is None else format_iso(self.first_time),
            "last_time": None if self.last_time is None else format_iso(self.last_time),
            "files": {"read": len(self.files_read), "skipped": len(self.files_skipped)},
            "files_read": self.files_read,
            "files_skipped": self.files_skipped,
        }

    def describe(self) -> str:
        """One line for a person, which leaves out what is zero."""
        read = f"read {_format_count(self.rows, 'row')}"
        read += f" from {_format_count(len(self.files_read), 'file')}" * bool(self.files_read)
        read += f" ({len(self.files_skipped):,} skipped)" * bool(self.files_skipped)
        parts = [read, _format_nonzero_counts({"bad": self.bad, "filtered out": self.filtered})]
        for name, outcomes in self.measures.items():
            others = _format_nonzero_counts({x: outcomes[x] for x in OUTCOMES[1:]})
            parts.append(f"{name}: {outcomes['counted']:,} counted" + (others and f", {others}"))
        parts += [f"{n:,} with no {key}" for key, n in sorted(self.null_keys.items()) if n]
        if self.first_time is not None and self.last_time is not None:
            first, last = format_iso(self.first_time), format_iso(self.last_time)
            parts.append(f"times from {first} to {last}")
        return "; ".join(filter(None, parts))


def _format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _format_nonzero_counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
