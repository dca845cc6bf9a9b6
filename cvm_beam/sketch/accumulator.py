"""What the rest of the package may do with a sketch, beyond the public methods of `Sketch`.

Nothing outside `cvm_beam.sketch` touches a private member of `Sketch`. Code that needs more than
the public methods uses `Accumulator` to fill a sketch with hashes, and the functions here to go
between a `Sketch` and its `Contents`. None of this is public API.
"""

from array import array
from typing import Self

from cvm_beam.sketch.accuracy import Estimate
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.options import Options
from cvm_beam.sketch.sample import Sample, merge_samples
from cvm_beam.sketch.seen_values import UNKNOWN
from cvm_beam.sketch.sketch import Sketch
from cvm_beam.sketch.sketch import get_contents as get_contents
from cvm_beam.sketch.sketch import merge_sketches as merge_sketches
from cvm_beam.sketch.state import EMPTY


class Accumulator(Sketch):
    """A `Sketch` for callers that hash values themselves, such as a CombineFn.

    A new hash first goes into a queue, in order of arrival and with its repeats. The queue is
    folded into the sorted list when it is full and before anything reads the sketch, so no
    public method can tell that it exists. A key with few values therefore never pays for numpy,
    and `get_queue_if_unmerged` preserves that when the caller encodes or counts it.

    The caller must hash with `options.hash_seed`, and use an accumulator from one thread at a
    time. With CVM1, any method that folds the queue may raise `CVM1Abort`.

    An accumulator is pickled as a plain `Sketch`, and a merge returns a plain `Sketch` too.
    `Accumulator.from_sketch` turns either into an accumulator again. A subclass must keep
    `options` as the only required argument of its constructor.

    Attributes:
        options: The checked options. Read only.
        limit: A hash at or above this changes nothing, so the caller may drop it. The limit
            never rises, and `hashing.values.NULL` is never below it. Read only.
        add_hash: `add_hash(value_hash, value)` counts one value whose hash is already known.
            The value itself is used only with `keep_values`.
        id_type, value_count: As in `SeenValues`. They are unknown, unless a subclass that sees
            every value maintains them.
    """

    __slots__ = ()

    # These are second names for slots and a method, because a property or a wrapper would cost a
    # Python call for every element.
    options: Options = Sketch._options  # type: ignore[misc]
    limit: int = Sketch._limit  # type: ignore[misc]
    id_type: int = Sketch._id_type  # type: ignore[misc]
    value_count: float = Sketch._value_count  # type: ignore[misc]
    add_hash = Sketch._add_hashed

    def __init__(self, options: Options) -> None:
        self._initialize(options)
        self._set_seen(UNKNOWN)

    @classmethod
    def from_sketch(cls, sketch: Sketch) -> Self:
        """Returns the sketch itself if it is of this class, and otherwise a copy that is."""
        if isinstance(sketch, cls):
            return sketch
        options, state, sample = get_contents(sketch)
        accumulator = cls(options)
        accumulator._set_state(state, None if sample is None else dict(sample))
        return accumulator._set_seen(sketch._get_seen())

    def add_hashes(self, hashes: Hashes, sample: Sample | None = None) -> None:
        """Count these hashes in order. With `keep_values`, `sample` must have each one's value."""
        merge_samples(self._sample, sample)
        self._queue(hashes)

    def get_queue_if_unmerged(self) -> array[int] | None:
        """Every hash added so far, with repeats, if the sketch holds nothing else.

        The caller must not change the array. Returns None once the queue has been folded, and
        always with random scores or kept values.
        """
        if self._state is EMPTY and self._sample is None:
            return self._pending
        return None

    def add_queued(self, queued: array[int]) -> None:
        """Count what `get_queue_if_unmerged` returned for an accumulator with the same options."""
        self._pending.extend(queued)
        if len(self._pending) >= self._queue_capacity:
            self._flush()


wrap_contents, create_empty_sketch = Sketch._from_contents, Sketch._create_empty
get_seen_values, set_seen_values = Sketch._get_seen, Sketch._set_seen


def get_options(sketch: Sketch) -> Options:
    """The options of any sketch. Unlike `get_contents`, this leaves the queue as it is."""
    return sketch._options


def get_estimate(sketch: Sketch, confidence: float) -> Estimate:
    """`estimate()` and `bounds(confidence)` in one call."""
    return sketch._estimate_sample(len(sketch), confidence)
