"""The negative binomial's theta, by maximum likelihood jointly with the coefficients.

The two hardly affect each other, so they are improved in turn. Each pass also sums the
likelihood's derivatives by theta, which therefore costs no pass of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.negative_binomial import NegativeBinomial
from lss_dask.solvers.inner.surrogate_newton import surrogate_minimum
from lss_dask.solvers.inner.theta import (
    ProfileSearch,
    SampledTheta,
    highest_theta,
    with_sampled_theta,
)
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.pilot import rough_fit
from lss_dask.solvers.problem import Solution
from lss_dask.statistics.theta import SumTheta, ThetaSums, theta_of

_TURNS = 5
_WORTH_A_PASS, _WORTH_A_LOCAL_PASS = 0.1, 1e-6  # gains, as shares of the allowed gap
_STEADY = 1e-2  # of F: after a step that gains more, theta's score says little


class Theta(Callback):
    """For a fit of one iterate."""

    found: ThetaSums | None

    def __init__(self, model: LocalModel) -> None:
        self._search, self._summed_at = ProfileSearch(model.problem), np.empty(0)

    def request(self, model: LocalModel, iterates: list[Iterate]) -> SumTheta:
        self._summed_at = iterates[0].candidate
        return SumTheta(
            theta_of(model.loss), model.problem.coordinates.coefficients(self._summed_at)
        )

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        (iterate,), theta = iterates, theta_of(model.loss)
        if isinstance(model, ExpansionModel):
            anchor = iterate.candidate if self.found is None else self._summed_at
            _take_joint_minimum(model, iterate, anchor, self.found)
            return
        if self.found is None or not iterate.is_improved or not iterate.relative_gap <= _STEADY:
            if model.has_converged(iterate):  # but theta may not have
                iterate.doubt()
            return
        moved = model.problem.coordinates.coefficients(iterate.candidate - self._summed_at)
        if model.fit.options.estimates_penalties:  # whose changes would spoil the search's secant
            self._search = ProfileSearch(model.problem)
        better, gain = self._search.step(theta, self.found, moved)
        iterate.gap += gain
        if model.is_local:
            is_due = (
                gain > _WORTH_A_LOCAL_PASS * model.allowed(iterate)
                and abs(better / theta - 1) > 1e-7
            )
            is_due &= model.passes_left > 10 or not model.has_converged(iterate)
        else:
            is_due = gain > _WORTH_A_PASS * model.allowed(iterate) and not model.has_converged(
                iterate
            )
        if is_due and model.passes_left > 0:
            model.set_loss(NegativeBinomial(float(better)), iterates)

    def conclude(self, model: LocalModel, iterate: Iterate, solution: Solution) -> Solution:
        theta = theta_of(solution.problem.loss)
        if solution.status != "converged" or theta < highest_theta(solution.problem):
            return solution
        warning = (
            "the counts show no overdispersion, so theta has no finite optimum. It was stopped at "
            f"{theta:g}, where the fit is Poisson's: use loss='poisson'"
        )
        details = solution.details | {"theta_unbounded": True}
        return replace(solution, status="approximate", warning=warning, details=details)


def take_first_theta(model: LocalModel) -> None:
    """Give the model the warm start's theta, or else one that suits its sample."""
    problem, pilot, start = model.problem, model.pilot, model.fit.start
    if isinstance(model, ExpansionModel):
        if model.folds:  # a path holds theta fixed, so this one must be good
            iterate = Iterate(problem.alpha, problem.penalty)
            model.take(iterate, model.minimum(iterate, model.anchor))
            _take_joint_minimum(model, iterate, iterate.candidate, None)
    elif start and start.theta:
        model.set_loss(NegativeBinomial(float(start.theta)), [])
    elif pilot and (model.plan.route != "pair_tables" or model.folds):
        point = pilot.start
        if len(pilot.rows) > 10 * problem.coordinates.size:  # or it would fit noise
            point = rough_fit(problem, pilot.few_rows, point)
        model.set_loss(with_sampled_theta(problem, pilot.rows, point).loss, [])


def _take_joint_minimum(
    model: ExpansionModel, iterate: Iterate, anchor: Array, sums: ThetaSums | None
) -> None:
    """Take the turns on the driver, with no read. `sums` were made at `anchor`."""
    surrogate, point = model.surrogate, iterate.candidate
    sampled = SampledTheta(model.problem, surrogate.rows, anchor, sums)
    tolerance = model.tolerance
    best = sampled.best(point, theta_of(model.loss))
    for _ in range(_TURNS):
        theta = best
        model.set_loss(NegativeBinomial(float(theta)), [])
        objective = surrogate.over().refined(anchor, *sampled.loss_change(theta))
        estimate = surrogate_minimum(objective, iterate.penalty, point, tolerance)
        if not model.is_sound(estimate):
            model.take(iterate, replace(estimate, point=anchor, gap=np.inf))
            return
        point = estimate.point
        best = sampled.best(point, theta)
        if sums is None or (sampled.axis.of(best) - sampled.axis.of(theta)) ** 2 < 1e-2 * tolerance:
            break
    gap = estimate.gap + sampled.gap(point, theta, surrogate.probabilities)
    model.take(iterate, replace(estimate, gap=gap))
