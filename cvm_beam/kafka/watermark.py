"""The event time that a partition, and a topic, has reached.

Each message gives one time. A partition has reached the median of its last 16 messages, capped at
the wall clock, so a minority of wrong clocks has no effect. At the end of the partition a newer
message counts too, once that median, advanced at the rate of the wall clock, has passed it.

Event times are microseconds since 1970, and so is `now`, the wall clock.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

from cvm_beam.io.timezones import SECOND
from cvm_beam.runners.live.feed import MIN_WATERMARK

RECENT_MESSAGES = 16
# Synchronized clocks still differ a little.
CLOCK_SKEW = 2 * SECOND
_BACKLOG_MESSAGES = 1024


@dataclass
class PartitionClock:
    """A runner saves the fields as a tuple, so add new ones at the end and with defaults.

    Attributes:
        last_heard: When a message last gave a time.
        time: The event time that the partition has reached. It never decreases.
        recent: The times of the last messages, and
        read_at: when each of them was read.
    """

    last_heard: int
    time: int = MIN_WATERMARK
    recent: tuple[int, ...] = ()
    read_at: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.read_at = self.read_at or (self.last_heard,) * len(self.recent)

    @classmethod
    def from_saved(cls, fields: Sequence[Any]) -> Self:
        """The saved state of 0.3.0 has three more fields, which are not needed."""
        return cls(*fields[:4])

    def observe(self, times: Any, now: int) -> None:
        """Takes one time for each message, in the order of their offsets."""
        if not len(times):
            return
        latest = times[-_BACKLOG_MESSAGES:].tolist()
        self.last_heard = now
        self.recent = (*self.recent, *latest)[-RECENT_MESSAGES:]
        self.read_at = (*self.read_at, *[now] * len(latest))[-RECENT_MESSAGES:]
        # A backlog has more messages, so even a long burst from one device is a minority there.
        self._advance(get_lower_median(max(self.recent, latest, key=len)), now)

    def reach_end(self, now: int) -> None:
        """Call this repeatedly while the partition has nothing more to read."""
        advanced = [time + now - at for time, at in zip(self.recent, self.read_at, strict=True)]
        limit = get_lower_median(advanced)
        self._advance(
            max((time for time in self.recent if time <= limit), default=MIN_WATERMARK), now
        )

    def is_idle(self, now: int, timeout: float | None) -> bool:
        """Only for a partition that has been read to its end."""
        return timeout is not None and now - self.last_heard >= timeout * SECOND

    def is_stale(self, topic_time: int, now: int, live_lag: int) -> bool:
        """Returns whether its events are old in a topic that is live, as from one slow clock.

        Such a partition, once read to its end, does not hold the watermark.
        """
        return bool(self.recent) and self.recent[-1] < now - live_lag < topic_time

    def _advance(self, time: int, now: int) -> None:
        if len(self.recent) > 1:
            self.time = max(self.time, min(time, now))


def get_idle_time(
    clocks: Collection[PartitionClock], now: int, timeout: float, live_lag: int
) -> int:
    """Returns the event time of an idle partition, which is that of the most advanced of `clocks`.

    Once all of them are idle, the newest message counts. In a live stream time then advances with
    the wall clock, so that the last window closes. A stream that is more than `live_lag` behind is
    a replay, which may have paused in the middle of a window.
    """
    reached = max((clock.time for clock in clocks), default=MIN_WATERMARK)
    last_heard = max((clock.last_heard for clock in clocks), default=now)
    if (silence := now - last_heard - round(timeout * SECOND)) < 0:
        return reached
    reached = max(reached, min(now, get_newest_time(clocks, now, timeout)))
    return reached if now - reached > live_lag else min(now, reached + silence)


def get_newest_time(clocks: Collection[PartitionClock], now: int, timeout: float) -> int:
    """Returns the time of the newest recent message that is not ahead of the wall clock.

    If every partition that is not idle is ahead, their clocks are preferred to the wall clock.
    """
    active = [clock.recent for clock in clocks if clock.recent and not clock.is_idle(now, timeout)]
    if active and all(len(times) > 1 and min(times) > now + CLOCK_SKEW for times in active):
        return min(map(get_lower_median, active))
    times = (time for clock in clocks for time in clock.recent if time <= now + CLOCK_SKEW)
    return min(now, max(times, default=MIN_WATERMARK))


def get_newest_credible_time(times: Sequence[int], now: int, live_lag: int) -> int:
    """Returns the newest of a few messages' times, except for outliers."""
    median = get_lower_median(times)
    limit = max(median, min(now + CLOCK_SKEW, median + live_lag))
    return max((time for time in times if time <= limit), default=MIN_WATERMARK)


def get_lower_median(times: Sequence[int]) -> int:
    return sorted(times)[(len(times) - 1) // 2] if len(times) else MIN_WATERMARK
