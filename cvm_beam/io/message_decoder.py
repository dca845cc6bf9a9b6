"""Turns batches of Kafka messages into tables, by the same rules for ids and times as files."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import json_text, limits, names
from cvm_beam.io import message_schemas as schemas
from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.json_parser import list_names, list_record_names, parse_records
from cvm_beam.io.message_fields import SOURCE, FieldMonitor
from cvm_beam.io.projection import Projection
from cvm_beam.io.raw_batch import RawBatch, extract_records
from cvm_beam.io.schema_registry import SchemaRegistry, to_registry
from cvm_beam.io.validation import Finding, Findings, create_field_listing

FORMATS = ("json", "text", "avro", "protobuf")
KEY, HEADER = "@key", "@header."
# Newer serializers can put the Confluent frame in this header, and leave the payload bare.
_FRAME_HEADER = "__value_schema_id"
_AVRO, _REGISTRY = "--avro-schema (avro_schema=)", "--schema-registry (schema_registry=)"
_PROTOBUF = "--protobuf-descriptor (protobuf_descriptor=)"

type Column = Sequence[bytes | None]


class Envelopes(NamedTuple):
    """What messages have beside their payloads.

    Attributes:
        keys: Each message's key.
        get_header: Returns each message's header of a name.
        topic: The topic of all the messages.
        timestamps: Each message's own time, in microseconds.
    """

    keys: Column
    get_header: Callable[[str], Column]
    topic: str | None = None
    timestamps: np.ndarray | None = None


class Decoded(NamedTuple):
    """Row i of `table` came from message `rows[i]`, which may have given several rows or none.

    A message is in `bad` once, with a cause, if any of its events is bad. Its other events count.
    """

    table: pa.Table
    rows: np.ndarray
    bad: list[tuple[int, str]]


class ParsedEvents(NamedTuple):
    """A row for each event, the index of its message, and a function that lists rows' fields."""

    batch: RawBatch
    messages: np.ndarray
    list_names: Callable[[np.ndarray], list[str]] = lambda _: []


def _parse_text(payload: bytes, _: bytes | None) -> schemas.Events:
    try:
        return [{"value": payload.decode()}]
    except UnicodeDecodeError as error:
        raise ValueError(f"the text is not UTF-8 at byte {error.start + 1}") from None


class MessageDecoder:
    """Decodes the batches of one reader. A subclass may parse a whole batch at once.

    Attributes:
        monitor: Which fields the messages so far have lacked.
        is_sampling: Whether it gets only samples of a topic, which may lack any field.
    """

    def __init__(self, fields: Fields, parser: schemas.MessageParser = _parse_text) -> None:
        self._fields, self._projection, self._parser = fields, Projection(fields), parser
        self._payload_names = _list_payload_names(fields)
        self._envelope_names = [name for name in fields.names if name not in self._payload_names]
        self._listing: Finding | None = None
        self.monitor, self.is_sampling = FieldMonitor(fields), False

    def validate(self, is_complete: bool = False) -> list[str]:
        """Returns the warnings about the messages so far, or raises InputError for an ambiguity.

        If they are the complete input, a name that none of them has is an error, as in files.
        """
        listings = [self._listing] if is_complete and self._listing else []
        return Findings([*self._projection.get_findings(SOURCE), *listings]).validate()

    def parse(self, payloads: Column, envelopes: Envelopes) -> ParsedEvents:
        """Returns the events for `project`. One thread may run it while another runs `project`."""
        if self._payload_names:
            return self._parse(_to_array(payloads), envelopes)
        # Only keys and headers are counted, so payloads may be of any kind.
        return ParsedEvents(RawBatch({}), np.arange(len(payloads)))

    def project(self, parsed: ParsedEvents, envelopes: Envelopes) -> Decoded:
        """Reports bad messages in the result, and raises InputError if no message is at fault."""
        raw, messages, list_fields = parsed
        columns, absent = dict(raw.columns), list(raw.absent)
        for name in self._envelope_names:
            values = envelopes.keys if name == KEY else envelopes.get_header(name[len(HEADER) :])
            # These stay bytes, since text is trimmed and a binary number may end in a space.
            columns[name] = _to_array(values).cast(pa.binary()).take(messages)
            absent += [name] * (columns[name].null_count == len(messages))
        timestamps = None if envelopes.timestamps is None else envelopes.timestamps[messages]
        table, events, causes = self._projection.project(
            RawBatch(columns, raw.causes, absent, timestamps)
        )
        if not self.is_sampling:
            self._projection.check_stream(SOURCE, lambda: list_fields(np.arange(len(messages))))
        if len(table):
            if self._listing is None:
                self._listing = create_field_listing(list_fields(events) if absent else [], SOURCE)
            times = np.zeros(len(table), np.int64) if timestamps is None else timestamps[events]
            if TIME_COLUMN in table.column_names:
                times = table[TIME_COLUMN].cast(pa.int64()).to_numpy()
            self.monitor.add_batch(table, times, absent, lambda rows: list_fields(events[rows]))
        return Decoded(table, messages[events], _group_causes(causes, messages))

    def _parse(self, payloads: pa.Array, envelopes: Envelopes) -> ParsedEvents:
        """Returns the events of all payloads but tombstones, which it parses one at a time."""
        records: list[dict[str, Any]] = []
        messages, causes, parse = [], {}, self._parser
        pairs = zip(payloads.to_pylist(), envelopes.get_header(_FRAME_HEADER), strict=True)
        for message, (payload, header) in enumerate(pairs):
            try:
                if payload and len(payload) > limits.MAX_RECORD_BYTES:
                    raise ValueError(limits.describe_size_limit())
                events = () if payload is None else parse(payload, header)
            except InputError:
                raise
            except ValueError as error:
                events = [error]
            for event in events:
                if isinstance(event, ValueError):
                    causes[len(records)], event = str(event), {}
                records.append(event)
                messages.append(message)
        raw = extract_records(records, self._fields, causes, self._payload_names)
        return ParsedEvents(
            raw, np.array(messages, np.int64), lambda x: list_record_names([records[i] for i in x])
        )


class _JsonDecoder(MessageDecoder):
    # The search for JSON Lines slows every batch, so it begins once a message has had several.
    _expects_several = False

    def _parse(self, payloads: pa.Array, envelopes: Envelopes) -> ParsedEvents:
        texts, messages = _drop_tombstones(payloads)
        if (is_framed := pc.starts_with(texts, b"\0")).true_count:
            unframed = pc.binary_slice(texts, schemas.ID_FRAME_BYTES, limits.MAX_RECORD_BYTES * 2)
            texts = pc.if_else(is_framed, unframed, texts)
        may_have_several = pc.invert(pc.starts_with(texts, b"{"))
        if self._expects_several:
            may_have_several = pc.match_substring_regex(texts, r"^[^{]|\}\s*\{|\n\S")
        if may_have_several.true_count:
            events = [
                json_text.split_values(text) if is_split else [text]
                for text, is_split in zip(
                    texts.to_pylist(), may_have_several.to_pylist(), strict=True
                )
            ]
            texts = _to_array([event for each in events for event in each])
            messages = messages.repeat(list(map(len, events)))
        raw = parse_records(texts, self._fields, self._payload_names)
        causes = dict(raw.causes)
        for row, cause in raw.causes.items():
            if not self._expects_several and len(json_text.split_values(texts[row].as_py())) > 1:
                self._expects_several = True
                return self._parse(payloads, envelopes)
            if "JSON" in cause and payloads[messages[row]].as_py().startswith(b"\0"):
                causes[row] += f"; {schemas.USE_REGISTRY}"
        return ParsedEvents(
            raw._replace(causes=causes), messages, lambda x: list_names(texts.take(x))
        )


class _TextDecoder(MessageDecoder):
    def _parse(self, payloads: pa.Array, envelopes: Envelopes) -> ParsedEvents:
        values, messages = _drop_tombstones(payloads)
        if (pc.max(pc.binary_length(values)).as_py() or 0) <= limits.MAX_RECORD_BYTES:
            with contextlib.suppress(pa.ArrowInvalid):
                columns = dict.fromkeys(self._payload_names, values.cast(pa.string()))
                return ParsedEvents(RawBatch(columns), messages)
        return super()._parse(payloads, envelopes)


class _RegistryDecoder(MessageDecoder):
    def __init__(self, fields: Fields, registry: SchemaRegistry, allow_bare_json: bool) -> None:
        super().__init__(fields)
        self._get_parser = functools.cache(
            lambda topic: schemas.RegistryParser(registry, topic, fields, allow_bare_json)
        )

    def parse(self, payloads: Column, envelopes: Envelopes) -> ParsedEvents:
        self._parser = parser = self._get_parser(envelopes.topic)
        parser.start_batch(envelopes.keys if KEY in self._envelope_names else ())
        return super().parse(payloads, envelopes)


def create_decoder(
    format: str,
    fields: Fields,
    avro_schema: Any = None,
    schema_registry: str | Mapping[str, Any] | SchemaRegistry | None = None,
    protobuf_descriptor: bytes | None = None,
    protobuf_message: str | None = None,
) -> MessageDecoder:
    """Returns the decoder for these arguments, or raises ValueError.

    Args:
        format: One of FORMATS. The one column of "text" is "value". A schema implies its own
            format, and with a registry each framed message is read as its schema says.
        fields: The fields of the query.
        avro_schema: The writer's schema of bare Avro messages, parsed or as JSON.
        schema_registry: A registry or its URL, for messages in the Confluent frame.
        protobuf_descriptor: The bytes of a FileDescriptorSet.
        protobuf_message: The messages' type in it, unless its last file has only one.
    """
    if format not in FORMATS:
        raise ValueError(f"the payload format must be one of {', '.join(FORMATS)}, not {format!r}")
    if sum(each is not None for each in (avro_schema, schema_registry, protobuf_descriptor)) > 1:
        raise ValueError(f"give only one of {_AVRO}, {_PROTOBUF} and {_REGISTRY}")
    if protobuf_message is not None and protobuf_descriptor is None:
        raise ValueError(f"--protobuf-message (protobuf_message=) needs {_PROTOBUF}")
    payload_names = _list_payload_names(fields)
    match format:
        case "avro" if avro_schema is not None:
            parser = schemas.create_avro_parser(avro_schema, fields, payload_names)
        case "protobuf" | "json" if protobuf_descriptor is not None:  # JSON is only the default.
            parser = schemas.create_protobuf_parser(
                protobuf_descriptor, protobuf_message, fields, payload_names
            )
        case _ if avro_schema is not None or protobuf_descriptor is not None:
            raise ValueError(
                f"{_AVRO} is for avro payloads and {_PROTOBUF} for protobuf, not {format}"
            )
        case "text" if schema_registry is not None:
            raise ValueError(f"text payloads have no schema, so they take no {_REGISTRY}")
        case "text":
            for name in payload_names:
                names.find(name, ["value"], "text messages")
            return _TextDecoder(fields)
        case _ if schema_registry is not None:
            return _RegistryDecoder(fields, to_registry(schema_registry), format == "json")
        case "json":
            return _JsonDecoder(fields)
        case _:
            raise ValueError(
                f"{format} payloads need {_AVRO if format == 'avro' else _PROTOBUF} or {_REGISTRY}"
            )
    return MessageDecoder(fields, parser)


def _list_payload_names(fields: Fields) -> list[str]:
    return [name for name in fields.names if name != KEY and not name.startswith(HEADER)]


def _to_array(column: Column) -> pa.Array:
    return pa.array(column, pa.large_binary())


def _drop_tombstones(payloads: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Returns the payloads that are not null, and their indexes."""
    return payloads.drop_null(), np.flatnonzero(payloads.is_valid().to_numpy(zero_copy_only=False))


def _group_causes(causes: Mapping[int, str], messages: np.ndarray) -> list[tuple[int, str]]:
    """Returns each bad message with the cause of its first bad event."""
    grouped: dict[int, str] = {}
    for event, cause in causes.items():
        if (message := int(messages[event])) not in grouped:
            first, end = np.searchsorted(messages, [message, message + 1])
            prefix = f"event {event - first + 1} of {end - first}: " if end - first > 1 else ""
            grouped[message] = prefix + cause.encode(errors="backslashreplace").decode()
    return list(grouped.items())
