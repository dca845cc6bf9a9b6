"""Runs `cvm-beam stream` with no flag but the group, and compares its rows with `count` on a dump.

The broker restarts, producers pause and then flush their buffers, and some of their clocks are
wrong. `make soak` runs this first. Alone, `python -m tests.kafka.soak_defaults` takes about three
minutes; an argument gives the seconds of traffic.
"""

import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from tests.kafka.broker import Broker
from tests.kafka.running import StreamProcess, build_stream_arguments

QUERY = ["--by", "page", "--time", "ts", "--window", "2s"]
PARTITION_COUNT = 3
# The error of each producer's clock, in seconds.
CLOCK_SKEWS = 0, 0, 0, 10, -45, -3 * 3600, -365 * 86_400
MAX_PAUSE_SECONDS = 45
RESTART_INTERVAL_SECONDS = 120
MAX_MEMORY_GROWTH_BYTES = 32 << 20


def produce_events(broker, topic, seed, stop):
    rng, producer = random.Random(seed), broker.producer(message_timeout_ms=0)
    buffers, paused_until = [[] for _ in CLOCK_SKEWS], [0.0] * len(CLOCK_SKEWS)
    while True:
        is_stopping, now = stop.wait(0.05), time.time()
        for index, (skew, buffer) in enumerate(zip(CLOCK_SKEWS, buffers, strict=True)):
            buffer.append(
                {"user": rng.randrange(10**6), "page": rng.choice("ab"), "ts": now + skew}
            )
            if now >= paused_until[index] or is_stopping:
                for event in buffer:
                    producer.produce(topic, json.dumps(event), partition=index % PARTITION_COUNT)
                buffer.clear()
                if rng.random() < 0.003:
                    paused_until[index] = now + rng.uniform(0, MAX_PAUSE_SECONDS)
        producer.poll(0)
        if is_stopping:
            assert producer.flush(300) == 0
            return


def get_last_rows(rows):
    """`count` also writes the coverage of its run, which a stream does not have."""
    return {(row["window_start"], row["page"]): row | {"run_coverage": None} for row in rows}


def count_dump(broker, topic, path):
    path.write_bytes(b"".join(message.value() + b"\n" for message in broker.consume(topic)))
    command = [sys.executable, "-m", "cvm_beam", "count", path, "--value", "user", *QUERY]
    lines = subprocess.check_output([*command, "--format", "jsonl"]).splitlines()
    return get_last_rows(map(json.loads, lines))


def run_job(broker, directory, seconds, seed):
    topic, stop = broker.create_topic(PARTITION_COUNT), threading.Event()
    producer = threading.Thread(
        target=produce_events, args=(broker, topic, seed, stop), daemon=True
    )
    producer.start()
    memory_samples, restart_count = [], 0
    arguments = build_stream_arguments(broker, topic, *QUERY, "--group", "defaults")
    with StreamProcess(directory, arguments) as job:
        job.wait_for(len)
        deadline = time.monotonic() + seconds
        next_restart = time.monotonic() + min(seconds / 3, RESTART_INTERVAL_SECONDS)
        while time.monotonic() < deadline:
            assert job.process.poll() is None, job.log.read_text()
            memory_samples.append(
                1024
                * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(job.process.pid)]))
            )
            if time.monotonic() >= next_restart:
                broker.restart()
                restart_count += 1
                next_restart = time.monotonic() + RESTART_INTERVAL_SECONDS
            time.sleep(1)
        stop.set()
        producer.join()
        expected = count_dump(broker, topic, directory / "dump.jsonl")
        # The last windows close once the topic has been idle. This fails unless all rows match.
        rows = job.wait_for(lambda rows: time.sleep(1) or get_last_rows(rows) == expected)
    third = max(1, len(memory_samples) // 3)
    growth = max(memory_samples[-third:]) - max(memory_samples[:third])
    assert growth < MAX_MEMORY_GROWTH_BYTES, f"memory grew by {growth:,} bytes"
    return {
        "broker_restarts": restart_count,
        "windows_and_keys": len(expected),
        "corrections": len(rows) - len(expected),
        "memory_growth_bytes": growth,
    }


def run_soak(directory, seconds, seed=1):
    """Returns the run's statistics, or raises AssertionError."""
    (directory / "broker").mkdir(parents=True)
    broker = Broker(directory / "broker")
    broker.run_script("start")
    try:
        return run_job(broker, directory, seconds, seed)
    finally:
        broker.run_script("clean")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        print(run_soak(Path(temporary_directory), float(sys.argv[1]) if sys.argv[1:] else 100))
