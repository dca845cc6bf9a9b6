"""The state that 0.3.0 gave a runner restores, and is unchanged by the events that it counted."""

from base64 import b64decode

import apache_beam as beam
import pytest

from cvm_beam import CountDistinct, Query
from tests.contract.runner_state import (
    COMBINER_JOBS,
    PAIRS,
    PICKLED_VALUES,
    QUERY_JOBS,
    build_pipeline,
    describe_stateful_steps,
    run_combiner_job,
    run_pipeline,
    run_query_job,
    share_user_state,
)
from tests.contract.scenarios import EVENTS, load_golden

RELEASED = load_golden("runner-state.json")
# One event for each hour and page: a job that ignored its state would count 1 for each.
SPARSE_EVENTS = list({(event["ts"][:13], event["page"]): event for event in EVENTS}.values())


def decode_values(encoded):
    return {key: b64decode(value) for key, value in encoded.items()}


@pytest.mark.parametrize("released", RELEASED["steps"], ids=["fixed", "sessions"])
def test_stateful_steps_keep_their_labels_and_state_ids(released):
    current = describe_stateful_steps(Query(**released["query"]))
    for label, state_ids in released["labels"].items():
        assert set(state_ids) <= set(current[label]), label


@pytest.mark.parametrize("pairs", [PAIRS[:1], PAIRS], ids=["restored", "recounted"])
@pytest.mark.parametrize("name", COMBINER_JOBS)
def test_an_accumulator_restores(name, pairs):
    released = decode_values(RELEASED["combiners"][name])
    sketch, _ = run_combiner_job(name, pairs, released["accumulator"])
    assert sketch == released["sketch"]


@pytest.mark.extended
@pytest.mark.parametrize("events", [SPARSE_EVENTS, EVENTS], ids=["restored", "recounted"])
@pytest.mark.parametrize("name", QUERY_JOBS)
def test_the_state_of_a_query_restores(name, events):
    released = RELEASED["queries"][name]
    sketches = run_query_job(name, events, decode_values(released["state"]))
    assert sketches == decode_values(released["sketches"])


@pytest.mark.parametrize("name", PICKLED_VALUES)
def test_a_pickled_value_restores(name):
    encoded = b64decode(RELEASED["pickled"][name])
    assert beam.coders.FastPrimitivesCoder().decode(encoded) == PICKLED_VALUES[name]


@pytest.mark.extended
def test_a_restored_window_reports_id_rule_1():
    def get_id_rules(state):
        with share_user_state(state):
            count = CountDistinct.ByQuery(QUERY_JOBS["hourly"])
            return {row.id_rule for row in run_pipeline(build_pipeline(SPARSE_EVENTS, count))}

    assert get_id_rules({}) == {"v2"}
    assert get_id_rules(decode_values(RELEASED["queries"]["hourly"]["state"])) == {None}
