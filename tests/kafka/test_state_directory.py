"""The state directory, with a topic in memory. `test_state.py` has the same against a broker."""

import errno
import json
import os
import random
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from cvm_beam import Query, count
from cvm_beam.kafka import KafkaError
from tests.contract.sketch_bytes import clear_id_types
from tests.kafka.memory import Crash, ManualClock, MemoryJob, MemoryTopic

START = 1_442_016_000
HOURS = Query("user", "page", time="ts", window="1h")
GOLDEN = Path(__file__).parent / "golden" / "state-v1"


@pytest.fixture
def topic():
    return MemoryTopic(ManualClock(START + 10**8))


def create_events(users, seconds=0):
    return [{"user": user, "page": "a", "ts": START + seconds} for user in users]


def get_estimates(rows):
    return [row["estimate"] for row in rows]


def get_size(directory):
    return sum(path.stat().st_size for path in directory.iterdir())


@pytest.fixture
def job(topic, tmp_path):
    """It has counted 100 users, and the topic no longer has them."""
    topic.send(create_events(range(100)))
    job = MemoryJob(topic, HOURS, state=tmp_path / "state")
    assert get_estimates(job.run()) == [100]
    topic.delete_committed()
    topic.send(create_events(range(90, 110)))
    return job


@pytest.mark.parametrize(
    "arguments",
    [
        {"window": "10m", "totals": True, "measures": {"buyers": "user where amount > 5"}},
        {"window": "30m", "every": "10m", "compact": True, "size": 64},
        {"window": "1h", "every": "20m", "cumulative": True, "keep_values": True},
        {"window": "20m", "ids": "native"},
        {"window": "20m", "scores": "random", "seed": 5},
        {"session_gap": "25s", "totals": True},
    ],
    ids=str,
)
def test_runs_that_each_see_a_part_end_with_the_rows_of_count(topic, tmp_path, arguments):
    rng = random.Random(2)
    query = Query("user", "page", **{"time": "ts", "size": 16, "keep_sketch": True} | arguments)
    events = [
        {"user": rng.randrange(900), "page": rng.choice("ab"), "amount": n % 9}
        | {"ts": START + 3 * n + rng.randrange(5)}
        for n in range(1500)
    ]
    job = MemoryJob(topic, query, state=tmp_path)
    last_part = [event | {"amount": 0} for event in create_events([None] * 16, 10**5)]
    for part in events[:400], events[400:450], events[450:], last_part:
        topic.send(part)
        job.run()
        assert job.counters["records_read"] == len(part)
        topic.delete_committed()

    def index_rows(rows):
        names = "window_start", "window_end", "page", "measure", "level"
        found = {tuple(map(row.get, names)): row for row in rows}
        current = {at: row for at, row in found.items() if row["estimate"] or not query.session_gap}
        return {at: row for at, row in current.items() if at[0].timestamp() < START + 10**4}

    counted = count(pa.Table.from_pylist(events), query).select(list(job.rows[0]))
    expected = index_rows(counted.to_pylist())
    assert index_rows(job.rows) == expected and not all(row["exact"] for row in expected.values())


@pytest.mark.extended
def test_writes_follow_what_changed_and_closed_windows_leave(topic, tmp_path):
    job = MemoryJob(topic, HOURS, state=tmp_path, late_rows=True)
    topic.send([{"user": n, "page": n, "ts": START} for n in range(3000)])
    topic.send(create_events(["fast clock"], 10**7))
    job.run()
    whole, written = get_size(tmp_path), {}
    (first,) = tmp_path.glob("*.sketches")
    for n in range(20):
        topic.send(create_events([n]))
        job.run(1)
        written |= {path: path.stat().st_size for path in tmp_path.iterdir() if path != first}
    assert first.exists() and sum(written.values()) < whole / 2
    assert len(list(tmp_path.iterdir())) <= 6
    topic.send(create_events(range(16), 4000))
    assert len(job.run(2)) == 3001
    assert get_size(tmp_path) < whole / 20


def test_a_group_adopts_a_directory_and_then_needs_it(topic, tmp_path):
    topic.batch = 10
    topic.send(create_events(range(100)))
    MemoryJob(topic, HOURS).run(5)
    job = MemoryJob(topic, HOURS, early="1s", state=tmp_path)
    assert job.run(1) == [], "it was stopped before it had read as far as the last run"
    topic.delete_committed()
    assert get_estimates(job.run(5)) == [100]
    topic.delete_committed()
    assert get_estimates(job.run(1)) == [100] and not job.counters["records_read"]
    with pytest.raises(KafkaError, match=r"keeps its open windows in a state directory.*state="):
        MemoryJob(topic, HOURS).run()


def test_the_directory_outlives_the_groups_commits(topic, job):
    topic.commits.clear()
    assert get_estimates(job.run()) == [110]


def test_a_restart_writes_only_the_rows_that_late_events_change(topic, tmp_path):
    job = MemoryJob(topic, HOURS, lateness="1d", state=tmp_path)
    other_page = {"user": 1, "page": "b", "ts": START}
    topic.send(
        [
            *create_events(range(5)),
            other_page,
            *create_events([1], 3600),
            *create_events(range(16), 7300),
        ]
    )
    assert get_estimates(job.run(3)) == [5, 1, 1]
    topic.delete_committed()
    topic.send(create_events(["late"]))
    assert get_estimates(job.run(3)) == [6]
    assert job.run(3) == []
    topic.send(create_events(["later"]))
    assert job.run(0.1) == [], "it was stopped while the correction was waiting"
    topic.delete_committed()
    assert 7 in get_estimates(job.run(3))


def flip_bit(path):
    data = bytearray(path.read_bytes())
    data[-20] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "damage", "error"),
    [
        ("*.sketches", flip_bit, "has a corrupt file"),
        ("*.sketches", lambda path: os.truncate(path, 10), "has a corrupt file"),
        ("*.sketches", Path.unlink, "is missing the file"),
        ("*.checkpoint", flip_bit, "has a corrupt file"),
        ("*.checkpoint", lambda path: path.write_bytes(b""), "has a corrupt file"),
        ("*.checkpoint", lambda path: path.write_text('{"cvm-beam-state":2}\n'), "of version 2"),
        ("*.checkpoint", lambda path: shutil.rmtree(path.parent), "is missing or empty"),
    ],
)
def test_a_corrupt_directory_is_refused_until_it_is_restored(
    topic, job, tmp_path, pattern, damage, error
):
    directory, commits = tmp_path / "state", dict(topic.commits["group"])
    backup = shutil.copytree(directory, tmp_path / "backup")
    damage(next(directory.glob(pattern)))
    with pytest.raises(KafkaError, match=f"the state directory {directory} .*{error}"):
        job.run()
    assert topic.commits["group"] == commits
    shutil.copytree(backup, directory, dirs_exist_ok=True)
    assert get_estimates(job.run()) == [110]


def test_a_stale_directory_is_refused(topic, job, tmp_path):
    backup = shutil.copytree(tmp_path / "state", tmp_path / "backup")
    job.run()
    with pytest.raises(KafkaError, match="is older than the commits"):
        MemoryJob(topic, HOURS, state=backup).run()
    topic.commits["group"].update(
        {p: x._replace(offset=0, metadata="") for p, x in topic.commits["group"].items()}
    )
    with pytest.raises(KafkaError, match="is older than the commits"):
        job.run()


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"group": "other"}, "belongs to the group 'group' on events"),
        ({"topic": "other"}, "belongs to the group 'group' on events"),
        ({"value": "id"}, r'with value \(\["user"\]\), and this job has value \(\["id"\]\)'),
        ({"window": "2h"}, r"with windows \(1h"),
        ({"size": 99}, r"with size \(4096\), and this job has size \(99\)"),
    ],
)
def test_a_foreign_directory_is_refused_even_with_no_commits(topic, job, tmp_path, change, error):
    arguments = {"value": "user", "by": "page", "time": "ts", "window": "1h"} | change
    other = MemoryTopic(topic.clock, name=arguments.pop("topic", "events"))
    group = arguments.pop("group", "group")
    with pytest.raises(KafkaError, match=error):
        MemoryJob(other, Query(**arguments), state=tmp_path / "state", group=group).run()
    assert get_estimates(job.run()) == [110]


@pytest.mark.parametrize("writes_before", [0, 2])
def test_a_full_disk_loses_nothing(topic, job, tmp_path, monkeypatch, writes_before):
    before, syncs = set((tmp_path / "state").iterdir()), iter(range(writes_before))

    def fsync(_):
        if next(syncs, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(KafkaError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        job.run()
    assert set((tmp_path / "state").iterdir()) == before
    topic.delete_committed()
    assert get_estimates(job.run()) == [110]


def test_a_second_job_is_refused_and_other_files_are_left_alone(topic, job, tmp_path):
    (tmp_path / "state" / "notes.txt").write_text("mine")

    def launch_second_job():
        with pytest.raises(KafkaError, match="is in use by another job"):
            MemoryJob(topic, HOURS, state=tmp_path / "state").run()

    job.run(0.5, launch_second_job)
    assert get_estimates(job.run()) == [110] and (tmp_path / "state" / "notes.txt").exists()


def test_a_crash_between_the_first_save_and_its_commit(topic, tmp_path):
    def crash():
        raise Crash

    job, topic.on_commit = MemoryJob(topic, HOURS, state=tmp_path), crash
    topic.send(create_events(range(100)))
    with pytest.raises(Crash):
        job.run()
    topic.on_commit = lambda: None
    assert get_estimates(job.run()) == [100] and not job.counters["records_read"]


def create_golden_job(topic, directory):
    query = Query("user", "page", time="ts", window="1h", totals=True, size=16, keep_sketch=True)
    return query, MemoryJob(topic, query, state=directory)


def test_a_directory_of_version_1_opens(topic, tmp_path):
    """It was written by a run over the first 100 of these events."""
    query, job = create_golden_job(topic, shutil.copytree(GOLDEN, tmp_path / "state"))
    topic.send(events := create_events(range(120)))
    topic.first = dict.fromkeys(topic.logs, 100)
    rows = sorted(job.run(), key=lambda row: row["level"])
    expected = count(pa.Table.from_pylist(events), query).sort_by("level")
    # The saved sketches state neither their id type nor their id rule.
    expected_rows = clear_id_types(expected.select(list(rows[0])).to_pylist())
    assert rows == [row | {"id_rule": None} for row in expected_rows]
    (checkpoint,) = GOLDEN.glob("*.checkpoint")
    checkpoint_fields = json.loads(checkpoint.read_text().splitlines()[1])
    assert checkpoint_fields["partitions"][0]["state"]["counted"]["value"] == '["user"]'
