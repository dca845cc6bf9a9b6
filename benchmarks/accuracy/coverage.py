"""Bounds and means of plain counts: sampled for every algorithm, and exact for the default size."""

import numpy as np

from benchmarks.accuracy import law
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import generate_distinct, generate_repeated, load_flight_routes
from benchmarks.accuracy.trials import SETUPS, Setup, run_count_trials
from cvm_beam.sketch.options import DEFAULT_SIZE, validate_options


def create_streams() -> dict[str, tuple[np.ndarray, int]]:
    """Streams for a sketch of size 64, each with a number of shards."""
    return {
        "just above": (generate_distinct(66), 1),
        "at a halving": (generate_distinct(560), 1),
        "heavy repeats": (generate_repeated(200, 10), 1),
        "flights": (load_flight_routes(), 1),
        "4 shards": (generate_repeated(300, 2), 4),
    }


def report_algorithms(report: Report) -> None:
    coverages, means = [], []
    for setup in SETUPS:
        measured = {
            name: run_count_trials(setup, stream, shards=k)
            for name, (stream, k) in create_streams().items()
        }
        for name, results in measured.items():
            report.expect(results.coverage >= 0.94, f"bounds cover: {setup}, {name}")
            report.expect(results.has_mean(1), f"unbiased: {setup}, {name}")
            report.expect(not results.refused, f"every run answers: {setup}, {name}")
        coverages.append(
            [*setup[:2], *(f"{results.coverage:.1%}" for results in measured.values())]
        )
        means.append([*setup[:2], *(f"{results.mean:.3f}" for results in measured.values())])
    report.add_table("coverage", ["algorithm", "scores", *create_streams()], coverages)
    report.add_table("means", ["algorithm", "scores", *create_streams()], means)


def report_tiny_sizes(report: Report) -> None:
    sizes, rows = (1, 2, 4), []
    for setup in SETUPS:
        measured = [
            run_count_trials(setup._replace(size=size), generate_repeated(40, 2), 1000)
            for size in sizes
        ]
        report.expect(min(results.coverage for results in measured) >= 0.94, f"tiny sizes: {setup}")
        cells = (
            f"{results.coverage:.1%}"
            + (f" ({results.refused:.0%} abort)" if results.refused else "")
            for results in measured
        )
        rows.append([*setup[:2], *cells])
    report.add_table("tiny", ["algorithm", "scores", *(f"size {size}" for size in sizes)], rows)


def report_default_sketch(report: Report) -> None:
    rows = []
    for n in (DEFAULT_SIZE + 1, 5000, 100_000):
        results = run_count_trials(Setup(size=DEFAULT_SIZE), generate_distinct(n), runs=10_000)
        exact = 1 - law.compute_miss_rate(n, validate_options())
        report.expect(results.coverage >= 0.94, f"the default sketch's bounds cover {n}")
        report.expect(n < 100_000 or results.coverage <= 0.97, "the default bounds are not padded")
        half_width = np.mean(results.estimates[:, 2] - results.estimates[:, 1]) / 2 / n
        rows.append(
            [
                n,
                f"{results.coverage:.2%}",
                f"{exact:.2%}",
                f"±{half_width:.2%}",
                f"{results.mean:.4f}",
            ]
        )
    header = ["values", "covered, 10,000 runs", "covered, exact", "bounds", "mean estimate / truth"]
    report.add_table("default", header, rows)


def compute_exact_coverage(algorithm: str, size: int) -> dict[int, float]:
    options = validate_options(size, algorithm)
    return {
        n: 1 - law.compute_miss_rate(n, options)
        for n in law.list_boundary_counts(options, [*range(1, 7), 20])
    }


def report_worst_coverage(report: Report) -> None:
    sizes, algorithms = (1, 4, 16, 64, 256, DEFAULT_SIZE), ("dond", "dond-prime")
    curves = {
        (name, size): compute_exact_coverage(name, size) for name in algorithms for size in sizes
    }
    worst = {case: min(curve.values()) for case, curve in curves.items()}
    report.expect(min(worst.values()) >= 0.95, "exact coverage is at least 95%")
    rows = [[name, *(f"{worst[name, size]:.2%}" for size in sizes)] for name in algorithms]
    report.add_table("worst", ["lowest coverage", *(f"size {size:,}" for size in sizes)], rows)
    with report.draw_chart("coverage") as axes:
        for name in algorithms:
            curve = {n: share for n, share in curves[name, DEFAULT_SIZE].items() if n < 10**6}
            axes.plot(list(curve), [100 * share for share in curve.values()], label=name)
        axes.axhline(95, color="black", linestyle="--", linewidth=1, label="promised")
        axes.set(xscale="log", ylim=(94, 100), xlabel="distinct values", ylabel="covered, %")
        axes.set_title("Exact coverage of 95% bounds at size 4,096")
        axes.legend(loc="upper right", ncols=3)
