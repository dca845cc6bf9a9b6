"""docs/accuracy-tables.md shows what the study computes. Only the fast sections are compared."""

import re

import pytest

from benchmarks.accuracy import __main__ as study
from benchmarks.accuracy.peers import COUNTERS, measure_error_and_bytes
from benchmarks.accuracy.report import DOCS, Report
from tests.marks import slow

PAGE = (DOCS / "accuracy-tables.md").read_text("utf-8")


@pytest.mark.parametrize("section", [slow("claims"), slow("exact_sizes")])
def test_the_page_is_up_to_date(section, tmp_path):
    report = Report(tmp_path)
    study.SECTIONS[section](report)
    assert report.tables and not report.failures
    assert report.update_page(PAGE) == PAGE, "run make accuracy"


def test_every_table_and_chart_exists():
    assert not re.search(r"<!-- table: \S+ -->\s*<!-- end -->", PAGE)
    charts = re.findall(r"\]\((images/[^)]+)\)", PAGE)
    assert charts and all((DOCS / chart).exists() for chart in charts)


def test_a_failed_claim_fails_the_study_and_is_still_written(tmp_path, monkeypatch, capsys):
    def section(report):
        report.add_table("t", ["a | b"], [[1234]])
        report.expect(False, "bounds cover")

    page = tmp_path / "accuracy-tables.md"
    page.write_text("before\n<!-- table: t -->\nold\n<!-- end -->\nafter\n")
    monkeypatch.setattr(study, "DOCS", tmp_path)
    monkeypatch.setattr(study, "SECTIONS", {"section": section})
    assert study.main([]) == 1
    assert "does not hold: bounds cover" in capsys.readouterr().err
    table = "| a \\| b |\n| --- |\n| 1,234 |\n"
    assert page.read_text() == f"before\n<!-- table: t -->\n\n{table}\n<!-- end -->\nafter\n"


@pytest.mark.exhaustive
def test_hyperloglog_is_far_smaller_than_a_full_sketch():
    measured = {
        name: measure_error_and_bytes(counter, 8, runs=8) for name, counter in COUNTERS.items()
    }
    assert all(0 < error < 0.15 for error, _ in measured.values())
    assert 10 * measured["DataSketches HLL_4"][1] < measured["cvm-beam, dond"][1]
