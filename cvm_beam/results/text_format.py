"""Rows as lines of CSV or JSON, in which a key is only ever text."""

import base64
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.results.schema import Column, format_times

# What a spreadsheet would evaluate, or CSV would take for a null. Apostrophes already in front
# of such text count as part of it, which makes the escape reversible.
_FORMULA = re.compile(r"'*(?:\Z|[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\A[\s\ufeff]|\s\Z')
# Text that matches needs no escaping. Arrow tests a whole column at once, which is much faster.
_PLAIN = r"^[A-Za-z0-9_./]([A-Za-z0-9_./:@ +-]*[A-Za-z0-9_./])?$"


def escape_formula(key: str | None) -> str:
    """Returns a key's CSV cell, with an apostrophe before it if a spreadsheet would evaluate it."""
    if key is None:
        return ""
    if _FORMULA.match(key) and not _NEGATIVE_NUMBER.fullmatch(key):
        return f"'{key}"
    return key


def unescape_formula(cell: str) -> str | None:
    """Reverses `escape_formula`."""
    if not cell:
        return None
    return cell[1:] if cell[0] == "'" and escape_formula(cell[1:]) == cell else cell


def unescape_column(cells: pa.Array) -> pa.Array:
    """`unescape_formula` for a column of CSV cells."""
    if pa.types.is_null(cells.type):
        return cells
    is_special = pc.or_(pc.starts_with(cells, "'"), pc.equal(cells, "")).fill_null(False)
    unescaped = pa.array(map(unescape_formula, cells.filter(is_special).to_pylist()), cells.type)
    return pc.replace_with_mask(cells, is_special, unescaped) if len(unescaped) else cells


def format_csv_cell(key: str) -> str:
    cell = escape_formula(key)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def format_json(row: Mapping[str, Any] | str) -> str:
    """Returns JSON on one line. Control characters are escaped, and other non-ASCII text is not."""
    line = json.dumps(row, ensure_ascii=False, separators=(",", ":"))
    if line.isprintable():
        return line
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in line)


def format_csv_lines(block: pa.Table, columns: Sequence[Column]) -> pa.Array:
    cells = (_format_cells(block[name], kind, "", format_csv_cell) for name, kind in columns)
    return concatenate_texts(*(column.fill_null("") for column in cells), separator=",")


def format_json_lines(block: pa.Table, columns: Sequence[Column]) -> pa.Array:
    pieces: list[Any] = []
    for name, kind in columns:
        before = ("," if pieces else "{") + format_json(name) + ":"
        pieces += [before, _format_cells(block[name], kind, '"', format_json).fill_null("null")]
    return concatenate_texts(*pieces, "}")


def _format_cells(
    cells: pa.ChunkedArray, kind: str, quote: str, escape: Callable[[str], str]
) -> pa.Array:
    if kind in ("count", "flag", "level", "index"):
        return cells.cast(pa.string())
    if kind == "ratio":
        return _map_cells(cells, repr)
    if kind == "base64":
        return concatenate_texts(quote, _map_cells(cells, base64.b64encode), quote)
    if kind == "time":
        return concatenate_texts(quote, format_times(cells), quote)
    texts = cells.combine_chunks().cast(pa.large_string())
    is_special = pc.invert(pc.match_substring_regex(texts, _PLAIN)).fill_null(False)
    special = texts.filter(is_special).dictionary_encode()
    escaped = _map_cells(special.dictionary, escape).take(special.indices)
    return pc.replace_with_mask(concatenate_texts(quote, texts, quote), is_special, escaped)


def _map_cells(cells: Any, format_cell: Callable[[Any], Any]) -> pa.Array:
    texts = [None if cell is None else format_cell(cell) for cell in cells.to_pylist()]
    return pa.array(texts, pa.large_string())


def concatenate_texts(*pieces: Any, separator: str = "") -> pa.Array:
    large = (
        (pa.scalar(piece) if isinstance(piece, str) else piece).cast(pa.large_string())
        for piece in (*pieces, separator)
    )
    joined = pc.binary_join_element_wise(*large)
    return joined.combine_chunks() if isinstance(joined, pa.ChunkedArray) else joined
