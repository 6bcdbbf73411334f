"""A Hessian for data too wide for a sample to span: the exact diagonal, with L-BFGS updates."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.matrix.design import Design
from lss_dask.matrix.linalg import positive
from lss_dask.matrix.mixed import MixedMatrix
from lss_dask.objective.penalty import Face
from lss_dask.solvers.hessians.base import Hessian, balanced
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.linalg.secant import SecantMemory
from lss_dask.solvers.plan import MAX_DENSE_SIDE
from lss_dask.solvers.problem import Problem

_MAX_SPANS = 200


class Correlations:
    """The sample's correlations among the columns that it sees often; the identity elsewhere."""

    def __init__(self, design: Design, weight: Array) -> None:
        counts, d = design.matrix.filled(), design.matrix.shape[1]
        frequent = np.argsort(-counts, kind="stable")[: min(MAX_DENSE_SIDE - 1, len(weight) // 2)]
        self.columns = np.sort(frequent[counts[frequent] >= max(0.01 * len(weight), 10)])
        gram = design.on(self.columns).gram(weight)[:-1, :-1]
        unit = 1.0 / np.sqrt(positive(np.diagonal(gram)))
        self.matrix = gram * unit * unit[:, None]
        # The fewer rows a column has, the less its smallest eigenvalues can be trusted.
        np.fill_diagonal(self.matrix, 1.0 + 1e-4 + (len(self.columns) / max(len(weight), 1)) ** 2)
        self.factor = Cholesky(self.matrix)
        self.side = d + 1

    def apply(self, vector: Array, inverse: bool) -> Array:
        table = vector.reshape(self.side, -1).copy()
        part = table[self.columns]
        table[self.columns] = self.factor.solve(part) if inverse else self.matrix @ part
        return table.ravel()


def _own_one_hot_spans(mean: Array) -> list[tuple[int, int]]:
    """Runs of columns whose means sum to 1, in a matrix that came without a schema."""
    running = np.append(0.0, np.cumsum(np.where((mean >= 0) & (mean < 1), mean, 2.0)))
    ends = np.minimum(np.searchsorted(running, running[:-1] + 1 - 1e-9), len(mean))
    spans: list[tuple[int, int]] = []
    for start in np.flatnonzero(np.abs(running[ends] - running[:-1] - 1) < 1e-9).tolist():
        if (not spans or start >= spans[-1][1]) and len(spans) < _MAX_SPANS:
            spans.append((start, ends[start]))
    return spans


def constant_sums(problem: Problem, design: Design) -> Features:
    """Unit directions, as sparse rows, along which the intercept undoes the coefficients.

    They come from columns with the same sum in every row, such as the levels of a category.
    Only the ridge curves the objective there, which no diagonal can show.
    """
    X, d = design.matrix, len(problem.survey.mean)
    if isinstance(X, MixedMatrix):
        spans = [(0, d), *((column.start, column.span.stop) for column in X.categories)]
    else:
        spans = [(0, d), *_own_one_hot_spans(problem.survey.mean)]
    found = []
    for start, stop in spans if problem.options.fit_intercept else ():
        direction = np.zeros(d + 1)
        direction[start:stop] = (problem.coordinates.scale * problem.coordinates.active[:-1])[
            start:stop
        ]
        if direction.any() and np.abs(design.predict(direction)).max() < 1e-6:
            found.append(scipy.sparse.csr_array(direction[None] / np.linalg.norm(direction)))
    # Where the spans tile the columns, the first is their sum.
    found = found[1:] if len(found) > 1 and found[0].nnz <= sum(f.nnz for f in found[1:]) else found
    return scipy.sparse.vstack([scipy.sparse.csr_array((0, d + 1)), *found], format="csr")


class SecantHessian(Hessian):
    """BFGS updates of D^1/2 R D^1/2, with D the exact diagonal and R the sample's correlations.

    flat^T flat is added to the inverse of that, for `solve` alone: `dot` leaves it out.
    """

    def __init__(
        self,
        diagonal: Array,
        base: Correlations,
        memory: SecantMemory,
        flat: Features,
        softmax_classes: int,
    ) -> None:
        self.base, self.memory, self.flat, self.root = base, memory, flat, np.sqrt(diagonal)
        self.softmax_classes = softmax_classes
        self.root *= np.sqrt(memory.stretch(self._base_solve))
        self.diagonal = self.root**2

    def dot(self, vector: Array) -> Array:
        added, removed = self._updates
        return self._base_dot(vector) + (added @ vector) @ added - (removed @ vector) @ removed

    def precondition(self, vector: Array) -> Array:
        """The exact inverse."""
        return self.memory.solve(self._base_solve, vector)

    def solve(self, right: Array, face: Face | None = None) -> Array:
        return self.precondition(right) if face is None else super().solve(right, face)

    @cached_property
    def _updates(self) -> tuple[Array, Array]:
        added, removed = np.zeros((2, len(self.memory.pairs), len(self.root)))
        for k, (step, change) in enumerate(self.memory.pairs):
            pushed = (
                self._base_dot(step)
                + (added[:k] @ step) @ added[:k]
                - (removed[:k] @ step) @ removed[:k]
            )
            if step @ pushed > 0:
                added[k], removed[k] = (
                    change / np.sqrt(step @ change),
                    pushed / np.sqrt(step @ pushed),
                )
        return added, removed

    def _base_dot(self, vector: Array) -> Array:
        return self.root * self.base.apply(self.root * vector, inverse=False)

    def _base_solve(self, vector: Array) -> Array:
        along_flat = self.flat.T @ (self.flat @ vector.reshape(self.base.side, -1))
        solved = self.base.apply(vector / self.root, inverse=True) / self.root + along_flat.ravel()
        return balanced(solved, self.softmax_classes)
