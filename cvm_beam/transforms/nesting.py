"""Checks that each merged sketch lies inside its new windows, since it cannot be split."""

from functools import lru_cache
from typing import Any, TypeIs

import apache_beam as beam
import pyarrow as pa

from cvm_beam.io.timestamps import parse_times
from cvm_beam.results.coverage import format_span
from cvm_beam.runners.graph import find_grouped_window_fn
from cvm_beam.windows.kinds import Growing, Regular, SessionGap, Span, Windows
from cvm_beam.windows.window_fns import START_OF_2024, from_window_fn

_CHECKED_WINDOW_COUNT = 400  # With daily windows, this includes both clock changes of a year.
_REMEDY = "choose windows that hold the sketches' windows whole, or count the events again"


def get_checked_windows(sketches: beam.PCollection) -> Windows | None:
    """Returns the windows if they have fixed edges. Raises if an upstream count's cross those."""
    if not _covers_all_time(windows := from_window_fn(sketches.windowing.windowfn)):
        return None
    counted, time = from_window_fn(find_grouped_window_fn(sketches)), START_OF_2024
    if isinstance(counted, SessionGap):
        raise ValueError(f"a session can cross the edge of a window; {_REMEDY}")
    if not _covers_all_time(counted):
        return windows
    for _ in range(_CHECKED_WINDOW_COUNT):
        first, last = windows.get_outermost_spans(time)
        for edge in (*first, *last):
            _check_span(counted.get_outermost_spans(edge)[0], windows)
        time = max(first[1], time + 1)
    return windows


@lru_cache(maxsize=1 << 12)
def check_row_window(start: Any, end: Any, windows: Windows) -> None:
    """Takes the `window_start` and `window_end` of a result row, as times or as text."""
    times, causes = parse_times(pa.array([start, end]))
    # A row of sliding windows may still be in its own one.
    span = times[0].value, times[1].value
    if not causes and span not in windows.get_spans_at(span[0]):
        _check_span(span, windows)


def _covers_all_time(windows: object) -> TypeIs[Regular | Growing]:
    """Sliding windows with gaps between them sample time, and so leave out some on purpose."""
    return isinstance(windows, Growing) or (
        isinstance(windows, Regular) and windows.length >= windows.period
    )


def _check_span(span: Span, windows: Windows) -> None:
    at_start, at_end = (set(windows.get_outermost_spans(time)) for time in (span[0], span[1] - 1))
    if crossed := at_start ^ at_end:
        raise ValueError(
            f"the window {format_span(span)} crosses a boundary of {format_span(min(crossed))}, "
            f"and a sketch cannot be split; {_REMEDY}"
        )
