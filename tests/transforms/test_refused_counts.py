"""Merges that would count an id twice, and counts of ids with low hashes, raise."""

import pickle
import random
import uuid

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

from cvm_beam import CountDistinct, CutoffCombineFn, MergeSketches, Query, Sketch, count

IDS = list(range(100))
TEXT_IDS = list(map(str, IDS))


def create_sketch(values, **options):
    sketch = Sketch(**options)
    sketch.update(values)
    return sketch


def count_rows(values, **options):
    query = Query(value="user", keep_sketch=True, **options)
    return count(pa.table({"user": values}), query).to_pylist()


def assert_estimates(elements, transform, expected):
    with beam.Pipeline("FnApiRunner") as pipeline:
        counts = pipeline | beam.Create(elements, reshuffle=False) | transform
        assert_that(counts | beam.Map(lambda result: result.estimate), equal_to(expected))


@pytest.fixture(scope="module")
def low_hash_ids():
    values = [f"user-{index}" for index in range(20_000)]
    return create_sketch(values, size=1025, keep_values=True).sample()


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("other_ids", [IDS, pa.array(IDS), [uuid.UUID(int=1)]])
def test_text_ids_do_not_combine_with_other_ids(other_ids, compact):
    text, other = (
        Sketch.from_bytes(create_sketch(values, compact=compact).to_bytes())
        for values in ([*TEXT_IDS, None, float("nan")], other_ids)
    )
    for operation in (Sketch.merge, Sketch.__and__, Sketch.__sub__, Sketch.overlap):
        with pytest.raises(ValueError, match="text and another as integers"):
            operation(text, other)
    assert text.merge(other, disjoint=True).estimate() == 100 + len(other_ids)


def test_sketches_of_unknown_or_mixed_id_types_merge():
    integers = create_sketch(IDS)
    for other in (Sketch.from_theta(integers.to_theta()), create_sketch([*IDS, "a"]), Sketch()):
        assert integers.merge(other).estimate() == max(100, len(other))
        assert create_sketch(["a"]).merge(other).estimate() >= 1


@pytest.mark.parametrize(
    "transform",
    [CountDistinct.PerKey(keep_sketch=True), beam.CombinePerKey(CutoffCombineFn(keep_sketch=True))],
)
def test_the_sketches_of_a_pipeline_state_their_id_types(transform):
    pairs = [("text", x) for x in TEXT_IDS] + [("integer", x) for x in IDS]
    merge = transform | beam.Values() | MergeSketches.Globally()
    with pytest.raises(Exception, match="text and another as integers"):
        assert_estimates(pairs, merge, [])


@pytest.mark.extended
def test_rows_merge_only_under_compatible_id_rules():
    [changed], [unchanged] = count_rows(["1039.0"]), count_rows(["1039"])
    legacy = {**unchanged, "id_rule": None}
    assert_estimates([unchanged, legacy], MergeSketches.Globally(), [1])
    with pytest.raises(Exception, match="id rule 2"):
        assert_estimates([changed, *[unchanged] * 40, legacy], MergeSketches.Globally(), [])


@pytest.mark.extended
def test_a_sketch_that_was_never_kept_raises():
    with pytest.raises(Exception, match="keep_sketch"):
        assert_estimates([None, None], MergeSketches.Globally(), [])
    assert_estimates([None, create_sketch(IDS)], MergeSketches.Globally(), [100])


@pytest.mark.parametrize("options", [{}, {"compact": True}, {"keep_values": True}])
def test_low_hashes_raise_in_one_key_among_others(low_hash_ids, options):
    users = [*low_hash_ids, *map(str, range(30_000))]
    events = pa.table({"user": users, "page": ["a"] * len(low_hash_ids) + ["b"] * 30_000})
    with pytest.raises(ValueError, match="seed"):
        count(events, Query(value="user", by="page", size=1024, **options))
    with pytest.raises(ValueError, match="seed"):
        pickle.loads(pickle.dumps(create_sketch(low_hash_ids, size=1024, **options))).estimate()
    counts = count(events, Query(value="user", by="page", size=1024, seed=7, **options))
    assert counts["estimate"][0].as_py() == pytest.approx(1025, rel=0.15)


@pytest.mark.parametrize(
    "transform",
    [
        CountDistinct.Globally(size=1024),
        beam.CombineGlobally(CutoffCombineFn(size=1024)),
        beam.Map(lambda x: {"user": x}) | CountDistinct.ByQuery(Query(value="user", size=1024)),
    ],
)
def test_low_hashes_raise_in_a_pipeline(low_hash_ids, transform):
    with pytest.raises(Exception, match="private --seed"):
        assert_estimates(low_hash_ids, transform, [])


@pytest.mark.parametrize("algorithm", ["dond", "dond-prime"])
@pytest.mark.parametrize("size", [2, 8, 64])
def test_random_ids_never_raise(size, algorithm):
    generator = random.Random(size)
    pages = [page for page in range(1000) for _ in range(size + page % 5)]
    events = pa.table({"page": pages, "user": [generator.getrandbits(60) for _ in pages]})
    assert (
        len(count(events, Query(value="user", by="page", size=size, algorithm=algorithm))) == 1000
    )


def test_a_stored_sketch_accepts_more_values():
    stored = Sketch.from_bytes(create_sketch(range(50_000)).to_bytes())
    stored.add(1)
    assert stored.merge(create_sketch([2])).estimate() == pytest.approx(50_000, rel=0.1)


def test_keys_of_different_types_are_merged_separately():
    pairs = [(1, create_sketch(["a"])), (True, create_sketch(["b"]))]
    assert_estimates(pairs, MergeSketches.PerKey() | beam.Values(), [1, 1])
