"""The route of a batch job: one block for each bucket of keys and windows, in the global window."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import DirectOptions, WorkerOptions
from apache_beam.transforms.window import TimestampCombiner

from cvm_beam.engine.blocks import BlockFormat
from cvm_beam.engine.counts import estimate_groups
from cvm_beam.engine.groups import Groups, merge_groups
from cvm_beam.engine.keys import partition_hash
from cvm_beam.runners import detection
from cvm_beam.runners.windowing import GLOBAL, GLOBAL_START, WindowingParDo, create_output
from cvm_beam.transforms.io.result_rows import group_by_span
from cvm_beam.transforms.shuffle.gather import BeamWindows, PipelineCount, gather_groups

# Each bucket must fit a worker's memory, and costs every bundle one more element.
_BUCKETS_PER_WORKER, _MIN_CLUSTER_BUCKETS = 8, 512


def count_in_blocks(batches: beam.PCollection, count: PipelineCount) -> beam.PCollection:
    """From `ElementBatch`es to `CountBatch`es, in the global window."""
    pipeline, windowing = batches.pipeline, GLOBAL
    may_be_prism = detection.may_run_on_prism(pipeline)
    if not (may_be_prism or detection.is_local(pipeline)):
        # If the job turns out to be a stream, the watermark must not pass the counts' windows.
        earliest = TimestampCombiner.OUTPUT_AT_EARLIEST
        windowing = beam.Windowing(GLOBAL.windowfn, timestamp_combiner=earliest)
    block_format = BlockFormat(count.spec, levels=count.spec.totals)
    encode = partial(_encode_buckets, block_format, get_bucket_count(pipeline))
    blocks = gather_groups(batches, count, encode, windowing, int)
    merge = WindowingParDo(_merge_bucket, GLOBAL, Any, count, block_format)
    counts = blocks | "Group" >> beam.GroupByKey() | "Join" >> merge
    if count.is_global or not may_be_prism:
        return counts
    # Prism would drop the counts as late once they were in their windows. So they are emitted
    # again from a side input, by a step whose watermark is still at its minimum.
    replay = beam.FlatMap(lambda _, items: items, beam.pvalue.AsIter(counts)).with_output_types(Any)
    return pipeline | "StartOfTime" >> beam.Impulse() | "Replay" >> replay


def assign_windows(counts: beam.PCollection, count: PipelineCount) -> beam.PCollection:
    """Splits each `CountBatch` by window, and puts the pieces in their windows."""
    return counts | "Windows" >> WindowingParDo(_split_by_window, count.windowing, Any, count)


def get_bucket_count(pipeline: beam.Pipeline) -> int:
    if detection.is_local(pipeline):
        workers = pipeline.options.view_as(DirectOptions).direct_num_workers or os.cpu_count()
        return _BUCKETS_PER_WORKER * int(workers or 1)
    options = pipeline.options.view_as(WorkerOptions)
    workers = max(options.num_workers or 0, options.max_num_workers or 0)
    return max(_MIN_CLUSTER_BUCKETS, _BUCKETS_PER_WORKER * int(workers))


def _encode_buckets(block_format: Any, bucket_count: int, groups: Groups, _: Any) -> Iterator[Any]:
    hashes = (partition_hash(groups.partition_key) >> np.uint64(32)).astype(np.uint32)
    # numpy sorts the narrower types by radix.
    buckets = (hashes % np.uint32(bucket_count)).astype(np.min_scalar_type(bucket_count))
    for row, block in block_format.encode_each(groups, buckets):
        yield GLOBAL_START.with_value((int(buckets[row]), block))


def _merge_bucket(
    bucket: Any, count: Any, block_format: Any, pane: Any = beam.DoFn.PaneInfoParam
) -> Iterator[Any]:
    """Merges incrementally, since all the blocks of a bucket need not fit in memory."""
    spec, merged, pending = count.spec, list[Groups](), list[bytes]()
    capacity = spec.limits.shuffled_bytes
    for block in bucket[1]:
        if capacity < 0:
            merged = [merge_groups([*merged, block_format.decode(pending)], spec.options)]
            pending, capacity = [], max(merged[0].nbytes, spec.limits.shuffled_bytes)
        pending.append(block)
        capacity -= len(block)
    merged = [merge_groups([*merged, block_format.decode(pending)], spec.options)]
    for groups in BeamWindows(count).plan.explode(merged.pop()):
        yield from (create_output(x, GLOBAL_START, pane) for x in estimate_groups(groups, spec))


def _split_by_window(counts: Any, count: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
    windows = BeamWindows(count)
    for span, rows in group_by_span(counts.starts, counts.ends):
        yield create_output(counts.take(rows), windows.get_window_end(*span), pane)
