"""A runner matches saved state by step name, and holds classes by module path."""

import base64
import json
from pathlib import Path

import apache_beam as beam
import pytest

from cvm_beam import CalendarWindows, CutoffCombineFn, DistinctCount, Sketch
from cvm_beam.kafka import DeadLetter, KafkaRecord
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.transforms.state.partials import MergePartialsFn, MergeShardsFn
from tests.conftest import ROOT
from tests.runners import saved_headers
from tests.runners.saved_state import build_jobs, describe_step, find_stateful_steps
from tests.sketch.strategies import build_sketch

RELEASED = json.loads((Path(__file__).parent / "golden" / "state-v1.json").read_text())
SAMPLES = {name: base64.b64decode(data) for name, data in RELEASED["samples"].items()}
WITH_HEADERS = {
    name: base64.b64decode(data)
    for name, data in json.loads(
        (Path(__file__).parent / "golden" / "state-v2.json").read_text()
    ).items()
}


@pytest.fixture(scope="module")
def built():
    return build_jobs(ROOT)


def restore_sample(name):
    return beam.coders.FastPrimitivesCoder().decode(SAMPLES[name])


@pytest.mark.extended
@pytest.mark.parametrize("job", RELEASED["steps"])
def test_stateful_steps_keep_their_names_and_coders(built, job):
    now = {name: describe_step(step) for name, step in find_stateful_steps(built[job]).items()}
    for name, released in RELEASED["steps"][job].items():
        # Flink finds a grouping's state by its own name, whichever step comes before it.
        is_grouping = name.endswith(("/Join", "/GroupByKey"))
        assert now[name] == released | ({"after": now[name]["after"]} if is_grouping else {})


@pytest.mark.parametrize(
    "job", ["ByColumns", "ByColumns, kept values", "MergeSketches", "CutoffCombineFn"]
)
def test_accumulators_restore(built, job):
    steps = find_stateful_steps(built[job]).values()
    (fn,) = (s.transform.fn for s in steps if isinstance(s.transform, beam.CombinePerKey))
    saved = fn.get_accumulator_coder().decode(SAMPLES[f"accumulator of {job}"])
    count = fn.extract_output(fn.merge_accumulators([fn.create_accumulator(), saved]))
    assert (count.estimate, count.exact) == (100, True)


def test_the_state_of_a_read_restores():
    plan, progress = restore_sample("plan"), restore_sample("progress")
    (offsets,) = plan.ranges
    assert (str(offsets.partition), offsets.start, offsets.seen) == ("events[2]", 5, 7)
    assert (plan.closed, plan.closing, plan.keep_from, plan.keep_until) == (1, 2, 3, 4)
    assert (progress.watermark, progress.partition_watermark, progress.poll_count) == (10, 20, 6)
    assert restore_sample("restriction") == (5, 2**63 - 1)


def test_elements_and_coders_restore():
    assert restore_sample("record") == KafkaRecord("events", 2, 5, 1000, b"k", b"v")
    assert restore_sample("dead letter") == DeadLetter("events", 2, 5, "why", b"k", b"v")
    assert restore_sample("count") == DistinctCount(3.0, 3.0, 3.0, True)
    assert restore_sample("sketch").estimate() == 100
    assert restore_sample("accumulator coder") == CutoffCombineFn(size=16).get_accumulator_coder()


def test_windows_restore():
    assert restore_sample("calendar") == CalendarWindows("day", "Europe/Paris")
    noon = beam.window.WindowFn.AssignContext(beam.utils.timestamp.Timestamp(1_767_265_200))
    starts = sorted(
        window.start.to_rfc3339() for window in restore_sample("sliding days").assign(noon)
    )
    assert (len(starts), starts[-1]) == (7, "2025-12-31T23:00:00Z")


def test_headers_are_still_written_the_same():
    """Accumulators have since gained a prefix, so the next test restores those instead."""
    current, released = (
        {name: data for name, data in samples.items() if name.startswith("terms of")}
        for samples in (saved_headers.create_samples(), WITH_HEADERS)
    )
    assert released and current == released


@pytest.mark.parametrize("name", saved_headers.OPTIONS)
def test_accumulators_with_headers_restore(name):
    options = saved_headers.OPTIONS[name]
    fns = {
        "join": MergePartialsFn(validate_settings(**options, keep_sketch=True)),
        "fn": CutoffCombineFn(**options, keep_sketch=True),
    }
    for kind, fn in fns.items():
        count = fn.extract_output(
            fn.get_accumulator_coder().decode(WITH_HEADERS[f"{kind}: {name}"])
        )
        assert Sketch.from_bytes(count.sketch) == build_sketch(saved_headers.USERS, **options)


def test_a_marked_partial_restores_in_a_job_that_keeps_no_sketches():
    assert (
        MergePartialsFn(validate_settings()).extract_output([WITH_HEADERS["marked partial"]])[0]
        == 1
    )


def test_shards_restore_with_or_without_headers():
    merge = MergeShardsFn(validate_settings(scores="random"), saved_headers.RANDOM)
    released = build_sketch(range(50), scores="random").to_bytes()
    assert merge.extract_output([WITH_HEADERS["shard"], released])[:4] == (150, 150, 150, True)
