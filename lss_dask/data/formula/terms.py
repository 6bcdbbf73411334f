"""A formula as a schema holds it: variables, the factors made of them, and their products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow.compute as pc

from lss_dask.block import Array
from lss_dask.data.formula.basis import Basis
from lss_dask.data.formula.expression import Expression
from lss_dask.data.levels.search import positions
from lss_dask.tags import tagged

if TYPE_CHECKING:
    from lss_dask.data.schema import Input

MISSING_NAME = "(missing)"


@tagged("formula")
@dataclass(frozen=True)
class Formula:
    """`variables` are read from a table as a plain model's inputs are, and factors use them.

    `response` and `offset` say how the schema's `target` and `offset` are computed, where those
    are no columns.
    """

    text: str
    variables: tuple[Input, ...]
    response: Expression | None = None
    offset: Expression | None = None


@tagged("factor")
@dataclass(frozen=True)
class Factor:
    """`width` values for each row, made of one variable.

    Of a category: 1 or 0 for each of `levels`, which lack the `baseline`. Of a number: itself, or
    the functions of `basis` at it, once it is filled. Of a vector: its elements.
    """

    name: str
    variable: Input
    baseline: str | None = None
    basis: Basis | None = None

    @property
    def is_category(self) -> bool:
        return self.variable.kind == "category"

    @property
    def width(self) -> int:
        if self.basis is not None:
            return self.basis.width
        return self.variable.width - (self.baseline is not None)

    @cached_property
    def levels(self) -> Any:
        every = self.variable.levels
        return every if self.baseline is None else every.filter(pc.not_equal(every, self.baseline))

    def label(self, index: int) -> str:
        if self.is_category:
            return f"{self.name}={self.levels[index].as_py() or MISSING_NAME}"
        if self.basis is not None and self.basis.labels:
            label = self.basis.labels[index]
            return f"{self.name}[{label}]" if label.isdigit() else label or self.name
        is_single = self.basis is None and self.variable.kind != "vector"
        return self.name if is_single else f"{self.name}[{index}]"


@dataclass(frozen=True)
class Term:
    """Consecutive features that are tested, penalised and plotted together.

    `columns` are the table's columns that they depend on. A categorical term's features are all
    0 or 1, for levels or combinations of levels. `inputs` are the schema's that make it up.
    """

    name: str
    features: slice
    columns: tuple[str, ...]
    is_categorical: bool
    inputs: tuple[Input, ...] = ()


def split_index(factors: Sequence[Factor], index: Any) -> list[Any]:
    """Each factor's own index in a feature of their product. The first varies fastest."""
    found = []
    for factor in factors:
        index, own = divmod(index, max(factor.width, 1))
        found.append(own)
    return found


def product_positions(factors: Sequence[Factor], others: Sequence[Factor]) -> Array:
    """Where each feature of a product lies in the same product with other levels, or -1."""
    found, stride = np.zeros(1, np.int64), 1
    for mine, theirs in zip(factors, others, strict=True):
        own = positions(mine.levels, theirs.levels) if mine.is_category else np.arange(mine.width)
        own = own.astype(np.int64)[:, None]
        found = np.where((own >= 0) & (found >= 0), own * stride + found, -1).ravel()
        stride *= theirs.width
    return found


def penalties_of(factors: Sequence[Factor]) -> Array:
    own = [(f.basis and f.basis.penalties) or np.ones(f.width) for f in reversed(factors)]
    return reduce(np.kron, [np.asarray(weights, float) for weights in own])
