"""Bounds of the cells of `cohorts`, and of their shares."""

from itertools import product

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import (
    BoundedEstimate,
    Setup,
    TrialResults,
    generate_seeds,
    run_trials,
)
from cvm_beam import cohorts

WINDOWS = 5
RUNS = 1000
KINDS = ("in the period", "on or after", "another measure")


def generate_visitors(newcomers: int) -> list[np.ndarray]:
    """Each window's ids. The first cohort is four times the others, and the last is a fiftieth."""
    generator = np.random.default_rng(newcomers)
    sizes = [4 * newcomers, *[newcomers] * (WINDOWS - 2), newcomers // 50]
    first_seen = np.repeat(np.arange(WINDOWS), sizes)
    ids = np.arange(len(first_seen))
    # Of a cohort, 40% come back after one window, and a third as many with each that follows.
    probabilities = (
        np.where(first_seen > now, 0, 1.2 / 3.0 ** (now - first_seen)) for now in range(WINDOWS)
    )
    return [ids[generator.random(len(ids)) < probability] for probability in probabilities]


def run_cell_trials(
    setup: Setup,
    newcomers: int,
    runs: int = RUNS,
    kind: str = KINDS[0],
) -> tuple[list[TrialResults], list[TrialResults]]:
    """Results for each cell's count, and for its share unless it is a whole cohort."""
    windows = returns = generate_visitors(newcomers)
    if kind == "another measure":  # Three in five of each window's visitors buy something.
        returns = [ids[(ids + now) % 5 < 3] for now, ids in enumerate(windows)]
    on_or_after = kind == "on or after"
    counts, shares = [], []
    for first, ids in enumerate(windows):
        cohort = np.setdiff1d(ids, np.concatenate([ids[:0], *windows[:first]]))
        seen = (returns[now : WINDOWS if on_or_after else now + 1] for now in range(WINDOWS))
        back = [len(np.intersect1d(cohort, np.concatenate(each))) for each in list(seen)[first:]]
        if returns is windows:
            counts.append(back.pop(0))
        counts += back
        shares += [count / len(cohort) for count in back]

    ids_by_measure = {"first": windows} | ({} if returns is windows else {"returning": returns})
    measures = {} if returns is windows else {name: name for name in ids_by_measure}

    def run(seed: int) -> list[BoundedEstimate]:
        stored = [
            {
                "day": f"2026-03-0{day}",
                "measure": name,
                "sketch": setup.build_sketch(ids, seed).to_bytes(),
            }
            for name, ids_by_window in ids_by_measure.items()
            for day, ids in enumerate(ids_by_window, 1)
        ]
        table = pa.Table.from_pylist(stored)
        rows = cohorts(table, time="day", on_or_after=on_or_after, **measures).to_pylist()
        return [(row["estimate"], row["lower"], row["upper"]) for row in rows] + [
            (row["share"] or 0, row["share_lower"], row["share_upper"])
            for row in rows
            if row["period"] or measures
        ]

    measured = run_trials(run, [*counts, *shares], generate_seeds(runs, "cohorts", *setup))
    return measured[: len(counts)], measured[len(counts) :]


def report_cohort_cells(report: Report) -> None:
    rows = []
    setups = [
        (Setup(size=64), 1000),
        (Setup(size=1024), 1000),
        (Setup(size=4096), 20_000),
        (Setup("cvm2", size=256), 2000),
    ]
    for kind, (setup, newcomers) in product(KINDS, setups):
        counts, shares = run_cell_trials(setup, newcomers, kind=kind)
        for what, measured in (("cell", counts), ("share", shares)):
            for results in measured:
                claim = f"bounds cover a {what} of {results.expected}: {kind}, {setup}"
                report.expect(results.coverage >= 0.93, claim)
        expected_counts = [int(results.expected) for results in counts]
        coverage = [[results.coverage for results in each] for each in (counts, shares)]
        shown = (f"{pick(each):.1%}" for each in coverage for pick in (np.mean, np.min))
        sizes = f"{min(expected_counts):,} to {max(expected_counts):,}"
        rows.append([kind, setup.algorithm, setup.size, sizes, *shown])
    header = [f"{what}, {which}" for what in ("counts", "shares") for which in ("mean", "worst")]
    report.add_table("cohorts", ["returning", "algorithm", "size", "ids in a cell", *header], rows)
