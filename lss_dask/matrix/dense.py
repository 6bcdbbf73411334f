"""The `Matrix` of a NumPy array, in either memory order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix import kernels
from lss_dask.matrix.compiling import is_small
from lss_dask.matrix.gram import dense_gram
from lss_dask.matrix.parts import in_parts

_COPY_BYTES = 2**20
_FIRST_TILE = 256
_PART_VALUES, _FEWEST_PART_ROWS = 2**20, 1024
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class DenseMatrix:
    stored: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    def matvec(self, vectors: Array) -> Array:
        if kernels.has_long_columns(self.stored):
            return (vectors.T @ self.stored.T).T  # three times as fast in this layout
        parts = in_parts(lambda rows: self.stored[rows] @ vectors, *self._parts)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def transpose_matvec(self, values: Array) -> Array:
        return reduce(iadd, in_parts(lambda rows: self.stored[rows].T @ values[rows], *self._parts))

    @property
    def _parts(self) -> tuple[int, int]:
        return len(self.stored), max(_PART_VALUES // max(self.shape[1], 1), _FEWEST_PART_ROWS)

    def sandwich(self, weight: Array) -> Array:
        return dense_gram(self.stored, weight)[0]

    def squared(self) -> DenseMatrix:
        return DenseMatrix(np.square(self.stored, dtype=float))

    def moments(self, weight: Array) -> tuple[Array, Array, Array]:
        X, (n, d) = self.stored, self.shape
        if n == 0 or d == 0:
            return np.zeros(d), np.zeros(d), np.zeros(n)
        # A median of each column keeps the squares exact when the mean dwarfs the deviation.
        shift = np.sort(X[np.linspace(0, n - 1, 5).astype(int)], axis=0)[2].astype(float)
        sweep = _sweep_columns if kernels.has_long_columns(X) else _sweep_rows
        sums, squares, mass = (_sweep_few if is_small(X) else sweep)(X, weight, shift)
        offcentre = sums / max(weight.sum(), 1e-300)
        return shift + offcentre, np.maximum(squares - sums * offcentre, 0.0), mass

    def centred(self, centre: Array, overwrite: bool = False) -> tuple[DenseMatrix, Array]:
        X = self.stored
        if overwrite and X.dtype == float and X.flags.writeable:
            return DenseMatrix(np.subtract(X, centre, out=X)), centre
        return DenseMatrix(np.subtract(X, centre, order="C")), centre

    def filled(self) -> Array:
        return np.full(self.shape[1], self.shape[0])

    def constant_columns(self) -> Array:
        X = self.stored
        constant = (X[:64] == X[:1]).all(axis=0)  # most columns are cleared here
        if constant.any():
            constant &= (X[:1] == X).all(axis=0)
        return constant

    def moved(self, places: Array, width: int) -> Array:
        X, kept = self.stored, np.flatnonzero(places >= 0)
        origins = np.zeros(width, int)
        origins[places[kept]] = kept
        result = X.take(origins, axis=1) if X.flags.c_contiguous else X[:, origins]
        if len(kept) < width:
            result[:, np.setdiff1d(np.arange(width), places)] = 0
        return result

    def first_non_finite(self) -> tuple[int, int, float] | None:
        for start in range(0, self.shape[0], _ROWS_AT_ONCE):
            tile = self.stored[start : start + _ROWS_AT_ONCE]
            for row, column in np.argwhere(~np.isfinite(tile))[:1].tolist():
                return start + row, column, float(tile[row, column])
        return None

    def plain(self) -> Array:
        return self.stored

    def dense(self) -> Array:
        return self.stored


def _sweep_few(X: Array, weight: Array, shift: Array) -> tuple[Array, Array, Array]:
    centred = X - shift
    sums, each = weight @ centred, np.square(centred, out=centred)
    squares = weight @ each
    return sums, squares, weight * (each @ (1.0 / np.maximum(squares, 1e-150)))


def _sweep_columns(X: Array, weight: Array, shift: Array) -> tuple[Array, Array, Array]:
    mass = np.zeros(len(X))
    moments = [
        kernels.column_moments_and_mass(kernels.readable(column), weight, centre, mass)
        for column, centre in zip(X.T, shift, strict=True)
    ]
    sums, squares = np.transpose(moments)
    return sums, squares, mass


def _sweep_rows(X: Array, weight: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The moments of row-major X. A tile's shares use the spreads so far, scaled to the block.

    A column's first non-zero then has share 1, as it should if it is rare.
    """
    n, d = X.shape
    sums, squares, mass = np.zeros(d), np.zeros(d), np.empty(n)
    largest = n if kernels.is_readable(X) else max(_COPY_BYTES // max(8 * d, 1), _FIRST_TILE)

    def sweep(rows: slice, seen: int, sums: Array, totals: Array) -> None:
        inverse = (seen / n) / np.maximum(squares, 1e-150)
        tile = kernels.readable(X[rows])
        kernels.moments_and_mass(tile, weight[rows], shift, inverse, sums, totals, mass[rows])

    start = 0
    while start < n:
        stop = start + min(max(3 * start, _FIRST_TILE), largest)
        sweep(slice(start, stop), start, sums, squares)
        start = stop
    sweep(slice(0, _FIRST_TILE), n, np.zeros(d), np.zeros(d))
    return sums, squares, mass
