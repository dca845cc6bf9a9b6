"""Keeps two sinks of one pipeline from removing each other's results."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import apache_beam as beam

_destinations = WeakKeyDictionary[beam.Pipeline, set[Hashable]]()


def claim_destination(pipeline: beam.Pipeline, key: Hashable, name: str) -> None:
    """Raises ValueError if another sink of this pipeline has claimed `key`."""
    if key in (claimed := _destinations.setdefault(pipeline, set())):
        raise ValueError(
            f"two sinks of this pipeline write to {name}, and each would remove the other's rows; "
            "join the rows with beam.Flatten() before one sink, or use two destinations"
        )
    claimed.add(key)
