"""The step before the shuffle of `PerKey` and `Globally`: Python values to partials."""

from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from functools import cache
from itertools import count, repeat
from operator import itemgetter
from typing import Any

import apache_beam as beam
import numpy as np

from cvm_beam.engine.partial import Partial
from cvm_beam.engine.sketch_table import RowTimes, SketchTable
from cvm_beam.engine.spec import CountSpec, Limits, MeasureColumns
from cvm_beam.runners.dofns import ResumingDoFn
from cvm_beam.runners.windowing import GLOBAL_END, get_window_end
from cvm_beam.sketch.hashing.values import NULL, estimate_bytes, freeze, hash_value
from cvm_beam.sketch.sample import encode_value
from cvm_beam.sketch.seen_values import SeenValues, get_id_type
from cvm_beam.sketch.settings import Settings
from cvm_beam.transforms.counters import NULLS_SKIPPED, VALUES_SEEN, report_value_counts
from cvm_beam.transforms.shuffle import keys
from cvm_beam.transforms.state.header import StateHeader
from cvm_beam.transforms.state.keyed_counts import encode_parts

# Each key also costs a Python object here, so the table is drained sooner than one of columns.
_LIMITS = Limits(batch_rows=1 << 13, table_bytes=1 << 26)
_MAX_KEYS, _MAX_BUFFERED_BYTES = 1 << 18, 1 << 22
# Integers, and text that is shorter than this, are buffered without measuring their size.
_SHORT_LENGTH = _MAX_BUFFERED_BYTES // _LIMITS.batch_rows


class EncodeEachPair(beam.DoFn):
    """For windows and triggers that must see every element.

    The arguments say whether keys may be equal in Python yet distinct in Beam, and whether that
    raises ValueError.
    """

    def __init__(self, header: StateHeader, mixed_keys: bool, checks_keys: bool) -> None:
        super().__init__()
        self._header, self._mixed_keys, self._checks_keys = header, mixed_keys, checks_keys

    def start_bundle(self) -> None:
        self._seen_keys: dict[Any, Any] = {}

    def process(self, pair: Any) -> Any:
        (key, value), header = pair, self._header
        if self._mixed_keys and type(key) is not str:
            key = keys.convert_numpy_key(key)
            keys.check_key_types([key] * self._checks_keys, self._seen_keys)
        if (value_hash := hash_value(value, header.options.hash_seed)) == NULL:
            NULLS_SKIPPED.inc()
            return [(key, header.prefix)]
        VALUES_SEEN.inc()
        sample = {value_hash: encode_value(value)} if header.options.keep_values else None
        payload = Partial(np.array([value_hash], np.uint64), sample).to_bytes()
        return [(key, SeenValues(1, get_id_type(value)).to_prefix() + header.prefix + payload)]


class GatherWindowedPairs(EncodeEachPair):
    """Buffers pairs for a table. Each key and window gets an index, which is the table's slice."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._keys, self._values, self._windows = list[Any](), list[Any](), list[Any]()

    def start_bundle(self) -> None:
        self._clear_buffers()
        self._indexes: dict[Any, int] = defaultdict(count().__next__)
        # The confidence and `keep_sketch` matter only after the shuffle.
        settings = Settings(self._header.options, confidence=0.95, keep_sketch=False)
        self._table = SketchTable(CountSpec(settings, [MeasureColumns(("id",))], limits=_LIMITS))

    def process(self, pair: Any, window: Any = beam.DoFn.WindowParam) -> Any:
        key, value = pair
        self._keys.append(key)
        self._windows.append(window)
        if not ((type(value) is str and len(value) < _SHORT_LENGTH) or type(value) is int):
            return self._buffer_value(value)
        self._values.append(value)
        return self._flush_buffers() if len(self._values) >= _LIMITS.batch_rows else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush_buffers() if self._values else ()
        yield from self._drain_table()

    def _clear_buffers(self) -> None:
        self._keys[:] = self._values[:] = self._windows[:] = []
        self._buffered_bytes = 0

    def _buffer_value(self, value: Any) -> Iterable[Any] | None:
        """Buffers a value that may be large, or that its producer may mutate."""
        self._values.append(value := freeze(value))
        self._buffered_bytes += estimate_bytes(value)
        is_full = self._buffered_bytes >= _MAX_BUFFERED_BYTES
        return self._flush_buffers() if is_full or len(self._values) >= _LIMITS.batch_rows else None

    def _flush_buffers(self) -> Iterable[Any]:
        labels = keys.tag_key_types(self._keys) if self._mixed_keys else self._keys or [None]
        labels = list(zip(labels, self._windows, strict=True)) if self._windows else labels
        try:
            found = itemgetter(*labels)(self._indexes)
        except TypeError as error:
            raise TypeError(f"keys must be hashable, so use a tuple for a list: {error}") from None
        found = found if len(labels) > 1 else [found]
        # Bytes are the quickest way from Python's integers to numpy's.
        indexes = np.array(bytearray(found) if len(self._indexes) <= 256 else found, np.int64)
        report_value_counts(self._table.add_rows({"id": self._values}, [], RowTimes(indexes)))
        self._clear_buffers()
        return self._drain_table() if self._table.is_full or len(self._indexes) >= _MAX_KEYS else ()

    def _drain_table(self) -> Iterable[Any]:
        if (groups := self._table.drain()) is None:
            return ()
        by_index, self._indexes = list(self._indexes), defaultdict(count().__next__)
        labels, contexts = self._split_labels([by_index[x] for x in groups.slices.tolist()])
        labels = [label[0] if type(label) is keys.TypedKey else label for label in labels]
        if self._checks_keys:
            keys.check_key_types(labels, {})
        pairs = zip(labels, encode_parts(groups, 0, self._header), strict=True)
        return (context.with_value(pair) for context, pair in zip(contexts, pairs, strict=False))

    def _split_labels(self, labels: list[Any]) -> tuple[Any, Iterable[Any]]:
        labels, windows = zip(*labels, strict=True)  # type: ignore[assignment]
        return labels, map(cache(get_window_end), windows)


class GatherUnwindowed(GatherWindowedPairs, ResumingDoFn):
    """Requests no window, which costs Beam time for every element. Bare values get the key None."""

    def __init__(
        self, header: StateHeader, mixed_keys: bool, checks_keys: bool, is_keyed: bool = True
    ) -> None:
        super().__init__(header, mixed_keys, checks_keys)
        self._arguments = header, mixed_keys, checks_keys, is_keyed
        self.set_receiver(self._receive_elements(is_keyed))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _receive_elements(self, is_keyed: bool) -> Generator[Any, Any]:
        buffered_keys, values, output = self._keys, self._values, None
        while True:
            for _ in repeat(None, _LIMITS.batch_rows - len(values)):
                value = yield output
                if is_keyed:
                    key, value = value
                    buffered_keys.append(key)
                if (type(value) is str and len(value) < _SHORT_LENGTH) or type(value) is int:
                    values.append(value)
                    output = None
                else:
                    output = self._buffer_value(value)
            if len(values) >= _LIMITS.batch_rows:  # The end of a bundle also flushes.
                output = self._flush_buffers()

    def _split_labels(self, labels: list[Any]) -> tuple[Any, Iterable[Any]]:
        return labels, repeat(GLOBAL_END)
