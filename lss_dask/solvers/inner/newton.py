"""Newton's method on weighted rows in the driver's memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.measure import borrowed_curvature, row_derivatives
from lss_dask.solvers.hessians.base import Hessian, balanced
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.hessians.rows import row_hessian
from lss_dask.solvers.inner.proximal import newton_target
from lss_dask.solvers.inner.rows import Rows

_MAX_STEPS = 200
_MAX_CREEPING = 300  # each such step divides an outlier's slope by e, and float32 ends at e^89
_TRUSTED_FLOOR = 1e-4  # above this the curvature is overstated, and a small step proves nothing


@dataclass(frozen=True, eq=False)
class ProximalTerm:
    """Terms added to the rows' objective. With t = point - anchor:

    linear.t + damping / 2 sum_i w_i (a_i.t)^2 + sum_j stiffness_j t_j^2 / 2.
    """

    anchor: Array
    linear: Array | float = 0.0
    damping: float = 0.0
    stiffness: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Minimum:
    point: Array
    value: float
    decrease: float  # from the start
    converged: bool


class Minimiser(Protocol):
    loss: Loss
    penalty: Penalty

    def minimise(
        self,
        start: Array,
        tolerance: float,
        proximal: ProximalTerm | None = None,
        share: float = 0.0,
        lowest: float = -np.inf,
        acceptable: float = 0.0,
    ) -> Minimum:
        """See `Newton.minimise`."""


@dataclass(frozen=True, eq=False)
class NewtonState:
    point: Array
    prediction: Array
    slope: Array
    value: float  # less `Newton._heavy.total`


@dataclass(frozen=True, eq=False)
class HeavyRows:
    """Rows whose losses are so large that their rounding would hide the gains that matter.

    They enter the objective by their change since the start, from their slopes while it is small.
    """

    rows: Array
    prediction: Array
    value: Array
    slope: Array
    total: float

    def changes(self, prediction: Array, value: Array, slope: Array) -> Array:
        rows = self.rows
        plain = value[rows] - self.value
        trapezoid = 0.5 * (slope[rows] + self.slope) * (prediction[rows] - self.prediction)
        by_slopes = trapezoid.sum(axis=1, keepdims=True)
        return np.where(np.abs(plain - by_slopes) <= 1e-14 * self.value, by_slopes, plain)


class Newton:
    """Minimises loss + penalty + proximal term on `rows`. A Hessian is reused while it works."""

    def __init__(self, rows: Rows, loss: Loss, penalty: Penalty) -> None:
        self.rows, self.loss, self.penalty = rows, loss, penalty
        self.hessian: Hessian | None = None
        self._floor = _TRUSTED_FLOOR
        self._checks_rank = not penalty.lasso  # which forbids huge coefficients that cancel
        self._proximal = ProximalTerm(np.empty(0))
        self._anchored = np.empty(0)
        self._heavy: HeavyRows | None = None
        self._has_outliers = rows.design.coordinates.has_outliers

    def minimise(
        self,
        start: Array,
        tolerance: float,
        proximal: ProximalTerm | None = None,
        share: float = 0.0,
        lowest: float = -np.inf,
        acceptable: float = 0.0,
    ) -> Minimum:
        """Stops when a step would gain under `tolerance`, or under `share` of the gain so far.

        A gain under `acceptable` that rounding hides counts as converged too. It gives up once
        the objective is under `lowest`.
        """
        proximal = proximal or ProximalTerm(start)
        if proximal.damping != self._proximal.damping:
            self.hessian = None
        self._proximal, self._anchored = proximal, self.rows.predict(proximal.anchor)
        prediction = self._anchored if proximal.anchor is start else self.rows.predict(start)
        self._heavy, state = None, self._state(start, prediction, None)
        if not np.isfinite(state.value):
            return Minimum(start, np.inf, 0.0, False)
        if 1e-14 * state.value > tolerance:
            self._heavy = self._heavy_rows(prediction, tolerance)
            state = self._state(start, prediction, self._heavy)
        base = self._heavy.total if self._heavy else 0.0
        minimum = self._descend(state, tolerance, share, lowest - base, acceptable)
        return replace(minimum, value=minimum.value + base)

    def _descend(
        self, state: NewtonState, tolerance: float, share: float, lowest: float, acceptable: float
    ) -> Minimum:
        first, previous, start, steps, creeping = state.value, np.inf, state.point, 0, 0
        is_wary = self._has_outliers and not self._proximal.damping
        while steps < _MAX_STEPS and creeping < _MAX_CREEPING:
            gradient = self._gradient(state)
            target, gain = self._target(state, gradient) if self.hessian else (start, np.inf)
            enough = max(tolerance, share * (first - state.value))
            fresh = not self.hessian or gain > max(self._slow_ratio() * previous, enough)
            # An outlier's curvature, held from an earlier point, would make any step small.
            fresh |= is_wary and gain <= enough
            if fresh:
                self.hessian = self._hessian(state.prediction)
                target, gain = self._target(state, gradient)
            is_done, moved, step = gain <= enough and self._floor <= _TRUSTED_FLOOR, None, 0.0
            if not is_done:
                moved, step = self._line_search(state, target, gain)
                hidden = max(acceptable, 1e-11 * abs(state.value))
                is_done = moved is None and fresh and gain <= hidden
            if is_done:
                last = self._last_step(state, target, enough)
                if not (is_wary and self._is_fading(state, last)):
                    decrease = first - state.value + max(gain, 0)
                    is_sure = self.hessian is not None and self.hessian.is_exact
                    return Minimum(last.point, last.value, decrease, is_sure)
                state, creeping = last, creeping + 1
                continue
            if moved is None and fresh and self._floor == 1.0:
                break
            self._adapt(step, fresh)
            state, previous, steps = moved or state, gain, steps + 1
            if state.value < lowest:
                break
        return Minimum(state.point, state.value, first - state.value, False)

    def _slow_ratio(self) -> float:
        """A Hessian is renewed when a step gains more than this share of the last one's gain."""
        return 0.05 if isinstance(self.hessian, DenseHessian) else 0.0

    def _adapt(self, step: float, fresh: bool) -> None:
        if step < 0.5 or self._floor > _TRUSTED_FLOOR:
            self.hessian = None
        if step >= 0.5:
            self._floor = max(self._floor / 10, 1e-10)
        elif fresh and step < 0.1:
            self._floor = min(self._floor * 30, 1.0)

    def _last_step(self, state: NewtonState, target: Array, noise: float) -> NewtonState:
        """Take the step that was computed but found too small, since it sets the exact zeros."""
        change = self.rows.design.predict(target - state.point)
        last = self._state(target, state.prediction + change, self._heavy)
        return last if last.value <= state.value + max(noise, 1e-12 * abs(state.value)) else state

    def _is_fading(self, state: NewtonState, last: NewtonState) -> bool:
        """Whether the step took most of some row's slope away.

        An outlier in X holds each step to a size that changes its own loss alone, however much
        the others could gain, until its curvature has faded.
        """
        sides = self.loss._free_sides(self.rows.y, self.rows.n_outputs)
        if sides is None:
            return False
        before, after = -sides * state.slope, -sides * last.slope
        return bool(((before > 1e-100) & (after < 0.6 * before)).any())

    def _heavy_rows(self, prediction: Array, tolerance: float) -> HeavyRows | None:
        value, slope, _ = self.rows.derivatives(self.loss, prediction)
        weighted = self.rows.weight * value[:, 0]
        rows = np.flatnonzero(weighted > max(1e6 * np.median(weighted), 1e10 * tolerance))
        if not len(rows):
            return None
        return HeavyRows(rows, prediction[rows], value[rows], slope[rows], weighted[rows].sum())

    @np.errstate(all="ignore")
    def _state(self, point: Array, prediction: Array, heavy: HeavyRows | None) -> NewtonState:
        proximal, moved, rows = self._proximal, point - self._proximal.anchor, self.rows
        values, slope, _ = row_derivatives(self.loss, prediction, rows.y, rows.n_outputs, False)
        if heavy:
            values[heavy.rows] = heavy.changes(prediction, values, slope)
        value, slope = float(rows.weight @ values[:, 0]), slope * rows.weight[:, None]
        value += self.penalty.value(point) + float(
            moved @ (proximal.linear + 0.5 * proximal.stiffness * moved)
        )
        if proximal.damping:
            change = prediction - self._anchored
            resistance = proximal.damping * self.rows.weight[:, None] * change
            value, slope = value + 0.5 * float(np.vdot(resistance, change)), slope + resistance
        return NewtonState(point, prediction, slope, value)

    def _gradient(self, state: NewtonState) -> Array:
        proximal = self._proximal
        pushed = proximal.linear + proximal.stiffness * (state.point - proximal.anchor)
        return self.rows.design.gradient(state.slope) + self.penalty.gradient(state.point) + pushed

    def _hessian(self, prediction: Array) -> Hessian:
        value, slope, curvature = self.rows.derivatives(self.loss, prediction)
        extra = self._floor * borrowed_curvature(value, slope, curvature) + self._proximal.damping
        weight = self.rows.weight[:, None]
        diagonal, coupling = self.loss._hessian_terms(prediction, curvature, weight)
        shift = self.penalty.ridge_diagonal + self._proximal.stiffness
        return row_hessian(
            self.rows.design, diagonal + weight * extra, coupling, shift, self._checks_rank
        )

    def _target(self, state: NewtonState, gradient: Array) -> tuple[Array, float]:
        """The quadratic model's minimum, and about how much lower it is."""
        assert self.hessian is not None
        target = newton_target(self.hessian, gradient, state.point, self.penalty)
        if self.loss.link == "softmax" and self.penalty.is_smooth and self._has_outliers:
            target = balanced(target, self.rows.n_outputs)  # an outlier may hide that direction
        rise = gradient @ (target - state.point) + self.penalty.nonsmooth_change(
            state.point, target
        )
        # A rise is the mark of a solve that rounding has spoilt, and not of a minimum.
        return target, 0.5 * abs(float(rise))

    def _line_search(
        self, state: NewtonState, target: Array, gain: float
    ) -> tuple[NewtonState | None, float]:
        direction = target - state.point
        change = self.rows.design.predict(direction)

        def at(step: float) -> NewtonState:
            point = target if step == 1 else state.point + step * direction
            return self._state(point, state.prediction + step * change, self._heavy)

        step, trial = 1.0, at(1.0)
        if self.penalty.is_smooth and state.value - trial.value > 1.2 * gain:
            while step < 8 and (further := at(2 * step)).value < trial.value:
                step, trial = 2 * step, further
        while not state.value - trial.value >= 0.4 * step * gain:
            if step < (1e-40 if self._has_outliers else 1e-15):
                return None, 0.0
            step *= 0.5 if trial.value < state.value + step * gain else 0.25
            trial = at(step)
        return (trial, step) if trial.value < state.value else (None, 1.0)
