"""Expressions on the messages of a topic."""

import json

import pytest

from cvm_beam import Query
from cvm_beam.cli.main import main
from cvm_beam.io.message_decoder import create_decoder
from cvm_beam.query import get_plan
from tests.io.messages.helpers import decode_payloads, encode_avro
from tests.io.messages.shop import DESCRIPTORS, Click
from tests.kafka.broker import broker, own_broker  # noqa: F401
from tests.kafka.running import ORIGIN, build_stream_arguments, format_epoch_seconds, stream_to_end

WHOLE = Query("id", define={"id": "user->>'id'"}, where="list_contains(tags, 'new')")


def decode_ids(decoder, messages):
    table, _, causes = decode_payloads(decoder, messages)
    assert not causes
    return table["id"].filter(get_plan(WHOLE).where.mask(table)).to_pylist()


def test_a_protobuf_message_and_list_are_whole_values():
    clicks = [Click(user={"id": 2**63 + 1}, tags=["a", "new"]), Click(user={"id": 2})]
    decoder = create_decoder("protobuf", get_plan(WHOLE).fields, None, None, DESCRIPTORS, "Click")
    assert decode_ids(decoder, [click.SerializeToString() for click in clicks]) == [str(2**63 + 1)]


def test_an_avro_record_and_list_are_whole_values():
    user = {"type": "record", "name": "User", "fields": [{"name": "id", "type": "long"}]}
    tags = {"type": "array", "items": "string"}
    fields = [{"name": "user", "type": user}, {"name": "tags", "type": tags}]
    schema = {"type": "record", "name": "Click", "fields": fields}
    clicks = [{"user": {"id": 1}, "tags": ["new"]}, {"user": {"id": 2}, "tags": ["newer"]}]
    decoder = create_decoder("avro", get_plan(WHOLE).fields, schema)
    assert decode_ids(decoder, [encode_avro(schema, click) for click in clicks]) == ["1"]


@pytest.mark.kafka
def test_a_stream_defines_its_id_key_and_time_and_ranks_each_window(broker, capfd):  # noqa: F811
    def create_visit(user, host, minute):
        return {"props": {"sid": user}, "host": host, "minute": ORIGIN // 60 + minute}

    topic = broker.create_topic(partitions=2)
    events = [create_visit(u, h, 0) for u, h in ("aA", "ba", "cb", "dc", "ec")]
    events += [create_visit(u, h, 1) for u, h in ("ab", "bB", "cb", "dc")] + [
        create_visit("a", "a", 2)
    ]
    broker.produce(topic, events)
    flags = ["--define=id=props->>'sid'", "--define=site=lower(host)", "--by=site"]
    flags += ["--define=at=to_timestamp(minute * 60)", "--time=at", "--window=1m"]
    flags += ["--having=estimate > 1", "--top=1"]
    rows, _ = stream_to_end(capfd, broker, topic, *flags, value="id")
    found = [(row["window_start"], row["site"], row["estimate"]) for row in rows]
    assert found == [(format_epoch_seconds(0), "a", 2), (format_epoch_seconds(60), "b", 3)]
    assert (
        main(build_stream_arguments(broker, topic, *flags, "--allowed-lateness=1h", value="id"))
        == 2
    )
    assert "ranks a window once" in capfd.readouterr().err


@pytest.mark.kafka
def test_consumer_group_rejects_changed_definition(broker, capfd):  # noqa: F811
    topic = broker.create_topic(partitions=1)
    broker.produce(topic, [json.dumps({"u": "a", "ts": ORIGIN + n * 60}) for n in range(5)])
    flags = ["--time=ts", "--window=1m", f"--group={topic}"]
    stream_to_end(capfd, broker, topic, *flags, "--define=id=lower(u)", value="id")
    stream_to_end(capfd, broker, topic, *flags, "--define=id=LOWER( u )", value="id")
    changed = build_stream_arguments(
        broker, topic, *flags, "--until-end", "--define=id=u", value="id"
    )
    assert main(changed) == 2 and "define" in capfd.readouterr().err
