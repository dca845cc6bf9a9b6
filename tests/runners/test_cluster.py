"""`cvm-beam stream` on Flink, with two task managers and the workers of the Flink image."""

import contextlib
import json
import os
import shutil
import signal
import socket
from datetime import datetime, timedelta
from time import sleep

import pytest

from cvm_beam.cli.main import INTERRUPTED, REFUSED, main
from tests.conftest import tool
from tests.io.stores.minio import Minio
from tests.kafka.broker import create_unique_name, find_free_ports, wait_for
from tests.runners.examples import start_example
from tests.runners.flink import FREQUENT_CHECKPOINTS
from tests.runners.live import AFTER_LAST_WINDOW, EVENTS, compute_expected_rows, parse_row
from tests.runners.processes import ON_LOOPBACK, TIMEOUT_SECONDS, python, run_python, start_process
from tests.runners.released import VERSION_2

pytestmark = [pytest.mark.runners, pytest.mark.kafka]

PARTITIONS, SIZE = 8, 128
QUERY = ["--value", "user", "--by", "channel", "--time", "time", "--window", "6h"]
QUERY += ["--size", str(SIZE), "--keep-sketch", "--idle-timeout", "1h"]


@pytest.fixture
def worker_pool(image):
    """Starts a pool, which gives each task manager a process. Gives it, and Beam's options."""
    (port,) = find_free_ports(1)
    pool = [shutil.copy(ON_LOOPBACK, image["cwd"]), "-m"]
    pool += ["apache_beam.runners.worker.worker_pool_main", f"--service_port={port}"]

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def start(variables):
        where = {"cwd": image["cwd"], "env": image["env"] | variables}
        process = stack.enter_context(start_process("python", *pool, **where))
        wait_for(lambda: process.check_running() or is_listening())
        return process, ["--environment_type=EXTERNAL", f"--environment_config=127.0.0.1:{port}"]

    with contextlib.ExitStack() as stack:
        yield start


def build_command(broker, topic, output, *flags):
    where = ["--kafka", broker.address, "--topic", topic, "--output-topic", output]
    return ["stream", *where, *QUERY, *flags]


def read_messages(broker, topic):
    """Without repeats, which a restart may write, and without the window that closed the rest."""
    found = {(message.key(), message.value()) for message in broker.consume(topic)}
    return {each for each in found if json.loads(each[1])["channel"] != "closing"}


def test_killing_a_worker_and_a_task_manager_changes_no_byte(broker, cluster, worker_pool):
    cluster.run_script("start", FLINK_TASK_MANAGERS="2")
    pool, external = worker_pool({})
    topic, output, local = (broker.create_topic(n) for n in (PARTITIONS, 1, 1))
    codecs = ["none", "gzip", "snappy", "lz4", "zstd"] * 2

    def send(events):
        for partition, codec in zip(range(PARTITIONS), codecs, strict=False):
            share = events[partition::PARTITIONS]
            broker.produce(topic, share, partition, compression_type=codec, linger_ms=50)

    def wait_for_more_rows(rows):
        def count_messages():
            job.check_running()
            sleep(0.3)
            return len(read_messages(broker, output))

        wait_for(lambda: count_messages() > rows, TIMEOUT_SECONDS)
        completed = cluster.get_checkpoint_counts(get_job_id())["completed"]
        wait_for(
            lambda: cluster.get_checkpoint_counts(get_job_id())["completed"] > completed,
            TIMEOUT_SECONDS,
            0.2,
        )
        return count_messages()

    def get_job_id():
        (running,) = cluster.list_unfinished_jobs()
        return running

    def wait_for_restore(after):
        restored = cluster.get_checkpoint_counts(get_job_id())["restored"]
        after()
        wait_for(
            lambda: cluster.get_checkpoint_counts(get_job_id())["restored"] > restored,
            TIMEOUT_SECONDS,
            0.2,
        )

    # Each part ends inside a burst, so every failure finds a window that is partly counted.
    send(EVENTS[:1400])
    flink = [*cluster.options, *external, *FREQUENT_CHECKPOINTS]
    with python("-m", "cvm_beam", *build_command(broker, topic, output, *flink)) as job:
        rows = wait_for_more_rows(0)
        workers = pool.list_children()
        assert len(workers) == 2
        send(EVENTS[1400:2200])
        wait_for_restore(after=lambda: os.kill(workers[0], signal.SIGKILL))
        rows = wait_for_more_rows(rows)

        assert cluster.list_task_managers(get_job_id()) == {"taskmanager", "taskmanager-2"}
        send(EVENTS[2200:3000])
        wait_for_restore(after=lambda: cluster.kill_task_manager("taskmanager-2"))
        send(EVENTS[3000:])
        send([{"time": AFTER_LAST_WINDOW, "channel": "closing", "user": "u"}] * 32 * PARTITIONS)
        wait_for_more_rows(len(compute_expected_rows(SIZE)) - 1)

        stopped = get_job_id()
        os.kill(job.pid, signal.SIGTERM)
        assert job.wait() == INTERRUPTED, job.output
        assert cluster.request_rest(f"jobs/{stopped}/status")["status"] == "CANCELED"
        assert f"cancelled the Flink job {stopped}" in job.output
        assert "Flink restarted the job" in job.output and "records" not in job.output

    assert main(build_command(broker, topic, local, "--until-end")) == 0
    assert read_messages(broker, output) == read_messages(broker, local)
    assert dict(
        parse_row(value) for _, value in read_messages(broker, output)
    ) == compute_expected_rows(SIZE)


def test_a_read_that_ends_takes_flinks_switches_and_reports_what_it_read(broker, cluster, tmp_path):
    """Its records are in no order, and one is a week ahead of the rest. None of them is late."""
    topic, output, group = broker.create_topic(2), broker.create_topic(), create_unique_name("g")
    wrong_clock = {"time": AFTER_LAST_WINDOW + 7 * 86_400, "channel": "closing", "user": "u"}
    broker.produce(topic, [wrong_clock] * 32 + EVENTS[::-2], 0)
    broker.produce(topic, [*EVENTS[-2::-2], b"not JSON"], 1)
    flink = [*cluster.options, "--operator_chaining=false", f"--bad-rows={tmp_path}"]
    command = build_command(broker, topic, output, "--until-end", "--group", group, *flink)
    with python("-m", "cvm_beam", *command) as job:
        assert f"read {len(EVENTS) + 33:,} records" in job.succeed()
    (bad_row,) = [json.loads(path.read_text()) for path in tmp_path.glob("*.jsonl")]
    assert (bad_row["partition"], bad_row["offset"]) == (1, len(EVENTS) // 2)
    assert dict(
        parse_row(value) for _, value in read_messages(broker, output)
    ) == compute_expected_rows(SIZE)


def test_the_documented_stream_leaves_no_job_if_stopped_at_once(broker, cluster, topic, tmp_path):
    log = cluster.directory / "jobserver.log"
    submitted = log.read_text().count("Starting job invocation")
    topics = f"--kafka {broker.address} --topic {topic} --output-topic {broker.create_topic()}"
    with start_example("cvm-beam stream", tmp_path, cluster.environment, TOPICS=topics) as job:
        wait_for(
            lambda: log.read_text().count("Starting job invocation") > submitted,
            TIMEOUT_SECONDS,
        )
        # The shell may have replaced itself with the command.
        os.kill([*job.list_children(), job.pid][0], signal.SIGTERM)
        assert job.wait() == INTERRUPTED and "cancelled the Flink job" in job.output, job.output
    assert not cluster.list_unfinished_jobs()


class DayTopic:
    """A topic of days in Paris, and the newest row that a job has written for each day and page."""

    QUERY = ("--value", "user", "--by", "page", "--time", "ts", "--idle-timeout", "1h")
    QUERY += ("--window", "day", "--timezone", "Europe/Paris", "--early", "1s")

    def __init__(self, broker):
        self._broker, self._topic, self._output = broker, *map(broker.create_topic, (2, 1))
        where = "--kafka", broker.address, "--topic", self._topic, "--output-topic", self._output
        self.command = ["-m", "cvm_beam", "stream", *where, *self.QUERY]

    def send(self, day, page, users):
        at = f"2026-03-{day:02}T12:00:00Z"
        events = [{"ts": at, "page": page, "user": f"u{user}"} for user in users]
        for partition in range(2):
            self._broker.produce(self._topic, events[partition::2], partition)

    def read_rows(self):
        """(day, page, estimate, final), in the order in which they were written."""
        rows = (json.loads(message.value()) for message in self._broker.consume(self._output))
        day = datetime.fromisoformat
        return [
            (
                (day(r["window_start"]) + timedelta(hours=12)).day,
                r["page"],
                r["estimate"],
                r["final"],
            )
            for r in rows
        ]

    def wait_for_row(self, job, *row, times=1):
        wait_for(
            lambda: job.check_running() or self.read_rows().count(row) >= times,
            TIMEOUT_SECONDS,
            0.3,
        )


def test_early_rows_resume_from_a_released_savepoint(broker, cluster, released_code):
    days, flink = (
        DayTopic(broker),
        [*cluster.options, "--runner-option=checkpointing_interval=1000"],
    )
    days.send(1, "a", range(100))
    days.send(1, "quiet", range(40))
    old = released_code(VERSION_2)
    with python(*days.command, *flink, cwd=old, env=os.environ | {"PYTHONPATH": str(old)}) as job:
        days.wait_for_row(job, 1, "a", 100, False)
        days.wait_for_row(job, 1, "quiet", 40, False)
        savepoint = cluster.run_script("suspend").strip()
    before = len(days.read_rows())
    days.send(1, "a", range(90, 150))
    with python(*days.command, *flink, f"--savepoint_path={savepoint}") as job:
        days.wait_for_row(job, 1, "a", 150, False)
        days.send(2, "a", range(64))
        days.wait_for_row(job, 1, "quiet", 40, True)
        days.wait_for_row(job, 1, "a", 150, True)
        cluster.run_script("drain")
        job.succeed()
    since = days.read_rows()[before:]
    assert all(count >= 100 for day, page, count, _ in since if (day, page) == (1, "a"))
    finals = [(1, "a", 150, True), (1, "quiet", 40, True)]
    assert (2, "a", 64, False) in since, "the drain cut that day short"
    assert sorted(row for row in since if row[-1]) == finals


def test_late_records_correct_their_window_and_a_wrong_clock_closes_none(broker, cluster):
    days = DayTopic(broker)
    command = [*days.command, "--allowed-lateness", "2d", *cluster.options, *FREQUENT_CHECKPOINTS]
    days.send(1, "a", range(100))
    days.send(1, "quiet", range(40))
    days.send(20, "wrong clock", [0])
    with python(*command) as job:
        days.wait_for_row(job, 20, "wrong clock", 1, False)
        (job_id,) = cluster.list_unfinished_jobs()
        target_count = cluster.get_checkpoint_counts(job_id)["completed"] + 8
        wait_for(
            lambda: cluster.get_checkpoint_counts(job_id)["completed"] >= target_count,
            TIMEOUT_SECONDS,
            0.2,
        )
        assert not any(final for *_, final in days.read_rows())
        days.send(2, "a", range(64))
        days.wait_for_row(job, 1, "a", 100, True)
        days.wait_for_row(job, 1, "quiet", 40, True)
        days.send(1, "a", [100])
        days.wait_for_row(job, 1, "a", 101, True)
        # A user whom the day already has makes its row come again, with the same count.
        days.send(1, "a", [99])
        days.wait_for_row(job, 1, "a", 101, True, times=2)
        savepoint = cluster.run_script("suspend").strip()
    days.send(1, "a", [101])
    # A launch script may give the present time as the start. The savepoint comes first.
    with python(*command, f"--savepoint_path={savepoint}", "--start=2026-03-03") as job:
        days.wait_for_row(job, 1, "a", 102, True)
        days.send(4, "a", range(64))
        days.wait_for_row(job, 2, "a", 64, True)
        days.send(1, "a", ["too late"])
        cluster.run_script("drain")
        job.succeed()
    finals = [row[:3] for row in days.read_rows() if row[-1]]
    corrected = [count for *key, count in finals if key == [1, "a"]]
    assert corrected == [100, 101, 101, 102]
    others = [(1, "quiet", 40), (2, "a", 64)]
    assert sorted(row for row in finals if row[:2] != (1, "a")) == others


def test_an_unreadable_message_ends_the_job_uncommitted(broker, cluster, topic):
    broker.produce(topic, [*EVENTS[:10], b"not JSON"])
    group = create_unique_name("g")
    flags = "--group", group, *cluster.options, *FREQUENT_CHECKPOINTS
    with python(
        "-m", "cvm_beam", *build_command(broker, topic, broker.create_topic(), *flags)
    ) as job:
        assert job.wait() == REFUSED, job.output
        error = job.output.splitlines()[-1]
        assert "offset 10" in error and "--bad-rows" in error and "Traceback" not in job.output
    assert not cluster.list_unfinished_jobs() and not any(broker.committed(group, topic).values())


@pytest.mark.parametrize("flag", ["--state", "--summary", "--output"])
def test_local_outputs_are_refused_for_a_live_job(broker, cluster, topic, tmp_path, capsys, flag):
    flags = "--group", "g", flag, str(tmp_path / "path"), *cluster.options
    assert main(build_command(broker, topic, broker.create_topic(), *flags)) == REFUSED
    assert flag in capsys.readouterr().err
    assert not cluster.list_unfinished_jobs() and not (tmp_path / "path").exists()


def test_workers_with_the_images_packages_read_s3(flink, worker_pool, tmp_path):
    store = Minio(tool("minio"), tmp_path)
    try:
        lines = "".join(json.dumps(event) + "\n" for event in EVENTS)
        bucket, output = (
            store.create_bucket({"events.jsonl": lines.encode()}),
            tmp_path / "rows.jsonl",
        )
        login = [f"--s3_endpoint_url={store.url}", f"--temp_location={tmp_path}/temp"]
        count = ["count", f"{bucket}/events.jsonl", *QUERY[:-2], "--output", output]
        _, external = worker_pool(store.environment)
        options = [*flink.options, *external, *login]
        run_python("-m", "cvm_beam", *count, *options, env=os.environ | store.environment)
    finally:
        store.kill()
    assert dict(map(parse_row, output.read_text().splitlines())) == compute_expected_rows(SIZE)
