"""The route for data that fits in the sample: Newton's method on the driver, after one read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.engine.threads import map_threads
from lss_dask.solvers.convergence import allowed_gap, ordinary_objective, separable_below
from lss_dask.solvers.inner.newton import Minimiser
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.inner.working_set import keeps_gram, minimiser
from lss_dask.solvers.iterate import Evaluation, Iterate, by_fold
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.classes import ClassModel
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import has_many_classes

_MARGIN = 1e-4  # of the allowed gap: more digits cost no reads here
_ROUNDS = 40
_THREADED_VALUES = 2**19  # with fewer, threads would only wait for the GIL
_MOST_FOLDS_AT_ONCE = 6  # since each may hold a copy of the rows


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
        groups, rows = list(by_fold(iterates).values()), self.pilot.rows
        solve = partial(self._solve_fold, is_first)
        if len(groups) > 1 and len(rows) * self.problem.coordinates.size > _THREADED_VALUES:
            map_threads(solve, groups, _MOST_FOLDS_AT_ONCE)
        else:
            list(map(solve, groups))

    def _solve_fold(self, is_first: bool, iterates: list[Iterate]) -> None:
        fold, point, classes, newton = iterates[0].fold, self.pilot.start, None, None
        rows, held = self._split(fold, iterates)
        if is_first and fold is None and has_many_classes(self.fit.options, self.fit.shape):
            classes = ClassModel(self.fit, self.plan, self.pilot)
        for iterate in iterates:
            if is_first and not iterate.is_warm:
                iterate.candidate = point
            if classes:
                iterate.candidate = classes.approach(iterate)
            newton = minimiser(
                rows, self.loss, iterate.penalty, self.problem.second_moments, newton
            )
            point = self._minimum(iterate, newton, rows, held)

    def _split(
        self, fold: int | None, iterates: list[Iterate]
    ) -> tuple[Rows, Callable[[Array], float] | None]:
        """The rows to fit, and the mean loss at a point of those that are held out."""
        rows, loss = self.pilot.rows, self.problem.unsmoothed_loss
        if fold is None or self.folds is None:
            return rows.weighted(rows.weight), None  # with caches of its own
        is_held, coordinates = self._row_folds == fold, self.problem.coordinates
        masks = self.folds.is_fitted(self._row_folds, fold), is_held
        if is_held.any() and all(keeps_gram(rows, loss, each.penalty) for each in iterates):
            # It uses few of the columns, so a copy of them all would cost more than it saves.
            weights = (rows.weight * mask for mask in masks)
            kept, held = (rows.weighted(w / (w.sum() or 1.0)) for w in weights)
            return kept, lambda point: held.loss_and_slope(loss, kept.predict(point))[0]
        parts = (self.all_rows.take(np.flatnonzero(mask)) for mask in masks)
        kept, held = (Rows(part, coordinates, part.total_weight, True) for part in parts)
        return kept, partial(held.mean_loss, loss) if len(held) else None

    @cached_property
    def _row_folds(self) -> Array:
        assert self.folds is not None
        return self.folds.of(self.all_rows)

    def _minimum(
        self, iterate: Iterate, newton: Minimiser, rows: Rows, held: Callable[[Array], float] | None
    ) -> Array:
        problem, loss, penalty, point = self.problem, self.loss, iterate.penalty, iterate.candidate
        lowest = separable_below(problem, penalty, self.lightest)
        objective = rows.objective(loss, penalty, point)
        allowed = allowed_gap(problem, point, objective, rows)
        fall = 0.02 if keeps_gram(rows, loss, penalty) else 0.5  # that one solves to rounding
        for _ in range(_ROUNDS):  # the tolerance is relative, and the objective may fall by digits
            rounding = 1e-16 * ordinary_objective(problem, point, objective, rows)
            tolerance = _MARGIN * allowed + rounding
            found = newton.minimise(point, tolerance, lowest=lowest, acceptable=allowed)
            point, excess, slack = found.point, 0.0, 0.0
            if loss._smoothing:
                terms = loss._smoothing_terms(rows.predict(point)[:, 0], rows.y)
                excess, slack = (float(rows.weight @ term) for term in terms)
            before, objective = allowed, found.value - excess
            allowed = allowed_gap(problem, point, objective, rows)
            if objective < lowest or slack > allowed or not allowed < fall * before:
                break
        held_out = None if held is None else held(point)
        iterate.best = iterate.last = Evaluation(
            point, loss, objective, None, slack, None, held_out
        )
        iterate.candidate, iterate.predicted = point, 0.0
        iterate.gap = slack + _MARGIN * max(allowed, fall * before) if found.converged else np.inf
        iterate.is_stalled = not found.converged and slack <= allowed  # else sharpening may help
        return point
