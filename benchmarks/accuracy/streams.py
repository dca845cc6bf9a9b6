"""The streams that the study counts, as arrays of integer ids."""

import csv
import io
import zipfile
from functools import cache
from itertools import islice

import numpy as np

from demo.flights import find_flights_archive


def generate_distinct(n: int) -> np.ndarray:
    return np.arange(n)


def generate_repeated(n: int, times: int) -> np.ndarray:
    """Round after round of the same n values: the order that redraws the most scores."""
    return np.tile(np.arange(n), times)


@cache
def load_flight_routes() -> np.ndarray:
    """The routes of the first 2,000 flights from New York in 2013, numbered as first seen."""
    with zipfile.ZipFile(find_flights_archive()) as archive, archive.open("flights.csv") as file:
        rows = islice(csv.DictReader(io.TextIOWrapper(file)), 2000)
        numbers: dict[str, int] = {}
        routes = (f"{row['origin']}-{row['dest']}" for row in rows)
        return np.array([numbers.setdefault(route, len(numbers)) for route in routes])


def count_exactly(stream: np.ndarray) -> int:
    return len(set(stream.tolist()))


def split_into_shards(stream: np.ndarray, shards: int, scores: str) -> list[np.ndarray]:
    """Split as a pipeline does: by position for hashed scores, and by value for random ones.

    Shards are uneven, so that exact and estimating sketches meet in one merge.
    """
    position = np.arange(len(stream)) if scores == "hash" else stream
    shard = ((position / (position.max() + 1)) ** 2 * shards).astype(int)
    return [stream[shard == number] for number in range(shards)]
