"""Keys that another tool read as numbers or booleans, and saved in a spelling of its own.

`7.0` may be pandas' spelling of `7`, or a key of its own. Only the user knows which.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from itertools import permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io.normalization import strip_zero_fraction
from cvm_beam.query.arguments import parse_names
from cvm_beam.results.codes import encode_rows
from cvm_beam.results.reader import StoredRows
from cvm_beam.results.sources import Source
from cvm_beam.results.text_format import unescape_formula

_NUMBER = re.compile(r"[-+]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][-+]?[0-9]{1,2})?")
# It matches every text that `_normalize_spelling` changes, and few others.
_MAY_BE_RESPELLED = r"^'|^(?i:true|false)$|^[-+]?[0-9]*[.eE][-+.0-9eE]*$|^(\+|-?0)[0-9]+$|^-0$"


def normalize_spellings(stored: StoredRows, names: Sequence[str]) -> dict[str, pa.Array]:
    """Returns these key columns. An ambiguous spelling is an error unless its key is `retyped`."""
    retyped, keys = parse_names("retyped", stored.keywords.get("retyped")), {}
    for name in set(retyped) - set(names):
        raise ValueError(f"--retyped (retyped=) names {name}, which is not a selected key")
    for name in names:
        if len(stored) and name not in stored.keys:
            listing = ", ".join(stored.keys) or "none"
            raise ValueError(f"{stored.locate(0)}: no key {name!r}; its key columns are: {listing}")
        keys[name] = column = stored.keys.get(name, pa.array([], pa.string()))
        if name in retyped or len(stored.sources) > 1:
            distinct = column.unique()
            candidates = distinct.filter(pc.match_substring_regex(distinct, _MAY_BE_RESPELLED))
            normalized = pa.array(map(_normalize_spelling, candidates.to_pylist()), pa.string())
            if name in retyped:
                keys[name] = pc.coalesce(normalized.take(pc.index_in(column, candidates)), column)
            else:
                _check_spellings(stored, name, pa.concat_arrays([candidates, normalized]))
    return keys


def _check_spellings(stored: StoredRows, name: str, texts: pa.Array) -> None:
    mask = np.asarray(pc.is_in(stored.keys[name], texts))
    spellings: dict[str, dict[str, set[Source]]] = defaultdict(lambda: defaultdict(set))
    for text, each in encode_rows(
        stored.keys[name].filter(mask), stored.metadata.take(mask)
    ).values:
        spellings[_normalize_spelling(text)][text].add(each.source)
    for plain, sources in spellings.items():
        for text, other in permutations(sorted(sources, reverse=True), 2):
            is_common = other == plain in (strip_zero_fraction(text), unescape_formula(text))
            suspects = [x.name for x in sources[text] if is_common or name in x.retyped]
            # A source that has both spellings shows that they are two keys.
            if suspects and sources[text].isdisjoint(sources[other]):
                raise ValueError(
                    f"{min(suspects)} has {name} {text}, while another input has {other}; if a "
                    f"tool respelled one key, add --retyped {name} (retyped=), and if they are "
                    "two keys, put both results in one file"
                )


def _normalize_spelling(text: str) -> str:
    """Also removes the apostrophe that a CSV result keeps when it is saved in another format."""
    if text.lower() in ("true", "false"):
        return text.lower()
    if not _NUMBER.fullmatch(text):
        return unescape_formula(text) or ""
    digits = format(Decimal(text), "f")
    return strip_zero_fraction(digits.rstrip("0").rstrip(".") if "." in digits else digits)
