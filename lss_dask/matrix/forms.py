"""The operations on a block's features, whether they are dense, sparse or a table's."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, Features
from lss_dask.matrix.dense import DenseMatrix
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.matrix.sparse import SparseMatrix


class Matrix(Protocol):
    """X, of shape (n, d). Costs are in the stored values: n d only if X is dense."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def stored(self) -> Features:
        """What a `Block` holds."""

    def matvec(self, vectors: Array) -> Array:
        """X vectors, for vectors of shape (d,) or (d, k)."""

    def transpose_matvec(self, values: Array) -> Array:
        """X^T values, for values of shape (n,) or (n, k)."""

    def sandwich(self, weight: Array) -> Array:
        """[X, 1]^T diag(weight) [X, 1] for weight >= 0, of shape (d + 1, d + 1)."""

    def squared(self) -> Matrix:
        """X with each entry squared."""

    def moments(self, weight: Array) -> tuple[Array, Array, Array]:
        """The columns' weighted means and sums of squared deviations; each row's share of those."""

    def centred(self, centre: Array, overwrite: bool = False) -> tuple[Matrix, Array]:
        """X in float64, less the part of `centre` that keeps it as sparse; and that part."""

    def filled(self) -> Array:
        """For each column, the number of rows that store a value in it."""

    def constant_columns(self) -> Array:
        """Which columns are known to hold one value throughout."""

    def moved(self, places: Array, width: int) -> Features:
        """X with column j at `places[j]` among `width` columns, or gone if that is -1."""

    def first_non_finite(self) -> tuple[int, int, float] | None:
        """The row, column and value of the first NaN or infinity."""

    def plain(self) -> Features:
        """A NumPy or CSR array, for files and other libraries."""

    def dense(self) -> Array: ...


def as_matrix(X: Features) -> Matrix:
    if isinstance(X, MixedMatrix):
        return X
    return DenseMatrix(X) if isinstance(X, np.ndarray) else SparseMatrix(X)


def affine(X: Features, coefficients: Array) -> Array:
    """[X, 1] @ coefficients."""
    product = as_matrix(X).matvec(coefficients[:-1])
    product += coefficients[-1]
    return product


def affine_transpose(X: Features, values: Array) -> Array:
    """[X, 1]^T @ values."""
    return np.concatenate([as_matrix(X).transpose_matvec(values), [values.sum(axis=0)]])


def take_columns(X: Features, columns: Array) -> Matrix:
    """Some distinct columns of X in the given order, stored in the same form as X."""
    places = np.full(X.shape[1], -1)
    places[columns] = np.arange(len(columns))
    return as_matrix(as_matrix(X).moved(places, len(columns)))


def with_columns(X: Features, columns: Array, values: Array) -> Features:
    """A copy of X with `values`, of shape (n, m), in place of m columns that are not coded."""
    if isinstance(X, MixedMatrix):
        slots = np.searchsorted(X.positions, columns)
        return replace(X, numbers=with_columns(X.numbers, slots, values))
    if isinstance(X, np.ndarray):
        X = X.astype(float)
        X[:, columns] = values
        return X
    places = np.arange(X.shape[1])
    places[columns] = -1
    added = SparseMatrix(scipy.sparse.csr_array(values)).moved(columns, X.shape[1])
    return SparseMatrix(X).moved(places, X.shape[1]) + added


def median_row(X: Features, rows: Array | None = None) -> Array:
    """The median of a few of the `rows`, as a centre that no outlier moves. Levels stay at 0."""
    centre, count = np.zeros(X.shape[1]), X.shape[0] if rows is None else len(rows)
    if count:
        chosen = np.arange(15) * (count - 1) // 14
        few = X[chosen if rows is None else rows[chosen]]
        if isinstance(few, MixedMatrix):
            centre[few.positions] = np.sort(few.numbers, axis=0)[7]
        else:
            centre[:] = np.sort(as_matrix(few).dense(), axis=0)[7]
    return centre


def expanded(block: Block) -> Block:
    """The block with a column for each level, as stored summaries and other libraries hold it."""
    return replace(block, X=block.X.plain()) if isinstance(block.X, MixedMatrix) else block
