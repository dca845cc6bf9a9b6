"""Whole pipeline processes, compared with the last release."""

import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.speed.command_cases import (
    HOUR,
    HOURLY,
    ROWS,
    export_query,
    generate_events,
    verify_counts,
)
from benchmarks.speed.data import DATA_DIRECTORY
from benchmarks.speed.harness import (
    Case,
    Run,
    Scale,
    Summaries,
    run_alternately,
    summarize_runs,
    time_command,
)
from benchmarks.speed.last_release import LAST_RELEASE, get_last_release_command

OURS = "cvm-beam"
_COUNT_FILES = """
import sys
from cvm_beam import CountFiles, Query, WriteResults
import apache_beam as beam
with beam.Pipeline("FnApiRunner") as pipeline:
    pipeline | CountFiles(sys.argv[1], Query("user", "page")) | WriteResults(sys.argv[2])
"""
_PER_KEY = """
import sys
from cvm_beam import CountDistinct
import apache_beam as beam
import pyarrow.parquet as pq

def pairs(path):
    for batch in pq.ParquetFile(path).iter_batches(columns=[sys.argv[3], "user"]):
        yield from zip(*(column.to_numpy(False).tolist() for column in batch.columns))

with beam.Pipeline("FnApiRunner") as pipeline:
    counts = pipeline | beam.Create([sys.argv[1]]) | beam.FlatMap(pairs) | CountDistinct.PerKey()
    lines = counts | beam.MapTuple(lambda key, count: f"{key},{count.estimate},{count.exact}")
    header = sys.argv[3] + ",estimate,exact"
    lines | beam.io.WriteToText(sys.argv[2], shard_name_template="", header=header)
"""


def _compare_with_last_release(
    source: Path, groups: Sequence[str], arguments: Sequence[str], scale: Scale
) -> Summaries:
    """In `arguments`, OUTPUT stands for the path of the results."""
    keys = [group.split()[-1] for group in groups]
    query = f"select {', '.join(groups)}, count(distinct user) as n from '{source}' group by all"
    expected = export_query(query, DATA_DIRECTORY / f"true-{'-'.join(keys)}-{source.name}")

    def run_once(python: Sequence[str]) -> Run:
        with tempfile.TemporaryDirectory() as directory:
            output = str(Path(directory, "counts.csv"))
            run = time_command([*python, *(output if x == "OUTPUT" else x for x in arguments)])
            verify_counts(Path(directory, "counts*.csv"), expected, keys)
        return run

    pythons = {OURS: [sys.executable], LAST_RELEASE: get_last_release_command()}
    runs = run_alternately(
        {name: partial(run_once, x) for name, x in pythons.items()}, scale.get_round_count(3)
    )
    return {name: summarize_runs(measured) for name, measured in runs.items()}


def measure_command(scale: Scale) -> Summaries:
    source = generate_events(scale.get_row_count(ROWS))
    count = ["-m", "cvm_beam", "count", str(source), "--value=user", *HOURLY]
    arguments = [*count, "--runner=DirectRunner", "--output", "OUTPUT"]
    return _compare_with_last_release(source, [HOUR, "country"], arguments, scale)


def measure_count_files(scale: Scale) -> Summaries:
    source = generate_events(scale.get_row_count(ROWS))
    arguments = ["-c", _COUNT_FILES, str(source), "OUTPUT"]
    return _compare_with_last_release(source, ["page"], arguments, scale)


def measure_per_key(key: str, scale: Scale) -> Summaries:
    source = generate_events(scale.get_row_count(ROWS // 4))
    arguments = ["-c", _PER_KEY, str(source), "OUTPUT", key]
    return _compare_with_last_release(source, [key], arguments, scale)


_PEER = [(OURS, LAST_RELEASE)]
CASES = [
    Case(
        "pipeline",
        "`count --runner DirectRunner`: 10M Parquet rows, hourly by 40 keys",
        measure_command,
        _PEER,
    ),
    Case(
        "pipeline-keys",
        "`CountFiles` to `WriteResults`, by 400,000 keys",
        measure_count_files,
        _PEER,
    ),
    Case(
        "pipeline-pairs",
        "`PerKey`: 2.5M Python pairs with 40 keys, as a whole process",
        partial(measure_per_key, "country"),
        _PEER,
    ),
    Case(
        "pipeline-pairs-keys",
        "`PerKey`: the same with 100,000 keys",
        partial(measure_per_key, "page"),
        _PEER,
        quick=False,
    ),
]
