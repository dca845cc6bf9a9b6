"""Checks that a partition's log is still the one that was read, which offsets cannot show."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cvm_beam.kafka import errors
from cvm_beam.kafka.clients.base import EARLIEST, LATEST, REQUEST_SECONDS
from cvm_beam.kafka.clients.connection import Connection
from cvm_beam.kafka.messages import Partition

# The last offsets before a mark may be transaction markers, for which a client gives no record.
_CHECKED_OFFSETS = 16
_SMALL_FETCHES = "max_partition_fetch_bytes", 1 << 16


class LogMark(NamedTuple):
    """Identifies a log by its topic's id, and the leader epoch of the record before `offset`.

    An empty id or a negative epoch is unknown: nothing was read yet, or the broker is too old.
    """

    topic_id: str = ""
    epoch: int = -1
    offset: int = 0


def check_topic_ids(ids: Mapping[str, str], marks: Mapping[Partition, LogMark]) -> None:
    """Raises KafkaError if a topic was recreated. `ids` has the topics' current ids."""
    for (topic, _), mark in marks.items():
        if mark.topic_id and ids.get(topic) not in (None, "", mark.topic_id):
            raise errors.KafkaError(
                f"the topic {topic!r} was deleted and recreated (its id was {mark.topic_id}, and "
                f"is {ids[topic]}), so the offsets read before name other records; "
                "use a new group"
            )


def check_epochs(connection: Connection, marks: Mapping[Partition, LogMark]) -> None:
    """Raises KafkaError if a log has lost records that were read.

    It fetches the records before each mark again. Two logs that have the same leader epoch at an
    offset are equal up to it, and a leader that rewrites an offset has another epoch. Unlike
    OffsetForLeaderEpoch, this works with every broker and both clients.
    """
    if not (marks := {partition: mark for partition, mark in marks.items() if mark.epoch >= 0}):
        return
    connection = replace(connection, config=(*connection.config, _SMALL_FETCHES))
    with contextlib.closing(connection.create_consumer(None, False)) as consumer:
        starts, ends = (consumer.get_offsets(marks, x) for x in (EARLIEST, LATEST))
        for partition in (p for p, mark in marks.items() if ends[p] < mark.offset):
            raise errors.create_truncation_error(partition)
        consumer.assign({p: max(starts[p], x.offset - _CHECKED_OFFSETS) for p, x in marks.items()})
        deadline = time.monotonic() + REQUEST_SECONDS
        while unread := {p for p, mark in marks.items() if consumer.positions[p] < mark.offset}:
            if time.monotonic() > deadline:
                cause = f"no records for {REQUEST_SECONDS} s"
                raise errors.create_outage_error(connection.servers, cause)
            consumer.set_paused(marks.keys() - unread)
            # With a limit of 1, a poll gives one record batch, whose records share an epoch.
            for partition, messages in consumer.poll(0.1, 1).items():
                mark = marks[partition]
                epoch = consumer.last_read.get(partition, mark).epoch
                is_newer = epoch > mark.epoch and messages.offsets[0] < mark.offset
                is_older = epoch < mark.epoch and messages.offsets[-1] >= mark.offset - 1
                if is_newer or is_older:
                    raise errors.create_truncation_error(partition)
                deadline = time.monotonic() + REQUEST_SECONDS
