"""Savepoints and drains on a real Flink. Jobs are slow to start, so each test chains changes."""

import json
import uuid
from collections import Counter, defaultdict
from contextlib import ExitStack

import pytest

from tests.kafka.broker import create_unique_name, wait_for
from tests.marks import slow
from tests.runners import released
from tests.runners.events import START, parse_seconds
from tests.runners.examples import start_example
from tests.runners.flink import FREQUENT_CHECKPOINTS
from tests.runners.live import PIPELINE, get_read_offsets
from tests.runners.processes import ROOT, TIMEOUT_SECONDS

pytestmark = [pytest.mark.runners, pytest.mark.kafka]

PARTITIONS, SMALL_SIZE = 4, 64
PLAIN_JOB = [
    "tests/runners/plain_job.py",
    *FREQUENT_CHECKPOINTS,
    "--finish_bundle_before_checkpointing",
]
NO_RESTARTS = "--number_of_execution_retries=0"


class MinuteTopic:
    """A topic that always ends in the middle of a minute, and the true counts of its minutes.

    Its ids are upper-case UUIDs, which the two id rules hash differently. The halves of a minute
    share some ids, so a change of rule inside a window would count those twice.
    """

    def __init__(self, broker):
        self._broker, self.group = broker, create_unique_name("g")
        self.topic, self._output = broker.create_topic(PARTITIONS), broker.create_topic()
        self._users, self.end_offsets, self._minute = defaultdict(set), Counter(), 0
        self.arguments = [
            *("--bootstrap_servers", broker.address, "--group", self.group),
            *("--topic", self.topic, "--output_topic", self._output),
            *("--value", "user", "--by", "page", "--time", "ts"),
            *("--idle_timeout_seconds", "3600", *FREQUENT_CHECKPOINTS),
        ]
        self.advance()

    def advance(self, minutes=1):
        """Writes the second half of the open minute, and the first half of a later one."""
        self._write(self._minute, 40, few=range(10, 30), many=range(200, 500))
        self._minute += minutes
        self.open_minute_offsets = dict(self.end_offsets)
        self._write(self._minute, 10, few=range(20 + self._minute % 10), many=range(300))

    def write_late_user(self):
        self._write(0, 1, few=[1000 + len(self._users[0, "few"])])

    def _write(self, minute, second, **pages):
        events = []
        for page, numbers in pages.items():
            users = [str(uuid.uuid5(uuid.NAMESPACE_OID, f"{minute}/{n}")).upper() for n in numbers]
            self._users[minute, page].update(users)
            events += [{"ts": START + 60 * minute + second, "page": page, "user": u} for u in users]
        for partition in range(min(PARTITIONS, len(events))):
            self._broker.produce(self.topic, events[partition::PARTITIONS], partition)
            self.end_offsets[partition] += len(events[partition::PARTITIONS])

    def read_rows(self):
        rows = (json.loads(message.value()) for message in self._broker.consume(self._output))
        return [
            (((parse_seconds(row, "window_start") - START) // 60, row["page"]), row) for row in rows
        ]

    def wait_for_closed_minutes(self, job):
        """Waits until the job has read everything, and each closed minute has its true count."""
        closed = {key: len(users) for key, users in self._users.items() if key[0] < self._minute}

        def is_up_to_date():
            job.check_running()
            rows = dict(self.read_rows())
            assert rows.keys() <= closed.keys(), "an open minute has a row"
            return (
                rows.keys() == closed.keys()
                and all(row["lower"] <= closed[key] <= row["upper"] for key, row in rows.items())
                and get_read_offsets(self._broker, self.group, self.topic) == self.end_offsets
            )

        wait_for(is_up_to_date, TIMEOUT_SECONDS, pause=0.5)


def test_a_savepoint_keeps_corrections_and_refuses_another_count(broker, cluster, tmp_path):
    minutes = MinuteTopic(broker)
    stream, small = [PIPELINE, *minutes.arguments], f"--size={SMALL_SIZE}"
    with cluster.launch("submit", *stream, "--parallelism=2", small) as job:
        minutes.wait_for_closed_minutes(job)
        minutes.write_late_user()
        minutes.wait_for_closed_minutes(job)
        # The manual's example: it suspends this job, and resumes at parallelism 1.
        arguments = " ".join(stream[1:])
        with start_example(
            "flink.sh resume", tmp_path, cluster.environment, STREAM=arguments
        ) as second:
            job.succeed()
            minutes.write_late_user()
            minutes.advance()
            minutes.advance()
            minutes.wait_for_closed_minutes(second)
            savepoint = cluster.run_script("suspend").strip()
            assert "nparseable" not in second.succeed()

    rows = dict(minutes.read_rows())
    assert all("final" not in row for row in rows.values())
    assert (rows[0, "few"]["estimate"], rows[0, "few"]["exact"]) == (22, True)
    # Only the last minute was counted wholly at the larger size.
    assert {key for key, row in rows.items() if not row["exact"]} == {(0, "many"), (1, "many")}

    written = minutes.read_rows()
    broker.delete_topic(minutes.topic)
    wait_for(lambda: not broker.partitions(minutes.topic))
    broker.create_topic(PARTITIONS, name=minutes.topic)
    refusals = {
        "--seed=7": "with seed (the default), but this job has seed (a private one)",
        "--window_seconds=60": f"the topic '{minutes.topic}' was deleted",
    }
    resume = ["resume", savepoint, *stream, "--parallelism=1", NO_RESTARTS]
    with ExitStack() as stack:
        jobs = [stack.enter_context(cluster.launch(*resume, flag)) for flag in refusals]
        for job, message in zip(jobs, refusals.values(), strict=True):
            assert job.wait() != 0 and message in job.output, job.output[-3000:]
    listed = cluster.run_script("jobs")
    assert all(message in listed for message in refusals.values()), listed
    assert minutes.read_rows() == written


def test_a_new_job_counts_the_window_that_a_drain_left_out(broker, cluster):
    minutes = MinuteTopic(broker)
    stream = [PIPELINE, *minutes.arguments, NO_RESTARTS]
    # The first minutes expire, so the group's offsets pass them, but not the open minute.
    minutes.advance(120)
    with cluster.launch("submit", *stream, "--parallelism=3") as job:
        minutes.wait_for_closed_minutes(job)
        expected = minutes.open_minute_offsets
        wait_for(
            lambda: broker.committed(minutes.group, minutes.topic) == expected, TIMEOUT_SECONDS, 0.5
        )
        cluster.run_script("drain")
        job.succeed()
    written = minutes.read_rows()
    assert {minute for (minute, _), _ in written} == {0, 1}

    minutes.advance()
    with cluster.launch("submit", *stream) as job:
        minutes.wait_for_closed_minutes(job)
        minutes.write_late_user()
        assert job.wait() != 0 and "cannot correct it" in job.output, job.output[-3000:]
    counts = sorted((key, row["estimate"]) for key, row in minutes.read_rows()[len(written) :])
    assert counts == [((121, "few"), 30), ((121, "many"), 500)]


@pytest.mark.parametrize(
    ("commit", "source_fixture", "before", "after"),
    [
        (released.VERSION_3, "cluster", 2, 1),
        (released.VERSION_1, "cluster", 1, 1),
        slow(released.VERSION_1, "cluster", 2, 2),
        slow(released.VERSION_2, "cluster", 1, 2),
        slow(released.VERSION_3, "flink_1_20", 2, 2),
    ],
)
def test_a_released_savepoint_restores(
    broker, cluster, released_code, request, commit, source_fixture, before, after
):
    """test_cluster.py restores one of version 2."""
    source, minutes = request.getfixturevalue(source_fixture), MinuteTopic(broker)
    stream = [PIPELINE, *minutes.arguments, NO_RESTARTS]
    root = released_code(commit)
    with source.launch("submit", *stream, f"--parallelism={before}", root=root) as job:
        minutes.wait_for_closed_minutes(job)
        savepoint = source.run_script("suspend").strip()
    minutes.advance()
    with cluster.launch("resume", savepoint, *stream, f"--parallelism={after}") as job:
        minutes.wait_for_closed_minutes(job)
        cluster.run_script("drain")
        job.succeed()
    counts = sorted((key, row["estimate"]) for key, row in minutes.read_rows())
    assert counts == [((0, "few"), 20), ((0, "many"), 300), ((1, "few"), 30), ((1, "many"), 500)]


@pytest.mark.slow
def test_a_restore_that_drops_the_reads_state_fails(broker, cluster):
    minutes = MinuteTopic(broker)
    with cluster.launch("submit", PIPELINE, *minutes.arguments) as job:
        minutes.wait_for_closed_minutes(job)
        savepoint = cluster.run_script("suspend").strip()
    # Chaining changes the id of Beam's source, so Flink drops its state and the read starts again.
    lossy = ["--allow_non_restored_state", "--parallelism=1", NO_RESTARTS]
    chained = [ROOT / "tests" / "runners" / "with_chaining.py", *minutes.arguments, *lossy]
    with cluster.launch("resume", savepoint, *chained) as job:
        assert job.wait() != 0 and "this read has no saved state" in job.output


@pytest.mark.slow
def test_a_plain_beam_job_neither_rescales_from_one_nor_drains(cluster):
    def count_ticks(job):
        job.check_running()
        return job.output.count("tick ")

    with cluster.launch("submit", *PLAIN_JOB, "--parallelism=1") as job:
        wait_for(lambda: count_ticks(job), TIMEOUT_SECONDS)
        savepoint = cluster.run_script("suspend").strip()
    with cluster.launch("resume", savepoint, *PLAIN_JOB, "--parallelism=2") as job:
        assert job.wait() != 0 and "Cannot map checkpoint/savepoint state" in job.output
    with cluster.launch("resume", savepoint, *PLAIN_JOB, "--parallelism=1") as job:
        wait_for(lambda: count_ticks(job), TIMEOUT_SECONDS)
        with cluster.launch("drain") as drain:
            # With its delays honoured, this many turns would take longer than we wait.
            wait_for(lambda: count_ticks(job) > TIMEOUT_SECONDS, TIMEOUT_SECONDS)
            drain.check_running()
