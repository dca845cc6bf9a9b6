"""Apache DataSketches' compact Theta format: serial version 3 out, versions 3 and 4 in."""

import struct

import numpy as np

from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.byte_format import Buffer, as_view, has_sketch_magic
from cvm_beam.sketch.hashing.values import digest
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import DEFAULT_SIZE, MAX_SIZE, ONE, validate_options
from cvm_beam.sketch.state import EMPTY, NO_HASHES, State, check_ascending_below, fit_to_size

# It holds preamble words, serial version, family, two bytes of version 4, flags and seed hash.
_HEADER = struct.Struct("<BBBBBBH")
_COMPACT_FAMILY = 3
_BIG_ENDIAN, _READ_ONLY, _EMPTY, _COMPACT, _ORDERED, _SINGLE_ITEM = (1 << bit for bit in range(6))
_MAX_THETA = ONE - 1  # DataSketches writes a cutoff of 1 as this.
_GAPS_PER_BATCH = 1 << 13


def write(contents: Contents) -> bytes:
    options, (cutoff, hashes, _), _ = contents
    if options.compact:
        raise ValueError(
            "a compact sketch has rounded its hashes, and Theta needs them whole; count "
            "without compact to export Theta sketches"
        )
    if options.random:
        raise ValueError('a Theta sketch needs scores="hash"; store this one with to_bytes')
    if cutoff == 0 or (len(hashes) and not 0 < int(hashes[0]) <= int(hashes[-1]) < _MAX_THETA):
        raise ValueError(
            "Theta cannot hold a cutoff or a hash of 0 (the empty string has it under seed 0); "
            "store this sketch with to_bytes"
        )
    flags = _READ_ONLY | _COMPACT | _ORDERED
    if cutoff < ONE:
        preamble = struct.pack("<I4xQ", len(hashes), cutoff)
    elif len(hashes) > 1:
        preamble = struct.pack("<I4x", len(hashes))
    else:
        preamble = b""
        flags |= 0 if len(hashes) else _EMPTY
    words = 1 + len(preamble) // 8
    header = _HEADER.pack(words, 3, _COMPACT_FAMILY, 0, 0, flags, _hash_seed(options.hash_seed))
    return header + preamble + hashes.astype("<u8", copy=False).tobytes()


def read(data: Buffer, seed: int | None, size: int | None) -> Contents:
    options = validate_options(DEFAULT_SIZE if size is None else size, seed=seed)
    view = as_view(data)
    if has_sketch_magic(view):
        raise ValueError("this is a cvm-beam sketch, not a Theta sketch; use from_bytes")
    try:
        state = _parse(view, options.hash_seed)
    except ValueError as error:
        raise ValueError(f"cannot read this Theta sketch: {error}") from None
    if size is None:
        # The format has no size, and trimming the list would change its estimate.
        options = options._replace(size=max(DEFAULT_SIZE, len(state.hashes)))
    return Contents(options, fit_to_size(state, options), None)


def _hash_seed(seed: int) -> int:
    return digest(struct.pack("<Q", seed), 0)[0] & 0xFFFF


def _parse(view: memoryview, seed: int) -> State:
    header = _HEADER.unpack(_read_bytes(view, 0, _HEADER.size))
    words, version, family, entry_bits, count_bytes, flags, seed_hash = header
    if family != _COMPACT_FAMILY or not flags & _COMPACT:
        raise ValueError("it is not a compact Theta sketch; call compact() before serializing")
    if version not in (3, 4):
        raise ValueError(f"it has serial version {version}, and only 3 and 4 are read")
    if flags & _BIG_ENDIAN or flags >= 2 * _SINGLE_ITEM:
        raise ValueError("its flags are unknown")
    if not 1 <= words <= (3 if version == 3 else 2):
        raise ValueError(f"its preamble cannot be {words} words long")
    if flags & _EMPTY:  # Java writes a seed hash of 0 for an empty sketch.
        if version != 3 or len(view) != 8 * words or any(view[8:12]):
            raise ValueError("it is marked empty but is not")
        return EMPTY
    if seed_hash != _hash_seed(seed):
        raise ValueError("it was made with another seed; pass that one as seed=")

    has_theta = words == (3 if version == 3 else 2)
    theta = _read_integer(view, 8 * words - 8, 8) if has_theta else _MAX_THETA
    if not 0 < theta <= _MAX_THETA:
        raise ValueError("its theta is out of range")
    if version == 3:
        count = 1 if words == 1 else _read_integer(view, 8, 4)
        hashes = np.frombuffer(_read_entries(view, 8 * words, count, 64), "<u8").astype(np.uint64)
        if not flags & _ORDERED:
            hashes.sort()
    else:
        if not (1 <= entry_bits <= 63 and 1 <= count_bytes <= 4):
            raise ValueError("its entry width is out of range")
        count = _read_integer(view, 8 * words, count_bytes)
        entries = _read_entries(view, 8 * words + count_bytes, count, entry_bits)
        hashes = _unpack_gaps(entries, count, entry_bits)
    check_ascending_below(hashes, theta)
    if count and hashes[0] == 0:
        raise ValueError("a hash is out of range")
    return State(ONE if theta == _MAX_THETA else theta, hashes)


def _read_bytes(view: memoryview, start: int, length: int) -> memoryview:
    if len(view) < start + length:
        raise ValueError(f"it is truncated at {len(view):,} bytes")
    return view[start : start + length]


def _read_integer(view: memoryview, start: int, length: int) -> int:
    return int.from_bytes(_read_bytes(view, start, length), "little")


def _read_entries(view: memoryview, start: int, count: int, bits: int) -> memoryview:
    if count > MAX_SIZE:
        raise ValueError(f"it claims {count:,} hashes, and the limit is {MAX_SIZE:,}")
    entries = _read_bytes(view, start, (count * bits + 7) // 8)
    if len(view) > start + len(entries):
        raise ValueError(f"it has more bytes than its {count:,} hashes need")
    return entries


def _unpack_gaps(packed: memoryview, count: int, bits: int) -> Hashes:
    """Version 4 holds the gaps between ascending hashes, `bits` each, high bit first."""
    # Narrower gaps would mean over 10**16 values, and let a small input fill a lot of memory.
    if bits < 8 and count > _GAPS_PER_BATCH:
        raise ValueError("its entry width is out of range")
    gaps = [NO_HASHES]
    for start in range(0, count, _GAPS_PER_BATCH):
        rows = min(_GAPS_PER_BATCH, count - start)
        piece = np.frombuffer(packed[start * bits // 8 :], np.uint8, (rows * bits + 7) // 8)
        padded = np.zeros((rows, 64), np.uint8)
        padded[:, 64 - bits :] = np.unpackbits(piece, count=rows * bits).reshape(rows, bits)
        gaps.append(np.packbits(padded).view(">u8").astype(np.uint64))
    return np.cumsum(np.concatenate(gaps), dtype=np.uint64)
