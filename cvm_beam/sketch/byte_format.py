"""Our own sketch bytes, as docs/formats.md specifies them."""

import struct
import zlib

import numpy as np

from cvm_beam.sketch.algorithms import ALGORITHMS
from cvm_beam.sketch.arrays import Hashes
from cvm_beam.sketch.compact import packing
from cvm_beam.sketch.merge import Contents
from cvm_beam.sketch.options import ONE, SCORE_BITS, Options, validate_options
from cvm_beam.sketch.sample import Sample, hash_encoded_value
from cvm_beam.sketch.seen_values import ANY_TYPE
from cvm_beam.sketch.state import RandomScores, State, check_ascending_below

MAGIC = b"CVMB"
VERSION, COMPACT_VERSION = 1, 2
_HEADER = struct.Struct("<4sBBBBIIQQ")
_COMPACT_HEADER = struct.Struct("<4sBI")
_CHECKSUM = struct.Struct("<I")
_RANDOM, _KEEPS_VALUES = 1, 2
VERSION_INDEX, ID_TYPE_SHIFT = len(MAGIC), 4
"""The high half of the version byte holds the id type, or 0 for mixed or unknown ids."""
_NAMES = list(ALGORITHMS)

Buffer = bytes | bytearray | memoryview


def has_sketch_magic(data: Buffer) -> bool:
    return data[: len(MAGIC)] == MAGIC


def has_random_scores(data: bytes) -> bool:
    if len(data) < _HEADER.size or is_compact(data):
        return False
    return bool(_HEADER.unpack_from(data)[3] & _RANDOM)


def is_compact(data: Buffer) -> bool:
    return has_sketch_magic(data) and _split_version(data)[1] == COMPACT_VERSION


def get_stored_id_type(data: Buffer) -> int:
    return _split_version(data)[0] or ANY_TYPE


def _split_version(data: Buffer) -> tuple[int, int]:
    """Returns the stored id type and the version."""
    byte = data[VERSION_INDEX] if len(data) > VERSION_INDEX else VERSION
    return divmod(byte, 1 << ID_TYPE_SHIFT) if byte >> ID_TYPE_SHIFT < ANY_TYPE else (0, byte)


def as_view(data: Buffer) -> memoryview:
    if not isinstance(data, Buffer):
        hint = "; decode base64 text first" if isinstance(data, str) else ""
        raise TypeError(f"a stored sketch is bytes, not {type(data).__name__}{hint}")
    return memoryview(data).cast("B")


def write(contents: Contents, id_type: int = ANY_TYPE) -> bytes:
    type_bits = id_type % ANY_TYPE << ID_TYPE_SHIFT
    options, (cutoff, hashes, random), sample = contents
    if options.compact:
        header = _COMPACT_HEADER.pack(MAGIC, COMPACT_VERSION | type_bits, options.hash_seed)
        return _add_checksum(header + packing.pack(contents.state, options))
    algorithm = _NAMES.index(options.algorithm.name)
    flags = _RANDOM * options.random | _KEEPS_VALUES * options.keep_values
    seed = options.hash_seed if random is None else random.seed
    fields = algorithm, flags, options.bits or 0, options.size, len(hashes), seed, cutoff
    header = _HEADER.pack(MAGIC, VERSION | type_bits, *fields)
    parts = [header, hashes.astype("<u8", copy=False).tobytes()]
    if random is not None:
        parts.append(np.append(random.scores, np.uint64(random.steps)).astype("<u8").tobytes())
    if sample is not None:
        parts += [sample[kept] + b"\n" for kept in hashes.tolist()]
    return _add_checksum(b"".join(parts))


def _add_checksum(body: bytes) -> bytes:
    return body + _CHECKSUM.pack(zlib.crc32(body))


def read(data: Buffer) -> Contents:
    view = as_view(data)
    if not has_sketch_magic(view):
        hint = "; it looks like a Theta sketch, so use from_theta" if view[2:3] == b"\x03" else ""
        raise ValueError(f"not a cvm-beam sketch: it does not start with {MAGIC.decode()}{hint}")
    if (version := _split_version(view)[1]) not in (VERSION, COMPACT_VERSION):
        raise ValueError(
            f"this sketch has format version {version} and this release reads versions "
            f"{VERSION} and {COMPACT_VERSION}: it is corrupt, or you need a newer cvm-beam"
        )
    try:
        return _parse(view)
    except ValueError as error:
        raise ValueError(f"corrupt sketch: {error}") from None


def _parse(view: memoryview) -> Contents:
    compact = is_compact(view)
    if len(view) < (_COMPACT_HEADER if compact else _HEADER).size + _CHECKSUM.size:
        raise ValueError(f"it is truncated at {len(view)} bytes")
    body = view[: -_CHECKSUM.size]
    if _CHECKSUM.unpack(view[-_CHECKSUM.size :])[0] != zlib.crc32(body):
        raise ValueError("its checksum does not match, so it was altered or truncated")
    if compact:
        options = validate_options(seed=_COMPACT_HEADER.unpack_from(body)[2], compact=True)
        return packing.unpack(body[_COMPACT_HEADER.size :], options)
    _, _, algorithm, flags, bits, size, count, seed, cutoff = _HEADER.unpack_from(body)
    if algorithm >= len(_NAMES) or flags & ~(_RANDOM | _KEEPS_VALUES):
        raise ValueError("its algorithm or flags are unknown")
    scores = "random" if flags & _RANDOM else "hash"
    keep_values = bool(flags & _KEEPS_VALUES)
    options = validate_options(size, _NAMES[algorithm], scores, seed, bits or None, keep_values)
    if (options.bits or 0) != bits or cutoff > ONE or options.round_down(cutoff) != cutoff:
        raise ValueError("its cutoff is not one that its algorithm can reach")
    # CVM2 can gain a value at each halving that frees nothing.
    if count > size + (SCORE_BITS if options.algorithm.update == "halve" else 0):
        raise ValueError(f"it keeps {count:,} values but its size is {size:,}")

    word_count = 2 * count + 1 if options.random else count
    rest = body[_HEADER.size + 8 * word_count :]
    if len(body) < _HEADER.size + 8 * word_count or (rest and not keep_values):
        raise ValueError(f"its length does not fit its {count:,} hashes")
    words = np.frombuffer(body, "<u8", word_count, _HEADER.size).astype(np.uint64)
    hashes, random = words[:count], None
    check_ascending_below(hashes, ONE if options.random else cutoff)
    if options.random:
        random = RandomScores(words[count:-1], seed, int(words[-1]))
        if (random.scores >= np.uint64(cutoff)).any():
            raise ValueError("a score is out of range")
    sample = _parse_sample(bytes(rest), hashes, options) if keep_values else None
    return Contents(options, State(cutoff, hashes, random), sample)


def _parse_sample(lines: bytes, hashes: Hashes, options: Options) -> Sample:
    *values, rest = lines.split(b"\n", len(hashes))
    if rest or len(values) != len(hashes):
        raise ValueError("it does not have one kept value for each hash")
    sample = dict(zip(hashes.tolist(), values, strict=True))
    if any(hash_encoded_value(value, options.hash_seed) != kept for kept, value in sample.items()):
        raise ValueError("a kept value does not match its hash")
    return sample
