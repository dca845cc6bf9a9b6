"""Selects how a count of columns goes through the shuffle.

Beam spends about 20 µs on each element of a shuffle, so groups travel in blocks wherever that is
safe. Otherwise each key travels alone: a trigger fires for one key, sessions merge for one key,
random scores are drawn for one key, and Dataflow saves a stream's state by key.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from cvm_beam.runners import detection
from cvm_beam.runners.windowing import fires_once_at_end
from cvm_beam.transforms.io.result_rows import BatchByPane
from cvm_beam.transforms.result import DistinctCount, KeyTupleAndCount
from cvm_beam.transforms.shuffle import stateful_buckets
from cvm_beam.transforms.shuffle.blocks import assign_windows, count_in_blocks
from cvm_beam.transforms.shuffle.gather import PipelineCount
from cvm_beam.transforms.shuffle.keys import decode_keys, restore_key
from cvm_beam.transforms.shuffle.per_key import count_by_key
from cvm_beam.transforms.state.keyed_counts import create_batch
from cvm_beam.windows.window_fns import has_intervals


@beam.ptransform_fn
def count_to_batches(batches: Any, count: PipelineCount, window_filter: Any) -> Any:
    """From `ElementBatch`es to `CountBatch`es, for text keys and interval or global windows.

    A `CountBatch` may hold rows of many windows, and its timestamp is no later than the end of the
    first. `window_filter`, if any, is applied to the counts while each is in its own window.
    """
    if _can_shuffle_blocks(batches, count):
        counts = count_in_blocks(batches, count)
        return assign_windows(counts, count) | window_filter if window_filter else counts
    if _can_merge_in_columns(count) and stateful_buckets.supports_count(batches, count):
        counts = stateful_buckets.count_in_buckets(batches, count)
        return counts | window_filter if window_filter else counts
    pairs = count_by_key(batches, count)
    pairs = pairs | window_filter if window_filter else pairs
    to_batches = beam.ParDo(BatchByPane(partial(create_batch, count.spec)))
    return pairs | "InBlocks" >> to_batches.with_output_types(Any)


def count_to_pairs(batches: beam.PCollection, count: PipelineCount) -> beam.PCollection:
    """To `(key, DistinctCount)`, each in its window. For one measure with no totals."""
    if _can_shuffle_blocks(batches, count):
        counts = assign_windows(count_in_blocks(batches, count), count)
        return counts | "Pairs" >> beam.FlatMap(_to_pairs).with_output_types(KeyTupleAndCount)
    restore = beam.Map(lambda pair: (restore_key(pair[0]), pair[1]))
    return count_by_key(batches, count) | "RestoreKeys" >> restore.with_output_types(
        KeyTupleAndCount
    )


def _to_pairs(counts: Any) -> Iterator[Any]:
    keys = map(restore_key, decode_keys(counts.keys, counts.rows))
    numbers = [x.tolist() for x in (counts.estimate, counts.lower, counts.upper, counts.exact)]
    sketches = [] if counts.sketches is None else [counts.sketches.to_pylist()]
    return zip(keys, map(DistinctCount, *numbers, *sketches, strict=True), strict=True)


def _can_merge_in_columns(count: PipelineCount) -> bool:
    window_fn = count.windowing.windowfn
    has_spans = count.is_global or has_intervals(window_fn)
    return has_spans and not window_fn.is_merging() and not count.spec.options.random


def _can_shuffle_blocks(batches: beam.PCollection, count: PipelineCount) -> bool:
    is_stream = (
        not batches.is_bounded
        or batches.pipeline.options.view_as(StandardOptions).streaming
        # This runner switches to streaming if a later step of the pipeline needs it.
        or detection.get_runner(batches.pipeline) is detection.Runner.BUNDLE_BASED
    )
    return not is_stream and _can_merge_in_columns(count) and fires_once_at_end(count.windowing)
