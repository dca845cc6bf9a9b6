"""Appends rows to a file that outlives the job, and that may be rotated while it runs."""

import contextlib
import csv
import functools
import os
import sys
from collections.abc import Iterator, Sequence

import pyarrow as pa

from cvm_beam.cli.output import Write, open_writer
from cvm_beam.results.output_files import create_parent_directory, is_remote
from cvm_beam.results.schema import ID_RULE, Column, remove_roles
from cvm_beam.results.text_format import unescape_formula
from cvm_beam.results.writers import is_compressed

_FINAL, _PARTIAL_REASON = Column("final", "flag"), Column("partial_reason", "text")


@contextlib.contextmanager
def open_appender(
    columns: Sequence[Column], format: str, path: str | None, needs_final: bool = False
) -> Iterator[Write]:
    """An existing CSV file keeps its columns. Unless `needs_final`, it may lack `final`."""
    if format == "parquet":
        raise ValueError("Parquet cannot be read until it is finished; use jsonl or csv")
    if path and (is_remote(path) or is_compressed(path)):
        raise ValueError(f"live results need a local, uncompressed file, not {path}")
    is_device = path and os.path.exists(path) and not os.path.isfile(path)
    if path and not (is_device or path.startswith("/dev/")):
        if os.path.exists(path) and os.path.getsize(path):
            columns = _recover_file(path, columns, format, needs_final)
        _append_blocks(path, columns, format)
        yield functools.partial(_append_blocks, path, columns, format)
        return
    with (
        open(path, "ab") if path else contextlib.nullcontext(sys.stdout.buffer) as file,
        open_writer(columns, format, file) as writer,
    ):

        def write(block: pa.Table) -> None:
            writer.write(block)
            writer.flush()

        yield write


def _append_blocks(path: str, columns: Sequence[Column], format: str, *blocks: pa.Table) -> None:
    # The path is opened for each write, so a deleted or rotated file is created again.
    create_parent_directory(path)
    with open(path, "ab") as file:
        with open_writer(columns, format, file, header=not file.tell()) as writer:
            for block in blocks:
                writer.write(_adapt_block(block, columns))
        os.fsync(file)


def _adapt_block(block: pa.Table, columns: Sequence[Column]) -> pa.Table:
    if _FINAL.name in block.column_names and _FINAL not in columns:
        block = block.filter(block[_FINAL.name])
    for column, value in (_FINAL, True), (_PARTIAL_REASON, pa.scalar(None, pa.string())):
        if column in columns and column.name not in block.column_names:
            block = block.append_column(column.name, pa.repeat(value, len(block)))
    return block


def _recover_file(
    path: str, columns: Sequence[Column], format: str, needs_final: bool
) -> Sequence[Column]:
    """Returns the file's columns, and removes a last row that a crash has truncated."""
    with open(path, "r+b") as file:
        first_line = file.readline(1 << 20)
        is_valid = format != "jsonl" or first_line.startswith(b"{")
        if format == "csv":
            header = next(csv.reader(first_line.decode(errors="replace").splitlines()), [])
            optional = {_PARTIAL_REASON, *([] if needs_final else [_FINAL])}
            by_name = {column.name: column for column in (*optional, *columns)}
            required = set(remove_roles(columns, ID_RULE)) - optional
            columns = [by_name[name] for name in map(unescape_formula, header) if name in by_name]
            is_valid = len(columns) == len(header) and required <= set(columns)
        if not is_valid:
            raise ValueError(f"{path} does not have this query's result format; use a new file")
        offset = row_end = quote_count = file.seek(0)
        for line in file:
            offset, quote_count = offset + len(line), quote_count + line.count(b'"')
            # In CSV, a line break ends a row only after an even number of quotes.
            if line.endswith(b"\n") and (format != "csv" or quote_count % 2 == 0):
                row_end = offset
        file.truncate(row_end)
    return columns
