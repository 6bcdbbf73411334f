"""Many values of alpha from the same passes, and the choice among them on held-out rows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import InputError
from lss_dask.sampling.holdout import Folds, HoldOut, SplitKeys
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.appm import Appm, blas_threads
from lss_dask.solvers.appm.descent import Track
from lss_dask.solvers.expansion.folds import FoldPaths
from lss_dask.solvers.expansion.one_read import Sketched, first_read, takes_sketch
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.problem import Fit, Problem, Solution
from lss_dask.solvers.stopping import out_of_passes
from lss_dask.solvers.theta import joint
from lss_dask.statistics.theta import theta_of

_LASSO_RANGE = 1e-4
_HOLDOUT, _MOST_FOLDS = 0.2, 100
# The fit at the chosen alpha, and for each alpha its point, validation loss and convergence.
_Found = tuple[Solution, list[Array], Array, list[bool]]


def path_edges(holdout: float | None, cv: int | None) -> tuple[float, ...]:
    """The lots that part the folds."""
    if cv is None:
        holdout = _HOLDOUT if holdout is None else holdout
        if not 0 < holdout < 1:
            raise InputError(f"holdout must lie strictly between 0 and 1, not {holdout!r}")
        return (float(holdout),)
    if holdout is not None:
        raise InputError("give holdout or cv, not both")
    if not (isinstance(cv, int | np.integer) and 2 <= cv <= _MOST_FOLDS):
        raise InputError(f"cv must be a number of folds from 2 to {_MOST_FOLDS}, not {cv!r}")
    return tuple((np.arange(1, cv) / cv).tolist())


def check_path(options: FitOptions, alphas: Any, is_warm: bool) -> None:
    if options.solver != "appm":
        raise InputError(f"a path needs solver='appm', not {options.solver!r}")
    if options.is_set("alpha") or options.is_set("leverage") or is_warm:
        raise InputError("a path chooses alpha itself, and takes no alpha, leverage or warm start")
    values = np.asarray(alphas)
    is_count = values.ndim == 0 and values.dtype.kind in "iu" and values >= 2
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (is_count or (is_list and np.isfinite(values).all() and values.min() >= 0)):
        raise InputError("alphas must be a count of at least 2, or a list of numbers of at least 0")


def solve_path(
    fit: Fit, alphas: Any, holdout: float | None, cv: int | None = None, gappy: Collection[str] = ()
) -> tuple[Solution, Array]:
    """The fit to all rows at the best alpha, and the path's coefficients, (L, d + 1, K).

    With `cv` the path is fitted to all rows, and else without the held-out share. Its figures are
    in the solution's details. `gappy` columns had missing values.
    """
    check_path(fit.options, alphas, fit.start is not None)
    assert fit.schema is not None
    if (weights := fit.options.feature_weights) is not None and not weights.any():
        raise InputError("every penalty weight is 0, so a path has no alpha to choose")
    edges = path_edges(holdout, cv)
    folds = Folds(SplitKeys.for_schema(fit.schema, fit.options.seed, gappy), edges)
    with fit.data, blas_threads(fit.data):
        if fit.first is None and takes_sketch(fit, in_memory_too=cv is not None):
            fit.first = first_read(fit, folds)
        state = Sketched(fit, fit.first)
        if fit.options.has_auto_theta:  # losses compare only at one theta
            joint.take_first_theta(state)
        grid = _default_grid(state.run, alphas) if np.ndim(alphas) == 0 else np.sort(alphas)[::-1]
        problems = [state.problem.with_alpha(float(alpha)) for alpha in grid]
        found = _from_sketch(state, problems, folds, cv is not None)
        solution, points, losses, converged = found or _by_passes(
            state.run, problems, folds, cv is not None
        )
        shared = {}
        if fit.options.has_auto_theta:
            shared = {"theta": theta_of(solution.problem.loss)}
            solution = joint.finish_from(state, solution)
    problem = solution.problem
    problem = replace(problem, options=replace(fit.options, alpha=problem.alpha))
    coefficients = np.array([problem.coordinates.coefficients(point) for point in points])
    path = {
        **({"holdout": edges[0]} if cv is None else {"cv": int(cv)}),
        **shared,
        "alphas": [problem.alpha for problem in problems],
        "holdout_losses": losses.tolist(),
        "nonzeros": [int(np.count_nonzero(table[:-1])) for table in coefficients],
        "converged": [bool(flag) for flag in converged],
    }
    warning = None if all(converged) else "some alphas of the path did not converge"
    details = solution.details | {"path": path}
    solution = replace(solution, problem=problem, details=details)
    return replace(solution, warning=solution.warning or warning), coefficients


def _from_sketch(
    state: Sketched, problems: list[Problem], folds: Folds, cross: bool
) -> _Found | None:
    if state.surrogate is None or state.problem.loss.traits.has_kink:
        return None
    paths = FoldPaths(state, folds, cross)
    if not (state.surrogate.shares.all() and paths.solve(problems)):
        return None
    problem, best = paths.best.problem, paths.best.estimate
    solution = Solution(problem, best.point, best.objective, "converged")
    if not state.is_exact(best):
        solution = out_of_passes(problem, best.point, best.objective, best.gap)
    estimates = [member.estimate for member in paths.reported]
    return (
        solution,
        [e.point for e in estimates],
        paths.losses,
        list(map(state.is_exact, estimates)),
    )


def _by_passes(run: Appm, problems: list[Problem], folds: Folds, cross: bool) -> _Found:
    """All alphas share each pass, and each fold has passes of its own."""

    def descended(hold_out: HoldOut | None) -> list[Track]:
        tracks = [Track(problem.penalty, run.start) for problem in problems]
        run.descend(tracks, hold_out)
        return tracks

    splits = [descended(folds.hold_out(fold)) for fold in range(len(folds) if cross else 1)]
    held = [[track.best.held_out if track.best else None for track in split] for split in splits]
    if not np.isfinite(losses := np.array(held, float).mean(axis=0)).all():
        advice = "lower cv or raise max_passes" if cross else "raise holdout or max_passes"
        raise InputError(f"no held-out loss could be measured: {advice}")
    tracks, chosen = descended(None) if cross else splits[0], int(np.argmin(losses))
    points = [track.best.point if track.best else track.candidate for track in tracks]
    final = tracks[chosen]
    if not cross:
        final = Track(problems[chosen].penalty, points[chosen])
        run.descend([final], is_warm=True)
    elif final.best is not None:
        objective = final.best.objective
        run.fit.history[-1] |= {"objective": objective, "gap": _share(final.gap, objective)}
    converged = [all(t.converged for t in column) for column in zip(tracks, *splits, strict=True)]
    return run.solution(problems[chosen], final), points, losses, converged


def _share(gap: float, objective: float) -> float | None:
    return None if not np.isfinite(gap) else gap / objective if objective else 0.0


def _default_grid(run: Appm, count: int) -> Array:
    """From an alpha that leaves next to nothing of the coefficients to one that hardly acts."""
    problem, rows = run.problem, run.rows
    weights = problem.penalty.column_weights
    lower, upper = problem.penalty.bounds or (-np.inf, np.inf)
    pinned = np.where(weights > 0, 0.0, lower), np.where(weights > 0, 0.0, upper)
    only_free = replace(problem.penalty, bounds=pinned, groups=None, lasso=0.0)
    start = only_free.project(pilot.null_point(problem, rows))
    point = pilot.rough_fit(replace(problem, penalty=only_free), rows, start)
    if problem.options.l1_ratio:
        slope = rows.loss_and_slope(problem.loss, rows.predict(point))[1]
        top = problem.with_alpha(1.0).penalty.zeroing_multiple(rows.design.gradient(slope))
        top = 1.1 * top or 1.0  # the sample only estimates it
        return np.geomspace(top, _LASSO_RANGE * top, count)
    moments = problem.second_moments[:: problem.n_outputs][:-1][weights > 0] / weights[weights > 0]
    moments = moments[moments > 0] if moments.any() else np.ones(1)
    level = pilot.mean_curvature(problem.loss, rows, point)
    bottom = 0.1 * level * np.median(moments) / problem.survey.n_rows
    return np.geomspace(10 * level * moments.max(), bottom, count)
