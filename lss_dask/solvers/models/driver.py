"""The route for data that fits in the sample: Newton's method on the driver, after one read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.solvers.convergence import allowed_gap, ordinary_objective, separable_below
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.inner.working_set import minimiser
from lss_dask.solvers.iterate import Evaluation, Iterate, by_fold
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.classes import ClassModel
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import has_many_classes

_MARGIN = 1e-4  # of the allowed gap: more digits cost no reads here
_ROUNDS = 40


class DriverModel(LocalModel):
    """The objective itself. Each iterate of a path starts where the one before it ended."""

    is_local = True
    pilot: Pilot

    def start(self, iterates: list[Iterate]) -> None:
        self._solve(iterates, is_first=True)

    def request(self, iterates: list[Iterate]) -> None:
        return None

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        self._local_passes += not riders
        return super().read([], riders) if riders else (None, ())

    def update(self, iterates: list[Iterate], statistics: None) -> None:
        pass

    def step(self, iterates: list[Iterate]) -> None:
        self._solve(iterates, is_first=False)

    def _solve(self, iterates: list[Iterate], is_first: bool) -> None:
        for fold, group in by_fold(iterates).items():
            (rows, held), point, classes = self._split(fold), self.pilot.start, None
            if is_first and fold is None and has_many_classes(self.fit.options, self.fit.shape):
                classes = ClassModel(self.fit, self.plan, self.pilot)
            for iterate in group:
                if is_first and not iterate.is_warm:
                    iterate.candidate = point
                if classes:
                    iterate.candidate = classes.approach(iterate)
                point = self._minimum(iterate, rows, held)

    def _split(self, fold: int | None) -> tuple[Rows, Rows | None]:
        """The rows to fit, and those that are held out."""
        if fold is None or self.folds is None:
            return self.pilot.rows, None
        is_held, coordinates = self.folds.of(self.all_rows) == fold, self.problem.coordinates
        parts = (self.all_rows.take(np.flatnonzero(mask)) for mask in (~is_held, is_held))
        kept, held = (Rows(part, coordinates, part.total_weight, True) for part in parts)
        return kept, held if len(held) else None

    def _minimum(self, iterate: Iterate, rows: Rows, held: Rows | None) -> Array:
        problem, loss, penalty, point = self.problem, self.loss, iterate.penalty, iterate.candidate
        lowest = separable_below(problem, penalty, self.lightest)
        newton = minimiser(rows, loss, penalty, problem.second_moments)
        objective = rows.objective(loss, penalty, point)
        allowed = allowed_gap(problem, point, objective, rows)
        for _ in range(_ROUNDS):  # the tolerance is relative, and the objective may fall by digits
            rounding = 1e-16 * ordinary_objective(problem, point, objective, rows)
            tolerance = _MARGIN * allowed + rounding
            found = newton.minimise(point, tolerance, lowest=lowest, acceptable=allowed)
            terms = loss._smoothing_terms(rows.predict(found.point)[:, 0], rows.y)
            point, (excess, slack) = found.point, (float(rows.weight @ term) for term in terms)
            before, objective = allowed, found.value - excess
            allowed = allowed_gap(problem, point, objective, rows)
            if objective < lowest or slack > allowed or not allowed < 0.5 * before:
                break
        held_out = None if held is None else held.mean_loss(problem.unsmoothed_loss, point)
        iterate.best = iterate.last = Evaluation(
            point, loss, objective, None, slack, None, held_out
        )
        iterate.candidate, iterate.predicted = point, 0.0
        iterate.gap = slack + _MARGIN * allowed if found.converged else np.inf
        iterate.is_stalled = not found.converged and slack <= allowed  # else sharpening may help
        return point
