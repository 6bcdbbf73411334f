"""The step of a proximal Newton method: a quadratic model plus the sharp part of the penalty."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.newton.curvature import Curvature, DenseCurvature


def newton_target(curvature: Curvature, gradient: Array, point: Array, penalty: Penalty) -> Array:
    """argmin_z gradient.(z - point) + (z - point).H (z - point) / 2 + sharp(z).

    Coordinate descent, or else a proximal gradient step, chooses which coefficients are zero or at
    a bound. Newton steps solve for the others, and are not slowed by correlated columns.
    Each step lowers the model, so stopping early still gives a direction of descent.
    """
    if penalty.is_smooth:
        return point - curvature.solve(gradient)
    rounds, face_steps = (50, 200) if isinstance(curvature, DenseCurvature) else (4, 3)
    by_coordinates = type(curvature) is DenseCurvature and not penalty.has_groups
    search, gained = _Search(curvature, penalty, point, gradient), 0.0
    settled = False
    for _ in range(rounds):
        gain, has_left_face = search.sweeps() if by_coordinates else (search.proximal_step(), True)
        if settled and not has_left_face:
            break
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

    def sweeps(self) -> tuple[float, bool]:
        """As many as cost about one factorisation. The gain, and whether the face changed."""
        assert isinstance(self.curvature, DenseCurvature)
        self.point, self.gradient = self.point.copy(), self.gradient.copy()
        matrix, count = np.ascontiguousarray(self.curvature.matrix), 20 + len(self.point) // 2
        return _sweeps(matrix, self.point, self.gradient, *self.penalty.coordinate_terms, count)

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
        rise = move @ (self.gradient + 0.5 * bent) + self.penalty.nonsmooth_change(
            self.point, trial
        )
        return -float(rise), bent

    def _move(self, trial: Array, gain: float, bent: Array) -> float:
        self.point, self.gradient = trial, self.gradient + bent
        return max(gain, 0.0)


@compiled
def _sweeps(
    matrix: Array,
    point: Array,
    gradient: Array,
    strengths: Array,
    lower: Array,
    upper: Array,
    count: int,
) -> tuple[float, bool]:
    """Coordinate descent in place, until no coordinate has changed its face for some sweeps."""
    gain, calm, has_left_face = 0.0, 0, False
    for _ in range(count):
        calm += 1
        for j in range(len(point)):
            bend, old = matrix[j, j] if matrix[j, j] > 0 else 1.0, point[j]
            free = old - gradient[j] / bend
            new = max(free - strengths[j] / bend, 0.0) + min(free + strengths[j] / bend, 0.0)
            new = min(max(new, lower[j]), upper[j])
            if new != old:
                step, row = new - old, matrix[j]
                gain -= step * (gradient[j] + 0.5 * row[j] * step)
                gain -= strengths[j] * (abs(new) - abs(old))
                if new * old <= 0 or new in (lower[j], upper[j]) or old in (lower[j], upper[j]):
                    calm, has_left_face = 0, True
                point[j] = new
                for k in range(len(point)):
                    gradient[k] += step * row[k]
        if calm > count // 8:
            break
    return max(gain, 0.0), has_left_face
