"""What the routes share whose every step is checked by a pass: damping, and the gap's estimate."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from lss_dask.block import Array
from lss_dask.objective.loss import Loss
from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.models.base import LocalModel
from lss_dask.solvers.pilot import Pilot

_SOLVED = 0.01  # of the allowed gap, what the driver's minimisation may leave


class MeasuredModel(LocalModel):
    """A pass gives the exact loss and gradient at each candidate, and `_propose` the next one."""

    pilot: Pilot

    @abstractmethod
    def _propose(self, iterate: Iterate, tolerance: float) -> tuple[Array, float]:
        """A candidate, and its predicted decrease from the best point, to within `tolerance`."""

    def _least_gap(self, iterate: Iterate) -> float:
        """A floor under the estimated gap, where predictions alone cannot be trusted."""
        return 0.0

    def step(self, iterates: list[Iterate]) -> None:
        for iterate in iterates:
            if iterate.best is None:  # the first point overflowed on a row that the sample lacked
                iterate.candidate = iterate.penalty.project(iterate.candidate / 8)
            else:
                self._step(iterate, iterate.best.slack)

    def set_loss(self, loss: Loss, iterates: list[Iterate]) -> None:
        super().set_loss(loss, iterates)
        for iterate in iterates:
            if iterate.best is not None:
                iterate.candidate = self._propose(iterate, _SOLVED * self.allowed(iterate))[0]
                iterate.predicted = iterate.best.slack

    def _step(self, iterate: Iterate, slack: float) -> None:
        allowed, before = self.allowed(iterate), iterate.predicted
        iterate.candidate, iterate.predicted = self._propose(iterate, _SOLVED * allowed)
        if not iterate.is_improved:
            return
        if iterate.damping and iterate.predicted <= allowed:  # a damped step understates the gap
            iterate.damping = 0.0
            iterate.candidate, iterate.predicted = self._propose(iterate, _SOLVED * allowed)
        # If the predictions shrink slowly, many more steps like this one are to come.
        iterate.shrinkage = iterate.predicted / before if before > 0 else 0.0
        to_come = 1.25 * iterate.predicted / (1 - min(iterate.shrinkage, 0.95))
        if to_come > 1e-3 * allowed:
            to_come = max(to_come, self._least_gap(iterate))
        iterate.gap = np.inf if iterate.damping and to_come <= allowed else to_come + slack
