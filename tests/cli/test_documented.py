import json
import re
import sys
from pathlib import Path

import duckdb
import pytest

from demo import flights
from tests.cli.examples import EXAMPLE, run_example

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = ["cli.md", "rollups.md", "sql.md"]


@pytest.mark.extended
@pytest.mark.parametrize("page", PAGES)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights.extract_flights(tmp_path)
    text = (DOCS / page).read_text()
    examples = EXAMPLE.findall(text)
    assert len(examples) == text.count("\n$ ") > 0
    for command, expected in examples:
        assert run_example(command) == expected, command
    for summary in re.findall(r'^```json\n(\{"rows".*?)^```', text, re.DOTALL | re.MULTILINE):
        assert json.loads(summary) == json.loads(Path("summary.json").read_text())


@pytest.mark.parametrize("command", ["count", "rollup", "overlap", "cohorts", "inspect", "size"])
def test_every_option_is_documented(cli, command):
    usage = cli.run_successfully(f"{command} --help").partition("\n\n")[0]
    text = "".join(page.read_text() for page in DOCS.glob("*.md") if "-tables" not in page.name)
    flags = set(re.findall(r"--[a-z-]+", usage))
    assert flags and flags <= set(re.findall(r"--[a-z-]+", text))


@pytest.mark.extended
def test_the_demo_estimates_and_its_true_count_is_duckdbs(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["flights.py"])
    assert flights.main() == 0
    [(true_count,)] = duckdb.execute(
        "select count(distinct (tailnum, dest)) from read_csv(?) where tailnum != 'NA'",
        [str(flights.extract_flights(tmp_path))],
    ).fetchall()
    expected = capsys.readouterr().out
    assert re.search(r"^2012-12-31 +[\d,]+( +\d+%\*){8}$", expected, re.M), "retention by week"
    row = re.search(rf"^ *(\S+) +(\S+) +(\S+) +no +{true_count:,}$", expected, re.M)
    estimate, lower, upper = (int(cell.replace(",", "")) for cell in row.groups())
    assert estimate != true_count and 40_000 < lower < true_count < upper < 50_000
