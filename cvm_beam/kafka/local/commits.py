"""The group's commits, written so that a crash at any moment loses nothing."""

import contextlib
import logging
import os
import random
import socket
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.base import Commit, Consumer
from cvm_beam.kafka.local.saved_state import SavedState
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import Clock, ReadOptions
from cvm_beam.kafka.plan import Plan, Planner
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.kafka.reading.reader import Reader
from cvm_beam.kafka.reading.resume import Job, ResumeState, decode_states, get_digest
from cvm_beam.kafka.reading.slice_index import MAX_EVICTED_RANGES, SliceIndex
from cvm_beam.kafka.reading.window_bounds import merge_ranges

HEARTBEAT_SECONDS = 5
"""A running job commits at least this often."""
_PROGRESS_SECONDS, _CONFLICT_CHECK_SECONDS = 1, 2
# Each topic's commits name the next few topics, so the loss of any topic's commits shows.
_NAMED_TOPICS = 3
_HOST = socket.gethostname()[:32]
_LOG = logging.getLogger(__name__)


class Progress(NamedTuple):
    """A restart restores the windows that end after `expired`. See `ResumeState` for the rest."""

    emitted: int
    closing: int
    watermark: int
    expired: int


class Commits:
    """Commits before any rows are written, and again after.

    The first commit says how far the job had read. A restart writes nothing until it has read that
    far again, so a partial count never follows a fuller one. The second commit releases the
    records that no open window needs. With a state directory, no saved record is needed.
    """

    def __init__(
        self, planner: Planner, plan: Plan, reader: Reader, state: SavedState | None
    ) -> None:
        self._options, self._planner, self._plan = reader.options, planner, plan
        self._reader, self._state, self._clock = reader, state, reader.options.clock
        self._indexes: dict[Partition, SliceIndex] = {}
        self._written: dict[Partition, ResumeState] = {}
        self._written_times, self._written_at = (plan.closed, plan.closing), float("-inf")
        self._needs_start = self._options.start == "latest" and not plan.has_commits
        self._has_counted = self._has_read = False
        self._job = Job(_HOST, os.getpid(), self._clock.now(), 0)
        self._other_jobs: deque[Job] = deque(maxlen=5)
        self._checked_at = self._clock.monotonic()
        self.committed_at: float | None = None
        if plan.last_job and _may_be_running(plan.last_job, self._clock):
            message = "the group %r was in use a moment ago, by %s; run one job for each group"
            _LOG.warning(message, self._options.group, plan.last_job)

    def add_batch(self, batch: DecodedBatch) -> None:
        options, table = self._options, batch.table
        if options.bounds and self._state is None:
            self._indexes.setdefault(batch.messages.partition, SliceIndex(options.bounds)).add(
                batch
            )
        self._has_read |= bool(len(batch.rows) or batch.causes)
        if table is None or not options.measured:
            self._has_counted |= bool(len(batch.rows))
        elif not self._has_counted:
            self._has_counted = any(table.select([*{*x}]).drop_null() for x in options.measured)

    def commit_if_due(self, progress: Progress, before_rows: bool) -> None:
        """All that was read must have been processed."""
        age = self._clock.monotonic() - self._written_at
        interval = _PROGRESS_SECONDS if self._state is None else HEARTBEAT_SECONDS
        is_due = before_rows or progress[:2] != self._written_times or age >= interval
        if is_due and self._may_commit():
            states = self._create_states(progress)
            if states != self._written or age >= HEARTBEAT_SECONDS:
                self._check_no_older_job()
                self._write(states, self._job._replace(beat=self._clock.now() // SECOND))
            self._written_times = progress[:2]

    def commit_last(self, progress: Progress, has_finished: bool) -> None:
        """Commits a shutdown, or the end of a bounded read."""
        if has_finished or self._may_commit():
            self._write(self._create_states(progress), None)

    def _may_commit(self) -> bool:
        if self._options.bounded:
            return False  # It may yet fail, in a step that waits for all of its input.
        if self._has_counted or (self._plan.has_commits and not self._has_read):
            return True
        # A mistyped column name would use up the group, and tie it to the mistake. So only the
        # start is committed, without which a restart would begin at a later `latest`.
        if self._needs_start:
            self._reader.consumer.commit({r.partition: Commit(r.start) for r in self._plan.ranges})
            self._needs_start = False
        return False

    def _create_states(self, progress: Progress) -> dict[Partition, ResumeState]:
        bounds, planner, states = self._options.bounds, self._planner, {}
        topics = sorted({partition.topic for partition in self._reader.cursors})
        digests = [get_digest(topic) for topic in topics] * 2
        named = {topic: digests[i : i + _NAMED_TOPICS + 1] for i, topic in enumerate(topics)}
        for partition, cursor in self._reader.cursors.items():
            states[partition] = self._plan.create_resume_state(
                self._options,
                **self._find_replay(partition, int(cursor.position), progress),
                read=max(int(cursor.position), cursor.seen),
                emitted=progress.emitted,
                closing=progress.closing,
                # It is rounded, so that it does not by itself cause a commit.
                watermark=bounds.get_closed_end(progress.watermark) if bounds else progress.emitted,
                log=cursor.mark,
                topics=tuple(dict.fromkeys(named[partition.topic])),
                legacy_ids=planner.legacy_ids,
                unfinished=bool(planner.incomplete and planner.incomplete.cause),
            )
        return states

    def _find_replay(self, partition: Partition, position: int, progress: Progress) -> Any:
        """Returns the `resume`, `ahead` and `ranges` of the partition's ResumeState."""
        if (bounds := self._options.bounds) is None or self._state is not None:
            evicted = self._state.counter.evicted if self._state else ()
            return {"resume": position, "ranges": merge_ranges(evicted, MAX_EVICTED_RANGES)}
        first = self._planner.resumed.get(partition)
        if first and position < first.read:  # The index is incomplete until the replay has ended.
            return {"resume": first.resume, "ahead": first.ahead, "ranges": first.ranges}
        index = self._indexes.setdefault(partition, SliceIndex(bounds))
        resume, _ = index.find_offsets(progress.emitted, self._clock.now(), position)
        # Retention may have deleted the records before the last commit.
        resume = (
            max(resume, last.resume) if (last := self._written.get(partition, first)) else resume
        )
        if not index.evicted:
            index.evicted = [x._replace(offset=-1) for x in self._planner.get_evicted_ranges()]
        ahead, ranges = index.find_closed(progress.emitted, progress.expired, resume)
        return {"resume": resume, "ahead": ahead, "ranges": ranges}

    def _write(self, states: dict[Partition, ResumeState], job: Job | None) -> None:
        if states:
            cursors, commits = self._reader.cursors, {}
            recent_times = {partition: cursor.clock.recent for partition, cursor in cursors.items()}
            checkpoint = self._state.save(states, recent_times) if self._state else None
            for partition, state in states.items():
                offset = cursors[partition].position if self._options.bounded else state.resume
                metadata = replace(state, job=job, checkpoint=checkpoint).encode()
                commits[partition] = Commit(offset, metadata)
            self._reader.consumer.commit(commits)
            self.committed_at = self._clock.now() / SECOND
            if self._state is not None:
                self._state.delete_unused()
        self._written, self._written_at = states, self._clock.monotonic()

    def _check_no_older_job(self) -> None:
        """If two jobs commit to one group, the one with the later start time raises KafkaError.

        Just before a commit, another job is likeliest to have written last.
        """
        if self._clock.monotonic() - self._checked_at < _CONFLICT_CHECK_SECONDS:
            return
        self._checked_at, group = self._clock.monotonic(), self._options.group
        job = _get_last_job(self._reader.consumer, random.choice(list(self._reader.cursors)))
        if not job or job[:3] == self._job[:3] or job in (self._plan.last_job, *self._other_jobs):
            return
        # A single commit could be the delayed last one of a job that was killed.
        if any(job[:3] == other[:3] for other in self._other_jobs):
            if job.started < self._job.started:
                raise _create_conflict_error(group, job)
            _LOG.warning("a second job, %s, commits to the group %r", job, group)
        self._other_jobs.append(job)


def check_group_is_free(options: ReadOptions) -> None:
    """If the group's last job may still be running, waits to see whether it commits again.

    A second job must not write to the state directory of the first, and S3 has no locks.
    """
    clock = options.clock
    with contextlib.closing(options.create_consumer()) as consumer:
        for partition in options.list_partitions(consumer)[:1]:
            # In an outage the planner retries, and a save still detects another job.
            with contextlib.suppress(errors.Unreachable):
                last = _get_last_job(consumer, partition)
                while last and _may_be_running(last, clock):
                    clock.sleep(0.5)
                    if (job := _get_last_job(consumer, partition)) and job != last:
                        raise _create_conflict_error(options.group, job)
                    last = job


def _get_last_job(consumer: Consumer, partition: Partition) -> Job | None:
    state = decode_states(consumer.get_commits([partition])).get(partition)
    return state.job if state else None


def _may_be_running(job: Job, clock: Clock) -> bool:
    if abs(clock.now() / SECOND - job.beat) >= 2 * HEARTBEAT_SECONDS:
        return False
    if job.host == _HOST and os.name == "posix":
        try:
            os.kill(job.pid, 0)  # Signal 0 only asks whether the process exists.
        except ProcessLookupError, OverflowError:
            return False
        except PermissionError:
            pass
    return True


def _create_conflict_error(group: str | None, job: Job) -> errors.KafkaError:
    return errors.KafkaError(
        f"the group {group!r} is in use by {job}, which began before this job; "
        "stop that one first, or use a group of its own"
    )
