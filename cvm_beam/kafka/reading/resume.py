"""The resume state in a group's commits, with the settings that it fixes. See docs/formats.md."""

import datetime
import hashlib
import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cvm_beam.io.fields import Fields
from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka.clients.base import Commit
from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.reading.continuity import LogMark
from cvm_beam.kafka.reading.window_bounds import TimeRange, merge_ranges
from cvm_beam.query import QueryPlan
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.sketch.options import DEFAULT_SEED
from cvm_beam.windows.iso_format import format_iso

type Settings = tuple[tuple[str, str], ...]

VERSION = 4
# Event Hubs allows 1,024 bytes, and a client may append a NUL.
MAX_METADATA_BYTES = 1023
_MARK = "cvm-beam"
_TIMES = "emitted", "closing", "since", "watermark", "legacy_ids"
_FIELDS: dict[int, tuple[str, ...]] = {
    1: ("resume", "read", "emitted", "closing", "windows", "time")
}
_FIELDS[2] = (*_FIELDS[1], "others", "since", "counted", "log", "topics", "job")
_FIELDS[3] = (*_FIELDS[2], "ahead", "checkpoint")
_FIELDS[4] = (*_FIELDS[3], "watermark", "ranges", "legacy_ids", "unfinished")
_MAX_LENGTH = 100
_DEFAULTS = {
    "ids": "text",
    "algorithm": "dond",
    "scores": "hash",
    "seed": "the default",
    "time": "the record's own",
}


class Job(NamedTuple):
    """A running job. It `started` at a time in microseconds. Its heartbeat is in seconds."""

    host: str
    pid: int
    started: int
    beat: int

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


@dataclass(frozen=True)
class ResumeState:
    """What one partition's commit records. Times are microseconds.

    Attributes:
        resume: The oldest offset that a window ending after `emitted` needs from the topic.
        read: The offset up to which records had been processed.
        emitted: The rows of the windows that end by this time need no record before `read`.
        closing: Windows that end by this time may have been written.
        windows: The name of the read's windows, and
        time: its time field; neither may change.
        others: The further windows that the pipeline kept records in.
        since: The group has never read the events before this time.
        counted: The other settings that may not change; None in version 1.
        log: Which log was read.
        topics: Digests of the names of some topics that were committed with this one.
        job: The writer of this commit, unless it has shut down.
        ahead: An offset before `resume` from which a restart reads if the topic still has it. It
            restores the closed windows that take corrections, and events dated in the future.
        checkpoint: The file in the state directory that holds what was read before `resume`.
        watermark: The event time from which closed windows expire.
        ranges: The closed windows that have records before `resume`. A restart can correct those
            whose offset it reads again.
        legacy_ids: Events before this time keep id rule 1. None if the state is older than rule 2.
        unfinished: Whether a bounded read ended with windows that were incomplete.
    """

    resume: int
    read: int
    emitted: int
    closing: int
    windows: str | None
    time: str | None
    others: tuple[str, ...] = ()
    since: int = MIN_WATERMARK
    counted: dict[str, str] | None = None
    log: LogMark = LogMark()  # noqa: RUF009
    topics: tuple[str, ...] = ()
    job: Job | None = None
    ahead: int | None = None
    checkpoint: str | None = None
    watermark: int = MIN_WATERMARK
    ranges: tuple[TimeRange, ...] = ()
    legacy_ids: int | None = None
    unfinished: bool = False

    def encode(self) -> str:
        """Replaces texts by digests, and merges ranges, if that is needed to fit in a commit."""
        if len(text := self._to_json()) <= MAX_METADATA_BYTES:
            return text
        counted = {name: shorten_text(value) for name, value in (self.counted or {}).items()}
        others, time = tuple(map(shorten_text, self.others)), self.time and shorten_text(self.time)
        state = replace(self, time=time, others=others, counted=counted)
        if len(text := state._to_json()) <= MAX_METADATA_BYTES:
            return text
        return replace(state, ranges=merge_ranges(self.ranges, 1))._to_json()

    @classmethod
    def decode(cls, metadata: str) -> ResumeState | None:
        """Returns None for another program's metadata."""
        if not metadata.startswith(f'{{"{_MARK}":'):
            return None
        try:
            fields = json.loads(metadata.rstrip("\0"))
            if (version := fields.pop(_MARK)) not in _FIELDS:
                cause = f"is of version {version!r}, and this cvm-beam reads {VERSION}; upgrade, or"
                raise KafkaError(f"the group's resume state {cause} use a new group")
            state = cls(**{name: _parse_field(name, x) for name, x in fields.items()})
            if set(fields) == set(_FIELDS[version]) and state._is_valid():
                return state if version == VERSION else state.assume_closed_windows_written()
        except ValueError, TypeError, KeyError, AttributeError, RecursionError:
            pass
        raise KafkaError("the group's resume state is corrupt; use a new group")

    def assume_closed_windows_written(self) -> ResumeState:
        """For a job that did not track them, so that any closed window may have had a row."""
        ranges = (TimeRange(MIN_WATERMARK, self.emitted),) if self.emitted > MIN_WATERMARK else ()
        return replace(self, ranges=ranges, watermark=self.emitted)

    def _to_json(self) -> str:
        values = {name: getattr(self, name) for name in _FIELDS[VERSION]}
        fields = {name: None if value == MIN_WATERMARK else value for name, value in values.items()}
        return json.dumps({_MARK: VERSION, **fields}, separators=(",", ":"))

    def _is_valid(self) -> bool:
        job, counted = self.job or Job("", 1, 0, 0), self.counted or {}
        numbers = [self.resume, self.read, self.ahead or 0, *self.log[1:], *job[1:]]
        numbers += [getattr(self, name) or 0 for name in _TIMES] + [*itertools.chain(*self.ranges)]
        texts = [self.windows or "", self.time or "", self.checkpoint or "", self.log.topic_id]
        texts += [job.host, *self.others, *self.topics, *counted.values()]
        return (
            all(type(x) is int and MIN_WATERMARK <= x <= MAX_WATERMARK for x in numbers)
            and all(isinstance(text, str) for text in texts)
            and 0 <= (self.ahead or 0) <= self.resume <= self.read
            and self.emitted <= self.closing
            and max(self.closing, self.since, self.watermark) < MAX_WATERMARK
            and job.pid > 0
        )


def _parse_field(name: str, value: Any) -> Any:
    if name in _TIMES:
        return MIN_WATERMARK if value is None else value
    if name == "log":
        return LogMark._make(value)
    if name == "job":
        return value and Job._make(value)
    if name == "ranges":
        return tuple(map(TimeRange._make, value))
    return tuple(value) if isinstance(value, list) else value


def decode_states(commits: Mapping[Partition, Commit]) -> dict[Partition, ResumeState]:
    return {p: state for p, x in commits.items() if (state := ResumeState.decode(x.metadata))}


def describe_read(fields: Fields | None, read_committed: bool) -> Settings:
    """Returns the settings that determine which window a record is in, if any."""
    parts: dict[str, Any] = {"read_uncommitted": not read_committed}
    if fields is not None and fields.event_time is not None:
        parts["timezone"] = fields.timezone != "UTC" and fields.timezone
        parts |= {"time_format": fields.time_format, "dst": fields.dst}
    return _remove_defaults(parts)


def describe_count(plan: QueryPlan) -> Settings:
    """The size is omitted: a replay recounts its windows, and rows of any size merge."""
    parts, options = json.loads(plan.description), plan.settings.options
    for name in ("time", "windows"):  # The resume state has separate fields for these.
        parts.pop(name, None)
    parts |= {
        "algorithm": options.algorithm.name,
        "bits": options.bits,
        "scores": options.random and "random",
        # Sixteen bits distinguish seeds without revealing one.
        "seed": options.hash_seed != DEFAULT_SEED and f"#{get_digest(str(options.hash_seed))[:4]}",
    }
    return _remove_defaults(parts)


def compare_settings(
    stored: Mapping[str, str | None], current: Mapping[str, str | None]
) -> tuple[str, str] | None:
    """Returns the stored and the current values of the settings that differ, as two phrases."""
    names = sorted({*stored, *current})
    if not (changed := [x for x in names if not is_same_text(stored.get(x), current.get(x))]):
        return None
    before, after = (
        " and ".join(f"{name} ({_format_value(name, values.get(name))})" for name in changed)
        for values in (stored, current)
    )
    return before, after


def shorten_text(text: str) -> str:
    """Returns the text or, if that is shorter, its digest. `is_same_text` accepts either."""
    digest = f"#{get_digest(text)}"
    return digest if len(json.dumps(text)) > len(digest) + 2 else text


def is_same_text(stored: str | None, current: str | None) -> bool:
    return stored == current or (current is not None and stored == shorten_text(current))


def get_digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:8]


def format_duration(micros: int) -> str:
    for unit, seconds in ("d", 86_400), ("h", 3600), ("m", 60):
        if micros % (seconds * SECOND) == 0:
            return f"{micros // (seconds * SECOND)}{unit}"
    return f"{datetime.timedelta(microseconds=micros).total_seconds():g}s"


def format_windows(name: str) -> str:
    """`name` is that of a WindowBounds."""
    try:
        start, end, following, _, *growing = name.split("/")
        text = format_duration(int(end) - int(start))
        if growing:
            text += f" growing by {format_duration(int(growing[-1]) - int(start))}"
        elif following != end:
            text += f" every {format_duration(int(following) - int(start))}"
        return f"{text}, as from {format_iso(int(start))}"
    except ValueError, OverflowError:
        return name


def _format_value(name: str, text: str | None) -> str:
    if text is None:
        return _DEFAULTS.get(name, "none")
    if name == "windows":
        chains = (chain.split(">") for chain in text.split(";"))
        return "; ".join(", then ".join(map(format_windows, chain)) for chain in chains)
    return f"a private one, {text}" if name == "seed" else text


def _remove_defaults(parts: Mapping[str, Any]) -> Settings:
    texts = {name: _to_text(part) for name, part in parts.items() if part}
    return tuple(sorted((n, text) for n, text in texts.items() if text != _DEFAULTS.get(n)))


def _to_text(part: Any) -> str:
    text = part if isinstance(part, str) else json.dumps(part, sort_keys=True, ensure_ascii=False)
    if len(json.dumps(text)) <= _MAX_LENGTH:
        return text
    return f"{json.dumps(text)[1 : _MAX_LENGTH - 20]}... #{get_digest(text)}"
