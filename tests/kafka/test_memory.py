"""A live job's memory must not grow with the number of windows, nor with the backlog."""

import gc
import sys
import time
import tracemalloc

import apache_beam as beam
import pytest

from cvm_beam import CountDistinct, Query
from cvm_beam.kafka import CountTopic, ReadFromKafka
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    MINUTES,
    ORIGIN,
    collect,
    create_burst,
    create_pipeline,
    event,
    running,
)

pytestmark = pytest.mark.kafka


def read_tables(broker, topic, **options):
    return ReadFromKafka(
        broker.address,
        topic,
        columns="user",
        time="ts",
        window=MINUTES,
        group=create_unique_name(),
        **options,
    )


def get_traced_bytes(_):
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def filter_minutes(*minutes):
    def is_in_minutes(_, window=beam.DoFn.WindowParam):
        return (int(window.start) - ORIGIN) // 60 in minutes

    return beam.Filter(is_in_minutes)


@pytest.mark.parametrize("route", ["CountTopic", "hash", "random"])
def test_a_thousand_windows(broker, topic, route):
    pipeline, blocks = create_pipeline(DIRECT), []
    if route == "CountTopic":
        query = Query("user", time="ts", window="1m")
        counts = pipeline | CountTopic(broker.address, topic, query, group=create_unique_name())
    else:
        count = CountDistinct.ByColumns("user", time="ts", window=MINUTES, scores=route)
        counts = pipeline | read_tables(broker, topic) | count
    found = collect(counts | filter_minutes(4399, 5399))
    with running(pipeline):
        # The first measurement waits until the caches of the last 4,096 windows have filled.
        for minutes in range(4400), range(4400, 5400):
            broker.produce(topic, (event(n, n * 60 + 30) for n in minutes))
            broker.produce(topic, create_burst("next", minutes.stop * 60 + 10))
            wait_for(lambda: len(found) > len(blocks))
            time.sleep(1)
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 3000


def test_a_topic_far_faster_than_the_pipeline(broker, topic):
    events = [event(n, n / 30, padding="x" * 2000) for n in range(5500)]
    broker.produce(topic, events, batch_num_messages=100)
    pipeline = create_pipeline(DIRECT)
    tables = pipeline | read_tables(broker, topic, config={"max_partition_fetch_bytes": 16_000})
    slowly = tables | beam.Map(lambda table: time.sleep(0.05) or table)
    counts = slowly | CountDistinct.ByColumns("user", time="ts", window=MINUTES, size=64)
    heaps = collect(counts | filter_minutes(0, 1) | beam.Map(get_traced_bytes))
    tracemalloc.start()
    try:
        with running(pipeline):
            wait_for(lambda: len(heaps) == 2)
    finally:
        tracemalloc.stop()
    # The topic holds 11 MB, and each window of it 3.6 MB.
    assert max(heaps) < 3_000_000
