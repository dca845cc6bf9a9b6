"""Where a read starts and stops, and which windows it can count whole."""

import contextlib
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.base import EARLIEST, LATEST, Consumer
from cvm_beam.kafka.errors import KafkaError, create_retrier
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.reading import gaps
from cvm_beam.kafka.reading.continuity import LogMark, check_epochs, check_topic_ids
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.reader import ENDLESS, Reader
from cvm_beam.kafka.reading.resume import (
    Job,
    ResumeState,
    compare_settings,
    decode_states,
    get_digest,
    is_same_text,
    shorten_text,
)
from cvm_beam.kafka.reading.window_bounds import TimeRange, WindowBounds
from cvm_beam.kafka.watermark import CLOCK_SKEW, get_newest_credible_time
from cvm_beam.query import QueryPlan
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.windows.iso_format import format_iso

if TYPE_CHECKING:
    from cvm_beam.kafka.local.saved_state import SavedState

_LOG = logging.getLogger(__name__)
_ELECTION_SECONDS = 30


class Range(NamedTuple):
    """The offsets from `start` to `stop`. An earlier run has processed those before `seen`."""

    partition: Partition
    start: int
    stop: int
    seen: int


@dataclass(frozen=True)
class Plan:
    """Times are microseconds.

    Flink keys a partition's state by the bytes of its pickled plan. So the fields, and the modules
    of the classes in them, must never change.

    Attributes:
        closed: Windows that end by this time are not ours to emit: an earlier run has finished
            with them, or they began before the first record that we read.
        closing: An earlier run may have emitted the windows that end by this time.
        keep_from, keep_until: Events outside these times are in no window of ours.
        resumed: Whether this continues from a resume state.
        partitions: How many partitions the read began with, even in the plan for one of them.
        since: The group has never read the events before this time.
        marks: Which log the offsets of each range are in.
        has_commits: Whether the group had committed anything.
        last_job: The job that wrote those commits, if it did not stop in good order.
    """

    ranges: tuple[Range, ...]
    closed: int
    closing: int
    keep_from: int
    keep_until: int
    resumed: bool = False
    partitions: int = 0
    since: int = MIN_WATERMARK
    marks: tuple[tuple[Partition, LogMark], ...] = ()
    has_commits: bool = False
    last_job: Job | None = None

    def get_log_mark(self, partition: Partition) -> LogMark:
        return dict(self.marks).get(partition, LogMark())

    def find_late(self, times: np.ndarray, options: ReadOptions, watermark: int) -> np.ndarray:
        """Returns which events are later than the allowed lateness."""
        expired = max(watermark - options.lateness, self.closed)
        expired = options.bounds.get_closed_end(expired) if options.bounds else expired
        is_late = times < expired
        if not self.resumed:
            # Windows from before the start were not requested, so their events are not late.
            is_late &= (times >= self.keep_from) & (expired > self.closed)
        return is_late

    def validate_and_trim(
        self, batch: DecodedBatch, options: ReadOptions, watermark: int, seen: int
    ) -> None:
        """Validates the batch against the watermark, and drops the rows of other windows."""
        batch.validate(self.find_late(batch.times, options, watermark), options, seen)
        batch.keep_between(self.keep_from, self.keep_until)

    def create_resume_state(self, options: ReadOptions, **progress: Any) -> ResumeState:
        """Returns a ResumeState with this read's settings, and `progress` as its other fields."""
        windows, others = (
            (options.bounds.name, options.bounds.others) if options.bounds else (None, ())
        )
        progress |= {"windows": windows, "others": others, "time": options.time_field}
        return ResumeState(since=self.since, counted=dict(options.counted), **progress)


class Planner:
    """Connects when it is created. Call `create_plan` once the rest of the pipeline is known.

    Args:
        options: The read's.
        replays: Whether a restart would read the open windows from the topic again.
        saved: The state directory, if there is one.

    Attributes:
        resumed: The resume state of each partition that an earlier run has counted in windows.
        open_transactions: For a bounded read, the partitions that it cannot read to their end.
        incomplete: For a bounded read, the time after which its windows lack records, if any do.
        legacy_ids: Events before this time keep id rule 1.
    """

    def __init__(
        self, options: ReadOptions, replays: bool = True, saved: SavedState | None = None
    ) -> None:
        self._options, self._replays, self._saved = options, replays and not saved, saved
        self._partial_end = self.legacy_ids = MIN_WATERMARK
        self._deleted: gaps.Gap | None = None
        self.incomplete: gaps.Gap | None = None
        with contextlib.closing(options.create_consumer()) as consumer:
            self._partitions = _find_partitions(options, consumer)
            # The cluster has answered once, so after a failure a leader is probably moving.
            create_retrier(timeout_seconds=_ELECTION_SECONDS).call(lambda: self._inspect(consumer))
        self._report_gaps()
        if self._is_up_to_date:
            _LOG.info("nothing is new since the last run of the group %r", options.group)
        elif self.resumed:
            _LOG.info("resuming the group %r", options.group)

    def create_plan(self, bounds: WindowBounds | None = None, must_replay: bool = False) -> Plan:
        """`bounds` has all the pipeline's windows.

        `must_replay` says that they may need rows even if the topic has no new record.
        """
        options, states, bounds = self._options, self.resumed, bounds or self._options.bounds
        for state in states.values():
            if bounds and any({x, shorten_text(x)}.isdisjoint(state.others) for x in bounds.others):
                names = ({"windows": ";".join((bounds.name, *x.others))} for x in (state, bounds))
                _check_unchanged(options, *names)
        if self._is_up_to_date and not must_replay:
            return Plan((), MIN_WATERMARK, MIN_WATERMARK, MIN_WATERMARK, MAX_WATERMARK)
        self._check_offsets_exist()
        closed = max([self._partial_end, *(state.emitted for state in states.values())])
        closing = max([closed, *(state.closing for state in states.values())])
        ranges = []
        for p, start in sorted(self._starts.items()):
            stop = max(start, self._ends[p]) if options.bounded else ENDLESS
            ranges.append(Range(p, start, stop, states[p].read if p in states else start))
        since, until = MIN_WATERMARK, options.end_watermark
        if bounds is None or options.bounds is None:
            keep_from = options.start if isinstance(options.start, int) else MIN_WATERMARK
        else:
            since = options.bounds.get_first_start(self._partial_end)
            since = max([since, *(state.since for state in states.values())])
            keep_from = max(since, bounds.get_first_start(closed))
            until = bounds.get_closed_end(self.incomplete.time if self.incomplete else until)
        last_job = next((state.job for state in self._states.values() if state.job), None)
        history = bool(states), len(ranges), since, tuple(self._marks.items()), bool(self._offsets)
        return Plan(tuple(ranges), closed, closing, keep_from, until, *history, last_job)

    def get_evicted_ranges(self) -> list[TimeRange]:
        """Returns the closed windows whose records this run does not read again."""
        states = self.resumed.items()
        return [x for p, state in states for x in state.ranges if x.offset < self._starts[p]]

    def _inspect(self, consumer: Consumer) -> None:
        self._read_commits(consumer)
        self._read_offsets(consumer)
        if self._options.bounds or self._options.measured:
            self._find_gaps(Reader(self._options, consumer))

    def _read_commits(self, consumer: Consumer) -> None:
        options, partitions = self._options, self._partitions
        ids = consumer.get_topic_ids(sorted({partition.topic for partition in partitions}))
        states, self._offsets = _read_states(options, consumer, partitions, self._saved)
        # A run without windows has not kept the records of those that are open.
        self._states, self.resumed = states, {p: x for p, x in states.items() if x.windows}
        uncommitted = {p.topic for p in partitions} - {p.topic for p in self._offsets}
        for state in self.resumed.values():
            _check_can_resume(options, state, uncommitted)
        if not self._saved and any(state.checkpoint for state in states.values()):
            raise KafkaError(
                f"the group {options.group!r} keeps its open windows in a state directory, so "
                "without it counts would be short; give the same --state (state=), or a new group"
            )
        marks = {p: state.log for p, state in states.items()}
        check_topic_ids(ids, marks)
        check_epochs(options.connection, marks)
        self._marks = {p: LogMark(ids.get(p.topic, "")) for p in partitions}
        self._marks |= {p: mark for p, mark in marks.items() if mark.topic_id}

    def _read_offsets(self, consumer: Consumer) -> None:
        options, partitions, high_watermarks = self._options, self._partitions, {}
        if options.bounded and options.read_committed:
            # These are requested first, so they exceed the ends only if a transaction is open.
            with contextlib.closing(options.connection.create_consumer(None, False)) as uncommitted:
                high_watermarks = uncommitted.get_offsets(partitions, LATEST)
        self._log_starts = consumer.get_offsets(partitions, EARLIEST)
        self._ends = consumer.get_offsets(partitions, LATEST)
        self.open_transactions = [p for p, end in high_watermarks.items() if end > self._ends[p]]
        # A partition with no commit was added since, so all of its records are new.
        starts = self._log_starts | (self._offsets or self._get_initial_offsets(consumer))
        # Only a bounded read that has finished commits past the records of its open windows.
        has_finished = any(state.resume < starts[p] for p, state in self.resumed.items())
        has_finished &= not any(state.unfinished for state in self.resumed.values())
        self._is_up_to_date = options.bounded and has_finished and starts == self._ends
        for p, state in self.resumed.items():
            ahead = state.resume if state.ahead is None else max(state.ahead, self._log_starts[p])
            starts[p] = min(state.resume, ahead)
        self._starts = starts
        if not self._is_up_to_date:
            self._check_offsets_exist()

    def _get_initial_offsets(self, consumer: Consumer) -> dict[Partition, int]:
        start, group = self._options.start, self._options.group
        if start == "committed":
            hint = "start at earliest or latest"
            raise KafkaError(f"the group {group!r} has committed nothing here; {hint}")
        # A time in the payload need not be anywhere near the record's timestamp.
        if isinstance(start, int) and self._options.time_field is None:
            return self._ends | consumer.get_offsets(self._partitions, max(0, start // 1000))
        return self._ends if start == "latest" else self._log_starts

    def _check_offsets_exist(self) -> None:
        for partition, start in self._starts.items():
            if partition in self._states and self._states[partition].read > self._ends[partition]:
                raise errors.create_truncation_error(partition)
            if not self._log_starts[partition] <= start <= self._ends[partition]:
                raise errors.create_offset_error(partition, start)

    def _find_gaps(self, reader: Reader) -> None:
        options, bounds, starts = self._options, self._options.bounds, self._starts
        topics = sorted({partition.topic for partition in starts})
        described = reader.consumer.get_topic_configs(topics)
        configs = {topic: gaps.TopicConfig.parse(described.get(topic, {})) for topic in topics}
        if bounds and options.group and self._replays:
            gaps.check_can_restart(options, configs)
        skipped = {p: offset for p, offset in self._offsets.items() if p not in self.resumed}
        skipped = starts if options.start == "latest" and not self._offsets else skipped
        unread = starts.keys() - skipped - self.resumed.keys()
        logs = {
            p: range(starts[p], self._ends[p]) for p in unread if starts[p] == self._log_starts[p]
        }
        self._deleted = max(gaps.find_deleted_records(reader, logs, configs), default=None)
        if options.bounded:
            hidden = gaps.find_hidden_records(reader, self._ends, self.open_transactions)
            self.incomplete = min(
                (x for x in hidden if x.time < options.end_watermark), default=None
            )
            if not self.incomplete and any(state.unfinished for state in self.resumed.values()):
                self.incomplete = gaps.Gap(options.clock.now() - options.max_delay, "")
        if bounds is None:
            return
        requested_end = self._get_last_end(gaps.get_newest_time_before(reader, skipped))
        if not self._offsets:
            requested_end = max(requested_end, get_partial_end(options))
        deleted_end = self._get_last_end(self._deleted.time if self._deleted else MIN_WATERMARK)
        self._partial_end = max(requested_end, deleted_end)
        self._deleted = self._deleted if deleted_end > requested_end else None
        if self._deleted:
            self._check_some_window_is_whole(reader, self._deleted, bounds)
        self.legacy_ids = self._get_legacy_ids(reader, bounds) if self.resumed else MIN_WATERMARK

    def _check_some_window_is_whole(
        self, reader: Reader, deleted: gaps.Gap, bounds: WindowBounds
    ) -> None:
        """Raises KafkaError if the deleted records leave out the window of every record."""
        options, first_start = self._options, bounds.get_first_start(self._partial_end)
        newest = min(gaps.get_newest_time_before(reader, self._ends), options.end_watermark - 1)
        is_only_run = options.bounded and options.group is None
        # An emptied partition's time is only an upper bound, which may exclude the whole backlog.
        is_before_bound = deleted.is_emptied and newest <= deleted.time + CLOCK_SKEW
        if MIN_WATERMARK < newest < first_start and (is_only_run or is_before_bound):
            raise KafkaError(
                f"{deleted.cause}, so every window before {format_iso(first_start)} may be short, "
                "and the read has no later record; count a complete copy of the topic, or only "
                "new records with --start latest (start='latest')"
            )

    def _get_last_end(self, time: int) -> int:
        """Returns the end of the last window that may have records from before one at `time`."""
        if (bounds := self._options.bounds) is None or time == MIN_WATERMARK:
            return MIN_WATERMARK
        return bounds.get_last_end(time + self._options.max_delay)

    def _get_legacy_ids(self, reader: Reader, bounds: WindowBounds) -> int:
        """Returns the end of the windows that were open when id rule 2 was introduced."""
        options, states = self._options, self.resumed.values()
        if times := [state.legacy_ids for state in states if state.legacy_ids is not None]:
            return max(times)
        if bounds.is_chained:  # At any time, some window would hash one id by both rules.
            return MAX_WATERMARK
        times = [gaps.get_newest_time_before(reader, {p: x.read for p, x in self.resumed.items()})]
        for recent in self._saved.recent_times.values() if self._saved else ():
            times.append(get_newest_credible_time(recent, options.clock.now(), options.live_lag))
        return self._get_last_end(max(*times, *(state.closing for state in states)))

    def _report_gaps(self) -> None:
        options, bounds, deleted, warnings = self._options, self._options.bounds, self._deleted, []
        if bounds is None:
            if self.incomplete:
                cause = f"{self.incomplete.cause}, and hides the records after it"
                raise KafkaError(f"{cause}, so the count would be short; run again once it ends")
            if deleted and not (isinstance(options.start, int) and deleted.time < options.start):
                raise KafkaError(
                    f"{deleted.cause}, so a count over all time would be short; give start= a "
                    f"time after {format_iso(deleted.time)}, or count by window="
                )
            return
        if self._partial_end > MIN_WATERMARK:
            first_start = format_iso(bounds.get_first_start(self._partial_end))
            warning = f"the first window is at {first_start}: earlier ones would be counted in part"
            if deleted:
                warnings.append(f"{deleted.cause}, so {warning}")
            else:
                _LOG.warning("%s", warning)
        if self.incomplete and (cause := self.incomplete.cause):
            start = bounds.get_first_start(self.incomplete.time)
            which = f" from {format_iso(start)} on" if start > MIN_WATERMARK else ""
            warnings.append(
                f"the windows{which} are left out or marked as not final, since {cause}"
            )
        if warnings and options.strict:
            raise errors.create_strict_error("; also ".join(warnings))
        for warning in warnings:
            _LOG.warning("%s", warning)


def get_partial_end(options: ReadOptions) -> int:
    """Returns the last end of a window that begins before the start time."""
    if options.bounds is None or isinstance(options.start, str):
        return MIN_WATERMARK
    return options.bounds.get_last_end(options.start - 1)


def find_new_ranges(options: ReadOptions, consumer: Consumer, known: Iterable[Any]) -> list[Range]:
    """Returns the whole log of each partition that is not among the `known` ones."""
    starts = consumer.get_offsets(set(options.list_partitions(consumer)) - set(known), EARLIEST)
    return [Range(partition, start, ENDLESS, start) for partition, start in sorted(starts.items())]


def align_to_group(
    plan: QueryPlan, options: ReadOptions, saved: SavedState | None = None
) -> tuple[QueryPlan, ReadOptions]:
    """Returns its arguments, with UTC-aligned windows if the group has those, as in 0.3.0."""
    if (legacy := plan.to_utc_aligned()) is None or options.group is None:
        return plan, options
    with contextlib.closing(options.create_consumer()) as consumer:
        states, _ = _read_states(options, consumer, _find_partitions(options, consumer), saved)
    bounds = WindowBounds(legacy.windows)
    if not any(is_same_text(state.windows, bounds.name) for state in states.values()):
        return plan, options
    hint = "a new group aligns them to --timezone (timezone=)"
    _LOG.warning("the group %r keeps its UTC-aligned windows; %s", options.group, hint)
    return legacy, replace(options, bounds=bounds, fields=legacy.fields)


def _read_states(
    options: ReadOptions, consumer: Consumer, partitions: list[Partition], saved: SavedState | None
) -> tuple[dict[Partition, ResumeState], dict[Partition, int]]:
    """Returns the group's resume states, and its committed offsets."""
    commits = consumer.get_commits(partitions) if options.group else {}
    if saved and (states := saved.select_checkpoint(partitions, commits)):
        return states, {partition: state.resume for partition, state in states.items()}
    return decode_states(commits), {p: commit.offset for p, commit in commits.items()}


def _find_partitions(options: ReadOptions, consumer: Consumer) -> list[Partition]:
    partitions, servers = options.list_partitions(consumer), options.connection.servers
    for topic in sorted(set(options.topics) - {partition.topic for partition in partitions}):
        raise errors.create_topic_error(topic, servers)
    if not partitions:
        cause = f"no topic at {servers} matches {options.pattern!r}"
        raise KafkaError(f"{cause}, which must fit the whole name")
    return partitions


def _check_can_resume(options: ReadOptions, state: ResumeState, uncommitted: set[str]) -> None:
    """`uncommitted` has the topics in which the group has no commit."""
    counted, windows = dict(options.counted), options.bounds.name if options.bounds else None
    stored = counted if state.counted is None else state.counted
    _check_unchanged(
        options,
        {**stored, "windows": state.windows, "time": state.time},
        {**counted, "windows": windows, "time": options.time_field},
    )
    # Kafka drops the commits of a topic that is deleted.
    for topic in (each for each in uncommitted if get_digest(each) in state.topics):
        raise KafkaError(
            f"the group {options.group!r} has lost its offsets in the topic {topic!r}, which was "
            "probably deleted and recreated, so counts would be short; use a new group"
        )


def _check_unchanged(options: ReadOptions, *settings: Mapping[str, str | None]) -> None:
    if change := compare_settings(*settings):
        raise KafkaError(
            f"the group {options.group!r} was counting with {change[0]}, and this job has "
            f"{change[1]}; restore those settings, or use a new group"
        )
