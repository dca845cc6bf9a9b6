"""Writers for a terminal, which escape the control characters of keys."""

import base64
from collections.abc import Sequence
from typing import Any, BinaryIO

import pyarrow as pa
from rich.cells import cell_len

from cvm_beam.cli.terminal import escape_text, format_key
from cvm_beam.results.schema import Column, format_times
from cvm_beam.results.writers import CsvWriter, Writer

_MAX_PADDED_WIDTH = 48
_NUMERIC_KINDS = ("count", "ratio", "level", "index")


class EscapingCsvWriter(CsvWriter):
    def _write_lines(self, lines: pa.Array) -> None:
        super()._write_lines(pa.array(map(escape_text, lines.to_pylist()), pa.large_string()))


class TableWriter(Writer):
    """Aligns the rows of each flush. Unlike rich's Table, it keeps widths between flushes."""

    def __init__(self, columns: Sequence[Column], file: BinaryIO, header: bool = True) -> None:
        super().__init__(columns, file, header)
        self._widths = [0] * len(columns)
        self._rows: list[Sequence[str]] = []

    def flush(self) -> None:
        self._write_pending()
        rows, self._rows = self._rows, []
        for index, cells in enumerate(zip(*rows, strict=True)):
            width = min(max(map(cell_len, cells)), _MAX_PADDED_WIDTH)
            self._widths[index] = max(self._widths[index], width)
        for row in rows:
            line = "  ".join(map(_pad_cell, row, self._columns, self._widths, strict=True))
            self._file.write(line.rstrip().encode() + b"\n")
        self._file.flush()

    def finish(self) -> None:
        super().finish()
        self.flush()

    def _write_header(self) -> None:
        self._rows.append([escape_text(column.name) for column in self._columns])

    def _write_rows(self, block: pa.Table) -> None:
        levels = next((block[x.name].to_pylist() for x in self._columns if x.kind == "level"), None)
        columns, key_index = [], 0
        for name, kind in self._columns:
            values = (format_times(block[name]) if kind == "time" else block[name]).to_pylist()
            columns.append(cells := [_format_cell(value, kind) for value in values])
            key_index += kind == "key"
            for row, level in enumerate(levels if levels and kind == "key" else ()):
                if values[row] is None and level is not None and level < key_index:
                    cells[row] = "(all)"  # A total drops the keys after its level.
        self._rows += zip(*columns, strict=True)


def _pad_cell(cell: str, column: Column, width: int) -> str:
    padding = " " * (width - cell_len(cell))
    return padding + cell if column.kind in _NUMERIC_KINDS else cell + padding


def _format_cell(value: Any, kind: str) -> str:
    if kind == "key":
        return format_key(value)
    if value is None:
        return "-"
    if kind == "flag":
        return "yes" if value else "no"
    if kind == "base64":
        return base64.b64encode(value).decode()
    return escape_text(format(value, {"count": ",", "ratio": ".4g"}.get(kind, "")))
