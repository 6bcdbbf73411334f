"""A formula's arithmetic, with NumPy's answers outside each function's domain.

There databases raise errors, or differ. An infinity along the way may still give a finite result,
as in minimum(a / b, 10), so it is kept; what NumPy makes NaN is void.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lss_dask.data.formula.dates import EARLIEST, LATEST, PARTS
from lss_dask.data.formula.expression import COMPARISONS, READ, Expression
from lss_dask.errors import InputError
from lss_dask.export.expression import (
    VOID,
    Cases,
    DatePart,
    Let,
    Node,
    Value,
    call,
    polynomial,
    total,
    where,
)

MISSING = math.inf  # it is free to mean this, since a column's own infinity is void
_STAY_FINITE = ("+", "-", "*", "abs", "sqrt", "floor", "ceil", "minimum", "maximum", "where")
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_ALWAYS_WHOLE = 2.0**52


def computed(expression: Expression, read: Callable[[Expression], Node], fill: float) -> Node:
    """A finite number, or `fill` where a column is missing, or else void.

    `read` gives a node whose op is in READ, with `MISSING` for a missing value.
    """
    steps = _Steps(read)
    result = steps.name(expression)
    size = steps.bind(total([call("abs", column) for column in steps.columns.values()]))
    finite = where(call("<", call("abs", result), math.inf), result)
    branches = (call("<", size, MISSING), finite), (call("=", size, MISSING), fill)
    return Let(tuple(steps.values), Cases(branches[: 2 - math.isnan(fill)]))


@dataclass
class _Steps:
    """Each step is computed for every row, so each guards its own domain."""

    read: Callable[[Expression], Node]
    values: list[Node] = field(default_factory=list)
    columns: dict[Expression, Value] = field(default_factory=dict)

    def bind(self, value: Value) -> Value:
        if isinstance(value, Node) and value not in self.values:
            self.values.append(value)
        return value

    def name(self, expression: Expression) -> Value:
        return self.bind(self.value(expression))

    def value(self, expression: Expression) -> Value:
        op, args = expression.op, expression.args
        if not expression.columns:
            with np.errstate(all="ignore"):
                return float(expression.evaluate(lambda _: np.empty(0)))
        if op in READ:
            if expression not in self.columns:
                self.columns[expression] = self.bind(self.read(expression))
            return self.columns[expression]
        if op in ("+", "-", "*"):
            result = call(op, *map(self.value, args))
            return result if _is_finite(expression) else self._not_nan(result)
        if op in COMPARISONS:
            return _comparison(op, *map(self.name, args))
        if op in PARTS:
            x = self.name(args[0])
            within = where(call("<", x, LATEST), DatePart(op, expression.value, x))
            return where(call(">", x, EARLIEST), within)
        if op == "cut":
            x, bands = self.name(args[0]), expression.value
            tests = [call("<=" if bands.right else "<", x, edge) for edge in bands.edges]
            tests.append(call("<=", x, math.inf))
            return Cases(tuple((test, float(band)) for band, test in enumerate(tests)))
        return self._function(op, *map(self.name, args))

    def _function(self, op: str, x: Value, *rest: Value) -> Value:
        match op:
            case "/":
                return self._ratio(x, *rest)
            case "**":
                return _power(x, *rest)
            case "where":
                return Cases(
                    ((call("=", x, 0.0), rest[1]), (call(">", call("abs", x), 0.0), rest[0]))
                )
            case "minimum" | "maximum":
                low, high = (x, *rest) if op == "minimum" else (*rest, x)
                return Cases(((call("<=", x, *rest), low), (call(">", x, *rest), high)))
            case "abs" | "exp":
                return call(op, x)
            case "sqrt":
                return where(call(">=", x, 0.0), call(op, x))
            case "sin" | "cos":
                return where(call("<", call("abs", x), math.inf), call(op, x))
            case "floor":
                return _floor(x)
            case "ceil":
                return call("-", 0.0, _floor(call("-", 0.0, x)))
            case "log":
                return _log(x)
            case "log1p":
                series = polynomial(x, [0, 1, -1 / 2, 1 / 3])
                return where(call("<", call("abs", x), 1e-4), series, _log(call("+", 1.0, x)))
            case "log2" | "log10":
                return self._log_to_base(x, float(op[3:]))
        raise InputError(f"the formula's function {op} cannot be exported")

    def _not_nan(self, value: Value) -> Node:
        return where(call("<=", call("abs", self.bind(value)), math.inf), value)

    def _ratio(self, a: Value, b: Value) -> Node:
        if isinstance(b, float) and 0 < abs(b) < math.inf:
            return call("/", a, b)
        # A database may fold a division by a constant 0 early, even in a branch that is not taken.
        divisor = self.bind(where(call(">", call("abs", b), 0.0), b))
        by_zero = call("*", a, math.inf)
        return self._not_nan(where(call("=", b, 0.0), by_zero, call("/", a, divisor)))

    def _log_to_base(self, x: Value, base: float) -> Node:
        """A logarithm that is exact at the base's powers, where a floor would show the last bit."""
        ratio = self.bind(call("/", _log(x), math.log(base)))
        whole = self.bind(_floor(call("+", ratio, 0.5)))
        return where(call("=", call("pow", base, whole), x), whole, ratio)


def _is_finite(expression: Expression) -> bool:
    if expression.op in _STAY_FINITE:
        return all(map(_is_finite, expression.args))
    return not expression.args or expression.op in ("in", "sin", "cos", *COMPARISONS)


def _comparison(op: str, a: Value, b: Value) -> Node:
    if op in _OPPOSITES:
        return Cases(((call(op, a, b), 1.0), (call(_OPPOSITES[op], a, b), 0.0)))
    equal, unequal = float(op == "=="), float(op != "==")
    return Cases(((call("=", a, b), equal), (call("<", a, b), unequal), (call(">", a, b), unequal)))


def _log(x: Value) -> Node:
    return Cases(((call(">", x, 0.0), call("ln", x)), (call("=", x, 0.0), -math.inf)))


def _floor(x: Value) -> Node:
    """The floor. Large values are whole already, and would overflow Spark's 64-bit result."""
    return where(call("<", call("abs", x), _ALWAYS_WHOLE), call("floor", x), x)


def _power(a: Value, b: Value) -> Node:
    power = call("pow", a, b)
    if isinstance(b, float):
        at_zero = 0.0 if b > 0 else math.inf if b else 1.0
        if b.is_integer() and b > 0:
            return power
        positive = call("abs", a) if b.is_integer() else a
        return Cases(((call(">", positive, 0.0), power), (call("=", a, 0.0), at_zero)))
    of_zero = Cases(
        ((call(">", b, 0.0), 0.0), (call("=", b, 0.0), 1.0), (call("<", b, 0.0), math.inf))
    )
    branches = (call(">", a, 0.0), power), (call("=", a, 0.0), of_zero)
    return Cases((*branches, (call("=", b, _floor(b)), power)), VOID)
