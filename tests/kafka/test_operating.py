"""What a running stream tells whoever operates it."""

import base64
import http.server
import json
import logging
import re
import subprocess
import threading
import time
import urllib.error
import urllib.request

import apache_beam as beam
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cvm_beam import Query
from cvm_beam.cli.main import main
from cvm_beam.kafka import CountTopic, KafkaError, LateRecord, ReadFromKafka
from cvm_beam.kafka.local.status import Status, serve_metrics
from tests.conftest import tool
from tests.kafka.broker import SCRIPT, create_unique_name, find_free_ports, wait_for
from tests.kafka.running import (
    DIRECT,
    ORIGIN,
    HurriedClock,
    StreamProcess,
    build_stream_arguments,
    collect,
    create_burst,
    create_pipeline,
    event,
    format_epoch_seconds,
    get_starts_and_counts,
    running,
)

QUERY = Query("user", time="ts", window="1m")
ALERTS = SCRIPT.with_name("alerts.yaml")


def create_job(broker, topic, **options):
    pipeline = create_pipeline(DIRECT)
    rows, _, late = (
        pipeline
        | CountTopic(broker.address, topic, QUERY, **options).with_bad_rows().with_late_rows()
    )
    return running(pipeline), collect(rows), collect(late)


def fetch_path(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}{path}", timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def fetch_samples(port):
    families = text_string_to_metric_families(fetch_path(port, "/metrics")[1])
    return {
        (sample.name.removeprefix("cvm_beam_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


@pytest.mark.kafka
def test_an_open_transaction_is_named_and_its_lag_counted(broker, client, caplog):
    caplog.set_level(logging.INFO, "cvm_beam")
    topic = broker.create_topic(partitions=2)
    hung = broker.producer(transactional_id=create_unique_name())
    hung.init_transactions(60)
    hung.begin_transaction()
    hung.produce(topic, json.dumps(event("slow", 1)), partition=1)
    hung.flush()
    for partition in (0, 1):
        broker.produce(topic, [event(n, n) for n in range(100)], partition)
    started, rows, _ = create_job(broker, topic, client=client, clock=HurriedClock(10))
    with started:
        wait_for(lambda: f"until the transaction in {topic}[1] ends" in caplog.text)
        line = rf"lag 101, .* held by {topic}\[1\], where a transaction has been left open"
        wait_for(lambda: re.search(line, caplog.text))
        assert not rows
        hung.commit_transaction(60)
        assert wait_for(lambda: rows)[0].estimate == 61


@pytest.mark.kafka
def test_metrics_health_late_records_and_missing_values(broker, topic):
    (port,), began = find_free_ports(1), time.time()
    started, rows, late = create_job(broker, topic, group=create_unique_name(), metrics_port=port)
    with started:
        broker.produce(topic, [event(n, min(n * 2, 69)) for n in range(70)])
        wait_for(lambda: rows)
        anonymous = [{"ts": ORIGIN + 70}] * 60
        broker.produce(topic, [event("late", 7), b"{oops", *anonymous])
        wait_for(lambda: fetch_samples(port)["records_total",] == 132 and late)
        wait_for(lambda: fetch_samples(port)["lag_records", "0", topic] == 0)
        wait_for(lambda: fetch_samples(port)["open_windows",] == 1)
        found, (_, text) = fetch_samples(port), fetch_path(port, "/metrics")
        assert fetch_path(port, "/healthz") == (200, "ok\n") and fetch_path(port, "/")[0] == 404
        with pytest.raises(ValueError, match="choose another --metrics-port"):
            create_job(broker, topic, metrics_port=port)[0].__enter__()
    assert late == [
        LateRecord(
            topic, 0, 70, format_epoch_seconds(7), None, json.dumps(event("late", 7)).encode()
        )
    ]
    assert found["late_records_total",] == found["undecodable_records_total",] == 1
    assert (found["missing_values_total", "user"], found["open_windows",]) == (60, 1)
    assert began <= found["last_commit_timestamp_seconds",] <= time.time()
    assert began - 65 <= found["watermark_age_seconds",] + ORIGIN <= time.time() - 60
    assert any(name == "watermark_held" for name, *_ in found)
    assert set(re.findall(r"cvm_beam_\w+", ALERTS.read_text())) <= set(re.findall(r"\w+", text))
    subprocess.run([tool("promtool"), "check", "metrics"], input=text, text=True, check=True)
    with pytest.raises(OSError):
        fetch_path(port, "/healthz")


def test_a_job_is_unhealthy_after_a_minute_with_no_answer():
    (port,), clock = find_free_ports(1), HurriedClock(1)
    with serve_metrics(("127.0.0.1", port), Status(clock)):
        assert fetch_path(port, "/healthz")[0] == 200
        clock.skipped = 60
        assert fetch_path(port, "/healthz")[0] == 503 and fetch_samples(port)["healthy",] == 0


@pytest.mark.servers
def test_the_alerts_fire_when_they_should():
    subprocess.run([tool("promtool"), "check", "rules", ALERTS], check=True)
    cases = SCRIPT.parents[2] / "tests" / "kafka" / "alert_cases.yaml"
    subprocess.run([tool("promtool"), "test", "rules", cases], check=True)


@pytest.mark.kafka
def test_late_rows_go_to_a_file_and_a_backfill_counts_them(broker, topic, capfd, tmp_path):
    broker.produce(topic, [event("a", 1), *(event(n, 120) for n in range(41))])
    flags, path = ["--time", "ts", "--window", "1m"], tmp_path / "late.jsonl"
    arguments = build_stream_arguments(broker, topic, *flags, "--late-rows", str(path))
    with StreamProcess(tmp_path, arguments) as stream:
        stream.wait_for(len)
        broker.produce(topic, [event("late", 2)])
        stream.wait_for(lambda _: path.read_text())
        assert stream.interrupt() == 130
    assert get_starts_and_counts(stream.rows()) == [(0, 1)]
    assert f"are in {path}" in stream.log.read_text()
    late = json.loads(path.read_text())
    assert (late["offset"], late["time"]) == (42, format_epoch_seconds(2))
    assert json.loads(base64.b64decode(late["value"])) == event("late", 2)
    backfill = ["stream", "--kafka", broker.address, "--topic", topic, "--value", "user", *flags]
    backfill += [
        "--start",
        format_epoch_seconds(0),
        "--until",
        format_epoch_seconds(60),
        "--format",
        "jsonl",
    ]
    assert main(backfill) == 0
    assert json.loads(capfd.readouterr().out)["estimate"] == 2


@pytest.mark.kafka
def test_a_second_job_on_a_group_stops(broker, topic, caplog):
    group, clock = create_unique_name(), HurriedClock(10)
    broker.produce(topic, [*(event(n, n) for n in range(70)), *create_burst(69, 69)])
    first, rows, _ = create_job(broker, topic, group=group, clock=clock)
    with first:
        wait_for(lambda: rows)
        with (
            create_job(broker, topic, group=group, clock=clock)[0] as second,
            pytest.raises(KafkaError, match=f"the group '{group}' is in use by process"),
        ):
            second.wait_until_finish()
        assert "was in use a moment ago" in caplog.text
        broker.produce(topic, create_burst("last", 130))
        assert wait_for(lambda: rows[1:])[0].estimate == 10
    caplog.clear()
    with create_job(broker, topic, group=group)[0]:
        assert "in use" not in caplog.text, "the first job stopped in good order"


def create_unsigned_token(life):
    claims = {"sub": "counter", "iat": int(time.time()) - 600, "exp": int(time.time()) + life}
    parts = (json.dumps(part).encode() for part in ({"alg": "none"}, claims))
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


class TokenEndpoint(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        login = base64.b64decode(self.headers["Authorization"].split()[1])
        self.send_response(200 if login == b"counter:invented" else 401)
        self.end_headers()
        answer = {"access_token": create_unsigned_token(600), "expires_in": 600}
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.mark.kafka
def test_oauthbearer_from_the_command_line(own_broker, client, capfd, monkeypatch):
    topic = own_broker.create_topic()
    own_broker.produce(topic, [event(user, 1) for user in "aba"])

    def count(**settings):
        flags = f"stream --kafka {own_broker.listeners['SASL_PLAINTEXT']} --topic {topic} "
        flags += f"--value user --time ts --window 1m --until-end --kafka-client {client} "
        flags += "--kafka-config security_protocol=SASL_PLAINTEXT"
        for name, value in settings.items():
            flags += f" --kafka-config sasl_oauthbearer_{name}={value}"
        return main(flags.split()), *capfd.readouterr()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), TokenEndpoint) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        login = {"token_endpoint_url": f"http://127.0.0.1:{server.server_port}"}
        monkeypatch.setenv("CLIENT_SECRET", "invented")
        counted = count(**login, client_id="counter", client_secret="env:CLIENT_SECRET")
        refused = count(**login, client_id="counter", client_secret="mistaken")
        server.shutdown()
    assert counted[0] == 0 and ",2,2,2,true" in counted[1], counted
    assert refused[0] == 2 and "refused the login" in refused[2] and "mistaken" not in refused[2]
    monkeypatch.setenv("TOKEN", expired := create_unsigned_token(-300))
    code, _, err = count(token="env:TOKEN")
    assert code == 2 and "authentication failed" in err and expired not in err


@pytest.mark.parametrize("runner", ["DataflowRunner", "FlinkRunner"])
def test_a_registry_password_never_reaches_a_job_graph(runner):
    def read(registry):
        options = {"format": "avro", "schema_registry": registry, "connect_at_launch": False}
        return ReadFromKafka("127.0.0.1:1", "events", columns="user", **options)

    pipeline = create_pipeline(DIRECT)
    # Runners are known by name, and the real ones would look for credentials or a cluster.
    pipeline.runner = type(runner, (beam.runners.PipelineRunner,), {})()
    with pytest.raises(ValueError, match="the whole URL, as env:NAME") as refusal:
        pipeline | read("http://key:invented@127.0.0.1:1")
    assert "invented" not in str(refusal.value)
