"""Which new windows each stored window goes into."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from cvm_beam.query.arguments import check_booleans, parse_windows
from cvm_beam.results.codes import Encoded
from cvm_beam.results.coverage import format_span
from cvm_beam.results.selection import Selection
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Span, Windows
from cvm_beam.windows.lengths import Length

NO_WINDOW = "this row has no window; if a column holds its time, name it with --time (time=)"


class WindowAssignment:
    """Assigns the selected rows to new windows. Without `window`, time is merged away.

    With `no_window_error` and no `window`, each row keeps its stored window instead, and that text
    is the error for a row that has none.

    Attributes:
        windows: The new windows that have any stored row, in order, or None alone.
        edges: Their starts and their ends.
        measure_windows: For each measure, the indexes of the windows that it has rows in.
        targets: For each selected row, the indexes of its windows.
    """

    def __init__(
        self,
        selection: Selection,
        whole_windows: bool,
        window: object,
        every: Length | None = None,
        cumulative: bool = False,
        no_window_error: str | None = None,
    ) -> None:
        check_booleans(whole_windows=whole_windows)
        self._coverage, self._whole_windows = selection.coverage, whole_windows
        keywords = selection.stored.keywords
        is_for_stored = keywords.get("stored_window") == "week" and "week" not in (window, every)
        week_start = None if is_for_stored else keywords["week_start"]
        self.kind = kind = parse_windows(window, every, selection.timezone, cumulative, week_start)
        if isinstance(kind, SessionGap):
            raise ValueError("sketches cannot be merged into sessions; count with session_gap=")
        self.has_ranges = isinstance(kind, Regular | Growing)
        counted: dict[Any, Any] = selection.counted_spans
        targets: dict[Any, Any] = {x: (x,) for spans in counted.values() for x in spans}
        if not (kind or no_window_error):
            if whole_windows:
                raise ValueError("--whole-windows (whole_windows=) needs --window (window=)")
            targets = dict.fromkeys([None, *selection.spans.values], (None,))
            counted = dict.fromkeys(selection.measures, (None,))
        elif (has_no_window := ~selection.spans.test()).any():
            raise ValueError(f"{selection.locate(has_no_window)}: {no_window_error or NO_WINDOW}")
        elif kind:
            targets = _find_targets(selection, kind, list(targets))
        if not whole_windows:
            selection.check_gaps()
        by_measure = {name: {y for x in each for y in targets[x]} for name, each in counted.items()}
        self.windows: list[Any] = sorted(set[Any]().union(*by_measure.values()))
        self.edges = np.array([x or (0, 0) for x in self.windows], np.int64).reshape(-1, 2).T
        indexes = {window: index for index, window in enumerate(self.windows)}
        self.measure_windows = {x: sorted(indexes[z] for z in y) for x, y in by_measure.items()}
        held = selection.spans.map(lambda span: targets.get(span, ()))
        self.targets: Encoded[Any] = held.map(lambda each: tuple(map(indexes.get, each)))

    def is_shown(self, measure: str | None, window: Span | None) -> bool:
        """Whether `whole_windows` keeps a window."""
        return not (self._whole_windows and window) or self._coverage[measure].is_whole(window)


def _find_targets(selection: Selection, windows: Windows, spans: list[Span]) -> dict[Span, Any]:
    """Returns the windows that hold each span. Raises if a selected row would have to be split."""
    get_spans_at = cache(windows.get_spans_at)
    crossed = {x: {*get_spans_at(x[0])} ^ {*get_spans_at(x[1] - 1)} for x in spans}
    # A row that is itself one of the new sliding or cumulative windows belongs to that one alone,
    # since the windows that it crosses have their own rows.
    own = {span for span in spans if crossed[span] and span in get_spans_at(span[0])}
    targets = {x: (x,) if x in own else () if crossed[x] else get_spans_at(x[0]) for x in spans}
    used: list[Any] = selection.spans.list_distinct()
    used_own = sorted(own.intersection(used))
    # Rows only look sliding or cumulative if they are all separate, or beside other rows.
    is_fixed = len(used_own) > 1 and all(a[1] <= b[0] for a, b in pairwise(used_own))
    is_mixed = len(used_own) < len(used) and not isinstance(windows, Growing)
    for span in ([x for x in used if not targets[x]] or used_own * (is_fixed or is_mixed))[:1]:
        location = selection.locate(selection.spans.test(lambda other: other == span))  # noqa: B023
        keywords = selection.stored.keywords
        is_inferred = bool(keywords.get("time") and not keywords.get("stored_window"))
        raise ValueError(
            f"{location}: the stored window {format_span(span)} crosses a boundary of "
            f"{format_span(min(crossed[span], default=span))}, and a sketch cannot be split; "
            "choose windows that hold the stored ones whole, or count the events again"
            + "; if the rows are shorter, give --stored-window (stored_window=)"
            * is_inferred
        )
    return targets
