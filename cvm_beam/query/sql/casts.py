"""The pass over an expression's tree that inserts casts, since CSV has no types."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow.compute as pc

from cvm_beam.io.errors import Ambiguity
from cvm_beam.query.sql import guards, rows
from cvm_beam.query.sql.parser import Node
from cvm_beam.query.sql.rows import INSTANT, NULL, RowError, RowGroup, Term, create_literal

_FAMILIES = ("time", "clock", "interval", "number", "boolean", "list")  # In order of precedence.
_BOOLEAN_WORD = r"(?i)true|t|yes|y|1|false|f|no|n|0"
# LIKE, GLOB and the functions whose result depends on spelling. Hash functions are not among them,
# so that a sample by hash takes every spelling of an id.
_TEXT_FUNCTION = (
    r"!?~~[~*]?|\^@|(not_)?i?like_escape|regexp_\w+|(str|string)_(split\w*|to_array)|split(_part)?"
    r"|(starts|ends)_?with|prefix|suffix|contains|instr|strpos|position|replace|translate|reverse"
    r"|(left|right|substring|length)(_grapheme)?|substr|len|strlen|(char|character|bit)_length"
    r"|array_(extract|slice)|[lr]?trim|[lr]pad|lower|upper|[lu]case|ascii|unicode|ord|strip_accents"
    r"|(try_)?strptime|(damerau_)?levenshtein|editdist3|hamming|mismatches|jaccard|jaro_\w+|locate"
)
_CONCATENATIONS = ("||", "concat", "concat_ws")
# These bind to text, but give another result for a list or for a number.
_TEXT_OR_LIST = "len|length|contains|(array|list)_(extract|slice|element)"
_TEXT_OR_NUMBER = "row|(struct|list|array)_(pack|value|constructor)|(to_)?(hex|bin(ary)?)"
_MAX_CAST_COMBINATIONS = 256
_ANY_TIME = NULL.cast(INSTANT)  # Cells are parsed as times only if the call binds with this.
# Arrow compares a batch in less time than DuckDB takes to start a query.
_ARROW_FUNCTIONS = {"=": "equal", "!=": "not_equal", "<": "less", "<=": "less_equal"}
_ARROW_FUNCTIONS |= {">": "greater", ">=": "greater_equal", "and": "and_kleene", "or": "or_kleene"}


@dataclass(frozen=True)
class CastPass:
    """Compiles a tree to SQL for one group of rows. It has a method for each kind of node.

    Attributes:
        is_lazy: Evaluate the operands of AND, OR, CASE and coalesce one at a time, and ignore the
            error of one that does not determine the result. It is for rows that failed without.
        in_condition: Unlike a defined column, a condition cannot become an id.
        as_written: Cells keep their spelling, as inside a text function.
    """

    group: RowGroup
    is_lazy: bool = False
    in_condition: bool = False
    as_written: bool = False

    def compile(self, node: Node) -> Term:
        as_written = self.as_written and node.kind != "compare"
        if node.kind == "call" and node.name not in _CONCATENATIONS:  # These build ids and keys.
            as_written = bool(re.fullmatch(_TEXT_FUNCTION, node.name))
        term: Term = getattr(replace(self, as_written=as_written), f"_compile_{node.kind}")(node)
        return term

    def compile_condition(self, node: Node) -> Term:
        term = replace(self, in_condition=True).compile(node)
        term = self.group.cast_to_text(term) if term.is_cell and term.family == "number" else term
        if (term := self.group.cast_to_family(term, "boolean")).family not in ("boolean", "null"):
            raise self.group.create_error(f"the condition has type {term.type}, not BOOLEAN")
        return term

    def compile_value(self, node: Node) -> Term:
        """The result has a type that a stored id, key or time may have."""
        group, term = self.group, self.compile(node)
        if term.type.startswith(("DECIMAL", "HUGEINT")):  # The width must not affect an id.
            is_integer = group.is_true(f"TRY_CAST({term.sql} AS BIGINT) = {term.sql}")
            return term.cast("BIGINT") if is_integer else group.cast_to_text(term)
        if re.match("number|boolean|time|clock|list|blob|null|struct|map|tuple", term.family):
            return term
        return group.cast_to_text(term) if term.family == "text" else term.cast("VARCHAR")

    def _bind(self, node: Node, terms: Sequence[Term]) -> Term:
        return self.group.bind(node.template.format(*(term.sql for term in terms)))

    def _compile_column(self, node: Node) -> Term:
        return self.group.get_cell(node.name, self.as_written)

    def _compile_parameter(self, node: Node) -> Term:
        return Term(node.name, self.group.parameters[node.name])

    def _compile_string(self, node: Node) -> Term:
        return create_literal(node.name)

    def _compile_defined(self, node: Node) -> Term:
        """Defined text is normalized as a stored column is."""
        group, term = self.group, replace(self, in_condition=False).compile(node.children[0])
        if term.family != "text" or term.name:
            return term
        texts = group.evaluate(group.cast_to_text(term))
        texts = group.batch.rules.normalize_column(texts, self.as_written)
        return group.add_input(texts)._replace(is_cell=True, name=node.name)

    def _compile_logic(self, node: Node) -> Term:
        group, terms, causes = self.group, [], []
        is_lazy = self.is_lazy and node.name != "not"
        for child in node.children:
            try:
                terms.append(term := self.compile_condition(child))
                if is_lazy and group.is_true(f"{term.sql} = {node.name == 'or'}"):
                    return term
            except RowError as error:
                causes.append(error.get_cause)
        if causes:
            raise RowError(causes[0])
        if node.name != "not" and all(term.sql in group.inputs for term in terms):
            combine = getattr(pc, _ARROW_FUNCTIONS[node.name])
            return group.add_input(functools.reduce(combine, map(group.evaluate, terms)))
        return Term(node.template.format(*(term.sql for term in terms)), "BOOLEAN")

    def _compile_compare(self, node: Node) -> Term:
        group, is_equality, sides = self.group, node.name[0] not in "<>", node.children
        if all(
            side[:2] == ("call", "row") and side.template == sides[0].template for side in sides
        ):
            fields = zip(*(side.children for side in sides), strict=True)
            records = zip(*(self._cast_compared(x, is_equality) for x in fields), strict=True)
            return self._bind(node, [self._bind(sides[0], record) for record in records])
        left, *_, right = terms = self._cast_compared(sides, is_equality)
        constant = (
            float(right.sql[1:-1]) if re.fullmatch(r"\(-?[\d.]+\)", right.sql) else right.literal
        )
        is_supported = (left.type, type(constant)) in (("VARCHAR", str), ("DOUBLE", float))
        if is_supported and node.name in _ARROW_FUNCTIONS and left.sql in group.inputs:
            compare = getattr(pc, _ARROW_FUNCTIONS[node.name])
            return group.add_input(compare(group.evaluate(left), constant))
        return self._bind(node, terms)

    def _cast_compared(self, nodes: Sequence[Node], is_equality: bool) -> list[Term]:
        group, terms = self.group, list(map(self.compile, nodes))
        is_text_cast = any(node[:2] == ("cast", "VARCHAR") for node in nodes)
        if is_equality and (is_text_cast or any(term.is_cell for term in terms)):
            normalize = group.batch.rules.normalize_literal
            terms = [create_literal(normalize(x.literal) or "") if x.literal else x for x in terms]
        family = self._choose_family(terms, is_equality, is_text_cast)
        if family == "number":
            terms = list(map(group.read_doubles, terms))
        try:
            terms = [group.cast_to_family(term, family) for term in terms]
        except RowError:
            # Two dates such as 3/4/2026 are equal or not, whichever number is the month.
            if not is_equality or any(x.family != "text" or x.literal for x in terms):
                raise
        is_zoned = group.batch.rules.timezone and any(term.type == INSTANT for term in terms)
        if is_zoned and not group.parameters:  # DuckDB would resolve a DST gap or overlap silently.
            return [group.cast_to_instant(x) if x.type == "TIMESTAMP" else x for x in terms]
        return terms

    def _choose_family(
        self, terms: Sequence[Term], is_equality: bool, is_text_cast: bool = False
    ) -> str | None:
        """Returns the family to cast compared terms to, or None to leave that to DuckDB."""
        group, terms = self.group, [term for term in terms if term.family != "null"]
        literals = [term.literal for term in terms if term.literal is not None]
        operands = [term for term in terms if term.literal is None]
        typed = {term.family for term in operands} & {"number", "boolean"}
        if is_equality and "" in literals:
            return "text"
        if declared := _get_declared_families(terms):
            return _get_first_family(declared | typed)
        if is_text_cast or not any(term.is_cell for term in operands):
            return min(typed, default="text")
        if any(re.match(r"\d{4}-\d\d-\d\d($|[T ]\d)", text) for text in literals):
            return "time"
        first = "" if is_equality or not literals else literals[0]
        if re.match(r"\d{1,2}/\d{1,2}/\d{2,4}\b", first):
            raise group.create_error(f"{first!r} would be compared as text; write it as YYYY-MM-DD")
        if not is_equality and any(group.infer_family(x, "label") == "label" for x in terms):
            raise group.create_error("a time would be compared as text; read it with strptime")
        if re.fullmatch(r"\d{4}(-\d\d)?", first):  # A year, or a month, which may bound an epoch.
            family = group.infer_family(operands[0], "time", "number")
            if family == "time" or (family == "number" and "-" in first):
                return "time"
        is_boolean = literals and all(re.fullmatch(_BOOLEAN_WORD, text) for text in literals)
        booleans = ["boolean", *["flag"] * (set(literals) <= {"true", "false"})]
        if is_boolean and all(group.infer_family(x, *booleans) in booleans for x in operands):
            return "boolean"
        # Only the text itself can show the type. Equality of text needs no number, since 7.0 is 7.
        candidates = ["number", "boolean", "time", "interval", "amount" * (not is_equality)]
        if is_equality and not typed:
            candidates = ["interval"] if literals else ["code", *candidates]
        families = set()
        for term in sorted(terms, key=lambda term: term.literal is None):
            if (family := group.infer_family(term, *candidates)) in ("text", "code", "blob"):
                return "text"
            # The cast of an amount fails, which is better than ordering 1,200 as text.
            families |= {"number" if family == "amount" else family} - {"null"}
        if len(families) <= 1 or families in ({"number", "boolean"}, {"number", "time"}):
            return _get_first_family(families) or "text"
        if is_equality:
            return "text"
        raise group.create_error(f"cannot compare {' with '.join(sorted(families))}; cast one side")

    def _compile_case(self, node: Node) -> Term:
        """The children are a test and a result for each branch, and then the default."""
        tests, results = node.children[:-1:2], (*node.children[1::2], node.children[-1])
        if self.is_lazy:
            is_taken = (self.group.is_true(self.compile_condition(test).sql) for test in tests)
            return self.compile(next(itertools.compress(results, is_taken), results[-1]))
        *terms, default = branches = self._compile_branches(results)
        pairs = zip(map(self.compile_condition, tests), terms, strict=True)
        return _merge_branches(self._bind(node, [*itertools.chain(*pairs), default]), branches)

    def _compile_coalesce(self, node: Node) -> Term:
        if self.is_lazy:
            terms = map(self.compile, node.children)
            return next((x for x in terms if self.group.is_true(f"{x.sql} IS NOT NULL")), NULL)
        branches = self._compile_branches(node.children)
        return _merge_branches(self._bind(node, branches), branches)

    def _compile_branches(self, nodes: Sequence[Node]) -> list[Term]:
        """Branches whose types differ become text, which can be cast again where it is used."""
        group, terms = self.group, list(map(self.compile, nodes))
        family = _get_first_family(declared := _get_declared_families(terms))
        code = "code" * (not self.in_condition)  # In an id, 007 must not become 7.
        for index, term in enumerate(terms):
            if family != "number" or group.infer_family(term, code, family) not in ("code", "text"):
                terms[index] = group.cast_to_family(term, family)
        families, types = {x.family for x in terms} - {"null"}, {x.type for x in terms}
        would_round = types & {"FLOAT", "DOUBLE"} and types & {"BIGINT", "UBIGINT", "HUGEINT"}
        if "text" in families or (not declared and (len(families) > 1 or would_round)):
            return list(map(group.cast_to_text, terms))
        return terms

    def _compile_cast(self, node: Node) -> Term:
        group, sql_type, term = self.group, node.name, self.compile(node.children[0])
        family, is_try = rows.get_family(sql_type), "TRY_CAST" in node.template
        try:
            if family == "time" and "infinity" not in (term.literal or ""):
                term = group.cast_to_family(term, "time")
            elif family == "clock" and group.infer_family(term, "time") == "time":
                term = group.cast_to_family(term, "time").cast("TIMESTAMP")
            elif family in ("list", "interval") and group.infer_family(term, family) == family:
                term = group.cast_to_family(term, family)
            elif family == "number" and term.family == "text" and term.literal is None:
                text = group.cast_to_text(term).sql
                words = "WHEN 'true' THEN '1' WHEN 'false' THEN '0' WHEN 'nan' THEN NULL"
                term = Term(f"CASE lower({text}) {words} ELSE {text} END", "VARCHAR")
            elif sql_type == "VARCHAR" and term.is_cell and term.family == "number":
                term = group.cast_to_text(term)
        except RowError as error:
            term = self._ignore_error(error, is_try)
        if sql_type == "INTEGER" and not is_try:  # People write int for any integer.
            return Term(term.sql, term.type).cast("BIGINT")
        return Term(node.template.format(term.sql), sql_type)

    def _ignore_error(self, error: RowError, is_try: bool = True) -> Term:
        """An ambiguity concerns the whole file, and with no rows the error is the query's own."""
        if not is_try or not len(self.group.rows) or isinstance(error.get_cause(0), Ambiguity):
            raise RowError(error.get_cause)
        return NULL

    def _compile_call(self, node: Node) -> Term:
        group, name, timezone = self.group, node.name, self.group.batch.rules.timezone
        if re.fullmatch(r"\(-?\d{1,9}\)", node.template):  # A long list need not bind each one.
            return Term(node.template, "INTEGER")
        guards.check_function(node)
        if any(child.kind == "lambda" for child in node.children):
            return self._compile_lambda_call(node)
        try:
            terms = list(map(self.compile, node.children))
        except RowError as error:
            return self._ignore_error(error, name == "try")
        if name in ("greatest", "least"):
            family = self._choose_family(terms, is_equality=False)
            if family == "number" and any(group.infer_family(x, "code") == "code" for x in terms):
                # As a number, 007 would become another id.
                family = "text" if group.choose_alternative(NULL, "double", "text") else family
            terms = [group.cast_to_family(term, family) for term in terms]
            return _merge_branches(self._bind(node, terms), terms)
        if name in _CONCATENATIONS:  # A stored 7.0 is 7, as it is in CSV.
            terms = [
                group.cast_to_text(x) if x.is_cell and x.family == "number" else x for x in terms
            ]
        match name, terms:
            case "array_extract" | "struct_extract", [Term(family="text"), Term(literal=str())]:
                node = node._replace(template="json_extract_string({}, {})")  # A record, as JSON.
            case _, [Term(family="text", is_cell=True), *_] if re.fullmatch(_TEXT_OR_LIST, name):
                terms[0] = self._cast_if_list(terms[0])
            case _ if re.fullmatch(_TEXT_OR_NUMBER, name):
                terms = list(map(self._cast_if_number, terms))
            case "timezone", [zone, Term(type=rows.INSTANT) as time] if _is_epoch(node.children[1]):
                terms = [zone, group.bind(f"timezone('UTC', {time.sql})")]  # As DuckDB gives it.
        result = self._resolve_call(node, terms)
        if _is_epoch(node) and result.family == "time" and timezone not in (None, "UTC"):
            # DuckDB gives the time in UTC without an offset, which would be taken as local.
            return Term(f"timezone('UTC', {result.cast('TIMESTAMP').sql})", INSTANT)
        return result

    def _cast_if_list(self, term: Term) -> Term:
        group = self.group
        if not group.batch.may_hold_lists(term.name):
            return term
        template = group.match_patterns(term, rows.CASTS["list"])
        if template == rows.UNQUOTED_LIST and not group.choose_alternative(term, "text", "text[]"):
            return term
        return term if template == "text" else group.cast_to_family(term, "list")

    def _cast_if_number(self, term: Term) -> Term:
        group, is_text = self.group, term.is_cell and term.family == "text"
        is_number = is_text and group.infer_family(term, "code", "number") == "number"
        is_number = is_number and group.choose_alternative(term, "text", "double")
        return group.cast_to_family(term, "number") if is_number else term

    def _resolve_call(self, node: Node, arguments: list[Term]) -> Term:
        """Uses the first casts of `arguments` that bind. So `a - b` suits numbers and times."""
        if isinstance(result := self._bind_call(node, arguments), Term):
            return result
        group, error = self.group, result
        if "JSON path" in error:  # No cast can repair a constant.
            raise group.create_error(error)
        combinations = itertools.product(*map(self._list_casts, arguments))
        candidates = list(itertools.islice(combinations, _MAX_CAST_COMBINATIONS))
        candidates.sort(key=lambda terms: (_ANY_TIME in terms, len(set(terms) - set(arguments))))
        for terms in candidates:
            if isinstance(result := self._bind_call(node, terms), str):
                if NULL in terms and not result.startswith("No function matches"):
                    return NULL  # It fits several overloads.
                continue
            pairs = list(zip(arguments, terms, strict=True))
            if _ANY_TIME in terms:
                timed = [group.cast_to_family(x, "time") if y == _ANY_TIME else y for x, y in pairs]
                return self._resolve_call(node, timed)
            types = (cast.type for term, cast in pairs if term.family == "text")
            if node.name == "//" and any(x.startswith(("DOUBLE", "DECIMAL")) for x in types):
                # Text does not show that 3 is a double, so it would be truncated and 2.5 would not.
                raise group.create_error("// truncates only integers; write floor(a / b)")
            if NULL not in terms or group.uses_parameter(result):
                return result
            # A null cell does not show its type, so a null result must not claim one either.
            return result if group.is_true(f"{result.sql} IS NOT NULL") else NULL
        for term in arguments if node.name in ("+", "-", "*", "/", "//", "%") else ():
            group.cast_to_family(term, "number")  # Its error is more specific than the binder's.
        raise group.create_error(error)

    def _list_casts(self, term: Term) -> list[Term]:
        """Text may have the type that it shows, a typed cell may be text, and either a time."""
        if term.literal is not None or not (term.is_cell or term.family == "text"):
            return [term]
        group, times = self.group, [_ANY_TIME] * (term.family in ("text", "number"))
        if term.family != "text":
            return [group.cast_to_text(term), term, *times]
        family = "number" if group.uses_parameter(term) else group.infer_family(term, *_FAMILIES)
        return [NULL if family == "null" else group.cast_to_family(term, family), term, *times]

    def _bind_call(self, node: Node, terms: Sequence[Term]) -> Term | str:
        """Integers take whichever width binds, since in text they have none."""
        is_integer = [term.family == "number" and "INT" in term.type for term in terms]
        is_widened = node.name in ("+", "-", "*") and all(is_integer)
        are_times = any(term.family in ("time", "interval") for term in terms)
        errors = []
        for width in ["HUGEINT"] if is_widened else [None, "BIGINT", "INTEGER"]:
            pairs = zip(terms, is_integer, strict=True)
            sqls = [x.cast(width).sql if width and y else x.sql for x, y in pairs]
            if isinstance(result := self.group.try_bind(node.template.format(*sqls)), Term):
                sqls = guards.limit_arguments(
                    node.name, sqls, are_times, bool(self.group.parameters)
                )
                return result._replace(sql=node.template.format(*sqls))
            guards.check_function(node, str(result))
            errors.append(str(result))
        return errors[0]

    def _compile_lambda_call(self, node: Node) -> Term:
        group, name, (source, function, *others) = self.group, node.name, node.children
        if (items := group.cast_to_family(self.compile(source), "list")).family == "null":
            return NULL
        if items.family != "list" or function.kind != "lambda":
            raise group.create_error(f"{name}() takes a list and then a lambda")
        *names, _ = (child.name for child in function.children)
        types = [items.type.rpartition("[")[0]] * (1 + name.endswith("reduce")) + ["BIGINT"] * 2
        outer, inner = group.parameters, replace(self, is_lazy=False)
        group.parameters = outer | dict(zip(names, types, strict=False))
        try:
            compile_body = inner.compile_condition if name.endswith("filter") else inner.compile
            body = compile_body(function.children[-1]).sql
        finally:
            group.parameters = outer
        if guards.TOO_LARGE in body:  # The body's own limit applies to each item.
            items = items._replace(
                sql=guards.limit_size(items.sql, name, f"100 * len({items.sql})")
            )
        if name.endswith("reduce"):  # Each step may double what the last one built.
            body = guards.limit_size(body, name, f"strlen(CAST({names[0]} AS VARCHAR))")
        function_term = Term(f"lambda {', '.join(names)}: {body}", "")
        return self._bind(node, [items, function_term, *map(self.compile, others)])


def _get_declared_families(terms: Sequence[Term]) -> set[str]:
    """JSON and Avro give a number, boolean or bytes as text in one batch, and typed in the next."""
    typed = (x for x in terms if not (x.is_cell and x.family in ("number", "boolean", "blob")))
    return {term.family for term in typed} - {"text", "null"}


def _is_epoch(node: Node) -> bool:
    return len(node.children) == 1 and bool(
        re.fullmatch("epoch_ms|make_timestamp(_.s)?", node.name)
    )


def _get_first_family(families: set[str]) -> str | None:
    return next((family for family in _FAMILIES if family in families), None)


def _merge_branches(result: Term, branches: Sequence[Term]) -> Term:
    """Returns `result`, which is a cell if the value that it chooses is one."""
    is_cell = [x.is_cell for x in branches if x.literal is None and x.family != "null"]
    if all(term.family == "null" for term in branches):
        return NULL
    return result._replace(is_cell=any(is_cell) and (result.family == "text" or all(is_cell)))
