"""`cvm-beam inspect`: the properties of stored sketches."""

from cvm_beam.cli import arguments
from cvm_beam.cli.arguments import Arguments, Flag
from cvm_beam.cli.output import prepare_stored_call
from cvm_beam.results.inspection import inspect

_SAMPLE = Flag("--sample N", "show up to N values stored by --keep-values", type=int, default=0)
FLAGS = {
    "input": [*arguments.STORED_INPUT, *arguments.CALENDAR],
    "output": [*arguments.OUTPUT, arguments.CONFIDENCE, _SAMPLE],
}


def run(args: Arguments) -> None:
    source, keywords, outputs = prepare_stored_call(args)
    with outputs:
        columns, table = inspect(source, **keywords)
        outputs.open_file(columns)(table)
