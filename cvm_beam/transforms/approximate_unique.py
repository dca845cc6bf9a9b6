"""A drop-in for apache_beam.transforms.stats.ApproximateUnique."""

from typing import Any

import apache_beam as beam

from cvm_beam.runners.grouping import keep_key_coder
from cvm_beam.sketch import Sketch
from cvm_beam.transforms.combine_fn import CutoffCombineFn
from cvm_beam.transforms.count_distinct import CountDistinct
from cvm_beam.transforms.result import DistinctCount, K, Keyed

KeyedInt = tuple[K, int]
_parse_size = beam.ApproximateUnique.parse_input_params


def _round_estimate(count: DistinctCount) -> int:
    return round(count.estimate)


def _round_keyed_estimate(pair: tuple[K, DistinctCount]) -> tuple[K, int]:
    return pair[0], round(pair[1].estimate)


class ApproximateUnique(beam.ApproximateUnique):
    """Takes Beam's arguments and gives ints, but skips nulls and counts 1 and 1.0 once.

    Example:
        >>> from cvm_beam import ApproximateUnique  # was apache_beam.transforms.stats
        >>> count = ApproximateUnique.PerKey(error=0.02)
    """

    @beam.typehints.with_input_types(Any)
    @beam.typehints.with_output_types(int)
    class Globally(beam.PTransform):
        """Values to their count, in each window.

        Args:
            size: The maximum number of values kept, at least 16.
            error: Instead, the relative error, from 0.01 to 0.5. The size is 4 / error**2.

        Example:
            >>> import apache_beam as beam
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     users = pipeline | beam.Create(["ann", "bo", "bo", None])
            ...     _ = users | ApproximateUnique.Globally(size=16) | beam.Map(print)
            2
        """

        def __init__(self, size: int | None = None, error: float | None = None) -> None:
            super().__init__()
            self._count = CountDistinct.Globally(_parse_size(size, error))

        def expand(self, values: beam.PCollection) -> beam.PCollection:
            return values | self._count | "Round" >> beam.Map(_round_estimate)

    @beam.typehints.with_input_types(Keyed)
    @beam.typehints.with_output_types(KeyedInt)
    class PerKey(beam.PTransform):
        """(key, value) to (key, count), in each window.

        Args:
            size: The maximum number of values kept, at least 16.
            error: Instead, the relative error, from 0.01 to 0.5. The size is 4 / error**2.

        Example:
            >>> import apache_beam as beam
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     visits = pipeline | beam.Create([("home", 1), ("home", 1.0), ("home", 2)])
            ...     _ = visits | ApproximateUnique.PerKey(error=0.02) | beam.Map(print)
            ('home', 2)
        """

        def __init__(self, size: int | None = None, error: float | None = None) -> None:
            super().__init__()
            self._count = CountDistinct.PerKey(_parse_size(size, error))

        def expand(self, pairs: beam.PCollection) -> beam.PCollection:
            return keep_key_coder(pairs | self._count | "Round" >> beam.Map(_round_keyed_estimate))


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(int)
class ApproximateUniqueCombineFn(CutoffCombineFn):
    """Takes the arguments of Beam's CombineFn of this name, and gives an int.

    As in Beam, two values are the same if `coder` writes the same bytes for them.

    Args:
        sample_size: The maximum number of values kept. Counts up to it are exact.
        coder: A deterministic coder for the values.

    Example:
        >>> count = ApproximateUniqueCombineFn(16, beam.coders.StrUtf8Coder())
        >>> count.apply(["ann", "bo", "bo"])
        2
    """

    def __init__(self, sample_size: int, coder: beam.coders.Coder) -> None:
        super().__init__(sample_size)
        self._coder = beam.coders.registry.verify_deterministic(coder, "ApproximateUniqueCombineFn")

    def add_input(self, accumulator: Sketch, element: Any) -> Sketch:
        try:
            encoded = self._coder.encode(element)
        except Exception as error:
            raise RuntimeError(f"Runtime exception: {error}") from error  # Beam's message
        return super().add_input(accumulator, encoded)

    def extract_output(self, accumulator: Sketch) -> int:  # type: ignore[override]
        return round(super().extract_output(accumulator).estimate)

    def display_data(self) -> dict[str, Any]:
        return {"sample_size": self._options.size}
