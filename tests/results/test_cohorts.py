import random
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from benchmarks.accuracy.cohorts import KINDS, run_cell_trials
from benchmarks.accuracy.trials import Setup
from cvm_beam import cohorts
from tests.cli.data import stored, write_lines
from tests.results.support import count_daily_runs, count_run, get_rows

CELLS = ("cohort_start", "period", "estimate", "share")


def create_days(*ids, **columns):
    """A row for each day from March 2."""
    return [stored(each, (24 * n, 24 * n + 24), **columns) for n, each in enumerate(ids)]


def compute_cohorts(rows, **keywords):
    return cohorts(pa.Table.from_pylist(rows), **keywords)


@pytest.mark.parametrize("seed", range(12))
def test_every_kind_of_retention_matches_plain_sets(seed):
    generator = random.Random(seed)
    on_or_after, periods = seed % 2 == 1, generator.choice([None, 0, 2])
    first, returning = ("signups", "buys") if seed % 3 else ("signups", "signups")
    rows, expected = [], []
    for key in "xy":
        sets = {
            name: [set(generator.sample(range(12), generator.randrange(6))) for _ in range(5)]
            for name in dict.fromkeys((first, returning))
        }
        rows += [row for name in sets for row in create_days(*sets[name], k=key, measure=name)]
        for start, ids in enumerate(sets[first]):
            cohort = ids.difference(*sets[first][:start])
            for day in (
                range(start, 5)[: None if periods is None else periods + 1] if cohort else ()
            ):
                seen = set().union(*sets[returning][day : None if on_or_after else day + 1])
                size = len(cohort & seen)
                expected.append((key, start + 2, day - start, size, round(size / len(cohort), 6)))
    measures = {"first": first, "returning": returning} if first != returning else {}
    table = compute_cohorts(rows, by="k", on_or_after=on_or_after, periods=periods, **measures)
    assert get_rows(table, "k", *CELLS) == expected


@pytest.mark.parametrize("window", [None, "day"])
def test_a_period_without_rows_is_zero_inside_a_run_and_unknown_in_a_gap(cli, window):
    quiet = cohorts(count_run({2: "ab", 4: "a"}), window=window)
    assert get_rows(quiet, *CELLS) == [(2, 0, 2, 1), (2, 1, 0, 0), (2, 2, 1, 0.5)]
    runs = count_daily_runs([2, 4])
    assert get_rows(cohorts(runs, window=window, allow_partial=True), *CELLS, "final") == [
        *((2, 0, 2, 1, True), (2, 1, None, None, False), (2, 2, 1, 0.5, True)),
        (4, 0, 1, 1, False),
    ]
    pq.write_table(pa.concat_tables(runs), "s.parquet")
    assert "2026-03-03" in cli.capture_error("cohorts s.parquet --whole-windows")
    assert "2  ?  50%" in cli.run_successfully("cohorts s.parquet --allow-partial --format table")


def test_whole_windows_make_no_cohort_of_a_partial_week_but_remember_its_ids():
    rows = count_run({8: "a", 9: "ab", 22: "b", 23: "c"})
    table = cohorts(rows, window="week", whole_windows=True)
    assert get_rows(table, *CELLS) == [(9, 0, 1, 1), (9, 1, 1, 1)]


def test_no_cell_exceeds_an_exact_window():
    for start in range(0, 200, 40):
        small = range(start, start + 40)
        for ids in [(small, range(9000)), (range(9000), small)]:
            table = compute_cohorts(create_days(*ids, options={"size": 128}))
            assert get_rows(table, "upper")[1] <= 40


def test_cells_are_exact_while_each_window_is():
    windows = [range(start, start + 16) for start in range(0, 80, 8)]
    table = compute_cohorts(create_days(*windows, options={"size": 16}))
    assert all(get_rows(table, "exact"))
    assert get_rows(table.filter(pc.field("period") == 0), "estimate") == [16] + [8] * 9
    compact = compute_cohorts(create_days("ab", "bc", options={"compact": True}))
    assert get_rows(compact, "estimate") == [2, 1, 1]


def test_stored_months_far_apart():
    months = [("2020-01", "2020-02"), ("2026-03", "2026-04")]
    rows = [
        stored("a", window_start=f"{a}-01T00:00Z", window_end=f"{b}-01T00:00Z") for a, b in months
    ]
    assert get_rows(compute_cohorts(rows).filter(pc.field("estimate") > 0), "period") == [0, 74]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([stored("a")], "has no window"),
        ([stored("a", (0, 48)), stored("a", (24, 72))], "overlap"),
        ([stored("a", (0, 1)), stored("a", (5, 9))], "not periods of one length"),
        ([stored("a", (0, 1)), stored("a", (5000, 5001))], "too many cohorts"),
        (create_days(range(99), range(99), options={"size": 16, "scores": "random"}), "scores="),
        (create_days(range(999), range(999), options={"compact": True}), "without --compact"),
    ],
)
def test_errors(rows, expected):
    with pytest.raises(ValueError, match=expected):
        compute_cohorts(rows)


def test_the_triangle(cli):
    write_lines("s.jsonl", create_days("abcd", "abe", "ae", site="\x1b[2J"))
    assert cli.run_successfully("cohorts s.jsonl --by site --format table") == (
        "site \\x1b[2J\n"
        "cohort      size     1    2\n"
        "2026-03-02     4   50%  25%\n"
        "2026-03-03     1  100%\n"
        "\n"
        "A cohort is the ids first seen in a window, within the files given.\n"
    )
    write_lines("s.jsonl", create_days("abcd", measure="a") + create_days("a", measure="b"))
    lines = cli.run_successfully(
        "cohorts s.jsonl --first a --returning b --format table"
    ).splitlines()
    assert lines[:3] == ["measure a, returning b", "cohort      size    0", "2026-03-02     4  25%"]
    write_lines("s.jsonl", [])
    assert cli.rows("cohorts s.jsonl") == []


@pytest.mark.extended
def test_a_cohort_too_small_for_the_sketch_shows_its_bounds(cli):
    write_lines("s.jsonl", create_days(range(9000), range(9002), range(9002), options={"size": 64}))
    row = cli.rows("cohorts s.jsonl")[-2]
    assert (row["estimate"], row["share"], row["share_lower"], row["share_upper"]) == (
        0,
        None,
        0,
        1,
    )
    assert "0-100%" in cli.run_successfully("cohorts s.jsonl --format table --plot map.svg")
    assert "<pattern" in Path("map.svg").read_text()


@pytest.mark.extended
@pytest.mark.parametrize("kind", KINDS)
def test_bounds_cover_the_true_counts(kind):
    for tallies in run_cell_trials(Setup(size=128), 500, 25, kind=kind):
        assert sum(tally.coverage for tally in tallies) / len(tallies) >= 0.93
