"""solver="sketch": least squares from one summed sketch, refined by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Together
from lss_dask.errors import InputError
from lss_dask.sampling.leverage import TallMatrix, Triangle, raw_table, triangle_of
from lss_dask.sampling.measure import Measure
from lss_dask.sketch.subspace import check_table_size, sketch_block
from lss_dask.sketch.whitening import least_squares, whitener
from lss_dask.solvers.newton.conjugate_gradients import ConjugateGradients
from lss_dask.solvers.newton.curvature import DenseCurvature
from lss_dask.solvers.newton.quadratic import newton_target
from lss_dask.solvers.probes import sketch_size
from lss_dask.solvers.problem import Fit, Problem, Solution, make_problem
from lss_dask.solvers.stopping import (
    allowed_gap,
    check_unchanged,
    out_of_passes,
)

_ROWS_PER_COLUMN = 100  # the gap starts at 1 / this, and each pass divides it by as much
_REFINEMENTS = 4  # the normal equations lose digits, and each step with the rows wins them back


@dataclass(frozen=True)
class _Compress:
    """Block function: the sketch of [X, 1, y - offset]; with no `size`, its exact triangle."""

    size: int | None
    seed: int

    def __call__(self, block: Block, place: Place) -> Array | Triangle:
        assert block.y is not None
        y = block.y.astype(float) - (0.0 if block.offset is None else block.offset)
        rows = Block(block.X, y, block.weight)
        if self.size is None:
            return triangle_of(rows)
        return raw_table(sketch_block(rows, int(place.row_ids(1)[0]), self.size, self.seed))


class SketchedProblem:
    """The objective on the sketch's rows, whose Hessian preconditions the true one."""

    def __init__(self, problem: Problem, summary: Array | Triangle) -> None:
        raw = summary.upper if isinstance(summary, Triangle) else summary
        raw, coordinates = raw / np.sqrt(problem.weight), problem.coordinates
        self.rows, self.target = TallMatrix(coordinates).from_raw(raw.T)[:-1].T, raw[:, -1]
        self.problem, ridge = (
            problem,
            np.where(coordinates.active, problem.penalty.ridge_diagonal, 1),
        )
        norms = np.linalg.norm(raw[:, :-1], axis=0) / np.append(coordinates.scale, 1.0)
        white = whitener(self.rows, ridge, norms * coordinates.active)
        self.white = white * coordinates.active[:, None]
        self._ridge = ridge
        self.share = 0.0 if isinstance(summary, Triangle) else coordinates.active.sum() / len(raw)

    def minimum(self, start: Array | None = None) -> Array:
        """With any penalty; only a lasso or bounds have use for a start. Cost size d^2."""
        penalty = self.problem.penalty
        if penalty.is_smooth:
            return least_squares(self.rows, self.target, self._ridge, self.white)
        hessian = DenseCurvature(self.rows.T @ self.rows + np.diag(penalty.ridge_diagonal))
        point = penalty.project(np.zeros(len(self._ridge))) if start is None else start
        for _ in range(_REFINEMENTS):
            gradient = (self.rows @ point - self.target) @ self.rows
            point = newton_target(
                hessian, gradient + penalty.ridge_diagonal * point, point, penalty
            )
        return point

    def estimate(self, minimum: Array) -> float:
        """F at the sketch's own minimum, which flatters the sketch and not the data."""
        free = np.count_nonzero(minimum) / max(self.problem.coordinates.active.sum(), 1)
        return self.value(minimum, (1 - min(self.share * free, 0.5)) ** -2)

    def value(self, point: Array, inflation: float = 1.0) -> float:
        residual = self.rows @ point - self.target
        return 0.5 * inflation * float(residual @ residual) + self.problem.penalty.value(point)

    def precondition(self, gradient: Array) -> Array:
        return self.white @ (self.white.T @ gradient)

    def gap(self, gradient: Array) -> float:
        """F - F* at most: the sketch stretches no direction by much over 1 + sqrt(share)."""
        return (1 + np.sqrt(self.share)) ** 2 * float(np.sum(np.square(self.white.T @ gradient)))


def solve(fit: Fit) -> Solution:
    size, data = _checked_size(fit), fit.data
    if fit.passes_left > 1:
        data.keep_in_memory()
    few_rows = data.n_rows is not None and data.n_rows <= size  # a sketch would enlarge them
    first = Together((fit.survey_pass(), _Compress(None if few_rows else size, fit.options.seed)))
    survey, summary = data.reduce(first, large=True).parts
    problem = make_problem(fit.options, survey)
    sketched = SketchedProblem(problem, summary)
    point, details = sketched.minimum(), {"sketch_rows": survey.n_rows if few_rows else size}
    estimate = sketched.estimate(point)
    fit.record(survey.n_rows, estimate, sketched.share, details["sketch_rows"])
    if fit.passes_left < 1:
        return Solution(problem, point, estimate, "approximate", details=details)
    data.keep_in_memory(survey.nbytes)
    warm = problem.starting_point(fit.start)
    if warm is not None and sketched.value(warm) <= estimate:
        point = warm
    return replace(_refine(fit, sketched, point), details=details)


def _refine(fit: Fit, sketched: SketchedProblem, trial: Array) -> Solution:
    """Preconditioned conjugate gradients, one pass an iteration.

    A pass measures the gradient a whole step along the direction. Its change gives the Hessian's
    product, and since it is measured afresh, rounding does not build up.
    """
    problem, best = sketched.problem, (np.inf, trial, np.inf)
    origin, iteration = trial, None
    while fit.passes_left > 0:
        objective, found = _measure(fit, problem, trial)
        gap = sketched.gap(found)
        fit.record(problem.survey.n_rows, objective, gap / objective if objective else 0.0)
        if gap <= allowed_gap(problem, trial, objective):
            return Solution(problem, trial, objective, "converged")
        best = min(best, (objective, trial, gap), key=lambda reading: reading[0])
        if iteration is None or not iteration.advance(found + iteration.residual):
            origin, iteration = trial, ConjugateGradients(-found, sketched.precondition)
        trial = origin + iteration.solution + iteration.direction
    return out_of_passes(problem, best[1], best[0], best[2])


def _measure(fit: Fit, problem: Problem, point: Array) -> tuple[float, Array]:
    coordinates, penalty = problem.coordinates, problem.penalty
    found = fit.data.reduce(Measure(problem.loss, coordinates.coefficients(point)))
    check_unchanged(problem, found.n_rows)
    gradient = coordinates.gradient(found.gradient) / found.weight + penalty.ridge_diagonal * point
    return float(found.loss[0]) / found.weight + penalty.value(point), gradient


def _checked_size(fit: Fit) -> int:
    """The sketch's rows, as the options ask."""
    options, d = fit.options, fit.data.n_features
    if isinstance(options.sample_size, str):
        return sketch_size(d + 1, min(_ROWS_PER_COLUMN, max(2**21 // (d + 1) ** 2, 16)))
    if options.sample_size < 4 * (d + 1):
        raise InputError(
            f"sample_size is the sketch's number of rows, which must be at least {4 * (d + 1):,} "
            f"for {d:,} columns"
        )
    check_table_size(options.sample_size, d, "sample_size")
    return int(options.sample_size)
