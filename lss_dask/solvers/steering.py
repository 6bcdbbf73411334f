"""From the rows read so far to the point at which the next ones are expanded."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array
from lss_dask.data.schema import Schema
from lss_dask.errors import InputError
from lss_dask.matrix.kernels import PROBES
from lss_dask.sampling.expansion_point import ExpansionPoint
from lss_dask.sampling.remainder import width_of
from lss_dask.sketch.expansion import ExpansionSketch, QuadraticApproximation
from lss_dask.solvers import pilot
from lss_dask.solvers.convergence import ordinary_objective
from lss_dask.solvers.inner.newton import ProximalTerm
from lss_dask.solvers.inner.surrogate import Surrogate
from lss_dask.solvers.inner.surrogate_gap import MARGIN, Estimate
from lss_dask.solvers.inner.surrogate_newton import SOLVED, surrogate_minimum
from lss_dask.solvers.inner.theta import with_sampled_theta
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.options import FitOptions
from lss_dask.solvers.penalties import for_partial_schema
from lss_dask.solvers.plan import Shape, sketch_obstacle
from lss_dask.solvers.problem import Problem, make_problem
from lss_dask.statistics.statistics import RowScales, Statistics, WavePoint, unit_probes

_TOLERANCE = 1e-5
_SOUND_GAP = 0.2  # past this, a surrogate says less than its rows do by themselves
_SCALE_ROWS = 4000
_SAME_SCALE = 0.2
_LEAST_CURVATURE, _LEAST_VARIANCE = 0.05, 0.15  # floors of a row's score, as shares of the means
_MOST_SCORE = 3.0  # times the product of those means: more comes from rows that are drawn anyway


def steer(
    statistics: Statistics,
    schema: Schema,
    options: FitOptions,
    share: float,
    with_scales: bool = False,
) -> WavePoint | None:
    """The minimum so far, or None if there is none yet. `share` of all the rows have been read.

    A wave of tangents needs the point `with_scales`.
    """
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
        sample = survey.sample.thinned(scale_rows(schema.n_features)) if hint else survey.sample
        rows = pilot.sample_rows(problem, sample, problem.weight, encode=True)
        problem = with_scale(pilot.smooth_start(problem, rows)[0], hint, _SAME_SCALE)
    start = None if hint is None else problem.coordinates.point(hint.anchor)
    surrogate = Surrogate(problem, sketch, trimmed=sketch.has_tangents)
    if start is not None:
        surrogate.problem = with_sampled_theta(problem, surrogate.rows, start)
    noise = problem.coordinates.size / (survey.n_rows if hint else len(sketch))  # about its gap
    is_loose = with_scales and (hint is None or sketch.has_tangents)
    estimate = rough_minimum(surrogate, start, 0.01 * noise / SOLVED if is_loose else None)
    if start is None:
        surrogate.problem = with_sampled_theta(problem, surrogate.rows, estimate.point)
    if (point := expansion_point(surrogate, estimate, classes)) is None:
        return None
    scales = None
    if with_scales and problem.n_outputs == 1:
        earlier = statistics.point.n_rows if statistics.point else 0
        scales = row_scales(surrogate, estimate, point, start, earlier)
    return WavePoint(point, schema, survey.n_rows, scales)


def scale_rows(n_features: int) -> int:
    """The size of a sample that is enough to find the scale of the residuals."""
    return _SCALE_ROWS + 10 * n_features


def rough_minimum(
    surrogate: Surrogate, start: Array | None, loose: float | None = None
) -> Estimate:
    """Finite even for separable rows, and from the kept rows alone if the surrogate is unsound.

    With a `loose` tolerance, the Hessian is the last one that Newton's method needed.
    """
    problem, rows = surrogate.problem, surrogate.rows
    objective, null = surrogate.over(), pilot.null_point(problem, rows)
    for given in (start, None):
        point = pilot.rough_fit(problem, rows, null) if given is None else given
        is_sample = loose and not surrogate.has_quadratic  # which may be separable, unlike the rows
        n_rows = len(rows) if is_sample else problem.survey.n_rows
        prior = pilot.mean_curvature(problem.loss, rows, null) / n_rows
        proximal = ProximalTerm(point, damping=prior * (problem.loss.link != "identity"))
        estimate = surrogate_minimum(
            objective, problem.penalty, point, loose or _TOLERANCE, proximal, renews=not loose
        )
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
    problem = surrogate.problem
    coordinates, K = problem.coordinates, problem.n_outputs
    dispersion = _curvature_and_dispersion(surrogate, estimate.point)[1]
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


@np.errstate(all="ignore")
def _curvature_and_dispersion(surrogate: Surrogate, point: Array) -> tuple[Array, float]:
    """Each kept row's curvature, and the ratio of the squared slopes to the curvatures."""
    problem, rows = surrogate.problem, surrogate.rows
    _, slope, curvature = rows.derivatives(problem.loss, rows.predict(point))
    own = rows.weight * surrogate.probabilities * problem.weight
    level = float(rows.weight @ curvature.sum(axis=1))
    squares = float(rows.weight @ (own * np.square(slope).sum(axis=1)))
    return curvature.sum(axis=1), squares / level if level else 1.0


@np.errstate(all="ignore")
def row_scales(
    surrogate: Surrogate,
    estimate: Estimate,
    at: ExpansionPoint,
    last: Array | None = None,
    earlier: int = 0,
) -> RowScales | None:
    """`last` is the minimum of the `earlier` rows. None if the kept rows give no finite scales."""
    problem, rows, point = surrogate.problem, surrogate.rows, estimate.point
    n_rows, d = problem.survey.n_rows, int(problem.coordinates.active.sum())
    curvature, dispersion = _curvature_and_dispersion(surrogate, point)
    variance = np.square(rows.design.predict(problem.coordinates.point(at.probes))).sum(axis=1)
    level = float(rows.weight @ curvature)
    # A mean of the variances would be an outlier's. This is theirs if the penalty is weak.
    usual = min(d * dispersion / (problem.weight * level or 1.0), rows.weight @ variance)
    floors = _LEAST_CURVATURE * level, _LEAST_VARIANCE * float(usual)
    score = rows.weight @ ((curvature + floors[0]) * (variance + floors[1]))
    score = min(score, _MOST_SCORE * level * usual) * problem.weight / n_rows
    objective = ordinary_objective(problem, point, estimate.objective, rows)
    drift = None
    if last is not None and 0 < earlier < n_rows:
        moved = (point - last) @ estimate.hessian @ (point - last) * problem.weight
        drift = max(float(moved / (dispersion * d * (n_rows / earlier - 1))), 1.0)
    figures = float(score), dispersion, dispersion / (problem.weight * objective or np.nan)
    is_sound = all(0 < figure < np.inf for figure in (*floors, *figures, drift or 1.0))
    error = 2 * estimate.gap / MARGIN * problem.weight / (dispersion * d or np.nan)
    is_sound &= estimate.relative_gap < 1 and np.isfinite(error)
    return RowScales(d, *floors, *figures, drift, float(error)) if is_sound else None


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
