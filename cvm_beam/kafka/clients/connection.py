"""A cluster's address, client library and client settings."""

import importlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cvm_beam.io.secrets import is_reference
from cvm_beam.kafka.clients import credentials
from cvm_beam.kafka.clients.base import Consumer, Producer
from cvm_beam.kafka.clients.credentials import (
    LiteralSecret,
    is_literal_secret,
    resolve_secret,
    resolve_to_file,
)
from cvm_beam.runners.detection import is_local

CLIENTS = {"kafka-python": "kafka_python", "confluent-kafka": "confluent"}
# These settings have other names in librdkafka. For the rest, it has dots for underscores.
LIBRDKAFKA_NAMES = {
    "sasl_plain_username": "sasl.username",
    "sasl_plain_password": "sasl.password",
    "ssl_cafile": "ssl.ca.location",
    "ssl_certfile": "ssl.certificate.location",
    "ssl_keyfile": "ssl.key.location",
    "ssl_password": "ssl.key.password",
    "ssl_crlfile": "ssl.crl.location",
}
_ALIASES = {alias.replace(".", "_"): name for name, alias in LIBRDKAFKA_NAMES.items()}
_ALIASES["sasl_mechanisms"] = "sasl_mechanism"
_ADDRESS = re.compile(r"[^\s/@]+:\d{1,5}")
_RESERVED = {
    "bootstrap_servers": "it is the first argument",
    "group_id": "use the group option",
    "auto_offset_reset": "use the start option",
    "isolation_level": "use the read_committed option",
    "enable_auto_commit": "offsets are committed once the work is done",
    "enable_partition_eof": "it marks the end of a partition",
    "key_deserializer": "keys are bytes",
    "value_deserializer": "values are bytes",
    "key_serializer": "keys are bytes",
    "value_serializer": "values are bytes",
    "transactional_id": "writes are at least once",
}


@dataclass(frozen=True)
class Connection:
    """A cluster's address and settings. It can be pickled into a job graph, and has no secret.

    References to secrets are resolved when a client is created.
    """

    servers: str
    client: str
    config: tuple[tuple[str, Any], ...] = field(repr=False)

    @classmethod
    def parse(
        cls, servers: str | Sequence[str], config: Mapping[str, Any] | None, client: str
    ) -> Connection:
        addresses = servers.split(",") if isinstance(servers, str) else list(servers)
        addresses = [address.strip() for address in addresses]
        if not addresses or not all(map(_ADDRESS.fullmatch, addresses)):
            raise ValueError("give the Kafka servers as HOST:PORT, with commas between them")
        if client not in CLIENTS:
            raise ValueError(f"the client must be {' or '.join(CLIENTS)}, not {client!r}")
        settings = {}
        for alias, value in (config or {}).items():
            name = alias.replace(".", "_")
            if name in _RESERVED:
                raise ValueError(f"the Kafka setting {alias} cannot be set: {_RESERVED[name]}")
            is_secret = is_literal_secret(name, value)
            settings[_ALIASES.get(name, name)] = LiteralSecret(value) if is_secret else value
        return cls(",".join(addresses), client, tuple(settings.items()))

    def create_consumer(self, group: str | None = None, read_committed: bool = True) -> Consumer:
        return self._create_client("ClientConsumer", group, read_committed)

    def create_producer(self) -> Producer:
        return self._create_client("ClientProducer")

    def check_secrets(self, pipeline: Any) -> None:
        """Raises ValueError for a literal secret, unless the workers run in this process."""
        from apache_beam.options.pipeline_options import DirectOptions

        mode = pipeline.options.view_as(DirectOptions).direct_running_mode
        is_in_process = is_local(pipeline) and mode != "multi_processing"
        for name, value in self.config:
            if isinstance(value, LiteralSecret) and not is_in_process:
                raise ValueError(
                    f"{name} would be stored with the job, for any viewer to read; give it as "
                    "env:NAME, file:PATH or gcp-secret:projects/PROJECT/secrets/NAME/versions/N"
                )

    def _create_client(self, class_name: str, *arguments: Any) -> Any:
        settings = {
            name: value.get_value(name) if isinstance(value, LiteralSecret) else value
            for name, value in self.config
        }
        # sasl.oauthbearer.method selects librdkafka's own login, which has more grant types.
        is_native = self.client == "confluent-kafka" and f"{credentials.PREFIX}method" in settings
        if not is_native and settings.keys() & {credentials.TOKEN, credentials.ENDPOINT}:
            settings[credentials.TOKEN] = credentials.Tokens(settings)
        for name, value in settings.items():
            if is_reference(value):
                is_path = name.endswith(("file", "location"))
                settings[name] = resolve_to_file(value) if is_path else resolve_secret(value)
        module = importlib.import_module(f"cvm_beam.kafka.clients.{CLIENTS[self.client]}")
        return getattr(module, class_name)(self.servers, settings, *arguments)
