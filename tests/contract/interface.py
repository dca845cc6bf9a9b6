"""Describes the public interface: the parameters of each callable and the flags of each command."""

import argparse
import inspect
import typing
from unittest.mock import patch

import apache_beam as beam

import cvm_beam
import cvm_beam.kafka
import cvm_beam.testing
import cvm_beam.yaml
from cvm_beam.cli.main import main

PUBLIC_MODULES = (cvm_beam, cvm_beam.kafka, cvm_beam.testing, cvm_beam.yaml)
COMMANDS = ("count", "stream", "describe", "rollup", "overlap", "cohorts", "inspect", "size")
REQUIRED = "required"


def list_members(name, value):
    """Yields (name, value) for `value`, and for its methods, properties and nested transforms."""
    yield name, value
    for cls in inspect.getmro(value) if isinstance(value, type) else ():
        for member_name in vars(cls) if cls.__module__.startswith("cvm_beam") else ():
            # Beam calls its own hooks, such as `expand`, so their parameters are not ours.
            is_hook = issubclass(value, beam.PTransform) and hasattr(beam.PTransform, member_name)
            if member_name.startswith("_") or is_hook:
                continue
            member = getattr(value, member_name)
            if isinstance(member, type) and issubclass(member, beam.PTransform):
                yield from list_members(f"{name}.{member_name}", member)
            elif inspect.isroutine(member) or isinstance(member, property):
                yield f"{name}.{member_name}", member


def describe_parameters(value):
    """Returns the positional parameters in order, and the default of every parameter."""
    try:
        parameters = inspect.signature(value).parameters.values() if callable(value) else []
    except ValueError:  # An exception with no parameters of its own.
        parameters = []
    positional, defaults = [], {}
    for parameter in parameters:
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            (keywords,) = typing.get_args(parameter.annotation)
            defaults |= dict.fromkeys(keywords.__annotations__, "...")
        elif parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            if parameter.name.startswith("_"):
                continue
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                positional.append(parameter.name)
            is_required = parameter.default is parameter.empty
            defaults[parameter.name] = REQUIRED if is_required else repr(parameter.default)
    return {"positional": positional, "defaults": defaults}


def describe_callables():
    return {
        name: describe_parameters(value)
        for module in PUBLIC_MODULES
        for export in module.__all__
        for name, value in list_members(f"{module.__name__}.{export}", getattr(module, export))
    }


def describe_flags(command):
    """Reads the parser that `COMMAND --help` prints, so that hidden flags are included."""
    with patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        assert main([command, "--help"]) == 0
    parser = print_help.call_args.args[0]
    return {
        flag: {
            "takes_value": action.nargs != 0,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for flag, action in sorted(parser._option_string_actions.items())
    }
