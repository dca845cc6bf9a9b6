"""Filters, measures, totals and running counts, by each route through the shuffle."""

import functools
import itertools
from collections import defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream

from cvm_beam import CountDistinct, Query
from cvm_beam.windows.iso_format import format_iso
from tests.marks import exhaustive
from tests.sketch.strategies import build_sketch
from tests.transforms.running import Run, emit_bundles

RNG = np.random.default_rng(0)
EVENTS = pa.table(
    {
        "user": RNG.integers(0, 900, 3000).astype(str),
        "item": RNG.integers(0, 9, 3000).astype(str),
        "country": RNG.choice(np.array(["de", "fr", None]), 3000, p=[0.9, 0.05, 0.05]),
        "shop": RNG.choice(["a", "b"], 3000),
        "price": RNG.integers(0, 100, 3000),
        "ts": pa.array(RNG.integers(0, 100, 3000), pa.timestamp("s", "UTC")),
    }
)
MEASURES = {"users": "user", "buyers": "user where price > 97", "items": "item"}
QUERY_FIELDS = {
    "measures": MEASURES,
    "by": ["country", "shop"],
    "where": "price >= 5",
    "totals": True,
}
CUMULATIVE_FIELDS = {"time": "ts", "window": "60s", "every": "30s", "cumulative": True}


@functools.cache
def compute_expected_ids():
    expected = defaultdict(set)
    for row, level in itertools.product(EVENTS.to_pylist(), range(3)):
        second = int(row["ts"].timestamp())
        start, key = second // 60 * 60, (*(row["country"], row["shop"])[:level], None, None)[:2]
        for end in range(second // 30 * 30 + 30, start + 61, 30) if row["price"] >= 5 else ():
            identity = (format_iso(start * 10**6), format_iso(end * 10**6), *key, level)
            expected[*identity, "users"].add(row["user"])
            expected[*identity, "buyers"].update([row["user"]] * (row["price"] > 97))
            expected[*identity, "items"].add(row["item"])
    return expected


def run_query(route, query):
    count = CountDistinct.ByQuery(query)
    tables = [EVENTS[:1000], EVENTS[1000:]]
    if route == "buckets":
        rows = Run(lambda p: emit_bundles(p, [[each] for each in tables]) | count).elements
    else:
        stream = TestStream().add_elements([0]).add_elements([1]).advance_watermark_to_infinity()
        read = beam.Map(lambda index: tables[index])
        run = Run(lambda p: p | stream | read | count, "BundleBasedDirectRunner", streaming=True)
        rows = run.elements
    by_identity = {
        (r.window_start, r.window_end, r.country, r.shop, r.level, r.measure): r for r in rows
    }
    assert len(by_identity) == len(rows)
    return by_identity


@pytest.mark.extended
@pytest.mark.parametrize(
    ("route", "options"),
    [
        ("buckets", {}),
        exhaustive("buckets", {"compact": True}),
        exhaustive("buckets", {"keep_values": True}),
        ("keys", {}),
        exhaustive("keys", {"compact": True}),
    ],
    ids=str,
)
def test_every_row_has_the_sketch_of_its_own_ids(route, options):
    query = Query(**QUERY_FIELDS, **CUMULATIVE_FIELDS, size=128, keep_sketch=True, **options)
    rows = run_query(route, query)
    assert {identity: row.sketch for identity, row in rows.items()} == {
        identity: build_sketch(list(ids), size=128, **options).to_bytes()
        for identity, ids in compute_expected_ids().items()
    }


@pytest.mark.extended
@pytest.mark.parametrize("scores", ["hash", exhaustive("random")])
def test_true_counts_follow_the_measures_and_totals(scores):
    rows = run_query(
        "buckets", Query(**QUERY_FIELDS, **CUMULATIVE_FIELDS, exact=True, scores=scores)
    )
    assert {identity: (row.estimate, row.true_count) for identity, row in rows.items()} == {
        identity: (len(ids), len(ids)) for identity, ids in compute_expected_ids().items()
    }


@pytest.mark.extended
def test_an_event_is_hashed_once_for_each_counted_column():
    count = CountDistinct.ByQuery(Query(**QUERY_FIELDS, **CUMULATIVE_FIELDS))
    run = Run(lambda p: p | beam.Create([EVENTS]) | count)
    assert run.get_counter("values_seen") == 2 * int((EVENTS["price"].to_numpy() >= 5).sum())


@pytest.mark.extended
def test_a_total_of_sessions_has_the_sessions_of_the_shorter_key():
    events = [{"u": n, "k": k, "t": t} for n, (k, t) in enumerate([("a", 0), ("b", 8), ("a", 16)])]
    query = Query(
        "u", "k", time="t", time_format="epoch-s", session_gap=10, totals=True, exact=True
    )
    rows = Run(lambda p: p | beam.Create(events) | CountDistinct.ByQuery(query)).elements
    assert sorted((row.level, row.estimate, row.true_count) for row in rows) == [
        (0, 3, 3),
        *[(1, 1, 1)] * 3,
    ]


@pytest.mark.extended
def test_a_condition_that_leaves_nothing_counts_0_where_there_are_no_groups():
    def get_estimates(**fields):
        count = CountDistinct.ByQuery(Query("user", where="price < 0", **fields))
        return [row.estimate for row in Run(lambda p: p | beam.Create([EVENTS]) | count).elements]

    assert get_estimates() == [0]
    assert get_estimates(by="shop") == []


def test_each_measure_and_total_says_what_its_native_ids_were():
    events = [{"u": 1, "k": "a"}, {"u": "x", "k": "b"}]
    measures = {"all": "u", "a": "u where k = 'a'"}
    query = Query(measures=measures, by="k", totals=True, ids="native", keep_sketch=True)
    rows = Run(lambda p: p | beam.Create(events) | CountDistinct.ByQuery(query)).elements
    assert {(row.k, row.measure): row.hashed_as for row in rows} == {
        ("a", "all"): "integer",
        ("a", "a"): "integer",
        ("b", "all"): "text",
        ("b", "a"): None,
        (None, "all"): "text+integer",
        (None, "a"): "integer",
    }
