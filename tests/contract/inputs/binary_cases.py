"""Parquet, ORC, Arrow and Avro files, and compressed text: docs/files.md."""

import bz2
import gzip
import lzma
import struct
import tarfile
import zipfile
import zlib
from datetime import UTC, datetime
from functools import partial

import duckdb
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import orc

from .case import DATA_DIRECTORY, make_case
from .text_cases import CSV, JSONL

TIME = datetime(2010, 1, 31, 8, tzinfo=UTC)
TABLE = pa.table({"user": ["ann", "bob", None, "ann"], "shop": [1, 1, 2, None], "ts": [TIME] * 4})
AVRO_SCHEMA = {
    "type": "record",
    "name": "Visit",
    "fields": [
        {"name": "user", "type": ["null", "string"]},
        {"name": "shop", "type": ["null", "long"]},
        {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    ],
}
CSV_BYTES = CSV.encode()

make_table_case = partial(make_case, by="shop", time="ts", window="1h")
make_text_case = partial(make_case, by="shop")


def write_arrow(create_writer, path):
    with create_writer(str(path), TABLE.schema) as writer:
        writer.write_table(TABLE)


def write_avro(codec, path):
    with path.open("wb") as file:
        fastavro.writer(file, AVRO_SCHEMA, TABLE.to_pylist(), codec=codec)


def write_duckdb_parquet(select, path):
    with duckdb.connect() as connection:
        connection.sql(select).write_parquet(str(path))


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("input.csv", CSV)


def write_tar(path):
    with tarfile.open(path, "w") as archive:
        archive.addfile(tarfile.TarInfo("input.csv"))


def compress_csv(codec):
    return pa.compress(CSV_BYTES, codec, asbytes=True)


def compress_hadoop_block(codec):
    block = compress_csv(codec)
    return struct.pack(">II", len(CSV_BYTES), len(block)) + block


def read_data(name):
    return (DATA_DIRECTORY / name).read_bytes()


CASES = {
    "parquet": make_table_case("input.parquet", TABLE),
    "parquet-unknown-extension": make_table_case("input.dat", TABLE),
    "parquet-int96": make_table_case(
        "input.parquet",
        partial(pq.write_table, TABLE, use_deprecated_int96_timestamps=True, store_schema=False),
        timezone="America/New_York",
    ),
    "parquet-struct-and-list": make_case(
        "input.parquet",
        pa.table({"user": [{"id": 1}, {"id": 2}, None], "tags": [["a", "b"], [], ["a"]]}),
        value="user.id",
        by="tags[]",
    ),
    "parquet-map": make_case(
        "input.parquet",
        pa.table({"user": pa.array([{"id": "a"}, {"x": "b"}], pa.map_(pa.string(), pa.string()))}),
        value="user.id",
    ),
    "parquet-json-text": make_case(
        "input.parquet", pa.table({"user": ['{"id": 1}', '{"id": "b"}']}), value="user.id"
    ),
    "parquet-variant": make_case(
        "input.parquet",
        partial(write_duckdb_parquet, "select {'id': range}::variant as v from range(3)"),
        value="v.id",
    ),
    "parquet-interval": make_case(
        "input.parquet",
        partial(write_duckdb_parquet, "select interval '2 days 90 minutes' as span"),
        value="span",
        by="span",
    ),
    "parquet-bad-row": make_case(
        "input.parquet",
        pa.table({"user": ["ann", "bob"], "ts": [TIME, None]}),
        time="ts",
        window="1h",
        collect_bad_rows=True,
    ),
    "parquet-truncated": make_case(
        "input.parquet", b"PAR1" + bytes(64), collect_bad_rows=True, error_parameter="input.parquet"
    ),
    "orc": make_table_case("input.orc", partial(orc.write_table, TABLE)),
    "arrow-file": make_table_case("input.feather", partial(write_arrow, pa.ipc.new_file)),
    "arrow-stream": make_table_case("input.arrows", partial(write_arrow, pa.ipc.new_stream)),
    "avro": make_table_case("input.avro", partial(write_avro, "null")),
    "avro-deflate": make_table_case("input.avro", partial(write_avro, "deflate")),
    "avro-snappy": make_table_case("input.avro", read_data("snappy.avro")),
    "avro-zstandard": make_table_case("input.avro", read_data("zstandard.avro")),
    "gzip": make_text_case("input.csv.gz", gzip.compress(CSV_BYTES)),
    "gzip-json": make_text_case("input.jsonl.gz", gzip.compress(JSONL.encode())),
    "gzip-no-extension": make_text_case("input.csv", gzip.compress(CSV_BYTES)),
    "gzip-two-members": make_text_case(
        "input.csv.gz", gzip.compress(CSV_BYTES) + gzip.compress(b"cy,Lyon\n")
    ),
    "gzip-truncated": make_text_case(
        "input.csv.gz",
        gzip.compress(CSV_BYTES)[:-12],
        collect_bad_rows=True,
        error_parameter="input.csv.gz",
    ),
    "zstd": make_text_case("input.csv.zst", compress_csv("zstd")),
    "zstd-no-extension": make_text_case("input", compress_csv("zstd")),
    "bzip2": make_text_case("input.csv.bz2", bz2.compress(CSV_BYTES)),
    "xz": make_text_case("input.csv.xz", lzma.compress(CSV_BYTES, preset=0)),
    "lz4": make_text_case("input.csv.lz4", compress_csv("lz4")),
    "zlib": make_text_case("input.csv.deflate", zlib.compress(CSV_BYTES)),
    "framed-snappy": make_text_case("input.csv.sz", read_data("framed.csv.sz")),
    "brotli": make_text_case("input.csv.br", compress_csv("brotli")),
    "hadoop-snappy": make_text_case("input.csv.snappy", compress_hadoop_block("snappy")),
    "hadoop-lz4": make_text_case("input.csv.lz4", compress_hadoop_block("lz4_raw")),
    "zip": make_case("input.zip", write_zip, error_parameter="input.zip"),
    "tar": make_case("input.tar", write_tar, error_parameter="input.tar"),
    "excel": make_case("input.xlsx", write_zip, error_parameter="input.xlsx"),
    "lzo": make_case("input.lzo", b"\x89LZO\0\r\n\x1a\n" + bytes(32), error_parameter="input.lzo"),
}
