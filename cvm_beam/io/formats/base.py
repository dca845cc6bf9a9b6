"""What the readers of all formats have in common."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from cvm_beam.io import limits
from cvm_beam.io.arrow_paths import extract_columns, format_row, resolve_paths
from cvm_beam.io.fields import Fields
from cvm_beam.io.raw_batch import RawBatch

type RowLocator = Callable[[int], tuple[int, str]]
"""Maps a row's index in its batch to its line or row number and its text. It may be slow."""

type Splits = Iterator[tuple[Any, int]]
"""The parts of a file that can be read independently, each with its size in bytes."""


class FileBatch(NamedTuple):
    """`retained_bytes` estimates the memory that `locate` keeps alive."""

    raw: RawBatch
    locate: RowLocator
    retained_bytes: int = 0


class ArrowBatch(NamedTuple):
    """Columns under the file's own names. A row that has a cause is a placeholder."""

    data: pa.RecordBatch
    causes: Mapping[int, str]
    locate: RowLocator
    retained_bytes: int = 0


class FormatReader:
    """Reads one open file, once. `names` is always those of `fields.names` that the file stores.

    `source` is the file's name in messages, and `unit` is what a row's number counts.
    """

    source: str
    schema: pa.Schema
    unit = "row"

    def get_column_names(self) -> list[str]:
        return list(self.schema.names)

    def check_columns(self, fields: Fields, names: Sequence[str]) -> None:
        resolve_paths(self.schema, fields, self.source, names)

    def plan_splits(self, fields: Fields, names: Sequence[str], size: int) -> Splits:
        """Yields nothing if the format cannot be split. It may scan the file as it goes."""
        return iter(())

    def read_batches(
        self, fields: Fields, names: Sequence[str], split: Any = None
    ) -> Iterator[FileBatch]:
        """Reads the whole file, or one split. With no `names`, a batch has one unnamed column."""
        raise NotImplementedError

    def read_records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields each record with its line or row number. An ArrowReader has no records."""
        raise NotImplementedError


class ArrowReader(FormatReader):
    """A format that is decoded to Arrow columns."""

    def read_arrow(self, columns: Sequence[str]) -> Iterator[ArrowBatch]:
        """Reads these top-level columns."""
        raise NotImplementedError

    def read_batches(
        self, fields: Fields, names: Sequence[str], split: Any = None
    ) -> Iterator[FileBatch]:
        for batch in self._read_names(fields, names, split):
            raw = RawBatch({"": pa.nulls(len(batch.data))})
            raw = extract_columns(batch.data, fields, self.source, names) if names else raw
            raw = raw._replace(causes={**raw.causes, **batch.causes})
            yield FileBatch(raw, batch.locate, batch.retained_bytes)

    def _read_names(self, fields: Fields, names: Sequence[str], split: Any) -> Iterator[ArrowBatch]:
        paths = resolve_paths(self.schema, fields, self.source, names)
        columns = list(dict.fromkeys(path[0] for path in paths.values()))
        return self.read_arrow(columns or self.schema.names[:1])


def number_rows(batches: Iterable[pa.RecordBatch], first_row: int = 1) -> Iterator[ArrowBatch]:
    """Also slices large batches."""
    for batch in batches:
        for start in range(0, len(batch), limits.BATCH_ROWS):
            data = (
                batch if len(batch) <= limits.BATCH_ROWS else batch.slice(start, limits.BATCH_ROWS)
            )
            yield ArrowBatch(data, {}, _create_locator(data, first_row + start))
        first_row += len(batch)


def _create_locator(data: pa.RecordBatch, first_row: int) -> RowLocator:
    return lambda row: (
        first_row + row,
        format_row(dict(zip(data.schema.names, data, strict=True)), row),
    )
