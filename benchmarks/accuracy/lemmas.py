"""The paper's statements about one run, and a search for the smallest run that breaks each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import combinations, permutations, product
from typing import NamedTuple

from benchmarks.accuracy.enumeration import generate_streams
from cvm_beam import CVM1Abort, transcript
from cvm_beam.sketch.algorithms import ALGORITHMS

Step = tuple[dict[str, float], float]
LEVELS = (1 / 2, 1 / 4, 1 / 8, 1 / 16)


class Run(NamedTuple):
    stream: str
    size: int
    scores: Sequence[float]

    def get_steps(self, algorithm: str, bits: int | None = None) -> list[Step]:
        """The transcript, as far as it goes."""
        steps: list[Step] = []
        with suppress(CVM1Abort):
            steps.extend(transcript(self.stream, self.scores, self.size, algorithm, bits))
        return steps

    def get_last_scores(self, until: int | None = None) -> dict[str, float]:
        """Each value's last score."""
        return dict(zip(self.stream[:until], self.scores[:until], strict=True))

    def replace_last_scores(self, last_scores: dict[str, float]) -> Run:
        scores = list(self.scores)
        for value, last_score in last_scores.items():
            scores[self.stream.rindex(value)] = last_score
        return self._replace(scores=scores)

    def __str__(self) -> str:
        scores = ", ".join(str(Fraction(score)) for score in self.scores)
        return f"size {self.size}, stream `{self.stream}`, scores {scores}"


def generate_runs(max_length: int, grid: Sequence[float] | None = LEVELS) -> Iterator[Run]:
    """Every overflowing run, shortest first: scores from a grid, or with None in every order."""
    for stream in generate_streams(max_length):
        m = len(stream)
        for size in range(1, len(set(stream))):
            untied = permutations([rank / 8 for rank in range(1, m + 1)])
            for scores in untied if grid is None else product(grid, repeat=m):
                yield Run(stream, size, scores)


def find_counterexample(claim: Callable[[Run], bool], candidates: Iterator[Run]) -> Run | None:
    return next((run for run in candidates if not claim(run)), None)


def is_fair(run: Run) -> bool:
    for name, rule in ALGORITHMS.items():
        for t, (kept, cutoff) in enumerate(run.get_steps(name, 3 if rule.discrete else None), 1):
            if set(kept) != {
                value for value, score in run.get_last_scores(t).items() if score < cutoff
            }:
                return False
    return True


def agree_unless_cvm1_aborts(run: Run) -> bool:
    cvm1 = run.get_steps("cvm1")
    return len(cvm1) < len(run.stream) or cvm1 == run.get_steps("cvm2") == run.get_steps(
        "dond-prime"
    )


def cvm2_is_dond_prime(run: Run) -> bool:
    return run.get_steps("cvm2") == run.get_steps("dond-prime")


def is_sandwiched(run: Run, bits: int | None = None) -> bool:
    suffix = "-discrete" if bits else ""
    both = zip(
        run.get_steps(f"dond{suffix}", bits),
        run.get_steps(f"dond-prime{suffix}", bits),
        strict=True,
    )
    return all(rounded <= p <= 2 * rounded for (_, p), (_, rounded) in both)


def ends_on_a_score(run: Run, algorithm: str) -> bool:
    return run.get_steps(algorithm)[-1][1] in run.scores


def stays_within_size(run: Run, algorithm: str) -> bool:
    return all(len(kept) <= run.size for kept, _ in run.get_steps(algorithm))


def kept_scores_do_not_matter(run: Run, algorithm: str) -> bool:
    """The lemma behind unbiasedness: S is kept exactly when its scores are below the cutoff that
    the run would end on if they were the lowest, and then the run does end on that cutoff."""
    kept, cutoff = run.get_steps(algorithm)[-1]
    last_scores = run.get_last_scores()
    for count in range(1, run.size + 1):
        for subset in combinations(last_scores, count):
            lowered = run.replace_last_scores(dict.fromkeys(subset, 2.0**-9)).get_steps(algorithm)[
                -1
            ][1]
            below = cutoff == lowered and all(last_scores[value] < lowered for value in subset)
            if (set(subset) <= set(kept)) != below:
                return False
    return True


def cutoff_is_decided(run: Run, only_if_kept: bool) -> bool:
    """Section 5.1: for S, the x lowest last scores, p is the lesser of the next one and of the
    cutoff that the run ends on when last scores are 0 in S and 1 outside it."""
    kept, cutoff = run.get_steps("dond")[-1]
    last_scores = run.get_last_scores()
    ranked = sorted(last_scores, key=last_scores.__getitem__)
    for x in [len(kept)] if only_if_kept else range(1, run.size + 1):
        # `transcript` takes scores below 1, and the highest of them ranks as 1 does.
        revised = {value: 0.0 if value in ranked[:x] else 1 - 2.0**-53 for value in ranked}
        if cutoff != min(
            last_scores[ranked[x]], run.replace_last_scores(revised).get_steps("dond")[-1][1]
        ):
            return False
    return True
