"""ReadFromKafka."""

import copy
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from cvm_beam.io.fields import Fields
from cvm_beam.io.schema_registry import to_registry
from cvm_beam.kafka.elements import (
    DEAD_LETTERS,
    LATE_RECORDS,
    read_feed,
    split_outputs,
    to_elements,
)
from cvm_beam.kafka.local.feed import TopicFeed, run_feed
from cvm_beam.kafka.options import ReadOptions, Time, TopicKeywords, create_options, get_time_column
from cvm_beam.kafka.plan import Plan, Planner, get_partial_end
from cvm_beam.kafka.portable.restoring import JobContext, prepare_job
from cvm_beam.kafka.portable.splittable import (
    ReadAndCommitPartition,
    ReadPartition,
    WatchPartitions,
    split_by_partition,
)
from cvm_beam.kafka.reading import downstream
from cvm_beam.kafka.reading.delivery import may_commit
from cvm_beam.kafka.reading.window_bounds import WindowBounds
from cvm_beam.query import Query
from cvm_beam.runners import detection
from cvm_beam.runners.completion import (
    get_counter_totals,
    only_builds_template,
    run_after_success,
    run_before_launch,
)
from cvm_beam.runners.flink import OPEN_WINDOWS
from cvm_beam.runners.graph import find_stateful_steps, get_producer, list_steps
from cvm_beam.runners.grouping import finish_bundles_before_checkpoints
from cvm_beam.runners.live.feed import MIN_WATERMARK


class TopicRead(beam.PTransform):
    """`query` is what will be counted, if known. `tags` names the outputs after the main one."""

    def __init__(self, options: ReadOptions, query: Query | None, tags: Sequence[str] = ()) -> None:
        super().__init__()
        self._options, self._query = options, query
        self._more_outputs = tuple(tags)
        # The copies that the `with_` methods make share this list, so `whole_windows` works on any.
        self._applied_plans: list[Plan | None] = []

    def with_dead_letters(self) -> Self:
        """The same read, giving a pair: its usual output, and the DeadLetters."""
        return self._with_output(DEAD_LETTERS)

    def with_late_records(self) -> Self:
        """The same read, giving a pair: its usual output, and the LateRecords.

        With `with_dead_letters()` too it gives three outputs, in the order they were asked for.
        """
        return self._with_output(LATE_RECORDS)

    def whole_windows(self) -> Any:
        """A transform for counts: it drops the windows that this read covers only in part.

        Only sliding windows need it, since they share their records with whole windows.
        """
        if not self._applied_plans:
            raise ValueError("apply ReadFromKafka to a pipeline before asking for whole_windows()")
        options, plan = self._options, self._applied_plans[-1]
        # Where windows do not overlap, the read itself drops the records of partial ones. It goes
        # by its plan, which a group's commits or saved state may have put before the given start.
        after, until = MIN_WATERMARK, options.end_watermark
        if options.bounds is not None and options.bounds.overlaps:
            after = get_partial_end(options) if plan is None else plan.closed
        if options.bounded and plan is not None:
            until = min(until, plan.keep_until)
        return "WholeWindows" >> beam.Filter(
            lambda _, window=beam.DoFn.WindowParam: after < window.end.micros <= until
        )

    def expand(self, begin: Any) -> Any:
        options, pipeline, is_direct = (
            self._options,
            begin.pipeline,
            detection.is_direct(begin.pipeline),
        )
        _check_runner(pipeline, options)
        job, planner, plan = prepare_job(pipeline, options, self._query), None, None
        # A plan from the group's commits would leave out the windows that saved state has open.
        if (options.connect_at_launch or detection.is_local(pipeline)) and not job.restores:
            planner = Planner(options, replays=is_direct or options.bounded)
            claim_partitions(pipeline, options, plan := planner.create_plan())
            job = replace(job, planned_closed=plan.closed, legacy_ids_before=planner.legacy_ids)
        self._applied_plans.append(plan)
        if planner is not None and is_direct:
            inputs, read = read_feed(begin, TopicFeed(options, planner)), beam.FlatMap(to_elements)
        else:
            inputs = self._list_partitions(begin, plan, job)
            is_committing = options.group is not None and not options.bounded
            read = beam.ParDo(
                (ReadAndCommitPartition if is_committing else ReadPartition)(options, job)
            )
            if options.group is not None and options.bounded:
                if planner is None:
                    raise ValueError(
                        "a bounded read with a group needs connect_at_launch to commit"
                    )
                run_after_success(
                    pipeline, functools.partial(_commit_bounded_read, options, planner)
                )
            run_before_launch(
                pipeline, functools.partial(_check_later_steps, options, plan, inputs)
            )
        # The count finds the output OPEN_WINDOWS in the graph.
        tags = [*self._more_outputs, *[OPEN_WINDOWS] * job.on_flink]
        main, *more = split_outputs(inputs, read, options, tags)[: 1 + len(self._more_outputs)]
        return (main, *more) if more else main

    def _with_output(self, name: str) -> Self:
        read = copy.copy(self)
        read._more_outputs = tuple(dict.fromkeys((*self._more_outputs, name)))
        outputs = DEAD_LETTERS in read._more_outputs, LATE_RECORDS in read._more_outputs
        read._options = self._options.with_outputs(*outputs)
        return read

    def _list_partitions(self, begin: Any, plan: Plan | None, job: JobContext) -> Any:
        options = self._options
        starts_midway = options.group is not None or options.start == "latest"
        overlaps = options.bounds is not None and options.bounds.overlaps
        if plan is None and starts_midway and overlaps and not job.restores:
            raise ValueError(
                "with sliding windows, a group or a start at latest needs connect_at_launch, "
                "to determine which windows would be partial; or start at a time"
            )
        if not options.bounded:
            begin.pipeline.options.view_as(StandardOptions).streaming = True
        finish_bundles_before_checkpoints(begin.pipeline)
        get_plan = beam.Map(lambda _: plan or Planner(options, options.bounded).create_plan())
        plans = begin | beam.Impulse() | "Plan" >> get_plan
        if options.bounded:
            return plans | beam.FlatMap(split_by_partition) | beam.Reshuffle()
        return plans | beam.ParDo(WatchPartitions(options, job)) | beam.Reshuffle()


class ReadFromKafka(TopicRead):
    """Reads KafkaRecords or, given `columns`, Arrow tables for `CountDistinct.ByColumns`.

    Args:
        bootstrap_servers: HOST:PORT, or several.
        topics: A name or several. Or else
        pattern: a regular expression that matches whole names.
        columns: Names or dotted paths in the payloads. Tables have these, and `time_column`.
            `@key` and `@header.NAME` are the record's own.
        time: The payload's field with the event time; the record's timestamp if None.
        format: Of the payloads: "json", "text", "avro" or "protobuf".
        avro_schema: The schema of plain Avro payloads. Or else
        schema_registry: the registry that framed payloads refer to, as a URL or a
            `SchemaRegistry`. Or else
        protobuf_descriptor: a file from `protoc --include_imports --descriptor_set_out`, or
            its bytes.
        protobuf_message: The messages' type in that file, if it has several.
        ids: "text", or "native" to keep the stored types.
        nulls, not_null, timezone, time_format, dst: As for files.
        window: The windows that the pipeline counts in. With them a restart loses nothing,
            and a window that would be counted in part is left out.
        start: "earliest", "latest", "committed" or a time. A group's commits come first.
        end: None to read for ever, "latest" for the end offsets at launch, or a time.
        group: The consumer group to commit offsets to.
        max_delay: The seconds by which a record may be older than others before it. A read that
            ends has no late records, whatever this is.
        idle_timeout: The seconds after which a silent partition stops holding windows open.
        read_committed: Whether to skip the records of aborted transactions.
        config: Client settings, such as SASL's and TLS's. A value may be `env:NAME`,
            `file:PATH` or `gcp-secret:VERSION`, which is read where the client runs.
        client: "kafka-python" or "confluent-kafka".
        connect_at_launch: False where only the workers can reach Kafka or the secrets.
        metrics_port: On the DirectRunner, serve `/metrics` and `/healthz` on this port of
        metrics_host: this address.

    Example:
        >>> from apache_beam.transforms.window import FixedWindows
        >>> from cvm_beam import CountDistinct
        >>> hours = FixedWindows(3600)
        >>> read = ReadFromKafka(
        ...     "localhost:9092", "events", columns=["user", "page"], time="ts", window=hours
        ... )
        >>> count = read | CountDistinct.ByColumns("user", "page", read.time_column, hours)
    """

    def __init__(
        self,
        bootstrap_servers: str | Sequence[str],
        topics: str | Sequence[str] = (),
        *,
        pattern: str | None = None,
        columns: str | Sequence[str] | None = None,
        time: str | None = None,
        format: str = "json",
        avro_schema: Any = None,
        schema_registry: Any = None,
        protobuf_descriptor: str | os.PathLike[str] | bytes | None = None,
        protobuf_message: str | None = None,
        nulls: tuple[str, ...] = (),
        not_null: tuple[str, ...] = (),
        ids: str = "text",
        timezone: str | None = None,
        time_format: str | None = None,
        dst: str | None = None,
        window: Any = None,
        start: Time = "earliest",
        end: Time | None = None,
        group: str | None = None,
        max_delay: float = 5,
        idle_timeout: float | None = 30,
        read_committed: bool = True,
        config: Mapping[str, Any] | None = None,
        client: str = "kafka-python",
        connect_at_launch: bool = True,
        metrics_port: int | None = None,
        metrics_host: str = "127.0.0.1",
    ) -> None:
        keywords = {
            name: x for name, x in locals().items() if name in TopicKeywords.__annotations__
        }
        if ids not in ("text", "native"):
            raise ValueError(f"ids= must be text or native, not {ids!r}")
        fields, bounds = None, None if window is None else WindowBounds(window)
        if columns is not None or time is not None:
            names = (columns,) if isinstance(columns, str) else tuple(columns or ())
            parsing = nulls, ids == "native", timezone, time_format, dst
            fields = Fields(names, time, *parsing, not_null=not_null)
        arguments = bootstrap_servers, topics, fields, bounds, timezone, columns is not None
        super().__init__(create_options(*arguments, **keywords), None)
        self.time_column = get_time_column(fields)


def claim_partitions(pipeline: Any, options: ReadOptions, plan: Plan) -> None:
    """Two reads would overwrite each other's commits."""
    if options.group is None:
        return
    claimed = vars(pipeline).setdefault("_cvm_beam_claimed", set())
    claims = {(options.connection.servers, options.group, r.partition.topic) for r in plan.ranges}
    for _, group, topic in claims & claimed:
        raise ValueError(
            f"two reads of the topic {topic!r} have the group {group!r}; "
            "give each a group of its own, or use the output of one read twice"
        )
    claimed |= claims


def _check_runner(pipeline: Any, options: ReadOptions) -> None:
    """Refuses at launch what the pipeline's runner would count wrongly, or expose."""
    options.connection.check_secrets(pipeline)
    if not options.bounded and not detection.can_run_live(pipeline):
        raise ValueError(
            f"the {type(pipeline.runner).__name__} emits no window until its input ends, and a "
            "topic never does; use the DirectRunner, Prism, Flink or Dataflow, or read to an end"
        )
    if options.bounded and options.group is not None and only_builds_template(pipeline):
        raise ValueError(
            "a bounded read commits when its launcher sees the job succeed, which the launcher "
            "of a template never does; drop the group, or launch the job without a template"
        )
    registry = options.decoder_options["schema_registry"]
    if registry and to_registry(registry).has_literal_secret() and not detection.is_local(pipeline):
        raise ValueError(
            "the schema registry's password or token would be stored with the job, for any viewer "
            "to read; give it, or the whole URL, as env:NAME, file:PATH or gcp-secret:VERSION"
        )
    if options.metrics_address and not detection.is_direct(pipeline):
        cause = "--metrics-port (metrics_port=) is for the DirectRunner"
        raise ValueError(f"{cause}; other runners export Beam's metrics")


def _check_later_steps(options: ReadOptions, plan: Plan | None, output: Any) -> None:
    steps = find_stateful_steps(get_producer(output), list_steps(output.pipeline))
    downstream.check_fixed_plan(options, plan, steps)


def _commit_bounded_read(options: ReadOptions, planner: Planner, result: Any) -> None:
    """Reads the job's range again, without counting it, and commits as a local read does.

    The launcher does this once the job has succeeded. A finished bundle proves nothing in a batch
    job, and any record may belong to a window that is still open.
    """
    counters = get_counter_totals(result)
    if may_commit(options.group, counters):
        run_feed(TopicFeed(options, planner), lambda _: None, counters)
