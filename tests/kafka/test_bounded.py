"""Bounded reads, with each client, through the local feed and through the splittable DoFn."""

import json

import apache_beam as beam
import pytest

from cvm_beam.cli.main import main
from cvm_beam.kafka import KafkaRecord, ReadFromKafka
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    FN_API,
    ORIGIN,
    build_stream_arguments,
    collect,
    collect_window_counts,
    create_pipeline,
    event,
    format_epoch_seconds,
    get_counter,
    read_all,
)

pytestmark = pytest.mark.kafka


@pytest.fixture(params=[DIRECT, FN_API], ids=["feed", "splittable"])
def runner(request):
    return request.param


@pytest.fixture
def reader(broker, client):
    def create_read(topics=(), **options):
        return ReadFromKafka(
            broker.address, topics, **{"end": "latest", "client": client} | options
        )

    return create_read


@pytest.fixture
def values(reader, runner):
    def read(topics=(), **options):
        return sorted(record.value for record in read_all(reader(topics, **options), runner))

    return read


def test_null_and_empty_stay_apart(broker, topic, reader, runner):
    sent = [
        KafkaRecord(topic, 0, 0, 1000, None, b"", ()),
        KafkaRecord(topic, 0, 1, 2000, b"", None, (("null", None), ("empty", b""))),
        KafkaRecord(topic, 0, 2, 3000, b"k", b"\xff", (("a", b"1"), ("a", b"2"))),
    ]
    producer = broker.producer()
    for r in sent:
        producer.produce(topic, r.value, r.key, timestamp=r.timestamp, headers=list(r.headers))
    producer.flush()
    with create_pipeline(runner) as pipeline:
        records = pipeline | reader(topic) | beam.Reshuffle()
        found = collect(records | beam.Map(lambda r, at=beam.DoFn.TimestampParam: (int(at), r)))
    assert sorted(found) == list(enumerate(sent, 1))


def test_an_empty_topic_ends(broker, values):
    assert values(broker.create_topic(partitions=3)) == []


def test_aborted_records_and_a_final_marker(broker, topic, values):
    producer = broker.producer(transactional_id=create_unique_name())
    producer.init_transactions(60)
    for user, end in (b"kept", producer.commit_transaction), (b"lost", producer.abort_transaction):
        producer.begin_transaction()
        producer.produce(topic, user)
        producer.flush()
        end(60)
    wait_for(lambda: broker.get_end_offset(topic) == 4)
    assert values(topic) == [b"kept"]
    assert values(topic, read_committed=False) == [b"kept", b"lost"]


@pytest.fixture(scope="module")
def compacted(own_broker):
    config = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    topic = own_broker.create_topic(config=config)
    producer = own_broker.producer()
    for number in range(30):
        producer.produce(topic, b"%02d" % number, b"%d" % (number % 3), timestamp=1000 * number + 1)
        producer.flush()
    wait_for(lambda: len(own_broker.consume(topic)) <= 4)
    return topic


def test_a_read_fails_if_compaction_has_thinned_every_window(own_broker, compacted, capfd):
    flags = ["--input-format", "text", "--window", "10s", "--until-end"]
    assert main(build_stream_arguments(own_broker, compacted, *flags, value="value")) == 2
    assert "error: compaction has deleted records" in capfd.readouterr().err


def test_a_compacted_topic_ends(own_broker, compacted, client, runner):
    read = ReadFromKafka(own_broker.address, compacted, end="latest", client=client)
    assert [record.offset for record in read_all(read, runner)] == [26, 27, 28, 29]


def test_the_end_is_fixed_at_launch(broker, topic, reader, runner):
    broker.produce(topic, [b"before"])
    with create_pipeline(runner) as pipeline:
        found = collect(pipeline | reader(topic))
        broker.produce(topic, [b"after"])
    assert [record.value for record in found] == [b"before"]


def test_commits_and_resumes(broker, topic, values):
    group = create_unique_name()
    broker.produce(topic, [b"old"] * 5)
    assert len(values(topic, group=group)) == 5
    assert broker.committed(group, topic) == {0: 5}
    broker.produce(topic, [b"new"])
    assert values(topic, group=group, start="committed") == [b"new"]


def test_a_failure_downstream_commits_nothing(broker, topic, reader, runner):
    group = create_unique_name()
    broker.produce(topic, [b"x"] * 5)
    with pytest.raises(Exception, match="by zero"), create_pipeline(runner) as pipeline:
        grouped = pipeline | reader(topic, group=group) | beam.GroupBy(lambda record: record.value)
        grouped | beam.Map(lambda _: 1 / 0)
    assert broker.committed(group, topic) == {}


def test_topics_by_list_and_by_pattern(broker, values):
    stem = create_unique_name()
    for suffix in ("a", "b", "b2"):
        topic = broker.create_topic(partitions=2, name=f"{stem}.{suffix}")
        broker.produce(topic, [suffix.encode()], partition=1)
    assert values([f"{stem}.a", f"{stem}.b2"]) == [b"a", b"b2"]
    assert values(pattern=rf"{stem}\.[ab]") == [b"a", b"b"]


def test_start_and_end_times_hold_for_records_out_of_order(broker, topic, values):
    times = [b"10", b"21", b"19", b"20", b"31", b"29", b"30"]
    broker.produce(topic, times, seconds=lambda value: ORIGIN + int(value))
    assert values(topic, start=format_epoch_seconds(20), end=ORIGIN + 30) == [b"20", b"21", b"29"]
    assert values(topic, start="latest") == values(topic, start=format_epoch_seconds(100)) == []


def test_windows_cut_by_the_start_or_the_end_are_left_out(broker, topic, reader, runner):
    broker.produce(topic, [event(second, second) for second in range(400)])
    window = beam.window.SlidingWindows(120, 60)
    read = reader(
        topic,
        columns="user",
        time="ts",
        window=window,
        start=format_epoch_seconds(30),
        end=format_epoch_seconds(330),
    )
    with create_pipeline(runner) as pipeline:
        counts = collect_window_counts(pipeline, read, window)
    assert sorted(counts) == [(60, 120), (120, 120), (180, 120)]


def test_every_compression_is_read(broker, topic, reader):
    codecs = ["gzip", "lz4", "snappy", "zstd"]
    for codec in codecs:
        broker.produce(topic, [codec.encode() * 500] * 3, compression_type=codec)
    found = [record.value for record in read_all(reader(topic))]
    assert found == [codec.encode() * 500 for codec in codecs for _ in range(3)]


def test_a_bad_message_takes_no_neighbours(broker, topic, reader, runner):
    bad = [b"{oops", {"user": "no time"}, {"user": "x", "ts": "never"}, b"\xff"]
    broker.produce(topic, [event("a", 1), *bad, None, event("b", 2)])
    with create_pipeline(runner) as pipeline:
        read = reader(topic, columns="user", time="ts")
        tables, letters = map(collect, pipeline | read.with_dead_letters())
    assert [user for table in tables for user in table["user"].to_pylist()] == ["a", "b"]
    assert [(each.topic, each.partition, each.offset) for each in letters] == [
        (topic, 0, offset) for offset in (1, 2, 3, 4)
    ]
    assert letters[0].value == b"{oops" and "JSON" in letters[0].cause
    assert get_counter(pipeline.result, "dead_letters") == 4
    assert get_counter(pipeline.result, "records_read") == 7
    (lag,) = pipeline.result.metrics().query()["gauges"]
    assert (lag.key.metric.name, lag.result.value) == (f"lag_{topic}_0", 0)


def test_records_take_their_time_from_the_payload(broker, topic, reader, runner):
    broker.produce(topic, [event("a", 7), None], seconds=ORIGIN + 99)
    with create_pipeline(runner) as pipeline:
        timed = pipeline | reader(topic, time="ts")
        found = collect(timed | beam.Map(lambda r, at=beam.DoFn.TimestampParam: (int(at), r.value)))
    assert found == [(ORIGIN + 7, json.dumps(event("a", 7)).encode()), (ORIGIN + 99, None)]
