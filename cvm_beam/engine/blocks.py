"""A block: groups as the bytes of one Arrow record batch.

A block holds no schema and no checksum. Only a `BlockFormat` that was made with the same arguments
can read it, so whoever stores a block must record beside it what was counted. The batch follows
a marker, except in the blocks of release 0.3.0, which lack the columns of value counts.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvm_beam.engine.groups import Groups
from cvm_beam.engine.keys import LABEL, sort_into_runs
from cvm_beam.engine.partial import decode_partials, encode_partials
from cvm_beam.engine.spec import CountSpec
from cvm_beam.sketch.column_format import pack_column, unpack_column
from cvm_beam.sketch.hash_lists import HashLists, concatenate_lists, fit_lists

_MARKER = b"counted\0"  # An Arrow message starts with 0xFF.


class BlockFormat:
    """`levels` and `event_times` say whether the groups have those fields.

    So does `id_types`, for a block that was written with another spec.
    """

    def __init__(
        self,
        spec: CountSpec,
        levels: bool = False,
        event_times: bool = False,
        id_types: bool | None = None,
    ) -> None:
        id_types = spec.id_types if id_types is None else id_types
        self._options = spec.options
        measures = range(len(spec.measures))
        self._keys = [f"key{index}" for index in range(len(spec.by))]
        self._levels = ["level"] * levels
        self._partials = [f"partial{index}" for index in measures]
        self._packed = [f"packed{index}" for index in measures if spec.options.compact]
        self._id_types = [f"id_types{index}" for index in measures if id_types]
        self._event_times = ["first_time", "last_time"] * event_times
        numbers = ["slice", "segment", *self._levels, *self._id_types, *self._event_times]
        self._value_counts = [[f"text_count{x}", f"other_count{x}"] for x in measures]
        self._legacy_schema = pa.schema(
            [(name, pa.int64()) for name in numbers]
            + [(name, LABEL) for name in self._keys]
            + [(name, pa.large_binary()) for name in (*self._partials, *self._packed)]
        )
        count_fields = [(name, pa.float32()) for names in self._value_counts for name in names]
        self._schema = pa.schema([*self._legacy_schema, *count_fields])

    def encode(self, groups: Groups) -> bytes:
        return _MARKER + self._to_batch(groups).serialize()

    def encode_each(
        self, groups: Groups, destinations: NDArray[np.integer]
    ) -> Iterator[tuple[int, bytes]]:
        """Gives a block for the groups that share each destination, with the row of one of them."""
        batch = self._to_batch(groups)
        order, runs = sort_into_runs(destinations)
        if len(runs) > 1:
            batch = batch.take(order)
        for start, end in runs:
            yield int(order[start]), _MARKER + batch.slice(start, end - start).serialize()

    def decode(self, blocks: Sequence[bytes]) -> Groups:
        """The groups of all these blocks, not yet merged with one another."""
        table = pa.Table.from_batches(list(map(self._read_batch, blocks)))
        table.validate(full=True)  # Kernels read the offsets without bounds checks.
        columns = {name: table[name].combine_chunks() for name in table.column_names}

        def stack_columns(names: list[str], dtype: type = np.int64) -> Any:
            return np.stack([columns[x] for x in names], axis=1, dtype=dtype) if names else None

        hashes = [decode_partials(columns[name], self._options) for name in self._partials]
        for index, name in enumerate(self._packed):
            hashes[index] = self._restore_long_lists(hashes[index], columns[name])
        for index, names in enumerate(self._value_counts):
            hashes[index] = hashes[index]._replace(value_counts=stack_columns(names, np.float64))
        return Groups(
            columns["slice"].to_numpy(),
            columns["segment"].to_numpy(),
            [columns[name] for name in self._keys],
            hashes,
            columns["level"].to_numpy() if self._levels else None,
            stack_columns(self._id_types),
            stack_columns(self._event_times),
        )

    def _read_batch(self, block: bytes) -> pa.RecordBatch:
        if block.startswith(_MARKER):
            return pa.ipc.read_record_batch(pa.py_buffer(block)[len(_MARKER) :], self._schema)
        batch = pa.ipc.read_record_batch(pa.py_buffer(block), self._legacy_schema)
        unknown = [pa.array(np.full(len(batch), np.inf, np.float32))] * 2 * len(self._value_counts)
        return pa.RecordBatch.from_arrays([*batch.columns, *unknown], schema=self._schema)

    def _to_batch(self, groups: Groups) -> pa.RecordBatch:
        columns = {"slice": groups.slices, "segment": groups.segments, "level": groups.levels}
        columns.update(zip(self._keys, groups.keys, strict=True))
        if groups.id_types is not None:
            columns.update(zip(self._id_types, groups.id_types.T, strict=True))
        if groups.event_times is not None:
            columns.update(zip(self._event_times, groups.event_times.T, strict=False))
        for index, hashes in enumerate(groups.hashes):
            counts = hashes.get_value_counts().T.astype(np.float32)
            columns.update(zip(self._value_counts[index], counts, strict=True))
            if self._packed:
                hashes, columns[self._packed[index]] = self._pack_long_lists(hashes)
            columns[self._partials[index]] = encode_partials(hashes)
        arrays = [columns[name] for name in self._schema.names]
        arrays = [np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x for x in arrays]
        return pa.RecordBatch.from_arrays(arrays, schema=self._schema)

    def _pack_long_lists(self, lists: HashLists) -> tuple[HashLists, pa.Array]:
        """Empties the lists that are no longer exact, and returns their compact states instead."""
        is_long = lists.find_inexact(self._options)
        long_lists = fit_lists(lists.take(np.flatnonzero(is_long)), self._options)
        indexes = pa.array(is_long.cumsum() - 1, mask=~is_long)
        short_lists = lists.take(np.arange(len(is_long)), lists.lengths * ~is_long)
        return short_lists, pack_column(long_lists, self._options).take(indexes)

    def _restore_long_lists(self, short_lists: HashLists, packed: pa.Array) -> HashLists:
        is_long = packed.is_valid().to_numpy(zero_copy_only=False)
        rows = np.where(is_long, len(is_long) + is_long.cumsum() - 1, np.arange(len(is_long)))
        long_lists = unpack_column(packed.drop_null(), self._options)
        return concatenate_lists([short_lists, long_lists]).take(rows)
