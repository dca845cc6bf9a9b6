"""Stored sketches to counts: roll-ups to coarser windows and fewer keys."""

import copy
import json
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.typehints.trivial_inference import key_value_types

from cvm_beam.results.codes import Encoded
from cvm_beam.results.coverage import get_lasting_reason
from cvm_beam.results.provenance import Provenance, ProvenanceChecker
from cvm_beam.results.stored_times import EDGES
from cvm_beam.runners.grouping import group_by_key_and_window
from cvm_beam.sketch import Sketch, byte_format
from cvm_beam.sketch.accumulator import create_empty_sketch, get_options
from cvm_beam.sketch.accuracy import validate_fraction
from cvm_beam.sketch.hashing.values import canonicalize_value
from cvm_beam.sketch.options import DEFAULT_SIZE, validate_options
from cvm_beam.transforms.nesting import check_row_window, get_checked_windows
from cvm_beam.transforms.result import DistinctCount, Keyed, KeyedCount, create_count
from cvm_beam.transforms.shuffle.keys import convert_numpy_key, may_mix_types
from cvm_beam.transforms.shuffle.per_key import combine, is_state_saved
from cvm_beam.transforms.state.accumulator import resize_sketch
from cvm_beam.transforms.state.partials import BytesCombineFn
from cvm_beam.windows.kinds import Windows

_MAX_PARTS = 32
_PROVENANCE_FIELDS = ("hashed_as", "id_rule", "measure", "measure_definition")
_PROVENANCE_MARKER = b"\xffprovenance:"  # Neither our sketches nor Theta's start with 0xFF.


class _Provenance(NamedTuple):
    """A result row's `_PROVENANCE_FIELDS`, each empty if it has none.

    `state` is "null" for a null that is not the sketch of a result with the count 0.
    """

    hashed_as: str = ""
    id_rule: str = ""
    measure: str = ""
    definition: str = ""
    state: str = ""

    def encode(self) -> bytes:
        return _PROVENANCE_MARKER + json.dumps(self).encode() + b"\0"


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(DistinctCount)
class MergeStoredFn(BytesCombineFn):
    """Merges stored sketches. Its accumulator lists their provenances and bytes."""

    windows: Windows | None = None  # Each row's own window must nest in these.

    def __init__(
        self, size: int | None, seed: int | None, compact: bool, confidence: float, *flags: bool
    ) -> None:
        super().__init__()
        self._size, self._seed, (self._keep_sketch, self._disjoint) = size, seed, flags
        self._confidence = validate_fraction("confidence", confidence)
        size = DEFAULT_SIZE if size is None else size
        self._options = validate_options(size, seed=seed, compact=compact)

    def add_input(self, parts: list[bytes], element: Any) -> list[bytes]:
        return super().add_input(parts, self.encode_part(element))

    def should_merge(self, parts: list[bytes]) -> bool:
        return len(parts) % _MAX_PARTS == 0

    def compact(self, parts: list[bytes]) -> list[bytes]:
        return self.merge_parts(parts) if self._options.compact else super().compact(parts)

    def merge_parts(self, parts: list[bytes]) -> list[bytes]:
        """Merges only the parts of equal provenance, so that no check depends on the bundles."""
        groups: dict[tuple[_Provenance, int], list[bytes]] = defaultdict(list)
        for provenance, data in map(_decode_part, parts):
            groups[provenance, byte_format.get_stored_id_type(data) if data else -1].append(data)
        merged = []
        for (provenance, _), sketches in groups.items():
            # Two estimating random-score sketches cannot be merged. Merging exact ones early could
            # produce such a pair, so success would depend on how the runner made its bundles.
            if not sketches[0]:
                sketches = [b""]
            elif self._disjoint or not any(map(byte_format.has_random_scores, sketches)):
                sketches = [self._merge_sketches(sketches).to_bytes()]
            merged += [provenance.encode() + data for data in sketches]
        return merged

    def extract_output(self, parts: list[bytes]) -> DistinctCount:
        decoded = list(map(_decode_part, parts))
        sketches, provenances = [data for _, data in decoded if data], sorted(dict(decoded))
        if not sketches and any(each.state for each in provenances):
            raise ValueError(
                "every sketch of a key and window is null; count with keep_sketch=True"
            )
        for first, second in combinations(provenances, 2):
            _check_measures(first, second)
        if len(provenances) > 1 and not self._disjoint:
            _check_hashing(provenances)
        return create_count(self._merge_sketches(sketches), self._confidence, self._keep_sketch)

    def encode_part(self, element: Any) -> bytes:
        if isinstance(element, bytes) and element.startswith(_PROVENANCE_MARKER):
            return element  # `Globally` encodes each element before the shuffle.
        data, estimate = element, _get_field(element, "estimate")
        if isinstance(element, Sketch):
            data = element.to_bytes()
        elif isinstance(element, Mapping) or any(
            hasattr(element, x) for x in ("sketch", "estimate")
        ):
            data, reason = (_get_field(element, name) for name in ("sketch", "partial_reason"))
            if isinstance(reason, str) and (reason := get_lasting_reason(reason)):
                raise ValueError(
                    f"the rows are partial, by `{reason}`, so their union may lack ids; count "
                    "without having= or top=, or pass each row's sketch to unite only these rows"
                )
            start, end = (_get_field(element, name) for name in EDGES)
            if self.windows is not None and not (_is_null(start) or _is_null(end)):
                check_row_window(start, end, self.windows)
        # SQL engines write a NULL for a group with no values.
        if not isinstance(data, byte_format.Buffer) and _is_null(data):
            if not _is_null(estimate) and estimate:
                raise ValueError("there is no sketch to merge; count with keep_sketch=True")
            return _Provenance(state="null" * _is_null(estimate)).encode()
        if (data := bytes(byte_format.as_view(data))) and not byte_format.has_sketch_magic(data):
            data = Sketch.from_theta(data, self._seed, self._size).to_bytes()
        fields = (_get_field(element, name) for name in _PROVENANCE_FIELDS)
        texts = [field if isinstance(field, str) else "" for field in fields]
        is_declared = any(texts) and _has_ids(Sketch.from_bytes(data))
        return _Provenance(*texts if is_declared else ()).encode() + data

    def _merge_sketches(self, parts: list[bytes]) -> Sketch:
        """Empty sketches do not affect the size or the seed, unless all the sketches are empty."""
        if nonempty := list(filter(_has_ids, map(Sketch.from_bytes, parts))):
            merged = Sketch.merge_all(map(self._apply_options, nonempty), self._disjoint)
            return merged.to_compact() if self._options.compact else merged
        if not parts or (self._size, self._seed, self._options.compact) != (None, None, False):
            return create_empty_sketch(self._options)
        return Sketch.from_bytes(min(parts))

    def _apply_options(self, sketch: Sketch) -> Sketch:
        options = get_options(sketch)
        if self._seed is not None and not options.random and options.hash_seed != self._seed:
            raise ValueError("a sketch was made with another seed than seed=; use one seed for all")
        if self._size in (None, options.size):
            return sketch
        return resize_sketch(sketch, options._replace(size=self._options.size))


def _decode_part(part: bytes) -> tuple[_Provenance, bytes]:
    """The parts that release 0.3.0 saved are bare sketches."""
    if not part.startswith(_PROVENANCE_MARKER):
        return _Provenance(), part
    text, _, data = part.removeprefix(_PROVENANCE_MARKER).partition(b"\0")
    return _Provenance(*json.loads(text)), data


def _check_measures(first: _Provenance, second: _Provenance) -> None:
    """Raises if two rows have different definitions or, lacking those, different measure names."""
    labels = first.definition, second.definition
    labels = labels if all(labels) else (first.measure, second.measure)
    if all(labels) and labels[0] != labels[1]:
        raise ValueError(
            f"one row counts the measure `{labels[0]}` and another `{labels[1]}`; add the "
            "measure to the key, or pass only each row's sketch to get their union"
        )


def _check_hashing(provenances: list[_Provenance]) -> None:
    """Raises if an id could have different hashes in two rows, by the rules of `rollup`."""
    rows = [Provenance(None, x.hashed_as, x.id_rule or None) for x in provenances if x.hashed_as]
    # Only differing definitions and undeclared ids are reported as problems, and these have none.
    checker = ProvenanceChecker(
        Encoded(np.arange(len(rows)), rows), lambda _: "a row", lambda *_: None
    )
    checker.summarize_sets(np.unique(checker.row_sets).sum(keepdims=True))


def _get_field(element: Any, name: str) -> Any:
    return element.get(name) if isinstance(element, Mapping) else getattr(element, name, None)


def _has_ids(sketch: Sketch) -> bool:
    return len(sketch) > 0 or not sketch.is_exact


def _is_null(value: Any) -> bool:
    try:
        return canonicalize_value(value) is None
    except TypeError:
        return False


class _Merge(beam.PTransform):
    def __init__(
        self,
        *,
        size: int | None = None,
        seed: int | None = None,
        compact: bool = False,
        confidence: float = 0.95,
        keep_sketch: bool = False,
        disjoint: bool = False,
    ) -> None:
        super().__init__()
        self._merge = MergeStoredFn(size, seed, compact, confidence, keep_sketch, disjoint)

    def default_label(self) -> str:
        return f"MergeSketches.{type(self).__name__}"

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        return self._merge_pairs(sketches, self._create_merge_fn(sketches))

    def _create_merge_fn(self, sketches: beam.PCollection) -> MergeStoredFn:
        merge_fn = copy.copy(self._merge)
        merge_fn.windows = get_checked_windows(sketches)
        return merge_fn

    def _merge_pairs(self, sketches: beam.PCollection, merge_fn: MergeStoredFn) -> beam.PCollection:
        key_type, _ = key_value_types(sketches.element_type)
        if mixed_keys := may_mix_types(key_type) and not is_state_saved(sketches):
            convert = beam.Map(lambda pair: (convert_numpy_key(pair[0]), pair[1]))
            sketches = sketches | "Keys" >> convert.with_output_types(
                beam.typehints.KV[key_type, Any]
            )
        merge = "Merge" >> combine(merge_fn, mixed_keys)
        return group_by_key_and_window(sketches, lambda pairs: pairs | merge)


class MergeSketches:
    """Merges stored sketches. With hashed scores that equals counting their events together.

    A sketch is our bytes, compact Theta bytes, a `Sketch`, or a result row that kept one. A
    null or an empty sketch adds nothing. It raises ValueError if all of a key's sketches are null,
    if the rows are of different measures, if their ids were hashed as different types, if the
    rows' `id_rule` could count an id twice, or if their windows do not nest in the new ones.

    Example:
        >>> merge = MergeSketches.PerKey(keep_sketch=True)  # so that the results merge again
    """

    @beam.typehints.with_input_types(Keyed)
    @beam.typehints.with_output_types(KeyedCount)
    class PerKey(_Merge):
        """(key, sketch) to (key, DistinctCount), in each window.

        Args:
            size: The most values to keep. By default, the smallest size among the sketches, where
                a Theta sketch has 4096 or as many as it holds.
            seed: The seed that the sketches were made with. Theta sketches need it, unless it is
                the default.
            compact: Make the merged sketch compact.
            confidence: Of the bounds.
            keep_sketch: Put the merged sketch's bytes in each result.
            disjoint: A promise that no value is in two sketches of a key. It allows random
                scores, and ids of different types.

        Example:
            >>> from cvm_beam import Sketch
            >>> monday, tuesday = Sketch(), Sketch()
            >>> monday.update(["ann", "bo"])
            >>> tuesday.update(["bo", "cy"])
            >>> import apache_beam as beam
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     days = pipeline | beam.Create([("home", monday), ("home", tuesday)])
            ...     counts = days | MergeSketches.PerKey()
            ...     _ = counts | beam.MapTuple(lambda page, count: print(page, count.estimate))
            home 3.0
        """

    @beam.typehints.with_input_types(Any)
    @beam.typehints.with_output_types(DistinctCount)
    class Globally(_Merge):
        """Sketches to one DistinctCount for each window. An empty, unwindowed input gives 0.

        Args:
            size: As for `MergeSketches.PerKey`.
            seed: Likewise.
            compact: Likewise.
            confidence: Likewise.
            keep_sketch: Likewise.
            disjoint: Likewise.

        Example:
            >>> import apache_beam as beam
            >>> from cvm_beam import Sketch
            >>> monday = Sketch()
            >>> monday.update(["ann", "bo"])
            >>> with beam.Pipeline("FnApiRunner") as pipeline:
            ...     count = pipeline | beam.Create([monday, None]) | MergeSketches.Globally()
            ...     _ = count | beam.Map(lambda count: print(count.estimate))
            2.0
        """

        def expand(self, sketches: beam.PCollection) -> beam.PCollection:
            merge_fn = self._create_merge_fn(sketches)
            add_key = beam.Map(lambda element, fn: (None, fn.encode_part(element)), merge_fn)
            pairs = sketches | "Key" >> add_key.with_output_types(tuple[None, bytes])
            if sketches.windowing.is_default():
                empty = sketches.pipeline | "Nothing" >> beam.Create([(None, b"")])
                pairs = (pairs, empty) | "OrNothing" >> beam.Flatten()
            return self._merge_pairs(pairs, merge_fn) | "DropKey" >> beam.Values()
