"""`--plot`: counts over time per key, with their bounds."""

import contextlib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.cli.arguments import Arguments
from cvm_beam.cli.terminal import format_key, print_message
from cvm_beam.io.extras import require
from cvm_beam.results.output_files import open_atomic
from cvm_beam.results.schema import WINDOW_COLUMNS, Column, Key

type _Series = dict[str, np.ndarray]

_MAX_LINES, _MAX_BARS, _MAX_LABEL_LENGTH = 8, 25, 40
_STYLE = {
    "text.parse_math": False,  # A key such as $x$ is text.
    "text.usetex": False,
    "svg.hashsalt": "cvm-beam",
    "timezone": "UTC",
    "date.converter": "concise",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
}


@contextlib.contextmanager
def open_chart(path: str) -> Iterator[Callable[..., None]]:
    """Yields a function that calls `draw(figure, *arguments)`, and saves the figure to `path`."""
    format = os.path.splitext(path)[1].lower().removeprefix(".")
    if format not in ("png", "svg"):
        raise ValueError(f"--plot {path} must end in .png or .svg")
    require("matplotlib", "plot", "--plot")
    from matplotlib import figure, rc_context

    def save_chart(draw: Callable[..., None], *arguments: Any) -> None:
        with rc_context(_STYLE), warnings.catch_warnings(record=True, action="always") as caught:
            chart = figure.Figure(figsize=(9, 4.5), dpi=130, layout="constrained")
            draw(chart, *arguments)
            chart.savefig(file, format=format, metadata={"Date": None})
        if any("missing from" in str(warning.message) for warning in caught):
            print_message("the chart's font lacks some characters; set font.family in matplotlibrc")

    with open_atomic(path) as file:
        yield save_chart


def draw_counts(figure: Any, table: pa.Table, columns: Sequence[Column], args: Arguments) -> None:
    key_names = [name for name, kind in columns if kind == "key"]
    is_windowed, row_indexes = WINDOW_COLUMNS[0] in columns, _group_rows(table, columns)
    names = [name for name, kind in columns if kind in ("time", "count")]
    arrays = {name: table[name].to_numpy() for name in names}
    keys = sorted(row_indexes, key=lambda key: -arrays["estimate"][row_indexes[key]].sum())
    keys = keys[: _MAX_LINES if is_windowed else _MAX_BARS]
    title = f"Distinct {format_label(getattr(args, 'value', ()), ' and ') or 'values'}"
    title += f" by {format_label(key_names)}" if key_names else ""
    if args.cumulative:
        title += f", cumulative by {args.window}"
    elif args.every:
        title += f", sliding {args.window} window every {args.every}"
    if len(keys) < len(row_indexes):
        title += f" (the largest {len(keys)} of {len(row_indexes):,})"
    axes = figure.subplots()
    axes.set_title(title, loc="left")
    if not keys:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "no rows", ha="center")
        return
    labels = [format_label(key) or "all" for key in keys]
    if is_windowed:
        # A sliding or cumulative count is known at the end of its window.
        edge = "end" if args.cumulative or args.every else "start"
        series = ({name: arrays[name][row_indexes[key]] for name in names} for key in keys)
        lines = [_draw_line(axes, each, edge) for each in series]
        if keys != [()]:
            figure.legend(lines, labels, loc="outside right upper", frameon=False)
        axes.set(xlabel=f"window {edge} (UTC)", ylim=(0, None))
    else:
        rows = [row_indexes[key][0] for key in keys]
        _draw_bars(axes, {name: arrays[name][rows] for name in names}, labels)
    axis = axes.yaxis if is_windowed else axes.xaxis
    legend = "; x is the true count" if "true_count" in arrays else ""
    axis.set_label_text(f"estimate and {args.confidence * 100:g}% bounds{legend}")
    axis.get_major_locator().set_params(integer=True)
    axis.set_major_formatter("{x:,.0f}")
    axis.grid(True)


def _group_rows(table: pa.Table, columns: Sequence[Column]) -> dict[Key, list[int]]:
    """A total's key has only the columns that it keeps, which distinguishes it from a null key."""
    key_names, measures, levels = (
        [name for name, kind in columns if kind == role] for role in ("key", "measure", "level")
    )
    row_indexes = defaultdict(list)
    for index, row in enumerate(
        table.select(["exact", *measures, *key_names, *levels]).to_pylist()
    ):
        kept_names = key_names[: row[levels[0]]] if levels else key_names
        row_indexes[tuple(row[name] for name in (*measures, *kept_names))].append(index)
    return row_indexes


def _draw_line(axes: Any, series: _Series, edge: str) -> Any:
    starts, ends, times = series["window_start"], series["window_end"], series[f"window_{edge}"]
    # The line breaks where windows have no row, and where a cumulative count restarts.
    gaps = np.flatnonzero(starts[1:] >= ends[:-1] if edge == "end" else starts[1:] > ends[:-1]) + 1
    x = np.insert(times, gaps, times[gaps])
    y, low, high = (
        np.insert(series[n] * 1.0, gaps, np.nan) for n in ("estimate", "lower", "upper")
    )
    (line,) = axes.plot(x, y, marker="o", markersize=3 if len(times) < 100 else 1)
    color = line.get_color()
    axes.fill_between(x, low, high, color=color, alpha=0.2, linewidth=0)
    # An isolated point has no band, so its bounds are a bar.
    segment_starts = np.concatenate([[0], gaps, [len(times)]])
    isolated = segment_starts[:-1][np.diff(segment_starts) == 1]
    bounds = series["lower"][isolated], series["upper"][isolated]
    axes.vlines(times[isolated], *bounds, color=color, alpha=0.4, lw=3)
    if "true_count" in series:
        axes.plot(times, series["true_count"], "x", color=color, markersize=4)
    return line


def _draw_bars(axes: Any, series: _Series, labels: Sequence[str]) -> None:
    positions = range(len(labels))
    axes.barh(positions, series["estimate"], alpha=0.6, tick_label=labels)
    axes.hlines(positions, series["lower"], series["upper"], color="black")
    if "true_count" in series:
        axes.plot(series["true_count"], positions, "x", color="black")
    axes.invert_yaxis()


def format_label(parts: Sequence[str | None], separator: str = ", ") -> str:
    label, half = separator.join(map(format_key, parts)), _MAX_LABEL_LENGTH // 2
    return label if len(label) <= _MAX_LABEL_LENGTH else f"{label[:half]}…{label[1 - half :]}"
