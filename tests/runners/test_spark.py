"""Theta sketches to and from real Spark, by the examples in docs/rollups.md."""

import importlib.util
import os
import re
import shlex
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import rollup
from cvm_beam.cli.main import main
from tests.cli.data import visits, write_lines
from tests.runners.processes import ROOT, require

pytestmark = pytest.mark.java

PAGE = (ROOT / "docs" / "rollups.md").read_text()
WRITE, READ = re.findall(r"^```sql\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
COUNT, ROLLUP = re.findall(r"^cvm-beam (.*)", PAGE, re.MULTILINE)
START = datetime(2026, 3, 2, tzinfo=UTC)
SITES = ["a/b: c", None]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    require("java")
    if not importlib.util.find_spec("pyspark"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs `pip install pyspark`")
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    yield session
    session.stop()


def write_events(path, numbers, id_of):
    """Even ids visit the first site and odd ones the second, within one day."""
    columns = {
        "user_id": [id_of(n) for n in numbers],
        "site": [SITES[n % 2] for n in numbers],
        "ts": [START + timedelta(minutes=n % 1440) for n in numbers],
    }
    pq.write_table(pa.table(columns), path)


def events(spark, numbers, id_of):
    write_events("events.parquet", numbers, id_of)
    spark.read.parquet(os.path.abspath("events.parquet")).createOrReplaceTempView("events")


def count_per_site(table):
    return {row["site"]: row["estimate"] for row in table.to_pylist()}


@pytest.mark.parametrize(("id_of", "ids"), [(int, "integer"), ("user-{}".format, "text")])
def test_sketches_pass_both_ways(spark, tmp_path, monkeypatch, capsys, id_of, ids):
    monkeypatch.chdir(tmp_path)
    events(spark, range(3000), id_of)
    spark.sql("DROP TABLE IF EXISTS hours")
    spark.sql(WRITE.replace("'hours'", f"'{tmp_path}/hours'"))
    written = pq.ParquetFile(next(Path("hours").glob("site=*/*.parquet")))
    assert written.schema.column(0).physical_type == "INT96" and Path("hours/_SUCCESS").exists()

    write_events("more.parquet", range(2000, 5001), id_of)
    assert main(shlex.split(COUNT.replace("--ids integer", f"--ids {ids}"))) == 0
    assert main([*shlex.split(ROLLUP), "--output", "days.parquet"]) == 0
    days = pq.read_table("days.parquet")
    assert count_per_site(days) == {"a/b: c": 2501, None: 2500}
    assert days["window_start"].to_pylist() == [START, START]
    assert capsys.readouterr().err == ""  # The ids that both have prove that they hash alike.

    read = spark.sql(READ.replace("ours.parquet", f"{tmp_path}/ours.parquet")).collect()
    assert dict(read) == {"a/b: c": 1501, None: 1500}


def test_estimating_sketches_with_a_start_or_a_date_alone(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events(spark, range(50_021), int)
    spark.sql(
        "SELECT site, date(ts) AS day, date_trunc('hour', ts) AS hour, "
        "theta_sketch_agg(user_id) AS users FROM events GROUP BY ALL"
    ).write.partitionBy("day").parquet(str(tmp_path / "out"))
    count = "count events.parquet --value user_id --ids integer --by site --time ts --window day"
    assert main([*count.split(), "--keep-sketch", "--output", "ours.parquet"]) == 0
    ours = count_per_site(pq.read_table("ours.parquet"))
    assert sum(ours.values()) == pytest.approx(50_021, rel=0.04)
    # A single start does not show how long a row lasts.
    for times in ({"time": "hour"}, {"time": "day", "stored_window": "day"}):
        keywords = {"sketch_column": "users", "window": "day", "size": 4096, **times}
        assert count_per_site(rollup("out", "site", **keywords)) == ours
        assert count_per_site(rollup(["out", "ours.parquet"], "site", **keywords)) == ours


def test_a_result_that_spark_saved_again(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lines("events.jsonl", visits(300, days=2))
    count = "count events.jsonl --measure a=user --measure b=site --by site --totals --time ts"
    for name in ("ours.jsonl", "ours.parquet"):
        assert main(f"{count} --window day --keep-sketch --output {name}".split()) == 0
    typed = spark.read.parquet(f"{tmp_path}/ours.parquet")
    typed.repartition(3).write.json(f"{tmp_path}/json")
    typed.write.partitionBy("site", "measure").parquet(f"{tmp_path}/partitioned")
    spark.read.json(f"{tmp_path}/ours.jsonl").write.csv(f"{tmp_path}/csv", header=True)
    right = rollup("ours.parquet", "site", window="week", keep_sketch=True)
    assert None in right["site"].to_pylist()
    for copy in ("json", "partitioned", "csv"):
        assert rollup(copy, "site", window="week", keep_sketch=True) == right, copy
