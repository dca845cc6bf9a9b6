import duckdb
import pytest

from tests.cli.data import column


@pytest.mark.extended
def test_real_flights_are_counted_as_duckdb_counts_them(cli, real_flights):
    flags = "--value tailnum --by origin --time time --window 1h --exact"
    rows = cli.rows(f"count {real_flights} {flags}")
    expected = duckdb.execute(
        """select strftime(time::timestamp, '%Y-%m-%dT%H:00:00Z'), origin, count(distinct tailnum)
           from read_json(?) group by all order by all""",
        [str(real_flights)],
    ).fetchall()
    assert len(expected) > 1500
    assert column(rows, "window_start", "origin", "true_count") == expected
    assert column(rows, "window_start", "origin", "estimate") == expected
