"""The names of shards, and the results of earlier runs to the same path, which a rerun replaces.

A command writes one file, and `WriteResults` writes shards. Each removes the other's, or a roll-up
of the directory would merge the old results with the new.
"""

import glob
import gzip
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from cvm_beam.io import filesystem
from cvm_beam.results.output_files import open_existing
from cvm_beam.results.schema import FORMAT_KEY
from cvm_beam.results.writers import get_format, is_compressed, split_suffix

_SHARD = re.compile(r"-\d{5,}-of-(\d{5,})(?=(\.[^./]*)?(\.gz)?$)", re.IGNORECASE)
_COUNT_NAMES = re.compile(
    rb'(^|,)estimate,lower,upper,exact(,|$)|"estimate":\d+,"lower":\d+,"upper":\d+,"exact":'
)


def format_shard_name(stem: str, suffix: str, index: int, count: int) -> str:
    return f"{stem}-{index:05}-of-{count:05}{suffix}"


def remove_shard_number(path: str) -> str:
    """Returns the path that `WriteResults` was given, if this is one of its shards."""
    return _SHARD.sub("", path, count=1)


def find_shard_errors(paths: Iterable[str]) -> Iterator[str]:
    """Describes each result that lacks shards, or that is there from two runs."""
    results: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for path in sorted(paths):
        shard_count = int(match[1]) if (match := _SHARD.search(path)) else 1
        results[remove_shard_number(path)][shard_count if match else 0].append(path)
    for result, runs in results.items():
        (shard_count, shards), *others = runs.items()
        if others:
            yield f"{shards[0]} and {others[0][1][0]} are from two runs to one path"
        elif len(shards) < shard_count:
            yield f"only {len(shards):,} of the {shard_count:,} shards of {result} were given"


def find_result_shards(path: str) -> set[str]:
    """Returns the result files that are named as shards of this path."""
    is_remote = filesystem.is_remote(path)
    path = filesystem.normalize_url(path) if is_remote else os.path.join(*os.path.split(path))
    found = list_paths(split_suffix(path)[0] + "-")
    return {each for each in found if remove_shard_number(each) == path and is_result(each)}


def list_paths(prefix: str) -> set[str]:
    if filesystem.is_remote(prefix):
        return {path for path, _ in filesystem.get_filesystem(prefix).scan(prefix, recursive=False)}
    return set(glob.glob(glob.escape(prefix) + "*"))


def is_result(path: str) -> bool:
    """Whether there is a result file here. Events may have such names too, and must be kept.

    Raises:
        OSError: If there is a file that cannot be read, which may still be a result.
    """
    if not filesystem.is_remote(path) and not os.path.isfile(path):
        return False
    try:
        with open_existing(path) as file:
            return _has_result_header(file, path)
    except FileNotFoundError, gzip.BadGzipFile, EOFError, zlib.error, pa.ArrowInvalid:
        return False


def _has_result_header(file: BinaryIO, path: str) -> bool:
    is_parquet = file.read(4) == b"PAR1"
    file.seek(0)
    if is_parquet:
        return FORMAT_KEY in (pq.read_schema(file).metadata or {})
    head = (gzip.GzipFile(fileobj=file) if is_compressed(path) else file).read(1 << 20)
    if not head:  # Only JSON Lines writes nothing for a result without rows.
        return get_format(path) not in ("csv", "parquet")
    return bool(_COUNT_NAMES.search(head.partition(b"\n")[0]))
