"""Recognizes tables whose log decides which files are live, and reads the logs that we support."""

import contextlib
import functools
import itertools
import json
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from cvm_beam.io.errors import InputError
from cvm_beam.io.extras import require
from cvm_beam.io.filesystem import get_filesystem, is_remote, normalize_url, open_version
from cvm_beam.io.normalization import to_plain, to_text
from cvm_beam.io.stores import FileStat

_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# The path, within a table, of a file of its log, or of a data file that has a distinctive name.
_SIGNATURES = {
    "Delta": r"_delta_log/.+",
    "Spark streaming": r"_spark_metadata/\d+(?:\.compact)?",
    "Hudi": rf"\.hoodie/.+|{_UUID}-\d+_\d+-\d+-\d+_\d{{14,17}}\.(?:parquet|orc)",
    "Iceberg": r"metadata/(?:[^/]*\.metadata\.json(?:\.gz)?|version-hint\.text"
    rf"|(?:{_UUID}-m\d+|snap-\d+-\d+-{_UUID})\.avro)",
    "Paimon": rf"snapshot/snapshot-\d+|bucket-\w+/(?:data|changelog)-[^/]*{_UUID}-\d+\.\w+",
    "DuckLake": rf"ducklake-{_UUID}(?:-delete)?\.\w+",
    # Hive pads write ids to seven digits, unlike a directory such as delta_20260301_20260302.
    "Hive ACID": r"(?:base|(?:delete_)?delta_\d{7})_\d{7}(?:_\d{4})?(?:_v\d+)?/[^/]+"
    r"|(?:base|(?:delete_)?delta)(?:_v?\d+)+/(?:bucket_\d{5}[_\d]*|_orc_acid_\w+|_metadata_acid)",
}
_ANY_SIGNATURE = "/(?:" + "|".join(f"({regex})" for regex in _SIGNATURES.values()) + r")\z"
_LOG_DIRECTORIES = "_delta_log", "_spark_metadata", ".hoodie", "metadata", "snapshot"
_EXPORT_HINT = "export it as plain Parquet first"
# These features do not change how a live file is read, unless one of the last three is in use.
_DELTA_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
_DELTA_FEATURES |= {"deletionVectors", "columnMapping", "variantType"}


class LakeTable(NamedTuple):
    directory: str
    format: str

    def contains(self, path: str) -> bool:
        return path.startswith(self.directory + "/")


class LiveFile(NamedTuple):
    path: str
    size: int = 0
    partitions: tuple[tuple[str, str | None], ...] = ()
    table_schema: bytes = b""


class TableCatalog:
    """Caches logs for one listing, so that all patterns see one version of each table.

    Paths are URLs or absolute.
    """

    def __init__(self) -> None:
        self.resolve_path = functools.cache(self._resolve_path)
        self._find_enclosing_tables = functools.cache(self._probe_ancestors)
        self._read_delta_files = functools.cache(_read_delta_files)

    def _resolve_path(self, path: str) -> str:
        """Like `os.path.realpath`, but examines each directory only once."""
        directory, _, name = path.rpartition("/")
        if is_remote(path) or not directory or name in ("", ".", "..") or os.path.islink(path):
            return path if is_remote(path) else os.path.realpath(path)
        return f"{self.resolve_path(directory).rstrip('/')}/{name}"

    def find_tables(self, prefix: str, scanned: Collection[str] = ()) -> set[LakeTable]:
        """Returns the tables above `prefix`, and those that the paths `scanned` below it belong to.

        A remote scan includes every log. A local one does not enter hidden directories, and may
        have only some entries of a directory, unless it has that directory with a final "/".
        """
        directories = {prefix.rpartition("/")[0]}
        for path in () if is_remote(prefix) else scanned:
            directory, _, name = path.rstrip("/").rpartition("/")
            if name in _LOG_DIRECTORIES or directory + "/" not in scanned:
                directories.add(directory)
        tables = set(filter(None, map(_match_signature, (prefix, *scanned))))
        return tables.union(*map(self._find_enclosing_tables, directories))

    def _probe_ancestors(self, directory: str) -> set[LakeTable]:
        if not directory or directory.endswith("/"):
            return set()
        tables = set(self._find_enclosing_tables(directory.rpartition("/")[0]))
        for log in _LOG_DIRECTORIES:
            # The credentials may allow only the input itself, and not the directories above it.
            with contextlib.suppress(PermissionError):
                matches = (_match_signature(x) for x, _ in _scan_directory(f"{directory}/{log}/"))
                own_tables = (x for x in matches if x and x.directory == directory)
                tables.update(itertools.islice(own_tables, 1))
        return tables

    def read_live_files(self, table: LakeTable, listed_paths: Collection[str]) -> list[LiveFile]:
        """Returns the files of the table's current version, or raises InputError."""
        subject = f"{table.directory}: this is a table in {table.format} format"
        if table.format == "Delta":
            return self._read_delta_files(table.directory, subject)
        if table.format != "Spark streaming":
            raise InputError(f"{subject}, whose files may hold deleted rows: {_EXPORT_HINT}")
        # The log has absolute URIs, which a copy invalidates. File names contain a UUID.
        names = set(_read_spark_file_names(table.directory))
        return [LiveFile(path) for path in listed_paths if path.rpartition("/")[2] in names]

    def find_unverified_files(self, paths: list[str]) -> Iterator[tuple[str, LakeTable]]:
        """Yields the files that no log confirms as live, if `paths` has several of one table."""
        for table in {table for path in paths for table in self.find_tables(path)}:
            if len(inside := set(filter(table.contains, paths))) > 1:
                with contextlib.suppress(InputError):
                    inside -= {file.path for file in self.read_live_files(table, inside)}
                yield from ((path, table) for path in inside)

    def reject_links_into_tables(self, paths: list[str], known_tables: set[LakeTable]) -> None:
        """A symbolic link to part of a table would hide the log above that part."""
        for path in paths:
            is_link = (target := self.resolve_path(path)) != path
            if is_link and not any(table.contains(path) for table in known_tables):
                for table in self.find_tables(target):
                    raise InputError(
                        f"{path}: this is a link into a table in {table.format} format, whose "
                        f"files may hold deleted rows: name the table's path, {table.directory}"
                    )


def _match_signature(path: str) -> LakeTable | None:
    match = re.search(_ANY_SIGNATURE, path)
    return match and LakeTable(path[: match.start()], list(_SIGNATURES)[(match.lastindex or 0) - 1])


def _scan_directory(prefix: str) -> Iterator[tuple[str, FileStat]]:
    if is_remote(prefix):
        yield from get_filesystem(prefix).scan(prefix, recursive=False)
    elif os.access(prefix, os.F_OK):
        with os.scandir(prefix) as entries:
            yield from ((entry.path, FileStat(0, "")) for entry in entries if entry.is_file())


def _read_spark_file_names(directory: str) -> Iterator[str]:
    """Reads the log of a Structured Streaming file sink, from its last compaction."""
    batches = {
        int(match[1]): (path, stat)
        for path, stat in _scan_directory(f"{directory}/_spark_metadata/")
        if (match := re.search(r"/(\d+)(\.compact)?\z", path))
    }
    first_id = max((x for x in batches if batches[x][0].endswith(".compact")), default=0)
    for expected_id, batch_id in enumerate(sorted(x for x in batches if x >= first_id), first_id):
        path, stat = batches[batch_id]
        with open_version(path, *stat) as file:
            version, *lines = file.read().splitlines() or [b""]
        if version != b"v1" or batch_id != expected_id:
            raise InputError(f"{path}: expected batch {expected_id} of a version 1 Spark log")
        for entry in map(json.loads, filter(bytes.strip, lines)):
            yield unquote(entry.get("path", "")).rpartition("/")[2]


def _read_delta_files(directory: str, subject: str) -> list[LiveFile]:
    """deltalake reads a local copy of a remote log, so that it needs no credentials of its own."""
    with tempfile.TemporaryDirectory() as copy:
        root = Path(copy if is_remote(directory) else directory)
        if is_remote(directory):
            _download_delta_log(f"{directory}/_delta_log/", root / "_delta_log")
        try:
            table = require("deltalake", "delta", "reading it").DeltaTable(root)
            features = set(table.protocol().reader_features or ())
            if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
                raise ValueError("column mapping is not supported")
            if unknown_features := sorted(features - _DELTA_FEATURES):
                raise ValueError(f"{', '.join(unknown_features)} is not supported")
            if "deletionVectors" in features and len(pa.table(table.deletion_vectors())):
                raise ValueError("deletion vectors are not supported")
            return list(_iterate_delta_files(table, directory, root / "_delta_log"))
        except Exception as error:  # The errors of deltalake have no common base class.
            cause = " ".join(str(error).split())[:300].replace(copy, directory)
            raise InputError(f"{subject} that cannot be read ({cause}): {_EXPORT_HINT}") from None


def _select_current_log_files(names: Collection[str]) -> list[str]:
    names = sorted(
        x for x in names if re.fullmatch(r"(\d{20}\.|_sidecars/)[\w.-]*(json|parquet)", x)
    )
    first = max((x[:20] for x in names if x[20:] == ".checkpoint.parquet"), default="")
    return [name for name in names if name >= first]


def _download_delta_log(prefix: str, destination: Path) -> None:
    stats = {path.removeprefix(prefix): stat for path, stat in get_filesystem(prefix).scan(prefix)}
    (destination / "_sidecars").mkdir(parents=True)

    def download_file(name: str) -> None:
        with open_version(prefix + name, *stats[name]) as source:
            (destination / name).write_bytes(source.read())

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(download_file, _select_current_log_files(stats)))


def _iterate_delta_files(table: Any, directory: str, log: Path) -> Iterator[LiveFile]:
    if not len(actions := pa.table(table.get_add_actions(flatten=True))):
        return
    schema, names = pa.schema(table.schema().to_arrow()), table.metadata().partition_columns
    columns = [to_text(to_plain(actions[f"partition.{name}"])).to_pylist() for name in names]
    zoned_names = [name for name in names if getattr(schema.field(name).type, "tz", None)]
    raw_partitions = dict(_read_raw_partitions(log)) if zoned_names else {}
    paths, sizes = map(unquote, actions["path"].to_pylist()), actions["size_bytes"].to_pylist()
    table_schema = schema.serialize().to_pybytes()
    for path, size, *values in zip(paths, sizes, *columns, strict=True):
        partitions = dict(zip(names, values, strict=True))
        for name in zoned_names:
            # Spark writes such a value in its session's zone, and deltalake assumes UTC. Without
            # the Z, it is read in --timezone like any other naive timestamp.
            if re.fullmatch(r"[\d-]+[ T][\d:.]+", raw_partitions[path].get(name) or ""):
                partitions[name] = partitions[name].removesuffix("Z")
        path = re.sub("^file:(//)?", "", normalize_url(path))
        path = path if is_remote(path) or path.startswith("/") else f"{directory}/{path}"
        yield LiveFile(path, size, tuple(partitions.items()), table_schema)


def _read_raw_partitions(log: Path) -> Iterator[tuple[str, dict[str, str | None]]]:
    """Yields each added file's partition values as the log spells them, which deltalake hides."""
    import pyarrow.parquet as pq

    for name in _select_current_log_files([str(x.relative_to(log)) for x in log.rglob("*")]):
        if name.endswith(".json"):
            actions = map(json.loads, filter(bytes.strip, (log / name).read_bytes().splitlines()))
        else:
            actions = (
                pq.ParquetFile(log / name).read(["add.path", "add.partitionValues"]).to_pylist()
            )
        for add in filter(None, (action.get("add") for action in actions)):
            yield unquote(add["path"]), dict(add["partitionValues"])
