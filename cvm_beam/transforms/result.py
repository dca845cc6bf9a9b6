"""What the lower-level transforms emit. Saved state names it by this module's path."""

from typing import Any, NamedTuple, Optional, TypeVar

import apache_beam as beam

from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import get_estimate


class DistinctCount(NamedTuple):
    """A count with its bounds. While `exact`, all three numbers are the true count.

    Attributes:
        estimate: The number of distinct values.
        lower: With `upper`, it holds the true count with the confidence that was asked for.
        upper: See `lower`.
        exact: Whether the sketch kept every value.
        sketch: The bytes of the `Sketch`, with `keep_sketch=True`.

    Example:
        >>> count = DistinctCount(101717.0, 98689.0, 104816.0, False)
        >>> count.lower <= 100_000 <= count.upper
        True
    """

    estimate: float
    lower: float
    upper: float
    exact: bool
    sketch: Optional[bytes] = None  # noqa: UP045 - every Beam's schema inference reads Optional


beam.coders.registry.register_coder(DistinctCount, beam.coders.RowCoder)

K = TypeVar("K")
Keyed = tuple[K, Any]
KeyedCount = tuple[K, DistinctCount]
KeyTupleAndCount = tuple[tuple[Any, ...], DistinctCount]


def create_count(sketch: Sketch, confidence: float, keep_sketch: bool) -> DistinctCount:
    estimate, lower, upper = get_estimate(sketch, confidence)
    stored = sketch.to_bytes() if keep_sketch else None
    return DistinctCount(estimate, lower, upper, sketch.is_exact, stored)
