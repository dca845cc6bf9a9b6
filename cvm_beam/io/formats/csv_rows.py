"""Recognizes the CSV rows that are not data: comments, footers, labels, totals and other headers.

The rule is the same for all: a row is skipped if its text and the rows around it prove what it is,
stops the run if they leave two readings, and is otherwise data.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cvm_beam.io.errors import InputError
from cvm_beam.io.formats.csv_header import DIRECTIVE, RULE, Header, Records, decode_names
from cvm_beam.io.formats.csv_kernel import HAS_TEXT, LEADING_HASH, NUMERIC_CELL, has_word

_FOOTER = (
    r"\s*(\(\d+ rows?( affected)?\)|\d+ (rows?|row\(s\)|record\(s\)) "
    r"(in set|selected|affected|returned|fetched|retrieved|produced)\b.*|Time taken: \d.*"
    r"|Time: [\d.]+ ms.*|Elapsed: \d\d:[\d:.]+|Completion time: \d.*|no rows selected|```|SQL> .*)"
)
_FILTER_NOTE = r'(?s)^"?(No filters applied|Applied filters:)'  # Power BI ends an export with it.
_TYPE_NAME = re.compile(
    rb"(?i)<?(nullable|lowcardinality|array|map|enum|fixedstring|str(ing)?|text|n?(var)?char"
    rb"|character|(u|big|small|tiny)?int(eger)?|long|float|double|real|decimal|numeric|number|date"
    rb"|bool(ean)?|(date)?time(stamp)?(tz|_[ln]?tz)?|uuid|ipv|object|tuple|struct|json|variant"
    rb"|bytes|binary|chr|dbl|dttm|lgl|fct)\d*( ?[(\[].*| (precision|varying|with.* time zone))?>?"
)
_NON_TEXT_TYPE = re.compile(rb"(?i)json|date|time|u?int|float|double|decimal|number")
_UNIT = re.compile(
    rb"(?i)[(\[].+[)\]]|[kmc]?m(/[sh])?|[km]?[gs]|sec(onds)?|min(utes)?|hours|days|[kmg]?b|%"
    rb"|(\xc2\xb0|deg ?)[cf]|usd|eur|gbp|\$|\xe2\x82\xac|utc|count|units?|pcs|yyyy.*|iso ?8601"
)
_NUMERIC_COLUMN_NAME = re.compile(
    rb"(?i)(.*[ _])?(id|count|amount|price|cost|value|total|revenue|quantity|qty|date|day|year|time"
    rb"|timestamp|age|score|(page ?)?views|visits|clicks|hits|users|sessions|orders|sales)"
)
_MISSING_VALUE = re.compile(
    rb"(?i)-+|\?|\\N|#?n/?a|<NA>|nan|null|nil|none|unknown|undefined|missing"
)
_PLACEHOLDER = re.compile(rb"(?i)-*|n/?a|\xe2\x80[\x93\x94]")
_NUMBER_OR_TIME = re.compile(rb"[-+]?\d[-+\d.,:/ TZ]*")
_AMOUNT = re.compile(rb"(?:[-+($]|\xe2\x82\xac|\xc2\xa3)*\d[\d.,' ]*(?:[%)]|\xe2\x82\xac)?")
_EXPLICIT_TOTAL = re.compile(rb"(?i)((sub|sous|grand)[ -]?totals?|zwischensumme):?")
_PLAIN_TOTAL = re.compile(
    rb"(?i)(totals?|all|sum|summ[ae]|gesamt|(gesamt)?ergebnis|total g\S+ral|(eind)?totaal"
    rb"|totale( complessivo)?):?"
)
# As in "Subtotal", "East Total" and "Total for East".
_TOTAL_WORD = r"((sub|sous|grand)[ -]?)?totals?|(zwischen)?summe"
_ANY_TOTAL = re.compile(rb"%b|(.+ )?(%b)([: ].*)?" % (_PLAIN_TOTAL.pattern, _TOTAL_WORD.encode()))
_TOTAL_BYTES = [np.frombuffer(word, np.uint8) for word in (b"total", b"summe")]
_NAME_PADDING = b" \t\"'#\xef\xbb\xbf"  # The last three are a byte-order mark.
_CONTEXT_ROWS, _MAX_TEXT_RUNS = 20, 8

type _Row = list[bytes]


def _normalize_name(cell: bytes) -> bytes:
    return cell.strip(_NAME_PADDING).lower()


def _escape_bytes(text: bytes) -> str:
    return "".join(rf"\x{byte:02x}" for byte in text)


class RowClassifier:
    """Classifies the rows below one header. Each test first narrows them down with arrays."""

    def __init__(
        self, header: Header, nulls: Collection[str] = (), not_null: Collection[str] = ()
    ) -> None:
        self._header, self._width = header, len(header.names)
        self._nulls, self._not_null = nulls, not_null
        labels = header.names if header.origin != "numbers" else ()
        self._names = [_normalize_name(label.encode()) for label in labels]
        self._name_set = set(self._names) - {b""}
        self._delimiter = _escape_bytes(bytes([header.delimiter]))
        padding, any_name = (
            _escape_bytes(_NAME_PADDING),
            "|".join(map(_escape_bytes, self._name_set)),
        )
        self._name_regex = rf"(^|{self._delimiter})[{padding}]*({any_name})[{padding}]*"
        self._name_regex += rf"({self._delimiter}|\s*$)"

    def find_headers(self, records: Records) -> Iterator[tuple[int, Sequence[str]]]:
        """Yields each row that repeats the header, as `cat` leaves it, with its column names."""
        numeric_name_count = sum(name[:1].isdigit() for name in self._names)
        rows = np.flatnonzero(records.flags // NUMERIC_CELL <= numeric_name_count)
        if self._header.origin == "directive":
            for row in records.search("^#fields", rows):
                if match := DIRECTIVE.match(records.get_text(row)):
                    yield row, decode_names(match[1].split())
        # In a one-column file the name may be an id, unless an SQL client printed the file.
        elif self._name_set and (self._width > 1 or self._header.origin == "table"):
            for row in records.search(self._name_regex, rows):
                if labels := self._parse_header(records.get_cells(row)):
                    yield row, labels

    def _parse_header(self, raw_cells: _Row) -> Sequence[str] | None:
        """Accepts a header whose columns were reordered, added, removed or renamed."""
        if (cells := list(map(_normalize_name, raw_cells))) == self._names:
            return self._header.names
        filled = set(cells) - {b""}
        if len(cells) == self._width and filled != self._name_set:
            unmoved_count = sum(old == new for old, new in zip(self._names, cells, strict=True))
            is_header = 2 * unmoved_count > self._width == len(filled)
        else:
            is_header = filled <= self._name_set or filled >= self._name_set
        if not is_header or len(filled & self._name_set) < 2:
            return None
        spellings = dict(zip(self._names, self._header.names, strict=True))
        return list(map(spellings.get, cells, decode_names(raw_cells), strict=True))

    def classify(
        self, records: Records, rows: np.ndarray, is_start: bool, is_end: bool
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Returns those of `rows` that are not skipped, and the causes of the ambiguous ones.

        `rows` have no header among them, and may be the start or the end of a table.
        """
        rows, causes = _remove_rows(rows, self._find_decorations(records, rows)), {}
        if is_end and self._width > 1:
            rows = _remove_rows(rows, records.search(_FILTER_NOTE, rows[-1:]).tolist())
        if self._width == 1:
            for row in records.search(self._name_regex, rows) if self._name_set else ():
                if (name := decode_names(records.get_cells(row))[0].strip()) not in self._nulls:
                    hint = f"pass --null {name!r} (null=) to skip it"
                    causes[row] = f"{name!r} is an id or a repeated header: {hint}"
            return rows, causes
        while is_start and len(rows) > 1 and records.flags[rows[0]] < NUMERIC_CELL:
            cells, *below = _get_rows(records, rows[:_CONTEXT_ROWS])
            if len(cells) != self._width or not _is_label_row(cells, below):
                break
            rows = rows[1:]
        edges = [0] * is_start + [len(rows) - 1] * is_end
        totals = dict(self._classify_totals(records, rows, edges)) if len(rows) else {}
        for position in self._find_other_headers(records, others := _remove_rows(rows, totals)):
            if position:  # A bad row would leave the second table's rows counted.
                raise InputError(
                    f"{records.get_location(others[position])}: this looks like the header of a "
                    "second table: move that table to its own file, or if the row is data, pass "
                    "one of its cells as --not-null (not_null=)"
                )
            if is_start and len(others) > 3:
                causes[others[0]] = "the row has text in numeric columns, like a second header"
        causes |= {row: cause for row, cause in totals.items() if cause}
        return _remove_rows(rows, totals.keys() - causes.keys()), causes

    def _find_decorations(self, records: Records, rows: np.ndarray) -> list[int]:
        """Finds comments, and the rules and footers of SQL clients."""
        origin, delimiter = self._header.origin, self._delimiter
        # Where a row has the header's width, `#fff,red` and `--,--` may be data.
        patterns = ["#.*" if origin == "directive" else f"#[# ][^{delimiter}]*{delimiter}*"]
        patterns += [RULE] * (origin == "table") + [_FOOTER] * (self._width == 1)
        is_comment = records.flags.take(rows) & LEADING_HASH > 0
        found = records.search(
            rf"^({'|'.join(patterns)})\s*$", rows if patterns[1:] else rows[is_comment]
        )
        patterns += ["#[# ].*", rf"#([^\d{delimiter}][^{delimiter}]*)?", RULE, _FOOTER]
        has_other_width = records.widths.take(rows) != self._width
        return [*found, *records.search(rf"^({'|'.join(patterns)})\s*$", rows[has_other_width])]

    def _find_other_headers(self, records: Records, rows: np.ndarray) -> Iterator[int]:
        """Examines the rows that begin a run without numbers, or follow a blank row or its title.

        Where there are many such runs or blank rows, they are ordinary and prove nothing.
        """
        if not (is_text := records.flags.take(rows) < NUMERIC_CELL).any():
            return
        follows_blank = (records.flags[rows - 1] & HAS_TEXT == 0) & (rows > rows[0])
        starts = map(np.flatnonzero, (is_text & ~np.append(False, is_text[:-1]), follows_blank))
        positions = {
            x for each in starts if len(each) <= _MAX_TEXT_RUNS for x in (*each, *each + 1)
        }
        for position in sorted(x for x in positions if x < len(rows) and is_text[x]):
            above = _get_rows(records, rows[max(position - _CONTEXT_ROWS, 0) : position])
            cells, *below = _get_rows(records, rows[position : position + _CONTEXT_ROWS])
            has_title = bool(above and follows_blank[position - 1] and not any(above[-1][1:]))
            # In a double-spaced file, a blank row is no evidence.
            has_gap = follows_blank[gap := position - has_title] and not follows_blank[gap - 1]
            if self._is_other_header(cells, above[: len(above) - has_title], below, has_gap):
                yield position

    def _is_other_header(
        self, cells: _Row, above: list[_Row], below: list[_Row], has_gap: bool
    ) -> bool:
        """One word in a numeric column may be data, so a header needs two pieces of evidence."""
        filled = list(filter(None, cells))
        if len(set(filled)) < max(len(filled), 2) or any(map(_MISSING_VALUE.fullmatch, filled)):
            return False
        has_marker = not {*self._nulls, *self._not_null}.isdisjoint(decode_names(filled))
        if has_marker or len(cells) < self._width or any(cells[self._width :]):
            return False
        has_known_name = not self._name_set.isdisjoint(map(_normalize_name, filled))
        word_count, evidence = 0, int(has_gap) + has_known_name
        for index, cell in enumerate(cells):
            upper, lower = _get_column(above, index), _get_column(below, index)
            kinds = [{(x[:1].isdigit(), x[:1].isalpha()) for x in each} for each in (upper, lower)]
            has_new_kind = len(lower) > 1 and kinds[0].isdisjoint(kinds[1])
            is_numeric = _is_numeric(upper) and (has_gap or len(upper) > 1)
            is_numeric |= has_new_kind and _is_numeric(lower)
            if is_numeric and cell.decode(errors="replace")[:1].isalpha():
                word_count += 1
                evidence += 1 + bool(_NUMERIC_COLUMN_NAME.fullmatch(cell))
            else:
                evidence += has_new_kind and bool(upper)
        return evidence >= 2 and (word_count > 0 or (has_gap and has_known_name))

    def _classify_totals(
        self, records: Records, rows: np.ndarray, edges: list[int]
    ) -> Iterator[tuple[int, str]]:
        """Yields each row of totals, with the cause of a bad row if it may be data too.

        Total is also a company and a category, so the other cells must agree with the label.
        """
        start, end = records.offsets[[rows[0], rows[-1] + 1]]
        has_totals = any(has_word(records.codes[start:end], word) for word in _TOTAL_BYTES)
        suspects = rows if has_totals else rows[:0]
        suspects = rows.searchsorted(records.search(rf"\b({_TOTAL_WORD})\b", suspects))
        totals, summed_counts, group_start = [], [], 0
        for position in sorted({*suspects.tolist(), *edges}):
            cells, below, *_ = [*_get_rows(records, rows[position : position + 2]), []]
            [above] = _get_rows(records, rows[position - 1 : position]) if position else [[]]
            label = next(filter(_ANY_TOTAL.fullmatch, cells), b"")
            text = label.decode(errors="replace")
            if label and text not in self._not_null and _is_total_row(cells, label, above, below):
                group = _get_rows(records, rows[group_start:position])
                summed_counts += [len(group)] * _are_sums(_pair_amounts(cells, group))
                totals.append((position, cells, label, text, above or below))
                group_start = position + 1
        # In a large file, the amount of a company named Total equals a sum now and then.
        are_sums = max(summed_counts, default=0) > 1 and 2 * len(summed_counts) >= len(totals)
        for position, cells, label, text, neighbor in totals:
            pairs = zip(map(_PLACEHOLDER.fullmatch, cells), neighbor, strict=False)
            is_certain = any(is_empty and not _PLACEHOLDER.fullmatch(x) for is_empty, x in pairs)
            is_possible = is_explicit = bool(_EXPLICIT_TOTAL.fullmatch(label))
            is_bare = all(cell == label or _is_amount(cell) for cell in cells)
            if position in edges and is_bare and (is_explicit or _PLAIN_TOTAL.fullmatch(label)):
                amounts = _pair_amounts(cells, _get_rows(records, np.delete(rows, position)))
                is_sum = len(rows) > 2 and _are_sums(amounts)
                is_repeated = not is_explicit and sum(each[2] == label for each in totals) > 1
                # A sum is never below its terms.
                is_below = amounts and all(min(x) >= 0 and amount < max(x) for amount, x in amounts)
                # pandas labels its margins All, which is more often an ordinary category.
                is_possible = is_sum or not (is_repeated or is_below or label.lower() == b"all")
                is_certain |= is_sum or label.lower() not in (b"total", b"sum")
            # ALL is a currency and SUM a ticker, among other values in upper case.
            is_code = label in (b"ALL", b"SUM") and any(map(bytes.isupper, neighbor))
            if text in self._nulls or (not is_code and (are_sums or (is_possible and is_certain))):
                yield rows[position], ""
            elif is_possible:
                hint = f"pass --null {text!r} (null=) to skip it, or --not-null (not_null=)"
                yield rows[position], f"the row may be a row of totals: {hint} to count it"


def _remove_rows(rows: np.ndarray, removed: Collection[int]) -> np.ndarray:
    return rows[~np.isin(rows, list(removed))] if removed else rows


def _get_rows(records: Records, rows: np.ndarray) -> list[_Row]:
    return [[cell.strip() for cell in records.get_cells(row)] for row in rows]


def _get_column(rows: list[_Row], index: int) -> _Row:
    """Omits empty cells."""
    return [row[index] for row in rows if index < len(row) and row[index]]


def _is_numeric(column: _Row) -> bool:
    return bool(column) and all(map(_NUMBER_OR_TIME.fullmatch, column))


def _is_word(cell: bytes) -> bool:
    return cell.isalpha() and not _MISSING_VALUE.fullmatch(cell)


def _is_amount(cell: bytes) -> bool:
    """A placeholder stands for an amount too."""
    return bool(_PLACEHOLDER.fullmatch(cell) or _AMOUNT.fullmatch(cell))


def _is_label_row(cells: _Row, below: list[_Row]) -> bool:
    """Returns whether a table's first row holds type names, or the units of numeric columns."""
    if all(map(_TYPE_NAME.fullmatch, cells)):
        # In a list of columns or formats, the rows below have type names, or other words, too.
        return not any(
            _TYPE_NAME.fullmatch(value) or (_NON_TEXT_TYPE.match(cell) and _is_word(value))
            for cell, value in zip(cells, below[0], strict=False)
        )
    labels = {i: cell for i, cell in enumerate(cells) if not _PLACEHOLDER.fullmatch(cell)}
    are_labels = all(_UNIT.fullmatch(x) or _TYPE_NAME.fullmatch(x) for x in labels.values())
    return are_labels and any(_is_numeric(_get_column(below, index)) for index in labels)


def _is_total_row(cells: _Row, label: bytes, above: _Row, below: _Row) -> bool:
    """Returns whether each cell beside the label is an amount, or repeats its group's name."""
    # In a table of invoice lines, the row repeats the invoice's number. A subtotal ends its group.
    for neighbor in [below] if _EXPLICIT_TOTAL.fullmatch(label) else [above, below]:
        pairs = zip(cells[: cells.index(label)], neighbor, strict=False)
        if any(cell == other and cell.isdigit() for cell, other in pairs):
            return False
    return len(cells) > 1 and all(
        _ANY_TOTAL.fullmatch(cell) or _is_amount(cell) or above[index : index + 1] == [cell]
        for index, cell in enumerate(cells)
    )


def _pair_amounts(cells: _Row, others: list[_Row]) -> list[tuple[float, list[float]]]:
    """Returns each amount in `cells` with the amounts in its column, unless all are zero."""
    return [
        (amount, terms)
        for index, cell in enumerate(cells)
        if _AMOUNT.fullmatch(cell)
        for amount in _parse_amounts([cell])
        if (terms := list(_parse_amounts(_get_column(others, index)))) and (amount or any(terms))
    ]


def _parse_amounts(cells: _Row) -> Iterator[float]:
    for cell in cells:
        digits = re.sub(rb",(?=\d{3}\b)|[^-\d.,]", b"", cell).replace(b",", b".")
        if re.fullmatch(rb"-?\d+(\.\d*)?", digits):
            yield float(digits)


def _are_sums(amounts: list[tuple[float, list[float]]]) -> bool:
    """A constant column often matches by chance, so it is evidence only if no other disagrees."""
    summed = [terms for amount, terms in amounts if math.isclose(amount, sum(terms))]
    if any(len(set(terms) - {0}) > 1 for terms in summed):
        return True
    return bool(summed) and all(
        terms in summed or set(terms) == {amount} or len(terms) == 1 for amount, terms in amounts
    )
