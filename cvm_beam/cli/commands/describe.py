"""`cvm-beam describe`: how files are read, and the cardinality of every column."""

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import Outputs
from cvm_beam.cli.terminal import print_message, show_progress
from cvm_beam.io.file_options import FileOptions
from cvm_beam.io.listing import list_files
from cvm_beam.results.describe import COLUMNS, INPUT_COLUMNS, describe
from cvm_beam.sketch.options import DEFAULT_SIZE

_SIZE = Flag("--size N", "counts up to N are exact", type=int, default=DEFAULT_SIZE)
FLAGS = {
    "input": [arguments.FILES, *arguments.READING, arguments.NULL],
    "output": [*arguments.OUTPUT, _SIZE, arguments.CONFIDENCE],
}


def run(args: Arguments) -> None:
    options = FileOptions.from_keywords(**arguments.get_file_keywords(args))
    files = list_files(args.files)
    with Outputs(args, [file.path for file in files]) as outputs:
        with show_progress(sum(file.size for file in files)):
            result = describe(
                files, options, nulls=args.null, size=args.size, confidence=args.confidence
            )
        # A table has the input's properties above it. Other formats repeat them in each row.
        if is_table := outputs.get_format() == "table":
            print_message(result.summary)
        outputs.open_file(COLUMNS if is_table else (*COLUMNS, *INPUT_COLUMNS))(result.table)
    for warning in result.warnings:
        print_message(f"warning: {warning}")
