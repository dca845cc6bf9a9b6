"""The estimator as a Beam CombineFn."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, Unpack

import apache_beam as beam
from mmh3 import hash128

from cvm_beam.query.arguments import parse_error
from cvm_beam.sketch import Sketch
from cvm_beam.sketch.accumulator import merge_sketches
from cvm_beam.sketch.hashing.values import NULL, hash_value
from cvm_beam.sketch.seen_values import NON_TEXT, TEXT, get_id_type
from cvm_beam.sketch.settings import SketchKeywords, validate_settings
from cvm_beam.transforms.counters import NULLS_SKIPPED
from cvm_beam.transforms.result import DistinctCount, create_count
from cvm_beam.transforms.state.accumulator import (
    CountingAccumulator,
    SketchCoder,
    adapt_accumulator,
    report_values_seen,
)


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(DistinctCount)
class CutoffCombineFn(beam.CombineFn):
    """Counts distinct values wherever Beam takes a CombineFn. `CountDistinct` is faster.

    Args:
        size: The maximum number of values kept, 4096 by default. Counts up to it are exact.
        error: Instead of `size`, the maximum relative error, such as 0.01 or "1%".
        **options: Those of `CountDistinct.PerKey`, but `scores` must be "hash".

    Example:
        >>> import apache_beam as beam
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     visits = pipeline | beam.Create([("home", "ann"), ("home", "bo"), ("home", "bo")])
        ...     counts = visits | beam.CombinePerKey(CutoffCombineFn(error=0.01))
        ...     _ = counts | beam.MapTuple(lambda page, count: print(page, count.estimate))
        home 2.0
    """

    def __init__(
        self,
        size: int | None = None,
        error: float | str | None = None,
        **options: Unpack[SketchKeywords],
    ) -> None:
        super().__init__()
        self._settings = validate_settings(size, parse_error(error), **options)
        self._options = self._settings.options
        self._seed = self._options.hash_seed
        if self._options.random:
            raise ValueError(
                'CutoffCombineFn cannot use scores="random": a runner splits its input with no '
                "regard to values, and each split would give a value another chance to be kept. "
                'Use CountDistinct.PerKey(scores="random") or CountDistinct.Globally.'
            )

    def create_accumulator(self) -> Sketch:
        return CountingAccumulator(self._options)

    def add_input(self, accumulator: Sketch, element: Any) -> Sketch:
        if type(element) is str and element.isascii():  # `hash_value`, less the cost of a call
            value_hash, id_type = (hash128(element, self._seed) & NULL) >> 1, TEXT
        else:
            value_hash = hash_value(element, self._seed)
            id_type = NON_TEXT if type(element) is int else get_id_type(element)
        if type(accumulator) is not CountingAccumulator:  # It was merged or unpickled.
            accumulator = CountingAccumulator.from_sketch(accumulator)
        if value_hash < accumulator.limit:
            accumulator.add_hash(value_hash, element)
        elif value_hash == NULL:
            NULLS_SKIPPED.inc()
            return accumulator
        accumulator.unreported += 1
        accumulator.id_type |= id_type  # type: ignore[misc]
        return accumulator

    def add_inputs(self, accumulator: Sketch, elements: Iterable[Any]) -> Sketch:
        for element in elements:
            accumulator = self.add_input(accumulator, element)
        return report_values_seen(accumulator)

    def compact(self, accumulator: Sketch) -> CountingAccumulator:
        # Inside another CombineFn an accumulator is pickled, and bypasses SketchCoder.
        return adapt_accumulator(accumulator, self._options)

    def merge_accumulators(self, accumulators: Iterable[Sketch]) -> Sketch:
        remaining = map(self.compact, accumulators)
        first = next(remaining, None)
        if first is None:
            return self.create_accumulator()
        for other in remaining:
            if (queued := other.get_queue_if_unmerged()) is None:
                return merge_sketches(chain([first, other], remaining), disjoint=False)[0]
            first.add_queued(queued)
            first.value_count += other.value_count  # type: ignore[misc]
            first.id_type |= other.id_type  # type: ignore[misc]
        return first

    def extract_output(self, accumulator: Sketch) -> DistinctCount:
        accumulator = self.compact(accumulator)
        queued = accumulator.get_queue_if_unmerged()
        if queued is not None and not self._settings.keep_sketch:
            count = float(len(set(queued)))
            if count <= self._options.max_exact_count:
                return DistinctCount(count, count, count, True, None)
        return create_count(accumulator, self._settings.confidence, self._settings.keep_sketch)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return SketchCoder(self._options)

    def display_data(self) -> dict[str, Any]:
        return self._settings.display_data()
