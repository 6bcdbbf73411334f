"""Many values of alpha from the same passes, and the choice among them on held-out rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.sampling.holdout import HoldOut
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.appm import Appm
from lss_dask.solvers.appm.descent import Track
from lss_dask.solvers.newton.newton import Newton
from lss_dask.solvers.problem import Fit, Solution

_LASSO_RANGE = 1e-4


def solve_path(fit: Fit, alphas: Any, holdout: float) -> tuple[Solution, Array]:
    """The fit to all rows at the best alpha, and the path's coefficients, (L, d + 1, K).

    The path is fitted without the held-out share of the rows, and its figures are in the
    solution's details. A pass costs L times the arithmetic of one fit's, and the same reading.
    """
    _check(fit, alphas, holdout)
    with fit.data:
        run = Appm(fit)
        grid = _default_grid(run, alphas) if np.ndim(alphas) == 0 else np.sort(alphas)[::-1]
        problems = [run.problem.with_alpha(float(alpha)) for alpha in grid]
        tracks = [Track(problem.penalty, run.start) for problem in problems]
        run.descend(tracks, HoldOut.by_names(fit.feature_names or (), holdout, fit.options.seed))
        losses = [track.best.held_out if track.best else None for track in tracks]
        if not all(loss is not None and np.isfinite(loss) for loss in losses):
            raise InputError("no held-out loss could be measured: raise holdout or max_passes")
        points = [track.best.point for track in tracks if track.best]
        chosen = int(np.argmin(np.array(losses)))
        final = Track(problems[chosen].penalty, points[chosen])
        run.descend([final], is_warm=True)
    options = replace(fit.options, alpha=problems[chosen].alpha)
    solution = run.solution(replace(problems[chosen], options=options), final)
    coefficients = np.array([run.problem.coordinates.coefficients(point) for point in points])
    solution.details["path"] = {
        "holdout": holdout,
        "alphas": [problem.alpha for problem in problems],
        "holdout_losses": [float(loss) for loss in np.array(losses)],
        "nonzeros": [int(np.count_nonzero(table[:-1])) for table in coefficients],
        "converged": [bool(track.converged) for track in tracks],
    }
    if not all(track.converged for track in tracks) and not solution.warning:
        solution = replace(solution, warning="some alphas of the path did not converge")
    return solution, coefficients


def _check(fit: Fit, alphas: Any, holdout: float) -> None:
    options = fit.options
    if options.solver != "appm":
        raise InputError(f"a path needs solver='appm', not {options.solver!r}")
    if options.is_set("alpha") or options.is_set("leverage") or fit.start:
        raise InputError("a path chooses alpha itself, and takes no alpha, leverage or warm start")
    if not 0 < holdout < 1:
        raise InputError(f"holdout must lie strictly between 0 and 1, not {holdout!r}")
    values = np.asarray(alphas)
    is_count = values.ndim == 0 and values.dtype.kind in "iu" and values >= 2
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (is_count or (is_list and np.isfinite(values).all() and values.min() >= 0)):
        raise InputError("alphas must be a count of at least 2, or a list of numbers of at least 0")


def _default_grid(run: Appm, count: int) -> Array:
    """From an alpha that leaves next to nothing of the coefficients to one that hardly acts."""
    problem, rows = run.problem, run.rows
    flat = np.zeros(len(problem.coordinates.scale))
    only_intercept = replace(problem.penalty, bounds=(flat, flat), groups=None, lasso=0.0)
    start = only_intercept.project(pilot.null_point(problem, rows))
    point = pilot.rough_fit(problem, rows, start, Newton(rows, problem.loss, only_intercept))
    if problem.options.l1_ratio:
        slope = rows.loss_and_slope(problem.loss, rows.predict(point))[1]
        top = problem.with_alpha(1.0).penalty.zeroing_multiple(rows.design.gradient(slope))
        top = 1.1 * top or 1.0  # the sample only estimates it
        return np.geomspace(top, _LASSO_RANGE * top, count)
    moments = problem.second_moments[: -problem.n_outputs]
    moments = moments[moments > 0] if moments.any() else np.ones(1)
    level = pilot.mean_curvature(problem.loss, rows, point)
    bottom = 0.1 * level * np.median(moments) / problem.survey.n_rows
    return np.geomspace(10 * level * moments.max(), bottom, count)
