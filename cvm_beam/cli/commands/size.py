"""`cvm-beam size`: the sketch size and memory for an error and a confidence."""

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import Outputs
from cvm_beam.cli.terminal import print_message
from cvm_beam.results.schema import Column, create_table
from cvm_beam.sketch.accuracy import compute_stored_bytes, size_for
from cvm_beam.sketch.options import MAX_SIZE

FLAGS = {
    "sketch": [
        Flag("--error E", "the relative error", type=arguments.parse_fraction, default=0.02),
        Flag("--stream-length N", "events per key, for the proven size (default: 2**64)", type=int),
        arguments.CONFIDENCE,
        *arguments.ALGORITHM,
        arguments.COMPACT,
    ],
    "output": arguments.OUTPUT,
}
_COLUMNS = (Column("method", "text"), Column("size", "count"), Column("bytes_per_key", "count"))


def run(args: Arguments) -> None:
    rows, keywords = [], {"scores": args.scores, "compact": args.compact}
    # The paper's proof does not cover compact sketches.
    for method in ("tight",) if args.compact else ("tight", "proven"):
        target = args.error, args.confidence, args.algorithm
        size = size_for(*target, method == "proven", args.stream_length, **keywords)
        byte_count = compute_stored_bytes(size, args.scores, args.compact)
        rows.append({"method": method, "size": size, "bytes_per_key": byte_count})
        if size > MAX_SIZE:
            print_message(f"the {method} size is above the limit of {MAX_SIZE:,}")
    args.format = args.format or (None if args.output else "table")
    with Outputs(args) as outputs:
        outputs.open_file(_COLUMNS)(create_table(_COLUMNS, rows))
