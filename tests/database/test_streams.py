"""A topic into a real PostgreSQL that is killed in mid-stream, on the local runner and on Flink."""

import json
import os
import time

import pytest

from cvm_beam.cli.main import main
from tests.database.servers import PASSWORD, to_epoch_seconds
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import ORIGIN, build_stream_arguments, event
from tests.runners.conftest import cluster, flink  # noqa: F401
from tests.runners.processes import TIMEOUT_SECONDS, python

pytestmark = [pytest.mark.kafka, pytest.mark.servers]

PAGES = ["/home", None, "007"]


class Stream:
    """Minute m has 10 + m + p users of page p, each of whom comes twice."""

    def __init__(self, broker, topic, postgres):
        self._broker, self._topic, self._postgres = broker, topic, postgres
        self._group, self.sent, self._minutes = create_unique_name("g"), 0, 0

    def start(self, *flags):
        query = ["--by", "page", "--time", "ts", "--window", "1m", "--idle-timeout", "1h"]
        url = self._postgres.create_url("env:DB_PASSWORD")
        query += ["--group", self._group, "--output-db", url, "--output-table", "minutes"]
        arguments = build_stream_arguments(self._broker, self._topic, *query, *flags)
        return python("-m", "cvm_beam", *arguments, env=os.environ | {"DB_PASSWORD": PASSWORD})

    def send_minutes(self, count):
        """The last one stays open."""
        events = [
            event(user, 60 * minute + 30, page=page)
            for minute in range(self._minutes, self._minutes + count)
            for number, page in enumerate(PAGES)
            for user in 2 * list(range(10 + minute + number))
        ]
        self._broker.produce(self._topic, events)
        self.sent, self._minutes = self.sent + len(events), self._minutes + count

    def get_committed_offset(self):
        return self._broker.committed(self._group, self._topic).get(0, 0)

    def get_read_offset(self):
        """The committed offset itself stays at the oldest window that can still change."""
        metadata = self._broker.metadata(self._group, self._topic)
        return json.loads(metadata.rstrip("\0"))["read"] if metadata else 0

    def get_rows(self, final=True):
        if self._postgres.run("SELECT to_regclass('minutes')") == [(None,)]:
            return []
        found = self._postgres.run(
            f"SELECT window_start, page, estimate FROM minutes WHERE final = {final}"
        )
        return sorted(
            ((to_epoch_seconds(at) - ORIGIN) / 60, PAGES.index(page), n) for at, page, n in found
        )

    def get_expected_rows(self):
        return [(m, p, 10 + m + p) for m in range(self._minutes) for p in range(len(PAGES))]

    def wait_for_closed_minutes(self, job):
        wait_while_running(job, lambda: self.get_rows() == self.get_expected_rows()[: -len(PAGES)])

    def kill_database(self, job):
        """Sends minutes that cannot be written, and returns once the job is waiting."""
        warnings = job.output.count("retrying for")
        self._postgres.kill()
        self.send_minutes(3)
        wait_while_running(job, lambda: job.output.count("retrying for") > warnings)

    def check_no_commit_past(self, offset, get_offset):
        time.sleep(3)  # A job that did not wait for its rows would commit in this time.
        assert get_offset() <= offset


def wait_while_running(job, condition):
    wait_for(lambda: job.check_running() or condition(), TIMEOUT_SECONDS, 0.3)


def test_on_this_machine(broker, topic, postgres):
    stream = Stream(broker, topic, postgres)
    stream.send_minutes(3)
    with stream.start() as job:
        stream.wait_for_closed_minutes(job)
        wait_while_running(job, stream.get_committed_offset)
        written = stream.sent
        stream.kill_database(job)
        stream.check_no_commit_past(written, stream.get_committed_offset)
        postgres.start()
        stream.wait_for_closed_minutes(job)
        stream.kill_database(job)
        assert "s3cr3t" not in job.output
    # The job was killed too, with rows that it had not written.
    postgres.start()
    with stream.start("--early", "1s") as job:
        stream.wait_for_closed_minutes(job)
        wait_while_running(
            job, lambda: stream.get_rows(final=False) == stream.get_expected_rows()[-len(PAGES) :]
        )
        stream.send_minutes(1)
        stream.wait_for_closed_minutes(job)


@pytest.mark.runners
def test_on_flink(broker, topic, postgres, cluster):  # noqa: F811
    stream = Stream(broker, topic, postgres)
    stream.send_minutes(3)
    with stream.start(*cluster.options, "--checkpointing_interval=1000") as job:
        stream.wait_for_closed_minutes(job)
        wait_while_running(job, lambda: stream.get_read_offset() == stream.sent)
        stream.kill_database(job)
        # Flink commits what a checkpoint holds, and completes none while rows are unwritten.
        in_checkpoint = stream.sent
        stream.send_minutes(2)
        stream.check_no_commit_past(in_checkpoint, stream.get_read_offset)
        postgres.start()
        stream.wait_for_closed_minutes(job)
        wait_while_running(job, lambda: stream.get_read_offset() == stream.sent)
        assert "s3cr3t" not in job.output


def test_a_late_record_corrects_its_row(broker, topic, postgres, tmp_path):
    stream = Stream(broker, topic, postgres)
    stream.send_minutes(2)
    lateness = "--allowed-lateness", "1h", "--state", tmp_path
    with stream.start(*lateness) as job:
        stream.wait_for_closed_minutes(job)
        broker.produce(topic, [event("late", 30, page=None)])
        wait_while_running(job, lambda: stream.get_rows() == [(0, 0, 10), (0, 1, 12), (0, 2, 12)])
    stream.send_minutes(1)
    with stream.start(*lateness) as job:
        corrected = [(0, 0, 10), (0, 1, 12), *stream.get_expected_rows()[2:6]]
        wait_while_running(job, lambda: stream.get_rows() == corrected)


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_late_event_of_an_evicted_window_needs_its_stored_row(
    broker, topic, postgres, capfd, is_stored
):
    query = ["--time", "ts", "--window", "1h", "--until-end", "--group", create_unique_name("g")]
    to_table = ["--output-db", postgres.url, "--output-table", "hours"]
    recent = [event(user, hour * 3600) for hour in (8, 9, 10) for user in range(20)]
    broker.produce(topic, [event("a", 10), event("b", 20), *recent])
    assert main(build_stream_arguments(broker, topic, *query, *to_table * is_stored)) == 0
    broker.produce(topic, [event("late", 30), *(event(user, 11 * 3600) for user in range(20))])
    status = main(build_stream_arguments(broker, topic, *query, *to_table))
    rows = postgres.run("SELECT window_start, estimate FROM hours")
    estimates = {to_epoch_seconds(start) - ORIGIN: estimate for start, estimate in rows}
    assert (bool(status), estimates.get(0)) == ((False, 3) if is_stored else (True, None))
    assert is_stored or "--late-rows" in capfd.readouterr().err
