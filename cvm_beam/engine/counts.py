"""From merged groups to estimates and bounds."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvm_beam.engine.groups import LABEL_WEIGHT, Groups
from cvm_beam.engine.partial import iterate_partials
from cvm_beam.engine.random_scores import draw_sketch
from cvm_beam.engine.spec import CountSpec
from cvm_beam.sketch.arrays import Int64s, compute_offsets
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn
from cvm_beam.sketch.hash_lists import HashLists, fit_lists
from cvm_beam.sketch.seen_values import check_value_counts
from cvm_beam.sketch.threads import map_on_threads
from cvm_beam.windows.kinds import SessionGap

_BATCH_WEIGHT = 1 << 20  # In the unit of `Groups.weights`.


class CountBatch(NamedTuple):
    """Counts as columns. Each row is one window, key, level and measure.

    Attributes:
        starts: Of the windows, in microseconds. In a count with no windows they mean nothing.
        ends: Likewise.
        keys: A column of labels for each item of the key.
        levels: With totals, how many items of the key the row keeps.
        measures: Indexes into the spec's measures.
        id_types: The bits that say what the ids were hashed as, or 0 if that is not recorded.
        estimate: As in `DistinctCount`, like the rest.
    """

    starts: Int64s
    ends: Int64s
    keys: list[pa.Array]
    levels: Int64s | None
    measures: Int64s
    id_types: Int64s
    estimate: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    exact: NDArray[np.bool_]
    sketches: pa.Array | None

    @property
    def rows(self) -> int:
        return len(self.starts)

    def take(self, rows: Int64s) -> CountBatch:
        def take_from(column: Any) -> Any:
            if isinstance(column, list):
                return [labels.take(rows) for labels in column]
            return None if column is None else column.take(rows)

        return CountBatch._make(map(take_from, self))


def estimate_groups(groups: Groups, spec: CountSpec) -> Iterator[CountBatch]:
    """Yields batches of bounded size, each of one measure. Groups must be merged into windows."""
    for measure, lists in enumerate(groups.hashes):
        weights = compute_offsets(lists.lengths + LABEL_WEIGHT)
        boundaries = weights.searchsorted(np.arange(0, weights[-1], _BATCH_WEIGHT))
        ranges = starmap(slice, pairwise(np.unique(np.append(boundaries, groups.rows)).tolist()))
        estimate = partial(_estimate_range, groups, measure, spec, lists.find_inexact(spec.options))
        yield from map_on_threads(estimate, ranges, len(lists.hashes))


def _estimate_range(
    groups: Groups, measure: int, spec: CountSpec, is_inexact: NDArray[np.bool_], rows: slice
) -> CountBatch:
    settings, count, lists = spec.settings, rows.stop - rows.start, groups.hashes[measure]
    # Most groups are small, and their counts are just the lengths of their lists.
    estimates: Any = [lists.lengths[rows].astype(np.float64)] * 3
    exact = np.ones(count, np.bool_)
    needs_sketch, stored = is_inexact[rows] | settings.keep_sketch | spec.options.random, None
    if len(selected := np.flatnonzero(needs_sketch)):
        lists = lists.take(selected + rows.start)
        sketches = _create_sketches(lists, spec)
        estimates = np.array(estimates)
        estimates[:, selected] = sketches.estimate(settings.confidence)
        totals = lists.get_value_counts().sum(axis=1)
        check_value_counts(estimates[1, selected], sketches.lengths, totals)
        exact[selected] = sketches.is_exact
        stored = sketches.to_bytes() if settings.keep_sketch else None
    keys = [labels[rows] for labels in groups.keys]
    levels = None if groups.levels is None else groups.levels[rows]
    identity = (
        groups.starts[rows],
        groups.ends[rows],
        keys,
        levels,
        np.broadcast_to(np.int64(measure), count),
    )
    bits = np.zeros(count, np.int64) if groups.id_types is None else groups.id_types[rows, measure]
    return CountBatch(*identity, bits, estimates[0], estimates[1], estimates[2], exact, stored)


def _create_sketches(lists: HashLists, spec: CountSpec) -> SketchColumn:
    options = spec.options
    if options.random:  # A pipeline cannot shard a session, and a seeded count must match it.
        is_sharded = not isinstance(spec.windows, SessionGap)
        return SketchColumn([draw_sketch(x, options, is_sharded) for x in iterate_partials(lists)])
    column = ArraySketchColumn(fit_lists(lists, options), options)
    return SketchColumn(column.to_sketches()) if options.keep_values else column
