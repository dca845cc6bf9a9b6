"""The cells of a retention table, with their bounds, from the sketches of numbered windows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.results.codes import Mask
from cvm_beam.results.merge import MergedGroups
from cvm_beam.results.schema import COUNT_COLUMNS, Column, round_counts, round_shares
from cvm_beam.results.sketch_encoding import get_sketch_options
from cvm_beam.sketch.arrays import Floats, Int64s
from cvm_beam.sketch.column import SketchColumn
from cvm_beam.sketch.distributions import compute_proportion_bounds

CELL_COLUMNS = (*COUNT_COLUMNS, *(Column(f"share{x}", "ratio") for x in ("", "_lower", "_upper")))
_UNKNOWN_SHARE = np.array([[np.nan], [0.0], [1.0]])


class Activity:
    """The ids of each key, measure and window, and the cohorts among them.

    Args:
        groups: From `Merger.merge_for_comparison`.
        numbers: Each row's window, as a number of periods from the first.
        is_known: By measure and number, whether no row means that no id was seen.
        pair: The first and the returning measure. Without it, each measure is both.
    """

    def __init__(
        self,
        groups: MergedGroups,
        numbers: Int64s,
        is_known: Mask,
        pair: tuple[int, int] | None,
        confidence: float,
    ) -> None:
        self._sketches, self._keys = groups.sketches, groups.key_indexes
        self._measures, self._numbers, self._is_known = groups.measures.codes, numbers, is_known
        self._pair, self._confidence = pair, confidence
        if (
            get_sketch_options(self._sketches).test(lambda x: x.compact) & ~self._sketches.is_exact
        ).any():
            raise ValueError(
                "compact sketches do not record the first window of an id; count without "
                "--compact (compact=), or compare two windows at a time with overlap"
            )
        self.last_known = np.flatnonzero(is_known.any(axis=0)).max(initial=-1)
        self._counts = self._sketches.estimate(confidence)
        self._rows, self._cohorts = self._find_cohorts()
        self._sizes = np.minimum(self._cohorts.estimate(confidence), self._counts[:, self._rows])

    def compute_cells(
        self, periods: int | None, on_or_after: bool
    ) -> tuple[Int64s, Int64s, Any, Any]:
        """Returns each cell's cohort row, window number, CELL_COLUMNS and cohort size, in order."""
        own = np.arange(0 if self._pair else len(self._rows))
        whole = self._sizes[:, own], self._cohorts.is_exact[own], np.ones((3, len(own)))
        first_periods = np.vstack([own, self._numbers[self._rows[own]], *whole])
        table = np.hstack([first_periods, *self._compute_returns(periods, on_or_after)])
        indexes, numbers = table[:2].astype(np.int64)
        rows = self._rows[indexes]
        order = np.lexsort((numbers, self._numbers[rows], self._measures[rows], self._keys[rows]))
        estimates, lower, upper, is_exact, *shares = table[2:, order]
        rounded, *bounds = round_counts(np.nan_to_num(estimates), lower, upper)
        share, *share_bounds = round_shares(*shares)
        columns = [pa.array(rounded, mask=np.isnan(estimates)), *bounds, is_exact.astype(np.bool_)]
        columns += [pa.array(share, mask=np.isnan(share)), *share_bounds]
        return rows[order], numbers[order], columns, round_counts(*self._sizes[:, indexes[order]])

    def _find_cohorts(self) -> tuple[Int64s, SketchColumn]:
        """A cohort is the ids that a window has and no earlier one of its key and measure has.

        The earlier windows are subtracted one at a time, since their union would be a sample.
        """
        series = self._keys * len(self._is_known) + self._measures
        rows = series.argsort(kind="stable")
        rows = rows[self._measures[rows] == self._pair[0]] if self._pair else rows
        earlier_counts = np.arange(len(rows)) - series[rows].searchsorted(series[rows])
        # In this order, the rows that still have an earlier window to subtract come first.
        positions = np.argsort(-earlier_counts, kind="stable")
        active, finished = self._sketches.take(rows[positions]), list[SketchColumn]()
        for distance in range(1, earlier_counts.max(initial=0) + 1):
            count = int((earlier_counts >= distance).sum())
            finished.append(active.take(np.arange(count, len(active))))
            earlier = rows[positions[:count] - distance]
            active = active.subtract(np.arange(count), self._sketches, earlier)
        cohorts, rows = SketchColumn.concatenate([active, *reversed(finished)]), rows[positions]
        # A window that is not known has no cohort, but its ids are no longer new afterwards.
        is_known = self._is_known[self._measures[rows], self._numbers[rows]]
        kept = np.flatnonzero(is_known & ((cohorts.lengths > 0) | ~cohorts.is_exact))
        kept = kept[self._numbers[rows[kept]].argsort(kind="stable")]
        return rows[kept], cohorts.take(kept)

    def _compute_returns(self, periods: int | None, on_or_after: bool) -> Iterator[Floats]:
        """For each window, yields rows of cohort indexes, its number, and CELL_COLUMNS."""
        starts, keys, no_row = self._numbers[self._rows], self._keys[self._rows], len(self._keys)
        returning = np.full(len(keys), self._pair[1]) if self._pair else self._measures[self._rows]
        later = None
        for number in range(self.last_known, -1, -1):
            shown_from = 0 if periods is None else starts.searchsorted(number - periods)
            end = starts.searchsorted(number, "right" if self._pair else "left")
            if not len(indexes := np.arange(0 if on_or_after else shown_from, end)):
                continue
            is_known = self._is_known[returning[indexes], number]
            window_rows = np.arange(*self._numbers.searchsorted([number, number + 1]))
            lookup = np.full((self._keys.max() + 1, len(self._is_known)), no_row)
            lookup[self._keys[window_rows], self._measures[window_rows]] = window_rows
            seen = np.where(is_known, lookup[keys[indexes], returning[indexes]], no_row)
            returned = self._cohorts.intersect(indexes, self._sketches, seen)
            limits = self._sizes[:, indexes]
            if not on_or_after:
                limits = np.minimum(limits, np.where(is_known, self._counts[:, seen], np.inf))
            elif later is not None:
                # Each window is intersected first, so the union never outgrows its sketch.
                both = SketchColumn.concatenate([returned, later.take(indexes)])
                returned = both.union(np.tile(indexes, 2), len(indexes))
            later, cells = returned, self._estimate_cells(indexes, returned, limits)
            cells[:2, ~is_known], cells[3, ~is_known] = np.array([[np.nan], [0]]), False
            cells[2, ~is_known], cells[4:, ~is_known] = limits[2, ~is_known], _UNKNOWN_SHARE
            block = np.vstack([indexes, np.full(len(indexes), number), cells])
            yield block[:, indexes >= shown_from]

    def _estimate_cells(self, indexes: Int64s, returned: SketchColumn, limits: Floats) -> Floats:
        """A share comes from the cohort's ids that are below the cutoff of `returned`."""
        counts = returned.estimate(self._confidence)
        hits, is_exact = returned.lengths, returned.is_exact
        cohorts, tail = self._cohorts, (1 - self._confidence) / 2
        sample_sizes = hits + cohorts.subtract(indexes, returned, np.arange(len(indexes))).lengths
        shares = np.tile(hits / np.maximum(sample_sizes, 1), (3, 1))
        sampled = ~is_exact & (sample_sizes > 0)
        shares[1:, sampled] = compute_proportion_bounds(hits[sampled], sample_sizes[sampled], tail)
        is_scaled = sampled & cohorts.is_exact[indexes]
        counts[:, is_scaled] = (shares * cohorts.lengths[indexes])[:, is_scaled]
        shares[:, ~is_exact & ~sampled] = _UNKNOWN_SHARE
        return np.vstack([np.minimum(counts, limits), is_exact, shares])
