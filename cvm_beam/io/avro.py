"""Avro schemas and logical types, for container files and messages."""

import copy
import functools
import graphlib
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import fastavro
import fastavro._read_py
import numpy as np
import pyarrow as pa
from fastavro.read import LOGICAL_READERS

from cvm_beam.io.errors import quote_value
from cvm_beam.io.names import EACH, fold_name
from cvm_beam.io.raw_batch import InvalidValue

_GUARD_SUFFIX = "-cvm-beam"
_NAMED_SCHEMAS = "__named_schemas"


class AvroSchema:
    """The writer's schema of some messages. Raises ValueError if it is not valid.

    Args:
        schemas: Parsed or as JSON. The last is the messages', and may refer to the others.
        names: The names that are read from the records.
    """

    def __init__(self, schemas: Sequence[Any], names: Iterable[str]) -> None:
        *references, schema = schemas
        # A schema that fastavro has parsed carries the ones that it refers to.
        named = copy.deepcopy(schema.get(_NAMED_SCHEMAS, {})) if isinstance(schema, dict) else {}
        # Registries accept invalid defaults, and reading by the writer's schema never uses any.
        parse = functools.partial(fastavro.parse_schema, _ignore_default_error=True)
        try:
            for reference in references:
                parse(_load_schema(reference), named)
            # A record's only field is encoded as it would be alone, and fastavro keeps track of
            # the names that a record uses, as it does not for a union or an array.
            field = {"name": "value", "type": _load_schema(schema)}
            parsed: Any = parse({"type": "record", "name": "cvm_beam", "fields": [field]}, named)
        except Exception as error:  # fastavro's errors have no common base.
            raise ValueError(str(error)) from None
        self._wrapper, root = parsed, parsed["fields"][0]["type"]
        event = root["items"] if _get_type_name(root) == "array" else root
        self.is_bytes, self.shape = _get_type_name(root) == "bytes", to_arrow_schema(event, parsed)
        # Fields that no name leads to are left unconverted, for speed.
        keys = {fold_name(key) for name in names for key in name.replace(EACH, "").split(".")}
        for field in event["fields"] if _get_type_name(event) == "record" else ():
            for part in () if fold_name(field["name"]) in keys else _walk(field["type"], True):
                part.pop("logicalType", None)
        guard_logical_types(parsed)
        self._read = select_reader(parsed).schemaless_reader

    def decode(self, payload: bytes) -> list[dict[str, Any]]:
        """Returns the events of a message, or raises ValueError."""
        stream = io.BytesIO(payload)
        try:
            value = self._read(stream, self._wrapper, handle_unicode_errors="surrogateescape")
            if stream.tell() < len(payload):
                raise ValueError(f"{len(payload) - stream.tell()} bytes are left over")
        except Exception as error:
            problem = str(error) or "it ends too soon"
            raise ValueError(f"not Avro in this schema: {problem}") from None
        events = value["value"]
        return list(map(to_record, events)) if isinstance(events, list) else [to_record(events)]


def to_record(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {"value": value}


def to_arrow_schema(schema: Any, context: Any = None) -> pa.Schema:
    """Returns the top-level fields of a parsed schema as text, into which any path may lead.

    `context` is a schema that contains `schema` and defines the types that it refers to.
    """
    records = {part["name"]: part for part in _walk(context or schema) if "fields" in part}
    union = schema if isinstance(schema, list) else [schema]
    union = [records.get(each, {}) if isinstance(each, str) else each for each in union]
    names = [field["name"] for each in union for field in each.get("fields", ())]
    return pa.schema(dict.fromkeys(names or ["value"], pa.string()))


def select_reader(schema: Any) -> Any:
    """Returns fastavro, or its pure-Python reader for a recursive schema.

    Deeply nested records would overflow the C reader's stack and end the process.
    """
    records = (part for part in _walk(schema) if "fields" in part)
    graph = {record["name"]: set(_list_type_names(record["fields"])) for record in records}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError:
        return fastavro._read_py
    return fastavro


def guard_logical_types(schema: Any) -> None:
    """Makes an invalid value, such as a date in year 0, an InvalidValue and not an exception."""
    for part in _walk(schema):
        if f"{part['type']}-{part.get('logicalType')}{_GUARD_SUFFIX}" in LOGICAL_READERS:
            part["logicalType"] += _GUARD_SUFFIX


def _guard_conversion(key: str, convert: Callable[..., Any]) -> Callable[..., Any]:
    def read(stored: Any, *schemas: Any) -> Any:
        try:
            return convert(stored, *schemas)
        except ArithmeticError, ValueError, OSError:
            return InvalidValue(f"{quote_value(stored)} is not a valid {key.partition('-')[2]}")

    return read


def _format_nanos(count: int, *_: Any) -> str:
    """Returns text, because a datetime cannot hold nanoseconds."""
    return str(np.datetime64(count, "ns")).rstrip("0").rstrip(".")


_CONVERSIONS = LOGICAL_READERS | {
    "long-timestamp-nanos": lambda count, *_: _format_nanos(count) + "Z",
    "long-local-timestamp-nanos": _format_nanos,
}
# These are registered under new names, so that other users of fastavro see no change.
LOGICAL_READERS.update(
    {key + _GUARD_SUFFIX: _guard_conversion(key, read) for key, read in _CONVERSIONS.items()}
)


def _get_type_name(schema: Any) -> Any:
    return schema["type"] if isinstance(schema, dict) else schema


def _list_type_names(schema: Any) -> Iterator[str]:
    """Yields the names of the types that `schema` uses directly."""
    if isinstance(schema, str):
        yield schema
    elif isinstance(schema, list):
        for branch in schema:
            yield from _list_type_names(branch)
    elif isinstance(schema, dict):
        keys = ("name",) if "fields" in schema else ("type", "items", "values")
        yield from _list_type_names([schema.get(key) for key in keys])


def _walk(schema: Any, skip_named: bool = False) -> Iterator[dict[str, Any]]:
    """Yields a schema and those within it. Named types may be shared by several fields."""
    if isinstance(schema, list):
        for branch in schema:
            yield from _walk(branch, skip_named)
    elif isinstance(schema, dict) and not (skip_named and "name" in schema):
        yield schema
        inner = [field["type"] for field in schema.get("fields", ())]
        inner += [schema.get("items"), schema.get("values")]
        yield from _walk([*inner, *schema.get(_NAMED_SCHEMAS, {}).values()], skip_named)


def _load_schema(schema: Any) -> Any:
    is_json = isinstance(schema, str) and schema.lstrip()[:1] in ("{", "[", '"')
    return json.loads(schema) if is_json else schema
