"""What an expression may not do: look beyond its row, vary between runs, or exhaust memory."""

import re
from collections.abc import Iterator

from cvm_beam.query.sql.parser import Node

TOO_LARGE = "would build a value of more than 100,000 bytes"
_MAX_BYTES, _MAX_BYTES_IN_LAMBDA = 100_000, 1000  # A lambda runs once for each item.

_ZERO_LENGTH = r"{0}(<?=\(0\)|<\(1\))|(\(0\)>?=|\(1\)>){0}".format(r"(\w*len|\w*length)")
_VARIES = "differs between runs"
# The binder refuses most such functions. These it accepts, at least when an argument is null.
_REASON_BY_NAME = {
    "hash": "may change with DuckDB's version and the file's format; use md5_number_lower",
    r"(get_)?current_\w+|now|today|ago|transaction_timestamp|txid_current|pg_\w+_time|version"
    r"|getvariable|in_search_path|json_serialize_\w+|(next|curr|set)val|setseed|write_log": _VARIES,
}
_REASON_BY_ERROR = {
    "volatile function": _VARIES,
    "contain aggregates": "is an aggregate; an expression sees one row at a time",
    "is a table function|^Window functions": "is a table function or a window function",
    "^UNNEST": "makes rows; put [] after a list's name to count its items",
    "does not exist!(.*)": "is not a function of DuckDB.\\1",
}

# DuckDB's memory limit does not cover what a scalar function allocates. So for each one whose
# result can be far larger than its arguments: the index of the argument that is replaced by an
# error when it would be, and SQL for the size in bytes. For a replacement, the growth counts.
_MAY_GROW = f"CASE WHEN strlen({{0}}) * strlen({{2}}) > {_MAX_BYTES} THEN "
_COPIED = r"strlen({0}) * (len(string_split({2}, '\')) - 2)::DOUBLE"
_INSERTED = _MAY_GROW + "len(regexp_extract_all({0}, {1})) * strlen({2}) ELSE 0 END"
_REPLACED = _MAY_GROW + "(len(string_split({0}, {1})) - 1) * (strlen({2}) - strlen({1})) END"
_FORMAT_WIDTH = (
    r"CASE WHEN regexp_matches({0}, '%[^a-zA-Z]*\*|:[^}}]*\{{') THEN {total} ELSE "
    r"list_max(regexp_extract_all({0}, '(?:%|\{{[^}}]*:)[^a-zA-Z}}]*?(\d{{6,}})', 1)::DOUBLE[]) END"
)
_SIZES = {  # By the function's name and its number of arguments.
    "repeat 2": (1, "strlen(CAST({0} AS VARCHAR)) * {1}::DOUBLE"),
    "[lr]pad 3|bitstring 2": (1, "{1}"),
    "(range|generate_series) 1": (0, "8 * {0}::DOUBLE"),
    "(range|generate_series) 2": (1, "8 * ({number}({1})::DOUBLE - {number}({0}))"),
    "(range|generate_series) 3": (1, "8 * ({number}({1})::DOUBLE - {number}({0})) / {number}({2})"),
    "(list|array)_resize [23]": (1, "8 * {1}::DOUBLE"),
    "array_to_string 2": (0, "len({0}) * (strlen({1}) - 8)::DOUBLE"),
    "replace 3": (0, _REPLACED),
    "regexp_replace 3": (0, _COPIED),
    "regexp_replace 4": (0, f"({_COPIED} + {_INSERTED})"),
    r"(printf|format) [1-9]\d*": (0, _FORMAT_WIDTH),
}


def check_function(node: Node, binder_error: str = "") -> None:
    """Raises ValueError if the function may not be used, by its name or by the binder's error."""
    if node.name == "age" and len(node.children) == 1:
        raise ValueError(f"age() of one time counts from today, and so {_VARIES}")
    matches = [(re.fullmatch(key, node.name), x) for key, x in _REASON_BY_NAME.items()]
    matches += [(re.search(key, binder_error), x) for key, x in _REASON_BY_ERROR.items()]
    for match, reason in matches:
        if match:
            raise ValueError(f"{node.name.removesuffix('_star')}() {match.expand(reason)}")


def limit_size(sql: str, name: str, size_sql: str, max_bytes: int = _MAX_BYTES) -> str:
    """Returns `sql`, made to fail for the rows where `size_sql` exceeds `max_bytes`."""
    check = f"CASE WHEN {size_sql} > {max_bytes} THEN CAST('{name}() {TOO_LARGE}' AS BOOLEAN) END"
    return f"(CASE WHEN {check} THEN NULL ELSE {sql} END)"


def limit_arguments(name: str, arguments: list[str], are_times: bool, in_lambda: bool) -> list[str]:
    """Returns the SQL of a call's arguments, made to fail where the result would be too large."""
    for signature, (index, size_sql) in _SIZES.items():
        if re.fullmatch(signature, f"{name} {len(arguments)}"):
            # A lambda evaluates a long argument once. Nested calls would grow exponentially.
            before, value, after = arguments[:index], arguments[index], arguments[index + 1 :]
            alias = value if len(value) < 100 else f"v{len(value)}"
            aliased = [*before, alias, *after]
            total = " + ".join(f"coalesce(abs(TRY_CAST({x} AS DOUBLE)), 0)" for x in aliased)
            size = size_sql.format(*aliased, total=total, number="epoch" * are_times)
            sql = limit_size(alias, name, size, _MAX_BYTES_IN_LAMBDA if in_lambda else _MAX_BYTES)
            sql = sql if alias == value else f"list_transform([{value}], lambda {alias}: {sql})[1]"
            return [*before, sql, *after]
    return arguments


def find_constant_tests(tree: Node) -> Iterator[tuple[str, str | None]]:
    """Yields each column that must equal a constant, and the constant; None for a length of 0.

    Such a test is never true if the constant is a null marker. Under NOT, in nullif, and beside
    `is null` it has the intended effect, so it is not yielded.
    """
    handled = {_unwrap_trim(x.children[0]) for x in tree.walk() if x[:2] == ("call", "is_null")}
    pending = [tree]
    while pending:
        node = pending.pop()
        if node.name == "not" or (node.kind == "case" and node.children[1].template == "(NULL)"):
            continue
        pending += node.children
        operands = list(node.children)
        constants: list[str | None] = [x.name for x in operands if x.kind == "string"]
        constants += [x.template[1:-1] for x in operands if re.match(r"\(-?\d", x.template)]
        words = [x.name if x.children and x.kind == "call" else x.template for x in operands]
        if re.fullmatch(_ZERO_LENGTH, node.name.join(words)):
            operands, constants = (
                [_unwrap_trim(x.children[0]) for x in operands if x.children],
                [None],
            )
        elif node.name not in ("=", "in", "~~", "is not distinct from"):
            continue
        for operand in map(_unwrap_trim, operands) if "" in constants else operands:
            if operand.kind in ("column", "defined") and operand not in handled:
                yield from ((operand.name, constant) for constant in constants)


def _unwrap_trim(node: Node) -> Node:
    """Returns the operand of functions that give empty text only for an empty cell."""
    while (
        re.fullmatch("[lr]?trim|lower|upper", node.name)
        and len(node.children) == 1
        and node.kind == "call"
    ):
        node = node.children[0]
    return node
