"""A sink that calls a function of the launcher, for runners whose workers share its process."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam

# A DoFn is pickled and an open file cannot be, so the DoFn holds only a key of this.
_functions: dict[str, Callable[[list[Any]], None]] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def open_launcher_sink(write: Callable[[list[Any]], None]) -> Iterator[beam.ParDo]:
    """Yields a transform that passes each bundle's elements to `write`, one call at a time."""
    key = uuid.uuid4().hex
    _functions[key] = write
    try:
        yield beam.ParDo(_WriteBundle(key))
    finally:
        del _functions[key]


class _WriteBundle(beam.DoFn):
    def __init__(self, key: str) -> None:
        self._key = key

    def start_bundle(self) -> None:
        self._elements: list[Any] = []

    def process(self, element: Any) -> None:
        self._elements.append(element)

    def finish_bundle(self) -> None:
        if self._elements:
            with _lock:
                _functions[self._key](self._elements)
