"""State that one job saved and another restores, as a savepoint or an update does."""

import pickle
from functools import cache

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows
from apache_beam.utils.windowed_value import WindowedValue

from cvm_beam import CalendarWindows, CutoffCombineFn, Sketch
from cvm_beam.runners.window_names import get_window_name
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.transforms.shuffle.gather_pairs import GatherUnwindowed
from cvm_beam.transforms.shuffle.per_key import merge_partials
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.state.partials import MergePartialsFn
from cvm_beam.windows.window_fns import create_interval_window
from tests.sketch.strategies import build_sketch
from tests.transforms.running import Run


def gather_partials(values, **options):
    """Returns what the Gather step of `PerKey` sends to the shuffle."""
    gather = GatherUnwindowed(StateHeader(validate_settings(**options).options), False, False)
    gather.start_bundle()
    early = [output for value in values for output in gather.process(("k", value)) or ()]
    return [output.value[1] for output in [*early, *gather.finish_bundle()]]


def fill_accumulator(fn, inputs):
    return fn.compact(fn.add_inputs(fn.create_accumulator(), inputs))


def restore_inputs(old, new, before, after):
    join = MergePartialsFn(validate_settings(**new))
    inputs = gather_partials(before, **old) + gather_partials(after, **new)
    return join.extract_output(join.add_inputs(join.create_accumulator(), inputs))


def restore_accumulator(old, new, before, after):
    saved = fill_accumulator(
        MergePartialsFn(validate_settings(**old)), gather_partials(before, **old)
    )
    join = MergePartialsFn(validate_settings(**new))
    return join.extract_output(join.merge_accumulators([saved, gather_partials(after, **new)]))


def restore_encoded(old, new, before, after):
    old, new = CutoffCombineFn(**old), CutoffCombineFn(**new)
    saved, coder = (
        old.get_accumulator_coder().encode(fill_accumulator(old, before)),
        new.get_accumulator_coder(),
    )
    return new.extract_output(
        coder.decode(coder.encode(new.add_inputs(coder.decode(saved), after)))
    )


def restore_pickled(old, new, before, after):
    saved, new = (
        pickle.dumps(fill_accumulator(CutoffCombineFn(**old), before)),
        CutoffCombineFn(**new),
    )
    return new.extract_output(new.add_inputs(pickle.loads(saved), after))


RESTORE_FUNCTIONS = pytest.mark.parametrize(
    "restore", [restore_inputs, restore_accumulator, restore_encoded, restore_pickled]
)


@RESTORE_FUNCTIONS
@pytest.mark.parametrize("keep_values", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "before", "after", "size"),
    [
        (64, 256, range(900), range(10), 64),
        (64, 256, range(900), (), 64),
        (64, 256, range(65), range(2000), 64),
        (64, 256, range(64), range(30, 60), 256),  # it had dropped nothing
        (256, 64, range(900), range(800, 1000), 64),
        (256, 64, range(100), (), 64),
    ],
)
def test_a_new_size_counts_at_the_smaller_cutoff(
    restore, keep_values, old, new, before, after, size
):
    rest = {"keep_sketch": True, "keep_values": keep_values}
    count = restore({"size": old, **rest}, {"size": new, **rest}, before, after)
    expected = build_sketch([*before, *after], size=size, keep_values=keep_values)
    assert (Sketch.from_bytes(count.sketch), count.exact) == (expected, expected.is_exact)


@RESTORE_FUNCTIONS
@pytest.mark.parametrize("after", [(), range(9)], ids=["no new input", "new input"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ({}, {"seed": 31337}, r"seed \(the default\), but this job has seed \(a private one\)"),
        ({"seed": 31337}, {"seed": 27182}, r"\(a private one\).*\(a different private one\)"),
        ({"algorithm": "cvm2"}, {}, r"algorithm \(cvm2\).*algorithm \(dond\)"),
        ({}, {"keep_values": True}, r"keep_values \(False\).*keep_values \(True\)"),
    ],
)
def test_a_change_that_cannot_merge_names_both_settings(restore, after, old, new, message):
    with pytest.raises(ValueError, match=message) as raised:
        restore(old, new, range(5), after)
    assert "31337" not in str(raised.value)
    assert "27182" not in str(raised.value)


@RESTORE_FUNCTIONS
@pytest.mark.parametrize(
    ("old", "new", "before", "size"),
    [
        ({"size": 1024, "compact": True}, 1024, 3000, 1024),
        ({"size": 256, "compact": True}, 1024, 3000, 256),
        ({"size": 1024, "compact": True}, 256, 3000, 256),
        ({"size": 256, "compact": True}, 1024, 16, 1024),
        ({"size": 256}, 1024, 3000, 256),
        ({"size": 256}, 1024, 200, 1024),
    ],
)
def test_a_compact_job_takes_over_any_state(restore, old, new, before, size):
    new = {"size": new, "compact": True, "keep_sketch": True}
    count = restore(old, new, range(before), range(-500, 10))
    if restore is restore_pickled:  # It receives the new job's options only after the new input.
        size = min(size, old["size"])
    assert count.sketch == build_sketch(range(-500, before), size=size, compact=True).to_bytes()


@RESTORE_FUNCTIONS
def test_compact_state_cannot_become_full(restore):
    with pytest.raises(ValueError, match=r"compact \(True\), but this job has compact \(False\)"):
        restore({"compact": True}, {}, range(300), ())


def test_a_compact_count_shuffles_and_saves_a_twentieth():
    def measure_lengths(**options):
        fn, (partial,) = CutoffCombineFn(**options), gather_partials(range(6000), **options)
        (saved,) = fill_accumulator(
            MergePartialsFn(validate_settings(**options)), [partial, partial]
        )
        return (
            len(partial),
            len(saved),
            len(fn.get_accumulator_coder().encode(fill_accumulator(fn, range(6000)))),
        )

    assert 20 * max(measure_lengths(compact=True)) < min(measure_lengths())


def test_default_settings_add_a_fixed_header():
    assert [len(partial) for partial in gather_partials(["ann"])] == [24]


def test_long_filters_are_truncated_but_distinguished():
    a, b = (
        StateHeader(validate_settings().options, description={"where": "x" * 999 + end})
        for end in "ab"
    )
    assert len(a.prefix) < 100
    with pytest.raises(ValueError, match=r"where \(xxx"):
        a.unwrap(b.prefix)


@pytest.mark.parametrize(("values", "size"), [(5000, 64), (50, 256)])
def test_released_state_shows_whether_it_was_truncated(values, size):
    (released,) = (partial[16:] for partial in gather_partials(range(values), size=64))
    count = MergePartialsFn(validate_settings(256, keep_sketch=True)).extract_output([released])
    assert Sketch.from_bytes(count.sketch) == build_sketch(range(values), size=size)


@pytest.mark.parametrize("kept", [False, True])
def test_released_state_shows_whether_it_kept_values(kept):
    join = MergePartialsFn(validate_settings(keep_values=not kept))
    header = StateHeader(validate_settings(keep_values=kept).options).prefix
    with pytest.raises(ValueError, match=rf"keep_values \({kept}\), but"):
        join.extract_output(
            [gather_partials(range(9), keep_values=kept)[0][8:].removeprefix(header)]
        )


def run_restored(saved, span, window, description=None, **options):
    """Runs a stream whose only input is one restored partial in `span`."""

    class Restore(beam.DoFn):
        def process(self, _):
            yield WindowedValue(
                ("k", saved), span[0], [create_interval_window(*(10**6 * t for t in span))]
            )

    def build(p):
        stream = p | TestStream().add_elements([0]).advance_watermark_to_infinity()
        restore = stream | beam.WindowInto(window) | beam.ParDo(Restore())
        settings = validate_settings(**options)
        return merge_partials(restore, settings, StateHeader(settings.options, window, description))

    return Run(build, "BundleBasedDirectRunner", streaming=True).get_estimates()


@cache
def create_three_hashes():
    return gather_partials("abc")[0][16:]


@pytest.mark.extended
@pytest.mark.parametrize("scores", ["hash", "random"])
def test_restored_state_fires_only_under_its_own_columns_and_windows(scores):
    old = StateHeader(
        validate_settings(2, scores=scores).options, FixedWindows(60), {"value": "user"}
    )
    saved = StateHeader(old.options._replace(size=9), FixedWindows(60), {"value": "user"})
    saved = (old if scores == "random" else saved).wrap(create_three_hashes())
    assert (
        run_restored(saved, (0, 60), FixedWindows(60), {"value": "user"}, scores=scores)[0][2] == 3
    )
    both = r"value \(user\) and windows \(60s\), but this job has value \(ip\) and windows \(120s\)"
    with pytest.raises(Exception, match=both):
        run_restored(saved, (0, 60), FixedWindows(120), {"value": "ip"}, scores=scores)


@pytest.mark.extended
def test_released_state_in_a_foreign_window_is_refused():
    assert run_restored(create_three_hashes(), (60, 120), SlidingWindows(60, 30)) == [
        ((60, 120), "k", 3)
    ]
    with pytest.raises(Exception, match=r"window of 60s .*00:01:00Z.* windows \(120s\)"):
        run_restored(create_three_hashes(), (60, 120), FixedWindows(120))


def test_windows_that_differ_have_different_names():
    class Shifted(FixedWindows):
        pass

    windows = [
        *(FixedWindows(60), FixedWindows(60, 5), FixedWindows(60.5), SlidingWindows(60, 30)),
        *(Sessions(60), Sessions(61), Shifted(60), Shifted(61)),
        *(CalendarWindows("day"), CalendarWindows("week"), CalendarWindows("day", "Asia/Tokyo")),
    ]
    assert len(set(map(get_window_name, windows))) == len(windows)
    assert (
        get_window_name(CalendarWindows("day", "Asia/Tokyo")) == "CalendarWindows(Asia/Tokyo, day)"
    )
