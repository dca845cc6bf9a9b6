"""Event times: docs/files.md, "Times" and "What is guessed"."""

from datetime import date, datetime

import pyarrow as pa

from .case import make_case


def make_time_case(*times, window="1s", **keywords):
    """Gives each time its own id, so that a sketch identifies the rows in its window."""
    rows = "".join(f'u{index},"{time}"\n' for index, time in enumerate(times))
    return make_case("input.csv", "user,ts\n" + rows, time="ts", window=window, **keywords)


PARIS = {"timezone": "Europe/Paris"}
REPEATED_TIME, SKIPPED_TIME = "2010-10-31 02:30", "2010-03-28 02:30"

CASES = {
    "iso": make_time_case("2010-01-31T08:00:00Z", "2010-01-31 13:30+05:30", "2010-01-31 08:00"),
    "iso-basic": make_time_case("20100131T080000Z"),
    "iso-week": make_time_case("2010-W04-7T08:00"),
    "zone-name": make_time_case("2010-01-31 09:00:00 Europe/Paris"),
    "zone-name-in-brackets": make_time_case("2010-01-31T09:00+01:00[Europe/Paris]"),
    "year-first": make_time_case("2010/01/31 08:00"),
    "year-first-digits": make_time_case("20100131080000"),
    "month-name": make_time_case("31 Jan 2010 08:00", "January 31, 2010 8:00 AM"),
    "rfc-1123": make_time_case("Sun, 31 Jan 2010 08:00:00 GMT"),
    "web-server-log": make_time_case("[31/Jan/2010:09:00:00 +0100]"),
    "day-first-detected": make_time_case("01.02.2010 08:00", "31.01.2010 08:00"),
    "month-first-detected": make_time_case("1/2/2010 8:00 PM", "1/31/2010 8:00 AM"),
    "day-order-ambiguous": make_time_case(
        "01/02/2010 08:00", collect_bad_rows=True, error_parameter="time_format"
    ),
    "day-first": make_time_case("01/02/2010 08:00", time_format="day-first"),
    "month-first": make_time_case("01/02/2010 08:00", time_format="month-first"),
    "epoch-units-detected": make_time_case(
        "1264924800", "1264924800.0", "1264924800000", "1264924800000000", "1264924800000000000"
    ),
    **{
        f"epoch-{unit}": make_time_case("14640", time_format=f"epoch-{unit}", window="1d")
        for unit in ("d", "s")
    },
    **{
        f"epoch-{unit}": make_time_case("5000000000", time_format=f"epoch-{unit}")
        for unit in ("ms", "us", "ns")
    },
    "epoch-in-1970": make_time_case("0", "86400"),
    "mixed-forms": make_time_case("2010-01-31T08:00Z", "1264924800", "31 Jan 2010 08:00"),
    "rounded-down": make_time_case("2010-01-31T07:59:59.9999999Z"),
    "digits-spelling-date": make_time_case("20100131", window="1d", error_parameter="time_format"),
    "strptime": make_time_case("100131", window="1d", time_format="%y%m%d"),
    "excel-undeclared": make_time_case("40209.33", error_parameter="time_format"),
    "excel": make_time_case("40209.33", time_format="excel"),
    "two-digit-year": make_time_case("01/02/10", window="1d", error_parameter="time_format"),
    "abbreviation-undeclared": make_time_case("2010-01-31 03:00 EST", error_parameter="timezone"),
    "abbreviation": make_time_case("2010-01-31 03:00 EST", timezone="America/New_York"),
    "timezone": make_time_case("2010-01-31 09:00", "2010-01-31T08:00Z", **PARIS),
    "dst-repeated": make_time_case(REPEATED_TIME, error_parameter="dst", **PARIS),
    "dst-repeated-in-one-window": make_time_case(
        REPEATED_TIME, window="day", error_parameter="dst", **PARIS
    ),
    "dst-skipped": make_time_case(SKIPPED_TIME, error_parameter="dst", **PARIS),
    "dst-earlier": make_time_case(REPEATED_TIME, SKIPPED_TIME, dst="earlier", **PARIS),
    "dst-later": make_time_case(REPEATED_TIME, SKIPPED_TIME, dst="later", **PARIS),
    "date": make_time_case("2010-01-31", window="day", **PARIS),
    "date-under-short-window": make_time_case("2010-01-31", window="1h", error_parameter="time"),
    "midnights-under-short-window": make_time_case("2010-01-31 00:00", "2010-02-01 00:00"),
    "date-and-time-columns": make_case(
        "input.csv", "user,day,at\nann,2010-01-31,08:15\n", time=["day", "at"], window="1h"
    ),
    "sentinel-dates": make_time_case(
        "0001-01-01", "9999-12-31", window="1d", collect_bad_rows=True
    ),
    "missing-or-unreadable": make_time_case("2010-01-31T08:00Z", "", "soon", collect_bad_rows=True),
    "json-number": make_case(
        "input.jsonl", '{"user": "ann", "ts": 1264924800.5}\n', time="ts", window="1s"
    ),
    **{
        f"parquet-{name}": make_case(
            "input.parquet",
            pa.table({"user": ["ann"], "ts": [time]}),
            time="ts",
            window="day",
            **PARIS,
        )
        for name, time in {
            "date": date(2010, 1, 31),
            "local-timestamp": datetime(2010, 1, 31, 23, 30),
            "epoch": 1264980600000,
        }.items()
    },
}
