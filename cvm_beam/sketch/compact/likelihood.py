"""The count that makes the filled and the empty cells most likely, for one set or for two."""

from functools import lru_cache

import numpy as np

from cvm_beam.sketch.arrays import Floats
from cvm_beam.sketch.compact import cells
from cvm_beam.sketch.distributions import compute_count_bounds, compute_normal_deviate
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.sketch.kernels.estimates import maximize_likelihoods
from cvm_beam.sketch.options import ONE
from cvm_beam.sketch.state import State, round_to_cells, sort_distinct

_BISECTION_STEPS = 14
_OCTAVES = 24  # Lower octaves hold too few values to matter.
# The rows are A, B and their union, and the columns are the parts (only A, only B, both). _COMMON
# says which parts each pair of those three sets shares.
_PARTS = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 1]], np.float64)
_COMMON = _PARTS[:, None] * _PARTS[None]


def estimate_cells(filled: HashLists, precision: int, tail: float) -> Floats:
    """Returns estimates, and the bounds of full sketches with the same estimate and variance.

    Each list holds the edges of filled cells. Its cutoff is the total width of all its cells.
    """
    spans, is_empty = filled.get_cutoffs(), filled.lengths == 0
    counts, effective_sizes = np.empty((2, len(spans)))
    scratch, outputs = np.empty(64, np.int64), (counts, effective_sizes)
    maximize_likelihoods(filled.hashes, filled.lengths, spans, precision, scratch, *outputs)
    kept = np.maximum(1, np.rint(effective_sizes)).astype(np.int64)
    probabilities = kept / np.maximum(kept + np.ceil(16 * (counts - kept)) / 16, 1)
    kept[is_empty], probabilities[is_empty] = 0, spans[is_empty] / float(ONE)
    lower, upper = compute_count_bounds(kept, probabilities, tail)
    lower = np.minimum(np.maximum(lower, filled.lengths), counts)
    return np.stack([counts, lower, np.maximum(upper, counts)])


@lru_cache(maxsize=256)
def compute_min_effective_size(kept: int, precision: int) -> float:
    """The lowest effective size of `kept` cells, wherever the cutoff falls within an octave."""
    # A row for each eighth of the top octave that is below the cutoff, a column for each octave.
    cell_counts, widths = np.full((8, 40), float(1 << precision)), 0.5 ** np.arange(40)
    cell_counts[:, 0] *= np.arange(1, 9) / 8
    low, high = np.zeros((8, 1)), np.full((8, 1), 64.0)
    for _ in range(50):  # Bisects for the load of the widest cells.
        load = (low + high) / 2
        is_too_low = -(cell_counts * np.expm1(-load * widths)).sum(axis=1, keepdims=True) < kept
        low, high = np.where(is_too_low, load, low), np.where(is_too_low, high, load)
    loads = high * widths
    return float((cell_counts * loads * loads / np.expm1(loads)).sum(axis=1).min())


def estimate_cell_overlap(first: State, second: State, precision: int, confidence: float) -> Floats:
    """Returns a row for each field of `Overlap`. Different values may have filled a shared cell."""
    cutoff = min(first.cutoff, second.cutoff)
    cutoff, a, _ = round_to_cells(State(cutoff, first.hashes), precision)
    b = round_to_cells(State(cutoff, second.hashes), precision).hashes
    either = sort_distinct(np.concatenate([a, b]), in_runs=True)
    if not len(either):
        raise ValueError("these sketches keep no values to compare; count with a larger size")
    # The values that one set lacks are counted from the cells that it left empty.
    filled = [a, b, either, np.setdiff1d(b, a, True), np.setdiff1d(a, b, True)]
    spans = [cutoff] * 3 + [cutoff - cells.sum_widths(other, precision) for other in (a, b)]
    lengths, tail = np.array(list(map(len, filled))), (1 - confidence) / 2
    lists = HashLists(lengths, np.concatenate(filled), np.array(spans, np.uint64))
    counts, grid = estimate_cells(lists, precision, tail), _count_cells_below(cutoff, precision)
    both, share = _estimate_intersection(counts[0, :3].tolist(), len(either), grid, tail)
    return np.array([both, counts[:, 3], counts[:, 4], share])


def _estimate_intersection(
    counts: list[float], filled: int, grid: tuple[Floats, Floats], tail: float
) -> tuple[list[float], list[float]]:
    """The size of the intersection and its Jaccard share, by inclusion and exclusion.

    The bounds hold every true size under which the estimate would not be an outlier.
    """
    a, b, either = counts
    found, z = a + b - either, compute_normal_deviate(tail)
    estimate = min(max(found, 0.0), a, b, either)
    step = either / filled  # One more filled cell moves an estimate by about this much.

    # Four bisections run at once: the lower and upper bound of the count, then those of the share.
    is_share = np.array([False, False, True, True])
    ends = np.array([0, 2 * (either + z * z * step), 0, either])
    signs = np.array([-1, 1, -1, 1])
    near, far = np.full(4, step / 2), np.maximum(np.abs(ends - estimate), step / 2)

    def offset_estimate(distance: Floats) -> Floats:
        return np.clip(estimate + signs * distance, 0, np.maximum(ends, estimate))

    def is_plausible(shared: Floats) -> np.ndarray:
        rest = np.maximum(either - shared, 0)
        only_a = np.where(is_share, np.clip((rest + a - b) / 2, 0, rest), np.maximum(a - shared, 0))
        only_b = np.where(is_share, rest - only_a, np.maximum(b - shared, 0))
        weights = np.ones((4, 3))
        weights[:, 2] = -1 - is_share * shared / either
        variance = _compute_variance(np.stack([only_a, only_b, shared], axis=1), weights, *grid)
        return np.abs(estimate - shared) <= z * np.sqrt(variance) + step / 2

    for _ in range(_BISECTION_STEPS):
        middle = np.sqrt(near * far)
        holds = is_plausible(offset_estimate(middle))
        near, far = np.where(holds, middle, near), np.where(holds, far, middle)
    lower, upper, least, most = offset_estimate(far).tolist()
    return [estimate, lower, upper], [estimate / either, least / either, most / either]


def _compute_variance(
    parts: Floats, weights: Floats, widths: Floats, cell_counts: Floats
) -> Floats:
    """The variance of a weighted sum of the estimates of A, B and their union.

    Each row of `parts` is a supposed truth: the sizes of (only A, only B, both).
    """
    common = np.einsum("stp,rp->rst", _COMMON, parts)
    loads = np.maximum(parts @ _PARTS.T, 1e-9)[..., None] * widths
    empty, filled = np.exp(-loads), -np.expm1(-loads)
    information = (cell_counts * widths * widths * empty / filled).sum(axis=2, keepdims=True)
    # How far one more filled cell moves each estimate, times the chance that it is empty.
    sensitivity = weights[..., None] * widths * empty / filled / np.maximum(information, 1e-300)
    joint_excess = np.expm1(np.minimum(common[..., None] * widths, 300))
    poisson = np.einsum("rsw,rtw,rstw,w->r", sensitivity, sensitivity, joint_excess, cell_counts)
    # The counts are fixed numbers, so the variance that Poisson counts would add comes off.
    variance: Floats = poisson - np.einsum("rs,rt,rst->r", weights, weights, common)
    return np.maximum(variance, 0)


def _count_cells_below(cutoff: int, precision: int) -> tuple[Floats, Floats]:
    """Each width of cell, as a share of all hashes, and how many are below the cutoff."""
    number = int(cells.encode_edges(np.array([cutoff], np.uint64), precision)[0])
    runs, rest = divmod(number, 1 << precision)
    cell_counts = np.array([1 << precision] * runs + [rest], np.float64)
    widths = 2.0 ** np.maximum(np.arange(runs + 1) - 1, 0) / ONE
    return widths[-_OCTAVES:], cell_counts[-_OCTAVES:]
