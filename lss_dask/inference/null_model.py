"""The null model, which has only an intercept and the offset, fitted from one read.

A likelihood's loss is affine in y, apart from a term without the prediction. So rows of one offset
can be replaced by their mean target. Offsets are interpolated between points of a grid.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.objective.loss import Loss
from lss_dask.tags import tagged

GRID_STEP = 2.0**-10  # interpolation is then off by 1e-7 of a second derivative
_SEARCH_WIDTH, _HALVINGS = 40.0, 44


def on_grid(values: Array, columns: Array, labels: Array | int = 0, n_labels: int = 1) -> KeyedSums:
    """Sums of `columns` by the key node * n_labels + label, with nodes GRID_STEP apart."""
    position = np.clip(values / GRID_STEP, -(2.0**40), 2.0**40)
    below = np.floor(position)
    keys, share = below.astype(np.int64) * n_labels + labels, (position - below)[:, None]
    lower = KeyedSums.of(keys, columns * (1 - share))
    return lower + KeyedSums.of(keys + n_labels, columns * share) if share.any() else lower


@tagged("null-model")
@dataclass(frozen=True, eq=False)
class NullModel:
    """`groups` sums w and w y by offset and class. `rest` is the loss within the groups."""

    loss: Loss
    n_classes: int
    groups: KeyedSums
    rest: float = 0.0

    @staticmethod
    def of(loss: Loss, n_classes: int, y: Array, weight: Array, offset: Array | None) -> NullModel:
        """The null model of some rows. `n_classes` is 1 for a regression."""
        if offset is not None and loss.traits.of_residual:
            y, offset = y - offset, None
        if offset is None or n_classes > 2:  # the same offset for all classes changes nothing
            offset = np.zeros(len(y))
        labels = y.astype(np.int64) if n_classes > 1 else 0
        groups = on_grid(offset, np.column_stack([weight, weight * y]), labels, n_classes)
        null = NullModel(loss, n_classes, groups)
        if n_classes > 2 or not len(y):
            return null
        level = null._guess()
        return replace(null, rest=float(weight @ loss.value(level + offset, y)) - null._at(level))

    def __add__(self, other: NullModel) -> NullModel:
        both = replace(self, groups=self.groups + other.groups, rest=self.rest + other.rest)
        if self.n_classes > 1 or not len(both.groups.keys):
            return both
        level = both._guess()
        return replace(both, rest=both.rest + self._at(level) + other._at(level) - both._at(level))

    def intercept(self) -> Array:
        """The best intercept for each output."""
        if self.n_classes > 2:
            weight = np.bincount(self.groups.keys, self.groups.sums[:, 0], self.n_classes)
            return np.log(np.maximum(weight / weight.sum(), 1e-300))
        level, (offset, y, weight) = self._guess(), self._rows()
        if not self.loss.traits.quadratic:
            for step in _SEARCH_WIDTH * 0.5 ** np.arange(1, _HALVINGS):
                level -= step * np.sign(weight @ self.loss.slope(level + offset, y))
        return np.array([level])

    def least_loss(self) -> float:
        """The loss at the best intercept, summed over the rows."""
        best = self.intercept()
        if self.n_classes > 2:
            return -float(self.groups.sums[:, 0] @ best[self.groups.keys])
        return max(self._at(best[0]) + self.rest, 0.0)

    def _rows(self) -> tuple[Array, Array, Array]:
        used = self.groups.sums[:, 0] > 0
        nodes, labels = np.divmod(self.groups.keys[used], self.n_classes)
        weight, total = self.groups.sums[used].T
        return nodes * GRID_STEP, labels * 1.0 if self.n_classes > 1 else total / weight, weight

    def _at(self, level: float) -> float:
        offset, y, weight = self._rows()
        return float(weight @ self.loss.value(level + offset, y))

    def _guess(self) -> float:
        offset, y, weight = self._rows()
        if self.loss.link == "log" and y.any():
            top = offset.max()
            return float(np.log(weight @ y / (weight @ np.exp(offset - top))) - top)
        return float(weight @ ((self.n_classes == 1) * y - offset) / weight.sum())
