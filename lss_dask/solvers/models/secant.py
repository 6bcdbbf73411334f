"""The route for data too wide for a sample to span: proximal L-BFGS, with a pass for each step."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import scipy.sparse

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure
from lss_dask.solvers.hessians.secant import Correlations, SecantHessian, constant_sums
from lss_dask.solvers.inner.proximal import newton_target
from lss_dask.solvers.iterate import Evaluation, Iterate
from lss_dask.solvers.linalg.secant import SecantMemory
from lss_dask.solvers.models.measured import MeasuredModel
from lss_dask.solvers.pilot import Pilot, mean_curvature, null_point
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit

_MEMORY_BYTES = 2**29
_CAUTION = 2.0  # the memory misses the flattest directions, so its predictions run low


class SecantModel(MeasuredModel):
    """A pass also sums the Hessian's diagonal. The driver keeps O(d) numbers from each."""

    spans = False

    def __init__(self, fit: Fit, plan: Plan, pilot: Pilot, folds: Folds | None = None) -> None:
        super().__init__(fit, plan, pilot, folds)
        problem, rows = pilot.problem, pilot.rows
        self._base = Correlations(rows.design, rows.weight)
        self._flat = constant_sums(problem, rows.design)
        level = mean_curvature(problem.loss, rows, null_point(problem, rows))
        self._floor = 1e-3 * level * problem.second_moments
        self._memories: dict[Iterate, SecantMemory] = {}
        self._decreases: dict[Iterate, list[float]] = defaultdict(list)

    def start(self, iterates: list[Iterate]) -> None:
        count = len(self._memories) + len(iterates)
        length = int(np.clip(_MEMORY_BYTES // (32 * self.problem.coordinates.size * count), 3, 50))
        for iterate in iterates:
            self._memories[iterate] = SecantMemory(length)
            iterate.candidate = iterate.candidate if iterate.is_warm else self.pilot.start

    def request(self, iterates: list[Iterate]) -> list[Measure]:
        self.sample_rows = 0
        return self._measures(iterates, diagonal=True)

    def _accept(self, iterate: Iterate, evaluation: Evaluation) -> None:
        before = iterate.best
        super()._accept(iterate, evaluation)
        if before is None or iterate.best is None:
            return
        if iterate.is_improved:
            self._decreases[iterate].append(before.objective - evaluation.objective)
        if self.problem.coordinates.has_outliers and iterate.is_improved:
            assert before.diagonal is not None
            if (evaluation.diagonal < 1e-6 * before.diagonal).any():  # an outlier has let go
                self._memories[iterate].pairs.clear()
                return
        # An overshoot far up an exponential says nothing of the curvature near the best point.
        if before.loss == self.loss and evaluation.objective <= 10 * abs(iterate.best.objective):
            assert evaluation.gradient is not None
            step = evaluation.point - before.point
            change = evaluation.gradient - before.gradient + iterate.penalty.ridge_diagonal * step
            self._memories[iterate].remember(step, change)

    def _propose(self, iterate: Iterate, tolerance: float) -> tuple[Array, float]:
        best, penalty, ridge = iterate.best, iterate.penalty, iterate.penalty.ridge_diagonal
        assert best is not None and best.diagonal is not None
        gradient = best.gradient + ridge * best.point
        diagonal = positive(np.maximum(best.diagonal, self._floor) + ridge)
        along_flat = self._flat.power(2) @ ridge[:: penalty.n_outputs]
        curved = np.flatnonzero((along_flat > 0) & penalty.is_smooth)
        flat = scipy.sparse.csr_array(self._flat[curved].multiply(along_flat[curved, None] ** -0.5))
        memory, classes = self._memories[iterate], self.problem.balanced_classes
        hessian = SecantHessian(diagonal, self._base, memory, flat, classes)
        target = newton_target(hessian, gradient, best.point, penalty)
        rise = gradient @ (target - best.point) + penalty.nonsmooth_change(best.point, target)
        if iterate.is_improved:
            iterate.damping = 0.0
        else:
            target = best.point + (target - best.point) / (1 + 20 * iterate.damping)
        return target, -0.5 * _CAUTION * float(rise)

    def _least_gap(self, iterate: Iterate) -> float:
        """The decrease over the last quarter of the passes.

        The memory's own prediction can be ten times too low on a plateau.
        """
        decreases = self._decreases[iterate]
        return sum(decreases[-max((len(decreases) + 1) // 4, 2) :])
