"""What the instances of one reading DoFn share within a worker process.

A runner may give each poll of a partition to another instance, so connections are kept here.
"""

import contextlib
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from typing import ClassVar

from cvm_beam.kafka.clients.base import LATEST, Commit, Consumer
from cvm_beam.kafka.errors import Unreachable, create_retrier
from cvm_beam.kafka.messages import Messages, Partition
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.portable.restoring import JobContext
from cvm_beam.kafka.portable.scheduling import Scheduler, WorkerWatermark
from cvm_beam.kafka.reading.reader import Reader
from cvm_beam.kafka.reading.resume import decode_states
from cvm_beam.kafka.watermark import PartitionClock, get_idle_time
from cvm_beam.runners.live.feed import MIN_WATERMARK

_END_OFFSETS_SECONDS, _TOPIC_TIME_SECONDS, _GROUP_WATERMARK_SECONDS = 0.1, 0.2, 1
_ASSUMED_RECORD_BYTES = 256.0
_SAMPLED_RECORDS = 32


class Worker:
    """Call `acquire` to get the process's instance, and `release` when done with it.

    It is also the `metadata` of its readers. A request on a partition's own connection would wait
    behind its fetch, and a round of polls would then take longer with every partition.

    Attributes:
        ends: The end offsets at the last request.
        group_watermark: The lowest watermark that the group's partitions have committed.
    """

    _instances: ClassVar[dict[str, Worker]] = {}
    _instances_lock = threading.Lock()

    def __init__(self, name: str, options: ReadOptions, job: JobContext) -> None:
        self._name, self._options, self._reference_count = name, options, 0
        self.lock, self.retrier = threading.Lock(), create_retrier()
        self.watermark, self.scheduler = WorkerWatermark(), Scheduler(job)
        self._locks = {role: threading.RLock() for role in ("offsets", "tails", "commits")}
        self._consumers: dict[tuple[str, bool], Consumer] = {}
        self._readers: dict[Partition, Reader] = {}
        self._record_bytes: dict[Partition, float] = {}
        self._tail_reader: Reader | None = None
        self._commits: dict[Partition, Commit] = {}
        self._clocks: dict[Partition, PartitionClock] = {}
        self.ends: dict[Partition, int] = {}
        self._high_watermarks, self._tail_ends = dict(self.ends), dict(self.ends)
        self._topic_time = self.group_watermark = MIN_WATERMARK
        self._ends_read_at = self._tails_read_at = self._group_read_at = float("-inf")

    @classmethod
    def acquire(cls, role: str, options: ReadOptions, job: JobContext) -> Worker:
        name = f"{job.read_id}/{role}"
        with cls._instances_lock:
            worker = cls._instances[name] = cls._instances.get(name) or cls(name, options, job)
            worker._reference_count += 1
            return worker

    def release(self) -> None:
        """The last release closes the connections."""
        with self._instances_lock:
            self._reference_count -= 1
            if self._reference_count:
                return
            del self._instances[self._name]
        with self.lock, self._locks["tails"], self._locks["offsets"], self._locks["commits"]:
            while self._readers:
                self._readers.popitem()[1].consumer.close()
            while self._consumers:
                self._consumers.popitem()[1].close()

    @contextlib.contextmanager
    def use_consumer(self, role: str, read_committed: bool = True) -> Iterator[Consumer]:
        """Each role has a connection of its own, which one thread uses at a time."""
        options, key = self._options, (role, read_committed and self._options.read_committed)
        with self._locks[role]:
            if key not in self._consumers:
                self._consumers[key] = options.connection.create_consumer(options.group, key[1])
            yield self._consumers[key]

    def take_reader(self, partition: Partition, legacy_ids_before: int) -> Reader:
        """Returns the reader of the last poll, with its prefetched records, or a new one."""
        with self.lock:
            if partition in self._readers:
                return self._readers.pop(partition)
        options = self._options.with_legacy_ids(legacy_ids_before)
        consumer = options.connection.create_consumer(None, options.read_committed)
        return Reader(options, consumer, None if options.bounded else self)

    def return_reader(self, partition: Partition, reader: Reader) -> None:
        """Also closes the readers of partitions that have moved to another worker."""
        with self.lock:
            self._readers[partition], replaced = reader, self._readers.get(partition)
            is_open = self._reference_count > 0
            moved = [p for p in self._readers if not (is_open and p in self.watermark)]
            unused = [replaced, *map(self._readers.pop, moved)]
        for each in filter(None, unused):
            each.consumer.close()

    def get_offsets(
        self, partitions: Collection[Partition], _: int = LATEST
    ) -> dict[Partition, int]:
        """Returns end offsets, which it requests for all its partitions at once."""
        with self.use_consumer("offsets") as consumer, self.use_consumer("offsets", False) as other:
            added = set(partitions) - self.ends.keys()
            if added or time.monotonic() - self._ends_read_at >= _END_OFFSETS_SECONDS:
                for each in {consumer, other} if added else ():
                    # Otherwise librdkafka learns of a new partition only after minutes.
                    each.list_partitions(sorted({partition.topic for partition in added}))
                # In this order, only an open transaction puts the high watermark past the end.
                highs = other.get_offsets({*self.ends, *added}, LATEST)
                self.ends = highs if consumer is other else consumer.get_offsets(highs, LATEST)
                self._high_watermarks, self._ends_read_at = highs, time.monotonic()
            return {partition: self.ends[partition] for partition in partitions}

    def expire_end_offsets(self) -> None:
        with self._locks["offsets"]:
            self._ends_read_at = float("-inf")

    def get_high_watermark(self, partition: Partition) -> int:
        return self._high_watermarks.get(partition, -1)

    def get_topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        with self.use_consumer("offsets") as consumer:
            return consumer.get_topic_ids(topics)

    def get_topic_time(self) -> int:
        """Returns the event time to assume for a partition that is idle, or not yet discovered.

        It reads the last few records of every partition, and does not cover later ones.
        """
        options = self._options
        with self.use_consumer("tails") as consumer:
            if time.monotonic() - self._tails_read_at < _TOPIC_TIME_SECONDS:
                return self._topic_time
            # If this fails, the clocks start again, since an outage must not count as idle time.
            previous, self._tail_ends = self._tail_ends, {}
            ends = consumer.get_offsets(options.list_partitions(consumer), LATEST)
            moved = {p: end for p, end in ends.items() if end != previous.get(p)}
            reader = self._tail_reader = self._tail_reader or Reader(options, consumer)
            tails = reader.read_times_before(moved, previous) if moved else {}
            now, clocks = options.clock.now(), self._clocks
            clocks |= {partition: PartitionClock(now) for partition in tails.keys() - previous}
            for partition, clock in clocks.items():
                clock.observe(tails.get(partition, ()), now)
                clock.reach_end(now)
            timeout = options.idle_timeout or 0
            self._topic_time = get_idle_time(clocks.values(), now, timeout, options.live_lag)
            self._tail_ends, self._tails_read_at = ends, time.monotonic()
            self.expire_end_offsets()
            return self._topic_time

    def commit(self, partition: Partition, commit: Commit) -> None:
        """Call this once a checkpoint is complete. After a failure, the next call commits again.

        A window is written once the watermarks of all partitions have passed it, and a worker knows
        only its own. So it reads the lowest back from the group. That value is used only by a later
        checkpoint's commit, by when the rows that it released are durable.
        """
        with self._locks["commits"], contextlib.suppress(Unreachable):
            if not self._reference_count:
                return
            with self.use_consumer("commits") as consumer:
                if commit != self._commits.get(partition):
                    consumer.commit({partition: commit})
                    self._commits[partition] = commit
                age = time.monotonic() - self._group_read_at
                if self._options.bounds and age >= _GROUP_WATERMARK_SECONDS:
                    self._group_read_at = time.monotonic()
                    partitions = self._options.list_partitions(consumer)
                    states = decode_states(consumer.get_commits(partitions))
                    times = [
                        states[p].closing if p in states else MIN_WATERMARK for p in partitions
                    ]
                    self.group_watermark = min(times, default=MIN_WATERMARK)

    def sample_record_sizes(self, messages: Messages) -> None:
        """Updates a moving average of the bytes in the partition's keys and values."""
        rows = range(0, len(messages), len(messages) // _SAMPLED_RECORDS + 1)
        sizes = [len(messages.keys[row] or b"") + len(messages.values[row] or b"") for row in rows]
        average = sum(sizes) / max(1, len(sizes))
        previous = self._record_bytes.get(messages.partition, average)
        self._record_bytes[messages.partition] = (previous + average) / 2

    def estimate_bytes(self, partition: Partition, record_count: int) -> int:
        """Converts a backlog to bytes, which is the unit that Dataflow scales on."""
        record_bytes = self._record_bytes.get(partition, _ASSUMED_RECORD_BYTES)
        return round(record_count * max(1.0, record_bytes))
