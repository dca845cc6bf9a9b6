"""Each workload's command line, and the DuckDB query that gives the same rows exactly."""

from typing import NamedTuple

from benchmarks.speed.width.verification import ResultSchema


class Workload(NamedTuple):
    name: str
    description: str
    file_name: str
    arguments: str  # of cvm-beam, without the input and output paths
    query: str  # reads the input as `events`
    schema: ResultSchema
    row_count: int | None = None  # overrides the run's row count
    reads_sketches: bool = False  # cvm-beam reads the output of STORE_SKETCHES, written untimed


_DAILY_FLAGS = "--time ts --window 1d"
_DAILY_COUNT = f"count --value user_id --by region {_DAILY_FLAGS}"
_DAILY_TEXT_COUNT = f"count --value user --by region {_DAILY_FLAGS}"
STORE_SKETCHES = f"{_DAILY_COUNT} --keep-sketch"

# Explicit types spare DuckDB the slower TIMESTAMPTZ, and the JSON fields that no query reads.
_READ_CSV = "read_csv($source, types = {ts: 'timestamp'})"
DUCKDB_READERS = {
    "events.parquet": "read_parquet($source)",
    "uuid.parquet": "read_parquet($source)",
    "hive": "read_parquet($source || '/*/*/*.parquet')",
    "events.csv": _READ_CSV,
    "events.csv.gz": _READ_CSV,
    "nested.jsonl": """read_json($source, columns = {
        ts: 'timestamp', user: 'struct(id text)', context: 'struct(region text)'})""",
    "tags.jsonl": "read_json($source, columns = {ts: 'timestamp', user: 'text', tags: 'text[]'})",
}


def _build_window_query(
    value: str, key: str = "region", source: str = "events", unit: str = "day"
) -> str:
    return f"""
        select date_trunc('{unit}', ts) as window_start,
            window_start + interval 1 {unit} as window_end, {key},
            count(distinct {value}) as distinct_count
        from {source} group by all"""


_DAILY_QUERY = _build_window_query("user_id")
_DAILY_TEXT_QUERY = _build_window_query("user")
_TOTALS_QUERY = """
    select window_start, window_start + interval 1 day as window_end, region,
        1 - grouping(region) as level, count(distinct user_id) as distinct_count
    from (select date_trunc('day', ts) as window_start, region, user_id from events)
    group by window_start, rollup (region)"""
_DAILY_USERS = "select distinct date_trunc('day', ts) as day, region, user_id from events"
_SLIDING_QUERY = f"""
    select day - to_days(shift::int) as window_start, window_start + interval 7 day as window_end,
        region, count(distinct user_id) as distinct_count
    from ({_DAILY_USERS}), range(7) as shifts(shift) group by all"""
_SESSIONS_QUERY = """
    with flagged as (
        select user_id, ts, page, coalesce(
            ts - lag(ts) over (partition by user_id order by ts) >= interval 30 minute, true
        ) as is_start
        from events
    ), numbered as (
        select *, sum(is_start::int) over (partition by user_id order by ts) as session_index
        from flagged
    )
    select min(ts) as window_start, max(ts) + interval 30 minute as window_end, user_id,
        count(distinct page) as distinct_count
    from numbered group by user_id, session_index"""
_DESCRIBE_QUERY = """
    unpivot (select count(distinct columns(*)) from events) on columns(*)
    into name "column" value distinct_count"""
_OVERLAP_QUERY = f"""
    with daily as materialized ({_DAILY_USERS}),
    previous as (select day + interval 1 day as day, region, user_id from daily)
    select day as window_start, day + interval 1 day as window_end, region,
        count(*) filter (daily.user_id = previous.user_id) as "both",
        count(*) filter (previous.user_id is null) as "new",
        count(*) filter (daily.user_id is null) as gone
    from daily full join previous using (day, region, user_id)
    where day > (select min(day) from daily) and day <= (select max(day) from daily)
    group by all"""
_COHORTS_QUERY = """
    with weekly as materialized (
        select distinct date_trunc('week', ts) as week, user_id from events
    ), cohorts as (select user_id, min(week) as cohort_start from weekly group by user_id)
    select cohort_start, date_diff('day', cohort_start, week) // 7 as period,
        count(*) as distinct_count
    from weekly join cohorts using (user_id) group by all"""

_WINDOW = ("window_start", "window_end")
_BY_REGION = ResultSchema((*_WINDOW, "region"))
_PLAIN = Workload(
    "parquet", "Parquet, integer ids", "events.parquet", _DAILY_COUNT, _DAILY_QUERY, _BY_REGION
)
_CSV = Workload("csv", "CSV", "events.csv", _DAILY_TEXT_COUNT, _DAILY_TEXT_QUERY, _BY_REGION)

_WORKLOADS = [
    _PLAIN,
    _PLAIN._replace(
        name="uuid",
        description="Parquet, UUID ids",
        file_name="uuid.parquet",
        arguments=f"count --value uuid --by region {_DAILY_FLAGS}",
        query=_build_window_query("uuid"),
    ),
    _PLAIN._replace(name="hive", description="a Parquet file for each hour", file_name="hive"),
    _CSV,
    _CSV._replace(name="gzip", description="gzip CSV", file_name="events.csv.gz"),
    _CSV._replace(
        name="condition",
        description="CSV with a condition",
        arguments=f"{_DAILY_TEXT_COUNT} --where \"event <> 'view' and amount >= 100\"",
        query=_build_window_query("user", source="events where event <> 'view' and amount >= 100"),
    ),
    _CSV._replace(name="small", description="1,000 rows of CSV", row_count=1000),
    Workload(
        "nested",
        "nested JSON Lines with optional fields",
        "nested.jsonl",
        f"count --value user.id --by context.region {_DAILY_FLAGS}",
        _build_window_query("events.user.id", 'context.region as "context.region"'),
        ResultSchema((*_WINDOW, "context.region")),
    ),
    Workload(
        "tags",
        "`tags[]` in JSON Lines",
        "tags.jsonl",
        f"count --value user --by tags[] {_DAILY_FLAGS}",
        _build_window_query(
            "user", '"tags[]"', '(select ts, user, unnest(tags) as "tags[]" from events)'
        ),
        ResultSchema((*_WINDOW, "tags[]")),
    ),
    _PLAIN._replace(
        name="two-columns",
        description="a two-column id",
        arguments=f"{_DAILY_COUNT} --value device",
        query=_build_window_query("(user_id, device)"),
    ),
    _PLAIN._replace(
        name="many-groups",
        description="2M groups",
        arguments="count --value user_id --by page",
        query="select page, count(distinct user_id) as distinct_count from events group by page",
        schema=ResultSchema(("page",)),
    ),
    _PLAIN._replace(
        name="sessions",
        description="sessions by user",
        arguments="count --value page --by user_id --time ts --session-gap 30m",
        query=_SESSIONS_QUERY,
        schema=ResultSchema((*_WINDOW, "user_id")),
    ),
    _PLAIN._replace(
        name="sliding",
        description="7-day sliding windows",
        arguments="count --value user_id --by region --time ts --window 7d --every 1d",
        query=_SLIDING_QUERY,
    ),
    _PLAIN._replace(
        name="totals",
        description="`--totals`",
        arguments=f"{_DAILY_COUNT} --totals",
        query=_TOTALS_QUERY,
        schema=ResultSchema((*_WINDOW, "region", "level")),
    ),
    _PLAIN._replace(
        name="exact",
        description="`--exact`",
        arguments=f"{_DAILY_COUNT} --exact",
        schema=_BY_REGION._replace(exact_columns=("true_count",)),
    ),
    _PLAIN._replace(name="keep-sketch", description="`--keep-sketch`", arguments=STORE_SKETCHES),
    _PLAIN._replace(
        name="compact",
        description="`--compact --keep-sketch`",
        arguments=f"{STORE_SKETCHES} --compact",
    ),
    _PLAIN._replace(
        name="describe",
        description="`describe`",
        arguments="describe",
        query=_DESCRIBE_QUERY,
        schema=ResultSchema(("column",)),
    ),
    _PLAIN._replace(
        name="rollup",
        description="`rollup` of days into months",
        arguments="rollup --by region --window month",
        query=_build_window_query("user_id", unit="month"),
        reads_sketches=True,
    ),
    _PLAIN._replace(
        name="overlap",
        description="`overlap` of consecutive days",
        arguments="overlap --by region",
        query=_OVERLAP_QUERY,
        schema=_BY_REGION._replace(
            count_columns={name: name for name in ("both", "new", "gone")},
            population='"both" + "new" + gone',
        ),
        reads_sketches=True,
    ),
    _PLAIN._replace(
        name="cohorts",
        description="weekly `cohorts`",
        arguments="cohorts --window week",
        query=_COHORTS_QUERY,
        schema=ResultSchema(
            ("cohort_start", "period"), population="sum(distinct_count) filter (period = 0) over ()"
        ),
        reads_sketches=True,
    ),
]
WORKLOADS = {workload.name: workload for workload in _WORKLOADS}
# These also run at ten times the row count, under their name with LARGE_SUFFIX.
LARGE_WORKLOADS = ("parquet", "uuid", "csv")
LARGE_SUFFIX = "-10x"
ALL_NAMES = (*WORKLOADS, *(name + LARGE_SUFFIX for name in LARGE_WORKLOADS))
