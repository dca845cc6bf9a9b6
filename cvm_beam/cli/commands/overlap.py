"""`cvm-beam overlap`: the intersection and differences of two windows or groups."""

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import prepare_stored_call
from cvm_beam.results.database import QuerySpec
from cvm_beam.results.overlap import overlap
from cvm_beam.results.schema import get_columns

FLAGS = {
    "input": arguments.STORED_INPUT,
    "comparison (default: each window with the previous one)": [
        Flag("--between COLUMN", "compare every two groups of this key, or of measure"),
        Flag("--only KEY...", "with --between, compare only these groups, in this order"),
    ],
    "merging": [*arguments.MERGING, *arguments.WINDOWS],
    "output": [*arguments.OUTPUT, *arguments.DATABASE, arguments.CONFIDENCE],
}


def run(args: Arguments) -> None:
    source, keywords, outputs = prepare_stored_call(args)
    spec = QuerySpec({None: f"overlap between {args.between or 'windows'}"}, is_derived=True)
    with outputs:
        table = overlap(source, **keywords)
        outputs.open_rows(get_columns(table), spec)(table)
