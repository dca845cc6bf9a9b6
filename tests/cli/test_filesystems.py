"""Input, output and scratch space on a Beam filesystem other than the local one."""

import functools
from pathlib import Path

import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

from tests.cli.data import column, write_lines

SCHEME = "bucket://"


def _get_local_path(path):
    if isinstance(path, list):
        return [_get_local_path(each) for each in path]
    return path.replace(SCHEME, "./bucket/") if isinstance(path, str) else path


class Bucket(LocalFileSystem):
    """Beam finds this by its scheme. It keeps its files in ./bucket."""

    @classmethod
    def scheme(cls):
        return "bucket"

    def has_dirs(self):
        return False

    def _list(self, prefix):
        files = (path for path in Path("bucket").rglob("*") if path.is_file())
        found = (
            FileMetadata(f"{SCHEME}{p.relative_to('bucket')}", p.stat().st_size) for p in files
        )
        return (file for file in found if file.path.startswith(prefix))

    def metadata(self, path):
        return FileMetadata(path, self.size(path))

    def delete(self, paths):
        LocalFileSystem(None).delete([_get_local_path(path).rstrip("/") for path in paths])


def _call_with_local_paths(self, name, *args, **kwargs):
    return getattr(LocalFileSystem(None), name)(*map(_get_local_path, args), **kwargs)


for method in ("create", "open", "rename", "exists", "size"):
    setattr(Bucket, method, functools.partialmethod(_call_with_local_paths, method))


@pytest.mark.extended
def test_counting_and_rolling_up_without_a_local_path(cli):
    Path("bucket").mkdir()
    write_lines("bucket/a.jsonl", [{"u": 1}, {"u": 2}])
    write_lines("bucket/b.jsonl", [{"u": 2}, {"u": 3}])
    cli.run_successfully(
        "count bucket://*.jsonl --value u --keep-sketch --output bucket://out.csv.gz "
        "--temp_location bucket://"
    )
    assert column(cli.rows("rollup bucket://out.csv.gz"), "estimate") == [3]
    assert {path.name for path in Path("bucket").iterdir()} == {"a.jsonl", "b.jsonl", "out.csv.gz"}
