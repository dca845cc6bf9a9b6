"""The events and the counts that record.py stores with a release, and that the tests repeat.

The golden files were written from these values, so add to them but do not change them.
"""

import json
import random
import re
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

from cvm_beam.cli.main import main
from tests.contract.sketch_bytes import clear_id_type

GOLDEN_DIRECTORY = Path(__file__).parent / "golden"
START_TIME = datetime(2026, 3, 2, 9, tzinfo=UTC)

# Spellings that an id normalisation could change, which would count a stored id a second time.
NONCANONICAL_IDS = ["1039", "1039.0", "0F8FAD5B-D9CB-469F-A165-70867728950E", "TRUE", "a\u200b"]


def make_events():
    """Three hours in time order. In each, "/home" overflows a sketch of size 32; no other does."""
    generator = random.Random(0)
    pages = ["/home"] * 8 + ["/é", "=1+1", None]
    return [
        {
            "user": generator.choice(["user-{}", "é{}", "{}"]).format(generator.randrange(1, 60)),
            "page": generator.choice(pages),
            "event": generator.choice(["view", "buy"]),
            "ts": (START_TIME + timedelta(seconds=30 * index)).isoformat(),
        }
        for index in range(360)
    ]


EVENTS = make_events()
NONCANONICAL_EVENTS = [EVENTS[-1] | {"user": user, "page": "/ids"} for user in NONCANONICAL_IDS]

TYPED_VALUES = [
    *("", "é", b"\xff", -1, 2**70, 1.5, float("inf"), Decimal("0.1"), ("a", None), {"a": 1}),
    *(date(2026, 3, 2), START_TIME, datetime(2026, 3, 2), time(9), timedelta(1), uuid.UUID(int=7)),
]
MANY_VALUES = [*TYPED_VALUES, *range(300), *(f"user-{index}" for index in range(300))]
ALGORITHMS = ["dond", "dond-discrete", "dond-prime", "dond-prime-discrete", "cvm1", "cvm2"]

# name: (the options of `Sketch`, its values)
SKETCHES = {
    "empty": ({}, []),
    "exact": ({}, TYPED_VALUES),
    **{name: ({"size": 32, "algorithm": name}, MANY_VALUES) for name in ALGORITHMS},
    "bits": ({"size": 32, "algorithm": "dond-discrete", "bits": 12}, MANY_VALUES),
    "seed": ({"size": 32, "seed": 7}, MANY_VALUES),
    "values-exact": ({"keep_values": True}, TYPED_VALUES),
    "values": ({"size": 32, "keep_values": True}, MANY_VALUES),
    "random-exact": ({"scores": "random", "seed": 7}, TYPED_VALUES),
    "random": ({"size": 32, "scores": "random", "seed": 7}, MANY_VALUES),
    "compact-empty": ({"compact": True}, []),
    "compact-exact": ({"compact": True}, TYPED_VALUES),
    "compact": ({"compact": True}, MANY_VALUES),
}
THETA_SKETCHES = ["empty", "exact", "dond", "seed"]

HOURLY = ["--by", "page", "--window", "1h"]
USERS = ["--value", "user", "--time", "ts", "--size", "32"]
MEASURES = ["--measure", "buyers=user where event = 'buy'", "--totals"]

# file name: (the flags of `count` alone, the flags of both `count` and `rollup`)
RESULT_FILES = {
    **{
        f"hourly.{suffix}": (USERS, [*HOURLY, "--keep-sketch"])
        for suffix in ("csv", "jsonl", "parquet", "csv.gz")
    },
    **{
        f"measures.{suffix}": ([*USERS, *MEASURES[:2]], [*HOURLY, "--totals", "--keep-sketch"])
        for suffix in ("csv", "jsonl", "parquet")
    },
    "global.csv": (["--value", "user", "--value", "event", "--size", "32"], ["--keep-sketch"]),
    "calendar.parquet": (USERS, ["--window", "day", "--timezone", "Asia/Tokyo", "--keep-sketch"]),
    "compact.parquet": (USERS, [*HOURLY, "--compact", "--keep-sketch"]),
    "values.jsonl": ([*USERS, "--keep-values"], [*HOURLY, "--keep-sketch"]),
    "native.jsonl": ([*USERS, "--ids", "native"], [*HOURLY, "--keep-sketch"]),
    "theta.csv": (USERS, [*HOURLY, "--sketch-format", "theta"]),
}

# table name: the flags of `count`
TABLES = {
    "hourly": [*USERS, *HOURLY],
    "sketches": [*USERS, *HOURLY, "--keep-sketch"],
    "measures": [*USERS, *HOURLY, *MEASURES],
    "overall": ["--value", "user", "--size", "32"],
}


def load_golden(name):
    return json.loads((GOLDEN_DIRECTORY / name).read_text("utf-8"))


def extract_examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def read_json_lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def write_events(directory, events=EVENTS):
    path = directory / "events.jsonl"
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


def run_command(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def select_columns(rows, released_rows):
    """Drops the columns and the id types that were added after the release."""
    return [{column: clear_id_type(row[column]) for column in released_rows[0]} for row in rows]
