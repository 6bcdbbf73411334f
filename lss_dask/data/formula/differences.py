"""Where an expression would not mean what it means in R, patsy or pandas.

Expressions are computed in double precision, with true as 1. What can be made to agree is
rewritten here, and the rest gets a warning.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from lss_dask.data.formula.expression import COMPARISONS, Expression

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_STEPS = ("floor", "ceil", *COMPARISONS)  # their results jump, so the last bit can decide them
_ZERO = Expression("constant", value=0.0)


def in_single_precision(expression: Expression, single: Collection[str]) -> Expression:
    """The expression, comparing the `single` columns with constants as float32 does.

    Each such constant becomes the ends of the interval that rounds to it. So a model gives the same
    scores whether 0.1 later comes as a float32, as a double or as text.
    """
    args = tuple(in_single_precision(argument, single) for argument in expression.args)
    expression = replace(expression, args=args)
    if (found := _column_and_constant(expression)) is None or found[1].value not in single:
        return expression
    op, column, constant = found
    with np.errstate(over="ignore"):
        rounded = np.float32(constant)
    if _is_single(constant) or not np.isfinite(rounded):
        return expression
    low, high = (Expression("constant", value=end) for end in _interval(rounded))
    below, above = Expression("<", (column, low)), Expression(">", (column, high))
    at_least, at_most = Expression(">", (column, low)), Expression("<", (column, high))
    equal, unequal = (
        Expression("minimum", (at_least, at_most)),
        Expression("maximum", (below, above)),
    )
    return {"<": below, ">": above, ">=": at_least, "<=": at_most, "==": equal, "!=": unequal}[op]


def differences_in_meaning(expression: Expression, text: str) -> Iterator[str]:
    """Warnings about a typed expression, which was written as `text`."""
    if re.search(r"\b(min|max)\(", text):
        yield (
            f"the formula's {text} takes min and max row by row, where R takes them over all "
            "rows: write minimum or maximum if that is meant"
        )
    for node in expression.nodes():
        if problem := _difference(node, text):
            yield f"the formula's {text} {problem}"


def rounded_columns(
    expression: Expression, is_level: bool, single: Collection[str], huge: Collection[str]
) -> Iterator[str]:
    """Warnings about columns of float32, or of `huge` values, whose rounding may change a result.

    With `is_level`, each distinct value of the expression is a level.
    """
    exposed = {name for node in expression.nodes() if node.op == "-" for name in node.columns}
    in_doubt = set(expression.columns if is_level and _is_arithmetic(expression) else ())
    for node in (node for node in expression.nodes() if node.op in _STEPS):
        exposed.update(node.columns)
        if found := _column_and_constant(node):
            is_safe = _is_single(found[2]) or found[2] in _interval(np.float32(found[2]))
            in_doubt.update(() if is_safe else node.columns)
        else:
            in_doubt.update(name for a in node.args if _is_arithmetic(a) for name in a.columns)
    for name in sorted(in_doubt.intersection(single)):
        yield (
            f"column {name!r} is float32, and the formula compares or rounds it in double "
            "precision, where 0.1 as a float32 is above 0.1: compute that term as a column"
        )
    for name in sorted((exposed | in_doubt).intersection(huge)):
        yield (
            f"column {name!r} has values beyond 2**53, which the formula's arithmetic rounds, so "
            f"that neighbours count as equal: only C({name}), == and `in` keep all their digits"
        )


def _difference(node: Expression, text: str) -> str | None:
    op, args = node.op, node.args
    truths = [argument.is_truth for argument in args]
    if (op in ("+", "**") and all(truths)) or (op == "-" and args[0] == _ZERO and truths[1]):
        return (
            "computes with booleans as the numbers 1 and 0, as R does. In pandas and patsy, +, - "
            "and ^ of booleans are logical: for that, write |, ~ and !="
        )
    operands = [args[1]] if op == "==" and args[0] == _ZERO else []
    if op in ("minimum", "maximum"):  # as & and | are stored
        operands = [a.args[0] for a in args if a.op == "!=" and a.args[1] == _ZERO]
    if not all(operand.is_truth for operand in operands):
        return (
            "takes any number but 0 as true, as R does. In pandas and patsy, &, | and ~ of "
            "integers are bitwise: write x != 0 to make a boolean"
        )
    divisor = args[0].args[1] if op == "floor" and args[0].op == "/" else _ZERO
    if divisor.op == "constant" and not _is_single(divisor.value) and re.search("//|%", text):
        return (
            "takes a // b as floor(a / b), which rounds otherwise than NumPy where a is a multiple "
            "of a fraction b: 1 // 0.1 is 10 here, and 9 there"
        )
    return None


def _column_and_constant(node: Expression) -> tuple[str, Expression, float] | None:
    """The parts of a comparison of a column with a constant, with the column on the left."""
    ops = [argument.op for argument in node.args]
    if node.op not in COMPARISONS or sorted(ops) != ["constant", "number"]:
        return None
    column, constant = node.args[ops.index("number")], node.args[ops.index("constant")]
    return node.op if ops[0] == "number" else _MIRRORED[node.op], column, constant.value


def _is_arithmetic(expression: Expression) -> bool:
    """Whether its values may differ in their last bits from those that float32 would give."""
    return (
        bool(expression.args) and expression.op not in (*_STEPS, "cut") and not expression.is_truth
    )


@np.errstate(over="ignore")
def _is_single(value: float) -> bool:
    return float(np.float32(value)) == value


def _interval(value: np.float32) -> list[float]:
    """The doubles halfway to the neighbouring float32 values."""
    ends = (np.nextafter(value, np.float32(side)) for side in (-np.inf, np.inf))
    return [(float(value) + float(end)) / 2 for end in ends]
