"""One measure's lists while a table is being filled: sorted lists, and a buffer of new hashes."""

import numpy as np

from cvm_beam.engine.group_index import grow_array
from cvm_beam.engine.spec import Limits
from cvm_beam.sketch.arrays import Hashes, Int64s
from cvm_beam.sketch.hash_lists import HashLists, merge_lists, sort_lists
from cvm_beam.sketch.hashing.columns import Column, take_values
from cvm_beam.sketch.hashing.values import NULL
from cvm_beam.sketch.kernels import lists as kernels
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.sample import encode_value
from cvm_beam.sketch.seen_values import NON_TEXT, TEXT, get_column_types

_BYTES_PER_PAIR = 12
_MIN_PAIRS_PER_GROUP = 3  # A flush reads every group's length, so it waits for this many.


class HashBuffer:
    """Buffers the (group, hash) pairs below their groups' limits, and merges them in bulk."""

    def __init__(self, options: Options, limits: Limits) -> None:
        self._options, self._limits = options, limits
        self._lists = HashLists(np.zeros(0, np.int64), np.empty(0, np.uint64))
        self._hash_limits = np.array([ONE], np.uint64)  # The last item is for all later groups.
        self._groups, self._hashes = np.empty(0, np.uint32), np.empty(0, np.uint64)
        self._group_count = self._buffered_count = self._flush_threshold = 0
        self._value_counts = dict.fromkeys((TEXT, NON_TEXT), np.zeros(0, np.int64))
        self.nbytes = 0
        """Of the merged lists."""

    def add(self, groups: Int64s, hashes: Hashes, group_count: int, column: Column) -> None:
        """`groups` has an index below `group_count` for each hash. NULL hashes are dropped."""
        self._group_count, id_types = group_count, get_column_types(column)
        for id_type, counts in self._value_counts.items():
            if np.any(has_type := id_types == id_type):
                counts = self._value_counts[id_type] = grow_array(counts, group_count)
                typed = hashes if np.all(has_type) else np.where(has_type, hashes, np.uint64(NULL))
                self._buffered_count += self._append(groups, typed, counts, column)
        minimum = self._limits.pending_bytes // _BYTES_PER_PAIR, _MIN_PAIRS_PER_GROUP * group_count
        if self._buffered_count >= max(self._flush_threshold, *minimum):
            sorted_count = self._merge_buffer()
            self._buffered_count, self.nbytes = 0, self._lists.nbytes
            self._hash_limits = np.append(self._lists.compute_limits(self._options), np.uint64(ONE))
            # A flush sorts every list that it adds to. A buffer in proportion amortizes that cost.
            preferred = min(4 * sorted_count, self._limits.table_bytes // (8 * _BYTES_PER_PAIR))
            self._flush_threshold = max(preferred, sorted_count // 2)

    def finish(self) -> HashLists:
        """Returns a list for each group. The buffer must not be used afterwards."""
        self._merge_buffer()
        value_counts = np.zeros((self._group_count, 2))
        for column, counts in zip(value_counts.T, self._value_counts.values(), strict=True):
            column[: len(counts)] = counts[: len(column)]
        return self._lists._replace(value_counts=value_counts)

    def _append(self, groups: Int64s, hashes: Hashes, counts: Int64s, column: Column) -> int:
        start = self._buffered_count
        self._groups = grow_array(self._groups, start + len(hashes))
        self._hashes = grow_array(self._hashes, start + len(hashes))
        free_space = self._groups[start:], self._hashes[start:]
        return kernels.append_pairs(groups, hashes, self._hash_limits, counts, *free_space)

    def _merge_buffer(self) -> int:
        """Returns the total length of the lists that it changed."""
        count, hashes = self._buffered_count, self._lists.hashes
        old_lengths = np.pad(self._lists.lengths, (0, self._group_count - len(self._lists.lengths)))
        lengths = old_lengths.copy()
        hashes.resize(len(hashes) + count, refcheck=False)
        pairs = self._groups[:count], self._hashes[:count]
        kernels.insert_pairs(*pairs, hashes, lengths, np.zeros_like(lengths))
        rows = np.flatnonzero(lengths > np.maximum(old_lengths, 1))
        limits = np.full(len(lengths), ONE, np.uint64)
        sort_lists(hashes, lengths, rows, limits, self._options, use_threads=False)
        self._lists = HashLists(lengths, hashes)
        return int(lengths[rows].sum())


class ValueBuffer(HashBuffer):
    """For `keep_values`: also holds the encoded value of each hash."""

    def __init__(self, options: Options, limits: Limits) -> None:
        super().__init__(options, limits)
        self._lists = self._lists._replace(values=np.empty(0, object))
        self._pending_lists: list[HashLists] = []
        self._pending_groups: list[Int64s] = []

    def _append(self, groups: Int64s, hashes: Hashes, counts: Int64s, column: Column) -> int:
        np.add.at(counts, groups[hashes != np.uint64(NULL)], 1)
        rows = np.flatnonzero(hashes < self._hash_limits.take(groups, mode="clip"))
        values = np.array(list(map(encode_value, take_values(column, rows))), object)
        singletons = HashLists(np.ones(len(rows), np.int64), hashes[rows], None, values)
        self._pending_lists.append(singletons)
        self._pending_groups.append(groups[rows])
        return singletons.nbytes // _BYTES_PER_PAIR

    def _merge_buffer(self) -> int:
        parts = [self._lists, *self._pending_lists]
        targets = np.concatenate([np.arange(len(self._lists.lengths)), *self._pending_groups])
        self._lists = merge_lists(parts, targets, self._group_count, self._options)
        self._pending_lists, self._pending_groups = [], []
        return self._lists.nbytes // _BYTES_PER_PAIR
