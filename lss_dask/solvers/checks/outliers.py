"""The check on outliers in X.

One huge value rules its column's curvature, so every step looks small and the fit looks converged.
Yet under most losses that curvature fades a little further on, and the other rows can then gain.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.checks.directions import saturated
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import ExpansionModel
from lss_dask.solvers.pilot import null_point

_STEADY_MARGIN = 0.3
_RUINED, _OVERFLOWING = 10.0, 1e6
_FADING = 0.6  # of a diagonal entry of the Hessian, from one pass to the next
_RULING = 1e6  # times the ordinary rows' mean square
_FURTHER = 30.0  # times a margin that has converged, where no float32 has any curvature left


class OutlierCheck(Callback):
    """Where the driver holds the outliers themselves, `Newton` follows their curvature."""

    def __init__(self) -> None:
        self._diagonals: dict[Iterate, Array] = {}
        self._before_probe: dict[Iterate, tuple[Iterate, Array] | None] = {}
        self._evaluated: set[Iterate] = set()

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        if model.loss.traits.quadratic:
            return
        if model.problem.coordinates.outlier_limits is None:
            for iterate in iterates if model.loss.link == "log" else ():
                if self._starts_again(model, iterate, _OVERFLOWING):
                    iterate.doubt()
            return
        limits = np.append(model.problem.coordinates.outlier_limits, np.inf)
        is_outlying = np.repeat(np.isfinite(limits), model.problem.n_outputs)
        for iterate in iterates:
            if isinstance(model, ExpansionModel):
                is_doubtful = _may_hide_gap(model, iterate)
            else:
                is_doubtful = (
                    self._starts_again(model, iterate, _RUINED)
                    or self._probes(model, iterate, is_outlying)
                    or self._is_fading(iterate, is_outlying)
                )
            if is_doubtful:
                iterate.doubt()

    def _starts_again(self, model: LocalModel, iterate: Iterate, times: float) -> bool:
        """Go back to no slopes, once, if the first point is so many `times` worse.

        It then ruins a row that was not sampled: an outlier, or a rare level's under a log link.
        """
        last, rows, problem = iterate.last, model.rows, model.problem_of(iterate)
        if last is None or last.gradient is None or rows is None or iterate in self._evaluated:
            return False
        self._evaluated.add(iterate)
        null = null_point(problem, rows)
        if last.objective <= times * rows.objective(problem.loss, problem.penalty, null):
            return False
        if iterate.separation is not None:
            null = saturated(problem, rows, null, iterate.separation)
        iterate.restart(null)
        return True

    def _is_fading(self, iterate: Iterate, is_outlying: Array) -> bool:
        if iterate.best is None or iterate.best.diagonal is None or not iterate.is_improved:
            return False
        before, now = self._diagonals.get(iterate, 0.0), iterate.best.diagonal[is_outlying]
        self._diagonals[iterate] = now
        return bool((now < _FADING * before).any())

    def _probes(self, model: LocalModel, iterate: Iterate, is_outlying: Array) -> bool:
        """Before stopping, try once where the outliers that rule a column have no curvature left.

        The gradient there is that of the other rows. The fit goes on if they want the same sign as
        the outliers, and else returns to where it was.
        """
        best = iterate.best
        if saved := self._before_probe.get(iterate):
            self._before_probe[iterate], (before, is_ruled) = None, saved
            is_useful = best is not None and iterate.is_improved and best.gradient is not None
            if not (best and is_useful and (best.gradient * before.point)[is_ruled].min() < 0):
                vars(iterate).update(vars(before))
            return False
        if best is None or best.diagonal is None or iterate in self._before_probe:
            return False
        is_ruled = is_outlying & (best.diagonal > _RULING * model.problem.second_moments)
        if not (is_ruled.any() and model.loss.traits.classify | model.loss.traits.may_separate):
            return False
        if not model.has_converged(iterate):
            return False
        self._before_probe[iterate] = replace(iterate), is_ruled
        iterate.candidate = iterate.penalty.project(best.point * np.where(is_ruled, _FURTHER, 1.0))
        return True


@np.errstate(all="ignore")
def _may_hide_gap(model: ExpansionModel, iterate: Iterate) -> bool:
    """An outlier cannot, if no step that gains as little as the gap moves its prediction much."""
    outliers, estimate, problem = model.surrogate.outliers, model.estimates[iterate], model.problem
    if not len(outliers):
        return False
    if problem.loss.link not in ("log", "logit") or not np.isfinite(estimate.gap):
        return True
    gap = model.tolerance * estimate.objective
    gap = max(gap, estimate.gap) if model.has_converged(iterate) else gap
    factor = Cholesky(estimate.hessian + np.diag(iterate.penalty.ridge_diagonal))
    rows = model.surrogate.rows.design.dense_rows(outliers).T
    return not np.sqrt(2 * gap * np.sum(rows * factor.solve(rows), axis=0)).max() < _STEADY_MARGIN
