"""True distinct counts, from DuckDB's exact aggregate over the values themselves.

Estimates are checked against these, so this shares no hashing, grouping or session logic with the
sketches. Its memory grows with the number of distinct values.
"""

import tempfile
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from math import inf

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine.counts import CountBatch
from cvm_beam.engine.group_index import find_rows
from cvm_beam.engine.groups import concatenate_columns
from cvm_beam.engine.keys import LABEL, TEXT_TYPES, KeyColumn, to_labels
from cvm_beam.engine.spec import CountSpec
from cvm_beam.sketch.arrays import Int64s, compute_offsets
from cvm_beam.windows.kinds import SessionGap, Windows

_MIN_DEDUPLICATED_BYTES = 1 << 28
_WINDOWS_SQL = "select * from leveled join spans using (time)"
# Rows with equal times are peers in both frames, so they are always in the same session.
_SESSIONS_SQL = """
    select *, min(time) over session as start, max(time) over session + {gap} as "end"
    from (
        select *, sum(is_start) over (partition by {group} order by time) as session_index
        from (
            select *,
                coalesce(time - lag(time) over (partition by {group} order by time) >= {gap}, true)
                    ::int as is_start
            from leveled))
    window session as (partition by {group}, session_index)"""


class ExactTable:
    """Takes the same tables as a `SketchTable`, and holds what `extract_rows` returns."""

    def __init__(self, spec: CountSpec) -> None:
        self._spec = spec
        self._byte_count, self._byte_limit = 0, _MIN_DEDUPLICATED_BYTES
        self.tables: list[pa.Table] = []

    def add(self, table: pa.Table) -> None:
        if len(table):
            self.add_rows(extract_rows(table, self._spec))

    def add_rows(self, rows: pa.Table) -> None:
        self.tables.append(rows)
        self._byte_count += rows.nbytes
        if self._byte_count > self._byte_limit:
            rows = _concatenate_rows(self.tables, self._spec)
            self.tables = [_run_sql("select distinct * from rows", rows).cast(rows.schema)]
            self._byte_count = self.tables[0].nbytes
            self._byte_limit = max(2 * self._byte_count, _MIN_DEDUPLICATED_BYTES)

    def count_batches(self, batches: Sequence[CountBatch]) -> list[Int64s]:
        """Returns the true counts of each batch's rows. The batches must have every result row."""
        if not batches:
            return []
        if not self.tables:  # The input was empty, and its one result row counts 0.
            return [np.zeros(batch.rows, np.int64) for batch in batches]
        *columns, true_counts = (x.combine_chunks() for x in count_exactly(self.tables, self._spec))
        rows = find_rows(concatenate_columns(list(map(get_row_identity, batches))), columns)
        if len(rows) != len(true_counts) or (rows < 0).any():
            raise RuntimeError("the estimates and the true counts are of different windows or keys")
        offsets = compute_offsets(np.array([batch.rows for batch in batches]))
        return np.split(true_counts.to_numpy()[rows], offsets[1:-1])


def extract_rows(table: pa.Table, spec: CountSpec) -> pa.Table:
    """Returns each row once for each measure: `measure`, `time`, the keys, and `id`.

    `time` is the slice, or the event time for sessions. A row that is not counted has a null id,
    and still makes its key and window exist. Integer ids stay integers, which DuckDB groups faster.
    """
    times = np.zeros(len(table), np.int64)
    if spec.windows is not None:
        times = table[spec.time].cast(pa.int64()).to_numpy()
    if isinstance(spec.windows, Windows):
        times = spec.windows.get_slices(times)
    keys = [to_labels(table[name].combine_chunks()) for name in spec.by]
    columns = {"time": times, **dict(zip(_list_key_names(spec), keys, strict=True))}
    by_measure = []
    for index, measure in enumerate(spec.measures):
        parts = [table[name].combine_chunks() for name in measure.columns]
        if len(parts) == 1 and pa.types.is_signed_integer(parts[0].type):
            parts = [parts[0].cast(pa.int64())]
        else:
            parts = [_encode_column(part, spec) for part in parts]
        if len(parts) > 1:  # The lengths make the concatenation unambiguous.
            parts += [pc.binary_length(part).cast(pa.large_string()).cast(LABEL) for part in parts]
            parts = [pc.binary_join_element_wise(*parts, pa.scalar(b":", LABEL))]
        ids = parts[0] if measure.mask is None else pc.if_else(table[measure.mask], parts[0], None)
        measures = np.full(len(table), index, np.uint16)
        by_measure.append(pa.table({"measure": measures, **columns, "id": ids}))
    return _concatenate_rows(by_measure, spec)


def partition_rows(rows: pa.Table, spec: CountSpec, count: int) -> Iterator[tuple[int, pa.Table]]:
    """Yields the distinct rows in up to `count` partitions, whose true counts can be added up."""
    rows, column = _encode_integer_ids(rows, spec), "id"
    if isinstance(spec.windows, SessionGap):  # A session needs all the events of its key.
        column = "key0" if spec.by and not spec.totals else "measure"
    distinct = _run_sql(f"select distinct *, hash({column}) % {count} as part from rows", rows)
    parts, distinct = distinct["part"], distinct.drop_columns("part").cast(rows.schema)
    for part in parts.unique():
        yield part.as_py(), distinct.filter(pc.equal(parts, part))


def count_exactly(tables: Sequence[pa.Table], spec: CountSpec) -> pa.Table:
    """Returns the columns `start`, `end`, `level`, `measure`, the keys, and `true_count`."""
    rows, names = _concatenate_rows(tables, spec), _list_key_names(spec)
    keys = "".join(f", if(level > {index}, {x}, null) as {x}" for index, x in enumerate(names))
    levels = f"range({0 if spec.totals else len(names)}, {len(names) + 1}) as levels(level)"
    group = ", ".join(["level", "measure", *names])
    windowed = _WINDOWS_SQL
    if isinstance(spec.windows, SessionGap):
        windowed = _SESSIONS_SQL.format(gap=spec.windows.micros, group=group)
    sql = f"""
        with leveled as (select level::int2 as level, measure, time, id {keys} from rows, {levels})
        select start, "end", {group}, count(distinct id) as true_count
        from ({windowed}) group by all"""
    return _run_sql(sql, rows, spans=_list_spans(rows["time"], spec))


def get_row_identity(counts: CountBatch) -> list[KeyColumn]:
    """Returns the columns of `count_exactly` that identify a row, for rows of estimates."""
    levels = np.full(counts.rows, len(counts.keys)) if counts.levels is None else counts.levels
    return [counts.starts, counts.ends, levels, counts.measures, *counts.keys]


def _concatenate_rows(tables: Sequence[pa.Table], spec: CountSpec) -> pa.Table:
    if len({table["id"].type for table in tables}) > 1:
        tables = [_encode_integer_ids(table, spec) for table in tables]
    return pa.concat_tables(tables)


def _encode_integer_ids(rows: pa.Table, spec: CountSpec) -> pa.Table:
    if rows["id"].type == LABEL:
        return rows
    ids = _encode_column(rows["id"].combine_chunks(), spec)
    return rows.drop_columns("id").append_column("id", ids)


def _list_key_names(spec: CountSpec) -> list[str]:
    return [f"key{index}" for index in range(len(spec.by))]


def _list_spans(slices: pa.ChunkedArray, spec: CountSpec) -> pa.Table:
    """Returns a row for each slice and each window that contains it."""
    spans = [(0, 0, 0)]
    if isinstance(windows := spec.windows, Windows):
        spans = [
            (x, *span) for x in slices.unique().to_pylist() for span in windows.get_slice_spans(x)
        ]
    return pa.table(list(np.array(spans, np.int64).reshape(-1, 3).T), ["time", "start", "end"])


def _run_sql(sql: str, rows: pa.Table, **other_tables: pa.Table) -> pa.Table:
    import duckdb

    with tempfile.TemporaryDirectory() as spill_directory:
        config = {"temp_directory": spill_directory, "threads": pa.cpu_count()}
        with duckdb.connect(config=config) as connection:
            connection.execute("set enable_progress_bar = false")
            connection.execute("set arrow_large_buffer_size = true")
            for name, table in {"rows": rows, **other_tables}.items():
                connection.register(name, table)
            return connection.sql(sql).to_arrow_table()


def _encode_column(column: pa.Array, spec: CountSpec) -> pa.Array:
    """Returns bytes that are equal exactly when the values count as the same id."""
    if pa.types.is_dictionary(column.type):
        return _encode_column(column.dictionary, spec).take(column.indices)
    if pa.types.is_integer(column.type) and spec.integers_as_text:
        column = column.cast(pa.large_string())
    if column.type in TEXT_TYPES or pa.types.is_integer(column.type):
        return to_labels(column)
    return pa.array(map(_encode_value, column.to_pylist()), LABEL)


def _encode_value(value: object) -> bytes | None:
    """Agrees with `to_labels` on text and integers. Other values have another prefix."""
    match value:
        case None:
            return None
        case str():
            return value.encode()
        case bytes():
            return value if value[:1] < b"\xfe" else b"\xfebytes" + value
        case int() | float() | Decimal() if abs(value) != inf:
            if value != value:
                return None
            numerator, denominator = value.as_integer_ratio()
            return b"\xff%d" % numerator + (b"" if denominator == 1 else b"/%d" % denominator)
        case list() | tuple():
            return b"\xfe%a" % list(map(_encode_value, value))
        case dict():
            return b"\xfedict%a" % sorted(_encode_value(item) or b"" for item in value.items())
        case datetime() if value.tzinfo is not None:
            value = value.astimezone(UTC)
    return b"\xfe%a" % value
