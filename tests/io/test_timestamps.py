"""Event times: docs/values.md, "Times"."""

import random
import re
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from cvm_beam import Query, count

MANUAL = (Path(__file__).parents[2] / "docs" / "values.md").read_text("utf-8")
DOCUMENTED = re.findall("`(.*?)`", MANUAL.partition("| Form | Examples |")[2].partition("\n\n")[0])
EIGHT = "2010-01-31T08:00:00"
NEW_YORK = "America/New_York"


def parse_times(values, window="1s", **keywords):
    """Returns each value's window start in UTC, or its cause if the row is bad."""
    table, bad_rows = pa.table({"row": range(len(values)), "ts": values}), []
    query = Query("row", "row", time="ts", window=window, **keywords)
    rows = count(table, query, on_bad_row=bad_rows.append).to_pylist()
    results = {int(x["row"]): x["window_start"].replace(tzinfo=None).isoformat() for x in rows}
    results |= {row.line - 1: row.cause for row in bad_rows}
    return [results[row] for row in range(len(values))]


SPELLINGS = [
    *DOCUMENTED,
    *("2010-01-31t08:00:00z", " 2010-01-31T08 ", "2010-01-31 03:00:00-05", "2010-031T08:00"),
    *("2010-01-31 08:00:00.000000000 UTC", "2010-01-31 08:00:00,000", "2010.1.31 8:00"),
    *("2010-01-31 09:00:00 +0100 CET", "2010-01-31 11:30:00 +0330 +0330", "31JAN2010:08:00:00"),
    *("2010-01-31T09:00+01:00[Not/Known]", "2010-01-31T08:00:00Z[UTC]", "1.2649248E+09"),
    *("2010-01-31 17:00:00 Japan", "2010-01-31 03:00:00 EST5EDT", "Jan 31, 2010 3:00 AM Etc/GMT+5"),
    *(
        "January 31st, 2010 at 8 a.m.",
        "Sun Jan 31 09:00:00 +0100 2010",
        "[2010, 1, 31, 8, 0, 0, 9]",
    ),
    "Sun Jan 31 2010 09:00:00 GMT+0100 (Central European Standard Time)",
    "1264924800.999999999",
]


@pytest.mark.extended
def test_each_spelling_is_one_instant():
    for value in [*SPELLINGS, 1264924800, 1264924800.9999998, 1264924800999, 1.2649248e18]:
        assert parse_times([value]) == [EIGHT], value


def test_a_column_may_mix_spellings_and_bad_times():
    values = [x for x in SPELLINGS if not x.startswith("1/")]
    bad = [None, "", "soon", "2010-02-30", "2010-01-31T25:00", "9" * 25, "1e99", "0000-01-01"]
    results = parse_times(values + bad)
    assert results[: len(values)] == [EIGHT] * len(values)
    assert all(cause.startswith("the time ") for cause in results[len(values) :])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f%z",
        "%Y-%m-%d %H:%M:%S",
        "[%d/%b/%Y:%H:%M:%S %z]",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%a %b %d %H:%M:%S %z %Y",
    ],
)
@pytest.mark.parametrize("is_given", [False, True])
def test_generated_times_agree_with_datetime(pattern, is_given):
    generator, zone = random.Random(pattern), ZoneInfo("Australia/Lord_Howe")
    times = [
        datetime(1990, 1, 1) + timedelta(microseconds=generator.randrange(2 * 10**15))
        for _ in range(300)
    ]
    offset = timezone(timedelta(minutes=generator.randrange(-700, 700)))
    times = [time.replace(tzinfo=offset if "%z" in pattern else zone) for time in times]
    earlier = [min(time.replace(fold=fold).astimezone(UTC) for fold in (0, 1)) for time in times]
    keywords = {
        "timezone": zone.key,
        "dst": "earlier",
        "time_format": (is_given and pattern) or None,
    }
    actual = parse_times([time.strftime(pattern) for time in times], **keywords)
    assert actual == [time.strftime("%Y-%m-%dT%H:%M:%S") for time in earlier]


@pytest.mark.parametrize(
    ("value", "advice", "time_format", "expected"),
    [
        ("01/02/2010", "day-first", "day-first", "2010-02-01"),
        ("20100131", "%Y%m%d", "%Y%m%d", "2010-01-31"),
        (100131, "%y%m%d", "%y%m%d", "2010-01-31"),
        (2010013108, "%Y%m%d%H", "%Y%m%d%H", "2010-01-31"),
        (201001310800, "%Y%m%d%H%M", "%Y%m%d%H%M", "2010-01-31"),
        (14640, "epoch-d", "epoch-d", "2010-01-31"),
        ("40209.33", "excel", "excel", "2010-01-31"),
        (0, "1970", "epoch-s", "1970-01-01"),
    ],
)
def test_an_ambiguous_time_fails_until_a_format_settles_it(value, advice, time_format, expected):
    with pytest.raises(ValueError, match=advice):
        parse_times([value], "1d")
    assert parse_times([value], "1d", time_format=time_format) == [f"{expected}T00:00:00"]


@pytest.mark.parametrize("value", ["1970-05-03", date(1970, 5, 3), 122 * 86_400])
def test_a_birth_date_in_1970_is_counted(value, caplog):
    assert parse_times([value], "1d") == ["1970-05-03T00:00:00"]
    assert not caplog.messages


def test_typed_times():
    local = [datetime(2010, 1, 31, 3)]
    for unit in ("s", "ms", "us", "ns"):
        assert parse_times(pa.array(local, pa.timestamp(unit)), timezone=NEW_YORK) == [EIGHT]
    assert parse_times([[2010, 1, 31, 3, 0]], timezone=NEW_YORK) == [EIGHT]
    assert "outside the years" in parse_times(pa.array([2**62], pa.timestamp("s")))[0]
    assert "outside the years" in parse_times([2**58], time_format="epoch-s")[0]
    assert "placeholder" in parse_times(["9999-12-31"], "1d")[0]


def test_clock_changes():
    values = repeated, _ = ["2024-11-03 01:30", "2024-03-10 02:30"]
    causes = parse_times(values, timezone=NEW_YORK)
    assert "happens twice" in causes[0] and "does not exist" in causes[1]
    earlier = parse_times(values, timezone=NEW_YORK, dst="earlier")
    later = parse_times(values, timezone=NEW_YORK, dst="later")
    assert earlier == ["2024-11-03T05:30:00", "2024-03-10T06:30:00"]
    assert later == ["2024-11-03T06:30:00", "2024-03-10T07:30:00"]
    abbreviated = [f"{repeated} EDT", f"{repeated} EST"]
    assert parse_times(abbreviated, timezone=NEW_YORK) == [earlier[0], later[0]]
    assert "--timezone" in parse_times(abbreviated)[0]
    days = parse_times(values, "day", timezone=NEW_YORK)
    assert days == ["2024-11-03T04:00:00", "2024-03-10T05:00:00"]


@pytest.mark.parametrize("day", ["2018-11-04", "4 Nov 2018", date(2018, 11, 4)])
def test_a_date_is_its_first_instant_and_needs_a_window_of_a_day(day):
    assert parse_times([day], "day", timezone="America/Sao_Paulo") == ["2018-11-04T03:00:00"]
    with pytest.raises(ValueError, match="only a date"):
        parse_times([day], "1h")


@pytest.mark.parametrize(
    "keywords",
    [{"timezone": "Mars/Base"}, {"timezone": "America"}, {"time_format": "%d/%m"}, {"dst": "both"}],
)
def test_invalid_keywords_fail_at_once(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords.values()))):
        Query("user", time="ts", window="1h", **keywords)


@pytest.mark.parametrize(
    ("ticks", "epoch"),
    [(639080424000000000, 621355968000000000), (134169192000000000, 116444736000000000)],
)
def test_ticks_are_not_read_as_epoch_nanoseconds(ticks, epoch):
    with pytest.raises(ValueError, match=f"epoch-ns.*{epoch}"):
        parse_times([ticks])
    assert parse_times([ticks], time_format="epoch-ns")[0] < "1991"
    assert parse_times([(ticks - epoch) // 10])[0].startswith("2026")


@pytest.mark.parametrize(("text", "zone"), [(f"{EIGHT}Z", "Z"), (f"{EIGHT} UTC", " UTC")])
def test_a_literal_utc_in_a_pattern_is_the_zone(text, zone):
    time_format = f"%Y-%m-%dT%H:%M:%S{zone}"
    assert parse_times([text], time_format=time_format, timezone=NEW_YORK) == [EIGHT]


def test_a_pattern_that_would_ignore_pm_is_refused():
    with pytest.raises(ValueError, match="write %I"):
        parse_times(["2010-01-31 01:30 PM"], time_format="%Y-%m-%d %H:%M %p")
