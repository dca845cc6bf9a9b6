"""Turns the Flink benchmark's figures into the sizing table of docs/flink.md."""

import math
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "flink.md"
RATE = 1_000_000
# A job needs spare time to catch up after a restart.
_LOAD = 0.5
_HEADER = "Job", "Busy cores", "Parallelism and partitions", "Checkpoint", "For this many ids"


def format_sizing_table(results):
    rows = [_HEADER, ["---"] * len(_HEADER)]
    for name, run in results.items():
        cores = RATE * run["cpu"] / run["messages"]
        size, ids = f"{run['stored'] / 1e6:,.1f} MB", f"{run['messages']:,}"
        rows.append([name, f"{cores:.1f}", str(math.ceil(cores / _LOAD)), size, ids])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def publish(results):
    before, rest = PAGE.read_text().split("<!-- sizing -->")
    after = rest[rest.index("<!-- end -->") :]
    PAGE.write_text(f"{before}<!-- sizing -->\n\n{format_sizing_table(results)}\n\n{after}")
