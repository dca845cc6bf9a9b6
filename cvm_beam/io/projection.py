"""The last step of every reader: stored fields become the ids, keys and times that are counted."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import limits, normalization
from cvm_beam.io.arrow_paths import is_list
from cvm_beam.io.errors import Ambiguity, quote_value
from cvm_beam.io.fields import TIME_COLUMN, Fields, RowExpression
from cvm_beam.io.names import EACH, fold_name
from cvm_beam.io.normalization import TextScan, normalize_legacy_column, to_mask, to_plain, to_text
from cvm_beam.io.raw_batch import TOO_MANY_ROWS, RawBatch
from cvm_beam.io.timestamps import Causes, TimestampParser, join_date_and_time
from cvm_beam.io.validation import Validator

type _Columns = dict[str, pa.Array]


class ProjectedBatch(NamedTuple):
    """Row i of `table` came from record `records[i]`. `causes` are by record, in order.

    A record with a list may have both good rows and a cause.
    """

    table: pa.Table
    records: np.ndarray
    causes: Causes


class _Rows(NamedTuple):
    """Flat columns, each row's record, and the cause for each row that could not be read."""

    columns: _Columns
    records: np.ndarray
    causes: Causes


class Projection:
    """Projects the batches of one file or stream, and remembers what earlier ones showed."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._validator = fields, Validator(fields)
        self.get_findings = self._validator.get_findings
        self.check_stream = self._validator.check_stream
        self._time_parser = TimestampParser(fields)
        self._expression_parsers: dict[tuple[str, str | None], TimestampParser] = {}
        self._infers_date_order = False

    def project(self, batch: RawBatch, infer_date_order: bool = False) -> ProjectedBatch:
        """With `infer_date_order`, a day past the 12th settles the order of day and month."""
        fields, self._infers_date_order = self._fields, infer_date_order
        columns, records, unreadable = self._flatten(batch)
        output: _Columns = dict.fromkeys(fields.counted)
        scans, causes = {}, dict[int, str]()
        times = None if batch.timestamps is None else batch.timestamps[records]
        if (raw_times := self._get_raw_times(columns, causes)) is not None:
            output[TIME_COLUMN], failed = self._time_parser.parse(raw_times, infer_date_order)
            causes, times = failed | causes, output[TIME_COLUMN].view(pa.int64())
        is_legacy = np.zeros(len(records), bool)  # The rows that keep id rule 1.
        if fields.legacy_ids_before is not None and times is not None:
            is_legacy = to_mask(pc.less(times, fields.legacy_ids_before))
        stored = columns | {x.column: self._evaluate(x, columns, causes) for x in fields.defined}
        for name in fields.counted:
            output[name], scans[name] = self._normalize(name, stored[name], is_legacy)
            if name in fields.integers:
                output[name], scans[name] = _parse_ids(name, output[name], causes), None
            elif fields.keeps_sketches and name in fields.values and not fields.native_types:
                is_changed = self._find_changed_ids(name, stored, output[name])
                output[fields.get_changed_column(name)] = pa.array(is_changed, mask=is_legacy)
        output |= {x.column: self._evaluate(x, columns, causes) for x in fields.conditions}
        if fields.where is not None:
            output[fields.where.column] = self._evaluate(fields.where, columns, failed := {})
            if causes:  # A row that is not counted needs no valid id or time.
                is_counted = to_mask(output[fields.where.column])
                causes = {row: cause for row, cause in causes.items() if is_counted[row]}
                if TIME_COLUMN in output:  # Kafka's watermarks read every row's time.
                    filled = pc.fill_null_backward(pc.fill_null_forward(output[TIME_COLUMN]))
                    output[TIME_COLUMN] = filled.fill_null(pa.scalar(0, filled.type))
            causes = failed | causes
        causes |= unreadable
        # Id rule 1 refused no spelling, so the windows that it left open count every row again.
        is_valid = ~is_legacy | fields.keeps_legacy_ids
        is_valid[list(causes)] = False
        causes |= self._validator.validate(stored, output, is_valid, batch.absent, scans)
        if not causes:
            return ProjectedBatch(pa.table(output), records, {})
        rows = np.delete(np.arange(len(records)), list(causes))
        causes = _group_by_record(causes, records)
        return ProjectedBatch(pa.table(output).take(rows), records[rows], causes)

    def needs_first_batch(self, batch: RawBatch) -> bool:
        """Returns whether the first batch of the file could change how these times are read."""
        stored = batch.columns.get(self._fields.time or "")
        if stored is not None and pa.types.is_timestamp(stored.type):
            return False
        times = self._get_raw_times(self._flatten(batch).columns, {})
        return times is not None and self._time_parser.needs_date_order(to_plain(times))

    def set_date_order(self, first_batch: RawBatch) -> None:
        """Infers the order of day and month, so that every part of a file uses the same one."""
        if (times := self._get_raw_times(self._flatten(first_batch).columns, {})) is not None:
            self._time_parser.parse(times, infer_date_order=True)

    def reset_date_order(self) -> None:
        self._time_parser.time_format = self._fields.time_format
        self._expression_parsers.clear()

    def _flatten(self, batch: RawBatch) -> _Rows:
        columns = dict(batch.columns)
        lists = {name: _get_enclosing_lists(name) for name in columns if EACH in name}
        # An empty list gives no row if the time, or every name, lies inside it.
        prefixes = [set(lists.get(name, ())) for name in columns]
        required = set.intersection(*prefixes) | set(lists.get(self._fields.time or "", ()))
        records = np.arange(len(next(iter(columns.values()))))
        rows = _explode_lists(_Rows(columns, records, dict(batch.causes)), lists, required)
        for expression in self._fields.defined_lists:
            column = self._evaluate(expression, rows.columns, rows.causes)
            rows.columns[expression.column] = column
            rows = _explode_lists(rows, {expression.column: [EACH]}, ())
        return rows

    def _evaluate(self, expression: RowExpression, columns: _Columns, causes: Causes) -> pa.Array:
        """Adds to `causes` the rows for which the expression fails."""
        read = {name: to_plain(columns[name]) for name in expression.columns}
        result = expression.evaluate(columns | read, self._parse_expression_times)
        causes.update(result.causes | causes)
        return result.values

    def _get_raw_times(self, columns: _Columns, causes: Causes) -> pa.Array | None:
        fields = self._fields
        parts = [self._evaluate(part, columns, causes) for part in fields.defined_times]
        parts = parts or [columns[name] for name in (fields.time, fields.time_of_day) if name]
        return join_date_and_time(*parts) if len(parts) > 1 else next(iter(parts), None)

    def _parse_expression_times(self, name: str, column: pa.Array) -> tuple[pa.Array, Causes]:
        fields = self._fields
        is_one_column = fields.time_of_day is None and len(fields.defined_times) < 2
        is_event_time = name == fields.event_time and is_one_column
        time_format = self._time_parser.time_format if is_event_time else None
        if (parser := self._expression_parsers.get((name, time_format))) is None or not name:
            # Computed text has no name, and so no history.
            parser = TimestampParser(
                Fields(
                    fields.names, timezone=fields.timezone, time_format=time_format, dst=fields.dst
                )
            )
            self._expression_parsers[name, time_format] = parser
        times, causes = parser.parse(column, self._infers_date_order and bool(name))
        return times, causes if is_event_time else _advise_strptime(causes, name)

    def _normalize(
        self, name: str, column: pa.Array, is_legacy: np.ndarray
    ) -> tuple[pa.Array, TextScan | None]:
        """Returns an id or a key, with the scan of its texts or dictionary for validation."""
        fields = self._fields
        if fields.is_native(name):
            return normalization.remove_markers(to_plain(column), fields.nulls), None
        may_be_encoded = fields.encoded_ids or name in fields.integers
        if pa.types.is_integer(column.type) and may_be_encoded and not fields.nulls:
            return column, None
        is_dictionary = pa.types.is_dictionary(column.type) and len(column.dictionary) < len(column)
        is_dictionary &= name in fields.keys or fields.encoded_ids
        is_dictionary &= name not in fields.integers and not is_legacy.any()
        values = to_plain(column.dictionary if is_dictionary else column)
        if fields.native_types:  # A key is always text, but keeps its spelling as the ids do.
            scan = TextScan(normalization.remove_markers(to_text(values), fields.nulls))
        else:
            scan = normalization.normalize_column(values, fields.nulls, fields.not_null)
        if is_legacy.any() and not fields.native_types:
            legacy = normalize_legacy_column(values, fields.nulls)
            scan = TextScan(pc.if_else(is_legacy, legacy, scan.texts))
        if not is_dictionary:
            return scan.texts, scan
        if scan.texts.null_count or not scan.texts.equals(column.dictionary):
            encoded = scan.texts.dictionary_encode()
            column, scan = encoded.take(column.indices), TextScan(encoded.dictionary)
        return column, scan

    def _find_changed_ids(self, name: str, stored: _Columns, ids: pa.Array) -> np.ndarray:
        """Compares the id rules. An expression sees canonical cells, so its inputs count too."""
        inputs = [x for each in self._fields.defined if each.column == name for x in each.columns]
        pairs = [(stored[name], ids)]
        for column in (to_plain(stored[x]) for x in inputs):
            if column.type in normalization.TEXT_TYPES:
                pairs.append((column, normalization.normalize_text(column, timestamps=False)))
        is_changed = np.zeros(len(ids), bool)
        for column, texts in pairs:
            if texts is not column and not pa.types.is_primitive(column.type):
                is_changed |= to_mask(pc.not_equal(normalize_legacy_column(column), texts))
        return is_changed


def _parse_ids(name: str, column: pa.Array, causes: Causes) -> pa.Array:
    """Returns int64 ids, and adds to `causes` each row that has another value."""
    integers = normalization.parse_integers(column)
    for row in np.flatnonzero(to_mask(pc.xor(column.is_null(), integers.is_null()))).tolist():
        causes.setdefault(
            row, f"the id {quote_value(column[row])} in {name!r} is not a 64-bit integer"
        )
    return integers


def _advise_strptime(causes: Causes, name: str) -> Causes:
    """`--time-format` would not help, since it describes only the event time."""
    advice = f": give its format, as in strptime({name or '...'}, '%d/%m/%Y')"
    pattern = r"[:;] [^:;]*?--time-format.*"
    return {row: type(x)(re.sub(pattern, lambda _: advice, x)) for row, x in causes.items()}


def _get_enclosing_lists(name: str) -> list[str]:
    """Returns the lists that a name goes through, outermost first."""
    return [fold_name(name[: match.end()]) for match in re.finditer(r"\[\]", name)]


def _explode_lists(rows: _Rows, lists: Mapping[str, list[str]], required: Collection[str]) -> _Rows:
    """Repeats each row for each item of its lists. `lists` has each name's `_get_enclosing_lists`.

    Names that go through the same list take the same item, and separate lists give every pairing.
    An empty list gives one row with a null, unless it is `required`.
    """
    if not lists:
        return rows
    arrays, records = dict(rows.columns), rows.records
    sources = np.arange(len(records))  # Each row's index in `rows`.
    indices = dict.fromkeys(lists, sources)  # Each row's index in a name's array; -1 is a null.
    is_refused = np.zeros(len(records), bool)
    for prefix in dict.fromkeys(prefix for prefixes in lists.values() for prefix in prefixes):
        names = [name for name in lists if prefix in lists[name] and is_list(arrays[name].type)]
        starts, lengths = {}, {}
        for name in names:
            sizes = np.append(pc.list_value_length(arrays[name]).fill_null(-1).to_numpy(), -1)
            starts[name] = (sizes.clip(0).cumsum() - sizes)[indices[name]]
            lengths[name] = sizes[indices[name]]
        longest = np.max([np.full(len(sources), -1), *lengths.values()], axis=0)
        repeats = np.where(longest == 0, prefix not in required, np.abs(longest))
        if repeats.sum() > limits.MAX_ROWS_PER_RECORD:
            totals = np.bincount(records[sources], repeats, records[-1] + 1)
            is_refused |= totals[records] > limits.MAX_ROWS_PER_RECORD
            repeats = np.where(is_refused[sources], 1, repeats)
        firsts, sources = repeats.cumsum() - repeats, sources.repeat(repeats)
        for name in indices.keys() - names:
            indices[name] = indices[name].repeat(repeats)
        for name in names:
            index = np.arange(len(sources)) + (starts[name] - firsts).repeat(repeats)
            if (lengths[name] < repeats).any():
                index[index >= (starts[name] + lengths[name]).repeat(repeats)] = -1
            arrays[name], indices[name] = arrays[name].flatten(), index
    columns = {}
    for name, array in arrays.items():
        index = indices.get(name, sources)
        array = array if pa.types.is_dictionary(array.type) else to_plain(array)
        if index.min(initial=0) < 0:
            array = array.take(pa.array(index, mask=index < 0))
        elif not np.array_equal(index, np.arange(len(array))):
            array = array.take(index)
        columns[name] = array
    causes = dict.fromkeys(np.flatnonzero(is_refused).tolist(), TOO_MANY_ROWS) | rows.causes
    bad_rows = np.flatnonzero(np.isin(sources, list(causes))).tolist()
    return _Rows(columns, records[sources], {row: causes[sources[row]] for row in bad_rows})


def _group_by_record(causes: Causes, records: np.ndarray) -> Causes:
    causes_by_record = defaultdict(list)
    for row in sorted(causes):
        causes_by_record[int(records[row])].append(causes[row])
    row_counts, grouped = np.bincount(records), {}
    for record, own in causes_by_record.items():
        cause = next((cause for cause in own if isinstance(cause, Ambiguity)), own[0])
        share = f" (in {len(own):,} of the record's {row_counts[record]:,} rows)"
        grouped[record] = cause if len(own) == row_counts[record] else type(cause)(cause + share)
    return grouped
