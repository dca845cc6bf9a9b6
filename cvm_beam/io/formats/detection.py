"""Opens a file: decompresses it, identifies its format, and creates that format's reader."""

import contextlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from cvm_beam.io import limits, names
from cvm_beam.io.compression import open_decompressed
from cvm_beam.io.file_options import FORMATS, FileOptions
from cvm_beam.io.filesystem import is_remote, open_version, wrap_read_errors
from cvm_beam.io.formats.base import FormatReader
from cvm_beam.io.formats.binary import AvroReader, IpcReader, OrcReader
from cvm_beam.io.formats.csv import CsvReader
from cvm_beam.io.formats.csv_header import read_header
from cvm_beam.io.formats.json import JsonReader
from cvm_beam.io.formats.parquet import ParquetReader
from cvm_beam.io.formats.text import TextBuffer
from cvm_beam.io.listing import InputFile

_SUFFIX = r"\.(\w+)(?:\.(?:gz|gzip|zst|zstd|bz2|xz|lzma|lz4|br|snappy|sz|deflate|zlib))*\z"
_FORMAT_BY_SUFFIX = {name: name for name in FORMATS} | {"ndjson": "jsonl", "json": "jsonl"}
_FORMAT_BY_SUFFIX |= {"tab": "tsv", "pq": "parquet", "arrows": "arrow", "feather": "arrow"}
_BINARY_FORMATS = {
    "parquet": rb"PAR1\x15",
    "avro": rb"Obj\x01",
    "orc": rb"(?s)ORC.{0,509}[\0\x02-\x08]",  # A header may start with ORCID.
    "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff",
}
_UNSUPPORTED_FORMATS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a workbook: unpack it, or save it as CSV",
    rb"(?s)7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|.{99}\0.{157}ustar": "an archive: unpack it",
    rb"\x89LZO\0|\x1f\x9d": "compressed with LZO or LZW: use gzip or zstd",
    rb"SEQ\x06|FEA1|SQLite format 3\0": "a Hadoop, Feather 1 or SQLite file: export it as Parquet",
}
_MAX_PREFETCHED_FILE_BYTES, _MAX_PREFETCH_BYTES, _PREFETCH_THREADS = 1 << 20, 64 << 20, 8
_prefetches: dict[InputFile, Future[bytes]] = {}


class OpenFile:
    """An open file. `format` is one of FORMATS, or "empty" if it has no bytes.

    With `is_result`, the file may have any format under any suffix, a binary format inside
    compression, and records of any size, as a stored result may.
    """

    def __init__(
        self, file: InputFile, options: FileOptions, stack: contextlib.ExitStack, is_result: bool
    ) -> None:
        self._file, self._options, self._stack = file, options, stack
        self._stored = stack.enter_context(_open_stored(file))
        self._stream = stack.enter_context(open_decompressed(self._stored, file.name))
        self.is_compressed = self._stream is not self._stored
        head = self._stream.read(limits.HEAD_BYTES)
        self.format = _detect_format(
            head[:512], "" if is_result else get_suffix(file.name), options
        )
        self.buffer: TextBuffer | None = None
        if self.format in _BINARY_FORMATS:
            if self.is_compressed and not is_result:
                raise ValueError(f"{self.format} must not be compressed: unpack it")
            if self.is_compressed:
                copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                copy.write(head)
                shutil.copyfileobj(self._stream, copy)
                self._stream = copy
            stack.enter_context(_wrap_library_errors(self.format))
        elif head:
            self.buffer = TextBuffer(self._stream, head, file.name, options.encoding, not is_result)
            if is_remote(file.path) and not self.is_compressed:  # Each block is a request.
                self.buffer.block_bytes = limits.BLOCK_BYTES
            if self.format == "text":
                has_header = not (options.no_header or options.columns)
                is_json = has_header and re.match(rb"\s*(\{|\[\s*[{\]])", self.buffer.data)
                self.format = "jsonl" if is_json else "csv"

    def create_reader(self, required: Sequence[str] = ()) -> FormatReader | None:
        """Returns None if the file has no rows. The names in `required` identify a CSV header."""
        file, stream = self._file, self._stream
        if self.format == "empty":
            return None
        if self.buffer is not None:
            required = [name for name in required if not names.matches(name, list(file.partitions))]
            if self.format == "jsonl":
                return JsonReader(self.buffer, required)
            delimiter = b"\t" if self.format == "tsv" else b","
            header = read_header(self.buffer, required, self._options, delimiter)
            return CsvReader(self.buffer, header) if header else None
        stream.seek(0)
        if self.format == "avro":
            return AvroReader(stream, file.name)
        if not (self.is_compressed or is_remote(file.path)):  # Arrow reads this without the GIL.
            stream = self._stack.enter_context(pa.OSFile(file.path))
        if self.format != "parquet":
            return (OrcReader if self.format == "orc" else IpcReader)(stream, file.name)
        schema = pa.ipc.read_schema(pa.py_buffer(file.table_schema)) if file.table_schema else ()
        table_fields = [x for x in schema if x.name not in dict(file.logged_partitions)]
        return ParquetReader(stream, file.name, table_fields, file if file.version else None)

    def get_position(self) -> int:
        """Returns the offset that a text reader has reached in the stored bytes."""
        try:
            return int(self._stored.tell())
        except OSError, ValueError:  # A decompressor on another thread closes the file at its end.
            return self._file.size


@contextlib.contextmanager
def open_file(file: InputFile, options: FileOptions, is_result: bool = False) -> Iterator[OpenFile]:
    with wrap_read_errors(file.name), contextlib.ExitStack() as stack:
        yield OpenFile(file, options, stack, is_result)


def read_bytes(file: InputFile, count: int = -1) -> bytes:
    """Returns the first `count` decompressed bytes of a file, or all of them."""
    with (
        wrap_read_errors(file.name),
        _open_stored(file) as stored,
        open_decompressed(stored, file.name) as stream,
    ):
        return bytes(stream.read(count))


def get_suffix(name: str) -> str:
    """Returns the file name's suffix in lower case, before any that names a compression codec."""
    return match[1] if (match := re.search(_SUFFIX, name.lower())) else ""


@contextlib.contextmanager
def prefetch_files(files: Iterable[InputFile]) -> Iterator[None]:
    """Downloads the small remote files concurrently, ahead of `open_file`."""
    pool, submitted, byte_count = ThreadPoolExecutor(_PREFETCH_THREADS), [], 0
    try:
        for file in files:
            is_small = file.size <= min(
                _MAX_PREFETCHED_FILE_BYTES, _MAX_PREFETCH_BYTES - byte_count
            )
            if is_small and is_remote(file.path) and file not in _prefetches:
                _prefetches[file] = pool.submit(_download_file, file)
                byte_count += file.size
                submitted.append(file)
        yield
    finally:
        for file in submitted:
            _prefetches.pop(file, None)
        # Another thread may be waiting for one of these downloads, so none is cancelled.
        pool.shutdown(wait=False)


def _download_file(file: InputFile) -> bytes:
    with open_version(file.path, file.size, file.version) as stream:
        return bytes(stream.read())


def _open_stored(file: InputFile) -> contextlib.AbstractContextManager[Any]:
    if (prefetch := _prefetches.get(file)) is not None:
        return io.BufferedReader(io.BytesIO(prefetch.result()))
    return open_version(file.path, file.size, file.version)


@contextlib.contextmanager
def _wrap_library_errors(format_name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        hint = "; Arrow reads ORC times only from 1677 to 2262: convert the file to Parquet"
        hint *= format_name == "orc" and "out of range for nanosecond" in str(error)
        label = "ORC" if format_name == "orc" else format_name.title()
        raise ValueError(f"cannot be read as {label}: {error}{hint}") from None


def _detect_format(head: bytes, suffix: str, options: FileOptions) -> str:
    """Returns "text" if the file is CSV or JSON and its suffix does not say which."""
    if not head:
        return "empty"
    for magic, description in _UNSUPPORTED_FORMATS.items():
        if re.match(magic, head):
            raise ValueError(f"this is {description}")
    by_magic = (name for name, magic in _BINARY_FORMATS.items() if re.match(magic, head))
    format_name = options.format or next(by_magic, _FORMAT_BY_SUFFIX.get(suffix, "text"))
    controls = re.findall(rb"[\0\x02-\x08\x0e-\x19]", head)
    is_binary = len(set(controls)) >= 3 and 40 * len(controls) > len(head)
    is_binary |= head.startswith((b"\xff\xfe", b"\xfe\xff")) or 3 * head.count(0) > len(head)
    if is_binary and not options.encoding and format_name not in _BINARY_FORMATS:
        raise ValueError(
            "this is not UTF-8 text or a supported binary format: if it is text, pass its "
            "--encoding (encoding=), such as utf-16"
        )
    return format_name
