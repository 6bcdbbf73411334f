"""APPM's route: minimise a sample's objective, corrected to have the exact gradient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.matrix.kernels import PROBES
from lss_dask.objective.loss import Loss
from lss_dask.sampling.holdout import Folds
from lss_dask.sampling.measure import Measure, Measurement
from lss_dask.sampling.rates import Scorer
from lss_dask.sampling.sample import Sample
from lss_dask.solvers.convergence import ordinary_objective
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.newton import Minimiser, Newton, ProximalTerm
from lss_dask.solvers.inner.rows import Rows, sample_rows
from lss_dask.solvers.iterate import Evaluation, Iterate, by_fold
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.models.measured import MeasuredModel
from lss_dask.solvers.models.probe_routes import probes_from_all_rows
from lss_dask.solvers.pilot import Pilot, damped, mean_curvature, rough_fit
from lss_dask.solvers.plan import Plan
from lss_dask.solvers.problem import Fit

_MOST_DAMPING = 1e30


class SampledModel(MeasuredModel):
    """With F_s the sample's objective and y the best point, a step minimises

        F_s(x) + (grad F(y) - grad F_s(y)).(x - y) + lambda / 2 |x - y|_M^2,

    where M holds the rows' second moments. With m rows the gap shrinks by about d / m a step.
    While the point still moves, each pass also draws a new sample by local sensitivities. The
    folds of a path share that sample, each without its own rows.
    """

    at_hand: Measurement | None = None  # at the warm start, if an earlier read has made one

    def __init__(self, fit: Fit, plan: Plan, pilot: Pilot, folds: Folds | None = None) -> None:
        super().__init__(fit, plan, pilot, folds)
        self.size, self.draws = plan.sample_size, 0
        self._adopt(pilot.sample, pilot.rows)

    def start(self, iterates: list[Iterate]) -> None:
        if len(iterates) == 1 and iterates[0].is_warm and self._is_near(iterates[0]):
            if self.at_hand is not None:
                self.update(iterates, [self.at_hand])
                self.step(iterates)
            self.at_hand = None
            return
        pilot, first = self.pilot, self.pilot.start
        if pilot.few_rows is not pilot.rows:
            first = rough_fit(self.problem_of(iterates[0]), pilot.few_rows, first)
        for group in by_fold(iterates).values():
            point = first
            for iterate in group:
                point = iterate.candidate = self._first_point(iterate, point)

    def request(self, iterates: list[Iterate]) -> list[Measure]:
        measures, groups = self._measures(iterates), list(by_fold(iterates).values())
        index = int(np.argmax([len(group) for group in groups]))  # its alphas set the rates
        is_settled = not self.loss.traits.has_kink and all(map(self._has_settled, iterates))
        if scorer := self._scorer(groups[index], is_settled):
            drawing = replace(measures[index], scorer=scorer, hold_out=None)
            if measures[index].hold_out is None:
                measures[index] = drawing
            else:
                measures.append(drawing)
        return measures

    def update(self, iterates: list[Iterate], statistics: Any) -> None:
        self.sample_rows = 0
        for found in statistics:
            if found.sample:
                self.sample_rows = len(found.sample)
                self._observe(found)
        super().update(iterates, statistics)

    def _is_near(self, iterate: Iterate) -> bool:
        """Whether a warm start is about as good on the sample as the sample's own minimum."""
        problem, rows = self.problem_of(iterate), self.pilot.rows
        points = iterate.candidate, rough_fit(problem, self.pilot.few_rows, self.pilot.start)
        warm, own = (rows.objective(problem.loss, problem.penalty, point) for point in points)
        scale = ordinary_objective(problem, points[1], own, rows)
        return warm - own <= scale * 5 * len(iterate.candidate) / len(rows)

    def _first_point(self, iterate: Iterate, start: Array) -> Array:
        newton = self._minimiser(iterate, self.loss)
        return rough_fit(self.problem, self._rows_of(iterate), start, newton)

    def _propose(self, iterate: Iterate, tolerance: float) -> tuple[Array, float]:
        best, problem = iterate.best, self.problem
        assert best is not None
        value, gradient, level = self._sample_at(iterate, best)
        linear, value = best.gradient - gradient, value + iterate.penalty.value(best.point)
        newton, share = self._minimiser(iterate, self.loss), self._share()
        # Nothing else holds a separated direction. Only an outlier may need to go further.
        is_held = iterate.separation is not None and not problem.coordinates.has_outliers
        least = self._unseen + 1e-10 * is_held
        for _ in range(12):
            stiffness = level * problem.second_moments * (least + iterate.damping**2)
            proximal = ProximalTerm(best.point, linear, stiffness=stiffness)
            proximal = damped(problem, proximal, level * iterate.damping)
            # No loss is negative, so a model that promises more than F is wrong there.
            lowest = value - 1.5 * abs(best.objective) - best.loss._smoothing
            found = newton.minimise(best.point, tolerance, proximal, share, lowest, 100 * tolerance)
            if found.value >= lowest and (found.converged or found.decrease > 100 * tolerance):
                return found.point, found.decrease
            iterate.damping = min(max(10 * iterate.damping, 1e-4), _MOST_DAMPING)
        return best.point, np.inf

    @np.errstate(over="ignore", invalid="ignore")  # a candidate may overflow on a new sample
    def _scorer(self, iterates: list[Iterate], is_settled: bool) -> Scorer | None:
        """How the next pass should draw its sample, or None if the last one will do."""
        if self.draws and is_settled:
            return None
        self.draws += 1
        problem, rows, loss = self.problem, self._rows, self.loss
        prediction = np.hstack([rows.predict(iterate.candidate) for iterate in iterates])
        _, slope, curvature = rows.derivatives(loss, prediction)
        # Few rows carry a sharpened kink's curvature, so the metric keeps to the first width.
        broad = curvature if loss == problem.loss else rows.derivatives(problem.loss, prediction)[2]
        means = rows.weight @ broad
        scales = 1 / (len(means) * np.maximum(means, 1e-3 * means.max())) if means.any() else means
        seeds = (problem.options.seed, self.draws)
        rng = np.random.default_rng([*seeds, 2**31])
        factor, probes = self._metric(iterates, broad @ scales, float(scales.sum())), None
        if problem.options.is_set("leverage"):
            probes = probes_from_all_rows(self.fit, problem, iterates[0].candidate, rng)
        if probes is None:
            probes = factor.colour(rng.standard_normal((len(factor.scale), PROBES)))
        probes = probes * problem.coordinates.active[:, None]
        q = np.square(rows.design.predict(probes)).sum(axis=1)
        scorer = Scorer(problem.coordinates.coefficients(probes), scales, seeds, 2 * self.size)
        if problem.coordinates.has_outliers:
            scorer = replace(scorer, outlier_coordinates=problem.coordinates)
        chances, sampling = self._probabilities, problem.options.sampling
        weight = rows.weight * chances * problem.weight
        return scorer.calibrated(sampling, (slope, curvature, q), weight, chances, self.size)

    def _observe(self, found: Measurement) -> None:
        assert found.sample is not None
        self._adopt(found.sample, sample_rows(self.problem, found.sample, found.weight))

    def _adopt(self, sample: Sample, rows: Rows) -> None:
        self._rows, self._probabilities = rows, sample.probabilities
        self._newton: tuple[int | None, Newton] | None = None
        self._note(sample, rows.design.matrix.constant_columns())

    def _note(self, sample: Sample, is_constant: Array) -> None:
        """A column that is constant in the sample alone gets the curvature of an average one."""
        unseen = is_constant & (self.problem.survey.variance > 0)
        self._unseen = np.repeat(np.append(unseen, False), self.problem.n_outputs)
        if self.folds:
            self._sample_folds = self.folds.of(Block.stack(sample.pieces))

    def _rows_of(self, iterate: Iterate) -> Rows:
        if iterate.fold is None:
            return self._rows
        return self._rows.weighted(
            self._without_fold(self._rows.weight, self._sample_folds, iterate.fold)
        )

    def _sample_at(self, iterate: Iterate, best: Evaluation) -> tuple[float, Array, float]:
        """The sample's loss, its gradient and the scale of its curvature."""
        rows = self._rows_of(iterate)
        value, slope = rows.loss_and_slope(best.loss, rows.predict(best.point))
        return value, rows.design.gradient(slope), mean_curvature(best.loss, rows, best.point)

    def _share(self) -> float:
        """What a step may leave of its gain: well under the sample's own error."""
        return min(0.03 * self.problem.coordinates.size / self.size, 1e-3)

    def _minimiser(self, iterate: Iterate, loss: Loss) -> Minimiser:
        """The last one if it will do, since it keeps its Hessian."""
        fold, newton = self._newton or (None, None)
        is_same = newton and newton.penalty is iterate.penalty and newton.loss is loss
        if not (newton and is_same and fold == iterate.fold):
            newton = Newton(self._rows_of(iterate), loss, iterate.penalty)
            self._newton = iterate.fold, newton
        return newton

    def _has_settled(self, iterate: Iterate) -> bool:
        """Whether the sample at hand will serve as well as a new one."""
        if iterate.best is None or not iterate.is_improved or iterate.damping:
            return False
        expected = len(iterate.candidate) / self.size
        is_near = iterate.predicted <= max(5 * expected, 1e-2) * iterate.best.objective
        return is_near and iterate.shrinkage <= 5 * expected

    def _metric(self, iterates: list[Iterate], curvature: Array, scale: float) -> Cholesky:
        """The factor of the matrix that leverage is measured against, of side d + 1."""
        K, newton = self.problem.n_outputs, self._newton and self._newton[1]
        is_single = K == 1 and not self.folds and newton and newton.loss == self.problem.loss
        if self.problem.options.sampling == "leverage":
            curvature = np.ones(len(curvature))
        elif is_single and newton and isinstance(newton.hessian, DenseHessian):
            return newton.hessian.factor
        ridge = scale * np.min([iterate.penalty.ridge_diagonal for iterate in iterates], axis=0)
        shift = (self.problem.second_moments * (self._unseen + 1e-10) + ridge)[::K]
        return Cholesky(self._rows.design.gram(self._rows.weight * curvature) + np.diag(shift))
