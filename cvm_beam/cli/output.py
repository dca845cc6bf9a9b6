"""The output path of every command: standard output or a file, a database, a topic, a chart."""

import contextlib
import json
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, Self

import pyarrow as pa

from cvm_beam.cli import plot
from cvm_beam.cli.arguments import Arguments
from cvm_beam.cli.terminal import get_stderr, print_message
from cvm_beam.io.listing import list_files
from cvm_beam.results import output_files, writers
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.schema import Column, sort_rows

type Write = Callable[[pa.Table], None]

_FORMAT_BY_SUFFIX = {**writers.FORMAT_BY_SUFFIX, "": "csv", ".txt": "table"}
_SKETCH_ROLES = ("sketch", "hashed_as", "measure_definition", "id_rule", "run_coverage")


class Outputs(contextlib.ExitStack):
    """Entering opens the files, so an invalid path fails early. They are replaced on success.

    A stream's blocks are appended instead, and each is durable when its write returns.
    """

    def __init__(self, args: Arguments, inputs: Sequence[str] = (), **other_paths: str) -> None:
        super().__init__()
        _validate_database_flags(args)
        paths = {"output": args.output, "plot": args.plot, "summary": args.summary}
        output_files.check_no_overwrite(inputs, **paths, **other_paths)
        self._args, self.interrupt = args, threading.Event()
        self._is_stream = "kafka" in args
        is_bounded = self._is_stream and (args.until_end or args.until)
        self._needs_final = self._is_stream and bool(args.early) and not is_bounded
        # With no group to resume, a bounded read replaces its file, as `count` does.
        self._is_live = self._is_stream and not (is_bounded and args.output and args.group is None)
        self._path = None if args.output == "-" else args.output
        self.has_file = args.output or args.format or not (args.output_db or args.output_topic)
        self.file: BinaryIO = sys.stdout.buffer
        self.database: Any = None  # The DatabaseWriter, once it is open.
        if self.get_format() == "parquet" and self._path is None and sys.stdout.isatty():
            raise ValueError("Parquet cannot be written to a terminal; add --output FILE")

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            if self._path and not self._is_live:
                file = stack.enter_context(output_files.open_atomic(self._path))
                self.file = stack.enter_context(writers.open_compressor(file, self._path))
            if self._args.plot:
                self.save_chart = stack.enter_context(plot.open_chart(self._args.plot))
            self.push(stack.pop_all())
        return self

    def get_format(self, columns: Sequence[Column] = ()) -> str:
        if self._args.format:
            return str(self._args.format)
        if self._path is None:
            has_sketches = any(column.kind == "base64" for column in columns)
            return "table" if sys.stdout.isatty() and not has_sketches else "csv"
        if not (format := writers.get_format(self._path, _FORMAT_BY_SUFFIX)):
            raise ValueError(f"cannot infer a format from the name {self._path}; add --format")
        return format

    def select_columns(self, columns: Sequence[Column]) -> list[Column]:
        """Removes the sketch columns, if only a database's companion table needs them."""
        flags = {name for name, value in vars(self._args).items() if value}
        if not self._args.output_db or flags & {"keep_sketch", "keep_values", "sketch_format"}:
            return list(columns)
        hidden = (*_SKETCH_ROLES, "partial_reason") if flags & {"top", "having"} else _SKETCH_ROLES
        return [x for x in columns if x.kind == "key" or x.name.rstrip("_") not in hidden]

    def open_file(self, columns: Sequence[Column]) -> Write:
        """Returns a function that writes `columns` to --output, or to standard output."""
        format, names = self.get_format(columns), [column.name for column in columns]
        if self._is_live:
            from cvm_beam.cli.append import open_appender

            appender = open_appender(columns, format, self._path, self._needs_final)
            write = self.enter_context(appender)
        else:
            write = self.enter_context(open_writer(columns, format, self.file)).write
        if self._is_stream:
            return lambda block: write(sort_rows(block.select(names), columns))
        return lambda block: write(block.select(names))

    def open_database(self, columns: Sequence[Column], spec: QuerySpec) -> Write:
        from cvm_beam.results.database import DatabaseWriter

        url, table, mode = self._args.output_db, self._args.output_table, self._args.write_mode
        options: Any = {"is_stream": self._is_stream, "is_stopping": self.interrupt.is_set}
        writer = DatabaseWriter(url, table, columns, spec=spec, write_mode=mode, **options)
        self.callback(writer.close)
        writer.connect()
        self.database = writer
        return writer.write if self._is_stream else writer.write_whole

    def open_rows(self, columns: Sequence[Column], spec: QuerySpec, kafka: Any = None) -> Write:
        """Returns a function that writes to every output. `kafka` is the topic's connection."""
        columns, args = self.select_columns(columns), self._args
        sinks = [self.open_database(columns, spec)] if args.output_db else []
        if args.output_topic:
            from cvm_beam.kafka.clients.topic_writer import TopicWriter
            from cvm_beam.kafka.options import validate_topic

            topic = TopicWriter(kafka, validate_topic(args.output_topic))
            topic.check_topic_exists()
            sinks += [lambda block: topic.send_rows(block, columns), lambda _: topic.flush()]
        if self.has_file:
            sinks.append(self.open_file(columns))
        if args.plot:
            sinks.append(lambda table: self.save_chart(plot.draw_counts, table, columns, args))

        def write(table: pa.Table) -> None:
            for sink in sinks:
                sink(table)

        return write


@contextlib.contextmanager
def open_writer(
    columns: Sequence[Column], format: str, file: BinaryIO, header: bool = True
) -> Iterator[writers.Writer]:
    types = writers.WRITERS
    if format == "table" or file.isatty():
        from cvm_beam.cli.tables import EscapingCsvWriter, TableWriter

        types = types | {"table": TableWriter, "csv": EscapingCsvWriter}
    yield (writer := types[format](columns, file, header))
    writer.finish()


@contextlib.contextmanager
def open_summary(path: str | None) -> Iterator[dict[str, Any]]:
    """Yields a dict for the run's `statistics` and any other fields, to report on success."""
    if path == "-":
        raise ValueError("--summary needs a file, since standard output is for results")
    with output_files.open_atomic(path) if path else contextlib.nullcontext() as file:
        yield (fields := dict[str, Any]())
        if (statistics := fields.pop("statistics", None)) and file:
            file.write(json.dumps(statistics.create_summary() | fields, indent=2).encode() + b"\n")
    if statistics and get_stderr().isatty():
        print_message(statistics.describe())


def remove_earlier_shards(path: str | None, input_paths: Sequence[str]) -> None:
    """Removes the shards that `WriteResults` wrote to `path`, unless this run has read one."""
    if path is None or path == "-":
        return
    from cvm_beam.results.shards import find_result_shards

    try:
        shards, canonicalize = find_result_shards(path), output_files.get_canonical_path
        if shards and {*map(canonicalize, shards)}.isdisjoint(map(canonicalize, input_paths)):
            output_files.remove_files(sorted(shards))
    except OSError as error:
        # The new result is whole, and a roll-up refuses it together with the old shards.
        print_message(f"warning: cannot remove the shards of an earlier run to {path}: {error}")


def _get_sqlite_path(url: str) -> str | None:
    from cvm_beam.results.database import urls

    return urls.get_sqlite_path(urls.normalize_url(url))


def _validate_database_flags(args: Arguments) -> None:
    if (args.output_db is None) != (args.output_table is None):
        raise ValueError("--output-db URL and --output-table NAME must be given together")
    if args.output_db is None and args.write_mode:
        raise ValueError("--write-mode needs --output-db URL and --output-table NAME")
    path = None if args.output_db is None else _get_sqlite_path(args.output_db)
    if path and args.output and os.path.realpath(path) == os.path.realpath(args.output):
        raise ValueError(f"--output would replace the database {path}; name another file")


def prepare_stored_call(args: Arguments) -> tuple[Any, dict[str, Any], Outputs]:
    """Returns the source and keywords of a function that reads sketches, and the outputs."""
    from cvm_beam.results.sources import is_database_url

    excluded = {"files", "beam_args", "format", "output", *vars(Arguments)}
    keywords = {name: value for name, value in vars(args).items() if name not in excluded}
    keywords["time"], *extra_columns = args.time or [None]
    if extra_columns:
        raise ValueError("--time is given twice; stored rows have their time in one column")
    if args.table is not None or any(map(is_database_url, args.files)):
        path = args.table and _get_sqlite_path(args.files[0])
        return args.files, keywords, Outputs(args, [path] if path else [])
    files = list_files(args.files)
    return files, keywords, Outputs(args, [file.path for file in files])
