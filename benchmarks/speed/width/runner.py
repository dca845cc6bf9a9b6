"""Times cvm-beam and its peers on each workload, and verifies every result."""

import shlex
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.data import DATA_DIRECTORY
from benchmarks.speed.harness import Run, Summaries, run_alternately, summarize_runs, time_command
from benchmarks.speed.width.datasets import SHAPES, Shape, generate_file
from benchmarks.speed.width.tables import DUCKDB, OURS, POLARS
from benchmarks.speed.width.verification import verify_estimates, verify_exact_counts
from benchmarks.speed.width.workloads import (
    DUCKDB_READERS,
    LARGE_SUFFIX,
    STORE_SKETCHES,
    WORKLOADS,
    Workload,
)

_DUCKDB_SCRIPT = "import duckdb, sys; duckdb.execute(sys.argv[1])"
_POLARS_SCRIPT = Path(__file__).with_name("polars_peer.py")
_WARM_UP_ROW_COUNT = 20_000


class Options(NamedTuple):
    row_count: int = 5_000_000
    shape: Shape = SHAPES["default"]
    seed: int = 0
    data_directory: Path = DATA_DIRECTORY / "width"
    program: Sequence[str] = (sys.executable, "-m", "cvm_beam")
    peers: Sequence[str] = (DUCKDB, POLARS)  # the first gives the expected rows
    round_count: int = 3
    warm_up: bool = True


def _get_workload(name: str) -> Workload:
    return WORKLOADS[name.removesuffix(LARGE_SUFFIX)]


def generate_input(name: str, options: Options) -> Path:
    workload = _get_workload(name)
    row_count = workload.row_count or options.row_count * (10 if name.endswith(LARGE_SUFFIX) else 1)
    return generate_file(
        options.data_directory, workload.file_name, options.shape, row_count, options.seed
    )


def _quote_path(path: Path) -> str:
    return "'{}'".format(str(path).replace("'", "''"))


def _build_peer_command(peer: str, workload: Workload, source: Path, output: Path) -> list[object]:
    if peer == POLARS:
        return [sys.executable, "-P", _POLARS_SCRIPT, workload.name, source, output]
    reader = DUCKDB_READERS[workload.file_name].replace("$source", _quote_path(source))
    query = f"with events as (from {reader}) from ({workload.query})"
    return [sys.executable, "-c", _DUCKDB_SCRIPT, f"copy ({query}) to {_quote_path(output)}"]


def _prepare_command(
    program: Sequence[str], workload: Workload, source: Path, output: Path
) -> list[object]:
    """Returns cvm-beam's command line, after storing the sketches that it reads, if any."""
    if workload.reads_sketches:
        sketches = output.with_name(f"sketches-{output.name}")
        time_command([*program, *shlex.split(STORE_SKETCHES), source, "--output", sketches])
        source = sketches
    return [*program, *shlex.split(workload.arguments), source, "--output", output]


def _load_page_cache(source: Path) -> None:
    for path in source.rglob("*.parquet") if source.is_dir() else [source]:
        with path.open("rb") as file:
            while file.read(2**24):
                pass


def measure_workload(name: str, options: Options) -> Summaries:
    """Returns a summary for each contender, under the key `NAME/CONTENDER`."""
    workload, source = _get_workload(name), generate_input(name, options)
    _load_page_cache(source)
    with tempfile.TemporaryDirectory() as directory:
        outputs = {x: Path(directory, f"{name}-{x}.parquet") for x in (*options.peers, OURS)}
        commands = {x: _build_peer_command(x, workload, source, outputs[x]) for x in options.peers}
        commands[OURS] = _prepare_command(options.program, workload, source, outputs[OURS])
        if options.warm_up:  # An installation's first run compiles and caches code.
            sample = generate_input(workload.name, options._replace(row_count=_WARM_UP_ROW_COUNT))
            output = Path(directory, "warm-up.parquet")
            time_command(_prepare_command(options.program, workload, sample, output))

        def run_contender(contender: str) -> Run:
            outputs[contender].unlink(missing_ok=True)
            run = time_command(commands[contender])
            if contender != options.peers[0]:
                verify = verify_estimates if contender == OURS else verify_exact_counts
                verify(outputs[contender], outputs[options.peers[0]], workload.schema)
            return run

        runs = run_alternately(
            {x: partial(run_contender, x) for x in commands}, options.round_count
        )
    return {f"{name}/{contender}": summarize_runs(runs[contender]) for contender in runs}


def measure_workloads(names: Sequence[str], options: Options) -> Summaries:
    summaries: Summaries = {}
    for name in names:
        measured = measure_workload(name, options)
        times = ", ".join(f"{key} {run['median']:.2f} s" for key, run in measured.items())
        print(times, file=sys.stderr, flush=True)
        summaries |= measured
    return summaries
