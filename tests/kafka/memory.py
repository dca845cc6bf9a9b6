"""A topic in memory and a clock that the test moves, so that a job's rules can be tried quickly."""

import dataclasses
import json
from collections import Counter

from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.base import EARLIEST, LATEST, Consumer
from cvm_beam.kafka.local import counter
from cvm_beam.kafka.local.counter import ResultBlock
from cvm_beam.kafka.local.feed import create_feed, run_feed
from cvm_beam.kafka.messages import Messages, Partition
from cvm_beam.kafka.options import Clock, create_query_options
from cvm_beam.query import get_plan


class Crash(BaseException):
    """Ends a job where it stands, as `kill -9` does."""


class ManualClock(Clock):
    def __init__(self, seconds):
        self.seconds = seconds

    def now(self):
        return round(self.seconds * SECOND)

    def monotonic(self):
        return self.seconds

    def sleep(self, seconds):
        self.seconds += seconds


class MemoryTopic:
    """It is also the `Connection` to itself. `on_commit` is called before and after each commit."""

    servers = "memory:0"

    def __init__(self, clock, partitions=1, name="events"):
        self.clock, self.name = clock, name
        self.logs = {Partition(name, number): [] for number in range(partitions)}
        self.first = dict.fromkeys(self.logs, 0)
        self.open_from, self.commits, self.config = {}, {}, {}
        self.batch, self.on_commit = 1000, lambda: None

    def send(self, events, partition=0, stamp=None):
        """A list of dicts among the events is one message."""
        millis = round((self.clock.seconds if stamp is None else stamp) * 1000)
        log = self.logs[Partition(self.name, partition)]
        log += [(millis, json.dumps(each).encode()) for each in events]

    def create_consumer(self, group=None, read_committed=True):
        return _Consumer(self, self.commits.setdefault(group, {}), read_committed)

    def delete_committed(self, group="group"):
        for partition, commit in self.commits.get(group, {}).items():
            self.first[partition] = max(self.first[partition], commit.offset)


class _Consumer(Consumer):
    _library_error = NotImplementedError

    def __init__(self, topic, commits, read_committed):
        super().__init__(topic.servers, {}, None)
        self._topic, self._commits, self._read_committed = topic, commits, read_committed

    def list_partitions(self, topics):
        return list(self._topic.logs)

    def get_topic_ids(self, topics):
        return dict.fromkeys(topics, "id")

    def get_topic_configs(self, topics):
        return dict.fromkeys(topics, self._topic.config)

    def get_high_watermark(self, partition):
        return len(self._topic.logs[partition])

    def _list_offsets(self, partitions, millis):
        topic = self._topic
        if millis == EARLIEST:
            return {p: topic.first[p] for p in partitions}
        if millis == LATEST:
            hidden = topic.open_from if self._read_committed else {}
            return {p: hidden.get(p, self.get_high_watermark(p)) for p in partitions}
        return {
            p: offset
            for p in partitions
            for offset in reversed(range(topic.first[p], self.get_high_watermark(p)))
            if topic.logs[p][offset][0] >= millis
        }

    def _assign(self, offsets):
        pass

    def _pause_and_resume(self, paused, resumed):
        pass

    def poll(self, seconds, limit):
        topic, polled = self._topic, {}
        topic.clock.sleep(0.3)
        for partition, end in self.get_offsets(
            self.positions.keys() - self._paused, LATEST
        ).items():
            if (start := self.positions[partition]) < topic.first[partition]:
                raise errors.create_offset_error(partition, start)
            if offsets := range(start, min(end, start + topic.batch)):
                stamps, values = zip(*topic.logs[partition][start : offsets.stop], strict=True)
                nothing = [None] * len(offsets)
                columns = list(offsets), stamps, nothing, list(values), nothing
                polled[partition] = Messages.create(partition, *columns)
                self.positions[partition] = offsets.stop
        return dict(sorted(polled.items()))

    def get_commits(self, partitions):
        return {p: self._commits[p] for p in partitions if p in self._commits}

    def _commit(self, commits):
        self._topic.on_commit()
        self._commits.update(commits)
        self._topic.on_commit()

    def close(self):
        pass


def limit_closed_windows(monkeypatch, byte_count):
    monkeypatch.setattr(counter, "MAX_CLOSED_BYTES", byte_count)


class MemoryJob:
    """Runs one query repeatedly. `rows` and `late` collect the output of all its runs.

    `late_rows` gives it a destination for late messages.
    """

    def __init__(
        self, topic, query, early=None, lateness=None, state=None, late_rows=False, **options
    ):
        self._has_late_rows = late_rows
        self._topic, self._query, self._firing = topic, query, (early, lateness, state)
        self._options = {"group": "group", "clock": topic.clock} | options
        self.rows, self.late, self.on_rows = [], [], lambda: None

    def run(self, seconds=None, between_steps=lambda: None, **options):
        """Reads to the end, or else live for so many seconds. Gives the rows of this run."""
        topic, before = self._topic, len(self.rows)
        options = {"end": "latest" if seconds is None else None} | self._options | options
        read = create_query_options(
            topic.servers, topic.name, get_plan(self._query), *self._firing, **options
        )
        read = read.with_outputs(False, self._has_late_rows)
        feed, _ = create_feed(get_plan(self._query), dataclasses.replace(read, connection=topic))
        deadline, self.counters = topic.clock.seconds + (seconds or 1e9), Counter()

        def should_stop():
            between_steps()
            return topic.clock.seconds >= deadline

        run_feed(feed, self._handle, self.counters, should_stop)
        return self.rows[before:]

    def _handle(self, element):
        if isinstance(element, ResultBlock):
            self.on_rows()
            self.rows += element.table.to_pylist()
            self.on_rows()
        else:
            self.late += element.delivery.report_uncounted()[1]
