"""Hessians, and stand-ins for them, that can be applied and inverted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.design import Design
from lss_dask.objective.penalty import Face
from lss_dask.solvers.newton.cholesky import Cholesky
from lss_dask.solvers.newton.conjugate_gradients import ConjugateGradients, Operator
from lss_dask.solvers.newton.output_blocks import MOST_VALUES, OutputBlocks

MAX_DENSE_SIDE = 4097  # of a matrix that the driver factors: 134 MB
MAX_COUPLED_SIDE = 600  # with several outputs, forming the matrix costs more than iterating
_CG_STEPS = 500


class Curvature(ABC):
    """A positive semidefinite matrix H on flat points, with a positive `diagonal`."""

    diagonal: Array
    softmax_classes: int = 0
    is_blind: bool = False  # rounding hides some direction, so a small step proves nothing

    @abstractmethod
    def dot(self, vector: Array) -> Array: ...

    def precondition(self, vector: Array) -> Array:
        return vector / self.diagonal

    def _balanced_precondition(self, vector: Array) -> Array:
        return balanced(self.precondition(vector), self.softmax_classes)

    def solve(self, right: Array, face: Face | None = None) -> Array:
        """H^-1 right; with a face, H plus the face's Hessian, on its free coordinates only."""
        if face is None:
            return _conjugate_gradients(self.dot, self._balanced_precondition, right)
        damp = face.free / (
            1.0 if face.diagonal is None else np.sqrt(1 + face.diagonal / self.diagonal)
        )
        return _conjugate_gradients(
            lambda vector: (self.dot(vector) + face.dot(vector)) * face.free,
            lambda vector: damp * self.precondition(damp * vector),
            right * face.free,
        )


class DenseCurvature(Curvature):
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


class SplitCurvature(DenseCurvature):
    """matrix + far^T far, for a few rows so large that the sum would keep nothing of the matrix."""

    def __init__(self, matrix: Array, far: Array) -> None:
        super().__init__(matrix + far.T @ far)
        ordinary = Cholesky(matrix)
        self.root = np.vstack([far, ordinary.upper / ordinary.scale])
        self.is_blind = bool(((np.abs(far) * ordinary.scale > 1e14).sum(axis=1) > 1).any())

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


class RowCurvature(Curvature):
    """`Design.hessian` plus a diagonal, never formed. A product costs two with the rows."""

    def __init__(self, design: Design, rows: Array, coupling: Array | None, shift: Array) -> None:
        self.design, self.rows, self.coupling, self.shift = design, rows, coupling, shift
        self.softmax_classes = 0 if coupling is None else rows.shape[1]
        own = rows if coupling is None else np.maximum(rows - coupling**2, 0.0)
        from_rows = design.gram_diagonal(own)
        self.diagonal = positive(from_rows + shift)
        # With fewer rows than columns, most eigenvalues are the ridge's, and sit in one cluster.
        # The whole diagonal would spread them out.
        share = 0.01 if len(rows) < len(design.coordinates.active) else 1.0
        self.jacobi = positive(share * from_rows + shift)
        self.jacobi[-rows.shape[1] :] = self.diagonal[-rows.shape[1] :]
        self.blocks: OutputBlocks | None = None
        side, n_outputs = len(design.coordinates.active), rows.shape[1]
        is_dense = isinstance(design.X, np.ndarray)
        if side**2 * n_outputs <= (
            MOST_VALUES if is_dense and n_outputs > 1 else MAX_DENSE_SIDE**2
        ):
            self.blocks = OutputBlocks.of_design(design, own, from_rows, shift)

    def dot(self, vector: Array) -> Array:
        change = self.design.predict(vector)
        bent = self.rows * change
        if self.coupling is not None:
            bent -= self.coupling * np.einsum("ik,ik->i", self.coupling, change)[:, None]
        product = self.design.gradient(bent)
        product += self.shift * vector
        return product

    def precondition(self, vector: Array) -> Array:
        return self.blocks.solve(vector) if self.blocks else vector / self.jacobi


def row_curvature(design: Design, rows: Array, coupling: Array | None, shift: Array) -> Curvature:
    """`Design.hessian` plus diag(shift), as a matrix where that is affordable."""
    if len(shift) > (MAX_DENSE_SIDE if rows.shape[1] == 1 else MAX_COUPLED_SIDE):
        return RowCurvature(design, rows, coupling, shift)
    far = None
    if 0 < len(design.outliers) * rows.shape[1] * len(shift) <= MAX_DENSE_SIDE**2:
        far, is_near = _roots(design, rows, coupling), np.ones((len(rows), 1))
        is_near[design.outliers] = 0.0
        rows, coupling = rows * is_near, None if coupling is None else coupling * is_near
    matrix = design.hessian(rows, coupling)
    matrix[np.diag_indices_from(matrix)] += shift
    return DenseCurvature(matrix) if far is None else SplitCurvature(matrix, far)


def _roots(design: Design, rows: Array, coupling: Array | None) -> Array:
    """R such that R^T R is the far rows' part of `Design.hessian`."""
    far, n_outputs = design.outliers, rows.shape[1]
    sizes = np.sqrt(rows[far])
    factors = np.eye(n_outputs) * sizes[:, None, :]
    if coupling is not None:
        unit = coupling[far] / np.where(sizes > 0, sizes, np.inf)
        share = 1 / (1 + np.sqrt(np.maximum(1 - np.sum(unit**2, axis=1), 0.0)))
        factors -= (share[:, None] * unit)[:, :, None] * coupling[far][:, None, :]
    roots = np.einsum("ij,ikl->ikjl", design.dense_rows(far), factors)
    return roots.reshape(len(far) * n_outputs, -1)


def balanced(point: Array, softmax_classes: int) -> Array:
    """The point with each feature's coefficients summing to 0 over a softmax's classes, if any.

    The loss is blind to that sum, so a ridge's minimum has it at 0. Staying there spares the
    iterative solvers their flattest directions.
    """
    if not softmax_classes:
        return point
    table = point.reshape(-1, softmax_classes)
    return (table - (table @ np.full(softmax_classes, 1 / softmax_classes))[:, None]).ravel()


def secant_solve(
    pairs: Sequence[tuple[Array, Array]], base: Operator, vector: Array, scaled: bool = False
) -> Array:
    """The inverse of BFGS updates by (step, gradient change) pairs, by the two-loop recursion.

    `base` inverts the matrix that is updated. With `scaled`, the last pair sets its size.
    """
    vector, shares = vector.copy(), []
    for step, change in reversed(pairs):
        shares.append((step @ vector) / (step @ change))
        vector -= shares[-1] * change
    vector = base(vector)
    if scaled and pairs:
        step, change = pairs[-1]
        vector *= (step @ change) / (change @ base(change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector += (share - (change @ vector) / (step @ change)) * step
    return vector


def positive(diagonal: Array) -> Array:
    return np.where(diagonal > 0, diagonal, 1.0)


def _conjugate_gradients(dot: Operator, precondition: Operator, right: Array) -> Array:
    return ConjugateGradients(right.copy(), precondition).run(dot, 1e-3, _CG_STEPS)[0]
