"""The route that sends one partial for each key, window and bundle. Runners save this state."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import TimestampCombiner
from apache_beam.typehints import Tuple
from apache_beam.typehints.trivial_inference import key_value_types
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.engine.groups import Groups
from cvm_beam.engine.partial import Partial
from cvm_beam.engine.random_scores import split_into_shards
from cvm_beam.runners.detection import may_restore_state
from cvm_beam.runners.grouping import group_by_key_and_window, keep_key_coder
from cvm_beam.sketch.settings import Settings
from cvm_beam.transforms.shuffle.gather import BeamWindows, PipelineCount, gather_groups
from cvm_beam.transforms.state import partials
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.state.keyed_counts import split_by_key


def count_by_key(batches: beam.PCollection, count: PipelineCount) -> beam.PCollection:
    """From `ElementBatch`es to pairs, whose keys are those of `state/keyed_counts.py`."""
    header = count.create_header()
    encode = partial(_encode_by_key, header, count.windowing.timestamp_combiner)
    parts = gather_groups(batches, count, encode, count.windowing, tuple[Any, ...])
    return merge_partials(parts, count.spec.settings, header, count.spec.id_types)


def is_state_saved(pairs: beam.PCollection) -> bool:
    """Returns whether the steps that group these pairs must stay as they were released."""
    return not pairs.is_bounded and may_restore_state(pairs.pipeline)


def merge_partials(
    parts: beam.PCollection,
    settings: Settings,
    header: StateHeader,
    id_types: bool = False,
    mixed_keys: bool = False,
) -> beam.PCollection:
    """From (key, part) to (key, the output of `MergePartialsFn`).

    `mixed_keys` says that keys may be equal in Python and yet differ, as 1 and True do.
    """
    if not settings.options.random:
        merge = partials.MergePartialsFn(settings, header, id_types)
        return group_by_key_and_window(parts, lambda x: x | "Join" >> combine(merge, mixed_keys))
    shards = partials.MergeShardsFn(settings, header, id_types)
    return group_by_key_and_window(parts, partial(_draw_scores, shards, header, mixed_keys))


def combine(fn: beam.CombineFn, mixed_keys: bool) -> beam.PTransform:
    """A runner may lift a CombinePerKey into a dict, which merges keys that Python calls equal."""
    return _CombineAfterGrouping(fn) if mixed_keys else beam.CombinePerKey(fn)


class _CombineAfterGrouping(beam.PTransform):
    def __init__(self, fn: beam.CombineFn) -> None:
        super().__init__()
        self._fn = fn

    def expand(self, pairs: beam.PCollection) -> beam.PCollection:
        return keep_key_coder(pairs | beam.GroupByKey() | "Combine" >> beam.CombineValues(self._fn))


def _draw_scores(
    merge: partials.MergeShardsFn, header: StateHeader, mixed_keys: bool, parts: beam.PCollection
) -> beam.PCollection:
    """Random scores are drawn after the shuffle, in shards. `engine/random_scores.py` says why."""
    windowing, (key_type, _) = parts.windowing, key_value_types(parts.element_type)
    # Sharding a key would split its sessions. And where a window fires more than once, a second
    # combine would receive the same shard again in each pane.
    refires = windowing.triggerfn != DefaultTrigger() or windowing.allowed_lateness > 0
    if refires or windowing.windowfn.is_merging():
        count = beam.Map(merge.count_unsharded).with_output_types(
            Tuple[key_type, merge.output_type]
        )
        return keep_key_coder(parts | "Group" >> beam.GroupByKey() | "Run" >> count)
    shard_type = Tuple[Tuple[key_type, int], bytes]
    return (
        parts
        | "Shard" >> beam.FlatMap(_split_by_shard, header).with_output_types(shard_type)
        | "Group" >> beam.GroupByKey()
        | "Run" >> beam.Map(merge.draw_shard).with_output_types(Tuple[key_type, bytes])
        | "Merge" >> combine(merge, mixed_keys)
    )


def _split_by_shard(pair: Any, header: StateHeader) -> Iterator[Any]:
    bits, part = partials.split_id_types(pair[1])
    whole = Partial.from_bytes(partials.unwrap_partial(part, header)[2], header.options)
    for shard, hashes in split_into_shards(whole):
        yield (pair[0], shard), partials.add_id_types(bits, header.wrap(hashes.to_bytes()))


def _encode_by_key(
    header: StateHeader, timestamp_combiner: Any, assigned: Groups, windows: BeamWindows
) -> Iterator[WindowedValue]:
    for groups in windows.plan.explode(assigned):
        spans = groups.starts.tolist(), groups.ends.tolist()
        contexts = list(map(windows.get_window_end, *spans, strict=True))
        if timestamp_combiner != TimestampCombiner.OUTPUT_AT_EOW and groups.event_times is not None:
            is_latest = timestamp_combiner == TimestampCombiner.OUTPUT_AT_LATEST
            for row, time in enumerate(groups.event_times[:, int(is_latest)].tolist()):
                contexts[row] = WindowedValue(None, Timestamp(micros=time), contexts[row].windows)
        for row, key, part in split_by_key(groups, header):
            yield contexts[row].with_value((key, part))
