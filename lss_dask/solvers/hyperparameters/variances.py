"""Penalties from the data: a variance for each random term, category and smooth.

After each pass, the variances are fitted to that pass's quadratic, on the driver. For least squares
that is the answer. For other losses the quadratic moves with the coefficients, so the next pass
corrects it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lss_dask.block import Array, BlockFunction, Place
from lss_dask.data.variance_terms import precision, variance_terms
from lss_dask.engine.dataset import Together
from lss_dask.matrix.linalg import inverted
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hyperparameters.components import (
    check_identified,
    check_levels,
    with_components,
)
from lss_dask.solvers.hyperparameters.relaxation import Relaxation
from lss_dask.solvers.hyperparameters.theta import Theta
from lss_dask.solvers.inner.variance_search import Search, search, within_range
from lss_dask.solvers.inner.working_model import Determinant, WorkingFit, WorkingModel
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.models.pair_tables import PairTablesModel
from lss_dask.solvers.problem import Solution
from lss_dask.statistics.laplace import LaplaceSums, LowRankInverse, SumLaplace
from lss_dask.statistics.theta import SCORE

Result = TypeVar("Result")
# What a search may leave of the criterion, which is a log-likelihood: with exact traces, and with
# probes. These are 1 / 2000 and 1 / 70 of a standard error.
_EXACT, _PROBED = 1e-7, 1e-4
_ROUNDING = 1e-10  # the least that it may be asked to leave
_LOOSE = 0.01  # of a search's first gain, what it may leave if another pass is to come
_FAST = 0.1  # if the first gain falls to this share from pass to pass, one step each is enough
_JUMP = 0.05  # a third of a standard error
_TURNS, _SMALL = 12, 0.01  # the turn after one that gains so little would gain next to nothing
_UNSETTLED = (
    "the variances did not settle within tol. The data may be too little for so many of them: "
    "leave out a term, or write || for effects without a correlation"
)


class Variances(Callback):
    """For a fit of one iterate. It runs the callback of the loss's `own` parameter, if any."""

    def __init__(self, model: LocalModel, own: Callback | None = None) -> None:
        fit, self.own = model.fit, own
        self.terms = variance_terms(fit.schema, fit.options.absorb or ())
        check_levels(self.terms, model.problem)
        known = fit.start.covariances if fit.start else {}
        self._known = [known.get(term.names) for term in self.terms]
        self._fit: WorkingFit | None = None  # the last one, while its tables are at hand
        self._covariances: list[Array] = []
        self._dispersion = 1.0
        self._inverse: LowRankInverse | None = None
        self._sums: LaplaceSums | None = None
        self._of_own: Any = None  # what the last pass has summed for `own`
        self._gain = np.inf  # at the start of the last search
        self._relaxation, self._is_settled = Relaxation(), False
        self._history = SolveHistory()
        self._alike: list[list[str]] = []

    def request(self, model: LocalModel, iterates: list[Iterate]) -> BlockFunction[Any] | None:
        if model.loss.traits.quadratic:
            self._fit = None
            return None
        point, inverse = iterates[0].candidate, None
        if model.loss.traits.likelihood and isinstance(model, PairTablesModel):
            self._inverse = self._from_fit(model, iterates[0], _low_rank) or self._inverse
            inverse = self._inverse = self._inverse or self._diagonal_inverse(model, point)
        self._fit = None  # the workers need the room of its tables
        rider = SumLaplace(model.loss, model.problem.coordinates.coefficients(point), inverse)
        other = self.own and self.own.request(model, iterates)
        return Together((rider, other) if other else (rider,))

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        (iterate,), own = iterates, self.own
        sums, *others = self.found.parts if self.found else (None,)
        self._sums = sums or self._sums
        if own:
            own.found = self._of_own = others[0] if others else None
        if isinstance(model, ExpansionModel):
            self._on_sketch(model, iterate)
            return
        assert isinstance(model, PairTablesModel)
        if iterate.is_improved:
            model.retrying(partial(self._on_tables, model), iterates)
        if own:
            own.update(model, iterates)

    def conclude(self, model: LocalModel, iterate: Iterate, solution: Solution) -> Solution:
        if self.own:
            solution = self.own.conclude(model, iterate, solution)
        solution = replace(
            solution, objective=solution.objective - iterate.penalty.tilted(solution.point)
        )
        if solution.status == "approximate" and not iterate.is_converged:
            solution = replace(solution, warning=_UNSETTLED)
        finish = partial(with_components, solution, self.terms, self._covariances, self._dispersion)
        solution = self._from_fit(model, iterate, finish) or finish(None)
        solution.details["variances"]["alike"] = self._alike
        return solution

    def _from_fit(
        self, model: LocalModel, iterate: Iterate, function: Callable[[WorkingFit], Result]
    ) -> Result | None:
        """`function` of the last fit, if any. It is made again if a worker loses its tables."""
        if self._fit is None or not isinstance(model, PairTablesModel):
            return None if self._fit is None else function(self._fit)
        fits = [self._fit]

        def attempt(_: Iterate) -> Result:
            if not fits:
                working = self._working(model, iterate, self._sums)
                fits.append(WorkingFit(working, self._covariances, self._dispersion))
            return function(fits.pop())

        return model.retrying(attempt, [iterate])[0]

    def _on_tables(self, model: PairTablesModel, iterate: Iterate) -> None:
        is_quadratic = model.loss.traits.quadratic
        working = self._working(model, iterate, self._sums)
        before = self._covariances
        found = self._search(model, iterate, working, 0.0 if is_quadratic else _LOOSE)
        fit, gain = found.fit, found.left if is_quadratic else 2 * found.first
        if not is_quadratic:
            fit = self._fit = self._relaxation(
                fit, before, model.loss.link not in ("identity", "margin")
            )
            self._covariances = list(fit.covariances)
            # Where the curvature jumps, as Huber's does, the estimates swing across a jump.
            is_swinging = self._relaxation.has_reversed and not working.traits.likelihood
            self._is_settled |= is_swinging and found.first < _JUMP
        model.set_penalty(iterate, self._penalty(model, iterate, fit))
        iterate.gap += gain * fit.dispersion / model.problem.weight
        self._correct_theta(fit, self._sums)

    def _correct_theta(self, fit: WorkingFit, laplace: LaplaceSums | None) -> None:
        """Add to theta's score what the determinant does, directly and through the effects."""
        if isinstance(self.own, Theta) and (sums := self._of_own) and laplace:
            cross, terms = fit.model.quadratic.coordinates.gradient(sums.cross), sums.terms.copy()
            terms[SCORE] += laplace.by_theta - fit.response @ cross
            self.own.found = replace(sums, terms=terms)

    def _on_sketch(self, model: ExpansionModel, iterate: Iterate) -> None:
        """The sketch gives a quadratic at every point, so the turns need no read."""
        gain, loss, traits = np.inf, model.loss, model.loss.traits
        if self.own:
            self.own.update(model, [iterate])
        for _ in range(_TURNS):
            if not np.isfinite(iterate.gap):
                break
            # The turns need not go further than the sketch itself can be trusted.
            enough = 0.1 * max(iterate.gap, model.allowed(iterate)) * model.problem.weight
            if gain * self._dispersion <= enough and (
                gain <= _SMALL or not model.has_converged(iterate)
            ):
                break
            working = self._working(model, iterate, sums := self._kept_sums(model, iterate))
            found, before = self._search(model, iterate, working, 0.0), iterate.candidate
            model.set_penalty(iterate, self._penalty(model, iterate, found.fit))
            if self.own:
                self._correct_theta(found.fit, sums)
                model.set_loss(loss, [])  # at which the last read has made its sums
                self.own.update(model, [iterate])
            moved, hessian = iterate.candidate - before, model.estimates[iterate].hessian
            gain = (
                found.first
                + 0.5 * moved @ hessian @ moved * model.problem.weight / self._dispersion
            )
        iterate.gap += gain * self._dispersion / model.problem.weight
        # The kept rows give Pearson's statistic only roughly, so a read must sum it.
        if not (traits.unit_dispersion or traits.quadratic or self._sums):
            iterate.gap = max(iterate.gap, 2 * model.allowed(iterate))

    def _kept_sums(self, model: ExpansionModel, iterate: Iterate) -> LaplaceSums | None:
        """What the kept rows say of the sums, with Pearson's statistic from a read if any."""
        if model.loss.traits.quadratic:
            return None
        inverse, fit = None, self._fit
        if fit is not None and model.loss.traits.likelihood:
            inverse = _low_rank(fit)
        coefficients = model.problem.coordinates.coefficients(iterate.candidate)
        found = SumLaplace(model.loss, coefficients, inverse)(model.kept_rows, Place())
        return replace(self._sums or found, gradients=found.gradients, by_theta=found.by_theta)

    def _working(
        self, model: PairTablesModel | ExpansionModel, iterate: Iterate, sums: LaplaceSums | None
    ) -> WorkingModel:
        quadratic, options = model.quadratic(iterate), model.fit.options
        working = WorkingModel(
            quadratic, self.terms, model.loss.traits, options.seed, history=self._history
        )
        if sums is None:
            return working
        working.excess = sums.excess
        if sums.gradients.any():
            working.determinant = Determinant(quadratic.coordinates.gradient(sums.gradients[:, :1]))
        if working.determinant and self._inverse:
            layout, assumed = quadratic.tables.layout, np.append(self._inverse.own, 0.0)
            skews = 2 * sums.gradients[:, 1] * inverted(quadratic.tables.diagonal)
            skews *= np.append(layout.mask(layout.columns[:1]), False) & (assumed > 0)
            working.determinant = replace(working.determinant, skews=skews, assumed=assumed)
        return working

    def _search(
        self, model: LocalModel, iterate: Iterate, working: WorkingModel, share: float
    ) -> Search:
        if self._covariances:
            start = WorkingFit(working, within_range(working, self._covariances), self._dispersion)
        else:
            start = self._first_fit(working)
        allowed = model.allowed(iterate) * model.problem.weight / start.dispersion
        if working.traits.quadratic:  # whose objective may still be far above its minimum
            allowed = 0.5 * model.fit.options.tol * model.problem.weight
        tolerance = (
            float(np.clip(0.1 * allowed, _ROUNDING, _EXACT)) if working.is_exact else _PROBED
        )
        tolerance = max(tolerance, 1e-4 * allowed if share else 0.0)
        tolerance = _JUMP if self._is_settled else tolerance
        found = search(working, start, tolerance, share, _FAST * self._gain if share else 0.0)
        self._gain = found.first
        if tolerance > 0.1 * allowed:  # what lies under it cannot be measured
            found = replace(
                found,
                first=found.first * (found.first > tolerance),
                left=found.left * (found.left > tolerance),
            )
        self._fit, self._dispersion = found.fit, found.fit.dispersion
        self._covariances = list(found.fit.covariances)
        return found

    def _first_fit(self, working: WorkingModel) -> WorkingFit:
        """At the earlier model's covariances, or else at those that halve a middling draw."""
        pairs = zip(self.terms, working.informations, strict=True)
        middling = [np.median(term.weights) * np.linalg.inv(own) for term, own in pairs]
        fit = WorkingFit(working, middling, 1.0)
        self._alike = check_identified(fit)
        if all(known is None for known in self._known):
            return fit
        known = [b if a is None else a for a, b in zip(self._known, middling, strict=True)]
        return WorkingFit(working, within_range(working, known), fit.dispersion)

    def _penalty(self, model: LocalModel, iterate: Iterate, fit: WorkingFit) -> Penalty:
        """The solver's objective is the mean loss, and its ridge is 1 / the total weight."""
        diagonal, coupling = fit.whole.ridge, fit.whole.coupling
        weight, tilt = model.problem.weight, fit.tilt.copy()
        tilt[:-1] += fit.model.quadratic.coordinates.centre * tilt[-1]  # in the user's units
        return replace(
            iterate.penalty,
            ridge=1 / weight,
            weights=diagonal[:-1],
            coupling=None if coupling is None else coupling / weight,
            tilt=model.problem.coordinates.gradient(tilt[:, None]) / weight if tilt.any() else None,
        )

    def _diagonal_inverse(self, model: LocalModel, point: Array) -> LowRankInverse:
        """Before any pass: from the Hessian's diagonal, if all rows had the mean curvature."""
        problem, rows = model.problem, model.rows
        assert rows is not None
        curvature = rows.weight @ rows.derivatives(model.loss, rows.predict(point))[2][:, 0]
        squares = problem.survey.variance + problem.survey.mean**2
        pairs = zip(self.terms, self._known, strict=True)
        priors = [np.eye(len(term.names)) if known is None else known for term, known in pairs]
        ridge = precision(self.terms, priors, len(point))[0][:-1]
        own = inverted(curvature * problem.weight * squares + ridge) * (ridge > 0)
        return LowRankInverse(np.nan_to_num(own), np.zeros((len(point), 0)))


def _low_rank(fit: WorkingFit) -> LowRankInverse:
    return fit.covered.low_rank(fit.model.quadratic.coordinates)
