"""Polls and commits with both clients, on a real broker."""

import contextlib
import gc
import tomllib
import weakref

import kafka
import pyarrow as pa
import pytest

from cvm_beam.kafka import KafkaError
from cvm_beam.kafka.clients.base import LATEST, Commit
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.errors import create_retrier
from cvm_beam.kafka.messages import Partition
from tests.conftest import ROOT
from tests.kafka.broker import create_unique_name, wait_for

pytestmark = pytest.mark.kafka


def create_consumer(broker, client, group=None, read_committed=True, **config):
    connection = Connection.parse(broker.address, config, client)
    return contextlib.closing(connection.create_consumer(group, read_committed))


def read_records(broker, topic, client, start, **options):
    partition, records = Partition(topic, 0), []
    with create_consumer(broker, client, **options) as consumer:
        end = consumer.get_offsets([partition], LATEST)[partition]
        consumer.assign({partition: start})
        while consumer.positions[partition] < end:
            for messages in consumer.poll(0.1, 70).values():
                records.extend(messages.to_records())
    return records


def test_both_clients_agree_on_codecs_and_transactions(broker, topic):
    def send(producer, label):
        for number in range(40):
            value = None if number == 7 else f"{label} {number}".encode() * 9
            headers = [("a", b"1"), ("b", None)][: number % 3]
            producer.produce(topic, value, b"k" * (number % 2) or None, 0, headers=headers)
        producer.flush(60)

    for codec in ("none", "gzip", "snappy", "lz4", "zstd"):
        send(broker.producer(compression_type=codec, linger_ms=50), codec)
    producer = broker.producer(transactional_id=create_unique_name())
    producer.init_transactions(60)
    for label in ("aborted", "committed", "aborted"):
        producer.begin_transaction()
        send(producer, label)
        (producer.commit_transaction if label == "committed" else producer.abort_transaction)(60)
    wait_for(lambda: broker.get_end_offset(topic) == 323)

    expected = read_records(broker, topic, "confluent-kafka", 3)
    assert len(expected) == 237 and expected[-1].value.startswith(b"committed 39")
    assert read_records(broker, topic, "kafka-python", 3) == expected
    config = {"max_partition_fetch_bytes": 4500}
    assert read_records(broker, topic, "kafka-python", 3, **config) == expected
    assert len(read_records(broker, topic, "kafka-python", 3, read_committed=False)) == 317


def test_a_paused_partition_keeps_its_position_and_its_messages(broker, client):
    topic = broker.create_topic(partitions=2)
    for number in range(2):
        broker.produce(topic, [b"x"] * 600, partition=number, batch_num_messages=10)
    offsets = {Partition(topic, 0): [], Partition(topic, 1): []}
    with create_consumer(broker, client) as consumer:
        consumer.assign(dict.fromkeys(offsets, 0))

        def poll_once():
            for partition, messages in consumer.poll(0.1, 10).items():
                offsets[partition] += messages.offsets.tolist()
            return offsets

        paused, other = sorted(wait_for(lambda: any(poll_once().values()) and offsets))
        consumer.set_paused({paused})
        position = len(offsets[paused])
        wait_for(lambda: len(poll_once()[other]) == 600)
        assert len(offsets[paused]) == consumer.positions[paused] == position
        consumer.set_paused(set())
        wait_for(lambda: len(poll_once()[paused]) == 600)
    assert list(offsets.values()) == [list(range(600))] * 2


def test_a_poll_that_times_out_keeps_no_callers_batch_alive(broker, topic):
    def poll_with_batch(consumer):
        batch = pa.table({"user": [1]})
        assert consumer.poll(0.01, 10) == {}
        return weakref.ref(batch)

    with create_consumer(broker, "kafka-python", fetch_max_wait_ms=1000) as consumer:
        consumer.assign({Partition(topic, 0): 0})
        gc.disable()
        try:
            batches = [poll_with_batch(consumer) for _ in range(20)]
            assert sum(batch() is not None for batch in batches) <= 2
        finally:
            gc.enable()


def test_commits_may_exceed_the_brokers_batch_limit(broker, client, wide_topic):
    commits = {Partition(wide_topic, n): Commit(n, f"{n:04000}") for n in range(270)}
    with create_consumer(broker, client, create_unique_name()) as consumer:
        assert create_retrier().call(lambda: consumer.get_commits(commits)) == {}
        consumer.commit(commits)
        actual = consumer.get_commits(commits)
    assert {p: Commit(c.offset, c.metadata.rstrip("\0")) for p, c in actual.items()} == commits


@pytest.fixture(scope="module")
def wide_topic(broker):
    return broker.create_topic(partitions=270)


def test_an_oversized_message_is_a_dead_letter_or_an_error(broker, topic):
    options = {"message_max_bytes": 10**9, "batch_size": 10**9, "linger_ms": 1000}
    values = [b"before", bytes(100 << 20), b"after"]
    broker.produce(topic, values, compression_type="zstd", **options)
    with create_consumer(broker, "kafka-python") as consumer:
        consumer.assign({Partition(topic, 0): 0})
        chunks = []
        while consumer.positions[topic, 0] < 3:  # The producer may have sent several batches.
            chunks += consumer.poll(0.1, 10).values()
    assert [value for chunk in chunks for value in chunk.values] == [b"before", None, b"after"]
    assert [offset for chunk in chunks for offset in chunk.unreadable] == [1]
    with pytest.raises(KafkaError, match=r"batch at offset [01] of .* inflates .*kafka-python"):
        read_records(broker, topic, "confluent-kafka", 0)


def test_an_error_is_repeated_and_its_batch_is_never_skipped(broker, topic, monkeypatch):
    broker.produce(topic, [b"x" * 100] * 3, compression_type="gzip")
    with create_consumer(broker, "kafka-python") as consumer:
        consumer.assign({Partition(topic, 0): 0})
        with monkeypatch.context() as patch, pytest.raises(KafkaError, match="corrupt"):
            patch.setattr(pa, "CompressedInputStream", lambda *_: pa.BufferReader(b"invalid"))
            wait_for(lambda: consumer.poll(0.1, 10))
        with pytest.raises(KafkaError, match="corrupt"):
            consumer.poll(0.1, 10)
        assert consumer.positions[Partition(topic, 0)] == 0


def test_only_the_tested_version_of_kafka_python_is_accepted(broker, monkeypatch):
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    requirement = f"kafka-python=={kafka.__version__}"
    assert requirement in dependencies
    monkeypatch.setattr(kafka, "__version__", "9.0.0")
    with pytest.raises(KafkaError, match=f"9.0.0 is not supported.*{requirement}"):
        create_consumer(broker, "kafka-python")
