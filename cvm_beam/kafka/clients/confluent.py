"""confluent-kafka, which parses records in C."""

import contextlib
import itertools
import logging
import struct
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import confluent_kafka as librdkafka
from confluent_kafka import TopicPartition, admin

from cvm_beam.kafka import errors
from cvm_beam.kafka.clients import base, credentials
from cvm_beam.kafka.clients.connection import LIBRDKAFKA_NAMES
from cvm_beam.kafka.messages import Messages, OutgoingMessage, Partition

_Code: Any = librdkafka.KafkaError
_Message: Any = librdkafka.Message
# Messages are taken in groups this small, so that their objects are freed before the garbage
# collector has to scan them.
_MESSAGES_PER_CALL = 250
_TRANSIENT_CODES = {
    _Code._DESTROY_BROKER,
    _Code._TRANSPORT,
    _Code._PARTIAL,
    _Code._RETRY,
    _Code._ALL_BROKERS_DOWN,
    _Code._RESOLVE,
    _Code._TIMED_OUT,
    _Code._TIMED_OUT_QUEUE,
    _Code._WAIT_COORD,
    _Code._UNKNOWN_PARTITION,
    _Code.UNKNOWN_TOPIC_ID,
    _Code.COORDINATOR_LOAD_IN_PROGRESS,
    _Code.COORDINATOR_NOT_AVAILABLE,
    _Code.BROKER_NOT_AVAILABLE,
    _Code.FENCED_LEADER_EPOCH,
    _Code.KAFKA_STORAGE_ERROR,
    _Code.NETWORK_EXCEPTION,
    _Code.OFFSET_NOT_AVAILABLE,
    _Code.REPLICA_NOT_AVAILABLE,
    _Code.UNKNOWN_LEADER_EPOCH,
    _Code.LEADER_NOT_AVAILABLE,
    _Code.NOT_COORDINATOR,
    _Code.NOT_LEADER_FOR_PARTITION,
    _Code.REQUEST_TIMED_OUT,
    _Code.UNKNOWN_TOPIC_OR_PART,
}


class _Client(base.Client):
    _library_error = librdkafka.KafkaException
    _group: str | None = None

    def _connect(self, client_class: Any, defaults: dict[str, Any]) -> Any:
        """Returns a client of the library, once a broker has answered it."""
        servers, deadline = self._servers, time.monotonic() + base.CONNECT_SECONDS
        causes: dict[int, str] = {}
        settings = {
            "bootstrap.servers": servers,
            "client.id": "cvm-beam",
            "reconnect.backoff.max.ms": 1000,
            "logger": logging.getLogger("kafka.librdkafka"),
            "error_cb": lambda error: causes.update({error.code(): error.str()}),
            **defaults,
            **dict(_translate_setting(name, value) for name, value in self._config.items()),
        }
        with self._translate_errors():
            client = client_class(settings)
        while time.monotonic() < deadline and not {_Code._AUTHENTICATION, _Code._SSL} & {*causes}:
            with contextlib.suppress(librdkafka.KafkaException):
                client.list_topics(timeout=2)
                return client
            client.poll(0.05)  # This runs error_cb.
        if client_class is librdkafka.Consumer:  # The others close when garbage collected.
            client.close()
        if _Code._AUTHENTICATION in causes:
            raise errors.create_login_error(servers)
        if _Code._SSL in causes:
            raise errors.create_tls_error(servers, causes[_Code._SSL])
        raise errors.create_outage_error(servers, next(iter(causes.values()), "no response"))

    def _translate_error(self, error: Any) -> errors.KafkaError:
        error = error.args[0] if isinstance(error, librdkafka.KafkaException) else error
        if error.code() == _Code.UNKNOWN_MEMBER_ID:
            return errors.create_busy_group_error(self._group)
        if error.code() in _TRANSIENT_CODES or error.retriable():
            return errors.create_outage_error(self._servers, error.str())
        return errors.KafkaError(f"Kafka at {self._servers}: {error.str()}")


class ClientConsumer(_Client, base.Consumer):
    def __init__(
        self, servers: str, config: dict[str, Any], group: str | None, read_committed: bool
    ) -> None:
        super().__init__(servers, config, group)
        defaults = {
            # librdkafka requires a group id even though nothing is committed under it.
            "group.id": group or "cvm-beam",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "isolation.level": "read_committed" if read_committed else "read_uncommitted",
            "fetch.wait.max.ms": base.FETCH_WAIT_MS,
            "fetch.queue.backoff.ms": 10,
            "check.crcs": True,
        }
        self._consumer = self._connect(librdkafka.Consumer, defaults)
        self._admin: Any = None

    def list_partitions(self, topics: Sequence[str] | None) -> list[Partition]:
        partitions = []
        for name in [None] if topics is None else topics:
            with self._translate_errors():
                metadata = self._get_consumer().list_topics(name, base.REQUEST_SECONDS).topics
            for topic in metadata.values():
                if topic.error and topic.error.code() == _Code.TOPIC_AUTHORIZATION_FAILED:
                    raise self._translate_error(topic.error)
                if name or not topic.topic.startswith("__"):
                    partitions += [Partition(topic.topic, number) for number in topic.partitions]
        return partitions

    def get_topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        request, topic_ids = librdkafka.TopicCollection(list(topics)), {}
        results = self._get_admin().describe_topics(request, request_timeout=base.REQUEST_SECONDS)
        for name, result in results.items():
            if (error := result.exception()) is None:
                uuid = result.result().topic_id
                halves = uuid.get_most_significant_bits(), uuid.get_least_significant_bits()
                topic_ids[name] = base.format_topic_id(struct.pack(">qq", *halves))
            elif error.args[0].code() != _Code.UNKNOWN_TOPIC_OR_PART:
                self._admin = None  # It queries only its first broker, which may stay down.
                raise self._translate_error(error)
        return topic_ids

    def get_topic_configs(self, topics: Sequence[str]) -> dict[str, dict[str, str]]:
        request = [admin.ConfigResource("topic", name) for name in topics]
        results = self._get_admin().describe_configs(request, request_timeout=base.REQUEST_SECONDS)
        return {
            topic.name: {e.name: e.value for e in result.result().values() if e.value is not None}
            for topic, result in results.items()
            if result.exception() is None
        }

    def poll(self, seconds: float, limit: int) -> dict[Partition, Messages]:
        columns: dict[Partition, list[list[Any]]] = defaultdict(lambda: [[], [], [], [], []])
        count = size = 0
        while count < limit and size < base.POLL_BYTES:
            with self._translate_errors():
                polled = self._consumer.consume(
                    min(limit, _MESSAGES_PER_CALL), 0 if count else seconds
                )
            if not polled:
                break
            count, size = count + len(polled), size + len(polled) * len(polled[0])
            if events := list(filter(_Message.error, polled)):
                polled = list(itertools.filterfalse(_Message.error, polled))
            for event in events:
                self._handle_event(event)
            for topic, topic_messages in itertools.groupby(polled, _Message.topic):
                for number, messages in itertools.groupby(topic_messages, _Message.partition):
                    self._append_messages(Partition(topic, number), list(messages), columns)
        return {partition: Messages.create(partition, *each) for partition, each in columns.items()}

    def get_high_watermark(self, partition: Partition) -> int:
        offsets = self._consumer.get_watermark_offsets(TopicPartition(*partition), cached=True)
        return max(-1, offsets[1])

    def get_commits(self, partitions: Collection[Partition]) -> dict[Partition, base.Commit]:
        request = [TopicPartition(*partition) for partition in partitions]
        with self._translate_errors():
            results = _check_results(self._get_consumer().committed(request, base.REQUEST_SECONDS))
        return {p: base.Commit(c.offset, c.metadata or "") for p, c in results if c.offset >= 0}

    def close(self) -> None:
        self._consumer.close()
        self._admin = None

    def _list_offsets(self, partitions: Collection[Partition], millis: int) -> dict[Partition, int]:
        request = [TopicPartition(*partition, millis) for partition in partitions]
        results = self._get_consumer().offsets_for_times(request, base.REQUEST_SECONDS)
        return {partition: each.offset for partition, each in _check_results(results)}

    def _assign(self, offsets: Mapping[Partition, int]) -> None:
        self._consumer.assign([TopicPartition(*p, offset) for p, offset in offsets.items()])

    def _pause_and_resume(self, paused: set[Partition], resumed: set[Partition]) -> None:
        self._consumer.pause([TopicPartition(*partition) for partition in paused])
        self._consumer.resume([TopicPartition(*partition) for partition in resumed])

    def _commit(self, commits: Mapping[Partition, base.Commit]) -> None:
        offsets = [TopicPartition(*partition, *commit) for partition, commit in commits.items()]
        _check_results(self._get_consumer().commit(offsets=offsets, asynchronous=False))

    def _get_consumer(self) -> Any:
        if credentials.TOKEN in self._config and not self.positions:
            self._consumer.poll(0)  # Only a poll renews an OAuth token that is due.
        return self._consumer

    def _get_admin(self) -> Any:
        if self._admin is None:
            self._admin = self._connect(admin.AdminClient, {})
        self._admin.poll(0)
        return self._admin

    def _append_messages(self, partition: Partition, messages: list[Any], columns: Any) -> None:
        offsets, timestamps, keys, values, headers = columns[partition]
        offsets += map(_Message.offset, messages)
        timestamps += [millis for _, millis in map(_Message.timestamp, messages)]
        keys += map(_Message.key, messages)
        values += map(_Message.value, messages)
        headers += map(_Message.headers, messages)
        self.positions[partition] = max(self.positions[partition], offsets[-1] + 1)
        if (epoch := messages[-1].leader_epoch()) is not None:
            self.last_read[partition] = base.EpochEnd(epoch, offsets[-1] + 1)

    def _handle_event(self, message: Any) -> None:
        error, partition = message.error(), Partition(message.topic(), message.partition())
        if error.code() == _Code._PARTITION_EOF:
            self.positions[partition] = max(self.positions[partition], message.offset())
        elif error.code() == _Code._LOG_TRUNCATION or "log truncation" in error.str().lower():
            raise errors.create_truncation_error(partition)
        elif error.code() == _Code._AUTO_OFFSET_RESET:
            raise errors.create_offset_error(partition, self.positions[partition])
        elif error.code() == _Code._BAD_COMPRESSION:
            # librdkafka fetches the batch again forever, and does not report where it ends.
            raise errors.KafkaError(
                f"the batch at offset {message.offset()} of {partition} is corrupt, or inflates "
                "to more than receive.message.max.bytes; --kafka-client (client=) kafka-python "
                "reads it, and reports only the oversized messages as unreadable"
            )
        elif not isinstance(failure := self._translate_error(error), errors.Unreachable):
            # librdkafka retries the others itself, and raising would lose the messages beside it.
            raise failure


class ClientProducer(_Client, base.Producer):
    def __init__(self, servers: str, config: dict[str, Any]) -> None:
        super().__init__(servers, config)
        defaults = {
            "enable.idempotence": True,
            "delivery.timeout.ms": base.DELIVERY_SECONDS * 1000,
            # Java and kafka-python use this one, so a key has one partition with any client.
            "partitioner": "murmur2_random",
        }
        self._producer = self._connect(librdkafka.Producer, defaults)

    def send(self, topic: str, message: OutgoingMessage, failures: list[str]) -> None:
        def on_delivery(error: Any, _: object) -> None:
            if error is not None:
                failures.append(error.str())

        key, value, headers = message
        while True:
            with self._translate_errors(), contextlib.suppress(BufferError):
                produce = self._producer.produce
                return produce(topic, value, key, headers=list(headers), on_delivery=on_delivery)
            self._producer.poll(0.1)

    def flush(self) -> None:
        with self._translate_errors():
            self._producer.flush()

    def close(self) -> None:
        self._producer.purge()


def _check_results(results: list[Any]) -> list[tuple[Partition, Any]]:
    for each in results:
        if each.error:
            raise librdkafka.KafkaException(each.error)
    return [(Partition(each.topic, each.partition), each) for each in results]


def _translate_setting(name: str, value: Any) -> tuple[str, Any]:
    if name == "ssl_check_hostname":
        is_checked = str(value).lower() != "false"
        return "ssl.endpoint.identification.algorithm", "https" if is_checked else "none"
    if name == credentials.TOKEN:
        return "oauth_cb", lambda _: (*value.get_token(), "", value.extensions)
    if name.endswith("_cb"):
        return name, value
    return LIBRDKAFKA_NAMES.get(name, name.replace("_", ".")), value
