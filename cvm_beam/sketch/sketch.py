"""The public class `Sketch`. Its state is in `state.py`, and its hashes come from `hashing/`."""

import secrets
from array import array
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import chain, islice
from typing import Any, Self

import numpy as np

from cvm_beam.sketch import accuracy, byte_format, seen_values, sets, theta
from cvm_beam.sketch.accuracy import Estimate, Overlap, validate_fraction
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.hashing import columns
from cvm_beam.sketch.hashing.values import NULL, hash_value
from cvm_beam.sketch.merge import Contents, merge_contents
from cvm_beam.sketch.options import DEFAULT_SIZE, ONE, Options, check_compact, validate_options
from cvm_beam.sketch.sample import Sample, add_to_sample, decode_value, encode_value, prune_sample
from cvm_beam.sketch.seen_values import TEXT, UNKNOWN, SeenValues, check_id_types, get_id_type
from cvm_beam.sketch.state import EMPTY, NO_HASHES, RandomScores, State, fit_to_size, merge_hashes
from cvm_beam.sketch.stepwise import run_steps
from cvm_beam.sketch.threads import map_on_threads

_FIRST_BLOCK_ROWS, _MAX_BLOCK_ROWS = 1 << 15, 1 << 20
# Threads filter by a cutoff that may be out of date, so they start only after this many blocks
# have lowered it.
_SEQUENTIAL_BLOCK_COUNT = 2
_MIN_PENDING = 256
# With `keep_values`, queued values may take this many bytes, plus some for each value in the list.
_QUEUED_BYTES, _QUEUED_BYTES_EACH = 1 << 20, 64
# Up to this size an abort of CVM1 is likely enough that the `add` which causes it should raise.
_ABORT_PRONE_SIZE = 64
_NO_SUPERSETS = frozenset[tuple[int, int]]()


class Sketch:
    """Counts distinct values in bounded memory: exactly up to `size`, with bounds above it.

    Args:
        size: the most values to keep. `size_for` turns a relative error into a size.
        algorithm: dond, dond-discrete, dond-prime, dond-prime-discrete, cvm1 or cvm2.
        scores: "hash" gives each value one score, so that sketches merge exactly. "random"
            draws a new one at each step, as the paper does.
        seed: of the hash (9001 by default), or of the random scores (unpredictable by default).
        bits: the precision of the discrete algorithms' scores; 32 by default.
        keep_values: also keep the values themselves, for `sample` and `estimate_where`.
        compact: round the hashes, which at the default size stores about 1 KB instead of 32 KB.
            The error is a fifth larger, and counts are exact up to a sixteenth of `size`.

    Example:
        >>> sketch = Sketch(size=1024)
        >>> sketch.update(["ann", "bo", "bo"])
        >>> sketch.estimate(), sketch.is_exact
        (2.0, True)
        >>> sketch.update(range(100_000))
        >>> lower, upper = sketch.bounds()
        >>> len(sketch), lower < 100_002 < upper
        (1024, True)
    """

    # `add` only queues a hash that is below `_limit`. `_flush` folds the queue into `_state`. It is
    # called when the queue holds `_queue_capacity` hashes, and before anything reads the sketch.
    __slots__ = (
        "_hash_seed",
        "_id_type",
        "_limit",
        "_options",
        "_pending",
        "_queue_capacity",
        "_queued_bytes",
        "_sample",
        "_state",
        "_supersets",
        "_value_count",
    )

    def __init__(
        self,
        size: int = DEFAULT_SIZE,
        algorithm: str = "dond",
        scores: str = "hash",
        seed: int | None = None,
        bits: int | None = None,
        keep_values: bool = False,
        compact: bool = False,
    ) -> None:
        options = validate_options(size, algorithm, scores, seed, bits, keep_values, compact)
        self._initialize(options)

    def add(self, value: Any) -> None:
        """Count one value. None and NaN are skipped."""
        if (value_hash := hash_value(value, self._hash_seed)) != NULL:
            self._value_count += 1
            self._id_type |= TEXT if type(value) is str else get_id_type(value)
            self._add_hashed(value_hash, value)

    def update(self, values: Iterable[Any]) -> None:
        """Count every value of an iterable, or of a numpy, Arrow or pandas column."""
        self._flush()
        column, keeps_values = columns.as_column(values), self._sample is not None
        # Long blocks spread the fixed costs, once short ones have brought the cutoff down.
        max_rows = _FIRST_BLOCK_ROWS if keeps_values else _MAX_BLOCK_ROWS
        blocks = columns.split_into_blocks(column, _FIRST_BLOCK_ROWS, max_rows)
        threaded_rows = 0 if keeps_values else columns.count_unboxed_rows(column)
        for hashes, kept_values, seen in chain(
            map(self._hash_block, islice(blocks, _SEQUENTIAL_BLOCK_COUNT)),
            map_on_threads(self._hash_block, blocks, threaded_rows),
        ):
            self._set_seen(self._get_seen().merge(seen))
            if kept_values is None:
                self._queue(hashes)
            else:
                for value_hash, value in zip(hashes.tolist(), kept_values, strict=True):
                    self._add_hashed(value_hash, value)

    def estimate(self) -> float:
        """The number of distinct values: exact while `is_exact`, and estimated after that."""
        state = self._flush()
        accuracy.check_not_exhausted(state.cutoff)
        estimate = len(state.hashes) / (state.cutoff / ONE)  # The paper's |L| / p.
        if self.compact or self._supersets or estimate > self._value_count:
            return self._estimate_sample(len(self), 0.95).estimate
        return estimate

    def bounds(self, confidence: float = 0.95) -> tuple[float, float]:
        """A lower and an upper bound that hold the true count with this confidence."""
        _, lower, upper = self._estimate_sample(len(self), confidence)
        return lower, upper

    @property
    def cutoff(self) -> float:
        """The paper's p: values are kept while their score is below it."""
        cutoff, options = self._flush().cutoff, self._options
        if cutoff == 0 and options.algorithm.geometric and options.bits is not None:
            return 2.0 ** -(options.bits + 1)
        return cutoff / ONE

    @property
    def is_exact(self) -> bool:
        return self._flush().cutoff == ONE

    @property
    def size(self) -> int:
        return self._options.size

    @property
    def algorithm(self) -> str:
        return self._options.algorithm.name

    @property
    def scores(self) -> str:
        return "random" if self._options.random else "hash"

    @property
    def seed(self) -> int:
        return self._hash_seed if self._state.random is None else self._state.random.seed

    @property
    def bits(self) -> int | None:
        return self._options.bits

    @property
    def keep_values(self) -> bool:
        return self._options.keep_values

    @property
    def compact(self) -> bool:
        return self._options.compact

    def to_compact(self) -> Sketch:
        """The sketch that counting with `compact=True` would have given. This one is unchanged."""
        check_compact(self.algorithm, self._options.random)
        options = self._options._replace(keep_values=False, compact=True)
        contents = Contents(options, fit_to_size(self._flush(), options), None)
        return Sketch._from_contents(contents)._set_seen(self._get_seen())

    def merge(self, other: Sketch, disjoint: bool = False) -> Sketch:
        """A new sketch of both inputs, of the smaller size. Neither input changes.

        The result is compact if either input is.
        Two sketches with random scores merge if one is still exact, or with `disjoint=True`,
        which promises that no value went into both. So does a sketch of text ids with one of
        other ids, since 42 and "42" are different values. A refused merge raises ValueError.
        """
        return Sketch.merge_all([self, other], disjoint)

    @staticmethod
    def merge_all(sketches: Iterable[Sketch], disjoint: bool = False) -> Sketch:
        """`merge` for any number of sketches, and much faster than a pair at a time."""
        merged, id_types = merge_sketches(sketches, disjoint)
        check_id_types(() if disjoint else id_types)
        return merged

    def __or__(self, other: Sketch) -> Sketch:
        return self.merge(other)

    def __and__(self, other: Sketch) -> Sketch:
        return _create_subset(sets.select_subset(*_get_operands(self, other), True), self, other)

    def __sub__(self, other: Sketch) -> Sketch:
        return _create_subset(sets.select_subset(*_get_operands(self, other), False), self)

    def overlap(self, other: Sketch, confidence: float = 0.95) -> Overlap:
        """Compare with a later sketch. Unlike `&` and `-`, this works for compact sketches too.

        Each field is (estimate, lower, upper): the values in `both`, those that are `new` in
        `other`, those that are `gone` from it, and the `jaccard` share.
        """
        confidence = validate_fraction("confidence", confidence)
        return sets.estimate_overlap(*_get_operands(self, other), confidence)

    def sample(self) -> list[Any]:
        """The kept values: a uniform sample of the distinct ones. Needs `keep_values=True`."""
        hashes = self._flush().hashes
        if self._sample is None:
            raise ValueError(
                "this sketch keeps no values; count it, and every sketch that is merged into it, "
                "with keep_values=True" + " instead of compact" * self.compact
            )
        return [decode_value(self._sample[kept]) for kept in hashes.tolist()]

    def estimate_where(self, predicate: Callable[[Any], Any], confidence: float = 0.95) -> Estimate:
        """(estimate, lower, upper) for the distinct values of which `predicate` is true."""
        match_count = sum(1 for value in self.sample() if predicate(value))
        return self._estimate_sample(match_count, confidence)

    def to_bytes(self) -> bytes:
        """Versioned, checksummed bytes that every later release reads."""
        return byte_format.write(get_contents(self), self._id_type)

    @staticmethod
    def from_bytes(data: byte_format.Buffer) -> Sketch:
        """Read `to_bytes`. Corrupt bytes raise ValueError."""
        sketch = Sketch._from_contents(byte_format.read(data))
        sketch._id_type &= byte_format.get_stored_id_type(byte_format.as_view(data))
        return sketch

    def to_theta(self) -> bytes:
        """A Theta sketch for Apache DataSketches, from a full sketch. Kept values are left out."""
        return theta.write(get_contents(self))

    @staticmethod
    def from_theta(
        data: byte_format.Buffer, seed: int | None = None, size: int | None = None
    ) -> Sketch:
        """Read a compact Theta sketch. Without `size`, it is 4096 or all that the sketch holds."""
        return Sketch._from_contents(theta.read(data, seed, size))

    def __len__(self) -> int:
        """How many values are kept, or cells if compact: the count only while `is_exact`."""
        return len(self._flush().hashes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return byte_format.write(get_contents(self)) == byte_format.write(get_contents(other))

    def __reduce__(self) -> tuple[Any, ...]:
        slots: dict[str, Any] = {"_value_count": self._value_count}
        if self._supersets:
            slots |= {"_supersets": self._supersets, "_limit": ONE}
        return Sketch.from_bytes, (self.to_bytes(),), (None, slots)

    def __repr__(self) -> str:
        return (
            f"<Sketch {self.algorithm}, {'compact' if self.compact else self.scores + ' scores'}, "
            f"{len(self)} of {self.size} kept, cutoff {self.cutoff:.6g}>"
        )

    @staticmethod
    def _create_empty(options: Options) -> Sketch:
        sketch = Sketch.__new__(Sketch)
        sketch._initialize(options)
        return sketch

    @staticmethod
    def _from_contents(contents: Contents) -> Sketch:
        """The sketch takes ownership of the sample."""
        sketch = Sketch._create_empty(contents.options)
        sketch._set_state(contents.state, contents.sample)
        return sketch if sketch.is_exact and not len(sketch) else sketch._set_seen(UNKNOWN)

    def _initialize(self, options: Options) -> None:
        self._options = options
        self._hash_seed = options.hash_seed
        self._pending = array("Q")
        self._queued_bytes = self._id_type = 0
        self._value_count: float = 0
        self._limit = ONE
        self._queue_capacity = _get_queue_capacity(0, options)
        self._sample: Sample | None = {} if options.keep_values else None
        self._state = EMPTY
        self._supersets: frozenset[tuple[int, int]] = _NO_SUPERSETS
        if options.random:
            seed = secrets.randbits(64) if options.seed is None else options.seed
            self._state = State(ONE, NO_HASHES, RandomScores(NO_HASHES, seed, 0))

    def _set_state(self, state: State, sample: Sample | None) -> None:
        self._state, self._sample, self._supersets = state, sample, _NO_SUPERSETS
        self._limit = ONE if _needs_order(self._options) else state.cutoff
        self._queue_capacity = _get_queue_capacity(len(state.hashes), self._options)

    def _add_hashed(self, value_hash: int, value: Any) -> None:
        if value_hash < self._limit:
            capacity = self._queue_capacity
            if self._sample is not None:
                encoded = encode_value(value)
                add_to_sample(self._sample, value_hash, encoded)
                self._queued_bytes += len(encoded)
                if self._queued_bytes > _QUEUED_BYTES + _QUEUED_BYTES_EACH * capacity:
                    capacity = 0
            self._pending.append(value_hash)
            if len(self._pending) >= capacity:
                self._flush()

    def _hash_block(self, block: columns.Column) -> tuple[Hashes, list[Any] | None, SeenValues]:
        """Returns the hashes below the limit, their values if those are kept, and what it saw.

        This may run on another thread. The limit only falls, so a stale one drops nothing.
        """
        hashes = columns.hash_column(block, self._hash_seed)
        rows = np.flatnonzero(hashes < np.uint64(self._limit))
        value_count = int(np.count_nonzero(hashes != np.uint64(NULL)))
        id_type = np.bitwise_or.reduce(seen_values.get_column_types(block)) if value_count else 0
        kept_values = None if self._sample is None else columns.take_values(block, rows)
        return hashes[rows], kept_values, SeenValues(value_count, int(id_type))

    def _get_seen(self) -> SeenValues:
        return SeenValues(self._value_count, self._id_type)

    def _set_seen(self, seen: SeenValues) -> Self:
        self._value_count, self._id_type = seen
        return self

    def _queue(self, hashes: Hashes) -> None:
        self._pending.frombytes(np.ascontiguousarray(hashes).view(np.uint8).data)
        if len(self._pending) >= self._queue_capacity:
            self._flush()

    def _flush(self) -> State:
        """Folds the queue into the state. After CVM1Abort it stays, so every later read raises."""
        if self._pending:
            state, hashes, options = self._state, np.array(self._pending, np.uint64), self._options
            if _needs_order(options):
                state = run_steps(state, hashes, options)
            else:
                state = merge_hashes(state.cutoff, [state.hashes, hashes], options)
            self._set_state(state, prune_sample(self._sample, state.hashes))
            self._pending, self._queued_bytes = array("Q"), 0
        return self._state

    def _estimate_sample(self, kept: int, confidence: float) -> Estimate:
        confidence = validate_fraction("confidence", confidence)
        state, options = self._flush(), self._options
        if self.compact and state.cutoff < ONE:  # It has no sample, so `kept` is its whole list.
            counts = accuracy.estimate_lists(state.to_lists(), options, confidence)
            result = Estimate(*counts[:, 0].tolist())
        else:
            result = accuracy.estimate_count(kept, state.cutoff, options, confidence)
        for superset in self._supersets:
            limit = accuracy.estimate_count(*superset, options, confidence)
            result = Estimate(*map(min, result, limit, strict=True))
        if result.lower > self._value_count:
            seen_values.check_value_counts(result.lower, kept, self._value_count)
        return result


def jaccard(a: Sketch, b: Sketch, confidence: float = 0.95) -> Estimate:
    """(estimate, lower, upper) for the share of values in either sketch that are in both.

    Args:
        a, b: Sketches with the same algorithm and seed.
        confidence: Of the bounds.

    Example:
        >>> monday, tuesday = Sketch(), Sketch()
        >>> monday.update(["ann", "bo", "cy"])
        >>> tuesday.update(["bo", "cy", "di"])
        >>> jaccard(monday, tuesday)
        Estimate(estimate=0.5, lower=0.5, upper=0.5)
    """
    return Sketch.overlap(a, b, confidence).jaccard


def get_contents(sketch: Sketch) -> Contents:
    """All that the sketch holds, with its queue folded in. The parts are shared, not copied."""
    if not isinstance(sketch, Sketch):
        raise TypeError(
            f"expected a Sketch, not {type(sketch).__name__}; read bytes with Sketch.from_bytes"
        )
    state = sketch._flush()
    return Contents(sketch._options, state, sketch._sample)


def merge_sketches(sketches: Iterable[Sketch], disjoint: bool) -> tuple[Sketch, set[int]]:
    """Merges sketches whatever their id types, which it also returns."""
    seen: list[SeenValues] = []

    def read_contents(sketch: Sketch) -> Contents:
        contents = get_contents(sketch)
        seen.append(sketch._get_seen())
        return contents

    merged = Sketch._from_contents(merge_contents(map(read_contents, sketches), disjoint))
    return merged._set_seen(reduce(SeenValues.merge, seen)), {each.id_type for each in seen}


def _get_operands(first: Sketch, second: Sketch) -> tuple[Contents, Contents]:
    operands = get_contents(first), get_contents(second)
    check_id_types((first._id_type, second._id_type))
    return operands


def _create_subset(contents: Contents, *supersets: Sketch) -> Sketch:
    """The estimate and bounds of the result never exceed those of the `supersets`.

    It records each one's list length and cutoff, until a value is added to it.
    """
    subset = Sketch._from_contents(contents)
    if contents.state.cutoff < ONE:
        for superset in supersets:
            subset._supersets |= superset._supersets | {(len(superset), superset._state.cutoff)}
        subset._limit = ONE  # Any added value is queued, and so clears `_supersets`.
    return subset


def _needs_order(options: Options) -> bool:
    return options.random or options.algorithm.update != "largest"


def _get_queue_capacity(kept: int, options: Options) -> int:
    """How many hashes may queue. It grows with the list, so a flush costs the same per hash."""
    if options.algorithm.update == "halve-or-abort" and options.size <= _ABORT_PRONE_SIZE:
        return 1
    return kept if kept > _MIN_PENDING else _MIN_PENDING
