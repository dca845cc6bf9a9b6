"""Format detection, compression, the binary formats and memory limits."""

import bz2
import gzip
import io
import lzma
import random
import sys
import tracemalloc
import zlib
from datetime import UTC, datetime
from pathlib import Path

import cramjam
import duckdb
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import orc

from cvm_beam import Query, count
from tests.io.files.support import (
    create_avro_record,
    encode_avro,
    encode_parquet,
    get_error,
    read_distinct,
    write_file,
)

SPARK_DIRECTORY = Path(__file__).parent / "spark"  # PySpark wrote these, with default options.
TABLE = pa.table({"a": range(300), "b": ["x"] * 300})
IDS = set(map(str, range(300)))
COMPRESSORS = {
    "gz": gzip.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "deflate": zlib.compress,
    "sz": lambda data: bytes(cramjam.snappy.compress(data)),
}


def encode_table(create_writer):
    with create_writer(sink := pa.BufferOutputStream(), TABLE.schema) as writer:
        writer.write(TABLE)
    return sink.getvalue().to_pybytes()


TEXT_FILES = {
    "csv": b"a,b\n" + b"".join(b"%d,x\n" % n for n in range(300)),
    "tsv": b"a\tb\n" + b"".join(b"%d\tx\n" % n for n in range(300)),
    "jsonl": b"".join(b'{"a":%d,"b":"x"}\n' % n for n in range(300)),
}
BINARY_FILES = {
    "orc": encode_table(lambda sink, _: orc.ORCWriter(sink)),
    "arrow": encode_table(pa.ipc.new_file),
    "arrows": encode_table(pa.ipc.new_stream),
    "parquet": encode_parquet(TABLE),
    "avro": encode_avro(create_avro_record("r", a="int", b="string"), TABLE.to_pylist()),
}


@pytest.mark.parametrize("codec", COMPRESSORS)
def test_every_member_is_read_and_truncation_is_fatal(small_splits, codec):
    data, compress = TEXT_FILES["csv"], COMPRESSORS[codec]
    content = compress(data[:99]) + compress(data[99:])
    assert read_distinct(write_file(f"a.csv.{codec}", content), "a") == IDS
    for length in (12, -40, -1):
        path = write_file(f"a.csv.{codec}", content[:length])
        assert "cannot decompress" in get_error(path, "a", on_bad_row=[].append)


@pytest.mark.parametrize("codec", ["snappy", "lz4", "deflate"])
def test_spark_csv_with_a_hadoop_codec(codec):
    notes = {'said "hi", left', '5"', '"x" y', "a\\b", '"\\', "c,\\", '"', 'x",y'}
    path = SPARK_DIRECTORY / f"notes.csv.{codec}"
    assert "quoting='backslash'" in get_error(path, "note")
    assert read_distinct(path, "note", quoting="backslash") == notes
    assert "cannot decompress" in get_error(write_file(path.name, path.read_bytes()[:-9]), "note")


@pytest.mark.parametrize("suffix", [*TEXT_FILES, *BINARY_FILES])
def test_format_is_detected_without_a_suffix(suffix):
    write_file("part-0", (TEXT_FILES | BINARY_FILES)[suffix])
    assert read_distinct("part-0", "A") == IDS
    assert get_error("part-0", "c") == "part-0: no column 'c'; the columns are: a, b"
    assert read_distinct(write_file("k=1/part-0", Path("part-0").read_bytes()), "k") == {"1"}


@pytest.mark.parametrize("suffix", BINARY_FILES)
@pytest.mark.parametrize("length", [3, 150, -17])
def test_truncated_binary_file_gives_the_librarys_cause(suffix, length):
    path = write_file(f"a.{suffix}", BINARY_FILES[suffix][:length])
    assert get_error(path, "a", on_bad_row=[].append).startswith(f"{path}: cannot be read as ")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.parquet", b""),
        ("a.csv", b"\xef\xbb\xbf\r\n \n"),
        ("a.csv", b"a,b"),
        ("a.csv.gz", gzip.compress(b"")),
        ("a.jsonl", b"\n\n"),
        ("a.json", b" [ ]\n"),
        ("a.parquet", encode_parquet({"a": pa.array([], pa.string())})),
        ("a.avro", encode_avro(create_avro_record("r", a="int"), [])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_empty_input_has_no_rows(name, content):
    assert read_distinct(write_file(name, content), "a") == set()


def test_unreadable_content_is_identified():
    assert "LZO" in get_error(write_file("a.lzo", b"\x89LZO\0\r\n\x1a\n"), "a")
    assert "unpack it" in get_error(write_file("a.gz", gzip.compress(BINARY_FILES["orc"])), "a")
    write_file("noise.csv", random.Random(1).randbytes(2000))
    assert "not UTF-8 text" in get_error("noise.csv", "1", no_header=True, on_bad_row=[].append)


def test_text_may_start_like_a_binary_format():
    assert read_distinct(write_file("a", "ORCID,b\n1,2"), "ORCID") == {"1"}
    assert read_distinct(write_file("b", "x\x01b\n1\x012"), "x") == {"1"}
    assert read_distinct(write_file("c.csv.br", TEXT_FILES["csv"]), "a") == IDS


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"a,b\n1,2\n3"))))
    assert get_error("-", "a").startswith("standard input, line 3: ")


def test_polars_views_and_categories():
    categories = pl.Series(["k", "l", "k"], dtype=pl.Categorical)
    frame = pl.DataFrame({"tags": [["x"], None, ["y", "z" * 20]], "kind": categories})
    frame.write_ipc("a.arrow", compression="zstd")
    expected = {("x", "k"), (None, "l"), ("y", "k"), ("z" * 20, "k")}
    assert read_distinct("a.arrow", "tags[]", "kind") == expected


def test_orc_time_out_of_range_matters_only_if_it_is_read():
    path = SPARK_DIRECTORY / "placeholders.orc"
    assert read_distinct(path, "user") == {"ann", "bob", "cy"}
    assert "only from 1677 to 2262" in get_error(path, "ts")


def test_parquet_literal_dotted_name_takes_precedence_over_a_struct():
    write_file("a.parquet", encode_parquet({"u": [{"id": 1, "x": 3}], "u.id": [2]}))
    assert read_distinct("a.parquet", "u.id", "u.x") == {("2", "3")}


def test_parquet_int96_times_are_instants():
    columns = {"user": [1], "event": [{"ts": datetime(2026, 3, 2, 12)}]}
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    write_file("a.parquet", encode_parquet(columns, **options))
    table = count("a.parquet", Query("user", time="event.ts", window="1h", timezone="Asia/Tokyo"))
    assert table["window_start"].to_pylist() == [datetime(2026, 3, 2, 12, tzinfo=UTC)]


INVALID_TEXTS = pa.array([b"\xe9" if n == 555 else b"%d" % n for n in range(900)]).view(pa.string())


def test_parquet_row_numbers_are_correct_across_splits(small_splits):
    write_file("a.parquet", encode_parquet({"a": INVALID_TEXTS}, row_group_size=70))
    assert get_error("a.parquet", "a").startswith("a.parquet, row 556: ")


def test_bad_row_among_many_small_files_names_its_file():
    for index in range(18):
        write_file(f"in/{index:02}.pq", encode_parquet({"a": INVALID_TEXTS.slice(index * 50, 50)}))
    assert get_error("in", "a").startswith("in/11.pq, row 6: ")


def test_avro_time_out_of_range_is_one_bad_row():
    timestamp = {"type": "long", "logicalType": "timestamp-millis"}
    schema = create_avro_record("r", a="string", ts=timestamp, unused=timestamp)
    records = [{"a": "x", "ts": 2**62, "unused": 1}, {"a": "y", "ts": 2**40, "unused": 2**62}]
    write_file("a.avro", encode_avro(schema, records))
    bad_rows, query = [], {"time": "ts", "window": "1d"}
    assert read_distinct("a.avro", "a", query=query, on_bad_row=bad_rows.append) == {"y"}
    assert [row.line for row in bad_rows] == [1]


@pytest.mark.parametrize("start", [b'a,b\n1,"', b'{"a":1}\n{"a":"'])
def test_record_limit_stops_decompression_early(monkeypatch, start):
    monkeypatch.setattr("cvm_beam.io.limits.TEXT_BLOCK_BYTES", 1 << 19)
    monkeypatch.setattr("cvm_beam.io.limits.MAX_RECORD_BYTES", 1 << 20)
    read_distinct(write_file("imports.jsonl", '{"a":1}'), "a")  # Keeps imports out of the peak.
    write_file("a.gz", gzip.compress(start) + gzip.compress(b"x" * (1 << 20)) * 200)
    tracemalloc.start()
    try:
        message = get_error("a.gz", "a", on_bad_row=[].append)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert message.startswith("a.gz, line 2: the record exceeds the limit of 1 MiB")
    assert peak_bytes < 30 << 20


def test_many_small_parquet_files_may_differ_in_schema():
    for index in range(12):
        columns = {"k": ["x"], "a": [index]} if index % 4 else {"A": [f"{index}"], "k": [1]}
        write_file(f"in/p={index % 2}/{index:02}.parquet", encode_parquet(columns))
    write_file("in/p=1/12.csv", "a,k\n12,y\n")
    expected = {(f"{n}", "x" if n % 4 else "1", f"{n % 2}") for n in range(12)}
    assert read_distinct("in", "a", "k", "p") == expected | {("12", "y", "1")}


def test_parquet_variant_is_read_as_json():
    values = ['{"id": 1, "tags": ["a", "b"]}', '{"id": "x", "tags": []}', '{"other": 2.5}']
    select = "select unnest(?)::json::variant as v, 'text'::variant as single"
    with duckdb.connect() as connection:
        connection.sql(select, params=[values]).write_parquet("a.parquet")
    expected = {("1", "a"), ("1", "b"), ("x", None), (None, None)}
    assert read_distinct("a.parquet", "v.id", "v.tags[]") == expected
    assert read_distinct("a.parquet", "single") == {"text"}
