"""Many sorted lists of hashes in shared arrays, with no Python object for a list."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvm_beam.sketch.arrays import Floats, Hashes, Int64s, compute_offsets
from cvm_beam.sketch.compact import cells
from cvm_beam.sketch.kernels import lists as kernels
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.threads import map_on_threads

_BYTES_PER_KEPT_VALUE = 100  # Python's overhead for a bytes object.


class HashLists(NamedTuple):
    """Each list is ascending and has no duplicates.

    Attributes:
        lengths: Of each list.
        hashes: All the lists, concatenated.
        cutoffs: For each list, a cutoff that all its hashes are below. None means all are ONE.
            With compact options, a list whose cutoff is below ONE holds the edges of cells.
        values: With `keep_values`, the encoded value of each hash.
        value_counts: For each list, how many text values and how many others went into it, with
            duplicates. None or infinity means unknown. See `seen_values`.
    """

    lengths: Int64s
    hashes: Hashes
    cutoffs: Hashes | None = None
    values: NDArray[np.object_] | None = None
    value_counts: Floats | None = None

    @property
    def starts(self) -> Int64s:
        return compute_offsets(self.lengths)[:-1]

    @property
    def nbytes(self) -> int:
        """Includes the memory that merging the lists takes."""
        if self.values is None:
            return 2 * self.hashes.nbytes
        return sum(map(len, self.values)) + _BYTES_PER_KEPT_VALUE * len(self.hashes)

    def get_cutoffs(self) -> Hashes:
        return np.full(len(self.lengths), ONE, np.uint64) if self.cutoffs is None else self.cutoffs

    def get_value_counts(self) -> Floats:
        if self.value_counts is not None:
            return self.value_counts
        is_empty = (self.lengths == 0) & (self.get_cutoffs() == ONE)
        return np.where(is_empty, 0, np.inf).repeat(2).reshape(-1, 2)

    def find_inexact(self, options: Options) -> NDArray[np.bool_]:
        """Returns a mask of the lists whose count is not simply their length."""
        return (self.lengths > options.max_exact_count) | (self.get_cutoffs() < ONE)

    def take(self, rows: Int64s, lengths: Int64s | None = None) -> HashLists:
        """Copies the lists at `rows`, or only their prefixes of these `lengths`."""
        starts = self.starts[rows]
        lengths = self.lengths[rows] if lengths is None else lengths
        cutoffs = None if self.cutoffs is None else self.cutoffs[rows]
        counts = None if self.value_counts is None else self.value_counts.take(rows, axis=0)
        offsets = compute_offsets(lengths)
        if self.values is not None:
            indexes = np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])
            return HashLists(lengths, self.hashes[indexes], cutoffs, self.values[indexes], counts)
        hashes = np.empty(offsets[-1], np.uint64)
        kernels.append_ranges(self.hashes, starts, lengths, np.arange(len(starts)), offsets, hashes)
        return HashLists(lengths, hashes, cutoffs, None, counts)

    def iterate(self) -> Iterator[tuple[Hashes, dict[int, bytes] | None]]:
        """Yields each list, and the encoded value of each hash if values are kept."""
        for start, end in pairwise(compute_offsets(self.lengths).tolist()):
            hashes, sample = self.hashes[start:end], None
            if self.values is not None:
                sample = dict(zip(hashes.tolist(), self.values[start:end], strict=True))
            yield hashes, sample

    def count_below(self, rows: Int64s, limits: Hashes) -> Int64s:
        counts = np.empty(len(rows), np.int64)
        kernels.count_below(self.hashes, self.starts[rows], self.lengths[rows], limits, counts)
        return counts

    def filter_below(self, cutoffs: Hashes) -> HashLists:
        """The paper's Filter, for every list."""
        rows = np.arange(len(self.lengths))
        counts = self.count_below(rows, cutoffs)
        kept = self if np.array_equal(counts, self.lengths) else self.take(rows, counts)
        return kept._replace(cutoffs=cutoffs)

    def get_hashes_at(self, rank: int) -> tuple[Int64s, Hashes]:
        """Returns the rows whose lists are longer than `rank`, and their hashes at that index."""
        rows = np.flatnonzero(self.lengths > rank)
        return rows, self.hashes[self.starts[rows] + rank] if len(rows) else self.hashes[:0]

    def compute_limits(self, options: Options) -> Hashes:
        """Returns, for each list, the lowest hash that can no longer change its sketch."""
        limits = self.get_cutoffs().copy()
        rows, last_hashes = self.get_hashes_at(options.max_list_length - 1)
        # The last hash itself must pass, since its kept value may have another encoding.
        limits[rows] = last_hashes + np.uint64(1)
        return limits


def concatenate_lists(parts: Sequence[HashLists]) -> HashLists:
    has_cutoffs = any(part.cutoffs is not None for part in parts)
    values = [part.values for part in parts if part.values is not None]
    return HashLists(
        np.concatenate([part.lengths for part in parts]),
        np.concatenate([part.hashes for part in parts]),
        np.concatenate([part.get_cutoffs() for part in parts]) if has_cutoffs else None,
        np.concatenate(values) if values else None,
        np.concatenate([part.get_value_counts() for part in parts]),
    )


def merge_lists(
    parts: Sequence[HashLists], targets: Int64s, count: int, options: Options
) -> HashLists:
    """Returns `count` unions, each truncated to `options.max_list_length` hashes.

    `targets` has the index of the union for each list of the parts, in order.
    """
    counts = np.concatenate([part.get_value_counts() for part in parts])
    counts = np.stack([np.bincount(targets, x, count) for x in counts.T], axis=1, dtype=np.float64)
    if options.keep_values:
        merged = _merge_lists_with_values(concatenate_lists(parts), targets, count, options)
        return merged._replace(value_counts=counts)
    targets_by_part = np.split(targets, np.cumsum([len(x.lengths) for x in parts])[:-1])
    lengths = np.zeros(count, np.int64)
    cutoffs, limits = np.full((2, count), ONE, np.uint64)
    for part, part_targets in zip(parts, targets_by_part, strict=True):
        np.add.at(lengths, part_targets, part.lengths)
        np.minimum.at(limits, part_targets, part.compute_limits(options))
        if part.cutoffs is not None:
            np.minimum.at(cutoffs, part_targets, part.cutoffs)
    positions = compute_offsets(lengths)
    hashes = np.empty(positions[-1], np.uint64)
    for part, part_targets in zip(parts, targets_by_part, strict=True):
        ranges = part.starts, part.lengths
        kernels.append_ranges(part.hashes, *ranges, part_targets, positions, hashes)
    is_rounded = cutoffs < ONE
    if options.compact:
        _round_to_cells(HashLists(lengths, hashes), is_rounded, options)
    unsorted_rows = np.flatnonzero(np.bincount(targets, minlength=count) > 1)
    sort_lists(hashes, lengths, unsorted_rows, limits, options)
    return HashLists(lengths, hashes, cutoffs.copy() if is_rounded.any() else None, None, counts)


def sort_lists(
    hashes: Hashes,
    lengths: Int64s,
    rows: Int64s,
    limits: Hashes,
    options: Options,
    use_threads: bool = True,
) -> None:
    """Sorts, deduplicates and truncates the lists at the ascending `rows`, in place.

    It updates `lengths` and resizes `hashes`, of which there must be no views.
    """
    starts, work = compute_offsets(lengths), compute_offsets(lengths[rows])

    def sort_rows(task_rows: Int64s) -> None:
        longest = int(lengths[task_rows].max(initial=0))
        scratch, buckets = np.empty(longest, np.uint64), np.empty(2 * longest, np.int64)
        arguments = starts, lengths, limits, options.max_list_length, scratch, buckets
        while len(task_rows := task_rows[kernels.sort_lists(hashes, task_rows, *arguments) :]):
            hashes[starts[task_rows[0]] : starts[task_rows[0] + 1]].sort()

    task_count = pa.cpu_count() if use_threads else 1
    tasks = np.split(rows, work.searchsorted(np.arange(1, task_count) * work[-1] // task_count))
    list(map_on_threads(sort_rows, tasks, int(work[-1]) if use_threads else 0))
    if len(rows):  # The lists from the first sorted one on move forward, over what was dropped.
        moved, end = slice(rows[0], len(lengths)), starts[rows[:1]]
        targets = np.zeros_like(lengths[moved])
        kernels.append_ranges(hashes, starts[moved], lengths[moved], targets, end, hashes)
        hashes.resize(end[0], refcheck=False)


def fit_lists(lists: HashLists, options: Options) -> HashLists:
    """`state.cut_at_overflow` for every list: returns the lists and cutoffs of the sketches."""
    cutoffs = lists.get_cutoffs().copy()
    rows, first_dropped = lists.get_hashes_at(options.size)
    cutoffs[rows] = options.round_down(first_dropped)
    if not options.compact:
        return lists.filter_below(cutoffs)
    is_rounded = lists.find_inexact(options)
    highest = np.minimum(cutoffs[is_rounded], np.uint64(ONE - 1))
    cutoffs[is_rounded] = cells.round_to_edges(highest, cells.get_precision(options.size))
    lists = HashLists(lists.lengths.copy(), lists.hashes.copy(), value_counts=lists.value_counts)
    _round_to_cells(lists, is_rounded, options)
    sort_lists(lists.hashes, lists.lengths, np.flatnonzero(is_rounded), cutoffs, options)
    rows, first_dropped = lists.get_hashes_at(cells.get_capacity(options.size))
    cutoffs[rows[is_rounded[rows]]] = first_dropped[is_rounded[rows]]
    return lists.filter_below(cutoffs)


def _round_to_cells(lists: HashLists, is_rounded: NDArray[np.bool_], options: Options) -> None:
    ranges = lists.starts[is_rounded], lists.lengths[is_rounded]
    kernels.round_to_cells(lists.hashes, *ranges, cells.get_precision(options.size))


def _merge_lists_with_values(
    lists: HashLists, targets: Int64s, count: int, options: Options
) -> HashLists:
    assert lists.values is not None
    groups = np.repeat(targets, lists.lengths)
    order = np.lexsort((lists.hashes, groups))
    groups, hashes, values = groups[order], lists.hashes[order], lists.values[order]
    is_first = np.ones(len(hashes), np.bool_)
    is_first[1:] = (hashes[1:] != hashes[:-1]) | (groups[1:] != groups[:-1])
    firsts = np.flatnonzero(is_first)
    # "a" and b"a" are one value. Keeping the lesser encoding makes the order irrelevant.
    values = np.minimum.reduceat(values, firsts) if len(firsts) else values
    merged = HashLists(np.bincount(groups[firsts], minlength=count), hashes[firsts], None, values)
    return merged.take(np.arange(count), np.minimum(merged.lengths, options.max_list_length))
