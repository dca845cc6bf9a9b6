"""A header in front of saved state, which says what was counted and with which settings.

A runner gives an updated job the old job's state, matched only by the step's name. The header lets
the new job refuse state that it cannot merge with its own.

The header is one word (the size, the length of the text, the form of the payload, and 0xFF), and
then text with a `name=value` for each setting that is not the default. Version 1 state has no
header. Its byte 7 is never 0xFF, so a reader can tell the two versions apart.
"""

import hashlib
import json
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvm_beam.query import QueryPlan
from cvm_beam.runners.window_names import RESTART_HINT, get_window_name
from cvm_beam.sketch.compact import packing
from cvm_beam.sketch.options import DEFAULT_SEED, ONE, Options
from cvm_beam.sketch.seen_values import split_prefix
from cvm_beam.sketch.state import State, cut_at_overflow, sort_distinct

PLAIN, SKETCH, PACKED = 1, 2, 3  # The forms of a payload. A new layout needs a new number.
UNKNOWN_FORMAT = "this saved state was written by a newer cvm-beam, or is corrupt"

_WORD = struct.Struct("<IHBB")
_MAX_VALUE_LENGTH = 80
_DEFAULTS = {
    "ids": "text",
    "algorithm": "dond",
    "scores": "hash",
    "seed": "the default",
    "keep_values": "False",
    "windows": "global",
}


class StateHeader:
    """`description` holds whatever else decides a count, such as its columns and its filter."""

    def __init__(
        self, options: Options, window: Any = None, description: Mapping[str, str] | None = None
    ) -> None:
        seed = options.hash_seed
        settings = {
            **(description or {}),
            "algorithm": options.algorithm.name,
            "bits": str(options.bits or ""),
            "scores": "random" if options.random else "hash",
            "seed": "" if seed == DEFAULT_SEED else _compute_digest(str(seed)),
            "keep_values": str(options.keep_values),
            "windows": "" if window is None else get_window_name(window),
        }
        self._text = "\0".join(
            f"{name}={_truncate_value(value)}"
            for name, value in sorted(settings.items())
            if value and value != _DEFAULTS.get(name)
        ).encode("utf-8", "backslashreplace")
        self.options, self.prefix = options, self.get_prefix(options)
        self._own_prefixes = self.prefix, self.get_prefix(options, PACKED)

    def get_prefix(self, options: Options, form: int = PLAIN) -> bytes:
        """Returns the header for state that has the size in `options`."""
        return _WORD.pack(options.size, len(self._text), form, 0xFF) + self._text

    def wrap(self, partial: bytes) -> bytes:
        """Prepends the header to a partial, for the shuffle."""
        if not self.options.compact or len(partial) <= 8 * self.options.max_exact_count:
            return self.prefix + partial
        hashes = sort_distinct(np.frombuffer(partial, np.uint64))
        return self.wrap_compact(cut_at_overflow(State(ONE, hashes), self.options), self.options)

    def wrap_compact(self, state: State, options: Options) -> bytes:
        if state.cutoff == ONE:  # Whole hashes stay as they are, since they merge at any size.
            return self.prefix + state.hashes.tobytes()
        return self.get_prefix(options, PACKED) + packing.pack(state, options)

    def wraps(self, data: bytes) -> bool:
        """Returns whether this job could have written the data."""
        return split_prefix(data)[1].startswith(self._own_prefixes)

    def unwrap(self, data: bytes) -> tuple[int, int, bytes]:
        """Returns the size (0 in version 1), the form and the payload.

        Raises ValueError unless the state can be merged with this job's.
        """
        _, data = split_prefix(data)
        if data[_WORD.size - 1 : _WORD.size] != b"\xff":
            return 0, PLAIN, data
        size, length, form, _ = _WORD.unpack_from(data)
        end = _WORD.size + length
        if form not in (PLAIN, SKETCH, PACKED) or len(data) < end or not size:
            raise ValueError(UNKNOWN_FORMAT)
        if data[_WORD.size : end] != self._text:
            raise _create_mismatch_error(
                *map(_parse_settings, (data[_WORD.size : end], self._text))
            )
        if form == PACKED and not self.options.compact:
            raise create_settings_error("compact", False)
        return size, form, data[end:]


def describe_query(plan: QueryPlan) -> dict[str, str]:
    """The query's description, but for its windows, which `StateHeader` takes from the job."""
    parts = json.loads(plan.description)
    return {name: _format_part(part) for name, part in parts.items() if name != "windows"}


def create_settings_error(name: str, current: bool) -> ValueError:
    """For a boolean setting that has the other value in the saved state."""
    return _create_mismatch_error({name: str(not current)}, {name: str(current)})


def _create_mismatch_error(saved: dict[str, str], current: dict[str, str]) -> ValueError:
    names = [name for name in sorted(saved | current) if saved.get(name) != current.get(name)]
    if "seed" in current:
        current["seed"] = "a different private one" if "seed" in saved else "a private one"
    if "seed" in saved:
        saved["seed"] = "a private one"
    before, after = (
        " and ".join(f"{name} ({(_DEFAULTS | settings).get(name, 'none')})" for name in names)
        for settings in (saved, current)
    )
    return ValueError(
        f"the saved state was counted with {before}, but this job has {after}, so the two cannot "
        f"be merged. {RESTART_HINT}"
    )


def _parse_settings(text: bytes) -> dict[str, str]:
    settings = text.decode("utf-8", "replace").split("\0")
    return {name: value for name, _, value in (x.partition("=") for x in settings) if name}


def _format_part(part: Any) -> str:
    if isinstance(part, list) and all(isinstance(x, str) and "," not in x for x in part):
        return ", ".join(part)
    return part if isinstance(part, str) else json.dumps(part)


def _truncate_value(value: str) -> str:
    """Every partial carries the text, so a long filter is identified by a digest."""
    if len(value) <= _MAX_VALUE_LENGTH and "\0" not in value:
        return value
    return f"{value[: _MAX_VALUE_LENGTH - 20]}... {_compute_digest(value)}".replace("\0", " ")


def _compute_digest(text: str) -> str:
    return hashlib.blake2s(text.encode("utf-8", "surrogatepass"), digest_size=6).hexdigest()
