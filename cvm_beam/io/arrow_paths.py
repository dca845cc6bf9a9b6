"""Finds a query's names in Arrow data: in structs, maps, lists and JSON that is held as text."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.json_parser import parse_text_column
from cvm_beam.io.names import (
    EACH,
    Path,
    create_missing_error,
    describe_nested,
    find,
    find_keys,
    list_prefixes,
)
from cvm_beam.io.normalization import TEXT_TYPES, get_bytes, is_utf8, set_nulls, to_plain, to_text
from cvm_beam.io.raw_batch import RawBatch, join_columns

_JSON_HOLDER_TYPES = (*TEXT_TYPES, pa.string_view(), pa.binary(), pa.large_binary(), pa.null())


class JsonPath(str):
    """The last step of a path: the rest of a name, such as ".a.b" or "[].c", within JSON text."""


def resolve_paths(
    schema: pa.Schema, fields: Fields, source: str, names: Iterable[str] | None = None
) -> dict[str, Path]:
    """Returns the path of each name, whose first step is a top-level column.

    It raises InputError for a name that is missing, ambiguous or not a single value.
    """
    paths = {}
    for name in fields.names if names is None else names:
        if (resolved := _resolve_path(pa.struct(schema), f".{name}", source)) is None:
            raise create_missing_error(name, list_names(schema), source)
        paths[name], data_type = resolved
        is_time_array = name == fields.time and pa.types.is_list(data_type)
        if pa.types.is_nested(data_type) and not (
            fields.is_native(name) or is_time_array or fields.may_be_nested(name)
        ):
            shape = "list" if is_list(data_type) else "record"
            raise InputError(f"{source}: {describe_nested(name, shape)}")
    return paths


def _resolve_path(
    data_type: pa.DataType, rest: str, source: str
) -> tuple[Path, pa.DataType] | None:
    """`rest` is empty, or starts with a dot or with `[]`."""
    if not rest:
        return (), data_type
    if may_hold_json(data_type):
        return (JsonPath(rest),), pa.string()
    steps = []  # Each possible step, with the type and the rest of the name after it.
    if is_list(data_type) and rest.startswith(EACH):
        steps = [(EACH, data_type.value_type, rest.removeprefix(EACH))]
    elif pa.types.is_map(data_type) and data_type.key_type == pa.string() and rest[0] == ".":
        key = list_prefixes(rest[1:])[-1 if pa.types.is_nested(data_type.item_type) else 0]
        steps = [(key, data_type.item_type, rest[1 + len(key) :])]
    elif pa.types.is_struct(data_type) and rest[0] == ".":
        labels = data_type.names
        for _, tail in find_keys(tuple(labels), rest[1:]):
            member = data_type[find(rest[1:].removesuffix(tail), labels, source)]
            if "pandas.period" in f"{member.type} {member.metadata}":
                raise InputError(
                    f"{source}: {member.name!r} holds pandas periods, which Arrow stores as "
                    "numbers, such as 672 for 2026-01: save the column again with astype(str)"
                )
            steps.append((member.name, member.type, tail))
    for step, inner_type, tail in steps:
        if resolved := _resolve_path(inner_type, tail, source):
            return (step, *resolved[0]), resolved[1]
    return None


def list_names(members: Iterable[pa.Field], prefix: str = "") -> Iterator[str]:
    """Yields every name that a query could use."""
    for member in members:
        name, data_type = prefix + member.name, member.type
        yield name
        while is_list(data_type):
            name, data_type = name + EACH, data_type.value_type
            yield name
        if pa.types.is_struct(data_type):
            yield from list_names(data_type, name + ".")


def may_hold_json(data_type: pa.DataType) -> bool:
    data_type = data_type.value_type if pa.types.is_dictionary(data_type) else data_type
    return getattr(data_type, "storage_type", data_type) in _JSON_HOLDER_TYPES


def is_list(data_type: pa.DataType) -> bool:
    return hasattr(data_type, "value_field") and not pa.types.is_map(data_type)


def extract_columns(
    batch: pa.RecordBatch | pa.Table,
    fields: Fields,
    source: str,
    names: Iterable[str] | None = None,
) -> RawBatch:
    """Extracts `names`, or all of `fields.names`. It raises InputError as `resolve_paths` does."""
    return _extract_paths(batch, resolve_paths(batch.schema, fields, source, names), fields)


def _extract_paths(parent: pa.Array, paths: Mapping[str, Path], fields: Fields) -> RawBatch:
    batches, json_paths, paths_by_step = [], {}, defaultdict[str, dict[str, Path]](dict)
    for name, path in paths.items():
        if not path:
            batches.append(remove_invalid_utf8(parent, name))
        elif isinstance(path[0], JsonPath):
            json_paths[name] = str(path[0])
        else:
            paths_by_step[path[0]][name] = path[1:]
    batches += [_extract_step(parent, *step, fields) for step in paths_by_step.items()]
    if json_paths:
        batches.append(parse_text_column(to_plain(parent), json_paths, fields))
    return join_columns(batches)


def _extract_step(
    parent: pa.Array, step: str, paths: Mapping[str, Path], fields: Fields
) -> RawBatch:
    if isinstance(parent, pa.RecordBatch | pa.Table):
        child = parent.column(step)
        child = child.combine_chunks() if isinstance(child, pa.ChunkedArray) else child
    elif pa.types.is_map(parent.type):
        child = pc.map_lookup(parent, step, "last")
    elif pa.types.is_struct(parent.type):
        child = pc.struct_field(parent, [parent.type.get_field_index(step)])
    else:
        lengths = pc.list_value_length(parent).fill_null(0).to_numpy()
        return _extract_paths(parent.flatten(), paths, fields).group_rows(lengths, parent.is_null())
    return _extract_paths(child, paths, fields)


def remove_invalid_utf8(column: pa.Array, name: str) -> RawBatch:
    """Parquet readers do not check that text is UTF-8."""
    texts = getattr(column, "dictionary", column)
    is_ascii = texts.type == pa.string() and get_bytes(texts).max(initial=0) < 0x80
    if is_ascii or texts.type not in TEXT_TYPES:
        return RawBatch({name: column})
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        values = to_plain(column).cast(pa.large_binary()).to_pylist()
        is_invalid = np.array([not is_utf8(value or b"") for value in values])
        rows = np.flatnonzero(is_invalid).tolist()
        causes = dict.fromkeys(rows, f"the text in {name!r} is not UTF-8")
        return RawBatch({name: set_nulls(to_plain(column), is_invalid)}, causes)
    return RawBatch({name: column})


def format_row(columns: Mapping[str, pa.Array], row: int) -> str:
    """Returns the JSON text of a bad row."""
    cells = {}
    for name, column in columns.items():
        cell = to_plain(column.slice(row, 1))
        if cell.type in TEXT_TYPES and cell[0].is_valid:
            cells[name] = cell[0].as_buffer().to_pybytes().decode(errors="backslashreplace")
        else:
            cells[name] = (cell if pa.types.is_nested(cell.type) else to_text(cell))[0].as_py()
    return json.dumps(cells, ensure_ascii=False, default=str)
