"""`cvm-beam stream` against the broker."""

import base64
import contextlib
import csv
import gzip
import http.server
import io
import json
import os
import signal
import sqlite3
import subprocess
import sys
import threading

import fastavro
import pytest

from cvm_beam import Sketch
from cvm_beam.cli.main import main
from pipelines import kafka_windows
from tests.kafka.broker import create_unique_name, wait_for
from tests.kafka.running import (
    DIRECT,
    ORIGIN,
    StreamProcess,
    build_stream_arguments,
    count_file,
    create_burst,
    event,
    format_epoch_seconds,
    get_starts_and_counts,
    stream_to_end,
)

pytestmark = pytest.mark.kafka

BY_MINUTE = ["--time", "ts", "--window", "1m"]
FOUR_USERS = [event(user, 10 * n) for n, user in enumerate("abcda")]


@pytest.mark.parametrize("layout", ["once", "twice", "one partition weeks ahead"])
def test_real_flights_give_the_rows_of_the_file(broker, capfd, real_flights, layout, client):
    flights = gzip.decompress(real_flights.read_bytes()).splitlines()
    topic = broker.create_topic(partitions=4)
    places = {line: number % 4 for number, line in enumerate(flights)}
    if layout == "one partition weeks ahead":
        # The whole month fits in one fetch of partition 0, while the others need many.
        places = {line: 1 + n % 3 if n % 100 else 0 for n, line in enumerate(flights)}
    copies = 2 if layout == "twice" else 1
    broker.produce(topic, [line for line in flights for _ in range(copies)], places.get)
    flags = ["--by", "carrier", "--time", "time", "--window", "1d", "--size", "64", "--keep-sketch"]
    rows, err = stream_to_end(
        capfd, broker, topic, *flags, "--kafka-client", client, value="tailnum"
    )
    assert err.splitlines()[-1] == f"cvm-beam: read {27_004 * copies:,} records"
    assert len(rows) > 400 and not all(row["exact"] for row in rows)
    assert rows == count_file(capfd, real_flights, *flags, value="tailnum")


@pytest.mark.parametrize(
    "flags",
    [
        "--window day --timezone America/New_York",
        "--window 2d --every day --timezone America/New_York",
        "--window month --sketch-format theta",
        "--window 7d --every 1d --null guest --keep-values",
        "--window 1d --by ts --value page.id",
    ],
)
def test_ids_times_and_windows_are_as_in_files(broker, topic, capfd, tmp_path, flags):
    ids = ["008", 7, "7", 1e5, "guest", "null", None, "", 12345678901234567890, True]
    times = ["2026-03-07 23:30", "2026/03/08 12:00", "2026-03-09T03:59:59Z", "10 Mar 2026 08:00"]
    events = [{"user": id, "ts": ts, "page": {"id": 1}} for ts in times for id in ids]
    path = tmp_path / "events.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in events))
    broker.produce(topic, events)
    flags = ["--time", "ts", *flags.split()]
    rows, _ = stream_to_end(capfd, broker, topic, *flags)
    assert rows and rows == count_file(capfd, path, *flags)


def test_a_window_arrives_on_the_next_record_and_ctrl_c_adds_nothing(broker, topic, tmp_path):
    group = create_unique_name()
    broker.produce(topic, FOUR_USERS)
    arguments = build_stream_arguments(
        broker, topic, *BY_MINUTE, "--group", group, "--early", "200ms"
    )
    with StreamProcess(tmp_path, arguments) as stream:
        assert [(r["estimate"], r["final"]) for r in stream.wait_for(len)] == [(4, False)]
        broker.produce(topic, create_burst("e", 120))
        stream.wait_for(lambda rows: any(row["final"] for row in rows))
        assert stream.interrupt() == 130
    assert get_starts_and_counts(row for row in stream.rows() if row["final"]) == [(0, 4)]
    assert "Traceback" not in stream.log.read_text()
    assert broker.committed(group, topic) == {0: 5}


def test_a_database_merges_an_event_whose_sketch_is_gone(broker, topic, capfd, tmp_path):
    path = tmp_path / "counts.db"
    arguments = build_stream_arguments(broker, topic, *BY_MINUTE, "--until-end", "--group", topic)
    arguments += ["--output-db", f"sqlite:///{path}", "--output-table", "counts"]
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 3 * 3600)])
    assert main(arguments) == 0
    broker.produce(topic, [event("a", 1), event("late", 1)])
    assert main([*arguments, "--format", "jsonl"]) == 2, "a second output cannot merge"
    assert "--late-rows" in capfd.readouterr().err
    assert main(arguments) == 0
    with contextlib.closing(sqlite3.connect(path)) as connection:
        rows = connection.execute("SELECT estimate FROM counts ORDER BY window_start").fetchall()
    assert rows == [(5,), (1,)]


def test_a_csv_file_is_repaired_at_launch_and_recreated_once_deleted(broker, topic, tmp_path):
    path, key = tmp_path / "rows.csv", "two\nlines"
    flags = [*BY_MINUTE, "--by", "page", "--format", "csv", "--output", str(path)]
    path.write_text('window_start,window_end,page,estimate,lower,upper,exact\na,b,"two\nli')

    def read_rows():
        with contextlib.suppress(FileNotFoundError), path.open(newline="") as file:
            return [(row["window_start"], row["page"]) for row in csv.DictReader(file)]

    broker.produce(topic, [event("a", 0, page=key), event("a", 70, page=key)])
    command = [sys.executable, "-m", "cvm_beam", *build_stream_arguments(broker, topic, *flags)]
    with subprocess.Popen(command) as process:
        try:
            wait_for(lambda: read_rows() == [(format_epoch_seconds(0), key)])
            path.unlink()
            broker.produce(topic, [event("a", 130, page=key)])
            wait_for(lambda: read_rows() == [(format_epoch_seconds(60), key)])
        finally:
            process.kill()


def test_a_closed_pipe_ends_it_quietly(broker, topic):
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)])
    command = [sys.executable, "-m", "cvm_beam", *build_stream_arguments(broker, topic, *BY_MINUTE)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        broker.produce(topic, create_burst("f", 240))
        assert process.wait(60) == 141 and b"error" not in process.stderr.read()


def test_sigterm_stops_like_ctrl_c(broker, topic, tmp_path):
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)])
    with StreamProcess(tmp_path, build_stream_arguments(broker, topic, *BY_MINUTE)) as stream:
        stream.wait_for(len)
        assert stream.interrupt(signal.SIGTERM) == 130
    assert get_starts_and_counts(stream.rows()) == [(0, 4)]
    assert "read 21 records" in stream.log.read_text()


@pytest.mark.parametrize("runner", ["DirectRunner", "FnApiRunner"])
def test_a_second_backfill_recounts_the_window_that_was_cut_short(broker, topic, capfd, runner):
    group = create_unique_name()
    flags = [*BY_MINUTE, "--group", group, "--runner", runner]

    def run():
        return get_starts_and_counts(stream_to_end(capfd, broker, topic, *flags)[0])

    broker.produce(topic, [event(n, n / 10) for n in range(900)])
    assert run() == [(0, 600), (60, 300)]
    assert broker.committed(group, topic) == {0: 900}
    assert run() == []
    broker.produce(topic, [event(899, 90), event("new", 100)])
    assert run() == [(60, 301)]


@pytest.mark.parametrize("start", ["a time", "another consumer's commit"])
def test_a_start_in_mid_window_gives_no_partial_count(broker, topic, capfd, start):
    broker.produce(topic, [event(n, 10 * n) for n in range(12)])
    flags = ["--start", format_epoch_seconds(30)]
    if start != "a time":
        broker.commit(group := create_unique_name(), topic, 3)
        flags = ["--group", group]
    rows, err = stream_to_end(capfd, broker, topic, *BY_MINUTE, *flags)
    assert get_starts_and_counts(rows) == [(60, 6)]
    assert f"the first window is at {format_epoch_seconds(60)}" in err


def test_a_replay_to_a_topic_repeats_its_keys(broker, topic, capfd):
    output = broker.create_topic(partitions=2)
    broker.produce(topic, [event("a", 1, page="x"), event("b", 2, page="x"), event("c", 61)])
    for _ in range(2):
        arguments = build_stream_arguments(broker, topic, *BY_MINUTE, "--by", "page", "--until-end")
        assert main([*arguments, "--output-topic", output]) == 0
    kafka_windows.run(
        f"--runner {DIRECT} --bootstrap_servers {broker.address} --topic {topic} --value user "
        f"--by page --time ts --output_topic {output} --until_end".split()
    )
    messages = broker.consume(output)
    latest = {tuple(json.loads(m.key())): json.loads(m.value())["estimate"] for m in messages}
    assert len(messages) == 6 and len({m.key() for m in messages}) == 2
    assert latest == {
        (format_epoch_seconds(0), format_epoch_seconds(60), "x"): 2,
        (format_epoch_seconds(60), format_epoch_seconds(120), None): 1,
    }


def test_bad_messages_are_set_aside_and_accounted_for(broker, topic, capfd, tmp_path):
    broker.produce(topic, [*FOUR_USERS, b"{oops", *(event(n, 120) for n in range(300))])
    broker.produce(topic, [event("old", 1), {"ts": ORIGIN}])
    bad, summary = tmp_path / "bad.jsonl", tmp_path / "summary.json"
    files = ["--bad-rows", str(bad), "--summary", str(summary)]
    for route in [], ["--runner", "FnApiRunner"]:
        bad.unlink(missing_ok=True)
        rows, err = stream_to_end(capfd, broker, topic, *BY_MINUTE, *files, *route)
        assert sorted(get_starts_and_counts(rows)) == [(0, 5), (120, 300)]
        assert "1 could not be counted" in err
        account = json.loads(summary.read_text())
        assert account["messages"] == {"read": 308, "late": 0, "bad": 1}
        assert (account["rows"], account["bad"]) == (308, 1)
        assert account["measures"] == {"user": {"counted": 306, "null": 1, "unmatched": 0}}
    assert (
        main(build_stream_arguments(broker, topic, *BY_MINUTE, "--until-end", "--group", topic))
        == 2
    )
    assert "offset 5: " in capfd.readouterr().err and broker.committed(topic, topic) == {}
    letter = json.loads(bad.read_text())
    assert (letter["partition"], letter["offset"]) == (0, 5)
    assert base64.b64decode(letter["value"]) == b"{oops"


def test_text_payloads_and_record_timestamps(broker, topic, capfd):
    broker.produce(topic, [b"007", b"8", b"8", None], seconds=ORIGIN + 5)
    flags = ["--input-format", "text", "--window", "1m", "--until-end", "--sketch-format", "theta"]
    arguments = ["stream", "--kafka", broker.address, "--topic", topic, "--value", "value"]
    assert main([*arguments, *flags, "--format", "jsonl"]) == 0
    row, expected = json.loads(capfd.readouterr().out), Sketch()
    expected.update(["007", "8"])
    assert (row["window_start"], base64.b64decode(row["sketch"])) == (
        format_epoch_seconds(0),
        expected.to_theta(),
    )


def test_avro_payloads(broker, topic, capfd, tmp_path):
    fields = [{"name": "user", "type": "string"}, {"name": "ts", "type": "long"}]
    schema = {"type": "record", "name": "Event", "fields": fields}
    (tmp_path / "event.avsc").write_text(json.dumps(schema))

    def encode_avro(each):
        fastavro.schemaless_writer(buffer := io.BytesIO(), schema, each)
        return buffer.getvalue()

    broker.produce(topic, map(encode_avro, FOUR_USERS))
    flags = ["--avro-schema", str(tmp_path / "event.avsc")]
    assert get_starts_and_counts(stream_to_end(capfd, broker, topic, *BY_MINUTE, *flags)[0]) == [
        (0, 4)
    ]


def test_avro_with_a_schema_registry(broker, topic, capfd, monkeypatch):
    schema = {"type": "record", "name": "Event", "fields": [{"name": "user", "type": "string"}]}

    class Registry(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path.partition("?")[0] == "/schemas/ids/7" else 500)
            self.end_headers()
            self.wfile.write(json.dumps({"schema": json.dumps(schema)}).encode())

    framing = b"\0\0\0\0\x07"
    broker.produce(topic, [framing + b"\x02a", b"unframed", framing + b"\x02b"], seconds=ORIGIN)
    with http.server.HTTPServer(("127.0.0.1", 0), Registry) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("REGISTRY", f"http://127.0.0.1:{server.server_port}")
        flags = ["--window", "1m", "--schema-registry", "env:REGISTRY", "--bad-rows", os.devnull]
        rows, err = stream_to_end(capfd, broker, topic, *flags)
        server.shutdown()
    assert get_starts_and_counts(rows) == [(0, 2)] and "1 could not be counted" in err


def test_random_scores(broker, topic, capfd):
    broker.produce(topic, [*FOUR_USERS, *create_burst("e", 120)])
    rows, _ = stream_to_end(capfd, broker, topic, *BY_MINUTE, "--scores", "random")
    assert get_starts_and_counts(rows) == [(0, 4), (120, 1)]


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        ("--time ts", "add --window"),
        ("--window 1m --runner FnApiRunner", "emits no window until its input ends"),
        ("--window 1m --runner PortableRunner", "use --output-topic"),
        ("--window 1m --state s", "needs --group"),
        ("--window 1m --state s --group g --until-end --runner FnApiRunner", "the DirectRunner;"),
        ("--session-gap 1m --allowed-lateness 1m", "needs --window"),
        ("--session-gap 1m --group g", "needs --state"),
        ("--window 1m --start soon", "start must be earliest, latest, committed or a time"),
        ("--window 1m --until 2999-01-01", "must not be later than the current time"),
        ("--window 1m --until 2020-01-01 --group g", "takes no group"),
        ("--window 1m --kafka-config group.id=g", "use the group option"),
        ("--window 1m --output-topic absent", "no topic 'absent'"),
        ("--window 1m --value uesr --until-end", "no column 'uesr'"),
        ("--window 1m --time when --until-end", "offset 0: the time is missing; add --bad-rows"),
        ("--window 1m --time when --until-end --bad-rows /dev/null", "no message could be read"),
    ],
)
def test_refusals(broker, topic, capfd, flags, error):
    broker.produce(topic, FOUR_USERS)
    assert main(build_stream_arguments(broker, topic, *flags.split())) == 2
    last = capfd.readouterr().err.splitlines()[-1]
    assert last.startswith("cvm-beam: error: ") and error in last


def test_a_groups_commits_come_before_a_later_start_in_a_pipeline(broker, topic, capfd):
    flags = [
        "--time",
        "ts",
        "--window",
        "1m",
        "--group",
        create_unique_name(),
        "--runner=FnApiRunner",
    ]
    broker.produce(topic, [event(n, n) for n in range(30)])
    assert get_starts_and_counts(stream_to_end(capfd, broker, topic, *flags)[0]) == [(0, 30)]
    broker.produce(topic, [event(n, n) for n in range(30, 150)])
    rows, _ = stream_to_end(capfd, broker, topic, *flags, "--start", format_epoch_seconds(120))
    assert get_starts_and_counts(rows) == [(0, 60), (60, 60), (120, 30)]
