"""WriteToDatabase: a sink whose bundles end only when the database has committed their rows."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows, Sessions
from apache_beam.utils.windowed_value import PaneInfoTiming

from cvm_beam.engine.keys import partition_hash
from cvm_beam.io import secrets
from cvm_beam.results.database import QuerySpec, urls
from cvm_beam.results.database.spec import WriteMode
from cvm_beam.results.schema import WINDOW_COLUMNS, get_identity_names
from cvm_beam.runners import detection
from cvm_beam.transforms.io.destinations import claim_destination
from cvm_beam.transforms.io.result_rows import (
    ResultRows,
    deserialize_tables,
    get_results,
    get_window_spans,
    serialize_table,
)
from cvm_beam.transforms.io.validation import wait_for_validation
from cvm_beam.windows.kinds import SessionGap

_BYTES_PER_TRANSACTION = 16 << 20
_KEY_PARTITIONS = 16


class WriteToDatabase(beam.PTransform):
    """Keeps the rows of a Query in a table, with one row for each window, key, measure and level.

    The table is created if it is missing. A row replaces a stored row whose ids it has. If it lacks
    some, a batch pipeline fails and a stream merges the two. That needs `keep_sketch=True` in the
    Query: otherwise a lower count is what fails a batch pipeline, and a stream keeps the higher.

    Args:
        url: `sqlite:///counts.db`, or `postgresql://USER:PASSWORD@HOST/NAME` with the extra
            `postgres`. The URL or its password may be `env:NAME`, `file:PATH` or
            `gcp-secret:VERSION`, which is read in the process that connects.
        table: The table's name. In PostgreSQL it may be `schema.table`.
        write_mode: "merge" or "replace", for a row that lacks ids that are stored.
        connect_at_launch: False where only the workers can reach the database or the secret.

    Example:
        >>> import sqlite3, tempfile
        >>> from cvm_beam import CountDistinct, Query
        >>> file, query = f"{tempfile.mkdtemp()}/counts.db", Query(value="user")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([{"user": "ann"}]) | CountDistinct.ByQuery(query)
        ...     _ = rows | WriteToDatabase(f"sqlite:///{file}", "users")
        >>> sqlite3.connect(file).execute("SELECT estimate FROM users").fetchall()
        [(1,)]
    """

    def __init__(
        self,
        url: str,
        table: str,
        *,
        write_mode: WriteMode | None = None,
        connect_at_launch: bool = True,
    ) -> None:
        super().__init__()
        self._url, self._table = urls.normalize_url(url), table
        self._write_mode, self._connect_at_launch = write_mode, connect_at_launch

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        from cvm_beam.results.database import DatabaseWriter

        if not detection.is_local(rows.pipeline):
            self._check_for_cluster(rows.pipeline.options)
        results = get_results(rows)
        if results is None:
            raise TypeError(
                "WriteToDatabase takes the rows of CountFiles, CountTopic or "
                "CountDistinct.ByQuery, which may be filtered"
            )
        spec = results.spec or QuerySpec()
        if isinstance(window_fn := results.windowing.windowfn, Sessions):
            spec = spec._replace(windows=SessionGap(window_fn.gap_size.micros))
        # The panes of a trigger may arrive in any order, as a stream's rows do.
        has_trigger = ("final", "flag") in results.columns
        is_stream = spec.is_stream or has_trigger or not rows.is_bounded
        writer = DatabaseWriter(
            self._url,
            self._table,
            results.columns,
            spec=spec,
            write_mode=self._write_mode,
            is_stream=is_stream,
        )
        if self._connect_at_launch:
            with contextlib.closing(writer):
                writer.connect()
        blocks, has_keys = results.blocks, any(kind == "key" for _, kind in results.columns)
        # Rows that a step has filtered say nothing about the keys that they lack.
        if isinstance(rows, ResultRows) and has_keys and writer.resolves_missing_rows:
            for measure in spec.definitions:
                key = self._url, self._table, measure
                claim_destination(rows.pipeline, key, f"the table {self._table!r}")
            resolved = _resolve_missing_rows(blocks, results.columns, writer)
            blocks = wait_for_validation(blocks, resolved)
        return blocks | "Upsert" >> beam.ParDo(_UpsertFn(writer))

    def _check_for_cluster(self, options: Any) -> None:
        if urls.has_literal_password(self._url):
            raise ValueError(
                "the database's password would be stored with the job, for any viewer to read; "
                "give it, or the whole URL, as env:NAME, file:PATH or gcp-secret:VERSION"
            )
        url = secrets.resolve(self._url) if self._connect_at_launch else self._url
        if urls.get_sqlite_path(url) is not None and not detection.workers_are_local(options):
            raise ValueError(
                "each of this runner's workers would write a SQLite file of its own; use PostgreSQL"
            )


def _resolve_missing_rows(blocks: beam.PCollection, columns: Any, writer: Any) -> Any:
    """Brings the keys of each window together, and compares them with the stored keys."""
    names = get_identity_names(columns)

    def split_keys(block: Any) -> Iterator[tuple[int, bytes]]:
        ends = np.zeros(len(block), np.int64)
        if WINDOW_COLUMNS[0] in columns:
            ends = get_window_spans(block)[1]
        partitions = (partition_hash([ends]) % _KEY_PARTITIONS).astype(np.int64)
        for partition in np.unique(partitions).tolist():
            yield partition, serialize_table(block.select(names).filter(partitions == partition))

    def resolve(group: Any) -> None:
        with contextlib.closing(copy.copy(writer)) as own_writer:  # Threads may share `writer`.
            own_writer.resolve_missing_rows(deserialize_tables(group[1]))

    return (
        blocks
        | "OneWindow" >> beam.WindowInto(GlobalWindows(), DefaultTrigger())
        | "Keys" >> beam.FlatMap(split_keys)
        | "GatherKeys" >> beam.GroupByKey()
        | "MissingRows" >> beam.Map(resolve)
    )


class _UpsertFn(beam.DoFn):
    """A runner saves its progress only after `finish_bundle`, and so after the rows are safe."""

    def __init__(self, writer: Any) -> None:
        super().__init__()
        self._writer = writer

    def start_bundle(self) -> None:
        self._blocks: list[pa.Table] = []
        self._byte_count = 0

    def process(self, block: Any, pane: Any = beam.DoFn.PaneInfoParam) -> None:
        if "final" not in block.column_names:
            is_final = pane.timing != PaneInfoTiming.EARLY
            block = block.append_column("final", pa.repeat(is_final, len(block)))
        self._blocks.append(block)
        self._byte_count += block.nbytes
        if self._byte_count >= _BYTES_PER_TRANSACTION:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._blocks:
            self._writer.write(pa.concat_tables(self._blocks))
        self.start_bundle()

    def teardown(self) -> None:
        self._writer.close()
