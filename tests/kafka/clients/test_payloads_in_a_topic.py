"""Messages from confluent-kafka's serializers, through a broker, to the command's rows."""

import json

import pytest

from cvm_beam.cli.main import main
from tests.io.messages.helpers import create_record_schema
from tests.io.messages.registry_server import registry  # noqa: F401
from tests.io.messages.shop import DESCRIPTORS, Batch
from tests.io.messages.test_schemas import AT, serialize_avro, serialize_protobuf
from tests.kafka.running import build_stream_arguments, stream_to_end

pytestmark = pytest.mark.kafka


def test_protobuf_with_lists_keys_and_headers(broker, topic, client, registry, capfd, tmp_path):  # noqa: F811
    producer = broker.producer()
    for key, app, tags in [("ann", "web", "ab"), ("bob", "web", "b"), ("ann", "ios", "bb")]:
        batch = Batch(clicks=[{"tags": [tag], "at": AT} for tag in tags])
        producer.produce(topic, serialize_protobuf(registry, batch), key, headers={"app": app})
    producer.flush(60)
    (tmp_path / "shop.desc").write_bytes(DESCRIPTORS)
    by_file = "--protobuf-descriptor", str(tmp_path / "shop.desc"), "--protobuf-message", "Batch"
    schema = by_file if client == "kafka-python" else ("--schema-registry", registry.url)
    query = "--value @key --by @header.app --by clicks[].tags[] --time clicks[].at --window 1m"
    arguments = ["stream", "--kafka", broker.address, "--topic", topic, "--kafka-client", client]
    assert main([*arguments, *query.split(), *schema, "--until-end", "--format", "jsonl"]) == 0
    rows = map(json.loads, capfd.readouterr().out.splitlines())
    counts = {(row["@header.app"], row["clicks[].tags[]"]): row["estimate"] for row in rows}
    assert counts == {("web", "a"): 1, ("web", "b"): 2, ("ios", "b"): 1}


def test_a_name_that_no_message_has_fails_a_bounded_read(broker, topic, capfd):
    broker.produce(topic, [{"login": "ann", "ts": [2026, 9, 1, 10, 15, 30]}] * 3)
    flags = ["--time", "ts", "--window", "1h"]
    rows, _ = stream_to_end(capfd, broker, topic, *flags, value="Login")
    assert [(row["window_start"], row["estimate"]) for row in rows] == [("2026-09-01T10:00:00Z", 1)]
    assert main(build_stream_arguments(broker, topic, *flags, "--until-end")) == 2
    assert "error: the messages: no column 'user'" in capfd.readouterr().err


def test_the_command_sends_the_subject_a_token_and_headers(broker, topic, registry, capfd):  # noqa: F811
    schema = create_record_schema("Event", ts="string", page="string", user="long")
    registry.logins = ["Bearer t0ken"]
    events = [{"ts": "2015-09-12T00:00:00Z", "page": "/", "user": n} for n in range(3)]
    broker.produce(topic, [serialize_avro(registry, schema, event) for event in events])
    flags = ["--time", "ts", "--window", "1d", "--schema-registry", registry.url]
    flags += ["--registry-config", "token=t0ken", "--registry-config", "header.X-Pool=a=b"]
    rows, _ = stream_to_end(capfd, broker, topic, *flags)
    assert [row["estimate"] for row in rows] == [3] and registry.headers["X-Pool"] == "a=b"
    assert registry.requests[-1] == f"/schemas/ids/1?subject={topic}-value"
    assert main(build_stream_arguments(broker, topic, *flags, "--registry-config", "tokn=x")) == 2
    assert "no setting 'tokn'" in capfd.readouterr().err
