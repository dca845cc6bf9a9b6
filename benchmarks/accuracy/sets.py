"""Bounds of unions, intersections, differences, Jaccard similarity and `estimate_where`."""

import numpy as np

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import generate_distinct
from benchmarks.accuracy.trials import (
    RUNS,
    SETUPS,
    BoundedEstimate,
    Setup,
    TrialResults,
    generate_seeds,
    get_estimate_with_bounds,
    run_trials,
)
from cvm_beam import jaccard
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.options import DEFAULT_SIZE

QUESTIONS = ["a | b", "a & b", "a - b", "a & c", "a & d", "jaccard(a, b)", "jaccard(a, c)"]


def run_set_trials(setup: Setup, n: int, runs: int = RUNS) -> list[TrialResults]:
    """a, b and c have n values. Half of b is in a, 1% of c is, and d is a small exact subset."""
    half, sliver, few = n // 2, n // 100, setup.size // 2
    streams = [np.arange(n), np.arange(n) + half, np.arange(n) + n - sliver, np.arange(few)]

    def run(seed: int) -> list[BoundedEstimate]:
        a, b, c, d = (setup.build_sketch(stream, seed) for stream in streams)
        return [
            *map(get_estimate_with_bounds, [a | b, a & b, a - b, a & c, a & d]),
            jaccard(a, b),
            jaccard(a, c),
        ]

    expected_counts = [
        n + half,
        half,
        half,
        sliver,
        few,
        half / (n + half),
        sliver / (2 * n - sliver),
    ]
    return run_trials(run, expected_counts, generate_seeds(runs, "sets", *setup))


def run_predicate_trials(setup: Setup, runs: int = RUNS) -> list[TrialResults]:
    """Of 150 values, the even half, and the lowest three."""

    def run(seed: int) -> list[BoundedEstimate]:
        sketch = setup._replace(size=24).build_sketch(
            generate_distinct(150), seed, keep_values=True
        )
        return [sketch.estimate_where(lambda v: v % 2 == 0), sketch.estimate_where(lambda v: v < 3)]

    return run_trials(run, [75, 3], generate_seeds(runs, "where", *setup))


def report_set_operations(report: Report) -> None:
    rows = []
    cases = [(Setup(size=DEFAULT_SIZE), 40_000), *((Setup(name), 560) for name in ALGORITHMS)]
    for setup, n in cases:
        measured = run_set_trials(setup, n)
        _check_trials(report, measured[:4], setup)
        # An operand's count caps this intersection, so its mean is low.
        report.expect(measured[4].coverage >= 0.94, f"bounds cover a capped intersection: {setup}")
        report.expect(
            min(results.coverage for results in measured[5:]) >= 0.94, f"jaccard: {setup}"
        )
        rows.append([setup.algorithm, setup.size, n, *(f"{t.coverage:.1%}" for t in measured)])
    report.add_table("sets", ["algorithm", "size", "n", *(f"`{q}`" for q in QUESTIONS)], rows)


# How many values are only in a, only in b, and in both.
LIMITED_PAIRS = [
    (0, 20_000, 40),
    (20, 20_000, 20),
    (100, 20_000, 100),
    (0, 20_000, 600),
    (30, 20_000, 570),
    (300, 20_000, 300),
    (600, 20_000, 0),
    (100, 100, 5000),
    (2000, 2000, 2000),
]


def run_overlap_trials(gone: int, new: int, both: int, runs: int = RUNS) -> list[TrialResults]:
    """Results for each field of `a.overlap(b)`, at a size where a is exact up to 256 values."""
    setup, streams = Setup(size=256), [np.arange(gone + both), np.arange(both + new) + gone]

    def run(seed: int) -> list[BoundedEstimate]:
        a, b = (setup.build_sketch(stream, seed) for stream in streams)
        return list(a.overlap(b))

    expected_counts = [both, new, gone, both / (gone + new + both)]
    return run_trials(run, expected_counts, generate_seeds(runs, "overlap", gone, new, both))


def report_overlaps(report: Report) -> None:
    rows = []
    for pair in LIMITED_PAIRS:
        measured = run_overlap_trials(*pair)
        report.expect(min(results.coverage for results in measured) >= 0.935, f"overlap: {pair}")
        mean, lower, upper = (round(each) for each in measured[0].estimates.mean(axis=0))
        covered = (f"{results.coverage:.1%}" for results in measured)
        rows.append([*pair, f"{mean:,} ({lower:,} to {upper:,})", *covered])
    header = ["only in a", "only in b", "in both", "mean `both`, with bounds"]
    report.add_table("overlaps", [*header, "`both`", "`new`", "`gone`", "`jaccard`"], rows)


def report_predicates(report: Report) -> None:
    rows: dict[str, list[str]] = {name: [name] for name in ALGORITHMS}
    for setup in SETUPS:
        measured = run_predicate_trials(setup)
        _check_trials(report, measured, setup)
        rows[setup.algorithm] += [f"{results.coverage:.1%}" for results in measured]
    header = [f"{scores}, {hits} match" for scores in ("hash", "random") for hits in (75, 3)]
    report.add_table("where", ["algorithm", *header], rows.values())


def _check_trials(report: Report, measured: list[TrialResults], setup: Setup) -> None:
    for results in measured:
        report.expect(
            results.coverage >= 0.94, f"bounds cover a subset of {results.expected}: {setup}"
        )
        report.expect(results.has_mean(1), f"a subset of {results.expected} is unbiased: {setup}")
