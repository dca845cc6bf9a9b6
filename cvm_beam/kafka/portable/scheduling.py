"""Paces the restrictions of one worker process, and combines their watermarks.

Flink never tells a splittable DoFn about a drain. It calls the DoFn until it finishes, and ignores
the resume delays that the DoFn asks for. Polls that come too early are therefore the only sign.
"""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto

from apache_beam.utils.timestamp import Duration

from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.portable.restoring import JobContext
from cvm_beam.runners.live.feed import MIN_WATERMARK

NO_DELAY = Duration(0)
_DELAY = Duration(0.2)
# Beam subtracts the time since we asked, and Flink then rounds the delay down to whole seconds.
# After a delay of 1.9 s, the next poll cannot come within 0.9 s unless the job is draining.
_FLINK_DELAY = Duration(1.9)
_EARLY_SECONDS = 0.8
# One early poll could be a jump of the task manager's clock, so a drain takes several in a row.
_EARLY_POLLS_OF_A_DRAIN = 3
_DRAIN_SUSPECTED_SECONDS = 3
_SKIPPED_POLLS_AFTER_RESTORE = 2
# Only a delayed poll can detect a drain, so one follows at least this often. Only windows of a
# few seconds keep polls undelayed for so long, and each such delay postpones their rows.
_MAX_UNDELAYED_SECONDS = 30
# Runners serve partitions in rotation. A partition that has had no poll while another had this
# many, and for `_DEPARTURE_SECONDS`, has moved to another worker.
_POLLS = 3
_DEPARTURE_SECONDS = 60
# How long to wait for more partitions to arrive, while this worker has fewer than the whole read.
_ARRIVAL_SECONDS = 5


class PollAction(Enum):
    READ = auto()
    SKIP = auto()  # Read nothing, and ask for another delay.
    FINISH = auto()  # Read to the partition's current end, and end the restriction.


@dataclass
class _PollState:
    poll_count: int
    polls_to_skip: int
    undelayed_until: float = float("-inf")
    early_polls: int = 0
    delayed_at: float | None = None
    bundle_ended_at: float | None = None


def is_window_closing(options: ReadOptions, watermark: int) -> bool:
    """Returns whether, by the wall clock, `watermark` is about to pass the end of a window."""
    if options.bounds is None:
        return False
    expected = options.clock.now() - options.max_delay
    window_end = options.bounds.get_closed_end(expected + SECOND)
    return max(watermark, expected - 2 * SECOND) < window_end


class Scheduler:
    """Schedules the restrictions of one DoFn in one process. Times are `time.monotonic()`."""

    def __init__(self, job: JobContext) -> None:
        self._job, self._lock = job, threading.Lock()
        self._states: dict[Hashable, _PollState] = {}
        self._drain_suspected_until = float("-inf")

    def begin_poll(self, key: Hashable, poll_count: int, now: float) -> PollAction:
        """`poll_count` decreases when a checkpoint is restored."""
        with self._lock:
            state = self._states.get(key)
            if state is None or state.poll_count != poll_count - 1:
                # Flink does not restore watermarks. Until it has passed one on, a late record
                # would reopen a window that was already written, and give it a second, short row.
                is_restored = self._job.on_flink and poll_count > 1
                polls_to_skip = _SKIPPED_POLLS_AFTER_RESTORE if is_restored else 0
                state = self._states[key] = _PollState(poll_count, polls_to_skip)
            delayed_at, bundle_ended_at = state.delayed_at, state.bundle_ended_at
            state.poll_count, state.delayed_at, state.bundle_ended_at = poll_count, None, None
            if state.polls_to_skip:
                state.polls_to_skip -= 1
                return PollAction.SKIP
            if delayed_at is not None:
                state.undelayed_until = now + _MAX_UNDELAYED_SECONDS
            if delayed_at is None or not self._job.detects_drains:
                state.early_polls = 0
                return PollAction.READ
            state.early_polls = state.early_polls + 1 if now - delayed_at < _EARLY_SECONDS else 0
            if state.early_polls >= _EARLY_POLLS_OF_A_DRAIN:
                return PollAction.FINISH
            # Time spent reading other partitions can make an early poll look punctual. So at the
            # first sign of a drain, every delayed restriction stops reading until it is settled.
            if now - (bundle_ended_at or delayed_at) < _EARLY_SECONDS:
                self._drain_suspected_until = now + _DRAIN_SUSPECTED_SECONDS
            return PollAction.SKIP if now < self._drain_suspected_until else PollAction.READ

    def choose_delay(self, key: Hashable, now: float, is_urgent: bool = False) -> Duration:
        """Returns the delay for a restriction that has caught up. Defer the remainder at once."""
        if not self._job.on_flink:
            return _DELAY
        with self._lock:
            state = self._states[key]
            if is_urgent and not state.early_polls and now < state.undelayed_until:
                return NO_DELAY
            state.delayed_at = now
            return _FLINK_DELAY

    def end_bundle(self, keys: list[Hashable], now: float) -> None:
        """Records the end of a bundle, which is when the runner starts to time its delays."""
        with self._lock:
            for key in keys:
                self._states[key].bundle_ended_at = now


@dataclass
class _PartitionState:
    restored: int
    watermark: int
    poll_count: int
    arrived_at: float
    poll_times: list[float]


class WorkerWatermark:
    """The lowest watermark of a process's partitions. Hold the worker's lock to use it.

    Flink and Prism take the watermark of the bundle that finished last. If a partition that is
    ahead reported its own, the runner would silently drop the backlog of the others as late.

    Attributes:
        highest: The highest value reported so far.
    """

    def __init__(self) -> None:
        self._partitions: dict[Partition, _PartitionState] = {}
        self.highest = MIN_WATERMARK

    def begin_poll(self, partition: Partition, poll_count: int, watermark: int, now: float) -> None:
        """`watermark` is the partition's own, as its previous poll left it."""
        state = self._partitions.get(partition)
        if state is not None and poll_count <= state.poll_count:
            # The job went back to a checkpoint, so the other partitions' watermarks are too high.
            self._partitions, self.highest, state = {}, MIN_WATERMARK, None
        state = state or _PartitionState(watermark, watermark, poll_count, now, [])
        self._partitions[partition] = state
        # The others may rely on this watermark only now that the runner has that poll's output.
        state.poll_count, state.watermark = poll_count, watermark
        state.poll_times = [*state.poll_times[1 - _POLLS :], now]
        if len(state.poll_times) == _POLLS:
            cutoff = min(state.poll_times[0], now - _DEPARTURE_SECONDS)
            self._partitions = {
                p: other for p, other in self._partitions.items() if other.poll_times[-1] >= cutoff
            }

    def report(self, partition: Partition, watermark: int, partition_count: int, now: float) -> int:
        """Takes a partition's own watermark, and returns the one to give the runner.

        `partition_count` is the number of partitions in the whole read.
        """
        if (state := self._partitions.get(partition)) is None:
            return MIN_WATERMARK
        has_waited = len(state.poll_times) == _POLLS and now - state.arrived_at >= _ARRIVAL_SECONDS
        if len(self._partitions) < partition_count and not has_waited:
            return MIN_WATERMARK
        others = (other.watermark for other in self._partitions.values() if other is not state)
        lowest = min([watermark, *others])
        self.highest = max(self.highest, lowest)
        return lowest

    def get_restored(self, partition: Partition) -> int:
        """Returns the partition's own watermark from when it came to this worker."""
        state = self._partitions.get(partition)
        return MIN_WATERMARK if state is None else state.restored

    def __contains__(self, partition: Partition) -> bool:
        return partition in self._partitions
