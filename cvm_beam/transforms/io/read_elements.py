"""Buffers a pipeline's own elements, and projects them to batches of columns."""

import copy
import functools
import sys
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from types import NoneType
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, TimestampCombiner
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.engine.selection import ELEMENT_COLUMN
from cvm_beam.io import frames
from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.names import EACH, create_missing_error, find_keys
from cvm_beam.io.projection import Projection
from cvm_beam.io.raw_batch import get_members
from cvm_beam.io.timestamps import UTC_MICROS
from cvm_beam.io.validation import Findings, create_field_listing
from cvm_beam.results.count import report_warnings
from cvm_beam.transforms.counters import BAD_ROWS

_MAX_BUFFERED_ROWS, _MAX_BUFFERED_BYTES, _SIZE_SAMPLING_INTERVAL = 1 << 14, 1 << 23, 16
_IMMUTABLE_TYPES = frozenset({NoneType, str, int, float, bool, bytes, Decimal, date, datetime})
_MIN_MICROS = MIN_TIMESTAMP.micros


class ElementBatch(NamedTuple):
    """The rows of one or more elements, and each element's window and timestamp in microseconds.

    `columns` is an Arrow table or a dict of columns. Its ELEMENT_COLUMN, if it has one, holds each
    row's index in `windows` and `timestamps`. With one item, those apply to every row.
    """

    columns: Any
    windows: Sequence[Any] = (GlobalWindow(),)
    timestamps: Sequence[int] = (_MIN_MICROS,)

    def get_context(self, index: int) -> WindowedValue:
        index = index if len(self.windows) > 1 else 0
        return WindowedValue(None, Timestamp(micros=self.timestamps[index]), (self.windows[index],))


class _ElementBatchCoder(beam.coders.Coder):
    """Batches stay within a fused stage, but by default Beam pickles a sample to measure it."""

    encode, decode = beam.coders.PickleCoder().encode, beam.coders.PickleCoder().decode

    def estimate_size(self, value: ElementBatch) -> int:
        return int(getattr(value.columns, "nbytes", 0))


beam.coders.registry.register_coder(ElementBatch, _ElementBatchCoder)


class ElementReader:
    """Projects frames and records to `fields`, by the rules for files.

    Attributes:
        validates: Whether the projection's findings are reported.
        field_names: The fields of a recent element, for the message about a missing one.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.names, self.validates = fields, fields.names, True
        self.field_names: tuple[Any, ...] = ()
        self.projection: Projection

    def read_frame(self, frame: Any) -> Iterator[frames.FrameBatch]:
        return frames.read_frame(frame, self.fields, self.projection)

    def read_records(self, records: list[Any]) -> frames.FrameBatch:
        return frames.read_records(records, self.fields, self.projection)


def read_elements(
    elements: beam.PCollection,
    reader: ElementReader,
    by_timestamp: bool,
    keep_bad_rows: bool,
    strict: bool,
) -> tuple[Any, Any, Any]:
    """Returns `ElementBatch`es, bad rows, and findings or None. A stream logs its warnings.

    With `by_timestamp`, TIME_COLUMN has the elements' timestamps.
    """
    windowing, is_bounded = elements.windowing, elements.is_bounded
    if not is_bounded:
        _check_schema(elements.element_type, reader.fields)
    needs_context = (
        by_timestamp
        or not (is_bounded and isinstance(windowing.windowfn, GlobalWindows))
        or windowing.timestamp_combiner != TimestampCombiner.OUTPUT_AT_EOW
    )
    read_fn = _WindowedReadFn if needs_context else _ReadFn
    read = beam.ParDo(read_fn(reader, by_timestamp, keep_bad_rows, strict, is_bounded))
    read = read.with_output_types(ElementBatch).with_outputs("bad", "findings", main="tables")
    tables, bad_rows, findings = elements | "Read" >> read
    return tables, bad_rows, findings if is_bounded and reader.validates else None


def _check_schema(element_type: Any, fields: Fields) -> None:
    """A stream could emit rows before enough elements have shown that a name is mistyped."""
    try:
        labels = tuple(name for name, _ in named_fields_from_element_type(element_type))
    except TypeError:  # The elements have no schema.
        return
    for name in fields.names:
        if name not in fields.nullable and not find_keys(labels, name):
            raise create_missing_error(name, labels, frames.SOURCE)


class _ReadFn(beam.DoFn):
    """Requests no window or timestamp, which would double Beam's cost for each element."""

    def __init__(self, reader: ElementReader, *options: bool) -> None:
        super().__init__()
        self._reader, self._names = reader, reader.names
        self._by_timestamp, self._keep_bad_rows, self._strict, self._is_bounded = options
        # With a name such as `tags[]`, a dict of lists is one row.
        self._accepts_column_dicts = not any(EACH in name for name in reader.names)

    def setup(self) -> None:
        self._reader.projection = Projection(self._reader.fields)

    def start_bundle(self) -> None:
        self._clear_buffers()
        self._last_context: WindowedValue | None = None

    def process(self, element: Any) -> Any:
        if type(element) is not dict:
            return self._add_element(element)
        record = {}
        for name in self._names:
            # A missing key gives a tuple, which takes the general path as any other container.
            if type(value := element.get(name, ())) not in _IMMUTABLE_TYPES:
                return self._add_element(element)
            record[name] = value
        self._records.append(record)
        return None if len(self._records) % _SIZE_SAMPLING_INTERVAL else self._flush_if_full()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush_records()
        reader = self._reader
        if self._last_context is None or not reader.validates:
            return
        names = list(map(str, reader.field_names))
        if not (self._is_bounded or self._strict):
            reader.projection.check_stream(frames.SOURCE, lambda: names)
            return
        listing = create_field_listing(names, frames.SOURCE)
        findings = [*reader.projection.get_findings(frames.SOURCE), listing]
        if self._is_bounded:
            yield from (
                TaggedOutput("findings", self._last_context.with_value(("", x))) for x in findings
            )
            self.setup()
        else:
            report_warnings(Findings(findings).validate(), strict=True)

    def _clear_buffers(self) -> None:
        self._records, self._windows, self._timestamps = list[Any](), list[Any](), list[int]()
        self._byte_count = 0

    def _add_element(self, element: Any) -> Iterator[Any] | None:
        is_columns = self._accepts_column_dicts and frames.is_column_dict(element)
        if is_columns or frames.is_frame(element):
            return self._read_frame(element)
        if (members := get_members(element)) is None:
            raise TypeError(
                f"cannot read columns from a {type(element).__name__}: pass Arrow tables, "
                "pandas or Polars frames, schema rows or dicts"
            )
        self._reader.field_names = keys = tuple(members)
        self._records.append({x: _copy_value(members[x]) for x in _select_keys(keys, self._names)})
        return None if len(self._records) % _SIZE_SAMPLING_INTERVAL else self._flush_if_full()

    def _flush_if_full(self) -> Iterator[Any] | None:
        self._byte_count += _SIZE_SAMPLING_INTERVAL * _estimate_bytes(self._records[-1])
        is_full = (
            len(self._records) >= _MAX_BUFFERED_ROWS or self._byte_count >= _MAX_BUFFERED_BYTES
        )
        return self._flush_records() if is_full else None

    def _read_frame(self, frame: Any) -> Iterator[Any]:
        contexts = ([self._windows.pop()], [self._timestamps.pop()]) if self._windows else ()
        yield from self._flush_records()  # A trigger must see the elements in their order.
        # A frame that was built from no records has no columns either.
        if isinstance(frame, Mapping) or len(frame.columns):
            for rows in self._reader.read_frame(frame):
                yield from self._emit_rows(rows, ElementBatch({}, *contexts))

    def _flush_records(self) -> Iterator[Any]:
        records, contexts = (
            self._records,
            (self._windows, self._timestamps) if self._windows else (),
        )
        self._clear_buffers()
        if records:
            rows = self._reader.read_records(records)
            yield from self._emit_rows(
                rows, ElementBatch({ELEMENT_COLUMN: rows.records}, *contexts)
            )

    def _emit_rows(self, rows: frames.FrameBatch, batch: ElementBatch) -> Iterator[Any]:
        """`batch` has the contexts of the rows, and a dict of columns to add to them."""
        if self._is_bounded:
            frames.check_unambiguous(rows.bad_rows)
        for row in rows.bad_rows:
            if not self._keep_bad_rows:
                raise InputError(
                    f"{row.cause}, in the row {row.text[:200]}; "
                    "with_bad_rows() returns such rows as a second output"
                )
            BAD_ROWS.inc()
            bad_row = row._replace(cause=str(row.cause))
            yield TaggedOutput("bad", batch.get_context(row.line - 1).with_value(bad_row))
        # The batch takes its earliest timestamp, so that it holds the watermark for all its rows.
        timestamps = np.array(batch.timestamps, np.int64)
        self._last_context = batch.get_context(int(timestamps.argmin()))
        columns, added = rows.table, {name: pa.array(x) for name, x in batch.columns.items()}
        if self._by_timestamp:
            indexes = batch.columns.get(ELEMENT_COLUMN, np.zeros_like(rows.records))
            added[TIME_COLUMN] = pa.array(timestamps[indexes], UTC_MICROS)
        for name, column in added.items():
            is_dict = isinstance(columns, dict)
            columns = columns | {name: column} if is_dict else columns.append_column(name, column)
        if len(rows.records):
            yield self._last_context.with_value(batch._replace(columns=columns))


class _WindowedReadFn(_ReadFn):
    def process(
        self,
        element: Any,
        time: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Any:
        if time.micros == _MIN_MICROS and self._by_timestamp:
            raise ValueError("these elements have no event time to window by; pass time=COLUMN")
        self._windows.append(window)
        self._timestamps.append(time.micros)
        return _ReadFn.process(self, element)


@functools.lru_cache(maxsize=256)
def _select_keys(keys: tuple[Any, ...], names: tuple[str, ...]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(key for name in names for key, _ in find_keys(keys, name)))


def _copy_value(value: Any) -> Any:
    """A producer may mutate an element after emitting it, while its values are still buffered."""
    if type(value) is dict:  # Several times faster than deepcopy.
        return {key: _copy_value(item) for key, item in value.items()}
    if type(value) is list:
        return list(map(_copy_value, value))
    return value if type(value) in _IMMUTABLE_TYPES else copy.deepcopy(value)


def _estimate_bytes(value: Any) -> int:
    items = value.values() if type(value) is dict else value if type(value) is list else ()
    return sys.getsizeof(value) + sum(map(_estimate_bytes, items))
