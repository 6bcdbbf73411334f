"""A formula's function calls. They have Python's syntax, and are read as data and never run."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice, pairwise
from math import e, inf, isfinite, pi
from typing import Any

import numpy as np

from lss_dask.data.formula.bands import Bands
from lss_dask.data.formula.dates import ISO_TIME, PARTS, seconds_of, zone_named
from lss_dask.data.formula.expression import FUNCTIONS, Expression, arity
from lss_dask.data.formula.signatures import SIGNATURES, checked_options, level_text
from lss_dask.errors import InputError

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_LOGIC = {ast.And: "minimum", ast.Or: "maximum"}
# R's operators as Python's words, which have their precedence: & binds less tightly than > does.
_FROM_R = {"&&?": " and ", r"\|\|?": " or ", "!(?!=)": " not "}
_EXACT = 2**53  # the whole numbers up to it are all doubles
_SYNONYMS = {"min": "minimum", "max": "maximum", "power": "**", "Q": "Q", "I": "I", "clip": "clip"}
_SYNONYMS |= {"pmin": "minimum", "pmax": "maximum", "ifelse": "where"}
_ELEMENTWISE = {name: name for name in (*FUNCTIONS, "where")} | _SYNONYMS
_CONSTANTS = {"np.pi": pi, "np.e": e}
_INFINITIES = ("inf", "Inf", "np.inf")
_DATE_PARTS = {name: name for name in PARTS} | {"dayofweek": "weekday"}
_MOST_NODES = 300
_ZERO = Expression("constant", value=0.0)


@dataclass(frozen=True)
class Call:
    """A factor as it is written: `function` of `expression`, or with "" the expression itself.

    `text` is the whole of it, and `subject` the expression's text.
    """

    text: str = field(compare=False)
    subject: str = field(compare=False)
    expression: Expression
    function: str = ""
    options: tuple[tuple[str, Any], ...] = ()

    @staticmethod
    def of_column(name: str) -> Call:
        return Call(name, name, Expression("number", value=name))

    @property
    def column(self) -> str | None:
        """The column, if the expression is no more than one."""
        return self.expression.value if self.expression.op == "number" else None

    @property
    def label(self) -> str:
        """What its features' names start with."""
        if self.expression.op == "cut":
            return self.subject
        return f"C({self.subject})" if self.function == "C" else self.text

    def option(self, name: str) -> Any:
        return dict(self.options).get(name)


@dataclass(frozen=True)
class CallReader:
    """Parses one call. `quoted` maps placeholder identifiers to the column names in backticks.

    `restore(code, kept)` puts the quoted parts back into code, but for the placeholders `kept`.
    """

    quoted: Mapping[str, str]
    restore: Callable[..., str]
    owner: str = "the formula"

    def __call__(self, masked: str) -> Call:
        meant = masked = masked.replace("^", "**")
        for pattern, word in _FROM_R.items():
            meant = re.sub(pattern, word, meant)
        node, written = (_parsed(self.restore(code, self.quoted)) for code in (meant, masked))
        shown = self.restore(masked)[:200]
        if node is None:
            advice = "a name with spaces or signs, or such as `class`, goes in backticks"
            if re.search("%(in|/|)%", masked):
                advice = "R's %%, %/% and %in% are written a % b, a // b and a in [1, 2]"
            elif re.search(r"^[^(]*[^<>=!]=[^=]|<>| (AND|OR|IN|NOT) ", masked):
                advice = "conditions are written as in Python: a == 1 and b != 2 or c in [3, 4]"
            raise InputError(f"cannot read {shown!r} in {self.owner}: {advice}")
        try:
            return self._call(node, written or node)
        except InputError as error:
            raise InputError(f"in {self.owner}'s {shown}: {error.message}") from None

    def _call(self, node: ast.expr, written: ast.expr) -> Call:
        """`written` has the operators as the user spelled them, which name the features."""
        function = _dotted(node.func) if isinstance(node, ast.Call) else None
        if isinstance(node, ast.Call) and function in SIGNATURES:
            if not node.args:
                raise InputError(f"{function}() needs a column")
            subject, options = node.args[0], self._options(function, node)
        else:
            subject, function, options = node, "", ()
        if len(list(islice(ast.walk(subject), _MOST_NODES + 1))) > _MOST_NODES:
            raise InputError("it is too long")
        expression = self._expression(subject)
        if any(node.op == "cut" for argument in expression.args for node in argument.nodes()) or (
            expression.op == "cut" and function not in ("", "C")
        ):
            raise InputError("cut() gives a category, and can stand only inside C()")
        if not expression.columns:
            raise InputError("it names no column")
        subject = written.args[0] if function and isinstance(written, ast.Call) else written
        inner = expression.value if expression.op == "number" else self._text(subject)
        if (function == "words" or "sep" in dict(options)) and expression.op != "number":
            raise InputError(f"{function}() can split only a column")
        function = "C" if expression.op == "cut" else function or ""
        return Call(self._text(written), inner, expression, function, options)

    def _text(self, node: ast.expr) -> str:
        return self.restore(ast.unparse(node))

    def _options(self, function: str, node: ast.Call) -> tuple[tuple[str, Any], ...]:
        given = _arguments(node, *SIGNATURES[function])[1]
        values = {k: _literal(value) for k, value in given.items() if k not in ("contrast", "by")}
        if "by" in given:
            values["by"] = self._group(given["by"])
        if "contrast" in given:
            values = _treatment(given["contrast"]) | values
        return checked_options(function, values)

    def _group(self, node: ast.expr) -> str:
        """The column that `by` names, as g, C(g) or 'g'."""
        if isinstance(node, ast.Call) and _dotted(node.func) == "C" and len(node.args) == 1:
            node = node.args[0]
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        if (found := self._expression(node)).op != "number":
            raise InputError("by takes a column, whose values are its levels")
        return found.value

    def _expression(self, node: ast.expr) -> Expression:
        read = self._expression
        match node:
            case ast.Constant(value=int() | float() as value):
                return _constant(value)
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                if name in _CONSTANTS:
                    return _constant(_CONSTANTS[name])
                return Expression("number", value=self.quoted.get(name, name))
            case ast.UnaryOp(op=ast.UAdd()):
                return read(node.operand)
            case ast.UnaryOp():
                return _apply("-" if type(node.op) is ast.USub else "==", _ZERO, read(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _apply(_OPERATORS[type(node.op)], read(node.left), read(node.right))
            case ast.BinOp(op=ast.FloorDiv() | ast.Mod()):
                left, right = read(node.left), read(node.right)
                whole = _apply("floor", _apply("/", left, right))
                is_rest = isinstance(node.op, ast.Mod)
                return _apply("-", left, _apply("*", right, whole)) if is_rest else whole
            case ast.BoolOp():
                sides = [_apply("!=", read(side), _ZERO) for side in node.values]
                return _join(_LOGIC[type(node.op)], sides)
            case ast.Compare():
                pairs = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
                return _join("minimum", [self._compare(op, *sides) for op, sides in pairs])
            case ast.IfExp():
                return _apply("where", read(node.test), read(node.body), read(node.orelse))
            case ast.Call():
                return self._function(node)
        raise InputError(
            f"{self._text(node)} is not allowed: a formula is made of columns, numbers, arithmetic "
            "and the listed functions"
        )

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Expression:
        is_equality = isinstance(op, ast.Eq | ast.NotEq)
        if is_equality and (_is_level(left) or isinstance(left, ast.Constant)):
            left, right = right, left
        is_among = isinstance(op, ast.In | ast.NotIn)
        if not (is_among or (is_equality and _is_level(right))):
            if type(op) not in _OPERATORS:
                raise InputError("compare with == or !=, and not with `is`")
            if any(isinstance(getattr(side, "value", None), str) for side in (left, right)):
                return self._compare_times(_OPERATORS[type(op)], left, right)
            return _apply(_OPERATORS[type(op)], self._expression(left), self._expression(right))
        subject, values = (
            self._expression(left),
            _literal(right) if is_among else (_literal(right),),
        )
        if not (isinstance(values, tuple) and 0 < len(values) < _MOST_NODES):
            raise InputError(f"`in` takes a list of 1 to {_MOST_NODES - 1} values")
        is_id = subject.op == "number" and any(map(_is_huge, values))  # compared by its digits
        if all(isinstance(value, int | float) for value in values) and not is_id:
            found = _join("maximum", [_apply("==", subject, _constant(v)) for v in values])
        elif subject.op == "number":
            column = Expression("text", value=subject.value)
            found = Expression("in", (column,), tuple(map(level_text, values)))
        else:
            raise InputError("only a column can be compared with text")
        return _apply("==", found, _ZERO) if isinstance(op, ast.NotIn | ast.NotEq) else found

    def _compare_times(self, op: str, *sides: ast.expr) -> Expression:
        """Its value is "local" if the written time has no zone, until the column's is known."""
        arguments, value = [], None
        for side in sides:
            if isinstance(side, ast.Constant):
                time = _written_time(str(side.value))
                arguments.append(_constant(seconds_of(time)))
                value = None if time.tzinfo else "local"
            else:
                arguments.append(self._time(side))
        return Expression(op, tuple(arguments), value)

    def _time(self, node: ast.expr) -> Expression:
        if isinstance(node, ast.Call) and _dotted(node.func) == "from_unixtime":
            return self._expression(_arguments(node)[0])
        if (found := self._expression(node)).op != "number":
            raise InputError("a time is a column, or from_unixtime(seconds)")
        return Expression("time", value=found.value)

    def _date_part(self, part: str, node: ast.Call) -> Expression:
        time, options = _arguments(node, "tz")
        zone = str(_literal(options["tz"])) if options else None
        zone_named(zone or "UTC")
        return Expression(part, (self._time(time),), zone)

    def _function(self, node: ast.Call) -> Expression:
        written = _dotted(node.func) or ""
        op = _ELEMENTWISE.get(written.removeprefix("np.").removeprefix("numpy."))
        if written in _DATE_PARTS:
            return self._date_part(_DATE_PARTS[written], node)
        if written == "cut":
            number, options = _arguments(node, "edges", "right")
            bands = Bands.of(**{"edges": None} | {k: _literal(v) for k, v in options.items()})
            return Expression("cut", (self._expression(number),), bands)
        if written in SIGNATURES:
            raise InputError(f"{written}() cannot stand inside another function")
        if written in ("factor", "as.factor", "as_factor"):
            raise InputError("a category is written C(x)")
        if op is None:
            known = ", ".join(sorted([*_ELEMENTWISE, *SIGNATURES, *PARTS, "cut"], key=str.lower))
            raise InputError(f"{self._text(node.func)} is not one of its functions: {known}")
        count = {"I": 1, "Q": 1, "clip": 3}.get(op) or arity(op)
        if node.keywords or len(node.args) != count:
            raise InputError(f"{written}() takes {count} argument{'s' * (count > 1)}, by position")
        if op == "Q":
            return Expression("number", value=str(_literal(node.args[0])))
        if op != "clip":
            arguments = [self._expression(argument) for argument in node.args]
            return arguments[0] if op == "I" else _apply(op, *arguments)
        clipped = self._expression(node.args[0])
        for side, bound in zip(("maximum", "minimum"), node.args[1:], strict=True):
            if not (isinstance(bound, ast.Constant) and bound.value is None):
                clipped = _apply(side, clipped, self._expression(bound))
        return clipped


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _arguments(node: ast.Call, *names: str) -> tuple[ast.expr, dict[str, ast.expr]]:
    """A call's first argument, and its others by their `names`."""
    given = [*zip(names, node.args[1:], strict=False), *((k.arg, k.value) for k in node.keywords)]
    keys = [key for key, _ in given]
    if not 0 < len(node.args) <= len(names) + 1 or set(keys) - {*names} or len({*keys}) < len(keys):
        raise InputError(f"{_dotted(node.func)}() takes {', '.join(('a column', *names))}")
    return node.args[0], {str(key): value for key, value in given}


def _written_time(text: str) -> datetime:
    with suppress(ValueError):
        if re.fullmatch(ISO_TIME, text):
            return datetime.fromisoformat(text)
    raise InputError(f"< and > take numbers, or times such as '2024-03-31 14:30', not {text!r}")


def _dotted(node: ast.expr) -> str | None:
    """A name, which may have full stops, as np.log and Sepal.Length do."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None


def _is_level(node: ast.expr) -> bool:
    """Whether it is a text, or a whole number that a double may not hold."""
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and (isinstance(node.value, str) or _is_huge(node.value))


def _is_huge(value: Any) -> bool:
    return isinstance(value, int) and abs(value) >= _EXACT


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=None | str() | int() | float()):
            return node.value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.Name() | ast.Attribute() if _dotted(node) in _INFINITIES:
            return inf
        case ast.UnaryOp(op=ast.USub()) if _dotted(node.operand) in _INFINITIES:
            return -inf
        case ast.List() | ast.Tuple() | ast.Set():
            return tuple(map(_literal, node.elts))
    raise InputError("an option must be a number, text in quotes, True, False or a list of them")


def _treatment(node: ast.expr) -> dict[str, Any]:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    named = [keyword.value for keyword in call.keywords if keyword.arg in ("base", "reference")]
    is_known = _dotted(call.func) in ("Treatment", "contr.treatment")
    if not is_known or len(named) < len(call.keywords) or len(named) + len(call.args) > 1:
        raise InputError("levels are compared with a base level only, as in C(zone, base='A')")
    return dict(zip(["base"], map(_literal, (*named, *call.args)), strict=False))


def _constant(value: float) -> Expression:
    if not (abs(value) < 1e308 and isfinite(value)):
        raise InputError("a constant is not finite")
    return Expression("constant", value=float(value))


def _apply(op: str, *arguments: Expression) -> Expression:
    result = Expression(op, arguments)
    n_leaves = len(list(islice(result.leaves(), _MOST_NODES + 1)))
    if n_leaves > _MOST_NODES:
        raise InputError("it is too long")
    if n_leaves:
        return result
    with np.errstate(all="ignore"):
        return _constant(float(result.evaluate(np.asarray)))


def _join(op: str, parts: Sequence[Expression]) -> Expression:
    """Join the parts with `op` in a balanced tree, which stays shallow."""
    half = len(parts) // 2
    return _apply(op, _join(op, parts[:half]), _join(op, parts[half:])) if half else parts[0]
