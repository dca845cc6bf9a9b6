"""`cvm-beam stream` against Flink SQL, on one real broker and a cluster of two task managers.

FLINK_BENCH_MESSAGES sets the messages in a round (20 million), each with an id of its own, and
FLINK_BENCH_ROUNDS the number of rounds (3).

For throughput, a job is submitted once and then takes its rounds. Each round's backlog is written
behind an open transaction, so the job cannot see it until the clock starts. All of it falls in one
window, which stays open until a checkpoint has been measured.
"""

import contextlib
import json
import os
import tempfile
import time
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from benchmarks.speed import flink_sizing
from benchmarks.speed.flink_jobs import download_sql_jars, start_cvm_beam, start_sql
from benchmarks.speed.harness import Case, Run, summarize_runs

JOBS = {"cvm-beam": start_cvm_beam, "Flink SQL": start_sql}
KEYS = 10, 50_000
PARTITIONS = 4
START_MINUTE = 29_453_760  # 2026-01-01T00:00Z
# The watermark trails by two minutes, so a backlog does not close the minute before it.
DELAY_MINUTES = 2
TIMEOUT_SECONDS = 1800
LIVE_WINDOW_SECONDS = 2
# Flink SQL keeps every id on the heap, and needs the JVM's optimising compiler.
CLUSTER = {"FLINK_TASK_MANAGERS": "2", "FLINK_JAVA_OPTIONS": "-Xmx6g -XX:+UseParallelGC"}
_EVENT = b'{"ts": %d, "page": "page-%d", "user": "user-%d", "referrer": "/search?q=beam"}'


@contextlib.contextmanager
def start_servers():
    from benchmarks.speed.kafka_case import start_broker
    from tests.runners.flink import Flink

    with tempfile.TemporaryDirectory() as directory, start_broker() as broker:
        cluster = Flink(Path(directory), **CLUSTER)
        cluster.run_script("start")
        try:
            yield broker, cluster
        finally:
            if cluster.is_owned:
                cluster.run_script("stop")


class RunningJob:
    """A job on the cluster, with its input topic and the rows that it has written."""

    def __init__(self, broker, cluster, topic, process, consumer):
        self._broker, self._cluster, self._topic = broker, cluster, topic
        self._process, self._consumer = process, consumer
        self._producer = broker.producer(linger_ms=20, batch_size=1_000_000)
        self._rows = defaultdict(dict)
        self._deadline = time.monotonic() + TIMEOUT_SECONDS

    def write_minute(self, minute):
        """Writes enough messages to every partition to advance its watermark."""
        for number in range(200 * PARTITIONS):
            event = _EVENT % ((START_MINUTE + minute) * 60_000, 0, number)
            self._producer.produce(self._topic, event, partition=number % PARTITIONS)
        self._producer.flush()

    def close_minute(self, minute):
        self.write_minute(minute + 1 + DELAY_MINUTES)

    def write_hidden_backlog(self, minute, messages, keys):
        """Returns a function that commits the transaction in front of the backlog."""
        start = (START_MINUTE + minute) * 60_000
        gate = self._broker.producer(transactional_id=self._topic, transaction_timeout_ms=900_000)
        gate.init_transactions(60)
        gate.begin_transaction()
        for partition in range(PARTITIONS):
            gate.produce(self._topic, _EVENT % (start, 0, 0), partition=partition)
        gate.flush()
        produce, topic = self._producer.produce, self._topic
        for first in range(0, messages, 50_000):
            millis = start + first * 60_000 // messages
            for user in range(first, min(messages, first + 50_000)):
                # Consecutive users have scattered keys, and every key has users in every partition.
                produce(topic, _EVENT % (millis, user * 7919 % keys, user), None, user % 97 % 4)
            while len(self._producer) > 40_000:
                self._producer.poll(0.002)
        self._producer.flush()
        return lambda: gate.commit_transaction(60)

    def write_now(self, partitions):
        """Writes a message to each partition. Returns their time in seconds, and their users."""
        millis = int(time.time() * 1000)
        users = [8 * partition + millis % 8 for partition in range(partitions)]
        for partition, user in enumerate(users):
            self._producer.produce(self._topic, _EVENT % (millis, 0, user), partition=partition)
        self._producer.flush()
        return millis // 1000, users

    def poll_rows(self):
        """Waits a moment, and gives (window start in seconds, page, estimate) for each new row."""
        self._process.check_running()
        if time.monotonic() > self._deadline:
            raise SystemExit(f"the job gave too few rows:\n{self._process.output[-3000:]}")
        for message in self._consumer.consume(10_000, 0.05):
            if not message.error():
                row = json.loads(message.value())
                start = datetime.fromisoformat(row["window_start"]).replace(tzinfo=UTC)
                yield int(start.timestamp()), row["page"], row["estimate"]

    def wait_for_rows(self, minute, count=1):
        """Returns the minute's estimates by page."""
        while len(self._rows[minute]) < count:
            for start, page, estimate in self.poll_rows():
                self._rows[start // 60 - START_MINUTE][page] = estimate
        return self._rows.pop(minute)

    def get_cpu_seconds(self):
        """Of the task managers and the Python workers. The broker's are not counted."""
        managers = map(self._cluster.pid, ("taskmanager", "taskmanager-2"))
        stats = (
            Path(f"/proc/{pid}/stat").read_text()
            for pid in [*managers, *self._process.list_children()]
        )
        ticks = sum(sum(map(int, stat.rpartition(")")[2].split()[11:13])) for stat in stats)
        return ticks / os.sysconf("SC_CLK_TCK")

    def measure_checkpoint_bytes(self):
        """The size of a checkpoint that is taken now."""
        (job,) = self._cluster.list_unfinished_jobs()
        return self._cluster.take_checkpoint(job)["state_size"]


@contextlib.contextmanager
def start_job(start, broker, cluster, window, delay, partitions=PARTITIONS):
    import confluent_kafka

    topic, output = broker.create_topic(partitions), broker.create_topic()
    with broker.consumer() as consumer:
        consumer.assign([confluent_kafka.TopicPartition(output, 0, 0)])
        try:
            with start(cluster, broker.address, topic, output, window, delay) as process:
                yield RunningJob(broker, cluster, topic, process, consumer)
                cluster.cancel_jobs()
        finally:
            cluster.cancel_jobs()
            broker.delete_topic(topic)


def run_round(job, minute, messages, keys):
    """Returns the run, how much of it closing the window took, and the checkpoint's bytes."""
    job.write_minute(minute - 1)
    reveal = job.write_hidden_backlog(minute, messages, keys)
    # The row of the minute before comes only when the whole backlog has passed through the job.
    job.close_minute(minute - 1)
    reading, reading_cpu, _ = _time_action(job, reveal, minute - 1, 1)
    size = job.measure_checkpoint_bytes()
    closing, closing_cpu, counts = _time_action(job, lambda: job.close_minute(minute), minute, keys)
    expected = messages // keys
    for page, count in counts.items():
        if abs(count - expected) > (0.08 * expected if expected > 4096 else 0):
            raise SystemExit(f"the count of {page} is {count}, not {expected}")
    return Run(reading + closing, reading_cpu + closing_cpu, 0), closing, size


def _time_action(job, action, minute, rows):
    started_at, cpu = time.perf_counter(), job.get_cpu_seconds()
    action()
    counts = job.wait_for_rows(minute, rows)
    return time.perf_counter() - started_at, job.get_cpu_seconds() - cpu, counts


def measure(start, broker, cluster, messages, keys, rounds):
    started_at = time.perf_counter()
    with start_job(start, broker, cluster, window=60, delay=60 * DELAY_MINUTES) as job:
        job.write_minute(0)
        job.close_minute(0)
        job.wait_for_rows(0)
        submitting = time.perf_counter() - started_at
        results = [run_round(job, 10 * n, messages, keys) for n in range(1, rounds + 1)]
    runs, closing, sizes = zip(*results, strict=True)
    rate = messages / median(run.seconds for run in runs)
    note = (
        f"{messages:,} messages at {rate:,.0f} a second; {median(closing):.1f} s of the time "
        f"closes the window; {submitting:.0f} s more from submitting to a first row"
    )
    return summarize_runs(runs, stored=median(sizes), messages=messages, keys=keys, note=note)


def compare_throughput(scale):
    messages = scale.get_row_count(int(os.environ.get("FLINK_BENCH_MESSAGES", 20_000_000)))
    messages = max(1, messages // KEYS[-1]) * KEYS[-1]  # Every key then has the same count.
    rounds = scale.get_round_count(int(os.environ.get("FLINK_BENCH_ROUNDS", 3)))
    download_sql_jars()
    with start_servers() as (broker, cluster):
        results = {
            f"{name}, {keys:,} keys": measure(start, broker, cluster, messages, keys, rounds)
            for keys in KEYS
            for name, start in JOBS.items()
        }
    if not scale.tiny:
        flink_sizing.publish(results)
    return results


def measure_delay(start, broker, cluster, partitions, windows=15):
    """How long after its window's end each row comes, with steady traffic in every partition."""
    users, delays, first_row_at = defaultdict(set), [], None
    with start_job(start, broker, cluster, LIVE_WINDOW_SECONDS, 0, partitions) as job:
        while len(delays) < windows:
            second, written = job.write_now(partitions)
            users[second - second % LIVE_WINDOW_SECONDS].update(written)
            for window, _, estimate in job.poll_rows():
                if estimate != len(users[window]):
                    raise SystemExit(
                        f"the count at {window} is {estimate}, not {len(users[window])}"
                    )
                # Windows that ended before the first row came have waited for the job to start.
                first_row_at, end = first_row_at or time.time(), window + LIVE_WINDOW_SECONDS
                if end > first_row_at:
                    delays.append(Run(time.time() - end, 0, 0))
    return summarize_runs(delays)


def compare_delay(scale):
    download_sql_jars()
    contenders = ("cvm-beam", 4), ("cvm-beam", 32), ("Flink SQL", 4)
    with start_servers() as (broker, cluster):
        return {
            f"{name}, {partitions} partitions": measure_delay(
                JOBS[name], broker, cluster, partitions
            )
            for name, partitions in contenders
        }


CASES = [
    Case(
        name="flink-sql",
        description="A backlog of JSON messages with distinct ids, on Flink with two task managers",
        run=compare_throughput,
        compare=[(f"cvm-beam, {keys:,} keys", f"Flink SQL, {keys:,} keys") for keys in KEYS],
        quick=False,
    ),
    Case(
        name="flink-delay",
        description="A live topic on Flink, from the end of a window to its row",
        run=compare_delay,
        compare=[
            ("cvm-beam, 4 partitions", "Flink SQL, 4 partitions"),
            ("cvm-beam, 32 partitions", "cvm-beam, 4 partitions"),
        ],
        quick=False,
    ),
]
