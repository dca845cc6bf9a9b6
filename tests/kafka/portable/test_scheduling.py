"""Detecting a drain by the timing of polls. Ending a job that is not draining would cut windows."""

import itertools

import pytest

from cvm_beam.kafka.portable.restoring import JobContext
from cvm_beam.kafka.portable.scheduling import NO_DELAY, PollAction, Scheduler

FLINK = JobContext(on_flink=True, detects_drains=True)


def get_actions(gaps, job=FLINK, numbers=None):
    """What one restriction does, if it always asks for a delay and its polls are so far apart."""
    scheduler, polls = Scheduler(job), []
    times = itertools.accumulate(gaps, initial=0)
    for number, now in zip(numbers or itertools.count(1), times, strict=False):
        polls.append(scheduler.begin_poll("a", number, now))
        scheduler.choose_delay("a", now)
        scheduler.end_bundle(["a"], now)
    return polls


def test_three_early_polls_are_a_drain():
    assert get_actions([1, 0, 0, 0]) == [
        PollAction.READ,
        PollAction.READ,
        PollAction.SKIP,
        PollAction.SKIP,
        PollAction.FINISH,
    ]


@pytest.mark.parametrize("gaps", [[0.9] * 9, [0, 0, 1] * 5])
def test_whole_delays_and_a_jumping_clock_are_not(gaps):
    polls = get_actions([*gaps, 1, 1, 1, 1])
    assert PollAction.FINISH not in polls and polls[-1] is PollAction.READ


@pytest.mark.parametrize("job", [JobContext(), JobContext(on_flink=True)])
def test_a_runner_that_may_ignore_delays_never_drains(job):
    assert set(get_actions([0] * 9, job)) == {PollAction.READ}


def test_quick_restarts_are_not_a_drain():
    assert PollAction.FINISH not in get_actions([0] * 9, numbers=[7, 8] * 5)


def test_a_restored_restriction_is_quiet_until_flink_has_its_watermark():
    assert get_actions([1, 1], numbers=[7, 8, 9]) == [
        PollAction.SKIP,
        PollAction.SKIP,
        PollAction.READ,
    ]


def test_a_backlog_is_read_to_its_end_while_the_others_wait_for_the_drain():
    scheduler = Scheduler(FLINK)
    for key in ("slow", "idle", "behind"):
        scheduler.begin_poll(key, 1, now=0)
    scheduler.choose_delay("idle", now=0)
    scheduler.choose_delay("slow", now=2)
    scheduler.end_bundle(["idle", "slow", "behind"], now=2)
    polls = [
        scheduler.begin_poll(key, 2, now) for key, now in [("idle", 2), ("slow", 4), ("behind", 4)]
    ]
    assert polls == [PollAction.SKIP, PollAction.SKIP, PollAction.READ]


def test_urgent_polls_have_no_delay_but_still_detect_a_drain():
    scheduler, now, actions, delays = Scheduler(FLINK), 0, [], []
    for poll_count in range(1, 200):
        actions.append(scheduler.begin_poll("a", poll_count, now))
        delays.append(scheduler.choose_delay("a", now, is_urgent=True))
        is_draining = poll_count > 30
        now += 0.2 if delays[-1] == NO_DELAY or is_draining else 1
    assert delays[:30].count(NO_DELAY) >= 27 and set(actions[:30]) == {PollAction.READ}
    assert PollAction.FINISH in actions
