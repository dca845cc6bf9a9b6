"""The splittable DoFn on an unbounded topic, which takes a portable runner."""

import contextlib
import dataclasses
import subprocess
import sys
import time

import pytest
from apache_beam.runners.sdf_utils import RestrictionTrackerView, ThreadsafeRestrictionTracker

from cvm_beam.kafka import KafkaError, ReadFromKafka
from cvm_beam.kafka.plan import Planner
from cvm_beam.kafka.portable.restoring import JobContext
from cvm_beam.kafka.portable.restrictions import (
    STOP_HERE,
    WATERMARKS,
    OffsetClaim,
    Progress,
    Tracker,
)
from cvm_beam.kafka.portable.scheduling import WorkerWatermark
from cvm_beam.kafka.portable.splittable import (
    ReadPartition,
    WatchPartitions,
    create_commit,
    expire_slices,
    split_by_partition,
)
from cvm_beam.kafka.portable.worker import Worker
from cvm_beam.kafka.reading.reader import ENDLESS
from cvm_beam.runners.live.feed import MIN_WATERMARK
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.transforms.state.header import StateHeader
from tests.kafka.broker import SCRIPT, create_unique_name, wait_for
from tests.kafka.running import (
    MINUTES,
    collect_window_counts,
    create_burst,
    create_pipeline,
    event,
    running,
)

FOUR_USERS = [event(user, 10 * n) for n, user in enumerate("abcda")]


def create_plan(options):
    return Planner(options, replays=False).create_plan()


def mark_prism(test):
    return pytest.mark.kafka(pytest.mark.runners(test))


@pytest.fixture(scope="module")
def job():
    build = ["env", f"PYTHON={sys.executable}", SCRIPT.parents[1] / "prism" / "build.sh"]
    prism = subprocess.check_output(build, text=True).strip()

    def create_job(broker, topic, **options):
        pipeline = create_pipeline("PrismRunner", f"--prism_location={prism}")
        options |= {"columns": "user", "time": "ts", "window": MINUTES}
        counts = collect_window_counts(pipeline, ReadFromKafka(broker.address, topic, **options))
        return running(pipeline), counts

    return create_job


def test_a_checkpoint_divides_the_range_at_the_last_claim():
    tracker = Tracker(5, ENDLESS)
    assert tracker.try_claim(9) and tracker.try_split(0.5) is None
    assert tracker.try_split(0) == ((5, 9), (9, ENDLESS))
    assert not tracker.try_claim(12) and tracker.try_split(0) is None
    tracker.check_done()
    with pytest.raises(ValueError, match="before 7"):
        Tracker(5, 7).check_done()


def test_an_endless_range_shows_its_backlog_and_can_end_where_it_is():
    tracker = Tracker(5, ENDLESS)
    assert tracker.try_claim(OffsetClaim(9, backlog=700))
    progress = tracker.current_progress()
    assert (progress.completed_work, progress.remaining_work) == (4, 700)
    assert tracker.try_claim(STOP_HERE) and tracker.current_restriction() == (5, 9)
    assert tracker.try_split(0) is None
    tracker.check_done()


def poll(read, plan, restriction, state):
    """Calls the DoFn as a runner does. Returns its outputs, and the state for the next poll."""
    tracker = RestrictionTrackerView(ThreadsafeRestrictionTracker(Tracker(*restriction)))
    progress = WATERMARKS.create_watermark_estimator(state)
    return list(read.process(plan, tracker, progress)), progress.get_estimator_state()


@contextlib.contextmanager
def open_read(settings, job):
    read = ReadPartition(settings, job)
    read.setup()
    try:
        yield read, *split_by_partition(create_plan(settings))
    finally:
        read.teardown()


@pytest.mark.kafka
def test_the_size_of_a_read_is_its_backlog_in_bytes(broker, topic):
    broker.produce(topic, [b"x" * 1000] * 300, compression_type="zstd")
    with open_read(ReadFromKafka(broker.address, topic)._options, JobContext()) as (read, plan):
        assert read.restriction_size(plan, (0, ENDLESS)) >= 300 * 100, "a guess, but in bytes"
        wait_for(lambda: poll(read, plan, (0, ENDLESS), Progress())[0])
        assert read.restriction_size(plan, (120, ENDLESS)) == 180_000
        assert read.restriction_size(plan, (120, 130)) == 10_000
        assert read.restriction_size(plan, (300, ENDLESS)) == 1


@pytest.mark.kafka
def test_after_a_restore_on_flink_no_record_reaches_a_window_that_had_closed(broker, topic):
    """The runner had been told less than the partition's own watermark, and now knows nothing."""
    broker.produce(topic, [event("late", 59), event("in time", 60)])
    options = {"columns": "user", "time": "ts", "window": MINUTES}
    settings = ReadFromKafka(broker.address, topic, **options).with_late_records()._options
    job = JobContext(on_flink=True, header=StateHeader(validate_settings().options))
    state, outputs = Progress(partition_watermark=event("", 70)["ts"] * 1_000_000, poll_count=9), []
    with open_read(settings, job) as (read, plan):
        while not outputs:
            outputs, state = poll(read, plan, (0, ENDLESS), state)
    late, table = outputs
    assert (late.tag, late.value.value.offset) == ("late_records", 0)
    assert table.value["user"].to_pylist() == ["in time"]


@pytest.mark.kafka
def test_a_field_that_no_partition_has_had_holds_the_watermark(broker):
    topic = broker.create_topic(partitions=2)
    broker.produce(topic, [event("a", 10), *[event("a", 200)] * 16])
    settings = ReadFromKafka(broker.address, topic, columns="coupon", time="ts", window=MINUTES)

    def read_watermark():
        read = ReadPartition(settings._options, JobContext(shares_watermark=False))
        read.setup()
        try:
            plan, _ = split_by_partition(create_plan(settings._options))
            state = Progress()
            while state.watermark < 0:
                _, state = poll(read, plan, (0, ENDLESS), state)
            return state.watermark / 1_000_000 - event("", 0)["ts"]
        finally:
            read.teardown()

    assert read_watermark() == 10
    broker.produce(topic, [event("b", 100, coupon="c")], partition=1)
    assert read_watermark() == 195


@pytest.mark.kafka
def test_a_saved_window_keeps_its_shorter_lateness(broker, topic):
    """The runner deletes it at the old time, so a correction would count only the late record."""
    broker.produce(topic, [event("saved window", 59), event("later window", 60)])
    keywords = {"columns": "user", "time": "ts", "window": MINUTES}
    options = ReadFromKafka(broker.address, topic, **keywords).with_late_records()._options
    start = event("", 0)["ts"] * 1_000_000
    job = JobContext(header=StateHeader(validate_settings().options), launched_at=start)
    state, outputs = Progress(start + 200_000_000, poll_count=9), []
    with open_read(dataclasses.replace(options, lateness=3_600_000_000), job) as (read, plan):
        while not outputs:
            outputs, state = poll(read, plan, (0, ENDLESS), state)
    late, table = outputs
    assert (late.tag, late.value.value.offset) == ("late_records", 0)
    assert table.value["user"].to_pylist() == ["later window"]


@pytest.mark.kafka
def test_a_partition_added_to_a_released_job_keeps_its_id_rule(broker):
    topic = broker.create_topic(partitions=2)
    options = ReadFromKafka(broker.address, topic, columns="user", window=MINUTES)._options
    watch = WatchPartitions(options, JobContext(launched_at=0))
    watch.setup()
    try:
        known = ((topic, 0),)
        (added,), _ = poll(watch, create_plan(options), (known, ENDLESS), Progress(poll_count=9))
    finally:
        watch.teardown()
    assert [each.partition for each in added.value.ranges] == [(topic, 1)]
    assert WATERMARKS.initial_estimator_state(added.value, None).legacy_ids_before == 60_000_000


@pytest.mark.kafka
def test_commits_wait_for_the_partition_that_is_behind_on_another_worker(broker):
    topic, group = broker.create_topic(partitions=2), create_unique_name()
    broker.produce(topic, [event("a", 0), *create_burst("b", 70), *create_burst("c", 190)])
    broker.produce(topic, [event("a", 0), *create_burst("d", 70)], partition=1)
    keywords = {"columns": "user", "time": "ts", "window": MINUTES, "group": group}
    options = ReadFromKafka(broker.address, topic, **keywords)._options
    plans = split_by_partition(create_plan(options))
    workers = [(Worker.acquire("read", options, JobContext()), plan) for plan in plans]
    states = []
    for _, plan in workers:
        with open_read(options, JobContext(shares_watermark=False)) as (read, *_):
            state = Progress()
            while state.watermark == MIN_WATERMARK:
                _, state = poll(read, plan, (0, ENDLESS), state)
            states.append(state)

    def commit_all():
        for partition, (worker, plan) in enumerate(workers):
            state = expire_slices(states[partition], options, worker.group_watermark)
            commit = create_commit(plan, state, broker.get_end_offset(topic, partition), options)
            worker.commit(plan.ranges[0].partition, commit)
        return broker.committed(group, topic)

    assert commit_all() == {0: 0, 1: 0}
    wait_for(lambda: commit_all() == {0: 1, 1: 1})
    for worker, _ in workers:
        worker.release()
    new_plan = create_plan(options)
    assert [each.start for each in new_plan.ranges] == [1, 1]
    assert new_plan.closed == event("", 60)["ts"] * 1_000_000


def test_dataflow_cannot_drain_open_windows():
    read = ReadFromKafka("127.0.0.1:1", "events", columns="user", window=MINUTES)
    with pytest.raises(KafkaError, match="partial counts"):
        ReadPartition(read._options, JobContext()).truncate(None, (0, ENDLESS))


def test_partitions_in_one_process_report_the_least_watermark():
    shared, poll_counts = WorkerWatermark(), {"ahead": 0, "behind": 0}

    def report_watermark(name, watermark, now):
        poll_counts[name] += 1
        shared.begin_poll(name, poll_counts[name], watermark, now)
        return shared.report(name, watermark, 2, now)

    assert report_watermark("ahead", 7200, now=0) == MIN_WATERMARK, (
        "the other may be about to arrive"
    )
    assert [report_watermark("behind", 10, now=1), report_watermark("ahead", 7200, now=2)] == [
        10,
        10,
    ]
    assert report_watermark("ahead", 7200, now=100) == 10, "one slow poll is no departure"
    assert report_watermark("ahead", 7200, now=101) == 7200, "the other has moved to another worker"
    assert report_watermark("behind", 7000, now=102) == 7000
    poll_counts["ahead"] = 1
    assert report_watermark("ahead", 7200, now=103) == MIN_WATERMARK, (
        "back at a checkpoint, all is unknown again"
    )
    assert [report_watermark("ahead", 7200, now) for now in (104, 109)] == [MIN_WATERMARK, 7200]


def test_other_partitions_ignore_the_watermark_of_an_unfinished_poll():
    shared = WorkerWatermark()
    shared.begin_poll("ahead", 1, 7200, now=0)
    shared.begin_poll("behind", 1, 10, now=0)
    assert shared.report("behind", 70, 2, now=1) == 70
    assert shared.report("ahead", 7200, 2, now=1) == 10


@mark_prism
def test_idle_and_added_partitions_and_commits(broker, job, client):
    topic, group = broker.create_topic(partitions=3), create_unique_name()
    started, counts = job(broker, topic, idle_timeout=2, group=group, client=client)
    with started:
        broker.produce(topic, FOUR_USERS)
        wait_for(lambda: broker.committed(group, topic) == {0: 0, 1: 0, 2: 0})
        time.sleep(3)
        assert counts == [], "with every partition idle, a replay waits"
        broker.produce(topic, create_burst("e", 120))
        assert wait_for(lambda: counts) == [(0, 4)]
        broker.add_partitions(topic, 4)
        broker.produce(topic, [event("new", 130)], partition=3)
        broker.produce(topic, [event("woken", 130)], partition=1)
        wait_for(lambda: broker.committed(group, topic) == {0: 5, 1: 0, 2: 0, 3: 0})
        broker.produce(topic, create_burst("f", 240))
        assert wait_for(lambda: len(counts) > 1 and counts) == [(0, 4), (120, 3)]
        wait_for(lambda: broker.committed(group, topic) == {0: 21, 1: 1, 2: 0, 3: 1})


@mark_prism
def test_a_backlog_is_not_idle(broker, job):
    topic = broker.create_topic(partitions=2)
    broker.produce(topic, create_burst("ahead", 7200))
    slow = [event(n, n / 20) for n in range(2400)]
    broker.produce(topic, slow, partition=1, batch_num_messages=20)
    started, counts = job(broker, topic, idle_timeout=0, config={"max_partition_fetch_bytes": 100})
    with started:
        assert wait_for(lambda: len(counts) > 1 and sorted(counts)) == [(0, 1200), (60, 1200)]


@mark_prism
def test_a_broker_restart(own_broker, job):
    topic = own_broker.create_topic()
    started, counts = job(own_broker, topic)
    with started:
        own_broker.produce(topic, [event("a", 0), *create_burst("b", 70)])
        wait_for(lambda: counts)
        own_broker.restart()
        own_broker.produce(topic, [event("c", 80), *create_burst("d", 130)])
        assert wait_for(lambda: len(counts) > 1 and counts) == [(0, 1), (60, 2)]
