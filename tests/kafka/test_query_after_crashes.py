"""A filter, measures, totals and running counts together, through `stream` and its crashes."""

import random

import pytest

from tests.cli.data import write_lines
from tests.kafka.broker import create_unique_name
from tests.kafka.running import (
    StreamProcess,
    build_stream_arguments,
    count_file,
    event,
    format_epoch_seconds,
    stream_to_end,
)

pytestmark = pytest.mark.kafka

FLAGS = [
    *("--where", "not bot and page <> 'health'", "--measure", "buyers=user where amount > 5"),
    *("--by", "page", "--totals", "--time", "ts", "--size", "32", "--keep-sketch"),
    *("--window", "5m", "--every", "1m", "--cumulative"),
]
# Seconds. Each run is killed inside a period, and the second in the period after its start.
KILLS, END = (150, 430), 600


def get_identity(row):
    return row["window_start"], row["window_end"], str(row["page"]), row["level"], row["measure"]


def test_the_rows_are_those_of_count_after_kills(broker, tmp_path, capfd):
    rng, topic = random.Random(3), broker.create_topic()
    events = [
        event(
            rng.randrange(300),
            second,
            page=rng.choice(["a", "b", None, "health"]),
            bot=rng.random() < 0.2,
            amount=rng.choice([None, 1, "7", 9.5]),
        )
        for second in range(END)
        for _ in range(2)
    ]
    write_lines(tmp_path / "events.jsonl", events)
    expected = {
        get_identity(row): row for row in count_file(capfd, tmp_path / "events.jsonl", *FLAGS)
    }
    assert len(expected) == 10 * 3 * 2 and not all(row["exact"] for row in expected.values())
    # Rows that the filter leaves out move time on all the same.
    events += [event("last", END + 60, page="a", bot=True, amount=1)] * 20

    group = create_unique_name()
    arguments = build_stream_arguments(
        broker, topic, *FLAGS, "--group", group, "--idle-timeout", "1h"
    )
    for start, stop in zip((0, *KILLS), (*KILLS, None), strict=True):
        broker.produce(topic, events[2 * start : stop and 2 * stop])
        closed = (stop or END) // 60 * 60
        required = {each for each in expected if each[1] <= format_epoch_seconds(closed)}
        with StreamProcess(tmp_path, arguments) as stream:  # Leaving it is kill -9.
            stream.wait_for(
                lambda rows, required=required: required <= set(map(get_identity, rows))
            )
            stream.wait_for(lambda _: broker.committed(group, topic))
    assert "resuming" in stream.log.read_text()
    # A replay may repeat a row, but never with another count.
    assert all(row == expected[get_identity(row)] for row in stream.rows())
    undisturbed, _ = stream_to_end(capfd, broker, topic, *FLAGS)
    assert sorted(undisturbed, key=get_identity) == sorted(expected.values(), key=get_identity)
