"""The engine's data: many groups as columns, which are merged, split and sent as a whole."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.engine.group_index import group_rows
from cvm_beam.engine.keys import LABEL, KeyColumn, concatenate_column, take_numbers
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.hash_lists import HashLists, concatenate_lists, merge_lists
from cvm_beam.sketch.options import Options

LABEL_WEIGHT = 8  # A group's labels take about as much memory as this many hashes.


class Groups(NamedTuple):
    """Each row is a group: a position in time and a key, with the hashes of every measure.

    Attributes:
        slices: The slice of time. A `WindowPlan` replaces it with the window's start.
        segments: Keeps groups of the same slice apart; see `window_plan`. A `WindowPlan` replaces
            it with the window's end.
        keys: A column of labels for each item of the key.
        hashes: For each measure, a list of each group's lowest hashes.
        levels: With totals, how many items of the key the group keeps.
        id_types: By group and measure, the bits that say what its ids were hashed as.
        event_times: By group, the times of its first and its last event.
    """

    slices: Int64s
    segments: Int64s
    keys: list[pa.Array]
    hashes: list[HashLists]
    levels: Int64s | None = None
    id_types: Int64s | None = None
    event_times: Int64s | None = None

    @property
    def starts(self) -> Int64s:
        """Of groups that are in their windows."""
        return self.slices

    @property
    def ends(self) -> Int64s:
        """Of groups that are in their windows."""
        return self.segments

    @property
    def rows(self) -> int:
        return len(self.slices)

    @property
    def nbytes(self) -> int:
        labels = sum(column.nbytes for column in self.identity)
        return int(labels + sum(lists.nbytes for lists in self.hashes))

    @property
    def weights(self) -> Int64s:
        """The approximate memory of each group, in hashes."""
        return sum((lists.lengths for lists in self.hashes), np.full(self.rows, LABEL_WEIGHT))

    @property
    def identity(self) -> list[KeyColumn]:
        """Groups that are equal in these columns are one group."""
        return [self.slices, *self.partition_key]

    @property
    def partition_key(self) -> list[KeyColumn]:
        """After `WindowPlan.assign`, groups that differ in these columns share no result row."""
        return [self.segments, *self.keys, *([] if self.levels is None else [self.levels])]

    @property
    def optional_fields(self) -> tuple[Int64s | None, ...]:
        return self.levels, self.id_types, self.event_times

    def with_windows(self, starts: Int64s, ends: Int64s) -> Groups:
        return self._replace(slices=starts, segments=ends)

    def take(self, rows: Int64s) -> Groups:
        if len(rows) == self.rows and (rows == np.arange(len(rows))).all():
            return self
        return Groups(
            take_numbers(self.slices, rows),
            take_numbers(self.segments, rows),
            [column.take(rows) for column in self.keys],
            [hashes.take(rows) for hashes in self.hashes],
            *(None if column is None else column[rows] for column in self.optional_fields),
        )


def merge_groups(parts: Sequence[Groups], options: Options) -> Groups:
    """Returns one group for each distinct identity, with only the hashes that can still matter."""
    targets, examples = group_rows(concatenate_columns([part.identity for part in parts]))
    return reduce_groups(parts, targets, examples, options)


def reduce_groups(
    parts: Sequence[Groups], targets: Int64s, examples: Int64s, options: Options
) -> Groups:
    """Merges row i of all the parts into `targets[i]`, which gets its example's identity."""
    count, rows = len(examples), _concatenate_metadata(parts)
    merged = rows._replace(id_types=None, event_times=None).take(examples)
    id_types = event_times = None
    if rows.id_types is not None:
        id_types = np.zeros((count, rows.id_types.shape[1]), np.int64)
        for merged_bits, bits in zip(id_types.T, rows.id_types.T, strict=True):
            merge_id_types(merged_bits, targets, bits)
    if rows.event_times is not None:
        event_times = rows.event_times[examples]
        np.minimum.at(event_times[:, 0], targets, rows.event_times[:, 0])
        np.maximum.at(event_times[:, 1], targets, rows.event_times[:, 1])
    del rows  # It is a copy of the parts' keys.
    by_measure = zip(*(part.hashes for part in parts), strict=True)
    hashes = [merge_lists(lists, targets, count, options) for lists in by_measure]
    return merged._replace(hashes=hashes, id_types=id_types, event_times=event_times)


def concatenate_groups(parts: Sequence[Groups]) -> Groups:
    by_measure = zip(*(part.hashes for part in parts), strict=True)
    return _concatenate_metadata(parts)._replace(hashes=list(map(concatenate_lists, by_measure)))


def concatenate_columns(tables: Sequence[Sequence[KeyColumn]]) -> list[KeyColumn]:
    return list(map(concatenate_column, zip(*tables, strict=True)))


def add_totals(groups: Groups, options: Options) -> Iterator[Groups]:
    """Yields the groups with their level, and then each level of totals, merged from the last."""
    key_length = len(groups.keys)
    for level in range(key_length, -1, -1):
        if level < key_length:
            dropped = [pa.nulls(groups.rows, LABEL)] * (key_length - level)
            groups = merge_groups([groups._replace(keys=[*groups.keys[:level], *dropped])], options)
        yield groups._replace(levels=np.full(groups.rows, level))


def merge_id_types(merged: Int64s, targets: Int64s, id_types: Int64s) -> None:
    """`merged[targets] |= id_types`. Few values occur, so this beats `np.bitwise_or.at`."""
    for bits in pa.array(id_types).unique().to_pylist():
        if bits:
            merged[targets[id_types == bits]] |= bits


def _concatenate_metadata(parts: Sequence[Groups]) -> Groups:
    """Concatenates every field but the hashes."""
    slices, segments, *keys = concatenate_columns([[x.slices, x.segments, *x.keys] for x in parts])
    fields = zip(*(part.optional_fields for part in parts), strict=True)
    present = ([column for column in field if column is not None] for field in fields)
    return Groups(slices, segments, keys, [], *(np.concatenate(x) if x else None for x in present))
