"""APPM's step: minimise the sample's objective, corrected to have the exact gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.kernels import PROBES
from lss_dask.objective.loss import Loss
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import Sample
from lss_dask.solvers import pilot
from lss_dask.solvers.appm.descent import Reading, Track
from lss_dask.solvers.newton.cholesky import Cholesky
from lss_dask.solvers.newton.curvature import DenseCurvature
from lss_dask.solvers.newton.newton import Minimiser, Newton, ProximalTerm, Rows
from lss_dask.solvers.problem import Problem

# From the sample's factor and the point it was made at, to probes in the solver's coordinates.
ProbeRoute = Callable[[Cholesky, Array, np.random.Generator], Array]


def sample_rows(problem: Problem, sample: Sample, weight: float, encode: bool = False) -> Rows:
    block = sample.rows()
    # Stacking made a copy, which is ours to centre in place.
    stacked = all(block.X is not piece.X for piece in sample.pieces)
    return Rows(problem.encode(block) if encode else block, problem.coordinates, weight, stacked)


class SampledSteps:
    """With F_s the sample's objective and y the best point, a step minimises

        F_s(x) + (grad F(y) - grad F_s(y)).(x - y) + lambda / 2 |x - y|_M^2,

    where M holds the rows' second moments. The gap shrinks by about d / m a step.
    """

    needs_diagonal = False

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        probabilities: Array,
        size: int,
        probe_route: ProbeRoute | None = None,
    ) -> None:
        self.problem, self.size, self.probe_route = problem, size, probe_route
        self.variances, self.draws = problem.second_moments, 0
        self._adopt(rows, probabilities)

    def first_point(self, track: Track) -> Array:
        newton = self._newton(track, self.problem.loss)
        return pilot.rough_fit(self.problem, self.rows, track.candidate, newton)

    @np.errstate(over="ignore", invalid="ignore")  # a candidate may overflow on a new sample
    def scorer(self, tracks: list[Track], loss: Loss) -> Scorer | None:
        if self.draws and not loss.traits.has_kink and all(map(self._has_settled, tracks)):
            return None
        self.draws += 1
        problem, rows = self.problem, self.rows
        prediction = np.hstack([rows.predict(track.candidate) for track in tracks])
        _, slope, curvature = rows.derivatives(loss, prediction)
        # Few rows carry a narrow loss's curvature, so the metric keeps to the first width.
        broad = curvature if loss == problem.loss else rows.derivatives(problem.loss, prediction)[2]
        means = rows.weight @ broad
        scales = (
            1.0 / (len(means) * np.maximum(means, 1e-3 * means.max())) if means.any() else means
        )
        seeds = (problem.options.seed, self.draws)
        rng = np.random.default_rng([*seeds, 2**31])
        factor = self._metric(tracks, broad @ scales, float(scales.sum()))
        if self.probe_route:
            probes = self.probe_route(factor, tracks[0].candidate, rng)
        else:
            probes = factor.colour(rng.standard_normal((len(factor.scale), PROBES)))
        probes = probes * problem.coordinates.active[:, None]
        q = np.square(rows.design.predict(probes)).sum(axis=1)
        scorer = Scorer(problem.coordinates.coefficients(probes), scales, seeds, 2 * self.size)
        if problem.coordinates.has_outliers:
            scorer = replace(scorer, outlier_coordinates=problem.coordinates)
        weight = rows.weight * self.probabilities * problem.weight
        sampling = problem.options.sampling
        return scorer.calibrated(
            sampling, (slope, curvature, q), weight, self.probabilities, self.size
        )

    def observe(self, sample: Sample | None, weight: float) -> None:
        if sample:
            self._adopt(sample_rows(self.problem, sample, weight), sample.probabilities)

    def propose(self, track: Track, loss: Loss, tolerance: float) -> tuple[Array, float]:
        best = track.best
        assert best is not None
        value, gradient, level = self._sample_at(track, best)
        linear, value = best.gradient - gradient, value + track.penalty.value(best.point)
        newton, share = self._newton(track, loss), self._share()
        # Nothing else holds a separated direction. Only an extreme row may need to go further.
        is_loose = track.separation is not None and not self.problem.coordinates.has_outliers
        least = self.unseen + 1e-10 * is_loose
        for _ in range(12):
            stiffness = level * self.variances * (least + track.damping**2)
            pull = ProximalTerm(best.point, linear, stiffness=stiffness)
            pull = pilot.damped(self.problem, pull, level * track.damping)
            # No loss is negative, so a model that promises more than F has run off the data.
            lowest = value - 1.5 * abs(best.objective) - best.loss._smoothing
            minimum = newton.minimise(best.point, tolerance, pull, share, lowest, 100 * tolerance)
            if minimum.value >= lowest and (
                minimum.converged or minimum.decrease > 100 * tolerance
            ):
                return minimum.point, minimum.decrease
            track.damping = max(10 * track.damping, 1e-4)
        return best.point, np.inf

    def least_gap(self, track: Track) -> float:
        return 0.0

    def _sample_at(self, track: Track, best: Reading) -> tuple[float, Array, float]:
        """The sample's loss, its gradient and the scale of its curvature."""
        rows = self.rows
        value, slope = rows.loss_and_slope(best.loss, rows.predict(best.point))
        return value, rows.design.gradient(slope), pilot.mean_curvature(best.loss, rows, best.point)

    def _share(self) -> float:
        """What a step may leave of its gain: well under the sample's own error."""
        return min(0.03 * self.problem.coordinates.size / self.size, 1e-3)

    def _adopt(self, rows: Rows, probabilities: Array) -> None:
        self.rows, self.probabilities = rows, probabilities
        self.newton: Newton | None = None
        self._note_unseen(rows.design.matrix.constant_columns())

    def _note_unseen(self, is_constant: Array) -> None:
        """A column that is constant in the sample alone gets the curvature of an average one."""
        unseen = is_constant & (self.problem.survey.variance > 0)
        self.unseen = np.repeat(np.append(unseen, False), self.problem.n_outputs)

    def _newton(self, track: Track, loss: Loss) -> Minimiser:
        if not (self.newton and self.newton.penalty is track.penalty and self.newton.loss is loss):
            self.newton = Newton(self.rows, loss, track.penalty)
        return self.newton

    def _has_settled(self, track: Track) -> bool:
        """Whether the sample at hand will serve as well as a new one."""
        if track.best is None or track.best is not track.last or track.damping:
            return False
        expected = len(track.candidate) / self.size
        near = track.predicted <= max(5 * expected, 1e-2) * track.best.objective
        return near and track.shrinkage <= 5 * expected

    def _metric(self, tracks: list[Track], curvature: Array, scale: float) -> Cholesky:
        """The factor of the matrix that leverage is measured against, of side d + 1."""
        n_outputs, newton = self.problem.n_outputs, self.newton
        if self.problem.options.sampling == "leverage":
            curvature = np.ones(len(curvature))
        elif (
            len(tracks) == n_outputs == 1
            and newton
            and newton.loss == self.problem.loss
            and isinstance(newton.curvature, DenseCurvature)
        ):
            return newton.curvature.factor
        ridge = scale * np.min([track.penalty.ridge_diagonal for track in tracks], axis=0)
        shift = (self.variances * (self.unseen + 1e-10) + ridge)[::n_outputs]
        return Cholesky(self.rows.design.gram(self.rows.weight * curvature) + np.diag(shift))
