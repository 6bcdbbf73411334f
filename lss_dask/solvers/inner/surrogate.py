"""The objective as an expansion sketch estimates it: its minimum, and how far that may be off."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.remainder import hessian_times, split_terms
from lss_dask.sketch.expansion import ExpansionSketch, stacked
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.hessians.rows import is_unresolved
from lss_dask.solvers.inner.newton import HeavyRows, Newton, NewtonState, ProximalTerm
from lss_dask.solvers.inner.rows import Rows
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.problem import Problem

_MARGIN = 4.0  # the true gap is about a chi-square, with the noise as its mean
_PROBES = 24
_BEYOND = 3.0  # times a row's change of margin, at which it is asked whether a kink was near
PROMISING = 0.1  # past this relative gap, the minimum is too far from where the rows were expanded
SOLVED = 1e-3  # of the tolerance: what a minimisation may leave
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """value + gradient.t + t.matrix t / 2, with t = point - anchor."""

    anchor: Array
    value: float
    gradient: Array
    matrix: Array

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Its value and gradient."""
        step = point - self.anchor
        pushed = self.matrix @ step
        return self.value + float((self.gradient + 0.5 * pushed) @ step), self.gradient + pushed


@dataclass(frozen=True, eq=False)
class Estimate:
    """A minimum of the surrogate. `gap` estimates F - F* there, with a margin, or is infinite.

    `hessian` is the mean loss's, without the penalty.
    """

    point: Array
    objective: float
    error: float  # the standard error of `objective`
    gap: float
    hessian: Array

    @property
    def relative_gap(self) -> float:
        if not 0 < self.objective < np.inf:
            return np.inf if self.gap else 0.0
        return self.gap / self.objective


class Surrogate:
    """The kept rows' objective, plus the sum of all quadratics less the kept rows' own.

    `sketch` must be of the problem's classes, or have no quadratics.
    """

    def __init__(self, problem: Problem, sketch: ExpansionSketch) -> None:
        self.problem, kept = problem, stacked(sketch.pieces)
        self.probabilities, self.folds = np.minimum(kept.rates, 1.0), kept.folds
        block = problem.encode(kept.rows)
        block = replace(block, weight=block.weight / self.probabilities)
        self.rows = Rows(block, problem.coordinates, problem.weight)
        self.nbytes = block.nbytes
        robust = problem.robust_scale
        self.outliers = robust.outliers_in(block.X) if robust else np.zeros(0, int)
        self.shares = sketch.weights / sketch.weights.sum()
        size, scale = problem.coordinates.size, 1 / (self.probabilities * problem.weight)
        terms = np.zeros((len(block), 1 + 4 * problem.n_outputs))
        value, self.margins, slope, diagonal, coupling = split_terms(
            terms if kept.terms is None else kept.terms
        )
        self.terms = (
            value * scale,
            slope * scale[:, None],
            diagonal * scale[:, None],
            coupling * np.sqrt(scale)[:, None],
        )
        nothing = Quadratic(np.zeros(size), 0.0, np.zeros(size), np.zeros((size, size)))
        self.corrections, self.travel = [nothing] * len(self.shares), 0.0
        if sketch.quadratic is not None:
            self._subtract_kept(sketch)

    def over(self, folds: Array | None = None) -> FoldObjective:
        """The mean over the folds of a mask, or over all."""
        return FoldObjective(self, np.ones(len(self.shares), bool) if folds is None else folds)

    def quadratics_at(self, prediction: Array) -> tuple[Array, Array]:
        """The kept rows' weighted values and slopes by their quadratics."""
        value, slope, diagonal, coupling = self.terms
        # A row without a quadratic may have any margin.
        change = np.where(
            slope.any(axis=1, keepdims=True) | (diagonal != 0), prediction - self.margins, 0.0
        )
        pushed = hessian_times(diagonal, coupling, change)
        return value + np.einsum("ik,ik->i", slope + 0.5 * pushed, change), slope + pushed

    def _subtract_kept(self, sketch: ExpansionSketch) -> None:
        problem, design, sums = self.problem, self.rows.design, sketch.quadratic
        assert sums is not None
        coordinates, K = problem.coordinates, problem.n_outputs
        anchor = coordinates.point(sums.anchor)
        sums = sums.at(coordinates.coefficients(anchor)).centred(coordinates.centre)
        unit = np.repeat(coordinates.active / np.append(coordinates.scale, 1.0), K)
        values, slopes = self.quadratics_at(self.rows.predict(anchor))
        diagonal, coupling = self.terms[2:]
        self.travel, self.corrections = sums.travel / problem.weight, []
        for fold in range(len(self.shares)):
            mine = (self.folds == fold)[:, None]
            own = design.hessian(diagonal * mine, coupling * mine if coupling.any() else None)
            self.corrections.append(
                Quadratic(
                    anchor,
                    float(sums.value[fold] / problem.weight - values @ mine[:, 0]),
                    unit * sums.gradient[fold] / problem.weight - design.gradient(slopes * mine),
                    sums.hessian[fold] * (unit / problem.weight) * unit[:, None] - own,
                )
            )


class FoldObjective:
    """The surrogate's mean loss over some folds."""

    def __init__(self, surrogate: Surrogate, folds: Array) -> None:
        self.surrogate, self.problem = surrogate, surrogate.problem
        share = float(surrogate.shares[folds].sum()) or 1.0
        self.scale = folds[surrogate.folds] / share
        self.rows = surrogate.rows.weighted(surrogate.rows.weight * self.scale)
        parts = [part for part, wanted in zip(surrogate.corrections, folds, strict=True) if wanted]
        self.correction = Quadratic(
            parts[0].anchor,
            sum(part.value for part in parts) / share,
            np.sum([part.gradient for part in parts], axis=0) / share,
            np.sum([part.matrix for part in parts], axis=0) / share,
        )
        self._origin = surrogate.margins
        self._exact_at: tuple[Array | float, Array | float] = (0.0, 0.0)

    def mean_loss(self, point: Array) -> float:
        return self.rows.mean_loss(self.problem.loss, point) + self.correction(point)[0]

    def matched(self, point: Array, loss: float, gradient: Array) -> FoldObjective:
        """Corrected to the mean loss and the gradient that a pass measured at `point`."""
        prediction, matched = self.rows.predict(point), copy.copy(self)
        own, slope = self.rows.loss_and_slope(self.problem.loss, prediction)
        matched.correction = Quadratic(
            point, loss - own, gradient - self.rows.design.gradient(slope), self.correction.matrix
        )
        matched._origin, matched._exact_at = prediction, self._remainders(prediction)
        return matched

    def refined(
        self, point: Array, known: tuple[Array, Array], value: float, gradient: Array
    ) -> FoldObjective:
        """For a part of the remainders whose sum a pass measured at `point`.

        `known` has its weighted values and slopes in the kept rows, which miss `value` and
        `gradient` of that sum.
        """
        refined, own = copy.copy(self), self.correction(point)
        refined.correction = Quadratic(
            point, own[0] + value, own[1] + gradient, self.correction.matrix
        )
        refined._exact_at = known
        return refined

    def minimum(
        self,
        penalty: Penalty,
        start: Array,
        tolerance: float,
        proximal: ProximalTerm | None = None,
        hessian: Array | None = None,
    ) -> Estimate:
        """To within `tolerance` of the objective. A `hessian` from nearby may spare a new one."""
        problem, newton = self.problem, _CorrectedNewton(self, penalty)
        if hessian is not None:
            newton.adopt(hessian)
        start = penalty.project(start)
        with np.errstate(all="ignore"):
            for _ in range(6):  # the tolerance is relative, and the objective may fall by digits
                before = abs(self.mean_loss(start) + penalty.value(start))
                # No loss is negative, so a surrogate that says so is no longer a good model.
                lowest = -0.5 * before - problem.loss._smoothing
                allowed = tolerance * before + problem.rounding_floor(start)
                found = newton.minimise(
                    start, SOLVED * allowed, proximal, lowest=lowest, acceptable=allowed
                )
                start = found.point
                if not (found.converged and abs(found.value) < 0.25 * before):
                    break
            if hessian is None:
                newton.hessian = newton._hessian(self.rows.predict(start))
            return self._judged(penalty, start, newton, found.converged)

    def _judged(
        self, penalty: Penalty, point: Array, newton: _CorrectedNewton, converged: bool
    ) -> Estimate:
        """The gap is the sampling noise of the gradient, in the inverse Hessian's norm."""
        problem, rows, loss = self.problem, self.rows, self.problem.loss
        prediction, hessian = rows.predict(point), newton.of_loss
        objective, slack = self.mean_loss(point) + penalty.value(point), 0.0
        if loss._smoothing:
            excess, gaps = loss._smoothing_terms(prediction[:, 0], rows.y)
            objective, slack = objective - rows.weight @ excess, float(rows.weight @ gaps)
        values, slopes = self._remainders(prediction)
        values, slopes = values - self._exact_at[0], slopes - self._exact_at[1]
        # A loss with a kink leaves no remainder until a row crosses it, and one that was not kept
        # may have. The kept rows that nearly crossed speak for it.
        further = self._remainders(self._origin + _BEYOND * (prediction - self._origin))[1]
        further = np.nan_to_num(further - self._exact_at[1], posinf=0.0, neginf=0.0)
        slopes = np.where(np.abs(slopes) < 1e-6 * np.abs(further), further / _BEYOND**2, slopes)
        chance = 1.0 - self.surrogate.probabilities
        error = float(np.sqrt(chance @ values**2))
        matrix = hessian + np.diag(penalty.ridge_diagonal)
        if not (converged and np.isfinite(objective + error) and _is_convex(matrix)):
            return Estimate(point, objective, error, np.inf, hessian)
        factor, K = Cholesky(matrix), problem.n_outputs
        noise = np.random.default_rng(0).standard_normal((len(point), _PROBES)) / np.sqrt(_PROBES)
        probes = factor.colour(np.eye(len(point)) if len(point) <= _PROBES else noise)
        probes *= np.repeat(problem.coordinates.active, K)[:, None]
        variance = self._noise(slopes, probes).sum()
        moved = np.diagonal(matrix) @ (point - self.correction.anchor) ** 2 + self.surrogate.travel
        rounding = 100 * _EPSILON**2 * moved * float(np.sum((probes.T / factor.scale) ** 2))
        gap = _MARGIN * 0.5 * float(variance + rounding) + slack
        if self._hides_curvature(factor, prediction, penalty):
            gap = np.inf
        return Estimate(point, max(float(objective), 0.0), error, gap, hessian)

    def row_noise(self, estimate: Estimate, penalty: Penalty, directions: Array) -> Array:
        """What each kept row adds to the gradient's variance, in the inverse Hessian's norm.

        `directions` are the random ones, of shape (size, k), by which that norm is probed.
        """
        problem, slopes = self.problem, self._remainders(self.rows.predict(estimate.point))[1]
        probes = Cholesky(estimate.hessian + np.diag(penalty.ridge_diagonal)).colour(directions)
        probes *= np.repeat(problem.coordinates.active, problem.n_outputs)[:, None]
        return self._noise(slopes, probes)

    def _noise(self, slopes: Array, probes: Array) -> Array:
        changes = self.rows.design.predict(probes.ravel()).reshape(*slopes.shape, -1)
        pushes = np.einsum("ik,ikp->ip", slopes, changes)
        return (1.0 - self.surrogate.probabilities) * np.square(pushes).sum(axis=1)

    def _remainders(self, prediction: Array) -> tuple[Array, Array]:
        """The weighted values and slopes that the kept rows' quadratics miss."""
        rows, loss = self.rows, self.problem.loss
        value, slope, _ = rows.derivatives(loss, prediction)
        values, slopes = self.surrogate.quadratics_at(prediction)
        scale = self.scale
        if loss.traits.quadratic:  # so that rounding is not taken for noise
            scale = scale * ~self.surrogate.terms[2].any(axis=1)
        weight = self.surrogate.rows.weight
        values, slopes = weight * value[:, 0] - values, weight[:, None] * slope - slopes
        return np.where(scale > 0, scale * values, 0), np.where(
            scale[:, None] > 0, scale[:, None] * slopes, 0
        )

    def _hides_curvature(self, factor: Cholesky, prediction: Array, penalty: Penalty) -> bool:
        """The rank check. Kept rows stand for all, so each is given the mean curvature."""
        if self.problem.n_outputs > 1:
            return False
        rows = self.rows
        level = rows.weight @ rows.derivatives(self.problem.loss, prediction)[2][:, 0]
        return is_unresolved(factor, rows.design, level * rows.weight, penalty.ridge_diagonal)


class _CorrectedNewton(Newton):
    """Newton's method on the kept rows, with the correction as part of their loss."""

    def __init__(self, objective: FoldObjective, penalty: Penalty) -> None:
        super().__init__(objective.rows, objective.problem.loss, penalty)
        self.correction, self._checks_rank = objective.correction, False  # `_judged` does
        self.of_loss = objective.correction.matrix

    def adopt(self, of_loss: Array) -> None:
        self.of_loss = of_loss
        self.hessian = DenseHessian(of_loss + np.diag(self.penalty.ridge_diagonal))

    def _state(self, point: Array, prediction: Array, heavy: HeavyRows | None) -> NewtonState:
        state = super()._state(point, prediction, heavy)
        return replace(state, value=state.value + self.correction(point)[0])

    def _gradient(self, state: NewtonState) -> Array:
        return super()._gradient(state) + self.correction(state.point)[1]

    def _hessian(self, prediction: Array) -> Hessian:
        own = super()._hessian(prediction)
        assert isinstance(own, DenseHessian)
        matrix = own.matrix + self.correction.matrix
        self.of_loss = matrix - np.diag(self.penalty.ridge_diagonal)
        return DenseHessian(matrix) if _is_convex(matrix) else own


def _is_convex(matrix: Array) -> bool:
    diagonal = np.diagonal(matrix)
    unit = 1.0 / np.sqrt(positive(diagonal))
    scaled = matrix * unit * unit[:, None]
    np.fill_diagonal(scaled, 1.0 + 1e-8)
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(diagonal).all() and diagonal.min() >= -1e-14 * diagonal.max())
