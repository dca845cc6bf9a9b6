"""Reads every partition in one process, a step at a time, and keeps the group's commits.

The caller asks for a step only after it has finished the last one. That keeps memory flat, and
tells the feed what has become durable.

Two times govern a window. Its rows are written when `_write_until` passes its end, and its sketch
expires by the watermark. They are equal unless late events are corrected by default. Then a row
that is written too soon is harmless, so `_write_until` follows the newest message.
"""

import contextlib
import logging
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka.errors import Unreachable, create_retrier
from cvm_beam.kafka.local import status
from cvm_beam.kafka.local.commits import Commits, Progress, check_group_is_free
from cvm_beam.kafka.local.counter import Counted, ResultBlock, WindowCounter
from cvm_beam.kafka.local.saved_state import SavedState
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import DEFAULT_LATENESS, ReadOptions
from cvm_beam.kafka.plan import Planner, Range, align_to_group, find_new_ranges
from cvm_beam.kafka.reading import downstream
from cvm_beam.kafka.reading.delivery import DecodedBatch, may_commit
from cvm_beam.kafka.reading.reader import Cursor, Reader
from cvm_beam.kafka.reading.window_bounds import (
    ReplayRange,
    SessionBounds,
    TimeRange,
    WindowChain,
    find_contained,
    merge_ranges,
)
from cvm_beam.kafka.watermark import (
    PartitionClock,
    get_idle_time,
    get_lower_median,
    get_newest_time,
)
from cvm_beam.query import QueryPlan
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK, CompleteWindowRange, Step
from cvm_beam.windows.kinds import SessionGap

if TYPE_CHECKING:
    from cvm_beam.runners.graph import StatefulStep

_LOG = logging.getLogger(__name__)
_DISCOVERY_SECONDS = 1
# A partition this many batches ahead of the slowest is paused, since its windows cannot close.
_MAX_BATCHES_AHEAD = 4
# Windows that a fast clock has closed this far ahead are reopened when right clocks are heard.
_MAX_CLOSED_AHEAD = 60 * SECOND


def create_feed(plan: QueryPlan, options: ReadOptions) -> tuple[TopicFeed, WindowCounter]:
    """Plans a read that counts in this process. The query must have windows."""
    if isinstance(plan.windows, SessionGap):
        options = replace(options, bounds=SessionBounds(plan.windows))
    counter, state = WindowCounter(plan, options), None
    if options.state_directory and options.group:
        state = SavedState(options.state_directory, options.group, counter)
        check_group_is_free(options)
    if (aligned := align_to_group(plan, options, state))[0] is not plan:
        return create_feed(*aligned)
    planner = Planner(options, saved=state)
    if planner.incomplete is not None:
        counter.mark_incomplete(planner.incomplete.time)
    return TopicFeed(options, planner, counter, state), counter


def run_feed(
    feed: TopicFeed,
    handle: Callable[[Any], None],
    counters: Counter[str],
    is_stopping: Callable[[], bool] = lambda: False,
) -> None:
    """Runs a feed without a pipeline, until a bounded read ends or `is_stopping` returns true.

    What `handle` writes must be durable when it returns, since a commit may follow. `counters` is
    updated with what a pipeline would report as metrics.
    """
    feed.prepare([])
    with contextlib.closing(feed):
        feed.open(lambda: 0)
        while not is_stopping():
            step = feed.step(feed.watermark)
            for element, _ in step.elements:
                if isinstance(element, Counted):
                    counters.update(element.delivery.get_counters())
                handle(element)
            if step.watermark == MAX_WATERMARK:
                return feed.finish(feed.watermark, counters)
        feed.stop(feed.watermark)


class TopicFeed:
    """A `Feed` of DecodedBatches. Given a counter, it is one of Counted and ResultBlocks."""

    def __init__(
        self,
        options: ReadOptions,
        planner: Planner,
        counter: WindowCounter | None = None,
        state: SavedState | None = None,
    ) -> None:
        self.options, self.planner = options.with_legacy_ids(planner.legacy_ids), planner
        self._counter, self._state = counter, state
        # If the output merges sketches, the evicted windows that it lacks.
        self._unstored: Sequence[TimeRange] | None = None
        self.bounded, self.windowed = options.bounded, options.bounds is not None
        self.watermark, self.replaying, self._clock = MIN_WATERMARK, False, options.clock
        self._recent_times: dict[Partition, deque[int]] = {}
        self._retrier = create_retrier(monotonic=self._clock.monotonic, sleep=self._clock.sleep)
        self._status, self._resources = status.Status(self._clock), contextlib.ExitStack()
        self._discovered_at, self._last_sent_at = self._clock.monotonic(), MIN_WATERMARK
        self._commits: Commits | None = None
        self._corrector: WindowCounter | None = None  # The counter, if it corrects by default.
        self._output: Iterator[Step] = iter(())
        self._next_output_at = self._windows_counted_at = float("-inf")

    def rely_on_stored_rows(self, stored_since: int | None) -> None:
        """Declares that the output merges each row's sketch into the stored one.

        `stored_since` is the start of its first window. Earlier windows went to another output,
        or were deleted, so a late event has no row to merge with.
        """
        since = MAX_WATERMARK if stored_since is None else stored_since
        ranges = merge_ranges(evicted := self.planner.get_evicted_ranges(), len(evicted))
        self._unstored = [TimeRange(x.start, min(x.end, since)) for x in ranges if x.start < since]

    def prepare(self, steps: Sequence[StatefulStep]) -> dict[str, CompleteWindowRange]:
        options, own, counter = self.options, self.options.bounds, self._counter
        if counter and own:
            steps = downstream.adapt_to_count(steps, own, counter.spec.windows)
        elif any(step.refires for step in steps):  # Those steps take late records.
            options = replace(options, skips_late_records=True)
        downstream.check_resumable(options, steps)
        chains, bounds = downstream.find_window_chains(steps) if own else [], own
        if own and any(chain.name != own.name for _, chain in chains):
            if self._state is not None:
                raise ValueError(
                    "the state directory keeps only the count's own windows, and a later step has "
                    "others; give each kind of window a CountTopic of its own"
                )
            bounds = ReplayRange(own, (chain for _, chain in chains))
        self.options, self._has_later_steps = replace(options, bounds=bounds), bool(steps)
        may_have_unwritten = self._may_drop_rows() or any(step.joined for step in steps)
        plan = self._plan = self.planner.create_plan(bounds, may_have_unwritten)
        self.replaying = plan.closed < plan.closing or any(x.start < x.seen for x in plan.ranges)
        limits, written = downstream.get_window_limits(plan, chains), plan.closed
        if counter and own and bounds is not own:
            # Windows that were emitted are counted again if they add up to one that is still open.
            written = WindowChain([own]).get_partial_end(plan.keep_from)
        # A later step with other windows would add a corrected row to the row that it replaces.
        elif counter and not (options.skips_late_records or (counter.has_sessions and steps)):
            self._corrector, limits = counter, dict.fromkeys(limits, CompleteWindowRange())
        starts = [written, *(limit.after for limit in limits.values())]
        if self._corrector:
            starts = [max((x.watermark for x in self.planner.resumed.values()), default=written)]
        if counter:
            evicted = self.planner.get_evicted_ranges() if self._corrector else None
            wrote_open = self.bounded or any(x.unfinished for x in self.planner.resumed.values())
            counter.begin(written, plan, evicted, wrote_open)
        self.watermark = self._target = self._write_until = min(plan.closed, *starts)
        return limits

    def open(self, open_windows: Callable[[], int]) -> None:
        options, enter = self.options, self._resources.enter_context
        self._count_open_windows = (
            self._counter.count_open_windows if self._counter else open_windows
        )
        if options.metrics_address is not None:
            enter(status.serve_metrics(options.metrics_address, self._status))
        if self._state is not None:
            enter(self._state.open())
        self._reader = Reader(options, enter(contextlib.closing(options.create_consumer())))
        if options.group is not None:
            self._commits = Commits(self.planner, self._plan, self._reader, self._state)
        self._assign(self._plan.ranges)

    def close(self) -> None:
        self._resources.close()

    def step(self, settled: int | None) -> Step:
        current = self._status
        try:
            step = next(self._output, None) or self._start_output(settled) or self._read()
        except Unreachable as error:
            current.hold, step = status.OUTAGE, Step((), self.watermark)
            self._retrier.record_failure(error)
            with contextlib.suppress(Unreachable):
                self._reader.check_topics()
        current.watermark = max(self.watermark, self._write_until)
        current.committed_at = self._commits.committed_at if self._commits else None
        current.log_if_due()
        return step

    def stop(self, settled: int | None) -> None:
        corrector = self._corrector
        if self._commits and settled is not None and not (corrector and corrector.has_corrections):
            with contextlib.suppress(Unreachable):
                self._commits.commit_last(self._get_progress(settled), has_finished=False)

    def finish(self, watermark: int, counters: Mapping[str, int]) -> None:
        if (commits := self._commits) and may_commit(self.options.group, Counter(counters)):
            progress = self._get_progress(watermark, self._write_until)
            self._retrier.call(lambda: commits.commit_last(progress, has_finished=True))

    def _start_output(self, settled: int | None) -> Step | None:
        """Commits if that is due. Returns the first step of any rows that are due."""
        counter, started_at = self._counter, self._clock.monotonic()
        closes = self._closes_windows(self._write_until)
        if counter and counter.has_early_rows_due and self._may_lack_field():
            counter.postpone_early_rows()
        is_due = closes or bool(counter and not self.replaying and counter.is_due)
        is_due &= started_at >= self._next_output_at
        if self.bounded and all(cursor.finished for cursor in self._reader.cursors.values()):
            self._output = self._write_last_rows()
        elif self._corrector and self._corrector.has_corrections:
            # A restart could not tell which rows needed one, so they precede the next commit.
            if not is_due:
                return None
            self._output = self._to_steps(
                self._corrector.take_corrections(self._commit_as_unwritten)
            )
        else:
            if self._commits and settled is not None:
                progress = self._get_progress(
                    settled, self._write_until if is_due else MIN_WATERMARK
                )
                self._commits.commit_if_due(progress, before_rows=is_due)
            if not is_due:
                if not closes and not (counter and counter.has_corrections):
                    self._advance_watermark()
                return None
            # Nothing is read until the output ends, so the commit covers all that the rows hold.
            self._output = self._write_due_rows(started_at)
        return next(self._output, None) or Step((), self.watermark)

    def _may_lack_field(self) -> bool:
        """An early row would then be too low, as a final one would."""
        is_live = not (self.bounded or self.replaying)
        return is_live and self._reader.limit_watermark(MAX_WATERMARK) < MAX_WATERMARK

    def _commit_as_unwritten(self, time: int) -> None:
        """Commits so that a restart writes the windows that end after this time again."""
        if (commits := self._commits) and self._corrector and not self.bounded:
            progress = self._get_progress(self.watermark, self._corrector.written)
            progress = progress._replace(emitted=min(time, progress.emitted))
            self._retrier.call(lambda: commits.commit_if_due(progress, before_rows=True))

    def _get_progress(self, settled: int, write_until: int = MIN_WATERMARK) -> Progress:
        """All steps have reached the watermark `settled`. Rows up to `write_until` may follow."""
        plan, watermark = self._plan, min(settled, self.watermark)
        if (bounds := self.options.bounds) is None:
            return Progress(plan.closed, plan.closing, plan.closed, plan.closed)
        if self._state is not None:
            self._state.counter.release(watermark)
        emitted = max(plan.closed, bounds.get_closed_end(watermark - self.options.lateness))
        expired, closing = emitted, bounds.get_closed_end(max(self.watermark, write_until))
        if self._corrector:
            waits = self._has_later_steps or self.bounded
            emitted = min(self._corrector.written, emitted if waits else MAX_WATERMARK)
            expired = bounds.get_closed_end(min(emitted, watermark) - DEFAULT_LATENESS)
        if self.replaying or self.bounded or not self._corrector:
            closing = max(closing, plan.closing)
        return Progress(emitted, max(emitted, closing), watermark, expired)

    def _write_due_rows(self, started_at: float) -> Iterator[Step]:
        # The last rows go with the new watermark, so that a stop just after them commits it.
        last = Step((), self.watermark)
        if self._counter is not None:
            for step in self._to_steps(self._counter.take_results(self._write_until)):
                if last.elements:
                    yield last
                last = step
        self._advance_watermark()
        # However long rows take to write, at least half of the time is left for reading.
        self._next_output_at = 2 * self._clock.monotonic() - started_at
        yield Step(last.elements, self.watermark)

    def _write_last_rows(self) -> Iterator[Step]:
        """A bounded read writes all its windows at the end, as any batch job does.

        With a group, the next run writes those that end after `_write_until` again.
        """
        options, counter, planner, plan = self.options, self._counter, self.planner, self._plan
        self._reader.limit_watermark(options.end_watermark, is_complete=True)
        # The few messages since a previous run may lack any optional field.
        if not (planner.resumed or (self._commits and not counter)):
            self._reader.validate_input(is_complete=True)
        has_sessions = counter is not None and counter.has_sessions
        # The next run can retract a session's row only if it corrects by default.
        leaves_open = self._commits and (
            self._may_drop_rows() or (has_sessions and not self._corrector)
        )
        reached = max(
            self._get_slowest_time(), self._get_idle_time() if leaves_open else MIN_WATERMARK
        )
        limit = planner.incomplete.time if planner.incomplete else MAX_WATERMARK
        write_until = watermark = max(min(reached - options.max_delay, limit), plan.closing)
        if has_sessions and not leaves_open:
            # The wall clock closes sessions, so that later runs do not repeat their rows. Their
            # sketches still expire by event time.
            watermark = max(min(reached - options.max_delay, limit), self.watermark)
            write_until = max(write_until, min(self._clock.now() - options.max_delay, limit))
        if counter is not None:
            if leaves_open:
                _LOG.info("the windows that are still open are left for a later run")
            blocks = counter.take_results(write_until if leaves_open else MAX_WATERMARK)
            yield from self._to_steps(blocks)
        self.watermark, self._write_until = watermark, write_until
        yield Step((), MAX_WATERMARK)

    def _may_drop_rows(self) -> bool:
        """Returns whether a later row of an open window might not replace one written now."""
        return self._counter is not None and self._counter.can_drop_rows

    def _get_slowest_time(self) -> int:
        """For a bounded read. A partition that has had nothing since the last run is idle."""
        blocked, is_first_run = self.planner.open_transactions, not self._plan.resumed
        times = [
            get_lower_median(cursor.clock.recent) if len(cursor.clock.recent) > 1 else MIN_WATERMARK
            for p, cursor in self._reader.cursors.items()
            if cursor.position > cursor.seen or p in blocked or is_first_run
        ]
        return min(times, default=MIN_WATERMARK)

    def _get_idle_time(self) -> int:
        """Returns the event time of a live job that had read each message when it was sent."""
        options, now, timeout = self.options, self._clock.now(), self.options.idle_timeout
        cursors, sent_at = self._reader.cursors.values(), min(now, self._last_sent_at)
        clocks = [replace(cursor.clock, last_heard=sent_at) for cursor in cursors]
        if all(clock.is_idle(now, timeout) for clock in clocks):
            return get_idle_time(clocks, now, timeout or 0, options.live_lag)
        if self._corrector and options.has_default_idle_timeout and not self._has_later_steps:
            return min(now, get_newest_time(clocks, now, timeout or 0))
        return MIN_WATERMARK

    def _to_steps(self, blocks: Iterator[ResultBlock]) -> Iterator[Step]:
        for block in blocks:
            self._status.answered_at = self._clock.monotonic()
            yield Step([(block, block.first_end - 1)], self.watermark)

    def _advance_watermark(self) -> None:
        self.watermark = self._target
        if self._counter is not None:
            self._counter.advance(self.watermark)
            if self._state is None:  # Otherwise sketches are kept until a checkpoint omits them.
                self._counter.release(self.watermark)

    def _read(self) -> Step:
        elements, now, current = list[tuple[Any, int]](), self._clock.now(), self._status
        if self._has_replayed():
            written = self._corrector.written if self._corrector else self.watermark
            self.replaying = written < self._plan.closing
        for partition, batch in self._reader.poll(self._find_partitions_ahead()).items():
            cursor = self._reader.cursors[partition]
            self._recent_times[partition].append(cursor.clock.time)
            self._last_sent_at = max(self._last_sent_at, 1000 * int(batch.messages.timestamps[-1]))
            if self._commits:
                self._commits.add_batch(batch)
            if self._counter is None:
                self._plan.validate_and_trim(batch, self.options, self.watermark, cursor.seen)
                elements.append((batch, int(batch.times.min(initial=now))))
            else:
                elements.append((self._count(self._counter, batch, cursor.seen), now))
            current.add(batch)
        if self.options.metrics_address and now >= self._windows_counted_at + SECOND:
            current.open_windows, self._windows_counted_at = self._count_open_windows(), now
        current.hold = status.OUTAGE if self._retrier.is_in_outage else current.hold
        with self._retrier.attempt():  # What was read must be delivered even if this fails.
            self._reader.refresh_end_offsets()
            current.update_lags(self._reader.cursors)
            if not self._has_replayed():
                current.hold = status.REPLAY
            elif not self.bounded:
                self._choose_target()
            current.answered_at = self._clock.monotonic()
        return Step(elements, self.watermark)

    def _count(self, counter: WindowCounter, batch: DecodedBatch, seen: int) -> Counted:
        options, times = self.options, batch.times
        if not counter.corrects:
            is_late = self._plan.find_late(times, options, self.watermark)
        else:
            lost = counter.evicted if self._unstored is None else self._unstored
            is_late = find_contained(lost, times)
            if self._has_later_steps and options.bounds:  # They drop any later correction.
                is_late |= times < options.bounds.get_closed_end(self.watermark - DEFAULT_LATENESS)
            is_late &= times >= self._plan.since
        batch.validate(is_lost := counter.find_lost(batch, is_late), options, seen)
        batch.keep(is_requested := times < options.end_watermark)
        return counter.add(batch, is_lost[is_requested], seen)

    def _choose_target(self) -> None:
        """Computes the next watermark, and the time up to which rows are written."""
        options, cursors, now = self.options, self._reader.cursors, self._clock.now()
        clocks, timeout = [cursor.clock for cursor in cursors.values()], options.idle_timeout or 0
        topic_time = get_idle_time(clocks, now, timeout, options.live_lag)
        active = {p: c for p, c in cursors.items() if not c.is_inactive(options, topic_time)}
        reached = min((cursor.clock.time for cursor in active.values()), default=topic_time)
        target = max(self._target, reached - options.max_delay)
        write_until = max(target, self._plan.closing) if self.replaying else target
        if not (corrector := self._corrector):
            target = write_until = max(target, self._plan.closing)
        elif options.has_default_idle_timeout and not self._has_later_steps:
            newest = get_newest_time(clocks, now, timeout)
            if behind := {p: cursor for p, cursor in cursors.items() if not cursor.is_caught_up}:
                active, newest = behind, min(cursor.clock.time for cursor in behind.values())
            elif newest <= now < corrector.written - _MAX_CLOSED_AHEAD:
                corrector.reopen(max(target, now - options.max_delay))
            write_until = max(write_until, newest - options.max_delay)
        self._status.hold = status.get_hold(active, now) if active else status.IDLE
        if (limit := self._reader.limit_watermark(write_until)) < write_until:
            target, self._status.hold = max(self._target, min(target, limit)), status.FIELD
            write_until = max(target, limit)
        # A new partition may hold records of the windows that are about to close.
        is_closing = self._closes_windows(write_until) and write_until > self._write_until
        interval = _DISCOVERY_SECONDS * (1 if options.pattern is None else 5)
        if is_closing or self._clock.monotonic() - self._discovered_at >= interval:
            self._discovered_at = self._clock.monotonic()
            if added := find_new_ranges(options, self._reader.consumer, cursors):
                _LOG.info("also reading %s", ", ".join(str(each.partition) for each in added))
                return self._assign(added)
        self._target, self._write_until = target, write_until

    def _closes_windows(self, write_until: int) -> bool:
        if (bounds := self.options.bounds) is None:
            return False
        written = self._corrector.written if self._corrector else self.watermark
        return bounds.get_closed_end(write_until) > written

    def _has_replayed(self) -> bool:
        return all(cursor.position >= cursor.seen for cursor in self._reader.cursors.values())

    def _find_partitions_ahead(self) -> frozenset[Partition]:
        bounds, cursors = self.options.bounds, self._reader.cursors
        behind = [c.clock.time for c in cursors.values() if c.lag and not c.is_keeping_up]
        if not behind or bounds is None or self.bounded or not self._has_replayed():
            return frozenset()
        limit, recent = min(behind) + bounds.size, self._recent_times.items()
        return frozenset(
            p for p, times in recent if len(times) == times.maxlen and times[0] > limit
        )

    def _assign(self, ranges: Sequence[Range]) -> None:
        cursors, recent = (
            dict(self._reader.cursors),
            self._state.recent_times if self._state else {},
        )
        for partition, start, stop, seen in ranges:
            clock = PartitionClock(self._clock.now(), recent=recent.get(partition, ()))
            cursors[partition] = Cursor(
                start, stop, clock, self._plan.get_log_mark(partition), seen
            )
            self._recent_times[partition] = deque(maxlen=_MAX_BATCHES_AHEAD)
        self._reader.assign(cursors)
