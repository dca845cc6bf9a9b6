"""Saved state, lateness and backfills against the broker, and against a real S3 server."""

import json
import random
import re
import shlex
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pytest

from cvm_beam import Query, WriteResults, rollup
from cvm_beam.cli.main import main
from cvm_beam.kafka import CountTopic, KafkaError
from tests.cli.data import write_lines
from tests.conftest import ROOT, tool
from tests.io.stores.minio import Minio
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    ORIGIN,
    StreamProcess,
    build_stream_arguments,
    collect,
    count_file,
    create_burst,
    create_pipeline,
    event,
    format_epoch_seconds,
    get_starts_and_counts,
    running,
    stream_to_end,
)

pytestmark = pytest.mark.kafka

DAY = 86_400
BY_MINUTE = ["--time", "ts", "--window", "1m"]


def delete_committed_records(broker, group, topic, until):
    wait_for(lambda: broker.committed(group, topic) == {0: until})
    broker.delete_records(topic, 0, until)


def test_the_recipe_for_live_monthly_actives(broker, topic, tmp_path, capfd, monkeypatch):
    """The topic loses each day's records, and the job is killed, before the next day comes."""
    page = (ROOT / "docs" / "kafka.md").read_text().partition("## Live monthly actives")[2]
    text = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].replace("\\\n", "")
    group = create_unique_name()
    text = text.replace("localhost:9092 --topic events", f"{broker.address} --topic {topic}")
    job, report = (
        shlex.split(x.replace("--group mau", f"--group {group}"))[1:] for x in text.splitlines()
    )
    job[job.index("--early") + 1] = "100ms"
    del job[job.index("--output") : job.index("--output") + 2]
    monkeypatch.chdir(tmp_path)
    days = [
        ([event(n, 0, country="fr") for n in range(300)], (300, False)),
        ([event(n, 10 * DAY, country="fr") for n in range(200, 500)], (500, False)),
        (create_burst("october", 19 * DAY + 600, country="fr"), (500, True)),
        ([event("late", 18 * DAY, country="fr")], (501, True)),
    ]
    sent = 0
    for events, september in days:
        broker.produce(topic, events)
        with StreamProcess(tmp_path, job) as stream:
            stream.wait_for(
                lambda rows, x=september: x in [(r["estimate"], r["final"]) for r in rows]
            )
            delete_committed_records(broker, group, topic, sent := sent + len(events))
    assert "warning" not in stream.log.read_text()
    stream.output.rename("mau.jsonl")
    assert main(report) == 0
    assert re.search(r"2015-09-01T00:00:00Z,[^,]*,501,", capfd.readouterr().out)


@pytest.mark.servers
def test_state_on_s3_and_a_second_job_there(broker, topic, tmp_path, capfd, monkeypatch):
    server, group = Minio(tool("minio"), tmp_path), create_unique_name()
    try:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        bucket = server.create_bucket({"jobs/other.txt": b"mine"})
        flags = [*BY_MINUTE, "--group", group, "--state", f"{bucket}/jobs", "--early", "100ms"]
        broker.produce(topic, [event(n, 1) for n in range(100)])
        with StreamProcess(tmp_path, build_stream_arguments(broker, topic, *flags)) as first:
            first.wait_for(len)
            assert main(build_stream_arguments(broker, topic, *flags, "--until-end")) == 2
            assert "is in use by process" in capfd.readouterr().err
            broker.produce(topic, [event("more", 2)])
            first.wait_for(lambda rows: rows[-1]["estimate"] == 101)
        delete_committed_records(broker, group, topic, 101)
        broker.produce(topic, [event(n, 3) for n in range(90, 110)])
        rows, err = stream_to_end(capfd, broker, topic, *flags)
        assert get_starts_and_counts(rows)[-1] == (0, 111) and "read 20 records" in err
        kinds = sorted(Path(key).suffix for key in server.list_keys(bucket))
        assert kinds[0] == ".checkpoint" and set(kinds[1:]) == {".sketches", ".txt"}
    finally:
        server.kill()


def test_corrections_reach_a_pipeline_and_its_files_across_a_restart(broker, topic, tmp_path):
    query, group = Query("user", time="ts", window="1m", keep_sketch=True), create_unique_name()
    options = {"group": group, "state": tmp_path / "state", "allowed_lateness": "1h"}

    def get_estimate_and_timing(row, pane=beam.DoFn.PaneInfoParam):
        return row.estimate, beam.utils.windowed_value.PaneInfoTiming.to_string(pane.timing)

    parts = [*(event(n, 1) for n in range(5)), *create_burst("next", 70)], [event("late", 2)]
    for events, expected, end in zip(parts, [(5, "ON_TIME"), (6, "LATE")], (21, 22), strict=True):
        broker.produce(topic, events)
        pipeline = create_pipeline(DIRECT)
        rows = pipeline | CountTopic(broker.address, topic, query, **options)
        rows | WriteResults(str(tmp_path / "out" / "minutes.jsonl"))
        shown = collect(rows | beam.Map(get_estimate_and_timing))
        with running(pipeline):
            assert wait_for(shown.copy) == [expected]
            wait_for(
                lambda x=expected: (
                    f'"estimate":{x[0]}'
                    in "".join(p.read_text().replace(" ", "") for p in tmp_path.glob("out/*.jsonl"))
                )
            )
        delete_committed_records(broker, group, topic, end)
    assert rollup(str(tmp_path / "out"))["estimate"].to_pylist() == [6]


def test_minutes_add_up_to_whole_hours_after_a_restart(broker, topic):
    query, group, found = Query("user", time="ts", window="1m"), create_unique_name(), []
    for minutes in range(30), range(30, 61):
        broker.produce(topic, [each for n in minutes for each in create_burst(n, 60 * n + 10)])
        pipeline = create_pipeline(DIRECT)
        rows = pipeline | CountTopic(broker.address, topic, query, group=group)
        hours = rows | beam.WindowInto(beam.window.FixedWindows(3600))
        sums = collect(hours | beam.Map(lambda row: (0, row.estimate)) | beam.CombinePerKey(sum))
        shown = collect(rows)
        with running(pipeline):
            wait_for(lambda x=shown, n=minutes[-1]: len(x) == n)
            found += wait_for(sums.copy) if minutes[0] else sums
    assert found == [(0, 60)]


@pytest.mark.parametrize("route", [[], ["--runner=FnApiRunner"]], ids=str)
def test_a_shuffled_backfill_has_the_rows_of_count(broker, capfd, tmp_path, route):
    rng, topic = random.Random(4), broker.create_topic(partitions=2)
    events = [event(rng.randrange(500), rng.randrange(600)) for _ in range(3000)]
    events[100:100] = create_burst("fast", 7 * DAY) * 4
    broker.produce(topic, events, lambda _: rng.randrange(2), batch_num_messages=50)
    write_lines(tmp_path / "dump.jsonl", events)
    flags = ["--time", "ts", "--window", "2m", "--every", "1m", "--size", "64", "--keep-sketch"]
    expected = sorted(map(json.dumps, count_file(capfd, tmp_path / "dump.jsonl", *flags)))
    flags += ["--kafka-config", "max_partition_fetch_bytes=3000", "--format=jsonl", *route]
    for end, row_count in ("--until-end", None), (f"--until={format_epoch_seconds(300)}", 5):
        assert main(build_stream_arguments(broker, topic, *flags, end)) == 0
        rows = map(json.loads, capfd.readouterr().out.splitlines())
        assert sorted(map(json.dumps, rows)) == expected[:row_count]


@pytest.mark.parametrize("route", [[], ["--runner=FnApiRunner"]], ids=str)
def test_runs_either_side_of_a_transactions_commit(broker, capfd, client, route):
    topic, slow = (
        broker.create_topic(partitions=2),
        broker.producer(transactional_id=create_unique_name()),
    )
    slow.init_transactions(60)
    slow.begin_transaction()
    for n in range(180):
        slow.produce(topic, json.dumps(event(f"b{n}", n)), partition=1)
    slow.flush()
    broker.produce(topic, [event(f"a{n}", n) for n in range(180)])
    flags = [*BY_MINUTE, "--group", create_unique_name(), "--kafka-client", client, *route]
    assert f"a transaction is open in {topic}[1]" in stream_to_end(capfd, broker, topic, *flags)[1]
    slow.commit_transaction(60)
    wait_for(lambda: broker.get_end_offset(topic, 1) == 181)
    rows, err = stream_to_end(capfd, broker, topic, *flags)
    assert sorted(get_starts_and_counts(rows)) == [(0, 120), (60, 120), (120, 120)]
    assert "warning" not in err


def test_a_group_on_a_compacted_topic_needs_state(broker, client):
    topic = broker.create_topic(config={"cleanup.policy": "compact"})
    query = Query("user", time="ts", window="1d")
    with pytest.raises(KafkaError, match="is compacted; add --state"):
        create_pipeline(DIRECT) | CountTopic(broker.address, topic, query, group="g", client=client)


def test_the_command_does_not_import_beam(broker, topic, tmp_path):
    broker.produce(topic, [event("a", 1)], seconds=ORIGIN)
    flags = [*BY_MINUTE, "--until-end", "--group", create_unique_name(), "--state", str(tmp_path)]
    program = "import sys; from cvm_beam.cli.main import main; main(); "
    program += "print('apache_beam' in sys.modules)"
    command = [sys.executable, "-c", program, *build_stream_arguments(broker, topic, *flags)]
    assert subprocess.check_output(command, text=True).endswith(",1,1,1,true\nFalse\n")
