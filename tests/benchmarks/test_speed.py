"""The speed benchmark's check of counts, and its page."""

import pytest

from benchmarks.speed import report
from benchmarks.speed.__main__ import discover_cases
from benchmarks.speed.command_cases import verify_counts
from benchmarks.speed.width.datasets import SHAPES, connect_duckdb, generate_file
from benchmarks.speed.width.runner import Options, measure_workload
from benchmarks.speed.width.tables import format_report
from benchmarks.speed.width.verification import ResultSchema, verify_estimates
from benchmarks.speed.width.workloads import WORKLOADS


@pytest.mark.parametrize(
    "rows",
    [
        "a,101,true\nb,9100,false",
        "a,100,true\nb,11000,false",
        "a,100,true",
        "a,100,true\nb,9100,false\nb,9100,false",
        "a,100,true\nc,9100,false",
    ],
)
def test_a_wrong_missing_or_repeated_row_fails_its_case(rows, tmp_path):
    expected, measured = tmp_path / "truth.csv", tmp_path / "found.csv"
    expected.write_text("k,n\na,100\nb,9000\n")
    measured.write_text("k,estimate,exact\na,100,true\nb,9100,false\n")
    verify_counts(measured, expected, ["k"])
    measured.write_text(f"k,estimate,exact\n{rows}\n")
    with pytest.raises(SystemExit, match="differs from"):
        verify_counts(measured, expected, ["k"])


def test_publishing_one_case_keeps_the_others(tmp_path):
    page, cases = tmp_path / "page.md", discover_cases()
    page.write_text("".join(each.read_text() for each in report.PAGES))
    results = tmp_path / "results.json"
    for name, seconds in [("many-ids", 2), ("kafka-plain", 8)]:
        times = {"cvm-beam": seconds, "DuckDB, exact": 4, "bare poll loop, librdkafka": 4}
        report.record(name, {who: {"median": x, "rounds": 1} for who, x in times.items()}, results)
        report.publish(cases, results, [page])
    assert "| cvm-beam: 2 s | DuckDB, exact: 4 s | 2.00x |" in page.read_text()
    assert "| cvm-beam: 8 s | bare poll loop, librdkafka: 4 s | 0.50x |" in page.read_text()


def write_parquet(path, columns, rows):
    with connect_duckdb() as connection:
        connection.sql(f"from (values {rows}) as result({columns})").write_parquet(str(path))
    return path


@pytest.mark.parametrize(
    "rows",
    [
        "('a', 101, false), (null, 9100, false)",  # a small count must be equal
        "('a', 100, true), (null, 9100, true)",
        "('a', 100, true), (null, 10000, false)",
        "('a', 100, true)",
        "('a', 100, true), (null, 9100, false), (null, 9100, false)",
        "('a', 100, true), (null, 9100, false), ('c', 1, true)",
    ],
)
def test_width_rejects_a_wrong_missing_duplicate_or_extra_row(rows, tmp_path):
    schema, columns = ResultSchema(("k",)), "k, estimate, exact"
    expected = write_parquet(tmp_path / "expected", "k, distinct_count", "('a', 100), (null, 9000)")
    valid = write_parquet(tmp_path / "valid", columns, "('a', 100, true), (null, 9100, false)")
    verify_estimates(valid, expected, schema)
    with pytest.raises(SystemExit, match="differs from"):
        verify_estimates(write_parquet(tmp_path / "invalid", columns, rows), expected, schema)


@pytest.mark.extended
def test_width_data_is_seeded_skewed_and_slightly_out_of_order(tmp_path):
    first, repeated, reseeded = (
        generate_file(tmp_path / name, "events.csv", SHAPES["default"], 50_000, seed)
        for name, seed in [("first", 0), ("repeated", 0), ("reseeded", 1)]
    )
    assert first.read_bytes() == repeated.read_bytes() != reseeded.read_bytes()
    with connect_duckdb() as connection:
        ((region_count, top_region_share, max_delay),) = connection.execute(f"""
            select count(distinct region), avg((region = 'region-0')::int), max(delay) from (
                select region, lag(epoch(ts::timestamp)) over () - epoch(ts::timestamp) as delay
                from '{first}')""").fetchall()
    assert region_count == 200
    assert top_region_share > 0.1
    assert 0 < max_delay <= 300


@pytest.mark.extended
def test_width_times_the_command_beside_both_peers(tmp_path):
    options = Options(row_count=2000, data_directory=tmp_path, round_count=1, warm_up=False)
    summaries = measure_workload("sessions", options)
    assert list(summaries) == ["sessions/DuckDB", "sessions/Polars", "sessions/cvm-beam"]


def test_width_report_compares_ratios_with_their_targets():
    def build_summary(seconds):
        return {"median": seconds, "cpu": seconds, "peak_mb": 100 * seconds}

    summaries = {f"{name}/cvm-beam": build_summary(2) for name in WORKLOADS}
    summaries |= {f"{name}/DuckDB": build_summary(2) for name in WORKLOADS}
    summaries |= {"sessions/DuckDB": build_summary(0.5), "rollup/DuckDB": build_summary(8)}
    text = format_report(summaries)
    assert "0.50 CPU s, 50 MB | 0.25x (below 0.7) |" in text
    assert "| 4.00x (meets 2) |" in text
    assert "21 workloads against DuckDB: 1.00x (below 1.2). Lowest: 0.25x." in text
    assert "`sessions`, DuckDB peak memory / ours: 0.25x (below 1)." in text
