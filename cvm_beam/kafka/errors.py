"""Errors that name their cause and its fix, for either client."""

from typing import Any

from cvm_beam.io.retry import Retrier
from cvm_beam.kafka.messages import Partition


class KafkaError(RuntimeError):
    """Kafka cannot be read or written as asked. The message gives the cause and the fix.

    Example:
        >>> import sys
        >>> def run(pipeline):
        ...     try:
        ...         pipeline.run().wait_until_finish()
        ...     except KafkaError as error:
        ...         sys.exit(str(error))
    """


class Unreachable(KafkaError):
    """A transient failure, such as a timeout. A retry may succeed."""


def create_retrier(**options: Any) -> Retrier:
    """Returns a Retrier for broker outages, with its keyword arguments."""
    return Retrier(Unreachable, KafkaError, **options)


def create_outage_error(servers: str, cause: object) -> Unreachable:
    hint = "check the address, that the broker runs, and security_protocol"
    return Unreachable(f"cannot reach Kafka at {servers} ({cause}); {hint}")


def create_login_error(servers: str) -> KafkaError:
    hint = "check the user name, the password and sasl_mechanism"
    return KafkaError(f"authentication failed at {servers}; {hint}")


def create_tls_error(servers: str, cause: object) -> KafkaError:
    return KafkaError(f"the TLS handshake with {servers} failed ({cause}); check ssl_cafile")


def create_topic_error(topic: str, servers: str) -> KafkaError:
    hint = "create it, or check its name and ACLs"
    return KafkaError(f"there is no topic {topic!r} at {servers}; {hint}")


def create_offset_error(partition: Partition, offset: int) -> KafkaError:
    return KafkaError(
        f"offset {offset} of {partition} is no longer in the log: retention deleted it, or the "
        "topic was recreated, so counts would be short; restart with a new group"
    )


def create_truncation_error(partition: Partition) -> KafkaError:
    return KafkaError(
        f"the log of {partition} was truncated, as by an unclean leader election: records are "
        "gone and others may have their offsets, so counts would be wrong; restart with a new group"
    )


def create_busy_group_error(group: str | None) -> KafkaError:
    return KafkaError(f"other consumers are members of the group {group!r}; use a group of its own")


def create_strict_error(warning: str) -> KafkaError:
    return KafkaError(f"{warning} (--strict (strict=) makes a warning an error)")
