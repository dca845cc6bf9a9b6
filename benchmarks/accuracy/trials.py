"""Seeded trials of the real Sketch, and their statistics."""

import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.streams import count_exactly, split_into_shards
from cvm_beam import CVM1Abort, ScoresExhausted, Sketch
from cvm_beam.sketch.algorithms import ALGORITHMS

BoundedEstimate = tuple[float, float, float]  # estimate, lower, upper
RUNS = 2000


class Setup(NamedTuple):
    algorithm: str = "dond"
    scores: str = "hash"
    size: int = 64
    bits: int | None = None

    def build_sketch(self, stream: np.ndarray, seed: int, keep_values: bool = False) -> Sketch:
        sketch = Sketch(self.size, self.algorithm, self.scores, seed, self.bits, keep_values)
        sketch.update(stream)
        return sketch

    def merge_shards(self, shards: Sequence[np.ndarray], seed: int) -> Sketch:
        parts = (self.build_sketch(shard, seed) for shard in shards)
        return Sketch.merge_all(parts, disjoint=self.scores == "random")


SETUPS = [Setup(name, scores) for scores in ("hash", "random") for name in ALGORITHMS]


@dataclass(frozen=True)
class TrialResults:
    expected: float
    estimates: np.ndarray  # a row for each run that gave one
    runs: int

    @property
    def refused(self) -> float:
        return 1 - len(self.estimates) / self.runs

    @property
    def coverage(self) -> float:
        """Of the answers given, the share whose bounds hold the truth."""
        _, lower, upper = self.estimates.T
        return float(np.mean((lower <= self.expected) & (self.expected <= upper)))

    @property
    def ratios(self) -> np.ndarray:
        return self.estimates[:, 0] / self.expected

    @property
    def mean(self) -> float:
        return float(self.ratios.mean())

    @property
    def standard_error(self) -> float:
        return float(self.ratios.std(ddof=1) / len(self.estimates) ** 0.5)

    def has_mean(self, expected: float) -> bool:
        return abs(self.mean - expected) <= 4 * self.standard_error

    def compute_failure_rate(self, error: float) -> float:
        """The share of runs that gave no estimate within `error` of the truth."""
        return 1 - np.count_nonzero(abs(self.ratios - 1) <= error) / self.runs


def generate_seeds(runs: int, *cell: object) -> list[int]:
    """Each cell of a table has its own seeds, so cells are independent and repeat exactly."""
    generator = random.Random(repr(cell))
    return [generator.getrandbits(32) for _ in range(runs)]


def get_estimate_with_bounds(sketch: Sketch) -> BoundedEstimate:
    return sketch.estimate(), *sketch.bounds()


def run_trials(
    run: Callable[[int], Sequence[BoundedEstimate]],
    expected_counts: Sequence[float],
    run_seeds: Iterable[int],
) -> list[TrialResults]:
    """Repeat a run that answers several questions, and collect the estimates for each."""
    rows, refusals = [], 0
    for seed in run_seeds:
        try:
            rows.append(run(seed))
        except CVM1Abort, ScoresExhausted:
            refusals += 1
    answers = np.array(rows, float).reshape(len(rows), len(expected_counts), 3)
    return [
        TrialResults(expected, answers[:, index], len(rows) + refusals)
        for index, expected in enumerate(expected_counts)
    ]


def run_count_trials(
    setup: Setup, stream: np.ndarray, runs: int = RUNS, shards: int = 1
) -> TrialResults:
    parts = split_into_shards(stream, shards, setup.scores)

    def run(seed: int) -> list[BoundedEstimate]:
        return [
            get_estimate_with_bounds(
                setup.build_sketch(stream, seed) if shards == 1 else setup.merge_shards(parts, seed)
            )
        ]

    expected = count_exactly(stream)
    return run_trials(run, [expected], generate_seeds(runs, *setup, len(stream), expected, shards))[
        0
    ]
