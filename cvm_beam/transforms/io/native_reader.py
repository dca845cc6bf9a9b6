"""Reads the columns of ByColumns, whose ids and keys keep their Python types."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.io import frames
from cvm_beam.io.arrow_paths import extract_columns
from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.names import create_missing_error, find_keys
from cvm_beam.io.raw_batch import get_members
from cvm_beam.io.timestamps import MISSING, OUT_OF_RANGE, UTC_MICROS, parse_beam_times
from cvm_beam.transforms.io.read_elements import ElementReader
from cvm_beam.transforms.shuffle.keys import encode_key_column
from cvm_beam.windows.kinds import Windows

_BATCH_ROWS, _VALIDATED_ROWS = 1 << 17, 1 << 10

type _Column = pa.Array | list[Any]


class NativeReader(ElementReader):
    """Returns dicts of columns, since Arrow cannot hold every value that can be counted.

    Args:
        fields: A date in its `time` is counted in the zone of its `windows`.
        validates: Pass a sample of the keys through the projection, for its findings.
    """

    def __init__(self, fields: Fields, validates: bool) -> None:
        super().__init__(Fields(fields.keys, keys=fields.keys) if validates else fields)
        self._native_fields, self.names, self.validates = fields, fields.names, validates
        self.value_columns = {f"value{index}": name for index, name in enumerate(fields.values)}
        self.key_columns = {f"key{index}": name for index, name in enumerate(fields.keys)}

    def read_frame(self, frame: Any) -> Iterator[frames.FrameBatch]:
        source = frames.get_columns(frame)
        if isinstance(source, pa.Table):
            for batch in source.to_batches(_BATCH_ROWS):
                raw = extract_columns(batch, self._native_fields, frames.SOURCE)
                for cause in raw.causes.values():
                    raise InputError(cause)
                for name in raw.absent:
                    raise create_missing_error(name, batch.schema.names, frames.SOURCE)
                yield self._convert_columns(raw.columns)
        elif source is not None:
            columns = {name: self._find_column(source, name) for name in self.names}
            for start in range(0, len(source.columns[0]), _BATCH_ROWS):
                rows = slice(start, start + _BATCH_ROWS)
                yield self._convert_columns({name: x[rows] for name, x in columns.items()})

    def read_records(self, records: list[Any]) -> frames.FrameBatch:
        columns = {
            name: [x[name] if name in x else self._find_value(x, name, name) for x in records]
            for name in self.names
        }
        return self._convert_columns(columns)

    def _find_column(self, source: frames.LabelledColumns, name: str) -> _Column:
        for label, rest in find_keys(tuple(source.labels), name):
            if (repeats := source.labels.count(label)) > 1:
                raise InputError(f"there are {repeats} columns named {label!r}; rename one")
            column = frames.to_column(source.columns[source.labels.index(label)])
            return (
                [self._find_value(x, rest[1:], name) for x in _to_list(column)] if rest else column
            )
        raise create_missing_error(name, source.labels, frames.SOURCE)

    def _find_value(self, record: Any, path: str, name: str) -> Any:
        """Raises InputError if the field is absent, so that a misspelt name cannot count 0."""
        if record is None:
            return None
        members = get_members(record) or {}
        for key, rest in find_keys(tuple(members), path):
            return self._find_value(members[key], rest[1:], name) if rest else members[key]
        raise create_missing_error(
            name, list(map(str, self.field_names if path == name else members)), frames.SOURCE
        )

    def _convert_columns(self, columns: Mapping[str, _Column]) -> frames.FrameBatch:
        output = {role: columns[name] for role, name in self.value_columns.items()}
        output |= {role: encode_key_column(columns[x]) for role, x in self.key_columns.items()}
        if (time := self._native_fields.time) is not None:
            output[TIME_COLUMN] = _parse_times(columns[time], time, self._native_fields.windows)
        if self.validates:
            names = self.fields.names
            rows = zip(*(_to_list(columns[name][:_VALIDATED_ROWS]) for name in names), strict=True)
            super().read_records([dict(zip(names, row, strict=True)) for row in rows])
        return frames.FrameBatch(output, np.arange(len(columns[self.names[0]])), [])


def _to_list(column: _Column) -> list[Any]:
    return column if isinstance(column, list) else list(column.to_pylist())


def _parse_times(column: _Column, name: str, windows: Windows | None) -> pa.Array:
    """Numbers are seconds since 1970. Naive times are UTC, unless `windows` have another zone."""
    try:
        micros, causes = parse_beam_times(column, None, windows)
    except TypeError as error:
        raise TypeError(f"cannot read a time in {name!r}: {error}") from None
    for cause in causes.values():
        if cause == MISSING:
            raise ValueError(f"a row has no time in {name!r}, and so no window; filter it out")
        if OUT_OF_RANGE in cause:
            cause += ". Numbers are read as seconds; cast other units to a timestamp"
        raise ValueError(f"cannot read a time in {name!r}: {cause}")
    return pa.array(micros, UTC_MICROS)
