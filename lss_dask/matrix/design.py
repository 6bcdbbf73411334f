"""Rows in memory as a linear map from the solver's coordinates to predictions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Matrix
from lss_dask.matrix import kernels
from lss_dask.matrix.coordinates import Coordinates

_GRAM_TILE_BYTES = 2**23


def affine(X: Matrix, coefficients: Array) -> Array:
    """[X, 1] @ coefficients."""
    if isinstance(X, np.ndarray) and kernels.has_long_columns(X):
        product = (coefficients[:-1].T @ X.T).T  # three times as fast in this layout
    else:
        product = X @ coefficients[:-1]
    product += coefficients[-1]
    return product


def squared_entries(X: Matrix) -> Matrix:
    if isinstance(X, np.ndarray):
        return X * X
    return type(X)((X.data * X.data, X.indices, X.indptr), shape=X.shape)


def gram(X: Matrix, weight: Array) -> Array:
    """[X, 1]^T diag(weight) [X, 1] for weight >= 0, of shape (d + 1, d + 1). Cost n d^2."""
    n, d = X.shape
    if scipy.sparse.issparse(X):
        data = X.data.astype(float, copy=False)
        return kernels.sparse_gram(data, X.indices, X.indptr, np.array(weight, dtype=float), d)
    total, root = np.zeros((d + 1, d + 1)), np.sqrt(weight)
    size = max(_GRAM_TILE_BYTES // (8 * d + 8), 1024)
    buffer = np.empty((min(size, n), d + 1))
    for start in range(0, n, size):
        factors = root[start : start + size]
        tile = buffer[: len(factors)]
        np.multiply(X[start : start + size], factors[:, None], out=tile[:, :-1])
        tile[:, -1] = factors
        total += tile.T @ tile
    return total


class Design:
    """The matrix A of centred rows with a column of ones. Arrays over rows have shape (n, K).

    Columns are centred outright where that keeps them as sparse as they were, since a Gram
    matrix centred by algebra loses twice the digits. With `overwrite`, dense X is changed.
    """

    def __init__(self, X: Matrix, coordinates: Coordinates, overwrite: bool = False) -> None:
        shift = coordinates.centre
        if scipy.sparse.issparse(X):
            X = scipy.sparse.csr_array(X, dtype=float, copy=True)
            X.sum_duplicates()
            shift = shift * (np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0])
            X.data -= shift[X.indices]
        elif overwrite and X.dtype == float and X.flags.writeable:
            X -= shift
        else:
            X = np.subtract(X, shift, order="C")
        self.X, self.transposed = X, X.T
        self.coordinates = replace(coordinates, centre=coordinates.centre - shift)

    def predict(self, point: Array) -> Array:
        """A point."""
        return affine(self.X, self.coordinates.coefficients(point))

    def gradient(self, slope: Array) -> Array:
        """A^T slope, flat."""
        return self.coordinates.gradient(self._sums(slope))

    def gram(self, weight: Array) -> Array:
        """A^T diag(weight) A, for weight of shape (n,)."""
        return self.coordinates.hessian(gram(self.X, weight))

    def gram_diagonal(self, weight: Array) -> Array:
        """The diagonals of `gram` for each column of `weight`, flat."""
        if isinstance(self.X, np.ndarray) and weight.shape[1] == 1:
            squares = np.einsum("i,ij,ij->j", weight[:, 0], self.X, self.X)[:, None]
        else:
            squares = squared_entries(self.X).T @ weight
        return self.coordinates.hessian_diagonal(self._sums(weight), squares)

    def outer_gram(self, factors: Array) -> Array:
        """sum_i v_i v_i^T with v_i = a_i (x) factors_i, of side (d + 1) K. Cost n (d K)^2."""
        side = len(self.coordinates.active) * factors.shape[1]
        total, size = np.zeros((side, side)), max(_GRAM_TILE_BYTES // (8 * side), 256)
        for start in range(0, len(factors), size):
            rows = self.dense_rows(slice(start, start + size))
            tile = (rows[:, :, None] * factors[start : start + size, None, :]).reshape(-1, side)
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
        X = self.X[rows]
        X = X if isinstance(X, np.ndarray) else X.toarray()
        centred = (X - self.coordinates.centre) / self.coordinates.scale
        return np.hstack([centred, np.ones((len(X), 1))]) * self.coordinates.active

    def constant_columns(self) -> Array:
        """Which of the d columns hold one value throughout."""
        if not isinstance(self.X, np.ndarray):
            return np.bincount(self.X.indices, minlength=self.X.shape[1]) == 0
        constant = (self.X[:64] == self.X[:1]).all(axis=0)  # most columns are cleared here
        if constant.any():
            constant &= (self.X[:1] == self.X).all(axis=0)
        return constant

    def _sums(self, values: Array) -> Array:
        return np.vstack([self.transposed @ values, values.sum(axis=0)])
