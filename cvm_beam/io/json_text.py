"""Parses one JSON value with the standard library, and keeps the text of its numbers."""

import contextlib
import functools
import json
import re
from typing import Any, NamedTuple

import numpy as np

from cvm_beam.io import limits
from cvm_beam.io.errors import quote_value
from cvm_beam.io.normalization import is_utf8

# Where an object or an array is required, these texts mean null. PHP writes {} as [].
NOTHING = ("", "null", "[]")
_BOM = b"\xef\xbb\xbf"
# An indented line continues the previous one, so an inner object is never taken for a record.
_LINE = re.compile(rb"[^\n]+(?:\n[ \t\r}][^\n]*)*")
_OBJECT_ON_NEXT_LINE = re.compile(rb"\}[ \t\r]*\n\s*\{")
_WHITE_SPACE = re.compile(rb"\s*")
_ITEM_SEPARATOR = re.compile(rb"\s*(?:,\s*+(?!\])|(?=\]))")


class Number(str):
    """A JSON number as it was written."""


class InvalidJson(NamedTuple):
    """Stands for text that begins as JSON does, but cannot be parsed."""

    cause: str


_CONSTANTS = {"Infinity": Number("Infinity"), "-Infinity": Number("-Infinity")}  # NaN is null.
_DECODER = json.JSONDecoder(
    parse_int=Number, parse_float=Number, parse_constant=_CONSTANTS.get, strict=False
)


def parse_json(raw: bytes, not_utf8: str = "is not UTF-8") -> Any:
    """Parses one value, or raises ValueError. Bytes that are not UTF-8 become lone surrogates."""
    if len(raw) > limits.MAX_RECORD_BYTES:
        raise ValueError(limits.describe_size_limit())
    if len(raw) > limits.MAX_NESTING and is_too_deep(raw):
        raise ValueError(f"the record is nested deeper than the limit of {limits.MAX_NESTING}")
    try:
        return _DECODER.decode(raw.removeprefix(_BOM).decode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        problem = error.msg.removesuffix(" at").removesuffix(" starting")
        problem = f"{problem[0].lower()}{problem[1:]} at character {error.pos + 1}"
        if not is_utf8(raw):
            problem += f"; it {not_utf8}"
        raise ValueError(f"not valid JSON: {problem}") from None


def parse_object(raw: bytes, not_utf8: str = "is not UTF-8") -> dict[str, Any]:
    """Like `parse_json`, but also raises ValueError for a value that is not an object."""
    if not isinstance(value := parse_json(raw, not_utf8), dict):
        text = raw.removeprefix(_BOM).strip().decode(errors="surrogateescape")
        raise ValueError(f"not a JSON object: {quote_value(text)}")
    return value


def decode(value: Any, openers: str = "{[") -> Any:
    """Parses a text that begins with one of `openers`, and returns any other value as it is."""
    if type(value) is str and value.lstrip().startswith(tuple(openers)):
        return _parse_cached(value.encode(errors="surrogatepass"))
    if type(value) is bytes and value.lstrip().startswith(tuple(map(str.encode, openers))):
        return _parse_cached(value)
    return value


@functools.lru_cache(maxsize=4)  # Each name that leads into a text decodes it again.
def _parse_cached(raw: bytes) -> Any:
    try:
        return parse_json(raw)
    except ValueError as error:
        return InvalidJson(str(error))


def find_brackets(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Returns the offsets of the brackets outside strings, and +1 or -1 for each."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    codes = np.frombuffer(data, np.uint8)
    braces = codes | 0x20  # Folds [ and ] into { and }.
    offsets = np.flatnonzero((braces == ord("{")) | (braces == ord("}")))
    offsets = offsets[np.searchsorted(np.flatnonzero(codes == ord('"')), offsets) % 2 == 0]
    return offsets, np.where(braces[offsets] == ord("{"), 1, -1)


def is_too_deep(raw: bytes) -> bool:
    if raw.count(b"{") + raw.count(b"[") <= limits.MAX_NESTING:
        return False
    return bool(np.cumsum(find_brackets(raw)[1]).max(initial=0) > limits.MAX_NESTING)


def split_values(data: bytes) -> list[bytes]:
    """Returns the items of an array, or the values that follow one another in `data`.

    Text that is not valid is split at line ends, so that a bad line takes no other with it.
    """
    if len(data) > limits.MAX_RECORD_BYTES:
        return [data]
    data = data.removeprefix(_BOM).strip()
    if data.startswith(b"["):
        spans, end = _scan_values(data, 1, _ITEM_SEPARATOR)
        return [data[start:stop] for start, stop in spans] if data[end:] == b"]" else [data]
    spans, end = _scan_values(data, 0, _WHITE_SPACE)
    if not spans and not _OBJECT_ON_NEXT_LINE.search(data):
        return [data]
    bad_lines = (line for line in _LINE.findall(data, end) if line.strip())
    return [*(data[start:stop] for start, stop in spans), *bad_lines]


def _scan_values(
    data: bytes, offset: int, separator: re.Pattern[bytes]
) -> tuple[list[tuple[int, int]], int]:
    """Returns the spans of the valid values from `offset`, and the offset at which they end."""
    text, spans = data.decode("latin-1"), []  # A character's index is then that of its byte.
    match = _WHITE_SPACE.match(data, offset)
    with contextlib.suppress(ValueError, RecursionError):
        while match:
            offset = match.end()
            end = _DECODER.raw_decode(text, offset)[1]
            spans.append((offset, end))
            match, offset = separator.match(data, end), end
    return spans, offset
