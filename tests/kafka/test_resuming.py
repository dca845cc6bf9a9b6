"""A restart gives whole windows whatever the pipeline is, or is refused with the reason."""

import json

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions

from cvm_beam import CountDistinct, Query
from cvm_beam.cli.main import main
from cvm_beam.kafka import CountTopic, KafkaError, ReadFromKafka
from cvm_beam.runners.completion import run_after_success
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    FN_API,
    MINUTES,
    ORIGIN,
    build_stream_arguments,
    collect,
    create_pipeline,
    create_resume_state,
    event,
    format_epoch_seconds,
    get_starts_and_counts,
    running,
    stream_to_end,
)

pytestmark = pytest.mark.kafka

FIVE, SEVEN = FixedWindows(300), FixedWindows(420, ORIGIN % 420)
TICKS = 9
BY_MINUTE = ["--time", "ts", "--window", "1m"]


def create_periodic_events(first, last, name="u"):
    """Messages with no user follow, so that event time reaches the last of these."""
    times = range(first, last, 10)
    return [*(event(f"{name}{n}", n) for n in times), *[{"ts": ORIGIN + times[-1]}] * TICKS]


def read_users(pipeline, broker, topic, **options):
    read = ReadFromKafka(broker.address, topic, **{"time": "ts", "window": MINUTES} | options)
    records = pipeline | create_unique_name() >> read
    events = records | create_unique_name() >> beam.Map(lambda record: json.loads(record.value))
    return events | create_unique_name() >> beam.FlatMap(
        lambda x: [("k", x["user"])] if "user" in x else []
    )


def count_per_window(window, pairs, combine=None):
    windowed = pairs | create_unique_name() >> beam.WindowInto(window)
    return windowed | create_unique_name() >> (combine or beam.combiners.Count.PerKey())


def collect_counts(counts):
    """A list that fills with (the window's start in seconds, its count)."""

    def get_start_and_count(_, count, window=beam.DoFn.WindowParam):
        return int(window.start) - ORIGIN, getattr(count, "estimate", count)

    return collect(counts | create_unique_name() >> beam.MapTuple(get_start_and_count))


def create_three_window_job(broker, topic, **options):
    """Minutes; five of those added up; and seven minutes that Beam's own grouping counts."""
    pipeline = create_pipeline(DIRECT)
    pairs = read_users(pipeline, broker, topic, **options)
    minutes = count_per_window(MINUTES, pairs)
    late = trigger.AfterWatermark(late=trigger.AfterCount(1))
    unusual = beam.WindowInto(SEVEN, late, trigger.AccumulationMode.DISCARDING)
    sevens = pairs | unusual | beam.GroupByKey() | beam.MapTuple(lambda k, v: (k, len(list(v))))
    fives = count_per_window(FIVE, minutes, beam.CombinePerKey(sum))
    return running(pipeline), collect_counts(minutes), collect_counts(fives), collect_counts(sevens)


def test_windows_side_by_side_and_in_a_row_are_whole_after_a_restart(broker, topic):
    group = create_unique_name()
    broker.produce(topic, create_periodic_events(0, 560))
    started, minutes, fives, sevens = create_three_window_job(broker, topic, group=group)
    with started:
        wait_for(lambda: len(minutes) == 9 and sevens)
    assert (fives, sevens) == ([(0, 30)], [(0, 42)])
    assert broker.committed(group, topic) == {0: 30}, "the five minutes from 300 s are open"
    broker.produce(topic, create_periodic_events(560, 860))
    started, minutes, fives, sevens = create_three_window_job(broker, topic, group=group)
    with started:
        wait_for(lambda: len(minutes) == 9 and sevens)
    assert minutes == [(start, 6) for start in range(300, 840, 60)]
    assert (fives, sevens) == ([(300, 30)], [(420, 42)])


def test_a_longer_window_that_began_before_the_group_stays_left_out(broker, topic):
    options = {"group": create_unique_name(), "start": format_epoch_seconds(120)}
    broker.produce(topic, create_periodic_events(0, 260))
    started, minutes, _, _ = create_three_window_job(broker, topic, **options)
    with started:
        assert wait_for(lambda: len(minutes) == 2 and minutes) == [(120, 6), (180, 6)]
    broker.produce(topic, create_periodic_events(260, 860))
    started, minutes, fives, sevens = create_three_window_job(broker, topic, **options)
    with started:
        wait_for(lambda: (780, 6) in minutes and sevens)
    assert (fives, sevens) == ([(300, 30)], [(420, 42)])


def test_a_window_that_is_added_to_a_group_is_refused(broker, topic):
    group = create_unique_name()
    broker.produce(topic, create_periodic_events(0, 100))
    with create_pipeline(DIRECT) as pipeline:
        count_per_window(MINUTES, read_users(pipeline, broker, topic, group=group, end="latest"))
    count_per_window(
        FIVE, read_users(pipeline := create_pipeline(DIRECT), broker, topic, group=group)
    )
    with pytest.raises(KafkaError, match=r"with windows \(1m, [^;]*\), .* has windows .*; 5m"):
        pipeline.run()


def create_two_read_job(broker, topics, group, **options):
    pipeline = create_pipeline(DIRECT)
    both = [read_users(pipeline, broker, each, group=group, **options) for each in topics]
    return pipeline, collect_counts(count_per_window(MINUTES, both | beam.Flatten()))


def test_a_crash_between_the_commits_of_two_reads_repeats_no_half_window(broker):
    topics, group = [broker.create_topic(), broker.create_topic()], create_unique_name()
    for topic, minutes in zip(topics, (1, 2), strict=True):
        broker.produce(topic, create_periodic_events(0, 200))
        broker.commit(
            group, topic, 6 * minutes, create_resume_state(6 * minutes, 14, 60 * minutes, 120)
        )
    pipeline, counts = create_two_read_job(broker, topics, group)
    with running(pipeline):
        assert wait_for(lambda: counts) == [(120, 12)]


def test_two_bounded_reads_recount_together_when_only_one_has_news(broker):
    (slow, fast), group = [broker.create_topic(), broker.create_topic()], create_unique_name()

    def run():
        pipeline, counts = create_two_read_job(broker, (slow, fast), group, end="latest")
        pipeline.run().wait_until_finish()
        return counts

    broker.produce(slow, create_periodic_events(0, 90))
    broker.produce(fast, create_periodic_events(0, 170))
    assert run() == [(0, 12), (60, 9), (120, 5)]
    broker.produce(slow, create_periodic_events(90, 130))
    assert run() == [(60, 12), (120, 6)]


def test_two_reads_of_one_topic_cannot_share_a_group(broker, topic):
    with pytest.raises(ValueError, match="give each a group of its own"):
        create_two_read_job(broker, (topic, topic), create_unique_name())


class FlushAfterHalfAMinute(beam.DoFn):
    BAG = userstate.BagStateSpec("bag", beam.coders.PickleCoder())
    FLUSH = userstate.TimerSpec("flush", TimeDomain.WATERMARK)
    bag, timer = beam.DoFn.StateParam(BAG), beam.DoFn.TimerParam(FLUSH)

    def process(self, pair, window=beam.DoFn.WindowParam, bag=bag, timer=timer):
        bag.add(pair)
        timer.set(window.start + 30)

    @userstate.on_timer(FLUSH)
    def flush(self, bag=bag):
        yield from bag.read()
        bag.clear()


def test_what_a_timer_emits_is_not_late(broker, topic):
    broker.produce(topic, [event(n, n) for n in range(180)])
    with create_pipeline(DIRECT) as pipeline:
        pairs = read_users(pipeline, broker, topic, end="latest") | beam.WindowInto(MINUTES)
        batches = pairs | beam.GroupIntoBatches(25)
        batched = batches | beam.FlatMapTuple(lambda key, some: [(key, each) for each in some])
        flushed = pairs | beam.ParDo(FlushAfterHalfAMinute())
        found = [
            collect_counts(x | create_unique_name() >> CountDistinct.PerKey())
            for x in (batched, flushed)
        ]
    assert found == [[(0, 60), (60, 60), (120, 60)]] * 2


def test_a_side_input_from_a_file_across_a_restart(broker, topic, tmp_path):
    (tmp_path / "bots.txt").write_text("u10\nu70\nu80\n")
    group, found = create_unique_name(), []
    for first, last in (0, 90), (90, 140):
        broker.produce(topic, create_periodic_events(first, last))
        pipeline = create_pipeline(DIRECT)
        bots = beam.pvalue.AsList(pipeline | beam.io.ReadFromText(str(tmp_path / "bots.txt")))
        pairs = read_users(pipeline, broker, topic, group=group)
        counts = collect_counts(
            count_per_window(MINUTES, pairs | beam.Filter(lambda p, bots: p[1] not in bots, bots))
        )
        with running(pipeline):
            found += wait_for(counts.copy)
    assert found == [(0, 5), (60, 4)]


def test_it_commits_while_later_windows_wait_for_their_side_input(broker, topic):
    group, pipeline = create_unique_name(), create_pipeline(DIRECT)
    pairs = read_users(pipeline, broker, topic, group=group) | beam.WindowInto(MINUTES)
    totals = beam.pvalue.AsDict(pairs | beam.combiners.Count.PerKey())
    found = collect_counts(pairs | beam.Map(lambda pair, totals: ("k", totals[pair[0]]), totals))
    with running(pipeline):
        broker.produce(topic, create_periodic_events(0, 60))
        wait_for(lambda: broker.committed(group, topic))
        broker.produce(topic, create_periodic_events(65, 95))
        wait_for(lambda: broker.committed(group, topic) == {0: 6 + TICKS})
    assert found == [(0, 6)] * 6


RUNNING_TOTAL = {
    "trigger": trigger.Repeatedly(trigger.AfterCount(5)),
    "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
}


@pytest.mark.parametrize(
    ("runner", "into", "error"),
    [
        (DIRECT, beam.WindowInto(Sessions(5)), "groups by sessions"),
        (DIRECT, beam.WindowInto(MINUTES, allowed_lateness=5), "with allowed lateness"),
        (DIRECT, beam.WindowInto(GlobalWindows(), **RUNNING_TOTAL), "since the job began"),
        (FN_API, beam.WindowInto(FIVE), "other windows than its ReadFromKafka"),
    ],
)
def test_what_a_restart_cannot_rebuild_is_refused(broker, topic, runner, into, error):
    end, pipeline = "latest" if runner == FN_API else None, create_pipeline(runner)
    (
        read_users(pipeline, broker, topic, group=create_unique_name(), end=end)
        | into
        | CountDistinct.PerKey()
    )
    with pytest.raises(ValueError, match=error):
        pipeline.run()


@pytest.mark.parametrize(
    ("runner", "mistake"), [("DirectRunner", "--value usre"), ("FnApiRunner", "--time when")]
)
def test_a_run_that_fails_on_a_mistyped_name_commits_nothing(broker, topic, capfd, runner, mistake):
    broker.produce(topic, create_periodic_events(0, 180))
    flags = ["--window", "1m", "--group", group := create_unique_name(), "--runner", runner]
    wrong = [*flags, *mistake.split(), *([] if "time" in mistake else ["--time", "ts"])]
    assert main(build_stream_arguments(broker, topic, "--until-end", *wrong)) == 2
    assert "error: " in capfd.readouterr().err
    assert broker.committed(group, topic) == {}
    rows, _ = stream_to_end(capfd, broker, topic, "--time", "ts", *flags)
    assert sorted(get_starts_and_counts(rows)) == [(0, 6), (60, 6), (120, 6)]


def test_a_live_job_with_a_mistyped_name_stops_and_commits_nothing(broker, topic):
    broker.produce(topic, create_periodic_events(0, 140))
    group, query = create_unique_name(), Query("usre", time="ts", window="1m")
    with pytest.raises(ValueError, match="no column 'usre'"), create_pipeline(DIRECT) as pipeline:
        rows = collect(pipeline | CountTopic(broker.address, topic, query, group=group))
    assert (rows, broker.committed(group, topic)) == ([], {})


def test_a_bounded_run_that_fails_at_its_end_commits_nothing(broker, topic):
    broker.produce(topic, create_periodic_events(0, 300))
    with pytest.raises(ZeroDivisionError), create_pipeline(DIRECT) as pipeline:
        counts = count_per_window(
            MINUTES,
            read_users(pipeline, broker, topic, group=(g := create_unique_name()), end="latest"),
        )
        count_per_window(GlobalWindows(), counts, beam.GroupByKey()) | beam.Map(lambda _: 1 / 0)
    assert broker.committed(g, topic) == {}


@pytest.fixture(scope="module")
def counted_once(broker):
    """Launches a query on a group that has counted users by the minute."""
    topic, group = broker.create_topic(), create_unique_name()
    broker.produce(topic, create_periodic_events(0, 100))

    def launch_query(**changes):
        query = Query(**{"value": "user", "time": "ts", "window": "1m"} | changes)
        pipeline = create_pipeline(DIRECT)
        pipeline | CountTopic(broker.address, topic, query, group=group, end="latest")
        return pipeline

    launch_query().run().wait_until_finish()
    return launch_query


@pytest.mark.parametrize(
    ("change", "before", "now"),
    [
        ({"value": "id"}, 'value (["user"])', 'value (["id"])'),
        ({"by": "page"}, "by (none)", 'by (["page"])'),
        ({"seed": 123_456}, "seed (the default)", "seed (a private one"),
        ({"ids": "integer"}, "ids (text)", "ids (integer)"),
        ({"window": "2m", "every": "1m"}, "windows (1m,", "windows (2m every 1m,"),
        ({"time": None}, "time (ts)", "time (the record's own)"),
    ],
)
def test_a_group_refuses_another_count_and_names_both(counted_once, change, before, now):
    with pytest.raises(KafkaError) as refusal:
        counted_once(**change)
    was, _, is_now = str(refusal.value).partition("this job has")
    assert before in was and now in is_now and "123456" not in is_now


def test_a_group_takes_another_size(counted_once):
    assert counted_once(size=16, keep_sketch=True).run().wait_until_finish() == "DONE"


def test_a_group_of_the_released_version_resumes(broker, topic, capfd):
    broker.produce(topic, create_periodic_events(0, 180))
    broker.commit(group := create_unique_name(), topic, 6, create_resume_state(6, 9, 60, 60))
    rows, _ = stream_to_end(capfd, broker, topic, *BY_MINUTE, "--group", group)
    assert get_starts_and_counts(rows) == [(60, 6), (120, 6)]
    assert broker.metadata(group, topic).startswith('{"cvm-beam":4,')


def test_cumulative_windows_resume_from_the_start_of_their_period(broker, topic, capfd):
    flags = ["--time", "ts", "--window", "5m", "--every", "1m", "--cumulative"]
    flags += ["--group", create_unique_name()]
    broker.produce(topic, create_periodic_events(0, 150))
    stream_to_end(capfd, broker, topic, *flags)
    broker.produce(topic, create_periodic_events(150, 300))
    rows, _ = stream_to_end(capfd, broker, topic, *flags)
    assert [(row["window_end"], row["estimate"]) for row in rows] == [
        (format_epoch_seconds(end), end / 10) for end in (180, 240, 300)
    ]


@pytest.mark.parametrize("runner", [DIRECT, FN_API], ids=["feed", "splittable"])
def test_a_topic_that_was_made_again_while_the_job_was_stopped(broker, runner):
    topics, group = [broker.create_topic(), broker.create_topic()], create_unique_name()

    def run():
        with create_pipeline(runner) as pipeline:
            read_users(pipeline, broker, topics, group=group, end="latest")

    for topic in topics:
        broker.produce(topic, create_periodic_events(0, 100))
    run()
    state = broker.metadata(group, topic)
    assert json.loads(state.rstrip("\0"))["log"][1:] == [0, 10 + TICKS]
    broker.delete_topic(topic)
    wait_for(lambda: not broker.partitions(topic))
    broker.create_topic(name=topic)
    broker.produce(topic, create_periodic_events(0, 200, "new"))
    wait_for(lambda: not broker.committed(group, topic))
    with pytest.raises(KafkaError, match=f"lost its offsets in the topic '{topic}'"):
        run()
    broker.commit(group, topic, 10, state)  # As a job that was still running would.
    with pytest.raises(KafkaError, match="was deleted and recreated"):
        run()


def test_building_a_template_commits_nothing(broker, topic, tmp_path):
    pipeline = create_pipeline(FN_API, f"--template_location={tmp_path / 'template'}")
    with pytest.raises(ValueError, match="the launcher of a template never does"):
        read_users(pipeline, broker, topic, group=create_unique_name(), end="latest")
    pipeline, acted = create_pipeline(FN_API, f"--template_location={tmp_path / 'template'}"), []
    run_after_success(pipeline, acted.append)
    assert pipeline.run().wait_until_finish() == "DONE" and not acted
