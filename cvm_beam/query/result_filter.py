"""`--having` and `--top`: which rows of a result are kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import names
from cvm_beam.query.conditions import Condition
from cvm_beam.query.sql.parser import Node
from cvm_beam.query.sql.rows import CellRules

Columns = Sequence[tuple[str, str]]
"""The name and kind of each column of a result, as `results.schema.Column` has them."""

_HAVING = "--having (having=)"
RANKS_ONCE = (
    "--top (top=) ranks a window once, when it closes, and a written row cannot be retracted; "
    f"drop --allowed-lateness (allowed_lateness=) or the trigger, or use {_HAVING}"
)
_NOT_MONOTONIC = (
    f"a late event could make {_HAVING} false for a written row, which cannot be retracted; "
    "drop --allowed-lateness (allowed_lateness=), or test only that counts are above a number"
)
NO_SESSIONS = "--top (top=) ranks the keys of one window, and each session has its own"
# `--top` ranks the rows that agree in the columns of these kinds.
_RANKED_WITHIN = ("time", "measure", "level")
_GROWING_COLUMNS = {"estimate", "lower", "upper"}
_CHANGING_COLUMNS = _GROWING_COLUMNS | {"exact", "true_count", "sketch"}


@dataclass(frozen=True)
class ResultFilter:
    """Keeps the rows for which `having` is true, and then the `top` largest of those.

    Applying it to parts of a result, and again to what they leave, gives the same rows as
    applying it once to the whole. Workers can therefore filter before they shuffle.
    """

    having: Condition | None
    top: int | None

    @classmethod
    def create(
        cls, having: str | None, top: int | None, timezone: str | None = None
    ) -> ResultFilter | None:
        """Returns None if every row is kept."""
        if top is not None and (isinstance(top, bool) or not isinstance(top, int) or top < 1):
            raise ValueError(f"--top (top=) must be a whole number of at least 1, not {top!r}")
        if having is None and top is None:
            return None
        rules = CellRules(timezone=timezone)
        return cls(None if having is None else Condition.parse(_HAVING, having, rules), top)

    def __str__(self) -> str:
        """The text that results record, such as "having estimate >= 100, top 10"."""
        parts = [self.having and f"having {self.having.sql}", self.top and f"top {self.top}"]
        return ", ".join(str(part) for part in parts if part)

    @property
    def needs_closed_windows(self) -> bool:
        """Whether further events could drop a row that it has kept, and leave that row stale."""
        return self.top is not None or (
            self.having is not None and not _is_monotonic(self.having.tree)
        )

    def check_allows_lateness(self) -> None:
        if self.needs_closed_windows:
            raise ValueError(RANKS_ONCE if self.top else _NOT_MONOTONIC)

    def check(self, columns: Columns) -> None:
        """Raises InputError, before any counting, if `having` names no column of the result."""
        for name in self.having.columns if self.having else ():
            names.find(name, [name for name, _ in columns], f"{_HAVING} tests result rows")

    def apply(self, table: pa.Table, columns: Columns) -> pa.Table:
        """Returns the rows that are kept, in the order that they had.

        The early rows of a stream are not ranked, since a later row could not take one back.
        """
        if self.having is not None:
            self.check(columns)
            table = table.filter(self.having.mask(table))
        if self.top is None or len(table) <= self.top:
            return table
        has_final = ("final", "flag") in columns
        within = [name for name, kind in columns if kind in _RANKED_WITHIN] + ["final"] * has_final
        order = [(name, "ascending") for name in within] + [("estimate", "descending")]
        order += [(name, "ascending") for name, kind in columns if kind == "key"]
        # Sorting by position, because Arrow would read a dot in a name as a path.
        by_position = pa.table({str(i): table[name] for i, (name, _) in enumerate(order)})
        ranked = pc.sort_indices(
            by_position, [(str(i), direction) for i, (_, direction) in enumerate(order)]
        )
        starts_group = np.zeros(len(table), bool)
        for name in within:
            cells = table[name].take(ranked)
            starts_group[1:] |= pc.not_equal(cells[1:], cells[:-1]).fill_null(False).to_numpy()
        positions = np.arange(len(table))
        ranks = positions - np.maximum.accumulate(np.where(starts_group, positions, 0))
        is_kept = ranks < self.top
        if has_final:
            is_kept |= ~table["final"].take(ranked).to_numpy()
        return table.take(np.sort(ranked.to_numpy()[is_kept]))


def _is_monotonic(condition: Node) -> bool:
    """Whether a condition that is true of a row is sure to stay true as its count grows."""
    if condition[:2] in (("logic", "and"), ("logic", "or")):
        return all(map(_is_monotonic, condition.children))
    if condition.kind == "compare" and condition.name in (">", ">=", "<", "<="):
        greater, lesser = condition.children[:: 1 if ">" in condition.name else -1]
        if greater.kind == "column" and greater.name.lower() in _GROWING_COLUMNS:
            return _is_independent_of_counts(lesser)
    return _is_independent_of_counts(condition)


def _is_independent_of_counts(node: Node) -> bool:
    return _CHANGING_COLUMNS.isdisjoint(name.lower() for name in node.columns)
