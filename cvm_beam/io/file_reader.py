"""Divides files into parts and reads them as tables. `CountFiles` runs these in a pipeline."""

import bisect
import itertools
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from cvm_beam.io import limits, names
from cvm_beam.io.errors import Ambiguity, BadRow, InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.file_options import FileOptions
from cvm_beam.io.filesystem import compute_fingerprint, is_remote, wrap_read_errors
from cvm_beam.io.formats.base import FileBatch, FormatReader
from cvm_beam.io.formats.detection import get_suffix, open_file, prefetch_files
from cvm_beam.io.formats.json import JsonReader
from cvm_beam.io.formats.parquet import ParquetReader
from cvm_beam.io.listing import InputFile
from cvm_beam.io.projection import Projection
from cvm_beam.io.raw_batch import RawBatch
from cvm_beam.io.validation import END_OF_INPUT, Finding
from cvm_beam.sketch.threads import read_ahead

_FILES_CHECKED_AT_LAUNCH = 25  # A glob may match a million files. Workers check the others.
_MAX_GROUP_FILES, _MIN_BATCH_ROWS = 64, 120_000
_MIN_FILES_TO_MERGE = 9  # With fewer, each file has its own projection and is named in findings.
_BAD_ROW_HINT = "; --bad-rows FILE (on_bad_row=, or with_bad_rows() in Beam) sets such rows aside"

type ReadItem = pa.Table | BadRow | Finding


class Part(NamedTuple):
    """A whole file, or the `split` of it that its format's reader planned."""

    file: InputFile
    split: Any
    size: int


class _Batch(NamedTuple):
    part: Part
    reader: FormatReader
    content: FileBatch
    row_count: int


class Progress:
    """The rows and stored bytes read by this process. Beam's counters arrive only at the end."""

    def __init__(self) -> None:
        self._lock, self.totals = threading.Lock(), (0, 0)

    def add(self, row_count: int, byte_count: int) -> None:
        with self._lock:
            self.totals = self.totals[0] + row_count, self.totals[1] + byte_count


PROGRESS = Progress()


def group_files(files: Iterable[InputFile]) -> list[list[InputFile]]:
    """Groups small files into one worker's task, and leaves each other file alone."""
    groups: list[list[InputFile]] = []
    group_bytes = 0
    for file in files:
        group_bytes += file.size
        if (
            not groups
            or group_bytes > limits.SMALL_FILE_BYTES
            or len(groups[-1]) == _MAX_GROUP_FILES
        ):
            groups.append([])
            group_bytes = file.size
        groups[-1].append(file)
    return groups


def split_group(
    group: list[InputFile], fields: Fields, options: FileOptions
) -> Iterator[list[Part]]:
    """Divides a group from `group_files` into lists of parts that can be read independently."""
    if (file := group[0]).size > limits.SMALL_FILE_BYTES:
        if not is_remote(file.path):  # A remote file's version is pinned by its listing.
            with wrap_read_errors(file.name):
                size = os.path.getsize(file.path)
                file = file._replace(size=size, version=compute_fingerprint(file.path, size))
        with open_file(file, options) as opened:
            if not opened.is_compressed and (reader := opened.create_reader(fields.names)):
                stored_names, _ = _separate_partitions(file, reader, fields)
                splits = reader.plan_splits(fields, stored_names, file.size)
                if len(first_splits := list(itertools.islice(splits, 2))) > 1:
                    yield from ([Part(file, *x)] for x in itertools.chain(first_splits, splits))
                    return
    yield [Part(file, None, file.size) for file in group]


def read_parts(
    parts: Sequence[Part], fields: Fields, options: FileOptions, keep_bad_rows: bool
) -> Iterator[ReadItem]:
    """Yields tables, bad rows and findings. Raises InputError at a bad row unless they are kept."""
    unprimed, keys = Projection(fields), dict[str, str | None]()

    def get_projection_key(batch: _Batch) -> str | None:
        """Small files share a projection, unless it holds state that applies to one file."""
        if (path := batch.part.file.path) not in keys:
            is_shared = len(parts) >= _MIN_FILES_TO_MERGE and not isinstance(
                batch.reader, JsonReader
            )
            keys[path] = (
                None if is_shared and not unprimed.needs_first_batch(batch.content.raw) else path
            )
        return keys[path]

    with prefetch_files(part.file for part in parts if part.split is None):
        for _, run in itertools.groupby(_read_batches(parts, fields, options), get_projection_key):
            yield from _project_batches(run, fields, options, keep_bad_rows)


def _project_batches(
    batches: Iterable[_Batch], fields: Fields, options: FileOptions, keep_bad_rows: bool
) -> Iterator[ReadItem]:
    projection, files = Projection(fields), list[InputFile]()
    for chunk in _chunk_batches(batches):
        raw, part = _concatenate_batches(chunk), chunk[0].part
        if not files and part.split is not None and projection.needs_first_batch(raw):
            # Every split must read 01/02/2010 in the order that the file's start shows.
            whole_file = _read_batches([Part(part.file, None, 0)], fields, options)
            projection.set_date_order(_concatenate_batches(next(_chunk_batches(whole_file))))
        files += part.file, chunk[-1].part.file
        table, _, causes = projection.project(raw, infer_date_order=True)
        starts = [0, *itertools.accumulate(batch.row_count for batch in chunk)]
        for record, cause in causes.items():
            batch = chunk[index := bisect.bisect_right(starts, record) - 1]
            name, (line, text) = batch.part.file.name, batch.content.locate(record - starts[index])
            if isinstance(cause, Ambiguity) or not keep_bad_rows:
                hint = "" if "--" in cause else _BAD_ROW_HINT
                raise InputError(f"{name}, {batch.reader.unit} {line}: {cause}{hint}")
            yield BadRow(name, line, cause.encode(errors="backslashreplace").decode(), text)
        PROGRESS.add(len(table), 0)
        if len(table):
            yield table
    source = " to ".join(dict.fromkeys([files[0].name, files[-1].name]))
    yield from projection.get_findings(source, files[0].pattern if files[0].table_schema else "")
    yield END_OF_INPUT


def _chunk_batches(batches: Iterable[_Batch]) -> Iterator[list[_Batch]]:
    """Collects consecutive small batches of equal types, since a projection has a fixed cost."""
    chunk, chunk_layout, row_count, byte_count = list[_Batch](), None, 0, 0
    for batch in batches:
        raw, _, retained_bytes = batch.content
        layout = [column.type for column in raw.columns.values()], raw.absent
        if chunk and (layout != chunk_layout or batch.row_count >= _MIN_BATCH_ROWS):
            yield chunk
            chunk, row_count, byte_count = [], 0, 0
        chunk.append(batch)
        chunk_layout, row_count = layout, row_count + batch.row_count
        byte_count += retained_bytes + sum(x.get_total_buffer_size() for x in raw.columns.values())
        if row_count >= _MIN_BATCH_ROWS or byte_count >= limits.BLOCK_BYTES:
            yield chunk
            chunk, row_count, byte_count = [], 0, 0
    if chunk:
        yield chunk


def _concatenate_batches(chunk: list[_Batch]) -> RawBatch:
    raws, causes, start = [batch.content.raw for batch in chunk], dict[int, str](), 0
    if len(raws) == 1:
        return raws[0]
    for batch in chunk:
        causes |= {start + row: cause for row, cause in batch.content.raw.causes.items()}
        start += batch.row_count
    columns = {name: pa.concat_arrays([x.columns[name] for x in raws]) for name in raws[0].columns}
    return raws[0]._replace(columns=columns, causes=causes)


def _read_batches(parts: Sequence[Part], fields: Fields, options: FileOptions) -> Iterator[_Batch]:
    reader, reader_key = None, None
    for part in parts:
        file, reported_bytes = part.file, 0
        if isinstance(reader, ParquetReader) and not is_remote(file.path):
            stored_names, constants = _separate_partitions(file, reader, fields)
            is_alike = reader_key == (stored_names, file.table_schema)
            if is_alike and (sibling_batches := reader.read_sibling(file.path)) is not None:
                yield from (_add_constants(part, reader, x, constants) for x in sibling_batches)
                PROGRESS.add(0, part.size)
                continue
        with open_file(file, options) as opened:
            if reader := opened.create_reader(fields.names):
                stored_names, constants = _separate_partitions(file, reader, fields)
                reader_key = stored_names, file.table_schema
                batches = reader.read_batches(fields, stored_names, part.split)
                if opened.is_compressed and part.size > limits.SMALL_FILE_BYTES:
                    batches = read_ahead(batches)  # It cannot be split, so this uses a second core.
                for batch in batches:
                    if reader.unit == "line":
                        position = opened.get_position() - getattr(part.split, "start", 0)
                        PROGRESS.add(0, min(position, part.size) - reported_bytes)
                        reported_bytes = min(position, part.size)
                    yield _add_constants(part, reader, batch, constants)
        PROGRESS.add(0, part.size - reported_bytes)


def _separate_partitions(
    file: InputFile, reader: FormatReader, fields: Fields
) -> tuple[list[str], dict[str, str | None]]:
    """Returns the names to read from the file, and the values of those that only its path has."""
    partitions, constants = file.partitions, {}
    for name in fields.names if partitions else ():
        indexes = names.matches(name, list(partitions))
        if indexes and not names.matches(name, reader.get_column_names()):
            constants[name] = list(partitions.values())[indexes[-1]] or None
    return [name for name in fields.names if name not in constants], constants


def _add_constants(
    part: Part, reader: FormatReader, batch: FileBatch, constants: dict[str, str | None]
) -> _Batch:
    row_count = len(next(iter(batch.raw.columns.values())))
    if constants:
        columns = {name: column for name, column in batch.raw.columns.items() if name}
        columns |= {
            x: pa.repeat(pa.scalar(y, pa.string()), row_count) for x, y in constants.items()
        }
        batch = batch._replace(raw=batch.raw._replace(columns=columns))
    return _Batch(part, reader, batch, row_count)


def check_files(files: Sequence[InputFile], fields: Fields, options: FileOptions) -> None:
    """Raises InputError for a missing column, or a set of files that cannot be counted together."""
    first_by_pattern, json_files = dict[str, InputFile](), []
    for file in () if options.format else files:
        if table := file.unverified_table:
            raise InputError(
                f"{file.name}: this file belongs to a table in {table.format} format, and may hold "
                f"deleted rows: name {table.directory} or quote the glob, or pass --input-format "
                "(input_format=) to read the files as they are"
            )
        # With no header to check, a README or a manifest would be counted as data.
        if (options.no_header or options.columns) and file.size:
            first = first_by_pattern.setdefault(file.pattern, file)
            if len({x * x.isalpha() for x in map(get_suffix, (first.name, file.name))}) > 1:
                raise InputError(
                    f"{file.pattern}: {first.name} and {file.name} may be of different kinds, and "
                    "have no header to check: use a narrower glob, or pass --input-format "
                    "(input_format=)"
                )
    with prefetch_files(files[:_FILES_CHECKED_AT_LAUNCH]):
        for file in files[:_FILES_CHECKED_AT_LAUNCH]:
            with open_file(file, options) as opened:
                if opened.format == "jsonl":
                    json_files.append(file)
                elif reader := opened.create_reader(fields.names):
                    reader.check_columns(fields, _separate_partitions(file, reader, fields)[0])
        if json_files:
            _check_json_fields([*json_files, *files[_FILES_CHECKED_AT_LAUNCH:]], fields, options)


def _check_json_fields(files: Sequence[InputFile], fields: Fields, options: FileOptions) -> None:
    """A field may first appear in the last record, so this reads until it has seen every name."""
    unseen, known_names, sources, first_error = list(fields.names), dict[str, None](), [], None
    for file in files:
        with open_file(file, options) as opened:
            if not (reader := opened.create_reader(fields.names)):
                continue
            known_names |= dict.fromkeys([*file.partitions, *reader.get_column_names()])
            if not (
                unseen := [name for name in unseen if not names.matches(name, list(known_names))]
            ):
                return
            for index, (raw, locate, _) in enumerate(reader.read_batches(fields, unseen)):
                sources += [file.name] * (index == 0)
                if 0 in raw.causes and not first_error:
                    first_error = f"{file.name}, line {locate(0)[0]}: {raw.causes[0]}"
                if not (unseen := [name for name in unseen if name in raw.absent]):
                    return
    if first_error and not known_names:
        hint = "if the file is not JSON Lines, pass --input-format (input_format=)"
        raise InputError(f"{first_error}; {hint}")
    if sources:
        others = f" and {len(sources) - 1} more" if len(sources) > 1 else ""
        raise names.create_missing_error(unseen[0], known_names, sources[0] + others)
