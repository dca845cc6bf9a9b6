"""The query's SQL, checked and ready to evaluate: conditions and defined columns."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import names, normalization
from cvm_beam.io.errors import InputError
from cvm_beam.io.fields import Evaluated, TimeReader
from cvm_beam.io.raw_batch import build_native_column
from cvm_beam.query.sql import guards, parser
from cvm_beam.query.sql.casts import CastPass
from cvm_beam.query.sql.parser import Node
from cvm_beam.query.sql.rows import Batch, CellRules, MixedRowsError, RowError, RowGroup


@dataclass(frozen=True)
class Expression:
    """Holds plain data, so that it can be sent to workers.

    Attributes:
        label: What messages call it.
        tree: Its parts, with those of each defined column that it names.
        column: Where a reader leaves its values.
    """

    label: str
    tree: Node = field(repr=False)
    rules: CellRules = field(repr=False)
    column: str

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the input that it reads."""
        return self.tree.columns

    @property
    def nullable(self) -> tuple[str, ...]:
        """Those of `columns` whose nulls it provides for, with coalesce or `is null`."""
        nodes = self._find_null_handlers()
        return tuple(name for node in nodes if node.children for name in node.columns)

    @property
    def null_tested(self) -> tuple[str, ...]:
        """Those of `nullable` whose cells it tests as they are, and not through a function."""
        nodes = self._find_null_handlers()
        return tuple(x.name for node in nodes for x in node.children[:1] if x.kind == "column")

    def _find_null_handlers(self) -> list[Node]:
        return [x for x in self.tree.walk() if x.kind == "coalesce" or x.name.endswith("_null")]

    @property
    def literals(self) -> tuple[str, ...]:
        return tuple(node.name for node in self.tree.walk() if node.kind == "string")

    def validate(self) -> None:
        """Raises ValueError for an error that occurs with no rows, and so with any input."""
        for column, text in guards.find_constant_tests(self.tree):
            if text is not None and self.rules.normalize_literal(text) is None:
                is_default = text.strip() and text not in self.rules.nulls
                advice = f", or keep it with --not-null {text!r} (not_null=)" if is_default else ""
                raise ValueError(f"a cell {text!r} is null; write `{column} is null`{advice}")
        batch = Batch(dict.fromkeys(self.columns, pa.nulls(0, pa.string())), self.rules)
        try:
            self._evaluate_group(RowGroup(batch, np.arange(0)))
        except RowError as error:
            raise ValueError(error.get_cause(0)) from None

    def _evaluate_group(self, group: RowGroup) -> pa.Array:
        compile_tree = (
            CastPass.compile_condition if type(self) is Condition else CastPass.compile_value
        )
        try:
            return group.evaluate(compile_tree(CastPass(group), self.tree))
        except RowError:
            has_branches = any(x.kind in ("logic", "case", "coalesce") for x in self.tree.walk())
            if not (has_branches and len(group.rows)):
                raise
            return group.evaluate(compile_tree(CastPass(group, is_lazy=True), self.tree))

    def _evaluate_rows(
        self, batch: Batch, rows: np.ndarray, causes: dict[int, str], uses_alternative: bool = False
    ) -> Iterator[tuple[np.ndarray, pa.Array]]:
        """Splits `rows` until one SQL expression suits each group. Yields their rows and values."""
        pending = [rows] if len(rows) else []
        while pending:
            group = RowGroup(batch, rows := pending.pop(), uses_alternative)
            try:
                yield rows, (values := self._evaluate_group(group))
            except MixedRowsError as error:
                pending += [rows[error.args[0]], rows[~error.args[0]]]
            except RowError as error:
                causes.update(
                    zip(rows.tolist(), map(error.get_cause, range(len(rows))), strict=True)
                )
            else:
                if group.ambiguity and not uses_alternative and not pa.types.is_nested(values.type):
                    get_cause = group.create_error(group.ambiguity).get_cause
                    for other_rows, others in self._evaluate_rows(batch, rows, {}, True):
                        indexes = np.searchsorted(rows, other_rows)
                        for index in indexes[_find_differences(values.take(indexes), others)]:
                            causes[int(rows[index])] = get_cause(index)

    def _evaluate(
        self, columns: Mapping[str, pa.Array], read_times: TimeReader | None
    ) -> tuple[list[tuple[np.ndarray, pa.Array]], int, dict[int, str]]:
        """Returns the rows and values of each group, the row count, and each failed row's cause."""
        batch = Batch({name: columns[name] for name in self.columns}, self.rules, read_times)
        for name, text in guards.find_constant_tests(self.tree):
            if text is None and not batch.may_hold_lists(name):
                problem = f"an empty cell is null and has no length; write `{name} is null`"
                raise InputError(f"{self.label}: {problem}")
        row_count, causes = len(next(iter(columns.values()))), dict[int, str]()
        parts = list(self._evaluate_rows(batch, np.arange(row_count), causes))
        return parts, row_count, {row: type(x)(f"{self.label}: {x}") for row, x in causes.items()}


@dataclass(frozen=True)
class Condition(Expression):
    """`--where`, `--having`, or the condition of a measure.

    Attributes:
        sql: Its text, with spacing and the case of keywords normalized.
        named: The columns that its text names, defined or stored.
    """

    sql: str
    named: tuple[str, ...] = field(repr=False)

    @classmethod
    def parse(
        cls, label: str, text: str, rules: CellRules, definitions: Definitions | None = None
    ) -> Condition:
        if not isinstance(text, str):
            raise TypeError(f"{label} must be SQL text, such as \"event = 'buy'\"; got {text!r}")
        with _prefix_errors(label):
            tree, sql = parser.parse_expression(text)
            if not (named := tree.columns):
                raise ValueError(f"{text!r} names no column; single quotes are for text")
            parser.check_size(tree := definitions.expand(tree) if definitions else tree)
            condition = cls(label, tree, rules, f"__cvm_beam_condition__ {label}", sql, named)
            condition.validate()
            return condition

    def evaluate(
        self, columns: Mapping[str, pa.Array], read_times: TimeReader | None = None
    ) -> Evaluated:
        """Its values say where it is true, and have no nulls."""
        parts, row_count, causes = self._evaluate(columns, read_times)
        if len(parts) == 1 and not causes:
            return Evaluated(parts[0][1].cast(pa.bool_()).fill_null(False), {})
        is_true = np.zeros(row_count, bool)
        for rows, values in parts:
            is_true[rows] = normalization.to_mask(values.cast(pa.bool_()))
        is_true[list(causes)] = False
        return Evaluated(pa.array(is_true), causes)

    def mask(self, table: pa.Table) -> pa.Array:
        """Where it is true, without nulls. Raises InputError if it fails for a row."""
        if self.column in table.column_names:
            return normalization.to_plain(table[self.column])
        indexes = {name: names.find(name, table.column_names, self.label) for name in self.columns}
        result = self.evaluate({name: table[index] for name, index in indexes.items()})
        if result.causes:
            raise InputError(result.causes[min(result.causes)])
        return result.values


@dataclass(frozen=True)
class DefinedColumn(Expression):
    """A `--define` that is counted, or is a key or the time."""

    native_types: bool = False

    def evaluate(
        self, columns: Mapping[str, pa.Array], read_times: TimeReader | None = None
    ) -> Evaluated:
        """Its values are as a reader would find them stored."""
        parts, row_count, causes = self._evaluate(columns, read_times)
        is_list = self.column.endswith(names.EACH) and self.tree.kind == "cast"
        arrays, indexes = list[pa.Array](), np.full(row_count, -1)
        for rows, values in parts:
            if pa.types.is_nested(values.type) and not is_list:
                kind = "list" if pa.types.is_list(values.type) else "record"
                cause = names.describe_nested(self.column, kind).partition(": name a field")[0]
                causes |= dict.fromkeys(rows.tolist(), f"{self.label}: {cause}")
            elif len(rows) == row_count:
                return Evaluated(values, causes)
            elif values.null_count < len(rows):
                indexes[rows] = sum(map(len, arrays)) + np.arange(len(rows))
                arrays.append(values)
        if len({values.type for values in arrays}) > 1 and self.native_types:
            arrays = [build_native_column([x for values in arrays for x in values.to_pylist()])]
        elif len({values.type for values in arrays}) != 1:
            arrays = [pa.nulls(0, pa.string()), *map(normalization.to_text, arrays)]
        return Evaluated(pa.concat_arrays(arrays).take(pa.array(indexes, mask=indexes < 0)), causes)


class Definitions:
    """The `--define`s of one query. Each may name the others, in any order.

    Within its own definition a name means the stored column, as in `host=lower(host)`.
    """

    def __init__(self, texts: Mapping[str, str], rules: CellRules) -> None:
        self._rules, self._parsed = rules, {}
        for name, text in texts.items():
            with _prefix_errors(_format_label(name)):
                self._parsed[name] = parser.parse_expression(text)
        self._lists: dict[str, DefinedColumn] = {}
        self._expanded: dict[str, Node] = {}
        for name in texts:
            with _prefix_errors(label := _format_label(name)):
                Expression(label, self._expand_definition(name, ()), rules, name).validate()

    def find(self, name: str) -> str | None:
        """The definition that a name means. As with stored columns, its case need not match."""
        known = list(self._parsed)
        return next((known[i] for i in names.matches(name.removesuffix(names.EACH), known)), None)

    def create_column(self, name: str, native_types: bool) -> DefinedColumn:
        """The column of this name, which may also be a stored one."""
        tree = self.expand(Node("column", name))
        tree = tree.children[0] if tree.kind == "defined" else tree
        label = _format_label(self.find(name) or name)
        return DefinedColumn(label, tree, self._rules, name, native_types)

    def get_required_lists(self, expressions: Sequence[Expression]) -> dict[str, DefinedColumn]:
        """The defined lists whose items these read, as in `tags[]`. Each follows those it needs."""
        required = {name for each in expressions for name in each.columns}
        for name, column in reversed(self._lists.items()):
            required.update(column.columns if name in required else ())
        return {name: column for name, column in self._lists.items() if name in required}

    def get_required_sql(self, required: tuple[str, ...]) -> dict[str, str]:
        """The normalized SQL of each definition that these names depend on, in order of name."""
        found: dict[str, str] = {}
        pending = list(required)
        while pending:
            if (name := self.find(pending.pop())) is not None and name not in found:
                tree, found[name] = self._parsed[name]
                pending += tree.columns
        return dict(sorted(found.items()))

    def expand(self, tree: Node, within: tuple[str, ...] = ()) -> Node:
        """The tree with each defined name replaced by its definition."""
        if tree.kind != "column":
            return tree._replace(children=tuple(self.expand(x, within) for x in tree.children))
        name = self.find(tree.name)
        if name is None or within[-1:] == (name,):
            return tree
        defined = self._expand_definition(name, within)
        if not tree.name.endswith(names.EACH):
            return Node("defined", name, (defined,))
        # The reader adds a column of the items, under a name that no stored column has.
        items = f"--define {name}{names.EACH}"
        as_list = Node("cast", "VARCHAR[]", (defined,), "{}::VARCHAR[]")
        self._lists[items] = DefinedColumn(_format_label(name), as_list, self._rules, items)
        return Node("column", items)

    def _expand_definition(self, name: str, within: tuple[str, ...]) -> Node:
        if name in within:
            raise ValueError(f"it depends on itself, by way of {', '.join(within[1:])}")
        if name not in self._expanded:
            tree = self.expand(self._parsed[name][0], (*within, name))
            parser.check_size(tree)
            self._expanded[name] = tree
        return self._expanded[name]


def parse_row_condition(text: str, timezone: str | None = None) -> Condition:
    """A condition on the rows of a result. Its `columns` and `mask` are all that callers need."""
    return Condition.parse("--where (where=)", text, CellRules(timezone=timezone))


def _format_label(name: str) -> str:
    return f"--define (define=) {name}"


def _find_differences(first: pa.Array, second: pa.Array) -> np.ndarray:
    if pa.types.is_floating(first.type):  # A decimal result arrives as text.
        second = second.cast(first.type, safe=False)
    elif first.type != second.type:
        first, second = normalization.format_keys(first), normalization.format_keys(second)
    differs = pc.coalesce(pc.not_equal(first, second), pc.xor(first.is_null(), second.is_null()))
    return normalization.to_mask(differs)


@contextlib.contextmanager
def _prefix_errors(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
