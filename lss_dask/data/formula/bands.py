"""The intervals that cut(x, edges) divides a number into."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from math import inf, isfinite
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.tags import tagged

MOST_EDGES = 200


@tagged("bands")
@dataclass(frozen=True)
class Bands:
    """The intervals between the `edges`, and one beyond each end. `right` closes them above."""

    edges: tuple[float, ...]
    right: bool = True

    @staticmethod
    def of(edges: Any, right: Any = True) -> Bands:
        """Infinite edges are left out, since the outer intervals are open already."""
        are_numbers = isinstance(edges, tuple | list) and all(
            isinstance(edge, int | float) and (abs(edge) < 1e308 or edge in (inf, -inf))
            for edge in edges
        )
        finite = tuple(filter(isfinite, map(float, edges))) if are_numbers else ()
        if not 0 < len(finite) <= MOST_EDGES or any(a >= b for a, b in pairwise(edges)):
            raise InputError(
                f"cut() takes a list of 1 to {MOST_EDGES} edges in rising order, as in "
                "cut(age, [18, 25, 40])"
            )
        if right not in (True, False):
            raise InputError("right must be True or False")
        return Bands(finite, bool(right))

    @property
    def labels(self) -> list[str]:
        texts = [repr(edge).removesuffix(".0") for edge in (-inf, *self.edges, inf)]
        opening, closing = "(]" if self.right else "[)"
        labels = [f"{opening}{low}, {high}{closing}" for low, high in pairwise(texts)]
        return ["(" + labels[0][1:], *labels[1:-1], labels[-1][:-1] + ")"]

    def numbers(self, values: Array) -> Array:
        """Each value's interval, counted from 0; NaN for NaN."""
        found = np.searchsorted(self.edges, values, "left" if self.right else "right")
        return np.where(np.isnan(values), np.nan, found)
