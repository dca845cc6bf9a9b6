"""`counts_close_to` on the rows of a Query."""

from collections import namedtuple

import apache_beam as beam
import pytest
from apache_beam.testing.util import BeamAssertException, assert_that

from cvm_beam import CountDistinct, Query
from cvm_beam.testing import counts_close_to

EVENTS = [
    {"user": "a", "c": "FR", "ts": "2026-03-02T10:00Z"},
    {"user": "b", "c": "FR", "ts": "2026-03-03T10:00Z"},
    {"user": "a", "c": None, "ts": "2026-03-03T10:00Z"},
]
MONDAY, TUESDAY = "2026-03-02T00:00:00Z", "2026-03-03T00:00:00Z"
DAILY = {"time": "ts", "window": "day"}
CASES = [
    (Query("user"), 2),
    (Query("user", "c"), {"FR": 2, None: 1}),
    (Query("c", ["user", "c"]), {("a", "FR"): 1, ("b", "FR"): 1, ("a", None): 0}),
    (Query(measures={"users": "user", "places": "c"}), {"users": 2, "places": 1}),
    (Query("user", "c", **DAILY), [("FR", 1), ("FR", 1), (None, 1)]),
    (Query("user", **DAILY), {MONDAY: 1, TUESDAY: 2}),
    (Query("user", "c", **DAILY), {(MONDAY, "FR"): 1, (TUESDAY, "FR"): 1, (TUESDAY, None): 1}),
]


@pytest.mark.extended
@pytest.mark.parametrize("cases", [CASES[6:], pytest.param(CASES, marks=pytest.mark.exhaustive)])
def test_the_rows_of_queries_match(cases):
    with beam.Pipeline("FnApiRunner") as pipeline:
        events = pipeline | beam.Create(EVENTS)
        for n, (query, expected) in enumerate(cases):
            rows = events | f"Count {n}" >> CountDistinct.ByQuery(query)
            assert_that(rows, counts_close_to(expected), label=f"Match {n}")


Row = namedtuple("Row", "c estimate lower upper exact final")


@pytest.mark.parametrize("expected", [{"FR": 3}, {"DE": 2}, {}, 2])
def test_wrong_rows_do_not_match(expected):
    rows = [Row("FR", 1, 1, 1, True, False), Row("FR", 2, 2, 2, True, True)]
    counts_close_to({"FR": 2})(rows)
    with pytest.raises(BeamAssertException, match="key 'FR'"):
        counts_close_to(expected)(rows)
