"""The transforms that count a Query over files, and over a pipeline's own elements."""

import copy
import dataclasses
import os
from collections.abc import Iterable
from typing import Any, Self, Unpack

import apache_beam as beam

from cvm_beam.io.file_options import FileKeywords, FileOptions
from cvm_beam.io.file_reader import check_files
from cvm_beam.io.listing import list_inputs
from cvm_beam.query import Query, get_plan
from cvm_beam.query.arguments import check_booleans
from cvm_beam.results.count import check_has_time, report_warnings
from cvm_beam.transforms.count_tables import count_tables
from cvm_beam.transforms.io.read_elements import ElementReader, read_elements
from cvm_beam.transforms.io.read_files import read_files
from cvm_beam.transforms.io.result_rows import Results, convert_to_rows
from cvm_beam.transforms.triggering import Firing
from cvm_beam.windows.lengths import Length

type CountOutputs = tuple[Results, beam.PCollection]
"""The results and the bad rows."""


class QueryTransform(beam.PTransform):
    """A subclass reads in its own way, and then counts through `count_tables`."""

    def __init__(self, query: Query, strict: bool = False) -> None:
        super().__init__()
        check_booleans(strict=strict)
        self._query, self._plan = query, get_plan(query)
        self._fields = dataclasses.replace(self._plan.fields, encoded_ids=True)
        self._strict, self._gives_bad_rows = strict, False

    def with_bad_rows(self) -> Self:
        """Returns a copy with two outputs: its rows, and the input that could not be read."""
        count = copy.copy(self)
        count._gives_bad_rows = True
        return count

    def expand(self, given: Any) -> Any:
        results, bad_rows = self.expand_blocks(given)
        if results.report is not None:  # A stream logs its warnings as it reads.
            _ = results.report | "Warn" >> beam.Map(lambda x: report_warnings(x.warnings, False))
        rows = convert_to_rows(results)
        return (rows, bad_rows) if self._gives_bad_rows else rows

    def display_data(self) -> dict[str, Any]:
        return self._plan.settings.display_data()

    def expand_blocks(self, given: Any) -> CountOutputs:
        """Adds the steps of the count, for a caller that needs Arrow blocks and not rows."""
        raise NotImplementedError


class CountFiles(QueryTransform):
    """Counts files as `cvm-beam count` does, and returns rows in the result format.

    The constructor checks the files and their columns. A row that cannot be read fails the
    job with its file and line, unless `with_bad_rows()` is used.

    Args:
        files: Paths, directories or globs, on any Beam filesystem.
        query: What to count.
        strict: Fail the job instead of logging a warning about the input.
        **reading: The reading flags of `count`, such as `input_format` or `delimiter`.

    Example:
        >>> import pathlib, tempfile
        >>> from cvm_beam import Query
        >>> events = pathlib.Path(tempfile.mkdtemp(), "events.csv")
        >>> _ = events.write_text("user,page\\nann,/\\nbo,/\\nann,/\\n")
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | CountFiles(events, Query(value="user", by="page"))
        ...     _ = rows | beam.Map(lambda row: print(row.page, row.estimate))
        / 2
    """

    def __init__(
        self,
        files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
        query: Query,
        *,
        strict: bool = False,
        **reading: Unpack[FileKeywords],
    ) -> None:
        super().__init__(query, strict)
        check_has_time(query)
        self._options, self.listing = FileOptions.from_keywords(**reading), list_inputs(files)
        check_files(self.listing.files, self._fields, self._options)

    def expand_blocks(self, given: Any) -> CountOutputs:
        read = read_files(self.listing.files, self._fields, self._options, self._gives_bad_rows)
        tables, bad_rows, findings = given | "Read" >> read
        return count_tables(tables, self._query, findings=findings, strict=self._strict), bad_rows


class ByQuery(QueryTransform):
    """Counts tables, frames, dicts of columns, schema rows or dicts, by the rules for files.

    It returns rows with the result format's columns. If the query has no window, rows stay in
    their element's. The trigger and the allowed lateness are the input's, unless `early` or
    `allowed_lateness` is given. A row that cannot be read fails the job, unless `with_bad_rows()`
    is used.

    Args:
        query: What to count.
        early: In a stream, also emit the open windows this often, with `final` false.
        allowed_lateness: For this long after a window has closed, a late element corrects it, and
            its row is emitted again.
        strict: Fail the job instead of logging a warning about the input.

    Example:
        >>> from cvm_beam import CountDistinct, Query
        >>> events = [{"user": 42, "page": "/"}, {"user": "42", "page": "/"}]
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create(events) | CountDistinct.ByQuery(Query("user", "page"))
        ...     _ = rows | beam.Map(lambda row: print(row.page, row.estimate))
        / 1
    """

    def __init__(
        self,
        query: Query,
        *,
        early: Length | None = None,
        allowed_lateness: Length | None = None,
        strict: bool = False,
    ) -> None:
        super().__init__(query, strict)
        self._firing = Firing(early, allowed_lateness)

    def default_label(self) -> str:
        return "CountDistinct.ByQuery"

    def expand_blocks(self, given: Any) -> CountOutputs:
        by_timestamp = self._plan.windows is not None and self._query.time is None
        reader = ElementReader(self._fields)
        strict = self._strict
        tables, bad_rows, findings = read_elements(
            given, reader, by_timestamp, self._gives_bad_rows, strict
        )
        results = count_tables(tables, self._query, self._firing, findings=findings, strict=strict)
        return results, bad_rows
