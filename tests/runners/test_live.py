"""Kafka to a runner to Kafka. Every run, disturbed or not, must give the same rows."""

import pytest

from tests.kafka.broker import wait_for
from tests.runners.examples import start_example
from tests.runners.flink import FREQUENT_CHECKPOINTS
from tests.runners.live import EVENTS, PIPELINE, LiveTopic
from tests.runners.processes import TIMEOUT_SECONDS, python

pytestmark = [pytest.mark.runners, pytest.mark.kafka]


@pytest.fixture
def live(broker):
    """With a backlog of several windows, and a partition that is never written."""
    topic = LiveTopic(broker)
    topic.send(until=1300, partitions=2)
    return topic


def run_to_completion(live, job):
    live.wait_for_closed_windows(job)
    live.send(until=len(EVENTS))
    live.finish(job)


def test_prism_emits_windows_while_it_runs(live, prism):
    with python(PIPELINE, *live.arguments, *prism) as job:
        run_to_completion(live, job)


def test_flink_emits_windows_while_it_runs(live, cluster, tmp_path):
    arguments = " ".join(map(str, [*live.arguments, *FREQUENT_CHECKPOINTS]))
    with start_example("flink.sh submit", tmp_path, cluster.environment, STREAM=arguments) as job:
        run_to_completion(live, job)
        (job_id,) = cluster.list_unfinished_jobs()
        settings = cluster.request_rest(f"jobs/{job_id}/checkpoints/config")
        assert settings["externalization"] == {"enabled": True, "delete_on_cancellation": False}
        assert "nparseable" not in job.output


def test_flink_waits_for_a_partition_that_is_behind_the_others(broker, cluster):
    live = LiveTopic(broker, partitions=6, idle_timeout=3600)
    live.send(until=100)
    for partition in range(1, 6):
        live.advance_partition(partition)
    # Short bundles, since the watermark may move whenever one ends.
    with python(
        PIPELINE,
        *live.arguments,
        *cluster.options,
        *FREQUENT_CHECKPOINTS,
        "--max_bundle_time_mills=2",
    ) as job:
        live.wait_for_commits(job)
        (job_id,) = cluster.list_unfinished_jobs()
        target_count = cluster.get_checkpoint_counts(job_id)["completed"] + 5
        wait_for(
            lambda: cluster.get_checkpoint_counts(job_id)["completed"] >= target_count,
            TIMEOUT_SECONDS,
        )
        live.send(until=len(EVENTS))
        live.finish(job)
