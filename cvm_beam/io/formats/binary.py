"""ORC files, Arrow's IPC files and streams, and Avro container files."""

import contextlib
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from cvm_beam.io.arrow_paths import resolve_paths
from cvm_beam.io.fields import Fields
from cvm_beam.io.formats.base import ArrowBatch, ArrowReader, FileBatch, FormatReader, number_rows
from cvm_beam.io.raw_batch import RawBatch, extract_records

_AVRO_BATCH_RECORDS = 8192  # Whole records are held as Python objects, including unused fields.


class OrcReader(ArrowReader):
    def __init__(self, file: Any, source: str) -> None:
        from pyarrow.orc import ORCFile

        self.source, self._file = source, ORCFile(file)
        self.schema = self._file.schema

    def read_arrow(self, columns: Sequence[str]) -> Iterator[ArrowBatch]:
        # Arrow's ORC reader would interpret a name with a dot as a nested field.
        selected = None if any("." in name for name in columns) else list(columns)
        return number_rows(self._file.read_stripe(x, selected) for x in range(self._file.nstripes))


class IpcReader(ArrowReader):
    def __init__(self, file: Any, source: str) -> None:
        self.source, self._file, self._is_stream = source, file, file.read(6) != b"ARROW1"
        self.schema = self._open_reader(None).schema

    def _open_reader(self, field_indexes: list[int] | None) -> Any:
        self._file.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=field_indexes)
        open_reader = pa.ipc.open_stream if self._is_stream else pa.ipc.open_file
        return open_reader(self._file, options=options)

    def read_arrow(self, columns: Sequence[str]) -> Iterator[ArrowBatch]:
        reader = self._open_reader([i for i, n in enumerate(self.schema.names) if n in columns])
        if not self._is_stream:
            reader = map(reader.get_batch, range(reader.num_record_batches))
        for batch in number_rows(reader):
            batch.data.validate(full=True)  # The buffers are used as stored, with no parser.
            yield batch


class AvroReader(FormatReader):
    def __init__(self, file: Any, source: str) -> None:
        import fastavro

        from cvm_beam.io import avro

        with _wrap_avro_errors():
            module = avro.select_reader(fastavro.reader(file).writer_schema)
            file.seek(0)
            reader = module.reader(file, handle_unicode_errors="surrogateescape")
        avro.guard_logical_types(reader.writer_schema)
        self.source, self.schema = source, avro.to_arrow_schema(reader.writer_schema)
        self._records = map(avro.to_record, reader)

    def check_columns(self, fields: Fields, names: Sequence[str]) -> None:
        resolve_paths(self.schema, fields, self.source, names)

    def read_batches(
        self, fields: Fields, names: Sequence[str], split: Any = None
    ) -> Iterator[FileBatch]:
        self.check_columns(fields, names)
        for batch in itertools.batched(self.read_records(), _AVRO_BATCH_RECORDS, strict=False):
            raw = RawBatch({"": pa.nulls(len(batch))})
            raw = extract_records([x for _, x in batch], fields, names=names) if names else raw

            def locate_record(index: int, batch: Any = batch) -> tuple[int, str]:
                return batch[index][0], json.dumps(batch[index][1], default=str)

            yield FileBatch(raw, locate_record, len(batch) * 1024)

    def read_records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        with _wrap_avro_errors():
            yield from enumerate(self._records, 1)


@contextlib.contextmanager
def _wrap_avro_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # fastavro's errors have no common base class.
        raise OSError(str(error) or "unexpected end of file") from None
