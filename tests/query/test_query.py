import contextlib
import dataclasses
import pickle
import re
from datetime import timedelta

import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows

from cvm_beam import Query, count
from cvm_beam.cli.main import main

EVENTS = pa.table({"user": ["a", "b", "NULL"], "ts": [1_772_409_600 + n * 2400 for n in range(3)]})


def test_every_field_is_a_flag(capsys):
    with contextlib.suppress(SystemExit):
        main(["count", "--help"])
    flags = set(re.findall(r"--([\w-]+)", capsys.readouterr().out)) | {"measures"}
    assert {field.name.replace("_", "-") for field in dataclasses.fields(Query)} <= flags


@pytest.mark.parametrize("window", ["60m", 3600, 3600.0, timedelta(hours=1), FixedWindows(3600)])
def test_window_accepts_text_seconds_timedelta_and_window_fn(window):
    query = Query("user", time="ts", window="1h")
    assert count(EVENTS, dataclasses.replace(query, window=window)) == count(EVENTS, query)


def test_error_may_be_a_percentage():
    tables = [count(EVENTS, Query("user", error=x, keep_sketch=True)) for x in ("5%", 0.05, 0.1)]
    assert tables[0] == tables[1] != tables[2]


def test_not_null_keeps_a_marker_as_an_id():
    assert count(EVENTS, Query("user"))["estimate"].to_pylist() == [2]
    assert count(EVENTS, Query("user", not_null="NULL"))["estimate"].to_pylist() == [3]


def test_query_is_hashable_and_repr_redacts_seed():
    query = Query(["user"], by=["page"], seed=1234567)
    assert {query} == {pickle.loads(pickle.dumps(query)), Query("user", "page", seed=1234567)}
    assert repr(query) == "Query(value=('user',), by=('page',), seed=...)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        query.size = 7


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"value": []}, "at least one"),
        ({"by": [1]}, "column name"),
        ({"ids": "numbers"}, "text, native, integer"),
        ({"time": "ts"}, r"time=\) needs --window"),
        ({"totals": "false"}, "totals must be True or False"),
        ({"window": "day", "week_start": "sunday"}, "--week-start"),
        ({"window": "1w"}, "7d"),
        ({"window": -1}, "milliseconds"),
        ({"window": object()}, "WindowFn"),
        ({"window": GlobalWindows()}, "no start and end"),
        ({"window": FixedWindows(60), "every": "1s"}, "cannot slide"),
        ({"error": "small"}, "0.01 or 1%"),
        ({"size": 8, "error": 0.1}, "not both"),
        ({"sketch_format": "hll"}, "cvm or theta"),
        ({"timezone": "Mars/Olympus"}, "unknown time zone"),
    ],
)
def test_query_rejects_invalid_fields(fields, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Query(**{"value": "user"} | fields)
