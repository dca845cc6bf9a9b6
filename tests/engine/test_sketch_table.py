"""SketchTable keeps its contract: it equals CutoffCombineFn, however its input is split."""

import dataclasses
import random
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import CutoffCombineFn
from cvm_beam.engine.blocks import BlockFormat
from cvm_beam.engine.exact_count import ExactTable, get_row_identity
from cvm_beam.engine.shared_table import SharedTable, compute_results
from cvm_beam.engine.sketch_table import RowTimes, SketchTable
from cvm_beam.engine.spec import CountSpec, Limits, MeasureColumns
from cvm_beam.sketch.hashing.columns import hash_column
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.windows.axes import Steps
from cvm_beam.windows.kinds import Growing, Regular, SessionGap
from tests.marks import exhaustive
from tests.sketch.strategies import build_sketch, options

TINY = Limits(
    50, pending_bytes=1, table_bytes=1000, sharded_groups=1, max_window_hashes=50
)._replace(sampled_rows=1)
MEASURES = [MeasureColumns(("v",)), MeasureColumns(("v",), "m"), MeasureColumns(("v", "w"))]
SCHEMA = pa.schema(
    {"v": pa.string(), "w": pa.int64(), "m": pa.bool_(), "a": pa.string(), "b": pa.string()}
    | {"t": pa.timestamp("us")}
)


def create_spec(by=(), limits=None, **keywords):
    settings = validate_settings(keep_sketch=True, **keywords)
    return CountSpec(settings, [MeasureColumns(("v",))], by, limits=limits or Limits())


def draw_rows(seed, count):
    rng = random.Random(seed)
    return [
        {
            "v": rng.choice([None, *map(str, range(120))]),
            "w": rng.choice([None, 1, 2]),
            "m": rng.random() < 0.5,
            "a": rng.choice(["x", "y", None]),
            "b": rng.choice(["", "z"]),
            "t": rng.randrange(-40, 40),
        }
        for _ in range(count)
    ]


def get_slice_spans(windows, time, times_of_key):
    """By the definitions, and with none of the engine's slices."""
    match windows:
        case None:
            return [(0, 0)]
        case SessionGap(gap):
            start = end = time
            while earlier := [t for t in times_of_key if start - gap < t < start]:
                start = min(earlier)
            while later := [t for t in times_of_key if end < t < end + gap]:
                end = max(later)
            return [(start, end + gap)]
        case Growing(Steps(period), Steps(step)):
            start = time // period * period
            ends = {*range(start + step, start + period, step), start + period}
            return [(start, end) for end in ends if end > time]
        case Regular(Steps(step), length, period):
            size, every = step * length, step * period
            starts = range(time // every * every, time - size, -every)
            return [(start, start + size) for start in starts]


def group_values_by_result_row(rows, spec):
    found = defaultdict(list)
    for level in [0, 1, 2] if spec.totals else [2]:
        keys = [(*(row["a"], row["b"])[:level], None, None)[:2] for row in rows]
        times = defaultdict(set)
        for key, row in zip(keys, rows, strict=True):
            times[key].add(row["t"])
        for key, row in zip(keys, rows, strict=True):
            pair = None if None in (row["v"], row["w"]) else (row["v"], row["w"])
            for measure, value in enumerate([row["v"], row["v"] if row["m"] else None, pair]):
                for span in get_slice_spans(spec.windows, row["t"], times[key]):
                    found[
                        *span,
                        level,
                        measure,
                        *(None if item is None else item.encode() for item in key),
                    ].append(value)
    return found


def round_trip_block(groups, spec):
    block_format = BlockFormat(spec, event_times=isinstance(spec.windows, SessionGap))
    return block_format.decode([block_format.encode(groups)])


def collect_results(batches):
    found = {}
    for batch in batches:
        counts = zip(
            batch.estimate,
            batch.lower,
            batch.upper,
            batch.exact,
            batch.sketches.to_pylist(),
            strict=True,
        )
        rows = zip(*(column.tolist() for column in get_row_identity(batch)), strict=True)
        for row, count in zip(rows, counts, strict=True):
            assert found.setdefault(row, count) is count
    return found


windows = st.one_of(
    st.none(),
    st.builds(Regular.from_durations, st.integers(10, 40), st.integers(6, 30)),
    st.builds(Growing, st.just(Steps(40)), st.builds(Steps, st.integers(7, 40))),
    st.builds(SessionGap, st.integers(1, 6)),
)
variants = st.sampled_from([{}, {}, {"keep_values": True}])
sketch_options = st.builds(
    dict.__or__, options(["dond", "dond-prime"], (1, 5, 16)), variants
) | st.sampled_from(
    [{"size": 64, "compact": True}, {"size": 16, "algorithm": "dond-discrete", "bits": 8}]
)


@pytest.mark.extended
@settings(max_examples=20)
@given(
    st.builds(draw_rows, st.integers(), st.sampled_from([1, 12, 200])),
    windows,
    sketch_options,
    st.booleans(),
    st.sampled_from([TINY, Limits()]),
    st.randoms(use_true_random=True),
)
def test_tables_equal_the_combine_fn_byte_for_byte(rows, windows, keywords, totals, limits, rng):
    settings = validate_settings(keep_sketch=True, **keywords)
    spec = CountSpec(settings, MEASURES, ["a", "b"], "t", windows, totals, limits=limits)
    tables = [SketchTable(spec) for _ in range(4)]
    shared, exact = SharedTable(spec), ExactTable(spec)
    for start in range(0, len(rows), 60):
        batch = pa.Table.from_pylist(rows[start : start + 60], SCHEMA)
        for table in (*rng.sample(tables, rng.randint(1, 2)), shared, exact):
            table.add(batch)
    parts = [groups for table in tables if (groups := table.drain()) is not None]
    parts = [round_trip_block(x, spec) if rng.random() < 0.5 else x for x in (*parts, parts[0])]

    fn, expected = (
        CutoffCombineFn(keep_sketch=True, **keywords),
        group_values_by_result_row(rows, spec),
    )
    results = collect_results(batches := list(compute_results(parts, spec)))
    assert results == {row: fn.apply(values) for row, values in expected.items()}
    assert collect_results(shared.compute_results()) == results
    assert [count for counts in exact.count_batches(batches) for count in counts] == [
        len({*expected[row]} - {None}) for row in results
    ]


def generate_skewed_events(rows):
    rng = np.random.default_rng(0)
    pages = np.where(rng.random(rows) < 0.3, 0, rng.integers(1, rows, rows))
    return pa.table({"v": rng.integers(0, rows, rows), "page": pages.astype(str)})


@pytest.mark.extended
@pytest.mark.parametrize(
    "keywords", [{}, exhaustive({"compact": True}), exhaustive({"keep_values": True})], ids=str
)
def test_many_keys_and_one_frequent_key(keywords):
    events = generate_skewed_events(1 << 19)
    spec = create_spec(["page"], size=128, **keywords)
    spec = dataclasses.replace(spec, settings=spec.settings._replace(keep_sketch=False))
    first, second = SketchTable(spec), SketchTable(spec)
    first.add(events[:200_000])
    second.add(events[200_000:])
    parts = [first.drain(), round_trip_block(second.drain(), spec)]
    found = pa.concat_tables(
        pa.table({"page": counts.keys[0].cast(pa.string()), "n": counts.estimate})
        for counts in compute_results(parts, spec)
    )
    truth = events.group_by("page").aggregate([("v", "count_distinct")]).sort_by("page")
    found = found.sort_by("page")
    assert len(found) > 1 << 18 and found["page"] == truth["page"]
    assert (found["n"].to_numpy()[1:] == truth["v_count_distinct"].to_numpy()[1:]).all()
    hot = events["v"].to_numpy()[events["page"].to_numpy() == "0"]
    assert found["n"][0].as_py() == build_sketch(hot, size=128, **keywords).estimate()


@pytest.mark.parametrize("totals", [False, True])
@pytest.mark.parametrize("key_count", [5, 5000])
def test_threads_share_a_table_with_few_or_many_keys(key_count, totals):
    rng = np.random.default_rng(0)
    keys = rng.integers(0, key_count, 20_000).astype(str)
    events = pa.table({"v": rng.integers(0, 50, len(keys)), "k": keys})
    spec = dataclasses.replace(create_spec(["k"], Limits(sampled_rows=100)), totals=totals)
    shared, single = SharedTable(spec), SketchTable(spec)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(shared.add, (events[start : start + 500] for start in range(0, 20_000, 500))))
    single.add(events)
    expected = collect_results(compute_results([single.drain()], spec))
    assert collect_results(shared.compute_results()) == expected


def test_a_sharded_table_accepts_ids_that_arrow_cannot_reorder():
    table, ids = SharedTable(create_spec(["k"], Limits(sampled_rows=2))), pa.array(["a", "b"])
    for column in (ids, pa.RunEndEncodedArray.from_arrays([2], ["b"])):
        table.add(pa.table({"v": column, "k": ["x", "y"]}))
    results = collect_results(table.compute_results())
    assert {row[-1]: counts[0] for row, counts in results.items()} == {b"x": 2, b"y": 1}


@pytest.mark.parametrize(("integers_as_text", "expected"), [(True, 3), (False, 4)])
def test_exact_counts_compare_integer_batches_with_text_batches(integers_as_text, expected):
    spec = dataclasses.replace(create_spec(), integers_as_text=integers_as_text)
    table, exact = SharedTable(spec), ExactTable(spec)
    for ids in ([1, 2, None], ["2", "x"]):
        table.add(pa.table({"v": ids}))
        exact.add(pa.table({"v": ids}))
    (batch,) = table.compute_results()
    assert exact.count_batches([batch])[0].tolist() == batch.estimate.tolist() == [expected]


def test_table_memory_is_independent_of_row_count():
    table = SketchTable(create_spec(["k"], Limits(table_bytes=1 << 16), size=100))
    for start in range(0, 1_000_000, 50_000):
        table.add(pa.table({"v": np.arange(start, start + 50_000), "k": np.arange(50_000) % 2}))
        assert not table.is_full
    assert table.drain().hashes[0].lengths.tolist() == [101, 101]
    assert table.drain() is None


@pytest.mark.parametrize("groups", [256, 257, 65_536, 65_537])
def test_group_indexes_are_distinct_at_integer_width_boundaries(groups):
    table, numbers = SketchTable(create_spec()), np.arange(groups)[::-1].copy()
    table.add_rows({"v": pa.array(numbers)}, [], RowTimes(numbers))
    drained = table.drain()
    assert (drained.hashes[0].hashes == hash_column(drained.slices, 9001)).all()
    assert sorted(drained.slices) == list(range(groups))


@pytest.mark.parametrize("keep_values", [False, True])
def test_integer_and_dictionary_ids_count_as_their_text(keep_values):
    spec = dataclasses.replace(create_spec(keep_values=keep_values), integers_as_text=True)
    table, texts = SketchTable(spec), pa.array(["-7", "12", None, "x"])
    for ids in (pa.array([-7, None, 12], pa.int8()), texts, texts.dictionary_encode()):
        table.add(pa.table({"v": ids}))
    (counts,) = compute_results([table.drain()], spec)
    assert counts.sketches[0].as_py() == build_sketch(texts, keep_values=keep_values).to_bytes()
