"""Directories that real Spark wrote give the counts that Spark gives."""

import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.cli.data import column
from tests.runners.test_spark import spark  # noqa: F401

pytestmark = pytest.mark.java

EVENTS = """
    select if(id % 7 = 0, null, id % 23) as user, timestamp_seconds(1772409600 + id * 1000) as ts,
           elt(cast(id % 4 + 1 as int), 'a', 'a/b=c', '50% x', null) as site
    from range(0, 200, 1, 2)
"""
COUNTS = """
    select date_format(ts, "yyyy-MM-dd'T00:00:00Z'"), site, count(distinct user)
    from written group by 1, 2
"""


@pytest.mark.parametrize("format", ["parquet", "orc", "csv", "json"])
def test_a_partitioned_directory(spark, cli, tmp_path, format):  # noqa: F811
    events, directory = spark.sql(EVENTS), str(tmp_path / "events")
    events.write.format(format).option("header", True).partitionBy("site").save(directory)
    written = spark.read.format(format).option("header", True).schema(events.schema).load(directory)
    written.createOrReplaceTempView("written")
    theirs = [tuple(row) for row in spark.sql(COUNTS).collect()]
    rows = cli.rows("count events --value user --by site --time ts --window day")
    assert len(theirs) == 12
    ours = column(rows, "window_start", "site", "estimate")
    assert sorted(ours, key=repr) == sorted(theirs, key=repr)
