"""The state of a stream on Flink, against a plain Sketch of each key's users."""

import base64
import json
import random
from collections import defaultdict
from pathlib import Path

import pyarrow as pa
import pytest
from apache_beam.transforms.window import FixedWindows

from cvm_beam import Sketch
from cvm_beam.engine.keys import LABEL
from cvm_beam.engine.sketch_table import SketchTable
from cvm_beam.engine.spec import CountSpec, MeasureColumns
from cvm_beam.sketch.settings import validate_settings
from cvm_beam.transforms.state.bucket_parts import BucketParts, compute_buckets
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.state.keyed_counts import split_by_key
from tests.sketch.strategies import build_sketch

GOLDEN = Path(__file__).parent / "golden" / "buckets-v1.json"
MINUTES, DESCRIPTION = FixedWindows(60), {"value": "user", "by": "page"}
SMALL, COMPACT = {"size": 64}, {"size": 64, "compact": True}


class Job:
    def __init__(self, id_types=False, **options):
        settings = validate_settings(**options, keep_sketch=True)
        measure = MeasureColumns(("user",), id_types="id_types" if id_types else None)
        self.spec = CountSpec(settings, [measure], ["page"])
        self.parts = BucketParts(self.spec, MINUTES, DESCRIPTION)

    def write(self, events, by_key=False):
        """(bucket, part) for a bundle. `by_key` goes through what version 2 saved."""
        table = SketchTable(self.spec)
        pages, users = zip(*events, strict=True)
        table.add(pa.table({"page": pages, "user": users, "id_types": [1] * len(users)}))
        if not by_key:
            return list(self.parts.encode_groups(table.drain()))
        partials = split_by_key(table.drain(), StateHeader(self.spec.options, MINUTES, DESCRIPTION))
        return [each for _, key, data in partials for each in self.parts.encode_key(key, [data])]

    def compute_sketches(self, written, changed=None):
        """By page. Each bucket is merged in two steps, as it is in a stream."""
        found = {}
        for bucket in {bucket for bucket, _ in changed or written}:
            first, *rest = [part for each, part in written if each == bucket]
            merged = self.parts.merge_parts([*self.parts.merge_parts([first]), *rest])
            only = changed and [part for each, part in changed if each == bucket]
            for counts in self.parts.count_parts(merged, (0, 0), only):
                pages = counts.keys[0].cast(pa.large_string()).to_pylist()
                assert not found.keys() & pages
                found |= zip(
                    pages, map(Sketch.from_bytes, counts.sketches.to_pylist()), strict=True
                )
        return found


def create_events(seed, pages=6):
    """One page has hundreds of users, and the others have a few."""
    generator, names = random.Random(seed), [None, "", "é", *map(str, range(pages))]
    rare = [(generator.choice(names), f"u{generator.randrange(9)}") for _ in range(2 * pages)]
    return rare + [("home", f"u{generator.randrange(900)}") for _ in range(600)]


def compute_expected_sketches(events, **options):
    users = defaultdict(list)
    for page, user in events:
        users[page].append(user)
    return {page: build_sketch(each, **options) for page, each in users.items()}


@pytest.mark.parametrize("by_key", [False, True], ids=["in blocks", "by key"])
@pytest.mark.parametrize(
    ("before", "after"),
    [(SMALL, SMALL), (COMPACT, COMPACT), ({}, SMALL), (SMALL, COMPACT), ({"id_types": True}, {})],
)
def test_state_of_an_earlier_job_merges_with_new_input(before, after, by_key):
    old, new, job = create_events(1), create_events(2), Job(**after)
    saved, added = Job(**before).write(old, by_key), job.write(new)
    expected_values = compute_expected_sketches(old + new, **after)
    assert job.compute_sketches(saved + added) == expected_values
    assert job.compute_sketches(saved + added, changed=added) == {
        page: expected_values[page] for page, _ in new
    }


@pytest.mark.parametrize("options", [{}, {"compact": True}])
def test_a_full_sketch_keeps_its_size_when_the_job_has_a_larger_one(options):
    old, new, job = create_events(1, 5), create_events(2, 5), Job(**options)
    found = job.compute_sketches(Job(**SMALL, **options).write(old) + job.write(new))
    assert found["home"] == compute_expected_sketches(old + new, **SMALL, **options)["home"]


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [({"seed": 7}, {}, "counted with seed"), (COMPACT, SMALL, "counted with compact")],
)
def test_state_of_another_count_is_refused(before, after, cause):
    with pytest.raises(ValueError, match=cause):
        Job(**after).compute_sketches(Job(**before).write(create_events(1, 5)))


def test_a_part_of_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="newer cvm-beam"):
        Job().parts.merge_parts([b"\x03\x00"])


def test_merged_state_follows_the_sketches_and_not_the_input():
    job = Job(**SMALL)
    bundles = ([("home", f"u{n}-{m}") for m in range(100)] for n in range(50))
    (merged,) = job.parts.merge_parts([part for events in bundles for _, part in job.write(events)])
    assert len(merged) < 65 * 8 + 600


def test_saved_buckets_restore_and_keys_stay_in_their_buckets():
    golden = json.loads(GOLDEN.read_text())
    saved = [(bucket, base64.b64decode(part)) for bucket, part in golden["parts"]]
    old, new, job = create_events(1, 2), create_events(2, 2), Job(**SMALL)
    assert job.compute_sketches(saved + job.write(new)) == compute_expected_sketches(
        old + new, **SMALL
    )
    for *key, bucket in golden["buckets"]:
        assert compute_buckets([pa.array([item], LABEL) for item in key], 1).tolist() == [bucket]
