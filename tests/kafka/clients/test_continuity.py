"""A log that is no longer the one that was read is an error, with either client."""

import contextlib

import pytest

from cvm_beam.kafka import KafkaError
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import create_options
from cvm_beam.kafka.reading.continuity import LogMark
from cvm_beam.kafka.reading.reader import ENDLESS, Cursor, Reader
from cvm_beam.kafka.watermark import PartitionClock
from tests.kafka.broker import wait_for

pytestmark = pytest.mark.kafka


@pytest.fixture
def reader(broker, client):
    options = create_options(broker.address, "any", None, None, None, False, client=client)
    with contextlib.closing(options.create_consumer()) as consumer:
        yield Reader(options, consumer)


def read_five_messages(broker, topic, reader):
    broker.produce(topic, [b"x"] * 5)
    cursor = Cursor(0, ENDLESS, PartitionClock(0))
    reader.assign({Partition(topic, 0): cursor})
    wait_for(lambda: reader.poll() is not None and cursor.position == 5)
    return cursor


def test_a_mark_names_the_log_that_was_read(broker, topic, reader):
    mark, partition = read_five_messages(broker, topic, reader).mark, Partition(topic, 0)
    assert (len(mark.topic_id), mark.epoch, mark.offset) == (22, 0, 5)
    with contextlib.closing(
        Connection.parse(broker.address, None, "kafka-python").create_consumer()
    ) as other:
        assert other.get_topic_ids([topic, "absent"]) == {topic: mark.topic_id}
    assert reader.consumer.get_topic_ids(["absent"]) == {}
    reader.assign({partition: Cursor(5, ENDLESS, PartitionClock(0), mark=mark)})
    assert reader.poll() == {}
    for lost in (mark._replace(offset=6), mark._replace(epoch=1)):
        reader.assign({partition: Cursor(0, ENDLESS, PartitionClock(0), mark=lost)})
        with pytest.raises(KafkaError, match="was truncated"):
            reader.poll()
    reader.assign({partition: Cursor(0, ENDLESS, PartitionClock(0), mark=LogMark("another"))})
    with pytest.raises(KafkaError, match="recreated"):
        reader.poll()


def test_a_topic_that_is_recreated_while_it_is_read(broker, topic, reader):
    read_five_messages(broker, topic, reader)
    broker.delete_topic(topic)
    wait_for(lambda: not broker.partitions(topic))
    broker.produce(broker.create_topic(name=topic), [b"y"] * 9)
    with pytest.raises(KafkaError, match="recreated"):
        wait_for(reader.poll)


def test_a_topics_settings_include_the_defaults(broker, client):
    topic = broker.create_topic(config={"cleanup.policy": "compact"})
    with contextlib.closing(
        Connection.parse(broker.address, None, client).create_consumer()
    ) as consumer:
        configs = consumer.get_topic_configs([topic, f"{topic}-missing"])
    assert list(configs) == [topic]
    assert (configs[topic]["cleanup.policy"], configs[topic]["retention.bytes"]) == (
        "compact",
        "-1",
    )
