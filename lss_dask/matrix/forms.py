"""The `Matrix` of whatever a block holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array, Block, Features
from lss_dask.matrix.dense import DenseMatrix
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.matrix.protocol import Matrix
from lss_dask.matrix.sparse import SparseMatrix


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


def expanded(block: Block) -> Block:
    """The block with a column for each level, as stored summaries and other libraries hold it."""
    return replace(block, X=block.X.plain()) if isinstance(block.X, MixedMatrix) else block
