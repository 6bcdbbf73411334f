"""From the rows read so far to the point at which the next ones are expanded."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.matrix.kernels import PROBES
from lss_dask.sampling.remainder import ExpansionPoint, width_of
from lss_dask.sketch.expansion import ExpansionSketch, QuadraticApproximation
from lss_dask.solvers import pilot
from lss_dask.solvers.inner.newton import ProximalTerm
from lss_dask.solvers.inner.surrogate import Estimate, Surrogate
from lss_dask.solvers.inner.theta import with_sampled_theta
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.penalties import for_partial_schema
from lss_dask.solvers.plan import Shape, sketch_obstacle
from lss_dask.solvers.problem import Problem, make_problem
from lss_dask.statistics.statistics import Statistics, WavePoint, unit_probes

_TOLERANCE = 1e-5
_SOUND_GAP = 0.2  # past this, a surrogate says less than its rows do by themselves
_SCALE_ROWS = 4000
_SAME_SCALE = 0.2


def steer(
    statistics: Statistics, schema: Schema, options: FitOptions, share: float
) -> WavePoint | None:
    """The minimum so far, or None if there is none yet. `share` of all the rows have been read."""
    statistics = statistics.in_schema(schema)
    survey, sketch = statistics.sampled(), statistics.sketch
    if survey.sample is None or sketch is None or not len(sketch):
        return None
    try:
        problem = make_problem(for_partial_schema(options, schema), survey, schema.classes)
    except InputError:  # such as one class so far; it will be told if it lasts
        return None
    if sketch_obstacle(options, Shape(schema.n_features, n_classes=problem.n_outputs), must=True):
        return None
    if isinstance(options.alpha, str):  # the penalty is that of all the rows
        problem = problem.with_alpha(share / problem.weight)
    classes = class_labels(problem, schema)
    sketch = for_classes(sketch, classes)
    hint = sketch.quadratic
    if options.has_auto_delta or options.traits.has_kink:
        sample = (
            survey.sample
            if hint is None
            else survey.sample.thinned(_SCALE_ROWS + 10 * schema.n_features)
        )
        rows = pilot.sample_rows(problem, sample, problem.weight, encode=True)
        problem = with_scale(pilot.smooth_start(problem, rows)[0], hint, _SAME_SCALE)
    start = None if hint is None else problem.coordinates.point(hint.anchor)
    surrogate = Surrogate(problem, sketch)
    if start is not None:
        surrogate.problem = with_sampled_theta(problem, surrogate.rows, start)
    estimate = rough_minimum(surrogate, start)
    if start is None:
        surrogate.problem = with_sampled_theta(problem, surrogate.rows, estimate.point)
    point = expansion_point(surrogate, estimate, classes)
    return WavePoint(point, schema, survey.n_rows) if point else None


def rough_minimum(surrogate: Surrogate, start: Array | None) -> Estimate:
    """Finite even for separable rows, and from the kept rows alone if the surrogate is unsound."""
    problem, rows = surrogate.problem, surrogate.rows
    objective, null = surrogate.over(), pilot.null_point(problem, rows)
    for given in (start, None):
        point = pilot.rough_fit(problem, rows, null) if given is None else given
        prior = pilot.mean_curvature(problem.loss, rows, null) / problem.survey.n_rows
        proximal = ProximalTerm(point, damping=prior * (problem.loss.link != "identity"))
        estimate = objective.minimum(problem.penalty, point, _TOLERANCE, proximal)
        if estimate.relative_gap < _SOUND_GAP or (given is None and estimate.gap < np.inf):
            return estimate
        if given is None:
            break
    curvature = rows.derivatives(problem.loss, rows.predict(point))[2]
    return replace(
        estimate, point=point, hessian=rows.design.hessian(rows.weight[:, None] * curvature)
    )


def expansion_point(
    surrogate: Surrogate, estimate: Estimate, classes: tuple[Any, ...]
) -> ExpansionPoint | None:
    """The minimum as a point to expand at, with probes for the variance of each prediction.

    That variance is the dispersion times a^T H^-1 a, with H summed over the rows.
    """
    problem, rows = surrogate.problem, surrogate.rows
    coordinates, K = problem.coordinates, problem.n_outputs
    with np.errstate(all="ignore"):
        _, slope, curvature = rows.derivatives(problem.loss, rows.predict(estimate.point))
        own = rows.weight * surrogate.probabilities * problem.weight
        level = float(rows.weight @ curvature.sum(axis=1))
        dispersion = (
            float(rows.weight @ (own * np.square(slope).sum(axis=1))) / level if level else 1.0
        )
    matrix = estimate.hessian + np.diag(problem.penalty.ridge_diagonal)
    matrix = np.mean([matrix[k::K, k::K] for k in range(K)], axis=0)
    if not (np.isfinite(matrix).all() and np.isfinite(dispersion)):
        return None
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-10  # or collinear columns' rounding would count
    noise = np.random.default_rng([problem.options.seed, problem.survey.n_rows])
    probes = Cholesky(matrix).colour(noise.standard_normal((len(matrix), PROBES)))
    probes *= np.sqrt(dispersion / (PROBES * problem.weight))
    constant = np.flatnonzero(~coordinates.active[:-1])
    probes[constant] = unit_probes(len(constant), PROBES)
    coefficients = coordinates.coefficients(estimate.point)
    return ExpansionPoint(
        problem.loss, coefficients, coordinates.coefficients(probes), problem.labels, classes
    )


def with_scale(problem: Problem, sums: QuadraticApproximation | None, within: float) -> Problem:
    """With the automatic delta or smoothing that the sketch was made with, if that is as good."""
    options, loss = problem.options, problem.loss
    if sums is None or not (options.has_auto_delta or options.traits.has_kink):
        return problem
    if not abs(sums.width - width_of(loss)) <= within * width_of(loss):
        return problem
    if options.traits.has_kink:
        return replace(problem, loss=loss._smoothed(sums.width))
    return replace(problem, loss=replace(options, delta=sums.width).make_loss())


def loss_name(options: FitOptions) -> str:
    return str(options.to_json()["loss"])


def class_labels(problem: Problem, schema: Schema) -> tuple[Any, ...]:
    found = problem.labels.classes.tolist() if problem.labels else []
    return tuple(found if schema.classes is None else (schema.classes[int(c)] for c in found))


def for_classes(sketch: ExpansionSketch, classes: tuple[Any, ...]) -> ExpansionSketch:
    is_stale = sketch.quadratic is not None and sketch.quadratic.classes != classes
    return sketch.without_quadratic() if is_stale else sketch
