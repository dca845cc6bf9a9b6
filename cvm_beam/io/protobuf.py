"""Decodes Protobuf messages with descriptors that are known only at run time.

`json_format` converts only the well-known types. For whole messages it would be slower, and would
change the text of ids that are bytes or floats.
"""

import functools
import importlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message, message_factory

from cvm_beam.io.errors import quote_value
from cvm_beam.io.fields import Fields
from cvm_beam.io.names import EACH, fold_name
from cvm_beam.io.raw_batch import InvalidValue

_JSON_FILES = {
    f"google/protobuf/{x}.proto" for x in ("struct", "timestamp", "duration", "field_mask")
}

type MessageIndexes = tuple[int, ...]
"""The position of a message type in its .proto file, as a Confluent frame gives it."""


def parse_descriptor(type_name: str, serialized: bytes) -> Any:
    try:
        return getattr(descriptor_pb2, type_name).FromString(serialized)
    except message.DecodeError:
        raise ValueError(f"it is not a serialized {type_name}") from None


def split_indexes(data: bytes) -> tuple[MessageIndexes, bytes]:
    """Returns the zigzag varints that follow a frame's schema id, and the payload after them."""
    numbers: list[int] = []  # The first is the count of the others, and 0 alone stands for [0].
    number = shift = 0
    for offset, byte in enumerate(data):
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128 and not number & 1:
            numbers.append(number >> 1)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]) or (0,), data[offset + 1 :]
        elif byte < 128 or shift > 28:
            break
    raise ValueError("the frame has no valid Protobuf message indexes")


class ProtobufSchema:
    """The message types of some FileDescriptorProtos. Raises ValueError if they are not valid.

    Attributes:
        indexes_by_type: The descriptors of the message types in all `files`.
        types_by_indexes: Those in the last file, which imports the others.
    """

    def __init__(self, files: Sequence[Any], fields: Fields) -> None:
        self._paths, self._zeros = set(map(_to_path, fields.names)), _describe_zeros(fields)
        self._select_fields = functools.cache(self._find_fields)
        self._get_class = functools.cache(message_factory.GetMessageClass)
        self.indexes_by_type: dict[Any, MessageIndexes] = {}
        pool, files_by_name = descriptor_pool.DescriptorPool(), {file.name: file for file in files}

        @functools.cache
        def add_file(name: str) -> Any:
            file = files_by_name.get(name) or _load_built_in_file(name)
            for dependency in file.dependency:
                add_file(dependency)
            return pool.AddSerializedFile(file.SerializeToString())

        for name in files_by_name:
            try:
                types = dict(_list_types(add_file(name).message_types_by_name.values(), ()))
            except (TypeError, RecursionError) as error:
                raise ValueError(str(error)) from None
            self.indexes_by_type |= types
            self.types_by_indexes = {indexes: each for each, indexes in types.items()}

    def decode(self, descriptor: Any, payload: bytes) -> dict[str, Any]:
        """Returns a message, or raises ValueError. It has only the fields that the query reads."""
        try:
            return self._convert_message(self._get_class(descriptor).FromString(payload), "")
        except message.DecodeError, UnicodeDecodeError:
            raise ValueError(f"not a Protobuf message of the type {descriptor.full_name}") from None

    def _find_fields(self, descriptor: Any, parent: str) -> tuple[dict[str, None], list[Any]]:
        """Returns a record of nulls, and each field on the way to a name or inside one."""
        selected = []
        for field in descriptor.fields:
            path = parent + _to_path(field.name)
            if any(name.startswith(path) or path.startswith(name) for name in self._paths):
                is_map = field.message_type and field.message_type.GetOptions().map_entry
                selected.append(
                    (field, path, is_map and field.message_type.fields_by_name["value"])
                )
        return dict.fromkeys(descriptor.fields_by_name), selected

    def _convert_message(self, parsed: Any, parent_path: str) -> dict[str, Any]:
        nulls, selected = self._select_fields(parsed.DESCRIPTOR, parent_path)
        record: dict[str, Any] = dict(nulls)
        for field, path, entry in selected:
            value = getattr(parsed, field.name)
            if entry:
                paths = {key: path + _to_path(str(key)) for key in value}
                value = {str(x): self._convert_value(entry, value[x], paths[x]) for x in value}
            elif field.is_repeated:
                value = [self._convert_value(field, item, path) for item in value]
            elif field.has_presence and not parsed.HasField(field.name):
                value = None
            elif value or field.has_presence or field.enum_type or type(value) not in (int, float):
                value = self._convert_value(field, value, path)
            else:
                value = self._zeros.get(path, value)
            record[field.name] = value
        return record

    def _convert_value(self, field: Any, value: Any, path: str) -> Any:
        if field.enum_type is not None:
            member = field.enum_type.values_by_number.get(value)
            return value if member is None else member.name
        if (descriptor := field.message_type) is None:
            return value
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            return value.value
        if descriptor.file.name not in _JSON_FILES:
            return self._convert_message(value, path)
        try:
            return json_format.MessageToDict(value)
        except ValueError, OverflowError, json_format.Error:
            text = quote_value(" ".join(str(value).split()))
            return InvalidValue(f"{text} is not a valid {descriptor.name}")


def _describe_zeros(fields: Fields) -> dict[str, InvalidValue | None]:
    """Returns, by path, what replaces a 0 in a field that cannot distinguish 0 from unset."""
    zeros: dict[str, InvalidValue | None] = {}
    if "0" not in (*fields.nulls, *fields.not_null):
        for name in set(fields.columns) - {*fields.keys, *fields.uncounted}:
            zeros[_to_path(name)] = InvalidValue(
                f"the id in {name!r} is 0 or unset, which Protobuf encodes alike: "
                "pass --null 0 (null=) to skip it, or --not-null 0 (not_null=) to count it"
            )
    return zeros | ({_to_path(fields.time): None} if fields.time else {})


def _to_path(name: str) -> str:
    return fold_name(name.replace(EACH, "")) + "."


def _load_built_in_file(name: str) -> Any:
    """A registry provides these imports itself, and does not list them among the references."""
    if not name.startswith(("google/protobuf/", "google/type/", "confluent/")):
        raise ValueError(f"it lacks the import {name}; give protoc --include_imports")
    package = "confluent_kafka.schema_registry." * name.startswith("confluent/")
    try:
        module = importlib.import_module(f"{package}{name[:-6].replace('/', '.')}_pb2")
    except ImportError:
        raise ValueError(f"it imports {name}, which no installed package has") from None
    return parse_descriptor("FileDescriptorProto", module.DESCRIPTOR.serialized_pb)


def _list_types(
    types: Iterable[Any], parent: MessageIndexes
) -> Iterator[tuple[Any, MessageIndexes]]:
    # A map's entry type is not in the .proto file, so Java's serializer does not number it.
    for index, each in enumerate(sorted(types, key=lambda each: each.GetOptions().map_entry)):
        yield each, (*parent, index)
        yield from _list_types(each.nested_types, (*parent, index))
