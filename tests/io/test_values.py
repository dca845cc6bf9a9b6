"""The canonical form of ids and keys, and the input that is ambiguous: docs/values.md."""

import json
import random
import uuid
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, Sketch, count, rollup

UUID = uuid.UUID("550e8400-e29b-41d4-a716-446655440000")
TIME = datetime(2010, 1, 31, 8, 0, 0, 250_000, UTC)


def count_ids(ids, /, **keywords):
    return count(pa.table({"id": ids}), Query("id", **keywords))["estimate"][0].as_py()


def get_keys(keys, **keywords):
    table = pa.table({"id": range(len(keys)), "key": keys})
    return count(table, Query("id", "key", **keywords))["key"].to_pylist()


def write_files(directory, **records_by_name):
    for name, records in records_by_name.items():
        (directory / f"{name}.jsonl").write_text("".join(json.dumps(x) + "\n" for x in records))
    return directory


@pytest.mark.parametrize("is_dictionary", [False, True])
@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        ("a nn", ["a nn", " a nn\t", "\xa0a nn\u200b", "\ufeffa nn\0", "\u3000a nn\r\n"]),
        ("zo\xe9", ["zo\xe9", "zoe\u0301"]),
        ("1039", ["1039", "1039.0", " 1039.00"]),
        ("New York", ["New York", "New\xa0York", "New\u202fYork"]),
        ("1234.5", ["1234.5", "1.2345E+03", "1.234500e3", "\uff11\uff12\uff13\uff14\uff0e\uff15"]),
        ("1500", ["1500", "1.5E+03", "\uff11\uff15\uff10\uff10.0"]),
        ("0", ["0", "-0.0"]),
        ("true", ["true", "True", "TRUE"]),
        (str(UUID), [str(UUID), str(UUID).upper()]),
        ("2010-01-31T08:00:00.25Z", ["2010-01-31 09:00:00.250+01", "2010-01-31T08:00:00.25Z"]),
        ("2010-01-31T08:00:00Z", ["2010-01-31 08:00:00 UTC", "2010-01-31 09:00 +0100"]),
        ("2010-01-31T08:00:00", ["2010-01-31 08:00", "2010-01-31T08:00:00.000"]),
        (None, ["", " ", r"\N", "NULL", "null ", "NaN", "<NA>", "#N/A", str(uuid.UUID(int=0))]),
        *((text, [text]) for text in ("007", "1.10", "v1.0", "Null", "2010-13-45 08:00", "12e45")),
    ],
)
def test_spellings_have_one_canonical_form(expected, spellings, is_dictionary):
    column = pa.array(spellings * 2)
    column = column.dictionary_encode() if is_dictionary else column
    assert get_keys(column) == [expected]
    [sketch] = count(pa.table({"id": column}), Query("id", keep_sketch=True))["sketch"].to_pylist()
    reference = Sketch()
    reference.add(expected)
    assert sketch == reference.to_bytes()


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([42], pa.uint8()), "42"),
        (pa.array([42.0]), "42"),
        (pa.array([0.1]), "0.1"),
        (pa.array([Decimal("42.00")]), "42"),
        (pa.array([False]), "false"),
        (pa.array([TIME], pa.timestamp("ns", "Europe/Paris")), "2010-01-31T08:00:00.25Z"),
        (pa.array([UUID.bytes], pa.uuid()), str(UUID)),
        (pa.array([UUID.bytes], pa.binary(16)), str(UUID)),
        (pa.array([bytes(16)], pa.binary(16)), None),
        (pa.array([b"sixteen letters!"]), "sixteen letters!"),
        (pa.array([b"\xff\x00"]), "0xff00"),
    ],
)
def test_a_typed_value_has_the_form_of_its_text(column, expected):
    assert get_keys(column) == [expected]


def test_respelled_ids_count_as_the_set_of_originals():
    generator = random.Random(0)

    def generate_spellings():
        number = generator.randrange(300)
        identifier = str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))
        time = TIME + timedelta(seconds=number)
        local_time = time.astimezone(timezone(timedelta(hours=generator.randrange(-9, 9))))
        return generator.choice(
            [
                [number, str(number), f"{number}.0"],
                [identifier, identifier, identifier.upper()],
                [time, time.isoformat(), str(local_time)],
            ]
        )

    rows = [generate_spellings() for _ in range(2000)]
    ids = [generator.choice(["", " ", "\u200b"]) + generator.choice(row[1:]) for row in rows]
    assert count_ids([*ids, "NULL", None]) == len({row[0] for row in rows})


def test_null_and_not_null():
    assert count_ids(["a", "NULL", "null"], not_null="NULL") == 2
    assert count_ids(["a", "-999", "-999.000", "NA", "TRUE"], null=["-999", "NA", "True"]) == 1
    assert count_ids([1, -999], null="-999") == 1


def test_native_ids_and_keys_keep_their_spelling():
    assert count_ids(["7", "7.0", " 7", "007", "NULL"], ids="native") == 5
    codes = pa.array(["250", "250.0", "250.00", "?"] * 2)
    for column in (codes, codes.dictionary_encode()):
        assert get_keys(column, ids="native", null="?") == ["250", "250.0", "250.00", None]
    assert get_keys([250.0], ids="native") == ["250"]


def test_integer_ids():
    assert count_ids(["1039", "1039.0", "01039", "1,039", "NULL"], ids="integer") == 1
    with pytest.raises(ValueError, match="row 2: the id 'ann' in 'id' is not a 64-bit integer"):
        count_ids(["1", "ann"], ids="integer")


@pytest.mark.parametrize(
    ("ids", "message", "keywords", "expected"),
    [
        (["7", "007"], "'007' and '7'", {"ids": "integer"}, 1),
        (["07", "007"], "'007' and '07'", {"ids": "native"}, 2),
        (["1039", "1,039"], "'1,039' and '1039'", {"ids": "integer"}, 1),
        (["+7", "7"], r"'\+7' and '7'", {"ids": "native"}, 2),
        (["1234.5", "1234,50"], "'1234,5", {"ids": "native"}, 2),
        (["-1234.5", "-1.234,5"], "'-1.234,5' and '-1234.5'", {"ids": "native"}, 2),
        (["1234.5", "1\xa0234,5"], "'1 234,5' and '1234.5'", {"ids": "native"}, 2),
        (["19.90", "19.9", "5.25"], "'19.9' and '19.90'", {"ids": "native"}, 3),
        (["12", "12 kg"], "'12 kg' and '12'", {"ids": "native"}, 2),
        (["0.5", "€0.50"], "'€0.50' and '0.5'", {"ids": "native"}, 2),
        (["2024-01-31", "31/01/2024"], "'31/01/2024' and '2024-01-31'", {"ids": "native"}, 2),
        (["01/31/2024", "31/01/2024"], "'31/01/2024' and '01/31/2024'", {"ids": "native"}, 2),
        (["01/02/2024", "1/2/2024"], "'1/2/2024' and '01/02/2024'", {"ids": "native"}, 2),
        (["2024-01-31 08:00", "January 31, 2024 8:00"], "2024-01-31", {"ids": "native"}, 2),
        (["2024-01-31", "45322"], "'2024-01-31' and '45322'", {"ids": "native"}, 2),
        (["2024-01-01", "2024-01-01 00:00"], "'2024-01-01T00:00:00' and", {"ids": "native"}, 2),
        (["annabel", "NA", "roberta", "NA"], "null='NA'", {"null": "NA"}, 2),
        (["17", "NA", "2"], "not_null='NA'", {"not_null": "NA"}, 3),
        (["ann", "None"], "null='None'", {"null": "None"}, 1),
        (["ann", "1.23457E+17"], "scientific notation", {"ids": "native"}, 2),
        ([2.0**53, 1.0], "64-bit float", {"ids": "native"}, 2),
        ([f"12345678901234{n}000" for n in range(1, 9)], "spreadsheet", {"ids": "native"}, 8),
    ],
)
def test_ambiguous_ids_fail_until_a_keyword_settles_them(ids, message, keywords, expected):
    with pytest.raises(ValueError, match=message):
        count(pa.table({"id": ids}), Query("id"), on_bad_row=print)
    assert count_ids(ids, **keywords) == expected


@pytest.mark.parametrize(
    "ids",
    [
        ["Null", "Smith", "Nan"],
        ["NA", "FR", "DE"],
        ["1.1", "1.10", "1.2", "1.20", "2"],
        ["02134", "90210", "2000"],
        ["1.250", "1.5", "1250"],
        ["3.952", "3952.000", "1234.567"],
        ["1,250", "1.25", "999.5", "1,234.5"],
        ["$5", "€5", "5 kg", "5 lb"],
        ["shoes", "socks", "hats", "ties", "5", "$5"],
        ["01/02/2024", "02/01/2024", "13/01/2024"],
        ["1/2/2024", "2/1/2024", "11/12/2024", "12/11/2024", "1/13/2024"],
        ["u7", "7", "7A"],
        ["2024-01-31 00:00", "2024-01-31 00:05", "2024-02-01", "2024-02-01 08:00"],
        ["10.0.0.1", "10.100.200.250", "+4915112345678"],
        [str(10**17 + n * 7919) for n in range(50)],
    ],
)
def test_ordinary_ids_are_counted_without_a_warning(ids, caplog):
    assert count_ids(ids * 2) == len(ids)
    assert not caplog.messages


@pytest.mark.extended
def test_many_prices_or_dates_from_one_writer_are_not_ambiguous():
    prices = [f"{cents / 100:.2f}" for cents in range(0, 3_000_000, 70)]
    dates = [f"{TIME - timedelta(days):%d/%m/%Y}" for days in range(1000)]
    for ids in (prices, dates):
        assert count_ids(ids) == pytest.approx(len(ids), rel=0.1)


def test_only_counted_rows_are_evidence():
    ids = pa.array(["7", "007", "None", "7"]).dictionary_encode()
    table = pa.table({"id": ids, "paid": [True, False, False, True]})
    for query in (Query("id", where="paid"), Query(measures={"buyers": "id where paid"})):
        assert count(table, query)["estimate"].to_pylist() == [1]


def test_evidence_is_gathered_across_batches_and_files(tmp_path):
    batches = [pa.record_batch({"id": ids}) for ids in (["1", "7"], ["8", "007"])]
    with pytest.raises(ValueError, match="row 4: 'id' mixes spellings such as '007' and '1'"):
        count(pa.Table.from_batches(batches), Query("id"))
    pq.write_table(pa.table({"id": range(35_000, 42_000)}), tmp_path / "plain.parquet")
    write_files(tmp_path, padded=[{"id": f"{n:06}"} for n in range(40_000, 41_000)])
    with pytest.raises(ValueError, match=r"padded.jsonl and .*plain.parquet: 'id' .*'040000'"):
        count(tmp_path, Query("id"))


@pytest.mark.parametrize("price", ["19.90", "1.10", "0.500"])
def test_padded_text_beside_the_same_float_fails(tmp_path, price):
    (tmp_path / "text.csv").write_text(f"id\n{price}\n5.25\n")
    pq.write_table(pa.table({"id": [float(price), 5.25]}), tmp_path / "floats.parquet")
    with pytest.raises(ValueError, match=f"mixes spellings such as .*'{price}'"):
        count(tmp_path, Query("id"))
    query = Query("price", define={"price": "id::double"})
    assert count(tmp_path, query)["estimate"].to_pylist() == [2]


@pytest.mark.parametrize("padded_id", ["0000000", "0199991"])
@pytest.mark.parametrize("is_padded_first", [False, True])
def test_one_padded_id_is_found_among_many(tmp_path, padded_id, is_padded_first):
    tables = [
        pa.table({"id": list(map(str, range(0, 200_000, 10)))}),
        pa.table({"id": [padded_id]}),
    ]
    tables = tables[::-1] if is_padded_first else tables
    for index, table in enumerate(tables):
        pq.write_table(table, tmp_path / f"{index}.parquet")
    for source in (pa.concat_tables(tables), tmp_path):
        with pytest.raises(ValueError, match=f"{padded_id}.*ids='integer'"):
            count(source, Query("id"))


def test_many_ids_of_fixed_widths_are_not_ambiguous(tmp_path):
    ids = [f"{n:06}" for n in range(0, 10**6, 15)] + ["123", "12345678"]
    random.Random(0).shuffle(ids)
    ids = [text for text in ids if len(text.lstrip("0")) != 3 or text == "123"]
    for index in range(3):
        pq.write_table(pa.table({"id": ids[index::3]}), tmp_path / f"{index}.parquet")
    [row] = count(tmp_path, Query("id")).to_pylist()
    assert row["estimate"] == pytest.approx(len(ids), rel=0.1)


def test_a_file_that_lacks_the_field_fails(tmp_path):
    write_files(tmp_path, monday=[{"user": n} for n in range(5)], null=[{"user": None}] * 5)
    write_files(tmp_path, single=[{"page": "/"}])
    assert count(tmp_path, Query("user"))["estimate"].to_pylist() == [5]
    write_files(tmp_path, tuesday=[{"user_id": n} for n in range(30)])
    with pytest.raises(ValueError, match=r"tuesday.jsonl: none of its 30 records has .*coalesce"):
        count(tmp_path, Query("user"))
    query = Query("id", define={"id": "coalesce(user, user_id)"})
    assert count(tmp_path, query)["estimate"].to_pylist() == [30]
    assert count(tmp_path, Query("user", where="user is not null"))["estimate"].to_pylist() == [5]


def test_keys_in_two_letter_cases_give_a_warning(caplog):
    assert get_keys(["France", "FRANCE"]) == ["FRANCE", "France"]
    [warning] = caplog.messages
    assert "'FRANCE' and 'France'" in warning


def test_changed_ids_never_merge_with_those_of_rule_1(tmp_path):
    def store(name, ids, without=(), **keywords):
        table = count(pa.table({"id": ids}), Query(**{"value": "id"} | keywords, keep_sketch=True))
        pq.write_table(table.drop_columns(list(without)), path := tmp_path / f"{name}.parquet")
        return path

    def merge(*paths):
        [row] = rollup(paths, keep_sketch=True).to_pylist()
        return row["estimate"], row["id_rule"]

    legacy = store("legacy", ["1", "2"], without=["id_rule"])
    unchanged, changed = store("unchanged", ["2", " 3", "NULL"]), store("changed", ["3.0", "4"])
    assert merge(legacy, unchanged) == (3, None)
    assert merge(unchanged, changed) == (3, "v2-changed")
    definition = {"value": "user", "define": {"user": "coalesce(id, 'x')"}}
    legacy_defined = store("legacy_defined", ["3"], without=["id_rule"], **definition)
    for paths in ((legacy, changed), (legacy_defined, store("defined", ["3.0"], **definition))):
        with pytest.raises(ValueError, match=r"id rule 2.*ids='native'"):
            merge(*paths)


def test_a_point_that_may_separate_thousands_does_not_merge_ids():
    with pytest.raises(ValueError, match=r"'1.000' in 'id' may separate thousands.*--ids native"):
        count_ids(["1", "999", "1.000", "1.001"])
    assert count_ids(["1", "999", "1.000", "1.001"], ids="native") == 4
    assert count_ids(["1", "1.000", "1.5"]) == count_ids(["1.000", "1.250"]) == 2


@pytest.mark.parametrize("where", ["n > 1000", "n + 1 > 1000", "n between 1000 and 2000"])
def test_a_point_that_may_separate_thousands_is_not_read_as_a_decimal(where):
    events = pa.table({"id": list("abcd"), "n": ["950", "1.200", None, "1.345"]})
    with pytest.raises(ValueError, match="may separate thousands or decimals"):
        count(events, Query("id", where=where), on_bad_row=print)
    for cast, expected in (("replace(n, '.', '')", 2), ("cast(n as double)", 0)):
        query = Query("id", where=cast + where[1:])
        assert count(events, query)["estimate"].to_pylist() == [expected]


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"value": "user", "where": "order_id is not null"}, 1),
        ({"measures": {"buyers": "user where order_id is not null"}}, 1),
        ({"value": "id", "define": {"id": "lower(order_id)"}}, 1),
    ],
    ids=["where", "measure", "define"],
)
@pytest.mark.parametrize("marker", ["NA", "None", "#NV", "(blank)"])
def test_a_marker_that_only_an_expression_reads_is_ambiguous(keywords, expected, marker):
    events = pa.table({"user": ["ann", "bo", "cy"], "order_id": ["1001", marker, marker]})
    with pytest.raises(ValueError, match="in 'order_id' may be a null or an id"):
        count(events, Query(**keywords))
    assert count(events, Query(null=marker, **keywords))["estimate"].to_pylist() == [expected]


@pytest.mark.parametrize(
    "where",
    ["n is not null and n <> 'NA'", "try_cast(n as integer) is not null", "ok = 'true'"],
)
def test_a_condition_that_provides_for_a_spelling_is_not_ambiguous(where):
    events = pa.table({"user": ["ann", "bo", "cy"], "n": ["1001", "NA", "NA"], "ok": list("tff")})
    assert count(events, Query("user", where=where))["estimate"].to_pylist() == [1]


def test_a_series_is_a_frame_of_one_column():
    assert count(pd.Series([1, 2, 2], name="id"), Query("id"))["estimate"].to_pylist() == [2]


def test_a_formatted_amount_is_not_mistaken_for_a_null_marker():
    events = pa.table({"id": ["a", "b"], "n": ["950", "2,500"]})
    with pytest.raises(ValueError, match=r"'2,500' in 'n' is not a number; remove its separators"):
        count(events, Query("id", where="n > 1000"))
