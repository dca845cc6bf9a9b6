"""Names, paths and lists give the same rows from every source: docs/values.md."""

import itertools
import json
import random

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count

ORDERS = [
    {"user": "ann", "tags": ["a", "b"], "items": [{"id": 1, "in": [["x"], ["y"]]}, {"id": 2}]},
    {"user": "bob", "tags": [], "items": []},
    {"user": "cy", "tags": None, "items": [{"id": 3, "in": [[]]}]},
]


@pytest.fixture(params=["jsonl", "parquet", "table", "objects", "json text"])
def create_source(request, tmp_path):
    def create(records):
        if request.param == "objects":
            return pd.DataFrame(records, dtype=object)
        if request.param == "json text":
            encode = lambda x: json.dumps(x) if isinstance(x, list | dict) else x  # noqa: E731
            records = [{key: encode(value) for key, value in x.items()} for x in records]
        path = tmp_path / f"input.{request.param}"
        if request.param == "jsonl":
            path.write_text("\n".join(map(json.dumps, records)))
        elif request.param == "parquet":
            pq.write_table(pa.Table.from_pylist(records), path)
        return path if path.exists() else pa.Table.from_pylist(records)

    return create


def get_groups(source, *names, **keywords):
    """Returns the distinct rows of `names`."""
    table = count(source, Query(names[0], names), **keywords)
    return set(zip(*(table[name].to_pylist() for name in names), strict=True))


def test_names_in_one_list_share_an_item(create_source):
    groups = get_groups(create_source(ORDERS), "items[].id", "Items[].in[][]")
    assert groups == {("1", "x"), ("1", "y"), ("2", None), ("3", None)}


def test_separate_lists_give_every_pairing(create_source):
    generator = random.Random(1)

    def generate_list():
        return generator.choice([None, generator.choices("xyz", k=generator.randrange(4))])

    records = [{"u": f"u{n}", "a": generate_list(), "b": generate_list()} for n in range(60)]
    pairings = (itertools.product([x["u"]], x["a"] or [None], x["b"] or [None]) for x in records)
    assert get_groups(create_source(records), "u", "a[]", "b[]") == set(itertools.chain(*pairings))


def test_a_record_past_the_row_limit_is_a_bad_row(create_source):
    records, bad_rows = [{"a": [1], "b": [2]}, {"a": [3] * 4000, "b": [4] * 4000}], []
    groups = get_groups(create_source(records), "a[]", "b[]", on_bad_row=bad_rows.append)
    assert groups == {("1", "2")}
    assert [(row.line, "10,000,000" in row.cause) for row in bad_rows] == [(2, True)]


def test_a_bad_item_leaves_the_other_items(create_source):
    events = [{"user": "ann", "ts": "2010-01-31"}, {"user": "bob", "ts": None}]
    query, bad_rows = Query("rows[].user", time="rows[].ts", window="1d"), []
    source = create_source([{"rows": events}, {"rows": []}])
    assert count(source, query, on_bad_row=bad_rows.append)["estimate"].to_pylist() == [1]
    assert [row.cause for row in bad_rows] == ["the time is missing (in 1 of the record's 2 rows)"]


def test_keys_may_hold_dots_and_differ_in_letter_case(create_source):
    records = [{"Resource": {"k8s.pod": {"labels.app.Name": "shop"}}}]
    assert get_groups(create_source(records), "resource.k8s.pod.labels.app.name") == {("shop",)}


def test_a_path_reads_a_map():
    column = pa.array([{"a.b": "x"}, {}], pa.map_(pa.string(), pa.string()))
    assert get_groups(pa.table({"labels": column}), "labels.a.b") == {("x",), (None,)}


@pytest.mark.parametrize(
    ("name", "message"),
    [("tags", r"put \[\] after"), ("id", r"no column 'id'.*items\[\].id"), ("user.id", "user")],
)
def test_a_name_that_is_not_a_single_value_fails(name, message):
    with pytest.raises(ValueError, match=message):
        get_groups(pa.Table.from_pylist(ORDERS), name)


@pytest.mark.parametrize("other", [7, {"$numberInt": "7"}])
def test_a_path_that_meets_another_shape_is_a_bad_row(other):
    frame = pd.DataFrame({"id": [{"$numberLong": "8"}, other]})
    with pytest.raises(ValueError, match=r"row 2: the path .* coalesce"):
        get_groups(frame, "id.$numberLong")


def test_text_that_is_not_utf8_is_a_bad_row():
    column, bad_rows = pa.array([b"ann", b"\xff"]).view(pa.string()), []
    assert get_groups(pa.table({"id": column}), "id", on_bad_row=bad_rows.append) == {("ann",)}
    assert [row.cause for row in bad_rows] == ["the text in 'id' is not UTF-8"]


class ArrowStream:
    def __init__(self, table):
        self._table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self._table.__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "convert",
    [
        ArrowStream,
        ds.dataset,
        duckdb.from_arrow,
        pl.from_arrow,
        pl.LazyFrame,
        pa.Table.to_pandas,
        pa.Table.to_reader,
        lambda table: ds.dataset(table).scanner(),
    ],
)
def test_count_takes_frames_and_lazy_sources(convert):
    table = pa.table({"User": [1, 2, 2, 3], 'the "page"': list("aabb"), "unused": [0] * 4})
    result = count(convert(table), Query("user", 'the "page"'))
    assert result["estimate"].to_pylist() == [2, 2]
    with pytest.raises(ValueError, match="no column 'id'; the columns are: User"):
        count(convert(table), Query("id"))
