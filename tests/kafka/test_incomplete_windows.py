"""A window that is known to lack records is left out, or marked as not final."""

import contextlib
import logging

import pytest

from cvm_beam import Query
from cvm_beam.kafka import CountTopic, KafkaError
from tests.kafka.memory import ManualClock, MemoryJob, MemoryTopic
from tests.kafka.running import read_all

START, DAY = 1_442_016_000, 86_400  # 2015-09-12
HOURS = Query("user", time="ts", window="1h")
FIRST, SECOND = ("events", 0), ("events", 1)


@pytest.fixture
def topic():
    return MemoryTopic(ManualClock(START + 30 * DAY), partitions=2)


def create_events(seconds, name="u"):
    return [{"user": f"{name}{second}", "ts": START + second} for second in seconds]


def get_counts(rows):
    return {(row["window_start"].timestamp() - START) / 3600: row["estimate"] for row in rows}


def get_warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_no_record_is_late_and_no_time_ends_the_read(topic, caplog):
    topic.batch = 10
    for partition in 0, 1:
        topic.send(create_events(range(7 * DAY, 7 * DAY + 100)), partition)
        topic.send(create_events(range(7199, -1, -60), "ab"[partition]), partition)
        topic.send(create_events(range(7200, 7216)), partition)
    job = MemoryJob(topic, HOURS, group=None)
    assert get_counts(job.run(end=START + 7200)) == {0: 120, 1: 120}
    assert not job.late and not get_warnings(caplog)


def test_a_start_time_applies_to_events_whatever_their_records_timestamps(topic):
    topic.send(create_events([1], "a week fast"), stamp=START - 7 * DAY)
    topic.send(create_events([2], "no timestamp"), stamp=-0.001)
    topic.send(create_events([-1, 3]), stamp=START)
    assert get_counts(MemoryJob(topic, HOURS, group=None, start=START).run()) == {0: 3}


def fill_four_hours(topic):
    for partition in 0, 1:
        topic.send(create_events(range(0, 4 * 3600, 60), partition), partition)


def get_finals(rows):
    return [(row["estimate"], row["final"]) for row in rows]


@pytest.mark.parametrize("seconds", [None, 40])
def test_windows_that_retention_has_truncated_are_left_out(topic, caplog, seconds):
    fill_four_hours(topic)
    topic.first[SECOND] = 70
    job = MemoryJob(topic, HOURS, group=None)
    rows = job.run(seconds) if seconds else job.run(end=START + 3 * 3600)
    assert get_counts(rows) == {2: 120}
    assert "retention has deleted the start of events[1]" in get_warnings(caplog)[0]
    with pytest.raises(KafkaError, match="makes a warning an error"):
        job.run(strict=True)


@pytest.mark.parametrize("seconds", [None, 40])
def test_an_emptied_partition_had_no_event_within_the_retention(topic, seconds):
    fill_four_hours(topic)
    topic.first[SECOND], topic.clock.seconds = 240, START + 4 * 3600
    topic.config, job = {"retention.ms": str(150 * 60_000)}, MemoryJob(topic, HOURS, group=None)
    rows = job.run(seconds) if seconds else job.run(end=START + 3 * 3600)
    assert get_counts(rows) == {2: 60}
    topic.clock.seconds += DAY
    with pytest.raises(KafkaError, match=r"deleted all of events\[1\].*--start latest"):
        job.run(seconds)


@pytest.mark.kafka
def test_an_emptied_partition_that_would_exclude_every_window_is_an_error(broker):
    topic = broker.create_topic(partitions=2)
    for partition in 0, 1:
        broker.produce(topic, create_events(range(0, 7200, 100)), partition)
    broker.delete_records(topic, 1, before=72)
    with pytest.raises(KafkaError, match=r"deleted all of .*\[1\].*--start latest"):
        read_all(CountTopic(broker.address, topic, HOURS, end="latest"))
    assert read_all(CountTopic(broker.address, topic, HOURS, start="latest", end="latest")) == []


def test_delayed_events_at_the_start_of_the_log_do_not_hide_a_truncated_window(topic):
    for minute in range(180):
        if minute == 65:
            topic.send(create_events([50 * 60] * 100, "delayed"), stamp=START + minute * 60)
        topic.send(create_events([minute * 60]), stamp=START + minute * 60)
    topic.first[FIRST] = 65
    assert get_counts(MemoryJob(topic, HOURS, group=None).run()) == {2: 60}


@pytest.mark.kafka
def test_a_count_over_all_time_refuses_a_topic_whose_start_was_deleted(broker):
    topic = broker.create_topic(config={"retention.ms": "-1"})
    broker.produce(topic, create_events(range(0, 4000, 100)), seconds=lambda event: event["ts"])
    broker.delete_records(topic, 0, before=3)

    def count_users(**options):
        return read_all(CountTopic(broker.address, topic, Query("user"), end="latest", **options))

    with pytest.raises(KafkaError, match=r"would be short; give start= a time after .*T00:30:00Z"):
        count_users()
    assert [row.estimate for row in count_users(start=START + 1801)] == [21]


def test_sessions_that_retention_may_have_truncated_are_left_out(topic):
    topic.send(create_events([0, 100, *range(200, 216), 5000, 5010]))
    topic.first[FIRST] = 2
    rows = MemoryJob(topic, Query("user", time="ts", session_gap="5m"), group=None).run()
    assert [row["estimate"] for row in rows] == [2]


def test_windows_behind_an_open_transaction_are_not_final(topic):
    fill_four_hours(topic)
    topic.open_from, job = {SECOND: 90}, MemoryJob(topic, HOURS)
    assert get_finals(job.run()) == [(120, True), (90, False), (60, False), (60, False)]
    topic.open_from = {}
    assert get_finals(job.run()) == [(120, True)] * 3


def test_the_current_window_is_not_final_until_a_run_after_its_end(topic):
    topic.clock.seconds, job = START + 5400, MemoryJob(topic, HOURS)
    topic.send(create_events(range(0, 5400, 60)))
    assert get_finals(job.run()) == [(60, True), (30, False)]
    topic.clock.seconds += 3600
    assert get_finals(job.run())[-1] == (30, True)
    assert job.run() == []


def test_a_group_commits_by_its_slowest_partition_until_that_is_idle(topic):
    job = MemoryJob(topic, HOURS, late_rows=True)
    topic.send(create_events(range(0, 3 * 3600, 60), "a"), 0)
    topic.send(create_events(range(0, 1800, 60), "b"), 1)
    assert get_counts(job.run()) == {0: 90, 1: 60, 2: 60}
    topic.send(create_events(range(1800, 5400, 60), "b"), 1)
    assert get_counts(job.run()) == {0: 120, 1: 90, 2: 60}
    for hour, rewritten in (3, [1, 2, 3]), (4, [3, 4]):
        topic.send(create_events(range(hour * 3600, hour * 3600 + 3600, 60), "a"), 0)
        assert list(get_counts(job.run())) == rewritten
    assert not job.late


@pytest.mark.parametrize("has_state", [False, True])
@pytest.mark.parametrize(
    ("keep", "written"),
    [
        ({"top": 1}, [("b", 12)]),
        ({"having": "estimate < 10"}, [("a", 6)]),
        ({"having": "estimate between 3 and 11"}, [("a", 6)]),
        ({"having": "page = 'b' and 3 <= Lower"}, [("b", 3), ("b", 12), ("b", 12)]),
    ],
)
def test_a_run_writes_no_row_that_the_next_could_drop(tmp_path, has_state, keep, written):
    topic = MemoryTopic(ManualClock(START + DAY))
    query = Query("user", by="page", time="ts", window="1h", **keep)
    job = MemoryJob(topic, query, state=tmp_path if has_state else None)
    for run, pages in enumerate(["aaaaabbb", "abbbbbbbbb"]):
        events = create_events(range(len(pages)), run)
        topic.send([event | {"page": page} for event, page in zip(events, pages, strict=True)])
        job.run()
    topic.send([event | {"page": "c"} for event in create_events(range(4000, 4016))])
    job.run()
    assert [(row["page"], row["estimate"]) for row in job.rows] == written


@pytest.mark.parametrize("has_state", [False, True])
def test_a_quiet_topic_closes_the_last_window_of_top(tmp_path, has_state):
    topic = MemoryTopic(ManualClock(START + 3610))
    query = Query("user", by="page", time="ts", window="1h", top=1)
    job = MemoryJob(topic, query, state=tmp_path if has_state else None)
    topic.send([event | {"page": "a"} for event in create_events([-20, -10, 3590])])
    assert get_counts(job.run()) == {-1: 2}
    topic.clock.seconds += 600
    assert get_counts(job.run()) == {0: 1}
    assert job.run() == []


@pytest.mark.parametrize("having", ["estimate < 10", "not upper > 9", "exact", "lower >= upper"])
def test_lateness_is_refused_if_a_correction_could_drop_a_row(topic, having):
    query = Query("user", time="ts", window="1h", having=having)
    with pytest.raises(ValueError, match="cannot be retracted"):
        MemoryJob(topic, query, lateness="1h").run()


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_future_event_does_not_hold_the_commit(topic, is_deleted):
    topic.clock.seconds = START + 3700
    topic.send(
        [
            *create_events([5 * 3600], "fast"),
            *create_events(range(0, 3700, 10)),
            *create_events([3699] * 9),
        ]
    )
    job = MemoryJob(topic, HOURS, idle_timeout=1)
    assert get_counts(job.run(3)) == {0: 360}
    assert topic.commits["group"][FIRST].offset == 361
    if is_deleted:
        topic.delete_committed()
    topic.clock.seconds = START + 7 * 3600
    topic.send(create_events([5 * 3600, *[7 * 3600] * 16]))
    assert get_counts(job.run(3)) == {1: 11, 5: 1 if is_deleted else 2}


@pytest.mark.parametrize(
    ("config", "risk"),
    [
        ({"retention.ms": str(7 * DAY * 1000)}, "has a retention of only 7d"),
        ({"retention.ms": str(40 * DAY * 1000)}, None),
        ({"cleanup.policy": "compact", "retention.ms": "1"}, "is compacted"),
        ({"cleanup.policy": "compact", "min.compaction.lag.ms": str(2**62)}, None),
        ({}, None),
    ],
)
def test_a_job_that_could_not_restart_is_refused(topic, tmp_path, config, risk):
    topic.config, months = config, Query("user", time="ts", window="month", cumulative=True)
    MemoryJob(topic, months, group=None).run(1)
    MemoryJob(topic, months, state=tmp_path, group="with state").run(1)
    with (
        pytest.raises(KafkaError, match=f"{risk}; add --state")
        if risk
        else contextlib.nullcontext()
    ):
        MemoryJob(topic, months).run(1)
