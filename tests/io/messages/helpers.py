"""Encodes messages, and decodes them without a broker."""

import io

import fastavro
import pyarrow as pa

from cvm_beam.io.message_decoder import Envelopes

SECONDS = 1_700_000_000
MICROS = SECONDS * 10**6


def create_record_schema(schema_name, /, **types):
    fields = [{"name": name, "type": avro_type} for name, avro_type in types.items()]
    return {"type": "record", "name": schema_name, "fields": fields}


def encode_avro(schema, value, schema_id=None):
    message = io.BytesIO()
    if schema_id is not None:
        message.write(schema_id.to_bytes(5))
    fastavro.schemaless_writer(message, schema, value)
    return message.getvalue()


def decode_payloads(decoder, payloads, envelopes=None):
    envelopes = envelopes or Envelopes([None] * len(payloads), lambda _: [None] * len(payloads))
    return decoder.project(decoder.parse(payloads, envelopes), envelopes)


def decode_rows(decoder, payloads, keys=None, headers=None, topic=None):
    """Returns each row after its message's index, with times in microseconds, and the causes."""
    keys, headers = keys or [None] * len(payloads), headers or [()] * len(payloads)
    envelopes = Envelopes(keys, lambda name: [dict(each).get(name) for each in headers], topic)
    table, messages, causes = decode_payloads(decoder, payloads, envelopes)
    columns = [
        (column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column).to_pylist()
        for name, column in zip(table.column_names, table.columns, strict=True)
        if "\0" not in name
    ]
    return list(zip(messages.tolist(), *columns, strict=True)), dict(causes)
