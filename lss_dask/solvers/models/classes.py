"""The route for many classes: the sampled model, minimised by L-BFGS on tiles of rows."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.forms import as_matrix
from lss_dask.matrix.kernels import PROBES
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measurement
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import MAX_SAMPLE_BYTES
from lss_dask.solvers.hessians.class_blocks import ROWS_PER_COLUMN
from lss_dask.solvers.inner.lbfgs import LBFGS
from lss_dask.solvers.inner.newton import ProximalTerm
from lss_dask.solvers.inner.tiles import Tiles
from lss_dask.solvers.iterate import Evaluation, Iterate
from lss_dask.solvers.models.sampled import SampledModel
from lss_dask.solvers.pilot import Pilot
from lss_dask.solvers.plan import ROWS_PER_COEFFICIENT, Plan
from lss_dask.solvers.problem import Fit, Problem

_LEAST_EIGENVALUE = 1e-4  # of the columns' correlations, for single precision


class ClassModel(SampledModel):
    """Samples are held as `Tiles`, in single precision if they can be, so they can be larger.

    The exact gradient corrects that rounding along with the sample's noise. The survey's rows
    stay, to set the rates of later samples.
    """

    def __init__(self, fit: Fit, plan: Plan, pilot: Pilot, folds: Folds | None = None) -> None:
        super().__init__(fit, plan, pilot, folds)
        problem, rows = pilot.problem, pilot.rows
        survey, side = problem.survey, len(problem.coordinates.active)
        some = np.linspace(0, len(rows) - 1, min(len(rows), ROWS_PER_COLUMN * side)).astype(int)
        A = rows.design.dense_rows(some) * np.sqrt(rows.weight[some, None])
        self._gram = A.T @ A / max(rows.weight[some].sum(), 1e-300)
        self._dtype = np.float32 if _is_well_conditioned(problem, self._gram) else np.float64
        if not problem.options.is_set("sample_size"):
            row_bytes = max(survey.nbytes / survey.n_rows, side * np.dtype(self._dtype).itemsize)
            size = min(
                MAX_SAMPLE_BYTES / row_bytes, ROWS_PER_COEFFICIENT * problem.coordinates.size
            )
            self.size = max(int(size), len(rows))
        self._takes_all = self.size >= survey.n_rows
        self._tiles = Tiles(problem, pilot.sample, problem.weight, self._dtype, encode=True)
        self._lbfgs: tuple[Iterate, LBFGS] | None = None

    def approach(self, iterate: Iterate) -> Array:
        """A point near the minimum of the survey's rows, for Newton's method to confirm."""
        lbfgs, point = self._minimiser(iterate, self.loss), iterate.candidate
        for _ in range(2):  # the tolerance is relative to F, which is not known at first
            value = lbfgs.sums(point).value + iterate.penalty.value(point)
            point = lbfgs.minimise(point, 1e-3 * self.problem.options.tol * value).point
        return point

    def _first_point(self, iterate: Iterate, start: Array) -> Array:
        """Well within the sample's own error, which is large for so many coefficients."""
        proximal = ProximalTerm(start, damping=1 / (self.problem.n_outputs * len(self._tiles)))
        return self._minimiser(iterate, self.loss).minimise(start, 0.0, proximal, share=0.03).point

    def _scorer(self, iterates: list[Iterate], is_settled: bool) -> Scorer | None:
        if not self._takes_all:
            return super()._scorer(iterates, is_settled)
        if self.draws:
            return None
        self.draws += 1
        probes = np.zeros((len(self._gram), PROBES))
        scales = np.zeros(self.problem.n_outputs * len(iterates))
        return Scorer(probes, scales, (0,), self.size, (0.0, 0.0, 0.0, 1e200))

    def _observe(self, found: Measurement) -> None:
        assert found.sample is not None
        self._lbfgs = None
        del self._tiles  # before the next takes as much room
        self._tiles = Tiles(self.problem, found.sample, found.weight, self._dtype, encode=False)
        self._note(found.sample, as_matrix(self._tiles.A).constant_columns()[:-1])

    def _sample_at(self, iterate: Iterate, best: Evaluation) -> tuple[float, Array, float]:
        sums = self._minimiser(iterate, best.loss).sums(best.point)
        return sums.value, sums.gradient, 1.0 / self.problem.n_outputs

    def _share(self) -> float:
        return 0.0 if self._takes_all else super()._share()

    def _minimiser(self, iterate: Iterate, loss: Loss) -> LBFGS:
        if self._lbfgs is None or self._lbfgs[0] is not iterate:
            tiles = self._tiles
            if iterate.fold is not None:
                tiles = tiles.weighted(
                    self._without_fold(tiles.weight, self._sample_folds, iterate.fold)
                )
            self._lbfgs = iterate, LBFGS(tiles, self._gram, loss, iterate.penalty)
        return self._lbfgs[1]


def _is_well_conditioned(problem: Problem, gram: Array) -> bool:
    active = problem.coordinates.active
    matrix = gram + np.diag(problem.penalty.ridge_diagonal[:: problem.n_outputs])
    matrix = matrix[np.ix_(active, active)]
    try:
        np.linalg.cholesky(matrix - _LEAST_EIGENVALUE * np.diag(np.diagonal(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True
