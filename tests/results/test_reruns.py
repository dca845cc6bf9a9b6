"""A re-run replaces its earlier output, and a correction replaces its row."""

import io
import os
import shutil
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from cvm_beam import CountDistinct, CountFiles, Query, WriteResults, rollup
from cvm_beam.cli.arguments import Arguments
from cvm_beam.cli.output import Outputs
from cvm_beam.results.corrections import read_written_rows, select_latest_rows
from cvm_beam.results.schema import Layout, create_table, sort_rows
from tests.cli.data import build_sketch
from tests.transforms.running import Run

COUNT = "count e.csv --value user --keep-sketch --output"


@pytest.fixture(autouse=True)
def events(working_directory):
    Path("e.csv").write_text("user\nann\nbo\n")


def write_results(*paths):
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | CountFiles("e.csv", Query("user", keep_sketch=True))
        for index, path in enumerate(paths):
            _ = rows | f"Write{index}" >> WriteResults(path)


@pytest.mark.extended
def test_each_writer_replaces_the_others_output_and_nothing_else(cli):
    suffixes = ["parquet", "csv.gz", "jsonl"]
    for suffix in suffixes:
        cli.run_successfully(f"{COUNT} new/{suffix}/day.{suffix}")
        cli.run_successfully(f"{COUNT} new/{suffix}/day-2.{suffix}")
    write_results(*(f"new/{suffix}/day.{suffix}" for suffix in suffixes))
    for suffix in suffixes:
        other = f"day-2.{suffix}"
        assert set(os.listdir(f"new/{suffix}")) == {other, f"day-00000-of-00001.{suffix}"}
        cli.run_successfully(f"{COUNT} new/{suffix}/day.{suffix}")
        assert set(os.listdir(f"new/{suffix}")) == {other, f"day.{suffix}"}


@pytest.mark.extended
def test_events_and_inputs_are_never_taken_for_an_earlier_run(cli):
    write_results("e.csv")
    assert Path("e.csv").read_text() == "user\nann\nbo\n"
    shutil.move("e-00000-of-00001.csv", "day-00000-of-00002.csv")
    shutil.copy("e.csv", "day-00001-of-00002.csv")
    cli.run_successfully(
        "rollup day-00000-of-00002.csv --allow-partial --keep-sketch --output day.csv"
    )
    assert len(list(Path().glob("day*"))) == 3


@pytest.mark.extended
def test_other_files_that_are_named_as_shards_are_neither_removed_nor_overwritten():
    texts = ["user\nann\n", "", "estimate,lower,upper,exactly\n1,1,1,1\n"]
    files = {f"a-{index:05}-of-00004.csv": text for index, text in enumerate(texts)}
    files["b-00000-of-00001.csv"] = texts[0]
    for name, text in files.items():
        Path(name).write_text(text)
    os.mkdir("a-00003-of-00004.csv")
    write_results("a.csv")
    with pytest.raises(Exception, match=r"b-00000-of-00001\.csv exists and is not a result"):
        write_results("b.csv")
    assert {name: Path(name).read_text() for name in files} == files
    assert len(os.listdir()) == 7


@pytest.mark.parametrize("given", ["day-00000-of-00002.csv", "-"])
def test_a_roll_up_of_any_shard_keeps_them_all(cli, monkeypatch, given):
    for number in (0, 1):
        cli.run_successfully(f"{COUNT} day-0000{number}-of-00002.csv")
    piped = io.BytesIO(Path("day-00000-of-00002.csv").read_bytes())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(piped))
    cli.run_successfully(f"rollup {given} --allow-partial --output day.csv")
    assert len(list(Path().glob("day*"))) == 3


@pytest.mark.parametrize("path", ["out//day.jsonl", "./out/day.jsonl"])
def test_shards_are_found_however_the_path_is_spelled_and_even_if_empty(cli, path):
    cli.run_successfully(f"{COUNT} out/day-00000-of-00002.jsonl")
    Path("out/day-00001-of-00002.jsonl").touch()
    cli.run_successfully(f"{COUNT} {path}")
    assert os.listdir("out") == ["day.jsonl"]


LAYOUT = Layout(["k"], windowed=True, final=True, sketch_format="cvm", measure=True, level=True)


def create_block(*rows):
    cells = {"window_start": 0, "window_end": 10**6, "exact": True, "final": True, "level": 1}
    rows = [
        cells | {"k": key, "estimate": len(ids), "sketch": build_sketch(ids).to_bytes()}
        for key, ids in rows
    ]
    return create_table(LAYOUT.columns, rows)


@pytest.mark.parametrize("name", ["w.parquet", "w.csv.gz", "w.jsonl"])
def test_a_corrected_row_replaces_the_one_in_a_file(name):
    columns = LAYOUT.columns
    assert not len(read_written_rows(name, columns))
    kept = [("", "a"), ("=1,\r\n", range(40_000)), ("x", "a")]
    with Outputs(Arguments(output=name, format=None)) as outputs:
        outputs.open_file(columns)(create_block(*kept, (None, "a")))
    blocks = [read_written_rows(name, columns), create_block((None, "ab"))]
    rows = sort_rows(select_latest_rows(blocks, columns), columns)
    assert rows == create_block(*kept, (None, "ab"))


@pytest.mark.extended
@pytest.mark.parametrize("scores", [pytest.param("hash", marks=pytest.mark.exhaustive), "random"])
def test_late_data_rewrites_a_windows_file_with_the_corrected_row(scores):
    def create_visits(page, users):
        return [{"user": user, "page": page} for user in users]

    events = (
        TestStream()
        .advance_watermark_to(1)
        .add_elements(create_visits("a", "xy") + create_visits("b", "x"))
    )
    events = events.advance_watermark_to(11)
    for user in "zw":
        events = events.add_elements([TimestampedValue(*create_visits("a", user), 2)])
        events = events.advance_processing_time(1)
    windows = beam.WindowInto(
        FixedWindows(10),
        trigger=trigger.AfterWatermark(late=trigger.AfterCount(1)),
        accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
        allowed_lateness=100,
    )
    count = CountDistinct.ByQuery(Query("user", "page", scores=scores, keep_sketch=True))
    Run(
        lambda p: (
            p | events.advance_watermark_to_infinity() | windows | count | WriteResults("out/n.csv")
        ),
        "BundleBasedDirectRunner",
        streaming=True,
    )
    (file,) = Path("out").iterdir()
    assert [line.split(",")[2:4] for line in file.read_text().split()[1:]] == [
        ["a", "4"],
        ["b", "1"],
    ]
    assert rollup("out", "page")["estimate"].to_pylist() == [4, 1]
