"""Compact sketches are unbiased and their bounds cover, in fewer runs than the study makes."""

import numpy as np
import pytest

from benchmarks.accuracy import compact, peers
from benchmarks.accuracy.report import DOCS
from cvm_beam import size_for
from cvm_beam.sketch.compact import cells, likelihood


def is_unbiased_and_covering(results):
    return (
        results.has_mean(1) and results.coverage >= 0.95 - 3 * (0.95 * 0.05 / results.runs) ** 0.5
    )


@pytest.mark.extended
@pytest.mark.parametrize(
    ("size", "count"),
    [(16, 1000), (256, 17), (256, 256), (4096, 257), (4096, 3900), (4096, 10**9), (6143, 10**6)],
)
def test_unbiased_and_covering(size, count):
    assert is_unbiased_and_covering(compact.simulate_counts(count, size, runs=1000))


@pytest.mark.extended
def test_real_hashes_agree_and_the_bounds_are_not_padded():
    results = compact.run_hashed_trials(10_000, 1024, runs=1000)
    assert is_unbiased_and_covering(results) and results.coverage < 0.97


@pytest.mark.extended
def test_an_estimate_that_is_half_a_percent_high_would_be_caught(monkeypatch):
    estimate_cells = likelihood.estimate_cells
    monkeypatch.setattr(likelihood, "estimate_cells", lambda *args: 1.005 * estimate_cells(*args))
    assert not is_unbiased_and_covering(compact.simulate_counts(10**9, 4096, runs=1000))


@pytest.mark.extended
@pytest.mark.parametrize("pair", [(10**6, 10**6, 0), (10**6, 10**5, 10**5), (100, 3000, 20)])
def test_overlaps_cover(pair):
    assert min(results.coverage for results in compact.simulate_overlaps(*pair, runs=150)) >= 0.9


@pytest.mark.extended
@pytest.mark.parametrize("error", [0.2, 0.05])
def test_the_size_for_an_error_meets_its_confidence_and_is_minimal(error):
    results = compact.simulate_counts(10**7, size_for(error, compact=True), runs=2000)
    assert 0.03 < results.compute_failure_rate(error) < 0.065


@pytest.mark.extended
def test_smaller_than_hyperloglog_at_its_error():
    ids = range(50_000)
    merged, _ = compact.count_with_hyperloglog(ids, 12)
    assert merged == peers.count_with_hyperloglog(ids, 12)  # as if two halves had been merged
    error, length, _ = compact.measure_counter(compact.COUNTERS[compact.COMPACT], 50_000, 12, 200)[
        :, 0
    ]
    assert length * error**2 < 0.8 * merged[1] * (1.04 / np.sqrt(4096)) ** 2


def test_the_manual_has_the_rules_for_each_size():
    page = (DOCS / "compact.md").read_text("utf-8")
    for size in (256, 1024, 4096, 16_384, 65_536):
        rules = (
            size,
            cells.get_max_exact_count(size),
            cells.get_precision(size),
            cells.get_capacity(size),
        )
        assert "".join(f"| {number:,} " for number in rules) in page
    assert f"| {size_for(0.02, compact=True):,} and about" in page
