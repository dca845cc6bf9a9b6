"""The paper's list and cutoff as immutable arrays, and the steps that do not depend on order."""

from typing import NamedTuple

import numpy as np

from cvm_beam.sketch.algorithms import CVM1Abort
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.compact import cells
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.sketch.options import ONE, Options

NO_HASHES: Hashes = np.empty(0, np.uint64)


class RandomScores(NamedTuple):
    """The score of each kept hash, and the seed and step count from which the next is drawn."""

    scores: Hashes
    seed: int
    steps: int


class State(NamedTuple):
    """The cutoff, and the kept hashes in ascending order.

    A hash is its own score unless the scores are random. In a compact sketch that is no longer
    exact, `hashes` holds the lower edges of the filled cells.
    """

    cutoff: int
    hashes: Hashes
    random: RandomScores | None = None

    @property
    def scores(self) -> Hashes:
        return self.hashes if self.random is None else self.random.scores

    def to_lists(self) -> HashLists:
        hashes = np.require(self.hashes, requirements=["C", "A"])
        return HashLists(np.array([len(hashes)]), hashes, np.array([self.cutoff], np.uint64))


EMPTY = State(ONE, NO_HASHES)


def sort_distinct(hashes: Hashes, in_runs: bool = False) -> Hashes:
    """`in_runs` says that these are a few ascending runs, which merge faster than they sort."""
    # This is several times faster than np.unique, which recent numpy builds on a hash table.
    return _drop_duplicates(np.sort(hashes, kind="stable" if in_runs else None))


def _drop_duplicates(hashes: Hashes) -> Hashes:
    first = np.empty(len(hashes), np.bool_)
    first[:1] = True
    np.not_equal(hashes[1:], hashes[:-1], out=first[1:])
    return hashes if first.all() else hashes.compress(first)


def check_ascending_below(hashes: Hashes, limit: int) -> None:
    if (hashes[1:] <= hashes[:-1]).any():
        raise ValueError("its hashes are repeated or out of order")
    if len(hashes) and int(hashes[-1]) >= limit:
        raise ValueError("a hash is out of range")


def filter_below(state: State, cutoff: int) -> State:
    """The paper's Filter."""
    if cutoff >= state.cutoff:
        return state
    if state.random is None:
        # The slice is copied, so that a short list does not keep a long buffer alive.
        return State(cutoff, state.hashes[: state.hashes.searchsorted(np.uint64(cutoff))].copy())
    below = state.random.scores < np.uint64(cutoff)
    random = state.random._replace(scores=state.random.scores[below])
    return State(cutoff, state.hashes[below], random)


def fit_to_size(state: State, options: Options) -> State:
    """Apply the cutoff update until the list fits."""
    if options.compact:
        return _fit_compact(state, options)
    if options.algorithm.update != "halve-or-abort":
        return cut_at_overflow(state, options)
    while len(state.hashes) > options.size:
        before = len(state.hashes)
        state = filter_below(state, state.cutoff >> 1)
        if len(state.hashes) == before:
            raise CVM1Abort
    return state


def cut_at_overflow(state: State, options: Options) -> State:
    """Go straight to where repeated updates end: the lowest score that does not fit.

    Only the `size + 1` lowest scores are read, so the rest may have been dropped.
    """
    if len(state.hashes) > options.size:
        ranked = state.hashes if state.random is None else np.partition(state.scores, options.size)
        state = filter_below(state, options.round_down(int(ranked[options.size])))
    return _fit_compact(state, options) if options.compact else state


def _fit_compact(state: State, options: Options) -> State:
    """Round the hashes to cells, unless they are few, and cut at the lowest that does not fit."""
    if state.cutoff == ONE and len(state.hashes) <= options.max_exact_count:
        return state
    state = round_to_cells(state, cells.get_precision(options.size))
    max_cell_count = cells.get_capacity(options.size)
    if len(state.hashes) <= max_cell_count:
        return state
    return filter_below(state, int(state.hashes[max_cell_count]))


def round_to_cells(state: State, precision: int) -> State:
    # The top cell is given up, so that for every kind of sketch a cutoff of 1 means exact.
    cutoff = cells.round_to_edges(min(state.cutoff, ONE - 1), precision)
    edges = _drop_duplicates(cells.round_to_edges(state.hashes, precision))
    return State(cutoff, edges[: edges.searchsorted(np.uint64(cutoff))])


def merge_hashes(cutoff: int, lists: list[Hashes], options: Options) -> State:
    """The state that holds all these hashed values, in whatever order they came."""
    hashes = np.concatenate(lists)
    return fit_to_size(State(cutoff, sort_distinct(hashes[hashes < np.uint64(cutoff)])), options)
