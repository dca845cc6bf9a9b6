"""Cutoff[D, C] as section 1.2 of the paper states it. Every fast path is tested against this."""

import math
from collections.abc import Hashable, Iterable, Iterator

from cvm_beam.sketch.algorithms import CVM1Abort
from cvm_beam.sketch.options import Options, validate_options


def transcript[Value: Hashable](
    stream: Iterable[Value],
    scores: Iterable[float],
    size: int = 8,
    algorithm: str = "dond",
    bits: int | None = None,
) -> Iterator[tuple[dict[Value, float], float]]:
    """Yield the list, as {value: score}, and the cutoff after each value of the stream.

    Args:
        stream: The values.
        scores: A number in [0, 1) for each step. It is rounded down to the algorithm's
            distribution, so one uniform sequence drives all six algorithms.
        size, algorithm, bits: As for `Sketch`.

    Example:
        >>> for kept, cutoff in transcript("abc", [0.5, 0.75, 0.25], size=2):
        ...     print(kept, cutoff)
        {'a': 0.5} 1.0
        {'a': 0.5, 'b': 0.75} 1.0
        {'a': 0.5, 'c': 0.25} 0.75
    """
    options = validate_options(size, algorithm, bits=bits)
    kept: dict[Value, float] = {}
    cutoff = 1.0
    draws = iter(scores)
    for value in stream:
        score = _round_score(next(draws, None), options)  # step 1
        kept.pop(value, None)  # step 2
        if score < cutoff:
            kept[value] = score
        if len(kept) > size:  # step 3 passes, or else step 4
            cutoff = _update_cutoff(max(kept.values()), cutoff, options)
            kept = {value: score for value, score in kept.items() if score < cutoff}
        yield dict(kept), cutoff


def _round_score(uniform: float | None, options: Options) -> float:
    """The score distribution D, which is the paper's U, U_N, g_infinity or g_N'."""
    if uniform is None or not 0 <= uniform < 1:
        raise ValueError(f"each value of the stream needs a score in [0, 1); got {uniform}")
    if not options.algorithm.geometric:
        if options.bits is None:
            return uniform
        return math.floor(uniform * 2**options.bits) / 2**options.bits
    lowest = 0.0 if options.bits is None else 2.0 ** -(options.bits + 1)
    score = 0.5
    while score > uniform and score > lowest:
        score /= 2
    return score


def _update_cutoff(largest_score: float, cutoff: float, options: Options) -> float:
    """The cutoff update C."""
    if options.algorithm.update == "largest":
        return largest_score
    if options.algorithm.update == "halve-or-abort" and largest_score < cutoff / 2:
        raise CVM1Abort
    return cutoff / 2
