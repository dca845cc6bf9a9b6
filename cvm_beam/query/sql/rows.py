"""The inputs of an expression for a group of rows: cells, and text cast to the type that it has.

`7` is an integer and `7.5` is not. If the rows differ in that, or in whether they fail,
`MixedRowsError` makes the caller split the group, so no row's result depends on other rows.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvm_beam.io import normalization, spellings
from cvm_beam.io.errors import Ambiguity, InputError, quote_value
from cvm_beam.io.fields import NESTED_MARK, TimeReader
from cvm_beam.io.timestamps import parse_times
from cvm_beam.io.timezones import DAY, find_zone
from cvm_beam.query.sql import connection, guards
from cvm_beam.query.sql.connection import SqlError

INSTANT = "TIMESTAMP WITH TIME ZONE"
_FAMILY_BY_TYPE = {
    r'"?NULL"?': "null",
    r".*\]": "list",
    "VARCHAR|JSON": "text",
    r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL.*": "number",
    "DATE|TIMESTAMP.*": "time",
    "TIME": "clock",
}

# The patterns by which text shows its type. In each mapping, the first match applies.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_CLOCK = r"\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?"
_UNITS = r"(-?\d+ (year|month|mon|week|day|hour|minute|second)s?,? ?)"
_LIST = r"^\[\s*({0})\s*(,\s*({0})\s*)*\]$"
_QUOTED = r'"([^"\\]|\\.)*"' + r"|'([^'\\]|\\.)*'"
_WITHOUT_NONE = r"regexp_replace({}, '(\[|, )None\b', '\1NULL', 'g')"  # pandas writes None.
UNQUOTED_LIST = "CAST({} AS VARCHAR[])"
_FAMILIES = {
    "code": r"(?i)^(0\d+|\d+e\d+|\d{39,})$",  # As a number, it would become another id.
    "number": r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$",
    "boolean": "(?i)^(true|false)$",
    "flag": "^[tf]$",  # PostgreSQL's booleans.
    "time": r"(?i)^\d{4}[-/.]\d\d?[-/.]\d\d?([T ]\d.*)?$|^\d\d?[-.]\d\d?[-.]\d{4}( .*)?$"
    r"|^\d{8}T\d{4}|^\d{1,2}/\d{1,2}/\d{2,4}\b"
    rf"|^\[?(\w+,? )?(\d\d?[-/ ]{_MONTH}[-/ ,]+|{_MONTH} +\d\d?,? ([\d:]+ )?)\d{{4}}",
    "interval": rf"^({_UNITS}+([-+]?{_CLOCK})?|-?{_CLOCK})$",
    "amount": r"^[-+]?([$€£] ?-?\d[\d.,' ]*|\d[\d.,' ]*[$€£%]|\d+,\d+"
    r"|\d{1,3}([,' ]\d{3})+(\.\d+)?|\d{1,3}([. ]\d{3})+,\d+)$",
    "list": r"(?s)^\[.*\]$",
    # A month or a time of day whose text does not sort in the order of time.
    "label": rf"(?i)^({_MONTH}[-/ ](19|20)\d\d|\d\d?/\d{{4}}|\d\d?(:\d\d){{0,2}} ?[ap]m)$",
}
_DOUBLE_OR_DECIMAL = "CAST({0} AS DOUBLE)"
CASTS = {  # For each family, the SQL that casts the text that matches a pattern.
    "number": {
        "CAST({} AS BIGINT)": r"^[-+]?\d{1,18}(\.0*)?$",
        "CAST({} AS HUGEINT)": r"^[-+]?\d{1,38}(\.0*)?$",
        # No double is written with a trailing zero, or with this many digits.
        "CAST({} AS DECIMAL(38,6))": r"^[-+]?(\d{1,32}\.\d{0,5}0|\d{16,32}\.\d{1,6})$",
        _DOUBLE_OR_DECIMAL: r"^[-+]?\d{0,12}\.\d{1,6}$",
        "CAST({} AS DOUBLE)": _FAMILIES["number"],
        "CAST({}::BOOLEAN AS INTEGER)": _FAMILIES["boolean"],
        "NULL": "(?i)^[-+]?nan$",
    },
    # Python writes "1 day, 2:00:00", and pandas "-1 days +23:59:50".
    "interval": {"CAST(translate({}, ',+', '') AS INTERVAL)": _FAMILIES["interval"]},
    "list": {  # As JSON, Python or DuckDB writes one.
        "[]": r"^\[\s*\]$",
        f"{_WITHOUT_NONE}::BIGINT[]": _LIST.format(r"-?\d{1,18}|null|NULL|None"),
        f"{_WITHOUT_NONE}::DOUBLE[]": _LIST.format(r"-?\d+(\.\d+)?(e[-+]?\d+)?|null|NULL|None"),
        "{}::JSON::VARCHAR[]": _LIST.format(r'"([^"\\]|\\.)*"|null|true|false|[-+\d.eE]+'),
        "{}::JSON::JSON[]": r'(?s)^\[(\s*\[|.*\{\s*["}]).*\]$',
        f"{_WITHOUT_NONE}::VARCHAR[]": _LIST.format(f"{_QUOTED}|None"),
        UNQUOTED_LIST: _LIST.format(rf"""{_QUOTED}|[^\[\],'"]+"""),
    },
    "time": {  # A date stays a date, and a time without an offset stays local.
        "CAST({text} AS DATE)": r"^\d{4}-\d\d-\d\d$",
        "CAST({text} AS TIMESTAMP)": r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?$",
        # An offset, or an epoch. Integers of other lengths spell a date.
        "{instant}": r"(?i):\d\d([.,]\d+)? ?([ap]m )?(z\b|utc|gmt|[-+]\d)|t\d+(z|[-+]\d+)$"
        r"|^-?(\d+\.\d+|\d{1,7}|\d{9,11}|\d{13}|\d{15,})$",
        "CAST({instant} AS TIMESTAMP)": r"(?i):|\dt\d|^\d{12,14}$|[ap]m$",
        "CAST({instant} AS DATE)": "",
    },
}
_DEFAULT_TYPES = {"number": "DOUBLE", "time": INSTANT, "list": "VARCHAR[]", "clock": "TIME"}
_MAX_EXPLAINED_ROWS = 100  # DuckDB reports one row's error at a time, in a millisecond.
_MAX_UNCAUGHT_ERRORS = 200  # Each takes several queries to find.
_LAST_CHECKED_DAY = 36_500  # Days since 1970. Later times are placeholders.


class Term(NamedTuple):
    """A compiled operand.

    Attributes:
        literal: Its text, if it is a quoted constant.
        is_cell: Whether its values are stored ones, whose type may differ between formats.
        name: The stored or defined column, if it is one.
    """

    sql: str
    type: str
    literal: str | None = None
    is_cell: bool = False
    name: str = ""

    @property
    def family(self) -> str:
        return get_family(self.type)

    def cast(self, sql_type: str) -> Term:
        return Term(f"CAST({self.sql} AS {sql_type})", sql_type, is_cell=self.is_cell)


NULL = Term("NULL", '"NULL"')


def create_literal(text: str) -> Term:
    return Term(connection.quote_text(text), "VARCHAR", text)


@functools.cache
def get_family(sql_type: str) -> str:
    families = (x for key, x in _FAMILY_BY_TYPE.items() if re.fullmatch(key, sql_type))
    return next(families, sql_type.lower())


class MixedRowsError(Exception):
    """The rows for which the mask in `args` is true need other SQL than the rest."""


class RowError(Exception):
    """Every row of the group fails. `get_cause` takes a row's index in the group."""

    def __init__(self, get_cause: Callable[[int], str]) -> None:
        self.get_cause = get_cause


def require_uniform(mask: pa.Array) -> bool:
    """Returns the value that `mask` has in every row. A null is false."""
    if 0 < mask.true_count < len(mask):
        raise MixedRowsError(normalization.to_mask(mask))
    return bool(mask.true_count)


class CellRules(NamedTuple):
    """The fields of a query that determine how a cell is read."""

    nulls: tuple[str, ...] = ()
    not_null: tuple[str, ...] = ()
    timezone: str | None = None
    dst: str | None = None

    def normalize_column(self, column: pa.Array, as_written: bool = False) -> pa.Array:
        """Text takes the canonical form of ids. A typed column keeps its type and gains nulls."""
        column = normalization.to_plain(column)
        data_type, types = column.type, pa.types
        if types.is_nested(data_type) and not types.is_union(data_type):
            return column
        if data_type == pa.string() and not (self.nulls or pc.ascii_is_decimal(column).false_count):
            return column  # Digits are canonical already, and this test is faster.
        is_decimal = types.is_decimal(data_type) and not types.is_decimal256(data_type)
        is_typed = (types.is_primitive(data_type) or is_decimal) and not types.is_null(data_type)
        if not is_typed or any(re.search(r"(?i)\d|true|false|Infinity", x) for x in self.nulls):
            # A timestamp keeps its spelling, on which strptime and split_part depend.
            texts = normalization.normalize_text(column, self.nulls, self.not_null, False)
            if as_written and data_type in normalization.TEXT_TYPES and not texts.equals(column):
                column = normalization.trim_text(column)
            elif not is_typed and data_type not in (pa.binary(), pa.large_binary()):
                return texts
            column = pc.if_else(texts.is_valid(), column, None)
        if types.is_floating(data_type):
            column = column.cast(pa.float32()) if data_type == pa.float16() else column
            return pc.if_else(pc.is_nan(column), None, column)
        if types.is_timestamp(data_type):
            return column.cast(pa.timestamp("us", data_type.tz), safe=False)
        return column.cast(pa.time64("us"), safe=False) if types.is_time(data_type) else column

    @functools.lru_cache(maxsize=4096)  # noqa: B019
    def normalize_literal(self, text: str) -> str | None:
        return self.normalize_column(pa.array([text]))[0].as_py()


class Batch:
    """`read_times` remembers what earlier batches showed, such as the order of day and month."""

    def __init__(
        self, stored: Mapping[str, pa.Array], rules: CellRules, read_times: TimeReader | None = None
    ) -> None:
        self.stored, self.rules, self.uncaught_rows = stored, rules, set[int]()
        # No closure refers to `self`, so that a batch is freed without the garbage collector.
        parse = read_times or (lambda _, cells: parse_times(cells, rules.timezone, None, rules.dst))
        get_cells = functools.cache(lambda name, *x: rules.normalize_column(stored[name], *x))
        self.read_times, self.get_cells = parse, get_cells
        # All rows are parsed at once, since any of them may show the order of day and month.
        self.get_times = functools.cache(lambda name: parse(name, get_cells(name, False)))
        self.has_point_separators = functools.cache(
            lambda name: name in stored and spellings.has_point_separators(stored[name])
        )

    def may_hold_lists(self, name: str) -> bool:
        """A column has one type, so beside other words `[deleted]` and `[1]` are text."""
        if name not in self.stored or self.get_cells(name, False).type != pa.string():
            return True
        stored = normalization.to_text(normalization.to_plain(self.stored[name]))
        has_words = pc.starts_with(self.get_cells(name, False), "[").false_count
        return not has_words or bool(pc.starts_with(stored, NESTED_MARK + "[").true_count)


class RowGroup:
    """Some rows of a batch.

    Attributes:
        inputs: The arrays that SQL may name.
        parameters: The type of each parameter of the enclosing lambdas, by its name in SQL.
        ambiguity: Set if text was cast to one of two possible types: the cause for the rows in
            which `uses_alternative`, the other type, gives another result.
    """

    def __init__(self, batch: Batch, rows: np.ndarray, uses_alternative: bool = False) -> None:
        self.batch, self.rows, self.uses_alternative = batch, rows, uses_alternative
        self.inputs: dict[str, pa.Array] = {}
        self.parameters: dict[str, str] = {}
        self.ambiguity = ""
        self._cells: dict[tuple[str, bool], Term] = {}

    def get_cell(self, name: str, as_written: bool) -> Term:
        if (name, as_written) not in self._cells:
            term = self.add_input(self._select_rows(self.batch.get_cells(name, as_written)))
            self._cells[name, as_written] = term._replace(is_cell=True, name=name)
        return self._cells[name, as_written]

    def add_input(self, values: pa.Array) -> Term:
        if (timezone := self.batch.rules.timezone) and getattr(values.type, "tz", None):
            for bound in pc.min_max(values.view(pa.int64())).as_py().values():
                _check_zone_offset(timezone, (bound or 0) // DAY)
        self.inputs[name := f'"input {len(self.inputs)}"'] = values
        return Term(name, connection.get_sql_type(values.type))

    def _select_rows(self, values: pa.Array) -> pa.Array:
        return values if len(values) == len(self.rows) else values.take(self.rows)

    def uses_parameter(self, term: Term) -> bool:
        """Such a term has a value for each item of a list, so it cannot be evaluated alone."""
        return any(name in term.sql for name in self.parameters)

    def try_bind(self, sql: str) -> Term | SqlError:
        types = {name: connection.get_sql_type(x.type) for name, x in self.inputs.items()}
        inputs = tuple(item for item in (types | self.parameters).items() if item[0] in sql)
        sql_type = connection.bind_expression(sql, inputs)
        return Term(sql, sql_type) if isinstance(sql_type, str) else sql_type

    def bind(self, sql: str) -> Term:
        if isinstance(term := self.try_bind(sql), SqlError):
            raise self.create_error(str(term))
        return term

    def evaluate(self, term: Term) -> pa.Array:
        if term.sql in self.inputs:
            return self.inputs[term.sql]
        if not len(self.rows) or term.family == "null":
            return pa.nulls(len(self.rows), pa.string())
        inputs = {name[1:-1]: x for name, x in self.inputs.items() if name in term.sql}
        table = pa.table(inputs or {"unused": pa.nulls(len(self.rows), pa.bool_())})
        run_sql = functools.partial(connection.evaluate_sql, timezone=self.batch.rules.timezone)
        with contextlib.suppress(SqlError):
            return run_sql(table, term.sql)
        try:  # The record is null where the row fails, and its field where the value is null.
            records = run_sql(table, f"TRY(struct_pack(value := {term.sql}))")
            if not require_uniform(records.is_null()):
                return records.field(0)
        except SqlError as error:  # TRY does not catch every error, so bisect.
            require_uniform(pa.array(np.arange(len(table)) < len(table) // 2))
            self.batch.uncaught_rows.add(self.rows[0])
            if len(self.batch.uncaught_rows) > _MAX_UNCAUGHT_ERRORS:
                problem = f"fails for more than {_MAX_UNCAUGHT_ERRORS} rows of one batch"
                raise InputError(f"an expression {problem}: {error}") from None

        def explain_failure(row: int) -> str:
            message = "the expression fails"
            try:
                if row < _MAX_EXPLAINED_ROWS:
                    run_sql(table.slice(row, 1), term.sql)
            except SqlError as error:
                too_large = re.search(rf"\w+\(\) {guards.TOO_LARGE}", str(error))
                message = too_large[0] if too_large else str(error)[:200]
            return self.create_error(f"{message}; try(...) would make that null").get_cause(row)

        raise RowError(explain_failure)

    def is_true(self, sql: str) -> bool:
        """Evaluates a condition, which must be the same for all rows."""
        return require_uniform(self.evaluate(Term(sql, "BOOLEAN")).cast(pa.bool_()))

    def create_error(self, message: str) -> RowError:
        """Each row's cause lists its cells, and then has `message`."""
        cells = {term.name: term for term in self._cells.values() if len(self.rows)}.values()
        listing = lambda row: " and ".join(self._describe(term, row) for term in cells)  # noqa: E731
        return RowError(lambda row: f"for {listing(row)}: {message}" if cells else message)

    def _describe(self, term: Term, row: int) -> str:
        text = term.literal or _format_cells(self.evaluate(term).slice(row, 1))[0].as_py()
        return ("null" if text is None else quote_value(text)) + f" in {term.name!r}" * bool(
            term.name
        )

    def match_patterns(self, term: Term, patterns: Mapping[str, str]) -> str:
        """Returns the key of the first pattern that the text matches, "text" if none, or "null"."""
        keys, expressions = [*patterns, "text"], (*patterns.values(), "")
        if term.literal is not None:
            return keys[_find_pattern(term.literal, expressions)]
        if not len(texts := self.evaluate(term)) or require_uniform(texts.is_null()):
            return "null"
        for key in patterns.keys() & {"time", "{instant}"}:  # Arrow's cast is the faster test.
            if _try_cast(texts, pa.timestamp("us", "UTC")) is not None:
                return key
        # The first row selects the pattern, so that two passes over the rows are enough.
        index = _find_pattern.__wrapped__(texts[0].as_py(), expressions)
        is_match = pc.match_substring_regex(texts, expressions[index])
        if earlier := "|".join(f"(?:{pattern})" for pattern in expressions[:index]):
            is_match = pc.and_not(is_match, pc.match_substring_regex(texts, earlier))
        require_uniform(is_match)
        return keys[index]

    def infer_family(self, term: Term, *families: str) -> str:
        """Returns the term's family. For text, it is whichever of `families` the text matches."""
        if term.family != "text" or self.uses_parameter(term):
            return term.family
        patterns = {key: x for key, x in _FAMILIES.items() if key in families}
        return self.match_patterns(self.cast_to_text(term), patterns)

    def read_doubles(self, term: Term) -> Term:
        """A fast cast for comparisons, if every number is below 2**53 and so compares exactly."""
        if term.sql not in self.inputs or term.type not in ("VARCHAR", "BIGINT", "INTEGER"):
            return term
        self._check_separators(term)
        numbers = _try_cast(self.inputs[term.sql], pa.float64())
        is_exact = numbers is not None and not pc.less(pc.abs(numbers), 2.0**53).false_count
        return self.add_input(numbers) if is_exact else term

    def _check_separators(self, term: Term) -> None:
        if term in self._cells.values() and self.batch.has_point_separators(term.name):
            cause = Ambiguity(
                f"{term.name!r} has numbers such as 950 and 1.200, whose point may separate "
                f"thousands or decimals: write replace({term.name}, '.', '') or "
                f"cast({term.name} as double)"
            )
            raise RowError(lambda _: cause)

    def choose_alternative(self, term: Term, *sql_types: str) -> bool:
        """Records that `term` has two possible types. Returns whether to use the second."""
        casts = " or ".join(f"cast({term.name or '...'} as {each})" for each in sql_types)
        self.ambiguity = f"the result depends on the type of the text; choose one with {casts}"
        return self.uses_alternative

    def cast_to_family(self, term: Term, family: str | None) -> Term:
        """Casts text, or an epoch, to a type of `family`. DuckDB casts other types itself."""
        if (term.family, family) == ("boolean", "number"):
            return term.cast("INTEGER")
        if (term.family, family) == ("number", "time") and term.is_cell:
            return self.cast_to_instant(term)
        if family is None or "text" not in (term.family, family):
            return term
        term = self.cast_to_text(term)
        if family == "text":
            return term
        if family not in CASTS or self.uses_parameter(term):
            return Term(term.sql, term.type).cast(_DEFAULT_TYPES.get(family, family.upper()))
        if family == "number":
            self._check_separators(term)
        if family == "time" and re.fullmatch(r"\d{4}(-\d\d)?", term.literal or ""):
            term = create_literal(f"{term.literal}-01-01"[:10])
        if (template := self.match_patterns(term, CASTS[family])) == "text":
            advice = "; declare a null marker with --null (null=), or use try_cast"
            if family == "number" and self.infer_family(term, "amount") == "amount":
                advice = "; remove its separators and units with replace()"
            noun = family.replace("interval", "duration")
            problem = f"is not a {noun}{advice * (term.literal is None)}"
            raise RowError(lambda row: f"{self._describe(term, row)} {problem}")
        if template == _DOUBLE_OR_DECIMAL and term.literal is None:
            is_decimal = self.choose_alternative(term, "double", "decimal(18, 6)")
            template = "CAST({} AS DECIMAL(38,6))" if is_decimal else template
        # A constant is parsed in any case, so that an invalid one is refused before any row.
        is_parsed = "{instant}" in template or ("{text}" in template and not _is_iso(term.literal))
        instant = self.cast_to_instant(term) if is_parsed else NULL
        result = self.bind(template.format(term.sql, text=term.sql, instant=instant.sql))
        return result._replace(is_cell=term.is_cell and family == "number")

    def cast_to_text(self, term: Term) -> Term:
        """A typed value gets the text that it has as an id."""
        if term.type == "JSON":
            return term._replace(sql=f"({term.sql} ->> '$')", type="VARCHAR")
        if term.family in ("text", "null"):
            return term
        if term.type.startswith("DECIMAL") and not term.name:  # Its scale is that of a cast.
            zeros = r"'\.0+$|(\.\d*[1-9])0+$', '\1'"
            return Term(f"regexp_replace(CAST({term.sql} AS VARCHAR), {zeros})", "VARCHAR")
        if "INT" in term.type or self.uses_parameter(term):
            return term._replace(sql=f"CAST({term.sql} AS VARCHAR)", type="VARCHAR")
        texts = self.add_input(_format_cells(self.evaluate(term)))
        return term._replace(sql=texts.sql, type="VARCHAR")

    def cast_to_instant(self, term: Term) -> Term:
        """Parses by the rules for `--time`, which reject a local time that is ambiguous."""
        values = self.evaluate(term) if term.literal is None else pa.array([term.literal])
        if term in self._cells.values():
            instants, causes = self.batch.get_times(term.name)
            instants, rows = self._select_rows(instants), self.rows
        else:
            instants, causes = self.batch.read_times(term.name, values)
            rows = np.arange(len(values))
        if causes and require_uniform(pc.and_(np.isin(rows, list(causes)), values.is_valid())):
            prefix = f"in {term.name!r}, " * bool(term.name)
            found = [type(causes[row])(prefix + causes[row]) for row in rows.tolist()]
            raise RowError(lambda row: found[row if term.literal is None else 0])
        if term.literal is None:
            return self.add_input(instants)
        return Term(f"make_timestamptz({instants[0].value}::BIGINT)", INSTANT)


@functools.lru_cache(maxsize=1024)
def _find_pattern(text: str, patterns: tuple[str, ...]) -> int:
    return next(i for i, x in enumerate(patterns) if pc.match_substring_regex(text, x).as_py())


def _try_cast(values: pa.Array, data_type: pa.DataType) -> pa.Array | None:
    with contextlib.suppress(pa.ArrowInvalid):
        values[:256].cast(data_type)  # Arrow is slow to fail on a whole column.
        return values.cast(data_type)
    return None


def _is_iso(literal: str | None) -> bool:
    with contextlib.suppress(ValueError):
        return literal is None or bool(datetime.fromisoformat(literal))
    return False


def _format_cells(column: pa.Array) -> pa.Array:
    """Returns the text of each cell, which is its text as a key."""
    if pa.types.is_duration(column.type):  # As a key it is a number, in a unit that is not shown.
        durations = column.cast(pa.duration("us"), safe=False).to_pylist()
        return pa.array(map(normalization.format_value, durations), pa.string())
    is_binary = column.type in (pa.binary(), pa.large_binary())
    return normalization.normalize_text(column) if is_binary else normalization.format_keys(column)


@functools.lru_cache(maxsize=4096)
def _check_zone_offset(timezone: str, day: int) -> None:
    """DuckDB's rules are compiled in, so SQL and windows could give different local times."""
    if 0 < day < _LAST_CHECKED_DAY:
        instant = datetime.fromtimestamp(day * 86_400, find_zone(timezone))
        sql = f"SELECT timezone({connection.quote_text(timezone)}, to_timestamp({day * 86_400}))"
        if (local := connection.fetch_value(sql)) != instant.replace(tzinfo=None):
            raise InputError(
                f"the packages duckdb and tzdata have different rules for the time zone "
                f"{timezone}: {instant.isoformat()} is {local} in duckdb; upgrade both"
            )
