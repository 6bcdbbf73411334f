"""The check on outliers in X.

One huge value rules its column's curvature, so every step looks small and the fit looks converged.
Yet under most losses that curvature fades a little further on, and the other rows can then gain.
"""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.checks.directions import saturated
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.linalg.cholesky import Cholesky
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.expansion import SOLVED_TO, ExpansionModel
from lss_dask.solvers.pilot import null_point

_STEADY_MARGIN = 0.3
_FADING = 0.6  # of a diagonal entry of the Hessian, from one pass to the next


class OutlierCheck(Callback):
    """Where the driver holds the outliers themselves, `Newton` follows their curvature."""

    def __init__(self) -> None:
        self._diagonals: dict[Iterate, Array] = {}
        self._evaluated: set[Iterate] = set()

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        if not model.problem.coordinates.has_outliers or model.loss.traits.quadratic:
            return
        for iterate in iterates:
            if isinstance(model, ExpansionModel):
                is_doubtful = _may_hide_gap(model, iterate)
            else:
                is_doubtful = self._starts_again(model, iterate) or self._is_fading(iterate)
            if is_doubtful:
                iterate.doubt()

    def _starts_again(self, model: LocalModel, iterate: Iterate) -> bool:
        """Go back to no slopes, once, if the first point ruins an outlier that was not sampled."""
        last, rows, problem = iterate.last, model.rows, model.problem_of(iterate)
        if last is None or last.gradient is None or rows is None or iterate in self._evaluated:
            return False
        self._evaluated.add(iterate)
        null = null_point(problem, rows)
        if last.objective <= 10 * rows.objective(problem.loss, problem.penalty, null):
            return False
        if iterate.separation is not None:
            null = saturated(problem, rows, null, iterate.separation)
        iterate.candidate = null
        return True

    def _is_fading(self, iterate: Iterate) -> bool:
        if iterate.best is None or iterate.best.diagonal is None or not iterate.is_improved:
            return False
        before, now = self._diagonals.get(iterate, 0.0), iterate.best.diagonal
        self._diagonals[iterate] = now
        return bool((now < _FADING * before).any())


@np.errstate(all="ignore")
def _may_hide_gap(model: ExpansionModel, iterate: Iterate) -> bool:
    """An outlier cannot, if no step that gains as little as the gap moves its prediction much."""
    outliers, estimate, problem = model.surrogate.outliers, model.estimates[iterate], model.problem
    if not len(outliers):
        return False
    if problem.loss.link not in ("log", "logit") or not np.isfinite(estimate.gap):
        return True
    gap = min(problem.options.tol, SOLVED_TO) * estimate.objective
    gap = max(gap, estimate.gap) if model.has_converged(iterate) else gap
    factor = Cholesky(estimate.hessian + np.diag(iterate.penalty.ridge_diagonal))
    rows = model.surrogate.rows.design.dense_rows(outliers).T
    return not np.sqrt(2 * gap * np.sum(rows * factor.solve(rows), axis=0)).max() < _STEADY_MARGIN
