"""What a read does with saved state, and with Flink's options. test_savepoints runs it all."""

import base64
import dataclasses
import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import FixedWindows, SlidingWindows

from cvm_beam import Query
from cvm_beam.kafka import CountTopic, KafkaError, ReadFromKafka
from cvm_beam.kafka.plan import Plan
from cvm_beam.kafka.portable import restoring
from cvm_beam.kafka.portable.restoring import JobContext, prepare_job
from cvm_beam.kafka.portable.restrictions import Progress
from cvm_beam.kafka.reading.continuity import LogMark
from cvm_beam.kafka.watermark import PartitionClock
from cvm_beam.runners.live.feed import MAX_WATERMARK, MIN_WATERMARK
from tests.conftest import ROOT

CODER = beam.coders.FastPrimitivesCoder()
RELEASED = json.loads((ROOT / "tests/runners/golden/state-v1.json").read_text())["samples"]
VERSION_2 = json.loads((ROOT / "tests/runners/golden/read-v2.json").read_text())
SECOND, START = 1_000_000, 1_767_225_600


def create_options(topics="events", **options):
    keywords = {"columns": "user", "time": "ts", "window": FixedWindows(60)} | options
    return ReadFromKafka("127.0.0.1:1", topics, **keywords)._options


def prepare_flink_job(*flags, query=None):
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=FlinkRunner", *flags]))
    job = prepare_job(pipeline, create_options(), query)
    return job, pipeline.options.get_all_options(retain_unknown_options=True, display_warnings=True)


def start_poll(state, options, job=None):
    state = restoring.start_poll(state, {"events"}, options, job or JobContext())
    return CODER.decode(CODER.encode(state))


@pytest.mark.parametrize("samples", [RELEASED, VERSION_2], ids=["version 1", "version 2"])
def test_a_released_plan_encodes_to_the_bytes_that_flink_keys_it_by(samples):
    saved = base64.b64decode(samples["plan"])
    assert CODER.encode(CODER.decode(saved)) == saved


def test_the_open_windows_of_version_2_keep_id_rule_1():
    saved = CODER.decode(base64.b64decode(VERSION_2["progress"]))
    job, _ = prepare_flink_job(query=Query("user", "page", time="ts", window="1m"))
    upgraded = start_poll(saved, create_options(), job)
    assert upgraded[:8] == saved._replace(poll_count=7)[:8]
    assert (saved.partition_watermark, LogMark(*saved.mark).topic_id) == (20, "topic-id")
    assert PartitionClock.from_saved(saved.clock).time == 40
    assert 0 < upgraded.legacy_ids_before - job.launched_at <= 60 * SECOND
    later_job = dataclasses.replace(job, launched_at=job.launched_at + 3600 * SECOND)
    assert start_poll(upgraded, create_options(), later_job) == upgraded._replace(poll_count=8)
    assert (
        start_poll(start_poll(Progress(), create_options()), create_options()).legacy_ids_before
        == MIN_WATERMARK
    )
    other, _ = prepare_flink_job(query=Query("device", "page", time="ts", window="1m"))
    with pytest.raises(ValueError, match=r"value \(user\), but this job has value \(device\)"):
        start_poll(saved, create_options(), other)


def test_the_recorded_settings_keep_their_text():
    assert dict(start_poll(Progress(), create_options()).settings) == {
        "topics": "the topic 'events'",
        "time": "the time field 'ts'",
        "windows": "1705320000000000/1705320060000000/1705320060000000/1721044800000000",
    }


@pytest.mark.parametrize(
    ("change", "was", "now"),
    [
        ({"topics": "clicks"}, "the topic 'events'", "the topic 'clicks'"),
        ({"topics": ["events", "clicks"]}, "the topic 'events'", "the topics 'clicks', 'events'"),
        ({"topics": (), "pattern": "e.*"}, "the topic 'events'", "the pattern 'e.*'"),
        ({"time": None}, "the time field 'ts'", "the records' timestamps"),
        ({"window": FixedWindows(120)}, "windows of 1m", "windows of 2m"),
        ({"window": SlidingWindows(60, 30)}, "windows of 1m", "windows of 1m every 30s"),
        (
            {"window": FixedWindows(60, 5)},
            "2024-01-15T12:00:00Z",
            "windows of 1m, as from 2024-01-15T11:59:05Z",
        ),
    ],
)
def test_a_changed_read_names_both_settings(change, was, now):
    saved = start_poll(Progress(), create_options())
    assert start_poll(saved, create_options(max_delay=60, group="other")).settings == saved.settings
    with pytest.raises(KafkaError) as refusal:
        start_poll(saved, create_options(**change))
    saved_text, _, current_text = str(refusal.value).partition("but this job has ")
    assert was in saved_text and current_text.startswith(now)


def test_a_changed_count_is_refused_before_a_record_is_read_but_a_size_is_not():
    def job(**options):
        return prepare_flink_job(query=Query(**{"value": "user", "window": 60} | options))[0]

    saved = start_poll(Progress(), create_options(), job())
    start_poll(saved, create_options(), job(size=64))
    for change in ({"seed": 7}, {"value": "page"}, {"by": "page"}, {"ids": "native"}):
        with pytest.raises(ValueError, match=f"with {next(iter(change))} .* but this job has"):
            start_poll(saved, create_options(), job(**change))


def test_released_state_still_knows_its_topics():
    saved = CODER.decode(base64.b64decode(RELEASED["progress"]))
    assert start_poll(saved, create_options())[:3] == saved[:3]
    with pytest.raises(KafkaError, match="topic 'events', but this job has the topic 'clicks'"):
        start_poll(saved, create_options("clicks"))
    with pytest.raises(KafkaError, match="'events', but this job has the topics 'a', 'events'"):
        restoring.check_no_topic_added({"events"}, create_options(["events", "a"]))


HOURS = SlidingWindows(3600, 60)
SAVED_PLAN = Plan(
    (), closed=(START + 3540) * SECOND, closing=0, keep_from=0, keep_until=MAX_WATERMARK
)


def test_sliding_windows_that_are_partial_need_the_start_that_the_error_gives():
    check, job = restoring.check_partial_windows, JobContext(restores=True)
    with pytest.raises(KafkaError, match="the start 2026-01-01T00:00:00Z"):
        check(SAVED_PLAN, START * SECOND, create_options(window=HOURS), job)
    check(SAVED_PLAN, 0, create_options(window=HOURS, start="2026-01-01T00:00:00Z"), job)
    check(SAVED_PLAN, SAVED_PLAN.closed, create_options(window=HOURS), job)


def test_a_later_start_may_not_leave_out_sliding_windows_that_are_whole():
    check, job = restoring.check_partial_windows, JobContext(restores=True)
    later = create_options(window=HOURS, start="2026-01-01T03:00:00Z")
    for hours in 0, 3, 4:
        with pytest.raises(KafkaError, match=r"start is later .* the start 2026-01-01T00:00:00Z"):
            check(SAVED_PLAN, (START + hours * 3600) * SECOND, later, job)
    with pytest.raises(KafkaError, match="restore it with no start"):
        check(dataclasses.replace(SAVED_PLAN, closed=MIN_WATERMARK), START * SECOND, later, job)
    check(SAVED_PLAN, (START + 5 * 3600) * SECOND, later, job)


def test_an_update_that_the_program_is_not_told_of_is_right_or_refused():
    """Its launch plans from the group's commits, which are later than the saved plan's start."""
    check, later = restoring.check_partial_windows, SAVED_PLAN.closed + 86_400 * SECOND
    check(SAVED_PLAN, 0, create_options(window=HOURS), JobContext(planned_closed=SAVED_PLAN.closed))
    check(SAVED_PLAN, later, create_options(), JobContext(planned_closed=later))
    with pytest.raises(KafkaError, match="was planned as a new one"):
        check(SAVED_PLAN, later, create_options(window=HOURS), JobContext(planned_closed=later))


def test_the_counting_step_keeps_the_id_by_which_version_3_saved_its_timers():
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=FlinkRunner"]))
    query = Query("user", "page", time="ts", window="1m")
    pipeline | CountTopic("127.0.0.1:1", "events", query, connect_at_launch=False)
    step_ids = pipeline.to_runner_api().components.transforms
    assert "ref_AppliedPTransform_CountDistinct-ByColumns-Buckets_25" in step_ids


def test_checkpoints_are_on_by_default():
    job, options = prepare_flink_job()
    assert options["checkpointing_interval"] == 10000
    assert options["externalized_checkpoints_enabled"] and job.detects_drains and not job.restores


def test_the_users_own_options_win():
    job, options = prepare_flink_job(
        "--shutdown_sources_after_idle_ms=0", "--max_bundle_time_mills", "5"
    )
    assert options["max_bundle_time_mills"] == 5
    assert not job.detects_drains, "Flink then ignores every delay"


def test_chaining_is_off_at_parallelism_1_unless_the_savepoint_had_it(tmp_path):
    assert prepare_flink_job("--parallelism=1")[1]["operator_chaining"] is False
    assert "operator_chaining" not in prepare_flink_job("--parallelism=2")[1]
    (tmp_path / "_metadata").write_bytes(bytes.fromhex("00cbc357ccb763df2852fee8c4fc7d55f200"))
    job, options = prepare_flink_job("--parallelism=1", f"--savepoint_path=file:{tmp_path}")
    assert job.restores and "operator_chaining" not in options
