"""Converts DuckDB's parse tree to a tree of plain data, which can be sent to workers."""

import functools
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

from cvm_beam.query.sql.connection import bind_expression, fetch_value, quote_name, quote_text

_MAX_DEPTH, _MAX_NODES = 64, 100_000
_TOO_DEEP = f"the expression is nested more than {_MAX_DEPTH} deep"
# Patterns are compiled at first use, since most counts have no expression.
_TOKEN = r"""(?xs)
      (?P<skipped> \s+ | --[^\n]* | /\*.*?\*/ )
    | (?P<text> [eE]'(?:[^'\\]|\\.|'')*' | [xXbB]?'(?:[^']|'')*' | \$(?P<tag>\w*)\$.*?\$(?P=tag)\$ )
    | (?P<name> "(?:[^"]|"")*" | `[^`]+` )
    | (?P<path> @\w[\w.-]* | [\w.]+\[\](?:[\w.]|\[\])* )
    | (?P<date> (?: (?:19|20)\d\d(?:[-/][0-3]?\d){2} | (?:[0-3]?\d[-/]){2}(?:19|20)\d\d )\b )
    | (?P<number> \d[\d_]* (?:\.[\d_]*)? (?:[eE][-+]?\d+)? )
    | (?P<word> (?i: double\s+precision | char(?:acter)?\s+varying )\b
              | (?: [\w$] | [^\x00-\x7f\s] )+ )
    | (?P<sign> ->> | ~~\* | -> | :: | := | <> | <= | >= | != | == | \|\| | ~~ | \^@ | // | \*\*
              | . )
"""
# DuckDB reserves these words, but they are ordinary names for a column. The pattern takes three
# tokens, and matches if the second is such a word in a position where only an operand can be.
_RESERVED_OPERAND = (
    r"(|[^\w)\]}'\":]+|:=?|and|or|not|between|case|when|then|else|from)\0"
    "(all|analy[sz]e|anti|array|asc|asof|a?symmetric|at|authorization|binary|both|by|cast|check|"
    "collate|collation|column|concurrently|constraint|default|deferrable|desc|describe|do|end|"
    "foreign|freeze|full|group|initially|lambda|leading|left|limit|natural|offset|order|overlaps|"
    "pivot|placing|primary|references|right|semi|show|similar|some|table|to|trailing|unique|"
    "unpack|unpivot|variadic|verbose|window)"
    r"\0([^\w(\['\"]*|and|or|not|between|is|in|i?like|as|when|then|else|end)"
)
# The kind of a node, by DuckDB's name, type or class for it. No other node is allowed.
_KINDS = {
    **dict.fromkeys(("if", "CASE"), "case"),
    **dict.fromkeys(("nvl", "ifnull", "OPERATOR_COALESCE"), "coalesce"),
    **dict.fromkeys(("BETWEEN", "COMPARISON"), "compare"),
    **dict.fromkeys(("CONJUNCTION", "OPERATOR_NOT"), "logic"),
    **dict.fromkeys(("FUNCTION", "OPERATOR", "COLLATE", "CONSTANT", "LAMBDA"), "call"),
    "CAST": "cast",
}
# Conditions in saved state may use the names of other dialects.
_TEMPLATES = {
    "nvl": "coalesce({0}, {1})",
    "startswith": "starts_with({0}, {1})",
    "endswith": "ends_with({0}, {1})",
    "regexp_like": "regexp_matches({0}, {1})",
    **dict.fromkeys(("locate", "charindex"), "strpos({1}, {0})"),
    **dict.fromkeys(("array_extract", "struct_extract"), "({0})[{1}]"),  # This takes a map too.
    "lambda": "json_extract({0}, {1})",  # Outside a list function, an arrow is JSON's.
}
_UNIFORM_LISTS = ({"string"}, {"value_constant"})  # The items of any other IN are cast one by one.
_LAMBDA_SUFFIXES = ("transform", "apply", "filter", "reduce")


class Node(NamedTuple):
    """One part of an expression.

    Attributes:
        kind: column, parameter, defined, string, lambda, or a value of `_KINDS`.
        name: The column, the string's text, the cast's type, or the function or operator.
        template: Its SQL, with `{0}`, `{1}` and so on for its children.
    """

    kind: str
    name: str
    children: tuple[Node, ...] = ()
    template: str = ""

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.name for node in self.walk() if node.kind == "column"))


def parse_expression(text: str) -> tuple[Node, str]:
    """Returns the tree and the normalized text. Raises ValueError unless it is one expression.

    Saved state holds the normalized text and compares it on resuming, so it must never change.
    It therefore comes from these tokens, and not from DuckDB's printer.
    """
    if "\0" in text or text.encode(errors="ignore").decode() != text:
        raise ValueError(f"cannot parse {text!r}; it has bytes that are not text")
    if not (tokens := list(_tokenize(text))):
        raise ValueError("the expression is empty")
    words, sql = ["", *(token.lower() for _, token, _ in tokens), ""], ""
    for index, (_, token, space) in enumerate(tokens):
        is_column = re.fullmatch(_RESERVED_OPERAND, "\0".join(words[index : index + 3]))
        token = "timestamp" if token.lower() == "timestampntz" else token
        sql += space + (quote_name(token) if is_column else token)
    try:
        tree = _convert_node(_serialize(f"({sql})")["statements"][0]["node"]["select_list"][0], ())
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    check_size(tree)
    names = {part for column in tree.columns for part in column.split(".")}
    normalized = (
        x if kind in ("text", "name") or x in names else x.lower() for kind, x, _ in tokens
    )
    return tree, " ".join(normalized)


def check_size(tree: Node) -> None:
    """A definition is copied into each reference to it, so a chain can double at every step."""
    level, node_count = [tree], 0
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in node.children]
        if (node_count := node_count + len(level)) > _MAX_NODES:
            raise ValueError(f"the expression has more than {_MAX_NODES:,} parts")
    if level:
        raise ValueError(_TOO_DEEP)


def _tokenize(sql: str) -> Iterator[tuple[str, str, str]]:
    """Yields each token's kind, text and leading space. It quotes names such as @key and tags[]."""
    previous, space, depth = "", "", 0
    for match in re.finditer(_TOKEN, sql):
        if (kind := str(match.lastgroup)) == "skipped":
            space = " "
            continue
        if (text := match[0]) in ("'", '"', "`"):
            raise ValueError(f"cannot parse {sql!r}; a quote is not closed")
        is_type = previous in ("::", "as") or text.lower() == "array[]"
        if text[0] == "`" or (kind == "path" and not is_type):
            kind, text = "name", quote_name(text.strip("`"))
        if kind == "date":
            raise ValueError(f"{text} without quotes is arithmetic; write a date as 'YYYY-MM-DD'")
        if re.fullmatch(r"(?i)(current_|local)(date|time|timestamp)", text) and previous != ".":
            raise ValueError(f"{text.lower()} differs between runs; write the time as a constant")
        if (depth := depth + (text in "([{") - (text in ")]}")) > _MAX_DEPTH:
            raise ValueError(_TOO_DEEP)
        if text == ";" or depth < 0 or (text == "," and not depth):
            raise ValueError(f"cannot parse {sql[match.start() :]!r}; give one expression")
        yield kind, text, space
        previous, space = text.lower(), ""


def _serialize(sql: str) -> Any:
    parsed = json.loads(fetch_value(f"SELECT json_serialize_sql({quote_text(f'SELECT {sql}')})"))
    if not parsed["error"]:
        return parsed
    if "depth" in (message := parsed["error_message"].splitlines()[0]):
        raise RecursionError
    advice = "text goes in single quotes, and a column with an unusual name in double quotes"
    raise ValueError(f"cannot parse {sql}: {message}; {advice}")


@functools.lru_cache(maxsize=1024)
def _create_template(source: str) -> str:
    """Returns DuckDB's own SQL for the JSON of an expression whose children are placeholders."""
    statement = _serialize("1")
    statement["statements"][0]["node"]["select_list"] = [json.loads(source)]
    sql = fetch_value(f"SELECT json_deserialize_sql({quote_text(json.dumps(statement))})")
    sql = sql.removeprefix("SELECT ").replace("{", "{{").replace("}", "}}")
    return re.sub(r"cvm_beam_child_(\d+)", r"{\1}", f"({sql})")


def _convert_node(source: Any, parameters: tuple[str, ...]) -> Node:
    """Converts the JSON of one of DuckDB's expressions. `parameters` are of enclosing lambdas."""
    children: list[Node] = []
    name = source.get("function_name", source["type"].removeprefix("OPERATOR_")).lower()

    def extract_children(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(extract_children, value))
        if not isinstance(value, dict) or value.get("class") == "TYPE":
            return value
        if "class" not in value or value is source:
            return {key: extract_children(x) for key, x in value.items() if "location" not in key}
        is_lambda = value["class"] == "LAMBDA" and children and name.endswith(_LAMBDA_SUFFIXES)
        children.append((_convert_lambda if is_lambda else _convert_node)(value, parameters))
        return _create_column(f"cvm_beam_child_{len(children) - 1}")

    match source:
        case {"column_names": [first, *fields]} if first.lower() in parameters:
            node = Node("parameter", quote_name(f"parameter {first.lower()}"))
            for field in fields:
                node = Node("call", "array_extract", (node, Node("string", field)), "({0})[{1}]")
            return node
        case {"column_names": parts}:
            return Node("column", ".".join(parts))
        case {"literal": {"kind": "STRING", "text": text}}:  # Cells are in NFC too.
            return Node("string", unicodedata.normalize("NFC", text))
        case {"literal": {"kind": "INTEGER" | "NUMERIC", "text": text}}:
            return Node("call", "value_constant", (), f"({text})")
        case {"subquery_type": "ANY", "comparison_type": "COMPARE_EQUAL", "subquery": {"node": {
            "select_list": [{"function_name": "unnest", "arguments": items}],
            "from_table": {"type": "EMPTY"}, "where_clause": None, "modifiers": [],
        }}}:  # fmt: skip
            extract_children([items, source["child"]])  # The parser's form of `x = any(list)`.
            return Node("call", "list_contains", tuple(children), "list_contains({0}, {1})")
        case {"qualified_name": {"path": [*receiver, _]}} if receiver not in ([], ["main"]):
            arguments = [{"expression": _create_column(*receiver)}, *source["arguments"]]
            source |= {"arguments": arguments, "schema": "", "catalog": ""}  # As in host.lower().
            source["qualified_name"] = {"path": [name]}
        case {"function_name": "struct_pack", "arguments": arguments}:
            for each in arguments:
                each["name"] = each["name"] or each["expression"].get("column_names", [""])[-1]
    kinds = [_KINDS[key] for key in (name, source["type"], source["class"]) if key in _KINDS]
    if not kinds:
        description = {"STAR": "* or columns()", "WINDOW": "a window function"}.get(source["class"])
        description = description or f"a {source['class'].lower()}"
        raise ValueError(f"{description} is not allowed here; an expression sees one row at a time")
    template = _create_template(json.dumps(extract_children(source)))
    match name, children:
        case "compare_between", [value, lower, upper]:
            return _join("and", [_compare(value, ">=", lower), _compare(value, "<=", upper)])
        case "compare_in" | "compare_not_in", [value, *items]:
            node = Node("compare", "in", tuple(children), template.replace("NOT IN", "IN"))
            if {x.kind if x.kind == "string" else x.name for x in items} not in _UNIFORM_LISTS:
                node = _join("or", [_compare(value, "=", item) for item in items])
            return node if name == "compare_in" else Node("logic", "not", (node,), "(NOT {0})")
        case "nullif", [value, other]:
            branches = (
                _compare(value, "=", other),
                Node("call", "value_constant", (), "(NULL)"),
                value,
            )
            return Node("case", "nullif", branches, "(CASE WHEN {0} THEN {1} ELSE {2} END)")
    if kinds[0] == "cast":
        if not isinstance(sql_type := bind_expression(template.format("NULL")), str):
            raise ValueError(str(sql_type))
        return Node("cast", sql_type, tuple(children), template)
    if kinds[0] == "compare":  # Its name is the operator.
        name = re.split(r"\{\d+\}", template)[1].strip(" ()").lower()
    elif name in _TEMPLATES and len(children) == 2:
        template = _TEMPLATES[name]
    return Node(kinds[0], name.removeprefix("conjunction_"), tuple(children), template)


def _convert_lambda(source: Any, parameters: tuple[str, ...]) -> Node:
    """Its children are its parameters, and then its body."""
    declared = [x["expression"] for x in source["lhs"].get("arguments", ())] or [source["lhs"]]
    scope = (*parameters, *(each.get("column_names", [""])[0].lower() for each in declared))
    return Node("lambda", "", tuple(_convert_node(x, scope) for x in (*declared, source["expr"])))


def _create_column(*parts: str) -> dict[str, Any]:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "column_names": parts}


def _compare(left: Node, operator: str, right: Node) -> Node:
    return Node("compare", operator, (left, right), f"({{0}} {operator} {{1}})")


def _join(operator: str, tests: list[Node]) -> Node:
    template = f" {operator} ".join(f"{{{index}}}" for index in range(len(tests)))
    return Node("logic", operator, tuple(tests), f"({template})")
