"""Parses numbers and dates into a `Spelling` and an integer, to detect 007 beside 7.

Two spellings conflict if a column has one integer in both. Their `IntegerSet`s have a fixed size.
"""

import contextlib
import functools
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.normalization import TextScan, get_buffers, get_bytes
from cvm_beam.io.time_text import ORDERS, TimeParseError, parse_date
from cvm_beam.sketch.kernels import text_flags

_BITMAP_SIZE, _MAX_SET_SIZE = 1 << 17, 1 << 14
_SAMPLED_ROWS, _MAX_LENGTH = 16, 64
_NUMBER = (
    r"""^(?P<sign>-?)(?P<prefix>\+|[=b]?["']|[$€£¥₹] ?|(?:USD|EUR|GBP) )?(?P<padding>0*)"""
    r"(?P<whole>[1-9]\d{0,2}(?:(?:,\d\d)*(?P<separator>[,.' _"
    "\u2019"
    r"])\d{3})+|\d+)"
    r"(?:;?(?P<point>[.,])(?P<fraction>\d*?)(?P<zeros>0*))?"
    r"""(?P<suffix>["']| ?(?:[$€£¥₹%]|°[CF]?)"""
    r"| (?:[kmc]?m|[km]?[gl]|lbs?|oz|m?s|min|h|[kKMGT]B|[A-Z]{3}))?$"
)
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?, \d{4})($|[T ,]+\d\d?:)"
)
_POINT_GROUPED = r"^(0|-?[1-9]\d{0,2}(\.\d{3})*|\D*)$"  # A null marker has no digits.
_NUMBER_OR_DATE = f"{_NUMBER}|{_DATE}"
# A date's integer is its spreadsheet serial number, so that it also conflicts with that number.
_SERIAL_EPOCH = date(1899, 12, 30)

type Parsed = Iterator[tuple[Spelling, pa.Array, np.ndarray]]
"""Each spelling with its values and their integers."""


class Spelling(NamedTuple):
    """How a value is written. The default is an integer's plain digits.

    Attributes:
        style: All that the text has besides its significant digits.
        domain: Integers are compared only within one. For a number, it is its count of decimals.
        unit: A currency or a unit. $5 and €5 are two amounts, but either may be the same as 5.
        hint: "version" for a text such as 1.10, which is not the text 1.1 but may be the "float".
    """

    style: str = "#"
    domain: int | str = 0
    unit: str = ""
    hint: str = ""

    def may_conflict(self, other: Spelling) -> bool:
        is_version = {self.hint, other.hint} == {"version", ""}
        one, another = (x.style.removesuffix("0" * is_version) for x in (self, other))
        has_other_unit = len({self.unit, other.unit} - {""}) > 1
        return one != another and self.domain == other.domain and not has_other_unit


class IntegerSet(NamedTuple):
    """Two bit masks, which never miss a common integer but may report one wrongly in large sets.

    `residues` is of the integers modulo _BITMAP_SIZE, so it is exact for those of up to 5 digits.
    A set with longer ones has every bit (-1) past _MAX_SET_SIZE, and needs no more updates.
    `digit_counts` separates the padded from the plain range of ids that have a fixed width.
    """

    residues: int = 0
    digit_counts: int = 0

    def add(self, integers: np.ndarray) -> IntegerSet:
        residues, digit_counts = self
        least, most = int(integers.min()), int(integers.max())
        is_small = least >= 0 and most < _BITMAP_SIZE
        # It is enough to know that the set has every integer from `least` to `most`.
        if ~residues & ((2 << most) - (1 << least) if is_small else -1):
            bitmap = np.zeros(most + 1 if is_small else _BITMAP_SIZE, bool)
            bitmap[integers if is_small else integers & (_BITMAP_SIZE - 1)] = True
            residues |= int.from_bytes(np.packbits(bitmap, bitorder="little"), "little")
            residues = residues if is_small or residues.bit_count() < _MAX_SET_SIZE else -1
        sizes = integers if least >= 0 else np.abs(integers)
        first, last = (len(str(size)) for size in (max(least, 0), max(most, -least)))
        for count in range(first, last):
            low, high = 10 ** (count - 1) if count > 1 else 0, 10**count
            if not digit_counts >> count & 1 and ((sizes >= low) & (sizes < high)).any():
                digit_counts |= 1 << count
        return IntegerSet(residues, digit_counts | 1 << last)

    def union(self, other: IntegerSet) -> IntegerSet:
        return IntegerSet(self.residues | other.residues, self.digit_counts | other.digit_counts)

    def intersects(self, other: IntegerSet) -> bool:
        return bool(self.digit_counts & other.digit_counts and self.residues & other.residues)

    def may_contain(self, integers: np.ndarray) -> np.ndarray:
        packed = (self.residues % (1 << _BITMAP_SIZE)).to_bytes(_BITMAP_SIZE // 8, "little")
        bitmap = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
        digit_counts = 1 + (10 ** np.arange(1, 19)).searchsorted(np.abs(integers), side="right")
        return bitmap[integers & (_BITMAP_SIZE - 1)] & (self.digit_counts >> digit_counts) > 0


def is_mostly_typed(texts: pa.Array) -> bool:
    """Returns whether most of the first texts are numbers or dates."""
    sample = [text[:_MAX_LENGTH] for text in texts[:_SAMPLED_ROWS].to_pylist() if text]
    return 2 * len(list(filter(re.compile(_NUMBER_OR_DATE).match, sample))) > len(sample)


def has_point_separators(texts: pa.Array) -> bool:
    """Returns whether these are integers such as 950 and 1.200, as German spreadsheets write them.

    A program writes decimals either all with one scale, or all without trailing zeros.
    """
    if texts.type != pa.string() or ord(".") not in get_bytes(texts):
        return False
    return not any(
        pc.match_substring_regex(sample, _POINT_GROUPED).false_count
        for sample in (texts[:_SAMPLED_ROWS], texts)
    ) and all(
        pc.match_substring_regex(texts, evidence).true_count
        for evidence in (r"^-?[1-9]\d*$", r"\.\d\d0$", r"\.0*[1-9]")
    )


def parse_spellings(scan: TextScan, is_float: bool) -> Parsed:
    """Parses a column without nulls. In free text 5 and $5 differ, so only integers are parsed."""
    texts = scan.texts
    if scan.has_only_integers():
        yield Spelling(), texts, scan.integers
        return
    plain, padded = map(scan.find_rows, (text_flags.INTEGER, text_flags.PADDED_INTEGER))
    yield Spelling(), texts.take(plain), scan.integers[plain]
    widths = np.diff(get_buffers(texts)[1])[padded]
    for width in np.flatnonzero(np.bincount(widths)).tolist():
        rows = padded[widths == width]
        yield Spelling("0" * width), texts.take(rows), scan.integers[rows]
    if len(plain) + len(padded) == len(texts):
        return
    if is_mostly_typed(texts):
        others = texts.take(np.delete(np.arange(len(texts)), np.append(plain, padded))).unique()
        is_date = pc.match_substring_regex(others, _DATE)
        yield from _parse_numbers(others.filter(pc.invert(is_date)), is_float)
        yield from _parse_dates(others.filter(is_date))
    else:
        parsed = _parse_numbers(texts.take(scan.find_rows(text_flags.NUMBER)).unique(), is_float)
        yield from (each for each in parsed if not (each[0].domain or each[0].unit))


def _group_rows(*columns: pa.Array) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yields each distinct row of `columns` as text, with a mask of the rows that equal it."""
    labels = pc.binary_join_element_wise(*(x.cast(pa.string()) for x in columns), "|")
    encoded = labels.dictionary_encode()
    for index, label in enumerate(encoded.dictionary.to_pylist()):
        yield label.split("|"), encoded.indices.to_numpy() == index


def _parse_numbers(texts: pa.Array, is_float: bool) -> Parsed:
    if not len(texts := texts.filter(pc.less_equal(pc.binary_length(texts), _MAX_LENGTH))):
        return
    # Among amounts or versions such as 1.5, the text 1.250 is not 1250. A semicolon marks that.
    marked = texts
    for point in ("[.]", ","):
        evidence = rf"\d{point}(\d\d?|\d{{4,}})\D*$|(^\D*0|\d{{4}}){point}\d"
        if pc.match_substring_regex(texts, evidence).true_count:
            marked = pc.replace_substring_regex(marked, rf"^(\D*\d+)({point}\d{{3}}\D*)$", r"\1;\2")
    parts = pc.extract_regex(marked, _NUMBER)
    sign, prefix, padding, whole, separator, point, fraction, zeros, suffix = parts.flatten()
    digits = pc.replace_substring_regex(whole, r"\D", "")
    digits = pc.binary_join_element_wise(sign, digits, fraction, "")
    fits = pc.less_equal(pc.binary_length(digits), 18).fill_null(False)
    texts, integers = texts.filter(fits), digits.filter(fits).cast(pa.int64()).to_numpy()
    is_version = pc.and_(pc.equal(zeros, "0"), pc.is_in(fraction, pa.array(list("1234"))))
    columns = prefix, padding, separator, point, zeros, suffix, pc.binary_length(fraction)
    for label, mask in _group_rows(*(column.filter(fits) for column in (*columns, is_version))):
        prefix, padding, separator, point, zeros, suffix, decimals, is_version = label
        hint = "version" if is_version == "true" else "float" if is_float else ""
        style = f"{prefix}{padding}{separator}#{point}{zeros}{suffix}"
        spelling = Spelling(style, int(decimals), (prefix + suffix).strip("""+=b"' """), hint)
        yield spelling, texts.filter(mask), integers[mask]


def _parse_dates(texts: pa.Array) -> Parsed:
    """One time stands for all those after a date's midnight: a writer spells a day in one way."""
    days = pc.replace_substring_regex(texts, r"[T ,]+(0?[1-9]:|[12]\d:|0?0:[0:.]*[1-9]).*", " 1:")
    distinct = days.unique()
    examples = texts.take(pc.index_in(distinct, days)).to_pylist()
    groups = defaultdict(list)
    for day, example in zip(distinct.to_pylist(), examples, strict=True):
        for spelling, serial in _classify_date(day):
            groups[spelling].append((example, serial))
    for spelling, pairs in groups.items():
        values, serials = zip(*pairs, strict=True)
        yield spelling, pa.array(values), np.array(serials)


@functools.lru_cache(maxsize=1 << 16)
def _classify_date(text: str) -> list[tuple[Spelling, int]]:
    """01/02/2010 gives both of its readings in one spelling, so 02/01/2010 is no conflict."""
    _, day, time, _ = re.split(_DATE, text)
    serials = {}
    for order in ORDERS:
        with contextlib.suppress(TimeParseError):
            serials[order] = (parse_date(day, order) - _SERIAL_EPOCH).days
    is_padded, is_after_midnight = bool(re.search(r"\b0", day)), time == " 1:"
    style = f"date {re.sub(r'\d\d?', '#', day)} {is_padded} {bool(time)} {list(serials)}"
    return [(Spelling(style, "time" if is_after_midnight else 0), x) for x in {*serials.values()}]


def parse_legacy_spellings(texts: pa.Array, canonical: pa.Array) -> Parsed:
    """For texts under id rule 1, the integer is a checksum of their `canonical` text."""
    checksums = np.fromiter(map(zlib.crc32, canonical.cast(pa.binary()).to_pylist()), np.int64)
    extra_bytes = pc.subtract(pc.binary_length(texts), pc.binary_length(canonical))
    for label, mask in _group_rows(
        pc.equal(texts, canonical), pc.ascii_is_upper(texts), extra_bytes
    ):
        yield Spelling(str(label), "rule 1"), texts.filter(mask), checksums[mask]
