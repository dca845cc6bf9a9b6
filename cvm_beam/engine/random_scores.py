"""Sketches with random scores, which are drawn only once all of a key's hashes are together.

A value that got a score on two workers would have two chances to be kept. So a key may be split
only by the hash of its values, into shards that have no value in common.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cvm_beam.engine.partial import Partial, select_lowest_hashes
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import Accumulator
from cvm_beam.sketch.options import Options

SHARDS = 16


def split_into_shards(partial: Partial) -> Iterator[tuple[int, Partial]]:
    """An empty partial gives an empty shard, so that a key with only nulls is counted as 0."""
    hashes, sample = partial
    shards = (hashes % np.uint64(SHARDS)).astype(np.intp)
    for shard in np.flatnonzero(np.bincount(shards)).tolist() or [0]:
        own = hashes[shards == shard]
        yield shard, Partial(own, None if sample is None else {x: sample[x] for x in own.tolist()})


def draw_scores(partials: Iterable[Partial], options: Options) -> Sketch:
    sketch = Accumulator(options)
    for hashes, sample in partials:
        # A repeat only redraws a score, so leaving it out costs no accuracy and saves a step.
        sketch.add_hashes(select_lowest_hashes(hashes, options), sample)
    return sketch


def draw_sketch(partial: Partial, options: Options, is_sharded: bool) -> Sketch:
    if not is_sharded:
        return draw_scores([partial], options)
    shards = [draw_scores([shard], options) for _, shard in split_into_shards(partial)]
    return Sketch.merge_all(shards, disjoint=True)
