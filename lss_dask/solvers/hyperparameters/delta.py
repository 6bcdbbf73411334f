"""Huber's automatic delta on pair tables. On other routes a fit to the sample sets it."""

from __future__ import annotations

import numpy as np

from lss_dask.sampling.remainder import width_of
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.models.pair_tables import PairTablesModel
from lss_dask.solvers.pilot import huber_for, residual_scale

_SAME_DELTA, _MOST_CHANGES = 1.25, 6


class Delta(Callback):
    """A sample cannot fit an effect for each id, so its residuals are taken from the real fit.

    A path keeps the first delta, since its losses must compare.
    """

    def __init__(self) -> None:
        self._changes = 0

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        iterate, rows = iterates[len(iterates) // 2], model.rows
        may_change = self._changes < _MOST_CHANGES and iterate.is_improved and not model.folds
        if not isinstance(model, PairTablesModel) or (self._changes and not may_change):
            return
        assert rows is not None
        # A row that has a level to itself is fitted exactly, and says nothing of the noise.
        sizes = np.abs(rows.predict(iterate.candidate)[:, 0] - rows.y)
        is_noisy = sizes > 1e-6 * np.quantile(sizes, 0.9)
        rows = rows.weighted(rows.weight * is_noisy) if is_noisy.any() else rows
        loss = huber_for(model.problem, residual_scale(rows, iterate.candidate))
        is_same = 1 / _SAME_DELTA < width_of(loss) / width_of(model.loss) < _SAME_DELTA
        if not self._changes or (not is_same and model.passes_left > 2):
            self._changes += 1
            model.set_loss(loss, iterates)
