"""Defines a case, and runs it through `cvm_beam.count`."""

import base64
import contextlib
import json
import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from cvm_beam import Query, count
from tests.contract.sketch_bytes import clear_id_type

DIRECTORY = Path(__file__).parent
DATA_DIRECTORY = DIRECTORY / "data"

# Only these result columns and the keys are compared, so a new column changes no outcome.
WINDOW_COLUMNS = ("window_start", "window_end")
COUNT_COLUMNS = ("estimate", "lower", "upper", "exact", "sketch", "measure", "level")


@dataclass(frozen=True)
class Case:
    """One call of `count`.

    Attributes:
        files: Maps a relative path to text, bytes, an Arrow table to write as Parquet, or a
            function that takes the path and writes the file.
        query: Keywords of `Query`. `value` defaults to "user".
        options: Reading keywords of `count`.
        source: The `source` argument. It defaults to the paths in `files`.
        collect_bad_rows: Pass `on_bad_row`, and add the bad rows' line numbers to the outcome.
        error_parameter: If 0.3.0 raises, the parameter, column or file that its message names.
    """

    files: dict
    query: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    source: str | list | None = None
    collect_bad_rows: bool = False
    error_parameter: str | None = None


def make_case(
    path, content, *, options=None, collect_bad_rows=False, error_parameter=None, **query
):
    """Returns a case with one file. Other keywords go to `Query`."""
    return Case({path: content}, query, options or {}, None, collect_bad_rows, error_parameter)


def write_file(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    match content:
        case str():
            path.write_bytes(content.encode())
        case bytes():
            path.write_bytes(content)
        case pa.Table():
            pq.write_table(content, path)
        case _:
            content(path)


def encode_cell(value):
    match value:
        case bytes():
            return base64.b64encode(clear_id_type(value)).decode()
        case datetime():
            return value.isoformat()
    return value


def run_case(case, directory):
    """Returns {"rows": [...]}, with "bad_lines" if the case collects them. Errors propagate."""
    for name, content in case.files.items():
        write_file(directory / name, content)
    query = {"value": "user", "keep_sketch": True, **case.query}
    bad_rows = []
    # Relative paths keep the temporary directory's name out of error messages.
    with contextlib.chdir(directory):
        table = count(
            case.source or list(case.files),
            Query(**query),
            on_bad_row=bad_rows.append if case.collect_bad_rows else None,
            **case.options,
        )
    keys = query.get("by", [])
    columns = [*WINDOW_COLUMNS, *([keys] if isinstance(keys, str) else keys), *COUNT_COLUMNS]
    outcome = {
        "rows": [
            {column: encode_cell(row[column]) for column in columns if column in row}
            for row in table.to_pylist()
        ]
    }
    if case.collect_bad_rows:
        outcome["bad_lines"] = sorted(row.line for row in bad_rows)
    return outcome


def mentions_parameter(message, parameter):
    """Whether `message` names `parameter`, given as a keyword, a file name or a 'column'.

    A keyword may be spelled as its flag. One that is also an English word, such as `where`, counts
    only as `--where`, `where=` or in backticks.
    """
    flag = "--bad-rows" if parameter == "on_bad_row" else "--" + parameter.replace("_", "-")
    spellings = (
        [flag, f"{parameter}=", f"`{parameter}`"] if parameter.isalpha() else [flag, parameter]
    )
    return any(
        re.search(rf"(?<![\w-]){re.escape(spelling)}(?:(?<==)|(?![\w-]))", message)
        for spelling in spellings
    )


def get_outcome(case, directory, parameter):
    """Returns the rows, or the error's built-in type and `parameter` if the message names it."""
    try:
        return run_case(case, directory)
    except (ValueError, OSError) as error:
        error_type = next(base for base in type(error).__mro__ if base.__module__ == "builtins")
        if parameter and mentions_parameter(str(error), parameter):
            return {"error": error_type.__name__, "parameter": parameter}
        return {"error": error_type.__name__, "message": str(error)}


def read_entries(name):
    """Reads a JSON Lines file of this directory as {case name: other fields}."""
    entries = {}
    for line in (DIRECTORY / name).read_text(encoding="utf-8").splitlines():
        entry = json.loads(line)
        case_name = entry.pop("case")
        if case_name in entries:
            raise ValueError(f"{name} has more than one line for case {case_name!r}")
        entries[case_name] = entry
    return entries
