"""Writes messages and result rows to a topic, with or without a pipeline."""

import contextlib
import json
import threading
import time
import uuid
import weakref
from collections.abc import Sequence

import pyarrow as pa

from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.messages import Headers
from cvm_beam.results.schema import Column, format_times, get_identity_names
from cvm_beam.results.text_format import format_json_lines

IDLE_TIMEOUT_SECONDS = 10.0
RETRACTED = b"cvm_beam.retracted"
"""The key in a block's schema metadata which says that its rows withdraw earlier ones."""


class _SharedProducer:
    """Closes its producer when it is garbage collected, or at exit."""

    def __init__(self, connection: Connection) -> None:
        self.producer, self.is_in_use = (
            errors.create_retrier().call(connection.create_producer),
            True,
        )
        weakref.finalize(self, self.producer.close)

    def retain_while_used(self) -> None:
        """Runs on a thread, whose reference keeps the producer open between bundles."""
        while self.is_in_use:
            self.is_in_use = False
            time.sleep(IDLE_TIMEOUT_SECONDS)


_PRODUCERS: weakref.WeakValueDictionary[str, _SharedProducer] = weakref.WeakValueDictionary()
_PRODUCERS_LOCK = threading.Lock()


class TopicWriter:
    """Belongs to one thread. Writers with one `sink_id` in a process share a producer.

    A DoFn cannot own the producer: the DirectRunner sets one up and tears it down for every bundle.
    """

    def __init__(self, connection: Connection, topic: str, sink_id: str = "") -> None:
        self._connection, self._topic = connection, topic
        self._sink_id = sink_id or uuid.uuid4().hex
        self._shared: _SharedProducer | None = None
        self._failures: list[str] = []

    def check_topic_exists(self) -> None:
        with contextlib.closing(self._connection.create_consumer()) as consumer:
            if not consumer.list_partitions([self._topic]):
                raise errors.create_topic_error(self._topic, self._connection.servers)

    def send(self, key: bytes | None, value: bytes | None, headers: Headers = ()) -> None:
        if self._shared is None:
            with _PRODUCERS_LOCK:
                if (shared := _PRODUCERS.get(self._sink_id)) is None:
                    shared = _PRODUCERS[self._sink_id] = _SharedProducer(self._connection)
                    threading.Thread(target=shared.retain_while_used, daemon=True).start()
            self._shared, shared.is_in_use = shared, True
        self._shared.producer.send(self._topic, (key, value, headers), self._failures)

    def send_rows(self, block: pa.Table, columns: Sequence[Column]) -> None:
        """Sends each row as JSON, keyed so that a replay overwrites it in a compacted topic."""
        identity_names = get_identity_names(columns)
        identity_columns = [
            (format_times(block[name]) if kind == "time" else block[name]).to_pylist()
            for name, kind in columns
            if name in identity_names
        ]
        lines = format_json_lines(block, columns).to_pylist()
        is_tombstone = RETRACTED in (block.schema.metadata or {})
        for line, *identity in zip(lines, *identity_columns, strict=True):
            key = json.dumps(identity, separators=(",", ":")).encode()
            self.send(key, None if is_tombstone else line.encode())

    def flush(self) -> None:
        """Returns once the broker has acknowledged every message, or raises KafkaError."""
        if self._shared is not None:
            self._shared.producer.flush()
            self._shared.is_in_use, self._shared = True, None
        if failures := self._failures:
            count = f"{len(failures)} messages to {self._topic!r}"
            raise errors.KafkaError(f"{count} were not delivered: {failures[0]}")
