"""When a fit has converged, and what it says when it has not. Every solver uses these rules."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.robust_scale import OUTLYING
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.problem import Problem, Solution


def is_converged(
    problem: Problem, point: Array, objective: float, gap: float, rows: Rows | None = None
) -> bool:
    """Whether `gap`, an estimate of F - F* at `point`, is within `tol`. Nothing else decides it."""
    return bool(np.isfinite(gap) and gap <= allowed_gap(problem, point, objective, rows))


def ordinary_objective(problem: Problem, point: Array, objective: float, rows: Rows) -> float:
    """F, or about the part of it that ordinary rows make up, if outlying targets make up most.

    An outlier adds its whole size to a robust loss, and next to nothing to the answer.
    """
    robust = problem.robust_scale
    if not (robust and problem.has_outlying_targets):
        return abs(objective)
    with np.errstate(all="ignore"):
        values = rows.derivatives(problem.unsmoothed_loss, rows.predict(point))[0][:, 0]
    near = ~robust.is_outlier(rows.y)
    # The ordinary rows may fit perfectly, and no sum that holds the others is that exact.
    least = problem.loss._rounding_floor(robust.target_deviation / OUTLYING, abs(robust.target))
    return float(np.fmin(abs(objective), 2 * (rows.weight[near] @ values[near]) + least))


def allowed_gap(
    problem: Problem, point: Array, objective: float, rows: Rows | None = None
) -> float:
    """tol times F, plus what rounding leaves of the loss when the fit is perfect.

    With `rows`, all or a weighted sample, F is the `ordinary_objective`.
    """
    if rows is not None:
        objective = ordinary_objective(problem, point, objective, rows)
    return max(problem.options.tol, 1e-15) * abs(objective) + problem.rounding_floor(point)


def separable_below(problem: Problem, penalty: Penalty, lightest: float) -> float:
    """The objective under which a classifier has every row right, and so has no minimum.

    `lightest` is the least weight of a row. With a penalty there is no such value.
    """
    if not (problem.loss.traits.vanishes_at_infinity and penalty.is_zero):
        return -np.inf
    return 0.5 * lightest / problem.weight


def out_of_passes(problem: Problem, point: Array, objective: float, gap: float) -> Solution:
    """`gap` estimates F - F*, or is infinite."""
    options = problem.options
    warning = f"not converged after max_passes={options.max_passes} passes"
    if np.isfinite(gap) and objective:
        warning += f": the estimated gap is {gap / objective:.1e}, and tol is {options.tol:g}"
    if problem.loss.traits.vanishes_at_infinity and problem.penalty.is_zero:
        warning += ". If the classes are separable there is no optimum: set alpha above 0"
    return Solution(problem, point, objective, "max_passes", warning)
