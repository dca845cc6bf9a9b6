"""Below the sketch's size, each kind of question has DuckDB's answer on real data."""

from typing import NamedTuple

import duckdb
import pyarrow.parquet as pq
import pytest

from cvm_beam import cohorts, rollup
from cvm_beam.cli.main import main
from demo import flights

pytestmark = pytest.mark.extended


class Data(NamedTuple):
    """`window` grows by `step`, and cohorts are of `cohort`."""

    reader: str
    id: str
    keys: tuple[str, str]
    time: str
    zone: str
    where: str
    filter: str
    window: str
    step: str
    cohort: str


DATA = {
    "flights": Data(
        "read_csv('{}', nullstr = 'NA')",
        *("tailnum", ("origin", "carrier"), "time_hour", "America/New_York"),
        "month between 2 and 4 and (dest like 'S%' or carrier in ('AA', 'HA')) and distance > 500",
        "arr_delay > dep_delay or dep_delay >= 15",
        *("month", "day", "week"),
    ),
    "json": Data(
        "read_json('{}')",
        *("tailnum", ("origin", "carrier"), "time", "Asia/Tokyo"),
        "not dest = 'ATL' and lower(carrier) not like 'e%' and regexp_matches(dest, '^[A-M]')",
        "dep_delay < -5 or dep_delay % 10 = 0",
        *("day", "hour", "day"),
    ),
}


def get_window_length(unit):
    return "1h" if unit == "hour" else unit


@pytest.fixture(
    scope="module", params=["flights", pytest.param("json", marks=pytest.mark.exhaustive)]
)
def real_counts(request, tmp_path_factory):
    """Counts the steps with everything on. Gives a function for other counts, and one for SQL."""
    data, directory = DATA[request.param], tmp_path_factory.mktemp("real")
    if request.param == "flights":
        path = flights.extract_flights(directory)
    else:
        path = request.getfixturevalue("real_flights")
    flags = [f"--by={key}" for key in data.keys] + [f"--time={data.time}", "--totals"]
    flags += [f"--where={data.where}", f"--timezone={data.zone}", "--size=16384", "--keep-sketch"]
    flags += [f"--measure=every={data.id}", f"--measure=some={data.id} where {data.filter}"]
    flags += ["--null=NA"] * (request.param == "flights")

    def count(name, *more):
        assert main(["count", str(path), *flags, *more, f"--output={directory / name}"]) == 0
        return directory / name

    database = duckdb.connect(config={"threads": 1})
    database.execute(f"""
        set timezone = 'UTC';
        create table events as
        select "{data.id}" as id, {data.keys[0]}::text as a, {data.keys[1]}::text as b,
               "{data.time}"::timestamptz as ts, {data.filter} as chosen
        from {data.reader.format(path)} where {data.where};
        set timezone = '{data.zone}'
    """)
    steps = count("steps.parquet", f"--window={get_window_length(data.step)}")
    return data, steps, count, lambda sql: sorted(database.sql(sql).fetchall(), key=repr)


def get_cells(table, *names):
    assert all(table["exact"].to_pylist()) and len(table) > 50
    columns = (table[n].cast("int64") if "_start" in n or "_end" in n else table[n] for n in names)
    return sorted(zip(*(each.to_pylist() for each in columns), strict=True), key=repr)


def build_measure_sql(rows, edge):
    """`rows` has a, b, id, chosen and the window's edge."""
    return f"""
        select epoch_us(edge), a, b, level, measure, n from (
            select edge, a, b, 2 - grouping(a) - grouping(b) as level,
                   count(distinct id) as every, count(distinct id) filter (where chosen) as "some"
            from (select *, {edge} as edge from {rows}) group by edge, rollup (a, b)
        ) unpivot (n for measure in (every, "some"))
    """


def test_where_measures_and_totals_match_duckdb(real_counts):
    data, steps, _, sql = real_counts
    actual = get_cells(
        pq.read_table(steps), "window_start", *data.keys, "level", "measure", "estimate"
    )
    assert actual == sql(build_measure_sql("events", f"date_trunc('{data.step}', ts)"))


@pytest.mark.exhaustive
def test_running_counts_from_events_and_from_stored_sketches(real_counts):
    data, steps, count, sql = real_counts
    windows = {"window": data.window, "every": get_window_length(data.step)}
    flags = [f"--{name}={value}" for name, value in windows.items()]
    actual = pq.read_table(count("to_date.parquet", *flags, "--cumulative"))
    joined = f"""events join (
        select start, unnest(generate_series(
            start + interval 1 {data.step}, start + interval 1 {data.window}, interval 1 {data.step}
        )) as stop from (select distinct date_trunc('{data.window}', ts) as start from events)
    ) on start <= ts and ts < stop"""
    names = "window_end", *data.keys, "level", "measure", "estimate"
    assert get_cells(actual, *names) == sql(build_measure_sql(joined, "stop"))
    keywords = {"cumulative": True, "totals": True, "keep_sketch": True, "timezone": data.zone}
    rolled_up = rollup(steps, data.keys, **windows, **keywords)
    assert get_cells(rolled_up, *names, "sketch") == get_cells(actual, *names, "sketch")


def test_cohorts_match_duckdb(real_counts):
    data, steps, _, sql = real_counts
    keywords = {"window": get_window_length(data.cohort), "timezone": data.zone, "measure": "every"}
    actual = get_cells(
        cohorts(steps, data.keys[0], **keywords), data.keys[0], "cohort_start", "period", "estimate"
    )
    assert [row for row in actual if row[-1]] == sql(f"""
        with seen as (
            select distinct a, id, date_trunc('{data.cohort}', ts) as start from events
        ), firsts as (select a, id, min(start) as first from seen group by all)
        select a, epoch_us(first),
               round((epoch(start) - epoch(first)) / epoch(interval 1 {data.cohort}))::int, count(*)
        from seen join firsts using (a, id) group by all
    """)
