"""The objective as an expansion sketch estimates it: its minimum, and how far that may be off."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.linalg import positive
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.remainder import hessian_times, kept_sample, split_terms
from lss_dask.sketch.expansion import ExpansionSketch, stacked
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.hessians.rows import is_unresolved
from lss_dask.solvers.inner.newton import HeavyRows, Newton, NewtonState, ProximalTerm
from lss_dask.solvers.inner.rows import Rows, sample_rows
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.problem import Problem

MARGIN = 4.0  # the true gap is about a chi-square, with the noise as its mean
_PROBES = 24
_LEAST_KEPT_CURVATURE = 1e-4  # of the whole, in a direction that no kept row has
_LIKELY, _FEWEST_USED = 0.5, 50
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

    `sketch` must be of the problem's classes, or have no quadratics. Its `rows` may be given.

    In a `trimmed` one, no kept row stands for others, so it is convex however few they are. Only
    the rows that were likely to be kept replace their own quadratics, which spares most of the
    work. The remainders that it leaves out are a bias, which the gap includes.
    """

    def __init__(
        self,
        problem: Problem,
        sketch: ExpansionSketch,
        rows: Rows | None = None,
        trimmed: bool = False,
    ) -> None:
        self.problem, kept = problem, stacked(sketch.pieces, with_features=False)
        self.probabilities, self.folds = np.minimum(kept.rates, 1.0), kept.folds
        self.chances = kept.chances
        sample = kept_sample(sketch)
        self.rows = rows or sample_rows(problem, sample, problem.weight, encode=True)
        self.nbytes, self._pieces = sample.__sizeof__(), sample.pieces
        self.shares = sketch.weights / sketch.weights.sum()
        size, scale = problem.coordinates.size, 1 / (self.probabilities * problem.weight)
        terms = np.zeros((len(self.rows), 1 + 4 * problem.n_outputs))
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
        self.summed: Array | None = None  # the quadratics' Hessian, if there is one fold
        # The kept rows that the objective has, and the share of each one's weight that it has.
        self.used: Array | slice = slice(None)
        self.is_trimmed, self.has_quadratic = trimmed, sketch.quadratic is not None
        self.used_rows, self.used_shares = self.rows, np.ones(len(self.rows))
        if trimmed and sketch.quadratic is not None and len(self.rows) > _FEWEST_USED:
            shares = self.probabilities / (1.0 if self.chances is None else self.chances)
            shares[~(value.astype(bool) | slope.any(axis=1))] = 1.0  # these have no quadratic
            least = min(_LIKELY, np.partition(shares, -_FEWEST_USED)[-_FEWEST_USED])
            self.used_shares = shares * (shares >= least)
            if np.count_nonzero(self.used_shares) < 0.75 * len(shares):  # or a copy would not pay
                self.used = np.flatnonzero(self.used_shares)
                self.used_rows = self.rows.take(self.used)
        if sketch.quadratic is not None:
            self._subtract_kept(sketch)

    @cached_property
    def outliers(self) -> Array:
        """The numbers of the kept rows that have an outlying value."""
        found, first = [np.zeros(0, int)], 0
        for piece in self._pieces:
            if robust := self.problem.robust_scale:
                found.append(first + robust.outliers_in(piece.X))
            first += len(piece)
        return np.concatenate(found)

    def over(self, folds: Array | None = None) -> FoldObjective:
        """The mean over the folds of a mask, or over all."""
        return FoldObjective(self, np.ones(len(self.shares), bool) if folds is None else folds)

    def quadratics_at(
        self, prediction: Array, rows: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Some kept rows' weighted values and slopes by their quadratics."""
        value, slope, diagonal, coupling, margins = (t[rows] for t in (*self.terms, self.margins))
        # A row without a quadratic may have any margin.
        change = np.where(
            slope.any(axis=1, keepdims=True) | (diagonal != 0), prediction - margins, 0.0
        )
        pushed = hessian_times(diagonal, coupling, change)
        return value + np.einsum("ik,ik->i", slope + 0.5 * pushed, change), slope + pushed

    def joined(self, curved: Array, remainder: Array, share: Array | float = 1.0) -> Array:
        """A remainder for each kept row that would be as noisy as these two terms are together.

        Let a row be drawn with chance c, and kept with chance p. If its curvature adds t and its
        remainder r, the variance is (1 / c - 1) (t + r)^2 + (1 / p - 1 / c) r^2. The second
        term is only of the `share` of the remainder that the objective has.
        """
        p, c = self.probabilities, 1.0 if self.chances is None else self.chances
        variance = p * (1 / c - 1) * (curved + remainder) ** 2
        variance += np.maximum(1 - p / c, 0.0) * (share * remainder) ** 2
        return np.sqrt(variance / np.maximum(1.0 - p, 1e-300))

    def _subtract_kept(self, sketch: ExpansionSketch) -> None:
        problem, design, sums = self.problem, self.used_rows.design, sketch.quadratic
        assert sums is not None
        coordinates, K = problem.coordinates, problem.n_outputs
        anchor = coordinates.point(sums.anchor)
        sums = sums.at(coordinates.coefficients(anchor)).centred(coordinates.centre)
        unit = np.repeat(coordinates.active / np.append(coordinates.scale, 1.0), K)
        values, slopes = self.quadratics_at(self.used_rows.predict(anchor), self.used)
        diagonal, coupling = (term[self.used] for term in self.terms[2:])
        self.travel, self.corrections = sums.travel / problem.weight, []
        for fold in range(len(self.shares)):
            mine = ((self.folds == fold) * self.used_shares)[self.used, None]
            own = design.hessian(diagonal * mine, coupling * mine**0.5 if coupling.any() else None)
            whole = sums.hessian[fold] * (unit / problem.weight) * unit[:, None]
            self.summed = whole if len(self.shares) == 1 else None
            self.corrections.append(
                Quadratic(
                    anchor,
                    float(sums.value[fold] / problem.weight - values @ mine[:, 0]),
                    unit * sums.gradient[fold] / problem.weight - design.gradient(slopes * mine),
                    whole - own,
                )
            )


class FoldObjective:
    """The surrogate's mean loss over some folds."""

    def __init__(self, surrogate: Surrogate, folds: Array) -> None:
        self.surrogate, self.problem = surrogate, surrogate.problem
        share = float(surrogate.shares[folds].sum()) or 1.0
        self.scale = folds[surrogate.folds] / share
        self.sample = surrogate.rows.weighted(surrogate.rows.weight * self.scale)
        self.rows = surrogate.used_rows.weighted(
            (self.sample.weight * surrogate.used_shares)[surrogate.used]
        )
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
        prediction, matched = self.sample.predict(point), copy.copy(self)
        own, slope = self.rows.loss_and_slope(self.problem.loss, prediction[self.surrogate.used])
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
        renews: bool = True,
    ) -> Estimate:
        """To within `tolerance` of the objective. A `hessian` from nearby may spare a new one.

        Without one, it `renews` the Hessian at the minimum.
        """
        problem, newton = self.problem, _CorrectedNewton(self, penalty)
        if hessian is not None:
            newton.adopt(hessian)
        elif self.surrogate.is_trimmed and self.surrogate.summed is not None:
            newton.adopt(self.surrogate.summed)  # the rows are many, so it has hardly changed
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
            if hessian is None and (renews or newton.hessian is None):
                newton.hessian = newton._hessian(self.rows.predict(start))
            # If it was still falling by digits, the last tolerance says nothing of this minimum.
            needed = tolerance * abs(found.value) + problem.rounding_floor(start)
            is_tight = SOLVED * allowed <= needed
            return self._judged(penalty, start, newton, found.converged and is_tight)

    def _judged(
        self, penalty: Penalty, point: Array, newton: _CorrectedNewton, converged: bool
    ) -> Estimate:
        """The gap is the sampling noise of the gradient, in the inverse Hessian's norm."""
        rows, loss = self.sample, self.problem.loss
        prediction, hessian = rows.predict(point), newton.of_loss
        objective, slack = self.mean_loss(point) + penalty.value(point), 0.0
        if loss._smoothing:
            excess, gaps = loss._smoothing_terms(prediction[:, 0], rows.y)
            objective, slack = objective - rows.weight @ excess, float(rows.weight @ gaps)
        values, slopes = self._remainders(prediction)
        values, slopes = values - self._exact_at[0], slopes - self._exact_at[1]
        left_out = 1.0 - self.surrogate.used_shares[:, None]
        bias = rows.design.gradient(slopes * left_out) if left_out.any() else np.zeros(len(point))
        objective += float(values @ left_out[:, 0]) if left_out.any() else 0.0
        # A loss with a kink leaves no remainder until a row crosses it, and one that was not kept
        # may have. The kept rows that nearly crossed speak for it.
        further = self._remainders(self._origin + _BEYOND * (prediction - self._origin))[1]
        further = np.nan_to_num(further - self._exact_at[1], posinf=0.0, neginf=0.0)
        slopes = np.where(np.abs(slopes) < 1e-6 * np.abs(further), further / _BEYOND**2, slopes)
        if self.surrogate.chances is not None:
            values, slopes = self._with_curvature_noise(values, slopes, prediction)
        error = float(np.sqrt((1.0 - self.surrogate.probabilities) @ values**2))
        matrix = hessian + np.diag(penalty.ridge_diagonal)
        if not (converged and np.isfinite(objective + error) and _is_convex(matrix)):
            return Estimate(point, objective, error, np.inf, hessian)
        probes = self._probes(factor := Cholesky(matrix))
        noise = self._noise(slopes, probes)
        variance = noise.sum() + bias @ factor.solve(bias)
        if self.surrogate.chances is not None and noise.any():
            # Tangents aim this gap at tol, so the tail of a chi-square of few degrees matters.
            degrees = min(len(point), 1 / np.square(noise / noise.sum()).sum())
            variance *= few_degrees_margin(degrees)
        moved = np.diagonal(matrix) @ (point - self.correction.anchor) ** 2 + self.surrogate.travel
        rounding = 100 * _EPSILON**2 * moved * float(np.sum((probes.T / factor.scale) ** 2))
        gap = MARGIN * 0.5 * float(variance + rounding) + slack
        if self._hides_curvature(factor, prediction, penalty) or self._fits_only(point, objective):
            gap = np.inf
        return Estimate(point, max(float(objective), 0.0), error, gap, hessian)

    def gap_by_kept_rows(self, estimate: Estimate, start: Array, penalty: Penalty) -> float:
        """What the step from `start` would leave, if the kept rows alone had the true Hessian.

        The quadratics' curvature can be stale, as where a rare level's rows have lost theirs. The
        step is then far too short, and looks like the last one needed.
        """
        rows = self.sample
        curvature = rows.derivatives(self.problem.loss, rows.predict(estimate.point))[2]
        own = rows.design.hessian(rows.weight[:, None] * curvature)
        left = (estimate.hessian - own) @ (estimate.point - start)
        matrix = own + _LEAST_KEPT_CURVATURE * estimate.hessian + np.diag(penalty.ridge_diagonal)
        return 0.5 * float(left @ Cholesky(matrix).solve(left))

    def contraction(self, estimate: Estimate, penalty: Penalty) -> float:
        """About the share of the gap that is left once a read has `matched` this objective.

        That is the mean square of the Hessian's relative error, for one output. It is larger if the
        gap lies along a few rows whose curvature is far off, as a rare level's may be.
        """
        surrogate, rows = self.surrogate, self.sample
        probes = self._probes(Cholesky(estimate.hessian + np.diag(penalty.ridge_diagonal)))
        leverage = np.square(rows.design.predict(probes.ravel())).sum(axis=1)
        then = surrogate.terms[2][:, 0] * self.scale
        prediction = rows.predict(estimate.point)
        now = rows.weight * rows.derivatives(self.problem.loss, prediction)[2][:, 0]
        unkept = 1.0 - surrogate.probabilities
        errors = unkept * (surrogate.joined(then, now - then) * leverage) ** 2
        parts = unkept * leverage * self._remainders(prediction)[1][:, 0] ** 2  # of the gap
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
        """The remainders, `joined` with what each row's curvature adds to value and slope."""
        surrogate, diagonal = self.surrogate, self.surrogate.terms[2]
        change = np.where(diagonal != 0, prediction - self._origin, 0.0)
        pushed = self.scale * (diagonal * change)[:, 0]
        midway = np.where(pushed != 0, (self._origin - surrogate.margins + change / 2)[:, 0], 0.0)
        values = surrogate.joined(pushed * midway, values)
        return values, surrogate.joined(pushed, slopes[:, 0], surrogate.used_shares)[:, None]

    def row_noise(self, estimate: Estimate, penalty: Penalty, directions: Array) -> Array:
        """What each kept row adds to the gradient's variance, in the inverse Hessian's norm.

        `directions` are the random ones, of shape (size, k), by which that norm is probed.
        """
        problem, slopes = self.problem, self._remainders(self.sample.predict(estimate.point))[1]
        probes = Cholesky(estimate.hessian + np.diag(penalty.ridge_diagonal)).colour(directions)
        probes *= np.repeat(problem.coordinates.active, problem.n_outputs)[:, None]
        return self._noise(slopes, probes)

    def _noise(self, slopes: Array, probes: Array) -> Array:
        changes = self.sample.design.predict(probes.ravel()).reshape(*slopes.shape, -1)
        pushes = np.einsum("ik,ikp->ip", slopes, changes)
        return (1.0 - self.surrogate.probabilities) * np.square(pushes).sum(axis=1)

    def _remainders(self, prediction: Array) -> tuple[Array, Array]:
        """The weighted values and slopes that the kept rows' quadratics miss."""
        rows, loss = self.sample, self.problem.loss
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

    def _hides_curvature(self, factor: Cholesky, prediction: Array, penalty: Penalty) -> bool:
        """The rank check. Kept rows stand for all, so each is given the mean curvature."""
        if self.problem.n_outputs > 1:
            return False
        rows = self.sample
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


def few_degrees_margin(degrees: float) -> float:
    """What `MARGIN` is multiplied by, for a gap with so many degrees of freedom."""
    return 1.0 + 8.0 / degrees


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
