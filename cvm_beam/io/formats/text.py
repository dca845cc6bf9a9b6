"""A buffer over a text file, as UTF-8, that tracks the line number and the byte offset."""

import codecs
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cvm_beam.io import limits
from cvm_beam.io.errors import InputError
from cvm_beam.io.formats.base import Splits

NOT_UTF8 = "is not UTF-8: pass --encoding (encoding=) with the file's encoding, such as cp1252"
_DOS_END_OF_FILE = b"\x1a"
_SCAN_BYTES = 1 << 19  # Planning is sequential, and fastest on blocks that fit in the CPU's cache.


class ByteRange(NamedTuple):
    """A run of whole records. `end` is None for the last range, so a log may still grow."""

    start: int
    end: int | None
    first_line: int


class TextBuffer:
    """`data` is the text that has been read and not consumed. It starts at `offset`, on `line`.

    `is_final` tells whether it reaches the end of the file, or of the selected range.
    """

    def __init__(
        self, stream: Any, head: bytes, source: str, encoding: str | None, limit_records: bool
    ) -> None:
        """`head` has already been read from `stream`."""
        self.source, self._stream, self._limit_records = source, stream, limit_records
        self.encoding = codecs.lookup(encoding or "utf-8").name.removesuffix("-sig")
        if head.startswith(codecs.BOM_UTF8):
            self.encoding = "utf-8"
        self._decoder = codecs.getincrementaldecoder(self.encoding)()
        self._is_seekable = stream.seekable() and self.encoding == "utf-8"
        self.data, self.offset, self.line = b"", 0, 1
        self.end: int | None = None
        self.block_bytes = limits.TEXT_BLOCK_BYTES
        self._append_chunk(head)
        if self.data.startswith(codecs.BOM_UTF8):
            self.consume(len(codecs.BOM_UTF8))

    def _append_chunk(self, chunk: bytes) -> None:
        is_range_end = self.offset + len(self.data) + len(chunk) == self.end
        self.is_final = is_range_end or not self._stream.peek(1)
        if self.encoding != "utf-8":
            try:
                chunk = self._decoder.decode(chunk, self.is_final).encode()
            except UnicodeError as error:
                raise InputError(f"{self.source}: {error}; check --encoding (encoding=)") from None
        self.data += chunk.removesuffix(_DOS_END_OF_FILE) if self.is_final else chunk

    def select_range(self, byte_range: ByteRange) -> None:
        self._stream.seek(byte_range.start)
        self.offset, self.end, self.line = byte_range
        self.data, self.is_final = b"", False

    def read_more(self, size: int = 0) -> None:
        """Appends a block. Callers consume every complete record first, or are sampling."""
        if self.is_final:
            return
        if self._limit_records and len(self.data) > limits.MAX_RECORD_BYTES:
            raise InputError(
                f"{self.source}, line {self.line}: the record exceeds the limit of "
                f"{limits.MAX_RECORD_BYTES >> 20} MiB, or has a quote or bracket that is not closed"
            )
        size = size or max(self.block_bytes, len(self.data) // 2)
        if self._is_seekable:  # Reading an incomplete record again saves a copy of the block.
            self._stream.seek(self.offset)
            size, self.data = size + len(self.data), b""
        if self.end is not None:
            size = min(size, self.end - self.offset)
        self._append_chunk(self._stream.read(size))

    def read_blocks(self) -> Iterator[bytes]:
        """Yields `data` after each read. The caller consumes the complete records in it."""
        while self.data or not self.is_final:
            self.read_more()
            yield self.data

    def find_last_line_end(self) -> int:
        """Returns the length of the complete lines. A final CR may be the first half of a CRLF."""
        end = len(self.data) if self.is_final else self.data.rfind(b"\n") + 1
        return self.data.rfind(b"\r", end, -1) + 1 or end

    def consume(self, byte_count: int, line_count: int | None = None) -> None:
        self.line += count_lines(self.data, byte_count) if line_count is None else line_count
        self.offset += byte_count
        self.data = self.data[byte_count:]

    def create_line_finder(self) -> Callable[[int], int]:
        """Returns a function from an offset in the current `data` to its line number."""
        get_line_ends = functools.cache(functools.partial(find_line_ends, self.data))
        first_line = self.line
        return lambda offset: first_line + int(get_line_ends().searchsorted(offset))

    def plan_ranges(self, size: int, find_end: Callable[[], int | None]) -> Splits:
        """Divides the rest of a file of `size` bytes into ranges, and yields each with its size.

        `find_end` returns the end of the last complete record in `data`, or None if the rest of the
        file must be read in sequence.
        """
        split_bytes = max(limits.SPLIT_BYTES, size // limits.MAX_SPLIT_COUNT)
        start, line = self.offset, self.line
        while self._is_seekable and size - start > 1.5 * split_bytes:
            self.read_more(max(min(self.block_bytes, _SCAN_BYTES), len(self.data)))
            if self.is_final or (end := find_end()) is None:
                break
            self.consume(end)
            if self.offset - start >= split_bytes:
                yield ByteRange(start, self.offset, line), self.offset - start
                start, line = self.offset, self.line
        yield ByteRange(start, None, line), size - start


def _mark_line_ends(data: bytes, length: int | None = None) -> np.ndarray:
    codes = np.frombuffer(data, np.uint8)[:length]
    is_end: np.ndarray = codes == ord("\n")
    if b"\r" in data:
        is_carriage_return = codes == ord("\r")
        is_carriage_return[:-1] &= ~is_end[1:]
        is_end |= is_carriage_return
    return is_end


def count_lines(data: bytes, length: int | None = None) -> int:
    """Counts the line ends (LF, CRLF or CR) in the first `length` bytes."""
    return int(np.count_nonzero(_mark_line_ends(data, length)))


def find_line_ends(data: bytes, length: int | None = None) -> np.ndarray:
    """Returns the offset of the last byte of each line end."""
    return np.flatnonzero(_mark_line_ends(data, length))


def decode_for_display(raw: bytes) -> str:
    return raw.decode(errors="backslashreplace")
