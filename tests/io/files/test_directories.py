"""Directories, globs and partitions, on the local disk and on a Beam filesystem."""

import io
import json
import os
from pathlib import Path

import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

from tests.io.files.support import get_error, read_distinct, write_file

UUID = "0f8fad5b-d9cb-469f-a165-70867728950e"
HIDDEN_FILES = [
    *("_SUCCESS", ".a.csv.crc", "_temporary/0/a.csv", "k=1/.draft.csv", "a.csv._COPYING_"),
    "beam-temp-a-1f/b.csv",
]


class ObjectStore(LocalFileSystem):
    """Has keys and no directories, as GCS and S3 do."""

    @classmethod
    def scheme(cls):
        return "objects"

    def has_dirs(self):
        return False

    def _list(self, prefix):
        for path in filter(Path.is_file, Path().rglob("*")):
            if f"objects://{path}".startswith(prefix):
                yield FileMetadata(f"objects://{path}", path.stat().st_size, path.stat().st_mtime)

    def exists(self, path):
        return Path(path.removeprefix("objects://")).is_file()

    def metadata(self, path):
        return next(file for file in self._list(path) if file.path == path)

    def open(self, path, *args, **kwargs):
        return io.BytesIO(Path(path.removeprefix("objects://")).read_bytes())


@pytest.fixture(params=["", "objects://"])
def scheme(request):
    return request.param


def write_files(*paths):
    """Each file's only id is its own path."""
    for path in paths:
        write_file(path, f"u\n{path}\n")


@pytest.mark.parametrize("pattern", ["out", "out/", "out/**", "out/k=*", "out/*/*/*", "out/**.*"])
def test_directory_gives_its_files_and_partitions(scheme, pattern):
    write_file("out/k=a%2Fb%3D c/day=2026-03-02/a.csv", "u\n1\n")
    write_file("out/k=__HIVE_DEFAULT_PARTITION__/day=2026-03-03/b.jsonl", '{"u": 3}')
    write_files("out2/c.csv", *(f"out/{name}" for name in HIDDEN_FILES))
    expected = {("1", "a/b= c", "2026-03-02"), ("3", None, "2026-03-03")}
    assert read_distinct(scheme + pattern, "u", "k", "day") == expected


def test_stored_column_takes_precedence_over_a_partition():
    write_file("out/k=1/a.csv", "u\nx\n")
    write_file("out/k=2/a.csv", "k\nown\n")
    write_file("out/k=3/a.jsonl", '{"k": "json"}')
    write_file("out/k=4/a.csv", "")
    assert read_distinct("out", "k") == {"1", "own", "json"}


def test_hidden_paths_are_read_only_if_named():
    write_files("_in/.a.csv", "_in/b.csv")
    assert read_distinct("_in", "u") == {"_in/b.csv"}
    assert read_distinct("_in/.a.csv", "u") == read_distinct("_in/.*", "u") == {"_in/.a.csv"}


def test_glob_that_matches_files_skips_other_directories(scheme):
    write_files("logs/a.csv", "logs/k=1/a.csv", "logs/archive/a.csv", "logs/_SUCCESS")
    summaries = []
    ids = read_distinct(f"{scheme}logs/*", "u", on_summary=summaries.append)
    assert ids == {"logs/a.csv", "logs/k=1/a.csv"}
    assert summaries[0]["files"] == {"read": 2, "skipped": 2}


def test_literal_brackets_take_precedence_over_a_glob(scheme):
    write_files("in[1]/a[1].csv", "in[1]/a1.csv", "in1/a1.csv")
    assert read_distinct(f"{scheme}in[1]/a[1].csv", "u") == {"in[1]/a[1].csv"}
    for pattern in ("in[1]", "in[1]/", "in[1]/*.csv"):
        assert read_distinct(scheme + pattern, "u") == {"in[1]/a[1].csv", "in[1]/a1.csv"}
    assert read_distinct(f"{scheme}in[12]/a[1].csv", "u") == {"in1/a1.csv"}


def test_each_pattern_must_match():
    os.mkdir("logs")
    write_files("a.csv")
    assert get_error("logs", "u") == "logs: no files in this directory"
    assert get_error("b.csv", "u") == "b.csv: no such file"
    assert get_error(["a.csv", "*.tsv"], "u") == "*.tsv: no file matches"
    assert "no filesystem is installed" in get_error("nowhere://a.csv", "u")


def test_readme_beside_headerless_files_is_an_error():
    write_files("in/a.csv", "in/README.md")
    assert "use a narrower glob" in get_error("in", "1", no_header=True)


@pytest.mark.parametrize(
    ("table_format", "log", "data"),
    [
        ("Delta", "_delta_log/0.json", "k=1"),
        ("Hudi", ".hoodie/hoodie.properties", "2026/03/02"),
        ("Iceberg", "metadata/v1.metadata.json", "data/k=1"),
        ("Iceberg", f"metadata/{UUID}-m0.avro", "data"),
        ("Paimon", "snapshot/snapshot-12", "k=1/bucket-0"),
    ],
)
def test_table_with_an_unreadable_log_is_refused(scheme, table_format, log, data):
    write_files(f"lake/t/{log}", f"lake/t/{data}/a.csv", "lake/t2/a.csv")
    for pattern in ("lake", "lake/t/", f"lake/t/{data}", "lake/**/*.csv"):
        assert f"lake/t: this is a table in {table_format}" in get_error(scheme + pattern, "u")
    assert read_distinct(f"{scheme}lake/t*/a.csv", "u") == {"lake/t2/a.csv"}


@pytest.mark.parametrize(
    ("table_format", "path"),
    [
        ("DuckLake", f"k=1/ducklake-{UUID}-delete.parquet"),
        ("Paimon", f"bucket-0/data-{UUID}-0.orc"),
        ("Hudi", f"{UUID}-0_0-21-34_20260302120000000.parquet"),
        ("Hive ACID", "delta_0000001_0000001_0000/000000_0"),
        ("Hive ACID", "delta_12345678_12345678/bucket_00001"),
    ],
)
def test_table_is_recognized_by_its_file_names(table_format, path):
    write_files(f"lake/t/{path}")
    assert f"this is a table in {table_format} format" in get_error("lake", "u")


def test_paths_that_resemble_table_signatures_are_plain_files():
    names = ["metadata/a.csv", "snapshot/snapshot-1/a.csv", "delta_20260301_20260302/a.csv"]
    write_files(*(f"out/{name}" for name in names))
    assert len(read_distinct("out", "u")) == 3


def test_links_and_file_lists_do_not_bypass_a_log():
    write_files("t/metadata/v1.metadata.json", *(paths := ["t/data/a.csv", "t/data/b.csv"]))
    os.mkdir("in")
    os.symlink("../t/data", "in/link")
    assert "a link into a table in Iceberg format" in get_error("in", "u")
    assert "input_format=" in get_error(paths, "u")
    assert read_distinct(paths, "u", input_format="csv") == set(paths)


def test_spark_sink_is_read_by_its_log(scheme):
    write_files(*(f"sink/k=1/{name}.csv" for name in ("expired", "a b", "c", "uncommitted")))
    for batch, name in {"8": "expired", "9.compact": "a%20b", "10": "c"}.items():
        entry = {"path": f"hdfs://old/sink/k=1/{name}.csv", "action": "add"}
        write_file(f"sink/_spark_metadata/{batch}", f"v1\n{json.dumps(entry)}")
    for pattern in ("sink", "sink/k=1", "sink/*/*.csv"):
        assert read_distinct(scheme + pattern, "u") == {"sink/k=1/a b.csv", "sink/k=1/c.csv"}
    write_file("sink/_spark_metadata/12", "v1")
    assert "expected batch 11" in get_error(f"{scheme}sink", "u")
