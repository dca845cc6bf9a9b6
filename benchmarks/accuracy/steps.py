"""The laws that hold at every step, checked on the real Sketch one value at a time."""

from collections import Counter

import numpy as np

from benchmarks.accuracy.report import Report
from benchmarks.accuracy.streams import generate_distinct, generate_repeated, load_flight_routes
from benchmarks.accuracy.trials import SETUPS, generate_seeds
from cvm_beam import Sketch
from cvm_beam.sketch.hashing.values import hash_value
from cvm_beam.sketch.options import DEFAULT_SEED, ONE
from cvm_beam.sketch.state import NO_HASHES, RandomScores
from cvm_beam.sketch.stepwise import draw_scores

FAIR = "a value is kept exactly when its last score is below the cutoff"
EXACT = "the count is exact, and says so, exactly while it is at most `size`"
SANDWICH = "p' ≤ p ≤ 2p' for dond and dond-prime on the same scores"
SIZE = 24


def draw_uniform_scores(values: list[int], scores: str, seed: int) -> list[float]:
    """The numbers in [0, 1) that a Sketch with this seed draws for these values."""
    hash_seed = seed if scores == "hash" else DEFAULT_SEED
    hashes = np.array([hash_value(value, hash_seed) for value in values], np.uint64)
    drawn = hashes if scores == "hash" else draw_scores(RandomScores(NO_HASHES, seed, 0), hashes)
    return (drawn / ONE).tolist()


def check_step_invariants(stream: np.ndarray, seed: int) -> Counter[tuple[str, bool]]:
    """How often each law held, and how often it did not, over all algorithms and scores."""
    outcomes: Counter[tuple[str, bool]] = Counter()
    values = stream.tolist()
    cutoffs: dict[tuple[str, str], list[float]] = {}
    for algorithm, scores, *_ in SETUPS:
        sketch = Sketch(SIZE, algorithm, scores, seed, keep_values=True)
        last: dict[int, float] = {}
        for value, score in zip(values, draw_uniform_scores(values, scores, seed), strict=True):
            sketch.add(value)
            last[value] = score
            cutoff = sketch.cutoff
            # Rounding a score down to its algorithm's steps never carries it across a cutoff.
            below = {seen for seen, drawn in last.items() if drawn < cutoff}
            outcomes[FAIR, set(sketch.sample()) == below] += 1
            exact = sketch.is_exact and sketch.estimate() == len(last)
            outcomes[EXACT, exact if len(last) <= SIZE else not sketch.is_exact] += 1
            cutoffs.setdefault((algorithm, scores), []).append(cutoff)
    for scores in ("hash", "random"):
        for p, rounded in zip(cutoffs["dond", scores], cutoffs["dond-prime", scores], strict=True):
            outcomes[SANDWICH, rounded <= p <= 2 * rounded] += 1
    return outcomes


def report_step_invariants(report: Report) -> None:
    outcomes: Counter[tuple[str, bool]] = Counter()
    for stream in (generate_distinct(500), generate_repeated(50, 10), load_flight_routes()[:1000]):
        for seed in generate_seeds(2, "steps"):
            outcomes += check_step_invariants(stream, seed)
    rows = []
    for law in (FAIR, EXACT, SANDWICH):
        report.expect(not outcomes[law, False], law)
        rows.append([law, outcomes[law, True] + outcomes[law, False], outcomes[law, False]])
    report.add_table("steps", ["law", "steps checked", "violations"], rows)
