"""APPM's steps for many classes. Exact gradients correct the sample's rounding with its noise."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.kernels import PROBES
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import MAX_SAMPLE_BYTES, Sample
from lss_dask.solvers.appm.descent import Reading, Track
from lss_dask.solvers.appm.sampled_steps import SampledSteps
from lss_dask.solvers.classes.quasi_newton import QuasiNewton
from lss_dask.solvers.classes.tiles import Tiles
from lss_dask.solvers.newton.curvature import MAX_COUPLED_SIDE
from lss_dask.solvers.newton.newton import ProximalTerm, Rows
from lss_dask.solvers.newton.output_blocks import MOST_VALUES, ROWS_PER_COLUMN
from lss_dask.solvers.problem import Problem
from lss_dask.solvers.separation.search import may_separate

_ROWS_PER_COEFFICIENT = 250
_LEAST_EIGENVALUE = 1e-4  # of the columns' correlations, for single precision


def has_many_classes(problem: Problem, rows: Rows) -> bool:
    """Whether there are too many coefficients for a Hessian, in a problem that L-BFGS suits."""
    coordinates, penalty = problem.coordinates, problem.penalty
    if problem.n_outputs == 1 or coordinates.size <= MAX_COUPLED_SIDE:
        return False
    if 10 * rows.design.matrix.filled().sum() < len(rows) * len(coordinates.scale):
        return False  # tiles are dense
    is_plain = penalty.is_smooth and not (may_separate(problem) or len(rows.design.outliers))
    return is_plain and coordinates.size * len(coordinates.active) <= MOST_VALUES


class ClassSteps(SampledSteps):
    """The survey's `rows` stay, to set the rates of later samples. Those are held as `Tiles`."""

    def __init__(self, problem: Problem, rows: Rows, sample: Sample, size: int) -> None:
        survey, side = problem.survey, len(problem.coordinates.active)
        some = np.linspace(0, len(rows) - 1, min(len(rows), ROWS_PER_COLUMN * side)).astype(int)
        A = rows.design.dense_rows(some) * np.sqrt(rows.weight[some, None])
        self.moments = A.T @ A / max(rows.weight[some].sum(), 1e-300)
        self.dtype = np.float32 if _is_well_conditioned(problem, self.moments) else np.float64
        if not problem.options.is_set("sample_size"):
            row_bytes = max(survey.nbytes / survey.n_rows, side * np.dtype(self.dtype).itemsize)
            size = int(MAX_SAMPLE_BYTES / row_bytes)
            size = max(min(size, _ROWS_PER_COEFFICIENT * problem.coordinates.size), len(rows))
        super().__init__(problem, rows, sample.probabilities, size)
        self.takes_all = size >= survey.n_rows
        self.tiles = Tiles(problem, sample, problem.weight, self.dtype, encode=True)
        self.solvers: dict[Penalty, QuasiNewton] = {}

    def first_point(self, track: Track) -> Array:
        """Well within the sample's own error, which is large for so many coefficients."""
        pull = ProximalTerm(track.candidate, damping=1 / (self.problem.n_outputs * len(self.tiles)))
        newton = self._newton(track, self.problem.loss)
        return newton.minimise(track.candidate, 0.0, pull, share=0.03).point

    def approach(self, track: Track) -> Array:
        """Near the minimum of rows that are all there are, for Newton's method to confirm."""
        newton, point = self._newton(track, self.problem.loss), track.candidate
        for _ in range(2):  # the tolerance is relative to F, which is not known at first
            value = newton.sums(point).value + track.penalty.value(point)
            point = newton.minimise(point, 1e-3 * self.problem.options.tol * value).point
        return point

    def scorer(self, tracks: list[Track], loss: Loss) -> Scorer | None:
        if not self.takes_all:
            return super().scorer(tracks, loss)
        if self.draws:
            return None
        self.draws += 1
        probes, scales = np.zeros((len(self.moments), PROBES)), np.zeros(self.problem.n_outputs)
        return Scorer(probes, scales, (0,), self.size, (0.0, 0.0, 0.0, 1e200))

    def observe(self, sample: Sample | None, weight: float) -> None:
        if sample:
            self.solvers.clear()
            del self.tiles  # before the next takes as much room
            self.tiles = Tiles(self.problem, sample, weight, self.dtype, encode=False)
            self._note_unseen(as_matrix(self.tiles.A).constant_columns()[:-1])

    def _sample_at(self, track: Track, best: Reading) -> tuple[float, Array, float]:
        sums = self._newton(track, best.loss).sums(best.point)
        return sums.value, sums.gradient, 1.0 / self.problem.n_outputs

    def _share(self) -> float:
        return 0.0 if self.takes_all else super()._share()

    def _newton(self, track: Track, loss: Loss) -> QuasiNewton:
        if track.penalty not in self.solvers:
            self.solvers = {
                track.penalty: QuasiNewton(self.tiles, self.moments, loss, track.penalty)
            }
        return self.solvers[track.penalty]


def _is_well_conditioned(problem: Problem, moments: Array) -> bool:
    active = problem.coordinates.active
    matrix = moments + np.diag(problem.penalty.ridge_diagonal[:: problem.n_outputs])
    matrix = matrix[np.ix_(active, active)]
    try:
        np.linalg.cholesky(matrix - _LEAST_EIGENVALUE * np.diag(np.diagonal(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
