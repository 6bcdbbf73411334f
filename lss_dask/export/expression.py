"""What a model computes for one row, in the few operations that each format writes.

A number is a double. A row that `predict` refuses is *void*: NULL in SQL and NaN in ONNX. What is
computed from a void value is void, and no comparison with one holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lss_dask.block import Array
from lss_dask.data.levels.tokens import Tokens
from lss_dask.export.spellings import TypedSpelling

VOID = math.nan


class Node:
    """Nodes are told apart by identity, so that a writer can tell which are shared."""


Value = Node | float


@dataclass(frozen=True, eq=False)
class Number(Node):
    """A column of numbers. NULL, NaN, the `codes` and the `words` give `fill`; infinity is void."""

    name: str
    fill: float = VOID
    codes: tuple[float, ...] = ()
    words: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Truth(Node):
    """A column of booleans, as 1 and 0. NULL and the `words` give `fill`."""

    name: str
    fill: float
    words: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Dot(Node):
    """A column of lists, times `weights`. A table may have the elements apart, as `names`."""

    name: str
    weights: Array
    fills: Array
    names: Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Level(Node):
    """A column of any type as trimmed text, which is empty for a missing value.

    Then the `respellings` apply, or else a whole number loses a point with up to `zeros` zeros.
    If it `has_numbers`, a whole float is its digits. `floats` are the levels that stand for floats
    which databases print in different ways. `typed` says how a column that is not text gives the
    levels.
    """

    name: str
    respellings: Mapping[str, str] = field(default_factory=dict)
    zeros: int = 0
    has_numbers: bool = False
    floats: tuple[str, ...] = ()
    is_ascii: bool = True
    tells_missing: bool = False  # whether a missing value differs from an unseen level
    typed: TypedSpelling = field(default_factory=TypedSpelling)


@dataclass(frozen=True, eq=False)
class Lookup(Node):
    """The value beside the key that the `columns` make, joined by `separator`; 0 if there is none.

    No level holds the separator, so texts that do match no key.
    """

    columns: tuple[Level, ...]
    keys: Any  # an Arrow array of distinct texts
    values: Array
    separator: str = ""


@dataclass(frozen=True, eq=False)
class SetSum(Node):
    """The sum of the values beside the keys that a cell has, for the model's `term`.

    `tokens` splits the cell, and each part is read as `element`. With `buckets`, a part's key is
    the number of its bucket. A missing cell, such as one of `missing_texts`, gives `fill`.
    """

    term: str
    element: Level
    tokens: Tokens
    keys: Any
    values: Array
    buckets: int
    missing_texts: tuple[str, ...]
    fill: float


@dataclass(frozen=True, eq=False)
class Time(Node):
    """A column of times or ISO texts, in seconds since 1970. NULL and the `words` give `fill`."""

    name: str
    fill: float
    words: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class DatePart(Node):
    """A part of the time at so many `seconds` since 1970, on the clocks of `zone`."""

    part: str
    zone: str
    seconds: Value


@dataclass(frozen=True, eq=False)
class IsMissing(Node):
    column: Level


@dataclass(frozen=True, eq=False)
class Operation(Node):
    """+ and * take any number of arguments; - / pow < <= > >= = two; any other function one.

    The arguments lie in the function's domain, or a `Cases` around it discards the result.
    """

    function: str
    arguments: tuple[Value, ...]


@dataclass(frozen=True, eq=False)
class Cases(Node):
    """The value of the first branch whose condition holds."""

    branches: tuple[tuple[Node, Value], ...]
    otherwise: Value = VOID


@dataclass(frozen=True, eq=False)
class Let(Node):
    """`body`, which uses the `values` several times and holds no other column.

    Each value may use those before it.
    """

    values: tuple[Value, ...]
    body: Value


@dataclass(frozen=True, eq=False)
class Softmax(Node):
    """exp(margins[chosen]) / sum_k exp(margins[k])."""

    margins: tuple[Value, ...]
    chosen: int


@dataclass(frozen=True, eq=False)
class Label(Node):
    """The label of the first largest margin. A lone margin is the second label's, against 0."""

    margins: tuple[Value, ...]
    labels: tuple[Any, ...]


def call(function: str, *arguments: Value) -> Node:
    return Operation(function, arguments)


def total(terms: Sequence[Value]) -> Value:
    kept = [term for term in terms if term != 0.0] or [0.0]
    return kept[0] if len(kept) == 1 else call("+", *kept)


def let(value: Value, body: Callable[[Value], Value]) -> Node:
    return Let((value,), body(value))


def where(condition: Node, value: Value, otherwise: Value = VOID) -> Node:
    return Cases(((condition, value),), otherwise)


def logarithm(value: Value) -> Node:
    return let(value, lambda x: where(call(">", x, 0.0), call("ln", x)))


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """sum_k coefficients[k] x^k by Horner's rule, nested to the left as parsers like it."""
    *lower, result = [float(c) for c in coefficients]
    value: Value = result
    for coefficient in reversed(lower):
        value = total([call("*", value, x) if value != 0.0 else 0.0, coefficient])
    return value


def unused_name(name: str, taken: Sequence[str]) -> str:
    """`name`, with underscores until none of `taken` starts with it, in any case."""
    while any(other.lower().startswith(name.lower()) for other in taken):
        name += "_"
    return name
