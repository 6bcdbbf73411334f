"""A preconditioner for several outputs: the Hessian of each, from a sample of the rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.threads import map_threads
from lss_dask.matrix.design import Design
from lss_dask.solvers.linalg.cholesky import Cholesky

ROWS_PER_COLUMN = 10


class ClassBlocks:
    """A Cholesky factor for each output. The coupling between outputs is left out."""

    def __init__(self, matrix_of: Callable[[int], Array], n_outputs: int) -> None:
        self.factors = map_threads(lambda k: Cholesky(matrix_of(k)), range(n_outputs))

    @classmethod
    def of_design(cls, design: Design, weights: Array, diagonal: Array, shift: Array) -> Self:
        """From each row's curvatures (n, K), and the flat diagonal that they give."""
        n_outputs, size = weights.shape[1], ROWS_PER_COLUMN * len(design.coordinates.active)
        X, lengths = design.X, None
        if isinstance(X, np.ndarray) and len(X) > 2 * size and not len(design.outliers):
            squares = np.einsum("ij,ij->j", X, X) / len(X)
            lengths = np.einsum("ij,ij,j->i", X, X, 1 / np.where(squares > 0, squares, 1.0)) + 1

        def block(k: int) -> Array:
            weight, own = weights[:, k], slice(k, None, n_outputs)
            if lengths is None:
                return design.gram(weight) + np.diag(shift[own])
            gram = sampled_gram(design.dense_rows, weight, lengths, diagonal[own], size)
            return gram + np.diag(shift[own])

        return cls(block, n_outputs)

    def solve(self, vector: Array) -> Array:
        table = vector.reshape(-1, len(self.factors))
        return np.column_stack([f.solve(table[:, k]) for k, f in enumerate(self.factors)]).ravel()


def sampled_gram(
    rows_at: Callable[[Array], Array], weight: Array, lengths: Array, diagonal: Array, size: int
) -> Array:
    """About A^T diag(weight) A, from `size` rows drawn by weight times `lengths`.

    Those are the rows' squared norms in units of each column's spread, which are large for a row
    with a rare value. `diagonal` is the exact one. `rows_at` gives a copy of some rows of A, whose
    type sets the precision.
    """
    chosen, factors = _drawn(weight * lengths, size)
    rows = rows_at(chosen)
    rows *= np.sqrt(factors / lengths[chosen]).astype(rows.dtype)[:, None]
    gram = (rows.T @ rows).astype(float)
    own = np.diagonal(gram) * (1 + 10 * np.finfo(rows.dtype).eps)
    # A rare column may be missed. Correcting the others too would bury the small eigenvalues.
    np.fill_diagonal(gram, np.where(own < 0.5 * diagonal, diagonal, own))
    return gram


def _drawn(weight: Array, size: int) -> tuple[Array, Array]:
    """Rows at even steps along the running weight, and the weight that each stands for."""
    running = np.cumsum(weight, dtype=float)
    if np.count_nonzero(weight) <= size:
        chosen = np.flatnonzero(weight)
        return chosen, weight[chosen]
    step = running[-1] / size
    hits = np.searchsorted(running, step * (np.arange(size) + 0.5))
    chosen = np.unique(hits)
    return chosen, np.maximum(weight[chosen], step)
