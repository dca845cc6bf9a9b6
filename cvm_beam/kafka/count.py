"""CountTopic: a Query over a Kafka topic."""

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, Unpack

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration

from cvm_beam.kafka.elements import (
    DEAD_LETTERS,
    LATE_RECORDS,
    read_feed,
    split_outputs,
    to_counted_elements,
)
from cvm_beam.kafka.local.feed import create_feed
from cvm_beam.kafka.options import (
    DEFAULT_LATENESS,
    ReadOptions,
    TopicKeywords,
    create_query_options,
    get_time_column,
)
from cvm_beam.kafka.plan import align_to_group
from cvm_beam.kafka.source import TopicRead, claim_partitions
from cvm_beam.query import Query
from cvm_beam.results.database import QuerySpec
from cvm_beam.runners import detection
from cvm_beam.runners.filesystems import use_beam_options
from cvm_beam.transforms.by_query import QueryTransform
from cvm_beam.transforms.count_tables import count_tables
from cvm_beam.transforms.io.result_rows import Results, convert_to_rows
from cvm_beam.transforms.triggering import Firing, resolve_windowing
from cvm_beam.windows.lengths import Length
from cvm_beam.windows.window_fns import to_window_fn


class TopicOutputs(NamedTuple):
    """`late_rows` is None unless they were asked for."""

    results: Results
    bad_rows: beam.PCollection
    late_rows: beam.PCollection | None = None


class CountTopic(QueryTransform):
    """Counts a topic as `cvm-beam stream` does, and gives each window's rows as it closes.

    The rows have the result format's columns. By default a late record corrects its row, which is
    given again, and one that cannot do so stops the job. `with_late_rows()` gives late records as
    `LateRecord`s instead. An unreadable message stops the job too, unless `with_bad_rows()` gives
    it as a `DeadLetter`.

    Args:
        bootstrap_servers: HOST:PORT, or several.
        topics: A name or several; none if `pattern` is given.
        query: What to count. Without `time`, a record is placed by its own timestamp.
        early: Also give the open windows this often, with `final` false.
        allowed_lateness: For this long after a window has closed, a late record corrects it, and
            its row is given again. A later record is set aside.
        state: On the DirectRunner, a directory that keeps the open windows, so that a restart reads
            only what is new. It may be on any Beam filesystem, and needs a `group`.
        **reading: As for `ReadFromKafka`: `group`, `start`, `end`, `config` and the rest.
            With `strict=True`, a message or a window that cannot be counted is an error.

    Example:
        >>> from cvm_beam import Query
        >>> query = Query(value="user", by=["page"], time="ts", window="1h")
        >>> count = CountTopic("localhost:9092", "events", query, group="dashboards")
    """

    def __init__(
        self,
        bootstrap_servers: str | Sequence[str],
        topics: str | Sequence[str],
        query: Query,
        *,
        early: Length | None = None,
        allowed_lateness: Length | None = None,
        state: str | os.PathLike[str] | None = None,
        **reading: Unpack[TopicKeywords],
    ) -> None:
        super().__init__(query)
        self._options = create_query_options(
            bootstrap_servers, topics, self._plan, early, allowed_lateness, state, **reading
        )
        self._firing, self._gives_late_rows = Firing(early, allowed_lateness), False

    def __ror__(self, pipeline: Any, label: str | None = None) -> Any:
        # Unnamed, its steps stand at the top, under the names that released jobs saved state by.
        return self.expand(pipeline) if label is None else super().__ror__(pipeline, label)

    def with_late_rows(self) -> Self:
        """The same count, giving the LateRecords too: after its rows, and after any bad rows."""
        count = copy.copy(self)
        count._gives_late_rows = True
        return count

    def expand(self, given: Any) -> Any:
        results, bad_rows, late_rows = self.expand_with_late(given)
        more = [bad_rows] * self._gives_bad_rows + [late_rows] * self._gives_late_rows
        return (convert_to_rows(results), *more) if more else convert_to_rows(results)

    def expand_with_late(self, given: Any) -> TopicOutputs:
        """Adds the steps of the count, for a caller that wants Arrow blocks and not rows."""
        options = self._options.with_outputs(self._gives_bad_rows, self._gives_late_rows)
        query, plan, firing = self._query, self._plan, self._firing
        tags = [DEAD_LETTERS] + [LATE_RECORDS] * self._gives_late_rows
        pipeline = given if isinstance(given, beam.Pipeline) else given.pipeline
        if detection.is_direct(pipeline) and plan.windows is not None:
            return self._count_in_process(beam.pvalue.PBegin(pipeline), options, tags)
        if options.state_directory is not None:
            cause = "Flink and Dataflow keep a stream's state themselves"
            raise ValueError(f"--state (state=) is for the DirectRunner; {cause}, so drop it")
        if options.connect_at_launch:
            plan, options = align_to_group(plan, options)
        if plan is not self._plan and plan.windows:
            query = replace(query, window=to_window_fn(plan.windows), every=None, cumulative=False)
        # A correction cannot retract a row that drops out of --top or --having.
        can_drop_rows = plan.result_filter and plan.result_filter.needs_closed_windows
        if options.bounded and options.group is not None and can_drop_rows:
            raise ValueError(
                "on this runner a read that ends writes its open windows too, and the next run "
                "could not retract a row that drops out of --top (top=) or --having (having=); "
                "drop --group (group=), or use the DirectRunner"
            )
        # With lateness, random scores take other steps, which could not restore saved state.
        can_correct = options.bounds and not (can_drop_rows or plan.settings.options.random)
        if can_correct and not (options.bounded or options.skips_late_records):
            options = replace(options, lateness=DEFAULT_LATENESS)
            firing = firing._replace(default_lateness=DEFAULT_LATENESS)
        read = TopicRead(options, query, tags)
        tables, *side_outputs = given | "ReadFromKafka" >> read
        keep = None if options.bounds is None else read.whole_windows()
        results = count_tables(tables, query, firing, get_time_column(plan.fields), keep)
        return TopicOutputs(results, *side_outputs)

    def _count_in_process(self, begin: Any, options: ReadOptions, tags: list[str]) -> TopicOutputs:
        use_beam_options(begin.pipeline.options)
        feed, counter = create_feed(self._plan, options)
        claim_partitions(begin.pipeline, options, feed.planner.create_plan())
        read = beam.FlatMap(to_counted_elements)
        blocks, *side_outputs = split_outputs(read_feed(begin, feed), read, options, tags)
        firing = resolve_windowing(blocks, self._query, self._firing)
        # Without lateness, a later step would drop the corrections.
        corrects = not (options.skips_late_records or counter.has_sessions)
        lateness = Duration(micros=DEFAULT_LATENESS if corrects else options.lateness)
        assert counter.plan.windows is not None
        arguments = to_window_fn(counter.plan.windows), firing.triggerfn, firing.accumulation_mode
        windowing = Windowing(*arguments, allowed_lateness=lateness)
        spec = QuerySpec.from_plan(counter.plan)._replace(is_stream=True)
        return TopicOutputs(Results(blocks, counter.columns, windowing, spec), *side_outputs)
