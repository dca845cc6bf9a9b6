"""Finds, at launch, the event times for which a topic cannot show all of its records."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cvm_beam.kafka.errors import KafkaError
from cvm_beam.kafka.messages import Partition
from cvm_beam.kafka.options import DEFAULT_LATENESS, ReadOptions
from cvm_beam.kafka.reading.reader import PEEK_OFFSETS, Reader
from cvm_beam.kafka.reading.resume import format_duration
from cvm_beam.kafka.watermark import RECENT_MESSAGES, get_lower_median, get_newest_credible_time
from cvm_beam.runners.live.feed import MIN_WATERMARK


class Gap(NamedTuple):
    """Records are missing on one side of the event time `time`."""

    time: int
    cause: str
    is_emptied: bool = False


class TopicConfig(NamedTuple):
    """In microseconds. Each is None if the topic's cleanup policy does not include it."""

    retention: int | None
    compaction_lag: int | None

    @classmethod
    def parse(cls, config: Mapping[str, str]) -> TopicConfig:
        policy = config.get("cleanup.policy", "delete")
        retention = 1000 * int(config.get("retention.ms", -1))
        return cls(
            retention if "delete" in policy and retention >= 0 else None,
            1000 * int(config.get("min.compaction.lag.ms", 0)) if "compact" in policy else None,
        )


def check_can_restart(options: ReadOptions, configs: Mapping[str, TopicConfig]) -> None:
    """A restart reads the open windows again, so the topic must keep their records."""
    assert options.bounds is not None
    required = options.bounds.longest + options.lateness + options.max_delay
    for topic, (retention, compaction_lag) in configs.items():
        # Compaction also removes records of the closed windows that a restart restores.
        if compaction_lag is not None and compaction_lag <= required + DEFAULT_LATENESS:
            cause = "is compacted"
        elif retention is not None and retention <= required:
            cause = f"has a retention of only {format_duration(retention)}"
        else:
            continue
        raise KafkaError(
            f"a restart must read the open windows again, but the topic {topic!r} {cause}; "
            "add --state (state=) to save them, or drop --group (group=)"
        )


def find_deleted_records(
    reader: Reader, logs: Mapping[Partition, range], configs: Mapping[str, TopicConfig]
) -> Iterator[Gap]:
    """Yields the times up to which records were deleted. `logs` has each partition's offsets."""
    now = reader.options.clock.now()
    head_offsets: dict[Partition, set[int]] = defaultdict(set)
    head_times: dict[Partition, list[int]] = {}
    head_timestamps: dict[Partition, int] = {}
    compacted = {p for p in logs if configs[p.topic].compaction_lag is not None}
    truncated = {p for p, offsets in logs.items() if offsets.start > 0}
    for span in PEEK_OFFSETS:
        ranges = {p: logs[p][:span] for p in compacted | (truncated - head_times.keys())}
        for partition, batch in reader.read_ranges(ranges):
            head_offsets[partition].update(batch.messages.offsets.tolist())
            if len(times := batch.get_message_times()):
                head_times.setdefault(partition, times[:RECENT_MESSAGES].tolist())
                head_timestamps.setdefault(partition, 1000 * int(batch.messages.timestamps[0]))
    for partition in truncated:
        # An emptied partition had only records that were older than the retention.
        head = head_times.get(partition) or [now - (configs[partition.topic].retention or 0)]
        time = get_newest_credible_time(head, now, live_lag := reader.options.live_lag)
        # The first records may be delayed events. Those deleted before them can be as new as their
        # timestamp, unless that is so much later that the topic is a replay.
        if (timestamp := head_timestamps.get(partition, time)) <= time + live_lag:
            time = max(time, min(timestamp, now))
        extent = "all" if (is_emptied := partition not in head_times) else "the start"
        yield Gap(time, f"retention has deleted {extent} of {partition}", is_emptied)
    for partition in compacted:
        log = logs[partition]
        offsets = [log.start - 2, *sorted(head_offsets[partition]), log[: PEEK_OFFSETS[-1]].stop]
        # A transaction's marker takes one offset, and never the first.
        if log and (np.diff(offsets) > 2).any():
            newest = get_newest_time_before(reader, {partition: log.stop})
            time = min(newest, now - (configs[partition.topic].compaction_lag or 0))
            yield Gap(time, f"compaction has deleted records of {partition}")


def find_hidden_records(
    reader: Reader, ends: Mapping[Partition, int], blocked: list[Partition]
) -> Iterator[Gap]:
    """Yields the times after which a bounded read's windows are incomplete.

    `blocked` has the partitions with an open transaction.
    """
    options, tails = reader.options, reader.read_times_before(ends)
    for partition in blocked:
        time = get_lower_median(tails[partition][-RECENT_MESSAGES:].tolist()) - options.max_delay
        yield Gap(max(MIN_WATERMARK, time), f"a transaction is open in {partition}")
    newest = max((int(times.max()) for times in tails.values() if len(times)), default=None)
    now = options.clock.now() - options.max_delay
    if options.bounds and newest is not None and options.bounds.get_last_end(newest) > now:
        yield Gap(now, "they have not ended yet")


def get_newest_time_before(reader: Reader, offsets: Mapping[Partition, int]) -> int:
    """Returns the newest event time among the last messages before these offsets."""
    now, live_lag = reader.options.clock.now(), reader.options.live_lag
    tails = reader.read_times_before(offsets).values()
    times = (get_newest_credible_time(tail.tolist(), now, live_lag) for tail in tails)
    return max(times, default=MIN_WATERMARK)
