"""Counts a stream by slice of time, and gives the rows of its windows when they are due."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.engine.counts import estimate_groups
from cvm_beam.engine.groups import Groups, add_totals
from cvm_beam.engine.keys import to_labels
from cvm_beam.engine.selection import Selection
from cvm_beam.engine.sketch_table import SketchTable, ValueCounts
from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.normalization import format_keys
from cvm_beam.kafka.clients.topic_writer import RETRACTED
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.local.windowing import (
    Mask,
    Segment,
    Segments,
    SessionWindowing,
    SliceWindowing,
    add_changes,
)
from cvm_beam.kafka.options import DEFAULT_LATENESS, ReadOptions
from cvm_beam.kafka.plan import Plan
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.window_bounds import TimeRange, merge_ranges
from cvm_beam.query import QueryPlan
from cvm_beam.results.result_format import ResultFormat
from cvm_beam.results.schema import Column, get_identity_names
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.windows.kinds import SessionGap

MAX_CLOSED_BYTES = 256 << 20
"""Closed windows are held for longer than DEFAULT_LATENESS while they fit in this."""
_CLOSED_SEGMENT_BYTES = 4 << 20
_MAX_EVICTED_RANGES = 1024
# Late records are collected for this long, so that a stream of them does not flood the output.
_CORRECTION_SECONDS = 1


class Timing(Enum):
    """As Beam names the timing of a pane."""

    EARLY = auto()
    ON_TIME = auto()
    LATE = auto()


class ResultBlock(NamedTuple):
    """Rows in the result format. `first_end` is the earliest end of a window among them."""

    table: pa.Table
    timing: Timing
    first_end: int


class Counted(NamedTuple):
    """A batch whose rows have been added to the feed's counter, and their statistics."""

    delivery: DecodedBatch
    statistics: RowStatistics
    value_counts: ValueCounts


class WindowCounter:
    """Windows are identified by their ends, in microseconds.

    Call `begin` first. `add` may not be called while results are being taken.

    Attributes:
        written: The windows that end by this time have had their rows.
        evicted: The times of the events that share a window with a sketch that was freed.
        corrects: Whether a window takes corrections until it is evicted, however late they are.
    """

    def __init__(self, plan: QueryPlan, options: ReadOptions) -> None:
        assert options.bounds is not None and options.time_column is not None
        self.plan, self._options, self._bounds = plan, options, options.bounds
        self._selection = Selection(plan, options.time_column)
        self.spec, self._clock = self._selection.spec, options.clock
        self._format = ResultFormat(plan, has_final=bool(options.early or options.lateness))
        self.has_sessions = isinstance(plan.windows, SessionGap)
        windowing: Any = SessionWindowing if self.has_sessions else SliceWindowing
        self._windowing = windowing(plan.windows, self.spec)
        # Whether a further event could make --top or --having reject a row that it has kept.
        self.can_drop_rows = bool(plan.result_filter and plan.result_filter.needs_closed_windows)
        self._table, self._late_table = SketchTable(self.spec), SketchTable(self.spec)
        self._late_parts: list[Groups] = []
        self._open = Segments(self._windowing.compact)
        self._closed = Segments(self._windowing.compact, _CLOSED_SEGMENT_BYTES)
        self._released = self._watermark = MIN_WATERMARK
        self._final_until, self._early_at, self._corrections_at = MAX_WATERMARK, math.inf, math.inf
        self._early_changes: Groups | None = None
        self._late_changes: Groups | None = None
        # The sessions that may have a row, and may have grown since. They have no hashes.
        self._provisional: Groups | None = None

    @property
    def columns(self) -> Sequence[Column]:
        return self._format.layout.columns

    @property
    def segments(self) -> list[Segment]:
        """The sketches, except for what has been added since the last `flush`."""
        return [*self._closed.all, *self._open.all]

    @property
    def has_corrections(self) -> bool:
        return self._corrections_at < math.inf

    @property
    def is_due(self) -> bool:
        """Whether it is time for early rows or for corrections."""
        return self._clock.monotonic() >= min(self._early_at, self._corrections_at)

    @property
    def has_early_rows_due(self) -> bool:
        return self._clock.monotonic() >= self._early_at

    def postpone_early_rows(self) -> None:
        self._early_at = self._clock.monotonic() + (self._options.early or 0)

    def mark_incomplete(self, time: int) -> None:
        """Adds the column `final`, which is false for the windows that end after this time."""
        self._format, self._final_until = ResultFormat(self.plan, has_final=True), time

    def begin(
        self, written: int, plan: Plan, evicted: Sequence[TimeRange] | None, wrote_open: bool
    ) -> None:
        """`evicted` is None unless late events are corrected by default.

        `wrote_open` says that the last run may have been bounded, and so wrote its open sessions.
        """
        self._has_open_rows = wrote_open and evicted is not None and not self.can_drop_rows
        self.written, self.corrects, self._plan = written, evicted is not None, plan
        self._expired = MIN_WATERMARK if self.corrects else written
        # A session that ends by this time may have a row, even if `written` is earlier.
        self._sessions_written = plan.closing if self.has_sessions else MIN_WATERMARK
        self._until = self._bounds.get_closed_end(self._options.end_watermark)
        self.evicted = merge_ranges(evicted or (), _MAX_EVICTED_RANGES)

    def restore(self, segments: list[Segment], written: int) -> None:
        """The last run may have stopped before, or after, it wrote what these segments hold."""
        self._open.all, self.written = segments, max(self.written, written)
        if self._options.early is not None and segments:
            self._early_changes = add_changes(None, self._open.groups, self.spec)
            self._early_at = self._clock.monotonic()
        if self.has_sessions and (self._options.early is not None or self._has_open_rows):
            for sessions in self._windowing.merge(
                self._open.groups, self.written, MAX_WATERMARK, None
            ):
                self._add_provisional(sessions)

    def reopen(self, time: int) -> None:
        """The windows that end after this time will be written again when they close."""
        self._sessions_written = self.written if self.has_sessions else MIN_WATERMARK
        self.written = min(self.written, self._bounds.get_closed_end(time))

    def find_lost(self, batch: DecodedBatch, is_late: Mask) -> Mask:
        """Returns the late rows, except those that are filtered out or in an open session."""
        assert batch.table is not None
        if is_late.any() and self.plan.where is not None:
            is_late = is_late & np.asarray(self.plan.where.mask(batch.table))
        if is_late.any() and self.has_sessions:
            self._flush_table()
            rows, is_late = np.flatnonzero(is_late), is_late.copy()
            table = batch.table.take(rows)
            keys = [to_labels(format_keys(table[x]).combine_chunks()) for x in self.plan.keys]
            parts, times = self._open.groups, batch.times[rows]
            is_late[rows] = ~self._windowing.find_inside(parts, keys, times, self.written)
        return is_late

    def add(self, batch: DecodedBatch, is_lost: Mask, seen: int) -> Counted:
        """An earlier run has written the closed windows of the records before the offset `seen`."""
        assert batch.table is not None
        times, now, get_first_start = (
            batch.times,
            self._clock.monotonic(),
            self._bounds.get_first_start,
        )
        is_needed = ~is_lost
        if not self.has_sessions:  # A late event still counts in any later windows that it is in.
            is_needed = times >= max(self._plan.since, get_first_start(self._expired))
        is_correction = is_needed & (times < max(self.written, self._sessions_written))
        if self.corrects and is_correction.any():
            is_replayed = batch.offsets < seen
            is_obsolete = times < get_first_start(self._watermark - DEFAULT_LATENESS)
            is_needed &= ~(is_replayed & is_obsolete & is_lost)
            is_correction &= ~is_replayed
        is_on_time = is_needed & ~is_correction
        rows = batch.table if is_on_time.all() else batch.table.filter(is_on_time)
        selected, statistics = self._selection.select(rows)
        counts, row_count = self._table.add(selected), len(selected)
        if is_correction.any():
            selected, late_statistics = self._selection.select(batch.table.filter(is_correction))
            statistics.merge(late_statistics)
            values, nulls = self._late_table.add(selected)
            counts = ValueCounts(counts.values + values, counts.nulls + nulls)
            # A bounded read commits only at its end, so a rerun could not retract an earlier row.
            if len(selected) and not self._options.bounded:
                self._corrections_at = min(self._corrections_at, now + _CORRECTION_SECONDS)
        if self._options.early is not None and (row_count or len(selected)):
            self._early_at = min(self._early_at, now + self._options.early)
        if self._table.is_full:
            self._flush_table()
        if self._late_table.is_full:
            self._late_parts += self._drain(self._late_table)
        return Counted(batch, statistics, counts)

    def take_corrections(self, save: Callable[[int], None] | None = None) -> Iterator[ResultBlock]:
        """Yields the rows that late events have changed.

        A restart can retract only a session that was saved. So between the retractions and the
        sessions that replace them, `save` is called with the time of the earliest late event.
        """
        self._flush_table()
        before = [segment.groups for segment in self.segments]
        self.flush()
        if (changes := self._late_changes) is None:
            self._corrections_at = math.inf
            return
        arguments = self._expired, self.written, Timing.LATE, changes
        blocks: Iterable[ResultBlock] = self._create_blocks(self._get_parts(), *arguments)
        if self.can_drop_rows:
            blocks = list(blocks)
            self._check_no_row_dropped(self._create_blocks(before, *arguments), blocks)
        yield from self._retract_sessions(max(self.written, self._sessions_written), True)
        if save and changes.event_times is not None and self.has_sessions:
            save(int(changes.event_times.min()))
        self._late_changes, self._corrections_at = None, math.inf
        yield from blocks

    def take_results(self, watermark: int) -> Iterator[ResultBlock]:
        """Yields corrections, then the windows that this watermark closes, then any early rows."""
        yield from self.take_corrections()
        if (closed := self._bounds.get_closed_end(watermark)) > self.written:
            yield from self._retract_sessions(closed)
            yield from self._create_blocks(self._get_parts(), self.written, closed, Timing.ON_TIME)
            self.written = closed
        if self.has_early_rows_due:
            changes, self._early_changes, self._early_at = self._early_changes, None, math.inf
            if changes is not None and self.written < MAX_WATERMARK:
                yield from self._retract_sessions(MAX_WATERMARK)
                arguments = self.written, MAX_WATERMARK, Timing.EARLY, changes
                yield from self._create_blocks(self._get_parts(), *arguments)

    def flush(self) -> None:
        """Moves what has been added into the segments."""
        self._flush_table()
        parts, self._late_parts = self._late_parts + self._drain(self._late_table), []
        if not parts:
            return
        changes = self._late_changes = add_changes(self._late_changes, parts, self.spec)
        if self.has_sessions:
            # A closed session may be reopened. Merges are idempotent, so a copy of it does no harm.
            parts += (closed := self._windowing.select_adjacent(self._closed.groups, changes))
            before, until = [*self._open.groups, *closed], max(self.written, self._sessions_written)
            for sessions in self._windowing.merge(before, MIN_WATERMARK, MAX_WATERMARK, changes):
                self._add_provisional(sessions.take(np.flatnonzero(sessions.ends <= until)))
        self._open.add(parts)

    def advance(self, watermark: int) -> None:
        """Unless it `corrects`, the windows past the allowed lateness take no more events."""
        self._watermark = watermark
        if not self.corrects:
            expired = self._bounds.get_closed_end(watermark - self._options.lateness)
            self._expired = max(self._expired, expired)

    def release(self, watermark: int) -> None:
        """Frees the sketches that this watermark expires."""
        time = min(watermark, self.written) if self.corrects else watermark
        time = self._bounds.get_closed_end(time - self._options.lateness)
        if not self._released < time < MAX_WATERMARK:
            return
        self._released, windowing = time, self._windowing
        removed = self._open.remove(windowing.find_closed(self._open.groups, time))
        if not self.corrects:
            self.evicted = (TimeRange(MIN_WATERMARK, time),)
        elif removed:
            self._closed.add(removed)
        if (excess_bytes := self._closed.nbytes - MAX_CLOSED_BYTES) <= 0 or not self.corrects:
            return
        masks = [np.zeros(groups.rows, np.bool_) for groups in self._closed.groups]
        for mask, groups in zip(masks, self._closed.groups, strict=True):  # The oldest are first.
            if excess_bytes > 0:
                mask |= windowing.find_closed([groups], time - DEFAULT_LATENESS)[0]
                excess_bytes -= int(groups.nbytes * mask.mean())
        ranges = itertools.chain(*map(windowing.get_ranges, self._closed.remove(masks, False)))
        self.evicted = merge_ranges([*self.evicted, *ranges], _MAX_EVICTED_RANGES)

    def count_open_windows(self) -> int:
        self._flush_table()
        return self._windowing.count_windows(self._open.groups, self.written, self._until)

    def _get_parts(self) -> list[Groups]:
        return self._open.groups if self.has_sessions else [x.groups for x in self.segments]

    def _flush_table(self) -> None:
        if parts := self._drain(self._table):
            self._open.add(parts)

    def _drain(self, table: SketchTable) -> list[Groups]:
        if (groups := table.drain()) is None:
            return []
        levels = list(add_totals(groups, self.spec.options)) if self.spec.totals else [groups]
        if self._options.early is not None:
            self._early_changes = add_changes(self._early_changes, levels, self.spec)
        return levels

    def _create_blocks(
        self, parts: Sequence[Groups], after: int, until: int, timing: Timing, changes: Any = None
    ) -> Iterator[ResultBlock]:
        all_keys, until = self.can_drop_rows and timing is Timing.LATE, min(until, self._until)
        for groups in self._windowing.merge(parts, after, until, changes, all_keys):
            if not (groups := groups.take(np.flatnonzero(groups.starts >= self._plan.since))).rows:
                continue
            if self.has_sessions and timing is Timing.EARLY:
                self._add_provisional(groups)
            table = self._format_rows(groups, timing is not Timing.EARLY)
            if self._format.result_filter is not None:
                table = self._format.result_filter.apply(table, self.columns)
            if timing is Timing.ON_TIME and groups.ends.max() > self._final_until:
                finals = table["window_end"].cast(pa.int64()).to_numpy() <= self._final_until
                index = table.column_names.index("final")
                table = table.set_column(index, table.field(index), pa.array(finals))
            if len(table):
                yield ResultBlock(table, timing, int(groups.ends.min()))

    def _format_rows(self, groups: Groups, is_final: bool) -> pa.Table:
        """Returns a row for each group, for one measure after another."""
        batches = estimate_groups(groups, self.spec)
        return pa.concat_tables([self._format.create_table(batch, is_final) for batch in batches])

    def _add_provisional(self, sessions: Groups) -> None:
        if sessions.rows and (result_filter := self._format.result_filter) is not None:
            table = self._format_rows(sessions, False)
            table = table.append_column("\0row", pa.array(np.arange(len(table)) % sessions.rows))
            sessions = sessions.take(np.unique(result_filter.apply(table, self.columns)["\0row"]))
        if sessions.rows:
            self._provisional = add_changes(self._provisional, [sessions], self.spec)

    def _retract_sessions(self, until: int, is_final: bool = False) -> Iterator[ResultBlock]:
        """Yields a row of zeros for each written session that ended by this time, and has grown."""
        if (sessions := self._provisional) is None or sessions.ends.min() > until:
            return
        is_due = sessions.ends <= until
        is_retracted = is_due & self._windowing.find_superseded(sessions, self._open.groups)
        is_open = sessions.ends > (self.written if until == MAX_WATERMARK else until)
        kept = sessions.take(np.flatnonzero(is_open & ~is_retracted))
        self._provisional, spec = kept if kept.rows else None, self.spec
        if (sessions := sessions.take(np.flatnonzero(is_retracted))).rows:
            zeros = np.zeros((len(spec.measures), sessions.rows), np.int64)
            values = np.empty(0, object) if spec.options.keep_values else None
            hashes = [HashLists(lengths, np.empty(0, np.uint64), None, values) for lengths in zeros]
            sessions = sessions._replace(hashes=hashes, id_types=zeros.T if spec.id_types else None)
            table = self._format_rows(sessions, is_final).replace_schema_metadata({RETRACTED: b""})
            yield ResultBlock(table, Timing.LATE, int(sessions.ends.min()))

    def _check_no_row_dropped(self, *before_and_after: Iterable[ResultBlock]) -> None:
        names = get_identity_names(self.columns)
        old_rows, new_rows = (
            {tuple(row.values()) for x in blocks for row in x.table.select(names).to_pylist()}
            for blocks in before_and_after
        )
        for start, *_ in old_rows - new_rows:
            raise KafkaError(
                f"a late event removes a written row of the window at {start.isoformat()} from "
                f"{self.plan.result_filter}; give a longer --max-delay (max_delay=), or add "
                "--late-rows FILE (with_late_rows()) to set such messages aside"
            )
