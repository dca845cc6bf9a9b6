"""Parquet files: only the selected columns, from any run of row groups."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from cvm_beam.io import limits
from cvm_beam.io.arrow_paths import remove_invalid_utf8, resolve_paths
from cvm_beam.io.fields import Fields
from cvm_beam.io.formats.base import ArrowBatch, ArrowReader, FileBatch, Splits, number_rows
from cvm_beam.io.formats.variant import decode_interval, decode_variant, is_variant
from cvm_beam.io.raw_batch import join_columns

_BATCH_BYTES, _MAX_UNSAMPLED_BYTES = 32 << 20, 1 << 30
_SIZE_SAMPLE_ROWS = 16
# A plain text takes over 4 bytes, so a smaller chunk is mostly indexes into a short dictionary.
_MAX_ENCODED_BYTES_PER_ROW = 4
_footers: dict[Hashable, Any] = {}  # Only the latest, since one may be large.


class ReadPlan(NamedTuple):
    """What to read and how. Keys with few values are read as dictionaries."""

    row_groups: range
    batch_rows: int
    dictionary_columns: Sequence[str] = ()
    first_row: int = 1


class ParquetReader(ArrowReader):
    """`table_fields` are a lake table's columns. Those that the file predates are read as null.

    `version` identifies the file's content, so that its splits can share one footer.
    """

    def __init__(
        self, file: Any, source: str, table_fields: Sequence[pa.Field], version: Hashable
    ) -> None:
        self.source, self._stream = source, file
        self._file = _open_file(file, metadata=_footers.get(version))
        self._footer = self._file.metadata
        if version is not None:
            _footers.clear()
            _footers[version] = self._footer
        schema = stored_schema = self._file.schema_arrow
        self.metadata: dict[bytes, bytes] = schema.metadata or {}
        self._leaves = {leaf.path: leaf for leaf in self._file.schema}
        self._int96_paths = {x for x, leaf in self._leaves.items() if leaf.physical_type == "INT96"}
        for index, field in enumerate(stored_schema):
            is_interval = getattr(self._leaves.get(field.name), "converted_type", "") == "INTERVAL"
            if is_interval or is_variant(field.type):
                schema = schema.set(index, field.with_type(pa.string()))
        for field in table_fields:
            if (index := schema.get_field_index(field.name)) < 0:
                schema = schema.append(field.with_nullable(True))
            else:
                stored = schema.field(index)
                schema = schema.set(index, stored.with_type(_widen_type(stored.type, field.type)))
        self.schema, self._is_converted = schema, schema != stored_schema
        self._sibling_columns: dict[str, str] = {}

    def plan_splits(self, fields: Fields, names: Sequence[str], size: int) -> Splits:
        plan = self._plan_read(*self._select_columns(fields, names))
        first_group = first_row = end_row = 0
        for group in plan.row_groups:
            end_row += self._footer.row_group(group).num_rows
            if end_row - first_row >= limits.SPLIT_ROWS or group == plan.row_groups[-1]:
                groups, share = range(first_group, group + 1), end_row - first_row
                split = plan._replace(row_groups=groups, first_row=first_row + 1)
                yield split, size * share // max(self._footer.num_rows, 1)
                first_group, first_row = group + 1, end_row

    def read_arrow(self, columns: Sequence[str]) -> Iterator[ArrowBatch]:
        plan = self._plan_read(columns, columns)
        for group in plan.row_groups:
            groups = range(group, group + 1)
            yield from self._read_plan(columns, plan._replace(row_groups=groups), ())
            plan = plan._replace(first_row=plan.first_row + self._footer.row_group(group).num_rows)
            # A page of sketches can be 32 MB, and Arrow's allocator would retain several.
            pa.default_memory_pool().release_unused()

    def read_sibling(self, path: str) -> list[FileBatch] | None:
        """Repeats `read_batches` on a small local file, or returns None unless it is alike.

        In a directory of small files, analyzing each would cost more than decoding it.
        """
        if not (columns := self._sibling_columns):
            return None
        try:
            with pa.OSFile(path) as stream:
                file = _open_file(stream, read_dictionary=self._sibling_keys)
                footer = file.metadata
                # pandas stores a period as an integer, which `resolve_paths` must reject.
                has_periods = b'"period[' in (footer.metadata or {}).get(b"pandas", b"")
                if (
                    has_periods
                    or not footer.schema.equals(self._footer.schema)
                    or self._is_large(footer, columns.values())
                ):
                    return None
                table = file.read(sorted(set(columns.values())), use_threads=False)
        except pa.ArrowException, OSError, KeyError:
            return None
        return [
            FileBatch(
                join_columns([remove_invalid_utf8(data[y], x) for x, y in columns.items()]), locate
            )
            for data, _, locate, _ in number_rows(table.to_batches())
        ]

    def _read_names(self, fields: Fields, names: Sequence[str], split: Any) -> Iterator[ArrowBatch]:
        paths = resolve_paths(self.schema, fields, self.source, names)
        columns, keys = self._select_columns(fields, names)
        if not (self._is_converted or self._int96_paths or any(x[1:] for x in paths.values())):
            self._sibling_columns = {name: path[0] for name, path in paths.items()}
        naive_paths = {".".join(paths[name]) for name in _get_naive_names(fields) if name in paths}
        plan = split or self._plan_read(columns, keys)
        self._sibling_keys = plan.dictionary_columns
        return self._read_plan(columns, plan, naive_paths)

    def _select_columns(self, fields: Fields, names: Sequence[str]) -> tuple[list[str], list[str]]:
        """Returns the columns to read, down to a struct's leaf where possible, and the keys."""
        columns, keys = set(), list[str]()
        for name, path in resolve_paths(self.schema, fields, self.source, names).items():
            is_leaf = ".".join(path) in self._leaves
            columns.add(".".join(path) if is_leaf and not self._is_converted else path[0])
            keys += path if name in fields.keys and len(path) == 1 else ()
        return sorted(columns) or self.schema.names[:1], keys

    def _plan_read(self, columns: Sequence[str], keys: Sequence[str]) -> ReadPlan:
        """Samples rows, because the footer does not bound the size of dictionary-encoded cells."""
        all_groups, batch_rows = range(self._footer.num_row_groups), limits.BATCH_ROWS
        if self._is_large(self._footer, columns):
            sample = next(self._decode(columns, ReadPlan(all_groups, _SIZE_SAMPLE_ROWS)))
            groups = map(self._footer.row_group, all_groups)
            stored_bytes = max(group.total_byte_size // max(group.num_rows, 1) for group in groups)
            row_bytes = max(sample.nbytes // len(sample), stored_bytes // 8, 1)
            batch_rows = max(min(batch_rows, _BATCH_BYTES // row_bytes), 1)
        return ReadPlan(all_groups, batch_rows, list(filter(self._has_few_values, keys)))

    def _is_large(self, footer: Any, columns: Collection[str]) -> bool:
        """Tests the size that `columns` would decode to if every row repeated the largest cell."""
        indexes = [
            index
            for index, (path, leaf) in enumerate(self._leaves.items())
            if "BYTE_ARRAY" in leaf.physical_type or leaf.max_repetition_level
            if any(path.startswith(column) for column in columns)
        ]
        groups = map(footer.row_group, range(footer.num_row_groups))
        sizes = (x.num_rows * x.column(i).total_uncompressed_size for x in groups for i in indexes)
        return any(total > _MAX_UNSAMPLED_BYTES for total in itertools.accumulate(sizes))

    def _has_few_values(self, name: str) -> bool:
        """Whether a column is text that the first row group stores in a short dictionary."""
        if getattr(self._leaves.get(name), "converted_type", None) != "UTF8":
            return False
        if not self._footer.num_row_groups or self.schema.get_field_index(name) < 0:
            return False
        chunk = self._footer.row_group(0).column(list(self._leaves).index(name))
        is_short = chunk.total_uncompressed_size < _MAX_ENCODED_BYTES_PER_ROW * chunk.num_values
        return bool(chunk.has_dictionary_page and is_short)

    def _decode(self, columns: Sequence[str], plan: ReadPlan) -> Iterator[pa.RecordBatch]:
        file, keys = self._file, plan.dictionary_columns
        file = (
            _open_file(self._stream, metadata=self._footer, read_dictionary=keys) if keys else file
        )
        groups = list(plan.row_groups)
        # A batch that spans two dictionaries is returned in two pieces, of which one may be short.
        is_aligned = keys and groups and self._footer.row_group(0).num_rows > plan.batch_rows // 2
        for run in [[group] for group in groups] if is_aligned else filter(None, [groups]):
            yield from file.iter_batches(plan.batch_rows, run, columns, use_threads=False)

    def _read_plan(
        self, columns: Sequence[str], plan: ReadPlan, naive_paths: Collection[str]
    ) -> Iterator[ArrowBatch]:
        batches, utc_paths = self._decode(columns, plan), self._int96_paths.difference(naive_paths)
        if self._is_converted:
            fields = list(map(self.schema.field, columns))
            batches = (pa.record_batch({x.name: _convert(b, x) for x in fields}) for b in batches)
        if utc_paths:
            batches = (
                b.cast(pa.schema(_mark_utc(x, x.name, utc_paths) for x in b.schema))
                for b in batches
            )
        return number_rows(batches, plan.first_row)


def _open_file(stream: Any, **options: Any) -> Any:
    import pyarrow.parquet as pq

    options |= {"coerce_int96_timestamp_unit": "us", "page_checksum_verification": True}
    # Without a buffer, Arrow reads a whole column chunk.
    return pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, **options)


def _convert(batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
    if field.name not in batch.schema.names:
        return pa.nulls(len(batch), field.type)
    if is_variant((column := batch[field.name]).type):
        return decode_variant(column)
    if pa.types.is_fixed_size_binary(column.type) and field.type == pa.string():
        return decode_interval(column)
    # A cast fills a struct's new fields with nulls.
    return column.cast(field.type) if pa.types.is_nested(field.type) else column


def _widen_type(stored: pa.DataType, declared: pa.DataType) -> pa.DataType:
    """Appends the fields that a struct gained after the file was written, at any depth."""
    if pa.types.is_struct(stored) and pa.types.is_struct(declared):
        declared_types = {field.name: field.type for field in declared}
        types = {f.name: _widen_type(f.type, declared_types.get(f.name, f.type)) for f in stored}
        return pa.struct(types | declared_types | types)
    if pa.types.is_list(stored) and pa.types.is_list(declared):
        return pa.list_(_widen_type(stored.value_type, declared.value_type))
    return stored


def _get_naive_names(fields: Fields) -> list[str]:
    """Returns the ids and keys whose INT96 values keep their stored text, which has no zone."""
    used_as_time = {fields.time, fields.time_of_day, *fields.uncounted}
    if fields.timezone not in (None, "UTC"):
        defined = (*fields.defined, *fields.defined_times, *fields.defined_lists)
        for expression in filter(None, (fields.where, *fields.conditions, *defined)):
            used_as_time.update(expression.columns)
    else:  # Both readings are the same instant.
        used_as_time.discard(fields.time)
    return [name for name in fields.columns if name not in used_as_time]


def _mark_utc(field: pa.Field, path: str, utc_paths: Collection[str]) -> pa.Field:
    """Spark's INT96 timestamps are instants, though Arrow reads them without a zone."""
    if pa.types.is_struct(field.type):
        children = (_mark_utc(child, f"{path}.{child.name}", utc_paths) for child in field.type)
        return field.with_type(pa.struct(children))
    if pa.types.is_list(field.type):
        item = _mark_utc(field.type.value_field, f"{path}.list.element", utc_paths)
        return field.with_type(pa.list_(item))
    return field.with_type(pa.timestamp("us", "UTC")) if path in utc_paths else field
