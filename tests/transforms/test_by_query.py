"""What ByQuery and WriteResults do beyond the rows that every entry point gives."""

import gzip
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions
from apache_beam.utils.timestamp import Timestamp

from cvm_beam import CountDistinct, CountFiles, Query, WriteResults
from cvm_beam.transforms.io import write_results
from tests.marks import exhaustive
from tests.transforms.running import Run, emit_bundles, emit_timestamped

T = 1_709_553_600
BY_PAGE = Query("user", "page")
VISITS = [{"user": n, "page": "ab"[n % 2], "ts": T + n} for n in range(5)]


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def apply_query(pipeline, elements, query=BY_PAGE):
    return emit_bundles(pipeline, [elements]) | CountDistinct.ByQuery(query)


def run_query(elements, query=BY_PAGE):
    return sorted(map(tuple, Run(lambda p: apply_query(p, elements, query)).elements))


@pytest.mark.extended
def test_beams_own_sinks_take_the_rows():
    query = Query("user", "page", time="ts", window="1h", keep_sketch=True)
    Run(lambda p: apply_query(p, VISITS, query) | beam.io.WriteToParquet("./out"))
    rows = pq.read_table("out-00000-of-00001").sort_by("page").to_pylist()
    assert [(row["window_start"], row["page"], row["estimate"]) for row in rows] == [
        ("2024-03-04T12:00:00Z", "a", 3),
        ("2024-03-04T12:00:00Z", "b", 2),
    ]


@pytest.mark.extended
@pytest.mark.parametrize("window", [FixedWindows(2), exhaustive(Sessions(1))])
def test_rows_are_in_their_windows_however_those_were_given(window):
    def emit_visits(pipeline):
        return emit_timestamped(pipeline, [(visit, visit["ts"]) for visit in VISITS])

    runs = [
        Run(lambda p: apply_query(p, VISITS, Query("user", time="ts", window=window))),
        Run(lambda p: emit_visits(p) | CountDistinct.ByQuery(Query("user", window=window))),
        Run(
            lambda p: (
                emit_visits(p) | beam.WindowInto(window) | CountDistinct.ByQuery(Query("user"))
            )
        ),
    ]
    step = 2 if isinstance(window, FixedWindows) else 1
    expected = [((T + n, T + n + step), min(step, 5 - n)) for n in range(0, 5, step)]
    for each in runs:
        assert sorted((span, row.estimate) for span, row in each.windowed) == expected


class User(NamedTuple):
    id: int


def test_nested_rows_and_typed_times():
    instants = [Timestamp(T), datetime.fromtimestamp(T, UTC), pd.Timestamp(T, unit="s")]
    rows = [beam.Row(who=User(n), at=instant) for n, instant in enumerate(instants)]
    ((start, _, estimate, *_),) = run_query(rows, Query("who.id", time="at", window="1h"))
    assert (start, estimate) == ("2024-03-04T12:00:00Z", 3)


@pytest.mark.parametrize(
    "create_elements",
    [list, lambda x: [pa.Table.from_pylist(x)], exhaustive(lambda x: [pd.DataFrame(x)])],
)
def test_a_missing_field_raises(create_elements):
    with pytest.raises(Exception, match=r"no column 'usr'; the columns are: .*user"):
        run_query(create_elements(VISITS), Query("usr"))


@pytest.mark.extended
@pytest.mark.parametrize("bad", ["ann", *map(exhaustive, [1.5, "1e3", "0x10", 2**63, True])])
def test_an_id_that_is_no_integer_is_a_bad_row(bad):
    events, query = [{"user": "7"}, {"user": bad}], Query("user", ids="integer")
    with pytest.raises(Exception, match=r"not a 64-bit integer.*with_bad_rows"):
        run_query(events, query)
    count = CountDistinct.ByQuery(query).with_bad_rows()

    def build(p):
        rows, bad_rows = emit_bundles(p, [events]) | count
        estimates = rows | beam.Map(lambda row: ("estimate", row.estimate))
        return (estimates, bad_rows | beam.Map(lambda row: ("line", row.line))) | beam.Flatten()

    assert sorted(Run(build).elements) == [("estimate", 1), ("line", 2)]


@pytest.mark.extended
@pytest.mark.parametrize(
    "options", [exhaustive({}), exhaustive({"keep_values": True}), {"scores": "random", "seed": 1}]
)
def test_native_id_types_survive_many_bundles(options):
    bundles = [[{"a": n, "b": "x"} for n in range(at, at + 900)] for at in (0, 900)]
    bundles.append([{"a": 0.5, "b": "x"}, {"a": "skipped", "b": None}])
    query = Query(["a", "b"], ids="native", keep_sketch=True, **options)
    (row,) = Run(lambda p: emit_bundles(p, bundles) | CountDistinct.ByQuery(query)).elements
    assert (row.estimate, row.hashed_as) == (1801, "integer+other,text")


def test_windows_that_discard_between_panes_are_refused():
    early = trigger.AfterWatermark(early=trigger.AfterCount(1))
    into = beam.WindowInto(FixedWindows(9), early, trigger.AccumulationMode.DISCARDING)
    with pytest.raises(ValueError, match="ACCUMULATING"):
        Run(lambda p: emit_timestamped(p, [({}, 0)]) | into | CountDistinct.ByQuery(BY_PAGE))


@pytest.mark.extended
def test_filtered_rows_keep_the_names_of_their_columns():
    Path("in.csv").write_text("user,c-ip\nann,=1\nbo,=1\ncy,2\n")
    count = CountFiles("in.csv", Query("user", "c-ip"))
    kept = beam.Filter(lambda row: row.estimate > 1 and row.c_ip == "=1")
    (path,) = Run(lambda p: p | count | kept | WriteResults("out/top.csv.gz")).elements
    assert path.endswith("out/top-00000-of-00001.csv.gz")
    assert gzip.decompress(Path(path).read_bytes()) == (
        b"c-ip,estimate,lower,upper,exact\n'=1,2,2,2,true\n"
    )


def test_a_run_leaves_only_its_own_shards_and_an_empty_one_has_a_header():
    Path("out").mkdir()
    Path("out/n-00003-of-00004.csv").write_text("page,estimate,lower,upper,exact\n")
    for name in ("n-notes.csv", "other-00000-of-00001.csv"):
        Path("out", name).write_text("old")
    Run(lambda p: apply_query(p, []) | WriteResults("out/n.csv"))
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {
        "n-00000-of-00001.csv": "page,estimate,lower,upper,exact\n",
        "n-notes.csv": "old",
        "other-00000-of-00001.csv": "old",
    }


def test_publishing_can_be_retried_but_a_lost_part_is_an_error(tmp_path):
    files, prefix = (
        write_results._ResultFiles(f"{tmp_path}/n", ".csv", "csv", []),
        f"{tmp_path}/.n-",
    )
    Path(".n-kept").write_text("kept")
    Path(".n-failed").write_text("of a bundle that failed")
    for _ in range(2):
        write_results._publish([prefix + "kept"], files, prefix)
        assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
    with pytest.raises(OSError, match="all the workers share"):
        write_results._publish([prefix + "kept", prefix + "lost"], files, prefix)


def test_a_stream_gives_a_file_for_each_window_without_its_early_rows():
    events = TestStream().advance_watermark_to(T).add_elements(VISITS[:1])
    events = events.advance_processing_time(5).add_elements(VISITS[1:])
    count = CountDistinct.ByQuery(Query("user", "page", time="ts", window="3s"), early="1s")
    Run(
        lambda p: p | events.advance_watermark_to_infinity() | count | WriteResults("n.jsonl"),
        "BundleBasedDirectRunner",
        streaming=True,
    )
    lines_by_file = {path.name: path.read_text().splitlines() for path in Path().iterdir()}
    assert {
        name: [(row["page"], row["estimate"], row["final"]) for row in map(json.loads, lines)]
        for name, lines in lines_by_file.items()
    } == {
        "n-20240304T120000Z-20240304T120003Z.jsonl": [("a", 2, True), ("b", 1, True)],
        "n-20240304T120003Z-20240304T120006Z.jsonl": [("a", 1, True), ("b", 1, True)],
    }


@pytest.mark.parametrize(
    ("window_fn", "options", "cause"),
    [
        (Sessions(60), {"allowed_lateness": 600}, "late event can merge sessions"),
        (FixedWindows(60), {"trigger": trigger.Repeatedly(trigger.AfterCount(2))}, "no row then"),
    ],
)
def test_a_stream_whose_files_would_be_stale_or_missing_is_refused(window_fn, options, cause):
    accumulating = trigger.AccumulationMode.ACCUMULATING
    windows = beam.WindowInto(window_fn, accumulation_mode=accumulating, **options)
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    rows = pipeline | TestStream().add_elements(VISITS) | windows | CountDistinct.ByQuery(BY_PAGE)
    with pytest.raises(ValueError, match=cause):
        rows | WriteResults("n.jsonl")


def test_write_results_refusals():
    with pytest.raises(ValueError, match="format="):
        WriteResults("out.xlsx")
    with pytest.raises(TypeError, match="Beam's own sinks"):
        Run(lambda p: p | beam.Create([beam.Row(estimate=1)]) | WriteResults("out.csv"))
