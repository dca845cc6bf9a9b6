"""Parses one partition's fetched record batches into columns, with no object for a record."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import pyarrow as pa

from cvm_beam.io import limits
from cvm_beam.io.compression import decompress_snappy
from cvm_beam.kafka.clients import record_kernel as kernel
from cvm_beam.kafka.clients.base import POLL_BYTES
from cvm_beam.kafka.clients.record_kernel import (
    ATTRIBUTES,
    BASE_OFFSET,
    BODY_START,
    END,
    RECORD_COUNT,
)
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.messages import Headers, Messages, Partition

_CODEC, _TRANSACTIONAL, _CONTROL = 0x07, 0x10, 0x20
_CHECKSUM_END = 21
_ABORT_TYPE = b"\0\0"
_MIN_RECORD_BYTES = 7
# The limit is for a value. The margin is for the record's key and headers.
_MAX_RECORD_BYTES = limits.MAX_RECORD_BYTES + (1 << 20)
_MAX_RECORD_PREFIX_BYTES = 21  # The attributes, the timestamp delta and the offset delta.
_NULL_FIELDS = b"\x01\x01\x00"  # A null key, a null value and no headers.
_READ_BYTES = 1 << 18
_NONE, _SNAPPY, _STREAM_CODECS = 0, 2, {1: "gzip", 3: "lz4", 4: "zstd"}
_XERIAL_MAGIC, _XERIAL_HEADER_BYTES = b"\x82SNAPPY\0", 16


class Slices(Sequence[bytes | None]):
    """Byte ranges of `data`, in ascending order. A length of -1 is a null."""

    def __init__(self, data: bytes, starts: np.ndarray, lengths: np.ndarray) -> None:
        self.data, self.starts, self.lengths = data, starts, lengths

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice | np.ndarray):
            return Slices(self.data, self.starts[rows], self.lengths[rows])
        start, length = int(self.starts[rows]), int(self.lengths[rows])
        return None if length < 0 else self.data[start : start + length]

    def __iter__(self) -> Iterator[bytes | None]:
        data = self.data
        for start, length in zip(self.starts.tolist(), self.lengths.tolist(), strict=True):
            yield None if length < 0 else data[start : start + length]

    def __arrow_array__(self, type: pa.DataType | None = None) -> pa.Array:
        """Views the buffer as an array of the ranges and the gaps between, and takes the ranges."""
        offsets = np.zeros(2 * len(self) + 1, np.int64)
        offsets[1::2], offsets[2::2] = self.starts, self.starts + np.maximum(self.lengths, 0)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self.data)]
        interleaved = pa.Array.from_buffers(pa.large_binary(), 2 * len(self), buffers)
        return interleaved.take(pa.array(np.arange(1, len(offsets), 2), mask=self.lengths < 0))


class HeaderSlices(Sequence[Headers | None]):
    """The headers of parsed records, by the position of each record's header count."""

    def __init__(self, data: bytes, starts: np.ndarray) -> None:
        self._data, self._starts = data, starts

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, rows: Any) -> Any:
        data, headers = self._data, []
        if isinstance(rows, slice):
            return HeaderSlices(data, self._starts[rows])
        header_count, position = kernel.read_varint(data, int(self._starts[rows]), len(data))
        for _ in range(header_count):
            start, _, position = kernel.read_field(data, position, len(data))
            name = data[start:position].decode(errors="replace")
            start, length, position = kernel.read_field(data, position, len(data))
            headers.append((name, None if length < 0 else data[start:position]))
        return headers

    def get_values(self, name: str) -> Sequence[bytes | None]:
        starts, lengths = self._starts.copy(), np.full(len(self), -1)
        data = np.frombuffer(self._data, np.uint8)
        kernel.find_header(data, np.frombuffer(name.encode(), np.uint8), starts, lengths)
        return Slices(self._data, starts, lengths)


class Chunk(NamedTuple):
    """Messages, the offset after them, their last batch's leader epoch, and their size."""

    messages: Messages
    next_offset: int
    epoch: int
    byte_count: int


class RecordBatches:
    """One partition's part of a fetch response, from `offset` on. Invalid data raises KafkaError.

    Args:
        aborted: The first offset and the producer id of each aborted transaction to skip.

    Attributes:
        next_offset, epoch: The offset after the last whole batch, and its leader epoch.
    """

    def __init__(
        self,
        partition: Partition,
        data: bytes,
        offset: int,
        aborted: Iterable[tuple[int, int]] = (),
        check_crcs: bool = True,
    ) -> None:
        self._partition, self._data, self._offset = partition, data, offset
        array = np.frombuffer(data, np.uint8)
        if (count := kernel.index_batches(array, np.empty(0, np.int64))) <= 0:
            raise self._create_error(position=max(0, -1 - count))
        self._batches = batches = np.zeros((count, kernel.BATCH_COLUMN_COUNT), np.int64)
        kernel.index_batches(array, batches.ravel())
        # Compaction may have removed a batch's last records, so this is not a record's offset.
        self.next_offset = max(offset, int(batches[-1, kernel.LAST_OFFSET]) + 1)
        self.epoch = int(batches[-1, kernel.EPOCH])
        columns = batches[:, [kernel.START, END, kernel.CHECKSUM]].T.tolist()
        for start, end, checksum in zip(*columns, strict=True) if check_crcs else ():
            if google_crc32c.value(data[start + _CHECKSUM_END : end]) != checksum:
                raise self._create_error(f"wrong checksum in the batch at byte {start}")
        try:
            is_skipped = self._find_aborted(aborted) | (batches[:, ATTRIBUTES] & _CONTROL != 0)
        except ValueError as error:
            raise self._create_error(error) from None
        batches[is_skipped, RECORD_COUNT] = 0
        batches[is_skipped, BODY_START] = batches[is_skipped, END]

    def read_chunks(self, max_records: int) -> Iterator[Chunk]:
        """Each chunk ends with the batch that reaches `max_records`, or within POLL_BYTES."""
        try:
            for chunk in self._parse_all(max_records):
                if chunk.next_offset > self._offset:
                    first = int(chunk.messages.offsets.searchsorted(self._offset))
                    chunk.messages.keep(slice(first, None))
                    self._offset = chunk.next_offset
                    yield chunk
        except (OSError, ValueError) as error:
            raise self._create_error(error) from None

    def _find_aborted(self, aborted: Iterable[tuple[int, int]]) -> np.ndarray:
        """Returns a mask of the batches between a transaction's first offset and abort marker."""
        pending, producer_ids = sorted(aborted, reverse=True), set()
        is_aborted = np.zeros(len(self._batches), bool)
        for index, batch in enumerate(self._batches.tolist() if pending else ()):
            while pending and pending[-1][0] <= batch[kernel.LAST_OFFSET]:
                producer_ids.add(pending.pop()[1])
            if batch[kernel.PRODUCER_ID] not in producer_ids:
                continue
            is_aborted[index] = batch[ATTRIBUTES] & _TRANSACTIONAL
            if batch[ATTRIBUTES] & _CONTROL and batch[RECORD_COUNT]:
                marker = self._parse(self._data, self._batches[index : index + 1]).messages
                if len(key := marker.keys[0] or b"") < 4:  # A version and a type.
                    raise ValueError(f"invalid control record at offset {batch[BASE_OFFSET]}")
                if key[2:4] == _ABORT_TYPE:
                    producer_ids.remove(batch[kernel.PRODUCER_ID])
        return is_aborted

    def _parse_all(self, max_records: int) -> Iterator[Chunk]:
        remaining = self._batches
        while len(remaining):
            count = remaining[:, RECORD_COUNT].cumsum().searchsorted(max_records) + 1
            data, batches = self._data, remaining[:count]
            is_large = batches[-1, END] - batches[0, BODY_START] > POLL_BYTES
            if is_large or (batches[:, ATTRIBUTES] & _CODEC).any():
                data, batches = self._decompress(batches)
            if len(batches):
                yield self._parse(data, batches)
            else:
                yield from self._parse_large_batch(remaining[0].tolist())
            remaining = remaining[max(1, len(batches)) :]

    def _decompress(self, batches: np.ndarray) -> tuple[bytes, np.ndarray]:
        """Returns the records of the first batches that fit in POLL_BYTES, and those batches."""
        blocks, ends = [], [0]
        for batch in batches.tolist():
            stream, size, body = self._open_body(batch), ends[-1], []
            while size <= POLL_BYTES and (block := stream.read(_READ_BYTES)):
                body.append(block)
                size += len(block)
            if size > POLL_BYTES:
                break
            blocks += body
            ends.append(size)
        relocated = batches[: len(ends) - 1].copy()
        relocated[:, BODY_START], relocated[:, END] = ends[:-1], ends[1:]
        return b"".join(blocks), relocated

    def _parse_large_batch(self, batch: list[int]) -> Iterator[Chunk]:
        """Streams the records, and replaces each one above the limit with an unreadable row."""
        stream, body, part = self._open_body(batch), bytearray(), np.array([batch])
        unreadable: dict[int, str] = {}
        part[0, [BODY_START, RECORD_COUNT]] = 0
        for _ in range(batch[RECORD_COUNT]):
            if len(body) >= POLL_BYTES:
                chunk = self._parse(bytes(body), part, unreadable)
                yield chunk._replace(next_offset=int(chunk.messages.offsets[-1]) + 1)
                body, unreadable, part[0, RECORD_COUNT] = bytearray(), {}, 0
            record = stream.read(_MIN_RECORD_BYTES)
            length, start = kernel.read_varint(record, 0, len(record))
            if len(record) < _MIN_RECORD_BYTES or (rest := start + length - len(record)) < 0:
                raise ValueError(f"invalid record length in the batch at {batch[BASE_OFFSET]}")
            if length <= _MAX_RECORD_BYTES:
                body += record + stream.read(rest)
            else:
                record += stream.read(_MAX_RECORD_PREFIX_BYTES)
                for unread in range(rest - _MAX_RECORD_PREFIX_BYTES, 0, -_READ_BYTES):
                    if len(stream.read(size := min(unread, _READ_BYTES))) < size:
                        raise ValueError(f"truncated record in the batch at {batch[BASE_OFFSET]}")
                _, end = kernel.read_varint(record, start + 1, len(record))
                delta, end = kernel.read_varint(record, end, len(record))
                unreadable[batch[BASE_OFFSET] + delta] = limits.describe_size_limit()
                record = record[start:end] + _NULL_FIELDS
                body += bytes([2 * len(record)]) + record  # The length is a zigzag varint.
            part[0, [END, RECORD_COUNT]] = len(body), part[0, RECORD_COUNT] + 1
        if stream.read(1):
            raise ValueError(f"data after the last record of the batch at {batch[BASE_OFFSET]}")
        yield self._parse(bytes(body), part, unreadable)

    def _open_body(self, batch: list[int]) -> pa.NativeFile:
        """Returns the batch's records as a stream, so that the reader bounds their size."""
        codec, body = batch[ATTRIBUTES] & _CODEC, self._data[batch[BODY_START] : batch[END]]
        if codec == _NONE or not body:
            return pa.BufferReader(body)
        if codec == _SNAPPY:
            return pa.BufferReader(b"".join(map(decompress_snappy, _split_snappy_blocks(body))))
        if codec not in _STREAM_CODECS:
            raise ValueError(f"unknown compression codec {codec}")
        return pa.CompressedInputStream(pa.BufferReader(body), _STREAM_CODECS[codec])

    def _parse(self, data: bytes, batches: np.ndarray, unreadable: Any = None) -> Chunk:
        counts, sizes = batches[:, RECORD_COUNT], batches[:, END] - batches[:, BODY_START]
        # This bounds the allocation, and with it the kernel's writes.
        if (is_invalid := (counts < 0) | (counts * _MIN_RECORD_BYTES > sizes)).any():
            offset = batches[is_invalid.argmax(), BASE_OFFSET]
            raise ValueError(f"invalid record count in the batch at offset {offset}")
        records = np.empty((kernel.RECORD_COLUMN_COUNT, counts.sum()), np.int64)
        array = np.frombuffer(data, np.uint8)
        if (index := kernel.parse_records(array, batches.ravel(), records.ravel())) >= 0:
            raise ValueError(f"invalid record in the batch at offset {batches[index, BASE_OFFSET]}")
        keys, values = Slices(data, *records[2:4]), Slices(data, *records[4:6])
        columns = records[0], records[1], keys, values, HeaderSlices(data, records[6])
        messages = Messages(self._partition, *columns, unreadable or {})
        last_offset, epoch = batches[-1, [kernel.LAST_OFFSET, kernel.EPOCH]].tolist()
        return Chunk(messages, last_offset + 1, epoch, int(sizes.sum()))

    def _create_error(self, cause: object = None, position: int | None = None) -> KafkaError:
        """`position` is that of a batch header that is not valid."""
        subject = f"the records of {self._partition} from offset {self._offset} on"
        if position is not None and self._data[position + 16 : position + 17] in (b"\0", b"\1"):
            hint = "--kafka-client (client=) confluent-kafka reads it"
            return KafkaError(f"{subject} have a format from before Kafka 0.11; {hint}")
        cause = cause or f"no valid batch header at byte {position}"
        hint = "if a new run fails here too, check the broker's disk"
        return KafkaError(f"{subject} are corrupt: {cause}; {hint}")


def _split_snappy_blocks(body: bytes) -> Iterator[bytes]:
    """Java's producer writes length-prefixed blocks. librdkafka writes one bare block."""
    if not body.startswith(_XERIAL_MAGIC):
        yield body
        return
    end = _XERIAL_HEADER_BYTES
    while (start := end) < len(body):
        end = start + 4 + int.from_bytes(body[start : start + 4])
        if end > len(body):
            raise ValueError(f"the snappy block at byte {start} is truncated")
        yield body[start + 4 : end]
