"""Importance-sampled proximal SGD on a one-pass summary (Mahabadi, Woodruff and Zhou, 2022)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.proximal import newton_target
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.pilot import null_point
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.published.one_pass.buckets import Draws, Store, gradient_norms
from lss_dask.solvers.published.one_pass.metric import objective, step_metric, whitening_probes

AUTO_STEPS = 200
_BATCH_LIMITS = 64, 4096
_REFRESH_GROWTH = 1.4  # the metric and the masses are renewed at steps this far apart
_WARM_UP = 0.1  # the share of the steps that is taken at full length and left out of the average
_COLD_STEPS = 15  # what the warm-up needs without a starting point
_DECAY = 0.75
_HALVINGS = 50


def minimise(
    store: Store,
    start: Array | None,
    steps: int,
    rng: np.random.Generator,
    batch: int | None = None,
) -> tuple[Array, dict[str, Any]]:
    """The point after `steps` steps, and a report. A step costs (batch + heavy rows) d + d^2."""
    problem = store.problem
    batch = batch or _batch_size(store)
    draws = Draws(store, gradient_norms, whitening_probes(store, rng), rng, exact=False)
    warm_up = max(_WARM_UP * steps, min(steps / 2, _COLD_STEPS) if start is None else 1.0)
    point = null_point(problem, store.sample) if start is None else start
    guard, average, refresh = _Guard(store, point), _Average(len(point)), 0.0
    for step in range(steps):
        if step >= refresh:
            point, refresh = guard.checked(point), max(step + 1, _REFRESH_GROWTH * step)
            metric = step_metric(store, point, rng)
            draws.estimate_masses(point)
        rows = store.rows(draws.batch(point, batch))
        gradient = _gradient(problem, rows, point)
        if step >= warm_up:
            average.add(point, gradient, min(step - warm_up + 1, warm_up))
        # A batch of b rows bends about 1 + d / b times as much as the data along its own step.
        crowding = len(point) / batch if isinstance(metric, DenseHessian) else 0.0
        decay = max(step / warm_up, 1.0) ** (_DECAY if isinstance(metric, DenseHessian) else 0.0)
        rate = guard.caution / ((1.0 + crowding) * decay)
        point = _step(problem, rows, metric, point, gradient, rate)
    finalists = [guard.checked(point), *average.finalists(problem, metric)]
    judge = store.estimate(finalists[-1])
    best = min(finalists, key=lambda finalist: objective(problem, judge, finalist))
    return best, {**draws.report(), "batch": batch}


class _Guard:
    """Goes back, and shortens all later steps, if the objective has run away."""

    def __init__(self, store: Store, start: Array) -> None:
        self.store, self.best, self.lowest, self.caution = store, start, np.inf, 1.0

    def checked(self, point: Array) -> Array:
        value = objective(self.store.problem, self.store.sample, point)
        if value > 4.0 * self.lowest:
            self.caution *= 0.5
            return self.best
        if value < self.lowest:
            self.best, self.lowest = point, value
        return point


class _Average:
    """Weighted means of the iterates and of their gradients."""

    def __init__(self, size: int) -> None:
        self.point, self.gradient, self.weight = np.zeros(size), np.zeros(size), 0.0

    def add(self, point: Array, gradient: Array, weight: float) -> None:
        self.weight += weight
        self.point += (weight / self.weight) * (point - self.point)
        self.gradient += (weight / self.weight) * (gradient - self.gradient)

    def finalists(self, problem: Problem, metric: Hessian) -> list[Array]:
        """A step from the mean along the mean gradient restores the zeros that averaging blurs."""
        if not self.weight or not np.isfinite(self.gradient).all():
            return []
        stepped = newton_target(metric, self.gradient, self.point, problem.penalty)
        return [self.point, stepped] if problem.penalty.is_smooth else [stepped]


def _batch_size(store: Store) -> int:
    """Half of the rows that a step can draw from."""
    heavy = len(store.heavy)
    within_reach = heavy + (len(store.exact_rows) - heavy) // store.n_samplers
    return max(min(int(np.clip(within_reach // 2, *_BATCH_LIMITS)), within_reach), 1)


def _gradient(problem: Problem, rows: Rows, point: Array) -> Array:
    ridge = problem.penalty.ridge_diagonal * point
    if not len(rows):
        return ridge
    return rows.design.gradient(rows.loss_and_slope(problem.loss, rows.predict(point))[1]) + ridge


def _step(
    problem: Problem, rows: Rows, metric: Hessian, point: Array, gradient: Array, rate: float
) -> Array:
    """A proximal step in the metric, halved while it overshoots its own batch."""
    penalty = replace(problem.penalty, lasso=rate * problem.penalty.lasso)
    target = newton_target(metric, rate * gradient, point, penalty)
    if not len(rows):
        return target
    before = objective(problem, rows, point)
    for _ in range(_HALVINGS):
        if objective(problem, rows, target) <= before:
            return target
        target = 0.5 * (point + target)
    return point
