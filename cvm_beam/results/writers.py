"""One writer for each format of result file. Each takes blocks of rows, as Arrow tables."""

import gzip
import io
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from cvm_beam.results import text_format
from cvm_beam.results.schema import (
    SPELLINGS_KEY,
    Column,
    check_ids_are_unchanged,
    create_schema,
    split_table,
)
from cvm_beam.sketch.arrays import from_binary_array

FORMAT_BY_SUFFIX = {".csv": "csv", ".parquet": "parquet"}
FORMAT_BY_SUFFIX |= dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl")
_BUFFER_BYTES = 8 << 20  # Writing rows takes several times their size in memory.
_SAMPLE_ROWS = 8192


class Writer:
    """Buffers small blocks until they are worth a call to Arrow, or until `flush`."""

    def __init__(self, columns: Sequence[Column], file: BinaryIO, header: bool = True) -> None:
        self._columns, self._file, self._needs_header = columns, file, header
        self._pending: list[pa.Table] = []
        self._pending_bytes = 0

    def write(self, block: pa.Table) -> None:
        for piece in split_table(block, _BUFFER_BYTES):
            self._pending.append(piece)
            self._pending_bytes += piece.nbytes
            if self._pending_bytes >= _BUFFER_BYTES // 2:
                self._write_pending()

    def flush(self) -> None:
        """Makes the rows so far visible to a reader."""
        self._write_pending()
        self._file.flush()

    def finish(self) -> None:
        self._write_pending(is_last=True)
        self._file.flush()

    def _write_pending(self, is_last: bool = False) -> None:
        pending, self._pending, self._pending_bytes = self._pending, [], 0
        if self._needs_header and (pending or is_last):
            self._needs_header = False
            self._write_header()
        if pending:
            self._write_rows(pa.concat_tables(pending).combine_chunks())

    def _write_header(self) -> None:
        pass

    def _write_rows(self, block: pa.Table) -> None:
        raise NotImplementedError

    def _write_lines(self, lines: pa.Array) -> None:
        data, _ = from_binary_array(text_format.concatenate_texts(lines, "\n"), np.uint8)
        self._file.write(data.data)


class JsonLinesWriter(Writer):
    def _write_rows(self, block: pa.Table) -> None:
        self._write_lines(text_format.format_json_lines(block, self._columns))


class CsvWriter(Writer):
    def _write_header(self) -> None:
        header = ",".join(text_format.format_csv_cell(column.name) for column in self._columns)
        self._write_lines(pa.array([header], pa.large_string()))

    def _write_rows(self, block: pa.Table) -> None:
        check_ids_are_unchanged(block, self._columns, "the CSV file")
        self._write_lines(text_format.format_csv_lines(block, self._columns))


class _ParquetSink(io.RawIOBase):
    """After a failure, Arrow writes its footer when it is collected, and `file` may be closed."""

    def __init__(self, file: BinaryIO) -> None:
        self.file: BinaryIO | None = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        return len(data) if self.file is None or self.file.closed else self.file.write(data)


class ParquetWriter(Writer):
    def __init__(self, columns: Sequence[Column], file: BinaryIO, header: bool = True) -> None:
        super().__init__(columns, file, header)
        self._sink = _ParquetSink(file)
        self._parquet: Any = None

    def __del__(self) -> None:
        # An unfinished file must not get a footer, with which it would look whole.
        self._sink.file = None

    def finish(self) -> None:
        super().finish()
        if self._parquet is None:
            self._write_rows(create_schema(self._columns).empty_table())
        self._parquet.close()
        self._file.flush()

    def _write_rows(self, block: pa.Table) -> None:
        import pyarrow.parquet as pq

        if self._parquet is None:
            # Hashes do not compress, and neither they nor mostly distinct keys need a dictionary.
            names = [name for name, kind in self._columns if kind != "base64"]
            texts = (name for name in names if block[name].type == pa.string())
            repeated = [
                x for x in texts if len(block[x][:_SAMPLE_ROWS].unique()) <= _SAMPLE_ROWS // 4
            ]
            schema, metadata = create_schema(self._columns), block.schema.metadata or {}
            spellings = {key: text for key, text in metadata.items() if key == SPELLINGS_KEY}
            self._parquet = pq.ParquetWriter(
                self._sink,
                schema.with_metadata(schema.metadata | spellings),
                use_dictionary=repeated,
                write_statistics=names,
                compression=dict.fromkeys(names, "snappy"),
            )
        self._parquet.write_table(block)


WRITERS: dict[str, type[Writer]] = {
    "csv": CsvWriter,
    "jsonl": JsonLinesWriter,
    "parquet": ParquetWriter,
}


def split_suffix(path: str) -> tuple[str, str]:
    """Splits a path into its stem and suffixes, as in ("out/hours", ".csv.gz")."""
    stem, _ = os.path.splitext(path[:-3] if is_compressed(path) else path)
    return stem, path[len(stem) :]


def get_format(path: str, formats: Mapping[str, str] = FORMAT_BY_SUFFIX) -> str | None:
    return formats.get(split_suffix(path)[1].lower().removesuffix(".gz"))


def is_compressed(path: str) -> bool:
    return path.lower().endswith(".gz")


def open_compressor(file: BinaryIO, path: str) -> AbstractContextManager[Any]:
    """Wraps the file in gzip if its name ends in .gz."""
    return gzip.GzipFile("", "wb", 6, file, 0) if is_compressed(path) else nullcontext(file)
