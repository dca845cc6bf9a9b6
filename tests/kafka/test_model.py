"""Jobs under disorder, wrong clocks, crashes and retention, against plain sets."""

import contextlib
import json
import random
from collections import defaultdict

import pytest

from cvm_beam import Query
from tests.kafka.memory import Crash, ManualClock, MemoryJob, MemoryTopic

START, DELAY, ROUNDS, ROUND = 1_442_016_000, 5, 5, 30
# The query's arguments, and the windows that hold a time.
WINDOWS = [
    ({"window": "20s"}, lambda t: [(t // 20 * 20, t // 20 * 20 + 20)]),
    (
        {"window": "30s", "every": "10s"},
        lambda t: [(s, s + 30) for s in range(t // 10 * 10 - 20, t + 1, 10)],
    ),
    (
        {"window": "1m", "every": "20s", "cumulative": True},
        lambda t: [(t // 60 * 60, e) for e in range(t // 20 * 20 + 20, t // 60 * 60 + 61, 20)],
    ),
]


class Scenario:
    """One seed's settings, and the events that it has sent.

    The job must count each `required` event. One that is `too_late` may be left out, if the job
    says so. One that is `unprotected` is dated in the future, in a job with no state directory.
    """

    def __init__(self, seed, directory):
        self.rng = random.Random(seed)
        windows, self.get_windows = WINDOWS[seed % 3]
        self.has_state, self.lateness = seed // 3 % 2, seed // 6 % 2 * 40
        self.mode = ("replay", "live", "bounded")[seed // 12 % 3]
        self.clock = ManualClock(START if self.mode == "live" else START + 10**8)
        self.topic = MemoryTopic(self.clock, partitions=2)
        query = Query("user", "page", time="ts", **windows)
        early = "1s" if self.mode != "bounded" and self.rng.random() < 0.5 else None
        state = directory if self.has_state else None
        self.job = MemoryJob(
            self.topic, query, early, self.lateness, state, max_delay=DELAY, idle_timeout=None
        )
        self.required, self.too_late, self.unprotected, self.time = [], [], [], START

    def send_round(self):
        rng, topic = self.rng, self.topic
        for _ in range(ROUND):
            self.time += 1
            for partition in 0, 1:
                topic.send(
                    [self._create_event(self.required, -rng.randrange(DELAY + 1))], partition
                )
            if self.time % 5:
                continue
            # Odd messages are few enough that they are never most of a partition's last 16.
            sample, is_live = rng.random(), self.mode == "live"
            if sample < 0.4:
                message = self._create_event(
                    self.required, -rng.randrange(DELAY + self.lateness + 1)
                )
            elif sample < 0.6:
                message = self._create_event(
                    self.too_late, -DELAY - self.lateness - rng.randrange(60)
                )
            else:
                kind = self.unprotected if is_live and not self.has_state else self.required
                ahead = rng.choice([120, 3600, 80_000])
                message = [self._create_event(kind, ahead + n) for n in range(20)]
            topic.send([message], rng.randrange(2))
        if self.mode == "live":
            self.clock.seconds = max(self.clock.seconds, self.time)

    def _create_event(self, kind, offset):
        user = self.rng.randrange(40) if kind is self.required else f"sample{self.rng.random()}"
        kind.append({"user": user, "page": self.rng.choice("ab"), "ts": self.time + offset})
        return kind[-1]

    def run_and_maybe_crash(self):
        def maybe_crash(probability):
            if self.rng.random() < probability:
                raise Crash

        self.topic.batch = self.rng.choice([7, 25, 1000])
        self.topic.on_commit = self.job.on_rows = lambda: maybe_crash(0.12)
        with contextlib.suppress(Crash):
            self.job.run(None if self.mode == "bounded" else 4, lambda: maybe_crash(0.02))
        # Retention deletes all that the group says it can do without.
        for partition, commit in self.topic.commits["group"].items():
            self.topic.first[partition] = json.loads(commit.metadata)["resume"]

    def finish(self):
        """Closes every window that the ordinary events are in, and gives the time it closed to."""
        self.time += 100
        self.clock.seconds = max(self.clock.seconds, self.time)
        for partition in 0, 1:
            self.topic.send([self._create_event(self.required, 0) for _ in range(16)], partition)
        self.topic.batch = 1000
        self.topic.on_commit = self.job.on_rows = lambda: None
        self.job.run(None if self.mode == "bounded" else 4)
        return self.time - DELAY

    def get_users(self, events):
        users = defaultdict(set)
        for event in events:
            for start, end in self.get_windows(event["ts"]):
                users[start, end, event["page"]].add(event["user"])
        return users


def mark_seed(seed):
    """The first 36 seeds give every combination of settings."""
    if seed >= 36:
        return pytest.param(seed, marks=pytest.mark.slow)
    return pytest.param(seed, marks=pytest.mark.exhaustive) if seed % 4 != 3 else seed


@pytest.mark.extended
@pytest.mark.parametrize("seed", list(map(mark_seed, range(360))))
def test_every_window_ends_with_the_count_of_plain_sets(seed, tmp_path):
    scenario = Scenario(seed, tmp_path)
    for _ in range(ROUNDS):
        scenario.send_round()
        scenario.run_and_maybe_crash()
    closed = scenario.finish()

    reported = [json.loads(record.value) for record in scenario.job.late]
    assert all(event in scenario.too_late for event in reported)
    unreported = [event for event in scenario.too_late if event not in reported]
    least = scenario.get_users(scenario.required + unreported)
    most = scenario.get_users(scenario.required + scenario.too_late + scenario.unprotected)
    last = {}
    for row in scenario.job.rows:
        identity = row["window_start"].timestamp(), row["window_end"].timestamp(), row["page"]
        count, is_final = row["estimate"], row.get("final", True)
        if identity in last and not (scenario.unprotected and not last[identity][1]):
            assert (count, is_final) >= last[identity], "a partial count follows a fuller one"
            assert is_final >= last[identity][1]
        assert count <= len(most[identity])
        last[identity] = count, is_final
    due = [identity for identity in least if identity[1] <= closed]
    assert len(due) > 10
    for identity in due:
        assert last[identity][1] and last[identity][0] >= len(least[identity]), identity
