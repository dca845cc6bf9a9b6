"""Array types, and conversions between numpy arrays and Arrow's binary columns."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

type Hashes = NDArray[np.uint64]
type Int64s = NDArray[np.int64]
type Floats = NDArray[np.float64]
type Bytes = NDArray[np.uint8]


def compute_offsets(lengths: Int64s) -> Int64s:
    """Returns where each of these consecutive ranges starts, followed by where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def get_binary_buffers(array: pa.Array) -> tuple[Bytes, Int64s]:
    """Returns the data and the offsets of a string or binary array. A null may have any bytes."""
    _, offsets, data = array.buffers()
    dtype = np.int64 if array.type in (pa.large_string(), pa.large_binary()) else np.int32
    if not len(array):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    offsets = np.frombuffer(offsets, dtype, array.offset + len(array) + 1)[array.offset :]
    return np.frombuffer(data or b"", np.uint8), offsets.astype(np.int64, copy=False)


def to_binary_array(items: np.ndarray, lengths: Int64s | None = None) -> pa.Array:
    """Returns the bytes of each item, or of each run of `lengths` items, without a copy."""
    offsets = np.arange(len(items) + 1) if lengths is None else compute_offsets(lengths)
    data = np.ascontiguousarray(items).view(np.uint8)
    buffers = [None, pa.py_buffer(offsets * items.itemsize), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def from_binary_array(array: pa.Array, dtype: np.dtype | type) -> tuple[np.ndarray, Int64s]:
    """The inverse of `to_binary_array`: returns all the items, and the number in each row."""
    data, offsets = get_binary_buffers(array)
    items = np.require(data[offsets[0] : offsets[-1]].view(dtype), requirements="A")
    return items, np.diff(offsets) // items.itemsize
