"""solver="sketch": least squares from one summed sketch, refined by conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Together
from lss_dask.errors import InputError, option
from lss_dask.sampling.leverage import TallMatrix, Triangle, raw_table, triangle_of
from lss_dask.sketch.subspace import check_table_size, sketch_block
from lss_dask.sketch.whitening import least_squares, whitener
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.proximal import newton_target
from lss_dask.solvers.iterate import Evaluation, Iterate
from lss_dask.solvers.linalg.conjugate_gradients import ConjugateGradients
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.probes import sketch_size
from lss_dask.solvers.problem import Fit, Problem, Solution

_ROWS_PER_COLUMN = 100  # the gap starts at 1 / this, and each pass divides it by as much
_REFINEMENTS = 4  # the normal equations lose digits, and each step with the rows wins them back


@dataclass(frozen=True)
class _Compress:
    """Block function: the sketch of [X, 1, y - offset]; with no `size`, its exact triangle."""

    size: int | None
    seed: int

    def __call__(self, block: Block, place: Place) -> Array | Triangle:
        y = block.target.astype(float) - (0.0 if block.offset is None else block.offset)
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
        hessian = DenseHessian(self.rows.T @ self.rows + np.diag(penalty.ridge_diagonal))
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


class SketchModel(LocalModel):
    """Preconditioned conjugate gradients from the sketch's minimum, with a pass for each iteration.

    A pass measures the gradient a whole step along the direction. Its change gives the Hessian's
    product, and since it is measured afresh, rounding does not build up. Making the model reads
    the data for the first time.
    """

    def __init__(self, fit: Fit, plan: Plan) -> None:
        size, data = _checked_size(fit), fit.data
        if fit.passes_left > 1:
            data.keep_in_memory()
        is_small = data.n_rows is not None and data.n_rows <= size  # a sketch would enlarge them
        first = Together(
            (fit.survey_pass(), _Compress(None if is_small else size, fit.options.seed))
        )
        survey, summary = data.reduce(first, large=True).parts
        super().__init__(fit, plan, fit.problem(survey))
        self.sketched = SketchedProblem(self.problem, summary)
        self.size = self.sample_rows = survey.n_rows if is_small else size
        self.cold = self._minimum = self.sketched.minimum()
        self._iteration: ConjugateGradients | None = None

    def start(self, iterates: list[Iterate]) -> None:
        (iterate,), estimate = iterates, self.estimate(self._minimum)
        iterate.candidate = iterate.candidate if iterate.is_warm else self._minimum
        iterate.best = Evaluation(self._minimum, self.loss, estimate)

    def estimate(self, point: Array) -> float:
        return (self.sketched.estimate if point is self._minimum else self.sketched.value)(point)

    def step(self, iterates: list[Iterate]) -> None:
        (iterate,), iteration, self.sample_rows = iterates, self._iteration, 0
        assert iterate.last is not None
        point = iterate.last.point
        gradient = iterate.last.gradient + iterate.penalty.ridge_diagonal * point
        if iterate.is_improved:
            iterate.gap = self.sketched.gap(gradient)
        if iteration is None or not iteration.advance(gradient + iteration.residual):
            self._origin, iteration = (
                point,
                ConjugateGradients(-gradient, self.sketched.precondition),
            )
        iterate.candidate = self._origin + iteration.solution + iteration.direction
        self._iteration = iteration

    def record(self, iterate: Iterate) -> None:
        if iterate.last is None and iterate.best is not None:  # what the sketch's size promises
            iterate = replace(iterate, gap=self.sketched.share * iterate.best.objective)
        super().record(iterate)

    def solution(self, iterate: Iterate) -> Solution:
        solution = replace(super().solution(iterate), details={"sketch_rows": self.size})
        if iterate.last is None:  # one read was asked for
            return replace(solution, status="approximate", warning=None)
        return solution


def _checked_size(fit: Fit) -> int:
    """The sketch's rows, as the options ask."""
    options, d = fit.options, fit.shape.n_features
    if isinstance(options.sample_size, str):
        return sketch_size(d + 1, min(_ROWS_PER_COLUMN, max(2**21 // (d + 1) ** 2, 16)))
    if options.sample_size < 4 * (d + 1):
        raise InputError(
            f"{option('sample_size')} is the sketch's number of rows, which must be at least "
            f"{4 * (d + 1):,} for {d:,} columns"
        )
    check_table_size(options.sample_size, d, "sample_size")
    return int(options.sample_size)
