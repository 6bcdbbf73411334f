"""Data that fits in the sample is solved on the driver, with no further pass."""

from __future__ import annotations

import numpy as np

from lss_dask.solvers.appm.descent import Reading, Track, narrower
from lss_dask.solvers.newton.newton import Rows
from lss_dask.solvers.newton.working_set import minimiser
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.stopping import (
    allowed_gap,
    ordinary_objective,
    separable_below,
)

_MARGIN = 1e-4  # more digits cost no reads here
_MAX_ROUNDS = 40


def solve_exactly(problem: Problem, rows: Rows, track: Track, lightest: float = 1.0) -> None:
    """Bring `track` to the minimum over `rows`, which are all the rows there are."""
    loss, penalty, point = problem.loss, track.penalty, track.candidate
    lowest = separable_below(problem, penalty, lightest)
    newton = minimiser(rows, loss, penalty, problem.second_moments)
    objective = rows.loss_and_slope(loss, rows.predict(point))[0] + penalty.value(point)
    for _ in range(_MAX_ROUNDS):
        allowed = allowed_gap(problem, point, objective, rows)
        tolerance = _MARGIN * allowed + 1e-16 * ordinary_objective(problem, point, objective, rows)
        minimum = newton.minimise(point, tolerance, lowest=lowest, acceptable=allowed)
        point, objective, slack = minimum.point, minimum.value, 0.0
        if loss.traits.has_kink:
            terms = loss._smoothing_terms(rows.predict(point)[:, 0], rows.y)
            objective, slack = objective - rows.weight @ terms[0], float(rows.weight @ terms[1])
        before, allowed = allowed, allowed_gap(problem, point, objective, rows)
        track.separable = objective < lowest
        if loss.traits.has_kink and slack > allowed:
            loss = narrower(loss, slack, allowed)
            newton = minimiser(rows, loss, penalty, problem.second_moments)
        elif track.separable or allowed >= 0.5 * before:  # else the tolerance was set too high
            track.converged = minimum.converged and not track.separable
            break
    track.gap = slack + _MARGIN * allowed if track.converged else np.inf
    track.best = track.last = Reading(point, loss, float(objective), np.empty(0), slack)
