"""Which algorithms are unbiased, and how far the others are off."""

from fractions import Fraction

import numpy as np
from scipy.stats import binom

from benchmarks.accuracy import law
from benchmarks.accuracy.enumeration import compute_exact_mean, generate_streams
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import generate_distinct
from benchmarks.accuracy.trials import Setup, run_count_trials
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.options import validate_options

UNBIASED = ("dond", "dond-prime", "cvm2")
TINY_STREAM, TINY_SIZE, TINY_BITS = "abcab", 2, 2


def list_overflowing_cases(max_length: int) -> list[tuple[str, int]]:
    """Every stream up to this length, with every size that it overflows."""
    return [
        (stream, size)
        for stream in generate_streams(max_length)
        for size in range(1, len(set(stream)))
    ]


def get_tiny_bits(algorithm: str) -> int | None:
    return TINY_BITS if ALGORITHMS[algorithm].discrete else None


def sample_tiny_mean(algorithm: str, runs: int) -> tuple[float, float]:
    """Sketch's mean estimate and its standard error, counted as `compute_exact_mean` counts."""
    setup = Setup(algorithm, "random", TINY_SIZE, get_tiny_bits(algorithm))
    results = run_count_trials(setup, np.array([ord(letter) for letter in TINY_STREAM]), runs)
    estimates = results.estimates[:, 0]
    if setup.bits is not None:
        estimates = np.append(estimates, np.zeros(runs - len(estimates)))
    return float(estimates.mean()), float(estimates.std(ddof=1) / len(estimates) ** 0.5)


def report_enumeration(report: Report) -> None:
    cases, rows = list_overflowing_cases(5), []
    for name in ALGORITHMS:
        means = {case: compute_exact_mean(*case, name, get_tiny_bits(name)) for case in cases}
        fair = sum(mean == len(set(stream)) for (stream, _), mean in means.items())
        report.expect(name not in UNBIASED or fair == len(cases), f"{name} is exactly unbiased")
        exact = means[TINY_STREAM, TINY_SIZE]
        mean, error = sample_tiny_mean(name, 10_000)
        report.expect(abs(mean - exact) <= 4 * error, f"{name} agrees with its enumeration")
        sampled = f"{mean:.3f} ± {error:.3f}"
        rows.append([name, f"{fair} of {len(cases)}", means["ab", 1], _format_mean(exact), sampled])
    header = [
        "algorithm",
        "exactly unbiased in",
        "`ab`, size 1",
        "`abcab`, size 2",
        "same, sampled",
    ]
    report.add_table("enumerated", header, rows)


def report_few_bits(report: Report) -> None:
    rows = []
    for name in ("dond-discrete", "dond-prime-discrete"):
        for bits, n in ((6, 1000), (4, 500), (4, 1000), (4, 1200)):
            options = validate_options(64, name, bits=bits)
            results = run_count_trials(Setup(name, "hash", 64, bits), generate_distinct(n))
            exhausted, wrong = binom.sf(64, n, 2.0**-bits), law.compute_miss_rate(n, options)
            report.expect(wrong <= 0.05, f"wrong bounds are rare: {name}, {bits} bits, {n}")
            report.expect(abs(results.refused - exhausted) < 0.04, f"refusals: {name}, {bits}, {n}")
            exact_mean = law.compute_mean_ratio(n, options)
            rows.append(
                [
                    name,
                    bits,
                    n,
                    f"{exact_mean:.3f} ({results.ratios.sum() / results.runs:.3f})",
                    f"{exhausted:.1%} ({results.refused:.1%})",
                    f"{wrong:.1%} ({(1 - results.coverage) * (1 - results.refused):.1%})",
                ]
            )
    header = ["algorithm", "bits", "values", "paper's mean / truth", "refused", "wrong bounds"]
    report.add_table("bits", header, rows)


def report_aborts(report: Report) -> None:
    m, sizes, rows = 50, (2, 4, 6, 8, 10), []
    measured = [
        run_count_trials(Setup("cvm1", "random", size), generate_distinct(m), runs=5000)
        for size in sizes
    ]
    for size, results in zip(sizes, measured, strict=True):
        report.expect(results.refused <= m * 2.0**-size, f"CVM1's abort bound at size {size}")
        mean = f"{results.mean:.3f} ± {results.standard_error:.3f}"
        rows.append([size, f"{results.refused:.2%}", f"{min(1, m * 2.0**-size):.1%}", mean])
    header = ["size", "aborts", "paper's bound", "mean estimate / truth, of the rest"]
    report.add_table("aborts", header, rows)


def _format_mean(mean: Fraction) -> str:
    return str(mean) if mean.denominator == 1 else f"{mean} = {float(mean):.3f}"
