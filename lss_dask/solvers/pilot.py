"""First estimates from a sample: a starting point, and the scale of the residuals."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import Huber, Squared, named_loss
from lss_dask.solvers.convergence import ordinary_objective
from lss_dask.solvers.inner.newton import Minimiser, ProximalTerm
from lss_dask.solvers.inner.rows import Rows, sample_rows
from lss_dask.solvers.inner.working_set import minimiser
from lss_dask.solvers.problem import Problem

_HUBER_DEVIATIONS = 1.345  # 95% of least squares' efficiency under normal noise
_MEDIAN_TO_DEVIATION = 1.4826


class Pilot:
    """The survey's sample as `rows`, and a cold `start`. The `problem` has its loss's scale set.

    `lightest` is the least weight of a sampled row.
    """

    def __init__(self, problem: Problem, fits_scale: bool = True) -> None:
        assert problem.survey.sample is not None
        self.sample = problem.survey.sample
        self.rows = rows = sample_rows(problem, self.sample, problem.weight, encode=True)
        weights = rows.weight * self.sample.probabilities * problem.weight
        self.lightest = float(weights.min(initial=np.inf, where=weights > 0))
        self.problem, self.start = (
            smooth_start(problem, rows) if fits_scale else (problem, null_point(problem, rows))
        )

    @cached_property
    def few_rows(self) -> Rows:
        """Enough for the first Newton steps, which are far from the minimum."""
        problem, few = self.problem, max(10 * self.problem.coordinates.size, 2000)
        if len(self.sample) <= 3 * few or problem.survey.is_complete:
            return self.rows
        return sample_rows(problem, self.sample.thinned(few), problem.weight, encode=True)


def ordinary_rows(problem: Problem, rows: Rows) -> Rows:
    """With weight 0 for the rows that are outliers, in the target or in X."""
    robust = problem.robust_scale
    if not (robust and (problem.has_outlying_targets or len(robust.columns))):
        return rows
    is_outlier = robust.is_outlier(rows.y)
    is_outlier[rows.design.outliers] = True
    if rows.weight @ is_outlier >= 0.5 * rows.weight.sum():
        return rows
    kept = rows.weighted(rows.weight * ~is_outlier)
    kept.y = np.where(is_outlier, robust.target, rows.y)
    return kept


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


def damped(problem: Problem, proximal: ProximalTerm, damping: float) -> ProximalTerm:
    """The term with damping by the rows' second moments, or by a diagonal if there are outliers."""
    if problem.coordinates.has_outliers:
        return replace(proximal, stiffness=proximal.stiffness + damping * problem.second_moments)
    return replace(proximal, damping=damping)


def rough_fit(problem: Problem, rows: Rows, start: Array, newton: Minimiser | None = None) -> Array:
    """The rows' minimum, to well within their own sampling error."""
    newton = newton or minimiser(rows, problem.loss, problem.penalty, problem.second_moments)
    proximal = ProximalTerm(start)
    if problem.loss.link != "identity":
        # A sample may be separable where the data is not. One row's worth of prior prevents it.
        proximal = damped(problem, proximal, mean_curvature(newton.loss, rows, start) / len(rows))
    share = min(0.02 * problem.coordinates.size / len(rows), 1e-3)
    point = start
    for _ in range(6):  # the tolerance is relative, and the objective may fall by many digits
        value = rows.objective(newton.loss, newton.penalty, point)
        value = ordinary_objective(problem, point, value, rows)
        minimum = newton.minimise(point, share * value, proximal)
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
    """A Huber fit and its residuals' scale, each refined by the other. Outliers have no say."""
    ordinary = ordinary_rows(problem, rows)
    point, scale = _robust_fit(problem, ordinary)
    if ordinary is not rows:  # an outlier in X may cost more than all slopes gain
        points = point, null_point(problem, rows)
        point = min(points, key=lambda each: rows.objective(Huber(scale), problem.penalty, each))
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


def huber_for(problem: Problem, scale: float) -> Loss:
    """The loss whose automatic delta suits residuals of this robust standard deviation."""
    return named_loss(problem.options.loss, delta=_HUBER_DEVIATIONS * scale)


def with_auto_delta(problem: Problem, rows: Rows) -> tuple[Problem, Array]:
    """The problem with Huber's delta="auto" set from `rows`, and a first point."""
    if not problem.options.has_auto_delta:
        return problem, null_point(problem, rows)
    point, scale = robust_fit(problem, rows)
    return replace(problem, loss=huber_for(problem, scale)), point


def smooth_start(problem: Problem, rows: Rows) -> tuple[Problem, Array]:
    """`with_auto_delta`; and a kink is smoothed over a share of the residuals' scale."""
    if not problem.loss.traits.has_kink:
        return with_auto_delta(problem, rows)
    point, scale = robust_fit(problem, rows)
    return replace(problem, loss=problem.loss._smoothed(0.1 * scale)), point


def _median(values: Array, weight: Array) -> float:
    order = np.argsort(values)
    running = np.cumsum(weight[order])
    return float(values[order[np.searchsorted(running, (0.5 - 1e-12) * running[-1])]])
