"""What a table of sketches counts, and how much it holds at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from cvm_beam.sketch.options import Options
from cvm_beam.sketch.settings import Settings
from cvm_beam.windows.kinds import SessionGap, Windows


class MeasureColumns(NamedTuple):
    """The columns whose values a measure counts, in the rows where the column `mask` is true.

    The column `id_types` has bits that say what each row's id is hashed as, or 0 if it has none.
    """

    columns: tuple[str, ...]
    mask: str | None = None
    id_types: str | None = None


class Limits(NamedTuple):
    """These trade memory for speed. No count depends on them.

    Attributes:
        batch_rows: Rows that are hashed at a time. Arrow reads Parquet in chunks of this size.
        pending_bytes: A table collects at least this much before it merges.
        table_bytes: A table is full once it holds half of this, since merging needs as much again.
        shuffled_bytes: After a shuffle, blocks are collected until there is this much to merge.
        sharded_groups: From this many groups on, the final merge is split by key among threads.
        max_window_hashes: Hashes that are copied into overlapping windows at a time.
        sampled_rows: A `SharedTable` is sharded if most of this many first rows have distinct keys.
    """

    batch_rows: int = 1 << 17
    pending_bytes: int = 1 << 19
    table_bytes: int = 1 << 27
    shuffled_bytes: int = 1 << 24
    sharded_groups: int = 1 << 18
    max_window_hashes: int = 1 << 22
    sampled_rows: int = 1 << 15


DEFAULT_LIMITS = Limits()


@dataclass(frozen=True)
class CountSpec:
    """A count over columns that have been read and cleaned already.

    Attributes:
        settings: The sketch's options, the confidence, and whether results keep their sketches.
        measures: One sketch is kept for each, in every window and key.
        by: The key's columns.
        time: The column of event times.
        windows: The windows for those times, or None to count over all time.
        totals: Also count over each shorter prefix of the key.
        integers_as_text: An integer in a counted Arrow column is hashed as its decimal text.
        limits: See `Limits`.
    """

    settings: Settings
    measures: Sequence[MeasureColumns]
    by: Sequence[str] = ()
    time: str | None = None
    windows: Windows | SessionGap | None = None
    totals: bool = False
    integers_as_text: bool = False
    limits: Limits = DEFAULT_LIMITS

    @property
    def options(self) -> Options:
        return self.settings.options

    @property
    def id_types(self) -> bool:
        """Whether each group records the union of its rows' `MeasureColumns.id_types`."""
        return self.measures[0].id_types is not None

    def create_null_row(self) -> pa.Table:
        """Returns a row with no id. Without keys or windows, it makes an empty input count 0."""
        columns: dict[str | None, object] = {}
        for measure in self.measures:
            columns |= dict.fromkeys(measure.columns, pa.nulls(1, pa.string()))
            columns |= {measure.mask: [False], measure.id_types: [0]}
        return pa.table({name: column for name, column in columns.items() if name is not None})
