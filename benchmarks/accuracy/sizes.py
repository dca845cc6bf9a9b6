"""How often an estimate misses the target error, at `size_for`'s sizes and at the paper's."""

from benchmarks.accuracy import law
from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import generate_distinct, generate_repeated
from benchmarks.accuracy.trials import RUNS, Setup, run_count_trials
from cvm_beam import size_for
from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.options import validate_options

TARGETS = [(0.3, 0.95), (0.1, 0.5), (0.05, 0.99), (0.02, 0.95), (0.01, 0.99)]
ERROR, RISK = 0.3, 0.05  # a wide error keeps sizes small, and so runs cheap


def compute_worst_failure_rate(algorithm: str, size: int, error: float) -> float:
    options = validate_options(size, algorithm)
    return max(
        law.compute_failure_rate(n, options, error)
        for n in law.list_boundary_counts(options, (1, 4, 20))
    )


def report_exact_sizes(report: Report) -> None:
    rows = []
    for error, confidence in TARGETS:
        for algorithm in ("dond", "dond-prime"):
            row: list[object] = [f"{error:.0%}, {confidence:.0%}", algorithm]
            for proven in (False, True):
                size = size_for(error, confidence, algorithm, proven)
                rate = compute_worst_failure_rate(algorithm, size, error)
                report.expect(rate <= 1 - confidence, f"size {size} for {algorithm}, {error}")
                row += [size, f"{rate:.3%}" if rate > 1e-5 else "< 0.001%"]
            rows.append(row)
    header = ["error, confidence", "algorithm", "our size", "fails", "paper's size", "fails"]
    report.add_table("sizes", header, rows)


def sample_failure_rate(algorithm: str, scores: str, size: int, runs: int) -> float:
    """Nine times the size is just past a halving. Repeats matter only to random scores."""
    stream = generate_distinct(9 * size) if scores == "hash" else generate_repeated(9 * size, 3)
    return run_count_trials(Setup(algorithm, scores, size), stream, runs).compute_failure_rate(
        ERROR
    )


def report_sampled_sizes(report: Report) -> None:
    rows = []
    for name in ALGORITHMS:
        row = [name]
        for scores, size, runs in [
            ("hash", size_for(ERROR, 1 - RISK, name), RUNS),
            ("random", size_for(ERROR, 1 - RISK, name, scores="random"), 500),
            ("random", size_for(ERROR, 1 - RISK, name, proven=True, stream_length=10**5), 100),
        ]:
            rate = sample_failure_rate(name, scores, size, runs)
            report.expect(rate <= RISK, f"size {size} keeps its promise: {name}, {scores}")
            row.append(f"{round(rate * runs)} of {runs:,} at size {size:,}")
        rows.append(row)
    header = ["algorithm", "our size, hash", "our size, random", "paper's size, random"]
    report.add_table("sampled-sizes", header, rows)
