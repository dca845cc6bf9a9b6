"""The `$ cvm-beam ...` examples of a page, run as if on a terminal."""

import contextlib
import io
import re
import shlex
import subprocess

from cvm_beam.cli.main import main

EXAMPLE = re.compile(r"^\$ (cvm-beam .*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)


class _Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def run_example(example):
    command, _, filters = example.partition(" | ")
    stdout = (io.TextIOWrapper if filters else _Terminal)(io.BytesIO(), encoding="utf-8")
    with contextlib.redirect_stdout(stdout):
        assert main(shlex.split(command)[1:]) == 0, example
    text = stdout.buffer.getvalue().decode()
    if filters:
        return subprocess.check_output(shlex.split(filters), input=text, text=True)
    return text
