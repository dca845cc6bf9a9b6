"""Intersection and difference. Below a shared cutoff, two lists sample the same values."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cvm_beam.sketch.accuracy import (
    Estimate,
    Overlap,
    estimate_counts,
    estimate_lists,
    estimate_shares,
)
from cvm_beam.sketch.arrays import Floats, Hashes, Int64s
from cvm_beam.sketch.compact import cells
from cvm_beam.sketch.compact.likelihood import estimate_cell_overlap
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.sketch.kernels.lists import compare_lists
from cvm_beam.sketch.merge import Contents, merge_options
from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.sample import merge_samples, prune_sample
from cvm_beam.sketch.state import NO_HASHES, State


class ListPairs(NamedTuple):
    """Pair i is the list `first_rows[i]` of `first` and the list `second_rows[i]` of `second`."""

    first: HashLists
    first_rows: Int64s
    second: HashLists
    second_rows: Int64s

    def get_cutoffs(self) -> tuple[Hashes, Hashes]:
        first, first_rows, second, second_rows = self
        return first.get_cutoffs()[first_rows], second.get_cutoffs()[second_rows]

    def swap(self) -> ListPairs:
        return ListPairs(self.second, self.second_rows, self.first, self.first_rows)

    def count_first_sample(self) -> Int64s:
        """Returns how many hashes of each first list are below the pair's lower cutoff."""
        return self.first.count_below(self.first_rows, np.minimum(*self.get_cutoffs()))

    def compute_result_cutoffs(self, shared: bool) -> Hashes:
        """The lower cutoff of each pair, or ONE if an empty operand makes the result empty."""
        first_cutoffs, second_cutoffs = self.get_cutoffs()
        is_empty = (first_cutoffs == ONE) & (self.first.lengths[self.first_rows] == 0)
        if shared:
            is_empty |= (second_cutoffs == ONE) & (self.second.lengths[self.second_rows] == 0)
        return np.where(is_empty, np.uint64(ONE), np.minimum(first_cutoffs, second_cutoffs))

    def select(self, shared: bool, lengths_only: bool = False) -> HashLists:
        """Returns each pair's intersection if `shared`, and otherwise its difference."""
        first, first_rows, second, second_rows = self
        sample_sizes, lengths = self.count_first_sample(), np.empty(len(first_rows), np.int64)
        hashes = NO_HASHES if lengths_only else np.empty(sample_sizes.sum(), np.uint64)
        total = compare_lists(
            *(first.hashes, first.starts[first_rows], sample_sizes),
            *(second.hashes, second.starts[second_rows], second.lengths[second_rows]),
            *(shared, hashes, lengths),
        )
        return HashLists(lengths, hashes[:total].copy(), self.compute_result_cutoffs(shared))


def select_subset(a: Contents, b: Contents, shared: bool) -> Contents:
    """Returns the intersection if `shared`, and otherwise the difference."""
    options, sample = _get_comparable_options(a, b), a.sample
    if not shared:
        options = a.options._replace(compact=False)
    elif a.options.keep_values or b.options.keep_values:
        options = options._replace(keep_values=True)
        sample = merge_samples(dict(a.sample or {}), b.sample or {})
    selected = _create_pair(a, b).select(shared)
    hashes, cutoffs = selected.hashes, selected.get_cutoffs()
    if (random := a.state.random) is not None:
        random = random._replace(scores=random.scores[a.state.hashes.searchsorted(hashes)])
    return Contents(options, State(int(cutoffs[0]), hashes, random), prune_sample(sample, hashes))


def estimate_overlap(a: Contents, b: Contents, confidence: float) -> Overlap:
    pair = _create_pair(a, b)
    if sizes := [side.options.size for side in (a, b) if _is_rounded(side)]:
        merge_options(a.options, b.options)
        first = estimate_lists(pair.first, a.options, confidence)
        second = estimate_lists(pair.second, b.options, confidence)
        parts = np.stack([np.zeros((3, 1)), second, first, np.zeros((3, 1))])
        if pair.compute_result_cutoffs(shared=True)[0] < ONE:
            precision = cells.get_precision(min(sizes))
            parts[..., 0] = estimate_cell_overlap(a.state, b.state, precision, confidence)
        parts = _limit_to_operands(parts, pair, first, second, None, confidence)
    else:
        parts = estimate_overlaps(pair, _get_comparable_options(a, b), confidence)
    return Overlap(*map(Estimate._make, parts[..., 0].tolist()))


def estimate_overlaps(pairs: ListPairs, options: Options, confidence: float) -> Floats:
    """`overlap` for many pairs of lists of whole hashes. The result has shape (4, 3, pairs)."""
    estimate = partial(estimate_counts, options=options, confidence=confidence)
    both, swapped = pairs.select(shared=True, lengths_only=True), pairs.swap()
    gone, new = (side.count_first_sample() - both.lengths for side in (pairs, swapped))
    cutoffs = np.minimum(*pairs.get_cutoffs())
    parts = [
        estimate(both.lengths, both.get_cutoffs()),
        estimate(new, swapped.compute_result_cutoffs(shared=False)),
        estimate(gone, pairs.compute_result_cutoffs(shared=False)),
        estimate_shares(both.lengths, both.lengths + new + gone, cutoffs, confidence),
    ]
    first, second = (
        estimate(side.first.lengths[side.first_rows], side.get_cutoffs()[0])
        for side in (pairs, swapped)
    )
    return _limit_to_operands(np.stack(parts), pairs, first, second, both.lengths, confidence)


def _limit_to_operands(
    parts: Floats,
    pairs: ListPairs,
    first: Floats,
    second: Floats,
    shared: Int64s | None,
    confidence: float,
) -> Floats:
    """Limits each part's estimate and bounds to those of the sets that contain it.

    The parts are estimated from the coarser of the two samples, and the smaller set is often known
    far better. An upper bound now misses if either does, but a lower one only if both do, so the
    two together miss about as often as before. `shared` is None if either side holds cells.
    """
    (both, new, gone, jaccard), swapped = parts, pairs.swap()
    both[:] = np.minimum.reduce([both, first, second])
    new[:], gone[:] = np.minimum(new, second), np.minimum(gone, first)
    for side, rest, large, small in (pairs, gone, second, first), (swapped, new, first, second):
        cutoffs, other_cutoffs = side.get_cutoffs()
        # An exact set is split in the proportion that its sample shows.
        is_split = (cutoffs == ONE) & (other_cutoffs < ONE)
        if shared is not None:
            sample_sizes = side.count_first_sample()
            rows = np.flatnonzero(is_split & (sample_sizes > 0))
            shares = estimate_shares(
                shared[rows], sample_sizes[rows], other_cutoffs[rows], confidence
            )
            both[:, rows] = np.minimum(shares * small[0, rows], large[:, rows])
        rest[:, is_split] = (small[0] - both[[0, 2, 1]])[:, is_split]
        rows = np.flatnonzero((cutoffs > other_cutoffs) & (small[2] < large[1]))
        jaccard[:, rows] = np.minimum(jaccard[:, rows], small[:, rows] / large[[0, 2, 1]][:, rows])
    return parts


def _get_comparable_options(a: Contents, b: Contents) -> Options:
    options = merge_options(a.options, b.options)
    if options.random and min(a.state.cutoff, b.state.cutoff) < ONE:
        raise ValueError(
            "cannot compare sketches with random scores once either is past its size: each "
            'samples other values. Count both with scores="hash".'
        )
    if _is_rounded(a) or _is_rounded(b):
        raise ValueError(
            "& and - cannot make a sketch from a compact one that is no longer exact: different "
            "values share its rounded scores. a.overlap(b) gives those counts with their bounds; "
            "to get a sketch, count without compact."
        )
    return options._replace(compact=False)


def _is_rounded(contents: Contents) -> bool:
    return contents.options.compact and contents.state.cutoff < ONE


def _create_pair(a: Contents, b: Contents) -> ListPairs:
    rows = np.zeros(1, np.int64)
    return ListPairs(a.state.to_lists(), rows, b.state.to_lists(), rows)
