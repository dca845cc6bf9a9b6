"""The values in both of two windows or groups, the new, and the gone."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pyarrow as pa

from cvm_beam.engine.group_index import find_rows
from cvm_beam.query.arguments import parse_names
from cvm_beam.results import schema
from cvm_beam.results.codes import Encoded, encode_rows, group_in_order, join_indexes
from cvm_beam.results.coverage import find_overlapping, join_reasons
from cvm_beam.results.merge import MergedGroups, Merger
from cvm_beam.results.reader import StoredKeywords
from cvm_beam.results.schema import Column, get_key_names, round_counts, round_shares
from cvm_beam.results.selection import Selection
from cvm_beam.results.window_assignment import NO_WINDOW, WindowAssignment
from cvm_beam.sketch.accuracy import validate_fraction
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.windows.lengths import Length

if TYPE_CHECKING:
    from apache_beam.transforms.window import WindowFn

_LOG = logging.getLogger(__name__)
_SUFFIXES = ("", "_lower", "_upper")
_COUNTS = [
    *(Column(name + suffix, "count") for name in ("both", "new", "gone") for suffix in _SUFFIXES),
    *(Column("jaccard" + suffix, "ratio") for suffix in _SUFFIXES),
    Column("exact", "flag"),
]
_PREVIOUS, *_PAIR = (
    Column("previous_start", "time"),
    Column("first", "key"),
    Column("second", "key"),
)
_RESERVED = {*schema.RESULT_COLUMNS, *(column.name for column in (*_COUNTS, _PREVIOUS, *_PAIR))}
_NO_WINDOW = f"{NO_WINDOW}, or compare groups with --between (between=)"
_MAX_GROUP_COUNT = 1000


def overlap(
    files: Any,
    by: str | Sequence[str] = (),
    *,
    between: str | None = None,
    only: Sequence[str] = (),
    window: "Length | WindowFn | None" = None,
    every: Length | None = None,
    timezone: str | None = None,
    week_start: str | None = None,
    whole_windows: bool = False,
    skip_unfinished: bool = False,
    allow_partial: bool = False,
    confidence: float = 0.95,
    **stored: Unpack[StoredKeywords],
) -> pa.Table:
    """Compares each stored window with the one before it, or every two groups of a key.

    Each keyword is the flag of `cvm-beam overlap` with the same name.

    Args:
        by: The keys to compare within. The others are merged away.
        between: Compare every two groups of this key column, and not successive windows. With
            "measure", compare the stored measures, which are otherwise kept apart.
        only: With `between`, compare just these groups, in this order.
        window, every: The windows to merge into first, as for `Query`.
        whole_windows: Compare only the windows that the stored rows cover whole.
        files, timezone, week_start, skip_unfinished, allow_partial, confidence: As for `rollup`.
        stored: The keywords of `rollup` that select and read the stored rows.

    Returns:
        A row for each comparison, with `both`, `new`, `gone` and `jaccard`, and their bounds.

    Raises:
        ValueError: If an input cannot be read, or its rows cannot answer the question wholly.

    Example:
        >>> from cvm_beam import Sketch
        >>> home, shop = Sketch(), Sketch()
        >>> home.update(["ann", "bo"])
        >>> shop.update(["bo", "cy", "di"])
        >>> pages = pa.table({"page": ["/", "/shop"], "sketch": [home.to_bytes(), shop.to_bytes()]})
        >>> overlap(pages, between="page").select(["both", "new", "gone"]).to_pylist()
        [{'both': 1, 'new': 2, 'gone': 1}]
    """
    by, only = parse_names("by", by), parse_names("only", only)
    confidence = validate_fraction("confidence", confidence)
    if only and (not between or len(set(only)) < 2):
        raise ValueError("--only (only=) names two or more groups of --between (between=)")
    if between in by:
        raise ValueError(f"{between} cannot be both --between (between=) and --by (by=)")
    calendar = {"timezone": timezone, "week_start": week_start}
    names = [*by, between] if between else by
    selection = Selection(files, names, skip_unfinished, allow_partial, **calendar, **stored)
    is_between_measures = selection.stored.is_measure(between)
    key_count = len(selection.key_names) - bool(between and not is_between_measures)
    keys = get_key_names(selection.key_names[:key_count], _RESERVED)
    error = None if between else _NO_WINDOW
    assignment = WindowAssignment(selection, whole_windows, window, every, no_window_error=error)
    merger = Merger(selection, assignment)
    groups = merger.merge_for_comparison()

    # `sides` has the two rows of each comparison, where a missing one is -1.
    if between:
        sides, members = _pair_groups(groups, only, is_between_measures)
        examples = sides.max(axis=0)
        window_codes = np.tile(groups.windows.codes[examples], (2, 1))
    else:
        sides, window_codes = _pair_windows(groups, merger, whole_windows)
        examples = sides.max(axis=0)
    measures = members if is_between_measures else [groups.measures.take(examples)] * 2
    slots = encode_rows(measures[0], window_codes[0], measures[1], window_codes[1])
    # A key without a row had no values, but a measure without any row was not counted.
    counted = {
        (measure, index)
        for measure, indexes in assignment.measure_windows.items()
        for index in indexes
        if assignment.is_shown(measure, assignment.windows[index])
    }
    kept = np.flatnonzero(slots.test(lambda slot: {slot[:2], slot[2:]} <= counted))
    if len(groups.key_indexes) and not len(kept):
        _LOG.warning("nothing to compare: no two %s", "groups" if between else "successive windows")

    cells: dict[Column, Any] = {}
    if assignment.kind or not between:
        cells |= zip(schema.WINDOW_COLUMNS, assignment.edges[:, window_codes[1, kept]], strict=True)
    if not between:
        cells[_PREVIOUS] = assignment.edges[0, window_codes[0, kept]]
    for name, column in zip(keys, groups.keys, strict=False):
        cells[Column(name, "key")] = column.take(groups.key_indexes[examples[kept]])
    if between:
        cells |= zip(_PAIR, (side.take(kept).to_arrow() for side in members), strict=True)
    sketches = groups.sketches
    first, second = sides[:, kept] % len(sketches)
    merger.checker.summarize_sets(groups.provenance[first] | groups.provenance[second])
    *parts, shares = sketches.overlap(first, sketches, second, confidence)
    counts = [*(column for part in parts for column in round_counts(*part)), *round_shares(*shares)]
    counts.append(sketches.is_exact[first] & sketches.is_exact[second])
    cells |= zip(_COUNTS, counts, strict=True)
    if any(selection.measures) and not is_between_measures:
        cells[schema.create_role_column(schema.MEASURE, keys)] = measures[1].take(kept).to_arrow()
    reasons = slots.map(lambda slot: _get_partial_reason(merger, *slot)).take(kept)
    return schema.mark_partial_rows(schema.build_table(cells), reasons.to_arrow(), keys)


def _get_partial_reason(
    merger: Merger, first: Any, earlier: int, second: Any, later: int
) -> str | None:
    """Takes each side's measure and window. The time between the windows must be covered too."""
    before, after = merger.assignment.windows[earlier], merger.assignment.windows[later]
    sides = [(first, before), (second, after)]
    if before and before[1] < after[0]:
        sides.append((second, (before[1], after[0])))
    return join_reasons(merger.selection.coverage[x].get_partial_reason(y) for x, y in sides)


def _match_pairs(scopes: Int64s, members: Int64s, pairs: Int64s) -> tuple[Int64s, Int64s]:
    """Returns the rows of each pair of members in each scope that has either, and their pair."""
    indexes, rows = join_indexes(pairs.ravel(), members)
    found = np.unique(scopes[rows] * len(pairs) + indexes // 2)
    found_scopes, indexes = np.divmod(found, max(len(pairs), 1))
    sides = [find_rows([found_scopes, side[indexes]], [scopes, members]) for side in pairs.T]
    return np.array(sides), indexes


def _pair_windows(
    groups: MergedGroups, merger: Merger, whole_windows: bool
) -> tuple[Int64s, Int64s]:
    """Pairs each window with the latest of its measure that ended before it began."""
    pairs, measure_count = [], len(groups.measures.values)
    for code, measure in enumerate(groups.measures.values):
        counted = merger.assignment.measure_windows[measure]
        gaps = merger.selection.coverage[measure].gaps if whole_windows else []
        spans: list[Any] = [groups.windows.values[index] for index in counted]
        # Sliding windows overlap but have one length. Calendar ones differ but never overlap.
        if len({b - a for a, b in spans}) > 1 and any(b[0] < a[1] for a, b in pairwise(spans)):
            raise ValueError(
                "the stored windows overlap and differ in length, as sessions do, so none precedes "
                "another; add a --window (window=) that holds them"
            )
        ends = [end for _, end in spans]
        for index, (start, _) in zip(counted, spans, strict=True):
            previous = bisect_right(ends, start) - 1
            if previous >= 0 and not find_overlapping(gaps, (ends[previous], start)):
                pairs.append([x * measure_count + code for x in (counted[previous], index)])
    slots = np.array(pairs, np.int64).reshape(-1, 2)
    members = groups.windows.codes * measure_count + groups.measures.codes
    sides, indexes = _match_pairs(groups.key_indexes, members, slots)
    windows = slots[indexes].T // max(measure_count, 1)
    order = windows[1].argsort(kind="stable")
    return sides[:, order], windows[:, order]


def _pair_groups(
    groups: MergedGroups, only: Sequence[str], is_measure: bool
) -> tuple[Int64s, list[Encoded[str | None]]]:
    """Pairs the rows that differ only in their measure, or else only in their last key."""
    keys = [column.take(groups.key_indexes) for column in groups.keys]
    members = groups.measures if is_measure else encode_rows(keys.pop()).map(lambda row: row[0])
    ranks = group_in_order([groups.windows.codes, *keys])[0]
    scopes = ranks * len(groups.measures.values) + (0 if is_measure else groups.measures.codes)
    if only:
        for name in sorted(set(only) - set(members.list_distinct()))[:1] if len(scopes) else ():
            raise ValueError(f"--only (only=) names {name!r}, which no stored row has")
        codes = [members.values.index(x) for x in dict.fromkeys(only) if x in members.values]
        pairs = np.array(list(combinations(codes, 2)), np.int64).reshape(-1, 2)
        sides, indexes = _match_pairs(scopes, members.codes, pairs)
        return sides, [Encoded(side, members.values) for side in pairs[indexes].T]
    if np.unique_counts(scopes).counts.max(initial=0) > _MAX_GROUP_COUNT:
        raise ValueError(
            f"over {_MAX_GROUP_COUNT:,} groups make too many pairs; give --only (only=)"
        )
    order = scopes.argsort(kind="stable")
    sides = order[np.array(join_indexes(scopes[order], scopes[order]))]
    sides = sides[:, sides[0] < sides[1]]
    return sides, list(map(members.take, sides))
