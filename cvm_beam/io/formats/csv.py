"""CSV and TSV files, in blocks."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.formats.base import ArrowBatch, ArrowReader, FileBatch, Splits
from cvm_beam.io.formats.csv_header import Header, Records
from cvm_beam.io.formats.csv_kernel import MULTILINE, OPTIONAL, STRAY_QUOTE, has_word
from cvm_beam.io.formats.csv_rows import RowClassifier
from cvm_beam.io.formats.text import NOT_UTF8, TextBuffer, decode_for_display
from cvm_beam.io.names import find


class CsvReader(ArrowReader):
    """Reads the rows below `header`, which `buffer` has already consumed."""

    unit = "line"

    def __init__(self, buffer: TextBuffer, header: Header) -> None:
        self.source, self.first_header, self._buffer = buffer.source, header, buffer
        self.schema = pa.schema((name, pa.string()) for name in header.names)
        self._markers: tuple[Collection[str], ...] = ()
        self._is_table_start = True
        self._null_text = "-" if header.origin == "directive" else None  # As web logs write it.

    def rename_duplicate_columns(self) -> None:
        """Gives each column a unique name without outer spaces, so that all can be read."""
        unique: list[str] = []
        for number, name in enumerate(map(str.strip, self.schema.names), 1):
            unique.append(f"{name} (column {number})" if name and name in unique else name)
        self.schema = pa.schema((name, pa.string()) for name in unique)

    def plan_splits(self, fields: Fields, names: Sequence[str], size: int) -> Splits:
        buffer, header = self._buffer, self.first_header
        # A later header has these too. Without them, a quote or an escape, each line is a row.
        labels = [name.strip().encode() for name in header.names if name.strip()]
        words = [np.frombuffer(label, np.uint8) for label in labels]
        word = min(
            words, key=lambda x: (has_word(np.frombuffer(buffer.data, np.uint8), x), -len(x[:5]))
        )

        def find_end() -> int | None:
            may_have_header = has_word(np.frombuffer(buffer.data, np.uint8), word)
            if not (may_have_header or b'"' in buffer.data or b"\\" in buffer.data):
                return buffer.find_last_line_end()
            records = Records(buffer, header)
            headers = RowClassifier(header).find_headers(records)
            return int(records.offsets[-1]) if all(x == header.names for _, x in headers) else None

        return buffer.plan_ranges(size, find_end)

    def read_batches(
        self, fields: Fields, names: Sequence[str], split: Any = None
    ) -> Iterator[FileBatch]:
        if split:
            self._is_table_start = split.start == self._buffer.offset
            self._buffer.select_range(split)
        self._markers = fields.nulls, fields.not_null
        if fields.native_types:  # CSV has no other way to write a null.
            self._null_text = self._null_text or ""
        return super().read_batches(fields, names)

    def read_arrow(self, columns: Sequence[str]) -> Iterator[ArrowBatch]:
        buffer, header = self._buffer, self.first_header
        first_classifier = classifier = RowClassifier(header, *self._markers)
        indexes = {name: find(name, self.schema.names, self.source) for name in columns}
        for _ in buffer.read_blocks():
            records, start = Records(buffer, header), 0
            for end, labels in [*first_classifier.find_headers(records), (len(records.flags), ())]:
                first, last = records.nonblank_rows.searchsorted([start, end])
                is_table_end = bool(labels) or (buffer.is_final and buffer.end is None)
                rows = records.nonblank_rows[first:last]
                rows, causes = classifier.classify(
                    records, rows, self._is_table_start, is_table_end
                )
                if len(rows):
                    causes = _find_malformed_rows(records, rows, header) | causes
                    yield self._create_batch(records, rows, indexes, causes)
                self._is_table_start = bool(labels) or (self._is_table_start and not len(rows))
                if labels and labels != header.names:
                    header = header._replace(names=labels)
                    classifier = RowClassifier(header, *self._markers)
                    indexes = {x: find(x, labels, records.get_location(end)) for x in columns}
                start = end + 1
            is_multiline = (records.flags & MULTILINE).any()
            buffer.consume(int(records.offsets[-1]), None if is_multiline else len(records.flags))
        if buffer.end is not None and header != self.first_header:
            raise InputError(
                f"{self.source}: a header above line {buffer.line} changes the columns, and "
                "another worker reads the lines below: split the file at that header"
            )

    def _create_batch(
        self, records: Records, rows: np.ndarray, indexes: dict[str, int], causes: dict[int, str]
    ) -> ArrowBatch:
        causes = dict(zip(rows.searchsorted(list(causes)).tolist(), causes.values(), strict=True))
        cells = records.gather_columns(rows, set(indexes.values()))
        columns = [_decode_column(cells[index], causes) for index in indexes.values()]
        if self._null_text is not None:
            columns = [pc.if_else(pc.equal(x, self._null_text), None, x) for x in columns]
        if causes:  # The cells of a bad row must not be evidence about their columns.
            is_bad = np.isin(np.arange(len(rows)), list(causes))
            columns = [pc.if_else(is_bad, None, column) for column in columns]

        def locate_row(position: int) -> tuple[int, str]:
            row = rows[position]
            return records.find_line(records.offsets[row]), decode_for_display(
                records.get_text(row)
            )

        retained_bytes = 2 * int(records.offsets[rows[-1] + 1] - records.offsets[rows[0]])
        return ArrowBatch(
            pa.record_batch(columns, list(indexes)), causes, locate_row, retained_bytes
        )


def _find_malformed_rows(records: Records, rows: np.ndarray, header: Header) -> dict[int, str]:
    """Returns the causes of bad rows. Raises InputError if record boundaries are in doubt."""
    width, causes = len(header.names), {}
    doubtful_flags = STRAY_QUOTE | MULTILINE * (records.quoting == OPTIONAL)
    for row in rows[records.flags.take(rows) & doubtful_flags > 0]:
        lines = records.get_text(row).splitlines()
        if records.flags[row] & STRAY_QUOTE:
            raise InputError(
                f"{records.get_location(row)}: a quoted field is not closed before a delimiter or "
                "line end: pass --quoting none (quoting='none') if quotes are ordinary text, or "
                "--quoting backslash (quoting='backslash') if \\\" is an escaped quote"
            )
        if all(line.count(header.delimiter) == width - 1 for line in lines):
            raise InputError(
                f"{records.get_location(row)}: quotes enclose {len(lines)} lines that each look "
                "like a row: pass --quoting none (quoting='none') if they are rows, or else double"
            )
    # Empty fields at the end of a row or of the header do not count.
    min_width = max((n for n, name in enumerate(header.names, 1) if name.strip()), default=1)
    rows = rows[records.widths.take(rows) != width]
    ends = records.first_cells[rows + 1]
    extra_starts = np.minimum(records.first_cells[rows] + width, ends)
    has_extra_text = records.cell_offsets[extra_starts] < records.cell_offsets[ends]
    origin = {"columns": "--columns (columns=)", "numbers": "the file"}.get(header.origin)
    for row in rows[has_extra_text | (records.widths[rows] < min_width)]:
        if len(cells := records.get_cells(row)) < min_width or b"".join(cells[width:]).strip():
            hint = ": see --quoting backslash (quoting=)" * (b"\\" in records.get_text(row))
            actual = f"{len(cells)} field{'s' * (len(cells) > 1)}"
            causes[row] = f"{actual} where {origin or 'the header'} has {width}{hint}"
    return causes


def _decode_column(column: pa.Array, causes: dict[int, str]) -> pa.Array:
    """Replaces each cell that is not UTF-8 with a null, and adds its row to `causes`."""
    if np.frombuffer(column.buffers()[2], np.uint8).max(initial=0) < 0x80:
        return column.view(pa.string())
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        cells = column.to_pylist()
    for position, cell in enumerate(cells):
        if cell and cell.decode(errors="ignore").encode() != cell:
            cells[position] = None
            causes.setdefault(position, f"the text {NOT_UTF8}")
    return pa.array(cells, pa.string())
