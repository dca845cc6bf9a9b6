"""SharedTable: a whole count in one process, which all of its threads add to."""

import threading
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from cvm_beam.engine.counts import CountBatch, estimate_groups
from cvm_beam.engine.groups import LABEL_WEIGHT, Groups, add_totals, merge_groups
from cvm_beam.engine.keys import partition_hash, sort_into_runs, to_labels
from cvm_beam.engine.sketch_table import SketchTable
from cvm_beam.engine.spec import CountSpec
from cvm_beam.engine.window_plan import plan_windows
from cvm_beam.sketch.arrays import Bytes
from cvm_beam.sketch.threads import map_on_threads, release_memory

_MAX_SHARD_COUNT = 64
_MERGE_SHARD_COUNT = 8


class SharedTable:
    """With few keys, each thread fills its own `SketchTable`, and those are merged at the end.

    With many, that would store and merge most keys once for each thread. Rows are then split by
    key among tables that have a lock each, and no merge is needed. The first batch decides.
    """

    def __init__(self, spec: CountSpec) -> None:
        self._spec, self._row_count, self._lock = spec, 0, threading.Lock()
        self._shard_count = 0
        self._tables: dict[object, tuple[SketchTable, threading.Lock]] = {}  # By shard or thread.

    def add(self, rows: pa.Table) -> None:
        """As `SketchTable.add`, from any thread."""
        if not len(rows):
            return
        with self._lock:
            if not self._row_count and self._spec.by:
                sample = self._get_labels(rows[: self._spec.limits.sampled_rows])
                key_count = len(pa.array(partition_hash(sample)).unique())
                if 2 * key_count > self._spec.limits.sampled_rows:
                    self._shard_count = min(2 * pa.cpu_count(), _MAX_SHARD_COUNT)
            self._row_count += len(rows)
        parts = self._split_rows(rows) or {threading.current_thread(): rows}
        while parts:
            with self._lock:
                for key in parts.keys() - self._tables.keys():
                    self._tables[key] = SketchTable(self._spec), threading.Lock()
            key = min(parts, key=lambda key: self._tables[key][1].locked())
            table, lock = self._tables[key]
            with lock:
                table.add(parts.pop(key))

    def compute_results(self) -> Iterator[CountBatch]:
        """Empties the tables, and yields what `compute_results` does."""
        spec, tables = self._spec, [table for table, _ in self._tables.values()]
        release_memory(self._row_count)
        if spec.totals or not tables or not all(isinstance(key, int) for key in self._tables):
            parts = map_on_threads(SketchTable.drain, tables, self._row_count)
            yield from compute_results(parts, spec)
        else:
            for batches in map_on_threads(
                lambda table: _estimate_windows([table.drain()], spec), tables, self._row_count
            ):
                release_memory(self._row_count)
                yield from batches

    def _split_rows(self, rows: pa.Table) -> dict[object, pa.Table]:
        """Returns each shard's rows, or nothing if they go into this thread's table."""
        if not self._shard_count:
            return {}
        shards = _assign_shards(self._get_labels(rows), self._shard_count)
        order, runs = sort_into_runs(shards)
        try:
            rows = rows.take(order)
        except pa.ArrowNotImplementedError:  # A native id has nested views, or is run-end encoded.
            return {}
        return {int(shards[order[start]]): rows[start:end] for start, end in runs}

    def _get_labels(self, rows: pa.Table) -> list[pa.Array]:
        return [to_labels(rows[name].combine_chunks()) for name in self._spec.by]


def compute_results(drained: Iterable[Groups | None], spec: CountSpec) -> Iterator[CountBatch]:
    """From what tables drained, one row for each window, key, level and measure, in any order.

    A large merge is split by key among threads, so that only part of it is copied at a time.
    """
    parts = [part for part in drained if part is not None]
    if not parts and spec.windows is None and not spec.by:  # As in SQL, an empty input counts 0.
        table = SketchTable(spec)
        table.add(spec.create_null_row())
        parts = list(filter(None, [table.drain()]))
    weight = sum(int(part.weights.sum()) for part in parts)
    if weight < LABEL_WEIGHT * spec.limits.sharded_groups or spec.totals or not spec.by:
        yield from _estimate_windows(parts, spec)
        return
    shards = [(part, _assign_shards(part.keys, _MERGE_SHARD_COUNT)) for part in parts]

    def estimate_shard(shard: int) -> list[CountBatch]:
        return _estimate_windows([x.take(np.flatnonzero(of == shard)) for x, of in shards], spec)

    for batches in map_on_threads(estimate_shard, range(_MERGE_SHARD_COUNT), weight):
        yield from batches


def _assign_shards(keys: Sequence[pa.Array], shard_count: int) -> Bytes:
    return ((partition_hash(keys) >> 32) * shard_count >> 32).astype(np.uint8)


def _estimate_windows(drained: Iterable[Groups | None], spec: CountSpec) -> list[CountBatch]:
    if not (parts := [part for part in drained if part is not None and part.rows]):
        return []
    levels: Iterable[list[Groups]] = [parts]
    if spec.totals:
        levels = ([x] for x in add_totals(merge_groups(parts, spec.options), spec.options))
    merged = (groups for level in levels for groups in plan_windows(spec).merge_windows(level))
    return [batch for groups in merged for batch in estimate_groups(groups, spec)]
