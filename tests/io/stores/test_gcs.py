"""Google's own client against a fake server, which can also modify objects during a listing."""

import gzip
import io

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems

from tests.cli.conftest import cli  # noqa: F401
from tests.cli.data import column
from tests.io.files.support import encode_parquet, get_error, read_distinct
from tests.io.stores.gcs_server import PAGE_SIZE, GcsServer
from tests.io.stores.minio import read_directory

pytestmark = pytest.mark.servers


@pytest.fixture
def server(monkeypatch, tmp_path):
    instance = GcsServer()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", instance.url)
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    yield instance
    instance.shutdown()
    instance.server_close()


def generate_parquet(rows, rows_per_group):
    users, file = np.random.default_rng(0).integers(1 << 62, size=rows), io.BytesIO()
    pq.write_table(pa.table({"user": users}), file, rows_per_group)
    return file.getvalue()


def generate_csv(rows, width=1000):
    return b"user,pad\n" + b"".join(b"%d,%s\n" % (n, b"x" * width) for n in range(rows))


@pytest.mark.parametrize(
    ("name", "rows", "generate"),
    [
        ("small.csv", 100, generate_csv),
        ("medium.csv", 3000, generate_csv),
        ("large.csv", 26_000, generate_csv),
        ("large.csv.gz", 6000, lambda rows: gzip.compress(generate_csv(rows), 0)),
        ("one-group.parquet", 550_000, lambda rows: generate_parquet(rows, rows)),
        ("groups.parquet", 750_000, lambda rows: generate_parquet(rows, 50_000)),
    ],
)
def test_object_is_downloaded_at_most_twice(cli, server, name, rows, generate):  # noqa: F811
    server.put_objects({name: generate(rows)})
    [row] = cli.rows(f"count gs://b/{name} --value user")
    assert row["lower"] <= rows <= row["upper"]
    assert 0.99 <= server.sent_bytes[name] / len(server.objects[name]) <= 2


def test_pipeline_downloads_object_at_most_twice(cli, server):  # noqa: F811
    server.put_objects({"a.parquet": generate_parquet(750_000, 250_000)})
    [row] = cli.rows("count gs://b/ --value user --runner FnApiRunner --direct_num_workers 1")
    assert row["lower"] <= 750_000 <= row["upper"]
    assert 0.99 <= server.sent_bytes["a.parquet"] / len(server.objects["a.parquet"]) <= 2


@pytest.mark.parametrize("pattern", ["t", "t/", "t/*", "t/*/*", "t/**", "t*"])
def test_empty_marker_does_not_hide_its_directory(server, pattern):
    markers = dict.fromkeys(("t", "t/", "t/2026", "t/2026/03", "t/2025", "t_$folder$"), b"")
    server.put_objects({**markers, "t/2026/03/a.csv": b"user\nann\n"})
    assert read_distinct(f"gs://b/{pattern}", "user") == {"ann"}


@pytest.mark.parametrize("pattern", ["t", "t/day=1/", "t/day=*/*.parquet"])
def test_delta_commit_after_the_listing_loses_no_rows(server, pattern):
    for user, day in [("ann", "1"), ("bo", "1")]:
        rows = pa.table({"user": [user], "day": [day]})
        deltalake.write_deltalake("t", rows, partition_by=["day"], mode="append")
    server.put_objects(read_directory("t"))
    deltalake.DeltaTable("t").optimize.compact()
    commit = {key: data for key, data in read_directory("t").items() if key not in server.objects}
    server.on_list = lambda prefix: "_delta_log" in prefix and server.put_objects(commit)
    assert read_distinct(f"gs://b/{pattern}", "user") == {"ann", "bo"}


def test_table_signature_is_found_on_any_page(server):
    server.put_objects({f"t/metadata/{n}.stats": b"" for n in range(2 * PAGE_SIZE)})
    server.put_objects({"t/metadata/v1.metadata.json": b"{}", "t/data/a.csv": b"user\nann\n"})
    assert "gs://b/t: this is a table in Iceberg format" in get_error("gs://b/t/data", "user")


def test_results_are_written_to_gcs_and_read_back(cli, server):  # noqa: F811
    server.put_objects({"in/a.csv": b"user,site\nann,a\nbo,a\nbo,b\n"})
    cli.run_successfully(
        "count gs://b/in --value user --by site --keep-sketch -o gs://b/out/sites.parquet"
    )
    assert sorted(server.objects) == ["in/a.csv", "out/sites.parquet"]
    assert column(cli.rows("rollup gs://b/out"), "estimate") == [2]


def test_credentials_may_be_scoped_to_the_input_prefix(server):
    server.put_objects({"mine/day=1/a.csv": b"user\nann\n", "theirs/a.csv": b"user\nbo\n"})
    server.allowed_prefix = "mine/day=1/"
    assert read_distinct("gs://b/mine/day=1", "user") == {"ann"}
    assert "access is denied (HTTP 403" in get_error("gs://b/theirs/a.csv", "user")
    assert "bucket name cannot contain a wildcard" in get_error("gs://b*/mine", "user")
    assert get_error("gs://c/a.csv", "user").startswith("gs://c/a.csv: HTTP 404")


def test_object_replaced_after_listing_is_an_error(server):
    server.put_objects({"a.parquet": encode_parquet({"user": ["old"]})})
    replacement = {"a.parquet": encode_parquet({"user": ["new"]})}
    server.on_list = lambda prefix: "_delta_log" in prefix and server.put_objects(replacement)
    assert get_error("gs://b/", "user").startswith("gs://b/a.parquet: the file was replaced")
