"""The derivative of an expression by one of its columns, as another expression."""

from __future__ import annotations

import math
from collections.abc import Callable

from lss_dask.data.formula.expression import Expression


def _of(op: str, *args: Expression | float) -> Expression:
    nodes = (a if isinstance(a, Expression) else Expression("constant", (), float(a)) for a in args)
    return Expression(op, tuple(nodes))


_ZERO, _ONE = (Expression("constant", (), value) for value in (0.0, 1.0))
_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "log": lambda x: _of("/", 1, x),
    "log2": lambda x: _of("/", 1 / math.log(2), x),
    "log10": lambda x: _of("/", 1 / math.log(10), x),
    "log1p": lambda x: _of("/", 1, _of("+", 1, x)),
    "exp": lambda x: _of("exp", x),
    "sqrt": lambda x: _of("/", 0.5, _of("sqrt", x)),
    "abs": lambda x: _of("-", _of(">", x, 0), _of("<", x, 0)),
    "sin": lambda x: _of("cos", x),
    "cos": lambda x: _of("*", -1, _of("sin", x)),
}


def derivative(node: Expression, column: str) -> Expression | None:
    """None where it is 0 everywhere but at steps, as that of a comparison or of floor() is."""
    if node.op == "number":
        return _ONE if node.value == column else None
    slopes = [derivative(argument, column) for argument in node.args]
    if node.op == "where":
        return (
            _of("where", node.args[0], *(s or _ZERO for s in slopes[1:]))
            if any(slopes[1:])
            else None
        )
    if not any(slopes):
        return None
    if node.op in _SLOPES:
        return _of("*", _SLOPES[node.op](node.args[0]), slopes[0] or _ZERO)
    if node.op not in ("+", "-", "*", "/", "**", "minimum", "maximum"):
        return None
    (a, b), (da, db) = node.args, (slope or _ZERO for slope in slopes)
    if node.op in ("+", "-"):
        return _of(node.op, da, db)
    if node.op == "*":
        return _of("+", _of("*", da, b), _of("*", a, db))
    if node.op == "/":
        return _of("/", _of("-", da, _of("*", node, db)), b)
    if node.op == "**":
        by_base = _of("*", _of("*", b, _of("**", a, _of("-", b, 1))), da) if slopes[0] else _ZERO
        return _of(
            "+", by_base, _of("*", _of("*", node, _of("log", a)), db) if slopes[1] else _ZERO
        )
    return _of("where", _of("<=" if node.op == "minimum" else ">=", a, b), da, db)
