"""Arithmetic on a table's columns, as a tree of data: evaluating it runs no code of the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.formula.bands import Bands
from lss_dask.data.formula.dates import PARTS, date_part
from lss_dask.tags import tagged

COLUMN_KINDS = ("number", "boolean", "text", "time")
READ = ("number", "boolean", "time", "in")  # the nodes whose values come from a table
COMPARISONS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil")
} | {"sin": np.sin, "cos": np.cos, "minimum": np.minimum, "maximum": np.maximum}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_OPERATIONS: dict[str, Any] = COMPARISONS | FUNCTIONS | _ARITHMETIC


@tagged("expression")
@dataclass(frozen=True)
class Expression:
    """A float64 for each row. It is missing where any of its columns is. `op` is one of:

    number, boolean: the column named `value`; true is 1.
    time: the column named `value`, in seconds since 1970.
    constant: `value`.
    in: 1 if the level of `args[0]`, a `text` column, is among the texts `value`, else 0.
    where: `args[1]` where `args[0]` is not 0, else `args[2]`.
    cut: the number of the interval that holds `args[0]`, among the `Bands` in `value`.
    one of the date PARTS: that, of the time `args[0]`, in the zone named `value`.
    + - * / **, a comparison (1 or 0), or one of FUNCTIONS: that, of `args`.
    """

    op: str
    args: tuple[Expression, ...] = ()
    value: Any = None

    def nodes(self) -> Iterator[Expression]:
        yield self
        for argument in self.args:
            yield from argument.nodes()

    def leaves(self) -> Iterator[Expression]:
        """The nodes that name a column."""
        return (node for node in self.nodes() if node.op in COLUMN_KINDS)

    @property
    def is_truth(self) -> bool:
        """Whether pandas would give its values as booleans."""
        if self.op in ("minimum", "maximum", "*", "where", "abs", "floor", "ceil"):
            return all(argument.is_truth for argument in self.args[-2:])
        return self.op in ("boolean", "in", *COMPARISONS)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(leaf.value for leaf in self.leaves()))

    def with_leaves(self, change: Callable[[Expression], Expression]) -> Expression:
        if self.op in COLUMN_KINDS:
            return change(self)
        return replace(self, args=tuple(argument.with_leaves(change) for argument in self.args))

    def evaluate(self, read: Callable[[Expression], Array]) -> Any:
        """`read` gives the values of a node whose op is in READ. NaN spreads through all."""
        if self.op == "constant":
            return np.float64(self.value)
        if self.op in READ:
            return read(self)
        values = [argument.evaluate(read) for argument in self.args]
        if self.op == "where":
            return np.where(np.isnan(values[0]), np.nan, np.where(values[0] != 0, *values[1:]))
        if self.op == "cut":
            return self.value.numbers(values[0])
        if self.op in PARTS:
            return date_part(self.op, values[0], self.value or "UTC")
        result = _OPERATIONS[self.op](*values)
        if self.op in COMPARISONS:
            return np.where(np.isnan(values[0]) | np.isnan(values[1]), np.nan, result)
        return result

    def to_json(self) -> list[Any]:
        """[op, its value if it has one, its arguments...]"""
        value = list(self.value) if self.op == "in" else self.value
        if self.op == "cut":
            value = [list(self.value.edges), self.value.right]
        return [self.op, *[value] * (value is not None), *(a.to_json() for a in self.args)]

    @staticmethod
    def from_json(stored: Sequence[Any]) -> Expression:
        op, *rest = stored
        if op in COLUMN_KINDS and len(rest) == 1 and isinstance(rest[0], str):
            return Expression(op, value=rest[0])
        if op == "constant" and len(rest) == 1 and isfinite(rest[0]):
            return Expression(op, value=float(rest[0]))
        value: Any = tuple(map(str, rest.pop(0))) if op == "in" else None
        if op == "cut" or op in PARTS:
            value = Bands.of(*rest.pop(0)) if op == "cut" else str(rest.pop(0))
        args = tuple(map(Expression.from_json, rest))
        if len(args) != arity(op) or any((a.op == "text") != (op == "in") for a in args):
            raise ValueError(f"an expression has the wrong arguments for {op!r}")
        return Expression(op, args, value)


def arity(op: str) -> int:
    return 1 if op in ("in", "cut", *PARTS) else 3 if op == "where" else _OPERATIONS[op].nin
