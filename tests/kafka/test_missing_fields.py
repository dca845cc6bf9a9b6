"""A mistyped or renamed field gives no final row, and an optional one is counted."""

import pytest

from cvm_beam import Query
from cvm_beam.cli.main import main
from tests.kafka.memory import ManualClock, MemoryJob, MemoryTopic
from tests.kafka.running import ORIGIN, build_stream_arguments, stream_to_end

MINUTES = {"time": "ts", "window": "1m"}
USERS = Query("user", **MINUTES)


@pytest.fixture
def memory_topic():
    return MemoryTopic(ManualClock(ORIGIN + 10**8), partitions=2)


def create_events(name, minute, count=2):
    return [{name: f"id-{n}", "ts": ORIGIN + 60 * minute + 10} for n in range(count)]


def get_counts(rows):
    return {(row["window_start"].timestamp() - ORIGIN) / 60: row["estimate"] for row in rows}


@pytest.mark.parametrize(
    "query",
    [
        Query("visitor", **MINUTES),
        Query("user", by="visitor", **MINUTES),
        Query("user", where="visitor <> 'bot'", **MINUTES),
        Query("user", measures={"visitors": "visitor"}, **MINUTES),
        Query("id", define={"id": "coalesce(visitor, login)"}, **MINUTES),
    ],
    ids=["value", "key", "condition", "measure", "coalesce"],
)
def test_rows_wait_for_a_field_that_no_message_has_had(memory_topic, query):
    memory_topic.send([*create_events("user", 0), *create_events("user", 1)])
    job = MemoryJob(memory_topic, query, group=None)
    assert job.run(3) == []
    with pytest.raises(ValueError, match="no column 'visitor'"):
        job.run()
    later = iter([[], [], [{"user": "a", "visitor": "b", "ts": ORIGIN + 130}]])
    rows = job.run(4, lambda: memory_topic.send(next(later, []), 1))
    assert list(get_counts(rows)) == ([] if query.where else [0, 1])


@pytest.mark.parametrize(("new_name", "limit"), [("user_id", 20), ("visitor", 1000)])
def test_a_renamed_field_holds_its_windows_and_then_stops_the_job(memory_topic, new_name, limit):
    memory_topic.send([*create_events("user", 0), *create_events(new_name, 1, limit - 3)])
    memory_topic.send(create_events(new_name, 2), 1)
    job = MemoryJob(memory_topic, USERS)
    assert get_counts(job.run(3)) == {0: 2}
    memory_topic.send([*create_events(new_name, 2), *create_events(new_name, 3)], 1)
    with pytest.raises(ValueError, match=f"no column 'user'; the columns are: ts, {new_name}"):
        job.run(3)
    assert get_counts(job.rows) == {0: 2}


@pytest.mark.parametrize("seconds", [None, 3])
@pytest.mark.parametrize("last_event", [{}, {"user": None, "new": 1}, {"device": "d"}], ids=str)
def test_an_optional_field_may_be_missing_from_whole_windows(memory_topic, seconds, last_event):
    memory_topic.send(create_events("device", 0))
    memory_topic.send(create_events("user", 1), 1)
    memory_topic.send([last_event | {"ts": ORIGIN + 60 * minute} for minute in (2, 4)])
    counts = get_counts(MemoryJob(memory_topic, USERS).run(seconds))
    assert [counts[minute] for minute in range(3)] == [0, 2, 0]


@pytest.mark.kafka
@pytest.mark.parametrize("runner", [[], ["--runner=FnApiRunner"]], ids=str)
def test_a_later_run_tells_an_optional_field_from_a_renamed_one(broker, topic, capfd, runner):
    flags = ["--time", "ts", "--window", "1m", "--group", topic, *runner]
    broker.produce(topic, [*create_events("user", 0), *[{"ts": ORIGIN + 70}] * 16])
    assert [row["estimate"] for row in stream_to_end(capfd, broker, topic, *flags)[0]] == [2, 0]
    broker.produce(topic, [{"ts": ORIGIN + 71}])
    assert [row["estimate"] for row in stream_to_end(capfd, broker, topic, *flags)[0]] == [0]
    broker.produce(topic, create_events("visitor", 2))
    assert main(build_stream_arguments(broker, topic, *flags, "--until-end", "--format=jsonl")) == 2
    output, log = capfd.readouterr()
    assert not output and "no column 'user'" in log.splitlines()[-1]
    assert broker.committed(topic, topic) == {0: 19}


def test_early_rows_wait_for_a_field_that_no_message_has_had(memory_topic):
    memory_topic.send(create_events("visitor", 0))
    job = MemoryJob(memory_topic, USERS, group=None, early="1s")
    assert job.run(5) == []
    later = iter([[], [], create_events("user", 0)])
    rows = job.run(15, lambda: memory_topic.send(next(later, []), 1))
    assert {row["estimate"] for row in rows} == {2}


def test_a_numbered_field_may_be_missing_from_the_first_messages(memory_topic):
    memory_topic.send(create_events("category_1", 0))
    later = iter([[], [], create_events("category_2", 0) + create_events("category_2", 1)])
    job = MemoryJob(memory_topic, Query("category_2", **MINUTES), group=None)
    assert get_counts(job.run(4, lambda: memory_topic.send(next(later, []), 1))) == {0: 2}
