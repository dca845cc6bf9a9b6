"""Kept values as JSON, so that storing or shuffling them never needs pickle."""

import base64
import datetime as dt
import json
import math
import uuid
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.hashing import values
from cvm_beam.sketch.hashing.values import (
    EPOCH,
    Clock,
    Day,
    Elapsed,
    Moment,
    Pairs,
    canonicalize_value,
)

# The encoded values, by their hashes.
Sample = dict[int, bytes]

_NUMPY_TYPES: dict[type, Any] = {Day: np.datetime64, Moment: np.datetime64, Elapsed: np.timedelta64}
_TIME_NAMES: dict[type, str] = {Day: "date", Moment: "datetime", Clock: "time", Elapsed: "duration"}
_dumps = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def encode_value(value: Any) -> bytes:
    return _dumps(_to_json(canonicalize_value(value))).encode("ascii")


def decode_value(encoded: bytes) -> Any:
    return _to_python(_from_json(json.loads(encoded), 0))


def hash_encoded_value(encoded: bytes, seed: int) -> int:
    """Raises ValueError for bytes that `encode_value` cannot have written."""
    try:
        return values.hash_canonical(_from_json(json.loads(encoded), 0), seed)
    except Exception as error:  # Corrupt bytes can cause any kind of error.
        raise ValueError("a kept value is not readable") from error


def add_to_sample(sample: Sample, value_hash: int, encoded: bytes) -> None:
    # "a" and b"a" are one value. Keeping the lesser spelling makes the order irrelevant.
    if sample.setdefault(value_hash, encoded) > encoded:
        sample[value_hash] = encoded


def merge_samples(into: Sample | None, other: Sample | None) -> Sample | None:
    """Adds `other` to `into` in place. If either sketch kept no values, the result keeps none."""
    if into is None or other is None:
        return None
    for value_hash, encoded in other.items():
        add_to_sample(into, value_hash, encoded)
    return into


def prune_sample(sample: Sample | None, hashes: Hashes) -> Sample | None:
    return None if sample is None else {kept: sample[kept] for kept in hashes.tolist()}


def _to_json(form: Any) -> Any:
    kind = type(form)
    if form is None or kind is str or (kind is int and abs(form) < 2**64):
        return form
    if kind is float:
        return form if math.isfinite(form) else ["infinity", form > 0]
    if kind is int or kind is Fraction:
        return ["ratio", *(f"{part:x}" for part in form.as_integer_ratio())]
    if kind is bytes:
        return ["bytes", base64.b64encode(form).decode()]
    if kind in _TIME_NAMES:
        return [_TIME_NAMES[kind], *form]
    if kind is Pairs:
        return ["dict", *sorted((_to_json(item) for item in form.items), key=_dumps)]
    if kind is tuple:
        return ["tuple", *map(_to_json, form)]
    return ["uuid", form.hex]


def _from_json(node: Any, depth: int) -> Any:
    match node:
        case None | str() | int() | float():
            return canonicalize_value(node)
        case ["infinity", bool(positive)]:
            return math.inf if positive else -math.inf
        case ["ratio", str(top), str(bottom)]:
            return canonicalize_value(Fraction(int(top, 16), int(bottom, 16)))
        case ["bytes", str(text)]:
            return base64.b64decode(text, validate=True)
        case ["date", int(days)] if abs(days) < 2**63:
            return Day(days)
        case ["datetime", int(seconds), int(nanoseconds), bool(zoned)] if abs(seconds) < 2**63:
            return Moment(seconds, nanoseconds, zoned)
        case ["time", int(seconds), int(nanoseconds), bool(zoned)] if abs(seconds) < 2 * 86_400:
            return Clock(seconds, nanoseconds, zoned)
        case ["duration", int(seconds), int(nanoseconds)] if abs(seconds) < 2**63:
            return Elapsed(seconds, nanoseconds)
        case ["uuid", str(digits)]:
            return uuid.UUID(hex=digits)
        case ["tuple", *fields] if depth <= 2 * values.MAX_DEPTH + 1:
            return tuple(_from_json(field, depth + 1) for field in fields)
        case ["dict", *items] if depth <= 2 * values.MAX_DEPTH + 1:
            pairs = (_from_json(item, depth + 1) for item in items)
            return Pairs(tuple((key, value) for key, value in pairs))
    raise ValueError("a kept value is not readable")


def _to_python(form: Any) -> Any:
    kind = type(form)
    if kind is tuple:
        return tuple(map(_to_python, form))
    if kind is Pairs:
        return {_to_python(key): _to_python(value) for key, value in form.items}
    if kind is Fraction:
        return _to_decimal_if_exact(form)
    if kind is Clock:
        return _to_time_of_day(form)
    try:
        if kind is Elapsed and form.nanoseconds % 1000 == 0:
            return dt.timedelta(seconds=form.seconds, microseconds=form.nanoseconds // 1000)
        if kind is Day:
            return EPOCH.date() + dt.timedelta(days=form.since_epoch)
        if kind is Moment and form.nanoseconds % 1000 == 0:
            delta = dt.timedelta(seconds=form.seconds, microseconds=form.nanoseconds // 1000)
            return (EPOCH + delta).replace(tzinfo=dt.UTC if form.zoned else None)
    except OverflowError:  # The year is past 9999, which only numpy can hold.
        return _NUMPY_TYPES[kind](form[0], "D" if kind is Day else "s")
    if kind in _NUMPY_TYPES:
        return _NUMPY_TYPES[kind](form.seconds * 10**9 + form.nanoseconds, "ns")
    return form


def _to_time_of_day(clock: Clock) -> Any:
    if clock.nanoseconds % 1000:
        return pa.scalar(clock.seconds * 10**9 + clock.nanoseconds, pa.time64("ns"))
    delta = dt.timedelta(seconds=clock.seconds, microseconds=clock.nanoseconds // 1000)
    if not clock.zoned:
        return (EPOCH + delta).time()
    # Python's times do not wrap at midnight, so one on another UTC day needs an offset.
    within = min(max(delta, dt.timedelta()), dt.timedelta(days=1, microseconds=-1))
    return (EPOCH + within).time().replace(tzinfo=dt.timezone(within - delta))


def _to_decimal_if_exact(ratio: Fraction) -> Decimal | Fraction:
    scale = ratio.denominator.bit_length()
    digits, rest = divmod(ratio.numerator * 10**scale, ratio.denominator)
    if rest:
        return ratio
    while digits % 10 == 0:
        digits, scale = digits // 10, scale - 1
    sign, figures, _ = Decimal(digits).as_tuple()
    return Decimal((sign, figures, -scale))
