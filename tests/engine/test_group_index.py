"""The engine's building blocks, each against plain Python."""

import threading

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvm_beam.engine import keys
from cvm_beam.engine.group_index import GroupIndex, find_rows, group_rows
from cvm_beam.engine.ordering import compute_sort_order, sort_table
from cvm_beam.sketch.threads import run_in_threads

labels = st.tuples(st.integers(-2, 2), st.sampled_from([None, b"", b"a"]), st.integers(0, 1))


@pytest.mark.extended
@given(st.lists(labels, min_size=1), st.lists(labels, min_size=1, unique=True))
def test_rows_are_found_among_the_known_ones(rows, known):
    def to_columns(given):
        first, second, third = zip(*given, strict=True)
        return [np.array(first), pa.array(second, keys.LABEL), np.array(third)]

    found = find_rows(to_columns(rows), to_columns(known)).tolist()
    assert found == [known.index(row) if row in known else -1 for row in rows]


numbers = st.sampled_from([0, 1, 400, 100_000, 2**40, -(2**63), 2**63 - 1])


@given(st.lists(st.tuples(numbers, numbers, numbers), min_size=1))
def test_rows_of_numbers_share_a_group_exactly_if_they_are_equal(rows):
    groups, examples = group_rows([np.array(x) for x in zip(*rows, strict=True)])
    assert [rows[examples[group]] for group in groups] == rows
    assert len(examples) == len(set(rows))


@given(
    st.lists(st.none() | st.text("aé\0", max_size=3), min_size=2),
    st.sampled_from([pa.string(), pa.large_string(), pa.string_view()]),
    st.booleans(),
)
def test_rows_of_text_share_a_group_exactly_if_they_are_equal(texts, kind, is_coded):
    column = (
        pa.array(texts, pa.string()).dictionary_encode() if is_coded else pa.array(texts, kind)
    )[1:]
    groups, examples = group_rows([column])
    assert [texts[1 + examples[group]] for group in groups] == texts[1:]
    assert len(examples) == len(set(texts[1:]))


@pytest.mark.extended
@given(st.lists(st.lists(labels, min_size=1), min_size=1, max_size=5))
def test_a_group_index_keeps_its_indexes_across_batches(batches):
    index, assigned = GroupIndex(), []
    for batch in batches:
        first, second, third = zip(*batch, strict=True)
        assigned += index.add(
            [np.array(first), pa.array(second, keys.LABEL), np.array(third)]
        ).tolist()
    distinct = list(zip(*(column.tolist() for column in index.get_columns()), strict=True))
    assert [distinct[group] for group in assigned] == [row for batch in batches for row in batch]
    assert len(distinct) == len(set(distinct))


def test_keys_with_equal_hashes_get_distinct_groups(monkeypatch):
    def hash_constant(column, seed):
        return np.zeros(len(column), np.uint64)

    monkeypatch.setattr("cvm_beam.engine.group_index.hash_column", hash_constant)
    texts = [str(number) for number in range(300)]
    assert group_rows([pa.array(texts * 2)]).groups.tolist() == list(range(300)) * 2


texts = st.none() | st.builds(
    str.__add__, st.sampled_from(["/", "/a/long/path"]), st.text("aé\0", max_size=3)
)


@pytest.mark.extended
@given(st.lists(st.tuples(texts, st.integers(0, 1))))
def test_rows_sort_by_code_point_with_nulls_last(rows):
    table = pa.Table.from_pylist(
        [{"a": a, "b": b} for a, b in rows], pa.schema({"a": pa.string(), "b": pa.int64()})
    )
    expected = sorted(range(len(rows)), key=lambda row: (rows[row][0] is None, *rows[row]))
    assert compute_sort_order(table.columns).tolist() == expected


def test_ties_are_sorted_across_task_boundaries():
    rng = np.random.default_rng(0)
    times = pa.array(rng.integers(0, 30_000, 100_000), pa.timestamp("us"))
    table = pa.table({"time": times, "level": rng.integers(0, 3, 100_000), "row": range(100_000)})
    sort_keys = [("time", "ascending"), ("level", "descending")]
    assert sort_table(table, sort_keys) == table.sort_by(sort_keys)


@given(st.integers(0, 20), st.integers(1, 5))
def test_threads_take_every_item_once(tasks, threads):
    taken = [[] for _ in range(threads)]
    run_in_threads(range(tasks), lambda n: [2 * n, 2 * n + 1], [each.append for each in taken])
    assert sorted(item for each in taken for item in each) == list(range(2 * tasks))


def test_the_earliest_failure_is_raised_although_a_later_one_came_first():
    later_failed = threading.Event()

    def read(task):
        if task == 2:
            later_failed.set()
        assert later_failed.wait(60)
        if task:
            raise ValueError(f"task {task}")
        return []

    with pytest.raises(ValueError, match="task 1"):
        run_in_threads(range(4), read, [print, print])
