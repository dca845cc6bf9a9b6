"""Every use of kafka-python's private API.

Its fetcher keeps connections, leaders, fetch sessions and positions. Only the class that turns
fetched bytes into record objects is replaced.
"""

import contextlib
import functools
import logging
from collections import deque
from collections.abc import Callable
from typing import Any

import kafka
from kafka import errors as client_errors
from kafka.protocol import frame, parser

from cvm_beam.kafka.clients.record_batches import RecordBatches
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.messages import Partition

# pyproject.toml allows only this version, since even a patch release may move a private name.
TESTED_VERSION = "3.0.13"
_RECEIVE_BYTES = 1 << 20


def create_client(
    client_class: Any, settings: dict[str, Any], causes: list[Any], is_fatal: Callable[[Any], Any]
) -> Any:
    """Appends to `causes` why connections failed, which kafka-python logs but does not raise.

    It stops once `is_fatal(causes)`, since more attempts could get the account locked.
    """
    if kafka.__version__ != TESTED_VERSION:
        hint = f"run `pip install kafka-python=={TESTED_VERSION}`"
        raise KafkaError(f"kafka-python {kafka.__version__} is not supported; {hint}")
    client, handler = client_class.__new__(client_class), logging.NullHandler()

    def record_causes(record: logging.LogRecord) -> bool:
        thread = getattr(getattr(client, "_net", None), "_io_thread", None)
        if thread and thread.ident == record.thread:
            causes.extend(arg for arg in record.args or () if isinstance(arg, BaseException))
            if is_fatal(causes):
                client._manager.closed = True
        return False

    handler.handle = record_causes  # type: ignore[method-assign]
    logging.getLogger("kafka").addHandler(handler)
    try:
        client.__init__(**{k: v for k, v in settings.items() if k in client_class.DEFAULT_CONFIG})
        return client
    except Exception:
        # The client has a network thread by now, and no public way to stop it.
        with contextlib.suppress(Exception):
            client._manager.closed = False
            client._manager.close()
            client._net.close()
        raise
    finally:
        logging.getLogger("kafka").removeHandler(handler)


def poll_record_batches(consumer: Any, epochs: dict[Partition, int]) -> None:
    """Makes `consumer.poll` return a RecordBatches for each fetched partition, not records.

    `epochs` stores each partition's last leader epoch. kafka-python would forget it after an
    empty fetch, and then could not detect a truncation.
    """
    consumer._fetcher.PartitionRecords = functools.partial(_PartitionRecords, epochs)


class _PartitionRecords:
    """Has the interface of the fetcher's PartitionRecords."""

    def __init__(
        self, epochs: dict[Partition, int], offset: int, partition: Any, records: Any, **kwargs: Any
    ) -> None:
        self.topic_partition, self.next_fetch_offset = partition, offset
        self.bytes_read = records.size_in_bytes()
        self._epochs, self._records, self._options = epochs, records, kwargs

    def __bool__(self) -> bool:
        return self._records is not None

    def take(self, _: int) -> list[RecordBatches]:
        partition, options, fetched = Partition(*self.topic_partition), self._options, []
        if self.bytes_read:
            transactions = options["aborted_transactions"] if options["isolation_level"] else None
            aborted = [(each.first_offset, each.producer_id) for each in transactions or ()]
            data, offset = bytes(self._records._buffer), self.next_fetch_offset
            fetched.append(RecordBatches(partition, data, offset, aborted, options["check_crcs"]))
            self.next_fetch_offset = fetched[0].next_offset
            self._epochs[partition] = fetched[0].epoch
        self.leader_epoch = self._epochs.get(partition, -1)
        self.drain()
        return fetched

    def drain(self) -> None:
        self._records = None
        self._options["on_drain"](self)


def clear_timeout_tracebacks(consumer: Any) -> None:
    """Makes `consumer.poll` drop the traceback of each timeout that it catches.

    That traceback is in a reference cycle, and its frames keep the callers' batches alive. A read
    allocates so few objects that hundreds of megabytes would wait for the garbage collector.
    """
    run, poll = consumer._net.run, consumer.poll
    timeouts: deque[Exception] = deque(maxlen=16)

    def run_and_record(*arguments: Any) -> Any:
        try:
            return run(*arguments)
        except client_errors.KafkaTimeoutError as error:
            timeouts.append(error)
            raise

    def poll_and_clear(*arguments: Any) -> Any:
        records = poll(*arguments)
        while timeouts:
            timeouts.pop().__traceback__ = None
        return records

    consumer._net.run, consumer.poll = run_and_record, poll_and_clear


def enlarge_socket_reads(consumer: Any) -> None:
    """Makes the consumer's later connections read up to 1 MiB in each `recv`.

    kafka-python reads 4 KiB, and its network thread must reacquire the GIL after each read. This
    also replaces the response buffer of every client in the process by an equivalent one.
    """
    parser.KafkaBytes = _ResponseBuffer
    build = consumer._manager._build_transport

    async def build_transport(*arguments: Any, **options: Any) -> Any:
        transport = await build(*arguments, **options)
        transport._sock = _LargeReadSocket(transport._sock)
        return transport

    consumer._manager._build_transport = build_transport


class _ResponseBuffer(frame.KafkaBytes):
    """Avoids three copies of a large response, during which the GIL would be held."""

    def read(self, nbytes: int | None = None) -> Any:
        if nbytes is not None or len(self) < _RECEIVE_BYTES:  # A SASL response must be bytes.
            return super().read(nbytes)
        start = self.tell()
        self.seek(len(self))
        return memoryview(self)[start:]

    def write(self, data: bytes) -> None:
        start = self.tell()
        self.seek(start + len(data))
        memoryview(self)[start : self.tell()] = data


class _LargeReadSocket:
    def __init__(self, socket: Any) -> None:
        self._socket = socket

    def recv(self, _: int) -> bytes:
        return self._socket.recv(_RECEIVE_BYTES)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)
