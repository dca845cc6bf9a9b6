"""Every entry point against MinIO."""

import io
import json
import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import apache_beam as beam
import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import CountFiles, Query, WriteResults, overlap, rollup
from cvm_beam.results.schema import COUNT_COLUMNS, create_table
from tests.cli.conftest import cli  # noqa: F401
from tests.cli.data import column
from tests.closed_port import CLOSED
from tests.conftest import tool
from tests.io.files.conftest import small_splits  # noqa: F401
from tests.io.files.support import encode_parquet, get_error, read_distinct
from tests.io.stores.minio import KEY, SECRET, Minio, read_directory

pytestmark = pytest.mark.servers

EVENTS = {
    "t/site=a/part-0.csv": b"user\nann\nbo\n",
    "t/site=b/deeper/part-0.csv": b"user\nbo\n",
    "t/site=b/empty.csv": b"",
    "t/site=b/": b"",
    "t/_SUCCESS": b"",
    "t/_temporary/0/part-0.csv": b"user\nunfinished\n",
    "t2/part-0.csv": b"user\nanother table\n",
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    instance = Minio(tool("minio"), tmp_path_factory.mktemp("minio"))
    yield instance
    instance.kill()


@pytest.fixture(autouse=True)
def environment(server, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    no_files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    for name, value in {**server.environment, **no_files, "AWS_MAX_ATTEMPTS": "1"}.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize("pattern", ["t", "t/", "t/**", "t/**/*.csv", "t/site=*", "t/site=[a-b]/"])
def test_directory_gives_all_its_descendants(server, pattern):
    lake = server.create_bucket(EVENTS)
    expected = {("ann", "a"), ("bo", "a"), ("bo", "b")}
    assert read_distinct(f"{lake}/{pattern}", "user", "site") == expected


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_commands_use_beam_s3_options(cli, server, monkeypatch, suffix):  # noqa: F811
    lake = server.create_bucket(EVENTS).replace("s3://", "s3a://")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{CLOSED}")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    flags = (
        f"--s3_endpoint_url={server.url} --s3_access_key_id={KEY} --s3_secret_access_key={SECRET}"
    )
    result = f"{lake}/out/sites.{suffix}"
    cli.run_successfully(f"count {lake}/t --value user --by site --keep-sketch -o {result} {flags}")
    FileSystems.set_options(None)
    assert column(cli.rows(f"rollup {result} {flags}"), "estimate") == [2]
    assert column(cli.rows(f"overlap {lake}/out --between site {flags}"), "both") == [1]
    assert column(cli.rows(f"inspect {result} {flags}"), "retained") == [2, 1]


def test_pipeline_reads_and_writes_s3(server):
    stale_shard = io.BytesIO()
    pq.write_table(create_table(COUNT_COLUMNS, []), stale_shard)
    lake = server.create_bucket({**EVENTS, "out/n-00007-of-00008.parquet": stale_shard.getvalue()})
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        rows = pipeline | CountFiles(f"{lake}/t", Query("user", "site", keep_sketch=True))
        rows | WriteResults(f"{lake}/out/n.parquet")
    written = [key for key in server.list_keys(lake) if key.startswith("out")]
    assert written == ["out/n-00000-of-00001.parquet"]
    assert rollup(f"{lake}/out", by=["site"])["estimate"].to_pylist() == [2, 1]
    assert overlap(f"{lake}/out", between="site")["gone"].to_pylist() == [1]


def test_listing_reads_every_page(server):
    first_page = {f"t/metadata/{index:04}.csv": b"" for index in range(1000)}
    lake = server.create_bucket(first_page | {"t/metadata/u.csv": b"u\nann", "t/data/a.csv": b"u"})
    assert read_distinct(lake, "u") == {"ann"}
    server.client.put_object(Bucket=lake[5:], Key="t/metadata/v1.metadata.json", Body=b"{}")
    assert "table in Iceberg format" in get_error(f"{lake}/t/data/", "u")


def test_literal_brackets_take_precedence_over_a_glob(server):
    lake = server.create_bucket({"a[1].csv": b"u\nnamed\n", "a1.csv": b"u\nmatched\n"})
    assert read_distinct(f"{lake}/a[1].csv", "u") == {"named"}
    assert read_distinct(f"{lake}/a[12].csv", "u") == {"matched"}


def test_delta_table_is_read_by_its_log(server):
    for users in (["overwritten"], ["ann", "bo"]):
        deltalake.write_deltalake("t", pa.table({"user": users}), mode="overwrite")
    deltalake.DeltaTable("t").create_checkpoint()
    deltalake.DeltaTable("t").delete("user = 'bo'")
    lake = server.create_bucket(read_directory("t"))
    for pattern in ("", "/t", "/t/*.parquet", "/t/part-*"):
        assert read_distinct(lake + pattern, "user") == {"ann"}


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "hunter2"}, "HTTP 403 SignatureDoesNotMatch"),
        ({"AWS_ACCESS_KEY_ID": "nobody"}, "HTTP 403 InvalidAccessKeyId"),
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, "Unable to locate credentials"),
        ({"AWS_ENDPOINT_URL": f"http://{CLOSED}"}, f'endpoint URL: "http://{CLOSED}'),
    ],
    ids=["wrong secret", "unknown key", "no credentials", "no server"],
)
def test_authentication_failure_names_its_cause(cli, server, monkeypatch, variables, cause):  # noqa: F811
    path = f"{server.create_bucket(EVENTS)}/t2/part-0.csv"
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    for command in (f"count {path} --value user", f"rollup {path}"):
        message = cli.capture_error(command)
        assert path in message and cause in message and "hunter2" not in message


def test_missing_bucket_is_found_before_any_counting(cli, monkeypatch):  # noqa: F811
    Path("in.jsonl").write_text(json.dumps({"user": 1}))
    monkeypatch.delattr(beam.Pipeline, "run")
    assert "NoSuchBucket" in cli.capture_error("count in.jsonl --value user -o s3://absent/out.csv")
    assert "NoSuchBucket" in cli.capture_error("count s3://absent/in --value user")
    rows = beam.Pipeline("FnApiRunner") | CountFiles("in.jsonl", Query("user"))
    with pytest.raises(ValueError, match="NoSuchBucket"):
        rows | WriteResults("s3://absent/out.csv")


@pytest.mark.parametrize(
    ("module", "path", "expected"),
    [
        ("boto3", "s3a://lake/t", "cvm-beam[s3]"),
        ("google.cloud.storage", "gs://lake/t", "cvm-beam[gcs]"),
        ("absent", "abfss://lake/t", "no filesystem is installed for abfss://"),
    ],
)
def test_missing_extra_names_its_install_command(cli, monkeypatch, module, path, expected):  # noqa: F811
    monkeypatch.setitem(sys.modules, module, None)
    assert expected in cli.capture_error(f"count {path} --value user")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_split_object_is_read_completely(server, small_splits, suffix):  # noqa: F811
    users = [f"user-{n}" for n in range(1000)]
    contents = {
        "parquet": encode_parquet({"user": users}, row_group_size=70),
        "csv": "\n".join(["user", *users]).encode(),
    }
    assert read_distinct(server.create_bucket({f"a.{suffix}": contents[suffix]}), "user") == set(
        users
    )


def test_object_replaced_after_listing_is_an_error(server):
    url = server.create_bucket({"a.parquet": encode_parquet({"user": ["old"]})})
    pipeline = beam.Pipeline("FnApiRunner")
    pipeline | CountFiles(url, Query("user"))
    server.client.put_object(
        Bucket=url[5:], Key="a.parquet", Body=encode_parquet({"user": ["new"]})
    )
    with pytest.raises(Exception, match=r"a\.parquet: the file was replaced"):
        pipeline.run()


@pytest.mark.parametrize("status", [403, 503])
def test_failed_request_is_not_a_missing_file(monkeypatch, status):
    """MinIO cannot be made to fail only the request for an object's metadata."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(status)

        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"<ListBucketResult></ListBucketResult>")

    with HTTPServer(("127.0.0.1", 0), Handler) as failing_server:
        threading.Thread(target=failing_server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{failing_server.server_port}")
        try:
            assert f"HTTP {status}" in get_error("s3://bucket/a.csv", "user")
        finally:
            failing_server.shutdown()
