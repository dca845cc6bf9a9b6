import random

import pyarrow as pa
import pytest

from cvm_beam import overlap
from tests.cli.data import build_sketch, column, stored, write_lines
from tests.results.support import count_daily_runs, count_run, get_rows

SETS = ("both", "new", "gone")


def compare_sets(first, second):
    return len(first & second), len(second - first), len(first - second)


@pytest.mark.parametrize("seed", range(4))
def test_windows_and_groups_match_plain_sets(seed):
    generator, sites = random.Random(seed), ["x", "y", None]
    sets = {(hour, site): set() for hour in range(4) for site in sites}
    for slot in [(hour, "x") for hour in range(4)] + [(0, "y")] + generator.sample(list(sets), 5):
        sets[slot] = set(generator.sample(range(9), 4))
    rows = [stored(ids, (hour, hour + 1), site=site) for (hour, site), ids in sets.items() if ids]
    table = pa.Table.from_pylist(generator.sample(rows, len(rows)))
    pairs = [(site, sets[hour - 1, site], sets[hour, site]) for hour in (1, 2, 3) for site in sites]
    assert get_rows(overlap(table, "site"), "site", *SETS) == [
        (site, *compare_sets(first, second)) for site, first, second in pairs if first or second
    ]
    assert get_rows(overlap(table, between="site", window="1h"), "first", "second", *SETS) == [
        (first, second, *compare_sets(sets[hour, first], sets[hour, second]))
        for hour in range(4)
        for first, second in (("x", "y"), ("x", None), ("y", None))
        if sets[hour, first] and sets[hour, second]
    ]
    assert get_rows(overlap(table, between="site", only=["y", "x"], window="1h"), *SETS) == [
        compare_sets(sets[hour, "y"], sets[hour, "x"]) for hour in range(4)
    ]


def test_a_sliding_window_is_compared_with_one_that_shares_no_time(cli):
    write_lines("s.jsonl", [stored("abcd"[h : h + 2], (h, h + 2), new="k") for h in range(3)])
    assert column(cli.rows("overlap s.jsonl --by new"), "by_new", *SETS) == [("k", 0, 2, 2)]


def test_measures_are_compared_only_when_asked():
    rows = count_run({1: "abc", 2: "ab"}, measures={"late": "user where user > 'a'"})
    assert get_rows(overlap(rows), "measure", *SETS) == [("late", 1, 0, 1), ("user", 2, 0, 1)]
    between = overlap(rows, between="measure", only=["user", "late"])
    assert get_rows(between, "first", *SETS) == [("user", 2, 0, 1)]


def test_comparisons_across_a_gap_or_with_a_partial_window():
    runs = count_daily_runs([2, 3, 5, 6])
    assert get_rows(overlap(runs, whole_windows=True), "window_start") == [3, 6]
    assert get_rows(overlap(runs, allow_partial=True), "final") == [True, False, True]
    weeks = overlap(count_run({2: "a", 17: "a", 9: "b"}), window="week")
    assert get_rows(weeks, "partial_reason") == [None, "covers only 2026-03-16 to 2026-03-17"]


@pytest.mark.parametrize("options", [{}, {"compact": True}])
def test_estimates_equal_those_of_sketch(options):
    first, second = (
        build_sketch(range(50_000), **options),
        build_sketch(range(49_000, 70_000), **options),
    )
    table = pa.table({"k": ["x", "y"], "sketch": [first.to_bytes(), second.to_bytes()]})
    (row,) = overlap(table, between="k", confidence=0.99).to_pylist()
    for name, expected in first.overlap(second, 0.99)._asdict().items():
        actual = [row[name + suffix] for suffix in ("", "_lower", "_upper")]
        assert actual == pytest.approx(expected, abs=1e-6 if name == "jaccard" else 1)
    assert row["both_lower"] < 1000 < row["both_upper"] and not row["exact"]


@pytest.mark.parametrize(
    ("rows", "flags", "expected"),
    [
        ([stored("a", site="x")], "", "--between"),
        ([stored("a", site="x")], "--between site --only x --only q", "names 'q'"),
        ([stored("a", site="x")], "--between site --only x", "two or more"),
        ([stored("a", site="x")], "--between site --by site", "both"),
        ([stored("a", (0, 2)), stored("b", (1, 5))], "", "sessions"),
        ([stored(range(99), (0, 1), {"scores": "random", "size": 8})], "", "--scores hash"),
        ([stored("a", (0, 1)), stored("a", (1, 2), {"seed": 1})], "", "different --seed"),
    ],
)
def test_errors(cli, rows, flags, expected):
    write_lines("s.jsonl", rows)
    assert expected in cli.capture_error(f"overlap s.jsonl {flags}")


@pytest.mark.parametrize("flags", ["--by k", "--between k", "--between k --only x --only y"])
def test_no_rows(cli, flags):
    write_lines("s.jsonl", [])
    assert cli.rows(f"overlap s.jsonl {flags}") == []
