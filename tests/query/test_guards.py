"""An expression is only an expression."""

import subprocess
import sys

import duckdb
import pyarrow as pa
import pytest

from cvm_beam import Query, count
from cvm_beam.query.sql import connection


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("a in (select 1)", "a subquery"),
        ("exists (from 'events.csv')", "a subquery"),
        ("read_csv('events.csv') = a", r"read_csv\(\) is a table function"),
        ("unnest(a) = 1", r"unnest\(\) makes rows"),
        ("sum(a) > 1", r"sum\(\) is an aggregate"),
        ("count(*) > a", r"count\(\) is an aggregate"),
        ("geomean(a) > 1", r"geomean\(\) is an aggregate"),
        ("row_number() over () > a", "a window function"),
        ("columns('a') = 1", "columns"),
        ("a = $1", "a parameter"),
        ("a = 1; drop table t", "; drop table t"),
        ("a) from t where (true", "give one expression"),
        ("a < random()", r"random\(\) differs between runs"),
        ("a > now()", r"now\(\) differs"),
        ("a > CURRENT_DATE - 7", "current_date differs"),
        ("a > ago(interval 1 day)", r"ago\(\) differs"),
        ("age(a) > interval 1 day", r"age\(\) of one time"),
        ("a = current_setting('threads')", r"current_setting\(\)"),
        ("hash(a) % 10 = 0", "md5_number_lower"),
        ("lowr(a) = 'x'", r"lowr\(\) is not a function.*lower"),
        ("lower(a, a) = 'x'", "No function matches"),
        ("cast(a as money) = 1", "(?i:money)"),
        ("a->>'$$[' = 'x'", "JSON path"),
        ("a = = 1", "cannot parse"),
        ("a b", 'cannot parse.* near "b"'),
        ("a = 'open", "not closed"),
        (" ", "empty"),
        ("a::int > 'many'", "'many' is not a number"),
        ("a > '2026-13-45'", "2026-13-45"),
        ("a > '3/4/2026'", "compared as text"),
        ("(" * 500 + "a" + ")" * 500, "more than 64 deep"),
        ("not " * 5000 + "a", "more than 64 deep"),
        ("a" + " + 1" * 100 + " > 0", "more than 64 deep"),
    ],
    ids=lambda given: given[:30],
)
def test_unsupported_sql_is_rejected_at_query_creation(sql, message):
    for keyword, fields in (
        ("where", {"where": sql}),
        ("measures", {"measures": {"m": f"id where {sql}"}}),
        ("define", {"define": {"d": sql}}),
        ("having", {"having": sql}),
    ):
        with pytest.raises(ValueError, match=rf"^--\w+ \({keyword}=\).*(?:{message})"):
            Query("id", **fields)


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("1 = 1", "names no column"),
        ("length(a::text) + 1", "not BOOLEAN"),
        ("a = ''", "'' is null.*`a is null`"),
        ("b > 1 and a in ('NA')", "'NA'.* is null"),
        ("b = 1 or a = 'NULL'", "--not-null 'NULL'"),
    ],
)
def test_constant_or_non_boolean_condition_is_rejected(sql, message):
    with pytest.raises(ValueError, match=message):
        Query("id", where=sql, null="NA")


@pytest.mark.parametrize("sql", ["regexp_matches(a, '(')", "length(repeat(a, 200000)) > 1"])
def test_an_invalid_constant_argument_fails_the_count(sql):
    with pytest.raises(ValueError, match=r"missing \)|repeat\(\) would build"):
        count(pa.table({"a": ["x"]}), Query("a", where=sql))


@pytest.mark.extended
def test_many_errors_that_try_does_not_catch_stop_the_count():
    table = pa.table({"ts": ["2026-03-01T00:00:00Z"] * 300})
    with pytest.raises(ValueError, match=r"more than 200 rows of one batch: .*Mars"):
        count(table, Query("ts", where="timezone('Mars', ts) is null"))


def test_connection_denies_file_access_and_configuration_changes(tmp_path):
    """No expression can reach this second defense, so the test uses the connection directly."""
    (path := tmp_path / "events.csv").write_text("a\n1\n")
    for sql in f"from '{path}'", f"load '{path}'", "set enable_external_access = true":
        with pytest.raises(connection.SqlError, match=r"disabled|locked"):
            connection.fetch_value(sql)


def test_result_over_byte_limit_raises_error(monkeypatch):
    monkeypatch.setattr(connection, "MAX_RESULT_BYTES", 2**20)
    with pytest.raises(ValueError, match="more than 1 MB for one batch"):
        count(pa.table({"a": ["x"] * 10_000}), Query("b", define={"b": "repeat(a, 1000)"}))


@pytest.mark.extended
def test_a_count_without_an_expression_does_not_import_duckdb(tmp_path):
    (path := tmp_path / "events.csv").write_text("a,b\n1,2\n")
    program = (
        "import sys; from cvm_beam.cli.main import main;"
        f"assert main(['count', {str(path)!r}, '--value=a', '--by=b', '--top=1']) == 0;"
        "assert 'duckdb' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_every_nondeterministic_function_in_the_catalog_is_refused():
    """The list of refused names must keep up with DuckDB's releases."""
    functions = duckdb.sql("""
        select distinct function_name, len(parameters) from duckdb_functions()
        where function_type = 'scalar' and (
            stability = 'VOLATILE' or (stability = 'CONSISTENT_WITHIN_QUERY' and parameters = [])
        )
    """).fetchall()
    assert len(functions) > 15
    for name, parameter_count in functions:
        call = f'"{name}"({", ".join(["a"] * parameter_count)})'
        with pytest.raises(ValueError, match="differs between runs"):
            Query("id", where=f"{call} is null or a")
