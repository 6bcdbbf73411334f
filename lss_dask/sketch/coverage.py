"""Which row numbers a linear sketch holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array
from lss_dask.tags import tagged


@tagged("coverage")
@dataclass(frozen=True, eq=False)
class Coverage:
    """How often each number is held: the count changes by `changes` at the sorted `edges`."""

    edges: Array
    changes: Array

    @classmethod
    def span(cls, first: int, count: int) -> Coverage:
        return cls._merged(np.array([first, first + count]), np.array([1, -1]))

    def __add__(self, other: Coverage) -> Coverage:
        edges, changes = np.append(self.edges, other.edges), np.append(self.changes, other.changes)
        return self._merged(edges, changes)

    def __sub__(self, other: Coverage) -> Coverage:
        return self + Coverage(other.edges, -other.changes)

    @property
    def n_rows(self) -> int:
        return -int(self.edges @ self.changes)

    def holds(self, ids: Array) -> Array:
        return np.append(0, np.cumsum(self.changes))[np.searchsorted(self.edges, ids, "right")] > 0

    @property
    def is_overdrawn(self) -> bool:
        """Whether a number was removed without being held."""
        return bool((np.cumsum(self.changes) < 0).any())

    def first_miscounted(self) -> int | None:
        """The first number that is held twice, or was removed without being held."""
        wrong = np.flatnonzero(~np.isin(np.cumsum(self.changes), (0, 1)))
        return int(self.edges[wrong[0]]) if len(wrong) else None

    @classmethod
    def _merged(cls, edges: Array, changes: Array) -> Coverage:
        distinct, places = np.unique(edges, return_inverse=True)
        totals = np.bincount(places, changes, len(distinct)).astype(np.int64)
        return cls(distinct[totals != 0], totals[totals != 0])
