"""SketchTable: a sketch for every slice of time, key and measure that has been seen."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.engine.group_index import GroupIndex, grow_array
from cvm_beam.engine.groups import Groups, merge_id_types
from cvm_beam.engine.hash_buffer import HashBuffer, ValueBuffer
from cvm_beam.engine.spec import CountSpec
from cvm_beam.engine.window_plan import plan_windows
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.hashing.columns import Column, DecimalText, TupleColumns, hash_column
from cvm_beam.sketch.hashing.values import NULL

type Columns = Mapping[str, Any]
"""Arrow arrays by name. A column that is only counted may be a list of Python values."""


class RowTimes(NamedTuple):
    """Each field has an item for each row of a batch, or one item for all its rows.

    See `Groups` for their meaning. Every batch of a table must give the same fields.
    """

    slices: Int64s
    segments: Int64s | None = None
    event_times: Int64s | None = None


class ValueCounts(NamedTuple):
    """How many values were hashed, duplicates included, and how many nulls were skipped."""

    values: int = 0
    nulls: int = 0


class SketchTable:
    """Counts batches of columns, in memory that grows with the number of groups and not of rows.

    The contract:

    - The results depend only on the set of rows that went in. Batches and merges may come in any
      order, and any of them may come twice.
    - Each result has the same bytes as the sketch that `CutoffCombineFn` builds from the same
      values.
    - Groups may be merged only with those of an equal spec, and a block is read with the spec that
      wrote it.
    - One thread at a time may use a table. See `SharedTable`.
    - A table never empties itself. A caller that must bound its memory checks `is_full` after
      each `add`, and passes what `drain` returns to a shuffle.
    """

    def __init__(self, spec: CountSpec) -> None:
        self.spec = spec
        self._plan = plan_windows(spec)
        self._clear()

    @property
    def is_full(self) -> bool:
        byte_count = self._index.nbytes + sum(buffer.nbytes for buffer in self._buffers)
        return 2 * byte_count >= self.spec.limits.table_bytes

    def add(self, table: pa.Table) -> ValueCounts:
        """Adds rows that have the spec's columns. Times are microsecond timestamps, never null."""
        spec, values, nulls = self.spec, 0, 0
        for batch in table.to_batches(spec.limits.batch_rows):
            if not len(batch):
                continue
            times = np.zeros(1, np.int64)
            if spec.time is not None:
                times = batch[spec.time].view(pa.int64()).to_numpy()
            event_times = times if self._plan.needs_event_times else None
            row_times = RowTimes(self._plan.get_slices(times), event_times=event_times)
            counts = self.add_rows(batch, [batch[name] for name in spec.by], row_times)
            values, nulls = values + counts.values, nulls + counts.nulls
        return ValueCounts(values, nulls)

    def add_rows(self, columns: Columns, keys: Sequence[pa.Array], times: RowTimes) -> ValueCounts:
        """As `add`, for a caller that computes the keys and the slices itself.

        There must be at least one row. See `keys.to_labels` for the types that `keys` may have.
        """
        row_count = len(columns[self.spec.measures[0].columns[0]])
        numbers = [np.broadcast_to(x, row_count) for x in times[:2] if x is not None]
        previous_count = len(self._index)
        groups = self._index.add([*numbers, *keys])
        if times.event_times is not None:
            self._update_event_times(groups, times.event_times, previous_count)
        for index, measure in enumerate(self.spec.measures):
            if measure.id_types is not None:
                self._id_types[index] = grow_array(self._id_types[index], len(self._index))
                merge_id_types(self._id_types[index], groups, np.asarray(columns[measure.id_types]))
        return self._add_hashes(columns, groups)

    def drain(self) -> Groups | None:
        """Empties the table. Returns its groups, by slice of time, or None if it had none."""
        if not (count := len(self._index)):
            return None
        slices, *keys = self._index.get_columns()
        has_segments = len(keys) > len(self.spec.by)
        segments = keys.pop(0) if has_segments else np.broadcast_to(np.int64(0), count)
        id_types = _stack_prefixes(self._id_types, count) if self.spec.id_types else None
        event_times, buffers = _stack_prefixes(self._event_times, count), self._buffers
        self._clear()
        lists = [buffer.finish() for buffer in buffers]
        return Groups(slices, segments, keys, lists, None, id_types, event_times)

    def _clear(self) -> None:
        spec = self.spec
        buffer_class = ValueBuffer if spec.options.keep_values else HashBuffer
        self._index = GroupIndex()
        self._buffers = [buffer_class(spec.options, spec.limits) for _ in spec.measures]
        self._id_types = [np.empty(0, np.int64) for _ in spec.measures]
        self._event_times: list[Int64s] = []

    def _update_event_times(self, groups: Int64s, times: Int64s, previous_count: int) -> None:
        new_groups = slice(previous_count, len(self._index))
        arrays = self._event_times or [np.empty(0, np.int64), np.empty(0, np.int64)]
        firsts, lasts = self._event_times = [grow_array(x, new_groups.stop) for x in arrays]
        firsts[new_groups], lasts[new_groups] = 2**63 - 1, -(2**63)
        np.minimum.at(firsts, groups, np.broadcast_to(times, len(groups)))
        np.maximum.at(lasts, groups, np.broadcast_to(times, len(groups)))

    def _add_hashes(self, columns: Columns, groups: Int64s) -> ValueCounts:
        measures, value_count, null_count = self.spec.measures, 0, 0
        # Measures that count the same columns share the work of hashing them.
        for names in dict.fromkeys(measure.columns for measure in measures):
            parts = [self._as_id_column(columns[name]) for name in names]
            values = TupleColumns(parts) if len(parts) > 1 else parts[0]
            hashes = hash_column(values, self.spec.options.hash_seed)
            nulls = int(np.count_nonzero(hashes == np.uint64(NULL)))
            value_count, null_count = value_count + len(hashes) - nulls, null_count + nulls
            for measure, buffer in zip(measures, self._buffers, strict=True):
                if measure.columns == names:
                    selected = hashes
                    if measure.mask is not None:
                        mask = columns[measure.mask].to_numpy(zero_copy_only=False)
                        selected = np.where(mask, hashes, np.uint64(NULL))
                    buffer.add(groups, selected, len(self._index), values)
        return ValueCounts(value_count, null_count)

    def _as_id_column(self, column: Any) -> Column:
        is_text = self.spec.integers_as_text and isinstance(column, pa.Array)
        return DecimalText(column) if is_text and pa.types.is_integer(column.type) else column


def _stack_prefixes(arrays: list[Int64s], length: int) -> Int64s | None:
    return np.column_stack([array[:length] for array in arrays]) if arrays else None
