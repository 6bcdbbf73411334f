"""A compiled minimiser of a quadratic with a lasso and bounds, which act on single coordinates.

Coordinate descent chooses which coordinates are at zero or at a bound. Newton steps on the face of
the others then solve for those, and are not slowed by correlated columns. Each step lowers the
objective. `terms`, of shape (3, size), holds each coordinate's factor of |x| and its two bounds.
"""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled

_ROUNDS, _FACE_STEPS = 50, 200
_LONGER_STEPS = np.array([1.0, 0.5, 0.2, 0.05, 0.01, 0.0])


@compiled
def descend(matrix: Array, point: Array, gradient: Array, terms: Array) -> tuple[float, bool]:
    """Move `point` to the minimum, and the quadratic's `gradient` with it.

    The Hessian is the upper left corner of `matrix`. Returns the gain, and whether it has ended.
    """
    gained, is_settled = 0.0, False
    for _ in range(_ROUNDS):
        gain, has_left_face = _sweeps(matrix, point, gradient, terms)
        if is_settled and not has_left_face:
            return gained + gain, True
        for _ in range(_FACE_STEPS):
            face_gain, is_settled = _face_step(matrix, point, gradient, terms)
            gain += face_gain
            if is_settled:
                break
        gained += gain
        if (
            gain <= 1e-12 * gained
        ):  # a gain that is only rounding would go on along a flat direction
            return gained, True
    return gained, False


@compiled
def _sweeps(matrix: Array, point: Array, gradient: Array, terms: Array) -> tuple[float, bool]:
    """Sweeps until the face has been the same for a while. The gain, and whether it changed."""
    gain, calm, has_left_face, count = 0.0, 0, False, 20 + len(point) // 8
    for _ in range(count):
        calm += 1
        for j in range(len(point)):
            curvature, old = matrix[j, j] if matrix[j, j] > 0 else 1.0, point[j]
            strength, lower, upper = terms[0, j], terms[1, j], terms[2, j]
            free = old * curvature - gradient[j]
            new = (max(free - strength, 0.0) + min(free + strength, 0.0)) / curvature
            new = min(max(new, lower), upper)
            if new != old:
                step, row = new - old, matrix[j]
                gain -= step * (gradient[j] + 0.5 * row[j] * step) + strength * (
                    abs(new) - abs(old)
                )
                if (strength and new * old <= 0) or new in (lower, upper) or old in (lower, upper):
                    calm, has_left_face = 0, True
                point[j] = new
                for k in range(len(point)):
                    gradient[k] += step * row[k]
        if calm > (2 if has_left_face else 0):
            break
    return max(gain, 0.0), has_left_face


@compiled
def _face_step(matrix: Array, point: Array, gradient: Array, terms: Array) -> tuple[float, bool]:
    """A Newton step in the free coordinates. The gain, and whether they have all stayed free."""
    size, free, count = len(point), np.empty(len(point), np.uintp), 0
    direction = np.empty(size)
    for j in range(size):
        if terms[1, j] < point[j] < terms[2, j] and (point[j] != 0 or terms[0, j] == 0):
            free[count], direction[count] = j, -gradient[j] - terms[0, j] * np.sign(point[j])
            count += 1
    _solve(matrix, free[:count], direction)
    stops, reach, nearest = np.empty(count), np.empty(count), np.inf
    for i in range(count):
        j = free[i]
        stop = terms[2, j] if direction[i] > 0 else terms[1, j]
        is_crossing = terms[0, j] > 0 and point[j] * direction[i] < 0 and point[j] * stop <= 0
        stops[i] = 0.0 if is_crossing else stop
        reach[i] = (stops[i] - point[j]) / direction[i] if direction[i] else np.inf
        nearest = min(nearest, reach[i])
    # Longer steps drop many coordinates at once; the step to the first edge is safe.
    trial, pushed, first = np.empty(count), np.empty(size), min(nearest, 1.0)
    for longer in _LONGER_STEPS:
        step, gain = max(longer, first), 0.0
        for k in range(size):
            pushed[k] = 0.0
        for i in range(count):
            old, row = point[free[i]], matrix[free[i]]
            trial[i] = stops[i] if reach[i] <= step else old + step * direction[i]
            move = trial[i] - old
            for k in range(size):
                pushed[k] += move * row[k]
        for i in range(count):
            j = free[i]
            gain -= (trial[i] - point[j]) * (gradient[j] + 0.5 * pushed[j])
            gain -= terms[0, j] * (abs(trial[i]) - abs(point[j]))
        if gain > 0 or step == first < 1:
            for i in range(count):
                point[free[i]] = trial[i]
            for k in range(size):
                gradient[k] += pushed[k]
            return max(gain, 0.0), step < nearest
        if step == first:
            break
    return 0.0, True


@compiled
def _solve(matrix: Array, free: Array, right: Array) -> None:
    """Solve in place with the `free` rows and columns, by the method of `linalg.cholesky`."""
    count, jitter = len(free), 1e-13
    scale = np.empty(count)
    factor: Array = np.empty((count, count))  # only its lower triangle is read
    for i in range(count):
        diagonal = matrix[free[i], free[i]]
        scale[i] = 1.0 / np.sqrt(diagonal) if diagonal > 0 else 1.0
        for k in range(i):
            factor[i, k] = matrix[free[i], free[k]] * scale[i] * scale[k]
    while count and jitter < 1e6:
        for i in range(count):
            factor[i, i] = 1.0 + jitter
        try:
            factor = np.linalg.cholesky(factor)
            break
        except Exception:
            jitter *= 100
    for i in range(count):
        total, row = right[i] * scale[i], factor[i]
        for k in range(i):
            total -= row[k] * right[k]
        right[i] = total / row[i]
    for i in range(count - 1, -1, -1):
        solved, row = right[i] / factor[i, i], factor[i]
        for k in range(i):
            right[k] -= solved * row[k]
        right[i] = solved * scale[i]
