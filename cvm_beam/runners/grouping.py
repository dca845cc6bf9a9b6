"""Groups by key and window, working around what runners refuse or silently get wrong.

- Flink refuses to group under a WindowFn written in Python.
- Flink in batch mode, and Prism, split some sessions. Prism also joins adjacent sessions.
- Flink lets the watermark overtake the output of a bundle that a checkpoint ends.
- Prism drops bounded input as late if it gets its event times after a grouping, such as a join.
- Python's trigger driver scans all of a key's windows for each one: minutes for a year of hours.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, WindowFn
from apache_beam.typehints import Tuple
from apache_beam.typehints.trivial_inference import key_value_types
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam.runners import windowing
from cvm_beam.runners.compatibility import require_feature, warn_if_untested
from cvm_beam.runners.detection import Runner, get_runner, may_run_on_prism, runs_on_prism
from cvm_beam.runners.window_names import check_restored_windows
from cvm_beam.runners.windowing import GLOBAL, GLOBAL_START, WindowingParDo
from cvm_beam.windows.window_fns import create_interval_window, has_intervals

type Grouper = Callable[[beam.PCollection], beam.PCollection]
"""Adds steps that bring together the values of each key and window."""

# A runner never assigns windows while it groups, so any known WindowFn for intervals will do.
PLACEHOLDER_WINDOWS = FixedWindows(86_400)
_MERGE_SESSIONS_CORRECTLY = Runner.FN_API, Runner.BUNDLE_BASED, Runner.DATAFLOW


def group_by_key_and_window(pairs: beam.PCollection, group: Grouper) -> beam.PCollection:
    """As `group_portably`, but on the local batch runner the window becomes part of the key."""
    original, runner = pairs.windowing, get_runner(pairs.pipeline)
    is_local_batch = runner in (Runner.FN_API, Runner.DIRECT) and pairs.is_bounded
    if not (
        is_local_batch
        and windowing.fires_once_at_end(original)
        and has_intervals(original.windowfn)
    ):
        return group_portably(pairs, group)
    if original.windowfn.is_merging():
        pairs = _merge_windows_in_batch(pairs)
    # Leaving the windows altogether is faster still. But the DirectRunner may turn out to be
    # Prism, which would drop the results as late once they were back in their windows.
    leaves = runner is Runner.FN_API
    key_type, value_type = key_value_types(pairs.element_type)
    pair_type = Tuple[Tuple[key_type, int, int], value_type]
    into_key = WindowingParDo(_add_span, GLOBAL if leaves else pairs.windowing, pair_type, leaves)
    results = group_portably(pairs | "SpanIntoKey" >> into_key, group)
    result_type = Tuple[key_type, key_value_types(results.element_type)[1]]
    out_of_key = WindowingParDo(_remove_span, original, result_type)
    return keep_key_coder(results | "SpanOutOfKey" >> out_of_key)


def group_portably(pairs: beam.PCollection, group: Grouper) -> beam.PCollection:
    """Returns `group(pairs)`, as Beam's model defines it."""
    window, pipeline = pairs.windowing.windowfn, pairs.pipeline
    finish_bundles_before_checkpoints(pipeline)
    if not has_intervals(window):
        return group(pairs)
    if splits_sessions := get_runner(pipeline) not in _MERGE_SESSIONS_CORRECTLY:
        warn_if_untested("Grouping on this runner")
    if not window.is_merging():
        if type(window) not in (FixedWindows, SlidingWindows):
            pairs = pairs | "AsFixedWindows" >> _declare_windows(pairs, PLACEHOLDER_WINDOWS)
    elif splits_sessions and pairs.is_bounded:
        pairs = _merge_windows_in_batch(pairs)
    else:
        _avoid_prism(pipeline)
        # Beam tells a runner that a subclass of its WindowFns is the parent, including `merge`.
        is_subclass = isinstance(window, Sessions | FixedWindows | SlidingWindows)
        if is_subclass and type(window).merge is not Sessions.merge:
            pairs = pairs | "WithOwnMerge" >> _declare_windows(pairs, _CustomMergeWindowFn(window))
    if pairs.is_bounded and may_run_on_prism(pipeline):
        # The pairs are emitted again from a new Impulse, whose watermark is still at its minimum.
        entries = beam.pvalue.AsIter(_move_to_global_window(pairs, "SetAside"))
        replay = WindowingParDo(_replay_entries, pairs.windowing, pairs.element_type, entries)
        pairs = pipeline | "StartOfTime" >> beam.Impulse() | "Replay" >> replay
    grouped = group(pairs)
    check_restored_windows(grouped, window)
    if pairs.windowing.windowfn is window:
        return grouped
    return keep_key_coder(grouped | "AsOwnWindows" >> _declare_windows(grouped, window))


def keep_key_coder(pairs: beam.PCollection) -> beam.PCollection:
    """Keeps the coder that a grouping gave its keys.

    For a key whose class is in the main script, that coder decodes to a copy of the class, which
    Beam's default coder cannot pickle.
    """
    pairs.requires_deterministic_key_coder = pairs.producer.full_label
    return pairs


@require_feature("Counting on Flink")
def finish_bundles_before_checkpoints(pipeline: beam.Pipeline) -> None:
    """By default Flink buffers a bundle's last output at a checkpoint, and drops it as late."""
    if get_runner(pipeline) in (Runner.FLINK, Runner.PORTABLE, None):
        # An options class that declared this would add it to every pipeline in the process.
        pipeline.options._all_options["finish_bundle_before_checkpointing"] = True


class _CustomMergeWindowFn(WindowFn):
    def __init__(self, window: WindowFn) -> None:
        self._window = window

    def assign(self, context: WindowFn.AssignContext) -> Any:
        return self._window.assign(context)

    def merge(self, context: WindowFn.MergeContext) -> None:
        self._window.merge(context)

    def get_window_coder(self) -> beam.coders.Coder:
        return self._window.get_window_coder()


def _avoid_prism(pipeline: beam.Pipeline) -> None:
    if get_runner(pipeline) is Runner.DIRECT:
        # The DirectRunner avoids Prism by itself, but only if it sees a WindowInto with sessions.
        _ = pipeline | "NoEvents" >> beam.Create([]) | "NotOnPrism" >> beam.WindowInto(Sessions(1))
    elif runs_on_prism(pipeline):
        raise ValueError(
            "Prism splits the sessions of a stream, so the counts would be wrong. Use fixed or "
            "sliding windows, a bounded input, or another runner, such as Flink"
        )


def _declare_windows(
    elements: beam.PCollection, window: WindowFn, fn: Any = lambda x: (x,), *arguments: Any
) -> beam.ParDo:
    """Returns a step whose output has the type and the trigger of `elements`, under `window`."""
    changed = copy.copy(elements.windowing)
    changed.windowfn = window
    return WindowingParDo(fn, changed, elements.element_type, *arguments)


def _merge_windows_in_batch(pairs: beam.PCollection) -> beam.PCollection:
    """Merges the windows of a bounded input here, and leaves the runner nothing to merge."""
    merge = _declare_windows(pairs, PLACEHOLDER_WINDOWS, _merge_entries, pairs.windowing.windowfn)
    entries = _move_to_global_window(pairs, "LeaveWindows")
    return keep_key_coder(entries | "AllOfKey" >> beam.GroupByKey() | "EnterSessions" >> merge)


def _move_to_global_window(pairs: beam.PCollection, label: str) -> beam.PCollection:
    """Returns (key, entry), where an entry is (window start, window end, timestamp, value)."""
    key_type, value_type = key_value_types(pairs.element_type)
    entry_type = Tuple[key_type, Tuple[int, int, int, value_type]]
    return keep_key_coder(pairs | label >> WindowingParDo(_create_entry, GLOBAL, entry_type))


def _create_entry(
    pair: Any, time: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    entry = window.start.micros, window.end.micros, time.micros, pair[1]
    yield WindowedValue((pair[0], entry), time, GLOBAL_START.windows)


def _replay_entries(_: Any, entries: Iterable[Any]) -> Iterator[Any]:
    for key, (start, end, time, value) in entries:
        # Prism keeps milliseconds, and fails if rounding puts a time past its window's end.
        end -= end % 1000
        last = Timestamp(micros=min(time, end - 1000))
        yield WindowedValue((key, value), last, (create_interval_window(start, end),))


def _merge_entries(group: Any, window_fn: Any) -> Iterator[Any]:
    key, entries = group
    members = defaultdict(list)
    for start, end, time, value in sorted(entries, key=lambda entry: entry[0]):
        members[create_interval_window(start, end)].append((time, value))

    def merge_members(windows: Iterable[Any], result: Any) -> None:
        merged = [member for window in windows for member in members.pop(window, ())]
        members[result] += merged

    context = WindowFn.MergeContext(members)
    context.merge = merge_members
    window_fn.merge(context)
    for window, values in members.items():
        for time, value in values:
            yield WindowedValue((key, value), Timestamp(micros=time), (window,))


def _add_span(pair: Any, leaves_window: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    keyed_by_span = (pair[0], window.start.micros, window.end.micros), pair[1]
    yield GLOBAL_START.with_value(keyed_by_span) if leaves_window else keyed_by_span


def _remove_span(pair: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
    (key, *span), result = pair
    yield windowing.create_output((key, result), windowing.get_interval_end(*span), pane)
