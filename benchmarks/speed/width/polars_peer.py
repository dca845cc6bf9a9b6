"""The workloads as exact counts in Polars: `python polars_peer.py WORKLOAD SOURCE OUTPUT`."""

import sys
from collections.abc import Callable
from datetime import timedelta
from functools import partial

import polars as pl

_DAY = timedelta(days=1)
_SESSION_GAP = timedelta(minutes=30)
_TIME = pl.Datetime("us", "UTC")
_JSON_SCHEMAS = {
    "nested": {
        "ts": pl.String,
        "user": pl.Struct({"id": pl.String}),
        "context": pl.Struct({"region": pl.String}),
    },
    "tags": {"ts": pl.String, "user": pl.String, "tags": pl.List(pl.String)},
}


def scan_events(workload_name: str, source: str) -> pl.LazyFrame:
    if source.endswith(".jsonl"):
        # The JSON reader's own Datetime parser is much slower than str.to_datetime.
        events = pl.scan_ndjson(source, schema=_JSON_SCHEMAS[workload_name])
        return events.with_columns(pl.col("ts").str.to_datetime("%Y-%m-%dT%H:%M:%SZ"))
    if source.endswith((".csv", ".csv.gz")):
        return pl.scan_csv(source, schema_overrides={"ts": _TIME})
    return pl.scan_parquet(source)


def _truncate_time(length: str = "1d") -> pl.Expr:
    return pl.col("ts").dt.truncate(length).alias("window_start")


def _add_window_end(counts: pl.LazyFrame, length: str = "1d") -> pl.LazyFrame:
    return counts.with_columns(window_end=pl.col("window_start").dt.offset_by(length))


def count_by_window(
    events: pl.LazyFrame, value: str = "user_id", key: str = "region", length: str = "1d"
) -> pl.LazyFrame:
    groups = events.group_by(_truncate_time(length), key)
    return _add_window_end(groups.agg(distinct_count=pl.col(value).n_unique()), length)


def count_filtered(events: pl.LazyFrame) -> pl.LazyFrame:
    selected = events.filter(pl.col("event") != "view", pl.col("amount") >= 100)
    return count_by_window(selected, "user")


def count_nested(events: pl.LazyFrame) -> pl.LazyFrame:
    region = pl.col("context").struct["region"].alias("context.region")
    fields = events.select("ts", pl.col("user").struct["id"], region)
    return count_by_window(fields, "id", "context.region")


def count_by_tag(events: pl.LazyFrame) -> pl.LazyFrame:
    return count_by_window(events.explode("tags").rename({"tags": "tags[]"}), "user", "tags[]")


def count_two_columns(events: pl.LazyFrame) -> pl.LazyFrame:
    distinct = events.select(_truncate_time(), "region", "user_id", "device").unique()
    return _add_window_end(distinct.group_by("window_start", "region").len("distinct_count"))


def count_by_page(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.group_by("page").agg(distinct_count=pl.col("user_id").n_unique())


def count_by_session(events: pl.LazyFrame) -> pl.LazyFrame:
    time, user = pl.col("ts"), pl.col("user_id")
    is_start = ((user != user.shift()) | (time.diff() >= _SESSION_GAP)).fill_null(True)
    sessions = events.sort(user, time).with_columns(session_index=is_start.cum_sum())
    counts = sessions.group_by("session_index").agg(
        user.first(),
        window_start=time.min(),
        window_end=time.max() + _SESSION_GAP,
        distinct_count=pl.col("page").n_unique(),
    )
    return counts.drop("session_index")


def _select_daily_users(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.select(_truncate_time(), "region", "user_id").unique()


def count_sliding(events: pl.LazyFrame) -> pl.LazyFrame:
    shifts = pl.LazyFrame({"shift": [index * _DAY for index in range(7)]})
    windows = _select_daily_users(events).join(shifts, how="cross")
    groups = windows.group_by(pl.col("window_start") - pl.col("shift"), "region")
    return _add_window_end(groups.agg(distinct_count=pl.col("user_id").n_unique()), "7d")


def count_with_totals(events: pl.LazyFrame) -> pl.LazyFrame:
    totals = events.group_by(_truncate_time()).agg(distinct_count=pl.col("user_id").n_unique())
    levels = [
        count_by_window(events).with_columns(level=1),
        _add_window_end(totals).with_columns(level=0),
    ]
    return pl.concat(levels, how="diagonal")


def describe_columns(events: pl.LazyFrame) -> pl.LazyFrame:
    counts = events.select(pl.all().n_unique())
    return counts.unpivot(variable_name="column", value_name="distinct_count")


def count_overlap(events: pl.LazyFrame) -> pl.LazyFrame:
    day, daily = pl.col("window_start"), _select_daily_users(events)
    pairs = daily.with_columns(is_current=True).join(
        daily.with_columns(day + _DAY, is_previous=True),
        on=["window_start", "region", "user_id"],
        how="full",
        coalesce=True,
    )
    counts = pairs.group_by(day, "region").agg(
        both=(pl.col("is_current") & pl.col("is_previous")).sum(),
        new=pl.col("is_previous").null_count(),
        gone=pl.col("is_current").null_count(),
    )
    return _add_window_end(counts.filter(day > day.min(), day < day.max()))


def count_cohorts(events: pl.LazyFrame) -> pl.LazyFrame:
    week = pl.col("window_start")
    weekly = events.select(_truncate_time("1w"), "user_id").unique()
    cohorts = weekly.with_columns(cohort_start=week.min().over("user_id"))
    period = (week - pl.col("cohort_start")).dt.total_days() // 7
    return cohorts.group_by("cohort_start", period=period).len("distinct_count")


QUERIES: dict[str, Callable[[pl.LazyFrame], pl.LazyFrame]] = {
    **dict.fromkeys(["parquet", "hive", "exact", "keep-sketch", "compact"], count_by_window),
    **dict.fromkeys(["csv", "gzip", "small"], partial(count_by_window, value="user")),
    "uuid": partial(count_by_window, value="uuid"),
    "condition": count_filtered,
    "nested": count_nested,
    "tags": count_by_tag,
    "two-columns": count_two_columns,
    "many-groups": count_by_page,
    "sessions": count_by_session,
    "sliding": count_sliding,
    "totals": count_with_totals,
    "describe": describe_columns,
    "rollup": partial(count_by_window, length="1mo"),
    "overlap": count_overlap,
    "cohorts": count_cohorts,
}

if __name__ == "__main__":
    workload_name, source, output = sys.argv[1:]
    QUERIES[workload_name](scan_events(workload_name, source)).sink_parquet(output)
