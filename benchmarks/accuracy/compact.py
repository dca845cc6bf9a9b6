"""Compact sketches: bias and coverage at every count, overlaps, and bytes beside HLL and CPC."""

from collections import deque
from collections.abc import Callable
from functools import partial

import datasketches
import numpy as np

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import (
    BoundedEstimate,
    TrialResults,
    generate_seeds,
    get_estimate_with_bounds,
    run_trials,
)
from cvm_beam import Sketch
from cvm_beam.sketch.accumulator import get_estimate, wrap_contents
from cvm_beam.sketch.compact.cells import get_capacity, get_max_exact_count
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import DEFAULT_SIZE, ONE, validate_options
from cvm_beam.sketch.state import State, fit_to_size, sort_distinct

SIZES = (256, DEFAULT_SIZE, 16_384)
RUNS = 10_000


def draw_lowest_hashes(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    """The `size + 1` lowest of `count` ideal hashes, which are all that a sketch depends on."""
    kept = min(count, size + 1)
    sums = generator.standard_exponential(kept).cumsum()
    total = sums[-1:] + generator.standard_gamma(count + 1 - kept)
    return (sums * (ONE / total)).astype(np.int64).view(np.uint64)


def create_sketch(hashes: np.ndarray, size: int) -> Sketch:
    options = validate_options(size, compact=True)
    return wrap_contents(Contents(options, fit_to_size(State(ONE, hashes), options), None))


def simulate_counts(count: int, size: int, runs: int) -> TrialResults:
    generator = np.random.default_rng([count, size])

    def run(_: int) -> list[BoundedEstimate]:
        return [get_estimate(create_sketch(draw_lowest_hashes(count, size, generator), size), 0.95)]

    return run_trials(run, [count], range(runs))[0]


def run_hashed_trials(count: int, size: int, runs: int) -> TrialResults:
    def run(seed: int) -> list[BoundedEstimate]:
        sketch = Sketch(size, seed=seed, compact=True)
        sketch.update(np.arange(count))
        return [get_estimate_with_bounds(sketch)]

    return run_trials(run, [count], generate_seeds(runs, "compact", count, size))[0]


def list_counts(size: int) -> dict[str, int]:
    """Closest where exactness ends and where the sketch fills, and through one whole doubling."""
    exact, filled = get_max_exact_count(size), get_capacity(size)
    return {
        "1": 1,
        "the last exact count": exact,
        "one more": exact + 1,
        "1.5 times that": 3 * exact // 2,
        "`size` / 4": size // 4,
        "the number of cells kept": filled,
        **{f"{share} `size`": round(share * size) for share in (0.9, 0.95, 1.0, 1.1, 1.5)},
        **{f"{count:,}": count for count in (100_000, 120_000, 140_000, 170_000)},
        **{f"{10**power:,}": 10**power for power in (6, 7, 8, 9)},
    }


def report_compact_counts(report: Report) -> None:
    rows = {name: [name] for name in list_counts(DEFAULT_SIZE)}
    for size in SIZES:
        for name, count in list_counts(size).items():
            results = simulate_counts(
                count, size, RUNS if count > get_max_exact_count(size) else 100
            )
            rows[name] += _check_trials(report, results, f"{count} values at size {size}")
    real = ["20,000, really hashed"]
    for size in SIZES:
        real += _check_trials(
            report, run_hashed_trials(20_000, size, RUNS), f"real hashes at size {size}"
        )
    header = [each for size in SIZES for each in (f"bias, size {size:,}", "error", "covered")]
    report.add_table("compact-counts", ["values", *header], [*rows.values(), real])


def _check_trials(report: Report, results: TrialResults, case: str) -> list[str]:
    report.expect(abs(results.mean - 1) < 0.003, f"compact bias is under 0.3%: {case}")
    report.expect(results.coverage >= 0.94, f"compact bounds cover: {case}")
    return [f"{results.mean - 1:+z.2%}", f"{results.ratios.std():.2%}", f"{results.coverage:.1%}"]


# Only in the first, only in the second, and in both.
PAIRS = [
    (10**6, 10**6, 0),
    (10**6, 10**6, 50_000),
    (10**6, 10**6, 10**6),
    (1000, 1000, 10**6),
    (0, 0, 10**6),
    (20_000, 10**6, 20_000),
    (500, 10**6, 0),
    (0, 10**6, 500),
    (2000, 2000, 500),
    (100, 3000, 20),
    (300, 300, 0),
    (5, 5, 300),
]


def simulate_overlaps(
    gone: int, new: int, both: int, runs: int, size: int = DEFAULT_SIZE
) -> list[TrialResults]:
    """Of both, new, gone and jaccard."""
    generator = np.random.default_rng([gone, new, both, size])

    def run(_: int) -> list[BoundedEstimate]:
        *own, shared = (draw_lowest_hashes(count, size, generator) for count in (gone, new, both))
        a, b = (
            create_sketch(sort_distinct(np.concatenate([hashes, shared])), size) for hashes in own
        )
        return list(a.overlap(b))

    return run_trials(run, [both, new, gone, both / (gone + new + both)], range(runs))


def report_compact_overlaps(report: Report) -> None:
    rows = []
    for pair in PAIRS:
        measured = simulate_overlaps(*pair, runs=2000)
        # Three standard errors under 95%.
        report.expect(min(each.coverage for each in measured) >= 0.935, f"compact overlap: {pair}")
        mean, lower, upper = (round(each) for each in measured[0].estimates.mean(axis=0))
        covered = (f"{each.coverage:.1%}" for each in measured)
        rows.append([*pair, f"{mean:,} ({lower:,} to {upper:,})", *covered])
    header = ["only in a", "only in b", "in both", "mean `both`, with bounds"]
    report.add_table("compact-overlaps", [*header, "`both`", "`new`", "`gone`", "`jaccard`"], rows)


# Ids and log2(size) to an estimate and a length: once merged, and then never merged.
Counter = Callable[[range, int], list[tuple[float, int]]]


def count_with_sketch(ids: range, log_size: int, compact: bool) -> list[tuple[float, int]]:
    sketch = Sketch(1 << log_size, compact=compact)
    sketch.update(np.arange(ids.start, ids.stop))
    return [(sketch.estimate(), len(sketch.to_bytes()))] * 2


def count_with_hyperloglog(ids: range, log_size: int) -> list[tuple[float, int]]:
    sketch = datasketches.hll_sketch(log_size, datasketches.HLL_4)
    deque(map(sketch.update, ids), maxlen=0)
    union = datasketches.hll_union(log_size)
    for _ in range(2):  # any two parts of these ids would merge to the same registers
        union.update(sketch)
    both = union.get_result(datasketches.HLL_4), sketch
    return [(each.get_estimate(), len(each.serialize_compact())) for each in both]


def count_with_cpc(ids: range, log_size: int) -> list[tuple[float, int]]:
    """At half the k, where its error is closest to the others'."""
    sketch, union = datasketches.cpc_sketch(log_size - 1), datasketches.cpc_union(log_size - 1)
    deque(map(sketch.update, ids), maxlen=0)
    union.update(sketch)
    return [(each.get_estimate(), len(each.serialize())) for each in (union.get_result(), sketch)]


COMPACT, HLL = "cvm-beam, compact", "DataSketches HLL_4"
COUNTERS: dict[str, Counter] = {
    "cvm-beam, full": partial(count_with_sketch, compact=False),
    COMPACT: partial(count_with_sketch, compact=True),
    HLL: count_with_hyperloglog,
    "DataSketches CPC": count_with_cpc,
}


def measure_counter(counter: Counter, count: int, log_size: int, runs: int) -> np.ndarray:
    """Root mean square error, bytes, and bits times squared error; a column for never merged."""
    measured = np.array(
        [counter(range(run * count, (run + 1) * count), log_size) for run in range(runs)]
    )
    errors = np.sqrt(np.mean((measured[..., 0] / count - 1) ** 2, axis=0))
    lengths = measured[..., 1].mean(axis=0)
    return np.array([errors, lengths, 8 * lengths * errors**2])


def report_compact_peers(report: Report) -> None:
    log_sizes = (10, 12, 14)
    cases = [(100_000, log_size, 1000 if log_size == 12 else 400) for log_size in log_sizes]
    cases.append((1_000_000, 12, 200))
    measured = {
        name: [measure_counter(each, *case) for case in cases] for name, each in COUNTERS.items()
    }
    rows = []
    for index, (count, log_size, runs) in enumerate(cases):
        smaller = measured[COMPACT][index][2, 0] < measured[HLL][index][2, 0]
        report.expect(smaller, f"compact beats HLL_4: {count} values at size {1 << log_size}")
        for name, results in measured.items():
            (error, _), (length, _), costs = results[index]
            cells = [round(length), f"{error:.2%}", *(f"{cost:.1f}" for cost in costs)]
            rows.append([count, 1 << log_size, runs, name, *cells])
    header = ["values", "size", "runs", "sketch", "bytes", "error", "cost", "cost if never merged"]
    report.add_table("compact-rivals", header, rows)
    with report.draw_chart("compact") as axes:
        for (name, results), marker in zip(measured.items(), "osvD", strict=True):
            errors, lengths, _ = np.array(results[: len(log_sizes)])[..., 0].T
            axes.plot(lengths, 100 * errors, marker=marker, label=name)
        axes.set(xscale="log", yscale="log", xlabel="bytes stored", ylabel="RMS error, %")
        axes.set_yticks([0.75, 1, 1.5, 2, 3, 4], labels=["0.75", "1", "1.5", "2", "3", "4"])
        axes.set_yticks([], minor=True)
        axes.set_title("100,000 values at sizes 1,024, 4,096 and 16,384 (lower left is better)")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
