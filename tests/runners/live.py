"""A topic that pipelines/kafka_windows.py counts while the test goes on writing to it."""

import json
import math
from collections import Counter
from time import sleep

from cvm_beam import Sketch
from tests.kafka.broker import create_unique_name, wait_for
from tests.runners.events import HOUR, create_events, group_users_by_window, parse_seconds
from tests.runners.processes import TIMEOUT_SECONDS

PIPELINE = "pipelines/kafka_windows.py"
EVENTS = create_events()
WINDOW = 6 * HOUR
AFTER_LAST_WINDOW = parse_seconds(EVENTS[-1]) + WINDOW + HOUR


def compute_expected_rows(size=4096, windows="fixed"):
    """{(start, end, channel): (estimate, lower, upper, exact)}."""
    rows = {}
    for identity, users in group_users_by_window(EVENTS, windows).items():
        sketch = Sketch(size)
        sketch.update(sorted(users))
        lower, upper = sketch.bounds()
        rows[identity] = (
            round(sketch.estimate()),
            math.floor(lower),
            math.ceil(upper),
            sketch.is_exact,
        )
    return rows


def parse_row(line):
    row = json.loads(line)
    identity = parse_seconds(row, "window_start"), parse_seconds(row, "window_end"), row["channel"]
    return identity, (row["estimate"], row["lower"], row["upper"], row["exact"])


def get_read_offsets(broker, group, topic):
    """Returns how far each partition had been read at the last commit."""
    offsets = broker.committed(group, topic)
    for partition in offsets:
        if metadata := (broker.metadata(group, topic, partition) or "").rstrip("\0"):
            offsets[partition] = json.loads(metadata)["read"]
    return offsets


class LiveTopic:
    def __init__(self, broker, partitions=3, idle_timeout=2):
        self._broker, self._expected = broker, compute_expected_rows()
        self._topic, self._output = broker.create_topic(partitions), broker.create_topic(2)
        self._group, self._ends, self._sent, self._now = create_unique_name("g"), Counter(), 0, 0
        self.arguments = [
            *("--bootstrap_servers", broker.address, "--group", self._group),
            *("--topic", self._topic, "--output_topic", self._output),
            *("--value", "user", "--by", "channel", "--time", "time"),
            *("--window_seconds", WINDOW, "--idle_timeout_seconds", idle_timeout),
        ]

    def send(self, until, partitions=1):
        """Stops inside a burst, so that a window stays open with some of its users counted.

        Use two partitions only while no job reads: an idle one cannot hold a window open.
        """
        events = EVENTS[self._sent : until]
        for partition in range(partitions):
            self._produce(events[partition::partitions], partition)
        self._sent, self._now = until, parse_seconds(events[-1])

    def advance_partition(self, partition):
        """Takes one partition to a time after the last window."""
        self._produce(
            [{"time": AFTER_LAST_WINDOW, "channel": "web", "user": "uncounted"}] * 32, partition
        )

    def _produce(self, events, partition):
        self._broker.produce(self._topic, events, partition)
        self._ends[partition] += len(events)

    def wait_for_closed_windows(self, job):
        """No row may ever be wrong or early, though a replay may repeat one."""
        closed = {
            identity: row for identity, row in self._expected.items() if identity[1] < self._now
        }
        assert closed

        def has_all_rows():
            job.check_running()
            sleep(0.3)
            rows = [parse_row(message.value()) for message in self._broker.consume(self._output)]
            wrong = [(at, row, closed.get(at)) for at, row in rows if closed.get(at) != row]
            assert not wrong, f"(identity, row, expected row): {wrong}"
            return dict(rows) == closed

        wait_for(has_all_rows, TIMEOUT_SECONDS)

    def wait_for_commits(self, job):
        def has_committed():
            job.check_running()
            sleep(0.3)
            offsets = get_read_offsets(self._broker, self._group, self._topic)
            return {number: at for number, at in offsets.items() if at} == self._ends

        wait_for(has_committed, TIMEOUT_SECONDS)

    def finish(self, job):
        self.advance_partition(0)
        self._now = AFTER_LAST_WINDOW
        self.wait_for_closed_windows(job)
        assert self._sent == len(EVENTS) and all(end < self._now for _, end, _ in self._expected)
        self.wait_for_commits(job)
