"""Kafka messages, as records and as columns."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Headers = Sequence[tuple[str, bytes | None]]
type OutgoingMessage = tuple[bytes | None, bytes | None, Headers]
"""A key, a value and headers."""


class KafkaRecord(NamedTuple):
    """One message. A null key, value or header value is None, which is not b"".

    Attributes:
        topic, partition, offset: Its position.
        timestamp: The record's own, in milliseconds since 1970.
        key, value: Its bytes.
        headers: (name, value) pairs, in their order.

    Example:
        >>> record = KafkaRecord("events", 0, 42, 1_767_225_600_000, None, b"ann")
        >>> record.value.decode(), dict(record.headers)
        ('ann', {})
    """

    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: tuple[tuple[str, bytes | None], ...] = ()


class DeadLetter(NamedTuple):
    """An unreadable message, from `ReadFromKafka(...).with_dead_letters()`.

    Attributes:
        topic, partition, offset: Its position.
        cause: Why it could not be counted.
        key, value: Its bytes, unchanged.

    Example:
        >>> letter = DeadLetter("events", 0, 42, "the time is missing", None, b"{}")
        >>> f"{letter.topic}[{letter.partition}] at {letter.offset}: {letter.cause}"
        'events[0] at 42: the time is missing'
    """

    topic: str
    partition: int
    offset: int
    cause: str
    key: bytes | None
    value: bytes | None


class LateRecord(NamedTuple):
    """A message that came after its window had closed, from `with_late_records()`.

    Attributes:
        topic, partition, offset: Where it is.
        time: Its event time as ISO 8601 text, which tells the windows to count again.
        key, value: Its bytes, unchanged.

    Example:
        >>> late = LateRecord("events", 0, 42, "2026-01-31T08:00:07Z", None, b'{"user": "ann"}')
        >>> late.time[:13]
        '2026-01-31T08'
    """

    topic: str
    partition: int
    offset: int
    time: str
    key: bytes | None
    value: bytes | None


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


@dataclass
class Messages:
    """Consecutive messages of one partition, as columns: lists, or views of the fetched bytes.

    Attributes:
        unreadable: The cause, by offset, for each message whose key and value could not be read.
    """

    partition: Partition
    offsets: np.ndarray
    timestamps: np.ndarray
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]
    headers: Sequence[Headers | None]
    unreadable: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def create(cls, partition: Partition, offsets: Any, timestamps: Any, *others: Any) -> Messages:
        return cls(partition, np.array(offsets, np.int64), np.array(timestamps, np.int64), *others)

    def __len__(self) -> int:
        return len(self.offsets)

    def keep(self, rows: slice) -> None:
        self.offsets, self.timestamps = self.offsets[rows], self.timestamps[rows]
        self.keys, self.values = self.keys[rows], self.values[rows]
        self.headers = self.headers[rows]

    def get_header(self, name: str) -> Sequence[bytes | None]:
        """Returns each message's last header of this name, as Java's client does."""
        if hasattr(self.headers, "get_values"):  # A view finds it without decoding the others.
            return self.headers.get_values(name)
        return [dict(pairs).get(name) if pairs else None for pairs in self.headers]

    def get_source(self, index: int, detail: str) -> tuple[Any, ...]:
        """Returns the fields of a DeadLetter or a LateRecord."""
        offset = int(self.offsets[index])
        return *self.partition, offset, detail, self.keys[index], self.values[index]

    def to_records(self) -> list[KafkaRecord]:
        constants = map(itertools.repeat, self.partition)
        columns = self.offsets.tolist(), self.timestamps.tolist(), self.keys, self.values
        headers = (tuple(pairs or ()) for pairs in self.headers)
        return list(map(KafkaRecord, *constants, *columns, headers, strict=False))
