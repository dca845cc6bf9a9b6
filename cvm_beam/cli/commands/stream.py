"""`cvm-beam stream`: counts per window from a Kafka topic, as the windows close."""

import gc
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from cvm_beam.cli import arguments
from cvm_beam.cli.append import open_appender
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import Outputs, open_summary
from cvm_beam.cli.terminal import defer_interrupts, print_message
from cvm_beam.engine.selection import Selection
from cvm_beam.engine.statistics import RowStatistics
from cvm_beam.io.schema_registry import SchemaRegistry
from cvm_beam.io.timezones import SECOND
from cvm_beam.kafka import DeadLetter, LateRecord
from cvm_beam.kafka.local.counter import ResultBlock
from cvm_beam.kafka.local.feed import Counted, create_feed, run_feed
from cvm_beam.kafka.options import create_query_options
from cvm_beam.kafka.reading.delivery import is_all_unreadable
from cvm_beam.query import Query, get_plan
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.schema import Column, create_table
from cvm_beam.runners import detection
from cvm_beam.windows.lengths import parse_duration

_REGISTRY_SETTINGS = ("token", "ca_file", "cert_file", "key_file")
_MESSAGE_KINDS: Any = {"partition": "count", "offset": "count", "key": "base64", "value": "base64"}
FLAGS = {
    "Kafka": [
        Flag("--kafka HOST:PORT", "a broker, or several with commas", required=True),
        Flag("--topic TOPIC...", "a topic to read"),
        Flag("--topic-pattern REGEX", "read every topic whose name matches"),
        Flag("--group NAME", "commit offsets to this consumer group, and resume from them"),
        Flag("--state DIRECTORY", "with --group, save the open windows here for a restart"),
        Flag("--start WHERE", "earliest, latest, committed or a time", default="earliest"),
        Flag("--until-end", "stop at the topic's current end offsets"),
        Flag("--until TIME", "count only the events before this time, and stop"),
        Flag("--read-uncommitted", "count aborted transactions too"),
        Flag("--kafka-config NAME=VALUE...", "a client setting, or a reference such as env:NAME"),
        Flag("--kafka-client", choices=("kafka-python", "confluent-kafka"), default="kafka-python"),
    ],
    "messages": [
        Flag("--input-format", "(default: json)", choices=("json", "text", "avro", "protobuf")),
        Flag("--avro-schema FILE", "the schema of Avro messages without framing"),
        Flag("--schema-registry URL", "for messages in the Confluent framing"),
        Flag("--registry-config NAME=VALUE...", f"{', '.join(_REGISTRY_SETTINGS)} or header.NAME"),
        Flag("--protobuf-descriptor FILE", "from protoc --include_imports --descriptor_set_out"),
        Flag("--protobuf-message NAME", "the type in that file, if it has several"),
    ],
    "query": arguments.QUERY,
    "windows": [
        *arguments.WINDOWS,
        arguments.CUMULATIVE,
        arguments.SESSION_GAP,
        Flag("--max-delay DURATION", "the wait for events that are out of order", default="5s"),
        Flag("--allowed-lateness DURATION", "a late event corrects its row for this long"),
        Flag("--idle-timeout DURATION", "an idle partition holds the watermark for this long"),
        Flag("--early DURATION", "also write open windows at this interval, with `final` false"),
    ],
    "sketch": arguments.SKETCH,
    "output": [
        *arguments.OUTPUT,
        *arguments.DATABASE,
        *arguments.SUMMARY,
        Flag("--output-topic TOPIC", "write rows here, keyed by window and key"),
        Flag("--bad-rows FILE", "append unreadable messages here instead of stopping"),
        Flag("--late-rows FILE", "append late messages here instead of correcting rows"),
        Flag("--metrics-port PORT", "serve /metrics and /healthz on this port", type=int),
        Flag("--metrics-host ADDRESS", "0.0.0.0 serves them on all addresses", default="127.0.0.1"),
    ],
}


def run(args: Arguments) -> None:
    if args.window is None and args.session_gap is None:
        raise ValueError("a stream is counted in windows; add --window, such as --window 1m")
    if bool(args.topic) == (args.topic_pattern is not None):
        raise ValueError("give exactly one of --topic and --topic-pattern")
    if args.until_end and args.until:
        raise ValueError("--until is not allowed with --until-end")
    if args.output_topic and (args.output or args.format):
        raise ValueError("--output-topic takes JSON rows, and excludes --output and --format")
    query, counters = arguments.create_query(args), Counter[str]()
    pipeline = _create_pipeline(args.beam_args) if args.beam_args else None
    with Outputs(args) as outputs:
        with open_summary(args.summary) as summary:
            run_job = _run_locally if pipeline is None else partial(_run_pipeline, pipeline)
            if (statistics := run_job(query, args, outputs, counters)) is not None:
                statistics.add_bad_rows(counters["dead_letters"])
                summary.update(statistics=statistics, messages=_report_messages(counters, args))
        if outputs.interrupt.is_set():
            raise KeyboardInterrupt
        if is_all_unreadable(counters):
            raise ValueError("no message could be read; check --input-format and --time")


def _get_keywords(args: Arguments) -> dict[str, Any]:
    """Returns the keywords of `CountTopic`."""
    names = ["early", "allowed_lateness", "state", "start", "group", "strict"]
    names += ["protobuf_descriptor", "protobuf_message", "metrics_port", "metrics_host"]
    keywords = {name: getattr(args, name) for name in names} | {
        "pattern": args.topic_pattern,
        "format": args.input_format,
        "avro_schema": args.avro_schema and Path(args.avro_schema).read_text("utf-8-sig"),
        "schema_registry": _create_registry(args),
        "end": "latest" if args.until_end else args.until,
        "max_delay": parse_duration("--max-delay", args.max_delay, may_be_zero=True) / SECOND,
        "read_committed": not args.read_uncommitted,
        "config": _parse_settings("--kafka-config", args.kafka_config),
        "client": args.kafka_client,
    }
    if args.idle_timeout is not None:
        keywords["idle_timeout"] = parse_duration("--idle-timeout", args.idle_timeout) / SECOND
    return keywords


def _parse_settings(flag: str, settings: Sequence[str]) -> dict[str, Any]:
    if any(setting.find("=") < 1 for setting in settings):
        raise ValueError(f"{flag} takes NAME=VALUE")  # The setting itself may be a credential.
    return dict(setting.split("=", 1) for setting in settings)


def _create_registry(args: Arguments) -> SchemaRegistry | None:
    settings = _parse_settings("--registry-config", args.registry_config)
    if args.schema_registry is None:
        if settings:
            raise ValueError("--registry-config needs --schema-registry")
        return None
    header_names = [name for name in settings if name.startswith("header.")]
    headers = {name.removeprefix("header."): settings.pop(name) for name in header_names}
    if unknown := sorted(settings.keys() - _REGISTRY_SETTINGS):
        known = ", ".join([*_REGISTRY_SETTINGS, "header.NAME"])
        raise ValueError(f"--registry-config has no setting {unknown[0]!r}; it has {known}")
    return SchemaRegistry(args.schema_registry, headers=headers, **settings)


def _run_locally(
    query: Query, args: Arguments, outputs: Outputs, counters: Counter[str]
) -> RowStatistics | None:
    """Updates `counters` with what a pipeline would report as metrics."""
    statistics = Selection(plan := get_plan(query)).create_statistics()
    options = create_query_options(args.kafka, args.topic, plan, **_get_keywords(args))
    options = options.with_outputs(bool(args.bad_rows), bool(args.late_rows))
    feed, counter = create_feed(plan, options)
    spec = QuerySpec.from_plan(counter.plan)
    write_rows = outputs.open_rows(counter.columns, spec, options.connection)
    is_table_only = outputs.database and not (outputs.has_file or args.output_topic)
    if is_table_only and outputs.database.merges_rows:
        feed.rely_on_stored_rows(outputs.database.fetch_first_window_start())
    write_bad = args.bad_rows and _open_messages(outputs, args.bad_rows, DeadLetter._fields)
    write_late = args.late_rows and _open_messages(outputs, args.late_rows, LateRecord._fields)

    def handle_element(element: Counted | ResultBlock) -> None:
        if not isinstance(element, Counted):
            return write_rows(element.table)
        statistics.merge(element.statistics)
        dead_letters, late_records = element.delivery.report_uncounted()
        for write, messages in (write_bad, dead_letters), (write_late, late_records):
            if write and messages:
                write(messages)

    with defer_interrupts(outputs.interrupt):  # The job commits before it stops.
        run_feed(feed, handle_element, counters, outputs.interrupt.is_set)
    return statistics


def _create_pipeline(beam_args: Sequence[str]) -> Any:
    """Returns None for the DirectRunner, which would add nothing to a count in this process."""
    import apache_beam as beam

    from cvm_beam.cli.beam_options import create_pipeline_options

    options = create_pipeline_options(beam_args, detection.LOCAL_STREAMING_RUNNER)
    return None if detection.is_direct(pipeline := beam.Pipeline(options=options)) else pipeline


def _run_pipeline(
    pipeline: Any, query: Query, args: Arguments, outputs: Outputs, counters: Counter[str]
) -> RowStatistics | None:
    """As `_run_locally`. Returns None if the runner has not kept its metrics."""
    from cvm_beam.cli.cluster_job import run_on_cluster
    from cvm_beam.runners.completion import get_counter_totals
    from cvm_beam.transforms.counters import read_statistics_from_metrics

    is_local = detection.is_local(pipeline)
    keeps_metrics = is_local or args.until_end or args.until
    if args.summary and not keeps_metrics:
        raise ValueError(
            "on this runner --summary needs --until-end or --until, since a restart resets the "
            "counters of a live job; read the runner's metrics instead"
        )
    gc.freeze()  # Beam's modules would otherwise be scanned by every full collection.
    outputs.callback(gc.unfreeze)
    _build_pipeline(pipeline, query, args, outputs)
    result = pipeline.run() if is_local else run_on_cluster(pipeline)
    if is_local:
        result.wait_until_finish()
    counters.update(get_counter_totals(result) if keeps_metrics else {})
    if not (counters or is_local):
        return None
    empty_statistics = Selection(get_plan(query)).create_statistics()
    return read_statistics_from_metrics(result, empty_statistics)


def _build_pipeline(pipeline: Any, query: Query, args: Arguments, outputs: Outputs) -> None:
    from apache_beam import ParDo
    from apache_beam.options.pipeline_options import DirectOptions

    from cvm_beam.cli.cluster_job import WriteMessages
    from cvm_beam.kafka import CountTopic, WriteToKafka
    from cvm_beam.transforms import WriteToDatabase
    from cvm_beam.transforms.io.launcher_sink import open_launcher_sink
    from cvm_beam.transforms.io.result_rows import convert_to_rows

    mode = pipeline.options.view_as(DirectOptions).direct_running_mode
    is_in_process = detection.is_local(pipeline) and mode != "multi_processing"
    if outputs.has_file and not is_in_process:
        raise ValueError(
            "this runner's workers cannot reach your terminal or files; "
            "use --output-topic or --output-db, and no --output"
        )
    count = CountTopic(args.kafka, args.topic, query, **(keywords := _get_keywords(args)))
    count = count.with_bad_rows() if args.bad_rows else count
    count = count.with_late_rows() if args.late_rows else count
    results, bad_rows, late_rows = count.expand_with_late(pipeline)
    results = results._replace(columns=outputs.select_columns(results.columns))
    rows = convert_to_rows(results) if args.output_topic or args.output_db else None
    if args.output_topic:
        config, client = keywords["config"], args.kafka_client
        rows | WriteToKafka(args.kafka, args.output_topic, config=config, client=client)
    if args.output_db:
        rows | WriteToDatabase(args.output_db, args.output_table, write_mode=args.write_mode)
    if outputs.has_file:
        write_rows = outputs.open_file(results.columns)
        sink = open_launcher_sink(lambda blocks: write_rows(pa.concat_tables(blocks)))
        results.blocks | "WriteRows" >> outputs.enter_context(sink)
    for label, messages, path, fields in (
        ("BadRows", bad_rows, args.bad_rows, DeadLetter._fields),
        ("LateRows", late_rows, args.late_rows, LateRecord._fields),
    ):
        if path and is_in_process:
            write = _open_messages(outputs, path, fields)
            messages | label >> outputs.enter_context(open_launcher_sink(write))
        elif path:  # On a cluster, the path is a directory that the workers share.
            messages | label >> ParDo(WriteMessages(path, _get_message_columns(fields)))


def _open_messages(outputs: Outputs, path: str, fields: Sequence[str]) -> Any:
    columns = _get_message_columns(fields)
    append = outputs.enter_context(open_appender(columns, "jsonl", None if path == "-" else path))
    return lambda messages: append(create_table(columns, (x._asdict() for x in messages)))


def _get_message_columns(fields: Sequence[str]) -> list[Column]:
    return [Column(name, _MESSAGE_KINDS.get(name, "text")) for name in fields]


def _report_messages(counters: Counter[str], args: Arguments) -> dict[str, int]:
    read, late, bad = counters["records_read"], counters["late_records"], counters["dead_letters"]
    message = f"read {read:,} records"
    if late:
        location = f"and are in {args.late_rows}" if args.late_rows else "(see --late-rows)"
        message += f"; {late:,} came after their window had closed {location}"
    if bad:
        message += f"; {bad:,} could not be counted and were set aside in {args.bad_rows}"
    print_message(message)
    return {"read": read, "late": late, "bad": bad}
