"""Steps from pair tables: a first point, Newton's step, and the search for a separation."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.data.factors import FactorLayout
from lss_dask.matrix.linalg import inverted, positive
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis, check_rank
from lss_dask.solvers.hessians.pair_tables.hessian import PairTablesHessian
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.projection import Projection
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.inner.proximal import active_set_target
from lss_dask.solvers.inner.working_model import LossQuadratic
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.problem import Problem
from lss_dask.statistics.pair_tables import Tabulate

_LONGEST, _LONGEST_OWN = 100.0, 3.0  # of a level's step under a link; of the part that is its own
_LEAST_DAMPING = 1e-9  # of an average curvature
_FIRST_BORROWED, _TRUSTED_BORROWED = 0.3, 1e-3
_FACE_SHARE = 1e-4  # of its gain, what the solve on one face may leave
_SUSPECT_MOVE = 0.1  # a separated row's prediction moves by about 1 in each Newton step


@dataclass(frozen=True, eq=False)
class NewtonStep:
    """The quadratic model falls by `gain` over `move`, and could by `left` more.

    `target` is where the step ends once it is shortened. If it `is_limited`, damping has held some
    coefficient back, and the gain says little.
    """

    target: Array
    move: Array
    gain: float
    left: float
    is_damped: bool = False
    is_limited: bool = False


class TableSteps:
    """It keeps what lasts from read to read: the rank check's `basis` and each iterate's radii."""

    def __init__(self, problem: Problem, layout: FactorLayout) -> None:
        self.problem, self.layout = problem, layout
        self.history = SolveHistory(share=max(0.5e-7 * min(problem.options.tol, 1e-6), 1e-16))
        self.scale = np.append(problem.coordinates.scale, 1.0)
        self.basis = self._read_in = CovariateBasis.identity(layout)
        self._has_slopes = any(column.has_values for column in layout.columns)
        is_level = layout.mask(column for column in layout.columns if not column.has_values)
        sizes = np.sqrt(problem.second_moments)
        for column in layout.columns:  # a slope acts on the rows of one level alone
            sizes[column.features] *= np.sqrt(column.size)
        # How far a change of 1 in each coordinate moves the predictions that it acts on.
        self.sizes = np.where(np.append(is_level, False), 1 / self.scale, sizes)
        self._radii: dict[Iterate, Array | float] = defaultdict(lambda: 1.0)
        self._lengths: dict[Iterate, Array | float] = defaultdict(float)  # of the last step
        self._borrowed: dict[Iterate, float] = defaultdict(lambda: _FIRST_BORROWED)
        self._projection: Projection | None = None
        self._is_checked = self._has_checked = False  # in this read, and in any

    @property
    def is_free(self) -> Array:
        """Which coefficients a step may move."""
        found = self.problem.coordinates.active & ~(
            self.basis.is_explained | self.basis.is_doubtful
        )
        found[-1] &= not self.layout.n_absorbed
        return found

    def quadratic(self, tables: PairTables, point: Array) -> LossQuadratic:
        """The tables of the last read, which was at `point`."""
        return LossQuadratic(tables, self._read_in, point, self.is_free)

    def request(self, template: Tabulate, loss: Loss, iterate: Iterate) -> Tabulate:
        """The next read's tables at a point. It is in the basis that the rank check has chosen."""
        self._read_in, self._projection, self._is_checked = self.basis, None, False
        request = replace(template, loss=loss, coefficients=iterate.candidate / self.scale)
        if loss.link == "identity" and not (loss.traits.likelihood or self.problem.labels):
            request = replace(request, borrowed=self._borrowed[iterate])
        return self.basis.applied_to(request)

    def sums_of(self, tables: PairTables) -> tuple[float, Array, Array]:
        """The mean loss, its gradient, and its Hessian's diagonal."""
        gradient = self._read_in.inverse_transposed_times(tables.gradient) / self.scale
        sums = tables.common.loss, gradient, tables.diagonal / self.scale**2
        return tuple(total / self.problem.weight for total in sums)  # type: ignore[return-value]

    def check_rank(self, tables: PairTables, iterate: Iterate, is_new: bool = False) -> None:
        """Judge all the covariates if these are new rows, and else from the first doubtful one.

        A doubtful covariate could not explain the later ones, and may do so now.
        """
        is_new |= not self._has_checked
        if self._is_checked or not (is_new or self.basis.is_doubtful.any()):
            return
        problem, penalty, self._is_checked, self._has_checked = (
            self.problem,
            iterate.penalty,
            True,
            True,
        )
        examined = problem.coordinates.active & ~self.basis.is_explained
        if not is_new:
            examined &= np.logical_or.accumulate(self.basis.is_doubtful)
        if iterate.separation is not None:  # the rows that define it have no curvature left
            examined &= iterate.separation == 0
        is_free = np.append(~penalty.is_penalised, True) & problem.coordinates.active
        is_free &= np.isinf(penalty.coordinate_terms[1:]).all(axis=0)
        squares = np.append(problem.survey.variance + problem.survey.mean**2, 1.0)
        ridge = penalty.ridge_diagonal * self.scale**2 * problem.weight
        self.basis, projection = check_rank(
            tables, self.basis, self.history, squares, examined, is_free, ridge, penalty.is_smooth
        )
        self._projection = (
            projection if self.layout.n_absorbed == len(self.layout.columns) else None
        )

    def first_point(self, first: PairTables, iterate: Iterate, null: Array) -> Array:
        """The minimum of the first read's least-squares problem, as a start for another loss."""
        problem, penalty, labels = self.problem, iterate.penalty, self.problem.labels
        if problem.has_outlying_targets and problem.loss.link == "identity":
            return null
        loose = (
            1e-9 if penalty.is_smooth and labels is None else 1e-5 if penalty.is_smooth else 1e-4
        )
        zero, gradient = np.zeros(len(null)), first.gradient / (self.scale * problem.weight)
        if labels is None:
            return self._solved(first, penalty, zero, gradient, 1.0, 1e-300, loose).target
        if labels.classes.dtype.kind not in "fiub":
            return null
        # At the null point, every row of a class has the same slope and curvature.
        share = problem.survey.label_weights[labels.classes.tolist()[1]] / problem.survey.weight
        at, y = np.full(2, null[-1]), np.arange(2.0)
        slopes, shares = problem.loss.slope(at, y), np.array([1 - share, share])
        curvature = float(shares @ problem.loss.curvature(at, y)) or 1.0
        ones, (low, high) = (
            first.with_intercept / (self.scale * problem.weight),
            labels.classes * 1.0,
        )
        gradient = slopes[0] * ones + (slopes[1] - slopes[0]) * (gradient - low * ones) / (
            high - low
        )
        origin = np.append(zero[:-1], null[-1])
        point = self._solved(first, penalty, origin, gradient, curvature, 1e-300, loose).target
        if problem.loss.link in ("logit", "probit") and not self._has_slopes:
            # A parabola overshoots for the rarer class.
            unit = self.scale * (1.0 if problem.loss.link == "logit" else 0.6)
            for span in self.layout.features:
                point[span] = _within_odds(point[span] / unit[span], share) * unit[span]
            if problem.coordinates.active[-1]:
                point[-1] = null[-1] - ones[:-1] @ point[:-1] / ones[-1]
        return penalty.project(point)

    def newton(
        self,
        tables: PairTables,
        iterate: Iterate,
        loss: Loss,
        radius: float,
        floor: float,
        share: float,
    ) -> NewtonStep:
        """The step from the best point. A solve may leave `floor`, or `share` of its gain.

        With a `radius`, each coordinate is damped so that its own gradient alone cannot move any
        prediction further than that. The radius grows where it keeps binding, and the damping
        vanishes with the gradient, so that the last steps are Newton's. A likelihood with a smooth
        penalty is damped only once a step has failed.
        """
        best, penalty = iterate.best, iterate.penalty
        assert best is not None and best.gradient is not None
        point, factor = best.point, self.problem.weight / tables.common.weight
        factor = 1.0 if iterate.fold is None else factor
        if not radius or (
            iterate not in self._radii and loss.traits.likelihood and penalty.is_smooth
        ):
            step = self._solved(tables, penalty, point, best.gradient, factor, floor, share)
            if loss.traits.quadratic:
                return step
            move = self._shortened(tables, iterate, loss, step.move, factor)
            if (best.gradient + penalty.gradient(point)) @ move <= -0.1 * step.gain:
                return replace(step, target=point + move)
            self.shorten(iterate)  # which leaves too little of a descent
        limits = radius * self._radii[iterate] / positive(self.sizes)
        level = tables.common.dense[0, 0] / tables.common.weight
        damping = _steepest(penalty, point, best.gradient + penalty.gradient(point)) / limits
        damping += _LEAST_DAMPING * max(level, 1e-3) * self.problem.second_moments
        step = self._solved(tables, penalty, point, best.gradient, factor, floor, share, damping)
        lengths = step.move * self.sizes / radius
        is_limited, turn = np.abs(step.move) > 0.5 * limits, lengths * self._lengths[iterate]
        growth = np.where(is_limited, np.where(turn < 0, 0.5, 3.0), 1.0)
        self._radii[iterate] = growth * self._radii[iterate]
        self._lengths[iterate], borrowed = lengths, tables.borrowed
        self._borrowed[iterate] = borrowed / 5
        # Borrowed curvature shortens the step, and so understates the gap, by up to this factor.
        step = replace(step, left=step.left + step.gain * borrowed / _TRUSTED_BORROWED)
        return replace(step, is_damped=True, is_limited=bool((is_limited & (turn >= 0)).any()))

    def shorten(self, iterate: Iterate) -> None:
        """After a step that went too far, damp more the coordinates that moved the most."""
        lengths, radii = self._lengths[iterate], self._radii[iterate]  # which turns damping on
        self._borrowed[iterate] = min(25 * self._borrowed[iterate], 1.0)
        is_long = np.abs(lengths) > 0.1 * np.abs(lengths).max()
        self._radii[iterate] = np.where(is_long, 0.25 * np.abs(lengths), radii)

    def unmoved_request(self, template: Tabulate, loss: Loss, move: Array) -> Tabulate:
        layout = replace(self.layout, n_absorbed=0)  # so that one solve takes all columns together
        return Tabulate(
            layout, _Unmoved(loss), template.edges, move / self.scale, with_offset=False
        )

    def unmoved_part(self, tables: PairTables, move: Array, is_free: Array) -> Array:
        """`move`, less its least-squares fit on the rows that it does not seem to separate.

        What is left moves none of those rows. Correia, Guimarães and Zylkin (2021) find a
        separation by several effects with a projection of this kind.
        """
        identity, weight = CovariateBasis.identity(self.layout), tables.common.weight
        hessian = PairTablesHessian(
            tables,
            identity,
            self.scale,
            1 / weight,
            is_free,
            self.history,
            lambda gains: np.full(len(gains), 1e-15 / weight),
        )
        found = move - hessian.solve(tables.gradient / (self.scale * weight))
        return np.where(np.abs(found) * self.sizes > 1e-8, found, 0.0)

    def _solved(
        self,
        tables: PairTables,
        penalty: Penalty,
        point: Array,
        gradient: Array,
        factor: float,
        floor: float,
        share: float,
        damping: Array | None = None,
    ) -> NewtonStep:
        """The minimum of a quadratic with `factor` times the tables' Hessian, plus the penalty."""
        problem, basis, is_free = self.problem, self.basis, self.is_free
        if penalty.coupling is not None:
            tables = tables.plus(penalty.coupling * (problem.weight / factor))
        # Faces and slopes have flat directions that the first iterations do not show.
        is_plain = penalty.is_smooth and not self._has_slopes
        least, part = (
            (floor, share)
            if is_plain
            else (1e-4 * floor, share if penalty.is_smooth else _FACE_SHARE)
        )
        hessian = PairTablesHessian(
            tables,
            self._read_in,
            self.scale,
            factor / problem.weight,
            is_free,
            self.history,
            lambda gains: np.maximum(least, part * gains),
            penalty.ridge_diagonal,
            0.0 if damping is None else damping,
            self._projection if damping is None else None,
        )
        gradient = (gradient + penalty.gradient(point)) * is_free
        start = penalty.project(point)
        if penalty.is_smooth:
            move = -hessian.solve(gradient)
            target, left = point + move, hessian.left
            gain = -float(move @ (gradient + 0.5 * hessian.dot(move)))
        else:  # the first point of least squares, 0, may lie outside the bounds
            pushed = hessian.dot(start - point) if (start != point).any() else 0.0
            enough = lambda gained: max(floor, 100 * share * gained)  # noqa: E731
            target, gain, left = active_set_target(
                hessian, gradient + pushed, start, penalty, enough
            )
            gain -= (start - point) @ (gradient + 0.5 * pushed) + penalty.nonsmooth_change(
                point, start
            )
        if basis.is_explained.any():
            target = penalty.project(basis.without_explained(target / self.scale) * self.scale)
        return NewtonStep(target, target - point, gain, left)

    def _shortened(
        self, tables: PairTables, iterate: Iterate, loss: Loss, move: Array, factor: float
    ) -> Array:
        """Under a link, a level of little curvature would overshoot.

        So the part of its step that its own gradient causes is limited. For an unpenalised
        Poisson level the exact step is known.
        """
        assert iterate.best is not None and iterate.best.gradient is not None
        layout, ridge, move = self.layout, iterate.penalty.ridge_diagonal, move.copy()
        first, size = layout.features[0], self.sizes[layout.features[0]]
        curvature = factor * tables.diagonal[first] / (self.scale[first] ** 2 * self.problem.weight)
        gradient = (iterate.best.gradient + iterate.penalty.gradient(iterate.best.point))[first]
        own = -gradient * inverted(curvature + ridge[first]) * size
        if layout.n_absorbed and getattr(loss, "power", None) == 1:
            limited = np.log1p(np.maximum(own, -0.999))
        else:
            limited = np.clip(own, -_LONGEST_OWN, _LONGEST_OWN)
        move[first] += (limited - own) * inverted(size) * self.problem.coordinates.active[first]
        return move / max(
            np.abs(layout.others_of(move * self.sizes)).max(initial=0) / _LONGEST, 1.0
        )


@dataclass(frozen=True)
class _Unmoved(Loss):
    """Half the squared change of a prediction, except where it lets `loss` fall for ever."""

    loss: Loss

    def value(self, prediction: Array, y: Array) -> Array:
        return 0.5 * prediction * self.slope(prediction, y)

    def slope(self, prediction: Array, y: Array) -> Array:
        return prediction * self.curvature(prediction, y)

    def curvature(self, prediction: Array, y: Array) -> Array:
        sides = self.loss._free_sides(y, 1)
        return (
            np.ones(len(y)) if sides is None else 1.0 * (sides[:, 0] * prediction < _SUSPECT_MOVE)
        )


def _steepest(penalty: Penalty, point: Array, gradient: Array) -> Array:
    """The size of each coordinate's least subgradient, which is 0 at the minimum."""
    step = 1e-6 * (np.abs(point).max() + 1) / (np.abs(gradient).max() or 1.0)
    return np.abs(penalty.prox(point - step * gradient, step) - point) / step


def _within_odds(steps: Array, share: float) -> Array:
    """Steps in log odds that change a probability `share` as its tangent says, but stay finite."""
    chance = np.clip(share + share * (1 - share) * steps, share / 5, 1 - (1 - share) / 5)
    exact = np.log(chance / (1 - chance)) - np.log(share / (1 - share))
    return np.where(np.abs(exact) < np.abs(steps), exact, steps)
