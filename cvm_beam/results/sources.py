"""The inputs of stored results: files, frames and database tables, as batches of Arrow columns."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import batched
from typing import Any, NamedTuple

import pyarrow as pa

from cvm_beam.io import names
from cvm_beam.io.errors import InputError
from cvm_beam.io.file_options import FileOptions
from cvm_beam.io.formats.base import ArrowReader
from cvm_beam.io.formats.detection import open_file, prefetch_files, read_bytes
from cvm_beam.io.frames import is_tabular
from cvm_beam.io.listing import InputFile, is_partition, list_files
from cvm_beam.io.normalization import format_key, to_plain
from cvm_beam.results.schema import FORMAT_KEY, FORMAT_VERSIONS, split_table
from cvm_beam.results.shards import remove_shard_number
from cvm_beam.results.text_format import unescape_column, unescape_formula
from cvm_beam.sketch.byte_format import has_sketch_magic

NO_SKETCH_HINT = (
    "count with --keep-sketch (keep_sketch=), or name the column with --sketch-column "
    "(sketch_column=)"
)
_RECORDS_PER_BATCH, _BYTES_PER_BATCH, _PREFETCHED_SOURCES = 1024, 32 << 20, 200
_THETA_FAMILY = b"\x03"


class Batch(NamedTuple):
    """`locate` names a row's file and line, and may be slow. Text files have no `metadata`."""

    columns: dict[str, pa.Array]
    row_count: int
    locate: Callable[[int], str]
    metadata: Mapping[bytes, bytes] = {}


@dataclass(eq=False)
class Source:
    """One input.

    Attributes:
        argument: The path, glob or directory that named it.
        result: The same for all the shards and partitions of one result.
        run: The same for the sources that one run wrote. None if each row may be another run's.
        batches: Its rows, if they are in memory.
        partitions: The columns that its `name=value` directories define.
        key_names: Its key columns, which the reader sets.
        retyped: Those of them that another tool may have respelled.
    """

    name: str
    argument: str
    result: str
    run: str | None
    batches: list[Batch] | None = None
    files: Sequence[InputFile] = ()
    partitions: dict[str, str | None] = field(default_factory=dict)
    key_names: Sequence[str] = ()
    retyped: Sequence[str] = ()


def open_sources(inputs: Any, table: str | None) -> list[Source]:
    """`inputs` is a database URL if `table` is given, and otherwise paths, frames or both."""
    is_single = is_tabular(inputs) or isinstance(inputs, str | os.PathLike | InputFile)
    items = list(inputs) if isinstance(inputs, Iterable) and not is_single else [inputs]
    if table is not None:
        if len(items) != 1 or not isinstance(items[0], str):
            raise ValueError("--table (table=) needs exactly one input, the URL of its database")
        from cvm_beam.results.database.writer import read_table

        name = f"the table {table!r}"
        return [Source(name, name, name, None, _split_frame(read_table(items[0], table), name))]
    sources, frames = [], [item for item in items if is_tabular(item)]
    for number, frame in enumerate(frames, 1):
        name = "the input" if len(frames) == 1 else f"input {number}"
        sources.append(Source(name, name, name, name, _split_frame(frame, name)))
    paths = [item for item in items if not is_tabular(item)]
    for path in paths:
        if not isinstance(path, str | os.PathLike | InputFile):
            raise TypeError(f"expected paths, an Arrow table or a frame; got {type(path).__name__}")
        if is_database_url(path):
            raise ValueError("a database needs --table (table=), the name of the table to read")
    # Spark omits nulls from JSON, so one part of its output may lack a column of the others.
    groups = defaultdict(list)
    for file in list_files(paths) if paths else ():
        directory, name = os.path.split(file.path)
        groups[directory if name.startswith("part-") and ".json" in name else file].append(file)
    return [*sources, *map(_create_file_source, groups.values())]


def is_database_url(path: object) -> bool:
    return isinstance(path, str) and path.startswith(("sqlite:", "postgres")) and "://" in path


def _create_file_source(files: Sequence[InputFile]) -> Source:
    first = files[0]
    directory, name = os.path.split(first.path)
    root = directory
    while is_partition(root):
        root = root.rpartition("/")[0]
    run = directory if name.startswith("part-") else remove_shard_number(first.path)
    result = run if root == directory else root
    return Source(first.name, first.pattern, result, run, None, files, first.partitions)


def _split_frame(frame: Any, name: str) -> list[Batch]:
    def locate_row(offset: int, row: int) -> str:
        return f"{name}, row {offset + row + 1}"

    if hasattr(type(frame), "collect_batches"):  # A Polars LazyFrame.
        frame = frame.collect()
    table = frame.to_table() if hasattr(type(frame), "scanner") else pa.table(frame)
    metadata = _validate_metadata(table.schema.metadata, name)
    batches, start = [], 0
    for piece in split_table(table, _BYTES_PER_BATCH) or [table]:
        columns = dict(zip(piece.column_names, map(to_plain, piece.columns), strict=True))
        batches.append(Batch(columns, len(piece), partial(locate_row, start), metadata))
        start += len(piece)
    return batches


def _validate_metadata(metadata: Any, name: str) -> Mapping[bytes, bytes]:
    if (metadata or {}).get(FORMAT_KEY) not in (None, *FORMAT_VERSIONS):
        raise InputError(f"{name} is in a newer result format; upgrade cvm-beam")
    return metadata or {}


def prefetch_sources(sources: Iterable[Source]) -> Iterator[Source]:
    for group in batched(sources, _PREFETCHED_SOURCES, strict=False):
        with prefetch_files(file for x in group if x.batches is None for file in x.files):
            yield from group


def read_sketch_file(source: Source) -> list[Batch] | None:
    """Returns one row if the file's bytes are a sketch, and otherwise `source.batches`."""
    head = read_bytes(source.files[0], 8) if source.files else b""
    if not (has_sketch_magic(head) or head[2:3] == _THETA_FAMILY):
        return source.batches
    return [Batch({"sketch": pa.array([read_bytes(source.files[0])])}, 1, lambda _: source.name)]


def read_file(
    file: InputFile, options: FileOptions, required: Sequence[str], reads_required: bool = True
) -> Iterator[Batch]:
    """A CSV header is the first line that has one of the `required` columns, which may be null."""
    with open_file(file, options, is_result=True) as opened:
        errors: list[InputError] = []
        for name in required:
            try:
                reader = opened.create_reader([name])
                break
            except InputError as error:
                errors.append(error)
        else:
            is_absent = f"no column {required[0]!r}" in str(errors[0])
            raise InputError(f"{errors[0]}; {NO_SKETCH_HINT}") if is_absent else errors[0]
        if isinstance(reader, ArrowReader):
            skipped = () if reads_required else required
            yield from _read_arrow(reader, opened.format in ("csv", "tsv"), skipped)
        elif reader is not None:
            for numbered in batched(reader.read_records(), _RECORDS_PER_BATCH, strict=False):
                yield _convert_records(numbered, f"{file.name}, {reader.unit}")


def _read_arrow(reader: ArrowReader, is_csv: bool, skipped: Sequence[str]) -> Iterator[Batch]:
    def locate_row(locate: Callable[[int], Any], row: int) -> str:
        return f"{reader.source}, {reader.unit} {locate(row)[0]}"

    metadata = _validate_metadata(getattr(reader, "metadata", None), reader.source)
    stored = [name for name in reader.schema.names if name.strip() or not is_csv]
    unread = [stored[index] for name in skipped for index in names.matches(name, stored)][:1]
    selected = [name for name in stored if name not in unread] or stored
    yield Batch(dict.fromkeys(stored, pa.nulls(0)), 0, str, metadata)
    for data, causes, locate, _ in reader.read_arrow(selected):
        if causes:
            raise InputError(f"{locate_row(locate, min(causes))}: {causes[min(causes)]}")
        columns = {x: to_plain(data[x]) if x in selected else pa.nulls(len(data)) for x in stored}
        if is_csv:
            columns = {unescape_formula(x) or "": unescape_column(y) for x, y in columns.items()}
        yield Batch(columns, len(data), partial(locate_row, locate), metadata)


def _convert_records(numbered: Sequence[tuple[int, dict[str, Any]]], prefix: str) -> Batch:
    numbers, records = zip(*numbered, strict=True)
    layouts = dict.fromkeys(map(tuple, records))
    # Columns that stand before `estimate` in a record stay before it.
    leading = [x for each in layouts if "estimate" in each for x in each[: each.index("estimate")]]
    columns = {}
    for name in dict.fromkeys([*leading, *(name for each in layouts for name in each)]):
        cells = [record.get(name) for record in records]
        try:
            columns[name] = to_plain(pa.array(cells))
        except pa.ArrowException, OverflowError:
            columns[name] = pa.array(map(format_key, cells), pa.string())
    return Batch(columns, len(records), lambda row: f"{prefix} {numbers[row]}")
