"""Ids picked for their low hashes under the default seed, mixed into an ordinary stream."""

import numpy as np

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.trials import Setup, run_count_trials
from cvm_beam import Sketch
from cvm_beam.sketch.hashing.columns import hash_column
from cvm_beam.sketch.options import DEFAULT_SEED, DEFAULT_SIZE

ORDINARY, CHOSEN = 20_000, 5000


def generate_chosen_ids(candidates: int) -> np.ndarray:
    ids = np.arange(ORDINARY, ORDINARY + candidates)
    lowest = np.sort(ids[np.argpartition(hash_column(ids, DEFAULT_SEED), CHOSEN)[:CHOSEN]])
    return np.append(np.arange(ORDINARY), lowest)


def report_chosen_ids(report: Report) -> None:
    stream = generate_chosen_ids(10_000_000)
    sketch = Sketch()
    sketch.update(stream)
    rows = []
    try:
        sketch.estimate()
    except ValueError:
        rows.append(["`Sketch()`", "raises `ValueError`", ""])
    report.expect(bool(rows), "the default sketch refuses chosen ids")
    for label, scores, runs in (("seed=secret", "hash", 2000), ('scores="random"', "random", 200)):
        results = run_count_trials(Setup("dond", scores, DEFAULT_SIZE), stream, runs)
        report.expect(results.has_mean(1), f"{label} is unmoved by chosen ids")
        covered = f"in {results.coverage:.1%} of {runs:,} runs"
        rows.append([f"`Sketch({label})`", round(results.mean * results.expected), covered])
    report.add_table("chosen", ["sketch", "mean estimate", "bounds hold 25,000"], rows)
