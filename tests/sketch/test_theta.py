"""Sketches cross to and from Apache DataSketches, for Python and for Java."""

import os
import shutil
import struct
import subprocess
from pathlib import Path

import datasketches as ds
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvm_beam import Sketch
from tests.sketch.damage import corrupt_bytes, trace_peak_bytes
from tests.sketch.strategies import build_sketch

JAVA_LIBRARY_VERSION = "9.1.0"
COUNTS = [0, 1, 2, 10, 1000, 4096, 4097, 10_000, 100_000, 1_000_000]


def create_theta_sketch(values, trim=True, **options):
    theirs = ds.update_theta_sketch(**options)
    for value in values:
        theirs.update(value)
    if trim:
        theirs.trim()
    return theirs


@pytest.mark.parametrize(
    ("values", "estimate"),
    [
        (range(100_000), 98045.91060164096),
        ([f"user-{n}" for n in range(100_000)], 101717.40188764205),
    ],
    ids=["integers", "strings"],
)
def test_the_default_sketch_is_a_trimmed_theta_sketch(values, estimate):
    assert build_sketch(values).estimate() == create_theta_sketch(values).get_estimate() == estimate


@pytest.mark.parametrize("count", COUNTS)
def test_round_trip_with_datasketches_python(count):
    ours, theirs = build_sketch(np.arange(count)), create_theta_sketch(range(count), trim=False)
    for untrimmed in (
        theirs.compact(ordered=False).serialize(),
        theirs.compact().serialize(compress=True),
    ):
        assert Sketch.from_theta(untrimmed).estimate() == theirs.get_estimate()
        assert Sketch.from_theta(untrimmed, size=4096) == ours
    theirs.trim()
    assert ours.to_theta() == theirs.compact().serialize()
    assert Sketch.from_theta(ours.to_theta()) == ours
    assert ds.compact_theta_sketch.deserialize(ours.to_theta()).get_estimate() == ours.estimate()


@pytest.mark.java
def test_round_trip_with_datasketches_java(tmp_path):
    if not (shutil.which("java") and shutil.which("mvn")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Java 25 and Maven")
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    jar = cache / f"cvm-beam/datasketches-java/datasketches-java-{JAVA_LIBRARY_VERSION}.jar"
    if not jar.exists():
        artifact = f"-Dartifact=org.apache.datasketches:datasketches-java:{JAVA_LIBRARY_VERSION}"
        copy = ["mvn", "-B", "-q", "dependency:copy", artifact, f"-DoutputDirectory={jar.parent}"]
        subprocess.run(copy, check=True, cwd=tmp_path)
    ours = {count: build_sketch(np.arange(count)) for count in COUNTS}
    for count, sketch in ours.items():
        (tmp_path / f"{count}.ours").write_bytes(sketch.to_theta())
    program = Path(__file__).with_name("ThetaExchange.java")
    printed = subprocess.check_output(
        ["java", "-cp", jar, program, tmp_path, *map(str, COUNTS)], text=True
    )
    for (count, sketch), line in zip(ours.items(), printed.splitlines(), strict=True):
        read_alone, united_with_theirs, untrimmed = map(float, line.split())
        # Java divides in another order, which can move the last bit.
        assert read_alone == united_with_theirs == pytest.approx(sketch.estimate(), rel=1e-15)
        for form in ("ordered", "unordered", "compressed"):
            data = (tmp_path / f"{count}.{form}").read_bytes()
            assert Sketch.from_theta(data).estimate() == pytest.approx(untrimmed, rel=1e-15)
            assert Sketch.from_theta(data, size=4096) == sketch


def test_hashing_differences_from_datasketches():
    def has_equal_hashes(value):
        return (
            build_sketch([value]).to_theta() == create_theta_sketch([value]).compact().serialize()
        )

    assert all(map(has_equal_hashes, [-5, 2**63 - 1, "é", 0.5, float("inf")]))
    assert not any(map(has_equal_hashes, ["", 1.0, float("nan")]))


def test_a_private_seed_must_be_given():
    data = create_theta_sketch(range(10), seed=77).compact().serialize()
    assert Sketch.from_theta(data, seed=77) == build_sketch(range(10), seed=77)
    with pytest.raises(ValueError, match="another seed"):
        Sketch.from_theta(data)


def test_unrepresentable_sketches_raise_in_to_theta():
    for sketch in (Sketch(scores="random"), build_sketch([""], seed=0)):
        with pytest.raises(ValueError, match="to_bytes"):
            sketch.to_theta()


def build_unordered_theta(hashes, theta=2**63 - 1, count=None):
    count = len(hashes) if count is None else count
    return bytes.fromhex("03030300000acc93") + struct.pack(
        f"<I4x{1 + len(hashes)}Q", count, theta, *hashes
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (build_unordered_theta([5, 9, 5]), "repeated"),
        (build_unordered_theta([0, 9]), "out of range"),
        (build_unordered_theta([5, 100], theta=100), "out of range"),
        (build_unordered_theta([2**63]), "out of range"),
        (build_unordered_theta([], theta=0), "theta"),
        (build_unordered_theta([], theta=2**63), "theta"),
        (build_unordered_theta([5], count=2**32 - 1), "claims"),
        (build_unordered_theta([5], count=2**26), "truncated"),
        (build_unordered_theta([5, 6], count=1), "more bytes"),
        (bytes.fromhex("01040300041acc93ffffff03"), "width"),
        (bytes.fromhex("01040301041acc9300000001") + b"\xff" * 2**21, "width"),
        (bytes.fromhex("01040308011acc93020500"), "repeated"),
        (bytes.fromhex("01020300001acc93"), "version 2"),
        (Sketch().to_bytes(), "from_bytes"),
    ],
    ids=range(14),
)
def test_impossible_sketches_are_refused_before_any_allocation(data, cause):
    with trace_peak_bytes() as peak, pytest.raises(ValueError, match=cause):
        Sketch.from_theta(data)
    assert peak() < 100_000


SAMPLES = [
    create_theta_sketch(range(count), lg_k=5).compact().serialize(compress=compress)
    for count in (0, 1, 9, 500)
    for compress in (False, True)
]


@pytest.mark.parametrize("data", SAMPLES, ids=range(len(SAMPLES)))
def test_every_truncation_and_extension_is_refused(data):
    for corrupted in [data + b"\0", *(data[:length] for length in range(len(data)))]:
        with pytest.raises(ValueError, match="Theta"):
            Sketch.from_theta(corrupted)


@settings(max_examples=200)
@given(st.sampled_from(SAMPLES).flatmap(corrupt_bytes))
@pytest.mark.exhaustive
def test_altered_bytes_are_refused_or_are_another_valid_sketch(data):
    # The format has no checksum, so some changes cannot be seen.
    with trace_peak_bytes() as peak:
        try:
            sketch = Sketch.from_theta(data)
        except ValueError:
            sketch = None
    assert peak() < 200_000
    if sketch is not None:
        assert Sketch.from_bytes(sketch.to_bytes()) == sketch
