"""Converts results between rows with a Beam schema, for users, and Arrow blocks, for our sinks."""

import keyword
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Optional

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.keys import sort_into_runs
from cvm_beam.io.timestamps import parse_times
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.schema import WINDOW_COLUMNS, Column, create_schema, format_times
from cvm_beam.runners.windowing import GLOBAL_END, WindowingParDo, get_interval_end
from cvm_beam.sketch.hashing.values import estimate_bytes

# Times are ISO 8601 text, since Beam's own Parquet sink refuses a schema that has a timestamp.
_FIELD_TYPES = {
    "time": str,
    "count": int,
    "flag": bool,
    "base64": bytes,
    "measure": str,
    "level": int,
}
_COLUMN_OPTION = "cvm_beam:column"
_BYTES_PER_BATCH = 1 << 23


class Results(NamedTuple):
    """A block may hold rows of many windows. Its timestamp is at most the first one's end."""

    blocks: beam.PCollection
    columns: Sequence[Column]
    windowing: Any  # of the rows
    spec: QuerySpec | None = None
    report: beam.PCollection | None = None  # A bounded input's `InputReport`.


class ResultRows(beam.PCollection):
    """Rows with a Beam schema. Our own sinks read `results` instead, which is much faster."""

    results: Results


class _CreateRows(WindowingParDo):
    def expand(self, blocks: beam.PCollection) -> ResultRows:
        return ResultRows(blocks.pipeline, is_bounded=blocks.is_bounded)


def convert_to_rows(results: Results) -> ResultRows:
    row_type = _create_row_type(results.columns)
    create = _CreateRows(_create_rows, results.windowing, row_type, results.columns, row_type)
    rows: ResultRows = results.blocks | "Rows" >> create
    rows.results = results
    return rows


def get_results(rows: beam.PCollection) -> Results | None:
    """The blocks behind our rows, or new ones if steps came between. None for other elements."""
    if isinstance(rows, ResultRows):
        return rows.results
    if not isinstance(row_type := rows.element_type, RowTypeConstraint):
        return None
    fields = row_type.user_type.__annotations__
    descriptions = [dict(row_type.field_options(name)).get(_COLUMN_OPTION, "") for name in fields]
    if not all(descriptions):
        return None
    columns = [Column(name, kind) for kind, name in (each.split(":", 1) for each in descriptions)]
    to_blocks = beam.ParDo(BatchByPane(partial(_create_block, columns))).with_output_types(pa.Table)
    # The spec is that of the nearest rows upstream, unless the rows of two queries were joined.
    upstream: Any = rows
    while type(upstream) is beam.PCollection and len(upstream.producer.inputs) == 1:
        upstream = upstream.producer.inputs[0]
    spec = upstream.results.spec if isinstance(upstream, ResultRows) else None
    return Results(rows | "Blocks" >> to_blocks, columns, rows.windowing, spec)


def serialize_table(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def deserialize_tables(serialized: Iterable[bytes]) -> pa.Table:
    return pa.concat_tables(pa.ipc.open_stream(data).read_all() for data in serialized)


def get_window_spans(block: pa.Table) -> list[np.ndarray]:
    """Returns each row's start, and each row's end."""
    return [block[column.name].cast(pa.int64()).to_numpy() for column in WINDOW_COLUMNS]


def group_by_span(starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[tuple[int, int], Any]]:
    """Yields each distinct window's start and end, with the indexes of its rows."""
    order, runs = sort_into_runs(group_rows([starts, ends]).groups if len(starts) else starts)
    for first, last in runs:
        yield (int(starts[order[first]]), int(ends[order[first]])), order[first:last]


class BatchByPane(beam.DoFn):
    """Emits `create_batch(elements, their windows' spans)` for each pane of a bundle.

    A batch takes its earliest element's timestamp and window, so it is late for none of them.
    """

    def __init__(self, create_batch: Callable[[Any, Any], Any]) -> None:
        super().__init__()
        self._create_batch = create_batch

    def start_bundle(self) -> None:
        self._panes: dict[Any, tuple[WindowedValue, list[Any]]] = {}
        self._byte_count = 0

    def process(
        self,
        element: Any,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Any:
        context, items = self._panes.get(pane) or (None, [])
        if context is None or timestamp.micros < context.timestamp_micros:
            self._panes[pane] = WindowedValue(None, timestamp, (window,), pane), items
        is_global = isinstance(window, beam.window.GlobalWindow)
        items.append((element, (0, 0) if is_global else (window.start.micros, window.end.micros)))
        self._byte_count += estimate_bytes(element)
        return self.finish_bundle() if self._byte_count >= _BYTES_PER_BATCH else None

    def finish_bundle(self) -> Iterator[Any]:
        panes = sorted(self._panes.values(), key=lambda each: each[0].pane_info.index)
        self.start_bundle()
        for context, items in panes:
            yield context.with_value(self._create_batch(*zip(*items, strict=True)))


def _create_row_type(columns: Sequence[Column]) -> RowTypeConstraint:
    """A field's name must be an identifier, so each field also says which column it is."""
    fields, options, used_names = [], {}, {column.name for column in columns}
    for name, kind in columns:
        field = name
        if not _is_field_name(name):
            field = re.sub(r"\W", "_", name, flags=re.ASCII)
            while not _is_field_name(field) or field in used_names:
                field = f"by_{field}"
            used_names.add(field)
        fields.append((field, _FIELD_TYPES.get(kind, Optional[str])))  # noqa: UP045 - for Beam
        options[field] = [(_COLUMN_OPTION, f"{kind}:{name}")]
    return RowTypeConstraint.from_fields(fields, field_options=options)


def _is_field_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and not name.startswith("_")


def _create_rows(
    block: Any, columns: Any, row_type: Any, pane: Any = beam.DoFn.PaneInfoParam
) -> Iterator[Any]:
    arrays = (format_times(block[x]) if kind == "time" else block[x] for x, kind in columns)
    rows = map(row_type.user_type, *(array.to_pylist() for array in arrays), strict=True)
    ends: Iterator[Any] = repeat(GLOBAL_END)
    if WINDOW_COLUMNS[0] in columns:
        ends = map(get_interval_end, *(x.tolist() for x in get_window_spans(block)), strict=True)
    for row, end in zip(rows, ends, strict=False):
        yield WindowedValue(row, end.timestamp, end.windows, pane)


def _create_block(columns: Sequence[Column], rows: Any, _: Any) -> pa.Table:
    cells = [
        parse_times(pa.array(each))[0] if column.kind == "time" else list(each)
        for column, each in zip(columns, zip(*rows, strict=True), strict=True)
    ]
    return pa.table(cells, schema=create_schema(columns))
