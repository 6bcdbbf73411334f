"""First estimates from a sample: a starting point, and the scale of the residuals."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import Huber, Squared, named_loss
from lss_dask.solvers.newton.newton import Minimiser, ProximalTerm, Rows
from lss_dask.solvers.newton.working_set import minimiser
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.stopping import ordinary_objective

_HUBER_DEVIATIONS = 1.345  # 95% of least squares' efficiency under normal noise
_MEDIAN_TO_DEVIATION = 1.4826


def ordinary_rows(problem: Problem, rows: Rows) -> Rows:
    """With weight 0 for the rows that have a far target or a far value in X."""
    typical = problem.robust_scale
    if not (typical and (problem.has_outlying_targets or len(typical.columns))):
        return rows
    is_outlier = typical.is_outlier(rows.y)
    is_outlier[rows.design.outliers] = True
    if rows.weight @ is_outlier >= 0.5 * rows.weight.sum():
        return rows
    kept = copy.copy(rows)
    kept.weight, kept.y = rows.weight * ~is_outlier, np.where(is_outlier, typical.target, rows.y)
    return kept


def objective_on(problem: Problem, rows: Rows, point: Array) -> float:
    """F as the rows estimate it; infinite if it overflows."""
    with np.errstate(all="ignore"):
        value = rows.loss_and_slope(problem.loss, rows.predict(point))[0]
        value += problem.penalty.value(point)
    return value if np.isfinite(value) else np.inf


def best_of(problem: Problem, rows: Rows, *points: Array) -> Array:
    return min(points, key=lambda point: objective_on(problem, rows, point))


def null_point(problem: Problem, rows: Rows) -> Array:
    """No slopes, and an intercept near the best one."""
    table = np.zeros((len(problem.coordinates.active), problem.n_outputs))
    if problem.loss.traits.of_residual and not problem.loss.traits.quadratic:
        rows = ordinary_rows(problem, rows)
    total, link = rows.weight.sum(), problem.loss.link
    if problem.options.fit_intercept and total > 0:
        offset = float(rows.weight @ np.broadcast_to(rows.offset, (len(rows), 1))[:, 0]) / total
        mean = float(rows.weight @ rows.y) / total
        if link == "log":
            table[-1] = np.log(mean or problem.survey.highest_target / problem.weight) - offset
        elif link == "logit":
            table[-1] = np.log((mean + 1e-6) / (1 - mean + 1e-6)) - offset
        elif link == "probit":
            table[-1] = ndtri(np.clip(mean, 1e-6, 1 - 1e-6)) - offset
        elif link == "identity" and not problem.labels:
            table[-1] = mean - offset
    return problem.penalty.project(table.ravel())


def mean_curvature(loss: Loss, rows: Rows, point: Array) -> float:
    """The scale of the loss's curvature at `point`; never 0."""
    value, slope, curvature = rows.derivatives(loss, rows.predict(point))
    total = rows.weight @ curvature.mean(axis=1)
    if total == 0 and rows.weight @ value[:, 0] > 0:  # straight everywhere
        total = (rows.weight @ np.square(slope).mean(axis=1)) / (rows.weight @ value[:, 0])
    return float(total) or 1.0


def damped(problem: Problem, pull: ProximalTerm, damping: float) -> ProximalTerm:
    """Damped by the rows' second moments; by the ordinary rows' diagonal if others would rule."""
    if problem.coordinates.has_outliers:
        return replace(pull, stiffness=pull.stiffness + damping * problem.second_moments)
    return replace(pull, damping=damping)


def rough_fit(problem: Problem, rows: Rows, start: Array, newton: Minimiser | None = None) -> Array:
    """The rows' minimum, to well within their own sampling error."""
    newton = newton or minimiser(rows, problem.loss, problem.penalty, problem.second_moments)
    pull = ProximalTerm(start)
    if problem.loss.link != "identity":
        # A sample may be separable where the data is not. One row's worth of prior prevents it.
        pull = damped(problem, pull, mean_curvature(newton.loss, rows, start) / len(rows))
    share = min(0.02 * problem.coordinates.size / len(rows), 1e-3)
    point = start
    for _ in range(6):  # the tolerance is relative, and the objective may fall by many digits
        value = rows.loss_and_slope(newton.loss, rows.predict(point))[0] + newton.penalty.value(
            point
        )
        value = ordinary_objective(problem, point, value, rows)
        minimum = newton.minimise(point, share * value, pull)
        point = minimum.point
        if minimum.decrease <= 0.75 * value:
            break
    return point


def residual_scale(rows: Rows, point: Array) -> float:
    """A robust standard deviation of the residuals, kept above 0 for ties and perfect fits."""
    residual = rows.predict(point)[:, 0] - rows.y
    distance = np.abs(residual - _median(residual, rows.weight))
    share = rows.weight / rows.weight.sum()
    middle = _median(rows.y, rows.weight)
    apart = np.abs(rows.y - middle)
    differs = (apart > 0) & (share > 0)
    of_target = _median(apart[differs], share[differs]) if differs.any() else 0.0
    spread = float(share @ np.minimum(distance, 10 * of_target or np.inf))
    floor = max(1e-3 * spread, 1e-6 * of_target, 1e-10 * (abs(middle) or of_target or 1.0))
    return max(_MEDIAN_TO_DEVIATION * _median(distance, rows.weight), floor)


def robust_fit(problem: Problem, rows: Rows) -> tuple[Array, float]:
    """A Huber fit and its residuals' scale, each refined by the other. Far rows have no say."""
    ordinary = ordinary_rows(problem, rows)
    point, scale = _robust_fit(problem, ordinary)
    if ordinary is not rows:  # a far value in X may cost more than all slopes gain
        huber = replace(problem, loss=Huber(scale))
        point = best_of(huber, rows, point, null_point(problem, rows))
    return point, scale


def _robust_fit(problem: Problem, rows: Rows) -> tuple[Array, float]:
    point = null_point(problem, rows)
    if rows.weight.sum() == 0:
        return point, 1.0
    if np.count_nonzero(rows.weight) <= 2 * len(point):  # a fit would leave no honest residuals
        return point, residual_scale(rows, point)
    point = rough_fit(replace(problem, loss=Squared()), rows, point)
    scale = residual_scale(rows, point)
    for _ in range(8):
        point = rough_fit(replace(problem, loss=Huber(_HUBER_DEVIATIONS * scale)), rows, point)
        scale, previous = residual_scale(rows, point), scale
        if abs(scale / previous - 1) < 0.05:
            break
    return point, scale


def with_auto_delta(problem: Problem, rows: Rows) -> tuple[Problem, Array]:
    """The problem with Huber's delta="auto" set from `rows`, and a first point."""
    if not problem.options.has_auto_delta:
        return problem, null_point(problem, rows)
    point, scale = robust_fit(problem, rows)
    return replace(
        problem, loss=named_loss(problem.options.loss, delta=_HUBER_DEVIATIONS * scale)
    ), point


def smooth_start(problem: Problem, rows: Rows) -> tuple[Problem, Array]:
    """`with_auto_delta`; and a sharp loss is rounded to a share of the residuals' scale."""
    if not problem.loss.traits.has_kink:
        return with_auto_delta(problem, rows)
    point, scale = robust_fit(problem, rows)
    return replace(problem, loss=problem.loss._smoothed(0.1 * scale)), point


def _median(values: Array, weight: Array) -> float:
    order = np.argsort(values)
    running = np.cumsum(weight[order])
    return float(values[order[np.searchsorted(running, (0.5 - 1e-12) * running[-1])]])
