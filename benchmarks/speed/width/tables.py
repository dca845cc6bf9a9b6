"""Formats the measurements of the width benchmark, and compares them with the targets."""

from collections.abc import Iterator
from statistics import geometric_mean

from benchmarks.speed.harness import Summaries, format_table
from benchmarks.speed.width.workloads import ALL_NAMES, LARGE_SUFFIX, WORKLOADS

OURS, DUCKDB, POLARS = "cvm-beam", "DuckDB", "Polars"

_MEAN_TARGET = 1.2
# The minimum speed ratio for each workload and peer.
_SPEED_TARGETS = {
    **{(name, DUCKDB): 0.7 for name in WORKLOADS},
    **{(name, DUCKDB): 2 for name in ("rollup", "overlap", "cohorts")},
    ("exact", DUCKDB): 0.45,
    ("small", DUCKDB): 0.6,
    (f"parquet{LARGE_SUFFIX}", DUCKDB): 3,
    (f"parquet{LARGE_SUFFIX}", POLARS): 1.7,
}
# The minimum of the peer's peak memory divided by ours.
_MEMORY_TARGETS = {
    ("many-groups", DUCKDB): 1,
    ("sessions", DUCKDB): 1,
    (f"parquet{LARGE_SUFFIX}", POLARS): 3,
}


def _compute_ratios(summaries: Summaries, peer: str, field: str = "median") -> dict[str, float]:
    """For each workload that `peer` ran, its value of `field` divided by ours."""
    return {
        name: summaries[f"{name}/{peer}"][field] / summaries[f"{name}/{OURS}"][field]
        for name in ALL_NAMES
        if f"{name}/{peer}" in summaries
    }


def _format_ratio(ratio: float, target: float | None) -> str:
    if target is None:
        return f"{ratio:.2f}x"
    return f"{ratio:.2f}x ({'meets' if ratio >= target else 'below'} {target:g})"


def _format_row(summaries: Summaries, name: str, peers: list[str]) -> Iterator[str]:
    yield f"`{name}`: {WORKLOADS[name.removesuffix(LARGE_SUFFIX)].description}"
    for contender in (OURS, *peers):
        run = summaries[f"{name}/{contender}"]
        yield f"{run['median']:.2f} s, {run['cpu']:.2f} CPU s, {run['peak_mb']:,.0f} MB"
    for peer in peers:
        ratio = _compute_ratios(summaries, peer)[name]
        yield _format_ratio(ratio, _SPEED_TARGETS.get((name, peer)))


def format_report(summaries: Summaries) -> str:
    """Returns Markdown: a row for each workload, then the geometric means and memory targets."""
    peers = [peer for peer in (DUCKDB, POLARS) if _compute_ratios(summaries, peer)]
    header = ["Workload", OURS, *peers, *(f"Speed against {peer}" for peer in peers)]
    names = [name for name in ALL_NAMES if f"{name}/{OURS}" in summaries]
    lines = [format_table(header, (list(_format_row(summaries, x, peers)) for x in names)), ""]
    for peer in peers:
        ratios = [x for name, x in _compute_ratios(summaries, peer).items() if name in WORKLOADS]
        if ratios:
            target = _MEAN_TARGET if peer == DUCKDB and len(ratios) == len(WORKLOADS) else None
            lines.append(
                f"- Geometric mean of {len(ratios)} workloads against {peer}: "
                f"{_format_ratio(geometric_mean(ratios), target)}. Lowest: {min(ratios):.2f}x."
            )
    for (name, peer), target in _MEMORY_TARGETS.items():
        if ratio := _compute_ratios(summaries, peer, "peak_mb").get(name):
            lines.append(f"- `{name}`, {peer} peak memory / ours: {_format_ratio(ratio, target)}.")
    return "\n".join(lines)
