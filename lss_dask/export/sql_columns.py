"""SQL that reads a raw column as the encoder does, whatever its type in the database."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from lss_dask.data.columns.cells import FALSE, TRUE
from lss_dask.errors import InputError
from lss_dask.export.dialects import SqlDialect, chained
from lss_dask.export.expression import Dot, Level, Number, Truth, unused_name
from lss_dask.export.spellings import TypedSpelling

Writing = Callable[[list[str]], str]
_NAN_TEXTS = ("nan", "-nan", "NaN")


def case(branches: Iterable[tuple[str, str]], otherwise: str = "NULL", subject: str = "") -> str:
    whens = [f"WHEN {condition} THEN {value}" for condition, value in branches]
    if not whens:
        return otherwise
    last = [] if otherwise == "NULL" else [f"ELSE {otherwise}"]
    return " ".join(["CASE", *[subject] * bool(subject), *whens, *last, "END"])


def _completed_times(name: str, typed: TypedSpelling, is_typed: str) -> list[tuple[str, str]]:
    """Branches that give the date or time `name` as many digits as the keys have."""
    if not typed.zero_time:
        return []
    marks = "'T', ' '" if " " in typed.zero_time else "' ', 'T'"
    texts = {f"length({name}) >= {typed.shortest_time}": f"replace({name}, {marks})"}
    if "-" not in typed.zero_time:  # Spark may put today's date before a time
        texts = {f"{is_typed} AND {name} LIKE '____-__-__ %'": f"substr({name}, 12)"} | texts
    return [
        (condition, f"({text} || substr('{typed.zero_time}', length({text}) + 1))")
        for condition, text in texts.items()
    ]


def _chain_of_tables(steps: Sequence[tuple[str, str]], result: str) -> str:
    """The steps as a WITH chain of one-row tables. LIMIT stops the database inlining them."""
    (last, text), *rest = steps
    tables = [f"{last} AS (SELECT {text} AS {last})"]
    for name, text in rest:
        tables.append(f"{name} AS (SELECT *, {text} AS {name} FROM {last} LIMIT 1)")
        last = name
    return f"(WITH {', '.join(tables)} SELECT {result} FROM {last} LIMIT 1)"


class ColumnReader:
    """Each method gives an expression that needs no parentheses around it."""

    def __init__(self, dialect: SqlDialect, names: Sequence[str]) -> None:
        dialect.check_apart(names)
        self.dialect = dialect
        self.needing_text: dict[str, None] = {}  # the columns whose levels another type would lose
        prefix = unused_name("v_", names)
        self._variables = (f"{prefix}{k}" for k in count(1))

    def new_name(self) -> str:
        """A name that no column has."""
        return next(self._variables)

    def let(self, value: str, body: Callable[[str], str]) -> str:
        """`body` of a name for `value`, which is then written and computed once."""
        return self.let_in_turn([lambda _: value], lambda names: body(names[0]))

    def let_in_turn(self, values: Sequence[Writing], body: Writing) -> str:
        """Each of `values`, and then `body`, is written from the names of the values before it."""
        is_long = len(values) > self.dialect.most_nested
        if is_long and self.dialect.array:
            return self._chain_of_lists(values, body)
        names: list[str] = []
        steps = []
        for value in values:
            text = value(names)
            is_kept = text.isidentifier() or not self._can_bind(text)
            names.append(text if is_kept else self.new_name())
            steps += [(names[-1], text)] * (names[-1] != text)
        result = body(names)
        if is_long and steps:
            return _chain_of_tables(steps, result)
        for name, text in reversed(steps):
            result = self.dialect.let.format(result, name, text)
        return result

    def _chain_of_lists(self, values: Sequence[Writing], body: Writing) -> str:
        """`let_in_turn` without nesting. Each step appends its value to one list."""
        each, array, element = self.dialect.each, self.dialect.array, self.dialect.element
        assert array and element
        name = self.new_name()
        names = [element.format(name, k + 1) for k in range(len(values))]
        chain = array.format(array.format(values[0]([])))
        for k, value in enumerate(values[1:], 1):
            chain = each.format(f"array_append({name}, {value(names[:k])})", name, chain)
        return element.format(each.format(body(names), name, chain), 1)

    def let_all(self, values: Sequence[str], body: Writing) -> str:
        array, element = self.dialect.array, self.dialect.element
        if not all(map(self._can_bind, values)):
            return body(list(values))
        if array and element:
            return self.let(
                array.format(",\n".join(values)),
                lambda name: body([element.format(name, k + 1) for k in range(len(values))]),
            )
        names = [self.new_name() for _ in values]
        named = [f"{value} AS {name}" for value, name in zip(values[:-1], names, strict=False)]
        return self.dialect.let.format(body(names), names[-1], ",\n".join([*named, values[-1]]))

    def _can_bind(self, text: str) -> bool:
        return self.dialect.lets_subqueries or "(SELECT " not in text

    def can_hold(self, text: str) -> bool:
        return not (self.dialect.is_strict and "\0" in text)

    def number(self, node: Number, column: str | None = None) -> str:
        dialect = self.dialect
        column = column or dialect.identifier(node.name)
        value, fill = dialect.as_double.format(column), dialect.number(node.fill)
        branches = [(f"abs({value}) < {dialect.infinity}", value)]
        if node.codes:  # a column of floats holds a code rounded
            with np.errstate(over="ignore"):
                codes = dict.fromkeys([*node.codes, *np.array(node.codes, np.float32).tolist()])
            branches.insert(0, (f"{value} IN ({', '.join(map(dialect.number, codes))})", fill))
        if not math.isnan(node.fill) or (dialect.is_strict and node.words):
            text = f"trim({dialect.as_text.format(column)})"
            is_missing = f"{column} IS NULL OR {self.among(text, [*node.words, *_NAN_TEXTS])}"
            branches.insert(0 if dialect.is_strict else len(branches), (is_missing, fill))
        return case(branches)

    def truth(self, node: Truth) -> str:
        number = self.dialect.number

        def value(text: str) -> str:
            return case(
                [
                    (self.among(text, [*node.words, *_NAN_TEXTS]), number(node.fill)),
                    (self.among(f"lower({text})", [*TRUE, "1.00"]), number(1)),
                    (self.among(f"lower({text})", [*FALSE, "0.00"]), number(0)),
                ]
            )

        return self.let(f"coalesce({self.trimmed(node.name)}, '')", value)

    def dot(self, node: Dot) -> str:
        dialect = self.dialect
        if node.names is not None:
            return self._weighted(node, list(map(dialect.identifier, node.names)))
        if dialect.element is None:
            raise InputError(f"column {node.name!r} holds lists, and {dialect.name} has none")
        column, width = dialect.identifier(node.name), len(node.weights)
        value = self._weighted(node, [dialect.element.format(column, k + 1) for k in range(width)])
        return case([(f"{column} IS NULL OR {dialect.length.format(column)} = {width}", value)])

    def _weighted(self, node: Dot, elements: Sequence[str]) -> str:
        terms = [
            f"{self.dialect.number(weight)} * {self.number(Number(node.name, fill), element)}"
            for weight, fill, element in zip(node.weights, node.fills, elements, strict=True)
        ]
        return chained(terms, "\n+ ")

    def level(self, node: Level, element: str | None = None) -> str:
        """Of the node's column, or of the `element` of its lists that has this name."""
        if node.typed.needs_text:
            self.needing_text[node.name] = None
        dialect, node = self.dialect, replace(node, name=element or node.name)
        column, text = dialect.identifier(node.name), self.trimmed(node.name)
        if dialect.normalize and not node.is_ascii:
            text = dialect.normalize.format(text)
        is_float, typed = dialect.is_float.format(column), node.typed
        is_typed = f"NOT {dialect.is_text.format(column)}"
        if node.has_numbers:
            numbers = [(is_float, self._float_text(node))]
            if dialect.is_decimal and not typed.needs_text:
                has_point = f"{dialect.is_decimal.format(column)} AND {text} LIKE '%.%'"
                numbers.append((has_point, f"regexp_replace({text}, '[.]?0+$', '')"))
            text = case(numbers, text)
        may_be_nan = node.tells_missing and not (node.has_numbers or "nan" in node.respellings)
        targets: dict[str, list[str]] = {}
        for word, level in node.respellings.items():
            targets.setdefault(level, []).append(word)

        def respelled(name: str) -> str:
            branches = [(self.among(name, v), dialect.literal(k)) for k, v in targets.items()]
            branches += [
                (f"{is_typed} AND {name} = {dialect.literal(printed)}", dialect.literal(level))
                for printed, level in typed.levels.items()
            ]
            if may_be_nan:
                branches.append((f"{is_float} AND {self.among(name, _NAN_TEXTS)}", "''"))
            if not (dialect.has_booleans or node.has_numbers):
                stored = {"true": 1, "false": 0}
                branches += [
                    (f"{name} = '{stored[k]}' AND typeof({column}) = 'integer'", f"'{k}'")
                    for k in stored
                    if k in targets
                ]
            for zeros in (1, 2) if node.has_numbers else ():
                condition = self._is_whole(name, zeros)
                if zeros > node.zeros:
                    if dialect.is_decimal is None:
                        continue
                    condition = f"{dialect.is_decimal.format(column)} AND {condition}"
                branches.append((condition, f"substr({name}, 1, length({name}) - {zeros + 1})"))
            return case([*branches, *_completed_times(name, typed, is_typed)], name)

        if targets or node.has_numbers or may_be_nan or typed.zero_time or typed.levels:
            text = self.let(text, respelled)
        return f"coalesce({text}, '')"

    def trimmed(self, name: str) -> str:
        return self.dialect.trim.format(self.dialect.as_text.format(self.dialect.identifier(name)))

    def _float_text(self, node: Level) -> str:
        dialect = self.dialect
        column = dialect.identifier(node.name)
        text = dialect.as_text.format(column)

        def level(value: str) -> str:
            whole = f"CAST({value} AS BIGINT)"
            digits = case([(f"{value} = {whole}", dialect.as_text.format(whole))], text)
            odd = [(f"{value} = {dialect.number(float(k))}", f"'{k}'") for k in node.floats]
            small = f"abs({value}) < {dialect.number(2.0**62)}"
            return case([*odd, (small, digits), (f"abs({value}) <= {dialect.infinity}", text)])

        # By way of its text, a float32 is the double that its level names. SQLite has none.
        source = f"({text})" if dialect.matches else column
        return self.let(dialect.as_double.format(source), level)

    def _is_whole(self, text: str, zeros: int) -> str:
        """Whether the text is digits, a point and so many zeros."""
        end = "0" * zeros
        if self.dialect.matches:
            return self.dialect.matches.format(text, f"-?[0-9]+[.]{end}")
        digits = f"substr({text}, 1 + ({text} GLOB '-*'))"
        return f"{digits} GLOB '[0-9]*' AND ltrim({digits}, '0123456789') = '.{end}'"

    def among(self, text: str, words: Iterable[str]) -> str:
        literals = map(self.dialect.literal, filter(self.can_hold, dict.fromkeys(words)))
        return self.dialect.among.format(text, ", ".join(literals))
