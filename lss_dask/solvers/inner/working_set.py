"""Newton's method on the few columns that a lasso leaves, where there are many."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.solvers.inner.column_gram import ColumnGram
from lss_dask.solvers.inner.coordinate_descent import descend
from lss_dask.solvers.inner.newton import Minimiser, Minimum, Newton, ProximalTerm
from lss_dask.solvers.inner.rows import Rows

_FEWEST_COLUMNS = 150
_FEWEST_ADDED = 50
_NEAR = 1.1  # a column whose gradient would free it if it were so much larger may soon be needed
_ROUGH = 0.01  # of the gain, while columns are known to be missing
_ROUNDING, _REFINEMENTS = 1e-14, 30  # a Gram matrix's relative error; rounds that may remove it


def minimiser(
    rows: Rows, loss: Loss, penalty: Penalty, moments: Array, last: Minimiser | None = None
) -> Minimiser:
    """`moments` are the coordinates' mean squares. The `last` one on these rows lends its work."""
    if penalty.is_smooth or penalty.n_features < _FEWEST_COLUMNS:
        return Newton(rows, loss, penalty)
    gram = last.gram if isinstance(last, WorkingSet) else None
    if gram is None and keeps_gram(rows, loss, penalty):
        gram = ColumnGram(rows)
    return WorkingSet(rows, loss, penalty, moments, gram)


def keeps_gram(rows: Rows, loss: Loss, penalty: Penalty) -> bool:
    """Whether a working set has one Hessian at all points, which `descend` can use."""
    is_plain = isinstance(rows.design.X, np.ndarray) and not rows.design.coordinates.has_outliers
    is_wide = penalty.lasso > 0 and penalty.n_features >= _FEWEST_COLUMNS
    return loss.traits.quadratic and is_plain and is_wide and not penalty.has_groups


class WorkingSet:
    """Solves on some columns with the rest at 0, and adds those that the gradient would free.

    It ends when there are none, so the result is the whole problem's minimum. A round costs one
    product with all columns, and Newton's steps on about twice as many as are not 0. For least
    squares, a `gram` holds those columns' Hessian from round to round and from alpha to alpha.
    """

    def __init__(
        self, rows: Rows, loss: Loss, penalty: Penalty, moments: Array, gram: ColumnGram | None
    ) -> None:
        self.rows, self.loss, self.penalty, self.gram = rows, loss, penalty, gram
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
        rows, penalty, gram = self.rows, self.penalty, None if proximal else self.gram
        proximal = proximal or ProximalTerm(start)
        anchored = rows.predict(proximal.anchor) if proximal.damping else 0.0
        needed = self._used(proximal.anchor) | ~penalty.is_penalised & (penalty.bounds is None)
        point, is_in, decrease, found, is_rough = start, np.zeros_like(needed), 0.0, None, False
        for rounds in range(penalty.n_features + 100):
            gradient = self._gradient(point, proximal, anchored)
            is_missing = (self._gains(gradient) > 0) & ~is_in
            missing = bool(is_missing.any())
            if found and not (missing or is_rough):
                break
            # Columns at 0 leave in the first rounds alone, so that the set cannot cycle.
            kept = needed | self._used(point) | is_in & (rounds > 20 or not missing)
            is_in = self._widened(kept, gradient)
            if gram:
                found, is_rough = self._by_gram(gram, is_in, point, gradient, tolerance)
                is_rough &= rounds < _REFINEMENTS or missing
                is_in[gram.slots[1:]] = True
            else:
                is_rough = bool((is_missing & ~is_in).any())
                limits = tolerance, max(share, _ROUGH * is_rough), lowest, acceptable
                found = self._by_newton(np.flatnonzero(is_in), point, proximal, *limits)
            point, decrease = found.point, decrease + found.decrease
            if not lowest <= found.value < np.inf:
                return Minimum(point, found.value, decrease, False)
        assert found is not None
        return Minimum(point, found.value, decrease, found.converged and not missing)

    def _by_newton(
        self, columns: Array, start: Array, proximal: ProximalTerm, tolerance: float, *limits: float
    ) -> Minimum:
        outputs, part, point = self.rows.n_outputs, self.rows.on(columns), np.zeros(len(start))
        flat = np.append(columns, self.penalty.n_features)[:, None] * outputs + np.arange(outputs)
        newton, flat = Newton(part, self.loss, self.penalty.on(columns)), flat.ravel()
        found = newton.minimise(start[flat], tolerance, _restricted(proximal, flat), *limits)
        point[flat] = found.point
        self.rows.remember(point, part.predict(found.point))
        return replace(found, point=point)

    def _by_gram(
        self, gram: ColumnGram, is_in: Array, start: Array, gradient: Array, tolerance: float
    ) -> tuple[Minimum, bool]:
        """The minimum, and whether the rounding of so long a step calls for another."""
        rows, penalty, point = self.rows, self.penalty, np.zeros(len(start))
        gram.include(is_in)
        slots, diagonal = gram.slots, np.einsum("jj->j", gram.matrix)[: len(gram.slots)]
        own, ridge, plain = start[slots], penalty.ridge_diagonal[slots], diagonal.copy()
        diagonal += ridge
        terms = np.ascontiguousarray(penalty.coordinate_terms[:, slots])
        gain, has_ended = descend(gram.matrix, own, gradient[slots] + ridge * own, terms)
        diagonal[:], point[slots] = plain, own
        rows.remember(point, (own @ gram.values)[:, None] + rows.offset)
        is_rough = not has_ended or _ROUNDING * (plain @ (own - start[slots]) ** 2) > tolerance
        value = rows.objective(self.loss, penalty, point)
        return Minimum(point, value, gain, not is_rough or gain <= tolerance), is_rough

    def _gradient(self, point: Array, proximal: ProximalTerm, anchored: Array | float) -> Array:
        """Right where the point and the anchor are 0. It lacks the ridge."""
        rows = self.rows
        if not proximal.damping:
            return rows.gradient(self.loss, point) + proximal.linear
        slope = rows.loss_and_slope(self.loss, prediction := rows.predict(point))[1]
        slope += proximal.damping * rows.weight[:, None] * (prediction - anchored)
        return rows.design.gradient(slope) + proximal.linear

    def _gains(self, gradient: Array) -> Array:
        """For each column, about what a step of its own from 0 would gain."""
        with np.errstate(all="ignore"):
            moved = self.penalty.prox(-self._steps * gradient, self._steps)
            return self._by_column(moved * moved / self._steps)

    def _used(self, point: Array) -> Array:
        return self._by_column(np.abs(point)) > 0

    def _by_column(self, values: Array) -> Array:
        outputs = self.rows.n_outputs
        return values[:-1] if outputs == 1 else values.reshape(-1, outputs)[:-1].sum(axis=1)

    def _widened(self, kept: Array, gradient: Array) -> Array:
        """The mask with the most promising other columns."""
        gains = self._gains(_NEAR * gradient)
        count, wanted = max(int(kept.sum()), _FEWEST_ADDED), ((gains > 0) & ~kept).nonzero()[0]
        if len(wanted) > count:
            wanted = wanted[np.argsort(-gains[wanted], kind="stable")[:count]]
        chosen = kept.copy()
        chosen[wanted] = True
        chosen[0] |= not chosen.any()
        groups = self.penalty.groups
        return chosen if groups is None else np.isin(groups, groups[chosen])


def _restricted(proximal: ProximalTerm, flat: Array) -> ProximalTerm:
    parts = {name: getattr(proximal, name) for name in ("anchor", "linear", "stiffness")}
    return replace(proximal, **{name: v[flat] for name, v in parts.items() if np.ndim(v)})
