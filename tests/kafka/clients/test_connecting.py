"""Security settings, secrets, and the errors for what cannot be read."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pytest
from apache_beam.internal import pickler
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.portability.api import beam_runner_api_pb2
from kafka.net.transport import KafkaTCPTransport

from cvm_beam.kafka import KafkaError, ReadFromKafka, SchemaRegistry, WriteToKafka
from cvm_beam.kafka.clients import base
from cvm_beam.kafka.clients.connection import CLIENTS
from tests.closed_port import CLOSED
from tests.kafka.broker import PASSWORD, USER, create_unique_name, find_free_ports
from tests.kafka.running import (
    DIRECT,
    MINUTES,
    build_stream_arguments,
    create_pipeline,
    event,
    read_all,
)

pytestmark = pytest.mark.kafka


def create_secure_config(broker, protocol, password=PASSWORD):
    config = {"security_protocol": protocol}
    if "SASL" in protocol:
        config |= {"sasl_mechanism": "SCRAM-SHA-256", "sasl.username": USER}
        config["sasl_plain_password"] = password
    if "SSL" in protocol:
        config["ssl_cafile"] = str(broker.certificate)
    return config


@pytest.mark.parametrize("protocol", ["SASL_PLAINTEXT", "SSL", "SASL_SSL"])
def test_writes_and_reads_with_scram_and_tls(own_broker, client, protocol, tmp_path, monkeypatch):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    config = create_secure_config(own_broker, protocol, f"file:{tmp_path / 'password'}")
    if protocol == "SASL_SSL":
        monkeypatch.setenv("KAFKA_CA", own_broker.certificate.read_text())
        config["ssl_cafile"] = "env:KAFKA_CA"
    location = own_broker.listeners[protocol], own_broker.create_topic()
    with create_pipeline(DIRECT) as pipeline:
        pipeline | beam.Create([("k", "v")]) | WriteToKafka(*location, config=config, client=client)
    read = ReadFromKafka(
        *location, end="latest", config=config, client=client, group=create_unique_name()
    )
    assert [(record.key, record.value) for record in read_all(read)] == [(b"k", b"v")]


def get_launch_error(*arguments, **options):
    start_time = time.monotonic()
    with pytest.raises(KafkaError) as raised:
        create_pipeline(DIRECT) | ReadFromKafka(*arguments, **options)
    assert time.monotonic() - start_time < 30
    return str(raised.value)


def test_a_wrong_password(own_broker, client):
    config = create_secure_config(own_broker, "SASL_SSL", "not-the-password")
    error = get_launch_error(own_broker.listeners["SASL_SSL"], "t", config=config, client=client)
    assert "authentication failed" in error and "not-the-password" not in error


def test_a_login_error_that_arrives_with_the_disconnect(own_broker, monkeypatch):
    """On a busy machine, kafka-python reads both at once and reports only the second."""
    receive = KafkaTCPTransport._sock_recv
    monkeypatch.setattr(KafkaTCPTransport, "_sock_recv", lambda x: time.sleep(0.2) or receive(x))
    monkeypatch.setattr(base, "CONNECT_SECONDS", 5)
    config = create_secure_config(own_broker, "SASL_PLAINTEXT", "not-the-password")
    address = own_broker.listeners["SASL_PLAINTEXT"]
    error = get_launch_error(address, "t", config=config, client="kafka-python")
    assert "authentication failed" in error


def test_an_untrusted_certificate(own_broker, client):
    config = {"security_protocol": "SSL"}
    error = get_launch_error(own_broker.listeners["SSL"], "t", config=config, client=client)
    assert "TLS handshake" in error and "ssl_cafile" in error


def test_an_unreachable_broker():
    address = f"127.0.0.1:{find_free_ports(1)[0]}"
    with ThreadPoolExecutor() as executor:
        for error in executor.map(lambda c: get_launch_error(address, "t", client=c), CLIENTS):
            assert f"cannot reach Kafka at {address}" in error


def test_an_unknown_topic(broker, client):
    assert "no topic 'absent'" in get_launch_error(broker.address, "absent", client=client)
    assert "matches 'absent.*'" in get_launch_error(
        broker.address, pattern="absent.*", client=client
    )


def test_an_unknown_setting(broker, topic, client):
    error = get_launch_error(broker.address, topic, config={"fetch_faster": 1}, client=client)
    assert "fetch_faster" in error.replace(".", "_")


def test_offsets_lost_to_retention(broker, topic, client):
    group = create_unique_name()
    broker.produce(topic, [b"x"] * 5)
    broker.commit(group, topic, 1)
    broker.delete_records(topic, 0, before=3)
    error = get_launch_error(broker.address, topic, group=group, client=client)
    assert f"offset 1 of {topic}[0] is no longer in the log" in error


def test_a_start_at_commits_that_do_not_exist(broker, topic):
    error = get_launch_error(broker.address, topic, group=create_unique_name(), start="committed")
    assert "has committed nothing" in error


def test_a_group_cannot_change_its_windows(broker, topic):
    broker.produce(topic, [event("a", 0)])
    options = {"time": "ts", "group": create_unique_name(), "end": "latest"}
    read_all(ReadFromKafka(broker.address, topic, window=MINUTES, **options))
    error = get_launch_error(
        broker.address, topic, window=beam.window.FixedWindows(3600), **options
    )
    assert "was counting with windows (1m" in error and "this job has windows (1h" in error


def test_every_codec_is_read_without_an_optional_package(broker, topic, tmp_path):
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        events = [event(f"{codec}-{n}", 0) for n in range(100)]
        broker.produce(topic, events, seconds=60, compression_type=codec, linger_ms=50)
    for package in ("snappy", "lz4", "cramjam", "xxhash"):
        (tmp_path / f"{package}.py").write_text("raise ImportError")
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from cvm_beam.cli.main import main"
    )
    arguments = build_stream_arguments(broker, topic, "--window", "1m", "--until-end")
    command = [sys.executable, "-c", f"{program}; sys.exit(main())", *arguments]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0 and ",400,400,400,true" in process.stdout, process.stderr


def test_a_referenced_secret_stays_out_of_the_graph(monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    options = {"config": {"sasl.password": "env:KAFKA_PASSWORD"}, "connect_at_launch": False}
    pipeline = create_pipeline("PortableRunner")
    read = ReadFromKafka(CLOSED, "t", **options)
    pipeline | read | WriteToKafka(CLOSED, "t", **options)
    graph = pipeline.to_runner_api().components.transforms.values()
    payloads = [
        beam_runner_api_pb2.ParDoPayload.FromString(t.spec.payload)
        for t in graph
        if "pardo" in t.spec.urn
    ]
    functions = [pickler.loads(p.do_fn.payload) for p in payloads if "pickled" in p.do_fn.urn]
    pickled = cloudpickle.dumps(functions)
    assert b"env:KAFKA_PASSWORD" in pickled and PASSWORD.encode() not in pickled


LITERAL_SECRETS = {
    "sasl.password": PASSWORD,
    "ssl.key.pem": PASSWORD,
    "sasl.oauthbearer.client.secret": PASSWORD,
    "sasl.oauthbearer.token.endpoint.url": f"https://me:{PASSWORD}@{CLOSED}",
}


@pytest.mark.parametrize("setting", LITERAL_SECRETS)
@pytest.mark.parametrize("runner", ["DataflowRunner", "FlinkRunner", "PortableRunner"])
def test_a_literal_secret_is_refused_for_remote_workers(runner, setting):
    options = {"config": {setting: LITERAL_SECRETS[setting]}, "connect_at_launch": False}
    pipeline = create_pipeline(DIRECT)
    # A stub, since the real DataflowRunner looks for credentials when it is created.
    pipeline.runner = type(runner, (beam.runners.PipelineRunner,), {})()
    with pytest.raises(ValueError, match="would be stored with the job") as caught:
        pipeline | ReadFromKafka(CLOSED, "t", **options)
    assert PASSWORD not in str(caught.value)
    with pytest.raises(ValueError, match="would be stored with the job"):
        pipeline | beam.Impulse() | WriteToKafka(CLOSED, "t", **options)


@pytest.mark.parametrize("transform", [ReadFromKafka, WriteToKafka])
def test_a_literal_secret_is_never_pickled(transform):
    pickled = cloudpickle.dumps(transform(CLOSED, "t", config=LITERAL_SECRETS))
    assert b"sasl_plain_password" in pickled and PASSWORD.encode() not in pickled


@pytest.mark.parametrize(
    "registry",
    [
        f"http://me:{PASSWORD}@{CLOSED}",
        SchemaRegistry(f"http://me:{PASSWORD}@{CLOSED}"),
        SchemaRegistry(f"http://{CLOSED}", auth=("me", PASSWORD)),
        SchemaRegistry("env:REGISTRY", token=PASSWORD),
        {"url": f"http://{CLOSED}", "headers": {"X-Api-Key": PASSWORD}},
    ],
    ids=["URL", "object's URL", "auth", "token", "header"],
)
def test_a_registrys_literal_secret_never_reaches_a_job_graph(registry):
    options = {"columns": ["user"], "connect_at_launch": False, "schema_registry": registry}
    with pytest.raises(ValueError, match="would be stored with the job") as caught:
        create_pipeline("PortableRunner") | ReadFromKafka(CLOSED, "t", **options)
    assert PASSWORD not in str(caught.value)


@pytest.mark.servers
def test_a_password_from_secret_manager(own_broker, monkeypatch):
    from google.cloud import secretmanager

    version = "projects/p/secrets/kafka/versions/latest"

    class Client:
        def access_secret_version(self, request, timeout):
            payload = {"data": {version: PASSWORD.encode()}[request["name"]]}
            return secretmanager.AccessSecretVersionResponse(payload=payload)

    monkeypatch.setattr(secretmanager, "SecretManagerServiceClient", Client)
    config = create_secure_config(own_broker, "SASL_PLAINTEXT", f"gcp-secret:{version}")
    location = own_broker.listeners["SASL_PLAINTEXT"], own_broker.create_topic()
    own_broker.produce(location[1], [b"x"])
    assert len(read_all(ReadFromKafka(*location, end="latest", config=config))) == 1


@pytest.mark.parametrize("reference", ["env:NO_SUCH_VARIABLE", "file:no/such/file"])
def test_a_missing_secret(reference):
    error = get_launch_error(CLOSED, "t", config={"sasl_plain_password": reference})
    assert error.startswith(f"cannot read {reference}: ")
