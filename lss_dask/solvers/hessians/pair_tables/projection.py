"""The two ways to solve the reduced system: all at once, or the covariates after a projection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import pseudo_inverse
from lss_dask.solvers.hessians.pair_tables.iteration import Preconditioner, SolveHistory, solve
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement

PROJECTION_GAP = 1e-13  # of a covariate's sum of squares
# From the gains so far, to the gaps at which a solve may stop.
Enough = Callable[[Array], Array]


class JointSolver:
    """Conjugate gradients on the other factors and the dense columns together.

    `shift` is added to the dense block, of which only the columns that are `is_free` move.
    """

    def __init__(
        self, system: SchurComplement, shift: Array, is_free: Array, history: SolveHistory
    ) -> None:
        self.system, self.is_free, self.history = system, is_free, history
        self.block = (system.dense + shift) * np.outer(is_free, is_free)
        self.cross = system.cross * is_free
        sizes = np.diagonal(system.tables.common.dense) + np.diagonal(shift)
        self.precondition = Preconditioner(system, pseudo_inverse(self.block, sizes), is_free[0])

    def __call__(self, others: Array, dense: Array, enough: Enough) -> tuple[Array, Array, float]:
        """The two parts of the solution, and the gap that is left."""
        target, n = np.append(others, dense * self.is_free)[None], len(others)
        (x,), (left,) = self.many(target, enough)
        return x[:n], x[n:], left

    def many(self, targets: Array, enough: Enough) -> tuple[Array, Array]:
        """The solution for each row of `targets`, which has both parts; and the gaps left."""
        found, _, gaps = solve(self._product, self.precondition, targets, enough, self.history)
        found[:, len(self.cross) :] *= self.is_free
        return found, gaps

    def _product(self, vectors: Array) -> Array:
        others, dense = np.hsplit(vectors, [len(self.cross)])
        image = self.system.product(others) + dense @ self.cross.T
        return np.hstack([image, others @ self.cross + dense @ self.block])


class Projection:
    """The covariates less their fit by the effects, as in the Frisch-Waugh-Lovell theorem.

    `fits` has a row for each dense column, with the other factors' part of its fit. `gram` has the
    products of what is left. The effects explain the intercept, so its rows are 0. The tables' own
    gradient is solved for in the same iterations, since the next solve is nearly always for it.
    """

    def __init__(self, system: SchurComplement, history: SolveHistory) -> None:
        self.system, self.history = system, history
        self.precondition, tables = Preconditioner(system), system.tables
        floors = PROJECTION_GAP * np.diagonal(tables.common.dense)
        targets = system.cross.T.copy()
        targets[0], floors[0] = (
            system.reduced(tables.gradient)[0],
            history.share * abs(tables.common.loss),
        )
        found = solve(system.product, self.precondition, targets, lambda _: floors, history)
        self._for_gradient = tuple(each[0].copy() for each in (targets, *found))
        self.fits, residuals, self.gaps = found
        self.fits[0], self.gaps[0] = 0.0, 0.0
        self.is_exact = bool((self.gaps <= floors).all())
        # In this form the error is the square of the fits' own.
        gram = system.dense - targets @ self.fits.T - self.fits @ residuals.T
        gram[0] = gram[:, 0] = 0.0
        self.gram = 0.5 * (gram + gram.T)

    def residuals(self, dense: Array) -> Array:
        """The coefficients that predict what the effects leave of combinations of dense columns."""
        return self.system.completed(-self.fits.T @ dense, dense)

    def solve(
        self, shift: Array, is_free: Array, others: Array, dense: Array, enough: Enough
    ) -> tuple[Array, Array, float]:
        """What `JointSolver` gives, with the covariates' part from a factorisation."""
        system, (target, fit, residual, gap) = self.system, self._for_gradient
        is_same = np.abs(others - target).max(initial=0) <= 1e-13 * np.abs(target).max(initial=0)
        if not (is_same and gap <= enough(np.array([0.5 * fit @ target]))[0]):
            found = solve(system.product, self.precondition, others[None], enough, self.history)
            (fit,), (residual,), (gap,) = found
        block = (self.gram + shift) * np.outer(is_free, is_free)
        sizes = np.diagonal(system.tables.common.dense) + np.diagonal(shift)
        right = dense - fit @ system.cross - self.fits @ residual
        change = pseudo_inverse(block, sizes) @ (right * is_free) * is_free
        left = float(np.sqrt(gap) + np.abs(change) @ np.sqrt(self.gaps)) ** 2
        return fit - change @ self.fits, change, left
