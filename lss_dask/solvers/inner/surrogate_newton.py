"""Newton's method on a surrogate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.newton import HeavyRows, Newton, NewtonState, ProximalTerm
from lss_dask.solvers.inner.surrogate import FoldObjective
from lss_dask.solvers.inner.surrogate_gap import Estimate, GapEstimator, is_convex

SOLVED = 1e-3  # of the tolerance: what a minimisation may leave


def surrogate_minimum(
    objective: FoldObjective,
    penalty: Penalty,
    start: Array,
    tolerance: float,
    proximal: ProximalTerm | None = None,
    hessian: Array | None = None,
    renews: bool = True,
) -> Estimate:
    """The minimum, to within `tolerance` of the objective, with an estimate of its gap.

    A `hessian` from nearby may spare a new one. Else it `renews` the Hessian at the minimum.
    """
    problem, newton = objective.problem, _CorrectedNewton(objective, penalty)
    if hessian is not None:
        newton.adopt(hessian)
    elif objective.surrogate.is_trimmed and objective.surrogate.summed is not None:
        newton.adopt(objective.surrogate.summed)  # the rows are many, so it has hardly changed
    start = penalty.project(start)
    with np.errstate(all="ignore"):
        for _ in range(6):  # the tolerance is relative, and the objective may fall by digits
            before = abs(objective.mean_loss(start) + penalty.value(start))
            # No loss is negative, so a surrogate that says so is no longer a good model.
            lowest = -0.5 * before - problem.loss._smoothing
            allowed = tolerance * before + problem.rounding_floor(start)
            found = newton.minimise(
                start, SOLVED * allowed, proximal, lowest=lowest, acceptable=allowed
            )
            start = found.point
            if not (found.converged and abs(found.value) < 0.25 * before):
                break
        if hessian is None and (renews or newton.hessian is None):
            newton.hessian = newton._hessian(objective.rows.predict(start))
        # If it was still falling by digits, the last tolerance says nothing of this minimum.
        needed = tolerance * abs(found.value) + problem.rounding_floor(start)
        is_solved = found.converged and SOLVED * allowed <= needed
        return GapEstimator(objective, penalty).at(start, newton.of_loss, is_solved)


class _CorrectedNewton(Newton):
    """Newton's method on the kept rows, with the correction as part of their loss."""

    def __init__(self, objective: FoldObjective, penalty: Penalty) -> None:
        super().__init__(objective.rows, objective.problem.loss, penalty)
        self.correction, self._checks_rank = objective.correction, False  # the estimator does
        self.of_loss = objective.correction.matrix

    def adopt(self, of_loss: Array) -> None:
        self.of_loss = of_loss
        self.hessian = DenseHessian(of_loss + np.diag(self.penalty.ridge_diagonal))

    def _state(self, point: Array, prediction: Array, heavy: HeavyRows | None) -> NewtonState:
        state = super()._state(point, prediction, heavy)
        return replace(state, value=state.value + self.correction(point)[0])

    def _gradient(self, state: NewtonState) -> Array:
        return super()._gradient(state) + self.correction(state.point)[1]

    def _hessian(self, prediction: Array) -> Hessian:
        own = super()._hessian(prediction)
        assert isinstance(own, DenseHessian)
        matrix = own.matrix + self.correction.matrix
        self.of_loss = matrix - np.diag(self.penalty.ridge_diagonal)
        return DenseHessian(matrix) if is_convex(matrix) else own
