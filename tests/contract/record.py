"""Writes the golden files, with the cvm_beam of a release. From the root of this checkout:

    PYTHONPATH=RELEASE:. RELEASE/.venv/bin/python -P tests/contract/record.py [PART...]

RELEASE is a checkout of the release; golden/ was written by 0.3.0, commit f505a98. The part
`postgres` needs deploy/tools.sh, and `streams` needs the broker that CVM_BEAM_TEST_KAFKA names.
Never record a release's files again with later code.
"""

import base64
import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import apache_beam as beam

import cvm_beam
from cvm_beam import CountFiles, Query, Sketch, WriteResults
from tests.contract import interface, runner_state, scenarios, streams
from tests.contract.scenarios import GOLDEN_DIRECTORY, run_command, write_events
from tests.database.servers import Postgres, Sqlite
from tests.kafka.broker import Cluster

RELEASE_DIRECTORY = Path(cvm_beam.__file__).resolve().parents[1]


def make_golden_path(name):
    path = GOLDEN_DIRECTORY / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_golden(name, entries):
    """Writes a dict as JSON with one entry on each line, and bytes as base64."""
    encoder = json.JSONEncoder(default=lambda data: base64.b64encode(data).decode())
    lines = [f"{json.dumps(key)}: {encoder.encode(value)}" for key, value in entries.items()]
    make_golden_path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_interface(_):
    write_golden("callables.json", interface.describe_callables())
    write_golden(
        "flags.json", {name: interface.describe_flags(name) for name in interface.COMMANDS}
    )


def record_manual(_):
    for page in [RELEASE_DIRECTORY / "README.md", *RELEASE_DIRECTORY.glob("docs/*.md")]:
        # The examples of recipes.md read the output of its commands.
        if page.name != "recipes.md" and (examples := scenarios.extract_examples(page)):
            text = "\n".join(f"```python\n{example}```\n" for example in examples)
            make_golden_path(f"manual/{page.name}").write_text(text, "utf-8")


def record_sketches(_):
    entries = {}
    for name, (options, values) in scenarios.SKETCHES.items():
        sketch = Sketch(**options)
        sketch.update(values)
        entries[name] = {
            "numbers": [sketch.estimate(), *sketch.bounds()],
            "is_exact": sketch.is_exact,
            "bytes": sketch.to_bytes(),
        }
        if name in scenarios.THETA_SKETCHES:
            entries[name]["theta_bytes"] = sketch.to_theta()
        if options.get("scores") == "random":
            sketch = Sketch.from_bytes(sketch.to_bytes())
            sketch.update(values)
            entries[name]["recounted_bytes"] = sketch.to_bytes()
    write_golden("sketches.json", entries)


def record_results(directory):
    events = write_events(directory)
    for name, (count_flags, shared_flags) in scenarios.RESULT_FILES.items():
        stored = make_golden_path(f"results/{name}")
        run_command("count", events, *count_flags, *shared_flags, "-o", stored)
        rollup_flags = [*shared_flags, "--size", "32"] if "theta" in name else shared_flags
        run_command("rollup", stored, *rollup_flags, "-o", stored.with_name(f"rollup-{name}"))
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | CountFiles(str(events), Query(**runner_state.HOURLY_QUERY))
        rows | WriteResults(str(make_golden_path("results/shards/hourly.parquet")))
    events = write_events(directory, scenarios.NONCANONICAL_EVENTS)
    output = make_golden_path("results/noncanonical.jsonl")
    run_command("count", events, "--value", "user", "--keep-sketch", "-o", output)


def write_tables(directory, url):
    events = write_events(directory)
    for table, flags in scenarios.TABLES.items():
        run_command("count", events, *flags, "--output-db", url, "--output-table", table)


def record_sqlite(directory):
    database = Sqlite(directory)
    write_tables(directory, database.url)
    with contextlib.closing(sqlite3.connect(database.path)) as connection:
        lines = ["PRAGMA journal_mode = WAL;", *connection.iterdump(), ""]
    make_golden_path("sqlite.sql").write_text("\n".join(lines), "utf-8")


def record_postgres(directory):
    server = Postgres()
    try:
        write_tables(directory, server.url)
        command = [server.programs / "pg_dump", "--inserts", "--no-owner", server.url]
        dump = subprocess.check_output(command, encoding="utf-8")
    finally:
        server.remove()
    # Comments, psql's meta-commands and session settings are no part of the tables.
    ignored_prefixes = ("--", "\\", "SET ", "SELECT ")
    lines = [line for line in dump.splitlines() if line and not line.startswith(ignored_prefixes)]
    make_golden_path("postgres.sql").write_text("\n".join(lines) + "\n", "utf-8")


def record_runner_state(_):
    entries = {"steps": [], "combiners": {}, "queries": {}}
    for window in ({"window": "1h"}, {"session_gap": "20m"}):
        query = {"value": "user", "by": "page", "time": "ts", **window}
        labels = runner_state.describe_stateful_steps(Query(**query))
        entries["steps"].append({"query": query, "labels": labels})
    for name in runner_state.COMBINER_JOBS:
        sketch, accumulator = runner_state.run_combiner_job(name, runner_state.PAIRS)
        entries["combiners"][name] = {"sketch": sketch, "accumulator": accumulator}
    for name in runner_state.QUERY_JOBS:
        state = {}
        sketches = runner_state.run_query_job(name, scenarios.EVENTS, state)
        entries["queries"][name] = {"sketches": sketches, "state": state}
    coder = beam.coders.FastPrimitivesCoder()
    pickled = {name: coder.encode(value) for name, value in runner_state.PICKLED_VALUES.items()}
    write_golden("runner-state.json", entries | {"pickled": pickled})


def record_streams(directory):
    """Stores each job's state after a first run, and the rows that the release resumes with."""
    broker = Cluster(os.environ["CVM_BEAM_TEST_KAFKA"])
    for name in streams.STREAMS:
        (directory / name).mkdir()
        job = streams.StreamJob(broker, name, directory / name)
        with job.create_topic() as topic_id:
            job.produce_events(streams.STREAM_EVENTS)
            job.run_to_end("first.jsonl")
            commits = [
                (partition, offset, broker.metadata(job.group, job.topic, partition))
                for partition, offset in broker.committed(job.group, job.topic).items()
            ]
            assert all(topic_id in metadata for *_, metadata in commits), commits
            if job.state_directory:
                shutil.copytree(job.state_directory, make_golden_path(f"streams/{name}"))
            job.produce_events(streams.CLOSING_EVENTS)
            rows = job.run_to_end("resumed.jsonl")
        write_golden(f"streams/{name}.json", {"id": topic_id, "commits": commits, "rows": rows})


PARTS = {
    "interface": record_interface,
    "manual": record_manual,
    "sketches": record_sketches,
    "results": record_results,
    "sqlite": record_sqlite,
    "postgres": record_postgres,
    "runner-state": record_runner_state,
    "streams": record_streams,
}

if __name__ == "__main__":
    if GOLDEN_DIRECTORY.resolve().is_relative_to(RELEASE_DIRECTORY):
        sys.exit(f"cvm_beam was imported from {RELEASE_DIRECTORY}; put a release first on the path")
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as temporary_directory:
            PARTS[part](Path(temporary_directory))
