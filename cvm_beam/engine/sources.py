"""What `count` reads: files, or a table that is already in memory."""

import dataclasses
import itertools
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from cvm_beam.io import file_reader, frames
from cvm_beam.io.errors import BadRow, InputError
from cvm_beam.io.fields import Fields
from cvm_beam.io.file_options import FileOptions
from cvm_beam.io.listing import Inputs, Listing, list_inputs
from cvm_beam.io.projection import Projection
from cvm_beam.io.validation import END_OF_INPUT, Finding

_TASKS_PER_THREAD = 8

type _Task = Iterable[list[file_reader.Part]]
type ReadItem = pa.Table | BadRow | Finding
type Source = FileSource | FrameSource
"""Input in parts that threads may read at once. A bad row raises, unless `keep_bad_rows`."""


class FileSource:
    """Making one checks the files and their columns, and raises InputError if any is missing."""

    def __init__(self, patterns: Inputs, fields: Fields, options: FileOptions) -> None:
        self.listing = list_inputs(patterns)
        self._fields, self._options = dataclasses.replace(fields, encoded_ids=True), options
        file_reader.check_files(self.listing.files, fields, options)

    @property
    def total_bytes(self) -> int:
        return sum(file.size for file in self.listing.files)

    def parts(self) -> list[_Task]:
        """Splits only the files that are too large a share of the input for one thread."""
        tasks, max_bytes = list[_Task](), self.total_bytes // (_TASKS_PER_THREAD * pa.cpu_count())
        for group in file_reader.group_files(self.listing.files):
            if group[0].size < max_bytes:
                tasks.append([[file_reader.Part(file, None, file.size) for file in group]])
            else:
                splits = file_reader.split_group(group, self._fields, self._options)
                tasks += _plan_lazily(splits, sum(file.size for file in group))
        return tasks

    def read(self, task: _Task, keep_bad_rows: bool) -> Iterator[ReadItem]:
        for parts in task:
            yield from file_reader.read_parts(parts, self._fields, self._options, keep_bad_rows)


def _plan_lazily(splits: Iterator[list[file_reader.Part]], size: int) -> list[_Task]:
    """Returns about one task for each split, before most of them are known.

    Planning scans a text file from its start. The thread that first needs a split does that, while
    the others read the splits before it.
    """
    planned, lock = [next(splits)], threading.Lock()

    def iterate_splits(indexes: Iterable[int]) -> Iterator[list[file_reader.Part]]:
        for index in indexes:
            while len(planned) <= index:
                with lock:
                    if len(planned) <= index:
                        if (split := next(splits, None)) is None:
                            return
                        planned.append(split)
            yield planned[index]

    last = size // max(sum(part.size for part in planned[0]), 1)
    return [*(iterate_splits([x]) for x in range(last)), iterate_splits(itertools.count(last))]


class FrameSource:
    """A table, a frame or a lazy source. It is one part, since its dates must all be read alike."""

    total_bytes = 0

    def __init__(self, frame: Any, fields: Fields) -> None:
        self.listing = Listing([], [])
        self._frame, self._fields = frame, dataclasses.replace(fields, encoded_ids=True)

    def parts(self) -> list[Any]:
        return [self._frame]

    def read(self, part: Any, keep_bad_rows: bool) -> Iterator[ReadItem]:
        projection = Projection(self._fields)
        for table, _, bad_rows in frames.read_frame(part, self._fields, projection):
            frames.check_unambiguous(bad_rows)
            if bad_rows and not keep_bad_rows:
                row = bad_rows[0]
                remedy = "--bad-rows FILE (on_bad_row=) sets such rows aside"
                raise InputError(f"{row.file}, row {row.line}: {row.cause}; {remedy}")
            yield from (*bad_rows, table)
        yield from (*projection.get_findings(frames.SOURCE), END_OF_INPUT)
