"""Decodes one partition's messages, and reports those that cannot be counted."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cvm_beam.io.fields import TIME_COLUMN
from cvm_beam.io.message_decoder import Decoded, Envelopes
from cvm_beam.io.timezones import DAY
from cvm_beam.kafka.errors import KafkaError, create_strict_error
from cvm_beam.kafka.messages import DeadLetter, KafkaRecord, LateRecord, Messages
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.windows.iso_format import format_iso

_YEAR_10000_MS = 253_402_300_800_000
_WARNING_INTERVAL_SECONDS = 10
_LATE_REMEDY = (
    "only `stream` with --output-db as its one output can merge it, into an unfiltered row that it "
    "has stored. Give a longer --allowed-lateness (allowed_lateness=), or add --late-rows FILE "
    "(with_late_rows())"
)
_LOG = logging.getLogger(__name__)
# This is kept for the whole process, since each poll of a partition may get a new DoFn.
_warned_at: dict[str, float] = {}


@dataclass
class DecodedBatch:
    """Row i came from message `rows[i]`. It is in `table`, or else is the whole record.

    In a table, a message that holds an array or a list gives several rows, next to each other.

    Attributes:
        causes: Why each unreadable message is, by its index.
        late: The event time of each late message, by its index.
        tombstones: The records whose time was to come from a payload, but which have no event.
        lag: The offsets that the partition has after this batch.
    """

    messages: Messages
    rows: np.ndarray
    times: np.ndarray
    table: pa.Table | None
    causes: dict[int, str]
    late: dict[int, int] = field(default_factory=dict)
    tombstones: list[int] = field(default_factory=list)
    lag: int = 0

    @property
    def offsets(self) -> np.ndarray:
        return self.messages.offsets[self.rows]

    def get_message_times(self) -> np.ndarray:
        """One time for each message that has events, which is that of its earliest."""
        is_first = np.diff(self.rows, prepend=-1) > 0
        if is_first.all():
            return self.times
        return np.minimum.reduceat(self.times, np.flatnonzero(is_first))

    def keep(self, mask: np.ndarray) -> None:
        if not mask.all():
            self.rows, self.times = self.rows[mask], self.times[mask]
            self.table = None if self.table is None else self.table.filter(pa.array(mask))

    def keep_between(self, start: int, end: int) -> None:
        if (start, end) != (MIN_WATERMARK, MAX_WATERMARK):
            self.keep((self.times >= start) & (self.times < end))

    def set_aside(self, is_bad: np.ndarray, cause: str) -> None:
        self.causes = dict.fromkeys(self.rows[is_bad].tolist(), cause) | self.causes
        self.keep(~is_bad)

    def to_records(self) -> list[tuple[KafkaRecord, int]]:
        """Returns each with its event time, in the order of their offsets."""
        times = self.messages.timestamps[self.tombstones].clip(0, _YEAR_10000_MS) * 1000
        rows, times = (
            np.append(self.rows, self.tombstones).astype(int),
            np.append(self.times, times),
        )
        records, pairs = self.messages.to_records(), zip(rows.tolist(), times.tolist(), strict=True)
        return [(records[row], micros) for row, micros in sorted(pairs)]

    def validate(self, is_late: np.ndarray, options: ReadOptions, seen: int) -> None:
        """Records the late messages. Raises KafkaError for one, or a bad one, with no destination.

        An earlier run has reported the messages before the offset `seen`.
        """
        offsets, rows = self.messages.offsets, np.flatnonzero(is_late)
        self.causes = {row: cause for row, cause in self.causes.items() if offsets[row] >= seen}
        rows = rows[offsets[self.rows[rows]] >= seen]
        self.late = dict(zip(self.rows[rows].tolist(), self.times[rows].tolist(), strict=True))
        takes_late = options.skips_late_records or not options.bounds
        if self.causes and (options.strict or not options.skips_bad_records):
            (index, cause), has_output = min(self.causes.items()), options.skips_bad_records
            remedy = "add --bad-rows FILE (with_bad_rows())"
            remedy = remedy if options.measured else "use with_dead_letters()"
        elif self.late and (options.strict or not takes_late):
            (index, micros), has_output = min(self.late.items()), takes_late
            cause = (
                f"its window has closed, and the event at {format_iso(micros)} cannot correct it"
            )
            remedy = _LATE_REMEDY if options.measured else "use with_late_records()"
        else:
            return
        message = f"{self.messages.partition}: offset {offsets[index]}: {cause}"
        if has_output:
            raise create_strict_error(message)
        raise KafkaError(f"{message}; {remedy} to set such messages aside")

    def get_counters(self) -> dict[str, int]:
        """Returns what this batch adds to each of the read's metrics."""
        read, late, bad = len(self.messages), len(self.late), len(self.causes)
        return {"records_read": read, "late_records": late, "dead_letters": bad}

    def report_uncounted(self) -> tuple[list[DeadLetter], list[LateRecord]]:
        """Logs the batch's warnings, and returns the messages that were not counted."""
        partition, get_source = self.messages.partition, self.messages.get_source
        letters = [DeadLetter(*get_source(*each)) for each in sorted(self.causes.items())]
        late = [LateRecord(*get_source(row, format_iso(x))) for row, x in self.late.items()]
        if late:
            _warn("late", f"{partition}: {len(late)} records came after their window had closed")
        for letter in letters[:1]:
            _warn("bad", f"{partition}: set aside offset {letter.offset}: {letter.cause}")
        return letters, late


def create_envelopes(messages: Messages) -> Envelopes:
    topic, micros = messages.partition.topic, messages.timestamps * 1000
    return Envelopes(messages.keys, messages.get_header, topic, micros)


def create_batch(messages: Messages, decoded: Decoded | None, options: ReadOptions) -> DecodedBatch:
    """`decoded` is None if the payloads are not parsed."""
    table, rows, causes = decoded or (None, np.arange(len(messages)), [])
    micros = messages.timestamps * 1000
    batch = DecodedBatch(messages, rows, micros[rows], table, dict(reversed(causes)))
    if table is not None and options.time_field is not None:
        batch.times = table[TIME_COLUMN].cast(pa.int64()).to_numpy()
    else:
        is_invalid = ((messages.timestamps < 0) | (messages.timestamps >= _YEAR_10000_MS))[rows]
        batch.set_aside(is_invalid, "the record's timestamp is missing, or not in milliseconds")
    for offset, cause in messages.unreadable.items():
        for row in np.flatnonzero(messages.offsets == offset).tolist():
            batch.causes[row] = cause
            batch.keep(batch.rows != row)
    if options.skips_bad_records and options.bounds and not options.bounded:
        # In a live job its window would stay in memory until that day.
        is_future = batch.times > options.clock.now() + DAY
        batch.set_aside(is_future, "it is dated more than a day in the future")
    if options.time_column is None or (table := batch.table) is None:
        batch.table = None
        batch.keep(np.diff(batch.rows, prepend=-1) > 0)  # A record goes by its first event.
        reported = np.append(batch.rows, list(batch.causes))
        batch.tombstones = np.setdiff1d(np.arange(len(messages)), reported).tolist()
    else:
        table = table.drop_columns({TIME_COLUMN} & set(table.column_names))
        times = pa.array(batch.times, pa.timestamp("us", "UTC"))
        batch.table = table.append_column(options.time_column, times)
    return batch


def is_all_unreadable(counters: Mapping[str, int]) -> bool:
    return 0 < counters["records_read"] == counters["dead_letters"]


def may_commit(group: str | None, counters: Mapping[str, int]) -> bool:
    """A bounded run with the wrong format must leave its records for the corrected run."""
    if is_all_unreadable(counters):
        _LOG.warning("nothing was counted, so nothing is committed for the group %r", group)
        return False
    return True


def _warn(key: str, message: str) -> None:
    """Logs at most one message for each key in an interval. The counters have the totals."""
    if time.monotonic() - _warned_at.get(key, float("-inf")) >= _WARNING_INTERVAL_SECONDS:
        _warned_at[key] = time.monotonic()
        _LOG.warning("%s", message)
