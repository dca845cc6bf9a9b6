"""Each public name is documented, its examples run, and mistakes in using it fail type checks."""

import doctest
import inspect
import re
import subprocess
import sys
import typing

import apache_beam as beam
import pytest

import cvm_beam
import cvm_beam.kafka
import cvm_beam.testing
import cvm_beam.yaml
from tests.conftest import ROOT


def list_public_names():
    for module in (cvm_beam, cvm_beam.kafka, cvm_beam.testing, cvm_beam.yaml):
        for name in module.__all__:
            thing = getattr(module, name)
            yield name, thing
            for inner, nested in vars(thing).items():
                if isinstance(nested, type) and issubclass(nested, beam.PTransform):
                    yield f"{name}.{inner}", nested


PUBLIC = dict(list_public_names())


def find_undocumented(thing):
    """`**options` is documented under that name, or keyword by keyword."""
    try:
        parameters = inspect.signature(thing).parameters
    except ValueError:  # An exception with no arguments of its own.
        return set()
    documented = list_documented(inspect.cleandoc(thing.__doc__))
    missing = {name for name in parameters if not name.startswith("_")} - documented
    for name in list(missing):
        if typing.get_origin(parameters[name].annotation) is typing.Unpack:
            (keywords,) = typing.get_args(parameters[name].annotation)
            missing = missing - {name} | set(keywords.__annotations__) - documented
    return missing


def list_documented(docstring):
    """The names before a colon, at the first indent of a section of arguments or attributes."""
    sections = re.findall(r"^(?:.*Args|Attributes):\n((?:(?: .*)?\n)+)", docstring + "\n", re.M)
    entries = re.findall(r"^    (\**\w+(?:,\s+\**\w+)*):", "".join(sections), re.M)
    return set(re.findall(r"\w+", " ".join(entries)))


def test_nested_transforms_are_checked_too():
    assert {"CountDistinct.PerKey", "MergeSketches.PerKey", "counts_close_to"} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_documented(name):
    assert find_undocumented(PUBLIC[name]) == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, outer = PUBLIC[name], name.split(".")[0]
    assert re.search(r"Example:\n.*(>>> |::\n)", thing.__doc__, re.S)
    names = vars(inspect.getmodule(thing)) | {outer: PUBLIC[outer]}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)


@pytest.mark.slow
def test_mypy_rejects_misspellings(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "from cvm_beam import CountDistinct, CutoffCombineFn\n"
        "from cvm_beam import Skech\n"
        "CountDistinct.PerKey(sise=10)\n"
        "CutoffCombineFn(keep_sketch='yes')\n"
        "CountDistinct.PerKey(size=10, keep_sketch=True)\n"
    )
    command = [sys.executable, "-m", "mypy", str(program)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    errors = re.findall(r"program\.py:(\d): error: .*\[([\w-]+)\]", output)
    assert errors == [("2", "attr-defined"), ("3", "call-arg"), ("4", "arg-type")], output


def test_the_reference_page_lists_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert set(listed) == {name for name in PUBLIC if "." not in name} | {"ByQuery"}
