"""The width over which a kink is smoothed, which narrows as the fit nears its minimum."""

from __future__ import annotations

import numpy as np

from lss_dask.solvers.iterate import Iterate
from lss_dask.solvers.minimize import Callback
from lss_dask.solvers.models.base import LocalModel


class Smoothing(Callback):
    """Sharpens the kink once the smoothing is what keeps the iterates from their minimum."""

    def update(self, model: LocalModel, iterates: list[Iterate]) -> None:
        iterates = [each for each in iterates if not (each.is_stalled or model.has_converged(each))]
        if not (iterates and all(iterate.is_improved for iterate in iterates)):
            return
        slack = max(iterate.best.slack for iterate in iterates if iterate.best)
        wanted = min(map(model.allowed, iterates))
        if slack > 0.5 * wanted and max(iterate.predicted for iterate in iterates) <= 3 * slack:
            # The slack falls with between the first and the second power of the width.
            factor = float(np.clip((0.3 * wanted / slack) ** 0.75, 0.1, 0.5))
            model.set_loss(model.loss._smoothed(model.loss._smoothing * factor), iterates)
