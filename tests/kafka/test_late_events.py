"""With default settings a late event is counted, or the job stops before it commits that event."""

import contextlib
import dataclasses
import json
import random
from pathlib import Path

import pyarrow as pa
import pytest

from cvm_beam import Query, count
from cvm_beam.kafka import KafkaError
from tests.kafka.memory import Crash, ManualClock, MemoryJob, MemoryTopic, limit_closed_windows

START, HOUR, YEAR = 1_442_016_000, 3600, 365 * 86_400
MINUTES = Query("user", time="ts", window="1m")
SESSIONS = Query("user", "page", time="ts", session_gap="1m")
TIMES = "window_start", "window_end"
GOLDEN = Path(__file__).parent / "golden"


@pytest.fixture
def topic():
    return MemoryTopic(ManualClock(START + YEAR), partitions=2)


@pytest.fixture(params=["replay", "state"])
def state(request, tmp_path):
    return tmp_path if request.param == "state" else None


def create_events(users, seconds, page="a"):
    return [{"user": user, "page": page, "ts": START + seconds} for user in users]


def advance_event_time(topic, seconds, page="later"):
    for partition in 0, 1:
        topic.send(create_events(["later"] * 16, seconds, page), partition)


def get_counts(rows):
    return [(row["window_start"].timestamp() - START, row["estimate"]) for row in rows]


def get_read_offset(topic):
    return json.loads(topic.commits["group"]["events", 0].metadata)["read"]


def test_one_later_message_closes_a_window_and_a_late_one_corrects_it(topic):
    topic.send([*create_events("abcde", 10), *create_events("f", 600)])
    late = iter([create_events(range(100), 20)])
    job = MemoryJob(topic, MINUTES, group=None)
    rows = job.run(4, lambda: job.rows and topic.send(next(late, [])))
    assert get_counts(rows) == [(0, 5), (0, 105)] and "final" not in rows[0]


def test_a_restart_corrects_the_last_hour_and_rewrites_nothing_else(topic, state):
    topic.send([*create_events("ab", 0), *create_events("c", 60)])
    advance_event_time(topic, HOUR)
    job = MemoryJob(topic, MINUTES, state=state)
    assert get_counts(job.run(2)) == [(0, 2), (60, 1)]
    topic.send([*create_events("az", 1), *create_events("y", -YEAR)])
    assert get_counts(job.run(3)) == [(-YEAR, 1), (0, 3)]
    assert job.run(3) == []


def test_an_event_whose_sketch_is_gone_stops_the_job_until_it_has_a_destination(
    topic, state, monkeypatch
):
    limit_closed_windows(monkeypatch, 0)
    topic.send(create_events("ab", 0))
    advance_event_time(topic, 3 * HOUR)
    job = MemoryJob(topic, MINUTES, state=state)
    job.run(2)
    topic.send(create_events("c", 600))
    assert get_counts(job.run(3)) == [(600, 1)], "this window never had a row"
    offset = get_read_offset(topic)
    topic.send(create_events("z", 1))
    for _ in range(2):
        with pytest.raises(KafkaError, match=r"output.db.*allowed_lateness=.*with_late_rows"):
            job.run(3)
    assert get_read_offset(topic) == offset
    job = MemoryJob(topic, MINUTES, state=state, late_rows=True)
    assert job.run(3) == [] and [record.offset for record in job.late] == [offset]


def test_held_windows_that_retention_has_deleted_are_not_rewritten_short(topic):
    topic.send(create_events("ab", 0))
    advance_event_time(topic, 600)
    job = MemoryJob(topic, MINUTES)
    job.run(2)
    topic.delete_committed()
    assert job.run(2) == []
    topic.send(create_events("z", 1))
    with pytest.raises(KafkaError, match="its window has closed"):
        job.run(3)


@pytest.mark.parametrize("late_rows", [False, True])
def test_an_event_inside_an_open_session_counts(topic, tmp_path, late_rows):
    topic.send([x for seconds in range(0, 600, 30) for x in create_events("a", seconds)])
    advance_event_time(topic, 590, "a")
    job = MemoryJob(topic, SESSIONS, state=tmp_path, late_rows=late_rows)
    assert job.run(2) == []
    topic.send(create_events("z", 100))
    advance_event_time(topic, 900)
    assert get_counts(job.run(3)) == [(0, 3)] and not job.late


def test_a_late_event_joins_two_written_sessions(topic, tmp_path):
    topic.send([*create_events("a", 0), *create_events("b", 100), *create_events("c", 300)])
    advance_event_time(topic, 900)
    job = MemoryJob(topic, SESSIONS, state=tmp_path)
    assert get_counts(job.run(2)) == [(0, 1), (100, 1), (300, 1)]
    topic.send(create_events("z", 50))
    assert get_sessions(job.run(3)) == [(0, 60, 0), (100, 160, 0), (0, 160, 3)]


def get_sessions(rows):
    return [(*(row[x].timestamp() - START for x in TIMES), row["estimate"]) for row in rows]


@pytest.mark.parametrize("options", [{}, {"keep_sketch": True, "totals": True}], ids=str)
def test_a_session_that_grows_retracts_its_early_row_even_after_a_restart(topic, tmp_path, options):
    query = dataclasses.replace(SESSIONS, **options)
    job = MemoryJob(topic, query, early="1s", state=tmp_path)
    for seconds, user in (0, "a"), (30, "b"):
        topic.send(create_events(user, seconds))
        job.run(3)
    rows = [row for row in job.rows if row["page"] == "a"]
    last_rows = {(start, end): count for start, end, count in get_sessions(rows)}
    assert last_rows == {(0, 60): 0, (0, 90): 2}


def test_a_session_that_having_omitted_is_not_retracted(topic, tmp_path):
    topic.send([*create_events("a", 0), *create_events("bc", 100)])
    advance_event_time(topic, 900)
    job = MemoryJob(topic, dataclasses.replace(SESSIONS, having="estimate >= 2"), state=tmp_path)
    assert get_sessions(job.run(2)) == [(100, 160, 2)]
    topic.send(create_events("z", 50))
    assert get_sessions(job.run(3)) == [(100, 160, 0), (0, 160, 4)]


def test_top_is_corrected_unless_a_written_row_would_drop_out(topic):
    topic.send([*create_events("abc", 0, "first"), *create_events("a", 0, "second")])
    advance_event_time(topic, 600)
    job = MemoryJob(topic, Query("user", "page", time="ts", window="1m", top=1))
    job.run(2)
    topic.send(create_events("b", 0, "second"))
    assert [(row["page"], row["estimate"]) for row in job.run(3)] == [("first", 3)]
    topic.send(create_events("cd", 0, "second"))
    for _ in range(2):
        with pytest.raises(KafkaError, match="removes a written row"):
            job.run(3)


@pytest.mark.extended
@pytest.mark.parametrize("lateness", [None, "1m"])
@pytest.mark.parametrize("skews", [(10, 10), (0, -YEAR), (0, YEAR)], ids=str)
def test_no_wrong_clock_stalls_the_output(topic, skews, lateness):
    def produce():
        for partition, skew in enumerate(skews):
            topic.send([{"user": partition, "ts": topic.clock.seconds + skew}], partition)

    started_at = topic.clock.seconds
    query = Query("user", time="ts", window="2s")
    rows = MemoryJob(topic, query, lateness=lateness, group=None).run(40, produce)
    starts = {row["window_start"].timestamp() - started_at for row in rows}
    assert len([start for start in starts if 0 <= start < 60]) >= 10


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(8))
def test_last_rows_equal_count_under_disorder_wrong_clocks_and_crashes(seed, tmp_path):
    rng, events = random.Random(seed), []
    topic = MemoryTopic(ManualClock(START), partitions=2)
    windows = [{"window": "1m"}, {"window": "3m", "every": "1m"}, {"session_gap": "20s"}]
    query = Query("user", "page", time="ts", totals=seed % 2 == 0, **windows[seed % 3])
    job = MemoryJob(topic, query, state=tmp_path if seed % 3 == 2 or seed > 4 else None)

    def crash_sometimes():
        if rng.random() < 0.1:
            raise Crash

    for _ in range(6):
        topic.clock.seconds += 900
        for _ in range(40):
            error = rng.choices([rng.random() * -900, rng.random() * -3000, 2 * HOUR], [12, 3, 1])[
                0
            ]
            seconds = round(topic.clock.seconds + error) - START
            events += (sent := create_events([rng.randrange(20)], seconds, rng.choice("ab")))
            topic.send(sent, rng.randrange(2))
        topic.batch, topic.on_commit, job.on_rows = rng.choice([7, 99]), *[crash_sometimes] * 2
        with contextlib.suppress(Crash):
            job.run(3)
    topic.clock.seconds += 3 * HOUR
    advance_event_time(topic, round(topic.clock.seconds) - START)
    topic.on_commit = job.on_rows = lambda: None
    job.run(8)

    def get_last_rows(rows):
        last_rows = {(row["page"], *(row[x] for x in TIMES)): row["estimate"] for row in rows}
        return {identity: estimate for identity, estimate in last_rows.items() if estimate}

    assert get_last_rows(job.rows) == get_last_rows(
        count(pa.Table.from_pylist(events), query).to_pylist()
    )


@pytest.mark.extended
def test_the_resume_state_of_a_long_query_fits_in_1024_bytes(topic, state):
    name = "\N{SNOWMAN}" * 200
    arguments = {"time": "ts", "window": "1d", "every": "1h", "cumulative": True, "totals": True}
    arguments |= {"null": name, "not_null": f"{name}!", "measures": {name: "page"}, "seed": 7}
    arguments |= {"timezone": "America/New_York", "dst": "later", "define": {name: "lower(page)"}}
    job = MemoryJob(topic, Query("user", name, where=f"page <> '{name}'", **arguments), state=state)
    for day in range(0, 40, 4):
        advance_event_time(topic, day * 24 * HOUR)
        job.run(1)
    assert all(len(commit.metadata) < 1024 for commit in topic.commits["group"].values())
    with pytest.raises(KafkaError, match="was counting with where"):
        MemoryJob(topic, Query("user", name, where="page <> ''", **arguments), state=state).run(1)


def resume_group(topic, metadata, query=MINUTES):
    topic.send(create_events("a", 0))
    MemoryJob(topic, query).run()
    commits = topic.commits["group"]
    commits["events", 0] = commits.pop(("events", 1))._replace(offset=120, metadata=metadata)
    topic.logs["events", 0].clear()
    topic.send([{"user": n, "page": "a", "ts": START + n // 2} for n in range(345)])
    return MemoryJob(topic, query).run()


@pytest.mark.parametrize(("version", "line"), [(1, 1), (2, 2), (3, 0), (4, 0)])
def test_every_version_of_the_resume_state_resumes(topic, version, line):
    fields = json.loads((GOLDEN / f"resume-v{version}.jsonl").read_text().splitlines()[line])
    fields |= {"log": ["id", -1, 345]} if "log" in fields else {}
    rows = resume_group(
        topic, json.dumps(fields), Query("user", "page", time="ts", window="1m", seed=7)
    )
    assert get_counts(rows) == [(60, 120), (120, 105)]


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('"cvm-beam":4', '"cvm-beam":5', "is of version 5"),
        ('"cvm-beam":4', '"cvm-beam":3', "corrupt"),
        ("}", "", "corrupt"),
        ('"resume":120', '"resume":346', "corrupt"),
        ('"resume":120', '"resume":"120"', "corrupt"),
        ('"ranges":[[', '"ranges":[[1,', "corrupt"),
    ],
)
def test_a_corrupt_resume_state_is_refused(topic, old, new, error):
    with pytest.raises(KafkaError, match=error):
        resume_group(topic, (GOLDEN / "resume-v4.jsonl").read_text().strip().replace(old, new))


def test_a_group_of_version_1_keeps_utc_windows_and_its_id_rule_for_the_open_one(topic):
    windows = "1705320000000000/1705323600000000/1705323600000000/1721044800000000"
    fields = {"resume": 0, "read": 1, "emitted": None, "closing": None, "windows": windows}
    MemoryJob(topic, MINUTES, group="other").run()
    metadata = json.dumps({"cvm-beam": 1, **fields, "time": "ts"})
    commit = topic.commits["other"]["events", 0]._replace(metadata=metadata)
    topic.commits["group"] = {("events", 0): commit}
    topic.send([x for time in (0, 2 * HOUR) for x in create_events(["true", "TRUE"], time)])
    rows = MemoryJob(topic, Query("user", time="ts", window="1h", timezone="Asia/Kolkata")).run()
    assert get_counts(rows) == [(0, 2), (2 * HOUR, 1)]
