"""kafka-python, the default client."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any
from uuid import NIL, UUID

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka import errors as client_errors
from kafka.admin import ConfigResource
from kafka.net.sasl.oauth import AbstractTokenProvider

from cvm_beam.kafka import errors
from cvm_beam.kafka.clients import base, credentials, internals
from cvm_beam.kafka.clients.record_batches import Chunk
from cvm_beam.kafka.messages import Messages, OutgoingMessage, Partition

_REQUEST_MS = base.REQUEST_SECONDS * 1000
_DEFAULT_SETTINGS = {
    **KafkaAdminClient.DEFAULT_CONFIG,
    **KafkaProducer.DEFAULT_CONFIG,
    **KafkaConsumer.DEFAULT_CONFIG,
}
_LOGIN_ERRORS = (
    client_errors.SaslAuthenticationFailedError,
    client_errors.UnsupportedSaslMechanismError,
)

# Closing a client in the middle of a routine refresh is logged as an error, which it is not.
logging.getLogger("kafka.cluster").addFilter(lambda record: "Cancelled" not in record.getMessage())


class _Client(base.Client):
    _library_error = client_errors.KafkaError
    _group: str | None = None

    def _connect(self, client_class: Any, defaults: dict[str, Any]) -> Any:
        """Returns a client of the library, once a broker has answered it."""
        servers = self._servers
        settings = {
            "bootstrap_servers": servers.split(","),
            "client_id": "cvm-beam",
            "bootstrap_timeout_ms": base.CONNECT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            "metrics_enabled": False,
            **defaults,
            **dict(_translate_setting(name, value) for name, value in self._config.items()),
        }
        causes: list[BaseException] = []
        try:
            return internals.create_client(client_class, settings, causes, self._find_fatal_cause)
        except client_errors.KafkaTimeoutError, client_errors.KafkaConnectionError:
            pass
        except (client_errors.KafkaError, ValueError, AssertionError) as error:
            raise self._translate_error(error) from None
        # A broker disconnects after it refuses a login, and kafka-python may drop that response.
        uses_sasl = str(settings.get("security_protocol")).startswith("SASL")
        if fatal_error := self._find_fatal_cause(causes):
            raise fatal_error
        if uses_sasl and any("socket disconnected" in str(cause) for cause in causes):
            raise errors.Unreachable(
                f"Kafka at {servers} disconnected, as it does when authentication failed; check "
                "the credentials, sasl_mechanism and security_protocol"
            )
        raise errors.create_outage_error(servers, causes[0] if causes else "no response")

    def _find_fatal_cause(self, causes: list[BaseException]) -> errors.KafkaError | None:
        for cause in causes:
            if isinstance(cause, _LOGIN_ERRORS):
                return errors.create_login_error(self._servers)
            if "CERTIFICATE" in str(cause).upper():
                return errors.create_tls_error(self._servers, cause)
        return None

    def _translate_error(self, error: Any) -> errors.KafkaError:
        match error:
            case client_errors.OffsetOutOfRangeError():
                partition, offset = next(iter(error.args[0].items()))
                return errors.create_offset_error(Partition(*partition), offset)
            case client_errors.LogTruncationError():
                return errors.create_truncation_error(Partition(*min(error.divergent_offsets)))
            case client_errors.SaslAuthenticationFailedError():
                return errors.create_login_error(self._servers)
            case client_errors.CommitFailedError() | client_errors.UnknownMemberIdError():
                return errors.create_busy_group_error(self._group)
            case client_errors.KafkaTimeoutError() | client_errors.RetriableError():
                if not isinstance(error, client_errors.CorruptRecordError):
                    return errors.create_outage_error(self._servers, error)
        for codec, package in ("snappy", "python-snappy"), ("lz4", "lz4"):
            if f"Libraries for {codec}" in str(error):
                return errors.KafkaError(f"{codec} compression needs `pip install {package}`")
        return errors.KafkaError(f"Kafka at {self._servers}: {error}")


class ClientConsumer(_Client, base.Consumer):
    """kafka-python fetches ahead. This class parses what was fetched."""

    def __init__(
        self, servers: str, config: dict[str, Any], group: str | None, read_committed: bool
    ) -> None:
        super().__init__(servers, config, group)
        self._admin: Any = None
        self._fetched_epochs: dict[Partition, int] = {}
        self._buffered: dict[Partition, Iterator[Chunk]] = {}
        self._poll_error: errors.KafkaError | None = None
        defaults = {
            "group_id": group,
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "allow_auto_create_topics": False,
            "isolation_level": "read_committed" if read_committed else "read_uncommitted",
            "fetch_max_wait_ms": base.FETCH_WAIT_MS,
            # The buffers of larger responses are not reused by malloc, and cost page faults.
            "fetch_max_bytes": 8 << 20,
            "max_partition_fetch_bytes": 4 << 20,
        }
        self._consumer = self._connect(KafkaConsumer, defaults)
        internals.enlarge_socket_reads(self._consumer)
        internals.clear_timeout_tracebacks(self._consumer)
        internals.poll_record_batches(self._consumer, self._fetched_epochs)

    def list_partitions(self, topics: Sequence[str] | None) -> list[Partition]:
        return [
            Partition(topic["name"], partition["partition_index"])
            for topic in self._describe_topics(topics)
            if topics is not None or not topic["is_internal"]
            for partition in topic["partitions"]
        ]

    def get_topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        return {
            topic["name"]: base.format_topic_id(UUID(str(topic.get("topic_id") or NIL)).bytes)
            for topic in self._describe_topics(topics)
            if topic["partitions"]
        }

    def get_topic_configs(self, topics: Sequence[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource("topic", name) for name in topics]
        try:
            response = self._get_admin().describe_configs(resources, config_filter="all")
        except client_errors.KafkaError:
            return {}
        return {
            topic: {name: e["value"] for name, e in entries.items() if e["value"] is not None}
            for topic, entries in response.get("topic", {}).items()
            if entries
        }

    def poll(self, seconds: float, limit: int) -> dict[Partition, Messages]:
        if self._poll_error is not None:
            raise self._poll_error  # A later poll must not continue after the failed batch.
        try:
            if polled := self._read_buffered(limit):
                return polled
            if self._fetch(seconds, limit):
                # If the first call had to wait, this one sends the next fetch request.
                with contextlib.suppress(errors.Unreachable):
                    self._fetch(0, limit)
            return self._read_buffered(limit)
        except errors.KafkaError as error:
            self._poll_error = None if isinstance(error, errors.Unreachable) else error
            raise

    def get_high_watermark(self, partition: Partition) -> int:
        return self._consumer.highwater(TopicPartition(*partition)) or -1

    def get_commits(self, partitions: Collection[Partition]) -> dict[Partition, base.Commit]:
        commits, committed = None, self._consumer.committed
        try:
            if len(partitions) > 1:  # The consumer would send a request for each partition.
                request = {self._group: list(partitions)}
                commits = self._get_admin().list_group_offsets(request)[self._group]
        except client_errors.KafkaError:
            self._close_admin()  # Unlike the consumer, it cannot follow a moved coordinator.
        if commits is None:
            with self._translate_errors():
                commits = {p: committed(p, True, _REQUEST_MS) for p in _to_client(partitions)}
        return {
            Partition(*partition): base.Commit(commit.offset, commit.metadata or "")
            for partition, commit in commits.items()
            if commit is not None and commit.offset >= 0
        }

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)
        self._close_admin()

    def _list_offsets(self, partitions: Collection[Partition], millis: int) -> dict[Partition, int]:
        consumer, request = self._consumer, _to_client(partitions)
        if millis >= 0:
            results = consumer.offsets_for_times(dict.fromkeys(request, millis), _REQUEST_MS)
            return {Partition(*p): result.offset for p, result in results.items() if result}
        method = consumer.end_offsets if millis == base.LATEST else consumer.beginning_offsets
        try:
            return {Partition(*p): offset for p, offset in method(request, _REQUEST_MS).items()}
        except KeyError:  # kafka-python raises this when only some of the partitions have a leader.
            return {}

    def _assign(self, offsets: Mapping[Partition, int]) -> None:
        self._buffered, self._poll_error = {}, None
        self._fetched_epochs.clear()
        self._consumer.assign(_to_client(offsets))
        for partition, offset in offsets.items():
            self._consumer.seek(TopicPartition(*partition), offset)

    def _pause_and_resume(self, paused: set[Partition], resumed: set[Partition]) -> None:
        self._consumer.pause(*_to_client(paused))
        self._consumer.resume(*_to_client(resumed))

    def _commit(self, commits: Mapping[Partition, base.Commit]) -> None:
        # confluent-kafka reads the metadata as a C string, so it must end in a zero byte.
        offsets = {
            TopicPartition(*partition): OffsetAndMetadata(offset, text and text + "\0", -1)
            for partition, (offset, text) in commits.items()
        }
        self._consumer.commit(offsets, _REQUEST_MS)

    def _fetch(self, seconds: float, limit: int) -> bool:
        """Buffers every fetch response that has arrived. Returns whether there was one."""
        with self._translate_errors():
            fetched = self._consumer.poll(seconds * 1000, sys.maxsize)
        for topic_partition, responses in fetched.items():
            chunks = [batches.read_chunks(limit) for batches in responses]
            partition = Partition(*topic_partition)
            self._buffered[partition] = itertools.chain(self._buffered.get(partition, ()), *chunks)
        return bool(fetched)

    def _read_buffered(self, limit: int) -> dict[Partition, Messages]:
        """Takes at most one chunk with messages from each partition."""
        polled, record_count, byte_count = {}, 0, 0
        for partition in [each for each in self._buffered if each not in self._paused]:
            if record_count >= limit or byte_count >= base.POLL_BYTES:
                break
            chunks = self._buffered.pop(partition)
            for messages, next_offset, epoch, size in chunks:
                self.positions[partition] = next_offset
                if epoch >= 0:
                    self.last_read[partition] = base.EpochEnd(epoch, next_offset)
                if len(messages):
                    # Inserted last, so that the partitions are read round-robin.
                    polled[partition], self._buffered[partition] = messages, chunks
                    record_count, byte_count = record_count + len(messages), byte_count + size
                    break
        return polled

    def _get_admin(self) -> Any:
        if self._admin is None:
            self._admin = self._connect(KafkaAdminClient, {"request_timeout_ms": _REQUEST_MS})
        return self._admin

    def _close_admin(self) -> None:
        if self._admin is not None:
            self._admin.close()
            self._admin = None

    def _describe_topics(self, topics: Sequence[str] | None) -> list[dict[str, Any]]:
        # The consumer's own metadata methods have no timeout.
        with self._translate_errors():
            metadata = self._get_admin().describe_topics(None if topics is None else list(topics))
            for topic in metadata:
                if topic["error_code"] == client_errors.TopicAuthorizationFailedError.errno:
                    raise client_errors.TopicAuthorizationFailedError(topic["name"])
        return metadata


class ClientProducer(_Client, base.Producer):
    def __init__(self, servers: str, config: dict[str, Any]) -> None:
        super().__init__(servers, config)
        timeout_ms = base.DELIVERY_SECONDS * 1000
        defaults = {"linger_ms": 5, "max_block_ms": timeout_ms, "delivery_timeout_ms": timeout_ms}
        self._producer = self._connect(KafkaProducer, defaults)

    def send(self, topic: str, message: OutgoingMessage, failures: list[str]) -> None:
        key, value, headers = message
        if (key is None and value is None) or any(data is None for _, data in headers):
            raise errors.KafkaError(
                "kafka-python cannot write a null header value, or a null key with a null value; "
                'use client="confluent-kafka"'
            )
        with self._translate_errors():
            future = self._producer.send(topic, value, key, [tuple(each) for each in headers])
        future.add_errback(lambda error: failures.append(str(error)))

    def flush(self) -> None:
        with self._translate_errors():
            self._producer.flush()

    def close(self) -> None:
        self._producer.close(timeout=1)


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, tokens: credentials.Tokens) -> None:
        self._tokens = tokens

    def token(self) -> str:
        try:
            return self._tokens.get_token()[0]
        except errors.KafkaError as error:
            # This closes the connection, which is then retried.
            raise client_errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


def _to_client(partitions: Collection[Partition]) -> list[Any]:
    return [TopicPartition(*partition) for partition in partitions]


def _translate_setting(name: str, value: Any) -> tuple[str, Any]:
    """Converts text, as a command line or a secret gives it, to the type of the default."""
    if name == credentials.TOKEN:
        return "sasl_oauth_token_provider", _TokenProvider(value)
    if name not in _DEFAULT_SETTINGS:
        raise errors.KafkaError(f"kafka-python has no setting {name}")
    if not isinstance(value, str) or (name, value) == ("acks", "all"):
        return name, value
    if isinstance(_DEFAULT_SETTINGS[name], bool):
        if value.lower() not in ("true", "false"):
            raise errors.KafkaError(f"the Kafka setting {name} must be true or false")
        return name, value.lower() == "true"
    if isinstance(_DEFAULT_SETTINGS[name], int | float) or name.endswith("_bytes"):
        if not value.removeprefix("-").isdecimal():
            raise errors.KafkaError(f"the Kafka setting {name} must be an integer")
        return name, int(value)
    return name, value.upper() if name in ("security_protocol", "sasl_mechanism") else value
