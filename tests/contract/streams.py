"""Runs of `cvm-beam stream` with a consumer group, for record.py and test_streams.py."""

import contextlib
from datetime import timedelta

from confluent_kafka import TopicCollection, admin

from tests.contract.scenarios import (
    EVENTS,
    HOURLY,
    MEASURES,
    NONCANONICAL_EVENTS,
    START_TIME,
    USERS,
    read_json_lines,
    run_command,
)

PARTITIONS = (0, 1)
STREAM_EVENTS = EVENTS + NONCANONICAL_EVENTS
CLOSING_TIME = START_TIME + timedelta(days=1)
# Enough later messages to advance each partition's watermark past every window of STREAM_EVENTS.
CLOSING_EVENTS = [EVENTS[0] | {"page": "/closing", "ts": CLOSING_TIME.isoformat()}] * 64

# name: the flags of `stream`. A name that starts with "state" also gets `--state`.
STREAMS = {
    "resume": HOURLY,
    "resume-sliding": ["--window", "2h", "--every", "1h"],
    "state": HOURLY,
    "state-measures": [*HOURLY, *MEASURES],
    "state-compact": [*HOURLY, "--compact"],
    "state-values": [*HOURLY, "--keep-values"],
    "state-sessions": ["--by", "page", "--session-gap", "20m"],
}


class StreamJob:
    """The stored state names the topic and the group, so both have a fixed name."""

    def __init__(self, broker, name, directory):
        self.broker, self.directory = broker, directory
        self.topic = self.group = f"contract-{name}"
        self.state_directory = directory / "state" if name.startswith("state") else None
        self._flags = STREAMS[name]

    @contextlib.contextmanager
    def create_topic(self):
        """Yields the topic's id, as the resume state spells it."""
        self.broker.create_topic(len(PARTITIONS), name=self.topic)
        try:
            yield self._get_topic_id()
        finally:
            self.broker.delete_topic(self.topic)

    def _get_topic_id(self):
        client = admin.AdminClient({"bootstrap.servers": self.broker.address})
        description = client.describe_topics(TopicCollection([self.topic]))[self.topic].result(60)
        return str(description.topic_id).replace("+", "-").replace("/", "_")

    def produce_events(self, events):
        for partition in PARTITIONS:
            self.broker.produce(self.topic, events[partition :: len(PARTITIONS)], partition)

    def run_to_end(self, output_name):
        """Returns the last row of each window and key, without those of CLOSING_EVENTS."""
        output = self.directory / output_name
        run_command(
            *("stream", "--kafka", self.broker.address, "--topic", self.topic, "--until-end"),
            *("--group", self.group, *USERS, *self._flags, "--keep-sketch", "--output", output),
            *("--late-rows", self.directory / "late.jsonl"),
            *(("--state", self.state_directory) if self.state_directory else ()),
        )
        key_columns = ("window_start", "window_end", "page", "measure", "level")
        last_rows = {
            repr([row.get(column) for column in key_columns]): row
            for row in read_json_lines(output)
            if row["window_start"].startswith(START_TIME.date().isoformat())
        }
        return [last_rows[key] for key in sorted(last_rows)]
