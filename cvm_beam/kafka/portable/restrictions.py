"""The state that a runner keeps for our splittable DoFns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker, WatermarkEstimator
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from cvm_beam.kafka.plan import Plan
from cvm_beam.kafka.reading.reader import ENDLESS
from cvm_beam.runners.live.feed import MIN_WATERMARK

# A claim that ends an unbounded restriction at its current position.
STOP_HERE = object()


class OffsetClaim(NamedTuple):
    """Claims the offsets before `position`. `backlog` is what is left to read after it."""

    position: int
    backlog: int


class Tracker(RestrictionTracker):
    """Tracks `(start, stop)`. A claim names the new position, and takes all that is before it.

    It splits only to checkpoint. A partition must be read in order for its watermark to hold.
    """

    def __init__(self, start: Any, stop: Any) -> None:
        self._start, self._position, self._stop = start, start, stop
        self._checkpointed, self._backlog = False, 1

    def current_restriction(self) -> tuple[Any, Any]:
        return self._start, self._stop

    def try_claim(self, position: Any) -> bool:
        if self._checkpointed:
            return False
        if position is STOP_HERE:
            self._stop = self._position
        elif isinstance(position, OffsetClaim):
            self._position, self._backlog = position
        else:
            self._position = position
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[Any, Any] | None:
        if fraction_of_remainder > 0 or self._position == self._stop:
            return None
        residual = self._position, self._stop
        self._stop, self._checkpointed = self._position, True
        return self.current_restriction(), residual

    def check_done(self) -> None:
        if self._position != self._stop:
            raise ValueError(f"stopped at offset {self._position}, before {self._stop}")

    def current_progress(self) -> Any:
        if not isinstance(self._position, int):
            return RestrictionProgress(completed=0, remaining=1)
        done = self._position - self._start
        left = max(1, self._backlog) if self._stop == ENDLESS else self._stop - self._position
        return RestrictionProgress(completed=done or int(not left), remaining=left)

    def is_bounded(self) -> bool:
        return self._stop != ENDLESS


class Restrictions(RestrictionProvider):
    def create_tracker(self, restriction: tuple[Any, Any]) -> Tracker:
        return Tracker(*restriction)

    def restriction_coder(self) -> Any:
        return beam.coders.FastPrimitivesCoder()


class Progress(NamedTuple):
    """A restriction's watermark estimator state. Times are microseconds.

    Savepoints hold this class pickled, so it keeps its name and the order of its fields. Add
    fields only at the end, with defaults, and holding plain values. Version 1 state ends at
    `poll_count`, and versions 2 and 3 at `lateness`.

    Attributes:
        watermark: The watermark that is reported to the runner.
        partition_watermark: The partition's own watermark, which may be ahead of that.
        clock: The fields of its PartitionClock.
        settings: The read's settings that may not change, as (name, text).
        header: The state header of the count that follows the read.
        mark: The fields of its LogMark, which identifies the log that was read.
        lateness: The allowed lateness.
        version: Of this state. It is 3 for all earlier versions too.
        lateness_limits: For each time that the allowed lateness grew, the old lateness and the end
            of the last window that keeps it.
        legacy_ids_before: The end of the last window that keeps id rule 1.
        untracked_until: The end of the last window whose offsets are not in `slice_offsets`.
        expired_until: The end of the last window that has been dropped from `slice_offsets`.
        slice_offsets: See `SliceIndex`.
    """

    watermark: int = MIN_WATERMARK
    partition_watermark: int = MIN_WATERMARK
    clock: tuple[Any, ...] = ()
    poll_count: int = 0
    settings: tuple[tuple[str, str], ...] = ()
    header: bytes = b""
    mark: tuple[Any, ...] = ()
    lateness: int = 0
    version: int = 3
    lateness_limits: tuple[tuple[int, int], ...] = ()
    legacy_ids_before: int = MIN_WATERMARK
    untracked_until: int = MIN_WATERMARK
    expired_until: int = MIN_WATERMARK
    slice_offsets: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class InheritedPlan(Plan):
    """The plan of a new partition whose windows keep an earlier job's rules, as in `Progress`.

    Like `Plan`, it is pickled in savepoints.
    """

    lateness_limits: tuple[tuple[int, int], ...] = ()
    legacy_ids_before: int = MIN_WATERMARK


class ProgressEstimator(WatermarkEstimator):
    def __init__(self, state: Progress) -> None:
        self.state = state

    def update(self, watermark: int = MIN_WATERMARK, **fields: Any) -> None:
        """Replaces fields of the state. The watermark never decreases."""
        self.state = self.state._replace(watermark=max(watermark, self.state.watermark), **fields)

    def current_watermark(self) -> Any:
        micros = self.state.watermark
        return MIN_TIMESTAMP if micros == MIN_WATERMARK else Timestamp(micros=micros // 1000 * 1000)

    def get_estimator_state(self) -> Progress:
        return self.state

    def observe_timestamp(self, timestamp: Any) -> None:
        pass


class _EstimatorProvider(WatermarkEstimatorProvider):
    def initial_estimator_state(self, element: Any, restriction: Any) -> Progress:
        if not isinstance(element, InheritedPlan):
            return Progress()
        return Progress(
            lateness_limits=element.lateness_limits, legacy_ids_before=element.legacy_ids_before
        )

    def create_watermark_estimator(self, estimator_state: Progress) -> ProgressEstimator:
        return ProgressEstimator(estimator_state)


WATERMARKS = _EstimatorProvider()
