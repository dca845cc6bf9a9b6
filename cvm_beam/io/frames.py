"""Data that is already in this process: Arrow tables and streams, frames, and dicts of columns."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.io.arrow_paths import extract_columns, format_row, list_names
from cvm_beam.io.errors import Ambiguity, BadRow, InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.formats.variant import decode_variant, is_variant
from cvm_beam.io.limits import BATCH_ROWS
from cvm_beam.io.names import create_missing_error, find_keys
from cvm_beam.io.projection import Projection
from cvm_beam.io.raw_batch import extract_records
from cvm_beam.sketch.hashing.columns import as_column, has_no_arrow_form

SOURCE = "the input"


class LabelledColumns(NamedTuple):
    """Columns that are not Arrow's yet, such as pandas Series or lists. A label may repeat."""

    labels: list[str]
    columns: list[Any]


class FrameBatch(NamedTuple):
    """Row i of `table` came from record `records[i]` of the batch."""

    table: pa.Table
    records: np.ndarray
    bad_rows: list[BadRow]


def _has_class(value: Any, *class_names: str) -> bool:
    """Compares names, so that no library need be installed or imported."""
    return any(base.__name__ in class_names for base in type(value).__mro__)


def is_frame(value: Any) -> bool:
    return isinstance(value, pa.Table | pa.RecordBatch) or _has_class(value, "DataFrame")


def is_tabular(value: Any) -> bool:
    """Returns whether `read_frame` accepts `value`."""
    is_stream = hasattr(type(value), "__arrow_c_stream__")
    return is_stream or _has_class(value, "DataFrame", "LazyFrame", "Dataset", "Scanner")


def is_column_dict(value: Any) -> bool:
    """Returns whether `value` is a dict of columns, and not a row, judging by types alone."""
    if not isinstance(value, Mapping) or not value or not all(map(_is_column, value.values())):
        return False
    if len(value) == 1 or len(set(map(len, value.values()))) > 1:
        raise ValueError(
            f"it is ambiguous whether a dict of lists ({', '.join(map(str, value))}) is columns or "
            "one row; pass pyarrow.table(columns) for columns, or beam.Row(**row) for a row"
        )
    return True


def _is_column(value: Any) -> bool:
    is_array = hasattr(value, "__array__") and len(getattr(value, "shape", ())) > 0
    return is_array or isinstance(value, list | pa.Array | pa.ChunkedArray)


def get_columns(element: Any) -> pa.Table | LabelledColumns | None:
    """Takes an Arrow table or batch, a frame, or a dict of columns. Returns None for the rest."""
    if is_column_dict(element):
        return LabelledColumns(list(map(str, element)), list(element.values()))
    if not is_frame(element):
        return None
    # pandas would answer `hasattr` for any of its columns' names, so the class is tested.
    if hasattr(type(element), "iloc"):
        if any(name is not None and name not in element.columns for name in element.index.names):
            element = element.reset_index()
        return LabelledColumns(list(map(str, element.columns)), [x for _, x in element.items()])
    if hasattr(element, "get_columns") and any(map(has_no_arrow_form, element.get_columns())):
        return LabelledColumns(element.columns, element.get_columns())
    return element.to_arrow() if hasattr(element, "to_arrow") else pa.table(element)


def to_column(values: Any) -> pa.Array | list[Any]:
    """Returns an Arrow array where that changes no value, and otherwise Python's own objects."""
    column: Any = values if isinstance(values, list) else as_column(values)
    if isinstance(column, pa.ChunkedArray | pa.Array | list):
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    array = np.asanyarray(column)
    return pa.array(array) if array.ndim == 1 and array.dtype.kind in "biufM" else array.tolist()


def read_frame(frame: Any, fields: Fields, projection: Projection) -> Iterator[FrameBatch]:
    """Projects a frame, a dict of columns or a lazy source, one batch at a time."""
    first_row = 1
    for whole_batch in _read_batches(frame, fields):
        for start in range(0, len(whole_batch), BATCH_ROWS):
            if isinstance(batch := whole_batch[start : start + BATCH_ROWS], list):
                yield read_records(batch, fields, projection, first_row, infer_date_order=True)
            else:
                raw = extract_columns(_decode_variants(batch, fields), fields, SOURCE)
                format_record = functools.partial(format_row, raw.columns)
                yield _create_batch(projection.project(raw, True), first_row, format_record)
            first_row += len(batch)
    projection.reset_date_order()


def read_records(
    records: Sequence[Mapping[str, Any]],
    fields: Fields,
    projection: Projection,
    first_row: int = 1,
    infer_date_order: bool = False,
) -> FrameBatch:
    projected = projection.project(extract_records(records, fields), infer_date_order)
    return _create_batch(projected, first_row, lambda row: json.dumps(records[row], default=str))


def check_unambiguous(bad_rows: Sequence[BadRow]) -> None:
    for row in bad_rows:
        if isinstance(row.cause, Ambiguity):
            raise InputError(f"{row.file}, row {row.line}: {row.cause}")


def _create_batch(projected: Any, first_row: int, format_text: Callable[[int], str]) -> FrameBatch:
    table, records, causes = projected
    bad_rows = [BadRow(SOURCE, first_row + x, cause, format_text(x)) for x, cause in causes.items()]
    return FrameBatch(table, records, bad_rows)


def _decode_variants(batch: pa.RecordBatch, fields: Fields) -> pa.RecordBatch:
    labels = tuple(batch.schema.names)
    for label in {key for name in fields.names for key, _ in find_keys(labels, name)}:
        if is_variant(batch.schema.types[index := labels.index(label)]):
            batch = batch.set_column(index, label, decode_variant(batch.column(index)))
    return batch


def _read_batches(source: Any, fields: Fields) -> Iterator[pa.RecordBatch | list[dict[str, Any]]]:
    """A lazy source computes only the columns that the query names."""
    if _has_class(source, "Series"):
        source = source.to_frame()
    is_converted = any(hasattr(type(source), x) for x in ("iloc", "to_arrow", "keys"))
    columns = get_columns(source) if is_converted else None
    if isinstance(columns, LabelledColumns):
        yield from _convert_columns(columns, fields)
    elif _has_class(source, "LazyFrame"):
        selected = source.select(_match_labels(source.collect_schema().names(), fields))
        for frame in selected.collect_batches(chunk_size=BATCH_ROWS):
            yield from frame.rechunk().to_arrow().to_batches()
    elif _has_class(source, "DuckDBPyRelation"):
        quoted = ('"' + x.replace('"', '""') + '"' for x in _match_labels(source.columns, fields))
        yield from source.project(", ".join(quoted)).to_arrow_reader(BATCH_ROWS)
    elif _has_class(source, "Dataset") and hasattr(source, "scanner"):
        labels = _match_labels(source.schema.names, fields)
        yield from source.to_batches(labels, batch_size=BATCH_ROWS)
    else:
        source = source.to_reader() if _has_class(source, "Scanner") else source
        reader = pa.RecordBatchReader.from_stream(source if columns is None else columns)
        _match_labels(reader.schema.names, fields, list_names(reader.schema))
        yield from reader


def _match_labels(labels: list[str], fields: Fields, listing: Iterable[str] = ()) -> list[str]:
    """Returns the labels that the query's names start with."""
    matched: dict[str, str] = {}
    for name in fields.names:
        if not (keys := find_keys(tuple(labels), name)):
            raise create_missing_error(name, list(listing) or labels, SOURCE)
        matched |= dict(keys)
    return list(matched)


def _convert_columns(frame: LabelledColumns, fields: Fields) -> Iterator[Any]:
    """Yields lists of records if a column holds Python objects, and otherwise Arrow batches."""
    matched = _match_labels(frame.labels, fields)
    pairs = [(label, column) for label, column in zip(*frame, strict=True) if label in matched]
    labels, columns = [label for label, _ in pairs], [_convert_series(x) for _, x in pairs]
    if not any(isinstance(column, list) for column in columns):
        yield from pa.table(columns, names=labels).to_batches()
        return
    for start in range(0, len(columns[0]), BATCH_ROWS):
        slices = (column[start : start + BATCH_ROWS] for column in columns)
        cells = (each if isinstance(each, list) else each.to_pylist() for each in slices)
        yield [dict(zip(labels, row, strict=True)) for row in zip(*cells, strict=True)]


def _convert_series(series: Any) -> pa.Array | list[Any]:
    if not hasattr(type(series), "iloc"):  # It is not from pandas.
        return to_column(series)
    dtype = series.cat.categories.dtype if series.dtype.name == "category" else series.dtype
    if dtype.name.startswith(("period", "interval")):
        # Arrow would hold the month 2020-01 as 600, its number since 1970.
        series = series.astype("category").cat.rename_categories(str)
    elif dtype.name.startswith("Sparse"):
        series = series.sparse.to_dense()
    elif dtype.name == "object" and set(map(type, series.dropna())) - {str}:
        # Arrow would force mixed objects into one type, and round large integers on the way.
        return list(series)
    return pa.array(series, from_pandas=True)
