"""The validated options of a read."""

import datetime
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypedDict

from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.message_decoder import MessageDecoder, create_decoder
from cvm_beam.io.timestamps import parse_beam_times
from cvm_beam.io.timezones import DAY, SECOND
from cvm_beam.kafka.clients.base import Consumer
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.reading.resume import Settings, describe_count, describe_read
from cvm_beam.kafka.reading.window_bounds import WindowBounds
from cvm_beam.query import QueryPlan
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from cvm_beam.windows.kinds import SessionGap, Windows
from cvm_beam.windows.lengths import Length, parse_duration

if TYPE_CHECKING:
    from apache_beam.utils.timestamp import Timestamp

type Time = str | int | float | datetime.datetime | Timestamp

DEFAULT_LATENESS = 3600 * SECOND
"""The minimum event time for which a closed window takes corrections by default."""
_NAMED_STARTS = ("earliest", "latest", "committed")
_DECODER_KEYWORDS = "avro_schema", "schema_registry", "protobuf_descriptor", "protobuf_message"
_LATENESS = "--allowed-lateness (allowed_lateness=)"


class TopicKeywords(TypedDict, total=False):
    """The keywords that `ReadFromKafka` and `CountTopic` share."""

    pattern: str | None
    format: str | None
    avro_schema: Any
    schema_registry: Any
    protobuf_descriptor: str | os.PathLike[str] | bytes | None
    protobuf_message: str | None
    start: Time
    end: Time | None
    group: str | None
    max_delay: float
    idle_timeout: float | None
    read_committed: bool
    config: Mapping[str, Any] | None
    client: str
    connect_at_launch: bool
    metrics_port: int | None
    metrics_host: str
    strict: bool


class Clock:
    """The time source of a read, which a test can replace."""

    monotonic, sleep = staticmethod(time.monotonic), staticmethod(time.sleep)

    def now(self) -> int:
        """Returns the wall clock, in microseconds since 1970."""
        return time.time_ns() // 1000


@dataclass(frozen=True)
class ReadOptions:
    """Picklable. `idle_timeout` and `early` are in seconds, and other times in microseconds.

    Attributes:
        fields: What to take from the payloads, or None if they are not parsed.
        decoder_options: The other arguments of `create_decoder`, which runs on the worker.
        time_column: The name that tables give the event time; None for a read of records.
        counted: The settings that the resume state records, and that may not change.
        measured: The columns of each measure, if the read has a query.
        lateness: For how long a closed window takes records.
        skips_bad_records: Whether an unreadable message is set aside. If not, it is an error.
        skips_late_records: Likewise for a record whose window can no longer be corrected.
        strict: Whether every warning about the input is an error.
    """

    connection: Connection
    topics: tuple[str, ...]
    fields: Fields | None
    decoder_options: dict[str, Any] = field(repr=False)
    time_column: str | None
    bounds: WindowBounds | None
    start: str | int
    bounded: bool
    end_time: int | None
    max_delay: int
    has_default_idle_timeout: bool
    counted: Settings
    metrics_address: tuple[str, int] | None
    pattern: str | None = None
    group: str | None = None
    read_committed: bool = True
    idle_timeout: float | None = 30
    strict: bool = False
    connect_at_launch: bool = True
    clock: Clock = field(default_factory=Clock)
    measured: tuple[tuple[str, ...], ...] = ()
    lateness: int = 0
    early: float | None = None
    state_directory: str | None = None
    skips_bad_records: bool = False
    skips_late_records: bool = False

    @property
    def time_field(self) -> str | None:
        """None if the event time is the record's timestamp."""
        return self.fields.event_time if self.fields else None

    @property
    def end_watermark(self) -> int:
        return MAX_WATERMARK if self.end_time is None else self.end_time

    @property
    def live_lag(self) -> int:
        """A stream that is further than this behind the wall clock is treated as a replay."""
        return max(DAY, 3 * self.bounds.size if self.bounds else 0)

    def create_consumer(self) -> Consumer:
        return self.connection.create_consumer(self.group, self.read_committed)

    def create_decoder(self) -> MessageDecoder | None:
        return create_decoder(fields=self.fields, **self.decoder_options) if self.fields else None

    def list_partitions(self, consumer: Consumer) -> list[Partition]:
        partitions = consumer.list_partitions(self.topics or None)
        return sorted(p for p in partitions if re.fullmatch(self.pattern or ".*", p.topic))

    def with_outputs(self, has_bad_rows: bool, has_late_rows: bool) -> Self:
        """Returns the options of a read that has a destination for these records."""
        skips_late = self.skips_late_records or has_late_rows
        return replace(self, skips_bad_records=has_bad_rows, skips_late_records=skips_late)

    def with_legacy_ids(self, before: int) -> Self:
        """Returns the options of a read that applies id rule 1 to the events before a time."""
        if self.fields is None or before == MIN_WATERMARK:
            return self
        return replace(self, fields=replace(self.fields, legacy_ids_before=before))


def create_options(
    bootstrap_servers: str | Sequence[str],
    topics: str | Sequence[str],
    fields: Fields | None,
    bounds: WindowBounds | None,
    timezone: str | None,
    returns_tables: bool,
    **keywords: Any,
) -> ReadOptions:
    """Validates the `TopicKeywords`. Those that need no conversion are passed on as they are."""
    for name in keywords.keys() - {*TopicKeywords.__annotations__, "clock"}:
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    pop, topics = keywords.pop, [topics] if isinstance(topics, str) else topics
    start, end, max_delay = pop("start", "earliest"), pop("end", None), pop("max_delay", 5)
    for name, value in ("max_delay", max_delay), ("idle_timeout", keywords.get("idle_timeout")):
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be zero or more seconds, not {value}")
    host, port = pop("metrics_host", "127.0.0.1"), pop("metrics_port", None)
    if port is not None and not 0 < port < 65_536:
        raise ValueError(f"--metrics-port (metrics_port=) must be from 1 to 65535, not {port}")
    config, client = pop("config", None), pop("client", "kafka-python")
    decoder_options = {name: pop(name, None) for name in _DECODER_KEYWORDS}
    if isinstance(descriptor := decoder_options["protobuf_descriptor"], str | os.PathLike):
        # The workers may not have the file.
        decoder_options["protobuf_descriptor"] = Path(descriptor).read_bytes()
    has_schema = decoder_options["avro_schema"] or decoder_options["schema_registry"]
    decoder_options["format"] = pop("format", None) or ("avro" if has_schema else "json")
    options = ReadOptions(
        connection=Connection.parse(bootstrap_servers, config, client),
        topics=tuple(dict.fromkeys(map(validate_topic, topics))),
        fields=fields,
        decoder_options=decoder_options,
        time_column=get_time_column(fields) if returns_tables else None,
        bounds=bounds,
        start=str(start) if start in _NAMED_STARTS else _to_micros("start", start, timezone),
        bounded=end is not None,
        end_time=None if end in (None, "latest") else _to_micros("end", end, timezone),
        max_delay=round(max_delay * SECOND),
        has_default_idle_timeout="idle_timeout" not in keywords,
        counted=describe_read(fields, keywords.get("read_committed", True)),
        metrics_address=None if port is None else (host, port),
        **keywords,
    )
    _validate_options(options)
    return options


def create_query_options(
    bootstrap_servers: str | Sequence[str],
    topics: str | Sequence[str],
    plan: QueryPlan,
    early: Length | None = None,
    allowed_lateness: Length | None = None,
    state: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> ReadOptions:
    """Validates the arguments of `CountTopic`."""
    bounds = WindowBounds(plan.windows) if isinstance(plan.windows, Windows) else None
    options = create_options(
        bootstrap_servers, topics, plan.fields, bounds, plan.fields.timezone, True, **keywords
    )
    options = replace(
        options,
        counted=options.counted + describe_count(plan),
        measured=tuple(measure.values for measure in plan.measures),
        lateness=parse_duration(_LATENESS, allowed_lateness or 0, may_be_zero=True),
        skips_late_records=allowed_lateness is not None,
        early=None if early is None else parse_duration("--early (early=)", early) / SECOND,
        state_directory=None if state is None else os.fspath(state),
    )
    _validate_query_options(plan, options)
    return options


def get_time_column(fields: Fields | None) -> str:
    """Returns the name of the tables' event-time column, which no other column has."""
    name = (fields and fields.event_time) or "timestamp"
    return TIME_COLUMN if fields and name in (*fields.columns, *fields.counted) else name


def validate_topic(topic: str) -> str:
    if not isinstance(topic, str) or not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise ValueError(f"a topic's name has letters, digits, '.', '_' and '-', unlike {topic!r}")
    return topic


def _validate_options(options: ReadOptions) -> None:
    if bool(options.topics) == (options.pattern is not None):
        raise ValueError("give either topics or a pattern")
    try:
        re.compile(pattern := options.pattern or "")
    except re.error as error:
        raise ValueError(f"the pattern {pattern!r} is not a regular expression: {error}") from None
    if options.group == "":
        raise ValueError("the group's name is empty")
    if options.start == "committed" and options.group is None:
        raise ValueError("a start at the committed offsets needs a group")
    if options.end_time is not None:
        if options.group is not None:
            raise ValueError("a read that ends at a time skips later records, so it takes no group")
        if options.end_time > options.clock.now():
            raise ValueError("--until (end=) must not be later than the current time")
        if isinstance(options.start, int) and options.start >= options.end_time:
            raise ValueError("the end time must be after the start time")
    options.create_decoder()  # This raises at launch what a worker would raise later.


def _validate_query_options(plan: QueryPlan, options: ReadOptions) -> None:
    windows, state = plan.windows, options.state_directory
    if plan.exact:
        raise ValueError("--exact (exact=) is for files and other inputs that are read all at once")
    if windows is None and not options.bounded:
        raise ValueError("a stream is counted in windows; add --window (window=), such as 1m")
    if windows is None and options.group:
        raise ValueError("a count over all time cannot be resumed; add window=, or no group")
    if state == "":
        raise ValueError("--state (state=) needs the path of a directory")
    if state is not None and not options.group:
        raise ValueError("--state (state=) needs --group (group=), whose commits name a checkpoint")
    if options.lateness and not isinstance(windows, Windows):
        raise ValueError(f"{_LATENESS} needs --window (window=); sessions are corrected by default")
    if options.lateness and plan.result_filter:
        plan.result_filter.check_allows_lateness()
    if isinstance(windows, SessionGap):
        cause = "a session may have begun at any time, so it needs"
        if options.start not in ("earliest", "committed") or options.end_time is not None:
            raise ValueError(f"{cause} the whole topic; drop --start (start=) and --until (end=)")
        if options.group and state is None:
            raise ValueError(f"{cause} --state (state=) to resume; add it, or drop the group")


def _to_micros(name: str, given: Any, timezone: str | None) -> int:
    """Numbers are seconds since 1970. Text and datetimes are parsed like an event's time."""
    is_time = isinstance(given, str | int | float | datetime.datetime) or hasattr(given, "micros")
    if isinstance(given, bool) or not is_time:
        raise TypeError(f"{name} must be text, a datetime or seconds, not {type(given).__name__}")
    value = given.isoformat() if isinstance(given, datetime.datetime) else given
    micros, causes = parse_beam_times([value], timezone)
    if causes and isinstance(value, str):
        named = "earliest, latest, committed" if name == "start" else "latest"
        raise ValueError(f"{name} must be {named} or a time like 2026-01-31T08:00Z, not {value!r}")
    if causes:
        raise ValueError(f"{name}={given} is out of range for seconds since 1970")
    return int(micros[0])
