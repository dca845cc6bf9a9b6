"""Writes one part file for each bundle, and lists the parts of the committed bundles."""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import apache_beam as beam
from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from cvm_beam.runners.windowing import GLOBAL, GLOBAL_END, WindowingParDo

OpenPart = Callable[[BinaryIO], contextlib.AbstractContextManager[Callable[[Any], object]]]


def create_file(path: str) -> Any:
    return FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED)


class WriteParts(beam.PTransform):
    """Emits one element once all is written: the paths of the parts, which start with `prefix`.

    `open_part` turns a file into a function that writes an item.
    """

    def __init__(self, prefix: str, open_part: OpenPart) -> None:
        super().__init__()
        self._write = _WritePart(prefix, open_part)

    def expand(self, items: beam.PCollection) -> beam.PCollection:
        parts = items | "Write" >> WindowingParDo(self._write, GLOBAL, tuple[str, str])
        # An empty input must still emit an element, or lost results would look like an empty one.
        empty = items.pipeline | "Start" >> beam.Create([("", "")])
        paths = (parts, empty) | beam.Flatten() | beam.GroupByKey()
        return paths | "Paths" >> beam.MapTuple(lambda _, paths: sorted(filter(None, paths)))


class _WritePart(beam.DoFn):
    def __init__(self, prefix: str, open_part: OpenPart) -> None:
        self._prefix, self._open_part = prefix, open_part

    def start_bundle(self) -> None:
        self._path = self._prefix + uuid.uuid4().hex
        self._files = contextlib.ExitStack()
        self._write: Any = None

    def process(self, item: Any) -> None:
        if self._write is None:
            file = self._files.enter_context(create_file(self._path))
            self._write = self._files.enter_context(self._open_part(file))
        self._write(item)

    def finish_bundle(self) -> Iterator[Any]:
        if self._write is not None:
            self._files.close()
            yield GLOBAL_END.with_value(("", self._path))
