"""Daily, weekly and monthly active users, and their retention, from one pass over the events.

Only the days are counted from events, and their sketches are kept in OUTPUT-days/. Weeks and
months are merged from those, and retention is the overlap of one period with the next.

python pipelines/actives_and_retention.py --input 'events/*.parquet' --value user --time ts \\
    --timezone America/New_York --output out/actives
"""

import argparse
import json
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import CountFiles, Query, WriteResults, overlap, rollup


def count_periods(days: str, unit: str, timezone: str) -> Iterator[dict[str, Any]]:
    overlaps = overlap(days, window=unit, timezone=timezone).to_pylist()
    since_the_last = {row["window_start"]: row for row in overlaps}
    last_end = None
    for count in rollup(days, window=unit, timezone=timezone).to_pylist():
        row: dict[str, Any] = {"period": unit}
        row |= {end: f"{count[end]:%Y-%m-%dT%H:%M:%SZ}" for end in ("window_start", "window_end")}
        row["active"] = count["estimate"]
        row |= {f"active_{bound}": count[bound] for bound in ("lower", "upper")}
        if count["window_start"] == last_end:
            shared = since_the_last[last_end]
            row |= {f"retained{end}": shared[f"both{end}"] for end in ("", "_lower", "_upper")}
            before = shared["both"] + shared["gone"]
            row["retention"] = round(shared["both"] / before, 4) if before else None
        last_end = count["window_end"]
        yield row


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a glob of Parquet files")
    parser.add_argument("--output", required=True, help="the prefix of the files to write")
    parser.add_argument("--value", required=True, help="the column of user ids")
    parser.add_argument("--time", required=True, help="a column of timestamps")
    parser.add_argument("--timezone", default="UTC", help="where midnight is")
    parser.add_argument("--size", type=int, default=16384, help="counts up to this are exact")
    args, beam_args = parser.parse_known_args(argv)

    days, zone = f"{args.output}-days/", args.timezone
    query = Query(
        args.value, time=args.time, window="day", timezone=zone, size=args.size, keep_sketch=True
    )
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        pipeline | CountFiles(args.input, query) | WriteResults(f"{days}part.parquet")
    rows = [row for unit in ("day", "week", "month") for row in count_periods(days, unit, zone)]
    with FileSystems.create(f"{args.output}-00000-of-00001.jsonl") as file:
        file.write("".join(json.dumps(row) + "\n" for row in rows).encode())


if __name__ == "__main__":
    run()
