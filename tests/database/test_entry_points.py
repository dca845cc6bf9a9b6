"""Every way to a table: the commands, the transform and YAML."""

import csv
import io
import re
import shlex
import subprocess

import apache_beam as beam
import duckdb
import pytest
from apache_beam.internal import pickler
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.yaml.yaml_transform import expand_pipeline

from cvm_beam import CountDistinct, Query, WriteToDatabase
from cvm_beam.cli.main import main
from tests.closed_port import CLOSED
from tests.conftest import ROOT
from tests.database.servers import to_epoch_seconds
from tests.database.support import create_events
from tests.kafka.running import FN_API, create_pipeline

HOURLY = ["--value", "user", "--by", "page", "--time", "ts", "--window", "1h"]


@pytest.fixture
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = ["/home", "", "007", "/home"]
    lines = [f"u{n * n % 41},{pages[n % 4]},2026-03-02T{n % 3:02}:10:00Z" for n in range(300)]
    (tmp_path / "visits.csv").write_text("\n".join(["user,page,ts", *lines]))
    return "visits.csv"


def compute_true_counts(unit):
    start = f"epoch(date_trunc('{unit}', ts::timestamp))"
    query = (
        f"SELECT {start}, page, count(DISTINCT user) FROM read_csv('visits.csv', all_varchar = 1)"
    )
    with duckdb.connect() as connection:
        return set(connection.execute(f"{query} GROUP BY ALL").fetchall())


def read_stored_counts(database, table):
    rows = database.run(f"SELECT window_start, page, estimate FROM {table}")
    counts = {(to_epoch_seconds(start), page, estimate) for start, page, estimate in rows}
    assert len(counts) == len(rows)
    return counts


@pytest.mark.extended
def test_count_and_rollup(database, visits, capsys):
    into = ["--output-db", database.url, "--output-table"]
    for _ in range(2):
        assert main(["count", visits, *HOURLY, *into, "hours"]) == 0
    assert read_stored_counts(database, "hours") == compute_true_counts("hour")
    assert capsys.readouterr().out == ""

    assert main(["count", visits, *HOURLY, "--keep-sketch", "-o", "h.parquet", *into, "kept"]) == 0
    daily = ["rollup", "h.parquet", "--by", "page", "--window", "1d"]
    assert main([*daily, "--format", "csv", *into, "days"]) == 0
    assert read_stored_counts(database, "days") == compute_true_counts("day")
    assert len(list(csv.DictReader(io.StringIO(capsys.readouterr().out)))) == 3

    assert main(["count", visits, "--value", "user", *into, "hours"]) == 2
    assert "name another table with --output-table" in capsys.readouterr().err


def test_an_output_file_may_not_replace_the_database(sqlite, visits, capsys):
    count = ["count", visits, *HOURLY, "--output-db", sqlite.url, "--output-table", "t"]
    assert main(count) == 0
    assert main([*count, "--format", "csv", "--output", "counts.db"]) == 2
    assert "would replace the database" in capsys.readouterr().err
    assert read_stored_counts(sqlite, "t") == compute_true_counts("hour")


def test_a_count_that_fails_writes_no_row(sqlite, visits):
    with open(visits, "a") as file:
        file.write("\nu1,/home,never")
    assert main(["count", visits, *HOURLY, "--output-db", sqlite.url, "--output-table", "t"]) == 2
    assert sqlite.run("SELECT * FROM t") == []


@pytest.mark.parametrize("flag", ["--output-db", "--output-table"])
def test_the_two_flags_go_together(visits, flag, capsys):
    assert main(["count", visits, "--value", "user", flag, "sqlite:///a.db"]) == 2
    assert "must be given together" in capsys.readouterr().err


def test_a_database_that_is_down_at_launch_fails_at_once(visits, capsys):
    into = ["--output-db", f"postgresql://me:s3cr3t@{CLOSED}/db", "--output-table", "t"]
    assert main(["count", visits, *HOURLY, *into]) == 2
    err = capsys.readouterr().err
    assert "error: cannot write the table 't' in PostgreSQL" in err and "s3cr3t" not in err


def test_the_manuals_daily_job(sqlite, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/database.md").read_text().replace("\\\n", "")
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        if line.startswith("cvm-beam"):
            assert main(shlex.split(line)[1:]) == 0
        else:
            subprocess.run(line, shell=True, check=True)
    [query] = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    assert sqlite.run(query) == [("2026-03-02", 3), ("2026-03-03", 1)]
    assert sqlite.run("SELECT estimate, final FROM monthly") == [(3, False)]


@pytest.mark.extended
def test_results_are_read_from_a_table_and_written_to_others(job):
    def run_on_table(command, *flags, expected_status=0):
        source = [command, job.url, "--table", "counts", *flags]
        return job.run(
            [*source, "--output-db", job.url, "--output-table", command], expected_status
        )

    for day in (2, 3, 4):
        job.count(create_events(range(day, day + 3), day))
        for command in ("rollup", "cohorts", "overlap") if day > 2 else ():
            run_on_table(command)
    assert job.database.run("SELECT estimate FROM rollup") == [(5,)]
    assert job.database.run('SELECT "both", new, gone FROM overlap') == [(2, 1, 1)] * 2
    cells = job.database.run("SELECT estimate FROM cohorts ORDER BY cohort_start, period")
    assert [estimate for (estimate,) in cells] == [3, 2, 1, 1, 1, 1]
    assert "--write-mode replace" in run_on_table("cohorts", "--on-or-after", expected_status=2).err


def test_reading_a_missing_table_or_file_creates_nothing(sqlite_job):
    arguments = ["rollup", sqlite_job.url, "--table", "other"]
    assert "cannot read the table 'other'" in sqlite_job.run(arguments, 2).err
    assert not sqlite_job.database.path.exists()
    sqlite_job.count(create_events([1]))
    assert "has no table 'other'" in sqlite_job.run(arguments, 2).err


def test_a_row_without_a_sketch_cannot_be_rolled_up(sqlite_job):
    sqlite_job.count(create_events([1]) + create_events([2], day=3))
    sqlite_job.database.run("DELETE FROM counts_cvm_sketches WHERE window_start < '2026-03-03'")
    assert "sketch" in sqlite_job.run(["rollup", sqlite_job.url, "--table", "counts"], 2).err
    [row] = sqlite_job.roll_up("--where \"window_start >= '2026-03-03'\"")
    assert row["estimate"] == "1"


@pytest.mark.exhaustive
def test_yaml(sqlite, visits):
    text = f"""
        pipeline:
          type: chain
          transforms:
            - type: CountFiles
              config: {{path: {visits}, value: user, by: [page], time: ts, window: 1h}}
            - type: WriteToDatabase
              config: {{url: "sqlite:///counts.db", table: hours}}
        providers:
          - type: python
            config: {{}}
            transforms:
              CountFiles: cvm_beam.yaml.count_files
              WriteToDatabase: cvm_beam.WriteToDatabase
    """
    with create_pipeline(FN_API) as pipeline:
        expand_pipeline(pipeline, text, validate_schema=None)
    assert read_stored_counts(sqlite, "hours") == compute_true_counts("hour")


def count_pages(pipeline):
    events = [{"user": n, "page": None if n else "rare"} for n in range(4)]
    return pipeline | beam.Create(events) | CountDistinct.ByQuery(Query(value="user", by=["page"]))


def test_filtered_rows_and_errors_that_name_keywords(sqlite):
    with create_pipeline(FN_API) as pipeline:
        common = count_pages(pipeline) | beam.Filter(lambda row: row.estimate > 1)
        common | WriteToDatabase(sqlite.url, "pages")
    assert sqlite.run("SELECT page, estimate, final FROM pages") == [(None, 3, True)]
    sqlite.run("CREATE TABLE other (x)")
    with pytest.raises(ValueError, match=r"name another table with .*table="):
        common | "Other" >> WriteToDatabase(sqlite.url, "other")
    with pytest.raises(TypeError, match="takes the rows of"):
        create_pipeline(FN_API) | beam.Create([1]) | WriteToDatabase(sqlite.url, "pages")


def test_a_cluster_gets_no_password_and_no_sqlite_file(monkeypatch):
    pipeline = create_pipeline("PortableRunner", "--environment_type=DOCKER")
    rows = count_pages(pipeline)
    for n, url in enumerate([f"me:s3cr3t@{CLOSED}/db", f"{CLOSED}/db?password=s3cr3t"]):
        with pytest.raises(ValueError, match="would be stored with the job") as caught:
            rows | str(n) >> WriteToDatabase(f"postgresql://{url}", "t")
        assert "s3cr3t" not in str(caught.value)
    with pytest.raises(ValueError, match="a SQLite file of its own"):
        rows | "SQLite" >> WriteToDatabase("sqlite:///counts.db", "t")

    monkeypatch.setenv("DB_PASSWORD", "s3cr3t")
    url = f"postgresql://me:env:DB_PASSWORD@{CLOSED}/db"
    rows | "Referenced" >> WriteToDatabase(url, "t", connect_at_launch=False)
    graph = pipeline.to_runner_api()
    [step] = [t for t in graph.components.transforms.values() if t.unique_name.endswith("/Upsert")]
    function = beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload).do_fn.payload
    stored = graph.SerializeToString() + cloudpickle.dumps(pickler.loads(function))
    assert b"env:DB_PASSWORD" in stored and b"s3cr3t" not in stored
