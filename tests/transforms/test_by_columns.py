import datetime as dt
import gc
import random
import tracemalloc
from collections import defaultdict
from decimal import Decimal
from http import HTTPStatus
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.metrics import Metrics
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.trigger import AccumulationMode, AfterCount, AfterWatermark
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import CalendarWindows, CountDistinct, Query, count
from cvm_beam.engine.sketch_table import SketchTable
from tests.marks import exhaustive, slow
from tests.sketch.strategies import build_sketch
from tests.transforms.running import Run, apply_all, emit_bundles, emit_timestamped


def run_count(elements, *args, **options):
    return Run(lambda p: emit_bundles(p, [elements]) | CountDistinct.ByColumns(*args, **options))


def compute_expected_sketches(rows, window, **options):
    """The reference: Beam assigns and merges windows, and each one gets a plain Sketch."""

    def build(p):
        pairs = emit_timestamped(p, [(((row["k"],), row["v"]), row["t"]) for row in rows])
        groups = pairs | beam.WindowInto(window) | beam.GroupByKey()
        return groups | beam.MapTuple(
            lambda key, values: (key, build_sketch(values, **options).to_bytes())
        )

    return sorted(((span, key, data) for span, (key, data) in Run(build).windowed), key=repr)


class Shifted(FixedWindows):
    def assign(self, context):
        return super().assign(WindowFn.AssignContext(context.timestamp + 3))


windows = st.one_of(
    st.builds(FixedWindows, st.integers(1, 50), st.integers(0, 7)),
    st.builds(SlidingWindows, st.integers(1, 24), st.integers(1, 12), st.integers(0, 7)),
    st.builds(SlidingWindows, st.just(2.5), st.just(0.75)),
    st.builds(Sessions, st.integers(1, 6)),
)


def create_events(seed, rows, time_range):
    rng = random.Random(seed)
    return [
        {
            "k": rng.choice(["a", "b", None]),
            "v": rng.choice([None, *range(90)]),
            "t": rng.randrange(-time_range, time_range) / 2,
        }
        for _ in range(rows)
    ]


@pytest.mark.exhaustive
@settings(max_examples=25)
@given(
    windows,
    st.builds(
        create_events, st.integers(), st.sampled_from([3, 60, 500]), st.sampled_from([8, 200])
    ),
    st.booleans(),
)
def test_windows_equal_beams_own_to_the_byte(window, rows, keep_values):
    table = pa.Table.from_pylist(rows)
    elements = [table[:20], *table[20:].to_batches(150), *rows[:5]]
    run = run_count(
        elements, "v", "k", "t", window, size=20, keep_sketch=True, keep_values=keep_values
    )
    assert run.get_sketches() == compute_expected_sketches(
        rows, window, size=20, keep_values=keep_values
    )


@pytest.mark.parametrize(
    "window",
    [SlidingWindows(12, 4), Sessions(2), exhaustive(CalendarWindows("day", "Asia/Kathmandu"))],
)
def test_draining_a_full_table_changes_nothing(window, monkeypatch):
    monkeypatch.setattr(SketchTable, "is_full", True)
    rows = create_events(1, 120, 400_000 if isinstance(window, CalendarWindows) else 60)
    batches = pa.Table.from_pylist(rows).to_batches(50)
    run = run_count(batches, "v", "k", "t", window, size=8, keep_sketch=True)
    assert run.get_sketches() == compute_expected_sketches(rows, window, size=8)


def test_a_custom_window_fn_assigns_the_rows():
    run = run_count([pa.table({"v": [1, 2], "t": [6, 8]})], "v", time="t", window=Shifted(10))
    assert sorted(run.get_estimates()) == [((0, 10), (), 1), ((10, 20), (), 1)]


@pytest.mark.exhaustive
@pytest.mark.parametrize("algorithm", ["dond", slow("dond-prime")])
def test_many_batches_with_a_key_that_comes_late(algorithm):
    rng = np.random.default_rng(0)
    users, key = rng.integers(0, 200_000, 400_000), rng.integers(0, 3, 400_000)
    key[-2:] = 9
    run = run_count(
        [pa.table({"u": users, "k": key})], "u", "k", algorithm=algorithm, keep_sketch=True
    )
    assert run.get_sketches() == [
        (None, (k,), build_sketch(users[key == k], algorithm=algorithm).to_bytes())
        for k in (0, 1, 2, 9)
    ]
    assert (run.get_counter("values_seen"), run.get_counter("nulls_skipped")) == (400_000, 0)


DAY = dt.date(2026, 1, 2)


KEY_COLUMNS = [
    pa.array(["a", None, "a"], pa.string_view()),
    pa.array(["a", None, "a"]).dictionary_encode(),
    pa.DictionaryArray.from_arrays([2, 0, 1], ["b", "a", "a", "unused"]),
    pa.array([-128, 127, -128], pa.int8()),
    pa.array([-(2**63), 2**63 - 1, 0]),
    pa.array([2**64 - 1, None, 0], pa.uint64()),
    pa.array([True, False, True]),
    pa.array([0.0, -0.0, 1.5]),
    pa.array([DAY, None, DAY]),
    pa.array([Decimal("1.10"), Decimal("2"), Decimal("1.1")]),
    pa.array([b"\xff", b"a", b"a"]),
    pa.nulls(3),
]


def test_keys_of_any_type():
    expected, elements = defaultdict(int), []
    for index, column in enumerate(KEY_COLUMNS):
        for item in column.to_pylist():
            expected[item, index] += 1
        table = pa.table({"v": [1, 2, 3], "k": column, "index": [index] * 3})
        elements += [table, *table.to_pylist()]
    run = run_count(elements, "v", ["k", "index"])
    assert {key: c.estimate for key, c in run.elements} == expected
    assert len(run.elements) == len(expected)


def test_a_column_may_be_both_value_and_key_in_any_letter_case():
    rows = [{"Day": DAY}, {"Day": DAY}]
    run = run_count([*rows, pa.Table.from_pylist(rows)], "day", "day", keep_sketch=True)
    assert run.get_sketches() == [(None, (DAY,), build_sketch([DAY]).to_bytes())]


@pytest.mark.extended
def test_a_key_that_pandas_turned_to_floats_is_the_same_key():
    bundles = [
        [pa.table({"v": ["a"], "k": [1]})],
        [pa.table({"v": ["b", "c"], "k": [1.0, np.nan]})],
    ]
    run = Run(lambda p: emit_bundles(p, bundles) | CountDistinct.ByColumns("v", "k"))
    assert run.get_estimates() == [(None, (1,), 2), (None, (None,), 1)]


class Visit(NamedTuple):
    user: str
    page: str


def test_several_value_columns_count_as_tuples():
    forms = [dict, beam.Row, Visit, lambda **row: pa.Table.from_pylist([row])]
    rows = [("ab", "c"), ("a", "bc"), ("ab", "c"), (None, "c")]
    elements = [form(user=user, page=page) for form in forms for user, page in rows]
    run = run_count(elements, ["user", "page"], keep_values=True)
    assert run.get_sketches() == [(None, (), build_sketch(rows[:3], keep_values=True).to_bytes())]
    assert (run.get_counter("values_seen"), run.get_counter("nulls_skipped")) == (12, 4)


def test_dotted_paths():
    rows = [
        {"user": {"id": 1}, "a.b": "x"},
        {"user": None, "a.b": "x"},
        {"user": {"id": 2}, "a.b": "x"},
    ]
    run = run_count([*rows, pa.Table.from_pylist(rows)], "user.id", "a.b")
    assert (run.get_estimates(), run.get_counter("values_seen")) == ([(None, ("x",), 2)], 4)


def test_times_or_windows_may_come_from_upstream():
    rows = [({"v": "a", "t": 25}, 1), ({"v": "b", "t": 26}, 11)]
    by_stamp = Run(
        lambda p: emit_timestamped(p, rows) | CountDistinct.ByColumns("v", window=FixedWindows(10))
    )
    assert by_stamp.get_estimates() == [((0, 10), (), 1), ((10, 20), (), 1)]
    by_column = Run(
        lambda p: (
            emit_timestamped(p, rows)
            | beam.WindowInto(FixedWindows(10))
            | CountDistinct.ByColumns("v", time="t")
        )
    )
    assert by_column.get_estimates() == [((20, 30), (), 2)]


def test_its_own_trigger_takes_late_rows():
    stream = (
        TestStream()
        .add_elements([{"v": "a", "t": 1}, {"v": "b", "t": 2}])
        .advance_watermark_to(20)
        .add_elements([{"v": "b", "t": 3}, {"v": "c", "t": 4}])
        .advance_watermark_to_infinity()
    )
    transform = CountDistinct.ByColumns(
        "v",
        time="t",
        window=FixedWindows(10),
        trigger=AfterWatermark(late=AfterCount(1)),
        accumulation_mode=AccumulationMode.ACCUMULATING,
        allowed_lateness=60,
    )
    run = Run(lambda p: p | stream | transform, "BundleBasedDirectRunner", streaming=True)
    assert [c.estimate for _, c in run.elements] == [2, 3]


INSTANT = dt.datetime(2026, 1, 2, tzinfo=dt.UTC)


def test_every_form_of_a_time():
    forms = [
        INSTANT,
        INSTANT.replace(tzinfo=None),
        DAY,
        1767312000,
        1767312000.0,
        "2026-01-02T01:00:00+01:00",
    ]
    columns = [pa.array([form]) for form in forms]
    columns += [pa.array([INSTANT], pa.timestamp(unit, "Asia/Tokyo")) for unit in ("s", "ms", "ns")]
    tables = [pa.table({"v": [-1 - index], "t": column}) for index, column in enumerate(columns)]
    times = [*forms, Timestamp(1767312000), np.datetime64("2026-01-02")]
    elements = tables + [{"v": index, "t": time} for index, time in enumerate(times)]
    run = run_count(elements, "v", time="t", window=FixedWindows(1))
    assert run.get_estimates() == [((1767312000, 1767312001), (), len(elements))]


def test_a_date_is_in_its_own_local_month():
    dates = [dt.date(2026, 3, 1), "2026-03-01"]
    elements = [{"v": index, "t": each} for index, each in enumerate(dates)]
    elements += [pa.table({"v": [2 + index], "t": [each]}) for index, each in enumerate(dates)]
    elements += [{"v": 4, "t": "2026-03-01T00:00:00Z"}]
    run = run_count(elements, "v", time="t", window=CalendarWindows("month", "America/New_York"))
    months = {
        dt.datetime.fromtimestamp(span[0], dt.UTC).month: n for span, _, n in run.get_estimates()
    }
    assert months == {2: 1, 3: 4}


@pytest.mark.parametrize(
    ("row", "cause", "as_table"),
    [
        ({"user": 1, "t": 1}, "no column 'v'; the columns are: user, t", False),
        ({"user": 1, "t": 1}, "no column 'v'; the columns are: user, t", True),
        ({"v": 1, "t": None}, "no time in 't'", False),
        ({"v": 1, "t": float("nan")}, "no time in 't'", True),
        ({"v": 1, "t": 1767312000000}, "read as seconds", True),
        ({"v": 1, "t": "soon"}, "cannot read a time", False),
    ],
)
def test_a_missing_column_or_bad_time_fails_the_job(row, cause, as_table):
    with pytest.raises(Exception, match=cause):
        run_count(
            [pa.Table.from_pylist([row]) if as_table else row],
            "v",
            time="t",
            window=FixedWindows(1),
        )


def test_windows_need_times():
    with pytest.raises(Exception, match="pass time="):
        run_count([{"v": 1}], "v", window=FixedWindows(1))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"value": []}, "at least one"),
        ({"value": "user", "by": [1]}, "by must be"),
        ({"value": "user", "time": "page"}, "window="),
        ({"value": "user", "window": 3600}, "WindowFn"),
        ({"value": "user", "allowed_lateness": 5}, "window="),
        ({"value": "user", "size": -1}, "size"),
    ],
)
def test_bad_arguments_fail_before_the_pipeline_runs(arguments, cause):
    visits = beam.Pipeline("FnApiRunner") | beam.Create([Visit("a", "b")]).with_output_types(Visit)
    with pytest.raises((ValueError, TypeError), match=cause):
        visits | CountDistinct.ByColumns(**arguments)


@pytest.mark.extended
@pytest.mark.parametrize("windows", [exhaustive({}), {"time": "t", "window": FixedWindows(60)}])
def test_no_table_is_held_while_the_next_is_read(windows):
    def create_tables(_):
        for _ in range(3):
            yield pa.table(
                {"v": pa.repeat(1, 10**6), "t": pa.repeat(dt.datetime(2026, 1, 1), 10**6)}
            )

    def record_allocation(table):
        Metrics.counter("cvm_beam", "held").inc(pa.total_allocated_bytes() // table.nbytes)
        return table

    def measure_allocation(transform):
        gc.collect()
        read = beam.FlatMap(create_tables) | beam.Map(record_allocation)
        return Run(lambda p: p | beam.Impulse() | read | transform).get_counter("held")

    assert (
        measure_allocation(CountDistinct.ByColumns("v", **windows))
        == measure_allocation(beam.Map(len))
        >= 3
    )


COLUMNS = {"user": [1, 2, 3, 3], "page": ["a", "a", "b", "b"]}


@pytest.mark.extended
def test_frames_and_dicts_of_columns():
    batches = [
        COLUMNS,
        {name: np.array(column) for name, column in COLUMNS.items()},
        pd.DataFrame(COLUMNS),
        pd.DataFrame({**COLUMNS, "user": [1, "x", 2**70, 2**70]}).set_index("page"),
        pl.DataFrame(COLUMNS),
    ]
    transforms = {
        "columns": CountDistinct.ByColumns("user", "page") | beam.Values(),
        "query": CountDistinct.ByQuery(Query("user", "page")),
    }
    run = Run(lambda p: apply_all(emit_bundles(p, [batches]), transforms))
    estimates = sorted((name, count.estimate) for name, count in run.elements)
    assert estimates == [("columns", 2), ("columns", 3), ("query", 2), ("query", 3)]
    assert run.get_counter("values_seen") == 2 * 4 * len(batches)


@pytest.mark.parametrize("ambiguous", [{"user": [1, 2]}, {"user": [1, 2], "page": ["a"]}])
def test_a_dict_that_may_be_columns_or_a_row_is_refused(ambiguous):
    with pytest.raises(Exception, match="columns or one row"):
        run_count([ambiguous], "user")


@pytest.mark.parametrize("by_query", [False, True])
def test_a_row_that_is_mutated_later_counts_as_emitted(by_query):
    def emit_mutated_row(_):
        row = {"id": {"n": None}, "key": [None], "other": 0}
        for n in range(100):
            row["id"]["n"], row["key"][0] = n, n % 2
            yield row

    query = CountDistinct.ByQuery(Query("id.n", "key[]"))
    transform = query if by_query else CountDistinct.ByColumns("id", "key") | beam.Values()
    run = Run(lambda p: p | beam.Impulse() | beam.FlatMap(emit_mutated_row) | transform)
    assert [each.estimate for each in run.elements] == [50, 50]


@pytest.mark.parametrize("bundles", [1, exhaustive(4)])
def test_equal_keys_of_different_types_do_not_depend_on_the_bundles(bundles):
    rows = [{"k": k, "v": v} for v, k in enumerate([1, 1.0, True, HTTPStatus.OK, 200, "1", b"1"])]
    split = [rows[index::bundles] for index in range(bundles)]
    run = Run(lambda p: emit_bundles(p, split) | CountDistinct.ByColumns("v", "k"))
    assert sorted((type(k).__name__, k, result.estimate) for (k,), result in run.elements) == [
        ("HTTPStatus", 200, 1),
        ("bool", True, 1),
        ("bytes", b"1", 1),
        ("int", 1, 2),
        ("int", 200, 1),
        ("str", "1", 1),
    ]


@pytest.mark.extended
@pytest.mark.parametrize(
    "transform",
    [
        exhaustive(CountDistinct.ByColumns("id")),
        exhaustive(CountDistinct.ByColumns("body", size=16)),
        CountDistinct.ByQuery(Query("body", size=16)),
    ],
    ids=["a short id", "the body", "ByQuery"],
)
def test_large_rows_are_buffered_by_size(transform):
    def emit_documents(_):
        tracemalloc.start()
        try:
            for n in range(600):
                yield {"id": n, "body": f"x{n:03}" * 25_000}
            Metrics.counter("cvm_beam", "peak").inc(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()

    count(pa.table({"body": ["x000"]}), Query("body"))  # Kernels must not load under tracemalloc.
    run = Run(lambda p: p | beam.Impulse() | beam.FlatMap(emit_documents) | transform)
    assert 0 < run.get_counter("peak") < 40e6


def test_a_window_fn_that_reads_its_element_is_refused():
    with pytest.raises(Exception, match="WindowInto first"):
        run_count([{"v": 1, "t": 1}], "v", time="t", window=ByElement(10))


class ByElement(FixedWindows):
    def assign(self, context):
        return super().assign(WindowFn.AssignContext(Timestamp(context.element or 0)))
