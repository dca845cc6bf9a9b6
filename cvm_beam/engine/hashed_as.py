"""What a sketch's ids were hashed as, which decides the sketches that it can be merged with.

It is written as a kind for each counted column, with commas between them. A column of several
kinds joins them with `+`, as in "text+integer".

The column `id_rule` says how text ids were normalized before that. It is null for rule 1.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cvm_beam.io.normalization import ID_RULE_VERSION, TEXT_TYPES, to_plain

KINDS = ("text", "integer", "other")
_TEXT, _INTEGER, _OTHER = (1 << index for index in range(len(KINDS)))
_BITS = len(KINDS)
_BYTE_TYPES = (*TEXT_TYPES, pa.binary(), pa.large_binary(), pa.binary_view())
_MAX_COLUMNS = 54 // _BITS
CHANGED_BIT = 1 << 54
"""Among a sketch's bits, it says that id rule 2 changed one of its ids."""
LEGACY_BIT = 1 << 53
"""It says that some of a sketch's text ids were normalized by id rule 1."""
UNCHANGED, CHANGED = f"v{ID_RULE_VERSION}", f"v{ID_RULE_VERSION}-changed"


def get_kind_bits(columns: list[pa.ChunkedArray]) -> NDArray[np.int64]:
    """Returns each row's kinds of id as bits, which can be or-ed. An uncounted row has none."""
    kinds = np.array([_get_column_kinds(to_plain(column)) for column in columns[:_MAX_COLUMNS]])
    shifts = _BITS * np.arange(len(kinds))[:, None]
    return np.where(kinds.all(axis=0), (kinds << shifts).sum(axis=0), 0)


def format_kind_bits(bits: int) -> str | None:
    """Returns the `hashed_as` text for bits from `get_kind_bits`."""
    columns = []
    while bits:
        columns.append("+".join(kind for index, kind in enumerate(KINDS) if bits >> index & 1))
        bits >>= _BITS
    return ",".join(columns) or None


def get_rule_bits(changed_columns: list[pa.ChunkedArray]) -> NDArray[np.int64]:
    """Returns each row's CHANGED_BIT and LEGACY_BIT, from `Fields.get_changed_column`."""
    bits = [pc.if_else(x, CHANGED_BIT, 0).fill_null(LEGACY_BIT).to_numpy() for x in changed_columns]
    return np.bitwise_or.reduce(bits)


def format_id_rules(bits: NDArray[np.int64]) -> pa.Array:
    """Returns the column `id_rule`."""
    indices = pa.array(bits & CHANGED_BIT != 0, mask=bits & LEGACY_BIT != 0).cast(pa.int8())
    return pa.array([UNCHANGED, CHANGED]).take(indices)


def _get_column_kinds(column: pa.Array) -> NDArray[np.int64]:
    kind, types = column.type, pa.types
    if types.is_union(kind):
        codes, found = column.type_codes.to_numpy(), np.zeros(len(column), np.int64)
        for index, code in enumerate(kind.type_codes):
            rows = np.flatnonzero(codes == code)
            at = column.offsets.to_numpy()[rows] if kind.mode == "dense" else rows
            found[rows] = _get_column_kinds(column.field(index))[at]
        return found
    if types.is_floating(kind) or types.is_decimal(kind):
        # A whole number hashes as the integer does, whatever its type.
        numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        fits = (numbers == np.floor(numbers)) & (np.abs(numbers) <= 2.0**63)
        return np.where(np.isnan(numbers), 0, np.where(fits, _INTEGER, _OTHER))
    if types.is_integer(kind) or types.is_boolean(kind):
        bit = _INTEGER
    else:
        bit = _TEXT if kind in _BYTE_TYPES or types.is_fixed_size_binary(kind) else _OTHER
    return pc.is_valid(column).to_numpy(zero_copy_only=False) * np.int64(bit)
