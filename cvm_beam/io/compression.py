"""Streaming decompression. Beam's own would accept a truncated file as complete."""

import contextlib
import io
import lzma
import re
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa

from cvm_beam.io import limits

_CODEC_BY_MAGIC = {
    rb"\x1f\x8b|\x78[\x9c\xda]": "gzip",  # Arrow's gzip codec also reads zlib.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bz2",
    rb"(?s)\xfd7zXZ\x00|\x5d\x00\x00..(\xff{8}|.{5}\x00{3})": "xz",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"\xff\x06\x00\x00sNaPpY": "framed snappy",
    # A file that was decompressed in transit may have kept its suffix.
    rb"PAR1|ORC|Obj\x01|[\t\r\n -~]{16}|[\t\r\n -~]*\z": "",
}
# These formats have no reliable magic number.
_CODEC_BY_SUFFIX = {"br": "brotli", "deflate": "gzip", "zlib": "gzip"}
_CODEC_BY_SUFFIX |= {"snappy": "Hadoop snappy", "lz4": "Hadoop lz4"}
_MAX_SNAPPY_RATIO = 22  # Its densest element expands 3 bytes to 64.
_LZ4_FRAME_HEADER = b"\x04\x22\x4d\x18\x60\x70\x73"


@contextlib.contextmanager
def open_decompressed(file: Any, name: str) -> Iterator[Any]:
    """Opens a stream of the content of `file`, which is `file` itself if it is uncompressed."""
    head = file.read(32)
    file.seek(0)
    codecs = (codec for magic, codec in _CODEC_BY_MAGIC.items() if re.match(magic, head))
    if codec := next(codecs, _CODEC_BY_SUFFIX.get(name.rpartition(".")[2].lower())):
        # Decompressors read little at a time, and each read of a remote file is a request.
        with io.BufferedReader(file, 1 << 20) as buffered:
            yield io.BufferedReader(_DecompressedStream(buffered, codec))
    else:
        yield file


def decompress_snappy(block: bytes) -> bytes:
    """Decompresses one raw block. Its declared size is checked before it is allocated."""
    size = 0  # The leading varint.
    for index, byte in enumerate(block[:5]):
        size |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            break
    if size > _MAX_SNAPPY_RATIO * len(block):
        raise ValueError(f"a snappy block of {len(block)} bytes cannot expand to {size}")
    return bytes(pa.decompress(block, _check_block_size(size), "snappy", asbytes=True))


class _DecompressedStream(io.RawIOBase):
    def __init__(self, file: IO[bytes], codec: str) -> None:
        self._codec, self._chunks, self._pending = codec, _decompress(file, codec), io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            if not (count := self._pending.readinto(buffer)):
                self._pending = io.BytesIO(next(filter(None, self._chunks), b""))
            return count or self._pending.readinto(buffer)
        except (EOFError, OSError, ValueError, lzma.LZMAError) as error:
            raise ValueError(f"cannot decompress the file as {self._codec}: {error}") from None


def _decompress(file: IO[bytes], codec: str) -> Iterator[bytes]:
    if codec == "framed snappy":
        while chunk_type := file.read(1):
            size = int.from_bytes(_read_exactly(file, 3), "little")
            body = _read_exactly(file, size)[4:]  # The first four bytes are a checksum.
            if chunk_type[0] < 2:
                yield body if chunk_type[0] else decompress_snappy(body)
            elif chunk_type[0] < 0x80:
                raise ValueError(f"chunk type {chunk_type[0]} is reserved")
    elif codec.startswith("Hadoop"):
        # A block is its uncompressed size, then chunks that each start with their compressed size.
        while header := file.read(4):
            remaining = int.from_bytes(header + _read_exactly(file, 4 - len(header)))
            while remaining > 0:
                chunk = _read_exactly(file, int.from_bytes(_read_exactly(file, 4)))
                data = decompress_snappy(chunk) if "snappy" in codec else _decompress_lz4(chunk)
                if not 0 < len(data) <= remaining:
                    raise ValueError(f"a chunk has {len(data)} bytes, expected 1 to {remaining}")
                remaining -= len(data)
                yield data
    else:
        with lzma.open(file) if codec == "xz" else pa.CompressedInputStream(file, codec) as stream:
            yield stream.read(1 << 16)  # A caller may need only the header.
            yield from iter(lambda: stream.read(1 << 20), b"")


def _decompress_lz4(chunk: bytes) -> bytes:
    """Hadoop stores no uncompressed size for a chunk, so this wraps it in an LZ4 frame."""
    frame = _LZ4_FRAME_HEADER + len(chunk).to_bytes(4, "little") + chunk + bytes(4)
    return bytes(pa.CompressedInputStream(pa.BufferReader(frame), "lz4").read())


def _check_block_size(size: int) -> int:
    if size > limits.MAX_RECORD_BYTES:
        raise ValueError(f"a block of {size} bytes exceeds the limit of {limits.MAX_RECORD_BYTES}")
    return size


def _read_exactly(file: IO[bytes], count: int) -> bytes:
    if len(data := file.read(_check_block_size(count))) < count:
        raise EOFError("unexpected end of file")
    return data
