"""Separates the options of Beam and Flink from ours, and rejects those that Beam would ignore."""

import argparse
import difflib
import itertools
import re
from collections.abc import Sequence
from typing import Any

from cvm_beam.runners import flink_options
from cvm_beam.runners.detection import LOCAL_RUNNER, resolve_runner_name

_FILESYSTEM_OPTION = re.compile("--(s3_|aws_|hdfs_|azure_|blob_|gcs_|project|no_auth|impersonate)")


def split_beam_arguments(
    parser: argparse.ArgumentParser, argv: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Returns the arguments for `parser`, and those for Beam."""
    own_args, beam_args, flink_args, unchecked_args = (list[str]() for _ in range(4))
    beam_parser, tokens = None, iter(argv)
    for token in tokens:
        flag, equals, value = token.partition("=")
        if token == "--":
            own_args += [token, *tokens]
        elif not token.startswith("--") or flag in parser._option_string_actions:
            own_args.append(token)
        elif flag == "--runner-option":
            if not re.fullmatch(r"\w+(=.*)?", setting := value if equals else next(tokens, "")):
                raise ValueError(f"{flag} takes NAME=VALUE, or the NAME of a switch")
            unchecked_args.append(f"--{setting}")
        elif name := flink_options.get_option_name(flag):
            if name in flink_options.ON_BY_DEFAULT and not equals:
                raise ValueError(f"{flag} is on by default; write {flag}=true or {flag}=false")
            takes_next = not equals and flink_options.TYPES[name] is not bool
            flink_args.append(f"{flag}={next(tokens, '')}" if takes_next else token)
        else:
            from cvm_beam.runners.arguments import create_option_parser

            beam_parser = beam_parser or create_option_parser()
            if flag not in (actions := beam_parser._option_string_actions):
                flink_flags = (f"--{name}" for name in flink_options.TYPES)
                known = [*parser._option_string_actions, *actions, *flink_flags]
                similar = difflib.get_close_matches(flag, known, n=1, cutoff=0.75)
                hint = f"did you mean {similar[0]}?" if similar else f"see `{parser.prog} --help`"
                raise ValueError(f"unknown option {flag}; {hint}")
            takes_next = not equals and actions[flag].nargs != 0
            beam_args += [token, *itertools.islice(tokens, takes_next)]
    runner = beam_parser.parse_known_args(beam_args)[0].runner if beam_parser else None
    if flink_args and not re.search("flink|portable", runner or "", re.IGNORECASE):
        raise ValueError(
            f"{flink_args[0].partition('=')[0]} is an option of Flink; "
            "add --runner=FlinkRunner, or --runner=PortableRunner with --job_endpoint"
        )
    return own_args, beam_args + flink_args + unchecked_args


def create_pipeline_options(beam_args: Sequence[str], runner: str = LOCAL_RUNNER) -> Any:
    """Uses `runner` if `beam_args` name no runner, or the DirectRunner. Filesystems follow them."""
    from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

    from cvm_beam.runners.filesystems import use_beam_options

    options = PipelineOptions(list(beam_args))
    if flink_options.parse_flags(beam_args)[0]:
        flink_options.adopt_flags(options)
    standard = options.view_as(StandardOptions)
    standard.runner = resolve_runner_name(standard.runner, runner)
    use_beam_options(options)
    return options


def apply_filesystem_options(parser: argparse.ArgumentParser, beam_args: Sequence[str]) -> None:
    for argument in beam_args:
        if argument.startswith("--") and not _FILESYSTEM_OPTION.match(argument):
            parser.error(f"{argument.partition('=')[0]} is for pipelines, and this runs none")
    if beam_args:
        create_pipeline_options(beam_args)
