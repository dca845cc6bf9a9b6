"""Runs the console examples of docs/files.md and docs/values.md."""

import json
import re
import shlex
from pathlib import Path

import pytest

from cvm_beam.cli.main import main

DOCS_DIRECTORY = Path(__file__).parents[2] / "docs"
MANUAL = "".join((DOCS_DIRECTORY / name).read_text("utf-8") for name in ("files.md", "values.md"))


@pytest.mark.parametrize(
    "example", re.findall(r"```console\n(.*?)```", MANUAL, re.S), ids=lambda text: text.split()[2]
)
def test_console_example(tmp_path, monkeypatch, capfd, example):
    monkeypatch.chdir(tmp_path)
    for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", example, re.M):
        program, *arguments = shlex.split(command)
        if program == "cvm-beam":
            assert main(arguments) == (2 if "error:" in expected else 0)
            assert "".join(capfd.readouterr()) == expected
        elif Path(arguments[0]).exists():
            assert json.loads(Path(arguments[0]).read_text()) == json.loads(expected)
        else:
            Path(arguments[0]).write_text(expected, "utf-8")
