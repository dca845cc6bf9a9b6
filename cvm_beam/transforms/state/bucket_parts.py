"""What a stream on Flink saves of one bucket of keys in one window, and how it is merged.

A bucket's state is a list of parts, each of which starts with a byte that gives its kind.

- A block part holds many keys. After the kind come a byte of flags, a `StateHeader` and the block.
- A key part holds one key. After the kind come the length of the key, the key as JSON and a partial
  as `MergePartialsFn` takes it.

A job writes only block parts, and merges its own in columns. Parts that an earlier job saved by key
or with other settings are merged a key at a time, until their window has closed.
"""

import dataclasses
import json
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.engine.blocks import BlockFormat
from cvm_beam.engine.counts import CountBatch, estimate_groups
from cvm_beam.engine.group_index import find_rows
from cvm_beam.engine.groups import Groups, merge_groups
from cvm_beam.engine.keys import partition_hash
from cvm_beam.engine.spec import CountSpec
from cvm_beam.transforms.state.header import UNKNOWN_FORMAT, StateHeader
from cvm_beam.transforms.state.keyed_counts import create_batch, encode_text_keys, split_by_key
from cvm_beam.transforms.state.partials import MergePartialsFn

# Saved state is found by its bucket, so neither this number nor `compute_buckets` may ever change.
BUCKETS = 128

_BLOCK, _KEY = b"\x01", b"\x02"
_COMPACT, _ID_TYPES = 1, 2
_KEY_LENGTH = struct.Struct("<I")


def compute_buckets(keys: Sequence[pa.Array], rows: int) -> np.ndarray:
    """The bucket of each row, from the labels of its key."""
    hashes = partition_hash([np.zeros(rows, np.int64), *keys])
    return ((hashes >> np.uint64(32)) % np.uint64(BUCKETS)).astype(np.uint8)


class BucketParts:
    """Writes, merges and counts parts. It raises ValueError for those of a different count."""

    def __init__(self, spec: CountSpec, window: Any, description: Mapping[str, str]) -> None:
        self._spec, self._window, self._description = spec, window, description
        self._header = StateHeader(spec.options, window, description)
        self._format = BlockFormat(spec, levels=spec.totals)
        self._merge_fn = MergePartialsFn(spec.settings, self._header, spec.id_types)
        flags = _COMPACT * spec.options.compact + _ID_TYPES * spec.id_types
        self._prefix = _BLOCK + bytes([flags]) + self._header.prefix

    def encode_groups(self, groups: Groups) -> Iterator[tuple[int, bytes]]:
        """Yields (bucket, part) for each bucket of these groups, which must be in one window."""
        buckets = compute_buckets(groups.keys, groups.rows)
        for row, block in self._format.encode_each(groups, buckets):
            yield int(buckets[row]), self._prefix + block

    def encode_key(self, key: Any, partials: Sequence[bytes]) -> Iterator[tuple[int, bytes]]:
        """Yields (bucket, part) for the partials that an earlier job saved under this key."""
        bucket = int(compute_buckets(encode_text_keys([key], self._spec), 1)[0])
        # They are merged first: an early firing between two would lower the key's written count.
        return ((bucket, x) for x in self._merge_key(key, list(partials)) if partials)

    def merge_parts(self, parts: Sequence[bytes]) -> list[bytes]:
        """Returns fewer and smaller parts with the same counts."""
        if self._are_own_blocks(parts):
            return [self._prefix + self._format.encode(self._merge_blocks(parts))]
        return [x for item in self._group_by_key(parts).items() for x in self._merge_key(*item)]

    def count_parts(
        self, parts: Sequence[bytes], span: tuple[int, int], only: Sequence[bytes] | None = None
    ) -> Iterator[CountBatch]:
        """The counts in the window `span`, of all keys or `only` of those in the given parts."""
        if self._are_own_blocks([*parts, *(only or ())]):
            groups = self._merge_blocks(parts)
            if only is not None:
                rows = find_rows(groups.identity, self._merge_blocks(only).identity)
                groups = groups.take(np.flatnonzero(rows >= 0))
            yield from estimate_groups(groups, self._spec)
            return
        partials = self._group_by_key(parts)
        keys = partials if only is None else self._group_by_key(only)
        pairs = [(key, self._merge_fn.extract_output(partials[key])) for key in keys]
        yield create_batch(self._spec, pairs, [span] * len(pairs))

    def _are_own_blocks(self, parts: Sequence[bytes]) -> bool:
        return all(part.startswith(self._prefix) for part in parts)

    def _merge_blocks(self, parts: Sequence[bytes]) -> Groups:
        blocks = [part[len(self._prefix) :] for part in parts]
        return merge_groups([self._format.decode(blocks)], self._spec.options)

    def _merge_key(self, key: Any, partials: list[bytes]) -> list[bytes]:
        text = json.dumps(key).encode()
        prefix = _KEY + _KEY_LENGTH.pack(len(text)) + text
        return [prefix + merged for merged in self._merge_fn.merge_parts(partials)]

    def _group_by_key(self, parts: Sequence[bytes]) -> dict[Any, list[bytes]]:
        partials = defaultdict(list)
        for part in parts:
            if part[:1] == _KEY:
                start = 1 + _KEY_LENGTH.size
                end = start + _KEY_LENGTH.unpack_from(part, 1)[0]
                partials[tuple(json.loads(part[start:end]))].append(part[end:])
            else:
                for _, key, partial in self._split_block(part):
                    partials[key].append(partial)
        return partials

    def _split_block(self, part: bytes) -> Iterator[tuple[int, Any, bytes]]:
        """Reads a block with the settings of the job that wrote it."""
        if part[:1] != _BLOCK or part[1] > _COMPACT + _ID_TYPES:
            raise ValueError(UNKNOWN_FORMAT)
        size, _, block = self._header.unwrap(part[2:])
        options = self._spec.options._replace(size=size, compact=bool(part[1] & _COMPACT))
        settings = self._spec.settings._replace(options=options)
        spec = dataclasses.replace(self._spec, settings=settings)
        block_format = BlockFormat(spec, levels=spec.totals, id_types=bool(part[1] & _ID_TYPES))
        header = StateHeader(options, self._window, self._description)
        return split_by_key(block_format.decode([block]), header)
