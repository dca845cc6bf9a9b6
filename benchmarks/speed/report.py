"""Keeps each case's last measurements, and turns them into the manual's tables."""

import json
import os
import platform
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.speed.harness import Case, Summaries, format_table
from benchmarks.speed.width.tables import format_report

_DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = [_DOCS / "performance.md", _DOCS / "performance-tables.md"]
# These cases' comparisons go on the first page, and all the others on the second.
_HEADLINES = ("many-ids", "columns", "pairs-200-keys", "dicts", "kafka-plain", "flink-sql")
# The width benchmark's case for each shape of data. Each has a table of its own.
WIDTH_CASES = {"default": "width", "alternate": "width-alternate"}
RESULTS = Path(__file__).with_name("results.json")
_PACKAGES = ["apache-beam", "numpy", "pyarrow", "datasketches", "duckdb", "polars", "kafka-python"]


def record(name: str, runs: Summaries, path: Path = RESULTS) -> None:
    results = {**_load_results(path), name: {"machine": _describe_machine(), "runs": runs}}
    path.write_text(json.dumps(results, indent=1) + "\n")


def publish(cases: Mapping[str, Case], path: Path = RESULTS, pages: Iterable[Path] = PAGES) -> None:
    recorded = _load_results(path)
    results = {name: recorded[name]["runs"] for name in cases if name in recorded}
    machines = defaultdict(list)
    for name in results:
        machines[recorded[name]["machine"]].append(f"`{name}`")
    lines = [f"- {', '.join(names)}: {machine}" for machine, names in machines.items()]
    if missing := [f"`{name}`" for name in cases if name not in results]:
        lines.append(f"- Not measured yet: {', '.join(missing)}.")
    width_tables = {
        name: format_report(results.pop(name)) if name in results else "Not measured yet."
        for name in WIDTH_CASES.values()
    }
    parts = {
        **width_tables,
        "headlines": _format_peers_table(
            cases, {x: results[x] for x in _HEADLINES if x in results}
        ),
        "peers": _format_peers_table(
            cases, {x: results[x] for x in results if x not in _HEADLINES}
        ),
        "cases": format_table(
            ["Case", "Job"], ([f"`{x.name}`", x.description] for x in cases.values())
        ),
        "runs": format_runs_table(results),
        "machine": "\n".join(lines),
    }
    for page in pages:
        text = page.read_text()
        for name, part in parts.items():
            before, marker, rest = text.partition(f"<!-- {name} -->")
            if marker:
                text = f"{before}{marker}\n\n{part}\n\n{rest[rest.index('<!-- end -->') :]}"
        page.write_text(text)


def format_runs_table(results: Mapping[str, Summaries]) -> str:
    def format_row(case: str, name: str, run: dict[str, Any]) -> list[str]:
        sizes = [f"{run[x] / 1e6:.2f}" if run.get(x) else "" for x in ("shuffled", "stored")]
        spread = f"{run['min']:.3g} to {run['max']:.3g}" if run["rounds"] > 1 else ""
        cpu = f"{run['cpu']:.3g}" if run.get("cpu") else ""
        peak = f"{run['peak_mb']:,.0f}" if run.get("peak_mb") else ""
        name += f" ({run['note']})" if run.get("note") else ""
        figures = [f"{run['median']:.3g}", spread, cpu, str(run["rounds"]), peak, *sizes]
        return [f"`{case}`", name, *figures]

    seconds = ["Median, s", "Range, s", "CPU, s"]
    header = ["Case", "Contender", *seconds, "Runs", "Peak, MB", "Shuffled, MB", "Stored, MB"]
    return format_table(
        header, (format_row(c, n, run) for c, runs in results.items() for n, run in runs.items())
    )


def _format_peers_table(cases: Mapping[str, Case], results: Mapping[str, Summaries]) -> str:
    def format_cell(name: str, run: dict[str, Any]) -> str:
        peak = f", {run['peak_mb']:,.0f} MB" if run.get("peak_mb") else ""
        error = "" if run.get("error") is None else f", error {run['error']:.1%}"
        return f"{name}: {run['median']:.3g} s{peak}{error}"

    rows = [
        [
            cases[name].description,
            format_cell(ours, runs[ours]),
            format_cell(theirs, runs[theirs]),
            f"{runs[theirs]['median'] / runs[ours]['median']:.2f}x",
        ]
        for name, runs in results.items()
        for ours, theirs in cases[name].compare
        if ours in runs and theirs in runs
    ]
    return format_table(["Job", "Ours", "Against", "Our speed"], rows)


def _load_results(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_text())) if path.exists() else {}


def _describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, "
        f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
        + "."
    )
