"""The route for id columns: Newton's method on the exact, sparse Hessian, at a read a step.

Least squares needs one read, since its Hessian and gradient at 0 say everything.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.client import LostDataError
from lss_dask.engine.dataset import Dataset
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.robust_scale import OUTLYING
from lss_dask.solvers.hessians.pair_tables.tables import PairTables, read_tables
from lss_dask.solvers.inner.table_steps import TableSteps
from lss_dask.solvers.inner.working_model import LossQuadratic
from lss_dask.solvers.iterate import Evaluation, Iterate
from lss_dask.solvers.models.absorbed import AbsorbedLevels
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.pilot import Pilot, residual_scale
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit, Problem, Solution
from lss_dask.statistics.pair_tables import Tabulate, tables_in_a_pass
from lss_dask.statistics.separation import SeparationSums

_TRUSTED = 1e-5  # of F before a step of least squares: below it, F after has too few digits
_SOLVED = 1e-4  # of the allowed gap, what a solve may leave
_SMALL_RISE = 1e-5  # of F
_LONGEST_UNDER_LINK = 3.0  # of a damped step, at first


class PairTablesModel(LocalModel):
    """`first` are the tables of the first read, which `request` made without coefficients."""

    spans = False
    first_tallies: SeparationSums | None = None  # if the first read has made them

    def __init__(
        self,
        fit: Fit,
        plan: Plan,
        problem: Problem,
        request: Tabulate,
        first: PairTables,
        folds: Folds | None = None,
    ) -> None:
        layout = _centred_robustly(request.layout, problem)
        self._is_first_usable, request = layout is request.layout, replace(request, layout=layout)
        problem = problem.on_tables(layout)
        pilot = Pilot(problem, fits_scale=False) if problem.survey.sample else None
        super().__init__(fit, plan, pilot or problem, folds)
        self.is_local = problem.survey.is_complete and plan.is_local
        self.null = pilot.start if pilot else problem.penalty.project(np.zeros(layout.width + 1))
        self._starts: dict[float, Array] = {}  # by alpha
        self.absorbed = AbsorbedLevels(problem, layout, first) if layout.n_absorbed else None
        self.steps = TableSteps(problem, layout)
        self.moves: dict[Iterate, Array] = {}  # each iterate's last Newton step, before any limit
        self._template, self._requests = request, {None: request}
        self._tables: dict[Any, PairTables] = {None: first}
        self._null_loss = self._constant_loss(first) if problem.loss.traits.quadratic else None
        self._batch = 1 if fit.dataset is None else tables_in_a_pass(layout, fit.data)
        self._radius = 0.0

    def start(self, iterates: list[Iterate]) -> None:
        self.retrying(self._start, iterates)

    def batch(self, iterates: list[Iterate]) -> list[Iterate]:
        keys = set(list(dict.fromkeys(map(self._key, iterates)))[: self._batch])
        return [iterate for iterate in iterates if self._key(iterate) in keys]

    def request(self, iterates: list[Iterate]) -> Any:
        """Tables for each iterate. On a path, `Measure` gives the gradients and held-out losses."""
        self.sample_rows, self._tables, self._requests = 0, {}, {}  # the workers need the room
        for iterate in iterates:
            request = self.steps.request(self._template, self.loss, iterate)
            hold_out = self._hold_out(iterate.fold)
            self._requests[self._key(iterate)] = replace(request, hold_out=hold_out)
        return self._measures(iterates) if self.folds else []

    def read(self, request: Any, riders: Sequence[BlockFunction[Any]]) -> tuple[Any, Sequence[Any]]:
        is_raw = any(each.coefficients is None for each in self._requests.values())
        rows = self.fit.data if is_raw else self.remaining_rows()
        tables, sums = read_tables(rows, list(self._requests.values()), [*request, *riders])
        self._tables = dict(zip(self._requests, tables, strict=True))
        if isinstance(rows, Dataset):
            self.problem.check_unchanged(tables[0].common.n_read)
        return sums[: len(request)], sums[len(request) :]

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        if self.folds:
            super().update(iterates, statistics)
        else:
            self.retrying(self._evaluate, iterates)

    def step(self, iterates: list[Iterate]) -> None:
        self.retrying(self._step, iterates)

    def solution(self, iterate: Iterate) -> Solution:
        solution = super().solution(iterate)
        details: dict[str, Any] = {"cg_iterations": self.steps.history.iterations}
        if self._null_loss is not None:
            details["null_loss"] = self._null_loss
        if not (absorbed := self.absorbed):
            return replace(solution, details=details)

        def normalised(_: Iterate) -> tuple[Array, dict[str, Any]]:
            (tables,), names = self._tables.values(), self.fit.schema.feature_names
            return absorbed.concluded(solution.point, tables, self.steps.basis, names)

        ((coefficients, details["absorbed"]),) = self.retrying(normalised, [iterate])
        return replace(solution, details=details, coefficients=coefficients)

    def quadratic(self, iterate: Iterate) -> LossQuadratic:
        """The loss as the last read has found it, for a fit of one iterate."""
        (tables,) = self._tables.values()
        return self.steps.quadratic(tables, self._evaluated.point)

    def set_penalty(self, iterate: Iterate, penalty: Penalty) -> None:
        """Step from the point of the last read, under a new penalty."""
        (tables,), point = self._tables.values(), self._evaluated.point
        objective = tables.common.loss / self.problem.weight + penalty.value(point)
        iterate.best = iterate.last = replace(self._evaluated, objective=objective)
        iterate.penalty = penalty
        self._newton(iterate, tables, iterate.best)

    def remaining_rows(self) -> Dataset | Block:
        """The rows of one more pass, with weight 0 for those that are set aside."""
        rows = self._encoded()
        if not (self.absorbed and (transform := self.absorbed.transform)):
            return rows
        return transform(rows, Place()) if isinstance(rows, Block) else rows.transformed(transform)

    def unmoved_part(self, move: Array, is_free: Array) -> Array:
        """The direction near `move` that changes no prediction, except where a loss falls.

        It costs a pass. See `TableSteps.unmoved_part`.
        """
        request = self.steps.unmoved_request(self._template, self.loss, move)
        (tables,), _ = read_tables(self.remaining_rows(), [request])
        return self.steps.unmoved_part(tables, move, is_free)

    def _key(self, iterate: Iterate) -> Any:
        """Iterates with the same key have the same Hessian."""
        return ("fold", iterate.fold) if self.loss.traits.quadratic else iterate

    def retrying(self, function: Any, iterates: list[Iterate]) -> list[Any]:
        """`function` of each iterate. If a worker dies with its tables, they are read again."""
        results = []
        for iterate in iterates:
            try:
                results.append(function(iterate))
            except LostDataError:
                self.read([], [])
                results.append(function(iterate))
        return results

    def _start(self, iterate: Iterate) -> None:
        first = self._tables.get(None) if self._is_first_usable else None
        if first is not None:
            self.steps.check_rank(first, iterate)
        if first is not None and self.loss.traits.quadratic and iterate.fold is None:
            iterate.candidate = np.zeros(len(self.null))
            self._evaluate(iterate, first)
            self._step(iterate, first)
            self._starts[iterate.alpha] = iterate.candidate
        elif not iterate.is_warm:
            if first is not None and iterate.alpha not in self._starts:
                points = [self.steps.first_point(first, iterate, self.null), self.null]
                if self.rows is not None and not self.fit.options.has_auto_delta:
                    points.sort(key=partial(self.rows.objective, self.loss, iterate.penalty))
                self._starts[iterate.alpha] = points[0]
            iterate.candidate = self._starts.get(iterate.alpha, self.null)

    def _accept(self, iterate: Iterate, evaluation: Evaluation) -> None:
        """Where curvature jumps, as Huber's does, a small rise is accepted: Newton's step is exact
        from just past the jump, and overshoots again from just before it.
        """
        best, traits = iterate.best, self.loss.traits
        rise = evaluation.objective - best.objective if best else 0.0
        if best and not traits.likelihood and 0 < rise < _SMALL_RISE * best.objective:
            iterate.best = None
            self.steps.shorten(iterate)
        super()._accept(iterate, evaluation)

    def _evaluate(self, iterate: Iterate, tables: PairTables | None = None) -> None:
        tables, point = tables or self._tables[self._key(iterate)], iterate.candidate
        loss, gradient, diagonal = self.steps.sums_of(tables)
        objective = loss + iterate.penalty.value(point)
        self._evaluated = Evaluation(point, self.loss, objective, gradient, diagonal=diagonal)
        self._accept(iterate, self._evaluated)

    def _step(self, iterate: Iterate, tables: PairTables | None = None) -> None:
        tables, best, last = tables or self._tables[self._key(iterate)], iterate.best, iterate.last
        if best is None or last is None:  # the start itself overflowed
            iterate.candidate = self.null
            return
        if not iterate.is_improved:  # back to the minimum of the parabola through what is known
            rise, gain = last.objective - best.objective, iterate.predicted
            share = max(gain / (rise + 2 * gain) if np.isfinite(rise + gain) else 0.0, 0.1)
            iterate.candidate = best.point + share * (last.point - best.point)
            iterate.predicted = share * gain
            self.steps.shorten(iterate)
            return
        is_new = self.absorbed is not None and self.absorbed.has_new_rows(tables)
        self.steps.check_rank(tables, iterate, is_new)
        if not self.fit.options.estimates_penalties:  # or else the step waits for `set_penalty`
            self._newton(iterate, tables, best)

    def _newton(self, iterate: Iterate, tables: PairTables, best: Evaluation) -> None:
        is_quadratic, value = self.loss.traits.quadratic, best.objective
        floor, share = _SOLVED * self.allowed(iterate), 1e-5
        if is_quadratic:  # F after the step may be far smaller
            floor, share = max(_TRUSTED * 1e-2 * self.allowed(iterate), 1e-16 * value), 0.0
        step = self.steps.newton(
            tables, iterate, self.loss, self._first_radius(iterate), floor, share
        )
        iterate.candidate, self.moves[iterate] = step.target, step.move
        # The parabola of a loss with straight parts says less of the steps that are to come.
        ratio = min(step.gain / iterate.predicted, 0.75) if iterate.predicted > 0 else 0.0
        caution = 2 / (1 - max(ratio, 0.0)) if step.is_damped else 1.0
        iterate.predicted, after = max(step.gain, 0.0), max(value - step.gain, 0.0)
        iterate.gap = caution * iterate.predicted + step.left
        if iterate.penalty.coupling is not None and not step.is_damped:
            # A singular covariance that has turned makes a short step gain much, and exactly so.
            stiff = replace(iterate.penalty, tilt=None).value(step.move)
            iterate.gap = max(iterate.predicted - stiff, 0.0) + step.left
        if iterate.fold is None and not step.is_damped:  # the step needs no read to confirm it
            if is_quadratic and after >= _TRUSTED * value:
                iterate.gap = step.left + 1e-16 * value
            if is_quadratic or self.has_converged(iterate):
                iterate.best = iterate.last = replace(
                    best, point=step.target, objective=after, gradient=None
                )
        if step.is_limited or self.steps.basis.is_doubtful.any():
            iterate.doubt()

    def _first_radius(self, iterate: Iterate) -> float:
        """How far a damped step may first move a prediction; 0 if steps need no damping."""
        if self.loss.traits.quadratic:
            return 0.0
        if self.loss.link != "identity" or self.problem.labels:
            return _LONGEST_UNDER_LINK
        assert self.rows is not None
        self._radius = self._radius or 2 * residual_scale(self.rows, iterate.point)
        return self._radius

    def _constant_loss(self, first: PairTables) -> float | None:
        """The loss of least squares with an intercept alone, where rounding allows."""
        total, dense = first.common.loss, first.common.dense
        left = total - 0.5 * dense[0, -1] ** 2 / dense[0, 0]
        return float(left / self.problem.weight) if left > 1e-10 * total else None


def _centred_robustly(layout: FactorLayout, problem: Problem) -> FactorLayout:
    """With the median as the centre of each covariate whose mean an outlier has moved far away."""
    robust, centre = problem.robust_scale, layout.centre.copy()
    if robust is None or problem.loss.traits.quadratic:  # under which an outlier always rules
        return layout
    own = centre[robust.columns]
    is_far = (own != 0) & (np.abs(own - robust.medians) > OUTLYING * robust.deviations)
    centre[robust.columns[is_far]] = robust.medians[is_far]
    return replace(layout, centre=centre) if is_far.any() else layout
