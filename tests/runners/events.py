"""Events for the conformance suite, and what they must give, worked out with no Beam."""

import json
import random
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

MINUTE, HOUR = 60, 3600
GAP = 10 * MINUTE
ZONE = "America/New_York"
# The day before that zone's clocks go forward, so one calendar day has 23 hours.
START = int(datetime(2026, 3, 7, tzinfo=UTC).timestamp())
_GRIDS = {"hourly": (HOUR, HOUR), "fixed": (6 * HOUR, 6 * HOUR), "sliding": (18 * HOUR, 6 * HOUR)}


def create_events():
    """Bursts of traffic in time order. Users recur across bursts, channels and files."""
    rng, events = random.Random(4), []
    for burst in range(10):
        for _ in range(400):
            at = START + burst * 7 * HOUR + rng.randrange(90 * MINUTE)
            channel = rng.choices(["web", "appé", None], [16, 3, 1])[0]
            user = None if rng.random() < 0.02 else f"user-{rng.randrange(2500)}"
            events.append((at, channel, user))
    # Exactly a gap apart is two sessions; a second less is one.
    events += [(START + at, "edge", f"at-{at}") for at in (0, GAP, 2 * GAP - 1)]
    events.append((START + 6 * HOUR, "only-nulls", None))
    events.sort(key=lambda event: event[0])
    return [
        {"time": datetime.fromtimestamp(at, UTC).isoformat(), "channel": channel, "user": user}
        for at, channel, user in events
    ]


def write_events(events, directory):
    directory.mkdir(exist_ok=True)
    for part in range(4):
        lines = (json.dumps(event) + "\n" for event in events[part::4])
        (directory / f"events-{part}.jsonl").write_text("".join(lines))
    return str(directory / "events-*.jsonl")


def parse_seconds(event, field="time"):
    return int(datetime.fromisoformat(event[field]).timestamp())


def get_spans(kind, at):
    if kind == "global":
        return [(None, None)]
    if kind == "calendar":
        midnight = datetime.fromtimestamp(at, ZoneInfo(ZONE)).replace(hour=0, minute=0, second=0)
        return [(int(midnight.timestamp()), int((midnight + timedelta(days=1)).timestamp()))]
    size, period = _GRIDS[kind]
    return [(start, start + size) for start in range(at - at % period, at - size, -period)]


def group_users_by_window(events, kind, keyed=True):
    """{(start, end, channel): set of users}, for events in time order."""
    users, sessions = defaultdict(set), {}
    for event in events:
        at, key, user = parse_seconds(event), event["channel"] if keyed else None, {event["user"]}
        if kind != "sessions":
            for start, end in get_spans(kind, at):
                users[start, end, key] |= user
            continue
        start, end = sessions.get(key, (at, at))
        if at < end:
            user |= users.pop((start, end, key))
        else:
            start = at
        sessions[key] = start, at + GAP
        users[start, at + GAP, key] = user
    return {identity: found - {None} for identity, found in users.items()}
