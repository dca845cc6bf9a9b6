"""Sketches in the cells of a table: as bytes, or in any of the text encodings that tools write."""

import binascii
import codecs
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.normalization import to_plain
from cvm_beam.results.codes import Encoded
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import create_empty_sketch, get_options
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.byte_format import has_sketch_magic
from cvm_beam.sketch.column import ArraySketchColumn, SketchColumn, SketchRowError
from cvm_beam.sketch.options import Options

_HEXADECIMAL = re.compile(r"(?:\\x|0x)?([0-9a-fA-F]+)")


def to_binary(cells: pa.Array) -> pa.Array:
    """Returns each cell's bytes, which are empty for a null. Raises SketchRowError."""
    if pa.types.is_null(cells.type) or "binary" in str(cells.type):
        return cells.cast(pa.large_binary()).fill_null(b"")
    decoded = []
    try:
        for cell in cells.to_pylist():
            decoded.append(b"" if cell is None else _decode_text(cell))
    except TypeError, ValueError:
        cause = "the sketch is not base64 or hexadecimal text, or is truncated"
        raise SketchRowError(cause, len(decoded)) from None
    return pa.array(decoded, pa.large_binary())


def _decode_text(text: str) -> bytes:
    if match := _HEXADECIMAL.fullmatch(text):  # Pinot, or PostgreSQL with its prefix.
        return bytes.fromhex(match[1])
    if (is_quoted := text[:2] in ("b'", 'b"')) or "\\" in text:
        # DuckDB writes bytes with escapes, and pandas adds Python's quotes.
        escaped = text[2:-1] if is_quoted else text
        return codecs.decode(escaped.encode("ascii"), "unicode_escape").encode("latin-1")
    return binascii.a2b_base64(text.strip('"'), strict_mode=True)  # Druid prints a JSON string.


def decode_sketches(
    cells: pa.Array, seed: int | None = None, size: int | None = None
) -> tuple[Int64s, SketchColumn]:
    """Returns the indexes of the cells that are not null, and their sketches, ours or Theta.

    Sketches that are larger than `size` shrink to it.
    """

    def read_sketch(data: bytes) -> Sketch:
        if has_sketch_magic(data):
            return Sketch.from_bytes(data)
        return Sketch.from_theta(data, seed=seed, size=size)

    cells = to_binary(to_plain(cells))
    present = np.flatnonzero(pc.binary_length(cells).to_numpy())
    try:
        cells = cells if len(present) == len(cells) else cells.take(present)
        column = SketchColumn.from_bytes(cells, read_sketch)
    except SketchRowError as error:
        raise SketchRowError(str(error), present[error.row]) from None
    if size is None or all(each.size <= size for each in get_sketch_options(column).values):
        return present, column
    sketches = column.to_sketches()
    resized = [x | create_empty_sketch(get_options(x)._replace(size=size)) for x in sketches]
    return present, SketchColumn.from_sketches(resized)


def get_sketch_options(column: SketchColumn) -> Encoded[Options]:
    if isinstance(column, ArraySketchColumn):
        return Encoded(np.zeros(len(column), np.int64), [column.options])
    return Encoded(np.arange(len(column)), column.to_sketches()).map(get_options)
