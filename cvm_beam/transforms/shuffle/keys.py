"""Keys that are Python values: as the engine's labels, and as the keys of a shuffle.

Python calls 1, True and 1.0 equal, but Beam encodes them differently, so in its model they are
three keys. A dict merges them, in our table and in Beam's lifted combiners alike, but only when
they happen to share a bundle.
"""

import dataclasses
import enum
import sys
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.typehints.typehints import TupleConstraint, normalize

from cvm_beam.engine.keys import INTEGER_PREFIX, LABEL, TEXT_TYPES
from cvm_beam.sketch.hashing.columns import normalize_layout
from cvm_beam.sketch.sample import decode_value, encode_value

_DISTINCT_TYPES = {type(None), str, bytes, int}  # No value of one equals a value of another.
_PLAIN_TYPES = {bool, *_DISTINCT_TYPES}
_CODER_PREFIX = b"\xfe"  # Like INTEGER_PREFIX, this byte never occurs in UTF-8.
_CODER = beam.coders.FastPrimitivesCoder().as_deterministic_coder("the key of ByColumns")


def may_mix_types(key_type: Any) -> bool:
    """Returns whether the type hint allows keys that are equal in Python and distinct in Beam."""
    if isinstance(key_type := normalize(key_type), TupleConstraint):
        return any(map(may_mix_types, key_type.tuple_types))
    return key_type not in (None, *_PLAIN_TYPES)


def convert_numpy_key(key: Any) -> Any:
    """Replaces numpy's scalars, for which Beam has no key coder, with the equal Python values."""
    if isinstance(key, tuple):
        return getattr(key, "_make", type(key))(map(convert_numpy_key, key))
    return key.item() if isinstance(key, np.generic) and key.dtype.kind in "biufSU" else key


class TypedKey(tuple[Any, Any]):
    """A key and its type signature."""

    __slots__ = ()


def tag_key_types(keys: list[Any]) -> list[Any]:
    """Returns keys that are equal only if they are in Beam: the same, or else `TypedKey`s."""
    types = set(map(type, keys))
    if (
        set(map(type, chain.from_iterable(keys))) if types == {tuple} else types
    ) <= _DISTINCT_TYPES:
        return keys
    return [TypedKey((key, _get_type_signature(key))) for key in map(convert_numpy_key, keys)]


def check_key_types(keys: Iterable[Any], seen: dict[Any, Any]) -> None:
    """Raises ValueError if a key equals one of another type. `seen` has the bundle's keys."""
    for key in keys:
        other = seen.setdefault(key, key)
        if other is not key and _get_type_signature(other) != _get_type_signature(key):
            raise ValueError(
                f"the keys {other!r} and {key!r} are equal in Python but distinct in Beam, and "
                "this runner's combiner would merge them in some bundles only: convert the keys "
                "to one type"
            )


def _get_type_signature(key: Any) -> Any:
    if (key_type := type(key)) in _DISTINCT_TYPES:
        return key_type
    if dataclasses.is_dataclass(key):
        key = tuple(getattr(key, field.name) for field in dataclasses.fields(key))
    if isinstance(key, tuple):
        return key_type, *map(_get_type_signature, key)
    return repr(key) if isinstance(key, float) and not key else key_type  # -0.0 is not 0.0


def encode_key_column(column: pa.Array | list[Any]) -> pa.Array:
    """Text and integers stay as they are, since the engine labels those itself."""
    if isinstance(column, list):
        encode_cached = lru_cache(None, typed=True)(_encode_label)  # Typed, because True == 1.
        labels = [encode_cached(x) if type(x) in _PLAIN_TYPES else _encode_label(x) for x in column]
        return pa.array(labels, LABEL)
    value_type = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if value_type in TEXT_TYPES or pa.types.is_integer(value_type):
        return column
    try:
        if value_type == column.type:
            column = pc.dictionary_encode(normalize_layout(column), null_encoding="encode")
    except pa.ArrowNotImplementedError:  # Arrow cannot hash lists, structs or extension types.
        return encode_key_column(column.to_pylist())
    dictionary = encode_key_column(column.dictionary.to_pylist())
    return pa.DictionaryArray.from_arrays(column.indices, dictionary)


def decode_keys(labels: Sequence[pa.Array], row_count: int) -> list[tuple[Any, ...]]:
    """Returns each row's key, in a form that Beam can shuffle. `restore_key` undoes that form."""
    return list(zip(*map(_decode_labels, labels), strict=True)) if labels else [()] * row_count


def restore_key(key: tuple[Any, ...]) -> tuple[Any, ...]:
    if _PLAIN_TYPES.issuperset(map(type, key)):
        return key
    return tuple(decode_value(x[0]) if type(x) is tuple else _restore_enum_class(x) for x in key)


def _restore_enum_class(item: Any) -> Any:
    if isinstance(item, enum.Enum) and type(item).__module__ == "__main__":
        # Beam's coder for keys rebuilds the class, and its default coder cannot pickle that copy.
        original = getattr(sys.modules["__main__"], type(item).__qualname__, None)
        return original(item.value) if isinstance(original, enum.EnumType) else item
    return item


def _encode_label(item: Any) -> bytes | None:
    if isinstance(item, np.bool_):
        item = bool(item)
    elif type(item) not in _PLAIN_TYPES and not isinstance(item, enum.Enum):
        # Beam has no deterministic coder for dates or decimals, so their encoding goes in a tuple.
        encoded = encode_value(item)
        item = (encoded,) if encoded.startswith(b"[") else decode_value(encoded)
    if item is None or type(item) is str:
        return None if item is None else item.encode()
    return (
        INTEGER_PREFIX + b"%d" % item if type(item) is int else _CODER_PREFIX + _CODER.encode(item)
    )


def _decode_labels(labels: pa.Array) -> list[Any]:
    try:
        return list(labels.cast(pa.large_string()).to_pylist())
    except pa.ArrowInvalid:  # Some of them are not text.
        return list(map(cache(_decode_label), labels.to_pylist()))


def _decode_label(label: bytes | None) -> Any:
    if label is None:
        return None
    if label[:1] == _CODER_PREFIX:
        return _restore_enum_class(_CODER.decode(label[1:]))
    return int(label[1:]) if label[:1] == INTEGER_PREFIX else label.decode()
