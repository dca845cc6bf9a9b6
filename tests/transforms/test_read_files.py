"""How CountFiles lists and reads its files in a pipeline."""

import gzip
from pathlib import Path

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import CountFiles, Query
from tests.transforms.running import Run

QUERY = Query("a")


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_files(*names):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(f"a\n{name}\n")


@pytest.mark.extended
def test_every_format_and_a_bad_row_in_one_pipeline():
    Path("a.csv").write_text("a,b\ncsv,1\nall,2\nshort\n")
    Path("a.jsonl.gz").write_bytes(gzip.compress(b'{"a": "jsonl"}\n{"a": "all"}\n'))
    pq.write_table(pa.table({"a": ["parquet", "all"]}), "a.parquet")
    schema = {"type": "record", "name": "row", "fields": [{"name": "a", "type": "string"}]}
    with open("a.avro", "wb") as file:
        fastavro.writer(file, schema, [{"a": "avro"}, {"a": "all"}])

    def build(p):
        rows, bad_rows = p | CountFiles("a.*", QUERY).with_bad_rows()
        return (
            rows | beam.Map(lambda row: row.estimate),
            bad_rows | beam.Map(tuple),
        ) | beam.Flatten()

    run = Run(build)
    assert set(run.elements) == {5, ("a.csv", 4, "1 field where the header has 2", "short")}
    assert list(map(run.get_counter, ["files_read", "rows_read", "bad_rows"])) == [4, 8, 1]


def test_a_missing_column_fails_before_the_pipeline_is_built():
    Path("1.csv").write_text("a,b\n")
    Path("2.csv").write_text("b,c\n")
    with pytest.raises(ValueError, match=r"^2.csv: no column 'a'; the columns are: b, c"):
        CountFiles("*.csv", QUERY)


@pytest.mark.extended
def test_a_bad_row_fails_the_pipeline_with_its_file_and_line():
    Path("a.csv").write_text("a,b\nx,y\n1\n")
    with pytest.raises(Exception, match=r"a\.csv, line 3: .*with_bad_rows"):
        Run(lambda p: p | CountFiles("a.csv", QUERY))


@pytest.mark.extended
def test_overlapping_inputs_are_listed_at_launch_and_read_once():
    write_files("in/1.csv", "in/2.csv", "3.csv")
    count = CountFiles(["in/1.csv", "in", "*.csv"], QUERY)
    write_files("in/new.csv")
    run = Run(lambda p: p | count)
    assert (run.elements[0].estimate, run.get_counter("files_read")) == (3, 3)
