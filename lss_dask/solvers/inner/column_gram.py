"""The Gram matrix of a working set of columns, which is kept up as columns come and go."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.inner.rows import Rows


class ColumnGram:
    """Slot k holds the coordinate `slots[k]` of dense `rows`, and slot 0 the intercept.

    `values` has the design's column for each slot, and the upper left corner of `matrix` has their
    weighted products. A new column costs one product with each of the others.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, active = rows, rows.design.coordinates.active
        self.slots = np.array([len(active) - 1])
        self._factors = active / np.append(rows.design.coordinates.scale, 1.0)
        self._values = np.full((1, len(rows)), self._factors[-1])
        self.matrix = np.array([[rows.weight.sum() * self._factors[-1]]])

    @property
    def values(self) -> Array:
        return self._values[: len(self.slots)]

    def include(self, is_wanted: Array) -> None:
        """Hold the columns of a mask. Others stay until their slots are needed."""
        is_new, count = is_wanted.copy(), len(self.slots)
        is_new[self.slots[1:]] = False
        if not len(new := is_new.nonzero()[0]):
            return
        stale = 1 + (~is_wanted[self.slots[1:]]).nonzero()[0][: len(new)]
        added = np.arange(count, count + len(new) - len(stale))
        places, self.slots = np.concatenate([stale, added]), np.concatenate([self.slots, added])
        if len(self.slots) > len(self.matrix):
            self._grow(count)
        self.slots[places] = new
        self._values[places] = values = self.rows.design.X.T[new] * self._factors[new, None]
        products = (values * self.rows.weight) @ self.values.T
        self.matrix[places, : len(self.slots)] = products
        self.matrix[: len(self.slots), places] = products.T

    def _grow(self, used: int) -> None:
        room = min(2 * len(self.slots) + 1, len(self._factors))
        values, matrix = np.empty((room, len(self.rows))), np.empty((room, room))
        values[:used], matrix[:used, :used] = self._values[:used], self.matrix[:used, :used]
        self._values, self.matrix = values, matrix
