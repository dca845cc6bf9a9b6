"""`cvm-beam cohorts`: retention from stored sketches, as rows, a triangle or a heat map."""

import io
import math
import re
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import prepare_stored_call
from cvm_beam.cli.plot import format_label
from cvm_beam.cli.terminal import escape_text, format_key
from cvm_beam.io.timezones import find_zone
from cvm_beam.results.cohorts import cohorts
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.run_scope import get_run_scope
from cvm_beam.results.schema import Key, get_columns

type _Row = dict[str, Any]

FLAGS = {
    "input": arguments.STORED_INPUT,
    "merging": [*arguments.MERGING, arguments.WINDOW, *arguments.CALENDAR],
    "cohorts": [
        Flag("--on-or-after", "count an id in each period up to the last in which it was seen"),
        Flag("--first MEASURE", "the measure that puts an id in a cohort"),
        Flag("--returning MEASURE", "with --first, the measure that counts as a return"),
        Flag("--periods N", "follow each cohort for at most N windows", type=int),
    ],
    "output": [*arguments.OUTPUT, *arguments.DATABASE, arguments.PLOT, arguments.CONFIDENCE],
}
_DEFINING_FLAGS = ("window", "timezone", "week_start", "first", "returning", "on_or_after")
_MAX_BOUNDS_WIDTH = 0.2  # A share with wider bounds is shown as a range.
_MAX_MAPS, _MAX_LABELS = 6, 20


def run(args: Arguments) -> None:
    source, keywords, outputs = prepare_stored_call(args)
    with outputs:
        columns = get_columns(table := cohorts(source, **keywords))
        if args.output_db:
            # The definition keeps a different query from overwriting the table.
            settings = [f"{name}={keywords[name]}" for name in _DEFINING_FLAGS if keywords[name]]
            spec = QuerySpec({None: " ".join(["cohorts", *settings])}, is_derived=True)
            outputs.open_database(columns, spec)(table)
        if args.plot:
            outputs.save_chart(_Triangles(table, args).draw_heat_maps)
        if outputs.has_file and outputs.get_format() == "table":
            outputs.file.write(_Triangles(table, args).format_text().encode())
        elif outputs.has_file:
            outputs.open_file(columns)(table)


class _Triangles:
    """For each key and measure, the rows of each cohort by its name, from period 0 on."""

    def __init__(self, table: pa.Table, args: Arguments) -> None:
        columns, scope, self._rows = get_columns(table), get_run_scope(table), table.to_pylist()
        zone = find_zone(args.timezone or (scope.timezone if scope else None))
        self._key_names = [name for name, kind in columns if kind in ("key", "measure")]
        self._triangles: dict[Key, dict[str, list[_Row]]] = defaultdict(lambda: defaultdict(list))
        for row in self._rows:
            start = row["cohort_start"].astimezone(zone).isoformat(" ")
            self._triangles[tuple(row[name] for name in self._key_names)][start].append(row)
        for key, triangle in self._triangles.items():
            if all(re.search(" 00:00:00[+-]", start) for start in triangle):
                self._triangles[key] = {start[:10]: rows for start, rows in triangle.items()}
        # With --returning, period 0 is a share like the others, and the size has its own columns.
        self._first_period = 0 if ("cohort_size", "count") in columns else 1
        self._bounds = f"{args.confidence * 100:g}% bounds"
        self._notes = ["A cohort is the ids first seen in a window, within the files given."]
        if args.on_or_after:
            self._notes += [
                "Each cell is the share that was seen in that period or in a later one."
            ]
        if table["estimate"].null_count:
            self._notes += ["? is a period for which there is no data."]
        if "final" in table.column_names:
            self._notes += ["* is a cell whose windows the stored rows cover only in part."]

    def format_text(self) -> str:
        from rich.console import Console
        from rich.table import Table

        lines, first = [], self._first_period
        for key, triangle in self._triangles.items():
            if key:
                parts = zip(map(escape_text, self._key_names), map(format_key, key), strict=True)
                lines.append(", ".join(map(" ".join, parts)))
            table = Table("cohort", box=None, pad_edge=False)
            for header in ("size", *range(first, max(map(len, triangle.values())))):
                table.add_column(str(header), justify="right")
            for name, rows in triangle.items():
                table.add_row(name, _format_size(rows[0]), *map(_format_share, rows[first:]))
            text = io.StringIO()
            Console(file=text, width=1 << 20, markup=False, color_system=None).print(table)
            lines += [*map(str.rstrip, text.getvalue().splitlines()), ""]
        lines += self._notes
        if any(map(_is_estimate, self._rows)):
            cell = "a cell that is too small for the sketch"
            lines.append(f"~ is an estimate. A range is the {self._bounds} of {cell}.")
        return "\n".join(lines) + "\n"

    def draw_heat_maps(self, figure: Any) -> None:
        def count_ids(key: Key) -> int:
            return sum(_get_size(rows[0])[0] for rows in self._triangles[key].values())

        keys = sorted(self._triangles, key=count_ids, reverse=True)[:_MAX_MAPS]
        title, notes = "Share of each cohort seen again", "\n".join(self._notes)
        if len(keys) < len(self._triangles):
            title += f" (the largest {len(keys)} of {len(self._triangles):,})"
        if any(map(_has_wide_bounds, self._rows)):
            notes += f"\nHatched cells are too small for the sketch: see their {self._bounds}."
        figure.set_figheight(1 + 4.2 * max(len(keys), 1))
        figure.suptitle(title if keys else "no rows", x=0.01, ha="left")
        figure.supxlabel(notes, fontsize="small", color="0.35")
        for index, key in enumerate(keys, 1):
            axes = figure.add_subplot(len(keys), 1, index)
            axes.set_title(format_label(key), loc="left")
            _draw_heat_map(axes, self._triangles[key], self._first_period)


def _draw_heat_map(axes: Any, triangle: dict[str, list[_Row]], first_period: int) -> None:
    period_count = max(first_period + 1, *map(len, triangle.values()))
    cells = [(y, row) for y, rows in enumerate(triangle.values()) for row in rows[first_period:]]
    shares = np.full((len(triangle), period_count), np.nan)
    for y, row in cells:
        if _has_wide_bounds(row):
            axes.bar(row["period"], 1, 1, y - 0.5, fc="white", ec="0.8", hatch="///", lw=0)
        elif row["share"] is not None:
            shares[y, row["period"]] = row["share"]
    max_share = np.nanmax(shares, initial=0) or 1
    image = axes.imshow(shares, "Blues", aspect="auto", vmin=0, vmax=max_share)
    axes.figure.colorbar(image, ax=axes, format=lambda share, _: f"{share:.0%}")
    style = {"fontsize": min(9, 95 / period_count), "ha": "center", "va": "center"}
    for y, row in cells if max(len(triangle), period_count - first_period) <= _MAX_LABELS else ():
        color = "white" if shares[y, row["period"]] > 0.6 * max_share else "black"
        axes.text(row["period"], y, _format_share(row), color=color, **style)
    labels = [f"{name} ({_format_size(rows[0])})" for name, rows in triangle.items()]
    step = math.ceil(len(labels) / _MAX_LABELS)
    axes.set_yticks(range(0, len(labels), step), labels[::step])
    axes.set_xticks(range(first_period, period_count, math.ceil(period_count / _MAX_LABELS)))
    axes.set(xlabel="periods later", ylabel="cohort (size)", xlim=(first_period - 0.5, None))


def _is_estimate(row: _Row) -> bool:
    return row["estimate"] is not None and not row["exact"]


def _has_wide_bounds(row: _Row) -> bool:
    return _is_estimate(row) and bool(row["share_upper"] - row["share_lower"] > _MAX_BOUNDS_WIDTH)


def _get_size(row: _Row) -> tuple[int, ...]:
    """Returns the estimate and the bounds of a cohort, given its row for period 0."""
    if "cohort_size_lower" in row:
        return row["cohort_size"], row["cohort_size_lower"], row["cohort_size_upper"]
    return row["estimate"], row["lower"], row["upper"]


def _format_size(row: _Row) -> str:
    estimate, lower, upper = _get_size(row)
    if upper - lower > estimate:
        return f"{lower:,}-{upper:,}"
    return f"{'' if lower == upper else '~'}{estimate:,}"


def _format_share(row: _Row) -> str:
    if row["estimate"] is None:
        return "?"
    share, mark = row["share"], "" if row.get("final", True) else "*"
    if _has_wide_bounds(row):
        lower, upper = math.floor(row["share_lower"] * 100), math.ceil(row["share_upper"] * 100)
        return f"{lower}-{upper}%{mark}"
    percent = "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"
    return f"{'' if row['exact'] else '~'}{percent}{mark}"
