"""Newton's method on a one-pass summary, with Hessians drawn by their Frobenius norms."""

from __future__ import annotations

from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.hessians.rows import RowHessian
from lss_dask.solvers.inner.proximal import newton_target
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.pilot import null_point
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.published.one_pass.buckets import Draws, Store, hessian_norms
from lss_dask.solvers.published.one_pass.metric import objective, step_metric, whitening_probes

AUTO_STEPS = 30
_ROWS_PER_COLUMN = 20
_BATCH_LIMITS = 2000, 50_000
_MEMORY = 0.5  # the last Hessian's share in the next
_TOLERANCE = 1e-5  # of the summary's own sampling error, which is about d / rows


def minimise(
    store: Store, start: Array | None, steps: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """The point after at most `steps` steps, and a report.

    Gradients and the line search use the whole summary, at a cost of m d for m rows. Each step's
    Hessians come from a fresh sampler, at batch d^2, and are averaged with the earlier ones.
    """
    problem = store.problem
    point = null_point(problem, store.sample) if start is None else start
    batch = int(np.clip(_ROWS_PER_COLUMN * len(problem.coordinates.active), *_BATCH_LIMITS))
    draws = Draws(store, hessian_norms, whitening_probes(store, rng), rng, exact=True)
    tolerance = _TOLERANCE * min(len(point) / len(store.sample), 1e-2)
    hessian: Hessian | None = None
    for _ in range(steps):
        # A batch may lack a direction, or have no curvature at all far from the minimum.
        hessian = hessian or step_metric(store, point, rng)
        draws.estimate_masses(point)
        hessian = _blend(store, hessian, store.rows(draws.batch(point, batch)), point)
        rows = store.estimate(point)
        slope = rows.loss_and_slope(problem.loss, rows.predict(point))[1]
        gradient = rows.design.gradient(slope) + problem.penalty.ridge_diagonal * point
        target = newton_target(hessian, gradient, point, problem.penalty)
        value = objective(problem, rows, point)
        point, reached, length = _line_search(problem, rows, point, target, value)
        if length < 0.2:
            hessian = None
        elif value - reached <= tolerance * value:
            break
    return point, {**draws.report(), "batch": batch}


def _blend(store: Store, earlier: Hessian, batch: Rows, point: Array) -> Hessian:
    if not len(batch):
        return earlier
    loss, ridge = store.problem.loss, store.problem.penalty.ridge_diagonal
    prediction = batch.predict(point)
    curvature = batch.derivatives(loss, prediction)[2]
    diagonal, coupling = loss._hessian_terms(prediction, curvature, batch.weight[:, None])
    if isinstance(earlier, DenseHessian):
        drawn = batch.design.hessian(diagonal, coupling) + np.diag(ridge)
        return DenseHessian(_MEMORY * earlier.matrix + (1 - _MEMORY) * drawn)
    rows = store.sample  # too wide for a matrix: the columns' own curvatures fill the gaps
    own = rows.weight[:, None] * rows.derivatives(loss, rows.predict(point))[2]
    damping = max(1 - len(batch) / len(rows), 1e-3) * rows.design.gram_diagonal(own)
    return RowHessian(batch.design, diagonal, coupling, ridge + damping)


def _line_search(
    problem: Problem, rows: Rows, point: Array, target: Array, value: float
) -> tuple[Array, float, float]:
    """The best point among lengths that are powers of 2, its objective, and the length."""

    def at(length: float) -> tuple[Array, float, float]:
        moved = target if length == 1 else point + length * (target - point)
        return moved, objective(problem, rows, moved), length

    best = at(1.0)
    if best[1] <= value:
        while problem.penalty.is_smooth and best[2] < 64 and (far := at(2 * best[2]))[1] < best[1]:
            best = far
        return best
    while best[2] > 1e-12:
        near = at(0.5 * best[2])
        if best[1] < min(value, near[1]):
            return best
        best = near
    return point, value, 0.0
