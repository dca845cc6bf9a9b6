"""Rows are combined only if they counted the same thing, and hashed it alike."""

import shutil
from pathlib import Path

import pytest

from cvm_beam import cohorts, overlap, rollup
from tests.cli.data import stored, write_lines
from tests.results.support import count_run, get_rows

NOT_A = "user <> 'a'"


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
def test_different_definitions_need_allow_partial(function):
    runs = [count_run({1: "ab"}), count_run({2: "abc"}, where=NOT_A)]
    with pytest.raises(
        ValueError, match=f"`user` in input 1, row 1; `user where {NOT_A}` in input 2"
    ):
        function(runs)
    assert len(function(runs, allow_partial=True))


def test_a_rollup_records_what_it_counted():
    runs = [count_run({1: "ab"}, {"k": "x"}), count_run({2: "bc"}, {"k": "y"}, where=NOT_A)]
    for keywords, expected in [
        ({"by": "k"}, ["user", f"user where {NOT_A}"]),
        ({"allow_partial": True}, [f"user | user where {NOT_A}"]),
        ({"where": "k = 'x'"}, ["user with stored rows where k = 'x'"]),
    ]:
        assert (
            get_rows(rollup(runs, keep_sketch=True, **keywords), "measure_definition") == expected
        )


def test_a_plain_count_belongs_to_the_measures_with_its_definition():
    measures = {"people": "user", "users": "user", "others": f"user where {NOT_A}"}
    runs = [count_run({1: "ab"}), count_run({2: "ac"}, value=(), measures=measures)]
    assert get_rows(rollup(runs), "measure", "estimate") == [
        ("others", 1),
        ("people", 3),
        ("users", 3),
    ]
    assert get_rows(rollup(runs, measure="users"), "estimate") == [3]
    with pytest.raises(ValueError, match="measures are: others, people, users"):
        rollup(runs, measure="user")


def test_version_2_files_need_a_directory_to_name_their_measure():
    shutil.copytree(Path(__file__).parent / "golden", "old")
    (old_count,) = get_rows(rollup("old"), "estimate")
    new = count_run({6: ["new"]}, value=(), measures={"users": "user"})
    with pytest.raises(ValueError, match="directory named measure=NAME"):
        rollup(["old", new])
    shutil.move("old", "measure=users")
    assert get_rows(rollup(["measure=users", new]), "measure", "estimate") == [
        ("users", old_count + 1)
    ]


def write_files(first, second, second_ids="bc"):
    write_lines("a.jsonl", [stored("ab", (0, 1), said=first, site="x")])
    write_lines("b.jsonl", [stored(second_ids, (1, 2), said=second, site="y")])
    return ["a.jsonl", "b.jsonl"]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("other", "integer", "integer+other"),
        ("text,integer", "text,other", "text,integer+other"),
        ("text+integer", "text+integer", "text+integer"),
        ("text", None, None),
        (None, None, None),
    ],
)
def test_compatible_kinds_of_id_merge(first, second, expected):
    table = rollup(write_files(first, second), keep_sketch=True)
    assert get_rows(table, "estimate", "hashed_as") == [(3, expected)]


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (
            "text",
            "integer",
            "a.jsonl, line 1 has ids hashed as text, and b.jsonl, line 1 as integer",
        ),
        ("text+integer", "text", "same --ids"),
        ("text", "text,text", "same --value"),
        ("text", None, "b.jsonl, line 1 does not record .*ids='integer'"),
        ("te", "text", "line 1: hashed_as is 'te'"),
    ],
)
def test_ids_that_could_count_twice_are_rejected(function, first, second, expected):
    with pytest.raises(ValueError, match=expected):
        function(write_files(first, second, [1, 2]))


def test_kinds_may_differ_between_groups_in_empty_sketches_and_in_a_mixed_column():
    assert get_rows(rollup(write_files("text", "integer"), "site"), "estimate") == [2, 2]
    assert get_rows(rollup(write_files("text", "integer", "")), "estimate") == [2]
    rows = [
        stored("a", said="text"),
        stored([1], said="integer"),
        stored(["a", 2], said="text+integer"),
    ]
    write_lines("mixed.jsonl", rows)
    assert get_rows(rollup("mixed.jsonl"), "estimate") == [3]


@pytest.mark.parametrize("function", [rollup, overlap, cohorts])
def test_an_id_that_two_runs_spell_differently_needs_allow_partial(function):
    runs = [count_run({1: ["007", "012"]}), count_run({2: ["7", "12"]})]
    with pytest.raises(ValueError, match=r"007 and 7 \(input 1, row 1; input 2.*--ids integer"):
        function(runs)
    assert len(function(runs, allow_partial=True))


def test_spellings_are_kept_without_windows_in_parquet(cli):
    for name, text in (("a", "007"), ("b", "7")):
        Path(f"{name}.csv").write_text(f"u\n{text}\n")
        cli.run_successfully(f"count {name}.csv --value u --keep-sketch -o {name}.parquet")
    assert "007 and 7" in cli.capture_error("rollup a.parquet b.parquet")


def test_a_rollup_keeps_the_spellings_of_its_ids():
    padded = [count_run({day: ["007", f"01{day}"]}) for day in (1, 2)]
    month = rollup(padded, window="month", keep_sketch=True)
    assert get_rows(month, "estimate") == [3]
    with pytest.raises(ValueError, match="007 and 7"):
        rollup([month, count_run({3: ["7"]})])
