"""The shell examples of the pages about runners."""

import os
import re
import sys

from tests.runners.processes import ON_LOOPBACK, ROOT, start_process

PAGES = [ROOT / "docs" / f"{name}.md" for name in ("flink", "dataflow", "runners")]
BLOCKS = re.findall(r"```sh\n(.*?)```", "".join(page.read_text() for page in PAGES), re.S)


def start_example(word, directory, environment=os.environ, **variables):
    """Starts the one block that has `word`, with the page's variables unless others are given."""
    (block,) = [block for block in BLOCKS if word in block]
    for name in ("deploy", "pipelines"):
        (directory / name).symlink_to(ROOT / name)
    programs = {"python": f'exec {sys.executable} {ON_LOOPBACK} "$@"', "gcloud": 'echo gcloud "$@"'}
    programs["cvm-beam"] = f'exec {sys.executable} {ON_LOOPBACK} -m cvm_beam "$@"'
    (directory / "bin").mkdir()
    for name, body in programs.items():
        (directory / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (directory / "bin" / name).chmod(0o755)
    path = f"{directory / 'bin'}:{environment['PATH']}"
    changed = "".join(f"{name}='{value}'\n" for name, value in variables.items())
    environment = {**environment, "PATH": path, "PYTHON": sys.executable}
    return start_process("bash", "-ec", BLOCKS[0] + changed + block, cwd=directory, env=environment)
