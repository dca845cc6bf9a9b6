"""Expands paths, globs and directories to the files that a count reads."""

import atexit
import contextlib
import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from cvm_beam.io.errors import InputError
from cvm_beam.io.filesystem import get_filesystem, is_remote, normalize_url, wrap_read_errors
from cvm_beam.io.stores import FileStat
from cvm_beam.io.table_logs import LakeTable, TableCatalog

_WILDCARD = re.compile(r"[*?\[]")
_HIDDEN_NAME = re.compile(
    r"(?<![^/])(?:(?:\.|beam-temp-)[^/]*|_[^=/]*"
    r"|[^/]*(?:\._COPYING_|\.crc|_\$folder\$|\.[0-9a-f]{32}\.tmp))(?![^/])"
)


class InputFile(NamedTuple):
    """A file to read.

    Attributes:
        version: The only version that may be read, or "" for any.
        label: Its name in messages, if `path` is a temporary copy.
        pattern: The path, glob or directory that matched it.
        logged_partitions: The partition values that its table's log records.
        table_schema: That table's Arrow schema, serialized. An older file may lack some fields.
        unverified_table: The table that it belongs to, if no log confirms that it is live.
    """

    path: str
    size: int
    version: str = ""
    label: str = ""
    pattern: str = ""
    logged_partitions: tuple[tuple[str, str | None], ...] = ()
    table_schema: bytes = b""
    unverified_table: LakeTable | None = None

    @property
    def name(self) -> str:
        return self.label or self.path

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that its `name=value` directories and its table's log define."""
        return {
            unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for name, value in re.findall("(?<![^/])([^/=]+)=([^/]*)/", self.path)
        } | dict(self.logged_partitions)


class Listing(NamedTuple):
    """`skipped` has the paths that a directory or glob excludes. A directory is one entry."""

    files: list[InputFile]
    skipped: list[str]


type Inputs = str | os.PathLike[str] | Iterable[str | os.PathLike[str] | InputFile]


def is_partition(directory: str) -> bool:
    return directory.rstrip("/").rpartition("/")[2].find("=") > 0


def list_inputs(patterns: Inputs) -> Listing:
    """Lists each matching file once. Raises InputError if a pattern matches nothing."""
    patterns = [patterns] if isinstance(patterns, str | os.PathLike) else patterns
    catalog, files, skipped = TableCatalog(), dict[str, InputFile](), dict[str, str]()
    for pattern in dict.fromkeys(x if isinstance(x, InputFile) else os.fspath(x) for x in patterns):
        if isinstance(pattern, InputFile):
            files.setdefault(catalog.resolve_path(pattern.path), pattern)
            continue
        with wrap_read_errors(pattern):
            listing = _list_pattern(pattern, catalog)
        for file in listing.files:
            files.setdefault(catalog.resolve_path(file.path), file._replace(pattern=pattern))
        skipped |= {catalog.resolve_path(path): path for path in listing.skipped}
    # A shell expands an unquoted glob to explicit paths, which bypass a table's log.
    if len(explicit_paths := [x for x, file in files.items() if file.path == file.pattern]) > 1:
        with wrap_read_errors(explicit_paths[0]):
            for path, table in catalog.find_unverified_files(explicit_paths):
                files[path] = files[path]._replace(unverified_table=table)
    return Listing(list(files.values()), [x for key, x in skipped.items() if key not in files])


def list_files(patterns: Inputs) -> list[InputFile]:
    return list_inputs(patterns).files


def _list_pattern(pattern: str, catalog: TableCatalog) -> Listing:
    path = normalize_url(pattern.removeprefix("file://"))
    if not is_remote(path):
        path = re.sub("//+", "/", path if os.path.exists(path) else os.path.expanduser(path))
    if file := _get_remote_file(path) if is_remote(path) else _get_local_file(path):
        return Listing([file], [])
    path_glob = _Glob(path)
    stats = path_glob.scan()
    listing = path_glob.select_files(stats)
    tables = catalog.find_tables(_to_absolute(path_glob.prefix), set(map(_to_absolute, stats)))
    if not listing.files and path_glob.wildcards:
        raise ValueError("no file matches")
    if not (listing.files or _is_directory(path_glob.prefix)):
        raise ValueError("no such file")
    if not (listing.files or tables):
        raise ValueError("no files in this directory")
    catalog.reject_links_into_tables([_to_absolute(file.path) for file in listing.files], tables)
    path_glob.prefix = _to_absolute(path_glob.prefix)
    for table in sorted(tables):
        listing = _apply_table_log(listing, table, path_glob, catalog)
    return listing


def _get_local_file(path: str) -> InputFile | None:
    if path != "-" and os.path.isfile(path):
        return InputFile(path, os.path.getsize(path))
    if path != "-" and (os.path.isdir(path) or not os.path.exists(path)):
        return None
    # A pipe is copied, because both the column check and the count read it.
    with tempfile.NamedTemporaryFile(prefix="cvm-beam-input-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe:
            shutil.copyfileobj(pipe, copy, 1 << 20)
        return InputFile(copy.name, copy.tell(), label="standard input" if path == "-" else path)


def _get_remote_file(path: str) -> InputFile | None:
    try:
        stat = None if path.endswith("/") or "*" in path else get_filesystem(path).stat(path)
    except PermissionError:
        # A policy on the prefix "logs/" denies a request for the key "logs".
        if _WILDCARD.search(path) or _is_directory(path + "/"):
            return None
        raise
    # Some tools mark a directory with an empty object of the same name.
    return InputFile(path, *stat) if stat and (stat.size or not _is_directory(path + "/")) else None


def _is_directory(prefix: str) -> bool:
    return any(get_filesystem(prefix).scan(prefix)) if is_remote(prefix) else os.path.isdir(prefix)


def _to_absolute(path: str) -> str:
    if is_remote(path) or (path.startswith("/") and "/." not in path):
        return path
    return os.path.abspath(path) + "/" * (path[-1:] in ("", "/"))


class _Glob:
    """A literal `prefix` and the `wildcards` after it. A directory's prefix ends in "/"."""

    def __init__(self, path: str) -> None:
        literal_end = 0  # An existing directory such as export[1] is not a character class.
        for slash in re.finditer("/", (path.rstrip("/") + "/").partition("*")[0]):
            directory = path[: slash.start()] + "/"
            if _WILDCARD.search(directory, literal_end) and _is_directory(directory):
                literal_end = slash.end()
        self.prefix, self.wildcards = path.rstrip("/") + "/", ""
        if wildcard := _WILDCARD.search(path, literal_end):
            self.prefix, wildcards = path[: wildcard.start()], path[wildcard.start() :]
            # In Python's glob, ** crosses directories only if it is a whole path component.
            component_start = "^|/" if self.prefix[-1:] in ("", "/") else "/"
            self.wildcards = re.sub(rf"({component_start})\*\*(?=[^/])", r"\1**/*", wildcards)
        if re.fullmatch(r"(s3|gs)://[^/]*", self.prefix):
            raise ValueError("a bucket name cannot contain a wildcard: name each bucket")

    @property
    def _text(self) -> str:
        return glob.escape(self.prefix) + self.wildcards

    def compile(self) -> re.Pattern[str]:
        """The group `descendant` is the rest of a path below the directory that `matched`."""
        regex = glob.translate(
            self._text.rstrip("/"), recursive=True, include_hidden=True, seps="/"
        )
        is_optional = not self.wildcards.endswith("/") or self.wildcards.endswith("**/")
        regex = regex.removesuffix(r"\z")
        return re.compile(f"(?s)(?P<matched>{regex})(?P<descendant>/.*){'?' * is_optional}")

    def find_hidden_ancestor(self, path: str) -> str | None:
        """Returns `path` up to its first hidden component that the pattern does not spell out."""
        for name in _HIDDEN_NAME.finditer(path):
            if not any(fnmatchcase(name[0], x) for x in _HIDDEN_NAME.findall(self._text)):
                return path[: name.end()]
        return None

    def scan(self) -> dict[str, FileStat]:
        """Returns all that may match. A directory ends in "/", and a hidden one is not entered."""
        if is_remote(self.prefix):
            stats = dict(sorted(get_filesystem(self.prefix).scan(self.prefix)))
            parents = {path[: slash.start()] for path in stats for slash in re.finditer("/", path)}
            return {x: stat for x, stat in stats.items() if stat.size or x not in parents}
        stats = {}
        pending = sorted(
            (x.rstrip("/") for x in glob.glob(self._text, recursive=True)), reverse=True
        )
        while pending:
            if self.find_hidden_ancestor((path := pending.pop()).rpartition("/")[2]):
                stats[path] = FileStat(0, "")
            elif not os.path.isdir(path or "/"):
                stats[path] = FileStat(os.path.getsize(path), "")
            elif path + "/" not in stats:
                stats[path + "/"] = FileStat(0, "")
                pending += sorted((f"{path}/{x}" for x in os.listdir(path or "/")), reverse=True)
        return stats

    def select_files(self, stats: dict[str, FileStat]) -> Listing:
        matches, files, skipped = [], [], list[str]()
        for match in filter(None, map(self.compile().fullmatch, stats)):
            if hidden_path := self.find_hidden_ancestor(match[0]):
                skipped.append(hidden_path)
            elif not match[0].endswith("/"):
                matches.append(match)
        # As in a shell, logs/* means the files there, and not an archive/ directory beside them.
        # An empty object may be a directory marker, so it does not count as a file for this rule.
        has_files = any(not match["descendant"] and stats[match[0]].size for match in matches)
        for match in matches:
            if match["descendant"] and has_files and not is_partition(match["matched"]):
                skipped.append(match["matched"])
            else:
                files.append(InputFile(match[0], *stats[match[0]]))
        return Listing(files, skipped)


def _apply_table_log(
    listing: Listing, table: LakeTable, path_glob: _Glob, catalog: TableCatalog
) -> Listing:
    """Replaces the files listed inside `table` with its live files that match the pattern."""
    listed = {_to_absolute(file.path): file for file in listing.files}
    inside = {path: file for path, file in listed.items() if table.contains(path)}
    is_excluded = path_glob.wildcards or path_glob.find_hidden_ancestor(table.directory)
    if is_excluded and not (inside or table.contains(path_glob.prefix)):
        return listing
    subdirectory, slash, _ = path_glob.prefix.removeprefix(table.directory + "/").partition("/")
    if slash and _HIDDEN_NAME.fullmatch(subdirectory):
        raise ValueError(f"this directory holds no rows: name {table.directory}")
    files = [file for path, file in listed.items() if path not in inside]
    # The log is matched against the pattern, because a commit may be newer than the listing.
    is_match = path_glob.compile().fullmatch
    for path, size, partitions, schema in catalog.read_live_files(table, inside):
        if is_match(table.directory) or is_match(path):
            file = inside.pop(path, InputFile(path, size))
            files.append(file._replace(logged_partitions=partitions, table_schema=schema))
        elif not table.contains(path):
            raise InputError(f"{table.directory}: the table has external files: name its directory")
    return Listing(files, [*listing.skipped, *(file.path for file in inside.values())])
