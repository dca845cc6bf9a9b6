"""The combiners that merge one key's partials, and whose accumulators a runner saves.

`engine/partial.py` defines a partial. In the shuffle and in saved state a *part* is, in order:

- Optionally a little-endian word with the bits of `engine.hashed_as` and the top bit set. Byte 7
  is then 0x80, which it is in nothing that may follow.
- The prefix of its `SeenValues`, since release 0.4.0.
- A `StateHeader`, since state version 2.
- The partial. A compact count packs a long one, and random scores make a shard's into a sketch.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from cvm_beam.engine.partial import Partial, select_lowest_hashes
from cvm_beam.engine.random_scores import draw_scores
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import create_empty_sketch, set_seen_values, wrap_contents
from cvm_beam.sketch.compact import packing
from cvm_beam.sketch.merge import Contents, merge_contents
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.sample import prune_sample
from cvm_beam.sketch.seen_values import SeenValues, split_prefix
from cvm_beam.sketch.settings import Settings
from cvm_beam.sketch.state import State, cut_at_overflow, sort_distinct
from cvm_beam.transforms.result import DistinctCount, create_count
from cvm_beam.transforms.state.header import PACKED, SKETCH, StateHeader, create_settings_error

UNRECORDED_BIT = 1 << 55
"""The id types of a part that has none. In state version 3, text ids followed id rule 1."""
_TOP_BIT = 1 << 63
# Below this many bytes, a Python set is faster than numpy, and truncation is not worth its cost.
_SMALL_BYTES = 1024
_MAX_PARTS, _CHUNK_BYTES = 128, 1 << 23
_KEPT_VALUE = re.compile(rb"[0-9a-f]{16}")
_NEGLIGIBLE_PROBABILITY = 2.0**-50


def add_id_types(bits: int, data: bytes) -> bytes:
    return data if bits == UNRECORDED_BIT else (_TOP_BIT | bits).to_bytes(8, "little") + data


def split_id_types(part: bytes) -> tuple[int, bytes]:
    if part[7:8] != b"\x80":
        return UNRECORDED_BIT, part
    return int.from_bytes(part[:8], "little") ^ _TOP_BIT, part[8:]


class BytesCombineFn(beam.CombineFn):
    """Collects byte strings in a list. A subclass may merge them periodically."""

    def merge_parts(self, parts: list[bytes]) -> list[bytes]:
        """Returns fewer or smaller parts with the same output. `parts` is not empty."""
        return parts

    def should_merge(self, parts: list[bytes]) -> bool:
        """Called after each part is added, once there are two. It must be cheap."""
        return False

    def create_accumulator(self) -> list[bytes]:
        return []

    def add_input(self, parts: list[bytes], part: bytes) -> list[bytes]:
        parts.append(part)
        return self.merge_parts(parts) if len(parts) > 1 and self.should_merge(parts) else parts

    def merge_accumulators(self, accumulators: Iterable[list[bytes]]) -> list[bytes]:
        merged: list[bytes] = []
        for parts in accumulators:
            for part in parts:
                merged = BytesCombineFn.add_input(self, merged, part)
        return BytesCombineFn.compact(self, merged)

    def compact(self, parts: list[bytes]) -> list[bytes]:
        return self.merge_parts(parts) if len(parts) > 1 else parts

    def extract_output(self, parts: list[bytes]) -> Any:
        return parts

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.ListCoder(beam.coders.BytesCoder())


class MergePartialsFn(BytesCombineFn):
    """Returns a DistinctCount, or with `id_types` a pair of it and the union of the id types.

    It raises ValueError for a part that an earlier job saved with incompatible settings.
    """

    def __init__(
        self, settings: Settings, header: StateHeader | None = None, id_types: bool = False
    ) -> None:
        super().__init__()
        self._settings, self._header = settings, header or StateHeader(settings.options)
        self._id_types = id_types
        self.output_type = tuple[DistinctCount, int] if id_types else DistinctCount
        self.with_input_types(bytes).with_output_types(self.output_type)

    def should_merge(self, parts: list[bytes]) -> bool:
        return len(parts) > _MAX_PARTS or len(parts[-1]) > _SMALL_BYTES

    def compact(self, parts: list[bytes]) -> list[bytes]:
        # A lone part that an earlier job saved is rewritten too, which checks its header.
        is_compact = not parts or (len(parts) == 1 and self._header.wraps(parts[0]))
        return parts if is_compact else self.merge_parts(parts)

    def merge_parts(self, parts: list[bytes]) -> list[bytes]:
        bits, partial, packed, options, seen = self._parse_parts(parts)
        if packed or (options.compact and len(partial) > 8 * options.max_exact_count):
            options, state, _ = _merge_payloads(partial, packed, options)
            return [
                add_id_types(bits, seen.to_prefix() + self._header.wrap_compact(state, options))
            ]
        if len(partial) > _SMALL_BYTES // 4:
            hashes, sample = Partial.from_bytes(partial, options)
            partial = Partial(select_lowest_hashes(hashes, options), sample).to_bytes()
        return [add_id_types(bits, seen.to_prefix() + self._header.get_prefix(options) + partial)]

    def extract_output(self, parts: list[bytes]) -> Any:
        bits, partial, packed, options, seen = self._parse_parts(parts)
        if len(partial) <= _SMALL_BYTES and not packed and not self._settings.keep_sketch:
            count = float(len(set(memoryview(partial).cast("Q"))))
            if count <= options.max_exact_count:
                exact_count = DistinctCount(count, count, count, True, None)
                return (exact_count, bits) if self._id_types else exact_count
        sketch = wrap_contents(_merge_payloads(partial, packed, options))
        return self._create_output(bits, set_seen_values(sketch, seen))

    def display_data(self) -> dict[str, Any]:
        return self._settings.display_data()

    def _create_output(self, bits: int, sketch: Sketch) -> Any:
        count = create_count(sketch, self._settings.confidence, self._settings.keep_sketch)
        return (count, bits) if self._id_types else count

    def _parse_parts(self, parts: list[bytes]) -> tuple[int, bytes, Any, Options, SeenValues]:
        """Concatenates the plain partials. The size falls if a part lacks hashes for this job's."""
        prefix, options = self._header.prefix, self._settings.options
        partials, packed = [], list[bytes]()
        all_bits, value_count, id_type = 0, 0.0, 0
        for bits, tail in map(split_id_types, parts):
            all_bits |= bits
            seen, part = split_prefix(tail)
            if part and part != prefix:  # A part with no hashes needs no SeenValues.
                value_count, id_type = value_count + seen.value_count, id_type | seen.id_type
            if part.startswith(prefix):
                partials.append(part[len(prefix) :])
                continue
            size, form, payload = unwrap_partial(part, self._header)
            (packed if form == PACKED else partials).append(payload)
            options = options._replace(size=min(size, options.size))
        all_bits = all_bits if self._id_types else UNRECORDED_BIT
        return all_bits, b"".join(partials), packed, options, SeenValues(value_count, id_type)


class MergeShardsFn(MergePartialsFn):
    """For random scores: draws the sketch of each shard, and merges the few shards of a key."""

    should_merge, compact = BytesCombineFn.should_merge, BytesCombineFn.compact

    def merge_parts(self, parts: list[bytes]) -> list[bytes]:
        return [self._encode_shard(*self._merge_shards(parts))]

    def extract_output(self, parts: list[bytes]) -> Any:
        return self._create_output(*self._merge_shards(parts))

    def draw_shard(self, group: Any) -> Any:
        """From ((key, shard), partials) to (key, an input of this combiner)."""
        return group[0][0], self._encode_shard(*self._draw_sketch(group[1]))

    def count_unsharded(self, group: Any) -> Any:
        """From (key, partials) to (key, the output of this combiner)."""
        return group[0], self._create_output(*self._draw_sketch(group[1]))

    def _encode_shard(self, bits: int, sketch: Sketch) -> bytes:
        prefix = self._header.get_prefix(self._header.options._replace(size=sketch.size), SKETCH)
        return add_id_types(bits if self._id_types else UNRECORDED_BIT, prefix + sketch.to_bytes())

    def _merge_shards(self, parts: list[bytes]) -> tuple[int, Sketch]:
        all_bits, sketches = 0, []
        for bits, part in map(split_id_types, parts):
            all_bits |= bits
            sketches.append(Sketch.from_bytes(self._header.unwrap(part)[2]))
        sketches = sketches or [create_empty_sketch(self._header.options)]
        return all_bits, Sketch.merge_all(sketches, disjoint=True)

    def _draw_sketch(self, parts: Iterable[bytes]) -> tuple[int, Sketch]:
        """No hash has been dropped, so partials saved at any size give a count at this job's."""
        all_bits, options = 0, self._header.options

        def read_chunks() -> Iterator[Partial]:
            nonlocal all_bits
            chunk = bytearray()
            for bits, part in map(split_id_types, parts):
                all_bits |= bits
                chunk += unwrap_partial(part, self._header)[2]
                if len(chunk) >= _CHUNK_BYTES:
                    yield Partial.from_bytes(bytes(chunk), options)
                    chunk.clear()
            yield Partial.from_bytes(bytes(chunk), options)

        sketch = draw_scores(read_chunks(), options)
        return all_bits, sketch


def unwrap_partial(part: bytes, header: StateHeader) -> tuple[int, int, bytes]:
    """As `header.unwrap`, but the size is this job's unless the partial lacks hashes for that."""
    size, form, partial = header.unwrap(part)
    options, keeps_values = header.options, header.options.keep_values
    if not size and partial and bool(_KEPT_VALUE.match(partial)) != keeps_values:
        raise create_settings_error("keep_values", keeps_values)
    if options.random or not partial or size >= options.size:
        return options.size, form, partial
    if form == PACKED:
        return size, form, partial
    hashes = sort_distinct(Partial.from_bytes(partial, options).hashes)
    if not size:  # If so many uniform hashes would almost never be so small, it was truncated.
        was_truncated = (int(hashes[-1]) / ONE) ** len(hashes) < _NEGLIGIBLE_PROBABILITY
        size = max(1, len(hashes) - 1) if was_truncated else options.size
    return size if len(hashes) > size else options.size, form, partial


def _merge_payloads(partial: bytes, packed: list[bytes], options: Options) -> Contents:
    if packed and not partial:
        return packing.merge_packed(packed, options)
    hashes, sample = Partial.from_bytes(partial, options)
    state = cut_at_overflow(State(ONE, select_lowest_hashes(hashes, options, True)), options)
    contents = Contents(options, state, prune_sample(sample, state.hashes))
    unpacked = [packing.unpack(part, options) for part in packed]
    return merge_contents([contents, *unpacked], False) if packed else contents
