"""A real broker for tests. Import the fixtures `broker` and `topic` into a conftest.

Set CVM_BEAM_TEST_KAFKA=HOST:PORT to reuse a broker that broker.sh has started. Tests that
restart the broker or need its secured listeners still start their own.
"""

import json
import os
import shutil
import socket
import subprocess
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import confluent_kafka
import pytest
from confluent_kafka import admin

SCRIPT = Path(__file__).resolve().parents[2] / "deploy" / "kafka" / "broker.sh"
USER, PASSWORD = "counter", "correct-horse-battery"


def find_free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def wait_for(condition, seconds=90, pause=0.02):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(pause)
    return result


def create_unique_name(prefix="t"):
    return f"{prefix}-{uuid.uuid4().hex[:12]}"


class Cluster:
    """Sets up and inspects topics through librdkafka, which shares no code with kafka-python."""

    def __init__(self, address):
        self.address = address
        self._config = {"bootstrap.servers": address, "log_level": 0}

    def _administer(self, call):
        client = admin.AdminClient(self._config)
        return [future.result(60) for future in call(client).values()]

    def create_topic(self, partitions=1, config=None, name=None):
        name = name or create_unique_name()
        new = admin.NewTopic(name, partitions, 1, config=config or {})
        self._administer(lambda client: client.create_topics([new]))
        wait_for(lambda: len(self.partitions(name)) == partitions)
        return name

    def add_partitions(self, topic, total):
        self._administer(lambda c: c.create_partitions([admin.NewPartitions(topic, total)]))
        wait_for(lambda: len(self.partitions(topic)) == total)

    def delete_records(self, topic, partition, before):
        topic_partition = confluent_kafka.TopicPartition(topic, partition, before)
        self._administer(lambda client: client.delete_records([topic_partition]))

    def delete_topic(self, topic):
        self._administer(lambda client: client.delete_topics([topic]))

    def partitions(self, topic):
        metadata = admin.AdminClient(self._config).list_topics(timeout=60).topics.get(topic)
        return sorted(metadata.partitions) if metadata else []

    def producer(self, **config):
        settings = {name.replace("_", "."): value for name, value in config.items()}
        # This keeps the order, without the half second that an idempotent producer takes to start.
        return confluent_kafka.Producer({**self._config, "max.in.flight": 1, **settings})

    def produce(self, topic, values, partition=0, seconds=None, **config):
        """Sends dicts as JSON, and bytes or None as they are.

        `partition` and `seconds` (the record's timestamp) are constants or functions of a value.
        """
        producer, errors = self.producer(**config), []
        if "transactional_id" in config:
            producer.init_transactions(60)
            producer.begin_transaction()
        for value in values:
            at = seconds(value) if callable(seconds) else seconds
            if len(producer) > 50_000:
                producer.flush(60)
            producer.produce(
                topic,
                json.dumps(value).encode() if isinstance(value, dict) else value,
                partition=partition(value) if callable(partition) else partition,
                # librdkafka takes 0 to mean "now".
                timestamp=0 if at is None else max(1, round(at * 1000)),
                on_delivery=lambda error, _: error and errors.append(error),
            )
        assert producer.flush(120) == 0 and not errors, errors
        if "transactional_id" in config:
            producer.commit_transaction(60)

    @contextmanager
    def consumer(self, group="inspector"):
        settings = {"group.id": group, "enable.auto.commit": False, "enable.partition.eof": True}
        consumer = confluent_kafka.Consumer({**self._config, **settings, "fetch.wait.max.ms": 20})
        try:
            yield consumer
        finally:
            consumer.close()

    def consume(self, topic):
        """Every message now in the topic, as librdkafka's messages."""
        unread, messages = set(self.partitions(topic)), []
        with self.consumer() as consumer:
            start = confluent_kafka.OFFSET_BEGINNING
            consumer.assign([confluent_kafka.TopicPartition(topic, p, start) for p in unread])
            while unread:
                message = consumer.poll(60)
                assert message is not None, "no message within 60 s"
                if not message.error():
                    messages.append(message)
                elif message.error().code() == confluent_kafka.KafkaError._PARTITION_EOF:
                    unread.discard(message.partition())
        return messages

    def get_end_offset(self, topic, partition=0):
        with self.consumer() as consumer:
            topic_partition = confluent_kafka.TopicPartition(topic, partition)
            return consumer.get_watermark_offsets(topic_partition, 60)[1]

    def metadata(self, group, topic, partition=0):
        with self.consumer(group) as consumer:
            topic_partition = confluent_kafka.TopicPartition(topic, partition)
            return consumer.committed([topic_partition], 60)[0].metadata

    def commit(self, group, topic, offset, *metadata):
        with self.consumer(group) as consumer:
            topic_partition = confluent_kafka.TopicPartition(topic, 0, offset, *metadata)
            consumer.commit(offsets=[topic_partition], asynchronous=False)

    def committed(self, group, topic):
        """{partition: offset} of the group's commits."""
        requested = [confluent_kafka.TopicPartition(topic, p) for p in self.partitions(topic)]
        with self.consumer(group) as consumer:
            return {
                c.partition: c.offset for c in consumer.committed(requested, 60) if c.offset >= 0
            }


class Broker(Cluster):
    """A broker of our own, with listeners for SASL (SCRAM and OAUTHBEARER), TLS and both."""

    def __init__(self, directory):
        ports = find_free_ports(5)
        super().__init__(f"127.0.0.1:{ports[0]}")
        names = ["PLAINTEXT", "SASL_PLAINTEXT", "SSL", "SASL_SSL"]
        self.listeners = {n: f"127.0.0.1:{port}" for n, port in zip(names, ports, strict=False)}
        self.certificate = directory / "certificate.pem"
        key, keystore = directory / "key.pem", directory / "keystore.pem"
        command = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
        command += " -addext subjectAltName=IP:127.0.0.1"
        files = ["-keyout", key, "-out", self.certificate]
        subprocess.run([*command.split(), *files], check=True, capture_output=True)
        keystore.write_text(key.read_text() + self.certificate.read_text())
        listeners = ",".join(f"{name}://{at}" for name, at in self.listeners.items())
        jaas = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        # It checks a token's claims and its expiry, though not a signature.
        tokens = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        tokens += 'unsecuredLoginStringClaim_sub="broker";'
        (directory / "extra.properties").write_text(
            f"listeners={listeners},CONTROLLER://127.0.0.1:{ports[4]}\n"
            f"advertised.listeners={listeners}\n"
            "sasl.enabled.mechanisms=SCRAM-SHA-256,OAUTHBEARER\n"
            f"listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config={tokens}\n"
            f"listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={tokens}\n"
            f"listener.name.sasl_plaintext.scram-sha-256.sasl.jaas.config={jaas}\n"
            f"listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config={jaas}\n"
            f"ssl.keystore.type=PEM\nssl.keystore.location={keystore}\n"
            "log.cleaner.backoff.ms=200\n"
        )
        self._environment = {
            **os.environ,
            "KAFKA_DIR": str(directory),
            "KAFKA_PORT": str(ports[0]),
            "KAFKA_CONTROLLER_PORT": str(ports[4]),
        }

    def run_script(self, command):
        subprocess.run([SCRIPT, command], env=self._environment, check=True)

    def restart(self):
        self.run_script("stop")
        self.run_script("start")

    def add_user(self):
        scram = admin.ScramCredentialInfo(admin.ScramMechanism.SCRAM_SHA_256, 4096)
        user = admin.UserScramCredentialUpsertion(USER, scram, PASSWORD.encode())
        self._administer(lambda client: client.alter_user_scram_credentials([user]))


def require_java():
    if not (shutil.which("java") and shutil.which("mvn")):
        reason = "needs Java 25 and Maven"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


_BROKER_KEY = pytest.StashKey[Broker]()


@pytest.fixture(scope="session")
def own_broker(pytestconfig, tmp_path_factory):
    """Each module that imports this gets a separate fixture, so they share a stashed broker."""
    if _BROKER_KEY not in pytestconfig.stash:
        require_java()
        instance = Broker(tmp_path_factory.mktemp("broker"))
        instance.run_script("start")
        pytestconfig.add_cleanup(lambda: instance.run_script("clean"))
        instance.add_user()
        pytestconfig.stash[_BROKER_KEY] = instance
    return pytestconfig.stash[_BROKER_KEY]


@pytest.fixture(scope="session")
def broker(request):
    address = os.environ.get("CVM_BEAM_TEST_KAFKA")
    return Cluster(address) if address else request.getfixturevalue("own_broker")


@pytest.fixture
def topic(broker):
    """The name of a fresh topic with one partition."""
    return broker.create_topic()
