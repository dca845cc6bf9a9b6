"""Files as a Beam source of Arrow tables."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from cvm_beam.io.errors import BadRow, InputError
from cvm_beam.io.file_reader import group_files, read_parts, split_group
from cvm_beam.io.validation import Finding
from cvm_beam.runners.filesystems import use_beam_options
from cvm_beam.transforms.counters import BAD_ROWS, FILES_READ

use_beam_options()  # A worker imports this module when it unpickles any of the transforms.


@beam.ptransform_fn
def read_files(begin: Any, files: Any, fields: Any, options: Any, keep_bad_rows: bool) -> Any:
    """Returns tables, bad rows and findings. Without `keep_bad_rows`, a bad row fails the job."""
    read = beam.FlatMap(_read_parts, fields, options, keep_bad_rows)
    return tuple(
        begin
        | "Files" >> beam.Create(group_files(files)).with_output_types(Any)
        | "Split" >> beam.FlatMap(_split_files, fields, options)
        | "Spread" >> beam.Reshuffle()
        | "Read" >> read.with_outputs("bad_rows", "findings", main="tables")
    )


def _split_files(group: Any, fields: Any, options: Any) -> Iterator[Any]:
    FILES_READ.inc(len(group))
    yield from split_group(group, fields, options)


def _read_parts(parts: Any, fields: Any, options: Any, keep_bad_rows: bool) -> Iterator[Any]:
    try:
        for item in read_parts(parts, fields, options, keep_bad_rows):
            if isinstance(item, BadRow):
                BAD_ROWS.inc()
                yield TaggedOutput("bad_rows", item)
            else:
                yield TaggedOutput("findings", ("", item)) if isinstance(item, Finding) else item
    except InputError as error:  # The reader names the keyword of `count`.
        error.args = (str(error).replace("(on_bad_row=)", "(with_bad_rows())"),)
        raise
