"""Time zones, and the UTC offsets of local times.

Arrow's own `assume_timezone` stops applying daylight saving after 2037, so this uses zoneinfo.
"""

import functools
import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from importlib import resources
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

DST_CHOICES = ("earlier", "later")
SECOND = 1_000_000
DAY = 86_400 * SECOND
YEAR = 365 * DAY
EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
FIRST = (datetime.min - EPOCH) // MICROSECOND
LAST = (datetime.max - EPOCH) // MICROSECOND


class _PackagedZone(ZoneInfo):
    """A zone from the tzdata package, whose rules match DuckDB's. The system's may be older."""

    def __reduce__(self) -> tuple[Any, ...]:
        return find_zone, (self.key,)


def load_zone(name: str) -> ZoneInfo:
    if not re.fullmatch(r"[\w+-]+(/[\w+-]+)*", name):
        raise KeyError(name)
    with resources.files("tzdata.zoneinfo").joinpath(name).open("rb") as file:
        return _PackagedZone.from_file(file, name)


@functools.lru_cache(maxsize=1024)
def find_zone(name: str | None) -> tzinfo:
    if name is None or name.upper() in ("UTC", "Z"):
        return UTC
    if match := re.fullmatch(r"([+-])([01]\d|2[0-3]):?([0-5]\d)?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return load_zone(name)
    except KeyError, ValueError, OSError:
        raise ValueError(
            f"unknown time zone {name!r}: use a name such as Europe/Paris or UTC"
        ) from None


def _get_fold_offsets(local: int, zone: tzinfo) -> list[int]:
    """Returns a local time's UTC offsets before and after any clock change that covers it."""
    value = EPOCH + timedelta(microseconds=min(max(local, FIRST), LAST))
    return [(zone.utcoffset(value.replace(fold=x)) or timedelta()) // MICROSECOND for x in (0, 1)]


def get_offset_at(time: int, zone: tzinfo) -> int:
    """Returns the UTC offset at an instant. Outside the years 1 to 9999 it is the nearest one."""
    value = EPOCH + timedelta(microseconds=min(max(time, FIRST + DAY), LAST - DAY))
    return (value.replace(tzinfo=UTC).astimezone(zone).utcoffset() or timedelta()) // MICROSECOND


def find_transition(start: int, end: int, zone: tzinfo) -> int:
    """Returns the instant after `start`, up to `end`, of the one change of offset between them."""
    offset, seconds = get_offset_at(start, zone), range(start // SECOND, end // SECOND + 1)
    index = bisect_left(seconds, True, key=lambda x: get_offset_at(x * SECOND, zone) != offset)
    return seconds[index] * SECOND


def get_first_instant(local: int, zone: tzinfo) -> int:
    """Returns the first instant whose local time is `local` or later."""
    before, after = _get_fold_offsets(local, zone)
    is_skipped = after > before
    return find_transition(local - after, local - before, zone) if is_skipped else local - before


def get_offsets(local: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Returns the UTC offsets of each local time's two folds, as an array of two rows."""
    if isinstance(zone, timezone):
        return np.broadcast_to(zone.utcoffset(None) // MICROSECOND, (2, len(local)))

    def compute_offsets(times: np.ndarray) -> np.ndarray:
        offsets = [_get_fold_offsets(time, zone) for time in times.tolist()]
        return np.array(offsets, np.int64).reshape(-1, 2).T

    days, day_indexes = np.unique(local // DAY, return_inverse=True)
    at_start, at_end = compute_offsets(days * DAY), compute_offsets((days + 1) * DAY - 1)
    offsets = at_start[:, day_indexes]
    has_change = ((at_start != at_start[0]) | (at_end != at_start[0])).any(axis=0)[day_indexes]
    seconds, second_indexes = np.unique(local[has_change] // SECOND, return_inverse=True)
    offsets[:, has_change] = compute_offsets(seconds * SECOND)[:, second_indexes]
    return offsets
