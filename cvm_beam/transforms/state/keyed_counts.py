"""Converts between the engine's columns and one value for each key, as a runner saves them.

Such a key ends with its level if there are totals, and then with the index of its measure if there
are several.
"""

from collections.abc import Iterator, Sequence
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.engine.counts import CountBatch
from cvm_beam.engine.groups import Groups
from cvm_beam.engine.hashed_as import LEGACY_BIT
from cvm_beam.engine.keys import LABEL
from cvm_beam.engine.partial import encode_partials, iterate_partials
from cvm_beam.engine.spec import CountSpec
from cvm_beam.runners.window_names import RESTART_HINT
from cvm_beam.sketch.options import ONE
from cvm_beam.sketch.seen_values import encode_prefixes
from cvm_beam.sketch.state import State
from cvm_beam.transforms.shuffle.keys import decode_keys
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.state.partials import UNRECORDED_BIT, add_id_types


def encode_parts(groups: Groups, measure: int, header: StateHeader) -> Iterator[bytes]:
    """Returns an input of `MergePartialsFn` for each group."""
    lists = groups.hashes[measure]
    partials = list(map(header.wrap, encode_partials(lists).to_pylist()))
    # A group that was read from a block may hold the cells of a compact state.
    rows = np.flatnonzero((cutoffs := lists.get_cutoffs()) < ONE)
    for row, cells in zip(rows.tolist(), iterate_partials(lists.take(rows)), strict=True):
        partials[row] = header.wrap_compact(State(int(cutoffs[row]), cells.hashes), header.options)
    parts = map(add, encode_prefixes(lists.get_value_counts()), partials, strict=True)
    if groups.id_types is None:
        return parts
    return map(add_id_types, groups.id_types[:, measure].tolist(), parts, strict=True)


def split_by_key(groups: Groups, header: StateHeader) -> Iterator[tuple[int, Any, bytes]]:
    """Yields (row, key, part) for each group and measure."""
    keys = decode_keys(groups.keys, groups.rows)
    if groups.levels is not None:
        keys = [(*key, level) for key, level in zip(keys, groups.levels.tolist(), strict=True)]
    for measure in range(len(groups.hashes)):
        suffix = (measure,) if len(groups.hashes) > 1 else ()
        for row, part in enumerate(encode_parts(groups, measure, header)):
            yield row, keys[row] + suffix, part


def encode_text_keys(keys: Sequence[Any], spec: CountSpec) -> list[pa.Array]:
    """Returns a column of labels for each item of the keys of a Query."""
    columns = list(zip(*keys, strict=True))[: len(spec.by)]
    if any(set(map(type, column)) - {str, type(None)} for column in columns):
        raise ValueError(
            "the saved state has keys that are not text, as `stream --native-types` once "
            f"kept them, so their counts cannot join this job's. {RESTART_HINT}"
        )
    return [pa.array(column, LABEL) for column in columns]


def create_batch(spec: CountSpec, pairs: Sequence[Any], spans: Sequence[Any]) -> CountBatch:
    """From (key, the output of `MergePartialsFn`), and the start and end of each one's window."""
    keys, outputs = zip(*pairs, strict=True)
    results, id_types = zip(*outputs, strict=True) if spec.id_types else (outputs, [0] * len(keys))
    *numbers, sketches = zip(*results, strict=True)
    bits = np.array(id_types)
    if spec.integers_as_text:
        bits[bits & UNRECORDED_BIT != 0] |= LEGACY_BIT
    starts, ends = np.array(spans).T
    estimate, lower, upper, exact = map(np.array, numbers)
    return CountBatch(
        starts=starts,
        ends=ends,
        keys=encode_text_keys(keys, spec),
        levels=np.array([key[len(spec.by)] for key in keys]) if spec.totals else None,
        measures=np.array([key[-1] if len(spec.measures) > 1 else 0 for key in keys]),
        id_types=bits & ~UNRECORDED_BIT,
        estimate=estimate,
        lower=lower,
        upper=upper,
        exact=exact,
        sketches=pa.array(sketches, pa.large_binary()) if spec.settings.keep_sketch else None,
    )
