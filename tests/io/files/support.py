"""Writes small files, and reads them back through `count`."""

import io
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvm_beam import Query, count


def write_file(path, content):
    """Creates any missing directory, and returns `path`."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def encode_parquet(columns, **options):
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def encode_avro(schema, records, **options):
    fastavro.writer(buffer := io.BytesIO(), schema, records, **options)
    return buffer.getvalue()


def create_avro_record(name, **field_types):
    fields = [{"name": key, "type": field_type} for key, field_type in field_types.items()]
    return {"type": "record", "name": name, "fields": fields}


def read_distinct(source, *names, query=None, **options):
    """Returns the distinct rows of the named columns: values for one name, or else tuples."""
    table = count(source, Query(names[0], by=names, **(query or {})), strict=True, **options)
    columns = [table[name].to_pylist() for name in names]
    return set(zip(*columns, strict=True) if names[1:] else columns[0])


def get_error(source, *names, **options):
    with pytest.raises(ValueError) as caught:
        read_distinct(source, *names, **options)
    assert str(caught.value).isprintable()
    return str(caught.value)
