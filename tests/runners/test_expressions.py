"""Expressions and `--top` give the same rows on other runners as on this machine's threads."""

import json

import pytest

from cvm_beam.cli.main import main
from tests.kafka.broker import wait_for
from tests.runners.events import write_events
from tests.runners.live import AFTER_LAST_WINDOW, EVENTS
from tests.runners.processes import TIMEOUT_SECONDS, python, run_python

pytestmark = pytest.mark.runners

QUERY = ["--define=id=md5(user)", "--define=site=upper(channel)", "--value=id", "--by=site"]
QUERY += ["--where=regexp_matches(user, '[^7]$')", "--time=time", "--window=6h"]
QUERY += ["--having=estimate > 1", "--top=2"]


def count_rows(tmp_path, *flags):
    (directory := tmp_path / "events").mkdir(exist_ok=True)
    files, output = write_events(EVENTS, directory), tmp_path / "rows.jsonl"
    command = ["count", files, *QUERY, "--output", str(output), *flags]
    if any(flag.startswith("--runner") for flag in flags):
        run_python("-m", "cvm_beam", *command)
    else:
        assert main(command) == 0
    return list(map(json.loads, output.read_text().splitlines()))


@pytest.mark.parametrize(("name", "flags"), [("prism", []), ("prism", ["--exact"]), ("flink", [])])
def test_a_batch_job(name, flags, request, tmp_path):
    fixture = request.getfixturevalue(name)
    expected = count_rows(tmp_path, *flags)
    assert len(expected) > 4
    assert (
        count_rows(tmp_path, *flags, *(fixture if name == "prism" else fixture.options)) == expected
    )


@pytest.mark.kafka
def test_a_stream_on_flink(broker, cluster, tmp_path):
    expected = sorted(count_rows(tmp_path), key=repr)
    topic, output = broker.create_topic(1), broker.create_topic(1)
    broker.produce(
        topic, [*EVENTS, *[{"time": AFTER_LAST_WINDOW, "channel": "end", "user": "u"}] * 32]
    )
    stream = ["stream", "--kafka", broker.address, "--topic", topic, "--output-topic", output]

    def read_rows():
        job.check_running()
        return sorted((json.loads(each.value()) for each in broker.consume(output)), key=repr)

    with python("-m", "cvm_beam", *stream, *QUERY, *cluster.options) as job:
        wait_for(lambda: len(read_rows()) >= len(expected), TIMEOUT_SECONDS, 1)
        assert read_rows() == expected
