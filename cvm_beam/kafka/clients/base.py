"""What both Kafka clients do. A subclass adds only its library's calls.

Every call returns or raises KafkaError in bounded time. It raises the subclass Unreachable when a
retry may succeed. A consumer belongs to one thread; a producer may be shared between threads.
"""

import base64
import contextlib
import itertools
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cvm_beam.kafka import errors
from cvm_beam.kafka.messages import Messages, OutgoingMessage, Partition

CONNECT_SECONDS = 10
REQUEST_SECONDS = 10
DELIVERY_SECONDS = 120
# Other requests queue behind a waiting fetch, so this bounds how soon a window can close.
FETCH_WAIT_MS = 100
POLL_BYTES = 16 << 20
# In a ListOffsets request, these timestamps stand for the start and the end of the log.
EARLIEST, LATEST = -2, -1
# A broker stores a commit request as one record batch, whose default limit is 1 MiB.
_MAX_COMMIT_BYTES, _COMMIT_OVERHEAD_BYTES = 1_000_000, 64


class Commit(NamedTuple):
    offset: int
    metadata: str = ""


class EpochEnd(NamedTuple):
    """A leader's epoch, and the offset after a record that it wrote."""

    epoch: int
    offset: int


def format_topic_id(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=") if any(raw) else ""


class Client:
    """Library calls run within `_translate_errors`, which converts each `_library_error`."""

    _library_error: type[Exception]

    def __init__(self, servers: str, config: dict[str, Any]) -> None:
        self._servers, self._config = servers, config

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _translate_error(self, error: Any) -> errors.KafkaError: ...

    @contextlib.contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except self._library_error as error:
            raise self._translate_error(error) from error


class Producer(Client):
    @abstractmethod
    def send(self, topic: str, message: OutgoingMessage, failures: list[str]) -> None:
        """Queues a message. If it is not delivered, `failures` has the cause after a flush."""

    @abstractmethod
    def flush(self) -> None: ...


class Consumer(Client):
    """Reads the partitions that it is assigned, and is never a member of its group.

    Attributes:
        positions: The next offset to read, past any gap from compaction or transactions.
        last_read: The epoch of the last record polled since `assign`, and the offset after it.
    """

    def __init__(self, servers: str, config: dict[str, Any], group: str | None) -> None:
        super().__init__(servers, config)
        self._group = group
        self._paused: set[Partition] = set()
        self.positions: dict[Partition, int] = {}
        self.last_read: dict[Partition, EpochEnd] = {}

    def get_offsets(self, partitions: Collection[Partition], millis: int) -> dict[Partition, int]:
        """Returns the offset of the first record with a timestamp of at least `millis`, if any.

        With read_committed, LATEST is the first record of any open transaction.
        """
        with self._translate_errors():
            offsets = self._list_offsets(partitions, millis) if partitions else {}
        offsets = {partition: offset for partition, offset in offsets.items() if offset >= 0}
        if millis < 0 and len(offsets) < len(partitions):
            raise errors.create_outage_error(self._servers, "a partition has no leader")
        return offsets

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self.set_paused(set())
        self.positions, self.last_read = dict(offsets), {}
        with self._translate_errors():
            self._assign(offsets)

    def set_paused(self, partitions: set[Partition]) -> None:
        """Pauses these partitions, and resumes all the others."""
        if partitions != self._paused:
            with self._translate_errors():
                self._pause_and_resume(partitions - self._paused, self._paused - partitions)
            self._paused = partitions

    def commit(self, commits: Mapping[Partition, Commit]) -> None:
        """Commits atomically, unless the commits exceed 1 MB and need several requests."""
        texts = (f"{self._group}{p.topic}{commit.metadata}" for p, commit in commits.items())
        size = max((len(text.encode()) for text in texts), default=0) + _COMMIT_OVERHEAD_BYTES
        for request in itertools.batched(commits.items(), _MAX_COMMIT_BYTES // size, strict=False):
            with self._translate_errors():
                self._commit(dict(request))

    @abstractmethod
    def list_partitions(self, topics: Sequence[str] | None) -> list[Partition]:
        """Returns the partitions of the topics that exist. None means all but Kafka's own."""

    @abstractmethod
    def get_topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        """Returns each existing topic's id as Kafka's tools print it, or "" before Kafka 2.8."""

    @abstractmethod
    def get_topic_configs(self, topics: Sequence[str]) -> dict[str, dict[str, str]]:
        """Returns the settings of the topics that the broker will describe, defaults included."""

    @abstractmethod
    def poll(self, seconds: float, limit: int) -> dict[Partition, Messages]:
        """Stops adding record batches once it has `limit` messages or POLL_BYTES."""

    @abstractmethod
    def get_high_watermark(self, partition: Partition) -> int:
        """Returns the log's end at the last fetch, open transactions included, or else -1."""

    @abstractmethod
    def get_commits(self, partitions: Collection[Partition]) -> dict[Partition, Commit]: ...

    # Each library's part of the public methods above.
    _list_offsets: Callable[..., dict[Partition, int]]
    _assign: Callable[..., None]
    _pause_and_resume: Callable[..., None]
    _commit: Callable[..., None]
