"""Columns of event times, however they are written or stored, as UTC timestamps.

Arrow and numpy convert typed times, ISO 8601 and epoch numbers. Any other text goes to `time_text`,
once for each distinct hour.
"""

import contextlib
import datetime as dt
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import normalization, time_text, timezones
from cvm_beam.io.errors import Ambiguity, quote_value
from cvm_beam.io.fields import Fields
from cvm_beam.io.normalization import TEXT_TYPES, TextScan, to_mask, to_plain, to_text
from cvm_beam.io.time_text import DAY_COUNTS, EPOCH_NANOS, advise_format
from cvm_beam.io.timezones import DAY, FIRST, LAST, SECOND, YEAR
from cvm_beam.sketch.hashing.values import Day, Moment, canonicalize_value

if TYPE_CHECKING:
    from cvm_beam.windows.kinds import Windows

UTC_MICROS = pa.timestamp("us", "UTC")
MISSING = "the time is missing"
OUT_OF_RANGE = "is outside the years 1 to 9999"
_ONLY_A_DATE = Ambiguity(
    "is only a date, so windows shorter than a day would all start at midnight: use --window day "
    "(window='day') or longer, or add the column with the time of day to --time (time=)"
)
_WITHIN_HOUR = (
    r"^(?P<head>[^:]*(?:[ T]|\d{4}:)(?:[01]?\d|2[0-3])):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:(?P<point>[.,])(?P<fraction>\d{1,6})\d*)?)?"
    r"(?P<tail>(?:[ APZ+\[\]-].*?)?)(?: m=[+-][\d.]+)?$"
)
_NUMBER = r"^\s*[+-]?\d+\.?\d*([eE][+-]?\d+)?\s*$"
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d(?P<time>[T ][\d:.]+(?P<zone>Z|[+-][\d:]+)?)?")
_DAY_PAST_12, _MONTH = r"(1[3-9]|2\d|3[01])", r"(0?[1-9]|1[0-2])"
_ORDER_EVIDENCE = {
    "day-first": rf"^\s*{_DAY_PAST_12}[-/.]{_MONTH}[-/.]\d{{4}}",
    "month-first": rf"^\s*{_MONTH}[-/.]{_DAY_PAST_12}[-/.]\d{{4}}",
}
# The magnitudes that identify each unit of EPOCH_NANOS. Each range ends in 2286.
_EPOCH_RANGES = ((0, 10**10), (10**11, 10**13), (10**14, 10**16), (10**17, 10**19))
# Dates without separators, which would also pass for epoch times.
_DIGIT_PATTERNS = (
    *("%Y", "%Y%m", "%y%m%d", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H", "%y%m%d%H%M"),
    *("%Y%m%d%H%M", "%y%m%d%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M"),
)
# The count of 100 ns ticks at 1970-01-01. As epoch nanoseconds, these fall in 1990 and in 1974.
_TICK_EPOCHS = {".NET ticks": 621_355_968 * 10**9, "a Windows FILETIME": 116_444_736 * 10**9}
_LIMIT = LAST + 2 * DAY

type Causes = dict[int, str]
type _Reader = Callable[[Any], _Times]


class _Times(NamedTuple):
    """UTC microseconds, why each row that has none fails, and whether every other is a date."""

    micros: np.ndarray
    faults: Mapping[int, str] = {}
    are_dates: bool = False


def parse_times(
    column: pa.Array | pa.ChunkedArray,
    timezone: str | None = None,
    time_format: str | None = None,
    dst: str | None = None,
) -> tuple[pa.Array, Causes]:
    """Returns the column as timestamp[us, UTC], and the cause for each row that is null in it."""
    fields = Fields(("time",), timezone=timezone, time_format=time_format, dst=dst)
    return TimestampParser(fields).parse(column)


class TimestampParser:
    """Parses the batches of one column, and remembers what no single value can show."""

    def __init__(self, fields: Fields) -> None:
        self._fields, self._zone = fields, timezones.find_zone(fields.timezone)
        window_zone = fields.windows.timezone if fields.windows else None
        self._date_zone = timezones.find_zone(window_zone or fields.timezone)
        # A WindowFn has a zone of its own, which a time without an offset may or may not be in.
        self._is_zone_ambiguous = fields.timezone is None and self._date_zone is not dt.UTC
        if self._is_zone_ambiguous:
            self._zone = timezones.load_zone("UTC")  # Unlike the zone of a time that ends in Z.
        self._detects_form = fields.time_format in (None, *time_text.ORDERS)
        self._may_lack_hours = fields.needs_hours and fields.time_of_day is None
        self.time_format = fields.time_format
        """The given format, or else the order of day and month that has been inferred."""

    def parse(self, column: pa.Array, infer_date_order: bool = False) -> tuple[pa.Array, Causes]:
        column = to_plain(column)
        if infer_date_order and self.needs_date_order(column):
            matches = {x: pc.match_substring_regex(column, p) for x, p in _ORDER_EVIDENCE.items()}
            orders = [order for order, mask in matches.items() if mask.true_count]
            self.time_format = orders[0] if len(orders) == 1 else None
        is_dense = len(column) and not (column.null_count or pa.types.is_floating(column.type))
        micros, found, are_dates = (self._read_column if is_dense else self._read_nullable)(column)
        faults, (first, last) = dict(found), self._fields.time_range or (FIRST, LAST)
        if micros.min(initial=0) < first or micros.max(initial=0) > last:
            placeholder = "looks like a placeholder: its window would end outside years 1 to 9999"
            for row in np.flatnonzero((micros < first) | (micros > last)).tolist():
                is_in_range = FIRST <= micros[row] <= LAST
                faults.setdefault(row, placeholder if is_in_range else OUT_OF_RANGE)
        if self._may_lack_hours and len(faults) < len(column):
            self._may_lack_hours = are_dates
            faults = dict.fromkeys(range(len(column) * are_dates), _ONLY_A_DATE) | faults
        causes = {row: _format_cause(column[row : row + 1], faults[row]) for row in sorted(faults)}
        is_bad = np.isin(np.arange(len(column)), list(faults)) if faults else None
        return pa.array(micros, UTC_MICROS, is_bad), causes

    def needs_date_order(self, column: pa.Array) -> bool:
        """Returns whether the column has dates such as 01/02/2010, whose order is still unknown."""
        if self.time_format is not None or column.type not in TEXT_TYPES:
            return False
        pattern = r"^\s*\d\d?[-/.]\d\d?[-/.]\d{4}"
        return bool(pc.match_substring_regex(column[:100], pattern).true_count)

    def _read_nullable(self, column: pa.Array) -> _Times:
        """Every other `_read_` method takes a column that is not empty and has no nulls."""
        is_null = to_mask(column.is_null(nan_is_null=True))
        return _read_subsets(column, is_null, partial(_fail_rows, MISSING), self._read_column)

    def _read_column(self, column: pa.Array) -> _Times:
        data_type, types = column.type, pa.types
        if types.is_timestamp(data_type):
            nanos = EPOCH_NANOS[f"epoch-{data_type.unit}"]
            micros = _to_micros(column.view(pa.int64()).to_numpy(), nanos)
            return self._localize(dt.UTC if data_type.tz else self._zone, micros)
        if types.is_date(data_type):
            days = column.cast(pa.date32(), safe=False).view(pa.int32()).to_numpy()
            return self._localize(None, _to_micros(days, DAY * 1000))
        if types.is_list(data_type):  # Jackson's [year, month, day, hour, ...]
            return self._read_texts(pa.array(json.dumps(x, default=str) for x in column.tolist()))
        if types.is_nested(data_type) or types.is_temporal(data_type) or data_type == pa.bool_():
            return _fail_rows(f"has type {data_type}, not a timestamp", column)
        if not (self._detects_form or self.time_format in time_text.NAMED_FORMATS):
            return self._read_texts(to_text(column))
        if types.is_integer(data_type) or types.is_floating(data_type):
            return self._read_numbers(column.to_numpy())
        first_text = (texts := to_text(column))[0].as_py()
        if first_text.isdigit() and (scan := TextScan(texts)).has_only_integers():
            return self._read_numbers(scan.integers)
        # Arrow is slow to fail on a whole column, so the first text selects the type.
        if self._detects_form and (match := _ISO_TIME.fullmatch(first_text)):
            iso_types = [pa.timestamp(unit, match["zone"] and "UTC") for unit in ("us", "ns")]
            for iso_type in iso_types if match["time"] else [pa.date32()]:
                with contextlib.suppress(pa.ArrowInvalid):
                    texts[:1].cast(iso_type)
                    return self._read_column(texts.cast(iso_type))
        is_number = to_mask(pc.match_substring_regex(texts, _NUMBER))
        return _read_subsets(texts, is_number, self._read_digits, self._read_texts)

    def _read_digits(self, texts: pa.Array) -> _Times:
        texts = pc.ascii_trim(texts, "+ \t\r\n\f")
        is_integer = to_mask(pc.match_substring_regex(texts, r"^-?[0-8]?\d{1,18}$"))
        if is_integer.all():
            return self._read_numbers(texts.cast(pa.int64()).to_numpy())
        if is_integer.any():
            return _read_subsets(texts, is_integer, self._read_digits, self._read_digits)
        # A float holds the first 16 digits, which reach to the microsecond.
        is_decimal = pc.match_substring_regex(texts, r"^\d{1,15}\.\d+$")
        texts = pc.if_else(is_decimal, pc.utf8_slice_codeunits(texts, 0, 17), texts)
        return self._read_numbers(texts.cast(pa.float64()).to_numpy())

    def _read_numbers(self, numbers: np.ndarray) -> _Times:
        if self.time_format in EPOCH_NANOS:
            return _Times(_to_micros(numbers, EPOCH_NANOS[self.time_format]))
        if self.time_format in DAY_COUNTS:
            # Serial numbers are rounded decimals, and spreadsheets keep only milliseconds.
            days = numbers.astype(np.float64) - DAY_COUNTS[self.time_format]
            local, is_date = _to_micros(np.rint(days * 86_400_000), 10**6), days == np.floor(days)
            readers = (partial(self._localize, zone) for zone in (None, self._zone))
            return _read_subsets(local, is_date, *readers)
        least, most = numbers.min().item(), numbers.max().item()
        for (low, high), nanos in zip(_EPOCH_RANGES, EPOCH_NANOS.values(), strict=True):
            is_in_unit = low <= least and most < high
            if least < high and not is_in_unit:
                is_in_unit = (low <= abs(numbers)) & (abs(numbers) < high)
            if np.all(is_in_unit):
                faults = _find_ambiguous_numbers(numbers, least, most)
                return _Times(_to_micros(numbers, nanos), faults)
            if np.any(is_in_unit):
                return _read_subsets(numbers, is_in_unit, self._read_numbers, self._read_numbers)
        # A number that has no epoch unit may still be a time such as 20100131080000.
        times = self._read_texts(to_text(pa.array(numbers)))
        fault = f"has no evident unit: set --time-format (time_format=) to {', '.join(EPOCH_NANOS)}"
        return times._replace(faults=dict.fromkeys(times.faults, fault))

    def _read_texts(self, column: pa.Array) -> _Times:
        """Parses each distinct hour once in Python, and adds minutes and seconds with numpy."""
        encoded = column.dictionary_encode()
        texts, micros = encoded.dictionary, np.zeros(len(encoded.dictionary), np.int64)
        if self._detects_form or re.search("%[HI]:%M", str(self.time_format)):
            parts = pc.extract_regex(texts, _WITHIN_HOUR)
            head, minute, second, point, fraction, tail = parts.flatten()
            for digits, width, unit in ((minute, 2, 60e6), (second, 2, 1e6), (fraction, 6, 1)):
                numbers = pc.ascii_rpad(digits, width, "0").cast(pa.int64()).fill_null(0)
                micros += numbers.to_numpy() * int(unit)
            zeros = pc.if_else(pc.equal(second, ""), ":00", ":00:00")
            zero = pc.if_else(pc.equal(point, ""), "", "0")
            hours = pc.binary_join_element_wise(head, zeros, point, zero, tail, "")
            texts = pc.coalesce(hours, texts)
        hours, starts, groups = texts.dictionary_encode(), [], defaultdict[Any, list[int]](list)
        for index, text in enumerate(hours.dictionary.to_pylist()):
            try:
                start, zone = time_text.parse_time(text, self._zone, self.time_format)
                groups[zone].append(index)
            except time_text.TimeParseError as error:
                start = 0
                groups[error.args[0] if text.strip() else MISSING].append(index)
            starts.append(start)
        indices = hours.indices.take(encoded.indices).to_numpy()
        local = micros[encoded.indices.to_numpy()] + np.array(starts)[indices]
        readers = (partial(_fail_rows if isinstance(x, str) else self._localize, x) for x in groups)
        masks = (np.isin(indices, own) for own in groups.values())
        return _merge_subsets(local, zip(masks, readers, strict=True))

    def _localize(self, zone: dt.tzinfo | None, local: np.ndarray) -> _Times:
        """Converts local times in `zone`, or dates if it is None."""
        if zone is dt.UTC:
            return _Times(local)
        if zone is self._zone and self._is_zone_ambiguous:
            return self._read_in_both_zones(local)
        before, after = timezones.get_offsets(local, zone or self._date_zone)
        if zone is None:
            return _Times(local - before, are_dates=True)
        earlier, later = local - np.maximum(before, after), local - np.minimum(before, after)
        rows = np.flatnonzero((before != after) & (not self._fields.dst))
        if len(rows) and (windows := self._fields.windows) is not None:
            rows = rows[windows.get_slices(earlier[rows]) != windows.get_slices(later[rows])]
        faults = {
            row: f"{'happens twice' if before[row] > after[row] else 'does not exist'} in {zone}, "
            "where the clocks change then: set --dst (dst=) to earlier or later"
            for row in rows.tolist()
        }
        return _Times(later if self._fields.dst == "later" else earlier, faults)

    def _read_in_both_zones(self, local: np.ndarray) -> _Times:
        """Fails the rows whose windows differ between UTC and the zone of the windows."""
        windows = self._fields.windows
        assert windows is not None
        in_zone = local - timezones.get_offsets(local, self._date_zone)[0]
        rows = np.flatnonzero(windows.get_slices(local) != windows.get_slices(in_zone))
        fault = Ambiguity(
            f"has no offset, and may be in UTC or in the window's zone: give the times a zone, or "
            f"give a Query timezone='UTC' or timezone={windows.timezone!r}"
        )
        return _Times(local, dict.fromkeys(rows.tolist(), fault))


def _read_subsets(values: Any, mask: np.ndarray, read_true: _Reader, read_false: _Reader) -> _Times:
    return _merge_subsets(values, [(mask, read_true), (~mask, read_false)])


def _merge_subsets(values: Any, readers: Iterable[tuple[np.ndarray, _Reader]]) -> _Times:
    """Applies each function to the values within its mask. The masks partition the rows."""
    micros, faults, are_dates = np.zeros(len(values), np.int64), dict[int, str](), True
    for mask, read in readers:
        if len(mask) and mask.all():
            return read(values)
        if mask.any():
            rows = np.flatnonzero(mask)
            micros[rows], failed, has_only_dates = read(values.take(rows))
            faults |= {int(rows[index]): fault for index, fault in failed.items()}
            are_dates &= has_only_dates
    return _Times(micros, faults, are_dates)


def _fail_rows(fault: str, values: Any) -> _Times:
    return _Times(np.zeros(len(values), np.int64), dict.fromkeys(range(len(values)), fault), True)


def _format_cause(value: pa.Array, fault: str) -> str:
    if fault == MISSING:
        return fault
    if pa.types.is_temporal(value.type) and fault == OUT_OF_RANGE:
        return f"the time {fault}"
    text = value[0].as_py() if pa.types.is_nested(value.type) else to_text(value)[0].as_py()
    return type(fault)(f"the time {quote_value(text)} {fault}")


def _to_micros(numbers: np.ndarray, nanos: int) -> np.ndarray:
    """Rounds down. Clips first, since an overflow could wrap an impossible time into range."""
    if numbers.dtype.kind == "f":
        # This rounds down the decimal that the float stands for, not its binary expansion.
        scale = nanos / 1000
        numbers = numbers.astype(np.float64).clip(-_LIMIT / scale, _LIMIT / scale)
        nearest = np.rint(numbers * scale)
        return (nearest - (nearest / scale > numbers)).astype(np.int64)
    if nanos == 1:
        return (numbers // 1000).astype(np.int64, copy=False)
    if nanos == 1000 and numbers.dtype == np.int64:
        return numbers
    micros = numbers.clip(-_LIMIT * 1000 // nanos, _LIMIT * 1000 // nanos).astype(
        np.int64, copy=False
    )
    return np.multiply(micros, nanos // 1000, out=micros)


def _find_ambiguous_numbers(numbers: np.ndarray, least: float, most: float) -> Causes:
    """Finds the numbers that are more likely ticks, dates, days or placeholders than epochs."""
    for name, epoch in _TICK_EPOCHS.items():
        if 300 * YEAR <= least - epoch <= most - epoch < 700 * YEAR:  # From 2000 to 2040.
            fault = Ambiguity(
                f"may be {name} or epoch nanoseconds: pass {advise_format('epoch-ns')}, or convert "
                f"the column to microseconds with --define (define=) 'NAME=(NAME - {epoch}) // 10'"
            )
            return dict.fromkeys(range(len(numbers)), fault)
    # No date without separators looks like epoch seconds from 2001 to 2032, or a finer unit.
    if least >= 10**12 or 10**9 <= least <= most < 199 * 10**7:
        return {}
    # Birth dates do fall in 1970, but at midnight or among others from the years around it.
    rows = np.flatnonzero((numbers >= 0) & (numbers < YEAR // SECOND))
    are_midnights = numbers[rows].any() and not (numbers[rows] % 86_400).any()
    if are_midnights or (np.abs(numbers) < 10 * YEAR // SECOND).sum() > 2 * len(rows):
        rows = rows[:0]
    candidates = rows if len(rows) else np.arange(len(numbers))
    sample = {f"{number:.0f}" for number in numbers[candidates[:: -(-len(candidates) // 32)]]}
    for pattern in _DIGIT_PATTERNS:
        if all(_is_date(digits, pattern) for digits in sample):
            unit = "epoch-ms" if len(max(sample)) > 10 else "epoch-s"
            advice = f"pass {advise_format(pattern)} or {advise_format(unit)}"
            fault = Ambiguity(f"may be a date or an epoch time: {advice}")
            return dict.fromkeys(candidates.tolist(), fault)
    fault = Ambiguity(
        "falls in 1970 as epoch seconds, so it is more likely in another unit or a placeholder: "
        "set --time-format (time_format=) to epoch-s, epoch-d, excel or a strptime pattern, or "
        "exclude such rows with --where (where=)"
    )
    return dict.fromkeys(rows.tolist(), fault)


def _is_date(digits: str, pattern: str) -> bool:
    with contextlib.suppress(ValueError):
        value = dt.datetime.strptime(digits, pattern)
        return 1990 <= value.year < 2040 and value.strftime(pattern).lstrip("0") == digits
    return False


def join_date_and_time(dates: pa.Array, times_of_day: pa.Array) -> pa.Array:
    """Returns one text column, which is null where either part is."""
    if pa.types.is_duration(times_of_day.type):
        times_of_day = times_of_day.cast(pa.duration("us"), safe=False).view(pa.time64("us"))
    days, hours = map(normalization.normalize_legacy_column, (dates, times_of_day))
    if (pc.max(pc.binary_length(days)).as_py() or 0) > len("2010-01-31"):
        days = pc.replace_substring_regex(days, r"[T ](0?0:00(:00(\.0*)?)?Z?|12:00(:00)? AM)$", "")
    return pc.binary_join_element_wise(days, hours, " ")


def parse_beam_times(
    values: pa.Array | list[Any], timezone: str | None = None, windows: Windows | None = None
) -> tuple[np.ndarray, Causes]:
    """Returns microseconds for times from a pipeline's own code, where a number is seconds.

    `timezone` is for text, and a date is in the zone of `windows`. A value of a type that is no
    time raises TypeError.
    """
    if isinstance(values, list):
        values = list(map(_to_beam_time, values))
        micros, causes = np.zeros(len(values), np.int64), dict[int, str]()
        for value_type in set(map(type, values)):
            rows = [row for row, value in enumerate(values) if type(value) is value_type]
            data_type = {int: UTC_MICROS, np.int32: pa.date32()}.get(value_type)
            column = pa.array([values[row] for row in rows], data_type)
            if value_type is np.int64:
                column = column.view(pa.timestamp("us") if windows else UTC_MICROS)
            micros[rows], failed = parse_beam_times(column, timezone, windows)
            causes |= {rows[index]: cause for index, cause in failed.items()}
        return micros, causes
    column = to_plain(values)
    time_format = "epoch-s" if pa.types.is_integer(column.type) else None
    if pa.types.is_floating(column.type):
        # To the nearest microsecond, since a computed float may fall just short of it.
        column = pc.round(pc.multiply(column.cast(pa.float64()), float(SECOND)))
        time_format = "epoch-us"
    fields = Fields(("time",), timezone=timezone, time_format=time_format, windows=windows)
    times, causes = TimestampParser(fields).parse(column)
    return times.view(pa.int64()).fill_null(0).to_numpy(), causes


def _to_beam_time(value: Any) -> str | float | int | np.integer | None:
    """Converts a value to text, float seconds, int32 days, or microseconds: int64 if naive."""
    if isinstance(value, str):
        return value
    if hasattr(value, "micros"):  # Beam's Timestamp
        return int(value.micros)
    form = canonicalize_value(value) if isinstance(value, dt.date | np.datetime64) else value
    if isinstance(form, Day):
        return np.int32(form.since_epoch)
    if isinstance(form, Moment):
        return (int if form.zoned else np.int64)(form.seconds * SECOND + form.nanoseconds // 1000)
    if type(form) is not int and canonicalize_value(form) is None:
        return None
    if isinstance(form, bool) or not hasattr(form, "__float__"):
        raise TypeError(f"a {type(value).__name__} is not a time")
    return float(form)
