"""The geometry in which the one-pass solvers measure rows and take steps."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import borrowed_curvature
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.plan import MAX_DENSE_SIDE
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.published.one_pass.buckets import Store

_PROBES = 16
_POWER_STEPS = 8


class DiagonalHessian(Hessian):
    def __init__(self, diagonal: Array) -> None:
        self.diagonal = positive(diagonal)

    def dot(self, vector: Array) -> Array:
        return self.diagonal * vector


def objective(problem: Problem, rows: Rows, point: Array) -> float:
    return rows.objective(problem.loss, problem.penalty, point)


def whitening_probes(store: Store, rng: np.random.Generator) -> Array:
    """P of shape (d + 1, k), in the user's units, with |[a, 1] P|^2 near a^T (A^T A)^-1 a."""
    rows, coordinates = store.sample, store.problem.coordinates
    side = len(coordinates.active)
    noise = np.eye(side) if side <= _PROBES else rng.standard_normal((side, _PROBES))
    noise *= coordinates.active[:, None]
    if side > MAX_DENSE_SIDE:
        diagonal = positive(rows.design.gram_diagonal(rows.weight[:, None]))
        return coordinates.coefficients(noise / np.sqrt(diagonal)[:, None])
    gram = rows.design.gram(rows.weight) + store.blind_spots(np.ones((len(rows), 1)))
    gram[np.diag_indices(side)] *= 1 + 1e-10  # or rounding in collinear columns would be a length
    return coordinates.coefficients(Cholesky(gram).colour(noise))


def safe_curvatures(loss: Loss, rows: Rows, point: Array) -> Array:
    """For each row, a curvature of shape (n, K) that stays honest over a long step.

    Where a loss is straight, that is the curvature of a parabola with the same slope and a
    minimum at the loss's own, as in iteratively reweighted least squares.
    """
    prediction = rows.predict(point)
    if loss.traits.of_residual:
        distance = np.abs(prediction - rows.y[:, None])
        typical = float(max(np.median(distance), 1e-3 * distance.mean())) or 1.0
        if (curvature := loss._long_step_curvature(distance, typical)) is not None:
            return curvature
    value, slope, curvature = rows.derivatives(loss, prediction)
    curvature = curvature + borrowed_curvature(value, slope, curvature)
    return curvature + 1e-4 * curvature.mean(axis=0)


def step_metric(store: Store, point: Array, rng: np.random.Generator) -> Hessian:
    """A bound on the objective's curvature near `point`, so that a step of 1 is about right.

    Cost m d^2 for m rows; past `MAX_DENSE_SIDE` coefficients it is diagonal and costs m d.
    """
    problem, rows = store.problem, store.sample
    curvature = safe_curvatures(problem.loss, rows, point)
    weights, ridge = rows.weight[:, None] * curvature, problem.penalty.ridge_diagonal
    if len(point) <= MAX_DENSE_SIDE:
        blind = store.blind_spots(curvature)
        return DenseHessian(rows.design.hessian(weights) + blind + np.diag(ridge))
    diagonal = positive(rows.design.gram_diagonal(weights) + ridge)
    vector, largest = rng.standard_normal(len(point)), 1.0
    for _ in range(_POWER_STEPS):  # correlated columns curve more than their diagonal says
        change = rows.design.predict(vector / np.sqrt(diagonal))
        vector = rows.design.gradient(weights * change) / np.sqrt(diagonal)
        largest = float(np.linalg.norm(vector)) or 1.0
        vector /= largest
    return DiagonalHessian(max(largest, 1.0) * diagonal)
