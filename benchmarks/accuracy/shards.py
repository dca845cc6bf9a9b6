"""Merges of 1 to 1,000 shards, with the six algorithms in rotation."""

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import count_exactly, generate_repeated, split_into_shards
from benchmarks.accuracy.trials import (
    BoundedEstimate,
    Setup,
    TrialResults,
    generate_seeds,
    get_estimate_with_bounds,
    run_trials,
)
from cvm_beam.sketch.algorithms import ALGORITHMS

SIZE = 24
_NAMES = list(ALGORITHMS)


def run_merge_trials(scores: str, shards: int, runs: int) -> tuple[TrialResults, int]:
    """The trial results, and how many merges with hashed scores differed from one pass."""
    stream = generate_repeated(max(300, 20 * shards), 2)
    parts = split_into_shards(stream, shards, scores)
    differences = 0

    def run(seed: int) -> list[BoundedEstimate]:
        nonlocal differences
        setup = Setup(_NAMES[seed % len(_NAMES)], scores, SIZE)
        merged = setup.merge_shards(parts, seed)
        differences += scores == "hash" and merged != setup.build_sketch(stream, seed)
        return [get_estimate_with_bounds(merged)]

    (results,) = run_trials(
        run, [count_exactly(stream)], generate_seeds(runs, "shards", scores, shards)
    )
    return results, differences


def report_shards(report: Report) -> None:
    rows = []
    for shards, runs in {1: 1000, 10: 1000, 100: 500, 1000: 300}.items():
        hashed, differences = run_merge_trials("hash", shards, runs // 10)
        results, _ = run_merge_trials("random", shards, runs)
        report.expect(not differences and not hashed.refused, f"{shards} shards equal one pass")
        report.expect(results.coverage >= 0.94, f"bounds cover: {shards} shards")
        report.expect(results.has_mean(1), f"unbiased: {shards} shards")
        rows.append(
            [
                shards,
                int(results.expected),
                f"{len(hashed.estimates) - differences} of {hashed.runs}",
                f"{results.coverage:.1%} of {runs:,}",
                f"{results.mean:.3f} ± {results.standard_error:.3f}",
            ]
        )
    header = ["shards", "values", "hash: same bytes as one pass", "random: covered", "random: mean"]
    report.add_table("shards", header, rows)
