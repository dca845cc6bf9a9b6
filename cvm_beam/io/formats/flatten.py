"""Reads every column of a file in one pass, each under the name that a query would use."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import json_kernel, json_text
from cvm_beam.io.arrow_paths import is_list, may_hold_json
from cvm_beam.io.formats.base import ArrowReader, FormatReader
from cvm_beam.io.formats.csv import CsvReader
from cvm_beam.io.formats.json import JsonReader, RecordBlock
from cvm_beam.io.formats.text import NOT_UTF8
from cvm_beam.io.formats.variant import is_variant
from cvm_beam.io.json_parser import list_names, parse_every_field
from cvm_beam.io.names import EACH, fold_name, list_prefixes
from cvm_beam.io.normalization import (
    format_value,
    is_dictionary_text,
    strip_zero_fraction,
    to_mask,
    to_plain,
    to_text,
)

_BATCH_RECORDS, _MAX_MAP_KEYS = 8192, 1000
_SAMPLED_RECORDS, _MAX_KERNEL_NAMES = 200, 200
_TYPE_NAMES = {"str": "text", "string": "text", "large_string": "text", "bool": "boolean"}
_TYPE_NAMES["extension<arrow.json>"] = "JSON"


class Leaf(NamedTuple):
    """Some values of one column. Rows that have no value may be omitted.

    With `row_counts`, the values are not null, and each stands for that many rows.
    """

    name: str
    type: str
    values: pa.Array
    row_counts: np.ndarray | None = None


class Leaves(NamedTuple):
    """The columns of `rows` valid rows. `bad` has the line and cause of each omitted row."""

    rows: int
    leaves: Iterable[Leaf]
    bad: Sequence[tuple[int, str]] = ()


def read_all_columns(reader: FormatReader) -> Iterator[Leaves]:
    if isinstance(reader, JsonReader):
        yield from _read_json(reader)
    elif isinstance(reader, ArrowReader):
        if isinstance(reader, CsvReader):
            reader.rename_duplicate_columns()
        columns = list(dict.fromkeys(filter(str.strip, reader.schema.names)))
        yield Leaves(0, _flatten_batch(reader.schema.empty_table()))
        for data, causes, locate, _ in reader.read_arrow(columns):
            if causes:
                data = data.filter([row not in causes for row in range(len(data))])
            bad = [(locate(row)[0], cause) for row, cause in sorted(causes.items())]
            yield Leaves(len(data), _flatten_batch(data), bad)
    else:
        for batch in itertools.batched(reader.read_records(), _BATCH_RECORDS, strict=False):
            yield Leaves(len(batch), _flatten_values("", [record for _, record in batch]))


def _read_json(reader: JsonReader) -> Iterator[Leaves]:
    """Python parses a block's first records, and the kernel the others that have their fields."""
    for block in reader.blocks:
        record_count = len(block.records)
        yield _parse_in_python(block, np.arange(min(record_count, _SAMPLED_RECORDS)))
        names = list_names(block.records)
        # A record or list that is null or empty in the sample is listed beside its fields.
        holders = {start for name in names for start in list_prefixes(name)[1:]}
        names = [name for name in names if name not in holders]
        uses_kernel = 0 < len(set(map(fold_name, names))) == len(names) <= _MAX_KERNEL_NAMES
        for start in range(_SAMPLED_RECORDS, record_count, _BATCH_RECORDS):
            records = block.records.slice(start, _BATCH_RECORDS)
            others = np.arange(len(records))
            if uses_kernel:
                columns, others = parse_every_field(records, names)
                leaves = (leaf for column in columns for leaf in _split_by_type(*column))
                yield Leaves(len(records) - len(others), leaves)
            if len(others):
                yield _parse_in_python(block, start + others)


def _split_by_type(name: str, texts: pa.Array, kinds: np.ndarray) -> Iterator[Leaf]:
    is_other = kinds == json_kernel.OTHER_SCALAR
    is_boolean = is_other & to_mask(pc.ends_with(texts, "e"))  # No number ends like true and false.
    masks = {
        "": kinds <= json_kernel.NULL,
        "integer": kinds == json_kernel.INTEGER,
        "number": is_other & ~is_boolean,
        "boolean": is_boolean,
    }
    yield from (Leaf(name, kind, texts.filter(mask)) for kind, mask in masks.items() if mask.any())
    if (is_text := np.isin(kinds, (json_kernel.STRING, json_kernel.ESCAPED_STRING))).any():
        yield from _flatten_text(name, "text", texts.filter(is_text))


def _parse_in_python(block: RecordBlock, indexes: np.ndarray) -> Leaves:
    selected = RecordBlock(block.records.take(indexes), lambda x: block.get_line(int(indexes[x])))
    selected = selected.split_adjacent(range(len(indexes)))
    records, bad = [], []
    for index, text in enumerate(selected.records.to_pylist()):
        try:
            records.append(json_text.parse_object(text, NOT_UTF8))
        except ValueError as error:
            bad.append((selected.get_line(index), str(error)))
    return Leaves(len(records), _flatten_values("", records), bad)


def _flatten_batch(batch: pa.RecordBatch | pa.Table) -> Iterator[Leaf]:
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        yield from _flatten_array(name, column)


def _flatten_array(name: str, column: pa.Array) -> Iterator[Leaf]:
    if isinstance(column, pa.DictionaryArray) and is_dictionary_text(column):
        row_counts = np.bincount(column.indices.drop_null(), minlength=len(column.dictionary))
        is_used = (row_counts > 0) & to_mask(column.dictionary.is_valid())
        values = column.dictionary.filter(is_used)
        if EACH not in name and not _find_json(values).true_count:
            yield Leaf(name, "text", values, row_counts[is_used])
            return
    data_type = (column := to_plain(column)).type
    if is_variant(data_type):
        yield Leaf(name, "VARIANT, not read", pa.nulls(0))
    elif pa.types.is_struct(data_type):
        for field, member in zip(data_type, column.flatten(), strict=True):
            yield from _flatten_array(f"{name}.{field.name}", member)
    elif pa.types.is_map(data_type) and data_type.key_type == pa.string():
        for key in column.keys.unique()[:_MAX_MAP_KEYS].to_pylist():
            yield from _flatten_array(f"{name}.{key}", pc.map_lookup(column, key, "last"))
    elif is_list(data_type):
        yield from _flatten_array(name + EACH, column.flatten())
    elif pa.types.is_nested(data_type):
        yield Leaf(name, f"{data_type}, not read", pa.nulls(0))
    elif may_hold_json(data_type):
        yield from _flatten_text(name, _TYPE_NAMES.get(str(data_type), str(data_type)), column)
    else:
        yield Leaf(name, str(data_type), column)


def _flatten_text(name: str, type_name: str, column: pa.Array) -> Iterator[Leaf]:
    """Yields the column itself, and then the fields of any JSON that it holds."""
    yield Leaf(name, type_name, column)
    texts = to_text(column)
    if len(texts := texts.filter(_find_json(texts))):
        decoded = map(json_text.decode, texts.view(pa.binary()).to_pylist())
        yield from _flatten_values(name, [each for each in decoded if type(each) in (dict, list)])


def _find_json(texts: pa.Array) -> pa.Array:
    return pc.or_(pc.starts_with(texts, "{"), pc.starts_with(texts, "["))


def _flatten_values(name: str, values: list[Any]) -> Iterator[Leaf]:
    """Iterative, because records may nest 500 deep."""
    pending = [(name, values)]
    while pending:
        name, values = pending.pop()
        inner: dict[str, list[Any]] = defaultdict(list)
        by_type: dict[str, list[Any]] = defaultdict(list)
        prefix = name and f"{name}."
        for value in values:
            if type(value) is str and value.startswith(("{", "[")):
                by_type["text"].append(value)
                if type(value := json_text.decode(value)) not in (dict, list):
                    continue
            if isinstance(value, Mapping):
                for key, member in value.items():
                    inner[f"{prefix}{key}"].append(member)
            elif isinstance(value, list):
                inner[name + EACH] += value
            else:
                by_type[_get_type_name(value)].append(value)
        for type_name, cells in by_type.items():
            yield Leaf(name, type_name, pa.array(map(_format_cell, cells), pa.string()))
        pending += reversed(inner.items())


def _get_type_name(value: object) -> str:
    if type(value) is json_text.Number:
        return "integer" if value.lstrip("-").isdigit() else "number"
    return "" if value is None else _TYPE_NAMES.get(type(value).__name__, type(value).__name__)


def _format_cell(value: object) -> str | None:
    text = strip_zero_fraction(value) if type(value) is json_text.Number else format_value(value)
    # Arrow rejects an unpaired surrogate.
    return text if text is None or text.isascii() else text.encode(errors="replace").decode()
