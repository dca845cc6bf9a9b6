"""Counts of generated CSV, JSON Lines and Parquet files equal DuckDB's exact counts."""

import csv
import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta

import duckdb
import pyarrow as pa
import pytest

from cvm_beam import Query, count
from tests.io.files.support import encode_parquet, write_file

ID_GENERATORS = [
    lambda rng: rng.randrange(-50, 2**62) >> rng.randrange(62),
    lambda rng: f"u{rng.randrange(80)}",
    lambda rng: "<" + "".join(rng.choices("aé表😀,;|\t\"'\\\n #", k=rng.randrange(3))) + ">",
]
REGIONS = ["Lyon", "São Paulo", "a,b", 'the "north"', "two\nlines", None]
CONDITIONS = [None, "amount >= 40", "region <> 'Lyon' and amount < 75.5", "region is null"]
COLUMN_TYPES = {"user": "text", "region": "text", "ts": "timestamp", "amount": "double"}


def generate_rows(rng, generate_id):
    return [
        {
            "user": generate_id(rng) if rng.random() < 0.9 else None,
            "region": rng.choice(REGIONS),
            "ts": datetime(2026, 2, 26) + timedelta(seconds=rng.randrange(5 * 86400)),
            "amount": rng.randrange(10_000) / 100,
        }
        for _ in range(rng.randrange(1, 90))
    ]


def write_csv(rng, stem, rows):
    """Each writer returns the DuckDB expression that reads its file."""
    names, delimiter, text = rng.sample(list(COLUMN_TYPES), 4), rng.choice(",;\t|"), io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.DictWriter(text, names, delimiter=delimiter, quoting=quoting)
    writer.writeheader()
    writer.writerows(rows)
    path = write_text(rng, f"{stem}.csv", text.getvalue())
    columns = {name: COLUMN_TYPES[name] for name in names}
    return f"""read_csv('{path}', auto_detect = false, header = true, delim = '{delimiter}',
        quote = '"', escape = '"', new_line = '\\r\\n', columns = {columns})"""


def write_json_lines(rng, stem, rows):
    lines = []
    for row in rows:
        items = [item for item in row.items() if item[1] is not None or rng.random() < 0.5]
        record = dict(rng.sample(items, len(items))) | {"unused": [{"user": 1}]}
        lines.append(json.dumps(record, default=str, ensure_ascii=rng.random() < 0.5))
    path = write_text(rng, f"{stem}.jsonl", "\n".join(lines))
    return f"read_json('{path}', format = 'newline_delimited', columns = {COLUMN_TYPES})"


def write_parquet(rng, stem, rows):
    options = {"row_group_size": rng.randrange(10, 60), "use_dictionary": rng.random() < 0.5}
    path = write_file(f"{stem}.parquet", encode_parquet(pa.Table.from_pylist(rows), **options))
    return f"read_parquet('{path}')"


def write_text(rng, path, text):
    if rng.random() < 0.3:
        return write_file(f"{path}.gz", gzip.compress(text.encode()))
    return write_file(path, text)


@pytest.mark.parametrize("seed", range(8))
def test_counts_equal_duckdbs(request, seed):
    rng = random.Random(seed)
    if seed % 2:
        request.getfixturevalue("small_splits")
    generate_id, where = ID_GENERATORS[seed % 3], CONDITIONS[seed // 2]
    selects = [
        f"select user::text as user, region, ts, amount, '{index % 2}' as part from "
        + write(rng, f"in/part={index % 2}/{index}", generate_rows(rng, generate_id))
        for index, write in enumerate([write_csv, write_json_lines, write_parquet] * 2)
    ]
    sql = f"""select date_trunc('day', ts), region, part, count(distinct user)
        from ({" union all ".join(selects)}) where {where or "true"} group by all"""
    with duckdb.connect(config={"threads": 1}) as connection:
        expected = connection.execute(sql).fetchall()
    query = Query("user", by=["region", "part"], time="ts", window="1d", where=where)
    actual = count("in", query).select(["window_start", "region", "part", "estimate"])
    assert expected
    assert {tuple(row.values()) for row in actual.to_pylist()} == {
        (day.replace(tzinfo=UTC), *rest) for day, *rest in expected
    }
