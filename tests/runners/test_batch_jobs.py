"""The programs that users start, with only Beam's options changed."""

import os

import pytest

from cvm_beam import rollup
from cvm_beam.cli.main import main
from tests.kafka.broker import create_unique_name
from tests.runners.events import write_events
from tests.runners.examples import start_example
from tests.runners.flink import SCRIPT
from tests.runners.live import EVENTS, PIPELINE, WINDOW, compute_expected_rows, parse_row
from tests.runners.processes import run_python, start_process

pytestmark = pytest.mark.runners

FIELDS = ["--value", "user", "--by", "channel", "--time", "time"]
COUNT_FILES = """
import sys
import apache_beam as beam
from cvm_beam import CountFiles, Query, WriteResults

files, directory, *options = sys.argv[1:]
query = Query("user", "channel", time="time", window="6h", size=128, keep_sketch=True)
with beam.Pipeline(argv=options) as pipeline:
    rows = pipeline | CountFiles(files, query)
    for format in ("parquet", "csv"):
        rows | format >> WriteResults(f"{directory}/{format}/part.{format}")
    rows | beam.Filter(lambda row: row.upper >= 0) | WriteResults(f"{directory}/jsonl/part.jsonl")
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_events(EVENTS, tmp_path_factory.mktemp("events"))


@pytest.fixture(params=["prism", "flink"])
def runner(request):
    found = request.getfixturevalue(request.param)
    return found if request.param == "prism" else found.options


def parse_rows(lines):
    return sorted(map(parse_row, lines), key=repr)


def list_expected_rows(size=4096, windows="fixed"):
    return sorted(compute_expected_rows(size, windows).items(), key=repr)


@pytest.mark.slow  # test_expressions.py runs the command on both runners too.
def test_the_count_command(runner, files, tmp_path):
    output = tmp_path / "rows.jsonl"
    count = ["-m", "cvm_beam", "count", files, *FIELDS, "--window", "6h", "--size", 128]
    run_python(*count, "--output", output, *runner)
    assert parse_rows(output.read_text().splitlines()) == list_expected_rows(128)


def test_count_files_writes_what_the_command_does(runner, files, tmp_path):
    flags = [*FIELDS, "--window", "6h", "--size", 128, "--keep-sketch"]
    assert main(["count", files, *map(str, flags), "-o", f"{tmp_path}/command.parquet"]) == 0
    job = tmp_path / "job.py"
    job.write_text(COUNT_FILES)
    run_python(job, files, tmp_path, *runner)
    options = {"by": ["channel"], "window": "6h", "keep_sketch": True}
    by_command = rollup(tmp_path / "command.parquet", **options)
    assert len(by_command) == len(list_expected_rows(128))
    for format in ("parquet", "csv", "jsonl"):
        assert rollup(tmp_path / format, **options) == by_command


@pytest.mark.parametrize("word", ["FnApiRunner", "PrismRunner", "flink.sh run"])
def test_the_documented_commands(word, request, tmp_path):
    environment = request.getfixturevalue("flink").environment if "flink" in word else os.environ
    if "Prism" in word:
        request.getfixturevalue("prism")
    write_events(EVENTS, tmp_path / "events")
    with start_example(word, tmp_path, environment) as job:
        job.succeed()
    lines = [line for part in tmp_path.glob("counts/*") for line in part.read_text().splitlines()]
    assert parse_rows(lines) == list_expected_rows(windows="hourly")


@pytest.mark.kafka
def test_a_backfill_from_kafka_ends_and_commits(runner, broker, topic):
    output, group = broker.create_topic(), create_unique_name("g")
    broker.produce(topic, EVENTS)
    kafka = ["--bootstrap_servers", broker.address, "--topic", topic, "--output_topic", output]
    backfill = ["--until_end", "--group", group, "--window_seconds", WINDOW]
    run_python(PIPELINE, *kafka, *FIELDS, *backfill, *runner)
    assert parse_rows(message.value() for message in broker.consume(output)) == list_expected_rows()
    assert broker.committed(group, topic) == {0: len(EVENTS)}


def test_a_failed_flink_job_reports_its_cause(flink, tmp_path):
    (tmp_path / "in").write_text('{"time": "soon", "channel": "web", "user": "a"}\n')
    job = ["pipelines/windowed_files.py", "--input", tmp_path / "in", "--output", tmp_path / "out"]
    with start_process(SCRIPT, "submit", *job, *FIELDS, env=flink.environment) as run:
        assert run.wait() == 1
        assert "line 1: the time 'soon'" in run.output.split("failed in state FAILED")[-1]
