"""WriteToKafka: a sink whose bundles end only when the broker has their messages."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import apache_beam as beam

from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.clients.topic_writer import TopicWriter
from cvm_beam.kafka.messages import KafkaRecord
from cvm_beam.kafka.options import validate_topic
from cvm_beam.results.schema import Column
from cvm_beam.transforms.io.result_rows import get_results


class WriteToKafka(beam.PTransform):
    """Writes `(key, value)` pairs of bytes, text or None; or KafkaRecords, with their headers.

    Rows from `CountTopic` are written as JSON, keyed by `[window_start, window_end, keys...]`.

    A bundle ends only when the broker has acknowledged all its messages, and fails otherwise.

    Args:
        bootstrap_servers: HOST:PORT, or several.
        topic: Where to write. It must exist.
        config, client, connect_at_launch: As for `ReadFromKafka`.

    Example:
        >>> write = WriteToKafka("localhost:9092", "counts", config={"compression_type": "gzip"})
    """

    def __init__(
        self,
        bootstrap_servers: str | Sequence[str],
        topic: str,
        *,
        config: Mapping[str, Any] | None = None,
        client: str = "kafka-python",
        connect_at_launch: bool = True,
    ) -> None:
        super().__init__()
        self._connection = Connection.parse(bootstrap_servers, config, client)
        self._topic = validate_topic(topic)
        self._connect_at_launch = connect_at_launch

    def expand(self, messages: Any) -> Any:
        self._connection.check_secrets(messages.pipeline)
        if self._connect_at_launch:
            TopicWriter(self._connection, self._topic).check_topic_exists()
        if results := get_results(messages):
            send = _Send(self._connection, self._topic, results.columns)
            return results.blocks | "Send" >> beam.ParDo(send)
        return messages | "Send" >> beam.ParDo(_Send(self._connection, self._topic))


class _Send(beam.DoFn):
    """Takes messages, or with `columns`, blocks of result rows."""

    def __init__(
        self, connection: Connection, topic: str, columns: Sequence[Column] | None = None
    ) -> None:
        self._connection, self._topic, self._columns = connection, topic, columns
        self._sink_id = uuid.uuid4().hex

    def start_bundle(self) -> None:
        self._writer = TopicWriter(self._connection, self._topic, self._sink_id)

    def process(self, element: Any) -> None:
        if self._columns is not None:
            self._writer.send_rows(element, self._columns)
        elif isinstance(element, KafkaRecord):
            self._writer.send(_to_bytes(element.key), _to_bytes(element.value), element.headers)
        elif isinstance(element, tuple) and len(element) == 2:
            self._writer.send(_to_bytes(element[0]), _to_bytes(element[1]))
        else:
            raise TypeError(f"WriteToKafka takes (key, value) pairs, not {type(element).__name__}")

    def finish_bundle(self) -> None:
        self._writer.flush()


def _to_bytes(value: Any) -> bytes | None:
    if isinstance(value, str):
        return value.encode()
    if value is None or isinstance(value, bytes):
        return value
    raise TypeError(f"a key or value must be bytes, text or None, not {type(value).__name__}")
