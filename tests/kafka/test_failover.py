"""Three brokers fail under jobs that run and jobs that are stopped: right counts, or an error."""

import contextlib

import pytest

from cvm_beam.kafka import KafkaError, ReadFromKafka
from tests.kafka.broker import create_unique_name, require_java, wait_for
from tests.kafka.replicated import BROKERS, Replicated
from tests.kafka.running import DIRECT, MINUTES, collect_window_counts, create_pipeline, event

pytestmark = pytest.mark.kafka

CLIENTS = "kafka-python", "confluent-kafka"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_java()
    with Replicated(tmp_path_factory.mktemp("cluster")) as started:
        yield started


class Job:
    """Counts by the minute under one group, in as many runs as it is given."""

    def __init__(self, cluster, topic, client):
        self._read = cluster.address, topic
        self._options = {"client": client, "group": create_unique_name(), "idle_timeout": None}
        self._runs, self.result = [], None

    def start(self):
        read = ReadFromKafka(
            *self._read, columns="user", time="ts", window=MINUTES, **self._options
        )
        pipeline = create_pipeline(DIRECT)
        self._runs.append(collect_window_counts(pipeline, read))
        self.result = pipeline.run()

    def stop(self):
        if self.result is not None:
            self.result.cancel()
            self.result = None

    def counts(self):
        return {row for run in self._runs for row in run}

    def wait_for_minutes(self, minutes):
        wait_for(lambda: len(dict(self.counts())) >= minutes, 240)


@contextlib.contextmanager
def start_jobs(cluster, topic, count):
    """That many lists, each with a job for either client."""
    lists = [[Job(cluster, topic, client) for client in CLIENTS] for _ in range(count)]
    try:
        yield lists
    finally:
        for job in (job for each in lists for job in each):
            job.stop()


def send(cluster, topic, seconds, partitions=1, name="u"):
    """A new user in each partition, each second."""
    events = [event(f"{name}{n}-{p}", n, p=p) for n in seconds for p in range(partitions)]
    cluster.produce(topic, events, lambda each: each["p"], enable_idempotence=True)


def call_on_jobs(jobs, action, *arguments):
    for job in jobs:
        getattr(job, action)(*arguments)


def test_a_leader_is_killed_and_then_every_broker_is_restarted(cluster):
    topic = cluster.create_replicated()
    with start_jobs(cluster, topic, 2) as (live, stopped):
        send(cluster, topic, range(90), 3)
        call_on_jobs(live + stopped, "start")
        call_on_jobs(live + stopped, "wait_for_minutes", 1)
        call_on_jobs(stopped, "stop")

        cluster.signal(1)
        send(cluster, topic, range(90, 150), 3)
        assert cluster.describe(topic)[0].leader != 1
        call_on_jobs(stopped, "start")
        call_on_jobs(live + stopped, "wait_for_minutes", 2)
        call_on_jobs(stopped, "stop")
        cluster.run_script("start", 1)

        for node in BROKERS:
            cluster.wait_until_in_sync(topic)
            cluster.run_script("stop", node)
            send(cluster, topic, range(90 + 60 * node, 150 + 60 * node), 3)
            call_on_jobs(live, "wait_for_minutes", 2 + node)  # whichever broker is down
            cluster.run_script("start", node)
        call_on_jobs(stopped, "start")
        call_on_jobs(live + stopped, "wait_for_minutes", 5)
    for job in live + stopped:
        assert job.counts() == {(60 * minute, 180) for minute in range(5)}


def test_an_unclean_election_is_an_error_for_whoever_read_the_lost_records(cluster):
    topic = cluster.create_topic_on([[1, 2]], unclean_leader_election_enable="true")
    with start_jobs(cluster, topic, 3) as (live, stopped, behind):
        send(cluster, topic, range(90))
        call_on_jobs(live + stopped + behind, "start")
        call_on_jobs(live + stopped + behind, "wait_for_minutes", 1)
        call_on_jobs(behind, "stop")
        cluster.run_script("stop", 2)
        send(cluster, topic, range(90, 150), name="lost")
        call_on_jobs(live + stopped, "wait_for_minutes", 2)
        call_on_jobs(stopped, "stop")

        cluster.signal(1)
        cluster.run_script("start", 2)
        wait_for(lambda: cluster.describe(topic)[0].leader == 2, pause=0.5)
        # The log grows past the old offsets, so that they alone show nothing.
        send(cluster, topic, range(90, 270))
        assert cluster.get_end_offset(topic) == 270
        cluster.run_script("start", 1)

        for job in live:
            with pytest.raises(KafkaError, match=r"truncated|no longer in the log"):
                job.result.wait_until_finish()
        for job in stopped:
            with pytest.raises(KafkaError, match="truncated"):
                job.start()
        call_on_jobs(behind, "start")
        call_on_jobs(behind, "wait_for_minutes", 4)
    assert all(job.counts() == {(0, 60), (60, 60)} for job in live + stopped)
    assert all(job.counts() == {(60 * n, 60) for n in range(4)} for job in behind)
