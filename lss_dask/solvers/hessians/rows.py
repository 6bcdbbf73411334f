"""The Hessian of rows that the driver holds: a matrix if that is affordable, or products."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array, row_slices
from lss_dask.matrix.design import Design
from lss_dask.matrix.linalg import positive
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.class_blocks import ClassBlocks
from lss_dask.solvers.hessians.dense import DenseHessian, RootHessian
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.linalg.rank import hides_curvature
from lss_dask.solvers.plan import MAX_COUPLED_SIDE, MAX_DENSE_SIDE, MOST_BLOCK_VALUES

_ROOT_JITTER = 1e-10  # of a column's length, so that dependent columns leave the root regular
_TILE_ROWS = 4096


class RowHessian(Hessian):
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
        self.blocks: ClassBlocks | None = None
        side, n_outputs = len(design.coordinates.active), rows.shape[1]
        is_dense = isinstance(design.X, np.ndarray)
        if side**2 * n_outputs <= (
            MOST_BLOCK_VALUES if is_dense and n_outputs > 1 else MAX_DENSE_SIDE**2
        ):
            self.blocks = ClassBlocks.of_design(design, own, from_rows, shift)

    def dot(self, vector: Array) -> Array:
        change = self.design.predict(vector)
        pushed = self.rows * change
        if self.coupling is not None:
            pushed -= self.coupling * np.einsum("ik,ik->i", self.coupling, change)[:, None]
        product = self.design.gradient(pushed)
        product += self.shift * vector
        return product

    def precondition(self, vector: Array) -> Array:
        return self.blocks.solve(vector) if self.blocks else vector / self.jacobi


def row_hessian(
    design: Design, rows: Array, coupling: Array | None, shift: Array, checks_rank: bool = True
) -> Hessian:
    """`Design.hessian` plus diag(shift), as a matrix where that is affordable."""
    if len(shift) > (MAX_DENSE_SIDE if rows.shape[1] == 1 else MAX_COUPLED_SIDE):
        return RowHessian(design, rows, coupling, shift)
    if 0 < len(design.outliers) * rows.shape[1] * len(shift) <= MAX_DENSE_SIDE**2:
        return _beside_outliers(design, rows, coupling, shift)
    hessian = DenseHessian(_matrix(design, rows, coupling, shift))
    if (
        checks_rank
        and rows.shape[1] == 1
        and is_unresolved(hessian.factor, design, rows[:, 0], shift)
    ):
        return _by_qr(design, rows[:, 0], shift, hessian.diagonal)
    return hessian


def is_unresolved(factor: Cholesky, design: Design, weight: Array, shift: Array) -> bool:
    """The rank check, for a factor of about A^T diag(weight) A + diag(shift)."""

    def curvature(vector: Array) -> float:
        return float(weight @ design.predict(vector)[:, 0] ** 2 + shift @ vector**2)

    return hides_curvature(factor, design.coordinates.active, curvature)


def _matrix(design: Design, rows: Array, coupling: Array | None, shift: Array) -> Array:
    matrix = design.hessian(rows, coupling)
    matrix[np.diag_indices_from(matrix)] += shift
    return matrix


def _by_qr(design: Design, weight: Array, shift: Array, diagonal: Array) -> RootHessian:
    """For nearly dependent columns, such as powers of a year. It costs about four Gram matrices."""
    root = np.diag(np.sqrt(shift + _ROOT_JITTER**2 * diagonal))
    for rows in row_slices(len(weight), max(_TILE_ROWS, 4 * len(shift))):
        tile = design.dense_rows(rows) * np.sqrt(weight[rows, None])
        root = np.asarray(np.linalg.qr(np.vstack([root, tile]), mode="r"))
    return RootHessian(root)


def _beside_outliers(
    design: Design, rows: Array, coupling: Array | None, shift: Array
) -> RootHessian:
    """The outliers' terms are kept apart, since a sum with them would lose all the others."""
    outlying, is_ordinary = _roots(design, rows, coupling), np.ones((len(rows), 1))
    is_ordinary[design.outliers] = 0.0
    coupling = None if coupling is None else coupling * is_ordinary
    ordinary = Cholesky(_matrix(design, rows * is_ordinary, coupling, shift))
    is_lost = ((np.abs(outlying) * ordinary.scale > 1e14).sum(axis=1) > 1).any()
    return RootHessian(np.vstack([outlying, ordinary.upper / ordinary.scale]), not is_lost)


def _roots(design: Design, rows: Array, coupling: Array | None) -> Array:
    """R such that R^T R is the outliers' part of `Design.hessian`."""
    outliers, n_outputs = design.outliers, rows.shape[1]
    sizes = np.sqrt(rows[outliers])
    factors = np.eye(n_outputs) * sizes[:, None, :]
    if coupling is not None:
        unit = coupling[outliers] / np.where(sizes > 0, sizes, np.inf)
        share = 1 / (1 + np.sqrt(np.maximum(1 - np.sum(unit**2, axis=1), 0.0)))
        factors -= (share[:, None] * unit)[:, :, None] * coupling[outliers][:, None, :]
    roots = np.einsum("ij,ikl->ikjl", design.dense_rows(outliers), factors)
    return roots.reshape(len(outliers) * n_outputs, -1)
