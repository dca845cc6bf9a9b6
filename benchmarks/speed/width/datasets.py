"""Seeded events with skewed ids and keys, cached on disk in each format that a workload reads."""

from pathlib import Path
from typing import NamedTuple

import duckdb

from benchmarks.speed.data import START, write_once


class Shape(NamedTuple):
    """The parameters of a dataset, apart from its row count and seed."""

    name: str
    day_count: int
    region_count: int
    users_per_row: float
    pages_per_row: float
    integer_id_digits: int
    text_id_prefix: str
    row_group_size: int
    max_delay_seconds: int | None  # None: times are in random order


SHAPES = {
    shape.name: shape
    for shape in [
        Shape("default", 60, 200, 0.2, 0.45, 9, "u", 122_880, 300),
        Shape("alternate", 35, 1_500, 0.6, 0.15, 18, "customer/eu-central/", 1_000_000, None),
    ]
}

_TEXT_TIME = "strftime(ts, '%Y-%m-%dT%H:%M:%SZ')"
_CSV_QUERY = f"select {_TEXT_TIME} as ts, user, region, page, event, amount from events"
# concat() skips a null operand, so an optional field is absent and not null.
_NESTED_JSON_QUERY = f"""
    select concat(
        '{{"ts":"', {_TEXT_TIME}, '","event":"', event, '","user":{{"id":"', user, '"',
        if(amount % 3 = 0, ',"plan":"pro"', null), '}},"context":{{"region":"', region, '"',
        if(amount % 4 = 0, ',"referrer":{{"page":"' || page || '"}}', null), '}}',
        if(event = 'buy', ',"amount":' || amount, null), '}}')
    from events"""
_PARQUET_OPTIONS = "format parquet, row_group_size {row_group_size}"
# For each file name, the query and the options of its COPY statement.
_FILES = {
    "events.parquet": (
        "select ts, user_id, region, page, event, device, amount from events",
        _PARQUET_OPTIONS,
    ),
    "uuid.parquet": ("select ts, uuid, region from events", _PARQUET_OPTIONS),
    "hive": (
        "select ts, user_id, region, ts::date as date, hour(ts) as hour from events order by ts",
        "format parquet, partition_by (date, hour)",
    ),
    "events.csv": (_CSV_QUERY, "format csv"),
    "events.csv.gz": (_CSV_QUERY, "format csv, compression gzip"),
    "nested.jsonl": (_NESTED_JSON_QUERY, "format csv, header false, quote '', escape ''"),
    "tags.jsonl": (f"select {_TEXT_TIME} as ts, user, tags from events", "format json"),
}


def connect_duckdb() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect()
    connection.execute("set enable_progress_bar = false; set timezone = 'UTC'")
    return connection


def _build_events_query(shape: Shape, row_count: int, seed: int) -> str:
    def draw_integer(stream_index: int, limit: float, skew: int = 1) -> str:
        """SQL for a value in [0, limit). A `skew` above 1 makes low values more frequent."""
        uniform = f"(hash(i * 16 + {stream_index + (seed << 40)}) >> 11) / {2**53}"
        return f"floor(pow({uniform}, {skew}) * {max(1, round(limit))})::bigint"

    duration = shape.day_count * 86_400
    if shape.max_delay_seconds is None:
        second = draw_integer(0, duration)
    else:
        delay = draw_integer(0, shape.max_delay_seconds)
        second = f"greatest(0, i * {duration} // {row_count} - {delay})"
    tags = ", ".join(f"'tag-' || {draw_integer(index, 50, skew=2)}" for index in (8, 9, 10))
    return f"""
        select make_timestamp(({START} + {second}) * 1000000) as ts,
            (hash({draw_integer(1, row_count * shape.users_per_row, skew=3)} + 1)
                % {10**shape.integer_id_digits})::bigint as user_id,
            '{shape.text_id_prefix}' || user_id as user,
            md5(user_id::text)::uuid::text as uuid,
            'region-' || {draw_integer(2, shape.region_count, skew=3)} as region,
            '/page/' || {draw_integer(3, row_count * shape.pages_per_row)} as page,
            ['view', 'view', 'view', 'click', 'buy'][1 + {draw_integer(4, 5)}] as event,
            ['android', 'ios', 'web', 'tv'][1 + {draw_integer(5, 4, skew=2)}] as device,
            {draw_integer(6, 500)} as amount,
            [{tags}][:1 + {draw_integer(7, 3)}] as tags
        from range({row_count}) as numbers(i)"""


def generate_file(directory: Path, file_name: str, shape: Shape, row_count: int, seed: int) -> Path:
    """Returns the path of `file_name` in the cache `directory`, and writes it if it is missing."""
    query, options = _FILES[file_name]
    options = options.format(row_group_size=shape.row_group_size)

    def write_file(path: Path) -> None:
        with connect_duckdb() as connection:
            events = _build_events_query(shape, row_count, seed)
            connection.execute(f"create view events as {events}")
            connection.execute(f"copy ({query}) to ? ({options})", [str(path)])

    return write_once(directory / f"{shape.name}-{row_count}-seed{seed}" / file_name, write_file)
