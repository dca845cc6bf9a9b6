"""Every entry point gives the same rows and the same sketches, on unnormalized events.

A case is one line of CASES, and an entry point is one line of ENTRY_POINTS.
"""

import base64
import dataclasses
import itertools
import json
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cvm_beam import CountDistinct, CountFiles, Query, Sketch, WriteResults, count
from cvm_beam.cli.main import main
from cvm_beam.kafka import CountTopic
from pipelines import kafka_windows, windowed_files
from tests.kafka.broker import broker, own_broker  # noqa: F401
from tests.kafka.running import DIRECT, collect, create_pipeline

T = 1_709_553_600  # 2024-03-04T12:00:00Z, a Monday
DAY = 86_400
SPELLINGS = [
    *(
        "2024-03-04T12:00:01Z",
        "2024-03-04 13:00:02+01:00",
        "2024-03-04T12:00:03",
        "4 Mar 2024 12:05",
    ),
    *(T + 5, (T + 6) * 1000, T + 7.5, str(T + 8), "04/Mar/2024:12:00:09 +0000", (T + 10) * 10**6),
]
ABSENT = object()


class Case(NamedTuple):
    """`expected_estimates` has the estimates in the order of their rows, computed independently."""

    expected_estimates: list
    events: list
    query: Query


def case(expected_estimates, user, key="a", ts=T, by="k", **fields):
    """A column is a list, or one cell for every event."""
    given = {"user": user, by: key, "ts": ts}
    length = max(len(cells) for cells in given.values() if isinstance(cells, list))
    columns = [cells if isinstance(cells, list) else [cells] * length for cells in given.values()]
    rows = [zip(given, cells, strict=True) for cells in zip(*columns, strict=True)]
    events = [{name: cell for name, cell in row if cell is not ABSENT} for row in rows]
    defaults = {"time": "ts", "keep_sketch": True} | ({} if "session_gap" in fields else HOURLY)
    return Case(expected_estimates, events, Query("user", by, **defaults | fields))


HOURLY = {"window": "1h"}
THREE_DAYS = [T, T + DAY, T + 2 * DAY]
CASES = {
    "mixed ids": case([1], [42, "42", 42.0, " 42 "]),
    "mixed ids, native": case([2], [42, "42", 42.0], ids="native"),
    "mixed ids, integer": case([2], [42, "42", 42.0, "042", -7], ids="integer"),
    "native kinds by key": case([1, 1, 0], [1, "1", None], ["a", "b", "c"], ids="native"),
    "accents": case([1], ["caf\u00e9", "cafe\u0301"]),
    "blanks and nulls": case([1, 0], ["x", "", None, " ", ABSENT], ["a", "a", "a", "b", "b"]),
    "null markers": case([1, 1], ["x", "NA", "y"], ["a", "a", "NA"], null="NA"),
    "null keys": case([1, 3], list("wxyz"), ["a", None, "", ABSENT]),
    "keys 1, '1', true": case([3, 2], list("vwxyz"), [1, "1", 1.0, True, "true"]),
    "keys 1, '1', true, native": case([2, 1], list("xyz"), [1, "1", True], ids="native"),
    "a key named exact": case([1, 1], ["x", "y"], ["p", "q"], by="exact"),
    "a key named hashed_as": case([1, 1], ["x", "y"], ["p", "q"], by="hashed_as"),
    "a key that is no identifier": case([2], ["x", "y"], "=1+1", by="c-ip"),
    "times in each spelling": case([10], list(range(10)), ts=SPELLINGS),
    "local times": case([2], ["x", "y"], ts=["2024-03-04 21:00", T], timezone="Asia/Tokyo"),
    "past the size": case([None], list(range(500)), size=32),
    "kept values": case([2], ["x", "y"], keep_values=True),
    "theta": case([2], [1, 2], ids="integer", sketch_format="theta"),
    "fixed": case([1, 2], list("xyz"), ts=[T - 1, T, T + 3599]),
    "sliding": case([1, 2, 2, 1], list("xyz"), ts=THREE_DAYS, window="2d", every="1d"),
    "calendar": case([1, 1], [1, 2], ts=[T, T + 4 * 3600], window="day", timezone="Asia/Tokyo"),
    "months": case([1, 1], [1, 2], ts=[T - 4 * DAY, T], window="month"),
    "sliding days": case([1, 2, 2, 1], [1, 2, 3], ts=THREE_DAYS, window="2d", every="day"),
    "sessions": case([2, 1], list("xyz"), ts=[T, T + 59, T + 119], session_gap="1m"),
    "where, on numbers, times and a bad id": case(
        [2],
        [5, "10", 20.0, None, "guest", 30],
        ts=[*[T] * 5, "2024-03-04 12:30"],
        ids="integer",
        where="user <> 'guest' and user > 9 and ts < '2024-03-04 12:10'",
    ),
    "measures and totals to date, beside a null key named level": case(
        [1, 0, 1, 0, 1, 0, 1, 0, 2, 1, 2, 1],
        [1, 1, 2],
        ["a", None, None],
        [T, T, T + 1800],
        by="level",
        measures={"user_2": "user where user = 2"},
        totals=True,
        every="30m",
        cumulative=True,
    ),
    "true counts": case([2, 1], list("xyzz"), list("aabb"), exact=True),
    "random scores": case([None], list(range(500)), size=32, scores="random", seed=1),
    "compact": case([None], list(range(500)), size=64, compact=True),
}


def to_flags(query):
    for field in dataclasses.fields(query):
        if (given := getattr(query, field.name)) != field.default:
            if field.name == "measures":
                yield from (f"--measure={name}={text}" for name, text in given.items())
                continue
            for each in given if isinstance(given, tuple) else [given]:
                yield "--" + field.name.replace("_", "-") + ("" if each is True else f"={each}")


def read_written_rows():
    return [json.loads(x) for path in Path().glob("out*") for x in path.read_text().splitlines()]


def create_command_runner(*arguments):
    def get_rows(case, resources):
        given = [each.format(**resources) for each in arguments]
        assert main([*given, *to_flags(case.query), "--output", "out.jsonl"]) == 0
        return read_written_rows()

    return get_rows


def create_pipeline_runner(build, runner="FnApiRunner"):
    """The rows themselves must be what WriteResults writes of them."""

    def get_rows(case, resources):
        with create_pipeline(runner) as pipeline:
            rows = build(pipeline, case, resources)
            rows | WriteResults("out.jsonl")
            collected = collect(rows)
        cells = [[to_json(cell) for cell in row] for row in collected]
        assert sorted(cells, key=repr) == sorted(
            (list(x.values()) for x in read_written_rows()), key=repr
        )
        return read_written_rows()

    return get_rows


def create_function_runner(create_source):
    def get_rows(case, resources):
        rows = count(create_source(case.events), case.query).to_pylist()
        return [{name: to_json(cell) for name, cell in row.items()} for row in rows]

    return get_rows


def to_json(cell):
    if isinstance(cell, datetime):
        return cell.strftime("%Y-%m-%dT%H:%M:%SZ")
    return base64.b64encode(cell).decode() if isinstance(cell, bytes) else cell


def create_by_query_runner(convert):
    def get_rows(case, resources):
        elements = convert(case.events)
        with create_pipeline("FnApiRunner") as pipeline:
            opened = pipeline | beam.Impulse() | beam.FlatMap(lambda _: elements)
            collected = collect(opened | CountDistinct.ByQuery(case.query))
        # A field's name is an identifier.
        names = {"c_ip": "c-ip"}
        return [
            {names.get(n, n): to_json(x) for n, x in row._asdict().items()} for row in collected
        ]

    return get_rows


def fill_absent_fields(events):
    return [dict.fromkeys(events[0]) | event for event in events]


def split_by_types(make):
    """A typed column cannot mix 42 and "42", so such events come in separate frames."""

    def convert(events):
        by_types = {}
        for event in fill_absent_fields(events):
            by_types.setdefault(tuple(map(type, event.values())), []).append(event)
        return [make(rows) for rows in by_types.values()]

    return convert


def create_template_runner(job, *arguments):
    def get_rows(case, resources):
        query = case.query
        fields = ["--value=user", f"--by={query.by[0]}", "--time=ts", "--window_seconds=3600"]
        job.run([*(each.format(**resources) for each in arguments), *fields])
        if "out" not in resources:
            return read_written_rows()
        return [
            json.loads(message.value()) for message in resources["broker"].consume(resources["out"])
        ]

    return get_rows


def count_topic(pipeline, case, resources):
    return pipeline | CountTopic(resources["kafka"], resources["topic"], case.query, end="latest")


ENTRY_POINTS = {
    "count": create_command_runner("count", "events.jsonl"),
    "count --runner": create_command_runner("count", "events.jsonl", "--runner=DirectRunner"),
    "count(), a file": create_function_runner(lambda _: "events.jsonl"),
    "count(), a frame": create_function_runner(lambda events: pd.DataFrame(events, dtype=object)),
    "CountFiles": create_pipeline_runner(
        lambda p, case, _: p | CountFiles("events.jsonl", case.query)
    ),
    "ByQuery, dicts": create_by_query_runner(list),
    "ByQuery, schema rows": create_by_query_runner(
        lambda events: [beam.Row(**x) for x in fill_absent_fields(events)]
    ),
    "ByQuery, Arrow": create_by_query_runner(split_by_types(pa.Table.from_pylist)),
    "ByQuery, Polars": create_by_query_runner(split_by_types(pl.DataFrame)),
    "ByQuery, pandas": create_by_query_runner(split_by_types(pd.DataFrame)),
    "ByQuery, pandas objects": create_by_query_runner(
        lambda events: [pd.DataFrame(events, dtype=object)]
    ),
    "batch template": create_template_runner(
        windowed_files, "--input=events.jsonl", "--output=out", "--runner=FnApiRunner"
    ),
    "Kafka: stream": create_command_runner(
        "stream", "--kafka={kafka}", "--topic={topic}", "--until-end"
    ),
    "Kafka: CountTopic": create_pipeline_runner(count_topic, DIRECT),
    "Kafka: streaming template": create_template_runner(
        kafka_windows,
        *("--bootstrap_servers={kafka}", "--topic={topic}", "--output_topic={out}", "--until_end"),
    ),
}
_by_count = {}


def list_parameters():
    """`make test` takes each case through every plain function, and through one pipeline."""
    plain_functions = [
        name for name in ENTRY_POINTS if name.startswith("count") and "--" not in name
    ]
    pipelines = [
        name for name in ENTRY_POINTS if name.startswith(("count --", "CountFiles", "ByQuery"))
    ]
    for (name, (_, _, query)), quick in zip(CASES.items(), itertools.cycle(pipelines)):
        # A template has parameters for only this much.
        plain = Query("user", query.by, time="ts", window="1h", keep_sketch=True)
        for entry in ENTRY_POINTS:
            if "template" in entry and query != plain:
                continue
            if not entry.startswith("Kafka"):
                is_quick = entry in (*plain_functions, quick)
                yield pytest.param(entry, name, marks=[] if is_quick else [pytest.mark.exhaustive])
            elif not query.exact:
                yield pytest.param(entry, name, marks=pytest.mark.kafka)


@pytest.mark.extended
@pytest.mark.parametrize(("entry", "name"), list(list_parameters()))
def test_every_entry_point_gives_the_same_rows(entry, name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    case, resources = CASES[name], {}
    Path("events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in case.events))
    if name not in _by_count:
        _by_count[name] = ENTRY_POINTS["count"](case, resources)
        Path("out.jsonl").unlink()
    expected = _by_count[name]
    if case.expected_estimates != [None]:
        assert [row["estimate"] for row in expected] == case.expected_estimates
    if entry.startswith("Kafka"):
        server = request.getfixturevalue("broker")
        resources = {"broker": server, "kafka": server.address, "topic": server.create_topic()}
        resources |= {"out": server.create_topic()} if "template" in entry else {}
        server.produce(resources["topic"], case.events)
    if "template" in entry:  # They keep no sketches.
        expected = [dict(list(row.items())[: list(row).index("sketch")]) for row in expected]
    # Only a whole run knows what it covered.
    actual, expected = (
        sorted(({x: row[x] for x in row if x != "run_coverage"} for row in rows), key=repr)
        for rows in (ENTRY_POINTS[entry](case, resources), expected)
    )
    assert actual == expected


@pytest.mark.parametrize(
    ("name", "ids", "hashed_as"),
    [
        ("mixed ids", [["42"]], ["text"]),
        ("mixed ids, native", [[42, "42"]], ["text+integer"]),
        ("mixed ids, integer", [[42, -7]], ["integer"]),
        ("native kinds by key", [[1], ["1"], []], ["integer", "text", None]),
        ("past the size", [list(map(str, range(500)))], ["text"]),
    ],
)
def test_the_rows_hold_the_sketches_of_these_ids(name, ids, hashed_as, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = sorted(ENTRY_POINTS["ByQuery, dicts"](CASES[name], {}), key=lambda row: row["k"])
    assert [row["hashed_as"] for row in rows] == hashed_as
    for row, values in zip(rows, ids, strict=True):
        sketch = Sketch(CASES[name].query.size or 4096)
        sketch.update(values)
        assert base64.b64decode(row["sketch"]) == sketch.to_bytes()
