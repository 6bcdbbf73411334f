"""Newton's method on the few columns that a lasso leaves, where there are many."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.inner.newton import Minimiser, Minimum, Newton, ProximalTerm
from lss_dask.solvers.inner.rows import Rows

_FEWEST_COLUMNS = 150
_FEWEST_ADDED = 20
_NEAR = 1.1  # a column whose gradient would free it if it were so much larger may soon be needed
_ROUGH = 0.01  # of the gain, while columns are known to be missing


def minimiser(rows: Rows, loss: Loss, penalty: Penalty, moments: Array) -> Minimiser:
    """`moments` are the coordinates' mean squares."""
    if penalty.is_smooth or penalty.n_features < _FEWEST_COLUMNS:
        return Newton(rows, loss, penalty)
    return WorkingSet(rows, loss, penalty, moments)


class WorkingSet:
    """Solves on some columns with the rest at 0, and adds those that the gradient would free.

    It ends when there are none, so the result is the whole problem's minimum. A round costs one
    product with all columns, and Newton's steps on about twice as many as are not 0.
    """

    def __init__(self, rows: Rows, loss: Loss, penalty: Penalty, moments: Array) -> None:
        self.rows, self.loss, self.penalty = rows, loss, penalty
        self._steps = 1 / penalty.shared_metric(np.where(moments > 0, moments, 1.0))

    def minimise(
        self,
        start: Array,
        tolerance: float,
        proximal: ProximalTerm | None = None,
        share: float = 0.0,
        lowest: float = -np.inf,
        acceptable: float = 0.0,
    ) -> Minimum:
        rows, proximal, outputs = self.rows, proximal or ProximalTerm(start), self.rows.n_outputs
        anchored = rows.predict(proximal.anchor) if proximal.damping else 0.0
        needed = self._used(proximal.anchor) | ~self.penalty.is_penalised & (
            self.penalty.bounds is None
        )
        point, columns, decrease, found = start, np.empty(0, np.intp), 0.0, None
        prediction, is_rough = None, False
        for rounds in range(self.penalty.n_features + 100):
            gradient = self._gradient(point, prediction, proximal, anchored)
            is_in = np.zeros(len(needed), bool)
            is_in[columns] = True
            missing = np.count_nonzero(self._gains(gradient)[~is_in])
            if found and not (missing or is_rough):
                break
            # Columns at 0 leave in the first rounds alone, so that the set cannot cycle.
            kept = needed | self._used(point) | is_in & (rounds > 20 or not missing)
            columns, is_rough = self._widened(kept, gradient)
            flat = (np.append(columns, len(kept))[:, None] * outputs + np.arange(outputs)).ravel()
            part = rows.on(columns)
            found = Newton(part, self.loss, self.penalty.on(columns)).minimise(
                point[flat],
                tolerance,
                _restricted(proximal, flat),
                max(share, _ROUGH * is_rough),
                lowest,
                acceptable,
            )
            point, decrease = np.zeros(len(start)), decrease + found.decrease
            point[flat], prediction = found.point, part.predict(found.point)
            if not lowest <= found.value < np.inf:
                return Minimum(point, found.value, decrease, False)
        assert found is not None
        return Minimum(point, found.value, decrease, found.converged and not missing)

    def _gradient(
        self,
        point: Array,
        prediction: Array | None,
        proximal: ProximalTerm,
        anchored: Array | float,
    ) -> Array:
        """Right where the point and the anchor are 0."""
        rows = self.rows
        if not proximal.damping:
            return rows.gradient(self.loss, point, prediction) + proximal.linear
        prediction = rows.predict(point) if prediction is None else prediction
        slope = rows.loss_and_slope(self.loss, prediction)[1]
        slope += proximal.damping * rows.weight[:, None] * (prediction - anchored)
        return rows.design.gradient(slope) + proximal.linear

    def _gains(self, gradient: Array) -> Array:
        """For each column, about what a step of its own from 0 would gain."""
        with np.errstate(all="ignore"):
            moved = self.penalty.prox(-self._steps * gradient, self._steps)
            return (moved * moved / self._steps).reshape(-1, self.rows.n_outputs)[:-1].sum(axis=1)

    def _used(self, point: Array) -> Array:
        return np.count_nonzero(point.reshape(-1, self.rows.n_outputs)[:-1], axis=1) > 0

    def _widened(self, kept: Array, gradient: Array) -> tuple[Array, bool]:
        """With the most promising other columns; and whether one that must move was left out."""
        gains = np.where(kept, 0.0, self._gains(_NEAR * gradient))
        count, wanted = max(int(kept.sum()), _FEWEST_ADDED), np.flatnonzero(gains)
        chosen = kept.copy()
        chosen[wanted[np.argsort(-gains[wanted], kind="stable")[:count]]] = True
        chosen[0] |= not chosen.any()
        if (groups := self.penalty.groups) is not None:
            chosen = np.isin(groups, groups[chosen])
        is_short = len(wanted) > count and bool(self._gains(gradient)[~chosen].any())
        return np.flatnonzero(chosen), is_short


def _restricted(proximal: ProximalTerm, flat: Array) -> ProximalTerm:
    parts = {name: getattr(proximal, name) for name in ("anchor", "linear", "stiffness")}
    return replace(proximal, **{name: v[flat] for name, v in parts.items() if np.ndim(v)})
