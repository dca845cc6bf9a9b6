"""Generated expressions on a generated table, saved in four forms, give DuckDB's answers."""

import random
import uuid
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count

ZONE = "Europe/Paris"
NOON = datetime(2026, 3, 2, 12)
TIMES = [NOON + timedelta(hours=n) for n in (-12.5, -12, 0, 0.5, 11.5, 30, 24 * 120 + 0.001)]
WORDS = [
    "a",
    "A",
    "ab",
    "a_b",
    "a%",
    "b/c/d",
    "it's",
    "é",
    "Éa",
    "a\\b",
    "a b",
    "x\ny",
    'q"r',
    "a,b",
]
COLUMNS = {
    "tiny": (pa.int8(), [-3, 0, 1, 7]),
    "i": (pa.int32(), [-3, -1, 0, 1, 2, 7, 10, 200]),
    "big": (pa.int64(), [2**53, 2**53 + 1, -(2**62) - 1, 5]),
    "huge": (pa.uint64(), [2**63 + 2, 2**63 + 7, 2**64 - 6, 10]),
    "f": (pa.float32(), [-1.5, 0.25, 2.0, 1024.5]),
    "x": (pa.float64(), [-1.5, 0.0, 0.1, 0.25, 1 / 3, 2.0, 19.99, 1e20, 1e-7]),
    "price": (pa.decimal128(10, 2), list(map(Decimal, ["1.10", "19.99", "0.25", "2.00", "-3.30"]))),
    "b": (pa.bool_(), [True, False]),
    "s": (pa.string(), WORDS),
    "t": (pa.string(), WORDS),
    "d": (pa.date32(), [date(2026, 3, 1), date(2026, 3, 2), date(2026, 3, 25), date(2025, 12, 31)]),
    "ts": (pa.timestamp("us"), TIMES),
    "tz": (pa.timestamp("us", "UTC"), [each.replace(tzinfo=UTC) for each in TIMES]),
    "clock": (pa.time64("us"), [time(0), time(9, 30), time(17, 5, 1, 500_000)]),
    "span": (pa.duration("us"), [timedelta(seconds=n) for n in (10, 100, 3600.5, 90_000)]),
    "uid": (pa.string(), [str(uuid.UUID(int=n * 7**40)) for n in (1, 2, 3)]),
    "props": (pa.string(), ['{"n":5,"sid":"a"}', '{"n":-1,"in":{"k":"ab"}}', "{}"]),
    "tags": (pa.list_(pa.string()), [[], ["a"], ["ab", "a"], ["b", "c d", "é"]]),
    "sizes": (pa.list_(pa.int64()), [[], [1], [10, 9, 2]]),
}
# Each <name> stands for a choice from that list.
GRAMMAR = {
    "sign": "= | <> | < | <= | > | >=",
    "not": " | not",
    "word": " | ".join("'" + word.replace("'", "''") + "'" for word in WORDS),
    "part": "'a' | '/' | 'b' | 'é'",
    "constant": "-3 | 0 | 1 | 2 | 7 | 0.25 | -1.5 | 1e1 | 1.1 | 19.99 | 0.1",
    "numeric": "tiny | i | f | x | price",
    "date": "'2026-03-02' | date '2026-03-02' | date '2026-01-01'",
    "moment": "<date> | '2026-03-02 12:30:00' | timestamp '2026-03-02 12:00:00'",
    "stamp": "ts | tz | d",
    "text": """s | t | lower(<text>) | upper(s) | reverse(t) | left(<text>, 2) | s[2:] | md5(s)
        | coalesce(s, t) | coalesce(s, 'none') | nullif(s, t) | (s || t) | concat(s, '-', t)
        | replace(<text>, <part>, 'z') | split_part(s, '/', 1) | regexp_replace(t, '[ab]', 'x', 'g')
        | regexp_extract(s, '(.).*', 1) | (props->>'sid') | (props->>'$.in.k') | lpad(s, 3, '.')
        | strftime(<stamp>, '%Y-%m-%d %H') | dayname(<stamp>)
        | array_to_string(list_sort(tags), '+')
        | case when <test> then s else <word> end | if(b, t, 'no') | left(uid, 8)
        | greatest(s, t)""",
    "integer": """i | tiny | length(<text>) | (i + tiny) | (i * 3) | (i % 3) | abs(i) | (huge % 10)
        | hour(ts) | hour(tz) | month(<stamp>) | extract(dow from <stamp>) | isodow(d) | hour(clock)
        | date_diff('day', d, <stamp>) | (d - date '2026-01-01') | coalesce(i, 0)
        | strpos(s, <part>)
        | cast(props->>'n' as int) | array_length(tags, 1) | list_sum(sizes) | list_max(sizes)
        | len(list_filter(sizes, lambda n: n > 2)) | case when <test> then 1 else i end | (i // 2)
        | cast(floor(<numeric>) as double) | least(i, tiny) | cast(b as int) | sign(x)""",
    "number": """<numeric> | <numeric> | <integer> | (<numeric> + <constant>) | (price * 100)
        | (<numeric> * i) | (<numeric> / i) | (x - price) | -<numeric> | round(<numeric>, 1)
        | ceil(x) | coalesce(x, price, 0) | epoch(span) | sqrt(abs(x)) | cast(price as double)""",
    "time": """<stamp> | <stamp> | date_trunc('day', <stamp>) | date_trunc('month', <stamp>)
        | cast(<stamp> as date) | (<stamp> + interval 12 hour) | (d + 1) | last_day(d) | (ts - span)
        | coalesce(ts, timestamp '2026-01-01 00:00:00') | time_bucket(interval 6 hour, ts)
        | (tz at time zone 'Asia/Tokyo') | (ts at time zone 'UTC') | (d + clock)""",
    "test": """<number> <sign> <constant> | <number> <sign> <number> | <numeric> <sign> <numeric>
        | <text> <sign> <word> | s <sign> t | <time> <sign> <time> | <stamp> <sign> <date>
        | ts <sign> <moment> | tz <sign> <moment> | <time> <sign> date '2026-03-02'
        | tz <sign> '2026-03-02 12:00:00+00' | <integer> <not> between 1 and 7
        | <number> <not> in (1, 2, 0.25, null) | <text> <not> in (<word>, <word>)
        | i in ('200', '7')
        | d <not> in ('2026-03-02', '2026-03-25') | <text> <not> like '%a%' | s ilike 'é%'
        | regexp_matches(<text>, '^[ab]') | s similar to 'a.*' | contains(<text>, <part>) | s <> ''
        | <numeric> is <not> null | <text> is <not> null | <time> is null | i is distinct from tiny
        | b | b = 'true' | b <> 'False' | b = 0 | b is <not> true | i = '200' | x = '2' | x > '0.1'
        | big <sign> 9007199254740993 | huge <sign> 9223372036854775815 | big <sign> huge
        | clock <sign> '09:30' | clock <sign> time '09:30:00' | span <sign> '00:01:40'
        | span <sign> interval 1 hour | ts - d <sign> interval 12 hour | list_contains(tags, 'a')
        | list_has_any(sizes, [2, 3]) | len(tags) > 1 | tags[1] = 'a' | 'a' in tags
        | (i, price) <sign> (tiny, x) | (s, d, i) <sign> (t, date '2026-03-02', 1) | hex(i) = 'A'
        | (i, s) <not> in ((1, 'a'), (7, t)) | (i, s) <not> between (0, 'a') and (7, 'b')
        | list_sort([i, tiny])[1] <sign> 2 | [i] <sign> [tiny]""",
    "condition": """<test> | <test> | <test> | not (<test>) | (<test>) and (<condition>)
        | (<test>) or (<condition>) | (<test>) is <not> true""",
    # A bare cell stays as its format wrote it, so each number and time here is computed.
    "key": """<text> | (<integer> + 0) | (<time> + interval 0 day) | cast(<time> as date)
        | not (<test>) | round(least(x, 99), 1) | (price * 2)""",
}
FORMS = ["typed.parquet", "duckdb.jsonl", "duckdb.csv", "pandas.csv"]


def generate_sql(rng, rule):
    choices = [" ".join(x.split(" ")).strip() for x in GRAMMAR[rule].replace("||", "\0").split("|")]
    text = rng.choice(choices).replace("\0", "||")
    while name := next((name for name in GRAMMAR if f"<{name}>" in text), None):
        text = text.replace(f"<{name}>", generate_sql(rng, name), 1)
    return text


def write_files(rng, directory, rows):
    cells = {n: pa.array(rng.choices([*v, None], k=rows), t) for n, (t, v) in COLUMNS.items()}
    table = pa.table({"row": pa.array(range(rows)), **cells})
    pq.write_table(table, directory / "typed.parquet")
    database = duckdb.connect(config={"threads": 1, "ieee_floating_point_ops": False})
    database.execute(f"set timezone = '{ZONE}'; set error_on_division_by_zero = false")
    database.from_arrow(table).create("events")
    database.execute(f"copy events to '{directory / 'duckdb.jsonl'}' (format json)")
    database.execute(f"copy events to '{directory / 'duckdb.csv'}'")
    # Small integers with a null become floats, as they do for pandas' users. Large ones cannot.
    frame = table.to_pandas()
    for name in ("big", "huge"):
        frame[name] = table[name].to_pandas(integer_object_nulls=True)
    for name in ("tags", "sizes"):
        frame[name] = table[name].to_pylist()
    frame.to_csv(directory / "pandas.csv", index=False)
    return database


def count_with_bad_rows(path, query):
    """The result, and the rows that were bad."""
    bad = []
    table = count(path, query, on_bad_row=bad.append)
    assert all(row.line > 0 and ": " in row.cause for row in bad)
    return table, bad


def get_key_sql(database, expression):
    """SQL for the text that the value has as a key."""
    kind = str(database.sql(f"select {expression} from events").types[0])
    value = f"({expression})"
    if kind.startswith("TIMESTAMP"):
        value, end = (f"({value} at time zone 'UTC')", "Z") if "ZONE" in kind else (value, "")
        return f"rtrim(rtrim(strftime({value}, '%Y-%m-%dT%H:%M:%S.%f'), '0'), '.') || '{end}'"
    if kind in ("DOUBLE", "FLOAT") or kind.startswith("DECIMAL"):
        return rf"regexp_replace(({value}::varchar::double + 0)::varchar, '\.0$', '')"
    return f"nullif(trim({value}::varchar), '')"


def compare_with_duckdb(seed, directory, conditions, keys, rows=30):
    rng = random.Random(seed)
    database, outcomes = write_files(rng, directory, rows), Counter()
    for rule in ["condition"] * conditions + ["key"] * keys:
        sql = generate_sql(rng, rule)
        if rule == "condition":
            query = Query("row", by="row", where=sql, timezone=ZONE)
            expected = dict(
                database.sql(f"select row::text, row::text from events where {sql}").fetchall()
            )
        else:
            query = Query("row", by=["row", "k"], define={"k": sql}, timezone=ZONE)
            expected = dict(
                database.sql(
                    f"select row::text, {get_key_sql(database, sql)} from events"
                ).fetchall()
            )
        outcomes["selective"] += 0 < len(expected) < rows or len(set(expected.values())) > 1
        for form in FORMS:
            table, bad = count_with_bad_rows(directory / form, query)
            actual = dict(
                zip(table["row"].to_pylist(), table[query.by[-1]].to_pylist(), strict=True)
            )
            missed = expected.items() - actual.items()
            assert actual.items() <= expected.items() and len(missed) <= len(bad), (form, sql)
            # A row may be bad only for text that does not say whether it is a decimal, or a list.
            assert all("choose one with" in row.cause for row in bad), (form, sql, bad[0].cause)
            assert not (bad and form.endswith("parquet")), (sql, bad[0].cause)
            outcomes["bad"] += len(bad)
    generated = conditions + keys
    assert outcomes["selective"] > 0.7 * generated and outcomes[
        "bad"
    ] < 0.05 * generated * rows * len(FORMS)


@pytest.mark.extended
def test_every_format_matches_duckdb(tmp_path):
    compare_with_duckdb(21, tmp_path, conditions=10, keys=3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(2))
def test_every_format_matches_duckdb_exhaustively(seed, tmp_path):
    compare_with_duckdb(seed, tmp_path, conditions=120, keys=30, rows=50)
