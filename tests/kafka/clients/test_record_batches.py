"""The record batch parser against kafka-python's, on generated and on corrupted bytes."""

import contextlib
import os
import struct
import tracemalloc
from compression import zstd
from types import SimpleNamespace
from unittest import mock

import google_crc32c
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kafka import TopicPartition, codec
from kafka.consumer.fetcher import Fetcher
from kafka.record import MemoryRecords
from kafka.record.legacy_records import LegacyRecordBatchBuilder
from kafka.record.util import encode_varint

from cvm_beam.kafka import KafkaError
from cvm_beam.kafka.clients import record_batches
from cvm_beam.kafka.clients.record_batches import RecordBatches
from cvm_beam.kafka.messages import Partition

# For a long fuzzing run, raise this and set NUMBA_BOUNDSCHECK=1.
EXAMPLE_COUNT = int(os.environ.get("CVM_BEAM_TEST_EXAMPLES", 50))
PARTITION = Partition("t", 0)
LOG_APPEND_TIME, TRANSACTIONAL, CONTROL = 0x08, 0x10, 0x20
CODECS = [
    (0, bytes),
    (1, codec.gzip_encode),
    (2, lambda body: codec.snappy_encode(body, xerial_blocksize=50)),
    (2, lambda body: codec.snappy_encode(body, xerial_compatible=False)),
    (3, codec.lz4_encode),
    (4, codec.zstd_encode),
    (4, lambda body: codec.zstd_encode(body[:5]) + codec.zstd_encode(body[5:])),
]


def encode_integer(number):
    out = bytearray()
    encode_varint(number, out.append)
    return bytes(out)


def encode_field(value):
    return encode_integer(-1) if value is None else encode_integer(len(value)) + value


def encode_record(delta, time, key, value, headers=()):
    body = (
        b"\0"
        + encode_integer(time)
        + encode_integer(delta)
        + encode_field(key)
        + encode_field(value)
        + encode_integer(len(headers))
    )
    return encode_field(
        body + b"".join(encode_field(name.encode()) + encode_field(data) for name, data in headers)
    )


def encode_batch(offset, last_delta, count, body, attributes=0, producer=-1, epoch=0):
    times = 1_700_000_000_000, 1_700_000_009_999
    checked = struct.pack(">hiqqqhii", attributes, last_delta, *times, producer, 0, 0, count) + body
    start = struct.pack(">qiibI", offset, len(checked) + 9, epoch, 2, google_crc32c.value(checked))
    return start + checked


# The lengths at which a varint grows by a byte.
BYTES = st.none() | st.binary(max_size=8) | st.sampled_from([50, 63, 64, 8180, 8192]).map(bytes)
TIMES = st.integers(-200, 200) | st.integers(-(2**62), 2**62)
HEADERS = st.lists(st.tuples(st.sampled_from(["a", "b", "ab", "", "é"]), BYTES), max_size=3)
RECORDS = st.lists(
    st.tuples(st.sampled_from([0, 0, 1, 70]), TIMES, BYTES, BYTES, HEADERS), max_size=4
)


@st.composite
def generate_logs(draw):
    """Whole batches, the aborted transactions among them, and the offset after them."""
    batches, aborted, open_transactions = [], [], {}
    offset, epoch = draw(st.sampled_from([0, 2**40])), 0
    for _ in range(draw(st.integers(1, 6))):
        offset, epoch = offset + draw(st.sampled_from([0, 0, 5])), epoch + draw(st.booleans())
        producer = draw(st.sampled_from([-1, 7, 8]))
        if producer in open_transactions and draw(st.booleans()):
            first, commits = open_transactions.pop(producer), draw(st.booleans())
            aborted += [] if commits else [(first, producer)]
            marker = encode_record(0, 0, struct.pack(">hh", 0, commits), bytes(6))
            batches.append(
                encode_batch(offset, 0, 1, marker, TRANSACTIONAL | CONTROL, producer, epoch)
            )
            offset += 1
            continue
        number, compress = draw(st.sampled_from(CODECS))
        attributes = number | draw(st.sampled_from([0, LOG_APPEND_TIME]))
        if producer >= 0 and draw(st.integers(0, 3)):
            attributes |= TRANSACTIONAL
            open_transactions.setdefault(producer, offset)
        body, delta, records = b"", -1, draw(RECORDS)
        for gap, *rest in records:
            delta += gap + 1
            body += encode_record(delta, *rest)
        # Compaction may take the last records, or all; an emptied batch is not compressed.
        delta = max(delta, 0) + draw(st.sampled_from([0, 3]))
        body, attributes = (compress(body), attributes) if records else (b"", attributes & ~7)
        batches.append(encode_batch(offset, delta, len(records), body, attributes, producer, epoch))
        offset += delta + 1
    aborted += [
        (first, producer) for producer, first in open_transactions.items() if draw(st.booleans())
    ]
    return batches, aborted, offset


def parse_with_kafka_python(data, offset, aborted=()):
    transactions = [SimpleNamespace(first_offset=first, producer_id=id) for first, id in aborted]
    parser = Fetcher.PartitionRecords(
        offset,
        TopicPartition(*PARTITION),
        MemoryRecords(data),
        check_crcs=False,
        isolation_level=1,
        aborted_transactions=transactions,
    )
    records = [(r.offset, r.timestamp, r.key, r.value, tuple(r.headers)) for r in parser.take()]
    return records, parser.next_fetch_offset, parser.leader_epoch


def parse(data, offset, aborted=(), max_records=1000, check_crcs=True):
    batches, parsed = RecordBatches(PARTITION, data, offset, aborted, check_crcs), []
    for messages, next_offset, _, _ in batches.read_chunks(max_records):
        records = messages.to_records()
        assert all(offset <= record.offset < next_offset for record in records)
        parsed, offset = parsed + [record[2:] for record in records], next_offset
        for name in ("a", "é", ""):
            assert list(messages.get_header(name)) == [dict(r.headers).get(name) for r in records]
        values = pa.array(messages.values, pa.large_binary())
        assert values.to_pylist() == [record.value for record in records]
    assert offset == batches.next_offset
    return parsed, offset, batches.epoch


# With the smaller sizes, these batches are decompressed in groups, or streamed record by record.
POLL_BYTES = st.sampled_from([1 << 20, 1 << 20, 100, 1]).map(
    lambda size: mock.patch.object(record_batches, "POLL_BYTES", size)
)
FUZZ = settings(max_examples=EXAMPLE_COUNT, derandomize=True, deadline=None)


@pytest.mark.extended
@FUZZ
@given(generate_logs(), POLL_BYTES, st.data())
def test_records_equal_kafka_pythons(log, poll_bytes, data):
    batches, aborted, _ = log
    base_offset, last_delta = int.from_bytes(batches[0][:8]), int.from_bytes(batches[0][23:27])
    offset = max(0, base_offset + data.draw(st.integers(-2, last_delta)))
    whole = b"".join(batches)
    fetched = whole[: data.draw(st.just(len(whole)) | st.integers(len(batches[0]), len(whole)))]
    with poll_bytes:
        actual = parse(fetched, offset, aborted, data.draw(st.sampled_from([1, 3, 1000])))
    assert actual == parse_with_kafka_python(fetched, offset, aborted)


def corrupt_bytes(data, original, max_index=120):
    changed = bytearray(original)
    for _ in range(data.draw(st.integers(1, 3))):
        index = data.draw(st.integers(0, min(len(original), max_index) - 1))
        changed[index] = data.draw(st.sampled_from([0, 1, 2, 127, 128, 255]) | st.integers(0, 255))
    return bytes(changed)


@pytest.mark.extended
@FUZZ
@given(RECORDS.filter(bool), st.sampled_from(CODECS[:1] * 6 + CODECS), POLL_BYTES, st.data())
def test_corrupt_records_raise_or_equal_kafka_pythons(records, compression, poll_bytes, data):
    number, compress = compression
    body = compress(b"".join(encode_record(i, *rest[1:]) for i, rest in enumerate(records)))
    fetched = encode_batch(0, len(records), len(records), corrupt_bytes(data, body), number)
    try:
        with poll_bytes:
            actual = parse(fetched, 0)
    except KafkaError as error:
        assert "on are corrupt" in str(error)
    else:
        # kafka-python rejects a header name that is not UTF-8. Java's client accepts it.
        if not any("\ufffd" in name for record in actual[0] for name, _ in record[-1]):
            assert actual == parse_with_kafka_python(fetched, 0)


@pytest.mark.extended
@FUZZ
@given(generate_logs(), POLL_BYTES, st.data())
def test_corrupt_headers_without_checksums_raise_only_kafka_error(log, poll_bytes, data):
    batches, aborted, _ = log
    index = data.draw(st.integers(0, len(batches) - 1))
    batches[index] = corrupt_bytes(data, batches[index], max_index=70)
    with poll_bytes, contextlib.suppress(KafkaError):
        offsets = [record[0] for record in parse(b"".join(batches), 0, aborted, 3, False)[0]]
        assert offsets == sorted(set(offsets))


def test_no_bit_flip_gives_a_wrong_message():
    body = encode_record(0, 5, b"k", b"value", [("h", b"x")]) + encode_record(1, 6, None, b"other")
    fetched = encode_batch(0, 1, 2, body) + encode_batch(2, 1, 2, codec.zstd_encode(body), 4)
    expected = [record[1:] for record in parse(fetched, 0)[0]]
    error_count = 0
    for index in range(len(fetched)):
        for bit in (0x01, 0x10, 0x80):
            changed = fetched[:index] + bytes([fetched[index] ^ bit]) + fetched[index + 1 :]
            try:
                records, offset, _ = parse(changed, 0)
            except KafkaError:
                error_count += 1
                continue
            # Kafka's checksum omits a batch's offset, length and epoch. A length that is too
            # large looks like the end of a fetch, so the batch is fetched again.
            actual = [record[1:] for record in records]
            assert actual == expected or (actual, offset) == (expected[:2], 2)
    assert error_count > 2.5 * len(fetched)


@pytest.mark.extended
def test_an_oversized_record_is_skipped_in_bounded_memory():
    compressor, size = zstd.ZstdCompressor(), 300 << 20
    prefix = b"\0\0\2" + encode_field(b"key") + encode_integer(size)
    parts = [encode_record(0, 0, None, b"before"), encode_integer(len(prefix) + size + 1), prefix]
    parts += [bytes(1 << 20)] * 300 + [b"\0", encode_record(2, 0, None, b"after")]
    fetched = encode_batch(
        5, 2, 3, b"".join(map(compressor.compress, parts)) + compressor.flush(), 4
    )
    tracemalloc.start()
    try:
        [chunk] = RecordBatches(PARTITION, fetched, 0).read_chunks(1000)
        assert tracemalloc.get_traced_memory()[1] < 32 << 20
    finally:
        tracemalloc.stop()
    assert list(chunk.messages.values) == [b"before", None, b"after"]
    assert chunk.messages.unreadable == {6: "the record is larger than the limit of 64 MiB"}


@pytest.mark.parametrize("magic", [0, 1])
@pytest.mark.parametrize("compression", [0, 1])
def test_a_legacy_format_names_the_client_that_reads_it(magic, compression):
    builder = LegacyRecordBatchBuilder(magic, compression, 1000)
    builder.append(0, 5, b"k", b"old")
    with pytest.raises(KafkaError, match=r"before Kafka 0.11; --kafka-client .* confluent-kafka"):
        parse(bytes(builder.build()), 0)
