"""How far a surrogate's minimum may be from the true one, judged by the noise of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.rows import is_unresolved
from lss_dask.solvers.inner.surrogate import FoldObjective
from lss_dask.solvers.linalg.cholesky import Cholesky

MARGIN = 4.0  # the true gap is about a chi-square, with the noise as its mean
_PROBES = 24
_LEAST_KEPT_CURVATURE = 1e-4  # of the whole, in a direction that no kept row has
_BEYOND = 3.0  # times a row's change of margin, at which it is asked whether a kink was near
PROMISING = 0.1  # past this relative gap, the minimum is too far from where the rows were expanded
_EPSILON = float(np.finfo(float).eps)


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


class GapEstimator:
    """The sampling error of an `objective`, in the norm of its penalised Hessian's inverse."""

    def __init__(self, objective: FoldObjective, penalty: Penalty) -> None:
        self.objective, self.surrogate = objective, objective.surrogate
        self.sample = objective.sample
        self.problem, self.penalty, self.ridge = objective.problem, penalty, penalty.ridge_diagonal

    def at(self, point: Array, hessian: Array, converged: bool) -> Estimate:
        """The gap is the sampling noise of the gradient, in the inverse Hessian's norm."""
        rows, loss = self.sample, self.problem.loss
        prediction, penalty = rows.predict(point), self.penalty
        objective, slack = self.objective.mean_loss(point) + penalty.value(point), 0.0
        if loss._smoothing:
            excess, gaps = loss._smoothing_terms(prediction[:, 0], rows.y)
            objective, slack = objective - rows.weight @ excess, float(rows.weight @ gaps)
        values, slopes = self.objective.remainders(prediction)
        values, slopes = values - self.objective.exact_at[0], slopes - self.objective.exact_at[1]
        left_out = 1.0 - self.surrogate.used_shares[:, None]
        bias = rows.design.gradient(slopes * left_out) if left_out.any() else np.zeros(len(point))
        objective += float(values @ left_out[:, 0]) if left_out.any() else 0.0
        # A loss with a kink leaves no remainder until a row crosses it, and one that was not kept
        # may have. The kept rows that nearly crossed speak for it.
        origin = self.objective.origin
        further = self.objective.remainders(origin + _BEYOND * (prediction - origin))[1]
        further = np.nan_to_num(further - self.objective.exact_at[1], posinf=0.0, neginf=0.0)
        slopes = np.where(np.abs(slopes) < 1e-6 * np.abs(further), further / _BEYOND**2, slopes)
        if self.surrogate.chances is not None:
            values, slopes = self._with_curvature_noise(values, slopes, prediction)
        error = float(np.sqrt((1.0 - self.surrogate.probabilities) @ values**2))
        matrix = hessian + np.diag(self.ridge)
        if not (converged and np.isfinite(objective + error) and is_convex(matrix)):
            return Estimate(point, objective, error, np.inf, hessian)
        probes = self._probes(factor := Cholesky(matrix))
        noise = self._noise(slopes, probes)
        variance = noise.sum() + bias @ factor.solve(bias)
        if self.surrogate.chances is not None and noise.any():
            # Tangents aim this gap at tol, so the tail of a chi-square of few degrees matters.
            degrees = min(len(point), 1 / np.square(noise / noise.sum()).sum())
            variance *= few_degrees_margin(degrees)
        step = point - self.objective.correction.anchor
        moved = np.diagonal(matrix) @ step**2 + self.surrogate.travel
        rounding = 100 * _EPSILON**2 * moved * float(np.sum((probes.T / factor.scale) ** 2))
        gap = MARGIN * 0.5 * float(variance + rounding) + slack
        if self._hides_curvature(factor, prediction) or self._fits_only(point, objective):
            gap = np.inf
        return Estimate(point, max(float(objective), 0.0), error, gap, hessian)

    def by_kept_rows(self, estimate: Estimate, start: Array) -> float:
        """What the step from `start` would leave, if the kept rows alone had the true Hessian.

        The quadratics' curvature can be stale, as where a rare level's rows have lost theirs. The
        step is then far too short, and looks like the last one needed.
        """
        rows = self.sample
        curvature = rows.derivatives(self.problem.loss, rows.predict(estimate.point))[2]
        own = rows.design.hessian(rows.weight[:, None] * curvature)
        left = (estimate.hessian - own) @ (estimate.point - start)
        matrix = own + _LEAST_KEPT_CURVATURE * estimate.hessian + np.diag(self.ridge)
        return 0.5 * float(left @ Cholesky(matrix).solve(left))

    def contraction(self, estimate: Estimate) -> float:
        """About the share of the gap that is left once a read has `matched` this objective.

        That is the mean square of the Hessian's relative error, for one output. It is larger if the
        gap lies along a few rows whose curvature is far off, as a rare level's may be.
        """
        surrogate, rows = self.surrogate, self.sample
        probes = self._probes(Cholesky(estimate.hessian + np.diag(self.ridge)))
        leverage = np.square(rows.design.predict(probes.ravel())).sum(axis=1)
        then = surrogate.terms[2][:, 0] * self.objective.scale
        prediction = rows.predict(estimate.point)
        now = rows.weight * rows.derivatives(self.problem.loss, prediction)[2][:, 0]
        unkept = 1.0 - surrogate.probabilities
        errors = unkept * (self._joined(then, now - then) * leverage) ** 2
        slopes = self.objective.remainders(prediction)[1][:, 0]
        parts = unkept * leverage * slopes**2  # of the gap
        in_all = errors.sum() / max(now @ leverage, 1e-300)
        return float(
            max(in_all, parts @ errors / max(parts.sum(), 2 * estimate.gap / MARGIN, 1e-300))
        )

    def _probes(self, factor: Cholesky) -> Array:
        """Columns P for which P P^T is about the factored matrix's inverse."""
        size, problem = len(factor.scale), self.problem
        noise = np.random.default_rng(0).standard_normal((size, _PROBES)) / np.sqrt(_PROBES)
        probes = factor.colour(np.eye(size) if size <= _PROBES else noise)
        return probes * np.repeat(problem.coordinates.active, problem.n_outputs)[:, None]

    def _with_curvature_noise(
        self, values: Array, slopes: Array, prediction: Array
    ) -> tuple[Array, Array]:
        """The remainders, joined with what each row's curvature adds to value and slope."""
        surrogate, origin, diagonal = self.surrogate, self.objective.origin, self.surrogate.terms[2]
        change = np.where(diagonal != 0, prediction - origin, 0.0)
        pushed = self.objective.scale * (diagonal * change)[:, 0]
        midway = np.where(pushed != 0, (origin - surrogate.margins + change / 2)[:, 0], 0.0)
        values = self._joined(pushed * midway, values)
        return values, self._joined(pushed, slopes[:, 0], surrogate.used_shares)[:, None]

    def row_noise(self, estimate: Estimate, directions: Array) -> Array:
        """What each kept row adds to the gradient's variance, in the inverse Hessian's norm.

        `directions` are the random ones, of shape (size, k), by which that norm is probed.
        """
        problem, prediction = self.problem, self.sample.predict(estimate.point)
        slopes = self.objective.remainders(prediction)[1]
        probes = Cholesky(estimate.hessian + np.diag(self.ridge)).colour(directions)
        probes *= np.repeat(problem.coordinates.active, problem.n_outputs)[:, None]
        return self._noise(slopes, probes)

    def _noise(self, slopes: Array, probes: Array) -> Array:
        changes = self.sample.design.predict(probes.ravel()).reshape(*slopes.shape, -1)
        pushes = np.einsum("ik,ikp->ip", slopes, changes)
        return (1.0 - self.surrogate.probabilities) * np.square(pushes).sum(axis=1)

    def _joined(self, curved: Array, remainder: Array, share: Array | float = 1.0) -> Array:
        """A remainder for each kept row that would be as noisy as these two terms are together.

        Let a row be drawn with chance c, and kept with chance p. If its curvature adds t and its
        remainder r, the variance is (1 / c - 1) (t + r)^2 + (1 / p - 1 / c) r^2. The second
        term is only of the `share` of the remainder that the objective has.
        """
        p, chances = self.surrogate.probabilities, self.surrogate.chances
        c = 1.0 if chances is None else chances
        variance = p * (1 / c - 1) * (curved + remainder) ** 2
        variance += np.maximum(1 - p / c, 0.0) * (share * remainder) ** 2
        return np.sqrt(variance / np.maximum(1.0 - p, 1e-300))

    def _fits_only(self, point: Array, objective: float) -> bool:
        """Whether the kept rows fit perfectly, which says nothing of the others.

        A gap at the level of rounding would pass as converged. Only a regression's quadratics,
        which hold every row's residual, can vouch for that.
        """
        problem, surrogate = self.problem, self.surrogate
        is_vouched = problem.labels is None and surrogate.has_quadratic
        if is_vouched or (surrogate.probabilities == 1).all():
            return False
        return objective <= 1e6 * problem.rounding_floor(point)

    def _hides_curvature(self, factor: Cholesky, prediction: Array) -> bool:
        """The rank check. Kept rows stand for all, so each is given the mean curvature."""
        if self.problem.n_outputs > 1:
            return False
        rows = self.sample
        level = rows.weight @ rows.derivatives(self.problem.loss, prediction)[2][:, 0]
        return is_unresolved(factor, rows.design, level * rows.weight, self.ridge)


def few_degrees_margin(degrees: float) -> float:
    """What `MARGIN` is multiplied by, for a gap with so many degrees of freedom."""
    return 1.0 + 8.0 / degrees


def is_convex(matrix: Array) -> bool:
    diagonal = np.diagonal(matrix)
    unit = 1.0 / np.sqrt(positive(diagonal))
    scaled = matrix * unit * unit[:, None]
    np.fill_diagonal(scaled, 1.0 + 1e-8)
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(diagonal).all() and diagonal.min() >= -1e-14 * diagonal.max())
