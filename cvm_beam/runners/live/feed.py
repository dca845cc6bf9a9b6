"""What the live runner asks of a source. Times are microseconds since 1970."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from cvm_beam.runners.graph import StatefulStep

# Beyond any event's time, yet within what Beam's timestamps hold.
MIN_WATERMARK = -(1 << 62)
MAX_WATERMARK = 1 << 62


class Step(NamedTuple):
    elements: Sequence[tuple[Any, int]]
    """Pairs of an element and its timestamp."""
    watermark: int
    """MAX_WATERMARK ends the input."""


class CompleteWindowRange(NamedTuple):
    """A step gets all the elements of the windows that end `after` one time and `by` another."""

    after: int = MIN_WATERMARK
    by: int = MAX_WATERMARK


class Feed(Protocol):
    """A source that the runner polls, from one thread at a time.

    The runner calls `prepare` and `open`, and then `step` whenever it has nothing else to do. The
    run ends with `finish` after a step with MAX_WATERMARK, with `stop` if it is cancelled,
    or with neither if anything raises. `close` is called in every case.
    """

    bounded: bool
    windowed: bool
    """Whether it commits by the watermark alone, and not by the elements that it has emitted."""
    replaying: bool
    """While true, early results are held back: an earlier run has emitted higher counts."""
    watermark: int
    """The last watermark that it gave. Once it has ended, how far it may commit."""

    def prepare(self, steps: Sequence[StatefulStep]) -> Mapping[str, CompleteWindowRange]:
        """Receives the stateful steps downstream, and returns their limits by label."""

    def open(self, open_windows: Callable[[], int]) -> None: ...

    def step(self, settled: int | None) -> Step:
        """`settled` is the watermark that every later step has reached, or None if work remains."""

    def stop(self, settled: int | None) -> None:
        """Called in place of a step when the run is cancelled."""

    def finish(self, watermark: int, counters: Mapping[str, int]) -> None:
        """Called when the pipeline has succeeded, with the totals of our metrics.

        The windows that end after `watermark` may still get records from a later run.
        """

    def close(self) -> None: ...
