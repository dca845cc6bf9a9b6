"""Windows from an unbounded read, in a user's own pipeline."""

import time

import apache_beam as beam
import pytest

from cvm_beam import Query
from cvm_beam.kafka import CountTopic, KafkaError, ReadFromKafka
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    FN_API,
    MINUTES,
    ORIGIN,
    HurriedClock,
    collect,
    collect_window_counts,
    create_burst,
    create_pipeline,
    event,
    get_counter,
    running,
)

pytestmark = pytest.mark.kafka

FOUR_USERS = [event(user, 10 * n) for n, user in enumerate("abcda")]


@pytest.fixture
def job(broker, client):
    def create_job(topic=(), window=MINUTES, **options):
        options = {"columns": "user", "time": "ts", "window": window, "client": client} | options
        pipeline = create_pipeline(DIRECT)
        read = ReadFromKafka(broker.address, topic, **options)
        return running(pipeline), collect_window_counts(pipeline, read, window)

    return create_job


def wait_until_read(result, records):
    wait_for(lambda: get_counter(result, "records_read") == records)
    time.sleep(1)  # For the window that must not close.


def test_a_window_is_emitted_while_the_job_runs(broker, topic, job):
    started, counts = job(topic)
    with started as result:
        broker.produce(topic, FOUR_USERS)
        wait_until_read(result, 5)
        assert counts == []
        broker.produce(topic, create_burst("e", 120))
        assert wait_for(lambda: counts) == [(0, 4)]
    assert counts == [(0, 4)], "stopping must not emit the open window"


def test_partitions_never_written_hold_a_window_until_they_are_idle(broker, job):
    topic = broker.create_topic(partitions=3)
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)], partition=1)
    began = time.monotonic()
    started, counts = job(topic, idle_timeout=2)
    with started:
        assert wait_for(lambda: counts) == [(0, 4)]
        assert time.monotonic() - began >= 2


def test_a_partition_that_wakes_with_a_backlog_is_not_idle(broker, job):
    topic = broker.create_topic(partitions=2)
    small = {"max_partition_fetch_bytes": 1000}
    started, counts = job(topic, idle_timeout=0, config=small)
    with started as result:
        broker.produce(topic, [event("first", 0)])
        wait_until_read(result, 1)
        # One transaction, so that both partitions get their records at the same moment.
        slow = [event(n, n / 20, partition=1) for n in range(2400)]
        broker.produce(
            topic,
            [*slow, *create_burst("ahead", 7200, partition=0)],
            partition=lambda each: each["partition"],
            transactional_id=create_unique_name(),
            batch_num_messages=100,
        )
        assert wait_for(lambda: len(counts) == 2 and counts) == [(0, 1201), (60, 1200)]
        assert get_counter(result, "late_records") == 0


def test_an_open_transaction_holds_its_window(broker, job):
    topic = broker.create_topic(partitions=2)
    producer = broker.producer(transactional_id=create_unique_name())
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, b'{"user": "slow", "ts": %d}' % ORIGIN, partition=1)
    producer.flush()
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)])
    started, counts = job(topic, idle_timeout=1)
    with started as result:
        wait_until_read(result, 21)
        time.sleep(1.5)
        producer.commit_transaction(60)
        assert wait_for(lambda: counts) == [(0, 5)]


@pytest.mark.parametrize(
    "ahead",
    ["two minutes into the stream", "a year into the stream", "an hour ahead", "a century ahead"],
)
def test_one_record_from_the_future_closes_nothing(broker, topic, ahead):
    now = time.time() - ORIGIN
    at = {"two": 140, "a y": 365 * 86400, "an ": now + 3600, "a c": now + 3e9}[ahead[:3]]
    pipeline = create_pipeline(DIRECT)
    read = ReadFromKafka(broker.address, topic, columns="user", time="ts", window=MINUTES)
    counts = collect_window_counts(pipeline, read)
    with running(pipeline) as result:
        broker.produce(topic, [*FOUR_USERS[:2], event("wrong clock", int(at))])
        wait_until_read(result, 3)
        broker.produce(topic, [*FOUR_USERS[2:], *create_burst("e", 120)])
        assert wait_for(lambda: counts) == [(0, 4)]


def test_a_late_record_with_no_destination_stops_the_read(broker, topic, job):
    started, counts = job(topic, max_delay=0, group=topic)
    with started as result:
        broker.produce(topic, [*FOUR_USERS, *create_burst("e", 60)])
        wait_for(lambda: counts)
        broker.produce(topic, [event("late", 59), event("f", 60), *create_burst("g", 120)])
        with pytest.raises(KafkaError, match=r"offset 21: .*with_late_records"):
            result.wait_until_finish()
    assert counts == [(0, 4)] and broker.committed(topic, topic)[0] <= 21


def test_a_live_stream_that_falls_silent_closes_its_last_window(broker, topic, job):
    window = beam.window.FixedWindows(1)
    started, counts = job(topic, window, time=None, max_delay=0.5, idle_timeout=0.5)
    now = time.time()
    broker.produce(topic, FOUR_USERS, seconds=now)
    with started:
        assert wait_for(lambda: counts) == [(int(round(now, 3)) - ORIGIN, 4)]


def test_partitions_and_topics_added_while_it_runs(broker, job):
    stem = create_unique_name()
    topic = broker.create_topic(name=f"{stem}-a")
    started, counts = job(pattern=f"{stem}-.*", idle_timeout=None)
    with started as result:
        broker.produce(topic, FOUR_USERS)
        wait_until_read(result, 5)
        broker.add_partitions(topic, 2)
        other = broker.create_topic(name=f"{stem}-b")
        broker.produce(topic, create_burst("e", 120))
        broker.produce(topic, [event("x", 1), *create_burst("e", 120)], partition=1)
        broker.produce(other, [event("y", 1), *create_burst("e", 120)])
        assert wait_for(lambda: counts) == [(0, 6)]


def test_a_start_at_latest_skips_the_window_under_way(broker, topic, job):
    broker.produce(topic, FOUR_USERS)
    started, counts = job(topic, start="latest")
    with started as result:
        broker.produce(topic, [event("e", 50), event("f", 70), *create_burst("g", 130)])
        assert wait_for(lambda: counts) == [(60, 1)]
        assert get_counter(result, "late_records") == 0


def test_plain_beam_transforms_are_live_too(broker, topic):
    broker.produce(topic, [b"1", b"2", *[b"130"] * 3], seconds=lambda value: ORIGIN + int(value))
    # The default runner, which is safe to name here: the feed takes over before it can download.
    pipeline = create_pipeline("DirectRunner")
    pairs = pipeline | ReadFromKafka(broker.address, topic) | beam.Map(lambda r: ("k", r.offset))
    fixed = pairs | "Fixed" >> beam.WindowInto(MINUTES)
    sessions = pairs | "Sessions" >> beam.WindowInto(beam.window.Sessions(10))
    found = [
        collect(fixed | beam.CombinePerKey(max)),
        collect(fixed | beam.GroupByKey()),
        collect(sessions | beam.combiners.Count.PerKey()),
    ]
    with running(pipeline):
        assert wait_for(lambda: all(found) and found) == [[("k", 1)], [("k", [0, 1])], [("k", 2)]]


def test_offsets_wait_for_the_windows_that_need_them(broker, topic, job):
    group, window = create_unique_name(), beam.window.SlidingWindows(120, 60)
    broker.produce(topic, [*(event(n, 30 * n) for n in range(8)), *create_burst(7, 210)])
    started, before = job(topic, window, group=group)
    with started:
        wait_for(lambda: len(before) == 3)
    assert before == [(-60, 2), (0, 4), (60, 4)]
    assert broker.committed(group, topic) == {0: 4}, "the window from 120 s is open"
    broker.produce(topic, create_burst("last", 310))
    started, after = job(topic, window, group=group)
    with started:
        assert wait_for(lambda: len(after) == 2 and after) == [(120, 4), (180, 2)]


def test_a_window_that_failed_to_be_written_is_not_committed(broker, topic):
    group = create_unique_name()
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)])
    read = ReadFromKafka(broker.address, topic, time="ts", window=MINUTES, group=group)
    with pytest.raises(ZeroDivisionError), create_pipeline(DIRECT) as pipeline:
        windows = pipeline | read | beam.WindowInto(MINUTES) | beam.GroupBy(lambda r: r.partition)
        windows | beam.Map(lambda _: 1 / 0)
    assert broker.committed(group, topic) == {0: 0}
    assert '"emitted":null' in broker.metadata(group, topic)


def test_a_group_needs_to_know_the_windows(broker, topic):
    pipeline = create_pipeline(DIRECT)
    records = pipeline | ReadFromKafka(broker.address, topic, group=create_unique_name())
    records | beam.WindowInto(MINUTES) | beam.GroupBy(lambda record: record.key)
    with pytest.raises(ValueError, match="give ReadFromKafka the same window="):
        pipeline.run()


def test_a_runner_that_cannot_emit_live_says_so_at_launch(broker, topic):
    with pytest.raises(ValueError, match="FnApiRunner emits no window until its input ends"):
        create_pipeline(FN_API) | ReadFromKafka(broker.address, topic)


def test_records_deleted_before_they_are_read_stop_the_job(broker, topic, job):
    broker.produce(topic, FOUR_USERS)
    started, _ = job(topic)
    broker.delete_records(topic, 0, before=3)
    with started as result, pytest.raises(KafkaError, match=r"offset 0 of .* is no longer"):
        result.wait_until_finish()


def test_a_deleted_topic_stops_the_job(broker, topic, client):
    broker.produce(topic, FOUR_USERS)
    pipeline, query = create_pipeline(DIRECT), Query("user", time="ts", window="1m")
    options = {"client": client, "group": create_unique_name(), "clock": HurriedClock(5)}
    pipeline | CountTopic(broker.address, topic, query, **options)
    with running(pipeline) as result:
        wait_until_read(result, 5)
        broker.produce(topic, FOUR_USERS)
        broker.delete_topic(topic)
        with pytest.raises(KafkaError, match=f"there is no topic '{topic}'"):
            result.wait_until_finish()
