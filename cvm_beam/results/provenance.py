"""What stored rows counted and how they hashed it, which decides the rows that may be combined.

A definition is one line of text: the counted columns, and then any `where` and `with` clauses.
It is only ever compared and shown, and never evaluated.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cvm_beam.engine.hashed_as import CHANGED, KINDS, UNCHANGED
from cvm_beam.io.errors import InputError, quote_value
from cvm_beam.io.validation import merge_id_spellings
from cvm_beam.results.codes import Encoded
from cvm_beam.results.coverage import format_first
from cvm_beam.sketch.arrays import Int64s

_COLUMN = r'"(?:[^"]|"")*"|[^\s,"]+'
_TEXT = frozenset({"text"})


class Provenance(NamedTuple):
    """What a row records. `argument` named its file, if that input has a column of mixed kinds."""

    definition: str | None
    hashed_as: str | None
    id_rule: str | None
    id_spellings: str | None = None
    measure: str | None = None
    has_ids: bool = True
    argument: str | None = None


class ProvenanceChecker:
    """Checks rows that are merged or compared. 42 and "42" hash differently, so would count twice.

    A set of rows is described by an integer, with a bit for each distinct `Provenance` in it.

    Args:
        rows: The provenance of every row that a question uses.
        locate: Names a row.
        report_problem: Takes a problem and its remedy, and raises unless partial answers will do.
        have_shared_ids: Whether the rows without `hashed_as` share a hash with the other rows.
    """

    def __init__(
        self,
        rows: Encoded[Provenance],
        locate: Callable[[int], str],
        report_problem: Callable[[str, str], None],
        have_shared_ids: Callable[[], bool] = lambda: True,
    ) -> None:
        self._report_problem, self._have_shared_ids = cache(report_problem), cache(have_shared_ids)
        self._locate = cache(lambda each: locate(int(np.argmax(self._rows.test(each.__eq__)))))
        self._mixed_columns = {
            (each.argument, index)
            for each in rows.values
            for index, kinds in enumerate(_parse_kinds(each.hashed_as))
            if kinds > _TEXT
        }
        mixed = {argument for argument, _ in self._mixed_columns}
        self._rows = rows.map(lambda x: x if x.argument in mixed else x._replace(argument=None))
        for each in self._rows.values:
            is_known = set[str]().union(*_parse_kinds(each.hashed_as)) <= set(KINDS)
            if not is_known or each.id_rule not in (None, UNCHANGED, CHANGED):
                name = "id_rule" if is_known else "hashed_as"
                raise ValueError(
                    f"{self._locate(each)}: {name} is {quote_value(getattr(each, name))}: "
                    "the row is truncated, or needs a newer cvm-beam"
                )
        bits = [1 << index for index in range(len(self._rows.values))]
        self.row_sets = np.array(bits, np.int64 if len(bits) < 64 else object)[self._rows.codes]

    def summarize_sets(self, sets: np.ndarray) -> Encoded[Provenance]:
        """Returns the provenance of each set's union. Raises if its rows cannot be combined."""
        distinct, codes = np.unique_inverse(sets)
        rows = list(enumerate(self._rows.values))
        members = ([x for bit, x in rows if bits >> bit & 1] for bits in distinct.tolist())
        return Encoded(codes, list(map(self._summarize_rows, members)))

    def _summarize_rows(self, rows: Sequence[Provenance]) -> Provenance:
        self._check_definitions(rows)
        definition = " | ".join(sorted({x.definition for x in rows if x.definition})) or None
        # An empty sketch can be combined with any other.
        rows = [each for each in rows if each.has_ids] or rows[:1]
        declared = [each for each in rows if each.hashed_as]
        for first, second in combinations(declared, 2):
            self._check_hashes(first, second)
        rules, spellings = {each.id_rule for each in rows}, self._merge_spellings(rows)
        id_rule = None if None in rules else CHANGED if CHANGED in rules else UNCHANGED
        if not (undeclared := [each for each in rows if not each.hashed_as]):
            columns = zip(*(_parse_kinds(each.hashed_as) for each in rows), strict=True)
            kinds = ("+".join(x for x in KINDS if any(x in y for y in each)) for each in columns)
            return Provenance(definition, ",".join(kinds) or None, id_rule, spellings)
        # A hash that both sides have proves that they hashed their ids alike.
        if declared and not self._have_shared_ids():
            self._report_problem(
                f"{self._locate(undeclared[0])} does not record how its ids were hashed, and "
                f"shares none with {self._locate(declared[0])}, so an id in both may count twice",
                "count with --ids integer (ids='integer') to match a warehouse's integer column",
            )
        return Provenance(definition, None, id_rule, spellings)

    def _merge_spellings(self, rows: Sequence[Provenance]) -> str | None:
        spelled = {each.id_spellings: each for each in rows if each.id_spellings}
        try:
            return merge_id_spellings(("", text) for text in spelled)
        except InputError:
            locations = format_first(list(map(self._locate, spelled.values())), "; ")
            problem = f"runs spell numeric ids in two ways, as with 007 and 7 ({locations})"
            self._report_problem(problem, "count them again with --ids integer (ids='integer')")
            return None

    def _check_definitions(self, rows: Sequence[Provenance]) -> None:
        by_measure: dict[str | None, dict[str, Provenance]] = defaultdict(dict)
        for each in filter(lambda each: each.definition, rows):
            by_measure[each.measure].setdefault(str(each.definition), each)
        for measure, definitions in by_measure.items():
            if len(definitions) > 1:
                texts = [f"`{text}` in {self._locate(each)}" for text, each in definitions.items()]
                owner = f" of the measure {measure!r}" if measure else ""
                problem = f"the rows{owner} have different definitions: {format_first(texts, '; ')}"
                self._report_problem(problem, "give only the rows of one definition")

    def _check_hashes(self, first: Provenance, second: Provenance) -> None:
        """Raises if one id could have two hashes. Rule 1 hashed 1039.0 where rule 2 hashes 1039."""
        ours, theirs = _parse_kinds(first.hashed_as), _parse_kinds(second.hashed_as)
        # Kinds may differ within one input if a row shows that its column had several.
        mixed = self._mixed_columns if first.argument == second.argument else set()
        differing = (
            n
            for n, (a, b) in enumerate(zip(ours, theirs, strict=False))
            if a != b and a | b > _TEXT
        )
        if len(ours) != len(theirs):
            cause = "they count different numbers of columns; use the same --value (value=)"
        elif any((first.argument, index) not in mixed for index in differing):
            cause = (
                "an id in both would count twice; count both with the same --ids (ids=), where "
                "integer matches a warehouse's integer column and text its string column"
            )
        elif {first.id_rule, second.id_rule} == {None, CHANGED}:
            cause = (
                "only one used id rule 2, which changed an id such as 1039.0 or an upper-case "
                "UUID, so that id would count twice; count the older input again, or count the "
                "newer with --ids native (ids='native')"
            )
        else:
            return
        raise ValueError(
            f"{self._locate(first)} has ids hashed as {first.hashed_as}, and "
            f"{self._locate(second)} as {second.hashed_as}: {cause}"
        )


def unite_sets(sets: np.ndarray, groups: Int64s, group_count: int) -> np.ndarray:
    """Returns the union of each group's sets of `ProvenanceChecker`."""
    np.bitwise_or.at(unions := np.zeros(group_count, sets.dtype), groups, sets)
    return unions


def name_plain_counts(
    stored: Collection[tuple[str | None, str | None]],
) -> dict[str | None, list[str]]:
    """Returns the measures that a count of a plain `--value` belongs to, by its definition.

    `stored` has each measure and definition in the input. A plain count belongs to the measures
    that have its definition. If there is none, it is named after its columns, as a `Query` would.
    """
    names: dict[str | None, list[str]] = {}
    for definition in {text for measure, text in stored if measure is None and text}:
        listed = re.findall(f"^(?:(?:{_COLUMN})(?:, |(?=\\s|$)))*", definition)[0]
        columns = (
            x[1:-1].replace('""', '"') if x[0] == '"' else x for x in re.findall(_COLUMN, listed)
        )
        matching = [name for name, text in stored if name is not None and text == definition]
        names[definition] = sorted(matching) or [",".join(columns)]
    # Plain counts that record no definition merge with other plain counts, so they follow them.
    if len({tuple(each) for each in names.values()}) == 1:
        names[None] = next(iter(names.values()))
    return names


def _parse_kinds(hashed_as: str | None) -> list[frozenset[str]]:
    return [frozenset(column.split("+")) for column in hashed_as.split(",")] if hashed_as else []
