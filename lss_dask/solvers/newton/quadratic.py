"""The step of a proximal Newton method: a quadratic model plus the sharp part of the penalty."""

from __future__ import annotations

from lss_dask.block import Array
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.newton.curvature import Curvature, DenseCurvature


def newton_target(curvature: Curvature, gradient: Array, point: Array, penalty: Penalty) -> Array:
    """argmin_z gradient.(z - point) + (z - point).H (z - point) / 2 + sharp(z).

    A proximal gradient step chooses which coefficients are zero or at a bound, and Newton steps
    solve for the others. Unlike coordinate descent, that is not slowed by correlated columns.
    Each step lowers the model, so stopping early still gives a direction of descent.
    """
    if penalty.is_smooth:
        return point - curvature.solve(gradient)
    rounds, face_steps = (50, 200) if isinstance(curvature, DenseCurvature) else (4, 3)
    search, gained = _Search(curvature, penalty, point, gradient), 0.0
    for _ in range(rounds):
        gain = search.proximal_step()
        for _ in range(face_steps):
            face_gain, settled = search.face_step()
            gain += face_gain
            if settled and (not penalty.has_groups or face_gain <= 1e-3 * gain):
                break
        gained += gain
        if gain <= 1e-6 * gained:
            break
    return search.point


class _Search:
    """A point, and the quadratic's gradient there."""

    def __init__(
        self, curvature: Curvature, penalty: Penalty, point: Array, gradient: Array
    ) -> None:
        self.curvature, self.penalty, self.point, self.gradient = (
            curvature,
            penalty,
            point,
            gradient,
        )
        self.metric = penalty.shared_metric(curvature.diagonal)

    def proximal_step(self) -> float:
        for halvings in range(40):
            step = 0.5**halvings / self.metric
            trial = self.penalty.prox(self.point - step * self.gradient, step)
            gain, bent = self._gain(trial)
            move = trial - self.point
            if move @ bent <= 1.5 * (move @ (move / step)):
                return self._move(trial, gain, bent)
        return 0.0

    def face_step(self) -> tuple[float, bool]:
        """The gain, and whether the point stayed on its face."""
        face = self.penalty.face(self.point)
        direction = -self.curvature.solve(self.gradient + face.gradient, face)
        reach = self.penalty.reach(self.point, direction)
        first = min(float(reach.min()), 1.0)
        # Longer steps drop many coefficients at once; the step to the first edge is safe.
        longer = [step for step in (1.0, 0.5, 0.2, 0.05, 0.01) if step > first]
        shorter = [first * 0.25**k for k in range(1, 8)] if self.penalty.has_groups else []
        for step in [*longer, first, *shorter]:
            trial = self.penalty.advance(self.point, direction, step, reach)
            gain, bent = self._gain(trial)
            if gain > 0 or (step == first < 1 and not shorter):
                return self._move(trial, gain, bent), step < reach.min()
        return 0.0, True

    def _gain(self, trial: Array) -> tuple[float, Array]:
        move = trial - self.point
        bent = self.curvature.dot(move)
        rise = move @ (self.gradient + 0.5 * bent) + self.penalty.sharp_change(self.point, trial)
        return -float(rise), bent

    def _move(self, trial: Array, gain: float, bent: Array) -> float:
        self.point, self.gradient = trial, self.gradient + bent
        return max(gain, 0.0)
