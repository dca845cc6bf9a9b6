"""A partial: the hashes that some of the input gave for one window, key and measure.

With hashed scores, the `size + 1` smallest hashes decide both the sketch's list and its cutoff.
So a partial may hold hashes in any order and with any repeats, two partials merge by concatenating
their bytes, and all but those smallest hashes may be dropped at any time. With random scores none
may be dropped. A count that keeps its values writes a line for each hash and value instead.
"""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cvm_beam.sketch.arrays import Hashes, from_binary_array, to_binary_array
from cvm_beam.sketch.hash_lists import HashLists
from cvm_beam.sketch.options import Options
from cvm_beam.sketch.sample import Sample, add_to_sample
from cvm_beam.sketch.state import sort_distinct


class Partial(NamedTuple):
    hashes: Hashes
    sample: Sample | None  # With `keep_values`, the encoded value of each hash.

    def to_bytes(self) -> bytes:
        if self.sample is None:
            return self.hashes.tobytes()
        return b"".join(b"%016x%b\n" % (kept, self.sample[kept]) for kept in self.hashes.tolist())

    @classmethod
    def from_bytes(cls, data: bytes, options: Options) -> Partial:
        if not options.keep_values:
            return cls(np.frombuffer(data, np.uint64), None)
        sample: Sample = {}
        for line in data.splitlines():
            add_to_sample(sample, int(line[:16], 16), line[16:])
        return cls(np.fromiter(sample, np.uint64, len(sample)), sample)


def select_lowest_hashes(hashes: Hashes, options: Options, in_runs: bool = False) -> Hashes:
    """The hashes that can still matter, ascending. `in_runs` says that they are partly sorted."""
    return sort_distinct(hashes, in_runs)[: options.max_list_length]


def iterate_partials(lists: HashLists) -> Iterator[Partial]:
    return starmap(Partial, lists.iterate())


def encode_partials(lists: HashLists) -> pa.Array:
    """Returns each list as the bytes of a partial. Cutoffs are not included."""
    if lists.values is None:
        return to_binary_array(lists.hashes, lists.lengths)
    return pa.array(map(Partial.to_bytes, iterate_partials(lists)), pa.large_binary())


def decode_partials(column: pa.Array, options: Options) -> HashLists:
    """The inverse of `encode_partials`."""
    if not options.keep_values:
        hashes, lengths = from_binary_array(column, np.uint64)
        return HashLists(lengths, hashes)
    partials = [Partial.from_bytes(data, options) for data in column.to_pylist()]
    return HashLists(
        np.array([len(partial.hashes) for partial in partials], np.int64),
        np.concatenate([partial.hashes for partial in partials]),
        values=np.array([x for each in partials for x in (each.sample or {}).values()], object),
    )
