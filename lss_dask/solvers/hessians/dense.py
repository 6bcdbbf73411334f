"""Hessians that are held as a matrix, and solved by a factorisation."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.penalty import Face
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.linalg.cholesky import Cholesky


class DenseHessian(Hessian):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.diagonal = positive(np.diagonal(matrix))

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.matrix)

    def dot(self, vector: Array) -> Array:
        return self.matrix @ vector

    def solve(self, right: Array, face: Face | None = None) -> Array:
        if face is None:
            return self.factor.solve(right)
        free = np.flatnonzero(face.free)
        matrix = self.matrix[np.ix_(free, free)]
        if face.diagonal is not None and face.lowrank is not None:
            lowrank = face.lowrank[free]
            matrix += np.diag(face.diagonal[free]) - (lowrank @ lowrank.T).toarray()
        solution = np.zeros(len(right))
        solution[free] = Cholesky(matrix).solve(right[free])
        return solution


class RootHessian(DenseHessian):
    """root^T root, solved by a QR factorisation of the root, which loses half as many digits."""

    def __init__(self, root: Array, is_exact: bool = True) -> None:
        super().__init__(root.T @ root)
        self.root, self.is_exact = root, is_exact

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky.of_rows(self.root)

    def dot(self, vector: Array) -> Array:
        return (self.root @ vector) @ self.root

    def solve(self, right: Array, face: Face | None = None) -> Array:
        if face is None or face.diagonal is not None:
            return super().solve(right, face)
        solution = np.zeros(len(right))
        solution[face.free] = Cholesky.of_rows(self.root[:, face.free]).solve(right[face.free])
        return solution
