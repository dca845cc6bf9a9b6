"""`--runner=FlinkRunner`, with which Beam starts the job server as a child process."""

import os
import signal

import pytest

from cvm_beam.cli.main import INTERRUPTED
from tests.kafka.broker import wait_for
from tests.runners.events import write_events
from tests.runners.examples import start_example
from tests.runners.flink import FREQUENT_CHECKPOINTS
from tests.runners.live import AFTER_LAST_WINDOW, EVENTS, compute_expected_rows, parse_row
from tests.runners.processes import TIMEOUT_SECONDS, python, require

pytestmark = pytest.mark.runners

# Beam's jars include Google's client, which would query a cloud metadata server.
NO_METADATA_LOOKUP = {"NO_GCE_CHECK": "true"}


def test_the_documented_command_runs_on_an_embedded_cluster(tmp_path):
    require("java", "javac", "mvn")
    write_events(EVENTS, tmp_path / "events")
    with start_example("--runner=FlinkRunner", tmp_path, os.environ | NO_METADATA_LOOKUP) as job:
        job.succeed()
    lines = [line for part in tmp_path.glob("counts/*") for line in part.read_text().splitlines()]
    expected = compute_expected_rows(windows="hourly")
    assert len(lines) == len(expected) and dict(map(parse_row, lines)) == expected


@pytest.mark.kafka
def test_a_stream_runs_on_a_remote_cluster_until_sigint_cancels_it(broker, cluster, topic):
    output_topic, expected = broker.create_topic(), compute_expected_rows()
    broker.produce(
        topic, EVENTS + [{"time": AFTER_LAST_WINDOW, "channel": "web", "user": "u"}] * 32
    )
    command = [
        *("stream", "--kafka", broker.address, "--topic", topic, "--output-topic", output_topic),
        *("--value", "user", "--by", "channel", "--time", "time", "--window", "6h"),
        *("--runner=FlinkRunner", "--environment_type=LOOPBACK", *FREQUENT_CHECKPOINTS),
        f"--flink_master=127.0.0.1:{cluster.environment['FLINK_REST_PORT']}",
        f"--flink_job_server_jar={cluster.run_script('job-server-jar').strip()}",
        # Flink 2 removed these two options, and a command line for Flink 1.20 may still have them.
        *("--fail_on_checkpointing_errors=true", "--re_iterable_group_by_key_result"),
    ]

    def read_rows():
        job.check_running()
        return dict(parse_row(message.value()) for message in broker.consume(output_topic))

    with python("-m", "cvm_beam", *command, env=os.environ | NO_METADATA_LOOKUP) as job:
        wait_for(lambda: len(read_rows()) >= len(expected), TIMEOUT_SECONDS, pause=1)
        assert read_rows() == expected
        (job_id,) = cluster.list_unfinished_jobs()
        # A terminal sends SIGINT to the whole process group, which includes the job server.
        os.killpg(job.pid, signal.SIGINT)
        assert job.wait() == INTERRUPTED, job.output
    assert cluster.request_rest(f"jobs/{job_id}/status")["status"] == "CANCELED"
