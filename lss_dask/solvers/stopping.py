"""When a solver may stop, and what it then says. All solvers share these rules."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.errors import RunError
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.problem import Problem, Solution

_EPSILON = float(np.finfo(float).eps)


def prediction_error(problem: Problem, point: Array) -> float:
    """About how far rounding moves a prediction."""
    sizes = np.append(np.sqrt(problem.survey.variance + problem.survey.mean**2), 1.0)
    return 4 * _EPSILON * float((sizes @ np.abs(problem.coordinates.coefficients(point))).max())


def allowed_gap(problem: Problem, point: Array, objective: float) -> float:
    """tol F, plus what rounding leaves of the loss when the fit is perfect."""
    error = prediction_error(problem, point)
    floor = problem.loss._rounding_floor(error, problem.survey.highest_target)
    return max(problem.options.tol, 1e-15) * abs(objective) + floor


def separable_below(problem: Problem, penalty: Penalty, lightest: float) -> float:
    """An unpenalised logistic loss under this has every row right, and so no minimum."""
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


def check_unchanged(problem: Problem, n_rows: int) -> None:
    if n_rows != problem.survey.n_rows:
        raise RunError(
            f"the data changed between passes, from {problem.survey.n_rows:,} rows to {n_rows:,}"
        )
