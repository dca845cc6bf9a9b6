"""Several named counts in one pass, each with its own columns and condition."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from cvm_beam.query.arguments import parse_names
from cvm_beam.query.conditions import Condition, Definitions
from cvm_beam.query.sql.rows import CellRules

_COLUMN = r'\s*(?:"((?:[^"]|"")+)"|([^",\s][^",]*?))\s*'
_NEXT = rf"(?i){_COLUMN}(?:(,)|(?<=[\s\"])(where)\b|\Z)"


class _Syntax(NamedTuple):
    """With `not_in_name` before it, the first equals sign belongs to the SQL."""

    label: str
    usage: str
    not_in_name: str


MEASURES = _Syntax(
    "--measure (measures=)",
    'write NAME=COLUMN or NAME=COLUMN where CONDITION, as in "buyers=user where paid > 0"',
    r"(?i)\swhere\s",
)
DEFINITIONS = _Syntax(
    "--define (define=)", 'write NAME=SQL, as in "site=lower(host)"', r"(?i)[(<>!']|^\s*case\s"
)


class Measure(NamedTuple):
    """One count. That of a query with only `value` has no name."""

    name: str | None
    values: tuple[str, ...]
    condition: Condition | None = None

    def format_definition(self, where: Condition | None, defines: Definitions) -> str:
        """What it counts, as one line. `where` is the query's own condition."""
        conditions = [each for each in (where, self.condition) if each]
        tests = [f"( {each.sql} )" if conditions[1:] else each.sql for each in conditions]
        used = defines.get_required_sql(
            (*self.values, *(n for each in conditions for n in each.named))
        )
        text = ", ".join(map(_quote_if_needed, self.values))
        text += f" where {' and '.join(tests)}" if tests else ""
        listed = ", ".join(f"{_quote_if_needed(name)} = {sql}" for name, sql in used.items())
        return f"{text} with {listed}" if used else text


def parse_named_arguments(given: Any, syntax: _Syntax) -> dict[str, str]:
    """Measures or definitions by name, from a mapping or from the command line's NAME=..."""
    items = (
        list(given.items())
        if isinstance(given, Mapping)
        else parse_names(syntax.label, given or ())
    )
    parsed: dict[str, str] = {}
    for item in items:
        if isinstance(item, str):
            name, equals, text = map(str.strip, item.partition("="))
            if not equals or re.search(syntax.not_in_name, name):
                raise ValueError(f"{syntax.label} {item!r} has no name; {syntax.usage}")
        elif not (isinstance(name := item[0], str) and isinstance(text := item[1], str)):
            raise TypeError(f"{syntax.label} must map names to text; got {given!r}")
        if not name or name != name.strip():
            raise ValueError(f"{syntax.label}: the name {name!r} is empty or has outer spaces")
        if name in parsed:
            raise ValueError(f"{syntax.label} {name} is given twice")
        parsed[name] = text
    return parsed


def parse_measure(name: str, text: str, rules: CellRules, defines: Definitions) -> Measure:
    """Reads `user`, `user, device` or `user where event = 'buy'`."""
    label, values, position = f"--measure (measures=) {name}", [], 0
    pattern = re.compile(_NEXT)
    while (match := pattern.match(text, position)) and not re.match(r"(?i)where\s", match[2] or ""):
        quoted, bare, comma, where = match.groups()
        if comma and bare and bare.count("(") > bare.count(")"):
            raise ValueError(
                f"{label} counts columns, and {text!r} is SQL; compute it with "
                '--define "NAME=SQL" (define=), and name that here'
            )
        values.append(bare or quoted.replace('""', '"'))
        position = match.end()
        if not comma:
            test = Condition.parse(label, text[position:], rules, defines) if where else None
            return Measure(name, tuple(values), test)
    raise ValueError(f"{label}: {text!r} does not name a column; {MEASURES.usage}")


def _quote_if_needed(name: str) -> str:
    return name if re.fullmatch(r"[\w.$]+", name) else '"' + name.replace('"', '""') + '"'
