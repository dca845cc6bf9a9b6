"""JSON in Kafka to windowed counts, on a real broker. Whole processes are timed."""

import contextlib
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import venv
from datetime import datetime
from pathlib import Path

from benchmarks.speed.harness import Case, run_alternately, summarize_runs, time_command
from benchmarks.speed.kafka_jobs import BARE, JOBS, LIBRDKAFKA, PARTITIONS, WINDOW_MS
from benchmarks.speed.last_release import LAST_RELEASE, get_last_release_command

QUIX = "quixstreams==3.28.1"
USERS, WINDOWS = 1_000_000, 5
START_MS = 1_767_225_600_000
STREAM_CLIENTS = {"cvm-beam": "kafka-python", "cvm-beam, confluent-kafka": "confluent-kafka"}
QUIX_WINDOWS = "Quix Streams, its windows"  # It is slow, so it runs once.
_EVENT = b'{"ts": %d, "page": "page-%d", "user": "user-%d", "referrer": "/search?q=beam"}'
MAIN = "import sys; from cvm_beam.cli.main import main; sys.exit(main())"


def install_quix():
    """Quix Streams pins versions of its own, so it gets an environment of its own."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cvm-beam")
    environment = cache / QUIX.replace("==", "-")
    if not (environment / "installed").exists():
        venv.create(environment, clear=True, symlinks=True, with_pip=True)
        install = [environment / "bin/pip", "install", "-q"]
        subprocess.run([*install, QUIX, "numpy"], check=True)
        # The wheel of datasketches for 3.13 uses the stable ABI, so it loads in 3.14.
        packages = next(environment.glob("lib/python*/site-packages"))
        wheel = "--python-version=3.13", "--only-binary=:all:", "--no-deps", "datasketches"
        subprocess.run([*install, "--target", packages, *wheel], check=True)
        (environment / "installed").touch()
    return environment / "bin/python"


@contextlib.contextmanager
def start_broker():
    from tests.kafka.broker import Broker, Cluster

    if address := os.environ.get("CVM_BEAM_TEST_KAFKA"):
        yield Cluster(address)
        return
    with tempfile.TemporaryDirectory() as directory:
        broker = Broker(Path(directory))
        broker.run_script("start")
        try:
            yield broker
        finally:
            broker.run_script("clean")


def fill_topic(broker, events, keys, codec, closing):
    """Returns the topic, its number of messages, and the true counts by window and key."""
    import numpy as np

    generator = np.random.default_rng(1)
    pages, users = generator.integers(keys, size=events), generator.integers(USERS, size=events)
    millis = START_MS + np.arange(events) * WINDOWS * WINDOW_MS // events
    distinct = np.unique(((millis - START_MS) // WINDOW_MS * keys + pages) * USERS + users)
    groups, counts = np.unique(distinct // USERS, return_counts=True)
    expected = {
        (START_MS + group // keys * WINDOW_MS, f"page-{group % keys}"): count
        for group, count in zip(groups.tolist(), counts.tolist(), strict=True)
    }
    messages = zip(millis.tolist(), pages.tolist(), users.tolist(), strict=True)
    # Quix closes a key's window only on a later message of that key.
    closing_messages = [
        (START_MS + (WINDOWS + 1) * WINDOW_MS, page, 0) for page in range(keys * closing)
    ]
    topic = broker.create_topic(PARTITIONS)
    # Batches of 16 KB, as Java's producer makes by default.
    producer = broker.producer(linger_ms=100, batch_size=16_384, compression_type=codec)
    for number, event in enumerate(itertools.chain(messages, closing_messages)):
        headers = [("trace", b"%016x" % number), ("source", b"web")]
        page = event[1]
        producer.produce(
            topic, _EVENT % event, b"page-%d" % page, page % PARTITIONS, headers=headers
        )
        while not number % 10_000 and len(producer) > 50_000:
            producer.poll(0.01)
    producer.flush()
    if sum(broker.get_end_offset(topic, number) for number in range(PARTITIONS)) != events + len(
        closing_messages
    ):
        raise SystemExit("the broker did not take every message")
    return topic, events + len(closing_messages), expected


def run_stream(python, client, address, topic, output):
    command = f"stream --kafka {address} --topic {topic} --value user --by page --time ts"
    command += f" --window 1m --until-end --kafka-client {client}"
    run = time_command([*python, "-c", MAIN, *command.split(), "--output", output])
    start = functools.cache(lambda text: round(datetime.fromisoformat(text).timestamp() * 1000))
    rows = map(json.loads, output.read_text().splitlines())
    return run, [(start(row["window_start"]), row["page"], row["estimate"]) for row in rows]


def run_once(name, address, topic, messages, expected):
    with tempfile.TemporaryDirectory() as directory:
        output = Path(directory, "counts.jsonl")
        if name in STREAM_CLIENTS:
            run, rows = run_stream([sys.executable], STREAM_CLIENTS[name], address, topic, output)
        elif name == LAST_RELEASE:
            run, rows = run_stream(
                get_last_release_command(), "kafka-python", address, topic, output
            )
        else:
            python = install_quix() if name.startswith("Quix") else sys.executable
            script = Path(__file__).with_name("kafka_jobs.py")
            run = time_command([python, script, name, address, topic, messages, output])
            rows = json.loads(output.read_text())
    if name not in (BARE, LIBRDKAFKA):  # These end only when they have had every message.
        check_rows(name, [row for row in rows if row[0] < START_MS + WINDOWS * WINDOW_MS], expected)
    return run


def check_rows(name, rows, expected):
    """Small counts must be exact, and the others within about four standard errors."""
    counts = {(start, key): count for start, key, count in rows}
    if len(rows) != len(expected):
        raise SystemExit(f"{name} gave {len(rows)} rows, not {len(expected)}")
    for group, count in expected.items():
        if abs(counts.get(group, 0) / count - 1) > (0.06 if count > 4000 else 0):
            raise SystemExit(f"{name} gave {counts.get(group)} for {group}, not {count}")


def measure_jobs(names, events, keys, codec, scale):
    if scale.tiny:
        names = [name for name in names if not name.startswith("Quix")]
    with start_broker() as broker:
        source = fill_topic(
            broker, scale.get_row_count(events), keys, codec, closing=QUIX_WINDOWS in names
        )
        jobs = {name: functools.partial(run_once, name, broker.address, *source) for name in names}
        slow = {name: [jobs.pop(name)()] for name in names if name == QUIX_WINDOWS}
        runs = run_alternately(jobs, scale.get_round_count(3)) | slow
        broker.delete_topic(source[0])
    return {name: summarize_runs(runs[name]) for name in names}


def _create_case(name, description, events, keys, codec="none"):
    run = functools.partial(
        measure_jobs, ["cvm-beam", LAST_RELEASE, LIBRDKAFKA], events, keys, codec
    )
    return Case(name, f"`stream`, {description}", run, [("cvm-beam", LIBRDKAFKA)])


CASES = [
    _create_case("kafka-plain", "3M JSON messages with keys and headers", 3_000_000, 10),
    _create_case("kafka-zstd", "3M JSON messages compressed with zstd", 3_000_000, 10, "zstd"),
    _create_case("kafka-keys", "2M JSON messages by 50,000 keys", 2_000_000, 50_000),
    Case(
        "kafka-peers",
        "`stream`, 800,000 JSON messages, beside other ways to count them",
        functools.partial(measure_jobs, [*STREAM_CLIENTS, *JOBS], 800_000, 10, "none"),
        [
            ("cvm-beam", BARE),
            ("cvm-beam", "loop with json.loads and sets"),
            ("cvm-beam", QUIX_WINDOWS),
        ],
        quick=False,
    ),
]
