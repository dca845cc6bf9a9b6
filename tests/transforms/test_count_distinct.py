import pickle
from functools import reduce
from statistics import fmean

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import BeamAssertException
from apache_beam.transforms import stats
from apache_beam.transforms.combiners import CountCombineFn, SingleInputTupleCombineFn
from apache_beam.transforms.userstate import CombiningValueStateSpec
from apache_beam.transforms.window import FixedWindows, GlobalWindows, SlidingWindows
from apache_beam.typehints.schemas import named_fields_from_element_type
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam import (
    ApproximateUnique,
    CountDistinct,
    CutoffCombineFn,
    DistinctCount,
    MergeSketches,
    Sketch,
)
from cvm_beam.engine.spec import Limits
from cvm_beam.testing import counts_close_to
from cvm_beam.transforms.shuffle import gather_pairs
from tests.marks import exhaustive, slow
from tests.sketch.strategies import ALL_ALGORITHMS, build_sketch, options, streams
from tests.transforms.running import RUNNERS, Run, apply_all, emit, emit_bundles, emit_timestamped

VALUES = {"hot": [f"u{n % 3000}" for n in range(5000)], "few": [1, 1.0, "1", (1,)], "null": [None]}
PAIRS = [(key, value) for key, values in VALUES.items() for value in values]
SMALL = CutoffCombineFn(size=16)
TRANSFORMS = {
    "combine": lambda **o: beam.CombinePerKey(CutoffCombineFn(**o)),
    "fanout": lambda **o: beam.CombinePerKey(CutoffCombineFn(**o)).with_hot_key_fanout(3),
    "per-key": CountDistinct.PerKey,
}


class BundleSizes(beam.DoFn):
    def start_bundle(self):
        self.size = 0

    def process(self, element):
        self.size += 1

    def finish_bundle(self):
        yield GlobalWindows.windowed_value(self.size)


@pytest.mark.exhaustive
@pytest.mark.parametrize("runner", RUNNERS)
def test_emit_bundles_splits_its_input(runner):
    run = Run(lambda p: emit_bundles(p, [[1, 2, 3]] * 32) | beam.ParDo(BundleSizes()), runner)
    assert run.elements == [3] * 32


@pytest.mark.extended
@pytest.mark.parametrize(
    "sketch_options",
    [
        {},
        *(slow({"algorithm": name}) for name in ALL_ALGORITHMS),
        exhaustive({"keep_values": True, "seed": 5}),
        exhaustive({"compact": True}),
    ],
    ids=str,
)
def test_overlapping_bundles_equal_one_pass_to_the_byte(sketch_options):
    options = {"size": 100, "keep_sketch": True, "confidence": 0.9, **sketch_options}
    transforms = {name: create(**options) for name, create in TRANSFORMS.items()}
    run = Run(lambda p: apply_all(emit_bundles(p, [PAIRS[:3500], PAIRS[2000:]]), transforms))
    for _, (key, count) in run.elements:
        sketch = build_sketch(VALUES[key], size=100, **sketch_options)
        assert count == (sketch.estimate(), *sketch.bounds(0.9), sketch.is_exact, sketch.to_bytes())
    assert len(run.elements) == len(VALUES) * len(TRANSFORMS)


@pytest.mark.extended
@pytest.mark.parametrize("runner", [RUNNERS[0], exhaustive(RUNNERS[1])])
def test_exact_counts_and_counters(runner):
    transforms = {name: TRANSFORMS[name]() for name in ("combine", "per-key")}
    run = Run(lambda p: apply_all(emit(p, PAIRS), transforms), runner)
    assert (run.get_counter("values_seen"), run.get_counter("nulls_skipped")) == (2 * 5004, 2)
    assert sorted(run.elements) == [
        (name, (key, (n, n, n, True, None)))
        for name in transforms
        for key, n in [("few", 3), ("hot", 3000), ("null", 0)]
    ]


@pytest.mark.exhaustive
@pytest.mark.parametrize("runner", RUNNERS)
@pytest.mark.parametrize("check", ["runtime_type_check", "performance_runtime_type_check"])
def test_beams_runtime_type_checks_pass(check, runner):
    def build(p):
        per_key = p | beam.Create(PAIRS, reshuffle=False) | CountDistinct.PerKey()
        return per_key | beam.Keys() | CountDistinct.Globally()

    assert Run(build, runner, **{check: True}).elements == [(3, 3, 3, True, None)]


class InState(beam.DoFn):
    SEEN = beam.DoFn.StateParam(CombiningValueStateSpec("seen", SMALL))

    def process(self, element, state=SEEN):
        state.add(element[1])


COMBINES = {
    "lifted": lambda: beam.CombinePerKey(SMALL),
    "fanout": lambda: beam.CombinePerKey(SMALL).with_hot_key_fanout(3),
    "windowed": lambda: beam.WindowInto(FixedWindows(9)) | beam.CombinePerKey(SMALL),
    "grouped": lambda: beam.GroupByKey() | beam.CombineValues(SMALL),
    "globally": lambda: beam.Values() | beam.CombineGlobally(SMALL),
    "composed": lambda: beam.CombinePerKey(SingleInputTupleCombineFn(SMALL, CountCombineFn())),
    "state": lambda: beam.ParDo(InState()),
}


@pytest.mark.extended
@pytest.mark.parametrize("runner", [RUNNERS[0], slow(RUNNERS[1])])
def test_values_above_the_cutoff_are_counted_once_wherever_the_combine_fn_runs(runner):
    def build(p):
        pairs = emit_timestamped(p, [(pair, 0) for pair in PAIRS[-305:]])
        outputs = [pairs | name >> create() for name, create in COMBINES.items()]
        return outputs[0]

    run = Run(build, runner)
    assert run.get_counter("values_seen") == 304 * len(COMBINES)
    assert run.get_counter("nulls_skipped") == len(COMBINES)


def test_each_accumulator_operation_reports_values_once():
    operations = [
        SMALL.compact,
        SMALL.extract_output,
        SMALL.get_accumulator_coder().encode,
        lambda accumulator: SMALL.merge_accumulators([SMALL.create_accumulator(), accumulator]),
        lambda accumulator: SMALL.add_inputs(accumulator, []),
        pickle.dumps,
    ]

    def apply_twice(index):
        # Each operation has its own digit in base 3, so no two faults can cancel out.
        accumulator = reduce(SMALL.add_input, range(20 * 3**index), SMALL.create_accumulator())
        operations[index](accumulator)
        operations[index](accumulator)

    run = Run(lambda p: emit(p, range(6)) | beam.Map(apply_twice))
    assert run.get_counter("values_seen") == sum(20 * 3**index for index in range(6))


@pytest.mark.extended
@pytest.mark.parametrize("keep_values", [exhaustive(False), True])
def test_draining_a_full_table_changes_nothing(keep_values, monkeypatch):
    monkeypatch.setattr(gather_pairs, "_LIMITS", Limits(batch_rows=700, table_bytes=1280))
    events = [((n % 7, n % 1100), n % 2) for n in range(3000)]
    sketch_options = {"size": 50, "keep_values": keep_values}

    def build(p):
        pairs = emit_timestamped(p, events)
        windowed = pairs | beam.WindowInto(SlidingWindows(4, 2))
        counts = [
            each | label >> CountDistinct.PerKey(keep_sketch=True, **sketch_options)
            for label, each in {"Global": pairs, "Sliding": windowed}.items()
        ]
        return [
            counts[0],
            counts[1] | "Unwindow" >> beam.WindowInto(GlobalWindows()),
        ] | beam.Flatten()

    expected = [
        (
            None,
            key,
            build_sketch([v for (k, v), _ in events if k == key], **sketch_options).to_bytes(),
        )
        for key in range(7)
        for _ in range(3)
    ]
    assert Run(build).get_sketches() == expected


@pytest.mark.extended
@given(options(), st.booleans(), st.lists(streams, max_size=4))
def test_the_combine_fn_keeps_beams_contract(sketch_options, keep_values, parts):
    fn = CutoffCombineFn(**sketch_options, keep_values=keep_values)
    coder = fn.get_accumulator_coder()
    filled = [fn.add_inputs(fn.create_accumulator(), part) for part in parts]
    others_before = [coder.encode(accumulator) for accumulator in filled[1:]]
    for accumulators in ([coder.decode(coder.encode(a)) for a in filled], filled):
        merged = fn.add_input(fn.merge_accumulators(iter(accumulators)), "more")
        everything = [value for part in parts for value in part]
        assert merged == build_sketch(
            [*everything, "more"], **sketch_options, keep_values=keep_values
        )
    assert [coder.decode(before) for before in others_before] == filled[1:]


def test_an_accumulator_takes_eight_bytes_a_value():
    fn = CutoffCombineFn(size=1000)
    for count, length in [(0, 19), (5, 59), (50_000, 8027)]:
        accumulator = fn.add_inputs(fn.create_accumulator(), range(count))
        assert len(fn.get_accumulator_coder().encode(accumulator)) == length


@pytest.mark.extended
def test_random_scores_are_unbiased_however_the_input_is_split():
    def create_table(_):
        return pa.table({"key": np.arange(60_000) // 5000, "user": np.arange(60_000)})

    count = CountDistinct.ByColumns("user", "key", size=256, scores="random", seed=1)
    run = Run(lambda p: emit_bundles(p, [[None]] * 3) | beam.Map(create_table) | count)
    assert not any(count.exact for _, count in run.elements)
    assert fmean(count.estimate for _, count in run.elements) == pytest.approx(5000, rel=0.06)


@pytest.mark.slow
def test_random_scores_over_32_bundles_of_the_same_python_values():
    count = CountDistinct.Globally(256, scores="random", seed=1, keep_values=True)
    (result,) = Run(lambda p: emit_bundles(p, [range(5000)] * 32) | count).elements
    assert result.estimate == pytest.approx(5000, rel=0.3)  # five sigma
    kept = Sketch.from_bytes(result.sketch)
    assert len(set(kept.sample()) & set(range(5000))) == len(kept) > 200


@pytest.mark.extended
@pytest.mark.parametrize("runner", [RUNNERS[0], exhaustive(RUNNERS[1])])
def test_an_empty_input_counts_zero_unless_it_is_windowed(runner):
    unwindowed = {scores: CountDistinct.Globally(scores=scores) for scores in ("hash", "random")}
    unwindowed["merge"] = MergeSketches.Globally()
    windowed = beam.WindowInto(FixedWindows(5)) | CountDistinct.Globally()
    transforms = unwindowed | {
        "windowed": windowed | "Unwindow" >> beam.WindowInto(GlobalWindows())
    }
    run = Run(lambda p: apply_all(emit(p, []), transforms), runner)
    assert sorted(run.elements) == [(name, (0, 0, 0, True, None)) for name in sorted(unwindowed)]


@pytest.mark.parametrize("create", [CutoffCombineFn, CountDistinct.PerKey, CountDistinct.Globally])
@pytest.mark.parametrize(
    "bad",
    [
        {"size": 0},
        {"size": 9, "error": 0.1},
        {"error": 2},
        {"error": 1e-5},
        {"confidence": 95},
        {"algorithm": "x"},
        {"seed": "x"},
    ],
)
def test_bad_parameters_fail_before_the_pipeline_runs(create, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        create(**bad)


def test_the_combine_fn_refuses_random_scores():
    with pytest.raises(ValueError, match="CountDistinct"):
        CutoffCombineFn(scores="random")


def test_error_chooses_the_size():
    assert CountDistinct.PerKey(error=0.05, confidence=0.99).display_data()["size"] == 2661


@pytest.mark.parametrize("name", ["combine", "per-key"])
def test_results_are_typed_and_have_a_schema(name):
    counts = beam.Pipeline("FnApiRunner") | beam.Create([("a", 1)]) | TRANSFORMS[name]()
    key, count = counts.element_type.tuple_types
    assert key is str
    assert [name for name, _ in named_fields_from_element_type(count)] == list(
        DistinctCount._fields
    )


def test_values_that_are_not_pairs_fail_before_the_pipeline_runs():
    with pytest.raises(beam.typehints.TypeCheckError):
        beam.Pipeline("FnApiRunner") | beam.Create(["ab"]) | CountDistinct.PerKey()


@pytest.mark.extended
def test_approximate_unique_matches_beams():
    pairs = [(n % 2, f"u{n % 301}") for n in range(602)]
    transforms = {}
    for name, module in {"ours": ApproximateUnique, "Beam's": stats.ApproximateUnique}.items():
        transforms[f"{name} per key"] = module.PerKey(size=1000)
        transforms[f"{name} globally"] = beam.Values() | module.Globally(error=0.05)
    run = Run(lambda p: apply_all(p | beam.Create(pairs, reshuffle=False), transforms))
    for prefix in ("ours", "Beam's"):
        outputs = sorted(repr(x) for name, x in run.elements if name.startswith(prefix))
        assert outputs == ["(0, 301)", "(1, 301)", "301"]
    for bad in [{}, {"size": 15}, {"error": 0.6}, {"size": 16, "error": 0.1}]:
        with pytest.raises(ValueError, match=r"size|error"):
            ApproximateUnique.PerKey(**bad)


@pytest.mark.extended
@pytest.mark.parametrize("runner", [RUNNERS[0], exhaustive(RUNNERS[1])])
def test_merging_stored_sketches_equals_counting_together(runner):
    parts = [build_sketch(range(50 * n, 50 * n + 300)) for n in range(100)]
    forms = [
        Sketch.to_bytes,
        Sketch.to_theta,
        lambda s: s,
        lambda s: DistinctCount(0, 0, 0, True, s.to_bytes()),
    ]
    stored = [("k", forms[n % 4](part)) for n, part in enumerate(parts)]
    run = Run(
        lambda p: (
            emit_bundles(p, [stored[:70], stored[60:]]) | MergeSketches.PerKey(keep_sketch=True)
        ),
        runner,
    )
    [(_, count)] = run.elements  # Theta bytes have no id type, so the merged bytes have none.
    assert Sketch.from_bytes(count.sketch) == build_sketch(range(5250))


def run_merge(sketches, **options):
    pairs = [("k", sketch) for sketch in sketches]
    bundles = [pairs[::2], pairs[1::2]] if len(pairs) > 2 else [pairs]
    return Run(lambda p: emit_bundles(p, bundles) | MergeSketches.PerKey(**options))


@pytest.mark.extended
def test_random_score_sketches_merge_only_where_that_is_unbiased():
    def create_sketch(start, stop):
        return build_sketch(range(start, stop), size=200, scores="random", seed=start)

    exact = run_merge([create_sketch(n * 50, n * 50 + 100) for n in range(99)])
    assert exact.get_estimates()[0][2] == pytest.approx(5000, rel=0.25)
    halves = [create_sketch(0, 2500), create_sketch(2500, 5000)]
    assert run_merge(halves, disjoint=True).get_estimates()[0][2] == pytest.approx(5000, rel=0.25)
    with pytest.raises(Exception, match="two chances"):
        run_merge(halves)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (DistinctCount(1, 1, 1, True), "keep_sketch=True"),
        (Sketch().to_bytes()[:-1], "corrupt"),
        ("Q1ZN", "base64"),
    ],
)
def test_invalid_sketches_raise(stored, cause):
    with pytest.raises(Exception, match=cause):
        run_merge([stored])


@pytest.mark.extended
def test_empty_and_null_sketches_change_neither_count_nor_size():
    full = build_sketch(range(10_000), size=16384, seed=5)
    empty = [Sketch().to_theta(), Sketch(16), Sketch(scores="random"), None, b"", float("nan")]
    empty.append(beam.Row(estimate=0, sketch=None))
    assert run_merge([*empty, full], keep_sketch=True).get_sketches() == [
        (None, "k", full.to_bytes())
    ]
    with pytest.raises(Exception, match="keep_sketch"):
        run_merge([None])


@pytest.mark.extended
def test_merging_at_a_size_and_seed():
    stored = [
        build_sketch(range(9000), size=16384, seed=5).to_theta(),
        build_sketch(["a", "b"], size=9, seed=5).to_theta(),
        build_sketch(["b", "c"], size=9, seed=5),
    ]
    cases = {0: {"size": 16384}, 1: {"size": 64}, 2: {"size": 4096, "compact": True}}
    merges = {n: MergeSketches.PerKey(seed=5, keep_sketch=True, **x) for n, x in cases.items()}
    run = Run(lambda p: apply_all(emit(p, [("k", each) for each in stored]), merges))
    assert {n: count.sketch for n, (_, count) in run.elements} == {
        n: build_sketch([*range(9000), *"abc"], seed=5, **x).to_bytes() for n, x in cases.items()
    }


def test_merging_refuses_another_seed():
    with pytest.raises(Exception, match="another seed"):
        run_merge([build_sketch([1])], seed=5)


EXACT, APPROXIMATE = DistinctCount(3, 3, 3, True), DistinctCount(100, 90, 110, False)


def test_the_matcher_accepts_close_counts():
    counts_close_to(124)([APPROXIMATE])
    counts_close_to({"a": 3, "b": 105}, error=0.05)([("b", APPROXIMATE), ("a", EXACT)])
    counts_close_to([("a", 99), ("a", 3)])([("a", EXACT), ("a", APPROXIMATE)])


@pytest.mark.parametrize(
    ("matcher", "actual"),
    [
        (counts_close_to(126), [APPROXIMATE]),
        (counts_close_to(74), [APPROXIMATE]),
        (counts_close_to(106, error=0.05), [APPROXIMATE]),
        (counts_close_to(4, error=0.5), [EXACT]),
        (counts_close_to(3), []),
        (counts_close_to({"a": 3}), [("a", EXACT), ("a", EXACT)]),
        (counts_close_to({"a": 3}), [("a", EXACT), ("b", EXACT)]),
    ],
)
def test_the_matcher_rejects_the_rest(matcher, actual):
    with pytest.raises(BeamAssertException, match="expected"):
        matcher(actual)
