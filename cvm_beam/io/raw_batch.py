"""What every reader gives the projection, and how Python records become it."""

import dataclasses
import enum
import functools
import itertools
import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.io import json_text, limits
from cvm_beam.io.errors import quote_value
from cvm_beam.io.fields import NESTED_MARK, Fields
from cvm_beam.io.json_text import InvalidJson, Number
from cvm_beam.io.names import EACH, TYPE_KEY, describe_nested, find_keys
from cvm_beam.io.normalization import format_value, strip_zero_fraction

TOO_MANY_ROWS = (
    f"the record's lists give more than the limit of {limits.MAX_ROWS_PER_RECORD:,} rows"
)
_MAX_DECIMAL_DIGITS = 76
_SCALAR_TYPES = {NoneType, str, Number, int, float, bool, bytes, Decimal, date, datetime}
_ABSENT = object()


class RawBatch(NamedTuple):
    """The fields that a query names, as they are stored, with one row for each record.

    Attributes:
        columns: By name. A column has one list level for each `[]` in its name.
        causes: For each record that the reader could not read.
        absent: The names that no record has, even as a null.
        timestamps: The records' own times in microseconds, for `Fields.legacy_ids_before`.
    """

    columns: Mapping[str, pa.Array]
    causes: Mapping[int, str] = {}
    absent: Collection[str] = ()
    timestamps: np.ndarray | None = None

    def group_rows(self, lengths: Any, is_null: pa.Array | None = None) -> RawBatch:
        """Returns a batch whose rows are lists of these rows, with the given `lengths`."""
        offsets = np.append(0, np.cumsum(lengths, dtype=np.int64))
        to_lists = functools.partial(pa.ListArray.from_arrays, offsets, mask=is_null)
        rows = (offsets.searchsorted(list(self.causes), side="right") - 1).tolist()
        causes = dict(zip(rows, self.causes.values(), strict=True))
        return RawBatch(
            {x: to_lists(column) for x, column in self.columns.items()}, causes, self.absent
        )


def join_columns(batches: Sequence[RawBatch]) -> RawBatch:
    """Joins batches of the same records. A record keeps the cause from the earliest batch."""
    columns = {name: column for batch in batches for name, column in batch.columns.items()}
    causes = {row: cause for batch in batches[::-1] for row, cause in batch.causes.items()}
    return RawBatch(columns, causes, [name for batch in batches for name in batch.absent])


@dataclasses.dataclass(frozen=True)
class InvalidValue:
    """A value that makes its record a bad row if the query reads it."""

    cause: str


class _ShapeMismatch(InvalidValue):
    """A path needed a record, and found something else."""


def extract_records(
    records: Sequence[Mapping[str, Any]],
    fields: Fields,
    causes: Mapping[int, str] | None = None,
    names: Iterable[str] | None = None,
    not_utf8: str = "is not UTF-8",
) -> RawBatch:
    """Extracts `names`, or all of `fields.names`. A field that a record lacks is null."""
    batches = [RawBatch({}, causes or {})]
    for name in fields.names if names is None else names:
        values, is_absent = [record.get(name, _ABSENT) for record in records], False
        if object in set(map(type, values)):
            values = [_find_field(record, name) for record in records]
            values = [None if value is _ABSENT else value for value in values]
            is_absent = not _has_value(values) and _lacks_path(records, f".{name}")
        batch = _build_column(values, name, name.count(EACH), fields, not_utf8)
        batches.append(batch._replace(absent=[name] * is_absent))
    return join_columns(batches)


def get_members(value: Any) -> Mapping[str, Any] | None:
    """Returns the fields of a dict, a named tuple, a Beam row or a dataclass."""
    if type(value) is dict or isinstance(value, Mapping):
        return value
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if dataclasses.is_dataclass(value) and not isinstance(value, InvalidValue):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _has_value(items: list[Any]) -> bool:
    return any(_has_value(x) if type(x) is list else x is not None for x in items)


def _lacks_path(values: Iterable[Any], rest: str) -> bool:
    """Whether records are found along a path, and none has the next key. A null is no evidence."""
    if not rest:
        return False
    values = [json_text.decode(value) for value in values if value is not None]
    if rest.startswith(EACH):
        items = (item for value in values for item in (value if _is_list(value) else [value]))
        return _lacks_path(items, rest.removeprefix(EACH))
    records = [members for members in map(get_members, values) if members is not None]
    children = defaultdict(list)
    for record in records:
        for key, tail in find_keys(tuple(record), rest[1:]):
            children[tail].append(record[key])
    return bool(records) and all(_lacks_path(x, tail) for tail, x in children.items())


def _find_field(record: Mapping[str, Any], name: str) -> Any:
    """Returns the first value that a reading of `name` finds, since keys may hold dots."""
    result = _ABSENT
    for key, rest in find_keys(tuple(record), name):
        value = _follow_path(record[key], rest)
        if not (value is None or value is _ABSENT or isinstance(value, InvalidValue)):
            return value
        result = value if result is _ABSENT or isinstance(value, InvalidValue) else result
    return result


def _follow_path(value: Any, rest: str) -> Any:
    """`rest` is empty, or starts with a dot or with `[]`."""
    if not rest or value is None or isinstance(value, InvalidValue):
        return value
    if isinstance(value := json_text.decode(value), InvalidJson):
        return InvalidValue(value.cause)
    if rest.startswith(EACH):
        # Some writers leave out the brackets around a single item.
        items = value if _is_list(value) else [value]
        if len(items) > limits.MAX_ROWS_PER_RECORD:
            return InvalidValue(TOO_MANY_ROWS)
        values = [_follow_path(item, rest.removeprefix(EACH)) for item in items]
        is_absent = values and all(value is _ABSENT for value in values)
        return _ABSENT if is_absent else [None if x is _ABSENT else x for x in values]
    if (members := get_members(value)) is None:
        if _is_list(value) and len(value):
            return InvalidValue(f"{rest!r} meets a list: put [] after the list's name")
        is_empty = _is_list(value) or _to_builtin(value) is None or value != value
        return None if is_empty else _ShapeMismatch(str(value).strip())
    result = _find_field(members, rest[1:])
    if result is _ABSENT and len(members) == 1 and TYPE_KEY.fullmatch(rest[1:]):
        [(key, other)] = members.items()
        if other is not None and TYPE_KEY.fullmatch(str(key)):
            return _ShapeMismatch(_to_json(members))
    return result


def _is_list(value: Any) -> bool:
    return isinstance(value, list | np.ndarray) or type(value) is tuple


def _build_column(
    values: list[Any], name: str, depth: int, fields: Fields, not_utf8: str
) -> RawBatch:
    """Returns one column with `depth` list levels."""
    if depth:
        lists = [value if type(value) is list else [value] for value in values]
        items = _build_column(list(itertools.chain(*lists)), name, depth - 1, fields, not_utf8)
        return items.group_rows(list(map(len, lists)))
    causes = {}
    if not set(map(type, values)) <= _SCALAR_TYPES:
        values = [_to_scalar(value, name, fields) for value in values]
        causes = {row: x.cause for row, x in enumerate(values) if isinstance(x, InvalidValue)}
        values = [None if row in causes else value for row, value in enumerate(values)]
    build = build_native_column if fields.is_native(name) else _build_scalar_column
    try:
        return RawBatch({name: build(values)}, causes)
    except UnicodeEncodeError:
        for row, value in enumerate(values):
            if isinstance(value, str) and value.encode(errors="ignore").decode() != value:
                values[row], causes[row] = None, f"the text in {name!r} {not_utf8}"
        return RawBatch({name: build(values)}, causes)


def _to_scalar(value: Any, name: str, fields: Fields) -> Any:
    if isinstance(value, _ShapeMismatch):
        if name in fields.uncounted or value.cause in (*json_text.NOTHING, *fields.nulls):
            return None
        return InvalidValue(
            f"the path {name!r} meets {quote_value(value.cause)}, where it needs a record with "
            "that field: read both shapes with coalesce in --define (define=)"
        )
    if isinstance(value, InvalidValue | InvalidJson):
        return InvalidValue(f"in {name!r}: {value.cause}")
    if not isinstance(value := _to_builtin(value), dict | list):
        return value
    if fields.may_be_nested(name):
        return NESTED_MARK + _to_json(value)
    if name == fields.time and isinstance(value, list):
        return _to_json(value)
    return InvalidValue(describe_nested(name, "record" if isinstance(value, dict) else "list"))


def _to_builtin(value: Any) -> Any:
    """Converts an enum, a row, or a value of numpy, pandas or Beam, but not what it contains."""
    if type(value) in _SCALAR_TYPES:
        return value
    if isinstance(value, enum.Enum):
        return _to_builtin(value.value)
    if isinstance(value, np.datetime64):
        return value.astype("M8[D]" if value.dtype == "M8[D]" else "M8[us]").item()
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if hasattr(value, "to_pydatetime"):
        return value.to_pydatetime(warn=False)
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp
        return value.to_utc_datetime().replace(tzinfo=UTC)
    if (members := get_members(value)) is not None:
        return dict(members)
    return list(value) if isinstance(value, tuple) else value


def _to_json(value: Any) -> str:
    """Unlike `json.dumps`, this keeps the digits of a JSON number as they were written."""
    if isinstance(value := _to_builtin(value), dict):
        return "{" + ",".join(f"{json.dumps(str(k))}:{_to_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_to_json, value))}]"
    if isinstance(value, InvalidValue):
        return "null"
    return value if type(value) is Number else json.dumps(value, default=format_value)


def _build_scalar_column(values: list[Any]) -> pa.Array:
    """Returns a typed column if all values have one type, and otherwise their text."""
    types = set(map(type, values)) - {NoneType}
    if types <= {str}:
        return pa.array(values, pa.string())
    if types in ({bytes}, {float}, {date}):
        return pa.array(values)
    if types == {int} and -(2**63) <= min(numbers := set(values) - {None}) <= max(numbers) < 2**63:
        return pa.array(values, pa.int64())
    if types == {datetime} and len(aware := {x.tzinfo is not None for x in values if x}) == 1:
        return pa.array(values, pa.timestamp("us", "UTC" if aware.pop() else None))
    texts = [strip_zero_fraction(x) if type(x) is Number else format_value(x) for x in values]
    return pa.array(texts, pa.string())


def build_native_column(values: list[Any]) -> pa.Array:
    """Returns a column of the values' own type, or a union if they have several: 42 is not "42"."""
    values = list(map(_to_native, values))
    rows_by_type: dict[type, list[int]] = {}
    for row, value in enumerate(values):
        rows_by_type.setdefault(type(value), []).append(row)
    if len(rows_by_type.keys() - {NoneType}) <= 1:
        return pa.array(values)
    codes, offsets = np.empty(len(values), np.int8), np.empty(len(values), np.int32)
    children = []
    for code, rows in enumerate(rows_by_type.values()):
        codes[rows], offsets[rows] = code, np.arange(len(rows))
        children.append(pa.array([values[row] for row in rows]))
    return pa.UnionArray.from_dense(pa.array(codes), pa.array(offsets), children)


def _to_native(value: Any) -> Any:
    if type(value) is Number:
        if not value.lstrip("-").isdigit():
            return float(value)
        if len(value) > _MAX_DECIMAL_DIGITS:
            return str(value)  # No Arrow number holds it, and a float would merge it with others.
        value = int(value)
    return Decimal(value) if type(value) is int and not -(2**63) <= value < 2**63 else value
