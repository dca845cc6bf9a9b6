"""WriteResults: result files, written by the workers."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, Literal

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.utils.windowed_value import PaneInfoTiming

from cvm_beam.io import filesystem
from cvm_beam.results import writers
from cvm_beam.results.corrections import read_written_rows, select_latest_rows
from cvm_beam.results.output_files import check_writable, is_remote, open_atomic
from cvm_beam.results.schema import WINDOW_COLUMNS, Column, sort_rows
from cvm_beam.results.shards import find_result_shards, format_shard_name, is_result, list_paths
from cvm_beam.runners.grouping import group_by_key_and_window
from cvm_beam.runners.windowing import WindowingParDo, get_interval_end
from cvm_beam.transforms.io.destinations import claim_destination
from cvm_beam.transforms.io.parts import WriteParts, create_file
from cvm_beam.transforms.io.result_rows import Results, get_results, get_window_spans, group_by_span
from cvm_beam.transforms.triggering import fires_at_window_end
from cvm_beam.windows.iso_format import format_iso

_LATE_PANE = b"cvm_beam.late_pane"


class WriteResults(beam.PTransform):
    """Writes the rows of a Query from the workers, in the result format that `rollup` reads.

    A batch job writes `out/hours-00000-of-00002.parquet` and so on, once all its work has
    succeeded. It removes the results that an earlier job or command wrote to the same path.

    A stream writes a file for each window as it closes, such as
    `out/hours-20260131T080000Z-20260131T090000Z.parquet`, which a replay replaces. Early rows are
    left out, and a row that late data corrects is replaced. The output is the paths written.

    Args:
        path: On any Beam filesystem, such as "out/hours.parquet". Text may add ".gz".
        format: "parquet", "csv" or "jsonl", if the path does not say.

    Example:
        >>> import tempfile
        >>> from cvm_beam import CountDistinct, Query, rollup
        >>> directory, query = tempfile.mkdtemp(), Query(value="user", keep_sketch=True)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"user": "ann"}]) | CountDistinct.ByQuery(query)
        ...     _ = rows | WriteResults(f"{directory}/users.parquet")
        >>> rollup(directory)["estimate"].to_pylist()
        [1]
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        format: Literal["parquet", "csv", "jsonl"] | None = None,
    ) -> None:
        super().__init__()
        path = os.fspath(path)
        self._format = format or writers.get_format(path) or ""
        if self._format not in writers.WRITERS:
            raise ValueError(
                f"cannot infer a format from the name {path}; end it in .parquet, .csv or .jsonl, "
                "or pass one of those as format="
            )
        if self._format == "parquet" and writers.is_compressed(path):
            raise ValueError(f"Parquet is compressed already; drop .gz from {path}")
        if os.path.basename(path)[:1] in "._":
            raise ValueError(f"{path} needs a file name that readers will not skip as hidden")
        self._path = filesystem.normalize_url(path) if is_remote(path) else os.path.abspath(path)

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        results = get_results(rows)
        if results is None:
            raise TypeError(
                "WriteResults takes the rows of CountFiles, CountTopic or CountDistinct.ByQuery, "
                "which may be filtered; write other elements with one of Beam's own sinks"
            )
        claim_destination(rows.pipeline, self._path, self._path)
        if self._path.startswith("s3://"):
            check_writable(self._path)
        elif is_remote(self._path):  # A launcher may have no rights there, as on Dataflow.
            filesystem.get_filesystem(self._path)
        files = _ResultFiles(*writers.split_suffix(self._path), self._format, results.columns)
        is_stream = not rows.is_bounded or rows.pipeline.options.view_as(StandardOptions).streaming
        if is_stream and WINDOW_COLUMNS[0] in results.columns:
            return _write_windows(results, files)
        if not rows.is_bounded:
            raise ValueError("a stream is written window by window; give the query a window")
        directory, name = FileSystems.split(files.stem)
        temporary_prefix = FileSystems.join(directory, f".{name}-{uuid.uuid4().hex}-")
        parts = results.blocks | "Parts" >> WriteParts(temporary_prefix, files.open)
        return parts | "Publish" >> beam.FlatMap(_publish, files, temporary_prefix)


@dataclass(frozen=True)
class _ResultFiles:
    stem: str
    suffix: str
    format: str
    columns: Sequence[Column]

    @contextlib.contextmanager
    def open(self, file: BinaryIO) -> Iterator[Any]:
        with writers.open_compressor(file, self.suffix) as stream:
            writer = writers.WRITERS[self.format](self.columns, stream)
            yield writer.write
            writer.finish()


def _publish(parts: list[str], files: _ResultFiles, temporary_prefix: str) -> list[str]:
    """Renames the parts to shards. A runner may retry this, so some may be renamed already."""
    if not parts:
        parts = [temporary_prefix + "empty"]
        with create_file(parts[0]) as file, files.open(file):
            pass
    names = [format_shard_name(files.stem, files.suffix, n, len(parts)) for n in range(len(parts))]
    found = list_paths(temporary_prefix)
    for part, name in zip(parts, names, strict=True):
        if part not in found and not FileSystems.exists(name):
            raise OSError(f"{part} is missing; write to a filesystem that all the workers share")
        if part in found and FileSystems.exists(name) and not is_result(name):
            FileSystems.delete(sorted(found))
            raise ValueError(f"{name} exists and is not a result; move it, or use another path")
    if pending := [pair for pair in zip(parts, names, strict=True) if pair[0] in found]:
        FileSystems.rename(*map(list, zip(*pending, strict=True)))
    # The results of an earlier run would be rolled up with these.
    path = files.stem + files.suffix
    earlier = (find_result_shards(path) - set(names)) | ({path} if is_result(path) else set())
    if obsolete := earlier | (found - set(parts)):
        FileSystems.delete(sorted(obsolete))
    return names


def _write_windows(results: Results, files: _ResultFiles) -> beam.PCollection:
    window_fn, lateness = results.windowing.windowfn, results.windowing.allowed_lateness
    if window_fn.is_merging() and lateness > 0:
        raise ValueError(
            "a late event can merge sessions that are written, and their files would count it "
            "twice; use WriteToDatabase, which replaces them, or allowed_lateness=0"
        )
    if not fires_at_window_end(trigger_fn := results.windowing.triggerfn):
        raise ValueError(
            f"WriteResults writes a window when it closes, and the trigger {trigger_fn} may give "
            "no row then; use AfterWatermark(early=...), or WriteToDatabase"
        )
    once = beam.Windowing(window_fn, allowed_lateness=lateness)
    split = WindowingParDo(_split_by_window, once, tuple[str, pa.Table])
    pieces = results.blocks | "ByWindow" >> split
    windows = group_by_key_and_window(pieces, lambda pairs: pairs | "Gather" >> beam.GroupByKey())
    return windows | "Write" >> beam.Map(_write_window, files)


def _split_by_window(block: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
    """Splits a block of final rows by window, and keys each piece by the name of its file."""
    if pane.timing == PaneInfoTiming.EARLY:
        return
    if pane.timing == PaneInfoTiming.LATE:
        block = block.replace_schema_metadata({_LATE_PANE: str(pane.index)})
    for span, rows in group_by_span(*get_window_spans(block)):
        name = "-".join(re.sub("[-:]", "", format_iso(time)) for time in span)
        yield get_interval_end(*span).with_value((name, block.take(rows)))


def _get_late_pane_index(block: pa.Table) -> int:
    """Returns the index of a late block's pane, and -1 for a block that is on time."""
    return int((block.schema.metadata or {}).get(_LATE_PANE, -1))


def _write_window(group: Any, files: _ResultFiles, pane: Any = beam.DoFn.PaneInfoParam) -> str:
    name, blocks = group
    path, blocks = f"{files.stem}-{name}{files.suffix}", sorted(blocks, key=_get_late_pane_index)
    # A late pane corrects only some keys. The others are read from the file rather than kept as
    # state, since a restarted job may no longer have them.
    if pane.timing == PaneInfoTiming.LATE or _get_late_pane_index(blocks[-1]) >= 0:
        blocks.insert(0, read_written_rows(path, files.columns))
    with open_atomic(path) as file, files.open(file) as write:
        write(sort_rows(select_latest_rows(blocks, files.columns), files.columns))
    return path
