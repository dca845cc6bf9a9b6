"""Parquet's VARIANT and INTERVAL, which Arrow reads as encoded bytes, as text."""

import functools
import json
import struct
from typing import Any

import pyarrow as pa


def is_variant(data_type: pa.DataType) -> bool:
    """Tests the struct's fields, since Spark 4.0 does not mark the column."""
    data_type = getattr(data_type, "storage_type", data_type)
    members = {x.name: x.type for x in data_type} if pa.types.is_struct(data_type) else {}
    has_metadata = "binary" in str(members.pop("metadata", ""))
    return has_metadata and bool(members) and members.keys() <= {"value", "typed_value"}


def decode_variant(column: pa.Array) -> pa.Array:
    """Returns each record or list as JSON, and each single value as its own text."""
    column = getattr(column, "storage", column)
    query = f"""
        select if(starts_with(j, '"'), j ->> '$', nullif(j, 'null'))
        from (select {_build_json_sql("v", column.type)} as j from cells)"""
    return _run_query(query, column)


def decode_interval(column: pa.Array) -> pa.Array:
    """Returns the text that DuckDB writes in CSV."""
    encoded = column.dictionary_encode()
    parts = (struct.unpack("<3I", value) for value in encoded.dictionary.to_pylist())
    values = pa.array([(m, d, ms * 10**6) for m, d, ms in parts], pa.month_day_nano_interval())
    return _run_query("select v::varchar from cells", values).take(encoded.indices)


def _run_query(query: str, column: pa.Array) -> pa.Array:
    import duckdb

    with _get_connection().cursor() as cursor:
        cursor.register("cells", pa.table({"v": column}))
        try:
            return cursor.sql(query).to_arrow_table()[0].combine_chunks().cast(pa.string())
        except duckdb.Error as error:
            raise ValueError(f"a VARIANT or INTERVAL column cannot be decoded ({error})") from None


@functools.cache
def _get_connection() -> Any:
    import duckdb

    disabled = "enable_external_access", "autoinstall_known_extensions"
    return duckdb.connect(config={"threads": 1, **dict.fromkeys(disabled, False)})


def _build_json_sql(node: str, data_type: pa.DataType) -> str:
    """Writes SQL for one level of a shredded variant, which DuckDB does not take from Arrow.

    A value is in `typed_value` if it fits that type, and encoded in `value` if not. A record may
    have some of its fields in each.
    """
    encoded = "null::varchar"
    if data_type.get_field_index("value") >= 0:
        encoded = f"variant_bytes_to_variant(v.metadata || {node}['value'])::json::varchar"
        encoded = f"if({node}['value'] is null, null, {encoded})"
    if data_type.get_field_index("typed_value") < 0:
        return encoded
    typed, inner = f"{node}['typed_value']", data_type.field("typed_value").type
    if pa.types.is_struct(inner):
        members = [
            f"{_quote_literal(json.dumps(field.name) + ':')} || "
            + _build_json_sql(f"struct_extract_at({typed}, {number})", field.type)
            for number, field in enumerate(inner, 1)
        ]
        members.append(f"nullif(({encoded})[2:-2], '')")
        text = f"'{{' || concat_ws(',', {', '.join(members)}) || '}}'"
    elif hasattr(inner, "value_type"):
        item = f"item{len(node)}_"
        each = f"lambda {item}: coalesce({_build_json_sql(item, inner.value_type)}, 'null')"
        text = f"concat('[', array_to_string(list_transform({typed}, {each}), ','), ']')"
    else:
        text = f"{typed}::variant::json::varchar"
    return f"if({typed} is null, {encoded}, {text})"


def _quote_literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
