"""Ridge, lasso, group lasso and bounds on the coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features


@dataclass(frozen=True, eq=False)
class Face:
    """The coordinates along which the penalty is smooth at a point, and its derivatives there.

    The Hessian is diag(diagonal) - lowrank lowrank^T; only groups have one.
    """

    free: Array
    gradient: Array
    diagonal: Array | None = None
    lowrank: Features | None = None

    def dot(self, vector: Array) -> Array | float:
        if self.diagonal is None:
            return 0.0
        if self.lowrank is None:
            return self.diagonal * vector
        return self.diagonal * vector - self.lowrank @ (self.lowrank.T @ vector)


@dataclass(frozen=True, eq=False)
class Penalty:
    """ridge / 2 sum_j v_j x_j^2 + lasso sum_g |v_g| |x_g|, for lower <= x <= upper.

    Points are flat: the C-order ravel of (n_features + 1, n_outputs), whose last row, the
    intercept, is free. `groups` numbers each column's group from 0, and a group spans all
    outputs; without it every coefficient stands alone. Bounds have shape (n_features,), as have
    the `weights` v, which are 1 if not given. A column of weight 0 is in no group.
    The ridge is smooth and goes with the loss. The rest is non-smooth and goes through `prox`.

    Estimated variances may add x.coupling x / 2 + tilt.x. Only pair tables take a `coupling`, which
    is sparse and has no diagonal.
    """

    n_features: int
    n_outputs: int = 1
    ridge: float = 0.0
    lasso: float = 0.0
    groups: Array | None = None
    bounds: tuple[Array, Array] | None = None
    weights: Array | None = None
    coupling: Features | None = None
    tilt: Array | None = None

    @property
    def is_smooth(self) -> bool:
        return self.lasso == 0 and self.bounds is None

    @property
    def is_zero(self) -> bool:
        return self.bounds is None and not self.is_penalised.any()

    @cached_property
    def column_weights(self) -> Array:
        return np.ones(self.n_features) if self.weights is None else self.weights

    @cached_property
    def is_penalised(self) -> Array:
        """For each column, whether the ridge or the lasso acts on it."""
        return (self.column_weights > 0) & bool(self.ridge or self.lasso)

    @property
    def spares_some(self) -> bool:
        """Whether there are coefficients, beside the intercept, that cost nothing."""
        return not ((self.ridge or self.lasso) and self.is_penalised.all())

    @property
    def least_ridge(self) -> float:
        """The penalty is at least this times |x|^2 / 2."""
        return self.ridge * (1.0 if self.weights is None else float(self.weights.min()))

    @property
    def has_groups(self) -> bool:
        return self.groups is not None and self.lasso > 0

    @cached_property
    def ridge_diagonal(self) -> Array:
        """The ridge's Hessian."""
        return self._spread(self.ridge * self.column_weights, 0.0)

    def on(self, columns: Array) -> Penalty:
        """The same penalty on some of the columns, which must hold whole groups."""
        groups, bounds, weights = self.groups, self.bounds, self.weights
        return replace(
            self,
            n_features=len(columns),
            groups=None if groups is None else np.unique(groups[columns], return_inverse=True)[1],
            bounds=None if bounds is None else (bounds[0][columns], bounds[1][columns]),
            weights=None if weights is None else weights[columns],
        )

    def value(self, point: Array) -> float:
        slopes = point[: -self.n_outputs]
        gradient = self.ridge_diagonal[: -self.n_outputs] * slopes
        coupled = 0.0 if self.coupling is None else float(point @ (self.coupling @ point))
        smooth = 0.5 * (float(gradient @ slopes) + coupled) + self.tilted(point)
        return smooth + self.nonsmooth_value(point)

    def tilted(self, point: Array) -> float:
        return 0.0 if self.tilt is None else float(self.tilt @ point)

    def gradient(self, point: Array) -> Array:
        """That of the smooth part."""
        found = self.ridge_diagonal * point
        if self.coupling is not None:
            found += self.coupling @ point
        return found if self.tilt is None else found + self.tilt

    def nonsmooth_value(self, point: Array) -> float:
        return float(self._strengths @ self._norms(point)) if self.lasso else 0.0

    def nonsmooth_change(self, start: Array, end: Array) -> float:
        """nonsmooth_value(end) - nonsmooth_value(start), with less cancellation."""
        if not self.lasso:
            return 0.0
        return float(self._strengths @ (self._norms(end) - self._norms(start)))

    def project(self, point: Array) -> Array:
        """The nearest point within the bounds."""
        return point if self.bounds is None else np.clip(point, *self._box)

    @cached_property
    def coordinate_terms(self) -> Array:
        """Three rows: each coordinate's factor of |x|, and its bounds. Groups are left out."""
        terms = np.empty((3, (self.n_features + 1) * self.n_outputs))
        terms[0] = self._spread(self.lasso * self.column_weights, 0.0)
        terms[1], terms[2] = self._box if self.bounds else (-np.inf, np.inf)
        return terms

    def shared_metric(self, diagonal: Array) -> Array:
        """The least diagonal above the given one that is level within each group."""
        if not self.has_groups:
            return diagonal
        largest = np.zeros(len(self._strengths))
        np.maximum.at(largest, self._ids, diagonal)
        return largest[self._ids]

    def prox(self, point: Array, step: Array | float) -> Array:
        """argmin_z nonsmooth(z) + sum_j (z_j - point_j)^2 / (2 step_j); steps are level in a group.

        With groups, the bounds must be 0 or infinite.
        """
        if self.has_groups:
            point = self.project(point)
            norms = np.maximum(self._norms(point)[self._ids], np.finfo(float).tiny)
            return point * (np.maximum(norms - step * self._strengths[self._ids], 0.0) / norms)
        if self.lasso:
            point = np.sign(point) * np.maximum(np.abs(point) - step * self._strengths, 0.0)
        return self.project(point)

    def zeroing_multiple(self, gradient: Array) -> float:
        """The least multiple of the penalty that zeroes all slopes, from the gradient at 0."""
        penalised = self._strengths > 0
        return float(np.max(self._norms(gradient)[penalised] / self._strengths[penalised]))

    def face(self, point: Array) -> Face:
        free = np.ones(len(point), bool)
        if self.bounds is not None:
            free = (point > self._box[0]) & (point < self._box[1])
        if not self.lasso:
            return Face(free, np.zeros(len(point)))
        norms, strengths = self._norms(point)[self._ids], self._strengths[self._ids]
        free &= (norms > 0) | (strengths == 0)
        norms = np.where(norms > 0, norms, np.inf)
        unit = point / norms
        if not self.has_groups:
            return Face(free, strengths * unit)
        diagonal = strengths / norms
        lowrank = scipy.sparse.csr_array(
            (np.sqrt(diagonal) * unit, self._ids, np.arange(len(point) + 1))
        )
        return Face(free, strengths * unit, diagonal, lowrank)

    def reach(self, point: Array, direction: Array) -> Array:
        """For each coordinate, the step at which it meets zero or a bound, and leaves the face."""
        reach = np.full(len(point), np.inf)
        if self.lasso:
            outward = np.bincount(self._ids, point * direction)
            closing = (outward < 0) & (self._strengths > 0)
            steps = np.full(len(outward), np.inf)
            steps[closing] = self._norms(point)[closing] ** 2 / -outward[closing]
            reach = steps[self._ids]
        if self.bounds is not None:
            moving = direction != 0
            wall = np.where(direction > 0, self._box[1], self._box[0])
            reach[moving] = np.minimum(reach[moving], (wall - point)[moving] / direction[moving])
        return reach

    def advance(self, point: Array, direction: Array, step: float, reach: Array) -> Array:
        """point + step direction, with each coordinate stopped exactly where it leaves the face."""
        moved = point + np.minimum(step, reach) * direction
        stopped = reach <= step
        if self.bounds is None:
            moved[stopped] = 0.0
            return moved
        wall = np.where(direction > 0, self._box[1], self._box[0])
        at_wall = np.abs(moved - wall) <= np.abs(moved) if self.lasso else stopped
        moved[stopped] = np.where(at_wall, wall, 0.0)[stopped]
        return self.project(moved)

    def _spread(self, per_column: Array, intercept: float) -> Array:
        flat = np.concatenate([per_column, [intercept]])
        return flat if self.n_outputs == 1 else flat.repeat(self.n_outputs)

    def _norms(self, point: Array) -> Array:
        if not self.has_groups:
            return np.abs(point)
        return np.sqrt(np.bincount(self._ids, point * point))

    @cached_property
    def _ids(self) -> Array:
        if self.groups is None or not self.lasso:
            return np.arange((self.n_features + 1) * self.n_outputs)
        return self._spread(self._groups, self._groups.max() + 1)

    @cached_property
    def _groups(self) -> Array:
        assert self.groups is not None
        apart = np.where(self.column_weights > 0, self.groups, -1 - np.arange(self.n_features))
        return np.unique(apart, return_inverse=True)[1]

    @cached_property
    def _strengths(self) -> Array:
        if self.groups is None:
            return self._spread(self.lasso * self.column_weights, 0.0)
        squares = np.bincount(self._groups, self.column_weights**2)
        return np.append(self.lasso * np.sqrt(squares), 0.0)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        assert self.bounds is not None
        return self._spread(self.bounds[0], -np.inf), self._spread(self.bounds[1], np.inf)
