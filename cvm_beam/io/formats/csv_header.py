"""The records of a block of CSV, and the delimiter and header that the query's names identify."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import limits, names
from cvm_beam.io.errors import InputError, quote_value
from cvm_beam.io.file_options import FileOptions
from cvm_beam.io.formats import csv_kernel
from cvm_beam.io.formats.text import NOT_UTF8, TextBuffer, count_lines, decode_for_display

RULE = r"[-=+|:,; \t]*(--|==)[-=+|:,; \t]*"
"""A line that an SQL client or Markdown draws around the header."""
DIRECTIVE = re.compile(rb"#(?:Fields: *|fields\t)([^\r\n]*)")
"""The header of a CloudFront, IIS or Zeek log."""

_DELIMITERS = b",\t;|\x01"  # The last is Hive's.
_QUOTING_MODES = {"backslash": csv_kernel.BACKSLASH, "none": csv_kernel.NONE}
_MAX_TITLE_ROWS, _SAMPLE_ROWS = 100, 20
# The fewest fields per line that indicate each delimiter. Names and dates contain a space or two.
_MIN_FIELD_COUNTS = {b" ": 4, b"|": 3, b",": 2, b";": 2, b"~": 2, b"^": 2, b"\x1f": 2, b"\x01": 2}
_MIN_LOG_WORDS = 7


class Header(NamedTuple):
    """`origin` is "columns" for --columns, "numbers" for --no-header, and "table" above a RULE."""

    delimiter: int
    quoting: str | None
    names: Sequence[str] = ()
    origin: Literal["row", "table", "directive", "columns", "numbers"] = "row"


class Records:
    """The complete records in a buffer. `offsets` and `first_cells` have one more item."""

    def __init__(self, buffer: TextBuffer, header: Header) -> None:
        self.data = data = buffer.data
        self._source, self.find_line = buffer.source, buffer.create_line_finder()
        self.quoting = _QUOTING_MODES.get(header.quoting or "", csv_kernel.DOUBLE)
        if header.quoting is None and header.delimiter not in b",;":
            self.quoting = csv_kernel.OPTIONAL  # Such files are often written without escaping.
        self.codes, self._text = np.frombuffer(data, np.uint8), _allocate(len(data) + 16)
        self.cell_offsets = _allocate(len(data) + 2, np.int32)
        max_count = len(data) if len(data) < 2 * limits.BLOCK_BYTES else count_lines(data) + 1
        table = _allocate(3 * max_count + 3, np.int32)
        inputs = self.codes, header.delimiter, self.quoting, buffer.is_final
        count = csv_kernel.tokenize(*inputs, self._text, self.cell_offsets, table)
        self.offsets, self.first_cells, flags = table.reshape(-1, 3)[: count + 1].T.copy()
        self.flags, self.widths = flags[:-1], np.diff(self.first_cells)
        self.nonblank_rows = np.flatnonzero(self.flags & csv_kernel.HAS_TEXT)

    def get_cells(self, row: int) -> list[bytes]:
        offsets = self.cell_offsets[self.first_cells[row] : self.first_cells[row + 1] + 1].tolist()
        return [self._text.data[start:end].tobytes() for start, end in itertools.pairwise(offsets)]

    def gather_columns(self, rows: np.ndarray, indexes: set[int]) -> dict[int, pa.Array]:
        """Returns binary arrays, which share one buffer. A row that is too short has b""."""
        output, columns = _allocate(self.offsets[rows[-1] + 1] - self.offsets[rows[0]] + 16), {}
        for index in indexes:
            offsets = _allocate(len(rows) + 1, np.int32)
            inputs = self._text, self.cell_offsets, self.first_cells, rows, index
            length = csv_kernel.gather_column(*inputs, output, offsets)
            columns[index], output = _create_array(offsets, output[:length]), output[length:]
        return columns

    def get_location(self, row: int) -> str:
        return f"{self._source}, line {self.find_line(self.offsets[row])}"

    def get_text(self, row: int) -> bytes:
        return self.data[self.offsets[row] : self.offsets[row + 1]].rstrip(b"\r\n")

    def search(self, regex: str, rows: np.ndarray) -> np.ndarray:
        """Returns those of `rows` whose text, with its line end, matches in any letter case."""
        if not len(rows):
            return rows
        texts = _create_array(self.offsets, self.data).take(rows)
        return rows[np.asarray(pc.match_substring_regex(texts, regex, ignore_case=True))]


def _allocate(count: int, dtype: type = np.uint8) -> np.ndarray:
    """Unlike numpy's allocator, Arrow's reuses pages. Those that are not written cost nothing."""
    return np.frombuffer(pa.allocate_buffer(int(count) * np.dtype(dtype).itemsize), dtype)


def _create_array(offsets: np.ndarray, data: object) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


class _Candidate(NamedTuple):
    """A row that may be the header. A higher `rank` is likelier."""

    rank: tuple[int, ...]
    header: Header
    missing_names: list[str]
    follows_title: bool
    start: int
    end: int


def read_header(
    buffer: TextBuffer, required: Sequence[str], options: FileOptions, default_delimiter: bytes
) -> Header | None:
    """Consumes the header and everything above it. Returns None if the file has no rows."""
    line_count = (options.header_line or _MAX_TITLE_ROWS) + _SAMPLE_ROWS
    while not buffer.is_final and (count := count_lines(buffer.data)) < line_count:
        if count and len(buffer.data) > limits.TEXT_BLOCK_BYTES:
            break
        buffer.read_more(len(buffer.data))
    delimiters = default_delimiter + bytes(each for each in _DELIMITERS if each in buffer.data)
    if excel_hint := re.match(rb'(?i)"?sep=([\t -~])"?(?:\r\n|\r|\n)', buffer.data):
        delimiters = excel_hint[1]
        buffer.consume(excel_hint.end())
    if options.delimiter:
        delimiters = options.delimiter.encode()
    if options.header_line and (lines := buffer.data.splitlines(keepends=True)):
        if (skipped_count := max(options.header_line - buffer.line, 0)) >= len(lines):
            option = f"--header-line {options.header_line} (header_line={options.header_line})"
            raise InputError(f"{buffer.source}: no header at {option}")
        buffer.consume(sum(map(len, lines[:skipped_count])))
    if not buffer.data.strip():
        return None
    dialects = [Header(delimiter, options.quoting) for delimiter in dict.fromkeys(delimiters)]
    if options.no_header or options.columns:
        return _infer_headerless(buffer, dialects, required, options)
    if comments := re.match(rb"(?:#[^\r\n]*(?:\r\n|\r|\n|\z))+", buffer.data):
        for directive in filter(None, map(DIRECTIVE.match, comments[0].splitlines()[::-1])):
            buffer.consume(comments.end())
            has_tabs = re.match(rb"\s*[^\r\n]*\t", buffer.data)
            delimiter = ord(options.delimiter or ("\t" if has_tabs else " "))
            quoting = options.quoting or ("none" if has_tabs else None)
            return Header(delimiter, quoting, decode_names(directive[1].split()), "directive")

    max_rows = 1 if options.header_line else _MAX_TITLE_ROWS + 1
    candidates = [
        candidate
        for dialect in dialects
        for candidate in _iterate_candidates(Records(buffer, dialect), dialect, max_rows, required)
        if len(candidate.header.names) > 1 or dialect == dialects[0]
    ]
    header = _consume_best_candidate(candidates, required, buffer)
    if re.match(RULE.encode() + rb"($|[\r\n])", buffer.data):
        is_unescaped = header.delimiter == ord("|") and not header.quoting  # As SQL clients print.
        return header._replace(origin="table", quoting="none" if is_unescaped else header.quoting)
    return header


def decode_names(cells: list[bytes]) -> list[str]:
    return [decode_for_display(cell).removeprefix("\ufeff") for cell in cells]


def _iterate_candidates(
    records: Records, dialect: Header, max_rows: int, required: Sequence[str]
) -> Iterator[_Candidate]:
    """Yields the rows that may be the header, up to the first that is certain to be."""
    rows, min_title_width = records.nonblank_rows[: max_rows + 3], 0
    min_width = 1
    for position, row in enumerate(rows[:max_rows]):
        if records.widths[row] < min_width or records.flags[row] & csv_kernel.STRAY_QUOTE:
            continue
        text, labels = records.get_text(row), decode_names(records.get_cells(row))
        width, filled_count = len(labels), sum(map(bool, map(str.strip, labels)))
        # numpy and many other tools write the header as a comment.
        if not names.matches(labels[0], required) and labels[0].strip("# "):
            labels[0] = labels[0].lstrip("#")
        next_rows = map(records.get_cells, rows[position + 1 : position + 4])
        fits = len(rows) == 1 or any(len(x) >= width and not any(x[width:]) for x in next_rows)
        # A title may equal the start of a dotted name, and pass for a column of JSON text.
        is_exact = all(names.matches(name, labels) for name in required)
        missing_names = [name for name in required if not names.find_holders(name, labels)]
        is_complete = is_exact and bool(required) and width > 1
        # Two names, a blank line above, or numbers that begin below rule out a coincidence.
        has_numbers = records.flags[rows[: position + 2]] >= csv_kernel.NUMERIC_CELL
        is_distinct = len(required) > 1 or row > rows[max(position - 1, 0)] + 1
        is_distinct = is_complete and (is_distinct or has_numbers.argmax() > position)
        follows_title, is_comment = width >= min_title_width or is_distinct, text[:1] == b"#"
        is_plausible = fits and 2 * filled_count >= width
        rank = -len(missing_names), is_exact, is_plausible, not is_comment, filled_count, -row
        header, span = dialect._replace(names=labels), records.offsets[row : row + 2].tolist()
        yield _Candidate(rank, header, missing_names, follows_title, *span)
        if is_complete and fits and follows_title and not is_comment:
            return
        if not re.match(rb'"?#|//|%b$' % RULE.encode(), text):
            # A title is narrower than the header, or fills at most half of its columns.
            min_title_width = max(min_title_width, min(width + 1, 2 * filled_count))
            if is_exact and is_plausible and follows_title:  # Only a wider row can rank higher.
                min_width = 2


def _consume_best_candidate(
    candidates: list[_Candidate], required: Sequence[str], buffer: TextBuffer
) -> Header:
    if not (eligible := [candidate for candidate in candidates if candidate.follows_title]):
        raise InputError(
            f"{buffer.source}, line {buffer.line}: the header is empty or has a quote that is not "
            "closed; see --header-line (header_line=) and --quoting (quoting=)"
        )
    best = max(eligible, key=lambda candidate: candidate.rank)
    if not best.missing_names:
        buffer.consume(best.end)
        return best.header
    hint, labels = "", best.header.names
    if "\\x" in "".join(labels):
        hint = f"; the header {NOT_UTF8}"
    elif lower := [candidate for candidate in candidates if not candidate.missing_names]:
        line = buffer.create_line_finder()(lower[0].start)
        hint = f"; if the header is on line {line}, pass --header-line {line} (header_line={line})"
    elif len(labels) == 1:
        hint = "; if that is not a column, see --delimiter (delimiter=), --no-header (no_header=)"
        hint += " and --input-format (input_format=)"
    elif any(re.fullmatch(r"[-+\d.:/TZ ]+", name) for name in (*labels, *required)):
        hint = "; if the file has no header, pass --no-header (no_header=) or --columns (columns=)"
    raise names.create_missing_error(
        best.missing_names[0], map(str.strip, labels), buffer.source, hint
    )


def _infer_headerless(
    buffer: TextBuffer, dialects: list[Header], required: Sequence[str], options: FileOptions
) -> Header | None:
    """Selects the delimiter that splits the first rows evenly, or into as many as --columns."""
    samples = []
    for dialect in dialects:
        records = Records(buffer, dialect)
        rows = records.nonblank_rows[:_MAX_TITLE_ROWS]
        [(width, count)] = Counter(records.widths[rows].tolist()).most_common(1) or [(1, 0)]
        fraction = count / max(len(rows), 1)
        rank = width == len(options.columns or ()), width > 1 and fraction > 0.5, fraction
        samples.append((rank, dialect, width, records, rows))
    _, dialect, width, records, rows = max(samples, key=lambda sample: sample[0])
    if options.header_line and len(rows):
        buffer.consume(int(records.offsets[rows[0] + 1]))
        rows = rows[1:]
    labels = list(options.columns or map(str, range(1, width + 1)))
    lines, delimiter = list(map(records.get_text, rows)), bytes([dialect.delimiter])
    if lines and not options.delimiter:
        if width == len(labels) == 1:  # In a list of ids, a comma is part of the id.
            delimiter = b"\t"
        is_first_only = not options.columns and set(required) == {"1"}
        if other := _find_other_delimiter(lines, delimiter, len(labels), is_first_only):
            first, second = (repr(x.decode()).replace("\\t", "tab") for x in (delimiter, other))
            raise InputError(
                f"{buffer.source}: the delimiter of {quote_value(decode_for_display(lines[0]))} is "
                f"ambiguous: pass --delimiter (delimiter=) with {first} or {second}"
            )
    for line in lines if options.quoting is None else ():
        if re.search(rb"(?<!\\)(\\\\)*\\" + re.escape(delimiter), line):
            raise InputError(
                f"{buffer.source}: a delimiter follows a backslash in "
                f"{quote_value(decode_for_display(line))}: pass --quoting backslash "
                "(quoting='backslash') if it is escaped, or else --quoting double"
            )
    return Header(
        delimiter[0], options.quoting, labels, "columns" if options.columns else "numbers"
    )


def _find_other_delimiter(
    lines: list[bytes], delimiter: bytes, width: int, is_first_only: bool
) -> bytes | None:
    """Returns a delimiter that is as plausible, since no header confirms `delimiter`."""
    if len(lines) > 1 and all(len(x.split(delimiter)[0].split()) >= _MIN_LOG_WORDS for x in lines):
        return b" "  # A comma in the user agent of a web server's log can pass for the delimiter.
    if delimiter in b"|;" and is_first_only:
        return b"\t"  # Ids such as auth0|42.
    if len(lines) > 1 and width == 1 and b'"' not in lines[0]:
        for other, min_count in _MIN_FIELD_COUNTS.items():
            counts = Counter(len(line.strip().split(other)) for line in lines)
            [(field_count, line_count)] = counts.most_common(1)
            if field_count >= min_count and line_count >= 0.9 * len(lines):
                return other
    return None
