"""The one rule for what counts as the same value: two values are the same if their hashes are.

`canonicalize_value` reduces a value to one of a few forms, which `hash_canonical` hashes. Stored
sketches depend on both, so neither may ever change for a value that it accepts.
"""

import dataclasses
import datetime as dt
import enum
import struct
import uuid
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from mmh3 import hash128
from mmh3 import mmh3_x64_128_utupledigest as digest

# The hash of a null. Real hashes have 63 bits, so it is above every cutoff.
NULL = 2**64 - 1
MAX_DEPTH = 100
_MAX_DECIMAL_EXPONENT = 10_000

EPOCH = dt.datetime(1970, 1, 1)
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
IMMUTABLE = {type(None), str, bytes, int, bool, float, dt.date, dt.datetime, uuid.UUID}


class Tag(enum.IntEnum):
    """The first word of each form that DataSketches has no rule for."""

    FIELDS = 1
    MAPPING = 2
    RATIO = 3
    DATE = 4
    INSTANT = 5
    WALL_TIME = 6
    UUID = 7
    TIME_OF_DAY = 8
    ZONED_TIME_OF_DAY = 9
    DURATION = 10


class Moment(NamedTuple):
    """A datetime: an instant if it had a time zone, and a wall-clock time if not."""

    seconds: int
    nanoseconds: int
    zoned: bool


class Day(NamedTuple):
    since_epoch: int


class Clock(NamedTuple):
    """A time of day since midnight, which is UTC's if it had a time zone."""

    seconds: int
    nanoseconds: int
    zoned: bool


class Elapsed(NamedTuple):
    seconds: int
    nanoseconds: int


class Pairs(NamedTuple):
    """A mapping's keys and values."""

    items: tuple[tuple[Any, Any], ...]


@dataclasses.dataclass(slots=True, eq=False)
class Frozen:
    """Counts as the value that it was made from, whatever happens to that value."""

    form: Any


def freeze(value: Any) -> Any:
    """A value that is safe to queue: a producer may refill one object for each of its outputs."""
    return value if type(value) in IMMUTABLE else Frozen(canonicalize_value(value))


def estimate_bytes(value: Any) -> int:
    """Roughly the bytes that a frozen value holds."""
    if type(value) is Frozen:
        value = value.form
    if isinstance(value, tuple):
        return 50 + sum(map(estimate_bytes, value))
    return 50 + len(value) if type(value) is str or type(value) is bytes else 50


def get_tagged_seed(seed: int) -> int:
    """Tagged forms have a seed of their own, so that no string of bytes can spell one."""
    return seed ^ 0x9E3779B9


def hash_bytes(data: bytes | memoryview, seed: int) -> int:
    return digest(data, seed)[0] >> 1


def hash_value(value: Any, seed: int) -> int:
    """The value's 63-bit hash, or NULL."""
    try:
        if type(value) is str:
            # mmh3 reads text without a copy, but some releases crash on a lone surrogate.
            return (hash128(value if value.isascii() else value.encode(), seed) & NULL) >> 1
        if type(value) is int:
            return digest(value.to_bytes(8, "little", signed=True), seed)[0] >> 1
    except OverflowError, UnicodeEncodeError:
        pass
    return hash_canonical(canonicalize_value(value), seed)


def canonicalize_value(value: Any, depth: int = 0) -> Any:
    """Returns None, str, bytes, int, float, Fraction, UUID, a form above, or a tuple of these."""
    kind = type(value)
    if value is None or kind is str or kind is int or kind is bytes:
        return value
    if kind is Frozen:
        return value.form
    if depth > MAX_DEPTH:
        raise ValueError(f"cannot count a value nested over {MAX_DEPTH} deep; pass an id for it")
    if isinstance(value, tuple | list):
        return _canonicalize_fields(value, depth)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, int | np.integer | np.bool_) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating | Decimal | Fraction):
        return _canonicalize_number(value)
    if isinstance(value, enum.Enum):  # An IntEnum or StrEnum was handled above.
        return canonicalize_value(value.value, depth + 1)
    # The nulls of pandas are known by name, so that it need not be imported.
    if kind.__name__ in ("NAType", "NaTType") or value is np.ma.masked:
        return None
    if isinstance(value, dt.date | dt.time | dt.timedelta):
        return _canonicalize_time(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None if np.isnat(value) else _canonicalize_numpy_time(value)
    if isinstance(value, uuid.UUID):
        return value
    if isinstance(value, Mapping):
        return Pairs(tuple(_canonicalize_fields(item, depth) for item in value.items()))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return canonicalize_value(
            [getattr(value, field.name) for field in dataclasses.fields(value)], depth
        )
    if isinstance(value, pa.Time64Scalar) and value.is_valid:  # `as_py` drops nanoseconds
        nanoseconds = value.value * 10**9 // TICKS_PER_SECOND[value.type.unit]
        return Clock(nanoseconds // 10**9, nanoseconds % 10**9, False)
    if isinstance(value, pa.Scalar):
        return canonicalize_value(value.as_py(), depth)
    if isinstance(value, np.ndarray):  # pandas holds these in a column of lists.
        return (
            _canonicalize_fields(value, depth)
            if value.ndim
            else canonicalize_value(value[()], depth + 1)
        )
    if hasattr(value, "_asdict") and not isinstance(value, type):  # beam.Row
        return _canonicalize_fields(value._asdict().values(), depth)
    return _canonicalize_third_party(value, depth)


def hash_canonical(form: Any, seed: int) -> int:
    kind = type(form)
    if form is None:
        return NULL
    if kind is str:
        return hash_bytes(form.encode("utf-8", "surrogatepass"), seed)
    if kind is bytes:
        return hash_bytes(form, seed)
    if kind is int and -(2**63) <= form < 2**63:
        return hash_bytes(struct.pack("<q", form), seed)
    if kind is float:
        return hash_bytes(struct.pack("<d", form), seed)
    if kind is tuple:
        words = [Tag.FIELDS, *(hash_canonical(field, seed) for field in form)]
    elif kind is Pairs:
        words = [Tag.MAPPING, *sorted(hash_canonical(item, seed) for item in form.items)]
    elif kind is Day:
        words = [Tag.DATE, form.since_epoch % 2**64]
    elif kind is Moment:
        tag = Tag.INSTANT if form.zoned else Tag.WALL_TIME
        words = [tag, form.seconds % 2**64, form.nanoseconds]
    elif kind is Clock:
        tag = Tag.ZONED_TIME_OF_DAY if form.zoned else Tag.TIME_OF_DAY
        words = [tag, form.seconds % 2**64, form.nanoseconds]
    elif kind is Elapsed:
        words = [Tag.DURATION, form.seconds % 2**64, form.nanoseconds]
    elif kind is int or kind is Fraction:
        words = [Tag.RATIO, hash_bytes(b"%x/%x" % form.as_integer_ratio(), seed)]
    else:
        words = [Tag.UUID, *divmod(form.int, 2**64)]
    return hash_bytes(struct.pack(f"<{len(words)}Q", *words), get_tagged_seed(seed))


def _canonicalize_fields(values: Iterable[Any], depth: int) -> tuple[Any, ...]:
    return tuple([canonicalize_value(value, depth + 1) for value in values])


def _canonicalize_number(value: Any) -> int | float | Fraction | None:
    """Numbers that Python calls equal get one form: an int, else a float, else a Fraction."""
    if isinstance(value, float):
        if value != value:
            return None
        return int(value) if value.is_integer() else float(value)
    if isinstance(value, Decimal):
        if value.is_nan():
            return None
        if value.is_finite() and abs(value.adjusted()) > _MAX_DECIMAL_EXPONENT:
            raise ValueError(f"cannot count a number as far from 1 as {value:.3e}; pass it as text")
    if value != value:
        return None
    if abs(value) == float("inf"):
        return float(value)
    ratio = Fraction(*value.as_integer_ratio())
    if ratio.denominator == 1:
        return ratio.numerator
    return float(ratio) if abs(ratio) < 2**53 and float(ratio) == ratio else ratio


def _canonicalize_time(value: dt.date | dt.time | dt.timedelta) -> Day | Moment | Clock | Elapsed:
    """The subclasses that pandas has also hold nanoseconds."""
    if isinstance(value, dt.timedelta):
        nanoseconds = value.microseconds * 1000 + getattr(value, "nanoseconds", 0)
        return Elapsed(value.days * 86_400 + value.seconds, nanoseconds)
    if not isinstance(value, dt.datetime | dt.time):
        return Day(value.toordinal() - EPOCH.toordinal())
    is_clock, offset = isinstance(value, dt.time), value.utcoffset()
    date, time = (EPOCH, value) if isinstance(value, dt.time) else (value.date(), value.time())
    delta = dt.datetime.combine(date, time, None) - EPOCH - (offset or dt.timedelta())
    nanoseconds = delta.microseconds * 1000 + getattr(value, "nanosecond", 0)
    form_class = Clock if is_clock else Moment
    return form_class(delta.days * 86_400 + delta.seconds, nanoseconds, offset is not None)


def _canonicalize_numpy_time(value: Any) -> Day | Moment | Elapsed:
    unit, is_duration = np.datetime_data(value.dtype)[0], value.dtype.kind == "m"
    if is_duration and unit in ("Y", "M", "generic"):
        raise TypeError(f"cannot count {value!r}, which has no fixed length; pass it as a number")
    if not is_duration and unit in ("Y", "M", "W", "D"):
        return Day(int(value.astype("datetime64[D]").astype(np.int64)))
    seconds = value.astype(f"{value.dtype.kind}8[s]")
    parts = int(seconds.astype(np.int64)), int((value - seconds).astype("m8[ns]").astype(np.int64))
    return Elapsed(*parts) if is_duration else Moment(*parts, False)


def _canonicalize_third_party(value: Any, depth: int) -> Any:
    """Beam's and protobuf's types, known by name since neither is imported."""
    names = {f"{kind.__module__}.{kind.__name__}" for kind in type(value).__mro__}
    if "apache_beam.utils.timestamp.Timestamp" in names:
        nanoseconds = value.nanos if hasattr(value, "nanos") else value.micros * 1000
        return Moment(nanoseconds // 10**9, nanoseconds % 10**9, True)
    if "apache_beam.utils.timestamp.Duration" in names:
        return Elapsed(*divmod(value.micros * 1000, 10**9))
    if "google.protobuf.message.Message" in names:
        return _canonicalize_message(value, depth)
    if "proto.message.Message" in names:  # proto-plus, which Google's clients return
        return _canonicalize_message(type(value).pb(value), depth)
    raise TypeError(
        f"cannot count a value of type {type(value).__qualname__}: pass its id or fields as a "
        "string, bytes, number, date, time, duration, UUID or enum, or as a tuple, dict, "
        "dataclass or protobuf message of those"
    )


def _canonicalize_message(message: Any, depth: int) -> tuple[Any, ...]:
    """A message counts by its fields, since its bytes may change with protobuf's version."""
    from google.protobuf.unknown_fields import UnknownFieldSet

    fields = {
        field.number: list(item) if hasattr(item, "extend") else item
        for field, item in message.ListFields()
    }
    unknown = _list_unknown_fields(UnknownFieldSet(message))
    return _canonicalize_fields((message.DESCRIPTOR.full_name, fields, *unknown), depth)


def _list_unknown_fields(fields: Any) -> list[tuple[int, Any]]:
    """The fields that only a newer schema knows. They tell messages apart too."""
    pairs = [(x.field_number, x.data) for x in sorted(fields, key=lambda x: x.field_number)]
    return [(n, x if isinstance(x, int | bytes) else _list_unknown_fields(x)) for n, x in pairs]
