"""Result files that this and every later release must read, and write the same."""

import re
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.contract.sketch_bytes import clear_id_type, clear_id_types

GOLDEN = Path(__file__).parent / "golden"
FLAGS = "--by site --window 1h --keep-sketch"
COUNT = f"count events.jsonl --value user --time ts --size 4 --exact {FLAGS}"


@pytest.fixture(autouse=True)
def golden_files(cli, tmp_path):
    shutil.copytree(GOLDEN, tmp_path, dirs_exist_ok=True)


def remove_version_4(text):
    text = re.sub(r"Q1ZNQ[\w+/=]+", lambda match: clear_id_type(match[0]), text)
    text = re.sub(r'"([^,"]*Z UTC) \{.*\}"$', r"\1", text, flags=re.M)  # The spellings of ids.
    return remove_last_column(
        re.sub(r',(run_coverage|[^,]*Z UTC)$|,"run_coverage":"[^"]*"', "", text, flags=re.M),
        "id_rule",
        "v2",
    )


def remove_last_column(text, name, cells):
    return re.sub(rf',({name}|{cells})$|,"{name}":[^:]*(?=}}$)', "", text, flags=re.M)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_each_version_of_a_text_result_only_adds_columns(cli, suffix):
    cli.run_successfully(f"{COUNT} --output now.{suffix}")
    v1, v2, v3 = (Path(f"v{n}.{suffix}").read_text() for n in (1, 2, 3))
    assert remove_version_4(Path(f"now.{suffix}").read_text()) == v3
    assert Path(f"now.{suffix}").read_text() == Path(f"v4.{suffix}").read_text()
    assert remove_last_column(v3, "measure_definition", "user") == v2
    assert remove_last_column(v2, "hashed_as", "text|") == v1


def test_each_version_of_a_parquet_result_only_adds_columns(cli):
    cli.run_successfully(f"{COUNT} --output now.parquet")
    v1, v2, v3 = (pq.read_table(f"v{n}.parquet") for n in (1, 2, 3))
    v4 = pq.read_table("now.parquet")
    assert v4.schema.metadata == {b"cvm_beam.results": b"4"}
    assert v4.equals(pq.read_table("v4.parquet"))
    assert (
        clear_id_types(v4.drop_columns(["id_rule", "run_coverage"]).to_pylist()) == v3.to_pylist()
    )
    assert v3.schema.metadata == {b"cvm_beam.results": b"3"}
    assert v3.drop_columns("measure_definition").equals(v2)
    assert v2.drop_columns("hashed_as").equals(v1)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_results_are_read_unchanged(cli, suffix):
    expected = cli.rows(f"count events.jsonl --value user --time ts --size 4 {FLAGS}")
    assert cli.rows(f"rollup v4.{suffix} {FLAGS}") == expected
    expected = clear_id_types(expected)
    assert {row.pop("id_rule") for row in expected} == {"v2"}
    missing_columns = {3: {}, 2: {"measure_definition": None}}
    missing_columns[1] = missing_columns[2] | {"hashed_as": None}
    for version, nulls in missing_columns.items():
        assert cli.rows(f"rollup v{version}.{suffix} {FLAGS}") == [row | nulls for row in expected]


def test_measures_and_totals_are_written_and_read_unchanged(cli):
    cli.run_successfully(f"{COUNT} --measure sites=site --totals --output now.csv")
    now = remove_version_4(Path("now.csv").read_text())
    now = remove_last_column(now, "measure_definition", "user|site")
    assert now == Path("v2-totals.csv").read_text()
    plain = cli.rows(f"rollup v2.csv {FLAGS}")
    users = cli.rows(f"rollup v2-totals.csv --measure user {FLAGS}")
    assert users == [row | {"measure": "user"} for row in plain]


def test_a_later_version_is_refused(cli):
    table = pq.read_table("v3.parquet").replace_schema_metadata({"cvm_beam.results": "5"})
    pq.write_table(table, "v5.parquet")
    assert "upgrade" in cli.capture_error("rollup v5.parquet")
