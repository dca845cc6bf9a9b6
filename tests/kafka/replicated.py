"""Three real brokers and a controller, for failover. Each is a broker.sh with its own settings."""

import contextlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import KafkaException, admin

from tests.kafka.broker import SCRIPT, Cluster, create_unique_name, find_free_ports, wait_for

BROKERS, CONTROLLER = (1, 2, 3), 4


def retry_until_true(request):
    """The first true answer. Requests fail while leaders and coordinators move."""

    def try_request():
        with contextlib.suppress(KafkaException):
            return request()

    return wait_for(try_request, 600, pause=0.5)


class Replicated(Cluster):
    def __init__(self, directory):
        self._directory = directory
        self._ports = dict(zip((*BROKERS, CONTROLLER), find_free_ports(4), strict=True))
        super().__init__(",".join(f"127.0.0.1:{self._ports[node]}" for node in BROKERS))
        for node, port in self._ports.items():
            role, listener = (
                ("broker", "PLAINTEXT") if node in BROKERS else ("controller", "CONTROLLER")
            )
            (directory / str(node)).mkdir(parents=True)
            (directory / str(node) / "extra.properties").write_text(
                f"process.roles={role}\nnode.id={node}\n"
                f"controller.quorum.voters={CONTROLLER}@127.0.0.1:{self._ports[CONTROLLER]}\n"
                f"listeners={listener}://127.0.0.1:{port}\n"
                f"advertised.listeners={listener}://127.0.0.1:{port}\n"
                "offsets.topic.replication.factor=3\noffsets.topic.num.partitions=3\n"
                "broker.heartbeat.interval.ms=500\nbroker.session.timeout.ms=6000\n"
                "leader.imbalance.check.interval.seconds=5\n"
                "unclean.leader.election.interval.ms=1000\n"
            )

    def __enter__(self):
        try:
            self._run_on_nodes("start", self._ports)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._run_on_nodes("clean", BROKERS)
        self.run_script("clean", CONTROLLER)

    def _run_on_nodes(self, command, nodes):
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda node: self.run_script(command, node), nodes))

    def run_script(self, command, node):
        node_environment = {
            "KAFKA_DIR": str(self._directory / str(node)),
            "KAFKA_PORT": str(self._ports[node]),
        }
        done = subprocess.run(
            [SCRIPT, command], env=os.environ | node_environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()

    def signal(self, node, number=signal.SIGKILL):
        os.kill(int((self._directory / str(node) / "pid").read_text()), number)
        if number == signal.SIGKILL:
            self.run_script("stop", node)

    def create_topic_on(self, replicas, **config):
        """A topic whose partitions are on these brokers. The first of each leads."""
        name, settings = create_unique_name(), {k.replace("_", "."): v for k, v in config.items()}
        new = admin.NewTopic(name, len(replicas), replica_assignment=replicas, config=settings)
        self._administer(lambda client: client.create_topics([new]))
        self.wait_until_in_sync(name)
        retry_until_true(
            lambda: [p.leader for p in self.describe(name)] == [r[0] for r in replicas]
        )
        retry_until_true(
            lambda: self.committed("warm-up", name) == {}
        )  # Makes the topic of offsets.
        return name

    def create_replicated(self):
        return self.create_topic_on([[1, 2, 3], [2, 3, 1], [3, 1, 2]], min_insync_replicas="2")

    def describe(self, topic):
        client = admin.AdminClient(self._config)
        found = client.list_topics(topic, timeout=60).topics[topic].partitions
        return [found[number] for number in sorted(found)]

    def wait_until_in_sync(self, topic):
        def is_in_sync():
            return {len(each.isrs) == len(each.replicas) for each in self.describe(topic)} == {True}

        retry_until_true(is_in_sync)
