"""Writes expected.jsonl. Run it with the interpreter of 0.3.0, as README.md describes."""

import json
import logging
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import cvm_beam

from . import CASES
from .case import DIRECTORY, get_outcome

RELEASE = "0.3.0"


def record_outcomes():
    is_working_tree = Path(cvm_beam.__file__).parents[1] == DIRECTORY.parents[2]
    if is_working_tree or version("cvm-beam") != RELEASE:
        sys.exit(f"{cvm_beam.__file__} is not a separate installation of cvm-beam {RELEASE}")
    logging.disable(logging.WARNING)
    lines, mismatches = [], []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as directory:
            outcome = get_outcome(case, Path(directory), case.error_parameter)
        if "message" in outcome or outcome.get("parameter") != case.error_parameter:
            mismatches.append(f"{name}: error_parameter={case.error_parameter!r}, got {outcome}")
        lines.append(json.dumps({"case": name, **outcome}) + "\n")
    if mismatches:
        sys.exit("\n".join(mismatches))
    (DIRECTORY / "expected.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    record_outcomes()
