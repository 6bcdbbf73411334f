"""The default solver with theta="auto".

Theta and the coefficients hardly affect each other, so they are improved in turn. Where a sketch
serves, each later read also sums theta's derivatives, and the turns are taken on the driver.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lss_dask.block import Array, Place
from lss_dask.engine.dataset import Together
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.appm import Appm
from lss_dask.solvers.appm.descent import Track
from lss_dask.solvers.expansion.surrogate import PROMISING, Estimate
from lss_dask.solvers.problem import Solution
from lss_dask.solvers.stopping import allowed_gap, check_unchanged, out_of_passes
from lss_dask.solvers.theta.search import (
    Profile,
    SampledTheta,
    concluded,
    with_sampled_theta,
    with_theta,
)
from lss_dask.statistics.theta import SumTheta, ThetaSums, theta_of

if TYPE_CHECKING:
    from lss_dask.solvers.expansion.one_read import Sketched

_TURNS, _TURNS_ON_DRIVER = 5, 60
_DIGITS_ON_DRIVER = 1e-6  # of the allowed gap, where they cost no reads
_SHRINKAGE = 0.1
_FIRST_TOL = 1e-4


def finish(state: Sketched) -> Solution:
    """Two reads, as a rule: the first gives a sample's theta, and the second its exact score."""
    if state.surrogate is None:
        return by_turns(state.run)
    return _by_sketches(state, sketched_minimum(state, state.minimum(state.start).point))


def finish_from(state: Sketched, solution: Solution) -> Solution:
    """Go on from a fit at a fixed theta, under that fit's penalty."""
    problem, point = solution.problem, solution.point
    state.run.problem = problem
    if not (state.run.is_complete or state.fit.passes_left):
        return out_of_passes(problem, point, solution.objective, np.inf)
    if state.surrogate is None:
        return by_turns(state.run, point)
    return _by_sketches(state, sketched_minimum(state, point), is_recorded=True)


def _by_sketches(state: Sketched, estimate: Estimate, is_recorded: bool = False) -> Solution:
    fit, run, bound = state.fit, state.run, np.inf
    while True:
        if is_doubtful := state.is_doubtful(estimate):
            estimate = replace(estimate, gap=np.inf)
        if not is_recorded:
            state.record(estimate)
        point, problem, is_recorded = estimate.point, state.problem, False
        if state.is_exact(estimate):
            return concluded(Solution(problem, point, estimate.objective, "converged"))
        if fit.passes_left < 1:
            return out_of_passes(problem, point, estimate.objective, estimate.gap)
        if is_doubtful or estimate.relative_gap > bound or not (reread := state.reread(estimate)):
            return by_turns(run, None if is_doubtful else point)
        bound = min(_SHRINKAGE * estimate.relative_gap, PROMISING)
        summing = SumTheta(theta_of(problem.loss), reread.guide.coefficients)
        found, sums = fit.data.reduce(Together((reread, summing)), large=True).parts
        state.adopt(found)
        estimate = sketched_minimum(state, point, sums)


def sketched_minimum(state: Sketched, point: Array, sums: ThetaSums | None = None) -> Estimate:
    """The joint minimum with no read; `state` takes its theta. `sums` were made at `point`."""
    surrogate, problem = state.surrogate, state.problem
    assert surrogate is not None
    sampled, theta = SampledTheta(problem, surrogate.rows, point, sums), theta_of(problem.loss)
    tolerance, start = min(problem.options.tol, 1e-8), point
    best = sampled.best(point, theta)
    for _ in range(_TURNS):
        theta = best
        state.run.problem = surrogate.problem = with_theta(problem, theta)
        objective = surrogate.over().refined(sampled.anchor, *sampled.loss_change(theta))
        estimate = objective.minimum(problem.penalty, point, tolerance)
        if not estimate.relative_gap < PROMISING and not state.is_exact(estimate):
            return replace(estimate, point=start, gap=np.inf)
        point = estimate.point
        best = sampled.best(point, theta)
        if sums is None or (sampled.axis.of(best) - sampled.axis.of(theta)) ** 2 < 1e-2 * tolerance:
            break
    return replace(estimate, gap=estimate.gap + sampled.gap(point, theta, surrogate.probabilities))


def by_turns(run: Appm, point: Array | None = None) -> Solution:
    """Solve for the coefficients, take theta's derivatives there, and step; until both rest."""
    fit, options = run.fit, run.problem.options
    if point is None:
        point = _first_point(run)
    profile, tol = Profile(run.problem), options.tol if run.is_complete else _FIRST_TOL
    is_warm = point is not run.start
    for turn in range(_TURNS_ON_DRIVER if run.is_complete else options.max_passes):
        problem, tol = run.problem, max(tol, options.tol / 4)  # theta needs its share of tol
        run.problem = replace(problem, options=replace(options, tol=tol))
        track = Track(problem.penalty, point)
        progress, fit.progress = fit.progress, None if run.is_complete else fit.progress
        run.descend([track], is_warm=is_warm or turn > 0)
        run.problem, fit.progress = problem, progress
        solution, gap = run.solution(problem, track), np.inf
        point, objective, theta = solution.point, solution.objective, theta_of(problem.loss)
        if not track.converged or not (run.is_complete or fit.passes_left):
            break
        found, gain = profile.step(theta, _sums(run, point))
        allowed, gap = allowed_gap(problem, point, objective, run.rows), track.gap + gain
        if run.is_complete:
            is_done = gain <= _DIGITS_ON_DRIVER * allowed or abs(found / theta - 1) < 1e-7
        else:
            fit.record(problem.survey.n_rows, objective, gap / objective if objective else 0.0)
            is_done = gap <= allowed or not fit.passes_left
        if is_done:
            break
        run.problem, run.warm_reading = with_theta(problem, found), None
        tol = options.tol if run.is_complete else min(tol, 1e-3 * gain / (objective or 1.0))
    if run.is_complete:  # it was all one read
        fit.history.clear()
        relative = gap / objective if objective > 0 else 0.0  # a perfect fit may round below 0
        fit.record(problem.survey.n_rows, objective, relative, len(run.rows))
    if gap <= allowed_gap(problem, point, objective, run.rows) or not track.converged:
        return concluded(solution)
    if run.is_complete:
        return replace(solution, status="approximate", warning="the search for theta stalled")
    if not np.isfinite(gap):
        fit.history[-1]["gap"] = None
    return out_of_passes(problem, point, objective, gap)


def take_first_theta(state: Sketched) -> None:
    """Give `state` a sample's theta, for work that holds it fixed."""
    if state.surrogate is None:
        _first_point(state.run)
    else:
        sketched_minimum(state, state.minimum(state.start).point)


def _first_point(run: Appm) -> Array:
    """A start, and in `run` a theta to go with it."""
    start, problem = run.fit.start, run.problem
    if start and start.theta and (warm := problem.starting_point(start)) is not None:
        run.problem = with_theta(problem, start.theta)
        return warm
    point = problem.starting_point(start)
    if point is None and len(run.rows) > 10 * problem.coordinates.size:  # or it would fit noise
        point = pilot.rough_fit(problem, run.few_rows, run.start)
    point = run.start if point is None else point
    run.problem = with_sampled_theta(problem, run.rows, point)
    return point


def _sums(run: Appm, point: Array) -> ThetaSums:
    problem = run.problem
    summing = SumTheta(theta_of(problem.loss), problem.coordinates.coefficients(point))
    if run.is_complete:
        return summing(run.sample.rows(), Place())
    sums = run.fit.data.reduce(summing)
    check_unchanged(problem, sums.n_rows)
    return sums
