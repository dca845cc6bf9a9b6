"""`having` and `top` keep the rows that DuckDB's HAVING and row_number() keep."""

import random

import apache_beam as beam
import duckdb
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import Sessions

from cvm_beam import CountDistinct, Query, count

RNG = random.Random(5)
EVENTS = pa.table(
    {
        "user": [RNG.randrange(12) for _ in range(400)],
        "site": [RNG.choice(["a", "b", "B", None]) for _ in range(400)],
        "page": [RNG.choice("pqrs") for _ in range(400)],
        "ts": [1_772_409_600 + RNG.randrange(3 * 3600) for _ in range(400)],
    }
)
FIELDS = {
    "by": ["site", "page"],
    "measures": {"every": "user", "low": "user where user < 6"},
    "totals": True,
    "time": "ts",
    "window": "1h",
    "having": "estimate >= 3 and page is distinct from 'q'",
    "top": 3,
}
OTHER_COUNT_OPTIONS = {"exact": True}, {"scores": "random"}


def get_expected_rows():
    database = duckdb.connect(config={"threads": 1})
    database.register("events", EVENTS)
    return database.sql(f"""
        select start, site, page, level, measure, estimate from (
            select ts // 3600 % 24 as start, site, page,
                   2 - grouping(site) - grouping(page) as level,
                   count(distinct user) as every, count(distinct user) filter (user < 6) as low
            from events group by start, rollup (site, page)
        ) unpivot (estimate for measure in (every, low))
        where {FIELDS["having"]}
        qualify row_number() over (
            partition by start, level, measure order by estimate desc, site, page
        ) <= 3
    """).fetchall()


def test_count_applies_result_filter():
    found = count(EVENTS, Query(**FIELDS)).to_pylist()
    names = "site", "page", "level", "measure", "estimate"
    actual = [(row["window_start"].hour, *(row[name] for name in names)) for row in found]
    assert sorted(actual, key=repr) == sorted(get_expected_rows(), key=repr) and len(actual) == 42


@pytest.mark.extended
@pytest.mark.parametrize(
    "more",
    [{}, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in OTHER_COUNT_OPTIONS)],
    ids=str,
)
def test_pipeline_applies_result_filter(more):
    with beam.Pipeline("FnApiRunner") as pipeline:
        tables = pipeline | beam.Create([EVENTS.slice(at, 100) for at in range(0, 400, 100)])
        rows = tables | CountDistinct.ByQuery(Query(**FIELDS, **more))
        cells = rows | beam.Map(
            lambda r: (int(r.window_start[11:13]), r.site, r.page, r.level, r.measure, r.estimate)
        )
        assert_that(cells, equal_to(get_expected_rows()))


@pytest.mark.extended
def test_a_stream_ranks_only_its_final_rows():
    def events(page, users):
        return [beam.window.TimestampedValue({"user": u, "page": page}, 1) for u in users]

    def assert_not_ranked(pages):
        assert {"a", "b"} <= set(pages)

    stream = Stream().add_elements(events("a", "x") + events("b", "xy"))
    stream = stream.advance_processing_time(5).advance_watermark_to(2)
    stream = stream.add_elements(events("c", "xyz")).advance_watermark_to_infinity()
    options = beam.options.pipeline_options.PipelineOptions(streaming=True)
    with beam.Pipeline("BundleBasedDirectRunner", options) as pipeline:
        query = Query("user", "page", window="1m", top=1)
        rows = pipeline | stream | CountDistinct.ByQuery(query, early="1s")
        early = (
            rows | "early" >> beam.Filter(lambda row: not row.final) | beam.Map(lambda r: r.page)
        )
        early |= "early window" >> beam.WindowInto(beam.window.GlobalWindows())
        assert_that(early, assert_not_ranked, label="check early rows")
        final = rows | beam.Filter(lambda row: row.final) | beam.Map(lambda r: (r.page, r.estimate))
        assert_that(final | beam.WindowInto(beam.window.GlobalWindows()), equal_to([("c", 3)]))


def test_invalid_arguments_are_rejected():
    for top in 0, "3", True:
        with pytest.raises(ValueError, match=r"\(top=\) must be a whole number"):
            Query("user", top=top)
    with pytest.raises(ValueError, match="each session has its own"):
        Query("user", top=1, session_gap="1m")
    with pytest.raises(ValueError, match="each session has its own"):
        elements = beam.Pipeline("FnApiRunner") | beam.Create([{}]) | beam.WindowInto(Sessions(1))
        elements | CountDistinct.ByQuery(Query("user", top=1))
    with pytest.raises(ValueError, match=r"no column 'user'; the columns are: page, estimate"):
        count("no such file", Query("user", "page", having="user > 1"))
