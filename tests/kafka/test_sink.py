import time

import apache_beam as beam
import pytest
from kafka import KafkaProducer

from cvm_beam.kafka import KafkaError, KafkaRecord, WriteToKafka
from cvm_beam.kafka.clients import topic_writer
from cvm_beam.kafka.clients.connection import Connection
from tests.kafka.broker import wait_for
from tests.kafka.running import DIRECT, FN_API, create_pipeline

pytestmark = pytest.mark.kafka


def write(broker, topic, messages, runner=DIRECT, **options):
    with create_pipeline(runner) as pipeline:
        pipeline | beam.Create(messages) | WriteToKafka(broker.address, topic, **options)


def test_messages_are_in_the_topic_when_the_bundle_ends(broker, topic, client):
    record = KafkaRecord("from", 9, 9, 0, b"r", b"", (("header", b"h"),))
    messages = [("é", b"v"), (None, "text"), (b"tombstone", None), record]
    write(broker, topic, messages, FN_API, client=client, config={"linger_ms": 60_000})
    assert {(m.key(), m.value(), tuple(m.headers() or ())) for m in broker.consume(topic)} == {
        ("é".encode(), b"v", ()),
        (None, b"text", ()),
        (b"tombstone", None, ()),
        (b"r", b"", (("header", b"h"),)),
    }


def test_a_message_that_the_broker_refuses_fails_the_bundle(broker, client):
    topic = broker.create_topic(config={"max.message.bytes": "200"})
    with pytest.raises(KafkaError, match=r"were not delivered: .*(?i:too ?large)"):
        write(broker, topic, [("k", "v" * 1000)], client=client)


def test_both_clients_put_a_key_in_the_same_partition(broker):
    topic = broker.create_topic(partitions=5)
    for client in ("kafka-python", "confluent-kafka"):
        write(broker, topic, [(str(key), "") for key in range(20)], client=client)
    assert len({(m.key(), m.partition()) for m in broker.consume(topic)}) == 20


def test_a_producer_is_closed_once_idle_but_not_before_a_flush(broker, topic, monkeypatch):
    monkeypatch.setattr(topic_writer, "IDLE_TIMEOUT_SECONDS", 0.02)
    closed, close = [], KafkaProducer.close
    monkeypatch.setattr(
        KafkaProducer, "close", lambda self, **options: (close(self, **options), closed.append(1))
    )
    writer = topic_writer.TopicWriter(Connection.parse(broker.address, None, "kafka-python"), topic)
    writer.send(b"a", b"")
    time.sleep(0.2)
    assert not closed
    writer.flush()
    wait_for(lambda: closed)
    writer.send(b"b", b"")
    writer.flush()
    assert [message.key() for message in broker.consume(topic)] == [b"a", b"b"]


def test_other_elements_are_refused(broker, topic):
    with pytest.raises(TypeError, match="must be bytes, text or None, not int"):
        write(broker, topic, [("k", 1)])
