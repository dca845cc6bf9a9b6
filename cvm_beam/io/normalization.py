"""The canonical text of ids, keys and the cells that SQL sees, whatever format stored them.

This text is hashed, so it is a stored format: a change to it is a new `ID_RULE_VERSION`. Rule 1
is `normalize_legacy_column`, and rule 2 is `normalize_column`.
"""

import contextlib
import functools
import json
import math
import re
import unicodedata
import uuid
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.sketch.kernels import text_flags

ID_RULE_VERSION = 2
TEXT_TYPES = (pa.string(), pa.large_string())
NULL_MARKERS = (
    *(r"\N", r"\\N", "NULL", "null", "(null)", "(NULL)", "<null>", "<NULL>", "[NULL]", "ᴺᵁᴸᴸ"),
    *("NaN", "NaT", "<NA>", "<nil>", "#N/A", "#NULL!", "undefined", str(uuid.UUID(int=0))),
)
# Exporters write these for a null too, but only validation can tell whether they are one.
LIKELY_MARKERS = (
    *("None", "N/A", "n/a", "(none)", "(not set)", "[object Object]"),
    *("#VALUE!", "#REF!", "#NAME?", "#DIV/0!", "#NUM!", "(blank)"),
    # Excel translates those.
    *("#WERT!", "#BEZUG!", "(Leer)", "#VALEUR!", "(vide)", "#¡VALOR!", "#VALOR!", "#¡REF!"),
    *("#VALORE!", "#RIF!", "#WAARDE!", "#VERW!", "#N/D", "#N/B"),
)
POSSIBLE_MARKERS = ("NA", "#NV", "none", "nan", "nil", "-", "?", ".")  # Also names and codes.
_BOOLEANS = ("True", "TRUE", "False", "FALSE")
# Unicode white space, NUL, zero-width characters, direction marks and the byte-order mark.
_INVISIBLE_CHARACTERS = "\0\t\n\v\f\r \x85\xa0\u1680\u180e\u205f\u2060\u3000\ufeff" + "".join(
    map(chr, (*range(0x2000, 0x2010), *range(0x2028, 0x2030)))
)
_NO_BREAK_SPACES = "\xa0\u2007\u202f"
_FULL_WIDTH_NUMBER = "^[-\uff0d]?[.,\uff0e\uff0c0-9\uff10-\uff19]+$"
# Python writes these numbers without an exponent. With a larger one, a number may be rounded.
_SMALL_EXPONENT = r"^-?\d(\.\d+[eE][-+]?|[eE][-+])0*[0-4]$"
_UUID = r"^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$"
_ISO_TIMESTAMP = (
    r"^([12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:[.,](\d{1,9}))?"
    r"(Z| UTC| ?[+-]\d\d(?::?\d\d)?)?$"
)
# A point is no separator here, because 1.000 is how a decimal column writes 1.
_INTEGER = r"(?a)([-+]?\d{1,40})(?:\.0*)?|-?[1-9]\d{0,2}(?:(?:,\d\d)*[,' _\xa0\u202f\u2019]\d{3})+"
_WORD_LENGTHS = np.zeros(1 << 16, np.int64)
for _word in map(str.encode, (*NULL_MARKERS, *LIKELY_MARKERS, *POSSIBLE_MARKERS, *_BOOLEANS)):
    _WORD_LENGTHS[_word[0] << 8 | _word[-1]] |= 1 << len(_word)


class TextScan:
    """A string column and its `text_flags`, computed at first use. WORD is a marker or boolean."""

    def __init__(self, texts: pa.Array) -> None:
        self.texts = texts
        self.integers = np.empty(len(texts), np.int64)
        self._flags = np.empty(len(texts), np.uint16)

    @functools.cached_property
    def _union(self) -> int:
        data, offsets = get_buffers(self.texts)
        return text_flags.scan_texts(data, offsets, _WORD_LENGTHS, self._flags, self.integers)

    def has_flag(self, flag: int) -> bool:
        return bool(self._union & flag)

    def has_only_integers(self) -> bool:
        return self.has_flag(text_flags.INTEGER) and bool((self._flags & text_flags.INTEGER).all())

    def has_exponents(self) -> bool:
        """A quick test, which may also be true of other texts with the letter e."""
        return self.has_flag(text_flags.NUMBER) and bool((get_bytes(self.texts) | 32 == 101).any())

    def find_rows(self, flag: int, pattern: str | None = None) -> np.ndarray:
        """Returns the rows that have `flag`, and match `pattern`."""
        if not self.has_flag(flag):
            return np.empty(0, np.int64)
        rows = np.flatnonzero((self._flags & flag) != 0)
        if pattern is None:
            return rows
        return rows[to_mask(pc.match_substring_regex(self.texts.take(rows), pattern))]


def normalize_column(
    column: pa.Array,
    nulls: tuple[str, ...] = (),
    not_null: tuple[str, ...] = (),
    timestamps: bool = True,
) -> TextScan:
    """Applies id rule 2 to a column of any scalar type. Clean text is returned without a copy.

    Without `timestamps`, ISO 8601 text keeps its spelling, which SQL's text functions need.
    """
    column = to_plain(column)
    scan = TextScan(to_text(_format_uuid_bytes(column)))
    if column.type in TEXT_TYPES and get_bytes(scan.texts).max(initial=0) >= 0x80:
        scan = TextScan(_fold_lookalikes(trim_text(scan.texts)))
    elif column.type in TEXT_TYPES and scan.has_flag(text_flags.UNTRIMMED):
        scan = TextScan(trim_text(scan.texts))
    # The text of a number, a boolean or a time is canonical already.
    texts = scan.texts if pa.types.is_primitive(column.type) else _apply_rules(scan, timestamps)
    if nulls:
        texts = remove_markers(texts, _normalize_markers(nulls, timestamps))
    if len(rows := scan.find_rows(text_flags.WORD | text_flags.EMPTY)):
        markers = pa.array(["", *(marker for marker in NULL_MARKERS if marker not in not_null)])
        rows = rows[to_mask(pc.is_in(scan.texts.take(rows), markers))]
        texts = _replace_rows(texts, rows, lambda found: pa.nulls(len(found), pa.string()))
    return scan if texts is scan.texts else TextScan(texts)


def normalize_text(
    column: pa.Array,
    nulls: tuple[str, ...] = (),
    not_null: tuple[str, ...] = (),
    timestamps: bool = True,
) -> pa.Array:
    return normalize_column(column, nulls, not_null, timestamps).texts


def normalize_legacy_column(column: pa.Array, nulls: tuple[str, ...] = ()) -> pa.Array:
    """Applies id rule 1. Bytes are never trimmed, since a binary id may end in any byte."""
    texts = to_text(column := to_plain(column))
    texts = pc.ascii_trim(_compose_accents(texts), " ") if column.type in TEXT_TYPES else texts
    numbers = [strip_zero_fraction(text) for text in nulls if re.fullmatch(r"-?\d+(\.0+)?", text)]
    floats = (number + zeros for number in numbers for zeros in ("", ".0", ".00"))
    return remove_markers(texts, ("", *nulls, *floats))


def trim_text(texts: pa.Array) -> pa.Array:
    """Trims a text column and applies Unicode NFC, but keeps each value's spelling."""
    return pc.utf8_trim(_compose_accents(to_text(texts)), _INVISIBLE_CHARACTERS)


def _compose_accents(texts: pa.Array) -> pa.Array:
    # No character below U+0300, whose first byte is CC, takes part in a decomposed accent.
    data = get_bytes(texts)
    if data.max(initial=0) < 0xCC or unicodedata.is_normalized("NFC", data.tobytes().decode()):
        return texts
    return _map_distinct(texts, lambda text: unicodedata.normalize("NFC", text))


def _fold_lookalikes(texts: pa.Array) -> pa.Array:
    """Replaces no-break spaces, and numbers in full-width digits, by their ASCII forms."""
    raw = get_bytes(texts).tobytes()
    if any(space.encode() in raw for space in _NO_BREAK_SPACES):
        texts = pc.replace_substring_regex(texts, f"[{_NO_BREAK_SPACES}]", " ")
    if "\uff10".encode()[:2] not in raw:
        return texts
    masks = (pc.match_substring_regex(texts, x) for x in (_FULL_WIDTH_NUMBER, "[\uff10-\uff19]"))
    return pc.if_else(pc.and_(*masks), pc.utf8_normalize(texts, "NFKC"), texts)


def _apply_rules(scan: TextScan, timestamps: bool) -> pa.Array:
    """Each rule is a flag that selects candidates, a pattern that decides, and a conversion."""
    has_upper_case = scan.has_flag(text_flags.UUID) and (get_bytes(scan.texts) - 65).min() < 6
    texts = scan.texts
    for flag, pattern, convert in (
        (text_flags.NUMBER * scan.has_exponents(), _SMALL_EXPONENT, _expand_exponents),
        (text_flags.WORD, "^(True|TRUE|False|FALSE)$", pc.ascii_lower),
        (text_flags.ZERO_FRACTION, r"^-?(0|[1-9][0-9]*)\.0+$", _strip_zero_fractions),
        (text_flags.TIMESTAMP * timestamps, _ISO_TIMESTAMP, _format_iso_timestamps),
        (text_flags.UUID * bool(has_upper_case), _UUID, pc.ascii_lower),
    ):
        if scan.has_flag(flag):
            texts = _replace_rows(texts, scan.find_rows(flag, pattern), convert)
    return texts


def _replace_rows(
    column: pa.Array, rows: np.ndarray, convert: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    if not len(rows):
        return column
    mask = np.zeros(len(column), bool)
    mask[rows] = True
    return pc.replace_with_mask(column, mask, convert(column.take(rows)))


def _strip_zero_fractions(texts: pa.Array) -> pa.Array:
    whole = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
    return pc.if_else(pc.equal(whole, "-0"), "0", whole)


def _expand_exponents(texts: pa.Array) -> pa.Array:
    trimmed = pc.replace_substring_regex(texts, r"(\.\d*?)0+([eE])", r"\1\2")
    return _map_distinct(trimmed, lambda text: format_value(Decimal(text)))


def _format_iso_timestamps(texts: pa.Array) -> pa.Array:
    for zone in ("UTC", None):
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:1].cast(pa.timestamp("us", zone))  # Arrow is slow to fail on a whole column.
            return to_text(texts.cast(pa.timestamp("us", zone)))
    return _map_distinct(texts, _format_iso_timestamp)


def _format_iso_timestamp(text: str) -> str:
    _, seconds, fraction, offset, _ = re.split(_ISO_TIMESTAMP, text)
    try:
        value = datetime.fromisoformat(seconds + (offset or "").strip().replace("UTC", "Z"))
    except ValueError:
        return text
    fraction = f".{fraction or ''}".rstrip("0").rstrip(".")
    return f"{str(format_value(value)).removesuffix('Z')}{fraction}{'Z' if offset else ''}"


@functools.cache
def _normalize_markers(nulls: tuple[str, ...], timestamps: bool) -> tuple[str, ...]:
    """A marker applies in every spelling: pandas turns -999 into -999.0."""
    return tuple(normalize_text(pa.array(nulls), (), NULL_MARKERS, timestamps).to_pylist())


def remove_markers(column: pa.Array, markers: tuple[str, ...]) -> pa.Array:
    """Returns the column, in its own type, with nulls where its text is one of `markers`."""
    if not markers or (pa.types.is_nested(column.type) and not pa.types.is_union(column.type)):
        return column
    is_marker = pc.is_in(to_text(column), pa.array(markers, pa.string()), skip_nulls=True)
    return set_nulls(column, to_mask(is_marker)) if is_marker.true_count else column


def _format_uuid_bytes(column: pa.Array) -> pa.Array:
    """Replaces each value of 16 bytes that is not printable text by the text of that UUID."""
    if column.type not in (pa.binary(), pa.large_binary(), pa.binary(16)):
        return column
    column = column.cast(pa.binary())
    rows = np.flatnonzero(to_mask(pc.equal(pc.binary_length(column), 16)))
    values = get_bytes(column.take(rows)).reshape(-1, 16)
    is_uuid = ((values < 0x20) | (values > 0xF4)).any(axis=1)
    for index in np.flatnonzero(~is_uuid & (values >= 0x80).any(axis=1)):
        is_uuid[index] = not is_utf8(values[index].tobytes())
    return _replace_rows(column, rows[is_uuid], _format_uuids)


def _format_uuids(values: pa.Array) -> pa.Array:
    digits = np.frombuffer(get_bytes(values).tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    texts = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))
    return pa.array(texts.view("S36").ravel(), pa.binary())


def _map_distinct(texts: pa.Array, convert: Callable[[str], Any], to: Any = "string") -> pa.Array:
    encoded = texts.dictionary_encode()
    return pa.array(map(convert, encoded.dictionary.to_pylist()), to).take(encoded.indices)


def to_text(column: pa.Array) -> pa.Array:
    """Formats each value as `format_value` does."""
    data_type = column.type
    if data_type == pa.string():
        return column
    if isinstance(data_type, pa.BaseExtensionType):
        if data_type.extension_name != "arrow.uuid":
            return to_text(column.storage)
        rows = np.flatnonzero(to_mask(column.is_valid()))
        return to_text(_replace_rows(column.storage.cast(pa.binary()), rows, _format_uuids))
    if pa.types.is_timestamp(data_type) or pa.types.is_time(data_type):
        has_zone = getattr(data_type, "tz", None) is not None
        texts = (column.view(pa.timestamp(data_type.unit)) if has_zone else column).cast("string")
        if data_type.unit != "s":
            texts = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
        texts = pc.replace_substring(texts, " ", "T")
        return pc.binary_join_element_wise(texts, "Z", "") if has_zone else texts
    if pa.types.is_floating(data_type):
        column = column.cast(pa.float64())
        is_whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 1e16))
        if pc.all(pc.or_(is_whole, pc.is_nan(column))).as_py():
            return pc.if_else(is_whole, column, None).cast(pa.int64()).cast(pa.string())
    elif pa.types.is_duration(data_type):
        return column.view(pa.int64()).cast(pa.string())
    elif not (pa.types.is_union(data_type) or (pa.types.is_decimal(data_type) and data_type.scale)):
        # The cast fails for bytes that are not UTF-8.
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return column.cast(pa.string())
    return pa.array(map(format_value, column.to_pylist()), pa.string())


def format_value(value: object) -> str | None:
    """Returns the text of one typed value."""
    match value:
        case None | str():
            return value
        case bool():
            return "true" if value else "false"
        case float() if math.isnan(value):
            return None
        case float():
            return strip_zero_fraction(repr(value).replace("inf", "Infinity"))
        case Decimal():
            return strip_zero_fraction(format(value, "f"))
        case bytes():
            return value.decode() if is_utf8(value) else "0x" + value.hex()
        case datetime() if value.tzinfo is not None:
            return f"{format_value(value.astimezone(UTC).replace(tzinfo=None))}Z"
        case datetime() | time():
            return value.isoformat(timespec="microseconds").rstrip("0").rstrip(".")
        case int() | date() | timedelta() | uuid.UUID():
            return str(value)
    raise TypeError(f"a value of type {type(value).__name__} cannot be formatted as text")


def strip_zero_fraction(number: str) -> str:
    if match := re.fullmatch(r"(-?\d+)(?:\.0+)?", number):
        return "0" if match[1] == "-0" else match[1]
    return number


def format_key(key: object) -> str | None:
    """Keys are text in every format, so that results from any of them roll up together."""
    if isinstance(key, list | tuple | dict):
        return json.dumps(key, default=str, ensure_ascii=False, separators=(",", ":"))
    return format_value(key)


def format_keys(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    if is_dictionary_text(column) or column.type == pa.string():
        return column
    if pa.types.is_nested((column := to_plain(column)).type):
        return pa.array(map(format_key, column.to_pylist()), pa.string())
    return to_text(column)


def parse_integers(column: pa.Array) -> pa.Array:
    """Converts a column to int64, for `--ids integer`. A value that is no int64 gives a null."""
    if pa.types.is_signed_integer(column.type):
        return column.cast(pa.int64())
    texts = to_text(column)
    if pc.all(pc.ascii_is_decimal(texts), min_count=0).as_py():  # Arrow would read 0x10 too.
        with contextlib.suppress(pa.ArrowInvalid):
            return texts.cast(pa.int64())
    return _map_distinct(texts, _parse_integer, pa.int64())


def _parse_integer(text: str) -> int | None:
    if not (match := re.fullmatch(_INTEGER, text)):
        return None
    number = int(match[1] or re.sub(r"[^-0-9]", "", text)[:40])
    return number if -(2**63) <= number < 2**63 else None


def is_dictionary_text(column: pa.Array | pa.ChunkedArray) -> bool:
    return pa.types.is_dictionary(column.type) and column.type.value_type == pa.string()


def is_utf8(data: bytes) -> bool:
    return data.isascii() or data.decode(errors="ignore").encode() == data


def get_buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Returns the data and the offsets of a string or binary column."""
    if not len(texts):
        return np.empty(0, np.uint8), np.zeros(1, np.int32)
    _, offsets, data = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return np.frombuffer(data or b"", np.uint8), offsets


def get_bytes(texts: pa.Array) -> np.ndarray:
    data, offsets = get_buffers(texts)
    return data[offsets[0] : offsets[-1]]


def to_mask(booleans: pa.Array) -> np.ndarray:
    filled = booleans.fill_null(False) if booleans.null_count else booleans
    return filled.to_numpy(zero_copy_only=False)


def to_plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Returns the column as one array, with no chunks, dictionary encoding or views."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        return to_plain(column.dictionary).take(column.indices)
    if column.type == pa.binary_view():
        return column.cast(pa.binary())
    return column.cast(pa.string()) if column.type == pa.string_view() else column


def set_nulls(column: pa.Array, mask: np.ndarray) -> pa.Array:
    """Returns the column with nulls where `mask` is true, whatever its type."""
    return column.take(pa.array(np.arange(len(column)), mask=mask))
