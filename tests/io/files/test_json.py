import json

import pytest

from tests.io.files.support import get_error, read_distinct, write_file

EVENTS = [{"user": f"Zoë {n}", "x": ['}"', "\\", {"y": [{}]}], "k": n % 2} for n in range(80)]
ROWS = {(event["user"], str(event["k"])) for event in EVENTS}
CLEAN = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)

VARIANTS = {
    "clean": CLEAN,
    "byte-order marks": "".join("\ufeff" + line for line in CLEAN.splitlines(keepends=True)),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", " \n\n" + " " * 40 + "\n"),
    "array": json.dumps(EVENTS),
    "indented array": json.dumps(EVENTS, indent=2),
    "array on each line": "\n".join(json.dumps([event]) for event in EVENTS),
    "indented objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "no line ends": CLEAN.replace("\n", ""),
    "some missing line ends": CLEAN.replace("0}\n", "0}"),
}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_variant_gives_the_rows_of_the_clean_file(request, content, is_large):
    if is_large:
        request.getfixturevalue("small_splits")
    assert read_distinct(write_file("a.json", content), "user", "k") == ROWS


@pytest.mark.parametrize("indent", [None, 1])
def test_envelope_may_exceed_the_record_limit(small_splits, monkeypatch, indent):
    monkeypatch.setattr("cvm_beam.io.limits.MAX_RECORD_BYTES", 4000)
    envelope = {"meta": {"Records": [1]}, "Records": EVENTS, "next": [2]}
    write_file("a.json", json.dumps(envelope, indent=indent))
    assert read_distinct("a.json", "Records[].user", "Records[].k") == ROWS
    assert "exceeds the limit" in get_error("a.json", "Records[].user", "next[]")


def test_field_may_first_appear_in_the_last_record(small_splits):
    write_file("a.jsonl", '{"a":1}\n' * 1000 + '{"late":{"id":5}}\n')
    assert read_distinct("a.jsonl", "late.id") == {None, "5"}
    assert get_error("a.jsonl", "user") == "a.jsonl: no column 'user'; the columns are: a"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('[\n{"a":1},\n 5,\n{"a":\n oops},\n{"a":2}\n]', [(3, "5"), (4, '{"a":\n oops}')]),
        ('{"a":1}\n\n{"a":2}{"a":"cut\nnull\n', [(3, '{"a":"cut'), (4, "null")]),
    ],
)
def test_bad_records_have_their_line_and_text(content, expected):
    bad_rows = []
    write_file("a.json", content)
    assert read_distinct("a.json", "a", on_bad_row=bad_rows.append) == {"1", "2"}
    assert [(row.line, row.text) for row in bad_rows] == expected


def test_line_numbers_are_correct_across_splits(small_splits):
    write_file("a.jsonl", '{"a":1}\n\n' * 700 + "oops\n" + '{"a":1}\n' * 700)
    assert get_error("a.jsonl", "a").startswith("a.jsonl, line 1401: ")


@pytest.mark.parametrize("removed_bytes", [1, 2, 5])
def test_truncated_array_is_fatal(removed_bytes):
    write_file("a.json", json.dumps(EVENTS)[:-removed_bytes])
    assert "ends inside a JSON array" in get_error("a.json", "user", on_bad_row=[].append)


def test_other_encoding_or_format_needs_its_option():
    write_file("a.jsonl", '{"a":"表"}'.encode("cp932"))
    assert "encoding=" in get_error("a.jsonl", "a")
    assert read_distinct("a.jsonl", "a", encoding="cp932") == {"表"}
    assert "input_format=" in get_error(write_file("b.json", "a,b\n1,2\n"), "a")
    assert read_distinct("b.json", "a", input_format="csv") == {"1"}


@pytest.mark.parametrize("record_count", [1, 500], ids=["Python", "kernel"])
def test_a_null_parent_does_not_hide_a_misspelled_path(record_count):
    filled = '{"geo": {"country": "US"}, "items": [{"sku": 1}]}\n' * record_count
    empty = '{"geo": null, "items": []}\n' * record_count
    write_file("a.jsonl", filled + empty)
    for name in ("geo.contry", "geo.adress.zip", "items[].skuu"):
        assert f"no column {name!r}" in get_error("a.jsonl", name)
    assert read_distinct("a.jsonl", "geo.country") == {"US", None}
    assert read_distinct(write_file("b.jsonl", empty), "geo.country") == {None}


def test_a_path_that_no_json_text_has_is_an_error_unless_it_is_optional():
    write_file("a.tsv", 'user\tprops\nann\t{"plan": "pro"}\nbo\t{"plan": "free"}\ncy\t\n')
    error = get_error("a.tsv", "user", query={"where": "props.plann = 'pro'"})
    assert "has the field 'props.plann'" in error
    optional = {"where": "coalesce(props.plann, 'none') = 'none'"}
    assert read_distinct("a.tsv", "user", query=optional) == {"ann", "bo", "cy"}


@pytest.mark.parametrize("record_count", [1, 500], ids=["Python", "kernel"])
def test_a_field_that_is_renamed_within_a_file_is_an_error(record_count):
    records = [{name: f"{name}{n}"} for name in ("user_id", "userId") for n in range(record_count)]
    write_file("a.jsonl", "\n".join(map(json.dumps, [*records, {"page": "/"}])))
    assert "has 'userId' and not 'user_id'" in get_error("a.jsonl", "user_id")
    both = {"define": {"user": "coalesce(user_id, userId)"}}
    assert len(read_distinct("a.jsonl", "user", query=both) - {None}) == 2 * record_count
