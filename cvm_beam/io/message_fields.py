"""Detects a field that is missing from a stream because it is mistyped, or has been renamed.

A message that lacks a field holds a null, which is right if the field is optional. That is in doubt
while no message has had the field, and for the messages after the last one that had it if they have
a new field instead. Their windows must not be written until a later message settles it.

Order is by event time, in microseconds, so it does not depend on how partitions interleave.
"""

import difflib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cvm_beam.io.fields import Fields
from cvm_beam.io.names import create_missing_error, fold_name, list_prefixes
from cvm_beam.io.normalization import to_mask
from cvm_beam.io.validation import MAX_ABSENT_ROWS, MAX_MISSPELLED_ROWS

SOURCE = "the messages"
_MIN_TIME = int(np.iinfo(np.int64).min)
_MAX_NAMES = 10_000  # Messages may have generated keys.
_SAMPLED_NULL_ROWS = 16

type ListNames = Callable[[np.ndarray], list[str]]
"""Returns the field names in a sample of the rows at these indexes."""


@dataclass
class FieldHistory:
    """What a stream has shown of one field.

    Attributes:
        names: The field's name, or for a computed id, the names of its inputs.
        known_names: The names that are no sign of a rename. None until a message has the field.
        present_until: The newest event time at which the field had a value.
        null_times: The earliest times after that at which it had none, in order, and
        null_names: the names in those messages, each with its earliest time.
    """

    names: tuple[str, ...]
    known_names: set[str] | None = None
    present_until: int = _MIN_TIME
    null_times: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    null_names: dict[str, int] = field(default_factory=dict)

    @property
    def is_missing(self) -> bool:
        if self.known_names is None:
            return bool(len(self.null_times))
        # An explicit null, of the field or of a record that would hold it, is not a missing field.
        paths = {fold_name(prefix) for name in self.names for prefix in list_prefixes(name)}
        return bool(self._get_new_names()) and paths.isdisjoint(map(fold_name, self.null_names))

    def add_presence(self, time: int, names: Collection[str] = ()) -> None:
        known = self.known_names = self.known_names or set()
        known.update(names)
        self.present_until = max(self.present_until, time)
        self.null_times = self.null_times[self.null_times > self.present_until]
        # A name that was followed by the field did not replace it. The exception is a similar name,
        # since the old and the new name alternate during a rolling deployment.
        if self.null_names and len(known) < _MAX_NAMES:
            earlier = {name for name, at in self.null_names.items() if at <= self.present_until}
            known |= earlier - self._find_similar_names()
        if not len(self.null_times):
            self.null_names = {}

    def add_nulls(self, times: np.ndarray, names: Collection[str]) -> None:
        self.null_times = np.sort(np.append(self.null_times, times))[:MAX_ABSENT_ROWS]
        earliest = int(times.min())
        for name in names if len(self.null_names) < _MAX_NAMES else ():
            self.null_names[name] = min(earliest, self.null_names.get(name, earliest))

    def exceeds_limit(self, before: int, is_window_due: bool) -> bool:
        """Returns whether the events before this time that lack the field make it an error."""
        limit = MAX_ABSENT_ROWS
        if self._find_similar_names():
            limit = 1 if is_window_due and self.known_names is None else MAX_MISSPELLED_ROWS
        return bool(self.null_times.searchsorted(before) >= limit)

    def create_error(self) -> ValueError:
        name, count = self.names[0], len(self.null_times)
        scope = "no record" if self.known_names is None else f"none of the last {count:,} records"
        advice = (
            f"; {scope} has it: if it was renamed, read both names with coalesce in --define "
            f"(define=); if it is optional, add '{name} is not null' to --where (where=)"
        )
        return create_missing_error(name, sorted(self.null_names), SOURCE, advice)

    def _get_new_names(self) -> set[str]:
        return self.null_names.keys() - (self.known_names or set())

    def _find_similar_names(self) -> set[str]:
        names = self._get_new_names()
        return {x for name in self.names for x in difflib.get_close_matches(name, names, 3, 0.7)}


class FieldMonitor:
    """Keeps a FieldHistory for each field whose nulls the query does not provide for."""

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        stored = {name: (name,) for name in fields.columns if name not in fields.nullable}
        # With coalesce, each input is optional, but an id still needs one of them.
        computed = {x.column: x.columns for x in fields.defined if x.column in fields.values}
        self._histories = {x: FieldHistory(names) for x, names in (stored | computed).items()}

    def add_batch(
        self, table: pa.Table, times: np.ndarray, absent: Collection[str], list_names: ListNames
    ) -> None:
        """`table` is projected, and not empty. None of its messages has a field in `absent`."""
        for column, history in self._histories.items():
            is_absent = all(name in absent for name in history.names)
            has_value = np.full(len(table), not is_absent)
            if column in table.column_names and table[column].null_count:
                has_value = table[column].is_valid().to_numpy()
            elif column in table.column_names:  # The others are read only by expressions.
                has_value[:] = True
            newest = int(times.max(initial=history.present_until, where=has_value))
            if not has_value.all():
                is_null = ~has_value & self._find_counted(table, column)
                for is_selected in times <= newest, times > newest:
                    if len(rows := np.flatnonzero(is_null & is_selected)):
                        sample = rows[:: 1 + len(rows) // _SAMPLED_NULL_ROWS]
                        history.add_nulls(times[rows], list_names(sample))
            if history.known_names is not None:
                history.add_presence(newest)
            elif has_value.any() or not is_absent:
                rows = np.flatnonzero(has_value if has_value.any() else ~has_value)
                history.add_presence(newest, list_names(rows))

    def merge_presence(self, other: FieldMonitor) -> None:
        """Takes the evidence that fields exist from a monitor of other messages."""
        for column, history in other._histories.items():
            if history.known_names is not None:
                self._histories[column].add_presence(history.present_until, history.known_names)

    def find_missing(self, before: int) -> Iterator[FieldHistory]:
        """Yields the fields that events before this time lack, and that may not be optional."""
        for history in self._histories.values():
            if history.is_missing and history.null_times[0] < before:
                yield history

    def _find_counted(self, table: pa.Table, column: str) -> np.ndarray:
        where, is_counted = self._fields.where, np.ones(len(table), bool)
        if where is not None and column not in where.columns:
            is_counted = to_mask(table[where.column].combine_chunks())
        if conditions := dict(self._fields.counted_if).get(column):
            masks = [to_mask(table[name].combine_chunks()) for name in conditions]
            return is_counted & np.any(masks, axis=0)
        return is_counted
