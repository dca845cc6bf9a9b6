"""Avro, Protobuf and JSON as confluent-kafka's serializers write them."""

import json

import fastavro
import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.message_decoder import create_decoder
from tests.io.messages.helpers import (
    MICROS,
    SECONDS,
    create_record_schema,
    decode_payloads,
    decode_rows,
    encode_avro,
)
from tests.io.messages.shop import DESCRIPTORS, FILES, Batch, Click, Refund

AT = {"seconds": SECONDS}
USER = Fields(("user",))
EVENT = create_record_schema(
    "Event", user="string", ts={"type": "long", "logicalType": "timestamp-millis"}
)


def create_config(**more):
    return {"subject.name.strategy": confluent.topic_subject_name_strategy, **more}


def serialize(serializer, value, headers=None):
    return serializer(value, SerializationContext("t", "value", headers))


def serialize_protobuf(registry, message, headers=None, **more):
    serializer = ProtobufSerializer(type(message), registry.client, create_config(**more))
    return serialize(serializer, message, headers)


def serialize_avro(registry, schema, value, references=(), headers=None, **more):
    schema = confluent.Schema(json.dumps(schema), "AVRO", list(references))
    return serialize(
        AvroSerializer(registry.client, schema, conf=create_config(**more)), value, headers
    )


def serialize_json(registry, value):
    serializer = JSONSerializer('{"title": "Event"}', registry.client, conf=create_config())
    return serialize(serializer, value)


def create_file_decoder(fields, message="Click", descriptors=DESCRIPTORS):
    return create_decoder(
        "protobuf", fields, protobuf_descriptor=descriptors, protobuf_message=message
    )


def create_descriptor_set(*files):
    return descriptor_pb2.FileDescriptorSet(file=files).SerializeToString()


def test_framed_json_needs_no_registry(registry):
    messages = [
        serialize_json(registry, {"user": "a"}),
        b'{"user": "b"}',
        serialize_json(registry, [{"user": "c"}, {"user": 4}]),
        serialize_avro(registry, create_record_schema("E", user="string"), {"user": "e"}),
    ]
    rows, causes = decode_rows(create_decoder("json", USER), messages)
    assert rows == [(0, "a"), (1, "b"), (2, "c"), (2, "4")]
    assert list(causes) == [3] and "give --schema-registry" in causes[3]
    with_registry = create_decoder("json", USER, schema_registry=registry.url)
    assert decode_rows(with_registry, messages) == ([*rows, (3, "e")], {})


@pytest.mark.extended
@pytest.mark.parametrize("product", ["confluent", "apicurio"])
def test_protobuf_through_the_registry(registry, product):
    registry.product = product
    messages = [
        serialize_protobuf(registry, Click(user={"id": 2**64 - 1}, at=AT)),
        serialize_protobuf(registry, Refund(user={"id": 7}, at={**AT, "nanos": 5000})),
        serialize_protobuf(registry, Click(at=AT)),
        serialize_protobuf(registry, Click(user={"id": 1})),
        serialize_protobuf(registry, Click(user={"id": 1}, at=AT))[:-1],
        serialize_protobuf(registry, Click(user={"id": 1}, at={"seconds": 2**60})),
    ]
    messages += [messages[0][:5] + b"\x02\x10", messages[0][:5]]
    registry.soft_deleted.add("user.proto")
    fields = Fields(("user.id",), "at")
    rows, causes = decode_rows(
        create_decoder("avro", fields, schema_registry=registry.url), messages
    )
    assert rows == [(0, str(2**64 - 1), MICROS), (1, "7", MICROS + 5), (2, None, MICROS)]
    expected_causes = (
        "missing",
        "not a Protobuf message",
        "not a valid Timestamp",
        "no Protobuf message at",
        "frame",
    )
    assert [expected in causes[at] for at, expected in enumerate(expected_causes, 3)] == [
        True
    ] * 5, causes

    registry.product = "text only"
    with pytest.raises(InputError, match=r"only as text.*--protobuf-descriptor"):
        decode_payloads(create_decoder("protobuf", fields, schema_registry=registry.url), messages)


@pytest.mark.extended
def test_the_frame_may_be_in_a_header(registry):
    headers, more = [[], []], {"schema.id.serializer": confluent.header_schema_id_serializer}
    schema = create_record_schema("E", user=create_record_schema("U", id="long"))
    messages = [
        serialize_avro(registry, schema, {"user": {"id": 0}}, (), headers[0], **more),
        serialize_protobuf(registry, Refund(user={"id": 7}), headers[1], **more),
    ]
    decoder = create_decoder("avro", Fields(("user.id",)), schema_registry=registry.url)
    assert decode_rows(decoder, messages, headers=headers) == ([(0, "0"), (1, "7")], {})


def test_protobuf_by_a_descriptor_file(registry):
    click = Click(
        kind=1, tags=["a", "b"], labels={"x": "y"}, price={"value": 0}, millis=SECONDS * 1000
    )
    click.extra.update({"deep": {"er": 3}})
    messages = [
        click.SerializeToString(),
        serialize_protobuf(registry, Click(millis=SECONDS * 1000)),
        Click(kind=1).SerializeToString(),
        serialize_protobuf(registry, Refund(at=AT)),
    ]
    names = "Kind", "tags[]", "labels.x", "price", "extra.deep.er"
    rows, causes = decode_rows(create_file_decoder(Fields(names, "millis")), messages)
    assert rows == [
        (0, "BUY", "a", "y", "0", "3", MICROS),
        (0, "BUY", "b", "y", "0", "3", MICROS),
        (1, "VIEW", None, None, None, None, MICROS),
    ]
    assert "missing" in causes[2] and "another type than shop.Click" in causes[3]

    batch = Batch(clicks=[{"user": {"friend": {"id": n}}, "at": AT} for n in (1, 2)])
    decoder = create_file_decoder(Fields(("clicks[].user.friend.id",), "clicks[].at"), "shop.Batch")
    assert decode_rows(decoder, [batch.SerializeToString(), b""])[0] == [
        (0, "1", MICROS),
        (0, "2", MICROS),
    ]


@pytest.mark.parametrize(
    ("name", "message", "descriptors", "expected"),
    [
        ("kind", None, DESCRIPTORS, "--protobuf-message .* one of: shop.Click, shop.Batch"),
        ("kind", "Clack", DESCRIPTORS, "one of: shop.Click"),
        ("usr", "Click", DESCRIPTORS, "no column 'usr'; the columns are: user"),
        ("kind", "Click", create_descriptor_set(FILES[-1]), "lacks the import user.proto"),
        ("kind", "Click", b'syntax = "proto3";', "descriptor_set_out"),
    ],
    ids=range(5),
)
def test_a_descriptor_file_is_checked_at_launch(name, message, descriptors, expected):
    with pytest.raises(InputError, match=expected):
        create_file_decoder(Fields((name,)), message, descriptors)


def test_protobuf_list_without_brackets_is_a_bad_message():
    decoder = create_file_decoder(Fields(("tags",)))
    assert "holds a list" in decode_rows(decoder, [Click(tags=["a"]).SerializeToString()])[1][0]


def test_confluent_imports_are_built_in():
    file = descriptor_pb2.FileDescriptorProto(name="a.proto", syntax="proto3")
    file.dependency.extend(["confluent/meta.proto", "confluent/type/decimal.proto"])
    fields = file.message_type.add(name="Order").field
    fields.add(name="user", number=1, type=9)
    fields.add(name="sum", number=2, type=11, type_name=".confluent.type.Decimal")
    decoder = create_file_decoder(Fields(("user", "sum.scale")), None, create_descriptor_set(file))
    assert decode_rows(decoder, [b"\x0a\x01a\x12\x02\x18\x02"]) == ([(0, "a", "2")], {})


def test_avro_unions_arrays_defaults_and_deleted_references(registry):
    stamp = {"type": "long", "logicalType": "timestamp-nanos"}
    click = create_record_schema("shop.Click", user="string", ts=stamp)
    registry.client.register_schema("click", confluent.Schema(json.dumps(click), "AVRO"))
    references = [confluent.SchemaReference("shop.Click", "click", 1)]
    event = {"user": "a", "ts": MICROS * 1000}
    view = create_record_schema("View", user="int", ts="long")
    messages = [
        serialize_avro(registry, ["shop.Click", view], event, references),
        serialize_avro(registry, ["shop.Click", view], {"user": 5, "ts": SECONDS}, references),
        serialize_avro(
            registry, {"type": "array", "items": view}, [{"user": n, "ts": SECONDS} for n in (6, 7)]
        ),
        serialize_avro(registry, view, {"user": 8, "ts": SECONDS}),
    ]
    # Java's producers register defaults that fastavro would refuse to write with.
    view["fields"][0]["default"] = None
    registry.entries[-1]["schema"] = json.dumps(view)
    registry.soft_deleted.add("click")
    decoder = create_decoder("avro", Fields(("user",), "ts"), schema_registry=registry.url)
    users = [(0, "a"), (1, "5"), (2, "6"), (2, "7"), (3, "8")]
    assert decode_rows(decoder, messages) == ([(*each, MICROS) for each in users], {})


def test_lists_in_a_given_avro_schema():
    named = {}
    fastavro.parse_schema(
        inner := create_record_schema(
            "Item", user="string", tags={"type": "array", "items": "int"}
        ),
        named,
    )
    schema = fastavro.parse_schema(
        create_record_schema("E", Records={"type": "array", "items": "Item"}), named
    )
    value = {"Records": [{"user": "a", "tags": [1, 2]}, {"user": "b", "tags": []}]}
    message = encode_avro(
        create_record_schema("E", Records={"type": "array", "items": inner}), value
    )
    fields = Fields(("Records[].user", "Records[].tags[]"))
    with_schema = create_decoder("avro", fields, avro_schema=schema)
    assert decode_rows(with_schema, [message])[0] == [(0, "a", "1"), (0, "a", "2"), (0, "b", None)]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (("xml",), "one of json, text, avro"),
        (("avro",), "need --avro-schema"),
        (("json", EVENT), "for avro payloads"),
        (("avro", "{oops"), "not valid"),
        (("avro", create_record_schema("r", uid="int")), "no column 'user'; the columns are: uid"),
        (("avro", None, "registry:8081"), "http://"),
    ],
)
def test_invalid_decoder_arguments_are_rejected(arguments, expected):
    with pytest.raises(ValueError, match=expected):
        create_decoder(arguments[0], Fields(("user",), "ts"), *arguments[1:])


def test_avro_with_a_given_schema():
    event = {"user": "a", "ts": SECONDS * 1000}
    whole = encode_avro(EVENT, event)
    payloads = [whole[:-1], whole, whole + b"x", encode_avro(EVENT, event, 1), None]
    payloads.append(encode_avro(EVENT, event | {"ts": 2**60}))
    decoder = create_decoder("avro", Fields(("USER",), "ts"), avro_schema=json.dumps(EVENT))
    rows, causes = decode_rows(decoder, payloads)
    assert rows == [(1, "a", MICROS)] and list(causes) == [0, 2, 3, 5]
    assert "left over" in causes[2] and "registry" in causes[3] and "timestamp-millis" in causes[5]


def test_deeply_nested_avro_is_a_bad_message_and_not_a_crash():
    link = create_record_schema("Link", node="Node")
    schema = create_record_schema("Node", user="int", next=["null", link])
    payloads = [b"\x02\x02" * depth + b"\x02\x00" for depth in (300_000, 20)]
    decoder = create_decoder("avro", Fields(("next.node.next.node.user",)), avro_schema=schema)
    rows, causes = decode_rows(decoder, payloads)
    assert rows == [(1, "1")] and "recursion" in causes[0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, []),
        ({"nulls": ("0",)}, [(0, None)]),
        ({"not_null": ("0",)}, [(0, "0")]),
        ({"keys": ("user.id",)}, [(0, "0")]),
    ],
)
def test_a_protobuf_id_that_is_zero_or_unset_needs_a_flag(options, expected):
    decoder = create_file_decoder(Fields(("user.id",), **options))
    rows, causes = decode_rows(decoder, [Click(user={"id": 0}).SerializeToString()])
    assert rows == expected
    assert not causes if expected else "--null 0 (null=) to skip it, or --not-null 0" in causes[0]


@pytest.mark.extended
def test_keys_under_two_schema_ids_are_refused(registry):
    def serialize_key(doc):
        schema = json.dumps(create_record_schema("Key", id="long") | {"doc": doc})
        serializer = AvroSerializer(registry.client, schema, conf=create_config())
        return serializer({"id": 7}, SerializationContext("t", "key"))

    decoder = create_decoder("avro", Fields(("@key",)), schema_registry=registry.url)
    keys = [serialize_key("old"), (50 << 24).to_bytes(8)]
    assert len(decode_rows(decoder, [None] * 2, keys, topic="t")[0]) == 2
    with pytest.raises(InputError, match=r"schema ids 1 and 2 of 't-key'.*--value"):
        decode_rows(decoder, [None], [serialize_key("new")], topic="t")


@pytest.mark.parametrize("is_inline", [True, False])
def test_an_encrypted_field_is_refused_unless_its_ciphertext_is_stable(registry, is_inline):
    schema = create_record_schema("E", email="string", page="string")
    schema["fields"][0]["confluent:tags"] = ["PII"] * is_inline
    payload = serialize_avro(registry, schema, {"email": "c1pher", "page": "/"})
    rule = {"name": "pii", "kind": "TRANSFORM", "type": "ENCRYPT", "tags": ["PII"], "params": {}}
    registry.entries[0]["ruleSet"] = {"domainRules": [rule]}
    registry.entries[0]["metadata"] = {"tags": {} if is_inline else {"E.email": ["PII"]}}

    def decode(name):
        decoder = create_decoder("avro", Fields((name,)), schema_registry=registry.url)
        return decode_rows(decoder, [payload])[0]

    assert decode("page") == [(0, "/")]
    with pytest.raises(InputError, match="ENCRYPT rule of the schema covers 'email'"):
        decode("email")
    rule["params"]["encrypt.dek.algorithm"] = "AES256_SIV"
    assert decode("email") == [(0, "c1pher")]
