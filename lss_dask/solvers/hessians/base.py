"""The interface of a Hessian: products and solves, on all coordinates or on a face."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.penalty import Face
from lss_dask.solvers.linalg.conjugate_gradients import ConjugateGradients, Operator

_CG_STEPS = 500


class Hessian(ABC):
    """A positive semidefinite matrix H on flat points, with a positive `diagonal`."""

    diagonal: Array
    softmax_classes: int = 0
    is_exact: bool = True  # if not, rounding hides some direction, and a small step proves nothing

    @abstractmethod
    def dot(self, vector: Array) -> Array:
        """H times a vector."""

    def precondition(self, vector: Array) -> Array:
        """An approximation of H^-1 times a vector."""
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


def balanced(point: Array, softmax_classes: int) -> Array:
    """The point with each feature's coefficients summing to 0 over a softmax's classes, if any.

    The loss is blind to that sum, so a ridge's minimum has it at 0. Staying there spares the
    iterative solvers their flattest directions.
    """
    if not softmax_classes:
        return point
    table = point.reshape(-1, softmax_classes)
    return (table - (table @ np.full(softmax_classes, 1 / softmax_classes))[:, None]).ravel()


def _conjugate_gradients(dot: Operator, precondition: Operator, right: Array) -> Array:
    return ConjugateGradients(right.copy(), precondition).run(dot, 1e-3, _CG_STEPS)[0]
