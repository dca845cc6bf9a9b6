"""Benchmark cases, whose contenders run in alternating order, each in a new process."""

import json
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

Summaries = dict[str, dict[str, Any]]

# A child's peak memory starts at its parent's, so a minimal process launches the command.
_LAUNCHER = """
import json, os, sys, time
start = time.perf_counter()
stdout_to_stderr = [(os.POSIX_SPAWN_DUP2, 2, 1)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=stdout_to_stderr)
_, status, used = os.wait4(child, 0)
peak = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - start, used.ru_utime + used.ru_stime, peak]))
sys.exit(status != 0)
"""


class Scale(NamedTuple):
    """`quick` uses the full inputs and fewer runs. `tiny` is a smoke test."""

    quick: bool = False
    tiny: bool = False

    def get_row_count(self, full: int) -> int:
        return max(1, full // 200) if self.tiny else full

    def get_round_count(self, full: int, quick: int = 1) -> int:
        return 1 if self.tiny else quick if self.quick else full


class Case(NamedTuple):
    """`run` verifies its contenders' counts, and returns `summarize_runs` of each."""

    name: str
    description: str
    run: Callable[[Scale], Summaries]
    compare: Sequence[tuple[str, str]] = ()  # (ours, peer) pairs for the comparison tables
    quick: bool = True


class Run(NamedTuple):
    seconds: float
    cpu: float
    peak_mb: float


def summarize_runs(runs: Sequence[Run], **more: Any) -> dict[str, Any]:
    """`more` may hold `shuffled` and `stored`, in bytes, a relative `error`, and a `note`."""
    seconds, cpu_seconds, peaks = zip(*runs, strict=True)
    return {
        "median": median(seconds),
        "min": min(seconds),
        "max": max(seconds),
        "cpu": median(cpu_seconds),
        "peak_mb": max(peaks),
        "rounds": len(runs),
        **more,
    }


def format_table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def run_alternately(
    contenders: Mapping[str, Callable[[], Run]], rounds: int
) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {name: [] for name in contenders}
    for round_index in range(rounds):
        # The first contender runs with cold caches, so the order alternates.
        for name in list(contenders)[:: -1 if round_index % 2 else 1]:
            runs[name].append(contenders[name]())
    return runs


def time_command(argv: Sequence[Any]) -> Run:
    """A whole process, with its imports."""
    arguments = list(map(str, argv))
    process = subprocess.run([sys.executable, "-Sc", _LAUNCHER, *arguments], capture_output=True)
    if process.returncode:
        raise SystemExit(
            f"{' '.join(arguments)} failed:\n{process.stderr.decode(errors='replace')}"
        )
    return Run(*json.loads(process.stdout))


class JobResult(NamedTuple):
    total: float  # of all the counts, or for a pipeline that only reads, its rows
    shuffled: int | None = None


Job = Callable[[], JobResult]


class Contender(NamedTuple):
    """A function that is timed inside its process, after its imports and its preparation."""

    name: str
    prepare: Callable[[], Job]  # untimed, in the new process; the job that it returns is timed
    expected: Callable[[], float]
    tolerance: float = 0.05


def time_jobs(contenders: Sequence[Contender], rounds: int) -> Summaries:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.speed.library_cases"])
    shuffled = {}

    def create_verified_run(contender: Contender) -> Callable[[], Run]:
        name, expected = contender.name, contender.expected()

        def run_once() -> Run:
            with ProcessPoolExecutor(1, context) as process:
                result, run = process.submit(_time_job, contender.prepare).result()
            if abs(result.total / expected - 1) > contender.tolerance:
                raise SystemExit(f"{name} gave {result.total}, not {expected}")
            shuffled[name] = result.shuffled
            return run

        return run_once

    runs = run_alternately({each.name: create_verified_run(each) for each in contenders}, rounds)
    return {
        name: summarize_runs(measured, shuffled=shuffled[name]) for name, measured in runs.items()
    }


def _get_peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would report the parent's peak if that was higher
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**20 if sys.platform == "darwin" else peak / 1024


def _time_job(prepare: Callable[[], Job]) -> tuple[JobResult, Run]:
    job = prepare()
    wall, cpu = time.perf_counter(), time.process_time()
    result = job()
    return result, Run(time.perf_counter() - wall, time.process_time() - cpu, _get_peak_megabytes())
