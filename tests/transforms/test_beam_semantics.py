"""Beam's rules for elements, keys and WindowFn subclasses hold for the transforms."""

import subprocess
import sys
import tracemalloc
import unittest
from collections import Counter
from functools import partial
from http import HTTPStatus

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_pipeline import TestPipeline
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    IntervalWindow,
    Sessions,
    TimestampedValue,
)

from cvm_beam import CountDistinct, MergeSketches
from cvm_beam.transforms import ApproximateUnique, ApproximateUniqueCombineFn
from tests.marks import exhaustive
from tests.sketch.strategies import build_sketch
from tests.transforms.running import RUNNERS, Run, emit_bundles, emit_timestamped


class MergeAll(Sessions):
    def merge(self, context):
        if len(windows := context.windows) > 1:
            whole = IntervalWindow(min(w.start for w in windows), max(w.end for w in windows))
            context.merge(windows, whole)


def count_globally(pairs):
    return pairs | beam.Values() | CountDistinct.Globally() | beam.Map(lambda count: (None, count))


@pytest.mark.parametrize("streaming", [False, True])
def test_a_subclass_merge_is_called(streaming):
    events = [TimestampedValue(("k", "a"), 0), TimestampedValue(("k", "b"), 50)]
    stream = TestStream().add_elements(events).advance_watermark_to_infinity()

    def build(p):
        pairs = (
            p | stream
            if streaming
            else emit_timestamped(p, [(e.value, e.timestamp) for e in events])
        )
        return pairs | beam.WindowInto(MergeAll(3)) | CountDistinct.PerKey()

    assert Run(build, RUNNERS[streaming], streaming=streaming).get_estimates() == [
        ((0, 53), "k", 2)
    ]


def emit_mutated_row(_):
    row = {"tags": []}
    for n in range(100):
        row["tags"][:] = [n]
        yield TimestampedValue(("k", row), 0)


def test_a_producer_may_mutate_an_emitted_object():
    def build(p):
        pairs = p | beam.Impulse() | beam.FlatMap(emit_mutated_row)
        windowed = pairs | beam.WindowInto(FixedWindows(5))
        return [
            pairs | "Kept" >> CountDistinct.PerKey(keep_values=True),
            count_globally(pairs),
            windowed | CountDistinct.PerKey() | "Unwindow" >> beam.WindowInto(GlobalWindows()),
        ] | "All" >> beam.Flatten()

    assert [count.estimate for _, count in Run(build).elements] == [100] * 3


@pytest.mark.parametrize("wrap", [str, lambda text: [text.encode()]], ids=["text", "nested"])
def test_large_values_are_buffered_by_size(wrap):
    peaks = []

    def emit_documents(_):
        tracemalloc.start()
        try:
            yield from (wrap(f"{n:05}" * 10_000) for n in range(1000))
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        yield from [None] * (peaks[0] >> 20)  # a null for each megabyte

    run = Run(
        lambda p: p | beam.Impulse() | beam.FlatMap(emit_documents) | CountDistinct.Globally()
    )
    assert run.elements[0].estimate == 1000
    assert run.get_counter("nulls_skipped") < 25


@pytest.mark.parametrize("runner", [RUNNERS[0], exhaustive(RUNNERS[1])])
@pytest.mark.parametrize("scores", ["hash", "random"])
def test_equal_keys_of_different_types_are_separate_in_any_bundles(scores, runner):
    keys = [1, True, 1.0, 200, HTTPStatus.OK, (1, "a"), (True, "a"), 0.0, -0.0]
    pairs = [(key, value) for n, key in enumerate(keys) for value in (n, "all")]
    bundles = [pairs, pairs[2:4]]
    run = Run(lambda p: emit_bundles(p, bundles) | CountDistinct.PerKey(scores=scores), runner)
    assert sorted((repr(key), count.estimate) for key, count in run.elements) == sorted(
        (repr(key), 2) for key in keys
    )


@pytest.mark.extended
def test_numpy_keys_count_with_the_equal_python_keys():
    keys = [(np.int64(7), 7), (np.str_("a"), "a"), ((np.int8(1), np.True_), (1, True))]
    pairs = [(key, index) for equal_keys in keys for index, key in enumerate(equal_keys)]

    def build(p):
        events = emit_timestamped(p, [(pair, 0) for pair in pairs])
        sketches = events | "Sketch" >> beam.MapTuple(lambda key, x: (key, build_sketch([x])))
        counts = [events | CountDistinct.PerKey(), sketches | MergeSketches.PerKey()]
        for index, window_fn in enumerate([FixedWindows(5), Sessions(5)]):
            steps = beam.WindowInto(window_fn) | CountDistinct.PerKey()
            unwindow = f"Unwindow {index}" >> beam.WindowInto(GlobalWindows())
            counts.append(events | f"Count {index}" >> steps | unwindow)
        return counts | beam.Flatten()

    actual = Counter((repr(key), count.estimate) for key, count in Run(build).elements)
    assert actual == {(repr(key), 2): 4 for _, key in keys}


@pytest.mark.slow
def test_a_key_whose_class_is_in_the_main_script(tmp_path):
    (tmp_path / "job.py").write_text("""
from typing import NamedTuple
import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue
from cvm_beam import ApproximateUnique, CalendarWindows, CountDistinct

class Place(NamedTuple):
    city: str

def print_count(place, count):
    print(place.city, int(getattr(count, "estimate", count)))

for runner in ["FnApiRunner", "BundleBasedDirectRunner"]:
    with beam.Pipeline(runner) as p:
        users = p | beam.Create(["ann", "bo"])
        pairs = users | beam.Map(lambda user: TimestampedValue((Place("Oslo"), user), 1))
        for n, window in enumerate([FixedWindows(10), Sessions(10), CalendarWindows("day")]):
            windowed = pairs | f"Window{n}" >> beam.WindowInto(window)
            for count in [ApproximateUnique.PerKey(16), CountDistinct.PerKey(scores="random")]:
                name = f"{count.label}{n}"
                windowed | name >> count | f"Show {name}" >> beam.MapTuple(print_count)
""")
    printed = subprocess.check_output([sys.executable, tmp_path / "job.py"], text=True)
    assert printed.splitlines() == ["Oslo 2"] * 12


@pytest.mark.exhaustive
def test_beams_own_tests_pass_on_the_drop_in(monkeypatch):
    from apache_beam.transforms import stats_test

    monkeypatch.setattr(beam, "ApproximateUnique", ApproximateUnique)
    monkeypatch.setattr(stats_test, "ApproximateUniqueCombineFn", ApproximateUniqueCombineFn)
    monkeypatch.setattr(stats_test, "TestPipeline", partial(TestPipeline, "FnApiRunner", argv=[]))
    monkeypatch.setitem(sys.modules, "mmh3", sys.modules["mmh3"])  # Beam's tests remove it.
    suite, result = unittest.TestSuite(), unittest.TestResult()
    for name, case in vars(stats_test).items():
        if name.startswith("ApproximateUniqueTest"):
            suite.addTests(unittest.defaultTestLoader.loadTestsFromTestCase(case))
    suite.run(result)
    assert (result.failures, result.errors, result.skipped) == ([], [], [])
    assert result.testsRun >= 32


def test_approximate_unique_combine_fn_hashes_encoded_values():
    count = ApproximateUniqueCombineFn(16, beam.coders.FastPrimitivesCoder())
    run = Run(lambda p: p | beam.Create([1, 1, 1.0, None]) | beam.CombineGlobally(count))
    assert run.elements == [3]
