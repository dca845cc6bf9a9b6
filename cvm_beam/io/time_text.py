"""Parses one time from text, in each spelling that needs no `--time-format`."""

import calendar
import contextlib
import functools
import json
import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo

from cvm_beam.io import timezones
from cvm_beam.io.errors import Ambiguity
from cvm_beam.io.timezones import EPOCH, MICROSECOND

EPOCH_NANOS = {"epoch-s": 10**9, "epoch-ms": 10**6, "epoch-us": 10**3, "epoch-ns": 1}
DAY_COUNTS = {"epoch-d": 0, "excel": 25_569}  # The number that each format gives to 1970-01-01.
ORDERS = {"day-first": "%d %m %Y", "month-first": "%m %d %Y"}
NAMED_FORMATS = (*EPOCH_NANOS, *DAY_COUNTS, *ORDERS)

# By the shape of a date's words, where n is one or two digits and m marks a month's name.
_PATTERNS = {
    "9999 n n": "%Y %m %d",
    "9999 mn n": "%Y m%m %d",
    "n mn 9999": "%d m%m %Y",
    "mn n 9999": "m%m %d %Y",
    "99999999": "%Y%m%d",
    "9999 999": "%Y %j",
    "9999 w n n": "%G w %V %u",
    "9999 w 999": "%G w %V%u",
}
_MONTHS = {
    spelling: f"m{month.value}"
    for month in calendar.Month
    for spelling in (month.name.lower(), month.name.lower()[:3])
} | {"sept": "m9"}
_TIME = (
    r"(?a)(?P<date>.*?\d)(?:t|,? |[:_]| at )(?P<hour>\d\d?)"
    r"(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?:utc|gmt)?(?P<sign>[+-])(?P<hours>[01]?\d|2[0-3])(?::?(?P<minutes>[0-5]\d))?"
    r"(?: [a-z]{2,5}| [+-]\d{2,4}| \([a-z ]+\))?| ?(?P<zone>z|[a-z]{2,5}))?(?P<year> \d{4})?"
)
# Trino writes "08:00:00 Europe/Paris", and Java "08:00+01:00[Europe/Paris]" or "08:00Z[UTC]".
_NAMED_ZONE = (
    r"(.*:\d\d.*?)( (?:[A-Za-z]+(?:/[A-Za-z][\w+-]*)+|[A-Z][a-z]{3,}|[A-Z]ST\d[A-Z]DT)"
    r"| ?\[[A-Za-z][\w/+-]*\])"
)
_BASIC_CLOCK = r"((?:19|20)\d{6}(?=\d{6})|[\d-]{8,10}(?=[t ]))[t ]?(\d\d)(\d\d)(\d\d)?(?!\d)"
_UNKNOWN_ZONE = timezone(timedelta(), "unknown")
_MAX_LENGTH = 200

type LocalTime = tuple[datetime, tzinfo | None]
"""A time without tzinfo and its zone, or a date's midnight and None."""


class TimeParseError(Exception):
    """The message ends a sentence that begins with the value."""


def advise_format(time_format: str) -> str:
    return f"--time-format {time_format} (time_format={time_format!r})"


def validate_time_format(time_format: str | None) -> None:
    if time_format is None or time_format in NAMED_FORMATS:
        return
    if "%H" in time_format and "%p" in time_format:
        raise ValueError("--time-format (time_format=) ignores %p beside %H; write %I for the hour")
    with contextlib.suppress(ValueError, re.error):
        example = datetime(2001, 2, 3, tzinfo=UTC).strftime(time_format)
        if re.search("%[YyGcxFD]", time_format) and datetime.strptime(example, time_format):
            return
    raise ValueError(
        f"--time-format (time_format=) must be a strptime pattern with a year, such as "
        f"'%d/%m/%Y %H:%M', or one of {', '.join(NAMED_FORMATS)}, not {time_format!r}"
    )


def parse_time(text: str, zone: tzinfo, time_format: str | None) -> tuple[int, tzinfo | None]:
    """Returns a `LocalTime` in microseconds since 1970. `zone` is for a time that names none."""
    if len(text := text.strip()) > _MAX_LENGTH:
        raise TimeParseError(f"is longer than {_MAX_LENGTH} characters")
    if time_format in (*EPOCH_NANOS, *DAY_COUNTS):
        raise TimeParseError(f"is not a number, as {advise_format(time_format)} needs")
    pattern = None if time_format in ORDERS else time_format
    if (pattern is None or pattern.endswith(" %Z")) and (match := re.fullmatch(_NAMED_ZONE, text)):
        text, pattern, zone = match[1], pattern and pattern.removesuffix(" %Z"), _UNKNOWN_ZONE
        with contextlib.suppress(ValueError):  # An offset overrules the name, even a wrong one.
            zone = timezones.find_zone(match[2].strip(" []"))
    try:
        if pattern is None:
            value, value_zone = _parse_text(" ".join(text.lower().split()), zone, time_format)
        else:
            value, value_zone = _parse_pattern(text, zone, pattern)
    except (ValueError, OverflowError) as error:
        problem = f"does not match {advise_format(pattern)}" if pattern else f"is invalid ({error})"
        raise TimeParseError(problem) from None
    if value_zone is _UNKNOWN_ZONE:
        raise TimeParseError("names an unknown time zone")
    return (value - EPOCH) // MICROSECOND, value_zone


def _parse_pattern(text: str, zone: tzinfo, pattern: str) -> LocalTime:
    value = datetime.strptime(text, pattern.strip())
    if value.tzinfo is not None:
        return value.replace(tzinfo=None), value.tzinfo
    if re.search(r"%[SMfTX](\.0+)? ?(Z|UTC|GMT)\s*$", pattern):  # strptime only matches this text.
        return value, UTC
    if "%Z" not in pattern:
        return value, zone if re.search("%[HIcXTR]", pattern) else None
    if not re.search("UTC|GMT", text, re.IGNORECASE):  # strptime reads the name and discards it.
        raise TimeParseError("names a zone other than UTC or GMT, which %Z cannot apply")
    return value, UTC


def _parse_text(text: str, zone: tzinfo, order: str | None) -> LocalTime:
    if re.fullmatch(r"\[ ?\d{4}(, ?\d{1,9}){2}((, ?\d{1,9}){2,4})? ?\]", text):
        numbers = json.loads(text)  # Jackson writes [year, month, day, hour, ..., nanosecond].
        value = datetime(*numbers[:6]) + sum(numbers[6:]) // 1000 * MICROSECOND
        return value, zone if len(numbers) > 3 else None
    if match := re.match(_BASIC_CLOCK, text):
        text = "{}t{}:{}:{}".format(*match.groups("00")) + text[match.end() :]
    if not (match := re.fullmatch(_TIME, text := text.strip("[] "))):
        return datetime.combine(parse_date(text, order), datetime.min.time()), None
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    fraction = int((match["fraction"] or "")[:6].ljust(6, "0"))
    if (hour, minute, second, fraction) > (24, 0, 0, 0) or (match["half"] and not 0 < hour <= 12):
        raise ValueError(f"hour {hour} is out of range")
    hour = hour % 12 + 12 * (match["half"] == "p") if match["half"] else hour
    # A leap second stays within its minute.
    micros = (hour * 60 + minute) * 60_000_000 + min(second * 1_000_000 + fraction, 59_999_999)
    day = parse_date(match["date"] + (match["year"] or ""), order)
    value = datetime.combine(day, datetime.min.time()) + micros * MICROSECOND
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return value, timezone(-offset if match["sign"] == "-" else offset)
    if (name := (match["zone"] or "").upper()) in ("", "Z", "UT", "UTC", "GMT"):
        return value, UTC if name else zone
    # CST is Chicago, Havana or Shanghai, so an abbreviation only counts within a named zone.
    for zoned in (value.replace(tzinfo=zone, fold=fold) for fold in (0, 1)):
        if (zoned.tzname() or "").upper() == name:
            return value, timezone(zoned.utcoffset() or timedelta())
    raise TimeParseError(
        f"has the zone abbreviation {name}: name the zone that uses it with --timezone (timezone=)"
    )


@functools.lru_cache(maxsize=1 << 14)
def parse_date(text: str, order: str | None) -> date:
    """Without an `order`, 01/02/2010 is an `Ambiguity`, and 13/02/2010 is not."""
    words = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)", "", text.lower())
    joined = " ".join(_MONTHS.get(word, word) for word in re.findall(r"\d+|[^\d\s,./-]+", words))
    shape, dates = re.sub(r"\d", "9", re.sub(r"(?<!\d)\d\d?(?!\d)", "n", joined)), set()
    ordered = [pattern for name, pattern in ORDERS.items() if order in (None, name)]
    for pattern in ordered if shape == "n n 9999" else [_PATTERNS.get(shape, "%Y %m %d")]:
        with contextlib.suppress(ValueError):
            dates.add(date.strptime(joined, pattern))
    if len(dates) > 1:
        advice = " or ".join(map(advise_format, ORDERS))
        raise TimeParseError(Ambiguity(f"may have its day or its month first: pass {advice}"))
    if not dates:
        raise TimeParseError(
            f"is not a real date in a known form{f' and the order {order}' if order else ''}: "
            f"describe its form, as in {advise_format('%d/%m/%y')}"
        )
    return dates.pop()
