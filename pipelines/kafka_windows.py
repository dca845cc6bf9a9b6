"""Counts distinct values per key and window, from a topic of JSON events to a topic of rows.

    python pipelines/kafka_windows.py --bootstrap_servers localhost:9092 --topic events \
        --value user --by channel --time ts --window_seconds 60 --output_topic counts

It runs live on the DirectRunner as it is. Add Beam's options to run it elsewhere.
"""

import argparse
import json
import logging
import sys
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import Query
from cvm_beam.kafka import CountTopic, WriteToKafka


def parse_arguments(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("--bootstrap_servers", required=True, help="HOST:PORT")
    add("--topic", required=True, help="the topic of JSON events")
    add("--output_topic", help="the topic for the counts; they are printed without one")
    add("--value", required=True, help="the field whose distinct values are counted")
    add("--by", help="the field to count per, if any")
    add("--time", help="the field with the event's time; else the record's timestamp")
    add("--window_seconds", type=int, default=60)
    add("--size", type=int, default=4096, help="the sketch size; counts up to it are exact")
    add("--seed", type=int, help="the hash seed, if not the default")
    add("--max_delay_seconds", type=float, default=5)
    add("--idle_timeout_seconds", type=float, default=30)
    add("--start", default="earliest", help="earliest, latest or a time")
    add("--group", help="the consumer group to commit offsets to")
    add("--until_end", nargs="?", const="true", default="false", choices=("true", "false"))
    add("--connect_at_launch", default="true", choices=("true", "false"))
    add(
        "--kafka_config",
        help="client settings as a JSON object. Give a password as env:NAME, file:PATH or "
        "gcp-secret:projects/P/secrets/S/versions/V, since options are stored with the job",
    )
    return parser.parse_known_args(argv)


def build(pipeline: beam.Pipeline, args: argparse.Namespace) -> None:
    kafka: dict[str, Any] = {
        "config": json.loads(args.kafka_config or "{}"),
        "connect_at_launch": args.connect_at_launch == "true",
    }
    counted = {"time": args.time, "window": args.window_seconds}
    rows = pipeline | CountTopic(
        args.bootstrap_servers,
        args.topic,
        Query(args.value, args.by or (), size=args.size, seed=args.seed, **counted),
        start=args.start,
        end="latest" if args.until_end == "true" else None,
        group=args.group,
        max_delay=args.max_delay_seconds,
        idle_timeout=args.idle_timeout_seconds,
        **kafka,
    )
    if args.output_topic:
        rows | WriteToKafka(args.bootstrap_servers, args.output_topic, **kafka)
    else:
        rows | "Print" >> beam.Map(lambda row: print(json.dumps(row._asdict()), flush=True))


def run(argv: list[str] | None = None) -> Any:
    args, beam_args = parse_arguments(argv)
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        build(pipeline, args)
    return pipeline.result


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    try:
        run()
    except KeyboardInterrupt:
        sys.exit(130)
