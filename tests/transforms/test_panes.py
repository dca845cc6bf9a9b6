"""Every transform emits the panes that a plain CombinePerKey over sets emits."""

import random
from collections import defaultdict

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    IntervalWindow,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
    WindowFn,
)
from apache_beam.utils.windowed_value import PaneInfoTiming

from cvm_beam import CalendarWindows, CountDistinct, CutoffCombineFn, MergeSketches, Query
from tests.marks import exhaustive
from tests.sketch.strategies import build_sketch
from tests.transforms.running import RUNNERS, Run, emit_timestamped

START = 1_772_971_200
ACCUMULATING = trigger.AccumulationMode.ACCUMULATING
DISCARDING = trigger.AccumulationMode.DISCARDING


class Pickled:
    """Without this, Beam sends a runner the parent class."""

    def to_runner_api_parameter(self, context):
        return WindowFn.to_runner_api_parameter(self, context)


class WindowPerEvent(Pickled, FixedWindows):
    def assign(self, context):
        return [IntervalWindow(context.timestamp, context.timestamp + self.size)]


class MergeAll(Pickled, Sessions):
    def merge(self, context):
        if len(windows := context.windows) > 1:
            merged = IntervalWindow(min(w.start for w in windows), max(w.end for w in windows))
            context.merge(windows, merged)


class CountSetFn(beam.CombineFn):
    def create_accumulator(self):
        return frozenset()

    def add_input(self, values, value):
        return values | {value} - {None}

    def merge_accumulators(self, sets):
        return frozenset().union(*sets)

    def extract_output(self, values):
        return len(values)


LATE_TRIGGER = trigger.AfterWatermark(late=trigger.AfterCount(1))
COUNTING_TRIGGER = trigger.AfterWatermark(early=trigger.AfterCount(2), late=trigger.AfterCount(1))
TRIGGERS = [
    None,
    LATE_TRIGGER,
    COUNTING_TRIGGER,
    trigger.AfterWatermark(early=trigger.AfterProcessingTime(5), late=trigger.AfterCount(1)),
    trigger.Repeatedly(trigger.AfterCount(3)),
]
WINDOWS = [
    *(GlobalWindows(), FixedWindows(10), SlidingWindows(10, 5), Sessions(6)),
    *(CalendarWindows("day"), WindowPerEvent(7), MergeAll(3)),
]
COMBINERS = [None, TimestampCombiner.OUTPUT_AT_EARLIEST, TimestampCombiner.OUTPUT_AT_LATEST]


def to_record(pair, timestamp=beam.DoFn.TimestampParam):
    return {"k": pair[0], "v": pair[1], "t": int(timestamp)}


def count_by_columns(pairs, **options):
    counts = pairs | beam.Map(to_record) | CountDistinct.ByColumns("v", "k", **options)
    return counts | "Unwrap" >> beam.MapTuple(lambda key, count: (key[0], count))


def count_by_query(pairs, allowed_lateness=None, **fields):
    count = CountDistinct.ByQuery(Query("v", "k", **fields), allowed_lateness=allowed_lateness)
    return pairs | beam.Map(to_record) | count | beam.Map(lambda row: (row.k, row))


def count_globally(pairs):
    return pairs | beam.Values() | CountDistinct.Globally() | beam.Map(lambda count: (None, count))


def merge_sketches(pairs):
    sketches = pairs | beam.MapTuple(lambda key, value: (key, build_sketch([value]).to_bytes()))
    return sketches | MergeSketches.PerKey()


def list_counts(strategy):
    """Returns (windowing of the input, function) by name. "Query" and "own" have no timestamps."""
    window, lateness = strategy["windowfn"], strategy.get("allowed_lateness", 0)
    counts = {
        "plain": lambda pairs: pairs | beam.CombinePerKey(CountSetFn()),
        "plain, Globally": lambda pairs: (
            pairs | beam.MapTuple(lambda _, x: (None, x)) | beam.CombinePerKey(CountSetFn())
        ),
        "CutoffCombineFn": lambda pairs: pairs | beam.CombinePerKey(CutoffCombineFn()),
        "PerKey": lambda pairs: pairs | CountDistinct.PerKey(),
        "PerKey, random": lambda pairs: pairs | CountDistinct.PerKey(scores="random"),
        "Globally": count_globally,
        "ByColumns": count_by_columns,
        "MergeSketches": merge_sketches,
    }
    accumulates = strategy.get("accumulation_mode") == ACCUMULATING
    gives_rows = accumulates or not (strategy.get("trigger") or lateness)
    if gives_rows:
        counts["Query"] = count_by_query
    counts = {name: (strategy, function) for name, function in counts.items()}
    if isinstance(window, GlobalWindows):
        return counts
    other_windows, own = strategy | {"windowfn": FixedWindows(7)}, {"time": "t", "window": window}
    counts["ByColumns, own windows"] = other_windows, lambda x: count_by_columns(x, **own)
    if gives_rows:
        counts["Query, own windows"] = other_windows, lambda x: count_by_query(x, **own)
    if accumulates and lateness and strategy["trigger"] == LATE_TRIGGER and not window.is_merging():
        unwindowed = {"windowfn": GlobalWindows()}
        counts["Query, own lateness"] = unwindowed, lambda x: count_by_query(x, lateness, **own)
    return counts


def describe_pane(
    result,
    name,
    window=beam.DoFn.WindowParam,
    timestamp=beam.DoFn.TimestampParam,
    pane=beam.DoFn.PaneInfoParam,
):
    key, count = result
    estimate = int(getattr(count, "estimate", count))
    return name, (repr(window), key, pane.timing, estimate, timestamp.micros // 1000)


def create_bundles(rng):
    """The watermark passes 12 more seconds after each bundle, so many events are late."""
    values = ["a", "b", "c", "d", "e", None]
    return [
        [
            ((rng.choice("jk"), rng.choice(values)), START + rng.randrange(10, 46))
            for _ in range(rng.randrange(3, 9))
        ]
        for _ in range(3)
    ]


def check_panes(strategy, bundles, streaming):
    """Returns the expected panes."""
    counts = list_counts(strategy)

    def build(pipeline):
        stream = TestStream()
        for number, bundle in enumerate(bundles, 1):
            stream.add_elements([TimestampedValue(*event) for event in bundle])
            stream.advance_processing_time(10).advance_watermark_to(START + 10 + 12 * number)
        if streaming:
            pairs = pipeline | stream.advance_watermark_to_infinity()
        else:
            pairs = emit_timestamped(pipeline, [event for bundle in bundles for event in bundle])
        return [
            pairs
            | f"{name} windows" >> beam.WindowInto(**windowing)
            | name >> beam.ptransform_fn(function)()
            | f"{name} panes" >> beam.Map(describe_pane, name)
            for name, (windowing, function) in counts.items()
        ] | beam.Flatten()

    run = Run(build, RUNNERS[streaming], streaming=streaming, allow_unsafe_triggers=True)
    panes = defaultdict(list)
    for name, pane in sorted(run.elements, key=repr):
        panes[name].append(pane)
    for name in counts:
        expected = panes["plain, Globally" if "Globally" in name else "plain"]
        width = 4 if "Query" in name or "own" in name else 5
        assert [x[:width] for x in panes[name]] == [x[:width] for x in expected], name
    return panes["plain"]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("trigger_fn", "mode"),
    [
        (COUNTING_TRIGGER, ACCUMULATING),
        exhaustive(LATE_TRIGGER, ACCUMULATING),
        exhaustive(COUNTING_TRIGGER, DISCARDING),
    ],
)
def test_late_panes(trigger_fn, mode):
    strategy = {"windowfn": FixedWindows(10), "trigger": trigger_fn, "accumulation_mode": mode}
    panes = check_panes(strategy | {"allowed_lateness": 15}, create_bundles(random.Random(1)), True)
    assert PaneInfoTiming.LATE in {pane[2] for pane in panes}


@pytest.mark.extended
@pytest.mark.parametrize(
    "strategy",
    [
        {"windowfn": FixedWindows(10), "timestamp_combiner": COMBINERS[1]},
        exhaustive({"windowfn": MergeAll(3)}),
    ],
    ids=["earliest", "custom merge"],
)
def test_batch_panes(strategy):
    assert check_panes(strategy, create_bundles(random.Random(0)), streaming=False)


def stalls_bundle_runner(strategy):
    """Beam never releases the watermark hold of these, even for a plain CombinePerKey."""
    window, combiner = type(strategy["windowfn"]), strategy["timestamp_combiner"]
    if isinstance(strategy["trigger"], trigger.Repeatedly):
        return window is not GlobalWindows
    return window is SlidingWindows and combiner == TimestampCombiner.OUTPUT_AT_EARLIEST


@pytest.mark.extended
@pytest.mark.parametrize("seed", [n if n in (1, 3, 5) else exhaustive(n) for n in range(30)])
def test_random_streams_and_windowings(seed):
    rng = random.Random(seed)
    strategy = {
        "windowfn": WINDOWS[seed % len(WINDOWS)],
        "trigger": TRIGGERS[seed % len(TRIGGERS)],
        "accumulation_mode": rng.choice([DISCARDING, ACCUMULATING, ACCUMULATING]),
        "timestamp_combiner": rng.choice(COMBINERS),
        "allowed_lateness": rng.choice([0, 15, 15]),
    }
    bundles, streaming = create_bundles(rng), rng.random() < 0.8
    check_panes(strategy, bundles, streaming and not stalls_bundle_runner(strategy))


def get_late_estimates(windowing, **options):
    """Three users are on time, one is 30 s late, and one is 20 minutes late."""
    stream = TestStream()
    for watermark, users in [(0, ["ann", "bo", "cy"]), (90, ["di"]), (1260, ["ed"])]:
        stream.advance_watermark_to(START + watermark)
        stream.add_elements([TimestampedValue({"v": x, "t": START}, START) for x in users])
    count = CountDistinct.ByQuery(Query("v", time="t", window="1m"), **options)
    steps = stream.advance_watermark_to_infinity() | beam.WindowInto(FixedWindows(5), **windowing)
    run = Run(lambda p: p | steps | count, "BundleBasedDirectRunner", streaming=True)
    return [row.estimate for row in run.elements]


@pytest.mark.parametrize(
    ("inherited", "own", "expected"),
    [exhaustive(0, None, [3]), (600, None, [3, 4]), (600, 0, [3]), (600, "1h", [3, 4, 5])],
)
def test_a_querys_lateness_overrides_its_inputs(inherited, own, expected):
    assert get_late_estimates({"allowed_lateness": inherited}, allowed_lateness=own) == expected


def test_a_query_refuses_an_inherited_trigger_that_discards():
    with pytest.raises(ValueError, match="ACCUMULATING"):
        get_late_estimates({"trigger": LATE_TRIGGER, "accumulation_mode": DISCARDING})


def test_accumulating_panes_do_not_inflate_random_scores():
    stream = TestStream().advance_watermark_to(20)
    for _ in range(4):
        stream.add_elements([TimestampedValue(("k", value), 1) for value in range(400)])
    window = beam.WindowInto(FixedWindows(10), None, ACCUMULATING, allowed_lateness=60)
    count = CountDistinct.PerKey(size=100, scores="random", seed=1)
    steps = stream.advance_watermark_to_infinity() | window | count
    run = Run(lambda p: p | steps, "BundleBasedDirectRunner", streaming=True)
    assert [count.estimate for _, count in run.elements] == pytest.approx([400] * 4, rel=0.35)
