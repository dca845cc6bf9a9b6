"""One pipeline with every conformance case in it, since starting a job costs more than its work.

python -m tests.runners.conformance_job FILES KAFKA TOPIC OUTPUT [Beam options]

With --streaming it reads only the topic, and never ends.
"""

import functools
import json
import sys
from typing import NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger
from apache_beam.transforms import window as windows
from apache_beam.utils.windowed_value import PaneInfoTiming

from cvm_beam import CalendarWindows, CountDistinct, CutoffCombineFn, MergeSketches
from cvm_beam.io.fields import TIME_COLUMN, Fields
from cvm_beam.io.file_options import DEFAULT_OPTIONS
from cvm_beam.io.listing import list_inputs
from cvm_beam.kafka import ReadFromKafka
from cvm_beam.transforms.io.read_files import read_files
from tests.runners.events import GAP, HOUR, ZONE, parse_seconds

WINDOWS = {
    "global": windows.GlobalWindows(),
    "fixed": windows.FixedWindows(6 * HOUR),
    "sliding": windows.SlidingWindows(18 * HOUR, 6 * HOUR),
    "sessions": windows.Sessions(GAP),
    "calendar": CalendarWindows("day", ZONE),
}
SKETCHES = {
    "hash": {"size": 128},
    "random": {"size": 200, "scores": "random"},
    "values": {"size": 128, "keep_values": True},
    "cvm2": {"size": 128, "algorithm": "cvm2"},
    "compact": {"size": 128, "compact": True},
}


class Case(NamedTuple):
    transform: str
    window: str
    sketch: str = "hash"

    def __str__(self):
        return "-".join(self)


CASES = [
    *(
        Case(transform, window, sketch)
        for transform in ("Globally", "PerKey", "ByColumns")
        for window in ("global", "fixed", "sliding", "sessions")
        for sketch in ("hash", "random")
    ),
    Case("PerKey", "calendar"),
    Case("ByColumns", "calendar"),
    Case("ByColumns", "calendar", "random"),
    Case("PerKey", "fixed", "values"),
    Case("ByColumns", "sliding", "values"),
    Case("ByColumns", "fixed", "cvm2"),
    Case("CutoffCombineFn", "sliding"),
    Case("Globally", "global", "compact"),
    Case("PerKey", "sessions", "compact"),
    Case("ByColumns", "sliding", "compact"),
    Case("CutoffCombineFn", "fixed", "compact"),
    Case("MergeSketches", "calendar", "compact"),
    Case("MergeSketches", "global"),
    Case("MergeSketches", "calendar"),
    Case("SessionsMerged", "global"),
    Case("AfterGrouping", "fixed"),
    Case("KafkaTables", "fixed"),
    Case("KafkaRecords", "sessions"),
]
STREAM_CASES = [
    Case("PerKey", "calendar"),
    Case("PerKey", "fixed", "random"),
    Case("ByColumns", "sliding"),
    Case("EarlyResults", "fixed"),
    Case("EarlyResults", "fixed", "compact"),
    Case("MergeSketches", "calendar"),
]
STREAM_SESSIONS = [Case("PerKey", "sessions"), Case("ByColumns", "sessions")]


def parse_pair(line):
    event = json.loads(line)
    return windows.TimestampedValue((event["channel"], event["user"]), parse_seconds(event))


def create_by_columns(case, **options):
    timed = {} if case.window == "global" else {"time": TIME_COLUMN, "window": WINDOWS[case.window]}
    return CountDistinct.ByColumns("user", "channel", **timed, **get_options(case), **options)


def get_options(case):
    return {**SKETCHES[case.sketch], "keep_sketch": True}


@beam.ptransform_fn
def count(pairs, case, tables, kafka):
    options, into = get_options(case), beam.WindowInto(WINDOWS[case.window])
    match case.transform:
        case "Globally":
            counts = pairs | into | beam.Values() | CountDistinct.Globally(**options)
            return counts | beam.Map(lambda count: (None, count))
        case "PerKey":
            return pairs | into | CountDistinct.PerKey(**options)
        case "CutoffCombineFn":
            return pairs | into | beam.CombinePerKey(CutoffCombineFn(**options))
        case "ByColumns":
            return tables | create_by_columns(case)
        case "EarlyResults":
            early = trigger.AfterWatermark(early=trigger.AfterCount(1))
            mode = trigger.AccumulationMode.ACCUMULATING
            return tables | create_by_columns(case, trigger=early, accumulation_mode=mode)
        case "MergeSketches" | "SessionsMerged":
            # A count's results must be in time for the next grouping.
            first = windows.FixedWindows(HOUR)
            first = first if case.transform == "MergeSketches" else WINDOWS["sessions"]
            counts = pairs | "First" >> beam.WindowInto(first) | CountDistinct.PerKey(**options)
            return counts | into | MergeSketches.PerKey(keep_sketch=True)
        case "AfterGrouping":
            # These tables are stamped with the end of time, long after their rows' windows.
            grouped = tables | beam.GroupBy(lambda table: len(table) % 3)
            return grouped | beam.FlatMapTuple(lambda _, group: group) | create_by_columns(case)
        case "KafkaTables":
            window = WINDOWS[case.window]
            read = kafka(columns=["user", "channel"], time="time", window=window)
            columns = CountDistinct.ByColumns(
                "user", "channel", read.time_column, window, **options
            )
            return pairs.pipeline | read | columns
        case "KafkaRecords":
            pairs = pairs.pipeline | kafka() | beam.Map(lambda record: parse_pair(record.value))
            return pairs | into | CountDistinct.PerKey(**options)


def write_result(result, case, output, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam):
    key, found = result
    is_global = isinstance(window, windows.GlobalWindow)
    row = {
        "case": f"{case} early" if pane.timing == PaneInfoTiming.EARLY else case,
        "span": [None, None] if is_global else [float(window.start), float(window.end)],
        "key": key[0] if isinstance(key, tuple) else key,
        **found._asdict(),
        "sketch": found.sketch.hex(),
    }
    with open(output, "ab", buffering=0) as file:
        file.write(json.dumps(row).encode() + b"\n")


def read_bounded(pipeline, files):
    # After a shuffle, Prism moves the watermark in steps, as it does in a stream.
    pairs = pipeline | beam.io.ReadFromText(files) | beam.Map(parse_pair) | beam.Reshuffle()
    fields = Fields(("user", "channel"), time="time")
    read = read_files(list_inputs([files]).files, fields, DEFAULT_OPTIONS, keep_bad_rows=False)
    return pairs, (pipeline | read)[0]


def read_stream(pipeline, servers, topic):
    records = pipeline | "Records" >> ReadFromKafka(servers, topic, time="time")
    read = ReadFromKafka(servers, topic, columns=["user", "channel"], time="time")
    tables = pipeline | "Tables" >> read
    return (
        records | beam.Map(lambda record: parse_pair(record.value)),
        tables | beam.Map(lambda table: table.rename_columns({read.time_column: TIME_COLUMN})),
    )


def select_cases(beam_args):
    if "--runner=DirectRunner" in beam_args:
        # A WindowInto with sessions, or a Kafka read, would make it choose another runner.
        return [case for case in CASES if case.transform in ("ByColumns", "AfterGrouping")]
    if "--streaming" not in beam_args:
        return CASES
    return STREAM_CASES + ([] if "--runner=PrismRunner" in beam_args else STREAM_SESSIONS)


def run(files, servers, topic, output, *beam_args):
    kafka = functools.partial(ReadFromKafka, servers, topic, end="latest")
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        if "--streaming" in beam_args:
            pairs, tables = read_stream(pipeline, servers, topic)
        else:
            pairs, tables = read_bounded(pipeline, files)
        for case in select_cases(beam_args):
            counts = pairs | str(case) >> count(case, tables, kafka)
            _ = counts | f"Record {case}" >> beam.Map(write_result, str(case), output)


if __name__ == "__main__":
    run(*sys.argv[1:])
