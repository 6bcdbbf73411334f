"""Rows in memory as a linear map from the solver's coordinates to predictions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from lss_dask.block import Array, Features, row_slices
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.forms import affine, as_matrix, take_columns

_TILE_BYTES = 2**23
_MANY_COLUMNS = 2000


class Design:
    """The matrix A of centred rows with a column of ones. Arrays over rows have shape (n, K).

    Columns are centred outright where that keeps them as sparse as they were, since a Gram
    matrix centred by algebra loses twice the digits. With `overwrite`, dense X is changed.
    """

    def __init__(self, X: Features, coordinates: Coordinates, overwrite: bool = False) -> None:
        self.matrix, shift = as_matrix(X).centred(coordinates.centre, overwrite)
        self.X = self.matrix.stored
        self.coordinates = replace(coordinates, centre=coordinates.centre - shift)

    def on(self, columns: Array) -> Design:
        """The design of some of the columns, in the given order."""
        part = take_columns(self.X, columns).stored
        return Design(part, self.coordinates.on(columns), overwrite=True)

    @cached_property
    def outliers(self) -> Array:
        """The numbers of the rows that are beyond the coordinates' outlier limits."""
        if not self.coordinates.has_outliers:
            return np.empty(0, np.intp)
        return np.flatnonzero(self.coordinates.distances(self.X) > 1)

    def predict(self, point: Array) -> Array:
        """A times a point, of shape (n, K)."""
        X, coefficients = self.X, self.coordinates.coefficients(point)
        if isinstance(X, np.ndarray) and X.shape[1] > _MANY_COLUMNS:
            used = np.flatnonzero(coefficients[:-1].any(axis=1))
            if 16 * len(used) < X.shape[1]:  # picking a value costs a whole cache line
                return affine(X.take(used, axis=1), coefficients[np.append(used, -1)])
        return affine(X, coefficients)

    def gradient(self, slope: Array) -> Array:
        """A^T slope, flat."""
        return self.coordinates.gradient(self._sums(slope))

    def gram(self, weight: Array) -> Array:
        """A^T diag(weight) A, for weight of shape (n,)."""
        return self.coordinates.hessian(self.matrix.sandwich(weight))

    def gram_diagonal(self, weight: Array) -> Array:
        """The diagonals of `gram` for each column of `weight`, flat."""
        if isinstance(self.X, np.ndarray) and weight.shape[1] == 1:
            squares = np.einsum("i,ij,ij->j", weight[:, 0], self.X, self.X)[:, None]
        else:
            squares = self.matrix.squared().transpose_matvec(weight)
        return self.coordinates.hessian_diagonal(self._sums(weight), squares)

    def outer_gram(self, factors: Array) -> Array:
        """sum_i v_i v_i^T with v_i = a_i (x) factors_i, of side (d + 1) K. Cost n (d K)^2."""
        side = len(self.coordinates.active) * factors.shape[1]
        total, size = np.zeros((side, side)), max(_TILE_BYTES // (8 * side), 256)
        for rows in row_slices(len(factors), size):
            tile = (self.dense_rows(rows)[:, :, None] * factors[rows, None, :]).reshape(-1, side)
            total += tile.T @ tile
        return total

    def hessian(self, diagonal: Array, coupling: Array | None = None) -> Array:
        """sum_i a_i a_i^T (x) (diag(diagonal_i) - coupling_i coupling_i^T), of side (d + 1) K."""
        n_outputs = diagonal.shape[1]
        if n_outputs == 1:
            return self.gram(diagonal[:, 0])
        side = len(self.coordinates.active) * n_outputs
        total = np.zeros((side, side)) if coupling is None else -self.outer_gram(coupling)
        for k in range(n_outputs):
            total[k::n_outputs, k::n_outputs] += self.gram(diagonal[:, k])
        return total

    def dense_rows(self, rows: slice | Array) -> Array:
        """Some rows of A itself."""
        X = as_matrix(self.X[rows]).dense()
        centred = (X - self.coordinates.centre) / self.coordinates.scale
        return np.hstack([centred, np.ones((len(X), 1))]) * self.coordinates.active

    def _sums(self, values: Array) -> Array:
        return np.vstack([self.matrix.transpose_matvec(values), values.sum(axis=0)])
