"""Kills `cvm-beam stream` again and again while brokers fail, and then checks every window.

Run it with `make soak`, which runs soak_defaults.py first.
Several lanes each keep one job alive on a group of their own. A job is
forked from a process that has done its imports, which would otherwise take most of the time.
Every other lane has a state directory, late events, and a topic that is cut behind its commits.
The seed fixes the events, the faults and the delays before each kill, but not the scheduler.
"""

import argparse
import contextlib
import gc
import importlib
import itertools
import json
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

from confluent_kafka import KafkaException

from cvm_beam.cli.main import main as command
from tests.kafka.replicated import BROKERS, Replicated
from tests.kafka.running import event

FORK = multiprocessing.get_context("fork")
WINDOWS = "--window 30s --every 10s", "--window 10s", "--window 2m --every 20s --cumulative"
CLIENTS = "kafka-python", "confluent-kafka"
KILLS_PER_FAULT = 50
EVENT_TIME_SPEEDUP = 20
TIMEOUT_SECONDS = 30
LATENESS_SECONDS = 900  # Long enough that events are late even for a job on a busy machine.


class Lane:
    def __init__(self, number, directory):
        self.number, self.directory = number, directory / f"lane-{number}"
        self.directory.mkdir()
        self.rows, self.expected, self.log = (
            self.directory / n for n in ("rows.jsonl", "expected", "log")
        )
        self.rows.touch()
        self.group, self.has_state = f"lane-{number}", number % 2 == 1
        self.inbox = FORK.SimpleQueue()

    def run(self, address, kills, seed, killed):
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # Exiting ends its job too.
        rng, counts = random.Random(f"{seed} {self.number}"), Counter()
        topic, whole_topic = self.inbox.get()
        count = f"stream --kafka {address} --value user --by page --time ts "
        count += f"--size 32 --keep-sketch --format jsonl {WINDOWS[self.number % len(WINDOWS)]}"
        live = f"{count} --topic {topic} --group {self.group} --early 200ms --idle-timeout 1h"
        if self.has_state:
            live += f" --state {self.directory / 'state'} --allowed-lateness {LATENESS_SECONDS}s"
        live += f" --output {self.rows} --kafka-client"
        while counts["kills"] < kills:
            size = self.rows.stat().st_size
            job = self._start(f"{live} {rng.choice(CLIENTS)}")
            # Most are killed after they have closed a window, and some at any row or as they start.
            marker = rng.choices([b'"final":true', b"{", b""], [7, 2, 1])[0]
            deadline = time.monotonic() + TIMEOUT_SECONDS
            while marker not in self._read_output_from(size) and time.monotonic() < deadline:
                if not job.is_alive():
                    break
                time.sleep(0.05)
            time.sleep(rng.uniform(0, 2))
            job.kill()
            job.join()
            if job.exitcode == -signal.SIGKILL:
                counts.update(kills=1, kills_after_output=self.rows.stat().st_size > size)
                counts["kills_with_state"] += self.has_state
                with killed.get_lock():
                    killed.value += 1
            else:
                last = self.log.read_text().splitlines()[-1]
                assert "cannot reach Kafka" in last, f"lane {self.number}: {last}"
                counts["launches_refused_in_an_outage"] += 1
        self.inbox.get()  # The topic has stopped growing.
        for arguments in (
            f"{live} {CLIENTS[0]}",
            f"{count} --topic {whole_topic} --output {self.expected}",
        ):
            job = self._start(f"{arguments} --until-end")
            job.join()
            assert job.exitcode == 0, self.log.read_text().splitlines()[-1]
        (self.directory / "counts").write_text(json.dumps(counts + self._compare()))

    def _read_output_from(self, size):
        with self.rows.open("rb") as file:
            file.seek(size)
            return file.read().replace(b" ", b"")

    def _start(self, arguments):
        def run():
            os.dup2(os.open(self.log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
            sys.exit(command(arguments.split()))

        job = FORK.Process(target=run, daemon=True)
        job.start()
        return job

    def _compare(self):
        def get_identity(row):
            return row["window_start"], row["window_end"], row["page"]

        expected = {
            get_identity(row): row
            for row in map(json.loads, self.expected.read_text().splitlines())
        }
        counts, last, complete = Counter(windows=len(expected)), {}, set()
        for row in map(json.loads, self.rows.read_text().splitlines()):
            is_final, key = row.pop("final"), get_identity(row)
            if self.has_state:
                counts["corrected"] += key in complete and row != last[key]
                counts["wrong"] += key in complete and not is_final
            else:
                counts["written_again"] += is_final and key in complete
                counts["wrong"] += (is_final or key in complete) and row != expected.get(key)
            last[key] = row
            if is_final:
                complete.add(key)
        counts["wrong"] += sum(last.get(key) != expected.get(key) for key in {*expected, *last})
        return counts


def produce(cluster, topic, late_topics, seed, done, failures):
    """Events that are out of order by up to 4 s, which is within the jobs' delay.

    The `late_topics` also get events that are late, but within the allowed lateness.
    """
    producer = cluster.producer(enable_idempotence=True, linger_ms=50, message_timeout_ms=0)
    rng = random.Random(seed)

    def send(topics, message, partition):
        for name in topics:
            producer.produce(
                name,
                json.dumps(message),
                partition=partition,
                on_delivery=lambda error, _: error and failures.append(error),
            )

    for second in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
        for partition in (0, 0, 0, 1, 2):
            each = event(rng.randrange(400), second + rng.randrange(5), page=second % 2)
            send([topic, *late_topics], each, partition)
        if second % 3 == 0:
            late = event(f"late{second}", second - rng.randrange(LATENESS_SECONDS), page=0)
            send(late_topics, late, 0)
        producer.poll(0)
        time.sleep(1 / EVENT_TIME_SPEEDUP)
    if producer.flush(300):
        failures.append("some events were never delivered")


def delete_committed_records(cluster, topics_by_group, done, cut_to):
    """Deletes all that each group has committed, as the shortest possible retention would."""
    while not done.wait(1):
        for group, topic in topics_by_group.items():
            with contextlib.suppress(KafkaException, TimeoutError):  # A broker may be away.
                for partition, offset in cluster.committed(group, topic).items():
                    cluster.delete_records(topic, partition, offset)
                    cut_to[topic, partition] = offset


def inject_fault(cluster, topic, rng):
    fault, node = rng.choice(["kill", "restart", "freeze"]), rng.choice(BROKERS)
    if fault == "freeze":
        cluster.signal(node, signal.SIGSTOP)
        try:
            time.sleep(8)  # Long enough to lose its partitions.
        finally:
            cluster.signal(node, signal.SIGCONT)
    else:
        cluster.signal(node) if fault == "kill" else cluster.run_script("stop", node)
        cluster.run_script("start", node)
    cluster.wait_until_in_sync(topic)
    return f"broker_{fault}s"


def preload_modules():
    modules = "cli.commands.stream", "kafka.local.feed"
    for name in (*modules, "kafka.clients.kafka_python", "kafka.clients.confluent"):
        importlib.import_module(f"cvm_beam.{name}")
    gc.freeze()


def soak(directory, kills, lane_count, seed):
    preload_modules()
    cluster, killed = Replicated(directory / "cluster"), FORK.Value("i")
    lanes, counts = [Lane(number, directory) for number in range(lane_count)], Counter()
    shares = [len(range(number, kills, lane_count)) for number in range(lane_count)]
    workers = [
        FORK.Process(target=lane.run, args=(cluster.address, share, seed, killed))
        for lane, share in zip(lanes, shares, strict=True)
    ]
    for worker in workers:
        worker.start()  # Before this process has threads, which a fork would not copy.
    done, failures, rng = threading.Event(), [], random.Random(seed)
    try:
        with cluster:
            topic, uncut, cut_to = cluster.create_replicated(), cluster.create_replicated(), {}
            cut = {lane.group: cluster.create_replicated() for lane in lanes if lane.has_state}
            jobs = {
                produce: (cluster, topic, [uncut, *cut.values()], seed, done, failures),
                delete_committed_records: (cluster, cut, done, cut_to),
            }
            threads = [threading.Thread(target=f, args=x, daemon=True) for f, x in jobs.items()]
            for thread in threads:
                thread.start()
            for lane in lanes:
                lane.inbox.put((cut[lane.group], uncut) if lane.has_state else (topic, topic))
            next_fault = min(KILLS_PER_FAULT, kills) // 2
            while killed.value < kills:
                assert all(worker.is_alive() for worker in workers), "a lane has failed"
                if killed.value >= next_fault:
                    counts[fault := inject_fault(cluster, topic, rng)] += 1
                    print(f"{killed.value} kills; {fault} {counts[fault]}", flush=True)
                    next_fault = killed.value + KILLS_PER_FAULT
                time.sleep(0.2)
            done.set()
            for thread in threads:
                thread.join()
            counts["records_cut"] = sum(cut_to.values())
            assert not failures, failures
            for lane in lanes:
                lane.inbox.put(None)
            for worker in workers:
                worker.join()
    finally:
        for worker in workers:
            worker.terminate()
            worker.join()
    for lane in lanes:
        counts.update(json.loads((lane.directory / "counts").read_text()))
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--lanes", type=int, default=6, help="jobs that run side by side")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--default-seconds", type=float, default=600, help="of the run with defaults"
    )
    args = parser.parse_args()
    # So that the brokers and the jobs are stopped too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    directory = Path(tempfile.mkdtemp(prefix="cvm-beam-soak-"))
    print(f"working in {directory}, which is kept if the soak fails", flush=True)
    # A separate process keeps the threads of its clients out of this one, which forks.
    command_line = [sys.executable, "-m", "tests.kafka.soak_defaults", str(args.default_seconds)]
    subprocess.run(command_line, check=True)
    counts = soak(directory, args.kills, args.lanes, args.seed)
    for name in sorted({*counts, "wrong"}):
        print(f"{name.replace('_', ' ')}: {counts[name]:,}")
    is_untried = args.lanes > 1 and not (counts["corrected"] and counts["records_cut"])
    if counts["wrong"] or not counts["windows"] or is_untried:
        return 1
    shutil.rmtree(directory)
    return 0


if __name__ == "__main__":
    sys.exit(main())
