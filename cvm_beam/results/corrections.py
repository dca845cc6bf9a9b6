"""Replaces the rows of a window's file with a stream's corrections."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from cvm_beam.io.file_options import DEFAULT_OPTIONS
from cvm_beam.io.listing import InputFile
from cvm_beam.results.output_files import get_file_size
from cvm_beam.results.schema import Column, create_schema, get_identity_names
from cvm_beam.results.sketch_encoding import to_binary
from cvm_beam.results.sources import read_file
from cvm_beam.results.stored_times import parse_edges


def select_latest_rows(blocks: Iterable[pa.Table], columns: Sequence[Column]) -> pa.Table:
    """Of the rows for each window, key, measure and level, keeps the one in the latest block."""
    # Blocks that were restored from a runner's saved state may lack the newest columns.
    empty = create_schema(columns).empty_table()
    table = pa.concat_tables([empty, *blocks], promote_options="default").select(empty.column_names)
    # Columns go by position here, since Arrow reads a name that starts with a dot as a path.
    identities = {str(index): table[x] for index, x in enumerate(get_identity_names(columns))}
    numbered = pa.table({**identities, "row": np.arange(len(table))})
    return table.take(numbered.group_by(list(identities)).aggregate([("row", "max")])["row_max"])


def read_written_rows(path: str, columns: Sequence[Column]) -> pa.Table:
    """Returns the rows of a result file that this job wrote, or none if there is no such file."""
    schema, size = create_schema(columns), get_file_size(path)
    required = [*get_identity_names(columns), *(name for name, kind in columns if kind == "base64")]
    tables = [schema.empty_table()]
    for batch in read_file(InputFile(path, size), DEFAULT_OPTIONS, ["estimate"]) if size else ():
        if batch.row_count and (absent := [x for x in required if x not in batch.columns]):
            raise ValueError(
                f"{path} has no column {absent[0]!r}, so it is from another query and this job "
                "cannot correct its rows; remove it, or write to another path"
            )
        # The files of a job that allowed no lateness have no column `final`.
        stored = {"final": pa.repeat(True, batch.row_count)} | batch.columns
        arrays = []
        for name, kind in columns:
            cells = stored.get(name, pa.nulls(batch.row_count))
            if kind == "time":
                cells = pa.array(parse_edges(cells))
            arrays.append(to_binary(cells) if kind == "base64" else cells)
        tables.append(pa.table(arrays, schema.names).cast(schema))
    return pa.concat_tables(tables)
