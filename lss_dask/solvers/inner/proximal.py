"""The step of a proximal Newton method: a quadratic model plus the non-smooth penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.hessians.base import Hessian
from lss_dask.solvers.hessians.dense import DenseHessian
from lss_dask.solvers.inner.coordinate_descent import descend

_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-9  # shares of the Hessian's diagonal
_ACTIVE_SET_ROUNDS, _DROPPING_ROUNDS = 40, 6


def newton_target(hessian: Hessian, gradient: Array, point: Array, penalty: Penalty) -> Array:
    """argmin_z gradient.(z - point) + (z - point).H (z - point) / 2 + nonsmooth(z).

    A dense Hessian without groups goes to `coordinate_descent`. Otherwise a proximal gradient step
    chooses which coefficients are zero or at a bound, and Newton steps solve for the others. Each
    step lowers the model, so stopping early still gives a direction of descent.
    """
    if penalty.is_smooth:
        return point - hessian.solve(gradient)
    if type(hessian) is DenseHessian and not penalty.has_groups:
        target, matrix = point.copy(), np.ascontiguousarray(hessian.matrix)
        descend(matrix, target, gradient.copy(), penalty.coordinate_terms)
        return target
    rounds, face_steps = (50, 200) if isinstance(hessian, DenseHessian) else (4, 3)
    search, gained = _QuadraticSearch(hessian, penalty, point, gradient), 0.0
    for _ in range(rounds):
        gain = search.proximal_step()
        for _ in range(face_steps):
            face_gain, settled = search.face_step()
            gain += face_gain
            # A gain that is only rounding would walk off along a direction that is flat.
            is_small = face_gain <= max(1e-3 * gain, 1e-9 * gained)
            if settled and (is_small or not penalty.has_groups):
                break
        gained += gain
        if gain <= 1e-6 * gained:
            break
    return search.point


def active_set_target(
    hessian: Hessian,
    gradient: Array,
    point: Array,
    penalty: Penalty,
    enough: Callable[[float], float],
) -> tuple[Array, float, float]:
    """`newton_target` for very many coefficients, with its gain and an estimate of the gain left.

    Each round frees coordinates by proximal gradient steps, and then takes a damped Newton step
    that drops every coordinate which crosses zero or a bound. The damping keeps dependent columns
    from sending that step far away, and fades as rounds succeed. It stops once an undamped round
    gains less than `enough(gain so far)`.
    """
    search = _QuadraticSearch(hessian, penalty, point, gradient)
    gained, damping = 0.0, _FIRST_DAMPING
    for _ in range(_ACTIVE_SET_ROUNDS):
        gain = sum(search.proximal_step() for _ in range(2))
        newton_gain = search.active_set_step(damping)
        gain += max(newton_gain, 0.0)
        gained += gain
        is_small = gain + max(-newton_gain, 0.0) <= enough(gained)
        if is_small and damping <= _LEAST_DAMPING:
            return search.point, gained, gain
        damping *= 1e-4 if is_small else 0.03 if newton_gain > 0 else 100.0
        damping = float(np.clip(damping, _LEAST_DAMPING, 1.0))
    return search.point, gained, max(_ACTIVE_SET_ROUNDS * gain, 2 * enough(gained))


class _QuadraticSearch:
    """A point, and the quadratic's gradient there."""

    def __init__(self, hessian: Hessian, penalty: Penalty, point: Array, gradient: Array) -> None:
        self.hessian, self.penalty = hessian, penalty
        self.point, self.gradient = point, gradient
        self.metric = penalty.shared_metric(hessian.diagonal)

    def proximal_step(self) -> float:
        for halvings in range(40):
            step = 0.5**halvings / self.metric
            trial = self.penalty.prox(self.point - step * self.gradient, step)
            gain, pushed = self._gain(trial)
            move = trial - self.point
            if move @ pushed <= 1.5 * (move @ (move / step)):
                return self._move(trial, gain, pushed)
        return 0.0

    def face_step(self) -> tuple[float, bool]:
        """The gain, and whether the point stayed on its face."""
        face = self.penalty.face(self.point)
        direction = -self.hessian.solve(self.gradient + face.gradient, face)
        reach = self.penalty.reach(self.point, direction)
        first = min(float(reach.min()), 1.0)
        # Longer steps drop many coefficients at once; the step to the first edge is safe.
        longer = [step for step in (1.0, 0.5, 0.2, 0.05, 0.01) if step > first]
        shorter = [first * 0.25**k for k in range(1, 8)] if self.penalty.has_groups else []
        for step in [*longer, first, *shorter]:
            trial = self.penalty.advance(self.point, direction, step, reach)
            gain, pushed = self._gain(trial)
            move = trial - self.point
            if shorter and move @ (pushed + face.dot(move)) <= 0 and step < reach.min():
                break  # a gain along a flat direction is rounding, and would go on for ever
            if gain > 0 or (step == first < 1 and not shorter):
                return self._move(trial, gain, pushed), step < reach.min()
        return 0.0, True

    def active_set_step(self, damping: float) -> float:
        """The gain of a damped step on the face. If it is not above 0, the step is not taken."""
        penalty, stiffness = self.penalty, damping * self.hessian.diagonal
        trial, pushed = self.point, np.zeros(len(self.point))
        for _ in range(_DROPPING_ROUNDS):
            face = penalty.face(trial)
            right = self.gradient + pushed + face.gradient + stiffness * (trial - self.point)
            diagonal = stiffness if face.diagonal is None else stiffness + face.diagonal
            direction = -self.hessian.solve(right, replace(face, diagonal=diagonal))
            reach = penalty.reach(trial, direction)
            trial = penalty.advance(trial, direction, 1.0, reach)
            gain, pushed = self._gain(trial)
            if reach.min() >= 1:
                break
        return self._move(trial, gain, pushed) if gain > 0 else gain

    def _gain(self, trial: Array) -> tuple[float, Array]:
        move = trial - self.point
        pushed = self.hessian.dot(move)
        rise = move @ (self.gradient + 0.5 * pushed) + self.penalty.nonsmooth_change(
            self.point, trial
        )
        return -float(rise), pushed

    def _move(self, trial: Array, gain: float, pushed: Array) -> float:
        self.point, self.gradient = trial, self.gradient + pushed
        return max(gain, 0.0)
