"""Newton's system from the tables, with the lead's levels eliminated. Nothing here reads a row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from lss_dask.block import Array, Features
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.shards import Shards
from lss_dask.matrix.pair_tables import joined, last_columns, linked, scaled_squares, through_rows
from lss_dask.statistics.pair_tables import LeadTables, Tables

_LINKS_PER_ENTRY = 8
_MOST_NARROW = 16


@dataclass(frozen=True, eq=False)
class _Lead:
    """A shard of the lead's tables, with the inverse of its diagonal and the penalty's gradient.

    `wide` is `pairs` without its last, narrow columns, such as years. Those hold most of the
    entries, and their products are worked out once.
    """

    sums: Array
    pairs: Features
    wide: Features
    inverse: Array
    gradient: Array

    def __sizeof__(self) -> int:
        entries = self.pairs.nnz + self.wide.nnz * (self.wide is not self.pairs)
        return self.sums.nbytes + 12 * entries + 2 * self.inverse.nbytes

    @staticmethod
    def of(tables: LeadTables, ridge: Array | float, pull: Array | float, n_wide: int) -> _Lead:
        sums, pairs = tables.sums, tables.pairs
        wide = pairs if n_wide == pairs.shape[1] else pairs[:, :n_wide]
        return _Lead(sums, pairs, wide, inverted(sums[:, 0] + ridge), sums[:, -1] + pull)

    def eliminated(self) -> tuple[Array, ...]:
        """What it takes from the rest's and the dense sums, the diagonal, and narrow columns."""
        sums = self.sums.copy()
        sums[:, -1] = self.gradient
        scaled = sums * self.inverse[:, None]
        squares = scaled_squares(self.pairs, self.inverse)
        narrow = last_columns(self.pairs, self.inverse, self.pairs.shape[1] - self.wide.shape[1])
        return self.pairs.T @ scaled, sums.T @ scaled, squares, narrow

    def product(self, vectors: Array) -> Array:
        return through_rows(self.wide, self.inverse, vectors)

    def solved(self, rest: Array, dense: Array, share: float) -> Array:
        total = self.pairs @ rest + self.sums[:, :-1] @ dense
        return (-(total.T + share * self.gradient) * self.inverse).T

    def links(self, span: slice) -> Features:
        """What it takes from one column's block. Without the busiest levels, which fill it."""
        part = self.wide[:, span]
        counts = np.diff(part.indptr)
        costs = np.cumsum(np.bincount(counts) * np.arange(counts.max(initial=0) + 1.0) ** 2)
        most = np.searchsorted(costs, _LINKS_PER_ENTRY * max(part.nnz, 2**17), "right")
        scaled = part.copy()
        scaled.data *= np.repeat(self.inverse * (counts < most), counts)
        scaled.eliminate_zeros()
        return scaled.T.tocsr() @ part

    def sets(self, spans: list[slice]) -> list[Array]:
        return [linked(self.pairs, span) for span in spans]

    def mean_steps(self) -> Array:
        return -self.gradient * self.inverse

    def n_used(self) -> int:
        return int(np.count_nonzero(self.inverse))


class System:
    """The Schur complement on the rest's levels and the dense columns (1, numbers).

    `cross` has a row for each of the rest, and `dense` is square; their last column is the
    gradient. The penalty is sum(ridge * coefficients^2) / 2; the numbers' part is left to callers.
    """

    def __init__(
        self,
        layout: FactorLayout,
        tables: Tables,
        shards: Shards,
        edges: tuple[int, ...],
        penalty: tuple[Array, Array] | None = None,
    ) -> None:
        self.layout, self.tables = layout, tables
        self.ridge, self.cross = np.zeros(layout.n_rest), tables.sums.copy()
        own: list[tuple[Array | float, ...]] = [(0.0, 0.0)] * (len(edges) - 1)
        if penalty is not None:
            ridge, pull = penalty[0], penalty[0] * penalty[1][:-1]
            lead = layout.features[0]
            own = [(ridge[lead][a:b], pull[lead][a:b]) for a, b in pairwise(edges)]
            self.ridge = layout.rest_of(ridge)
            self.cross[:, -1] += layout.rest_of(pull)
        starts = [span.start for span in layout.spans] + [layout.n_rest]
        self._n_wide = next(start for start in starts if layout.n_rest - start <= _MOST_NARROW)
        self._lead = shards.changed(_Lead.of, [(*part, self._n_wide) for part in own])
        taken = zip(*self._lead.map(_Lead.eliminated), strict=True)
        cross, dense, squares, self._narrow = (reduce(np.add, parts) for parts in taken)
        self.cross -= cross
        self.dense = tables.dense - dense
        self.own = tables.sums[:, 0] + self.ridge
        self.diagonal = self.own - squares
        self._pairs = (tables.pairs + tables.pairs.T).tocsr()

    @property
    def lead_gain(self) -> float:
        """The fall in the objective that the lead's levels bring by themselves."""
        return -0.5 * float(self.dense[-1, -1])

    def product(self, vectors: Array) -> Array:
        """With the rest's block, of each row of `vectors`."""
        n = self._n_wide
        wide, taken = np.ascontiguousarray(vectors[:, :n]), vectors[:, n:] @ self._narrow.T
        taken[:, n:] += wide @ self._narrow[:n]
        if n:
            taken[:, :n] += self._lead.sum(_Lead.product, wide)
        return vectors * self.own + (self._pairs @ vectors.T).T - taken

    def lead_step(self, rest: Array, dense: Array, share: float = 1.0) -> Array:
        """The lead's best step, given the others' and this `share` of the gradient."""
        return np.concatenate(self._lead.map(_Lead.solved, rest, dense, share))

    def mean_steps(self) -> Array:
        """How far any Newton step moves the rows of each of the lead's levels, on average."""
        return np.concatenate(self._lead.map(_Lead.mean_steps))

    def links(self, span: slice) -> Features:
        return self._lead.sum(_Lead.links, span)

    def sets(self) -> list[Array]:
        """For each later column, a label for each level: the same if the lead connects them."""
        found = self._lead.map(_Lead.sets, self.layout.spans)
        return [reduce(joined, labels) for labels in zip(*found, strict=True)]

    def n_lead_used(self) -> int:
        return self._lead.sum(_Lead.n_used)


def inverted(values: Array, least: Array | float = 1e-290) -> Array:
    """1 / values, and 0 for those that are as good as 0."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > least)
