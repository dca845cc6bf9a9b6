"""Confluent's serializers, Apicurio's registry and a broker, with schemas that evolve and refer."""

import json
import subprocess
import urllib.request

import pytest
from confluent_kafka import schema_registry as confluent
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format

from cvm_beam.cli.main import main
from cvm_beam.io.errors import RegistryError
from cvm_beam.io.fields import Fields
from cvm_beam.io.message_decoder import create_decoder
from tests.conftest import tool
from tests.io.messages.helpers import create_record_schema, decode_payloads
from tests.kafka.broker import broker, find_free_ports, own_broker, topic, wait_for  # noqa: F401
from tests.kafka.running import ORIGIN

pytestmark = [pytest.mark.servers, pytest.mark.java]

BY_TOPIC = {"subject.name.strategy": confluent.topic_subject_name_strategy}
# Version 1 of each schema has no page. Version 2 has it, and has its fields in another order.
OLD = [{"who": {"id": n % 7}} for n in range(20)]
NEW = [{"page": "/a" if n % 3 else "/b", "who": {"id": 100 + n % 10}} for n in range(15)]


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    port, management_port = find_free_ports(2)
    url = f"http://127.0.0.1:{port}/apis/ccompat/v7"
    jvm = ["-Xmx300m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    address += ["-Dquarkus.management.host=127.0.0.1"]
    address += [f"-Dquarkus.management.port={management_port}"]
    command, directory = [tool("apicurio-registry"), *jvm, *address], tmp_path_factory.mktemp("sr")

    def is_ready():
        assert server.poll() is None, (directory / "log").read_text()
        try:
            with urllib.request.urlopen(f"{url}/subjects", timeout=10):
                return True
        except OSError:
            return False

    with (directory / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        server = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)
        try:
            wait_for(is_ready, 240, 0.5)
            client = confluent.SchemaRegistryClient({"url": url})
            client.url = url
            yield client
        finally:
            server.kill()
            server.wait()


def register_reference(registry, name, schema, kind):
    subject = f"{kind}-{name}"
    registry.register_schema(subject, confluent.Schema(json.dumps(schema), kind))
    return [confluent.SchemaReference(name, subject, 1)]


def create_avro_writers(registry):
    references = register_reference(
        registry, "people.User", create_record_schema("people.User", id="long"), "AVRO"
    )
    versions = (
        create_record_schema("Click", who="people.User"),
        create_record_schema("Click", page="string", who="people.User"),
    )
    schemas = [confluent.Schema(json.dumps(each), "AVRO", references) for each in versions]
    return [AvroSerializer(registry, schema, conf=BY_TOPIC) for schema in schemas]


def create_json_writers(registry):
    draft = {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
    user = draft | {"title": "User", "properties": {"id": {"type": "integer"}}}
    references = register_reference(registry, "user.json", user, "JSON")
    old = {"who": {"$ref": "user.json"}}
    versions = [draft | {"title": "Click", "properties": p} for p in (old, {"page": {}} | old)]
    schemas = [confluent.Schema(json.dumps(each), "JSON", references) for each in versions]
    return [JSONSerializer(schema, registry, conf=BY_TOPIC) for schema in schemas]


def create_protobuf_writers(registry):
    user = 'name: "user.proto" message_type {name: "User" field {name: "id" number: 1 type: 3}}'
    who = 'field {name: "who" number: 1 type_name: ".User"}'
    page = 'field {name: "page" number: 2 type: TYPE_STRING}'

    def create_writer(types):
        pool = descriptor_pool.DescriptorPool()
        for text in (user, f'name: "click.proto" dependency: "user.proto" {types}'):
            pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
        click = message_factory.GetMessageClass(pool.FindMessageTypeByName("Click"))
        serializer = ProtobufSerializer(click, registry, BY_TOPIC)
        return lambda event, context: serializer(click(**event), context)

    return [
        create_writer(f'message_type {{name: "Click" {who}}}'),
        create_writer(f'message_type {{name: "View"}} message_type {{name: "Click" {page} {who}}}'),
    ]


@pytest.mark.kafka
@pytest.mark.parametrize(
    "make_writers", [create_avro_writers, create_json_writers, create_protobuf_writers]
)
def test_two_versions_with_a_reference(make_writers, registry, broker, topic, capfd, tmp_path):  # noqa: F811
    context, (old, new) = SerializationContext(topic, "value"), make_writers(registry)
    messages = [old(event, context) for event in OLD] + [new(event, context) for event in NEW]
    assert registry.get_versions(f"{topic}-value") == [1, 2]
    assert registry.get_latest_version(f"{topic}-value").schema.references
    broker.produce(topic, [*messages, b"\0\0\0\x30\x39x"], seconds=ORIGIN)
    flags = ["--value", "who.id", "--by", "page", "--window", "1h"]
    flags += ["--schema-registry", registry.url, "--bad-rows", str(tmp_path / "bad")]
    source = ["--kafka", broker.address, "--topic", topic, "--until-end"]
    assert main(["stream", *source, *flags, "--format", "jsonl"]) == 0
    rows = map(json.loads, capfd.readouterr().out.splitlines())
    assert {row["page"]: row["estimate"] for row in rows} == {None: 7, "/a": 8, "/b": 5}
    assert "has no schema 12345" in json.loads((tmp_path / "bad").read_text())["cause"]


@pytest.mark.parametrize("schema", ['"bytes"', '{"type": "bytes"}'])
def test_a_top_level_avro_bytes_has_no_length(registry, schema):
    write = AvroSerializer(registry, schema, conf=BY_TOPIC)
    values = [b"ann", b"\x04ab", b"ab", b"\xff"]
    messages = [write(value, SerializationContext("raw", "value")) for value in values]
    decoder = create_decoder(
        "avro", Fields(("value",), native_types=True), schema_registry=registry.url
    )
    table, _, causes = decode_payloads(decoder, messages)
    assert (table["value"].to_pylist(), causes) == (values, [])


def test_protobuf_that_the_registry_has_only_as_text_is_refused(registry):
    text = 'syntax = "proto3"; message Login { string user = 1; }'
    number = registry.register_schema("logins-value", confluent.Schema(text, "PROTOBUF"))
    decoder = create_decoder("protobuf", Fields(("user",)), schema_registry=registry.url)
    with pytest.raises(RegistryError, match=r"only as text.*protobuf.descriptor"):
        decode_payloads(decoder, [number.to_bytes(5, "big") + b"\0\x0a\x01a"])
