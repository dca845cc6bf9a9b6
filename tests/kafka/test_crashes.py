"""A crash at any moment loses nothing, and never shows a partial count as the last word."""

import json
import random
import threading
import time

import pytest

from cvm_beam.kafka import ReadFromKafka
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    MINUTES,
    StreamProcess,
    build_stream_arguments,
    collect_window_counts,
    create_burst,
    create_pipeline,
    create_resume_state,
    event,
    get_starts_and_counts,
    running,
    stream_to_end,
)

pytestmark = pytest.mark.kafka

SECONDS_PER_ROUND = 120


def produce_disordered_events(broker, topic, round):
    """Two minutes of events, out of order by up to 4 s, in about a second."""
    producer, rng = broker.producer(linger_ms=1), random.Random(round)
    for second in range(round * SECONDS_PER_ROUND, (round + 1) * SECONDS_PER_ROUND):
        for partition in (0, 0, 0, 1, 2):
            each = event(rng.randrange(400), second + rng.randrange(5), page=second % 2)
            producer.produce(topic, json.dumps(each), partition=partition)
        time.sleep(0.008)
    assert producer.flush(60) == 0


@pytest.mark.parametrize("kills", [5, pytest.param(20, marks=pytest.mark.slow)])
def test_kills_and_a_broker_restart(own_broker, kills, tmp_path, capfd):
    broker, rng = own_broker, random.Random(7)
    topic = broker.create_topic(partitions=3)
    flags = ["--by", "page", "--time", "ts", "--window", "30s", "--every", "10s"]
    flags += ["--size", "32", "--keep-sketch"]
    live = ["--group", create_unique_name(), "--early", "50ms", "--idle-timeout", "1h"]
    arguments = build_stream_arguments(broker, topic, *flags, *live)
    for round in range(kills):
        client = ["--kafka-client", "confluent-kafka" if round % 4 == 3 else "kafka-python"]
        with StreamProcess(tmp_path, arguments + client) as stream:
            stream.wait_for(lambda _, n=round: stream.log.read_text().count("resuming") >= n)
            producing = threading.Thread(
                target=produce_disordered_events, args=(broker, topic, round)
            )
            producing.start()
            if round == 0:
                stream.wait_for(len)
            time.sleep(rng.uniform(0, 1.2))
        producing.join()
        if round == kills // 2:
            broker.restart()
    end = kills * SECONDS_PER_ROUND + 60
    for partition in range(3):
        broker.produce(topic, create_burst("last", end, page="last"), partition)
    undisturbed = [r for r in stream_to_end(capfd, broker, topic, *flags)[0] if r["page"] != "last"]

    def get_identity(row):
        return row["window_start"], row["page"]

    with StreamProcess(tmp_path, arguments) as stream:
        required = set(map(get_identity, undisturbed))
        rows = stream.wait_for(
            lambda rows: required <= {get_identity(r) for r in rows if r["final"]}
        )
    complete = {}
    for row in rows:
        is_final = row.pop("final")
        if get_identity(row) in complete:
            assert is_final and row == complete[get_identity(row)], "it follows a complete count"
        elif is_final:
            complete[get_identity(row)] = row
    assert sorted(complete.values(), key=get_identity) == undisturbed
    assert len(undisturbed) > 24 * kills and "late records" not in stream.log.read_text()


def test_a_running_job_outlives_a_broker_restart(own_broker):
    topic, jobs = own_broker.create_topic(), []
    for client in ("kafka-python", "confluent-kafka"):
        options = {"columns": "user", "time": "ts", "window": MINUTES, "client": client}
        read = ReadFromKafka(own_broker.address, topic, group=create_unique_name(), **options)
        jobs.append((pipeline := create_pipeline(DIRECT), collect_window_counts(pipeline, read)))
    with running(jobs[0][0]), running(jobs[1][0]):
        own_broker.produce(topic, [event("a", 0), *create_burst("b", 70)])
        wait_for(lambda: all(counts for _, counts in jobs))
        own_broker.restart()
        own_broker.produce(topic, [event("c", 80), *create_burst("d", 130)])
        wait_for(lambda: all(len(counts) == 2 for _, counts in jobs))
    assert [counts for _, counts in jobs] == [[(0, 1), (60, 2)]] * 2


def test_a_window_that_may_have_been_emitted_is_next_emitted_whole(broker, topic, tmp_path):
    """The crash fell between writing a window and committing that it was written."""
    group = create_unique_name()
    for batch in range(40):
        # The record at 120 s closes the window, but the earlier run had read on before it did.
        broker.produce(topic, [event(batch, 120 if 5 <= batch < 25 else 30)])
    broker.commit(group, topic, 0, create_resume_state(0, 40, None, 60))
    flags = ["--time", "ts", "--window", "1m", "--group", group, "--early", "1ms"]
    one_by_one = ["--kafka-config", "max_partition_fetch_bytes=1"]
    with StreamProcess(
        tmp_path, build_stream_arguments(broker, topic, *flags, *one_by_one)
    ) as stream:
        first = stream.wait_for(len)[0]
    assert (get_starts_and_counts([first]), first["final"]) == ([(0, 20)], True)
