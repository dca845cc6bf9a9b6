"""A month of 2M events and 100,000 keys: restarts and cumulative days."""

import contextlib
import functools
import sys
import tempfile
import uuid
from pathlib import Path

import numpy as np
import pyarrow.csv

from benchmarks.speed.harness import Case, run_alternately, summarize_runs, time_command
from benchmarks.speed.kafka_case import MAIN, START_MS, USERS, start_broker
from benchmarks.speed.kafka_jobs import PARTITIONS
from benchmarks.speed.last_release import LAST_RELEASE, get_last_release_command

EVENTS, KEYS, DAYS, DAY_MS = 2_000_000, 100_000, 30, 86_400_000
WITH, WITHOUT = "with --state", "without"


@contextlib.contextmanager
def produce_month(scale):
    """Gives the broker, the topic, and each event's day, key and user."""
    events, generator = scale.get_row_count(EVENTS), np.random.default_rng(1)
    pages = generator.integers(scale.get_row_count(KEYS), size=events)
    users, millis = (
        generator.integers(USERS, size=events),
        np.arange(events) * DAYS * DAY_MS // events,
    )
    with start_broker() as broker:
        topic = broker.create_topic(PARTITIONS)
        _produce_events(broker, topic, millis, pages, users)
        yield broker, topic, (millis // DAY_MS, pages, users)
        broker.delete_topic(topic)


def _produce_events(broker, topic, millis, pages, users):
    producer = broker.producer(linger_ms=100, batch_size=16_384)
    columns = (START_MS + millis).tolist(), pages.tolist(), users.tolist()
    for index, event in enumerate(zip(*columns, strict=True)):
        message = b'{"ts": %d, "page": "page-%d", "user": "user-%d"}' % event
        producer.produce(topic, message, partition=event[1] % PARTITIONS)
        while not index % 10_000 and len(producer) > 50_000:
            producer.poll(0.01)
    producer.flush()


def _run_stream(python, broker, topic, output, *flags):
    command = f"stream --kafka {broker.address} --topic {topic} --value user --by page --time ts"
    return time_command([*python, "-c", MAIN, *command.split(), "--output", output, *flags])


def _check_total(name, output, expected):
    total = pyarrow.csv.read_csv(output)["estimate"].to_numpy().sum()
    output.unlink()
    if total != expected:
        raise SystemExit(f"the counts of {name} add up to {total}, not {expected}")


def measure_restarts(scale):
    """Each timed run resumes a consumer group whose topic has one new message."""
    with (
        produce_month(scale) as (broker, topic, (_, pages, users)),
        tempfile.TemporaryDirectory() as directory,
    ):
        expected = len(np.unique(pages * USERS + users))

        def run_job(name, *flags):
            _produce_events(broker, topic, np.array([DAYS * DAY_MS - 1]), pages[:1], users[:1])
            output = Path(directory, "month.csv")
            flags = "--window", "month", "--until-end", *flags
            run = _run_stream([sys.executable], broker, topic, output, *flags)
            _check_total(name, output, expected)
            return run

        state = Path(directory, "state")
        jobs = {
            WITH: functools.partial(run_job, WITH, "--group", uuid.uuid4().hex, "--state", state),
            WITHOUT: functools.partial(run_job, WITHOUT, "--group", uuid.uuid4().hex),
        }
        run_alternately(jobs, 1)  # The first run of each group reads the whole month.
        runs = run_alternately(jobs, scale.get_round_count(3))
        stored = sum(path.stat().st_size for path in state.iterdir())
    return {WITH: summarize_runs(runs[WITH], stored=stored), WITHOUT: summarize_runs(runs[WITHOUT])}


def measure_cumulative_days(scale):
    with (
        produce_month(scale) as (broker, topic, (days, pages, users)),
        tempfile.TemporaryDirectory() as directory,
    ):
        # A key's user counts on every day of January from the first on which they came.
        expected = int((31 - days[np.unique(pages * USERS + users, return_index=True)[1]]).sum())

        def run(name, python):
            flags = "--window", "month", "--cumulative", "--until-end"
            timed = _run_stream(
                python, broker, topic, output := Path(directory, "days.csv"), *flags
            )
            _check_total(name, output, expected)
            return timed

        ours = [run("cvm-beam", [sys.executable]) for _ in range(scale.get_round_count(3))]
        released = [run(LAST_RELEASE, get_last_release_command())]  # It takes over a minute.
    return {"cvm-beam": summarize_runs(ours), LAST_RELEASE: summarize_runs(released)}


_MONTH = "an open month of 2M events and 100,000 keys"
CASES = [
    Case(
        "kafka-restart",
        f"`stream`, a restart in {_MONTH}",
        measure_restarts,
        [(WITH, WITHOUT)],
    ),
    Case(
        "kafka-cumulative",
        f"`stream`, cumulative days over {_MONTH}",
        measure_cumulative_days,
        [("cvm-beam", LAST_RELEASE)],
        quick=False,
    ),
]
