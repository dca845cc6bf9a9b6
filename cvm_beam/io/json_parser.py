"""Extracts a query's fields from JSON records, for files, text columns and Kafka messages.

`extract_records` defines the rules, on records that the standard library has parsed. A kernel
gives the same values for the *regular* records of a large batch, which are nearly all. A record is
irregular if it is not valid, if it has a key twice, or if a value is not of the type that the
query's names imply.

DuckDB's and Arrow's parsers rewrite numbers such as 1.10, whose text is part of the sketch format.
msgspec can keep them, but is several times slower than the kernel and holds the GIL.
"""

import contextlib
import functools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import json_kernel as kernel
from cvm_beam.io import json_text, limits
from cvm_beam.io.errors import Ambiguity
from cvm_beam.io.fields import Fields
from cvm_beam.io.names import EACH, TYPE_KEY, fold_name, matches
from cvm_beam.io.normalization import get_bytes, is_utf8, to_mask, to_text
from cvm_beam.io.raw_batch import TOO_MANY_ROWS, RawBatch, extract_records

_MIN_KERNEL_BYTES = 8 << 10  # Python parses a smaller batch in less time than the kernel's set-up.
_SAMPLED_RECORDS, _SAMPLED_NULLS = 200, 4
_NULL_KINDS = (kernel.MISSING, kernel.NULL, kernel.LIST, kernel.OBJECT)


def parse_records(
    records: pa.Array,
    fields: Fields,
    names: Sequence[str] | None = None,
    not_utf8: str = "is not UTF-8",
) -> RawBatch:
    """Returns one row for each of `records`, each of which should be one JSON object.

    Args:
        records: Bytes or text.
        fields: The fields of the query.
        names: Those of `fields.names` to extract; all by default.
        not_utf8: The end of the cause for a record that is not UTF-8.
    """
    names = fields.names if names is None else names

    def parse_in_python(texts: list[bytes]) -> RawBatch:
        objects, causes = [], {}
        for row, text in enumerate(texts):
            try:
                if _has_too_many_items(text, names):
                    raise ValueError(TOO_MANY_ROWS)
                objects.append(json_text.parse_object(text, not_utf8))
            except ValueError as error:
                objects.append({})
                causes[row] = str(error)
        return extract_records(objects, fields, causes, names, not_utf8)

    batch = _parse(records, {name: f".{name}" for name in names}, fields, parse_in_python)
    return batch._replace(causes={**_find_renamed_fields(records, batch, fields), **batch.causes})


def _find_renamed_fields(records: pa.Array, batch: RawBatch, fields: Fields) -> dict[int, str]:
    """Looks for userId in a few of the records that lack user_id. A rename affects many."""
    causes: dict[int, str] = {}
    for name, column in batch.columns.items():
        if not column.null_count or name in fields.nullable:
            continue
        rows = np.flatnonzero(to_mask(column.is_null()))
        for row in rows[np.linspace(0, len(rows) - 1, _SAMPLED_NULLS, dtype=int)].tolist():
            if matches(name, names := list_names(records[row : row + 1])):
                continue
            for other in names:
                is_similar = _strip_separators(other) == _strip_separators(name)
                if is_similar and not matches(other, fields.names):
                    causes[row] = Ambiguity(
                        f"the record has {other!r} and not {name!r}: if they are one field, read "
                        "both with coalesce in --define (define=); if not, add "
                        f"'{name} is not null' to --where (where=)"
                    )
    return causes


def _strip_separators(name: str) -> str:
    return re.sub("[-_ ]", "", fold_name(name))


def parse_text_column(texts: pa.Array, rests: Mapping[str, str], fields: Fields) -> RawBatch:
    """Extracts names from a column that holds JSON as text.

    `rests` has the part of each name after the column's name, such as ".a.b" or "[].c".
    """
    holders = {name.removesuffix(rest) for name, rest in rests.items()}

    def parse_in_python(cells: list[bytes]) -> RawBatch:
        decoded = (cell and cell.decode(errors="surrogateescape") for cell in cells)
        records = [dict.fromkeys(holders, text) for text in decoded]
        return extract_records(records, fields, {}, list(rests))

    texts = texts if pa.types.is_binary(texts.type) else to_text(texts)
    texts = pc.if_else(pc.equal(pc.binary_length(texts), 0), None, texts)
    return _parse(texts, rests, fields, parse_in_python)


def parse_every_field(
    records: pa.Array, names: Sequence[str]
) -> tuple[list[tuple[str, pa.Array, np.ndarray]], np.ndarray]:
    """Extracts the records that are regular and have no field besides `names`.

    Returns each name with its values as flat text and their kinds, and the other records' indexes.
    """
    scan = _Scan(records, {name: f".{name}" for name in names}, ignores_others=False)
    extracted = [(name, *scan.extract_values(name)) for name in names]
    columns = []
    for name, texts, kinds, sources, _ in extracted:
        is_regular = ~scan.is_irregular[sources]
        columns.append((name, texts.filter(is_regular), kinds[is_regular]))
    return columns, np.flatnonzero(scan.is_irregular)


def list_names(records: pa.Array) -> list[str]:
    """Returns the names of the fields in the first records, for an error message."""
    values = []
    for record in records[:_SAMPLED_RECORDS].cast(pa.large_binary()).drop_null().to_pylist():
        with contextlib.suppress(ValueError):
            if len(record) <= limits.BLOCK_BYTES:  # Parsing a larger one may take gigabytes.
                values.append(json_text.parse_json(record))
    return list_record_names(values)


def list_record_names(records: list[Any]) -> list[str]:
    """Like `list_names`, for records that are already decoded."""
    names: dict[str, None] = {}
    queue = [("", record) for record in records[:_SAMPLED_RECORDS] if isinstance(record, dict)]
    for name, value in queue:
        if isinstance(value, dict):
            queue += [(f"{name}.{key}", member) for key, member in value.items()]
        elif isinstance(value, list) and value:
            queue.append((name + EACH, value[0]))
        else:
            names[name.removeprefix(".")] = None
    return list(names)


def _parse(
    records: pa.Array,
    rests: Mapping[str, str],
    fields: Fields,
    parse_in_python: Callable[[list[bytes]], RawBatch],
) -> RawBatch:
    records = records.cast(pa.large_binary())
    if records.nbytes < _MIN_KERNEL_BYTES:
        return parse_in_python(records.to_pylist())
    scan = _Scan(records, rests)
    columns = {name: scan.build_column(name, fields.is_native(name)) for name in rests}
    rows, absent = np.flatnonzero(scan.is_irregular), scan.absent
    if not len(rows):
        return RawBatch(columns, absent=absent)
    if any(map(fields.is_native, rests)):  # The two parts may have different types.
        return parse_in_python(records.to_pylist())
    reparsed = parse_in_python(records.take(rows).to_pylist())
    indices = np.arange(len(records))
    indices[rows] = len(records) + np.arange(len(rows))
    for name, column in columns.items():
        both = pa.concat_arrays([column, reparsed.columns[name].cast(column.type)])
        columns[name] = both.take(indices)
    causes = {int(rows[row]): cause for row, cause in reparsed.causes.items()}
    return RawBatch(columns, causes, [name for name in absent if name in reparsed.absent])


@functools.lru_cache(maxsize=64)
def _build_automaton(
    paths: tuple[str, ...], ignores_others: bool
) -> tuple[np.ndarray, np.ndarray, list[list[tuple[int, int]]]]:
    """Returns the kernel's `transitions` and `levels`, and the steps of each path.

    A step is the state of a value, and the kind that it must have; MISSING for the last one. The
    automaton reads a dot before each key, so the key "a.b" leads where "b" inside "a" does.
    """
    other = np.full(kernel.SYMBOL_COUNT, kernel.OTHER_KEY_STATE)
    other[256:] = kernel.IGNORED_STATE if ignores_others else kernel.IRREGULAR_STATE
    # Such a key may still match, once it is unescaped or normalized.
    other[0x80:256] = other[ord("\\")] = kernel.IRREGULAR_STATE
    live = other.copy()
    live[ord("[")] = kernel.IRREGULAR_STATE  # The key "tags[]" is not a list's items.
    rows = [other * 0, np.full_like(other, kernel.IRREGULAR_STATE), other, live.copy()]
    rows[kernel.ROOT_STATE][kernel.END_OF_KEY] = kernel.ROOT_STATE
    levels, steps_by_path = [kernel.ROOT_STATE] * len(rows), []
    for path in paths:
        state, steps = kernel.ROOT_STATE, []
        for part in re.findall(r"(?s)\[\]|.(?:(?!\[\])[^.])*", path):
            steps.append((state, kernel.LIST if part == EACH else kernel.OBJECT))
            spellings = zip(part.encode().lower(), part.encode().upper(), strict=True)
            for symbols in [[kernel.LIST_ITEM]] if part == EACH else map(list, spellings):
                if rows[state][symbols[0]] <= kernel.ROOT_STATE:
                    rows[state][symbols] = len(rows)
                    levels.append(len(rows) if part == EACH else levels[state])
                    rows.append(live.copy())
                state = int(rows[state][symbols[0]])
            rows[state][kernel.END_OF_KEY] = state
        steps_by_path.append([*steps, (state, kernel.MISSING)])
    return np.array(rows), np.array(levels), steps_by_path


class _Scan:
    """Runs the kernel on some records. Extracting a name marks more of them as irregular.

    Each value on the way to a name has a slot, with a row for each record or list item.
    """

    def __init__(self, records: pa.Array, rests: Mapping[str, str], ignores_others: bool = True):
        records = records.cast(pa.large_binary())
        _, offsets, data = records.buffers()
        offsets = np.frombuffer(offsets, np.int64, len(records) + 1, 8 * records.offset)
        self._data, item_capacity = np.frombuffer(data or b"", np.uint8), 0
        self._has_record = records.is_valid().to_numpy(zero_copy_only=False)
        self.is_irregular = (lengths := np.diff(offsets)) > limits.MAX_RECORD_BYTES
        self.absent: list[str] = []
        if any(EACH in rest for rest in rests.values()):
            for row in np.flatnonzero(lengths > 2 * limits.MAX_ROWS_PER_RECORD):
                self.is_irregular[row] |= _has_too_many_items(records[row].as_py(), list(rests))
            text = self._data[offsets[0] : offsets[-1]]
            item_capacity = sum(int(np.count_nonzero(text == byte)) for byte in b",[")
        table, levels, steps = _build_automaton(tuple(rests.values()), ignores_others)
        self._steps = dict(zip(rests, steps, strict=True))
        sizes = np.where(levels == kernel.ROOT_STATE, len(records), item_capacity)
        sizes *= table[:, kernel.END_OF_KEY] >= kernel.ROOT_STATE
        self._slots = sizes.cumsum() - sizes
        self._kinds = np.zeros(sizes.sum(), np.uint8)
        self._spans = np.zeros((sizes.sum(), 2), np.int64)
        cursors, stack = np.full(len(levels), -1), np.empty(3 * limits.MAX_NESTING, np.int64)
        self.is_irregular |= ~self._has_record  # The kernel skips these.
        inputs = self._data, offsets, table.ravel(), self._slots, levels, cursors, stack
        kernel.scan_records(*inputs, self._kinds, self._spans.ravel(), self.is_irregular.view("u1"))
        self.is_irregular |= self._kinds[: len(records)] == kernel.NULL
        self.is_irregular &= self._has_record

    def extract_values(self, name: str) -> tuple[pa.Array, np.ndarray, np.ndarray, list[Any]]:
        """Returns flat texts, their kinds and records, and the offsets and nulls of each list."""
        records, lists, is_present = np.arange(len(self._has_record)), [], False
        for state, expected in self._steps[name]:
            slot = slice(self._slots[state], self._slots[state] + len(records))
            kinds, spans = self._kinds[slot], self._spans[slot]
            found = kinds.tobytes()  # A search in bytes costs much less than a numpy call.
            allowed = [expected] if expected else range(kernel.LIST)
            for kind in range(kernel.STRING, kernel.IRREGULAR):
                if kind not in allowed and kind in found:
                    self.is_irregular[records[kinds == kind]] = True
            # A null or an empty list may stand for the field, unless a record beside it lacks that.
            if kinds.any():
                is_present = not expected or (kernel.NULL in found and kernel.OBJECT not in found)
            if expected == kernel.LIST:
                lengths = spans[:, 1] * (is_list := kinds == kernel.LIST)
                lists.append((np.append(0, lengths.cumsum()), pa.array(~is_list)))
                is_present = is_present or not lengths[is_list].all()
                records = records.repeat(lengths)
        self.absent += [name] * (not is_present)
        if TYPE_KEY.fullmatch(name.rpartition(".")[2]):  # It may be under another type's key.
            self.is_irregular[records[(kinds == kernel.MISSING) & self._has_record[records]]] = True
        # As an Arrow array, the spans have the values at even indexes and the gaps between them.
        buffers = [
            None,
            pa.py_buffer(np.maximum.accumulate(spans.ravel())),
            pa.py_buffer(self._data),
        ]
        pieces = pa.Array.from_buffers(pa.large_binary(), max(spans.size - 1, 0), buffers)
        indexes = np.arange(0, spans.size, 2)
        if any(kind in found for kind in _NULL_KINDS):
            indexes = pa.array(indexes, mask=(kinds <= kernel.NULL) | (kinds >= kernel.LIST))
        values = pieces.take(indexes).cast(pa.binary())
        if kernel.ESCAPED_STRING in found:
            is_escaped = kinds == kernel.ESCAPED_STRING
            escaped = b'","'.join(values.filter(is_escaped).to_pylist())
            texts = json.loads('["' + escaped.decode(errors="surrogateescape") + '"]', strict=False)
            encoded = pa.array([text.encode(errors="surrogatepass") for text in texts], values.type)
            values = pc.replace_with_mask(values, is_escaped, encoded)
        if get_bytes(values).max(initial=0) < 0x80:  # This is faster than validating UTF-8.
            return values.view(pa.string()), kinds, records, lists
        with contextlib.suppress(pa.ArrowInvalid):
            return values.cast(pa.string()), kinds, records, lists
        is_invalid = np.array([not is_utf8(value or b"") for value in values.to_pylist()])
        self.is_irregular[records[is_invalid]] = True
        return pc.if_else(is_invalid, None, values).cast(pa.string()), kinds, records, lists

    def build_column(self, name: str, is_native: bool) -> pa.Array:
        """Returns the values, with a list level for each EACH."""
        column, kinds, _, lists = self.extract_values(name)
        if is_native and (kinds >= kernel.INTEGER).any():
            has_others = ((kinds > kernel.NULL) & (kinds != kernel.INTEGER)).any()
            self.is_irregular |= has_others or pc.max(pc.binary_length(column)).as_py() > 18
            column = column if self.is_irregular.all() else column.cast(pa.int64())
        for offsets, is_null in reversed(lists):
            column = pa.ListArray.from_arrays(offsets, column, mask=is_null)
        return column


def _has_too_many_items(record: bytes, names: Sequence[str]) -> bool:
    """Returns whether lists are read from a record with more values than may become rows."""
    is_large = len(record) > 2 * limits.MAX_ROWS_PER_RECORD and any(EACH in n for n in names)
    return is_large and record.count(b",") >= limits.MAX_ROWS_PER_RECORD
