"""CutoffCombineFn's accumulator, and its encoding: a `StateHeader`, and 8 bytes a value.

The runner checks their integrity, so they need no checksum. Checkpoints hold them: a new layout
needs a new first byte.
"""

import struct
from array import array
from functools import cached_property, lru_cache
from typing import Any

import apache_beam as beam
import numpy as np

from cvm_beam.sketch import Sketch, byte_format
from cvm_beam.sketch.accumulator import (
    Accumulator,
    get_contents,
    get_seen_values,
    set_seen_values,
    wrap_contents,
)
from cvm_beam.sketch.compact import packing
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.sample import prune_sample
from cvm_beam.sketch.seen_values import UNKNOWN, split_prefix
from cvm_beam.sketch.state import State, fit_to_size
from cvm_beam.transforms.counters import VALUES_SEEN
from cvm_beam.transforms.state import header

_QUEUED = b"\x01"  # unsorted hashes, so that a small key does not need numpy
_MERGED = b"\x02"  # the cutoff, then the list
_WITH_HEADER = b"\x03"  # a StateHeader, then one of the above or a sketch, whole or packed
_WITH_SEEN = b"\x04"  # the prefix of SeenValues, then the above
_MAX_QUEUED_HASHES = 16

_get_header = lru_cache(maxsize=256)(header.StateHeader)


class CountingAccumulator(Accumulator):
    """Counts its values, since Beam's counter costs more than a hash. Its next use reports them."""

    __slots__ = ("unreported",)

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.unreported = self._value_count = self._id_type = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Accumulator.__reduce__(report_values_seen(self))


def report_values_seen(sketch: Sketch) -> CountingAccumulator:
    """Reports and clears the count. A plain sketch, which was merged or unpickled, is copied."""
    if type(sketch) is not CountingAccumulator:
        return CountingAccumulator.from_sketch(sketch)
    if sketch.unreported:
        VALUES_SEEN.inc(sketch.unreported)
        sketch._value_count += sketch.unreported
        sketch.unreported = 0
    return sketch


class SketchCoder(beam.coders.Coder):
    def __init__(self, options: Options) -> None:
        self._options = options

    def __getstate__(self) -> dict[str, Any]:
        return {"_options": self._options}

    @cached_property
    def _queued_prefix(self) -> bytes:
        return _WITH_HEADER + _get_header(self._options).prefix + _QUEUED

    def encode(self, sketch: Sketch) -> bytes:
        sketch = report_values_seen(sketch)
        options, queued = sketch.options, sketch.get_queue_if_unmerged()
        start = _WITH_SEEN + get_seen_values(sketch).to_prefix()
        if queued is not None and len(queued) <= _MAX_QUEUED_HASHES and options == self._options:
            return start + self._queued_prefix + queued.tobytes()
        # It gets its own header, since a runner may pass on another job's accumulator as it is.
        start, own, state = start + _WITH_HEADER, _get_header(options), get_contents(sketch).state
        if options.keep_values:
            return start + own.prefix + sketch.to_bytes()
        if options.compact and state.cutoff < ONE:
            return start + own.wrap_compact(state, options)
        cutoff = struct.pack("=Q", state.cutoff)
        return start + own.prefix + _MERGED + cutoff + state.hashes.tobytes()

    def decode(self, encoded: bytes) -> Sketch:
        has_seen = encoded[:1] == _WITH_SEEN
        seen, encoded = split_prefix(encoded[1:]) if has_seen else (UNKNOWN, encoded)
        return set_seen_values(self._decode_hashes(encoded), seen)

    def _decode_hashes(self, encoded: bytes) -> Sketch:
        options, size = self._options, 0
        if encoded.startswith(self._queued_prefix):
            encoded = encoded[len(self._queued_prefix) - 1 :]
        elif encoded[:1] == _WITH_HEADER:
            size, form, encoded = _get_header(options).unwrap(encoded[1:])
            if form == header.PACKED:
                return adapt_accumulator(wrap_contents(packing.unpack(encoded, options)), options)
        if encoded[:1] not in (_QUEUED, _MERGED):
            if not byte_format.has_sketch_magic(encoded):
                raise ValueError(header.UNKNOWN_FORMAT)
            return adapt_accumulator(Sketch.from_bytes(encoded), options)
        if options.keep_values:
            raise header.create_settings_error("keep_values", True)
        if encoded[:1] == _QUEUED:
            sketch = CountingAccumulator(options)
            sketch.add_queued(array("Q", encoded[1:]))
            return sketch
        words = np.frombuffer(encoded[1:], np.uint64)
        saved = options._replace(size=size or options.size, compact=False)
        contents = Contents(saved, State(int(words[0]), words[1:]), None)
        return resize_sketch(wrap_contents(contents), options)

    def to_type_hint(self) -> type:
        return Sketch

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SketchCoder) and self._options == other._options

    def __hash__(self) -> int:
        return hash(self._options)


def adapt_accumulator(sketch: Sketch, options: Options) -> CountingAccumulator:
    """Fits an accumulator to this job's options. It may have been saved by a job with others."""
    sketch = report_values_seen(sketch)
    if sketch.options == options:
        return sketch
    _get_header(options).unwrap(_get_header(sketch.options).prefix)
    if sketch.compact and not options.compact and not sketch.is_exact:
        raise header.create_settings_error("compact", False)
    return CountingAccumulator.from_sketch(resize_sketch(sketch, options))


def resize_sketch(sketch: Sketch, options: Options) -> Sketch:
    """A list that has dropped hashes cannot grow, but one that holds them all can."""
    saved, state, sample = get_contents(sketch)
    if saved.size < options.size and state.cutoff < ONE:
        options = options._replace(size=saved.size)
    if saved.size > options.size or options.algorithm.update == "largest":
        state = fit_to_size(state, options)
    sample = prune_sample(sample, state.hashes) if options.keep_values else None
    return set_seen_values(wrap_contents(Contents(options, state, sample)), get_seen_values(sketch))
