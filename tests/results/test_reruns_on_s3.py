"""Re-runs and corrections on a real S3 server."""

import apache_beam as beam
import pytest

from cvm_beam import CountFiles, Query, WriteResults
from cvm_beam.results.corrections import read_written_rows
from cvm_beam.results.schema import Layout
from tests.io.stores.test_s3 import environment, server  # noqa: F401

pytestmark = pytest.mark.servers


@pytest.mark.parametrize("name", ["day.parquet", "day.csv.gz"])
def test_each_writer_replaces_the_others_output(cli, server, name):  # noqa: F811
    lake = server.create_bucket({"e.csv": b"user\nann\nbo\n"})
    count = f"count {lake}/e.csv --value user --output {lake}/{name}"
    cli.run_successfully(count)
    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | CountFiles(f"{lake}/e.csv", Query("user")) | WriteResults(f"{lake}/{name}")
    assert sorted(server.list_keys(lake)) == [name.replace("day", "day-00000-of-00001"), "e.csv"]
    columns = Layout([], windowed=False).columns
    assert not len(read_written_rows(f"{lake}/{name}", columns))
    cli.run_successfully(count)
    assert sorted(server.list_keys(lake)) == [name, "e.csv"]
    assert read_written_rows(f"{lake}/{name}", columns)["estimate"].to_pylist() == [2]
