"""Our peers in the Kafka cases: `kafka_jobs.py NAME ADDRESS TOPIC EVENTS OUTPUT`.

Each writes its counts by window and key to OUTPUT, and makes only its own imports.
"""

import json
import sys
import tempfile
import uuid
from collections import defaultdict
from functools import partial
from pathlib import Path

PARTITIONS = 4
WINDOW_MS = 60_000
BARE = "bare poll loop, kafka-python"
LIBRDKAFKA = "bare poll loop, librdkafka"


def _poll_records(address, topic, events):
    """kafka-python at its fastest: no group, checksums or metrics, and the best batch size."""
    from kafka import KafkaConsumer, TopicPartition

    consumer = KafkaConsumer(
        bootstrap_servers=address,
        auto_offset_reset="earliest",
        check_crcs=False,
        metrics_enabled=False,
        max_poll_records=250,
    )
    consumer.assign([TopicPartition(topic, number) for number in range(PARTITIONS)])
    while events:
        for records in consumer.poll(1000).values():
            events -= len(records)
            yield records
    consumer.close()


def poll_kafka_python(*source):
    for _ in _poll_records(*source):
        pass
    return {}


def poll_librdkafka(address, topic, events):
    """confluent-kafka at its fastest: it takes batches, and never looks at a message."""
    from confluent_kafka import Consumer, TopicPartition

    settings = {"bootstrap.servers": address, "group.id": "unused", "enable.auto.commit": False}
    consumer = Consumer({**settings, "fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100})
    consumer.assign([TopicPartition(topic, number, 0) for number in range(PARTITIONS)])
    while events:
        events -= len(consumer.consume(min(events, 250), 1))
    consumer.close()
    return {}


def count_with_sets(*source):
    users, loads = defaultdict(set), json.loads
    for records in _poll_records(*source):
        for record in records:
            event = loads(record.value)
            users[event["ts"] // WINDOW_MS * WINDOW_MS, event["page"]].add(event["user"])
    return {group: len(seen) for group, seen in users.items()}


def count_with_quix(windowed, address, topic, events):
    """With Quix's own windows; or, faster but with no recovery, sketches in a plain dict."""
    from datasketches import update_theta_sketch
    from quixstreams import Application
    from quixstreams.dataframe.windows import Collect

    sketches = defaultdict(partial(update_theta_sketch, 12))

    def add(event):
        sketches[event["ts"] // WINDOW_MS * WINDOW_MS, event["page"]].update(event["user"])

    def add_window(window, key, timestamp, headers):
        update = sketches[window["start"], key.decode()].update
        for user in window["users"]:
            update(user)

    def count_down(*_):
        nonlocal events
        events -= 1
        if not events:
            app.stop()

    with tempfile.TemporaryDirectory() as state:
        app = Application(
            address,
            consumer_group=uuid.uuid4().hex,
            auto_offset_reset="earliest",
            state_dir=state,
            use_changelog_topics=False,
            on_message_processed=count_down,
            consumer_extra_config={"fetch.queue.backoff.ms": 10},
            loglevel="ERROR",
        )
        frame = app.dataframe(app.topic(topic, timestamp_extractor=lambda e, *_: e["ts"]))
        if windowed:
            # The messages are keyed by page already, so it need not repartition.
            windows = frame.tumbling_window(WINDOW_MS).agg(users=Collect("user"))
            windows.final().update(add_window, metadata=True)
        else:
            frame.update(add)
        app.run()
    return {group: sketch.get_estimate() for group, sketch in sketches.items()}


JOBS = {
    BARE: poll_kafka_python,
    LIBRDKAFKA: poll_librdkafka,
    "loop with json.loads and sets": count_with_sets,
    "Quix Streams, its windows": partial(count_with_quix, True),
    "Quix Streams, no state": partial(count_with_quix, False),
}


def main(name, address, topic, events, output):
    counts = JOBS[name](address, topic, int(events))
    Path(output).write_text(json.dumps([[*group, count] for group, count in counts.items()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
