"""Products, quotients and powers for PostgreSQL, which raises an error where they round to 0."""

from __future__ import annotations

import math

from lss_dask.export.expression import Operation, Value
from lss_dask.export.sql_columns import ColumnReader, case

UNDERFLOWING = ("*", "/", "pow")
_LEAST = 1e-320  # a result of this size is still a double
_LEAST_FACTOR = 1e-160  # two of them make `_LEAST`


def without_underflow(node: Operation, texts: list[str], writer: ColumnReader) -> str:
    """The operation on its arguments' `texts`, with 0 where the result would underflow."""
    number = writer.dialect.number

    def at_least(value: Value, text: str, size: float) -> str:
        """Adding and taking away a number leaves 0 of all that lies under its last digit."""
        if isinstance(value, float):
            return text if abs(value) >= size else number(0)
        shift = number(size * 2.0**54)
        return f"({text} + {shift} - {shift})"

    def scaled(value: Value, text: str, factor: float) -> str:
        return text if not 0 < abs(factor) < 1 else at_least(value, text, _LEAST / abs(factor))

    def quotient(names: list[str]) -> str:
        a, b = names
        is_tiny = f"abs({a}) < greatest(abs({b}), {number(1)}) * {number(_LEAST)}"
        return case([(is_tiny, f"({a} * {number(0)} / {b})")], f"({a} / {b})")

    def power(names: list[str]) -> str:
        a, b = names
        exponent = f"{at_least(node.arguments[1], b, _LEAST_FACTOR)} * ln(nullif(abs({a}), 0))"
        return case([(f"{exponent} < {number(math.log(_LEAST))}", number(0))], f"pow({a}, {b})")

    value, text = node.arguments[0], texts[0]
    if node.function == "/" and isinstance(divisor := node.arguments[1], float) and divisor:
        return f"({scaled(value, text, 1 / divisor)} / {texts[1]})"
    if node.function != "*":
        return writer.let_all(texts, quotient if node.function == "/" else power)
    for other, other_text in zip(node.arguments[1:], texts[1:], strict=True):
        if isinstance(value, float):
            sides = text, scaled(other, other_text, value)
        elif isinstance(other, float):
            sides = scaled(value, text, other), other_text
        else:
            sides = at_least(value, text, _LEAST_FACTOR), at_least(other, other_text, _LEAST_FACTOR)
        value, text = node, "({} * {})".format(*sides)
    return text
