"""The reader of stored results, ours or another engine's. Columns are recognised by name.

Every row's window, keys and metadata are read first, so that all decisions are made on whole
columns. The sketches of a large input are left for a second pass, which merges as it reads.
"""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise, starmap, takewhile
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import names
from cvm_beam.io.errors import InputError
from cvm_beam.io.file_options import FileKeywords, FileOptions
from cvm_beam.io.normalization import TEXT_TYPES, format_keys
from cvm_beam.results import schema, sources
from cvm_beam.results.codes import Encoded, encode_rows
from cvm_beam.results.coverage import clip_spans, parse_run_coverage
from cvm_beam.results.schema import DEFINITION, ID_RULE, LEVEL, MEASURE, PARTIAL_REASON, get_role
from cvm_beam.results.sketch_encoding import decode_sketches
from cvm_beam.results.sources import Batch, Source
from cvm_beam.results.stored_times import NO_TIME, compute_ends, pop_edges
from cvm_beam.sketch.arrays import Int64s
from cvm_beam.sketch.column import SketchColumn, SketchRowError
from cvm_beam.sketch.threads import map_on_threads
from cvm_beam.windows.kinds import Span
from cvm_beam.windows.lengths import Length

_MAX_CACHED_BYTES, _MAX_DECODED_BYTES = 64 << 20, 4 << 20
_IGNORED = {*schema.RESULT_COLUMNS, "", "Unnamed: 0", "__index_level_0__"}  # pandas' row numbers.
_FLAGS = {None: None, "true": True, "1": True, "false": False, "0": False}
_KEY_PREFIX = "key:"


class StoredKeywords(FileKeywords, total=False):
    """How to read and select stored rows. `rollup` describes each."""

    table: str | None
    sketch_column: str | None
    time: str | None
    stored_window: Length | None
    time_format: str | None
    dst: Literal["earlier", "later"] | None
    seed: int | None
    size: int | None
    measure: str | Sequence[str]
    retyped: str | Sequence[str]
    where: str | None


class Metadata(NamedTuple):
    """All that a stored row records besides its window, keys and sketch.

    Attributes:
        runs: The time that its runs covered. If it is empty, that is only the row's own window.
        has_estimate: Whether its `estimate` is present and not 0.
    """

    source: Source
    runs: tuple[Span, ...] = ()
    zone: str | None = None
    id_spellings: str | None = None
    has_estimate: bool | None = None
    final: bool | None = None
    hashed_as: str | None = None
    measure: str | None = None
    level: int | None = None
    measure_definition: str | None = None
    partial_reason: str | None = None
    id_rule: str | None = None
    run_coverage: str | None = None


class StoredRows:
    """All the rows of the inputs in one form, numbered consecutively.

    Attributes:
        keywords: `StoredKeywords`, with `timezone` and `week_start`.
        keys: Every key column that any source has. It is null in the other sources.
        emptied: The names of the results from which `--having` or `--top` cut every row.
    """

    def __init__(self, inputs: Any, keywords: Any, accepts_sketch_files: bool = False) -> None:
        known = {*StoredKeywords.__annotations__, "timezone", "week_start"}
        if unknown := keywords.keys() - known:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        for name in ("stored_window", "time_format", "dst"):
            if keywords.get(name) is not None and keywords.get("time") is None:
                raise ValueError(f"--{name.replace('_', '-')} ({name}=) needs --time (time=)")
        self.keywords, self.sources = keywords, sources.open_sources(inputs, keywords.get("table"))
        # Our own files keep their column's name, so that they can be given beside others.
        self._sketch_names = list(filter(None, (keywords.get("sketch_column"), "sketch")))
        file_keywords = {x: y for x, y in keywords.items() if x in FileKeywords.__annotations__}
        self._options = FileOptions.from_keywords(**file_keywords)
        self.is_cached = sum(y.size for x in self.sources for y in x.files) <= _MAX_CACHED_BYTES
        tables = []
        for source in sources.prefetch_sources(self.sources):
            if accepts_sketch_files:
                source.batches = sources.read_sketch_file(source)
            if self.is_cached:
                source.batches = list(self._read_batches(source, with_sketches=True))
            tables.append(self._read_source(source))
        self._combine_tables(tables)

    def __len__(self) -> int:
        return self._offsets[self.sources[-1]].stop

    def is_measure(self, name: str | None) -> bool:
        """Whether a name that was given as a key means the column of measures."""
        is_role = name is not None and get_role(name) == MEASURE and name not in self.keys
        return is_role and any(each.measure for each in self.metadata.values)

    def locate(self, row: Any) -> str:
        """Names a row's file and line. It may read the source again, so it is for errors."""
        source = next(source for source, rows in self._offsets.items() if row < rows.stop)
        return self._locate_in_source(source, int(row) - self._offsets[source].start)

    def read_sketches(self, rows: Int64s) -> Iterator[tuple[Int64s, SketchColumn, pa.Array]]:
        """Yields indexes into `rows`, which must be sorted, with their sketches and cells.

        It skips a null, which SQL engines write for a group without values.
        """
        seed, size = self.keywords.get("seed"), self.keywords.get("size")
        has_estimate = self.metadata.take(rows).test(lambda each: each.has_estimate)

        def decode_cells(piece: tuple[Int64s, pa.Array]) -> tuple[Int64s, SketchColumn, pa.Array]:
            indexes, cells = piece
            with _locate_errors(lambda row: self.locate(rows[indexes[row]])):
                present, sketches = decode_sketches(cells, seed, size)
            for index in np.delete(indexes, present)[np.delete(has_estimate[indexes], present)][:1]:
                raise InputError(
                    f"{self.locate(rows[index])}: the sketch is empty, but the estimate is not 0; "
                    "count this window again, or exclude it with --where (where=)"
                )
            cells = cells if len(present) == len(cells) else cells.take(present)
            return indexes[present], sketches, cells

        # Threads read several batches ahead, which takes too much memory for a large input.
        work = len(rows) * 256 if self.is_cached else 0
        return (x for x in map_on_threads(decode_cells, self._read_cells(rows), work) if len(x[0]))

    def _read_cells(self, rows: Int64s) -> Iterator[tuple[Int64s, pa.Array]]:
        needed = self.metadata.take(rows).map(lambda each: each.source).list_distinct()
        for source in sources.prefetch_sources(needed):
            start = self._offsets[source].start
            for batch in self._read_batches(source, with_sketches=True):
                indexes = np.arange(*rows.searchsorted([start, start + batch.row_count]))
                cells = batch.columns.get(self._find_sketches(batch), pa.nulls(0))
                # Decoding copies the cells, so it takes a few megabytes at a time.
                for piece in np.array_split(indexes, cells.nbytes // _MAX_DECODED_BYTES + 1):
                    if len(own := rows[piece] - start):
                        is_range = (np.diff(own) == 1).all()
                        yield piece, cells.slice(own[0], len(own)) if is_range else cells.take(own)
                start += batch.row_count
            if start != self._offsets[source].stop:
                raise InputError(f"{source.name} changed while it was being read")

    def _read_batches(self, source: Source, with_sketches: bool) -> Iterable[Batch]:
        if source.batches is not None:
            return source.batches
        arguments = self._options, self._sketch_names, with_sketches
        return (batch for file in source.files for batch in sources.read_file(file, *arguments))

    def _locate_in_source(self, source: Source, row: int) -> str:
        for batch in self._read_batches(source, with_sketches=False):
            if row < batch.row_count:
                return batch.locate(row)
            row -= batch.row_count
        return source.name

    def _find_sketches(self, batch: Batch) -> str:
        columns = list(batch.columns)
        found = [columns[i] for name in self._sketch_names for i in names.matches(name, columns)]
        if batch.row_count and not found:
            raise InputError(
                f"{batch.locate(0)}: no column {self._sketch_names[0]!r} among "
                f"{', '.join(columns)[:200]}; {sources.NO_SKETCH_HINT}"
            )
        return found[0] if found else ""

    def _read_source(self, source: Source) -> pa.Table:
        """Returns the window's edges, the columns of `Metadata`, and the keys with a prefix."""
        tables, leading, typed = [], set[str](), set[str]()
        no_rows = Batch({}, 0, str)
        for batch in chain([no_rows], self._read_batches(source, with_sketches=False)):
            partitions = source.partitions.items()
            columns = {x: pa.repeat(pa.scalar(y, "string"), batch.row_count) for x, y in partitions}
            columns |= batch.columns
            with _locate_errors(batch.locate):
                starts, ends = pop_edges(columns, batch.row_count, self.keywords)
            ignored = {self._find_sketches(batch), *_IGNORED} - {"estimate", "exact", "final"}
            columns = {name: cells for name, cells in columns.items() if name not in ignored}
            typed |= {x for x, y in columns.items() if y.type not in (*TEXT_TYPES, pa.null())}
            leading.update(takewhile("estimate".__ne__, batch.columns))
            texts = {name: format_keys(cells).cast(pa.string()) for name, cells in columns.items()}
            tables.append(pa.table({"window_start": starts, "window_end": ends} | texts))
        table = pa.concat_tables(tables, promote_options="default")
        keys = dict(zip(table.column_names, table.columns, strict=True))
        estimates, exact = keys.pop("estimate", None), keys.pop("exact", None)
        own = {name: keys.pop(name) for name in schema.RESULT_COLUMNS if name in keys}
        if estimates is not None:
            own["has_estimate"] = pc.invert(pc.is_in(estimates, pa.array([None, "0", "0.0"])))
        with _locate_errors(lambda row: self._locate_in_source(source, row)):
            own |= _pop_roles(keys, leading, source, batch.metadata.get(schema.FORMAT_KEY) == b"1")
        if spellings := batch.metadata.get(schema.SPELLINGS_KEY):
            own["id_spellings"] = pa.repeat(spellings.decode(), len(table))
        # We write `exact` in lower case and keys as text, so anything else is another tool's.
        is_resaved = exact is not None and set(exact.unique().to_pylist()) - {"true", "false", None}
        source.key_names, source.retyped = list(keys), list(keys if is_resaved else typed)
        # Without `run_coverage`, the shards of a pipeline are one run, but a stream's file may have
        # been appended to after an outage.
        is_sharded = source.files and source.run != source.files[0].path
        if not is_sharded and ("final" in own or ID_RULE in own):
            source.run = None
        return pa.table(own | {_KEY_PREFIX + name: cells for name, cells in keys.items()})

    def _combine_tables(self, tables: Sequence[pa.Table]) -> None:
        by_source = dict(zip(self.sources, tables, strict=True))
        with_rows = {source.result for source, table in by_source.items() if len(table)}
        self.emptied = [
            source.name
            for source, table in by_source.items()
            if source.result not in with_rows
            if PARTIAL_REASON in table.column_names and "final" not in table.column_names
        ]
        tables_with_rows = list(filter(len, tables)) or tables
        table = pa.concat_tables(tables_with_rows, promote_options="default")
        columns = {name: table[name].combine_chunks() for name in table.column_names}
        edges = np.array([columns.pop(name) for name, _ in schema.WINDOW_COLUMNS], np.int64)
        self.keys = {
            name.removeprefix(_KEY_PREFIX): columns.pop(name)
            for name in table.column_names
            if name.startswith(_KEY_PREFIX) and with_rows
        }
        row_counts = list(map(len, tables))
        slices = starmap(slice, pairwise(accumulate(row_counts, initial=0)))
        self._offsets = dict(zip(self.sources, slices, strict=True))
        row_sources = Encoded(np.repeat(np.arange(len(tables)), row_counts), self.sources)
        self._complete_windows(edges, row_sources)
        spans = encode_rows(*edges)
        self.spans: Encoded[Span | None] = spans.map(lambda x: None if x[0] == NO_TIME else x)
        # A run that recorded no coverage extends from its first window to its last.
        extents: dict[str | None, list[int]] = defaultdict(list)
        for source, rows in self._offsets.items():
            if source.run is not None and len(times := edges[:, rows][edges[:, rows] != NO_TIME]):
                extents[source.run] += int(times.min()), int(times.max())
        encoded, values = encode_rows(row_sources, *columns.values()), list[Metadata]()
        for source, *cells in encoded.values:
            with _locate_errors(lambda _: self.locate(np.argmax(encoded.codes == len(values)))):
                fields = dict(zip(columns, cells, strict=True))
                values.append(_parse_metadata(source, fields, extents[source.run]))
        self.metadata = Encoded(encoded.codes, values)

    def _complete_windows(self, edges: Int64s, row_sources: Encoded[Source]) -> None:
        """A row without an end gets one from the other starts of its dataset."""
        rows = np.flatnonzero((edges[1] == NO_TIME) & (edges[0] != NO_TIME))
        datasets = row_sources.take(rows).map(lambda x: x.result if x.partitions else x.argument)
        for dataset in datasets.list_distinct():
            members = rows[datasets.test(dataset.__eq__)]
            starts, indexes = np.unique(edges[0, members], return_inverse=True)
            ends = compute_ends(starts.tolist(), dataset, self.keywords)
            edges[1, members] = np.array(ends)[indexes]


@contextlib.contextmanager
def _locate_errors(locate: Callable[[int], str]) -> Iterator[None]:
    try:
        yield
    except SketchRowError as error:
        raise InputError(f"{locate(error.row)}: {error}") from None


def _parse_metadata(source: Source, fields: dict[str, Any], extent: list[int]) -> Metadata:
    if (final := fields.get("final") and fields["final"].lower()) not in _FLAGS:
        raise SketchRowError(f"final is {final!r}, not true or false")
    fields["final"] = _FLAGS[final]
    # A run cannot have read the future, as in a month that has not ended.
    text, now = fields.get(schema.RUN_COVERAGE), int(time.time()) * 10**6
    spans = [(min(extent), max(extent))] if extent else []
    inferred = clip_spans(spans, (NO_TIME, now)) or spans, None, fields.pop("id_spellings", None)
    runs, zone, id_spellings = parse_run_coverage(text) if text else inferred
    return Metadata(source, tuple(runs), zone, id_spellings, **fields)


def _pop_roles(
    columns: dict[str, Any], leading: set[str], source: Source, is_version_1: bool
) -> dict[str, Any]:
    """Removes our columns of later versions. `leading` is those that stand before `estimate`."""
    # Version 1 had only keys with the names of text roles, unless a directory adds one.
    candidates = [x for x in columns if x in source.partitions or not is_version_1]
    # If a key has the name of a role, our column has more underscores than the key.
    found = {role: name for name in sorted(candidates) if (role := get_role(name))}
    # Measures have a definition each, so beside a single definition this is a key of the user's.
    if found.get(MEASURE) == MEASURE and MEASURE in leading and DEFINITION in found:
        definitions = columns[found[DEFINITION]].unique()
        if len(definitions) == 1 and not definitions.null_count:
            del found[MEASURE]
    name = found.pop(LEVEL, None)
    roles = {role: columns.pop(column) for role, column in found.items()}
    # `level` is a key if its values cannot be those of totals, as WARN cannot.
    if not (name and pc.all(pc.match_substring_regex(columns[name], r"^\d{1,9}(\.0)?$")).as_py()):
        return roles
    cells = columns[name].cast(pa.float64()).cast(pa.int64())
    levels, others = cells.fill_null(-1).to_numpy(), [x for x in columns if x != name]
    own = (columns[other].is_valid() for other in others if other not in source.partitions)
    kept_counts = sum(np.array(is_valid, np.int64) for is_valid in own)
    misfits = np.flatnonzero((levels >= 0) & ((kept_counts > levels) | (levels > len(others))))
    may_be_key = name == LEVEL and name in leading
    if len(misfits) and not (may_be_key or name in source.partitions):
        raise SketchRowError(
            f"level is {levels[misfits[0]]}, which does not fit the keys "
            f"{', '.join(others) or '(none)'}; totals need all the key columns that they were "
            "written with, and a key named level must stand before the column estimate",
            misfits[0],
        )
    if not len(misfits) and not (may_be_key and levels.min() >= len(others)):
        roles[LEVEL] = cells
        del columns[name]
    return roles
