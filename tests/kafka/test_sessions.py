"""A session that a late event extends is counted once, in every output."""

import json
import sqlite3
import time

import pytest

from tests.kafka.broker import wait_for
from tests.kafka.running import (
    ORIGIN,
    StreamProcess,
    build_stream_arguments,
    create_burst,
    event,
    format_epoch_seconds,
    stream_to_end,
)

pytestmark = pytest.mark.kafka


def test_a_superseded_session_is_withdrawn(broker, topic, tmp_path):
    output_topic, database = broker.create_topic(), tmp_path / "counts.db"
    broker.produce(topic, [event("a", 0), event("b", 100), *create_burst("later", 900)])
    flags = build_stream_arguments(broker, topic, "--time", "ts", "--session-gap", "1m")
    file_flags = [*flags, "--output-db", f"sqlite:///{database}", "--output-table", "sessions"]
    with (
        StreamProcess(tmp_path, file_flags) as file_job,
        StreamProcess(tmp_path, [*flags, "--output-topic", output_topic], writes_file=False),
    ):
        file_job.wait_for(lambda rows: len(rows) == 2)
        wait_for(lambda: broker.get_end_offset(output_topic) == 2, pause=0.2)
        broker.produce(topic, [event("late", 50)])
        rows = file_job.wait_for(lambda rows: len(rows) == 5)
        wait_for(lambda: broker.get_end_offset(output_topic) == 5, pause=0.2)
    joined, old = (
        (format_epoch_seconds(0), format_epoch_seconds(160)),
        [
            (format_epoch_seconds(0), format_epoch_seconds(60)),
            (format_epoch_seconds(100), format_epoch_seconds(160)),
        ],
    )

    last_rows = {(row["window_start"], row["window_end"]): row["estimate"] for row in rows}
    assert last_rows == {joined: 3} | dict.fromkeys(old, 0)
    values = {tuple(json.loads(x.key())): x.value() for x in broker.consume(output_topic)}
    assert json.loads(values.pop(joined))["estimate"] == 3 and values == dict.fromkeys(old)
    assert sqlite3.connect(database).execute("select estimate from sessions").fetchall() == [(3,)]


def test_each_bounded_run_of_a_group_gives_the_sessions_so_far(broker, topic, capfd, tmp_path):
    flags = ["--time", "ts", "--session-gap", "1h", "--group", topic, "--state", str(tmp_path)]
    now, last_rows = int(time.time()) - ORIGIN, {}

    def run(*minutes):
        """Returns this run's row count, and each current session's estimate and `final`."""
        broker.produce(topic, [event(minute, now + 60 * minute) for minute in minutes])
        rows, _ = stream_to_end(capfd, broker, topic, *flags)
        last_rows.update({(row["window_start"], row["window_end"]): row for row in rows})
        current = (row for _, row in sorted(last_rows.items()) if row["estimate"])
        return len(rows), [(row["estimate"], row.get("final", True)) for row in current]

    assert run(-900, -890, -100) == (2, [(2, True), (1, True)])
    assert run() == (0, [(2, True), (1, True)])
    assert run(-50) == (2, [(2, True), (2, False)]), "a closed session is reopened"
    assert run(-1) == (2, [(2, True), (3, False)]), "an open one grows"
