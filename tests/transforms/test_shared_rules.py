"""The rules that `count`, CountFiles, ByQuery and ByColumns share."""

import traceback
from pathlib import Path

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from cvm_beam import (
    CountDistinct,
    CountFiles,
    CutoffCombineFn,
    MergeSketches,
    Query,
    Sketch,
    WriteResults,
    WriteToDatabase,
    count,
)
from tests.marks import exhaustive
from tests.transforms.running import Run, emit

CASE_VARIANTS = [{"user": "ann", "page": "Home"}, {"user": "bo", "page": "home"}]
BY_PAGE = Query("user", "page")


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_stream(transform, elements):
    stream = TestStream().add_elements(elements).advance_watermark_to_infinity()
    return Run(lambda p: p | stream | transform, "BundleBasedDirectRunner", streaming=True)


@pytest.mark.extended
@pytest.mark.parametrize(
    "options",
    [exhaustive({}), {"exact": True, "keep_sketch": True, "where": "user <> 'a'", "ids": "native"}],
    ids=["default", "exact"],
)
def test_an_empty_ungrouped_input_counts_zero(options):
    Path("events.csv").write_text("user,page\n")
    query = Query("user", **options)
    [expected] = count("events.csv", query).to_pylist()
    assert (expected["estimate"], expected["exact"], expected.get("true_count", 0)) == (0, True, 0)
    assert expected.get("sketch") in (None, Sketch().to_bytes())
    assert count(pa.table({"user": pa.array([], pa.string())}), query).to_pylist() == [expected]
    from_files = Run(lambda p: p | CountFiles("events.csv", query))
    from_elements = Run(lambda p: emit(p, []) | CountDistinct.ByQuery(query))
    for run in (from_files, from_elements):
        assert [row._asdict() for row in run.elements] == [expected]
        assert run.get_counter("nulls_skipped") == 0


@pytest.mark.extended
def test_by_columns_counts_zero_unless_it_has_keys_or_windows():
    def get_estimates(**options):
        return Run(
            lambda p: emit(p, []) | CountDistinct.ByColumns("user", **options)
        ).get_estimates()

    assert get_estimates() == [(None, (), 0)]
    assert get_estimates(by="page") == get_estimates(time="ts", window=FixedWindows(60)) == []


def test_an_empty_grouped_input_has_no_rows():
    Path("events.csv").write_text("user,page\n")
    assert count("events.csv", BY_PAGE).to_pylist() == []
    assert Run(lambda p: p | CountFiles("events.csv", BY_PAGE)).elements == []


@pytest.mark.extended
def test_a_frame_with_no_columns_adds_nothing():
    frames = [pd.DataFrame([]), pl.DataFrame([]), pa.table({}), pd.DataFrame(CASE_VARIANTS)]
    by_query = CountDistinct.ByQuery(Query("user"))
    for transform in (by_query, CountDistinct.ByColumns("user") | beam.Values()):
        run = Run(lambda p, transform=transform: emit(p, frames) | transform)
        assert [each.estimate for each in run.elements] == [2]


STRICT_PIPELINES = {
    "CountFiles": lambda p, **x: p | CountFiles("events.csv", BY_PAGE, **x),
    "ByQuery": lambda p, **x: emit(p, CASE_VARIANTS) | CountDistinct.ByQuery(BY_PAGE, **x),
    "ByColumns": lambda p, **x: (
        emit(p, CASE_VARIANTS) | CountDistinct.ByColumns("user", "page", **x)
    ),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", STRICT_PIPELINES)
def test_strict_fails_the_job_before_any_result_is_emitted(name):
    pd.DataFrame(CASE_VARIANTS).to_csv("events.csv", index=False)
    build = STRICT_PIPELINES[name]
    assert len(Run(build).elements) == 2
    with pytest.raises(Exception, match=r"differ only in letter case.*strict"):
        Run(lambda p: build(p, strict=True) | beam.Map(lambda _: Path("emitted").touch()))
    assert not Path("emitted").exists()


def test_strict_applies_to_a_stream():
    query = Query("user", "page", window="1m")
    elements = [TimestampedValue(event, 1_772_971_200) for event in CASE_VARIANTS]
    with pytest.raises(Exception, match=r"differ only in letter case.*strict"):
        run_stream(CountDistinct.ByQuery(query, strict=True), elements)


def test_a_misspelt_field_writes_no_result_file():
    by_query = CountDistinct.ByQuery(Query("usr"))
    with pytest.raises(Exception, match="no column 'usr'"):
        Run(lambda p: emit(p, CASE_VARIANTS) | by_query | WriteResults("out.csv"))
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize(
    "create",
    [
        CutoffCombineFn,
        CountDistinct.PerKey,
        CountDistinct.Globally,
        lambda **x: CountDistinct.ByColumns("user", **x),
        lambda **x: CountDistinct.ByQuery(Query("user", **x)),
    ],
)
def test_error_may_be_a_percentage(create):
    assert create(error="1%").display_data() == create(error=0.01).display_data()
    assert create(error="1%").display_data() != create().display_data()
    with pytest.raises(ValueError, match=r"error=.*'one'"):
        create(error="one")


@pytest.mark.extended
def test_a_row_whose_window_expires_before_its_timestamp_fails_a_stream():
    def run(allowed_lateness):
        transform = CountDistinct.ByColumns(
            "user", time="ts", window=FixedWindows(60), allowed_lateness=allowed_lateness
        )
        events = [TimestampedValue({"user": "ann", "ts": 59}, 70)]
        return run_stream(transform, events).get_estimates()

    assert run(allowed_lateness=11) == [((0, 60), (), 1)]
    with pytest.raises(Exception, match="window expires before its element's timestamp"):
        run(allowed_lateness=10)


def test_a_stream_fails_at_its_first_element_if_a_name_is_one_letter_off():
    query = Query("user_d", window="1m")
    with pytest.raises(Exception, match="no column 'user_d'"):
        run_stream(CountDistinct.ByQuery(query), [TimestampedValue({"user_id": "ann"}, 1)])


def test_a_streams_schema_is_checked_at_construction():
    events = beam.Pipeline() | TestStream() | beam.Map(lambda name: beam.Row(user=str(name)))
    with pytest.raises(ValueError, match="no column 'visitor'; the columns are: user"):
        _ = events | CountDistinct.ByQuery(Query("visitor", window="1m"))


@pytest.mark.parametrize(
    "create_sink", [lambda: WriteResults("out.csv"), lambda: WriteToDatabase("sqlite:///a.db", "t")]
)
def test_two_sinks_may_not_remove_each_others_rows(create_sink):
    rows = emit(beam.Pipeline("FnApiRunner"), CASE_VARIANTS) | CountDistinct.ByQuery(BY_PAGE)
    _ = rows | "First" >> create_sink()
    with pytest.raises(ValueError, match=r"two sinks of this pipeline.*beam.Flatten"):
        _ = rows | "Second" >> create_sink()


@pytest.mark.extended
def test_flattened_rows_share_one_sink():
    with beam.Pipeline("FnApiRunner") as pipeline:
        branches = [
            pipeline
            | f"{user}" >> beam.Create([event])
            | f"{user} rows" >> CountDistinct.ByQuery(BY_PAGE)
            for user, event in enumerate(CASE_VARIANTS)
        ]
        _ = branches | beam.Flatten() | WriteResults("out.csv")
    assert sorted(pd.concat(map(pd.read_csv, Path().glob("out*")))["page"]) == ["Home", "home"]


@pytest.mark.extended
def test_rows_that_were_cut_are_not_merged():
    top = CountDistinct.ByQuery(Query("user", "page", top=1, keep_sketch=True))
    with pytest.raises(Exception, match="the rows are partial"):
        Run(lambda p: emit(p, CASE_VARIANTS) | top | MergeSketches.Globally())


@pytest.mark.parametrize(
    "path",
    ["mysql://me:hunter2@127.0.0.1:1/db", "jdbc:postgresql://127.0.0.1:1/db?password=hunter2"],
)
def test_an_error_hides_the_password_in_a_path(path):
    with pytest.raises(ValueError, match=r"\*\*\*") as raised:
        count(path, BY_PAGE)
    assert "hunter2" not in "".join(traceback.format_exception(raised.value, limit=0))
