"""Turns what was read into a pipeline's elements and metrics."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from cvm_beam.kafka.local.counter import Counted, Timing
from cvm_beam.kafka.local.feed import TopicFeed
from cvm_beam.kafka.messages import DeadLetter, KafkaRecord, LateRecord
from cvm_beam.kafka.options import ReadOptions
from cvm_beam.kafka.reading.delivery import DecodedBatch
from cvm_beam.runners import compatibility
from cvm_beam.runners.flink import OPEN_WINDOWS
from cvm_beam.transforms.counters import report_statistics, report_value_counts

DEAD_LETTERS = "dead_letters"
LATE_RECORDS = "late_records"
_NAMESPACE = "cvm_beam"
# A pane's number would not survive a restart, so these say only when it came.
_PANES = {
    Timing.EARLY: PaneInfo(False, False, PaneInfoTiming.EARLY, 0, -1),
    Timing.ON_TIME: PaneInfo(True, True, PaneInfoTiming.ON_TIME, 0, 0),
    Timing.LATE: PaneInfo(False, False, PaneInfoTiming.LATE, 1, 1),
}


def read_feed(begin: Any, feed: TopicFeed) -> beam.PCollection:
    """Also gives the pipeline a runner that can read the feed."""
    with compatibility.require_feature(compatibility.LIVE_STREAM):
        from cvm_beam.runners.live.runner import ReadFeed
    compatibility.warn_if_untested("Reading Kafka on the DirectRunner")
    if feed.windowed or not feed.bounded:
        begin.pipeline.options.view_as(StandardOptions).streaming = True
    return begin | ReadFeed(feed)


def split_outputs(
    inputs: beam.PCollection, read: beam.ParDo, options: ReadOptions, more: Sequence[str]
) -> list[beam.PCollection]:
    """Applies the step that reads. Gives its main output, and those that have the tags `more`."""
    tags = dict.fromkeys((DEAD_LETTERS, *more))
    outputs = inputs | "Read" >> read.with_outputs(*tags, main="main")
    rows = KafkaRecord if options.time_column is None else pa.Table
    types = {"main": rows, DEAD_LETTERS: DeadLetter, LATE_RECORDS: LateRecord, OPEN_WINDOWS: Any}
    for tag in ("main", *tags):
        outputs[tag].element_type, outputs[tag].is_bounded = types[tag], options.bounded
    return [outputs[tag] for tag in ("main", *more)]


def to_elements(batch: DecodedBatch) -> Iterator[Any]:
    yield from _report_batch(batch)
    if batch.table is None:
        for record, micros in batch.to_records():
            yield TimestampedValue(record, Timestamp(micros=micros))
    elif len(batch.times):
        yield TimestampedValue(batch.table, Timestamp(micros=int(batch.times.min())))


def to_counted_elements(element: Any) -> Iterator[Any]:
    """Gives a ResultBlock's table in its pane, or else reports a Counted batch."""
    if isinstance(element, Counted):
        report_statistics(element.statistics)
        report_value_counts(element.value_counts)
        yield from _report_batch(element.delivery)
        return
    table, timing, first_end = element
    yield WindowedValue(table, Timestamp(micros=first_end - 1), (GlobalWindow(),), _PANES[timing])


def _report_batch(batch: DecodedBatch) -> Iterator[TaggedOutput]:
    """Updates the metrics, and yields the messages that were not counted."""
    for name, number in batch.get_counters().items():
        Metrics.counter(_NAMESPACE, name).inc(number)
    Metrics.gauge(_NAMESPACE, "lag_{}_{}".format(*batch.messages.partition)).set(batch.lag)
    outputs: tuple[list[Any], ...] = batch.report_uncounted()
    for tag, messages in zip((DEAD_LETTERS, LATE_RECORDS), outputs, strict=True):
        for message in messages:
            yield TaggedOutput(tag, TimestampedValue(message, Timestamp.now()))
