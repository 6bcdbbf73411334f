"""solver="sketch": least squares from one summed sketch, refined by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Together
from lss_dask.errors import InputError, RunError
from lss_dask.sampling.leverage import TallMatrix, Triangle, raw_table, triangle_of
from lss_dask.sampling.measure import Measure
from lss_dask.sketch.subspace import check_table_size, sketch_block
from lss_dask.sketch.whitening import least_squares, whitener
from lss_dask.solvers.appm.descent import allowed_gap
from lss_dask.solvers.probes import MAX_SKETCH_COLUMNS, sketch_size
from lss_dask.solvers.problem import Fit, Problem, Solution, make_problem

_ROWS_PER_COLUMN = 100  # the gap starts at 1 / this, and each pass divides it by as much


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


class _SketchedProblem:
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
        self.minimum = least_squares(self.rows, self.target, ridge, self.white)
        self.share = 0.0 if isinstance(summary, Triangle) else coordinates.active.sum() / len(raw)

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
    sketched = _SketchedProblem(problem, summary)
    point, details = sketched.minimum, {"sketch_rows": survey.n_rows if few_rows else size}
    # The sketch's own minimum flatters it by 1 - share, and is worse than the true one by as much.
    estimate = sketched.value(point, (1 - sketched.share) ** -2)
    fit.record(survey.n_rows, estimate, sketched.share, details["sketch_rows"])
    if fit.passes_left < 1:
        return Solution(problem, point, estimate, "approximate", details=details)
    data.keep_in_memory(survey.nbytes)
    warm = problem.starting_point(fit.start)
    if warm is not None and sketched.value(warm) <= estimate:
        point = warm
    return replace(_refine(fit, sketched, point), details=details)


def _refine(fit: Fit, sketched: _SketchedProblem, trial: Array) -> Solution:
    """Preconditioned conjugate gradients, one pass an iteration.

    A pass measures the gradient a whole step along the direction. Its change gives the Hessian's
    product, and since it is measured afresh, rounding does not build up.
    """
    problem, best = sketched.problem, (np.inf, trial, np.inf)
    point = gradient = direction = None
    while fit.passes_left > 0:
        objective, found = _measure(fit, problem, trial)
        gap = sketched.gap(found)
        fit.record(problem.survey.n_rows, objective, gap / objective if objective else 0.0)
        if gap <= allowed_gap(problem, trial, objective):
            return Solution(problem, trial, objective, "converged")
        best = min(best, (objective, trial, gap), key=lambda reading: reading[0])
        bend = 0.0 if direction is None else float(direction @ (found - gradient))
        if point is None or gradient is None or direction is None or bend <= 0:
            point, gradient, direction = trial, found, -sketched.precondition(found)
        else:
            bent = found - gradient
            step = -float(direction @ gradient) / bend
            point, gradient = point + step * direction, gradient + step * bent
            descent = -sketched.precondition(gradient)
            direction = descent - float(descent @ bent) / bend * direction
        trial = point + direction
    objective, point, gap = best
    warning = (
        f"not converged after max_passes={fit.options.max_passes} passes: the estimated gap is "
        f"{gap / (objective or 1.0):.1e}, and tol is {fit.options.tol:g}"
    )
    return Solution(problem, point, objective, "max_passes", warning)


def _measure(fit: Fit, problem: Problem, point: Array) -> tuple[float, Array]:
    coordinates, penalty = problem.coordinates, problem.penalty
    found = fit.data.reduce(Measure(problem.loss, coordinates.coefficients(point)))
    check_unchanged(problem, found.n_rows)
    gradient = coordinates.gradient(found.gradient) / found.weight + penalty.ridge_diagonal * point
    return float(found.loss[0]) / found.weight + penalty.value(point), gradient


def check_unchanged(problem: Problem, n_rows: int) -> None:
    if n_rows != problem.survey.n_rows:
        raise RunError(f"the data went from {problem.survey.n_rows:,} rows to {n_rows:,} mid-fit")


def _checked_size(fit: Fit) -> int:
    """The sketch's rows, once the options are known to suit this solver."""
    options, d = fit.options, fit.data.n_features
    if options.loss != "squared":
        raise InputError(f"solver='sketch' needs loss='squared', not {options.loss!r}")
    if options.l1_ratio:
        raise InputError("solver='sketch' fits a ridge penalty only, so l1_ratio must be 0")
    if d > MAX_SKETCH_COLUMNS:
        raise InputError(
            f"solver='sketch' takes up to {MAX_SKETCH_COLUMNS:,} columns, and the data has "
            f"{d:,}: use solver='appm'"
        )
    if isinstance(options.sample_size, str):
        return sketch_size(d + 1, min(_ROWS_PER_COLUMN, max(2**21 // (d + 1) ** 2, 16)))
    if options.sample_size < 4 * (d + 1):
        raise InputError(
            f"sample_size is the sketch's number of rows, which must be at least {4 * (d + 1):,} "
            f"for {d:,} columns"
        )
    check_table_size(options.sample_size, d, "sample_size")
    return int(options.sample_size)
