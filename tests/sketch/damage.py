"""Ways to damage bytes, and a gauge for what reading them allocates."""

import tracemalloc
from contextlib import contextmanager

from hypothesis import strategies as st


@st.composite
def corrupt_bytes(draw, data):
    """Some bytes changed, most often in the header, and perhaps the length too."""
    changed = bytearray(data)
    places = st.integers(0, min(len(data), 32) - 1) | st.integers(0, len(data) - 1)
    for bit_index in draw(st.sets(places, min_size=1, max_size=3)):
        changed[bit_index] ^= draw(st.integers(1, 255))
    if draw(st.booleans()):
        return bytes(changed)
    return bytes(changed[: draw(st.integers(0, len(data)))]) + draw(st.binary(max_size=16))


@contextmanager
def trace_peak_bytes():
    peak = []
    tracemalloc.start()
    try:
        yield lambda: peak[0]
    finally:
        peak.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
