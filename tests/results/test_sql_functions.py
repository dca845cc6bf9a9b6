import duckdb
import pyarrow as pa
import pytest

from cvm_beam import Query, Sketch, count, register_sql_functions, rollup
from tests.cli.data import build_sketch, stored, visits


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        register_sql_functions(connection, confidence=0.5)
        register_sql_functions(connection)
        yield connection


@pytest.mark.parametrize("options", [{}, {"compact": True}, {"keep_values": True}], ids=str)
def test_a_group_by_equals_rollup(connection, options):
    query = Query("user", "site", time="ts", window="day", size=64, keep_sketch=True, **options)
    days = count(pa.Table.from_pylist(visits()), query)
    connection.register("days", days)
    rows = connection.sql(
        "select site, cvm_estimate(s), cvm_lower(s), cvm_upper(s), s "
        "from (select site, cvm_union_agg(sketch) s from days group by site) order by site"
    ).fetchall()
    expected = rollup(days, "site", keep_sketch=True).select(
        ["site", "estimate", "lower", "upper", "sketch"]
    )
    assert rows == [tuple(row.values()) for row in expected.to_pylist()]


def test_set_operations_take_null_as_empty_and_read_text_and_theta(connection):
    pairs = {
        "a": [stored("abc")["sketch"]] * 2 + [None],
        "b": [build_sketch("cd").to_theta(), None, None],
    }
    connection.register("pairs", pa.table(pairs))
    query = (
        "select cvm_estimate(cvm_intersect(a, b)), cvm_estimate(cvm_difference(a, b)) from pairs"
    )
    assert connection.sql(query).fetchall() == [(1, 2), (0, 3), (0, 0)]
    for where, expected in (("true", 3), ("a is null", 0), ("false", 0)):
        query = f"select cvm_estimate(cvm_union_agg(a)) from pairs where {where}"
        assert connection.sql(query).fetchall() == [(expected,)]


def test_no_intersection_exceeds_an_operand(connection):
    large = build_sketch(range(500_000))
    small = [build_sketch(range(start, start + 300)) for start in range(0, 6000, 300)]
    connection.register("small", pa.table({"sketch": list(map(Sketch.to_bytes, small))}))
    query = "select cvm_estimate(cvm_intersect(?, sketch)) from small"
    estimates = [row[0] for row in connection.execute(query, [large.to_bytes()]).fetchall()]
    assert estimates == [round((large & each).estimate()) for each in small]
    assert max(estimates) == 300


def test_corrupt_and_mismatched_sketches_are_errors(connection):
    with pytest.raises(duckdb.Error, match="cannot read"):
        connection.sql("select cvm_estimate('corrupt'::blob)").fetchall()
    sketches = [build_sketch("a", seed=seed).to_bytes() for seed in (1, 2)]
    with pytest.raises(duckdb.Error, match="seeds differ"):
        connection.execute("select cvm_union_agg(s) from unnest(?) t(s)", [sketches]).fetchall()
