"""The splittable DoFns: one discovers partitions, and the other reads each of them."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Generator, Hashable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import TimestampedValue

from cvm_beam.kafka.clients.base import Commit
from cvm_beam.kafka.elements import to_elements
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.plan import Plan, find_new_ranges
from cvm_beam.kafka.portable import restoring
from cvm_beam.kafka.portable.restoring import JobContext
from cvm_beam.kafka.portable.restrictions import (
    STOP_HERE,
    WATERMARKS,
    InheritedPlan,
    OffsetClaim,
    Progress,
    Restrictions,
)
from cvm_beam.kafka.portable.scheduling import NO_DELAY, PollAction, is_window_closing
from cvm_beam.kafka.portable.worker import Worker
from cvm_beam.kafka.reading.continuity import LogMark
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.reader import ENDLESS, Cursor, Reader
from cvm_beam.kafka.reading.slice_index import SliceIndex
from cvm_beam.kafka.watermark import PartitionClock
from cvm_beam.runners.flink import OPEN_WINDOWS
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK

# A checkpoint waits until every partition has ended its poll. With a backlog, polls are therefore
# shortened so that one round of them takes about `_ROUND_SECONDS`.
_ROUND_SECONDS, _MIN_POLL_SECONDS, _MAX_POLL_SECONDS = 4, 0.1, 1
_DRAIN_ERROR = (
    "a drain would write this job's open windows with partial counts; stop it with a savepoint, "
    "update it or cancel it instead"
)


def split_by_partition(plan: Plan) -> Iterator[Plan]:
    for offsets in plan.ranges:
        marks = ((offsets.partition, plan.get_log_mark(offsets.partition)),)
        yield dataclasses.replace(plan, ranges=(offsets,), marks=marks)


class _WorkerDoFn(beam.DoFn, Restrictions):
    _role = "read"

    def __init__(self, options: ReadOptions, job: JobContext) -> None:
        self._options, self._job = options, job

    def setup(self) -> None:
        self._worker = Worker.acquire(self._role, self._options, self._job)

    def teardown(self) -> None:
        self._worker.release()


class WatchPartitions(_WorkerDoFn):
    """Emits a Plan for each partition, and holds the watermark for those not yet discovered.

    Its restriction's position is the tuple of partitions that have been emitted.
    """

    _role = "watch"

    def initial_restriction(self, plan: Plan) -> tuple[Any, int]:
        return (), ENDLESS

    def restriction_size(self, plan: Plan, restriction: Any) -> int:
        return 1

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        plan: Plan,
        tracker: Any = beam.DoFn.RestrictionParam(),
        progress: Any = beam.DoFn.WatermarkEstimatorParam(WATERMARKS),
    ) -> Iterator[Any]:
        options, worker, (known, _) = self._options, self._worker, tracker.current_restriction()
        if not known and self._job.drops_state:
            raise KafkaError(
                "this read has no saved state in a job that restores with "
                "--allow_non_restored_state, so its position may have been dropped, and counts "
                "would be wrong. Restore without that option, at the savepoint's parallelism. To "
                "add a read and remove a step, restore twice"
            )
        topics = {topic for topic, _ in known}
        state = restoring.start_poll(progress.get_estimator_state(), topics, options, self._job)
        restoring.check_no_topic_added(topics, options)
        progress.update(**state._asdict())
        action = worker.scheduler.begin_poll(self._role, state.poll_count, time.monotonic())
        topic_time, ranges = MIN_WATERMARK, () if known else plan.ranges
        if known:
            with worker.retrier.attempt(), worker.use_consumer("tails") as consumer:
                measured_time = worker.get_topic_time()
                topic_time, ranges = measured_time, (*find_new_ranges(options, consumer, known),)
        if not tracker.try_claim((*known, *(tuple(each.partition) for each in ranges))):
            return
        if state.lateness_limits or state.legacy_ids_before > MIN_WATERMARK:
            plan = InheritedPlan(
                **{field.name: getattr(plan, field.name) for field in dataclasses.fields(Plan)},
                lateness_limits=state.lateness_limits,
                legacy_ids_before=state.legacy_ids_before,
            )
        for each in split_by_partition(replace(plan, ranges=ranges)):
            yield TimestampedValue(each, progress.current_watermark())
        if not ranges:
            progress.update(watermark=topic_time - options.max_delay)
        if action is PollAction.FINISH:
            tracker.try_claim(STOP_HERE)
        else:
            is_urgent = is_window_closing(options, state.watermark)
            delay = worker.scheduler.choose_delay(self._role, time.monotonic(), is_urgent)
            tracker.defer_remainder(delay)


class ReadPartition(_WorkerDoFn):
    """Reads the one range of a Plan. Every checkpoint holds its position, watermark and clock."""

    def initial_restriction(self, plan: Plan) -> tuple[int, int]:
        (offsets,) = plan.ranges
        return offsets.start, offsets.stop

    def restriction_size(self, plan: Plan, restriction: tuple[int, int]) -> int:
        """Returns the estimated bytes to read. An unbounded range is never empty."""
        (start, stop), partition = restriction, plan.ranges[0].partition
        # Beam calls this on instances that it has not set up.
        worker = Worker.acquire(self._role, self._options, self._job)
        try:
            if stop == ENDLESS and partition not in worker.ends:
                with contextlib.suppress(KafkaError):  # The read itself will report it.
                    worker.get_offsets([partition])
            end = worker.ends.get(partition, start) if stop == ENDLESS else stop
            return max(int(stop == ENDLESS), worker.estimate_bytes(partition, end - start))
        finally:
            worker.release()

    def truncate(self, plan: Plan, restriction: tuple[int, int]) -> tuple[int, int] | None:
        """Dataflow calls this to drain."""
        if self._options.bounded:
            return restriction
        if self._options.bounds or self._job.header:
            raise KafkaError(_DRAIN_ERROR)
        return None

    def setup(self) -> None:
        super().setup()
        self._bundle_partitions: list[Hashable] = []

    def process(
        self,
        plan: Plan,
        tracker: Any = beam.DoFn.RestrictionParam(),
        progress: Any = beam.DoFn.WatermarkEstimatorParam(WATERMARKS),
    ) -> Iterator[Any]:
        yield from self._poll(plan, tracker, progress)

    def finish_bundle(self) -> None:
        self._worker.scheduler.end_bundle(self._bundle_partitions, time.monotonic())
        self._bundle_partitions = []

    def _poll(self, plan: Plan, tracker: Any, progress: Any) -> Iterator[Any]:
        """Reads to the end of a bounded range; otherwise for a while, and then checkpoints."""
        options, worker, partition = self._options, self._worker, plan.ranges[0].partition
        state = progress.get_estimator_state()
        state = restoring.start_poll(state, {partition.topic}, options, self._job)
        restoring.check_partial_windows(plan, state.watermark, options, self._job)
        progress.update(**expire_slices(state, options, worker.group_watermark)._asdict())
        now = time.monotonic()
        with worker.lock:
            worker.watermark.begin_poll(partition, state.poll_count, state.partition_watermark, now)
        action = worker.scheduler.begin_poll(partition, state.poll_count, now)
        self._bundle_partitions.append(partition)
        if action is PollAction.SKIP:
            return tracker.defer_remainder(worker.scheduler.choose_delay(partition, now))
        reader = worker.retrier.call(lambda: worker.take_reader(partition, state.legacy_ids_before))
        try:
            is_caught_up = yield from self._read(reader, plan, tracker, progress, action)
        except BaseException:
            reader.consumer.close()
            raise
        if options.bounded:
            return reader.consumer.close()
        worker.return_reader(partition, reader)
        if is_caught_up:
            # Other partitions see this one's watermark only from its next poll.
            own, bounds = progress.get_estimator_state().partition_watermark, options.bounds
            has_closed = bool(bounds and bounds.get_closed_end(own) > state.partition_watermark)
            is_urgent = has_closed or is_window_closing(options, state.watermark)
            delay = worker.scheduler.choose_delay(partition, time.monotonic(), is_urgent)
            tracker.defer_remainder(delay)
        elif is_caught_up is not None:
            tracker.defer_remainder(NO_DELAY)

    def _read(
        self, reader: Reader, plan: Plan, tracker: Any, progress: Any, action: PollAction
    ) -> Generator[Any, None, bool | None]:
        """Returns whether it has caught up, or None if nothing is left of the range."""
        options, worker, ((partition, *_, seen),) = self._options, self._worker, plan.ranges
        (start, stop), state = tracker.current_restriction(), progress.get_estimator_state()
        cursor = reader.cursors.get(partition)
        if must_fetch := cursor is None or (cursor.position, cursor.stop) != (start, stop):
            clock = PartitionClock.from_saved(state.clock or (options.clock.now(),))
            mark = LogMark(*state.mark) if state.mark else plan.get_log_mark(partition)
            reader.assign({partition: Cursor(start, stop, clock, mark, seen)})
        cursor, is_last = reader.cursors[partition], action is PollAction.FINISH
        while options.bounded:
            with worker.retrier.attempt():
                if cursor.finished:
                    reader.limit_watermark(options.end_watermark, is_complete=True)
                if cursor.finished or not (yield from self._fetch(reader, plan, tracker, progress)):
                    return None
        with worker.retrier.attempt():
            # The topic's time is measured first, since it does not cover later records.
            may_be_inactive = cursor.is_inactive(options, MAX_WATERMARK)
            topic_time = worker.get_topic_time() if may_be_inactive else MIN_WATERMARK
            if is_last:
                worker.expire_end_offsets()
            reader.refresh_end_offsets()
            seconds = max(_MIN_POLL_SECONDS, _ROUND_SECONDS / max(1, plan.partitions))
            end, deadline = cursor.end or 0, time.monotonic() + min(seconds, _MAX_POLL_SECONDS)
            # A new cursor always fetches, because that checks that the log was not replaced.
            must_fetch |= cursor.position != end
            while must_fetch:
                if not (yield from self._fetch(reader, plan, tracker, progress)):
                    return None
                must_fetch = cursor.position < end and (is_last or time.monotonic() < deadline)
            if cursor.at_end:
                cursor.clock.reach_end(options.clock.now())
            self._advance_watermark(plan, progress, reader, topic_time)
            if not is_last:
                return cursor.position >= end
            if (header := self._job.header) and (options.bounds is None or header.options.random):
                raise KafkaError(_DRAIN_ERROR)  # Those counts fire by Beam's trigger.
            # This tells the count which of the partition's windows the drain is about to cut short.
            state = progress.get_estimator_state()
            times = [newest for newest, _ in state.slice_offsets]
            yield TaggedOutput(OPEN_WINDOWS, (state.partition_watermark, times))
            tracker.try_claim(STOP_HERE)
            return None
        return True  # The brokers are unreachable, so retry after a delay.

    def _fetch(
        self, reader: Reader, plan: Plan, tracker: Any, progress: Any
    ) -> Generator[Any, None, bool]:
        """Reads one batch. Returns False if the runner has split off the rest of the range."""
        partition, bounds = plan.ranges[0].partition, self._options.bounds
        cursor, batch = reader.cursors[partition], reader.poll().get(partition)
        if not tracker.try_claim(OffsetClaim(int(cursor.position), cursor.lag)):
            return False
        progress.update(mark=tuple(cursor.mark))
        if batch is None:
            reader.refresh_end_offsets()  # This raises on an outage or a truncated log.
            return True
        self._worker.sample_record_sizes(batch.messages)
        self._validate_and_trim(plan, batch, state := progress.get_estimator_state())
        if bounds is not None and not self._options.bounded:
            (index := SliceIndex(bounds, state.slice_offsets)).add(batch)
            progress.update(slice_offsets=index.to_saved(state.partition_watermark))
        yield from to_elements(batch)
        return True

    def _validate_and_trim(self, plan: Plan, batch: DecodedBatch, state: Progress) -> None:
        options, shared, ((partition, *_, seen),) = (
            self._options,
            self._worker.watermark,
            plan.ranges,
        )
        watermark = max(state.watermark, shared.highest)
        if self._job.header is None or options.bounded:
            return plan.validate_and_trim(batch, options, watermark, seen)
        # Flink restores no watermark, so for a while it would let a late record reopen a window
        # whose state is deleted, and that window would get a second row with too low a count.
        restored = shared.get_restored(partition) if self._job.on_flink else MIN_WATERMARK
        watermark = max(watermark, restored)
        # The same would happen to a window that keeps an earlier job's shorter lateness.
        limits = (min(watermark - lateness, until) for lateness, until in state.lateness_limits)
        deleted_until = max(limits, default=MIN_WATERMARK)
        plan.validate_and_trim(
            batch, options, max(watermark, deleted_until + options.lateness), seen
        )
        if bounds := options.bounds:
            keep_from = bounds.get_first_start(restored - options.lateness)
            batch.keep_between(max(keep_from, bounds.get_closed_end(deleted_until)), MAX_WATERMARK)
        elif batch.late and not options.skips_late_records:
            raise KafkaError(
                f"{partition}: offset {batch.messages.offsets[min(batch.late)]} is behind the "
                "watermark, and this runner cannot correct a session; raise --max-delay "
                "(max_delay=), or set such records aside with --late-rows (with_late_rows())"
            )

    def _advance_watermark(
        self, plan: Plan, progress: Any, reader: Reader, topic_time: int
    ) -> None:
        cursor = reader.cursors[partition := plan.ranges[0].partition]
        is_inactive = cursor.at_end and cursor.is_inactive(self._options, topic_time)
        own = max(cursor.clock.time, topic_time if is_inactive else MIN_WATERMARK)
        own = reader.limit_watermark(own - self._options.max_delay)
        # An earlier job's corrections must be replayed before their windows are written again.
        watermark = own = min(own, plan.closed) if cursor.position < cursor.seen else own
        if self._job.shares_watermark:
            with self._worker.lock:
                now = time.monotonic()
                watermark = self._worker.watermark.report(partition, own, plan.partitions, now)
        clock = dataclasses.astuple(cursor.clock)
        progress.update(watermark=watermark, partition_watermark=own, clock=clock)


class ReadAndCommitPartition(ReadPartition):
    """Also commits offsets. It is a separate class because some runners refuse finalization."""

    def process(  # type: ignore[override]
        self,
        plan: Plan,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,
        tracker: Any = beam.DoFn.RestrictionParam(),
        progress: Any = beam.DoFn.WatermarkEstimatorParam(WATERMARKS),
    ) -> Iterator[Any]:
        yield from self._poll(plan, tracker, progress)
        (_, position), state = tracker.current_restriction(), progress.get_estimator_state()
        commit = create_commit(plan, state, position, self._options)
        finalizer.register(functools.partial(self._worker.commit, plan.ranges[0].partition, commit))


def expire_slices(state: Progress, options: ReadOptions, group_watermark: int) -> Progress:
    """Returns the state without the slices whose windows can no longer change."""
    if (bounds := options.bounds) is None:
        return state
    watermark = min(state.watermark, group_watermark) if options.group else state.watermark
    expired_until = max(state.expired_until, bounds.get_closed_end(watermark - options.lateness))
    needed_from = bounds.get_first_start(expired_until)
    entries = tuple(entry for entry in state.slice_offsets if entry[0] >= needed_from)
    return state._replace(expired_until=expired_until, slice_offsets=entries)


def create_commit(plan: Plan, state: Progress, position: int, options: ReadOptions) -> Commit:
    """Returns the offset from which a new job can count every window that is not yet final."""
    if (bounds := options.bounds) is None:
        return Commit(position)
    emitted = max(plan.closed, state.untracked_until, state.expired_until)
    index = SliceIndex(bounds, state.slice_offsets)
    resume, ahead = index.find_offsets(emitted, options.clock.now(), position)
    resume_state = plan.create_resume_state(
        options,
        resume=resume,
        ahead=ahead if ahead < resume else None,
        read=max(position, plan.ranges[0].seen),
        emitted=emitted,
        closing=max(emitted, bounds.get_closed_end(state.watermark)),
        log=LogMark(*state.mark),
        legacy_ids=state.legacy_ids_before,
    )
    return Commit(resume, resume_state.assume_closed_windows_written().encode())
