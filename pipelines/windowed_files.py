"""Distinct values per key and fixed window, from JSON Lines to JSON Lines.

python pipelines/windowed_files.py --input 'edits/*.json.gz' --value user --by channel \\
    --time time --window_seconds 3600 --output out/hourly
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import CountFiles, Query, WriteResults


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a glob of JSON Lines files")
    parser.add_argument("--output", required=True, help="the prefix of the files to write")
    parser.add_argument("--value", required=True, help="the field whose values are counted")
    parser.add_argument("--by", required=True, help="the key field")
    parser.add_argument("--time", required=True, help="the field with the event's time")
    parser.add_argument("--window_seconds", type=int, default=3600)
    parser.add_argument("--size", type=int, default=4096, help="counts up to this are exact")
    args, beam_args = parser.parse_known_args(argv)

    query = Query(args.value, args.by, time=args.time, window=args.window_seconds, size=args.size)
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        pipeline | CountFiles(args.input, query) | WriteResults(f"{args.output}.jsonl")


if __name__ == "__main__":
    run()
