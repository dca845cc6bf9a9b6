"""Parses Beam's pipeline options, through its private interfaces."""

from typing import Any

from apache_beam.options import pipeline_options

from cvm_beam.runners.compatibility import require_feature


@require_feature("Passing Beam's options on the command line")
def create_option_parser() -> Any:
    """Returns an argparse parser of all Beam's options. It raises ValueError, and never exits."""
    parser = pipeline_options._BeamArgumentParser(
        allow_abbrev=False, add_help=False, conflict_handler="resolve"
    )
    parser.error = _raise_value_error
    for group in pipeline_options.PipelineOptions.__subclasses__():
        if group.__module__.startswith("apache_beam."):
            group._add_argparse_args(parser)
    return parser


def _raise_value_error(message: str) -> None:
    raise ValueError(message)
