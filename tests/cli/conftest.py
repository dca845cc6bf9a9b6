import csv
import io
import json
from dataclasses import dataclass

import pytest

from cvm_beam.cli.main import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Cli:
    """Runs commands in this process. A command is split at spaces; further arguments are not."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, command, *more):
        status = main([*command.split(), *map(str, more)])
        return Outcome(status, *self._capsys.readouterr())

    def run_successfully(self, command, *more):
        outcome = self(command, *more)
        assert outcome.status == 0, outcome.err
        return outcome.out

    def rows(self, command, *more):
        lines = self.run_successfully(command, *more, "--format", "jsonl").split("\n")
        return [json.loads(line) for line in lines if line]

    def csv(self, command, *more):
        return list(
            csv.reader(
                io.StringIO(self.run_successfully(command, *more, "--format", "csv"), newline="")
            )
        )

    def capture_error(self, command, *more):
        """Returns the one-line error of a command that must fail."""
        outcome = self(command, *more)
        assert (outcome.status, outcome.out) == (2, ""), outcome
        assert outcome.err.startswith("cvm-beam: error: ") and outcome.err.count("\n") == 1
        assert "while running" not in outcome.err
        return outcome.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)
