"""Decodes one message at a time, by a given schema or by the one that its frame names."""

import base64
import json
import uuid
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import pyarrow as pa

from cvm_beam.io import avro, json_text, protobuf
from cvm_beam.io.arrow_paths import resolve_paths
from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.names import fold_name
from cvm_beam.io.schema_registry import Schema, SchemaRegistry

ID_FRAME_BYTES = 5  # A zero, then the schema's id.
_GUID_FRAME_BYTES = 17  # A one, then the schema's GUID.
USE_REGISTRY = "for framed Avro or Protobuf, give --schema-registry (schema_registry=)"

type Events = Sequence[dict[str, Any] | ValueError]
"""The events of a message, with an error in place of each one that is bad."""

type MessageParser = Callable[[bytes, bytes | None], Events]
"""Takes a payload and its frame header. A ValueError, but no InputError, is the message's fault."""

type _Decoder = Callable[[bytes], Events]
type _Tags = Iterable[tuple[str, Container[str]]]


def split_frame(payload: bytes, header: bytes | None = None) -> tuple[int | str, bytes] | None:
    """Returns the schema's id or GUID and the rest, or None if there is no Confluent frame."""
    data = payload if header is None else header + payload
    if len(data) >= ID_FRAME_BYTES and data[0] == 0:
        return int.from_bytes(data[1:ID_FRAME_BYTES]), data[ID_FRAME_BYTES:]
    if header is not None and len(header) >= _GUID_FRAME_BYTES and header[0] == 1:
        return str(uuid.UUID(bytes=data[1:_GUID_FRAME_BYTES])), data[_GUID_FRAME_BYTES:]
    return None


def create_avro_parser(definition: Any, fields: Fields, names: Sequence[str]) -> MessageParser:
    """Checks that the schema `definition` has `names`, and returns the parser of bare messages."""
    try:
        schema = avro.AvroSchema([definition], names)
    except ValueError as error:
        raise InputError(f"the Avro schema is not valid: {error}") from None
    resolve_paths(schema.shape, fields, "the Avro schema", names)

    def parse(payload: bytes, _: bytes | None) -> Events:
        try:
            return schema.decode(payload)
        except ValueError as error:
            if split_frame(payload) is None:
                raise
            raise ValueError(f"{error}; {USE_REGISTRY}") from None

    return parse


def create_protobuf_parser(
    descriptor_set: bytes, message_type: str | None, fields: Fields, names: Sequence[str]
) -> MessageParser:
    """Checks that the type `message_type` has `names`, and returns the parser of its messages."""
    try:
        if not (files := protobuf.parse_descriptor("FileDescriptorSet", descriptor_set).file):
            raise ValueError("it is empty")
        schema = protobuf.ProtobufSchema(files, fields)
    except ValueError as error:
        advice = "create it with `protoc --include_imports --descriptor_set_out=FILE`"
        raise InputError(f"the Protobuf descriptor file is not valid: {error}; {advice}") from None
    types = schema.indexes_by_type
    choices = [each for indexes, each in schema.types_by_indexes.items() if len(indexes) == 1]
    if message_type is not None:
        choices = [each for each in types if each.full_name == message_type]
        choices = choices or [each for each in types if each.full_name.endswith(f".{message_type}")]
    if len(choices) != 1:
        listing = ", ".join(each.full_name for each in choices or schema.types_by_indexes.values())
        raise InputError(f"--protobuf-message (protobuf_message=) must be one of: {listing}")
    [descriptor] = choices
    shape = pa.schema(dict.fromkeys(descriptor.fields_by_name, pa.string()))  # Text fits any path.
    resolve_paths(shape, fields, f"the Protobuf message {descriptor.full_name}", names)

    def parse(payload: bytes, header: bytes | None) -> Events:
        # No bare message begins with a zero, since fields are numbered from one.
        if frame := split_frame(payload, header):
            indexes, payload = protobuf.split_indexes(frame[1])
            if indexes != types[descriptor]:
                raise ValueError(
                    f"its frame names another type than {descriptor.full_name}; {USE_REGISTRY}"
                )
        return [schema.decode(descriptor, payload)]

    return parse


class RegistryParser:
    """Parses one topic's messages as Avro, Protobuf or JSON, by the schema that each one names.

    Two topics may have their schemas in two contexts, where one id means two schemas.
    """

    def __init__(
        self, registry: SchemaRegistry, topic: str | None, fields: Fields, allow_bare_json: bool
    ) -> None:
        self._registry, self._topic, self._fields = registry, topic, fields
        self._allow_bare_json = allow_bare_json
        self._decoders: dict[int | str, _Decoder | None] = {}
        self._key_frame_ids: set[int] = set()

    def __call__(self, payload: bytes, header: bytes | None) -> Events:
        if (frame := split_frame(payload, header)) is None:
            if self._allow_bare_json:
                return _decode_json(payload)
            raise ValueError("not in the Confluent frame, which is a zero byte and a schema id")
        schema_id, payload = frame
        if schema_id not in self._decoders:
            self._decoders[schema_id] = self._fetch_decoder(schema_id)
        if (decode := self._decoders[schema_id]) is None:
            raise ValueError(f"the schema registry has no schema {schema_id}")
        return decode(payload)

    def start_batch(self, keys: Sequence[bytes | None]) -> None:
        """Raises InputError once `keys` have two versions of a schema: one would count twice."""
        # A schema that was missing may have been registered meanwhile.
        self._decoders = {key: decode for key, decode in self._decoders.items() if decode}
        frames = {key[:ID_FRAME_BYTES] for key in keys if key and key[0] == 0}
        frame_ids = self._key_frame_ids | set(map(int.from_bytes, frames))
        # A key that is a binary integer may also begin with a zero, so the registry decides.
        if len(frame_ids) > 1 and frame_ids != self._key_frame_ids:
            subject = f"{self._topic}-key"
            used = sorted(frame_ids & self._registry.fetch_schema_ids(subject))
            if len(used) > 1:
                raise InputError(
                    f"the keys have the schema ids {used[0]} and {used[1]} of {subject!r}, so one "
                    "key could count twice: give --value (value=) a payload field, not @key"
                )
        self._key_frame_ids = frame_ids

    def _fetch_decoder(self, schema_id: int | str) -> _Decoder | None:
        subject = None if self._topic is None else f"{self._topic}-value"
        if (schemas := self._registry.fetch_schemas(schema_id, subject)) is None:
            return None
        *_, schema = schemas.values()
        try:
            if schema.schema_type == "PROTOBUF":
                return _create_protobuf_decoder(schemas, self._fields)
            _refuse_encrypted_fields(schema, _list_json_tags(schemas.values()), self._fields)
            if schema.schema_type == "JSON":
                return _decode_json
            parsed = avro.AvroSchema([x.schema_str for x in schemas.values()], self._fields.names)
        except InputError:
            raise
        except ValueError as error:
            raise self._registry.create_error(
                f"has an invalid schema {schema_id}: {error}"
            ) from None
        # Confluent's serializers write top-level bytes without their length.
        return (lambda payload: [{"value": payload}]) if parsed.is_bytes else parsed.decode


def _create_protobuf_decoder(schemas: dict[str, Schema], fields: Fields) -> _Decoder:
    files = []
    for name, each in schemas.items():
        files.append(
            protobuf.parse_descriptor("FileDescriptorProto", base64.b64decode(each.schema_str))
        )
        files[-1].name = name
    schema = protobuf.ProtobufSchema(files, fields)
    members = (field for descriptor in schema.indexes_by_type for field in descriptor.fields)
    options = (
        (x.name, x.GetOptions().SerializeToString().decode(errors="ignore")) for x in members
    )
    _refuse_encrypted_fields(each, options, fields)

    def decode(data: bytes) -> Events:
        indexes, payload = protobuf.split_indexes(data)
        if indexes not in schema.types_by_indexes:
            raise ValueError(f"its schema has no Protobuf message at the indexes {list(indexes)}")
        return [schema.decode(schema.types_by_indexes[indexes], payload)]

    return decode


def _decode_json(payload: bytes) -> Events:
    events: list[dict[str, Any] | ValueError] = []
    for text in json_text.split_values(payload):
        try:
            events.append(json_text.parse_object(text))
        except ValueError as error:
            events.append(error)
    return events


def _refuse_encrypted_fields(schema: Schema, tags_by_field: _Tags, fields: Fields) -> None:
    """Raises InputError if the query reads a field whose ciphertext differs for equal values."""
    encrypted_tags: set[str] = set()
    for rule in (schema.rule_set and schema.rule_set.domain_rules) or ():
        params = rule.params.params if rule.params else {}
        is_rotated = int(params.get("encrypt.dek.expiry.days", 0)) > 0
        is_stable = params.get("encrypt.dek.algorithm") == "AES256_SIV" and not is_rotated
        if rule.type == "ENCRYPT" and not rule.disabled and not is_stable:
            encrypted_tags.update(rule.tags or ())
    metadata = schema.metadata.tags.tags if schema.metadata and schema.metadata.tags else {}
    leaves = {fold_name(name.rpartition(".")[2].rstrip("[]")): name for name in fields.names}
    for path, tags in (*metadata.items(), *tags_by_field) if encrypted_tags else ():
        name = leaves.get(fold_name(path.rpartition(".")[2]))
        if name and any(tag in tags for tag in encrypted_tags):
            raise InputError(
                f"an ENCRYPT rule of the schema covers {name!r}, so equal values would count as "
                "distinct: give --value (value=) and --by (by=) fields that are not encrypted"
            )


def _list_json_tags(schemas: Iterable[Schema]) -> _Tags:
    """An Avro field has a name, and a property of JSON Schema has its key."""
    queue = [("", json.loads(schema.schema_str)) for schema in schemas]
    for key, node in queue:
        if isinstance(node, dict):
            queue += node.items()
            if "confluent:tags" in node:
                yield node.get("name", key), node["confluent:tags"]
        elif isinstance(node, list):
            queue += [(key, item) for item in node]
