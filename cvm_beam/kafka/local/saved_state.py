"""Keeps a counter's open windows in a directory, in step with the commits of its group.

A save writes the new segments and then a checkpoint, and never changes a file. The commit that
follows names the checkpoint, and only then are older files deleted. So after a crash at any moment
the checkpoint that the group names is whole. docs/formats.md describes the files.
"""

import contextlib
import json
import logging
import os
import re
import uuid
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cvm_beam.engine.blocks import BlockFormat
from cvm_beam.engine.hashed_as import LEGACY_BIT
from cvm_beam.io import filesystem
from cvm_beam.kafka.clients.base import Commit
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.local.counter import WindowCounter
from cvm_beam.kafka.local.windowing import Segment
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.reading.resume import ResumeState, compare_settings, decode_states
from cvm_beam.results.output_files import open_atomic, open_existing
from cvm_beam.runners.live.feed import MIN_WATERMARK

VERSION = 1
_MARK = "cvm-beam-state"
# A save's number, the job that wrote the file, and its kind. No other file is ever deleted.
_FILE_NAME = re.compile(
    r"\d{12}-[0-9a-f]{8}(\.checkpoint|-\d+\.sketches)(\.tmp)?|\.cvm-beam-\w+\.tmp"
)
_RESTORE = "restore the directory, or use a new group and an empty directory"
_LOG = logging.getLogger(__name__)


class SavedState:
    """Call `select_checkpoint` at launch, and then `save` and `delete_unused` within `open`.

    A checkpoint is kept as its JSON object. It has all that a restart needs, even if Kafka has
    forgotten the group.

    Attributes:
        recent_times: The times of each partition's last messages in the selected checkpoint.
    """

    def __init__(self, path: str, group: str, counter: WindowCounter) -> None:
        self._path, self._group, self.counter = path, group, counter
        self._prefix = filesystem.normalize_url(path).removeprefix("file://").rstrip("/") + "/"
        self._store = (
            filesystem.get_filesystem(self._prefix) if filesystem.is_remote(path) else None
        )
        # These settings decide what a sketch holds. The others are in each resume state.
        options = counter.spec.options
        self._sketch = {x: str(getattr(options, x)) for x in ("size", "keep_values", "compact")}
        self._writer, self._name = uuid.uuid4().hex[:8], ""
        self._known_files: set[str] = set()
        self._checkpoint: dict[str, Any] = {}
        self.recent_times: dict[Partition, tuple[int, ...]] = {}

    def select_checkpoint(
        self, partitions: Collection[Partition], commits: dict[Partition, Commit]
    ) -> dict[Partition, ResumeState]:
        """Returns the resume states that match the saved sketches, if there are any."""
        states = decode_states(commits)
        committed = max((x.checkpoint for x in states.values() if x.checkpoint), default="")
        with self._wrap_io_errors("cannot be opened"), self._lock():
            self._known_files = self._list_files()
            if not (names := _filter_checkpoints(self._known_files)):
                if committed:
                    raise self._create_error("is missing or empty, but the group used one")
                return {}
            self._name = committed if committed in names else max(names)
            saved = self._read_checkpoint(partitions)
        # With no name, the job crashed before its first commit, or the group has moved on since.
        has_moved_on = any(
            (states[p].read if p in states else commit.offset)
            > (saved[p].read if p in saved else 0)
            or (p not in states and _parse_number(self._name) > 1)
            for p, commit in commits.items()
        )
        if _parse_number(self._name) < _parse_number(committed) if committed else has_moved_on:
            cause = f"is older than the commits of the group {self._group!r}"
            raise self._create_error(f"{cause}, so counts would be short")
        if not commits:
            _LOG.info("Kafka has no commits of the group %r, but %s has", self._group, self._path)
        return {partition: saved[partition] for partition in partitions if partition in saved}

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Locks the directory, and restores the counter."""
        with contextlib.ExitStack() as stack:
            with self._wrap_io_errors("cannot be opened"):
                stack.enter_context(self._lock())
                existing = self._check_no_other_writer()
                if self._checkpoint:
                    segments = [self._read_segment(x, existing) for x in self._checkpoint["files"]]
                    written = self._checkpoint["written"]
                    self.counter.restore(segments, MIN_WATERMARK if written is None else written)
            yield

    def save(self, states: Mapping[Partition, ResumeState], recent_times: Any) -> str:
        """Returns the name of a checkpoint that holds all that the counter has been given."""
        counter, state = self.counter, next(iter(states.values()))
        counter.flush()
        # If corrections are pending, a restart writes all the rows that could need one.
        written = state.emitted if counter.has_corrections else min(counter.written, state.closing)
        checkpoint = {
            "group": self._group,
            "sketch": self._sketch | {"id_types": str(counter.spec.id_types)},
            "written": None if written == MIN_WATERMARK else written,
            "partitions": [
                {"topic": p.topic, "partition": p.number, "recent": list(recent_times[p])}
                | {"state": json.loads(states[p].encode())}
                for p in sorted(states)
            ],
            "files": [segment.file for segment in counter.segments],
        }
        if checkpoint != self._checkpoint:
            hint = "it still holds all that was committed, so fix that and run again"
            with self._wrap_io_errors("cannot be written", hint):
                self._write_checkpoint(checkpoint)
        return self._name

    def delete_unused(self) -> None:
        """To be called once the group's commits name the last checkpoint."""
        unused = self._known_files - {self._name, *(x["name"] for x in self._checkpoint["files"])}
        with self._wrap_io_errors("cannot have its old files deleted"):
            self._delete(unused)

    def _write_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        existing, counter = self._check_no_other_writer(), self.counter
        number = 1 + max(map(_parse_number, _filter_checkpoints(self._known_files)), default=0)
        stem = f"{number:012}-{self._writer}"
        blocks = BlockFormat(counter.spec, counter.spec.totals, counter.has_sessions)
        try:
            for index, segment in enumerate(counter.segments):
                if segment.file is None or segment.file["name"] not in existing:
                    name, data = f"{stem}-{index}.sketches", blocks.encode(segment.groups)
                    checkpoint["files"][index] = segment.file = _describe_file(name, data)
                    self._write(name, data)
            body = _to_json_line(checkpoint)
            header = _to_json_line({_MARK: VERSION, "crc32": zlib.crc32(body)})
            self._write(f"{stem}.checkpoint", header + body)
            # A store has no locks. Of two jobs that save at once, at least one sees the other here.
            self._check_no_other_writer()
        except OSError, KafkaError:
            with contextlib.suppress(OSError):
                self._delete({name for name in self._known_files if name.startswith(stem)})
            raise
        self._name, self._checkpoint = f"{stem}.checkpoint", checkpoint

    def _read_checkpoint(self, partitions: Collection[Partition]) -> dict[Partition, ResumeState]:
        header, _, body = self._read(self._name).partition(b"\n")
        try:
            fields = json.loads(header)
            if (version := fields[_MARK]) != VERSION:
                cause = f"is of version {version!r}, and this cvm-beam reads version {VERSION}"
                raise self._create_error(f"has a file that {cause}, {self._name}")
            if fields["crc32"] != zlib.crc32(body):
                raise ValueError("wrong checksum")
            checkpoint = self._checkpoint = json.loads(body)
            saved = {Partition(x["topic"], x["partition"]): x for x in checkpoint["partitions"]}
            self.recent_times = {p: tuple(each["recent"]) for p, each in saved.items()}
            states = decode_states({p: Commit(0, json.dumps(x["state"])) for p, x in saved.items()})
            group, sketch = checkpoint["group"], {x: checkpoint["sketch"][x] for x in self._sketch}
        except ValueError, TypeError, KeyError, RecursionError:
            raise self._create_error(f"has a corrupt file, {self._name}") from None
        if group != self._group or states.keys().isdisjoint(partitions):
            topics = ", ".join(sorted({partition.topic for partition in saved}))
            cause = f"belongs to the group {group!r} on {topics}"
            raise self._create_error(cause, "give each job its own")
        if change := compare_settings(sketch, self._sketch):
            cause = f"has sketches with {change[0]}, and this job has {change[1]}"
            raise self._create_error(cause, _RESTORE.replace("the directory", "those settings"))
        return states

    def _read_segment(self, file: dict[str, Any], existing: set[str]) -> Segment:
        if (name := file["name"]) not in existing:
            raise self._create_error(f"is missing the file {name}")
        if _describe_file(name, data := self._read(name)) != file:
            raise self._create_error(f"has a corrupt file, {name}")
        spec, has_id_types = self.counter.spec, self._checkpoint["sketch"]["id_types"] == "True"
        groups = BlockFormat(spec, spec.totals, self.counter.has_sessions, has_id_types).decode(
            [data]
        )
        if has_id_types == spec.id_types:
            return Segment(groups, file)
        # Rows have gained or lost their sketches. Without a file, the next save rewrites this.
        shape = groups.rows, len(groups.hashes)
        id_types = np.full(shape, LEGACY_BIT * spec.integers_as_text) if spec.id_types else None
        return Segment(groups._replace(id_types=id_types))

    def _check_no_other_writer(self) -> set[str]:
        """Returns the files that exist."""
        if _filter_checkpoints(existing := self._list_files()) - self._known_files:
            raise BlockingIOError
        return existing

    def _list_files(self) -> set[str]:
        if self._store is None:
            return set(filter(_FILE_NAME.fullmatch, os.listdir(self._prefix)))
        names = (x.removeprefix(self._prefix) for x, _ in self._store.scan(self._prefix, False))
        return set(filter(_FILE_NAME.fullmatch, names))

    def _read(self, name: str) -> bytes:
        with open_existing(self._prefix + name) as file:
            return bytes(file.read())

    def _write(self, name: str, data: bytes) -> None:
        """The file appears whole or not at all, and is durable once this returns."""
        self._known_files.add(name)
        try:
            with open_atomic(self._prefix + name) as file:
                file.write(data)
        except ValueError as error:
            raise error.__cause__ or error from None

    def _delete(self, names: set[str]) -> None:
        """Checkpoints go first, so that none names a file that is missing."""
        for some in filter(None, (_filter_checkpoints(names), names - _filter_checkpoints(names))):
            if self._store is not None:
                self._store.delete([self._prefix + name for name in some])
            for name in some if self._store is None else ():
                Path(self._prefix, name).unlink(missing_ok=True)
        self._known_files -= names

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Checks that files can be written. Raises BlockingIOError if another job has the lock."""
        with contextlib.ExitStack() as stack:
            if self._store is not None:
                self._store.check_writable(self._prefix + "probe")
            else:
                os.makedirs(self._prefix, exist_ok=True)
                if not os.access(self._prefix, os.W_OK):
                    raise PermissionError("it cannot be written")
            if self._store is None and os.name == "posix":
                import fcntl

                # The system releases this lock however the process ends.
                stack.callback(os.close, descriptor := os.open(self._prefix, os.O_RDONLY))
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:  # Some network file systems have no locks.
                    if isinstance(error, BlockingIOError):
                        raise
            yield

    @contextlib.contextmanager
    def _wrap_io_errors(self, failure: str, hint: str = "check --state (state=)") -> Iterator[None]:
        try:
            yield
        except BlockingIOError:
            hint = "stop that one first, or give each a group and a directory"
            raise self._create_error("is in use by another job", hint) from None
        except OSError as error:
            raise self._create_error(f"{failure} ({error.strerror or error})", hint) from None

    def _create_error(self, cause: str, hint: str = _RESTORE) -> KafkaError:
        return KafkaError(f"the state directory {self._path} {cause}; {hint}")


def _describe_file(name: str, data: bytes) -> dict[str, Any]:
    return {"name": name, "size": len(data), "crc32": zlib.crc32(data)}


def _to_json_line(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def _filter_checkpoints(names: Collection[str]) -> set[str]:
    return {name for name in names if name.endswith(".checkpoint")}


def _parse_number(name: str) -> int:
    number = name.partition("-")[0]
    return int(number) if number.isdecimal() else 0
