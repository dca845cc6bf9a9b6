"""Distinct values per key, from Parquet files to a Parquet file that keeps the sketches.

python pipelines/per_key_etl.py --input 'events/*.parquet' --value user --by country \\
    --output out/users
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from cvm_beam import CountFiles, Query, WriteResults


def run(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True, help="a glob of Parquet files")
    parser.add_argument("--output", required=True, help="the prefix of the files to write")
    parser.add_argument("--value", required=True, help="the column whose values are counted")
    parser.add_argument("--by", required=True, help="the key column")
    parser.add_argument("--error", type=float, default=0.02, help="the relative error allowed")
    parser.add_argument("--ids", default="text", help="hash ids as text, native or integer")
    args, beam_args = parser.parse_known_args(argv)

    query = Query(args.value, args.by, ids=args.ids, error=args.error, keep_sketch=True)
    with beam.Pipeline(options=PipelineOptions(beam_args)) as pipeline:
        pipeline | CountFiles(args.input, query) | WriteResults(f"{args.output}.parquet")


if __name__ == "__main__":
    run()
