"""Each input gives 0.3.0's rows and sketch bytes, or a listed difference. See inputs/README.md."""

import json

import pytest

from tests.contract.inputs import CASES
from tests.contract.inputs.case import get_outcome, mentions_parameter, read_entries

RELEASED_OUTCOMES = read_entries("expected.jsonl")
DIFFERENCES = read_entries("differences.jsonl")


def get_expected_outcome(name):
    entry = DIFFERENCES.get(name, RELEASED_OUTCOMES[name])
    return {field: value for field, value in entry.items() if field != "reason"}


@pytest.mark.parametrize("name", CASES)
def test_input_gives_expected_outcome(name, tmp_path):
    if name in DIFFERENCES:
        released = RELEASED_OUTCOMES[name]
        current = get_outcome(CASES[name], tmp_path, released.get("parameter"))
        assert current != released, "the outcome equals 0.3.0's: delete the listed difference"
    expected = get_expected_outcome(name)
    actual = get_outcome(CASES[name], tmp_path, expected.get("parameter"))
    line = json.dumps({"case": name, "reason": "", **actual})
    assert actual == expected, f"if this is intended, list it in differences.jsonl:\n{line}"


def test_every_case_is_recorded():
    assert RELEASED_OUTCOMES.keys() == CASES.keys()


def test_every_difference_has_a_case_and_a_reason():
    for name, entry in DIFFERENCES.items():
        assert name in CASES
        assert entry["reason"].strip(), f"{name} has an empty reason"
        assert entry.keys() - {"reason", "bad_lines"} in ({"rows"}, {"error", "parameter"}), name


@pytest.mark.parametrize(
    ("message", "parameter", "expected"),
    [
        ("pass --time-format day-first", "time_format", True),
        ("time_format is required", "time_format", True),
        ("pass null='NA'", "null", True),
        ("--bad-rows FILE collects such rows", "on_bad_row", True),
        ("pass --time-format day-first", "time", False),
        ("pass --not-null NA or not_null='NA'", "null", False),
        ("the id is null", "null", False),
    ],
)
def test_parameter_matches_as_flag_or_keyword(message, parameter, expected):
    assert mentions_parameter(message, parameter) is expected
