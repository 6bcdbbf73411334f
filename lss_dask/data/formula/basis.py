"""The one form in which splines and polynomials are stored and evaluated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled
from lss_dask.tags import tagged


@tagged("basis")
@dataclass(frozen=True)
class Basis:
    """`width` piecewise polynomials of one number x, each defined on the whole line.

    x lies in piece p if p of the `breaks` are at most x. With t = (x - origins[p]) / scale,
    function j is then sum_k coefficients[p][k][j] t^k. `penalties` are the functions' factors in
    the penalty, and `labels` their names, where those are not 1 and their numbers from 0.
    """

    breaks: tuple[float, ...]
    origins: tuple[float, ...]
    scale: float
    coefficients: tuple[tuple[tuple[float, ...], ...], ...]
    penalties: tuple[float, ...] | None = None
    labels: tuple[str, ...] | None = None

    @staticmethod
    def of(
        breaks: Any,
        origins: Any,
        scale: float,
        coefficients: Any,
        penalties: Any = None,
        labels: Any = None,
    ) -> Basis:
        """A basis from arrays or lists. ValueError if their shapes do not agree."""
        table = np.array(coefficients, float)
        pieces, _, width = table.shape
        extras = [len(extra) for extra in (penalties, labels) if extra is not None]
        if not pieces == len(origins) == len(breaks) + 1 or set(extras) - {width} or not scale > 0:
            raise ValueError("the parts of a basis do not agree")
        return Basis(
            tuple(map(float, breaks)),
            tuple(map(float, origins)),
            float(scale),
            tuple(tuple(map(tuple, piece)) for piece in table.tolist()),
            None if penalties is None else tuple(map(float, penalties)),
            None if labels is None else tuple(map(str, labels)),
        )

    @property
    def width(self) -> int:
        return len(self.coefficients[0][0])

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Shape (n, width), at O(n width degree). `out` must have contiguous columns."""
        x = np.array(x, float)
        out = np.empty((len(x), self.width), order="F") if out is None else out
        pieces = np.searchsorted(self.breaks, x, side="right")
        t = (x - np.array(self.origins)[pieces]) / self.scale
        tables = np.array(self.coefficients).transpose(2, 0, 1).copy()
        for j, table in enumerate(tables):
            _horner(table, pieces, t, out[:, j])
        return out

    def times(self, matrix: Array, penalties: Any = None, labels: Any = None) -> Basis:
        """The combinations of these functions that the columns of `matrix` give."""
        table = np.array(self.coefficients) @ matrix
        return Basis.of(self.breaks, self.origins, self.scale, table, penalties, labels)

    def derivative(self) -> Basis:
        """The functions' derivatives by x."""
        table = np.array(self.coefficients)
        table = np.roll(table * np.arange(table.shape[1])[:, None], -1, axis=1) / self.scale
        return Basis.of(self.breaks, self.origins, self.scale, table)

    def without_first(self) -> Basis:
        labels = self.labels or range(self.width)
        return self.times(np.eye(self.width)[:, 1:], None, list(labels)[1:])

    def to_json(self) -> dict[str, Any]:
        stored = {key: value for key, value in vars(self).items() if value is not None}
        return {key: np.array(value).tolist() for key, value in stored.items()}


@compiled
def _horner(table: Array, pieces: Array, t: Array, out: Array) -> None:
    for i in range(len(t)):
        value = 0.0
        for k in range(table.shape[1] - 1, -1, -1):
            value = value * t[i] + table[pieces[i], k]
        out[i] = value
