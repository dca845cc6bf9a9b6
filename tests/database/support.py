"""Runs commands on generated events, with a database as the output."""

import csv
import io
import json
import shlex

from cvm_beam.cli.main import main

DAILY = "--value user --time ts --window day"


def create_events(users, day=2, time="10:00", **fields):
    """Returns an event for each user, on a day of March 2026."""
    return [{"user": f"u{x}", "ts": f"2026-03-{day:02}T{time}:00Z", **fields} for x in users]


class Job:
    """Writes to one table of a database."""

    def __init__(self, database, directory, capsys, table="counts"):
        self.database, self.directory, self.table = database, directory, table
        self.url, self._capsys = database.url, capsys

    def write_events(self, events, name="events.jsonl"):
        path = self.directory / name
        path.write_text("".join(json.dumps(event) + "\n" for event in events))
        return path

    def get_arguments(self, path, flags=DAILY, command="count"):
        output = ["--output-db", self.url, "--output-table", self.table]
        return [command, str(path), *shlex.split(flags), *output]

    def run(self, arguments, expected_status=0):
        self._capsys.readouterr()
        status, output = main(arguments), self._capsys.readouterr()
        assert status == expected_status, output.err
        return output

    def count(self, events, flags=DAILY):
        return self.run(self.get_arguments(self.write_events(events), flags))

    def get_error(self, events, flags=DAILY):
        return self.run(self.get_arguments(self.write_events(events), flags), 2).err

    def roll_up(self, flags=""):
        """Returns the rows of a roll-up of the table."""
        arguments = ["rollup", self.url, "--table", self.table, "--format", "csv"]
        return list(csv.DictReader(io.StringIO(self.run([*arguments, *shlex.split(flags)]).out)))

    def select(self, columns):
        table = '"' + self.table.replace('"', '""') + '"'
        return sorted(self.database.run(f"SELECT {columns} FROM {table}"), key=repr)

    def get_estimates(self):
        return sorted(estimate for (estimate,) in self.select("estimate"))
