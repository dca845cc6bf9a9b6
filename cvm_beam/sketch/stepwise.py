"""The paper's steps in stream order, for random scores and for the halving updates.

Far above `size` nearly every step changes nothing: its score is not below the cutoff and its value
is not in the list. Array operations find the remaining steps. Those run one by one in Python only
if their order matters.
"""

import heapq
from collections.abc import Iterable

import numpy as np

from cvm_beam.sketch.algorithms import CVM1Abort
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.hashing.values import hash_bytes
from cvm_beam.sketch.kernels import murmur
from cvm_beam.sketch.options import ONE, SCORE_BITS, Options
from cvm_beam.sketch.state import RandomScores, State, cut_at_overflow, sort_distinct


def draw_scores(random: RandomScores, hashes: Hashes) -> Hashes:
    """Returns a new score for each step, from the seed, the step's number and its value.

    Counting steps makes `add`, `update` and a reloaded sketch draw alike. Mixing in the value
    keeps shards independent even when they share a seed.
    """
    scores = np.empty_like(hashes)
    origin = hash_bytes(random.seed.to_bytes(8, "little"), 0)
    counter = (origin + random.steps * murmur.COUNTER_INCREMENT) % 2**64
    murmur.draw_scores(np.ascontiguousarray(hashes), counter, scores)
    return scores


def run_steps(state: State, hashes: Hashes, options: Options) -> State:
    """Returns the state after a step for each of these hashes, none of them NULL."""
    random, cutoff = state.random, state.cutoff
    scores = hashes if random is None else draw_scores(random, hashes)
    rows = np.flatnonzero(scores < np.uint64(cutoff))
    if random is not None and len(rows) < len(hashes):
        # A higher random score removes its value. A Bloom filter holds those that can be listed.
        listed = np.append(state.hashes, hashes[rows]).view(np.int64)
        mask, words = (1 << min(len(listed).bit_length() + 5, 24)) - 1, hashes.view(np.int64)
        bits = np.zeros(mask + 1, np.bool_)
        bits[listed & mask] = bits[listed >> 32 & mask] = True
        rows = np.flatnonzero(bits.take(words & mask))
        rows = rows[bits[words[rows] >> 32 & mask]]
    values, scores = np.append(state.hashes, hashes[rows]), np.append(state.scores, scores[rows])
    distinct_count = len(sort_distinct(values))
    has_repeats = distinct_count < len(values)
    if distinct_count > options.size and (has_repeats or options.algorithm.update != "largest"):
        # Each step also stands for the ineffective ones that follow it. The first changes nothing.
        start, step_counts = len(state.hashes), np.diff(rows, prepend=0, append=len(hashes))
        new_values, new_scores = [-1, *values[start:].tolist()], [ONE, *scores[start:].tolist()]
        steps = zip(new_values, new_scores, step_counts.tolist(), strict=True)
        cutoff, kept = _run_in_order(state, steps, options)
        values, scores = np.array([[*kept], [*kept.values()]], np.uint64)
    # With no overflow, or no value that comes twice, only each value's last score counts.
    values, last_indexes = np.unique(values[::-1], return_index=True)
    scores = scores[::-1][last_indexes]
    is_kept = scores < np.uint64(cutoff)
    if random is not None:
        random = RandomScores(scores[is_kept], random.seed, (random.steps + len(hashes)) % 2**64)
    state = State(cutoff, values[is_kept], random)
    return cut_at_overflow(state, options) if options.algorithm.update == "largest" else state


def _run_in_order(
    state: State, steps: Iterable[tuple[int, int, int]], options: Options
) -> tuple[int, dict[int, int]]:
    """Returns the cutoff and each kept value's score. A step is (value, score, step count)."""
    cutoff, update = state.cutoff, options.algorithm.update
    kept = dict(zip(state.hashes.tolist(), state.scores.tolist(), strict=True))
    # An entry is one negated integer, the score and then the value, so the largest comes first.
    heap = sorted(-(score << SCORE_BITS | value) for value, score in kept.items())
    for value, score, step_count in steps:
        if score >= cutoff:
            kept.pop(value, None)
        elif kept.get(value) != score:
            kept[value] = score
            heapq.heappush(heap, -(score << SCORE_BITS | value))
        while len(kept) > options.size and step_count:  # CVM2 above its size halves at every step.
            step_count -= 1
            while kept.get(-heap[0] % ONE) != (largest := -heap[0] >> SCORE_BITS):
                heapq.heappop(heap)  # The value has left the list, or has a newer score.
            if update == "halve-or-abort" and largest < cutoff >> 1:
                raise CVM1Abort
            cutoff = options.round_down(largest) if update == "largest" else cutoff >> 1
            while heap and -heap[0] >> SCORE_BITS >= cutoff:
                score, value = divmod(-heapq.heappop(heap), ONE)
                if kept.get(value) == score:
                    del kept[value]
    return cutoff, kept
