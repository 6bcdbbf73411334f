"""Weighted rows in the driver's memory."""

from __future__ import annotations

import copy
import operator
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.objective.loss import Loss
from lss_dask.objective.penalty import Penalty
from lss_dask.sampling.measure import row_derivatives
from lss_dask.sampling.sample import Sample
from lss_dask.solvers.problem import Problem


class Rows:
    """Rows whose weighted loss, over `total_weight`, estimates the whole data's mean loss."""

    def __init__(
        self, block: Block, coordinates: Coordinates, total_weight: float, overwrite: bool = False
    ) -> None:
        self.design = Design(block.X, coordinates, overwrite)
        self.n_outputs = coordinates.n_outputs
        self.y = block.target.astype(float)
        self.weight = row_weights(block) / total_weight
        self.offset = 0.0 if block.offset is None else block.offset[:, None]
        self._known: tuple[Any, ...] = (None,)
        self._predicted: tuple[Any, Any, Array] = None, None, self.y

    def __len__(self) -> int:
        return len(self.y)

    def weighted(self, weight: Array) -> Rows:
        """The same rows with other weights."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def take(self, chosen: Array) -> Rows:
        """Some of the rows, with the weights that they have."""
        part = self.weighted(self.weight[chosen])
        part.design = Design(self.design.X[chosen], self.design.coordinates, overwrite=True)
        part.y = self.y[chosen]
        part.offset = self.offset[chosen] if isinstance(self.offset, np.ndarray) else 0.0
        return part

    def on(self, columns: Array) -> Rows:
        """The same rows with only some of the columns."""
        part = copy.copy(self)
        part.design = self.design.on(columns)
        return part

    def predict(self, point: Array) -> Array:
        """Shape (n, K), with the offsets."""
        known, design, prediction = self._predicted
        if point is known and design is self.design:
            return prediction.copy()
        return self.design.predict(point) + self.offset

    def remember(self, point: Array, prediction: Array) -> None:
        """Keep a prediction that was cheaper to find from a few of the columns."""
        self._predicted = point, self.design, prediction

    def gradient(self, loss: Loss, point: Array) -> Array:
        """The weighted loss's gradient. The last is cached, since the next alpha starts there."""
        key = point, loss, self.weight, self.design
        if not all(map(operator.is_, key, self._known)):
            slope = self.loss_and_slope(loss, self.predict(point))[1]
            with np.errstate(all="ignore"):
                self._known = *key, self.design.gradient(slope)
        return self._known[-1]

    def derivatives(self, loss: Loss, prediction: Array) -> tuple[Array, Array, Array]:
        """Unweighted values (n, L), and slopes and curvatures (n, L K), of L models."""
        value, slope, curvature = row_derivatives(loss, prediction, self.y, self.n_outputs, True)
        assert curvature is not None
        return value, slope, curvature

    def loss_and_slope(self, loss: Loss, prediction: Array) -> tuple[float, Array]:
        """The weighted loss, and weighted slopes for `Design.gradient`."""
        with np.errstate(all="ignore"):
            value, slope, _ = row_derivatives(loss, prediction, self.y, self.n_outputs, False)
            return float(self.weight @ value[:, 0]), slope * self.weight[:, None]

    def mean_loss(self, loss: Loss, point: Array) -> float:
        return self.loss_and_slope(loss, self.predict(point))[0]

    @np.errstate(all="ignore")
    def objective(self, loss: Loss, penalty: Penalty, point: Array) -> float:
        """F as these rows estimate it; infinite if it overflows."""
        value = self.mean_loss(loss, point) + penalty.value(point)
        return value if np.isfinite(value) else np.inf


def sample_rows(problem: Problem, sample: Sample, weight: float, encode: bool = False) -> Rows:
    """A sample of rows whose total weight is `weight`. With `encode`, its labels are still raw."""
    block = sample.rows()
    # Stacking made a copy, which is ours to centre in place.
    stacked = all(block.X is not piece.X for piece in sample.pieces)
    return Rows(problem.encode(block) if encode else block, problem.coordinates, weight, stacked)
