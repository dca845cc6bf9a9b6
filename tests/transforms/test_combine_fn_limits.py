"""The faults of CombinePerKey in docs/beam.md, and why CutoffCombineFn cannot refuse them."""

import functools
import types

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue

from cvm_beam import CountDistinct, CutoffCombineFn
from tests.transforms.running import Run, emit_timestamped

EVENTS = [(("k", "ann"), 0), (("k", "bo"), 1)]
CALLS = []


def record_call(name, method, *arguments, **keywords):
    CALLS.append((name, *(type(each).__name__ for each in (*arguments, *keywords.values()))))
    return method(*arguments, **keywords)


class RecordingFn(beam.CombineFn):
    """Records every method that Beam calls, at construction and at run time, with its arguments."""

    def __getattribute__(self, name):
        attribute = super().__getattribute__(name)
        if name.startswith("_") or not callable(attribute):
            return attribute

        return types.MethodType(functools.partial(record_call, name), attribute)

    def create_accumulator(self):
        return 0

    def add_input(self, total, value):
        return total + 1

    def merge_accumulators(self, totals):
        return sum(totals)

    def extract_output(self, total):
        return total


def run_windowed(window_fn, transform):
    return Run(lambda p: emit_timestamped(p, EVENTS) | beam.WindowInto(window_fn) | transform)


@pytest.mark.extended
def test_beam_tells_a_combine_fn_nothing_about_its_windows():
    def record_calls(window_fn):
        CALLS.clear()
        run_windowed(window_fn, beam.CombinePerKey(RecordingFn()).with_hot_key_fanout(4))
        return set(CALLS)

    calls = record_calls(Sessions(10))
    assert ("add_input", "int", "str") in calls
    assert calls == record_calls(FixedWindows(10))


@pytest.mark.extended
def test_fanout_stretches_sessions_but_per_key_does_not():
    """When this fails, Beam has fixed the fault: remove it from docs/beam.md."""
    fanout = beam.CombinePerKey(CutoffCombineFn()).with_hot_key_fanout(4)
    assert run_windowed(Sessions(10), CountDistinct.PerKey()).get_estimates() == [((0, 11), "k", 2)]
    assert run_windowed(Sessions(10), fanout).get_estimates() != [((0, 11), "k", 2)]
    assert run_windowed(FixedWindows(10), fanout).get_estimates() == [((0, 10), "k", 2)]


def run_late(values_by_pane, transform):
    stream = TestStream().advance_watermark_to(20)
    for values in values_by_pane:
        stream.add_elements([TimestampedValue(("k", value), 1) for value in values])
    accumulating = beam.trigger.AccumulationMode.ACCUMULATING
    window = beam.WindowInto(FixedWindows(10), None, accumulating, allowed_lateness=60)
    steps = stream.advance_watermark_to_infinity() | window | transform
    run = Run(lambda p: p | steps, "BundleBasedDirectRunner", streaming=True)
    return [count.estimate for _, count in run.elements]


@pytest.mark.extended
def test_fanout_drops_late_data_but_per_key_does_not():
    assert run_late([["ann"]], CountDistinct.PerKey()) == [1]
    assert run_late([["ann"]], beam.CombinePerKey(CutoffCombineFn()).with_hot_key_fanout(4)) == []
