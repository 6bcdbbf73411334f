"""Absorbed effects: how many the data fixes, and which of their many solutions is given."""

from __future__ import annotations

from collections.abc import Collection
from functools import reduce
from itertools import combinations

import numpy as np
from scipy.linalg.lapack import dpstrf

from lss_dask.block import Array
from lss_dask.matrix.linalg import inverted
from lss_dask.matrix.pair_tables import joined, linked
from lss_dask.solvers.hessians.pair_tables.system import SchurComplement
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.solvers.plan import MAX_DENSE_SIDE
from lss_dask.statistics.pair_tables import EliminatedSums

_LEAST_PIVOT = 1e-10  # of a level's weight


class Connections:
    """For each pair of absorbed factors, the sets of levels that rows connect.

    Factors are numbered as in the layout. For a < b, `labels[a, b]` gives each level of b its set.
    """

    def __init__(self, tables: PairTables) -> None:
        self.tables, layout = tables, tables.layout
        self.spans = spans = layout.spans[: layout.n_absorbed - 1]
        found = zip(*tables.shards.map(_sets, spans), strict=True)
        self.labels = {(0, b): reduce(joined, parts) for b, parts in enumerate(found, 1)}
        for a, b in combinations(range(len(spans)), 2):
            self.labels[a + 1, b + 1] = linked(tables.common.pairs[spans[a]], spans[b])
        self.is_used = [tables.diagonal[span] > 0 for span in layout.features[: layout.n_absorbed]]

    def n_sets(self, a: int, b: int) -> int:
        return int(np.count_nonzero(np.bincount(self.labels[a, b][self.is_used[b]])))

    def rank(self, factors: Collection[int]) -> int:
        """The number of their effects that the data determines.

        For two factors that is their levels, less one for each connected set. More factors can be
        redundant in other ways, which only a factorisation finds. If they are too large for one,
        each factor loses the sets that it forms with the best earlier one: an upper bound.
        """
        if len(factors) > 2 and not self.n_doubtful:
            return self._factored_rank(factors)
        sets = (max((self.n_sets(a, b) for a in factors if a < b), default=0) for b in factors)
        return sum(int(self.is_used[b].sum()) for b in factors) - sum(sets)

    @property
    def n_doubtful(self) -> int:
        """The most by which `rank` can be too high."""
        sizes = [int(is_used.sum()) for is_used in self.is_used]
        return sum(sizes[2:]) if sum(sizes[1:]) > MAX_DENSE_SIDE else 0

    def _factored_rank(self, factors: Collection[int]) -> int:
        tables, spans = self.tables, self.spans
        levels = np.concatenate([np.r_[spans[b - 1]][self.is_used[b]] for b in factors if b])
        own = tables.common.diagonal[levels]
        gram = tables.pairs[levels][:, levels].toarray() + np.diag(own)
        if 0 in factors:
            shift = np.zeros(tables.layout.width + 1)
            system = SchurComplement(tables, shift, shift == 0)
            gram -= system.links(levels, exact=True).toarray()
        gram /= np.sqrt(np.outer(own, own))
        is_empty = np.diagonal(gram).max() <= _LEAST_PIVOT  # LAPACK takes any first pivot above 0
        rank = 0 if is_empty else dpstrf(gram.T, tol=_LEAST_PIVOT, overwrite_a=True)[2]
        return rank + (0 in factors) * int(self.is_used[0].sum())

    def centred(self, coefficients: Array, shares: Array) -> Array:
        """The same predictions, with each later factor's effects of mean 0 in each connected set.

        `shares` are the levels' shares of the rows.
        """
        tables, layout, spans = self.tables, self.tables.layout, self.spans
        before, shares = layout.others_of(coefficients), layout.others_of(shares)
        others = before.copy()
        for b in range(len(spans), 0, -1):
            a, span = max(range(b), key=lambda a: self.n_sets(a, b)), spans[b - 1]
            labels, weight = self.labels[a, b], shares[span] * self.is_used[b]
            means = np.bincount(labels, weight * others[span]) * inverted(
                np.bincount(labels, weight)
            )
            others[span] -= means[labels]
            if a:
                table = tables.common.pairs[spans[a - 1]][:, span]
                others[spans[a - 1]] += (table @ means[labels]) * inverted(table.sum(axis=1))
        first = np.concatenate(tables.shards.map(_mean_change, others - before))
        return coefficients + layout.assembled(-first, others - before, np.zeros(len(layout.dense)))


def _sets(shard: EliminatedSums, spans: list[slice]) -> list[Array]:
    return [linked(shard.pairs, span) for span in spans]


def _mean_change(shard: EliminatedSums, change: Array) -> Array:
    return (shard.pairs @ change) * inverted(shard.diagonal)
