"""How an input is understood: its format, and the type, nulls and cardinality of each column."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import names
from cvm_beam.io.file_options import DELIMITER_NAMES, FileOptions
from cvm_beam.io.file_reader import PROGRESS
from cvm_beam.io.formats.base import FormatReader
from cvm_beam.io.formats.csv import CsvReader
from cvm_beam.io.formats.detection import OpenFile, open_file
from cvm_beam.io.formats.flatten import Leaf, read_all_columns
from cvm_beam.io.listing import InputFile
from cvm_beam.io.normalization import normalize_column, to_mask, to_text
from cvm_beam.io.timestamps import parse_times
from cvm_beam.results.schema import COUNT_COLUMNS, Column, create_table, round_counts
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import Accumulator
from cvm_beam.sketch.hashing.columns import DecimalText, hash_below
from cvm_beam.sketch.options import DEFAULT_SEED, validate_options
from cvm_beam.sketch.threads import map_on_threads, read_ahead

COLUMNS = (
    Column("column", "text"),
    Column("type", "text"),
    Column("nulls", "count"),
    *COUNT_COLUMNS,
    Column("example", "text"),
)
INPUT_COLUMNS = (
    *(Column(name, "text") for name in ("format", "delimiter", "encoding")),
    Column("rows", "count"),
)
_TEXT_FORMS = {
    "integer": r"^[-+]?\d+$",
    "number": r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$",
    "boolean": r"^(?i:true|false)$",
    "JSON": r'^(\{\s*["}]|\[\s*["\d{\]])',
}
_TIME_SAMPLE_COUNT, _MAX_EXAMPLE_LENGTH, _MAX_COLUMN_COUNT = 16, 60, 1000


class Description(NamedTuple):
    """`table` has a row for each column, with COLUMNS and then INPUT_COLUMNS."""

    table: pa.Table
    summary: str
    warnings: list[str]


class _Profile:
    """What has been seen of one column."""

    def __init__(self, size: int) -> None:
        self.sketch, self.cell_count, self.value_count = Accumulator(validate_options(size)), 0, 0
        self.types: dict[str, None] = {}
        self.text_forms = [*_TEXT_FORMS, "time"]
        self.example: str | None = None

    def add_leaf(self, leaf: Leaf, nulls: tuple[str, ...], is_only_file: bool) -> None:
        self.cell_count += len(leaf.values)
        column = values = leaf.values.drop_null()
        value_count = None
        # Formatting is slow. It is needed only if the same value may also occur as text.
        if pa.types.is_integer(values.type) and not nulls:
            column = DecimalText(values)
        elif pa.types.is_floating(values.type) and is_only_file and not nulls:
            column = values = values.filter(pc.invert(pc.is_nan(values)))
        elif not (pa.types.is_timestamp(values.type) and is_only_file and not nulls):
            texts = normalize_column(values, nulls).texts
            column = values = texts.drop_null()
            if leaf.row_counts is not None:
                value_count = int(leaf.row_counts[to_mask(texts.is_valid())].sum())
        if leaf.type and (len(values) or leaf.type != "text" or not self.types):
            self.types[leaf.type] = None
        if not len(values):
            return
        self.value_count += value_count or len(values)
        self.sketch.add_hashes(hash_below(column, DEFAULT_SEED, self.sketch.limit)[1])
        self.example = self.example or to_text(values[:1])[0].as_py()[:_MAX_EXAMPLE_LENGTH]
        if leaf.type == "text":
            self.text_forms = [form for form in self.text_forms if _has_form(values, form)]

    def create_row(self, name: str, row_count: int, confidence: float) -> dict[str, Any]:
        form = f"text ({self.text_forms[0]})" if self.text_forms and self.value_count else "text"
        counts = round_counts(self.sketch.estimate(), *self.sketch.bounds(confidence))
        cells = [
            name,
            " or ".join(form if kind == "text" else kind for kind in self.types) or "null",
            max((self.cell_count if names.EACH in name else row_count) - self.value_count, 0),
            *(*counts, self.sketch.is_exact, self.example),
        ]
        return dict(zip(dict(COLUMNS), cells, strict=True))


def describe(
    files: Sequence[InputFile],
    options: FileOptions,
    *,
    nulls: Sequence[str] = (),
    size: int,
    confidence: float,
) -> Description:
    """Reads the files once. Distinct values are those that `count` would count."""
    Sketch(size).bounds(confidence)  # Refuses a wrong setting before anything is read.
    profiles: dict[str, _Profile] = {}
    layouts: dict[str, dict[str, None]] = {"format": {}, "delimiter": {}, "encoding": {}}
    notes, rows, bad_rows = dict[str, str](), 0, 0

    def add_leaves(leaves: list[Leaf], row_count: int) -> None:
        by_name = defaultdict(list)
        for leaf in leaves:
            if leaf.name in profiles or len(profiles) < _MAX_COLUMN_COUNT:
                by_name[leaf.name].append(leaf)
                if leaf.name not in profiles:
                    profiles[leaf.name] = _Profile(size)
            else:
                notes["columns"] = f"only the first {_MAX_COLUMN_COUNT:,} columns are described"

        def add_column(name: str) -> None:
            for leaf in by_name[name]:
                profiles[name].add_leaf(leaf, tuple(nulls), is_only_file=len(files) == 1)

        list(map_on_threads(add_column, by_name, row_count * len(by_name)))

    for file in files:
        with open_file(file, options) as opened:
            if (reader := opened.create_reader()) is None:
                continue
            for batch in read_ahead(read_all_columns(reader)):
                leaves = [leaf for leaf in batch.leaves if leaf.name.strip()]
                found = [leaf.name for leaf in leaves]
                for name, value in file.partitions.items():
                    if not names.matches(name, found):
                        constant = pa.repeat(pa.scalar(value, pa.string()), batch.rows)
                        leaves.append(Leaf(name, "text", constant))
                add_leaves(leaves, batch.rows)
                for line, cause in batch.bad[:1]:
                    notes.setdefault("bad", f"{file.name}, {reader.unit} {line}: {cause}")
                PROGRESS.add(batch.rows, 0)
                rows, bad_rows = rows + batch.rows, bad_rows + len(batch.bad)
            for name, value in _get_layout(opened, reader).items():
                layouts[name][value] = None
        PROGRESS.add(0, file.size)
    if bad_rows:
        notes["bad"] += f" (bad rows are left out: {bad_rows:,} in all)"
    layout = {name: " or ".join(values) or None for name, values in layouts.items()}
    described = [
        {**profile.create_row(name, rows, confidence), **layout, "rows": rows}
        for name, profile in profiles.items()
        # A record that is null in some rows is described by its fields.
        if profile.types or not any(name in names.list_prefixes(other)[1:] for other in profiles)
    ]
    summary = [
        f"{len(files):,} file{'s' * (len(files) != 1)}",
        f"{rows:,} row{'s' * (rows != 1)}",
        *(f"{name} {value}" for name, value in layout.items() if value),
    ]
    table = create_table((*COLUMNS, *INPUT_COLUMNS), described).replace_schema_metadata()
    return Description(table, ", ".join(summary), list(notes.values()))


def _get_layout(opened: OpenFile, reader: FormatReader) -> dict[str, str]:
    """Spells each setting as its flag takes it."""
    layout = {"format": opened.format}
    if opened.buffer:
        layout["encoding"] = opened.buffer.encoding
    if isinstance(reader, CsvReader) and len(reader.schema) > 1:
        delimiter = chr(reader.first_header.delimiter)
        spelled = (name for name, each in DELIMITER_NAMES.items() if each == delimiter)
        layout["delimiter"] = next(spelled, delimiter)
    return layout


def _has_form(texts: pa.Array, form: str) -> bool:
    if form == "time":
        sample = texts[:_TIME_SAMPLE_COUNT]
        return any(
            not parse_times(sample, None, order)[1] for order in ("day-first", "month-first")
        )
    return all(
        pc.all(pc.match_substring_regex(sample, _TEXT_FORMS[form])).as_py()
        for sample in (texts[:1], texts)
    )
