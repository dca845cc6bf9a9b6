"""Detects input that has two readings with different counts, and warns where every count is right.

A `Validator` sees every counted row of one part of the input, and gives an `Ambiguity` for a row as
soon as it has the evidence. It keeps that evidence as `Finding`s, which `Findings` merges with
those of the other parts in any order.
"""

import difflib
import itertools
import json
import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import normalization, spellings
from cvm_beam.io.errors import Ambiguity, InputError, quote_value
from cvm_beam.io.fields import Fields
from cvm_beam.io.names import create_missing_error
from cvm_beam.io.normalization import LIKELY_MARKERS, POSSIBLE_MARKERS, TextScan, to_mask, to_plain
from cvm_beam.io.spellings import IntegerSet, Spelling, has_point_separators
from cvm_beam.sketch.kernels.text_flags import INTEGER, NUMBER, PADDED_INTEGER, WORD

_LOG = logging.getLogger(__name__)
_SPELLING, _MARKER, _KEYS, _PRESENT, _ABSENT, _FIELDS = range(6)
_SAMPLED_ROWS, _SAMPLED_KEYS = 32, 1024
# A stream fails after this many records without a field, or fewer if they have a similar name.
MAX_ABSENT_ROWS, MAX_MISSPELLED_ROWS = 1000, 20
_MARKERS = (*LIKELY_MARKERS, *POSSIBLE_MARKERS)
# A hexadecimal id such as 12e45 has neither a point nor a plus sign.
_SCIENTIFIC_NOTATION = r"^-?[1-9]([.,]\d+[eE]\+?|[eE]\+)0*([5-9]|[1-3]\d)$"
_MANTISSA_BITS = {16: 11, 32: 24, 64: 53}
_MARKER_CAUSE = (
    "{1!r} in {0!r} may be a null or an id: pass --null {1!r} (null={1!r}) to skip it, or "
    "--not-null {1!r} (not_null={1!r}) to count it"
)
_ROUNDING_CAUSE = (
    "{1} in {0!r} {2}, so different ids may have been rounded to one: export the column again as "
    "text or integers, or pass --ids native (ids='native') to count it as it is"
)
_SEPARATOR_CAUSE = (
    "the point of {1} in {0!r} may separate thousands: pass --ids native (ids='native') to count "
    "the text as it is written"
)
_LEGACY_ADVICE = "; but first start a new --group (group=), since this one keeps id rule 1"
_ABSENCE_ADVICE = (
    "if it was renamed, read both names with coalesce in --define (define=); if it is optional, "
    "add '{0} is not null' to --where (where=)"
)

type _Columns = Mapping[str, pa.Array]
type _Masks = Mapping[str, np.ndarray]
type _Ambiguous = Iterator[tuple[Any, str]]
"""Each ambiguous value of a column, with its cause."""


class Finding(NamedTuple):
    """Evidence about a column. Findings with one `kind`, `column` and `detail` merge.

    Attributes:
        detail: The `Spelling`, the null marker, or the file that has or lacks the column.
        rows: How many rows it stands for, of which `nulls` are null.
        texts: A sample of keys, the input's field names, or an example of the spelling.
    """

    kind: int
    column: str
    detail: Any = ""
    source: str = ""
    rows: int = 0
    nulls: int = 0
    texts: frozenset[str] = frozenset()
    integers: IntegerSet = IntegerSet()


def create_field_listing(names: Iterable[str], source: str) -> Finding:
    """Records the fields that the input does have, for the error about one that it lacks."""
    return Finding(_FIELDS, "", source=source, texts=frozenset(names))


END_OF_INPUT = Finding(_FIELDS, "", "unlisted")
"""Stands for the listing of files and frames, where a path into JSON text may still be missing."""


class Findings:
    """Merges findings, in memory that does not grow with the number of rows."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._merged: dict[tuple[int, str, Any], Finding] = {}
        self.add(findings)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._merged.values())

    def add(self, findings: Iterable[Finding]) -> None:
        for new in findings:
            if old := self._merged.get(key := new[:3]):
                texts = old.texts | new.texts if len(old.texts) < _SAMPLED_KEYS else old.texts
                counts = old.rows + new.rows, old.nulls + new.nulls
                source, integers = min(old.source, new.source), old.integers.union(new.integers)
                new = Finding(*key, source, *counts, texts, integers)
            self._merged[key] = new

    def get(self, kind: int, column: str, detail: Any) -> Finding:
        return self._merged.get((kind, column, detail)) or Finding(kind, column, detail)

    def select(self, kind: int) -> list[Finding]:
        return sorted((x for x in self if x.kind == kind), key=lambda x: (x.source, str(x.detail)))

    def validate(self) -> list[str]:
        """Returns the warnings about the whole input, or raises InputError if it is ambiguous."""
        for listing, absent in itertools.product(self.select(_FIELDS), self.find_missing_fields()):
            if listing != END_OF_INPUT:
                raise create_missing_error(absent.column, sorted(listing.texts), listing.source)
            if absent.rows > 1:
                raise InputError(
                    f"{absent.source}: none of its {absent.rows:,} records has the field "
                    f"{absent.column!r}: check the name; {_ABSENCE_ADVICE.format(absent.column)}"
                )
        for one, other in itertools.combinations(self.select(_SPELLING), 2):
            if _may_conflict(one, other) and one.integers.intersects(other.integers):
                sources = " and ".join(dict.fromkeys((one.source, other.source)))
                raise InputError(f"{sources}: {_describe_conflict(min(one.texts), other)}")
        for marker in self.select(_MARKER):
            if marker.rows > 1:
                raise InputError(f"{marker.source}: {_MARKER_CAUSE.format(*marker[1:3])}")
        self._check_absent_fields()
        return list(self.get_warnings().values())

    def find_missing_fields(self) -> list[Finding]:
        present = {finding.column for finding in self if finding.kind == _PRESENT}
        return [finding for finding in self.select(_ABSENT) if finding.column not in present]

    def _check_absent_fields(self) -> None:
        totals = Findings(finding._replace(detail="") for finding in self.select(_PRESENT))
        null_ratios = {total.column: total.nulls / total.rows for total in totals}
        file_count = sum(finding.kind in (_PRESENT, _ABSENT) for finding in self)
        for _, name, file, source, row_count, *_ in self.select(_ABSENT):
            # A writer that omits nulls leaves the field out of some small files by chance.
            chance = file_count * null_ratios.get(name, 1) ** row_count
            if row_count > 1 and chance < 0.001 and not self.get(_PRESENT, name, file).rows:
                raise InputError(
                    f"{source}: none of its {row_count:,} records has the field {name!r}, which "
                    f"other files have: {_ABSENCE_ADVICE.format(name)}"
                )

    def get_warnings(self) -> dict[str, str]:
        """Returns a warning for each column that has two keys which differ only in letter case."""
        warnings = {}
        for finding in self.select(_KEYS):
            for one, other in itertools.pairwise(sorted(sorted(finding.texts), key=str.casefold)):
                if one.casefold() == other.casefold() and finding.column not in warnings:
                    warnings[finding.column] = (
                        f"{finding.source}: the keys {quote_value(one)} and {quote_value(other)} "
                        f"in {finding.column!r} differ only in letter case, and are separate "
                        "groups: use lower() in --define (define=) to merge them"
                    )
        return warnings

    def format_id_spellings(self, names: Collection[str]) -> str | None:
        """Returns JSON with the digit counts of each spelling of integers, for a stored result."""
        masks: dict[str, dict[str, int]] = defaultdict(dict)
        for _, name, (style, domain, unit, _), *_, integers in self.select(_SPELLING):
            if name in names and not (domain or unit or style.startswith("date")):
                masks[name][style] = masks[name].get(style, 0) | integers.digit_counts
        return _format_masks(masks)


def merge_id_spellings(texts_by_source: Iterable[tuple[str, str | None]]) -> str | None:
    """Merges results' `format_id_spellings`, or raises InputError if an id may be in two of them.

    A result that has two spellings with one digit count was validated, so that pair is no conflict.
    """
    masks: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    sources, validated = {}, defaultdict[tuple[str, str, str], int](int)
    for source, text in texts_by_source:
        for name, styles in json.loads(text or "{}").items():
            for one, other in itertools.product(styles, repeat=2):
                validated[name, one, other] |= styles[one] & styles[other]
                masks[name][one] |= styles[one]
                sources[name, one] = source
    for name, styles in masks.items():
        for one, other in itertools.combinations(styles, 2):
            if styles[one] & styles[other] & ~validated[name, one, other]:
                raise InputError(
                    f"{sources[name, one]} and {sources[name, other]} spell the integers in "
                    f"{name!r} in two ways, as with 007 and 7, so an id may count twice: count "
                    "both again with --ids integer (ids='integer'), or pass --allow-partial "
                    "(allow_partial=True) if they are different ids"
                )
    return _format_masks(masks)


def _format_masks(masks: Mapping[str, Mapping[str, int]]) -> str | None:
    return json.dumps(masks, separators=(",", ":"), sort_keys=True) if masks else None


class Validator:
    """Checks the batches of one part of a file, or of one stream."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._findings = fields, Findings()
        expressions = list(filter(None, (fields.where, *fields.conditions, *fields.defined)))
        self._null_tested = {x for each in expressions for x in each.null_tested} - {*fields.keys}
        # A marker that the query names is no surprise to its author.
        self._named_markers = {*fields.nulls, *(x for each in expressions for x in each.literals)}
        self._logged: set[tuple[int, str]] = set()
        self._row_count, self._next_sample_row, self._is_sampled = 0, 0, True

    def get_findings(self, source: str, table: str = "") -> list[Finding]:
        """Returns the evidence to compare with other parts. Call it once, after the last batch.

        The files of a lake `table` are judged together, since its older ones lack new fields.
        """
        return [
            x._replace(source=source, detail=x.detail or table or source) for x in self._findings
        ]

    def check_stream(self, source: str, list_names: Callable[[], Iterable[str]]) -> None:
        """Logs new warnings, and raises InputError for a field that too many records lack."""
        warnings = self._findings.get_warnings() if self._is_sampled else {}
        messages = {(_KEYS, name): source + warning for name, warning in warnings.items()}
        for _, name, _, _, row_count, *_ in self._findings.find_missing_fields():
            if not row_count and (_ABSENT, name) in self._logged:
                continue
            names = sorted(list_names())
            if row_count >= _get_absence_limit(name, names):
                advice = f"; none of {row_count:,} records has it: {_ABSENCE_ADVICE.format(name)}"
                raise create_missing_error(name, names, source, advice)
            advice = " (so far; records without it hold a null)"
            messages[_ABSENT, name] = str(create_missing_error(name, names, source, advice))
        for key in sorted(messages.keys() - self._logged):
            self._logged.add(key)
            _LOG.warning("%s", messages[key])

    def validate(
        self,
        stored: _Columns,
        output: _Columns,
        is_valid: np.ndarray,
        absent: Collection[str],
        scans: Mapping[str, TextScan | None],
    ) -> dict[int, str]:
        """Returns the cause for each ambiguous row among those that are valid and counted.

        `stored` has the columns as they were read, and `output` as they are counted.
        """
        fields, causes = self._fields, dict[int, str]()
        is_counted = is_valid & to_mask(output[fields.where.column]) if fields.where else is_valid
        # Some checks need no more than a sample: the first rows, and then ever fewer batches.
        self._row_count += len(is_valid)
        self._is_sampled = self._row_count > self._next_sample_row
        self._next_sample_row = 8 * self._row_count if self._is_sampled else self._next_sample_row
        masks = dict.fromkeys(fields.counted, is_counted)
        for name, conditions in fields.counted_if:
            masks[name] = is_counted & np.any([to_mask(output[x]) for x in conditions], axis=0)
        for name in fields.names if is_valid.any() else ():
            finding = Finding(_PRESENT, name, rows=len(is_valid), nulls=stored[name].null_count)
            if name in absent:  # These rows are no evidence if an expression provides for nulls.
                is_filter = fields.where is not None and name in fields.where.columns
                row_count = int((is_valid if is_filter else masks.get(name, is_counted)).sum())
                finding = Finding(_ABSENT, name, rows=0 if name in fields.nullable else row_count)
            self._findings.add([finding])
        for name, mask in () if fields.native_types else masks.items():
            column, scan = output[name], scans[name]
            if self._is_sampled or fields.keeps_legacy_ids or scan is None or _needs_checks(scan):
                values = (column if mask.all() else column.filter(mask)).drop_null()
                if ambiguous := dict(self._check_column(name, values, scan, stored[name].type)):
                    rows = enumerate(to_plain(column).to_pylist())
                    causes |= {i: ambiguous[x] for i, x in rows if mask[i] and x in ambiguous}
            # The id rule drops a zero fraction, so it would merge 1.000 with 1.
            if scan and scan.texts is not stored[name] and has_point_separators(stored[name]):
                for row in np.flatnonzero(mask & to_mask(pc.ends_with(stored[name], ".000"))):
                    causes[int(row)] = _SEPARATOR_CAUSE.format(name, quote_value(stored[name][row]))
        causes |= self._find_input_markers(stored, output, masks, is_valid)
        advice = _LEGACY_ADVICE * fields.keeps_legacy_ids
        return {row: Ambiguity(cause + advice) for row, cause in causes.items()}

    def _find_input_markers(
        self, stored: _Columns, output: _Columns, masks: _Masks, is_valid: np.ndarray
    ) -> dict[int, str]:
        """An expression would read NA as a value: in `x is null`, or in an id such as lower(x)."""
        fields, causes = self._fields, dict[int, str]()
        inputs = dict.fromkeys(self._null_tested, is_valid)
        for each in fields.defined:
            if each.column in fields.values and len(each.columns) == 1:
                is_counted = masks[each.column] & to_mask(output[each.column].is_valid())
                inputs.setdefault(each.columns[0], is_counted)
        for name, mask in () if fields.native_types else inputs.items():
            texts = to_plain(stored[name])
            if texts.type == pa.string() and TextScan(texts).has_flag(WORD):
                scan = TextScan(texts.filter(mask).drop_null())
                for marker, cause in self._find_markers(
                    name, scan.texts, scan, self._named_markers
                ):
                    rows = np.flatnonzero(mask & to_mask(pc.equal(texts, marker)))
                    causes |= dict.fromkeys(rows.tolist(), cause)
        return causes

    def _check_column(
        self, name: str, column: pa.Array, scan: TextScan | None, stored_type: pa.DataType
    ) -> _Ambiguous:
        """`scan` is of the whole batch's texts or dictionary, or None for integers."""
        fields, is_key = self._fields, name in self._fields.keys
        if not len(column):
            return
        if scan is not None and pa.types.is_dictionary(column.type):
            scan = TextScan(column.dictionary.take(column.indices.unique()))
        elif scan is not None and len(column) < len(scan.texts):
            scan = TextScan(column)
        rounded = dict(_find_rounded_numbers(column, scan, stored_type))
        if self._is_sampled:
            rounded |= _find_trailing_zeros(column[:_SAMPLED_ROWS].to_pylist())
        yield from ((x, _ROUNDING_CAUSE.format(name, quote_value(x), rounded[x])) for x in rounded)
        if scan is None:
            integers = np.asarray(column).astype(np.int64, copy=False)
            parsed = [] if name in fields.integers else [(Spelling(), column, integers)]
            yield from self._add_spellings(name, parsed)
            return
        if fields.keeps_legacy_ids:
            yield from self._check_legacy_ids(name, scan.texts.unique())
        is_float = pa.types.is_floating(stored_type)
        yield from self._add_spellings(name, spellings.parse_spellings(scan, is_float))
        if not is_key and scan.has_flag(WORD):
            yield from self._find_markers(name, column, scan)
        elif is_key and self._is_sampled:
            keys = scan.texts[: 4 * _SAMPLED_KEYS].unique()[:_SAMPLED_KEYS].to_pylist()
            self._findings.add([Finding(_KEYS, name, "sample", texts=frozenset(keys))])

    def _add_spellings(self, name: str, parsed: Iterable[Any]) -> _Ambiguous:
        """Records `spellings.Parsed` values, except those that conflict with earlier ones."""
        for spelling, values, integers in parsed:
            if not len(values):
                continue
            old = self._findings.get(_SPELLING, name, spelling)
            merged, is_valid = old.integers.add(integers), None
            for other in self._findings:
                if _may_conflict(old, other) and merged.intersects(other.integers):
                    is_conflict = other.integers.may_contain(integers)
                    is_valid = ~is_conflict if is_valid is None else is_valid & ~is_conflict
                    for value in values.filter(is_conflict).unique().to_pylist():
                        yield value, _describe_conflict(value, other)
            if is_valid is not None:
                merged = old.integers.add(integers[is_valid]) if is_valid.any() else old.integers
            if merged != old.integers:
                example = old.texts or frozenset([str(values[0])])
                self._findings.add([old._replace(texts=example, integers=merged)])

    def _check_legacy_ids(self, name: str, texts: pa.Array) -> _Ambiguous:
        canonical = normalization.normalize_text(texts, not_null=self._fields.not_null)
        is_valid = canonical.is_valid()
        parsed = spellings.parse_legacy_spellings(texts.filter(is_valid), canonical.drop_null())
        yield from self._add_spellings(name, parsed)
        if name not in self._fields.keys:
            markers = texts.filter(pc.invert(is_valid)).to_pylist()
            yield from ((marker, _MARKER_CAUSE.format(name, marker)) for marker in markers)

    def _find_markers(
        self, name: str, column: pa.Array, scan: TextScan, ignored: Collection[str] = ()
    ) -> _Ambiguous:
        words, known = scan.texts.take(scan.find_rows(WORD)), pa.array(_MARKERS)
        markers = words.filter(pc.is_in(words, known)).unique().to_pylist()
        for marker in set(markers).difference(self._fields.not_null, ignored):
            others = scan.texts.filter(pc.invert(pc.is_in(scan.texts, known)))
            sample = others.filter(pc.not_equal(others, ""))[:_SAMPLED_ROWS].to_pylist()
            are_generated = sample and all(re.fullmatch(r"\d+|(?=.*\d).{3,}", x) for x in sample)
            if 2 * sum(len(text) > 2 for text in sample) > len(sample):
                row_count = pc.equal(column, marker).true_count
                self._findings.add([Finding(_MARKER, name, marker, rows=row_count)])
            is_repeated = self._findings.get(_MARKER, name, marker).rows > 1
            if marker in LIKELY_MARKERS or are_generated or is_repeated:
                yield marker, _MARKER_CAUSE.format(name, marker)


def _get_absence_limit(name: str, names: list[str]) -> int:
    """Returns how many of a stream's records may lack a field, given the `names` that they have."""
    # Numbered fields, such as category_1 and category_2, are nearly equal and yet distinct.
    unnumbered = [x for x in names if re.findall(r"\d+", x) == re.findall(r"\d+", name)]
    if difflib.get_close_matches(name, unnumbered, cutoff=0.9):
        return 1
    is_similar = difflib.get_close_matches(name, names, cutoff=0.7)
    return MAX_MISSPELLED_ROWS if is_similar else MAX_ABSENT_ROWS


def _needs_checks(scan: TextScan) -> bool:
    flags = WORD | INTEGER | PADDED_INTEGER | NUMBER
    return scan.has_flag(flags) or spellings.is_mostly_typed(scan.texts)


def _may_conflict(one: Finding, other: Finding) -> bool:
    return one[:2] == other[:2] and one.detail.may_conflict(other.detail)


def _describe_conflict(value: object, other: Finding) -> str:
    return (
        f"{other.column!r} mixes spellings such as {quote_value(value)} and "
        f"{quote_value(min(other.texts))}, so one may count twice: merge them with "
        "--ids integer (ids='integer') or a cast in "
        "--define (define=), or keep them apart with --ids native (ids='native')"
    )


def _find_rounded_numbers(
    column: pa.Array, scan: TextScan | None, stored_type: pa.DataType
) -> Iterator[tuple[Any, str]]:
    """Yields each number that was too long for a float or a spreadsheet, and the evidence."""
    if pa.types.is_floating(stored_type):
        sizes, width = np.abs(column.cast("double", safe=False).to_numpy()), stored_type.bit_width
        numbers = column.filter(np.isfinite(sizes) & (sizes >= 2.0 ** _MANTISSA_BITS[width]))
        yield from ((x, f"is too large for its {width}-bit float") for x in numbers.to_pylist())
    elif scan is not None and scan.has_exponents():
        numbers = scan.texts.take(scan.find_rows(NUMBER, _SCIENTIFIC_NOTATION))
        yield from ((x, "is in scientific notation") for x in numbers.to_pylist())


def _find_trailing_zeros(sample: list[Any]) -> Iterator[tuple[Any, str]]:
    """As `_find_rounded_numbers`, for integers. Intact ids fail once in 2**19 samples."""
    values = {int(x): x for x in sample if re.fullmatch(r"[1-9][0-9]{7,39}", str(x))}
    if not values or max(values) % 2:
        return
    decimal, binary = list(map(str, values)), [format(number, "b") for number in values]
    evidence_bits = {"a spreadsheet": _count_zeros_after(decimal, 15) * math.log2(10)}
    # Each decimal zero that all the numbers end in explains one of their binary zeros.
    shared_zeros = min(len(digits) - len(digits.rstrip("0")) for digits in decimal)
    for width, kept in list(_MANTISSA_BITS.items())[1:]:
        explained = sum(min(max(len(digits) - kept, 0), shared_zeros) for digits in binary)
        evidence_bits[f"a {width}-bit float"] = _count_zeros_after(binary, kept) - explained
    # JavaScript writes the fewest digits that give the same float, and then zeros.
    if all(Decimal(repr(float(number))) == number for number in values):
        evidence_bits["JavaScript"] = _count_zeros_after(decimal, 17) * math.log2(10)
    if origin := next((origin for origin, bits in evidence_bits.items() if bits >= 19), None):
        yield values[max(values)], f"and the numbers near it end in zeros, as after {origin}"


def _count_zeros_after(numbers: list[str], kept: int) -> int:
    """Counts the digits after the first `kept`, if all are zeros and the last kept one is used."""
    long = [digits for digits in numbers if len(digits) > kept]
    if max((len(digits.rstrip("0")) for digits in long), default=0) != kept:
        return 0
    return sum(len(digits) - kept for digits in long)
