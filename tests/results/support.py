"""Stored results for the tests. Days are those of March 2026, which starts on a Sunday."""

from datetime import UTC, datetime, timedelta

import pyarrow as pa

from cvm_beam import Query, count

MARCH = datetime(2026, 3, 1, tzinfo=UTC)


def create_events(users_by_day, hour=12, **columns):
    rows = [
        {"user": user, "ts": MARCH + timedelta(day - 1, hours=hour), **columns}
        for day, users in users_by_day.items()
        for user in users
    ]
    return pa.Table.from_pylist(rows)


def count_run(users_by_day, by=None, **keywords):
    """One run, with a window for each day. `by` has the value of each key."""
    keywords = {"value": "user", "window": "day"} | keywords
    query = Query(by=list(by or ()), time="ts", keep_sketch=True, **keywords)
    return count(create_events(users_by_day, **by or {}), query)


def count_daily_runs(days, **keywords):
    """A run for each day, which has a user of its own and one who comes every day."""
    return [count_run({day: [f"user-{day}", "regular"]}, **keywords) for day in days]


def get_rows(table, *names):
    """Returns these columns of each row, with a time as its day of the month."""
    columns = [
        [cell.day if isinstance(cell, datetime) else cell for cell in table[name].to_pylist()]
        for name in names
    ]
    return columns[0] if len(names) == 1 else list(zip(*columns, strict=True))
