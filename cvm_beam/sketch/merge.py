"""The merge: take the smallest cutoff, filter the lists by it, unite them, and make that fit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cvm_beam.sketch.options import ONE, Options
from cvm_beam.sketch.sample import Sample, merge_samples, prune_sample
from cvm_beam.sketch.state import RandomScores, State, filter_below, fit_to_size, merge_hashes
from cvm_beam.sketch.stepwise import run_steps


class Contents(NamedTuple):
    """Everything that a sketch holds. `sample` is None unless it keeps values."""

    options: Options
    state: State
    sample: Sample | None


def merge_options(a: Options, b: Options) -> Options:
    """The options of a sketch made from two others, if one can be."""
    if a.random != b.random:
        difference = "one has hashed scores and the other random scores"
    elif a.algorithm != b.algorithm:
        difference = f"their algorithms differ ({a.algorithm.name} and {b.algorithm.name})"
    elif a.bits != b.bits:
        difference = f"their bits differ ({a.bits} and {b.bits})"
    elif a.hash_seed != b.hash_seed:
        difference = "their seeds differ"  # A seed may be a secret, so neither is shown.
    else:
        return a._replace(
            size=min(a.size, b.size),
            keep_values=a.keep_values and b.keep_values,
            compact=a.compact or b.compact,
        )
    raise ValueError(
        f"cannot combine these sketches: {difference}. Count both with the same options."
    )


def merge_contents(parts: Iterable[Contents], disjoint: bool) -> Contents:
    remaining = iter(parts)
    if (first := next(remaining, None)) is None:
        raise ValueError("there are no sketches to merge")
    if first.options.random:
        return _merge_random([first, *remaining], disjoint)
    options, cutoff = first.options, first.state.cutoff
    sample = None if first.sample is None else dict(first.sample)
    lists, pending_count = [first.state.hashes], 0
    for other_options, (other_cutoff, hashes, _), other_sample in remaining:
        if other_options is not options:
            options = merge_options(options, other_options)
        if pending_count > options.size:
            # Uniting now bounds the memory, and lowers the cutoff for the sketches that follow.
            cutoff, merged, _ = merge_hashes(cutoff, lists, options)
            lists, pending_count, sample = [merged], 0, prune_sample(sample, merged)
        cutoff, sample = min(cutoff, other_cutoff), merge_samples(sample, other_sample)
        lists.append(hashes[: hashes.searchsorted(np.uint64(cutoff))])
        pending_count += len(lists[-1])
    state = merge_hashes(cutoff, lists, options)
    return Contents(options, state, prune_sample(sample, state.hashes))


def _merge_random(parts: list[Contents], disjoint: bool) -> Contents:
    """Unite the estimating sketches, then replay the exact ones as if their values came last."""
    options = parts[0].options
    sample: Sample | None = {}
    for part in parts:
        options = merge_options(options, part.options)
        sample = merge_samples(sample, part.sample)
    states = sorted((part.state for part in parts), key=lambda state: state.cutoff)
    estimating = max(1, sum(state.cutoff < ONE for state in states))
    if estimating > 1 and not disjoint:
        raise ValueError(
            "cannot merge sketches with random scores once two of them are past their size: a "
            "value in both would have had two chances to be kept, and inflate the count. Use "
            'scores="hash", or pass disjoint=True if no value can be in more than one.'
        )
    state = fit_to_size(_merge_disjoint(states[:estimating]), options)
    if exact := [state.hashes for state in states[estimating:]]:
        state = fit_to_size(run_steps(state, np.concatenate(exact), options), options)
    return Contents(options, state, prune_sample(sample, state.hashes))


def _merge_disjoint(states: list[State]) -> State:
    random = [state.random for state in states if state.random is not None]
    hashes = np.concatenate([state.hashes for state in states])
    order = hashes.argsort()
    hashes = hashes[order]
    if (hashes[1:] == hashes[:-1]).any():
        raise ValueError(
            "disjoint=True, but these sketches share values, so merging their random scores "
            'would inflate the count. Use scores="hash".'
        )
    scores = np.concatenate([each.scores for each in random])[order]
    # The step count moves past that of every input, so that no later score repeats an earlier one.
    steps = sum(each.steps for each in random) % 2**64
    joint = State(ONE, hashes, RandomScores(scores, min(each.seed for each in random), steps))
    return filter_below(joint, min(state.cutoff for state in states))
