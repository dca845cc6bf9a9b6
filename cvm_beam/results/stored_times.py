"""The window of a stored row: from our own columns, or from the one that --time names."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.io import names
from cvm_beam.io.errors import InputError
from cvm_beam.io.normalization import format_keys
from cvm_beam.io.timestamps import parse_times
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.column import SketchRowError
from cvm_beam.windows.axes import UNITS, Calendar
from cvm_beam.windows.iso_format import format_iso
from cvm_beam.windows.lengths import parse_duration

NO_TIME = -(2**63)
EDGES = ("window_start", "window_end")
_INSTANT = r"\d:\d\d.*(Z|[+-]\d\d(:?\d\d)?)$|^-?\d{12,}$"  # pandas writes milliseconds to JSON.
_STORED_WINDOW = "--stored-window (stored_window=)"


def pop_edges(columns: dict[str, pa.Array], row_count: int, keywords: Mapping[str, Any]) -> Int64s:
    """Removes the window's columns, and returns its starts and ends, which may be NO_TIME."""
    edges, time = np.full((2, row_count), NO_TIME), keywords.get("time")
    if time is not None and (arrays := _pop_time_columns(columns, time)):
        edges[: len(arrays)] = [parse_edges(cells, keywords) for cells in arrays]
    elif not columns.keys().isdisjoint(EDGES):
        edges[:] = [parse_edges(columns.get(name, pa.nulls(row_count))) for name in EDGES]
    elif time is not None and row_count:
        raise SketchRowError(f"no column {time!r} for --time (time=) in {', '.join(columns)[:200]}")
    for row in np.flatnonzero((edges[1] != NO_TIME) & (edges[1] <= edges[0]))[:1]:
        raise SketchRowError("the window does not end after it starts", row)
    return edges


def _pop_time_columns(columns: dict[str, pa.Array], name: str) -> list[pa.Array]:
    known = list(columns)
    if not (
        found := names.matches(name, known) or names.matches(name.removesuffix(".start"), known)
    ):
        return []
    cells = columns.pop(name := known.pop(found[0]))
    if pa.types.is_struct(cells.type):
        if not {"start", "end"} <= set(cells.type.names):
            raise SketchRowError(f"the record {name} does not have a start and an end")
        return [cells.flatten()[cells.type.names.index(edge)] for edge in ("start", "end")]
    if re.search(r"(?i)(^|[\W_])end($|[\W_])", name):
        raise SketchRowError(f"--time (time=) names the column where a window starts, not {name}")
    ends = names.matches(re.sub("(?i)start", "end", name), known)[:1]
    return [cells, *(columns.pop(known[index]) for index in ends)]


def parse_edges(cells: pa.Array, keywords: Mapping[str, Any] | None = None) -> Int64s:
    """Without the `keywords` that describe --time, each time must state its offset, as ours do."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    codes, texts = encoded.indices.to_numpy(), format_keys(encoded.dictionary)
    zone, time_format, dst = map((keywords or {}).get, ("timezone", "time_format", "dst"))
    times, causes = parse_times(texts, zone, time_format, dst)
    for code, text in enumerate(texts.to_pylist()):
        cause = causes.get(code) if text else None
        if keywords is None and not re.search(_INSTANT, text or ""):
            cause = (
                f"the window edge {text!r} is not an ISO 8601 time with an offset; to read other "
                "times, give --time window_start (time=) and --timezone (timezone=)"
            )
        elif time_format is None and re.fullmatch(r"\d{1,7}", text or ""):  # As in hour=5.
            cause = (
                f"the time {text} is too small to be a date; name a column that has the whole "
                "date, or give --time-format (time_format=)"
            )
        if cause:
            raise SketchRowError(cause, int(np.argmax(codes == code)))
    return times.cast(pa.int64()).fill_null(NO_TIME).to_numpy()[codes]


def compute_ends(starts: list[int], dataset: str, keywords: Mapping[str, Any]) -> list[int]:
    """Without `stored_window`, returns those of the longest windows that fit the sorted `starts`.

    A guess that is too long makes a roll-up refuse the rows. One that is too short would put
    their ids in the wrong window.
    """
    length, zone = keywords.get("stored_window"), keywords.get("timezone") or "UTC"
    if length is None and len(starts) == 1:
        raise InputError(
            f"{dataset}: every row starts at {format_iso(starts[0])}, so the window's length is "
            f"unknown; give {_STORED_WINDOW}, such as 1h or day"
        )
    calendars = [Calendar(unit, each) for each in (zone, "UTC") for unit in ("month", "day")]
    if length is not None:
        calendars = [Calendar(length, zone, keywords.get("week_start"))] if length in UNITS else []
    for calendar in calendars:
        numbers = calendar.get_numbers(np.array(starts)).tolist()
        if list(map(calendar.get_start, numbers)) == starts:
            step = 1 if length else math.gcd(*np.diff(numbers).tolist())
            return [calendar.get_start(number + step) for number in numbers]
    if length in UNITS:
        unaligned = (x for x, n in zip(starts, numbers, strict=True) if calendar.get_start(n) != x)
        raise InputError(
            f"{dataset}: no {calendar} starts at {format_iso(next(unaligned))}; check --timezone "
            f"(timezone=) and --week-start (week_start=), or give {_STORED_WINDOW} as a duration"
        )
    step = parse_duration(_STORED_WINDOW, length) if length else math.gcd(*np.diff(starts).tolist())
    return [start + step for start in starts]
