"""`MergeSketches` merges only the rows of one measure."""

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

from cvm_beam import MergeSketches, Query, count

EVENTS = pa.table({"user": ["ann", "bo"], "page": ["/a", "/b"]})
MEASURES = Query(measures={"users": "user", "pages": "page"}, keep_sketch=True)


def assert_merged_estimate(rows, expected):
    with beam.Pipeline("FnApiRunner") as pipeline:
        counts = pipeline | beam.Create(rows, reshuffle=False) | MergeSketches.Globally()
        assert_that(counts | beam.Map(lambda x: x.estimate), equal_to([expected]))


@pytest.mark.parametrize("dropped", [["measure"], ["measure_definition"]])
def test_rows_of_two_measures_are_refused(dropped):
    rows = count(EVENTS, MEASURES).drop_columns(dropped).to_pylist()
    with pytest.raises(Exception, match=r"one row counts the measure `pages?` and another `user"):
        assert_merged_estimate(rows, 4)


@pytest.mark.extended
def test_a_plain_count_merges_with_the_measure_of_its_definition():
    rows = [row for row in count(EVENTS, MEASURES).to_pylist() if row["measure"] == "users"]
    rows += count(pa.table({"user": ["bo", "cy"]}), Query("user", keep_sketch=True)).to_pylist()
    assert_merged_estimate(rows, 3)


def test_bare_sketches_of_two_measures_give_their_union():
    assert_merged_estimate(count(EVENTS, MEASURES)["sketch"].to_pylist(), 4)
