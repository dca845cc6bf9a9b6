"""Reads ranges of offsets as decoded batches, and keeps a clock for each partition."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvm_beam.io.message_decoder import ParsedEvents
from cvm_beam.io.message_fields import FieldHistory, FieldMonitor
from cvm_beam.io.validation import MAX_ABSENT_ROWS
from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.base import EARLIEST, LATEST, Consumer
from cvm_beam.kafka.messages import Messages, Partition
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.reading.continuity import LogMark, check_epochs, check_topic_ids
from cvm_beam.kafka.reading.delivery import DecodedBatch, create_batch, create_envelopes
from cvm_beam.kafka.watermark import PartitionClock

ENDLESS = (1 << 63) - 1
POLL_SECONDS = 0.1
_TABLE_ROWS, _RECORDS = 50_000, 5_000
_MIN_THREAD_MESSAGES = 10_000
_PEEK_SECONDS = 20
# Transaction markers, tombstones and bad messages take up offsets but give no time, so a look at
# the last few offsets may have to be repeated with more.
PEEK_OFFSETS = 64, 4096
_CHECK_SECONDS = 1
# A broker that is starting, or lagging, may not know a topic yet.
_MISSING_SECONDS = 5
_FIELD_SEARCH_SECONDS = 10
_LOG = logging.getLogger(__name__)


@dataclass
class Cursor:
    """What is left to read of one partition.

    Attributes:
        position: The next offset to read.
        stop: The offset at which the read ends, or ENDLESS.
        clock: The event time that the partition has reached.
        mark: Which log was read. Store it with the position, and restore it with it.
        seen: An earlier run has processed the offsets before this one.
        end: Where the log was last seen to end, or None before that and during an outage.
        hidden_count: The offsets after `end` that an open transaction hides.
        is_keeping_up: Whether it has lag, but has read all that the log had a second ago.
    """

    position: int
    stop: int
    clock: PartitionClock
    mark: LogMark = field(default_factory=LogMark)
    seen: int = 0
    end: int | None = None
    hidden_count: int = 0
    is_keeping_up: bool = False
    _sample: tuple[float, int, int] = float("-inf"), 0, 0  # A time, `position` and `end`.

    def set_end(self, end: int, monotonic: float) -> None:
        self.end, (sampled_at, position, previous_end) = end, self._sample
        if monotonic - sampled_at >= _CHECK_SECONDS:
            self.is_keeping_up = position < previous_end <= self.position
            self._sample = monotonic, self.position, end

    @property
    def finished(self) -> bool:
        return self.position >= self.stop

    @property
    def lag(self) -> int:
        end = self.stop if self.stop != ENDLESS else self.end or 0
        return max(0, end - self.position)

    @property
    def is_caught_up(self) -> bool:
        return (self.at_end or self.is_keeping_up) and not self.hidden_count

    @property
    def at_end(self) -> bool:
        return self.finished or (self.end is not None and self.position >= self.end)

    def is_inactive(self, options: ReadOptions, topic_time: int) -> bool:
        """Returns whether the partition takes the topic's time, so as not to hold windows open."""
        now = options.clock.now()
        is_idle = self.at_end and self.clock.is_idle(now, options.idle_timeout)
        is_stale = self.clock.is_stale(topic_time, now, options.live_lag)
        return self.is_caught_up and (is_idle or is_stale)


class Reader:
    """Polls the assigned partitions, and raises KafkaError if a log is replaced or truncated.

    `metadata` gives the end offsets and topic ids in place of the consumer.
    """

    def __init__(self, options: ReadOptions, consumer: Consumer, metadata: Any = None) -> None:
        self.options, self.consumer, self._metadata = options, consumer, metadata or consumer
        self.decoder, self._clock = options.create_decoder(), options.clock
        self._limit = _RECORDS if options.time_column is None else _TABLE_ROWS
        self._missing_since: float | None = None
        self._topics_checked_at = self._ends_seen_at = 0.0
        self._fields_searched_at = float("-inf")
        self.cursors: dict[Partition, Cursor] = {}
        # Messages wait here until their log has been checked, so that an outage in the middle of
        # that check does not lose them.
        self._held: dict[Partition, Messages] = {}
        self._held_error: errors.KafkaError | None = None
        self._held_events: Future[dict[Partition, ParsedEvents]] | None = None
        self._parser_thread = ThreadPoolExecutor(1)  # It starts at its first use.

    def assign(self, cursors: Mapping[Partition, Cursor]) -> None:
        if self._held_events is not None:
            self._held_events.exception()  # This waits, since one thread may parse at a time.
        self.cursors, self._held_events = dict(cursors), None
        self._is_checked, self._held, self._held_error = False, {}, None
        self.consumer.assign({p: c.position for p, c in cursors.items() if not c.finished})

    def poll(self, paused: frozenset[Partition] = frozenset()) -> dict[Partition, DecodedBatch]:
        reading, consumer = self._get_unfinished(), self.consumer
        if not self._is_checked:
            self.check_topics()
            check_epochs(self.options.connection, {p: c.mark for p, c in self.cursors.items()})
            self._is_checked = True
        consumer.set_paused({p for p in consumer.positions if p in paused or p not in reading})
        if not reading:
            self._clock.sleep(POLL_SECONDS)
            return {}
        polled = self._poll_same_logs(reading)
        for partition, cursor in reading.items():
            cursor.position = min(cursor.stop, max(cursor.position, consumer.positions[partition]))
        batches = self._decode(polled)
        if batches and self.options.strict and (warnings := self.validate_input()):
            raise errors.create_strict_error("; also ".join(warnings))
        for partition, batch in batches.items():
            reading[partition].clock.observe(batch.get_message_times(), self._clock.now())
            batch.lag = reading[partition].lag
        return batches

    def validate_input(self, is_complete: bool = False) -> list[str]:
        """See `MessageDecoder.validate`."""
        return self.decoder.validate(is_complete) if self.decoder else []

    def limit_watermark(self, time: int, is_complete: bool = False) -> int:
        """Returns `time`, or the earlier time of an event that lacks a field for no known reason.

        It raises InputError if too many events lack the field, or any does in a complete read.
        """
        if self.decoder is None:
            return time
        bounds, monitor = self.options.bounds, self.decoder.monitor
        closed = bounds.get_closed_end(time) if bounds and not is_complete else time

        def find_blocking() -> list[FieldHistory]:
            missing = monitor.find_missing(time)
            return [x for x in missing if x.null_times[0] < closed or x.exceeds_limit(time, False)]

        search_age = self._clock.monotonic() - self._fields_searched_at
        is_search_due = is_complete or search_age >= _FIELD_SEARCH_SECONDS
        if is_search_due and find_blocking():
            self._search_for_fields(monitor)
        for history in find_blocking():
            if is_search_due and (is_complete or history.exceeds_limit(time, True)):
                raise history.create_error()
            if is_search_due:
                _LOG.warning("rows are held until a message has the field %r", history.names[0])
            time = min(time, int(history.null_times[0]))
        return time

    def refresh_end_offsets(self) -> None:
        """Asks the broker what is left to read, since an empty poll does not prove anything."""
        reading = self._get_unfinished()
        is_behind = all(c.end is not None and not c.at_end for c in reading.values())
        if is_behind and self._clock.monotonic() - self._ends_seen_at < _CHECK_SECONDS:
            return  # The answer would change nothing, and would wait for the fetch in flight.
        try:
            ends = self._metadata.get_offsets(reading, LATEST)
        except errors.Unreachable:
            for cursor in reading.values():
                cursor.end, cursor.is_keeping_up = None, False
            self.check_topics()  # A deleted topic looks much like a missing broker.
            raise
        self._ends_seen_at, now = self._clock.monotonic(), self._clock.now()
        for partition, cursor in reading.items():
            # A bounded read stops where the log once ended.
            if (end := ends[partition]) < (
                cursor.stop if self.options.bounded else cursor.end or 0
            ):
                self.check_topics()
                raise errors.create_truncation_error(partition)
            if cursor.end is None:
                # Producers wait out a broker's absence too, so it does not count as idling.
                cursor.clock.last_heard = max(cursor.clock.last_heard, now)
            cursor.set_end(end, self._ends_seen_at)
            cursor.hidden_count = max(0, self._metadata.get_high_watermark(partition) - end)
            if cursor.at_end:
                cursor.clock.reach_end(now)

    def check_topics(self) -> None:
        """Raises KafkaError if a topic was recreated, or has been missing for some seconds."""
        topics = sorted({partition.topic for partition in self.cursors})
        ids, now = self._metadata.get_topic_ids(topics) if topics else {}, self._clock.monotonic()
        check_topic_ids(ids, {p: cursor.mark for p, cursor in self.cursors.items()})
        for topic in (each for each in topics if each not in ids):
            self._missing_since = self._missing_since or now
            error = errors.create_topic_error(topic, self.options.connection.servers)
            is_deleted = now - self._missing_since >= _MISSING_SECONDS
            raise error if is_deleted else errors.Unreachable(str(error))
        for (topic, _), cursor in self.cursors.items():
            cursor.mark = cursor.mark._replace(topic_id=cursor.mark.topic_id or ids[topic])
        self._missing_since, self._topics_checked_at = None, now

    def read_times_before(
        self, offsets: Mapping[Partition, int], since: Mapping[Partition, int] | None = None
    ) -> dict[Partition, np.ndarray]:
        """Returns the times of the last few messages before these offsets, from `since` on."""
        starts, since = self.consumer.get_offsets(offsets, EARLIEST), since or {}
        logs = {p: range(max(starts[p], since.get(p, 0)), stop) for p, stop in offsets.items()}
        times = {partition: np.empty(0, np.int64) for partition in offsets}
        for span in PEEK_OFFSETS:
            ranges = {p: log[-span:] for p, log in logs.items() if not len(times[p])}
            for partition, batch in self.read_ranges(ranges):
                times[partition] = np.append(times[partition], batch.get_message_times())
        return times

    def read_ranges(
        self, ranges: Mapping[Partition, range]
    ) -> Iterator[tuple[Partition, DecodedBatch]]:
        """Yields the messages at these offsets. It replaces the reader's assignment."""
        if self.decoder is not None:
            self.decoder.is_sampling = True
        self.assign({p: Cursor(r.start, r.stop, PartitionClock(0)) for p, r in ranges.items() if r})
        deadline = self._clock.monotonic() + _PEEK_SECONDS
        while self._get_unfinished():
            for item in self.poll().items():
                yield item
                deadline = self._clock.monotonic() + _PEEK_SECONDS
            if self._clock.monotonic() > deadline:
                servers = self.options.connection.servers
                raise errors.create_outage_error(servers, f"no records for {_PEEK_SECONDS} s")
        self.assign({})

    def _search_for_fields(self, monitor: FieldMonitor) -> None:
        """Reads every partition's last messages, which this reader may not have been assigned."""
        with contextlib.closing(self.options.create_consumer()) as consumer:
            reader, partitions = (
                Reader(self.options, consumer),
                self.options.list_partitions(consumer),
            )
            starts, ends = (consumer.get_offsets(partitions, x) for x in (EARLIEST, LATEST))
            logs = {p: range(starts[p], ends[p])[-2 * MAX_ABSENT_ROWS :] for p in partitions}
            for _ in reader.read_ranges(logs):
                pass
        assert reader.decoder is not None
        monitor.merge_presence(reader.decoder.monitor)
        self._fields_searched_at = self._clock.monotonic()

    def _get_unfinished(self) -> dict[Partition, Cursor]:
        return {p: cursor for p, cursor in self.cursors.items() if not cursor.finished}

    def _take_messages(self, seconds: float) -> dict[Partition, Messages]:
        """Polls the consumer, and drops the messages after each cursor's `stop`."""
        polled = self.consumer.poll(seconds, self._limit)
        for partition, messages in polled.items():
            if messages.offsets[-1] >= (stop := self.cursors[partition].stop):
                messages.keep(slice(int(messages.offsets.searchsorted(stop))))
        return {partition: polled[partition] for partition in self.cursors if polled.get(partition)}

    def _decode(self, polled: dict[Partition, Messages]) -> dict[Partition, DecodedBatch]:
        """In a backlog, a second thread parses the next poll while the caller counts this one."""
        if (decoder := self.decoder) is None:
            return {p: create_batch(messages, None, self.options) for p, messages in polled.items()}

        def parse_all(batches: dict[Partition, Messages]) -> dict[Partition, ParsedEvents]:
            return {p: decoder.parse(x.values, create_envelopes(x)) for p, x in batches.items()}

        future, self._held_events = self._held_events, None
        is_large = sum(map(len, polled.values())) >= _MIN_THREAD_MESSAGES
        if is_large and any(cursor.lag for cursor in self.cursors.values()):
            future = future or self._parser_thread.submit(parse_all, polled)
            try:
                if held := self._take_messages(0):
                    self._held, self._held_events = (
                        held,
                        self._parser_thread.submit(parse_all, held),
                    )
            except errors.KafkaError as error:
                self._held_error = error
        events = future.result() if future else parse_all(polled)
        return {
            p: create_batch(x, decoder.project(events[p], create_envelopes(x)), self.options)
            for p, x in polled.items()
        }

    def _poll_same_logs(self, reading: Mapping[Partition, Cursor]) -> dict[Partition, Messages]:
        error, self._held_error = self._held_error, None
        try:
            if error is not None:
                raise error
            self._held = self._held or self._take_messages(POLL_SECONDS)
        except errors.KafkaError as failure:
            if not isinstance(failure, errors.Unreachable):
                with contextlib.suppress(errors.Unreachable):
                    self.check_topics()  # A recreated topic is the better explanation.
            raise
        if self._held or self._clock.monotonic() - self._topics_checked_at >= _CHECK_SECONDS:
            self.check_topics()
        marks = {
            p: LogMark(cursor.mark.topic_id, *last)
            for p, cursor in reading.items()
            if (last := self.consumer.last_read.get(p)) and last.offset >= cursor.mark.offset
        }
        # Clients make this check too, but not before their first record or after an empty fetch.
        elected = [p for p, mark in marks.items() if mark.epoch != reading[p].mark.epoch]
        check_epochs(self.options.connection, {p: reading[p].mark for p in elected})
        for partition, mark in marks.items():
            reading[partition].mark = mark
        polled, self._held = self._held, {}
        return polled
