"""A cluster's job takes its window alignment from the commits of its group."""

import dataclasses

import pytest

from cvm_beam import Query
from cvm_beam.kafka.options import create_query_options
from cvm_beam.kafka.plan import align_to_group
from cvm_beam.query import get_plan
from tests.kafka.memory import ManualClock, MemoryJob, MemoryTopic


@pytest.mark.parametrize("every", [None, "3h"])
@pytest.mark.parametrize("committed_zone", ["UTC", "Europe/Paris"])
def test_a_group_keeps_the_alignment_of_its_commits(committed_zone, every):
    topic = MemoryTopic(ManualClock(1_800_000_000))
    topic.send([{"user": "ann", "ts": "2026-03-02T09:10Z"}])
    query = Query("user", time="ts", window="6h", every=every, timezone="Europe/Paris")
    committed = dataclasses.replace(query, timezone=committed_zone)
    MemoryJob(topic, committed).run()
    options = create_query_options(topic.servers, topic.name, get_plan(query), group="group")
    plan, options = align_to_group(get_plan(query), dataclasses.replace(options, connection=topic))
    assert plan.windows == options.fields.windows == get_plan(committed).windows
    assert plan.fields.timezone == "Europe/Paris"
