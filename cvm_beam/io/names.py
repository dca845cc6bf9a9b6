"""Resolves a query's name to a column or a key, in any letter case."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from cvm_beam.io.errors import InputError

Path = tuple[str, ...]

EACH = "[]"
TYPE_KEY = re.compile(
    r"\$(number(Int|Long|Double|Decimal)|oid|uuid)|[SNB]|string|int|long|double|"
    r"(string|int|integer|double|float)(Value|_value)"
)
"""MongoDB, DynamoDB, Avro's JSON and OpenTelemetry wrap a value in a record that names its type."""
_MAX_LISTED_NAMES = 60
_LOOKS_LIKE_SQL = re.compile(r"\w\(.*\)|->|::|\|\||\s[-+*/%<>=]+\s|^case\s", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def fold_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().casefold())


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Returns the indexes of `name` as written, or else ignoring case and outer spaces."""
    exact = [i for i, other in enumerate(names) if other == name]
    expected = fold_name(name)
    return exact or [i for i, other in enumerate(names) if fold_name(other) == expected]


def find(name: str, names: Sequence[str], source: str) -> int:
    found = matches(name, names)
    if not found:
        raise create_missing_error(name, names, source)
    if len(found) > 1:
        duplicates = ", ".join(repr(names[i]) for i in found)
        raise InputError(
            f"{source}: more than one column is called {name!r} ({duplicates}): rename one"
        )
    return found[0]


def create_missing_error(
    name: str, names: Iterable[str], source: str, advice: str = ""
) -> InputError:
    known = [other[:60] for other in dict.fromkeys(names) if other.strip()]
    listing = ", ".join(known[:_MAX_LISTED_NAMES]) or "(none)"
    if len(known) > _MAX_LISTED_NAMES:
        listing += f" and {len(known) - _MAX_LISTED_NAMES} more"
    if _LOOKS_LIKE_SQL.search(name) and not advice:
        words = re.findall(r"[^\W\d]\w*\b(?!\s*\()", re.sub("'[^']*'", "", name))
        label = words[0] if len(words) == 1 else "computed"
        advice = f'; to compute it, add --define (define=) "{label}={name}" and name {label} here'
    return InputError(f"{source}: no column {name!r}; the columns are: {listing}{advice}")


@functools.lru_cache(maxsize=1024)
def find_keys(keys: tuple[Any, ...], name: str) -> tuple[tuple[Any, str], ...]:
    """Returns each key that `name` may prefix with, in any letter case, and the rest of `name`."""
    labels = list(map(str, keys))
    return tuple(
        (keys[index], name[len(prefix) :])
        for prefix in list_prefixes(name)
        for index in matches(prefix, labels)
    )


def find_holders(name: str, names: Sequence[str]) -> list[int]:
    """As `matches`, or else for the longest start of `name`, which may hold the rest as JSON."""
    return next(filter(None, (matches(start, names) for start in list_prefixes(name))), [])


@functools.cache
def list_prefixes(name: str) -> tuple[str, ...]:
    """Returns the name, and each part of it that stands before a dot or a [], longest first."""
    cuts = [match.start() for match in re.finditer(r"\.|\[\]", name)]
    return name, *(name[:cut] for cut in reversed(cuts) if cut)


def describe_nested(name: str, kind: str) -> str:
    advice = f"name a field inside it, as in {name}.FIELD"
    if kind == "list":
        advice = "put [] after the list's name to read each of its items"
    return f"{name!r} holds a {kind}, not a single value: {advice}"
