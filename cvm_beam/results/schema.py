"""The result format: its columns, and blocks of its rows as Arrow tables."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.engine.hashed_as import CHANGED
from cvm_beam.engine.ordering import sort_table
from cvm_beam.io.normalization import to_plain
from cvm_beam.sketch import Sketch

Key = tuple[str | None, ...]

FORMAT_KEY = b"cvm_beam.results"
SPELLINGS_KEY = b"cvm_beam.id_spellings"  # Rows without windows have no `run_coverage` for them.
FORMAT_VERSIONS = (b"1", b"2", b"3", b"4")
HASHED_AS, MEASURE, LEVEL = "hashed_as", "measure", "level"
DEFINITION, PARTIAL_REASON = "measure_definition", "partial_reason"
ID_RULE, RUN_COVERAGE = "id_rule", "run_coverage"
# The roles are the columns that later versions added. If a key has the name of one, ours gets
# trailing underscores.
ROLE_VERSIONS = {
    **{HASHED_AS: 2, MEASURE: 2, LEVEL: 2},
    **{DEFINITION: 3, PARTIAL_REASON: 3},
    **{ID_RULE: 4, RUN_COVERAGE: 4},
}
TIME_TYPE = pa.timestamp("us", "UTC")
_TYPES = {
    **{"time": TIME_TYPE, "ratio": pa.float64(), "flag": pa.bool_(), "base64": pa.binary()},
    **dict.fromkeys(("key", "text", "measure"), pa.string()),
    **dict.fromkeys(("count", "level", "index"), pa.int64()),
}
_LOG = logging.getLogger(__name__)


class Column(NamedTuple):
    name: str
    kind: Literal[
        "time", "key", "text", "count", "ratio", "flag", "base64", "measure", "level", "index"
    ]


WINDOW_COLUMNS = (Column("window_start", "time"), Column("window_end", "time"))
COUNT_NAMES = ("estimate", "lower", "upper")
COUNT_COLUMNS = (*(Column(name, "count") for name in COUNT_NAMES), Column("exact", "flag"))
SKETCH_COLUMN, FINAL_COLUMN = Column("sketch", "base64"), Column("final", "flag")
OPTIONAL_COLUMNS = (Column("true_count", "count"), FINAL_COLUMN, SKETCH_COLUMN)
RESULT_COLUMNS = [name for name, _ in (*WINDOW_COLUMNS, *COUNT_COLUMNS, *OPTIONAL_COLUMNS)]
"""The columns of version 1. A key that has one of their names is renamed."""


class Layout:
    """The columns of one result. Each keyword says whether it has the column of that name."""

    def __init__(
        self, keys: Sequence[str], windowed: bool, sketch_format: str | None = None, **present: Any
    ) -> None:
        self.keys, self.sketch_format = keys, sketch_format
        present |= dict.fromkeys(("sketch", HASHED_AS, DEFINITION), sketch_format)
        self.columns = [
            *(WINDOW_COLUMNS if windowed else ()),
            *(Column(name, "key") for name in keys),
            *COUNT_COLUMNS,
            *(column for column in OPTIONAL_COLUMNS if present.get(column.name)),
            *(create_role_column(role, keys) for role in ROLE_VERSIONS if present.get(role)),
        ]

    def create_rows(self, keys: Sequence[Any], counts: Iterable[Any], **cells: Any) -> pa.Table:
        """`counts` is the estimates and their bounds, and `cells` has the other columns."""
        cells |= zip(COUNT_NAMES, round_counts(*counts), strict=True)
        if self.sketch_format == "theta":
            sketches = map(Sketch.from_bytes, cells["sketch"].to_pylist())
            cells["sketch"] = [sketch.to_theta() for sketch in sketches]
        key_cells = iter(keys)
        arrays = (
            next(key_cells) if kind == "key" else cells[name.rstrip("_")]
            for name, kind in self.columns
        )
        return build_table(dict(zip(self.columns, arrays, strict=True)))


def build_table(cells: Mapping[Column, Any]) -> pa.Table:
    """Takes a list or an array for each column. Times are microseconds."""
    return pa.Table.from_arrays(list(cells.values()), schema=create_schema(list(cells)))


def split_table(table: pa.Table, max_bytes: int) -> list[pa.Table]:
    """Returns slices of about that size, and none of an empty table."""
    step = max(1, len(table) * max_bytes // max(table.nbytes, 1))
    return [table.slice(start, step) for start in range(0, len(table), step)]


def create_role_column(name: str, keys: Collection[str]) -> Column:
    """Adds underscores to the name until no key has it."""
    kind: Any = name if name in (MEASURE, LEVEL) else "text"
    while name in keys:
        name += "_"
    return Column(name, kind)


def remove_roles(columns: Sequence[Column], *roles: str) -> list[Column]:
    """Returns the columns of an earlier version of the format, which lacks `roles`."""
    return [each for each in columns if each.kind == "key" or each.name.rstrip("_") not in roles]


def check_ids_are_unchanged(block: pa.Table, columns: Sequence[Column], destination: str) -> None:
    """Refuses rows that would pass for id rule 1's if they were stored with only `columns`."""
    for name in set(block.column_names) - {column.name for column in columns}:
        if get_role(name) == ID_RULE and CHANGED in block[name].unique().to_pylist():
            raise ValueError(
                f"{destination} has no column {ID_RULE!r}, so it cannot record that id rule 2 "
                "changed an id in these rows, and a roll-up could count it twice; write to a new "
                "destination, or count with --ids native (ids='native')"
            )


def get_role(name: str) -> str | None:
    """Returns the role of a column that is not a key."""
    return role if (role := name.rstrip("_")) in ROLE_VERSIONS else None


def create_schema(columns: Sequence[Column]) -> pa.Schema:
    """The Arrow schema, marked with the oldest version of the format that has these columns."""
    ours = (name.rstrip("_") for name, kind in columns if kind != "key")
    version = max((ROLE_VERSIONS.get(name, 1) for name in ours), default=1)
    return pa.schema(
        [(name, _TYPES[kind]) for name, kind in columns],
        metadata={FORMAT_KEY: FORMAT_VERSIONS[version - 1]},
    )


def get_columns(table: pa.Table) -> list[Column]:
    """Returns the columns of a table from `rollup`, `overlap` or `cohorts`."""
    kinds = {_TYPES[kind]: kind for kind in ("time", "text", "count", "ratio", "flag", "base64")}
    special = {MEASURE: "measure", "returning": "measure", LEVEL: "level", "period": "index"}
    first_number = table.schema.types.index(pa.int64())
    columns = []
    for index, field in enumerate(table.schema):
        kind: Any = special.get(field.name.rstrip("_"), kinds[field.type])
        is_key = index < first_number and field.type == pa.string()
        columns.append(Column(field.name, "key" if is_key else kind))
    return columns


def mark_partial_rows(table: pa.Table, reasons: pa.Array, keys: Collection[str]) -> pa.Table:
    """Adds `partial_reason` and `final` if any row has a reason. A stored reason is kept."""
    if reasons.null_count == len(reasons):
        return table
    name, is_final = create_role_column(PARTIAL_REASON, keys).name, reasons.is_null()
    if name in table.column_names:
        reasons = pc.binary_join_element_wise(table[name], reasons, "; ", null_handling="skip")
        table = table.drop_columns(name)
    table = table.append_column(name, reasons).append_column("final", is_final)
    return table.replace_schema_metadata(create_schema(get_columns(table)).metadata)


def create_table(columns: Sequence[Column], rows: Iterable[Mapping[str, Any]]) -> pa.Table:
    """Times are microseconds, and a cell that a row lacks is null."""
    return pa.Table.from_pylist(list(rows), create_schema(columns))


def get_identity_names(columns: Sequence[Column]) -> list[str]:
    """Returns the columns that identify a row: its window, keys, measure, level and period."""
    return [name for name, kind in columns if kind in ("time", "key", "measure", "level", "index")]


def sort_rows(block: pa.Table, columns: Sequence[Column]) -> pa.Table:
    return sort_table(block, get_sort_keys(columns))


def get_sort_keys(columns: Sequence[Column]) -> list[tuple[str, str]]:
    """Sorts by window, then by key in code-point order, with null keys and then totals last."""
    keys = [(name, "ascending") for name, kind in columns if kind in ("time", "key")]
    keys += [(name, "descending") for name, kind in columns if kind == "level"]
    return keys + [(name, "ascending") for name, kind in columns if kind == "measure"]


def get_key_names(by: Sequence[str], reserved: Collection[str] = RESULT_COLUMNS) -> list[str]:
    """The key columns' names in the result: their own, unless a result column has it."""
    names: list[str] = []
    for column in by:
        if by.count(column) > 1:
            raise ValueError(f"--by (by=) names {column} twice")
        name = column
        while name in reserved or (name != column and name in (*by, *names)):
            name = f"by_{name}"
        if name != column:
            _LOG.warning("%r is a result column, so this key is written as %r", column, name)
        names.append(name)
    return names


def round_counts(estimate: Any, lower: Any, upper: Any) -> list[Any]:
    """Rounds counts, or columns of them. Bounds go outwards, so that they never narrow."""
    if np.max(upper, initial=0) >= 2.0**63:
        raise ValueError("a count's upper bound is beyond 2**63; increase --size (size=)")
    if estimate is lower is upper:  # Exact counts share one array.
        return [np.rint(estimate).astype(np.int64)] * 3
    return [x.astype(np.int64) for x in (np.rint(estimate), np.floor(lower), np.ceil(upper))]


def round_shares(shares: Any, lower: Any, upper: Any) -> list[Any]:
    """Rounds columns to six decimals. Bounds go outwards, unless the share is exact."""
    rounded = np.round(shares, 6)
    bounds = np.floor(lower * 1e6) / 1e6, np.ceil(upper * 1e6) / 1e6
    return [rounded, *(np.where(lower == upper, rounded, bound) for bound in bounds)]


def format_times(times: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Returns ISO 8601 text, with 3 or 6 decimals only if they are needed."""
    encoded = to_plain(times).cast(pa.timestamp("us")).dictionary_encode()
    texts = pc.replace_substring(encoded.dictionary.cast(pa.string()), " ", "T")
    texts = pc.replace_substring_regex(texts, r"(\.000000|000)?$", "Z", max_replacements=1)
    return texts.take(encoded.indices)
