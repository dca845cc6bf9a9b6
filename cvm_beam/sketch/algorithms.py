"""The paper's six algorithms, each a score distribution D and a cutoff update C."""

from typing import Literal, NamedTuple


class Algorithm(NamedTuple):
    """One of the six.

    Attributes:
        geometric: Scores are powers of two. Otherwise they are uniform.
        discrete: Scores are limited to the sketch's `bits`.
        update: How the cutoff falls when the list overflows.
    """

    name: str
    geometric: bool
    discrete: bool
    update: Literal["largest", "halve", "halve-or-abort"]


# Stored sketches name their algorithm by its position here, so only ever append.
ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in [
        Algorithm("dond", geometric=False, discrete=False, update="largest"),
        Algorithm("dond-discrete", geometric=False, discrete=True, update="largest"),
        Algorithm("dond-prime", geometric=True, discrete=False, update="largest"),
        Algorithm("dond-prime-discrete", geometric=True, discrete=True, update="largest"),
        Algorithm("cvm1", geometric=True, discrete=False, update="halve-or-abort"),
        Algorithm("cvm2", geometric=True, discrete=False, update="halve"),
    ]
}


def get_algorithm(name: str) -> Algorithm:
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(ALGORITHMS)}; got {name!r}")
    return ALGORITHMS[name]


class CVM1Abort(ValueError):
    """CVM1 halved its cutoff and that freed no room, so by its definition it has no answer.

    Args:
        message: The cause and the way out.

    Example:
        >>> from cvm_beam import transcript
        >>> list(transcript("ab", [0.1, 0.2], size=1, algorithm="cvm1"))
        Traceback (most recent call last):
        cvm_beam.sketch.algorithms.CVM1Abort: CVM1 aborted: halving the cutoff freed no room ...
    """

    def __init__(
        self,
        message: str = "CVM1 aborted: halving the cutoff freed no room in the list. "
        'Use a larger size, or algorithm="cvm2" or "dond", which never abort.',
    ) -> None:
        super().__init__(message)


class ScoresExhausted(ValueError):
    """The cutoff fell to the lowest score there is, so the list says nothing about the count.

    Example:
        >>> from cvm_beam import Sketch
        >>> sketch = Sketch(size=4, algorithm="dond-discrete", bits=2)
        >>> sketch.update(range(1000))
        >>> sketch.estimate()
        Traceback (most recent call last):
        cvm_beam.sketch.algorithms.ScoresExhausted: the cutoff fell to the lowest score, ...
    """
