"""Newton's system from the tables, with the first factor eliminated. Nothing here reads a row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from lss_dask.block import Array, Features
from lss_dask.matrix.linalg import inverted
from lss_dask.matrix.pair_tables import (
    last_columns,
    lower_gram,
    paired_products,
    quadratic_forms,
    scaled_squares,
    through_rows,
)
from lss_dask.solvers.hessians.pair_tables.tables import PairTables
from lss_dask.statistics.pair_tables import EliminatedSums

_LINKS_PER_ENTRY = 8
_MOST_NARROW = 16


@dataclass(frozen=True, eq=False)
class _Eliminated:
    """A shard of the eliminated factor's tables, with the `inverse` of its diagonal.

    `wide` is `pairs` without its last, narrow columns, such as years. Those hold most of the
    entries, and their products are worked out once.
    """

    sums: Array
    pairs: Features
    wide: Features
    inverse: Array

    def __sizeof__(self) -> int:
        entries = self.pairs.nnz + self.wide.nnz * (self.wide is not self.pairs)
        return self.sums.nbytes + 12 * entries + self.inverse.nbytes

    @staticmethod
    def of(tables: EliminatedSums, shift: Array, is_free: Array, n_wide: int) -> _Eliminated:
        pairs, inverse = tables.pairs, inverted(tables.diagonal + shift) * is_free
        wide = pairs if n_wide == pairs.shape[1] else pairs[:, :n_wide]
        return _Eliminated(tables.sums[:, :-1], pairs, wide, inverse)

    def taken(self) -> tuple[Array, ...]:
        """What elimination takes from each part of the Schur complement."""
        scaled = self.sums * self.inverse[:, None]
        squares = scaled_squares(self.pairs, self.inverse)
        narrow = last_columns(self.pairs, self.inverse, self.pairs.shape[1] - self.wide.shape[1])
        return self.pairs.T @ scaled, self.sums.T @ scaled, squares, narrow

    def taken_from(self, right: Array) -> tuple[Array, Array, float]:
        scaled = right * self.inverse
        return self.pairs.T @ scaled, scaled @ self.sums, 0.5 * float(scaled @ right)

    def product(self, vectors: Array) -> Array:
        return through_rows(self.wide, self.inverse, vectors)

    def solved(self, right: Array, others: Array, dense: Array) -> tuple[Array]:
        return (((right - (self.pairs @ others + self.sums @ dense).T) * self.inverse).T,)

    def lower(self, places: Array, size: int) -> Array:
        return lower_gram(self.pairs, -self.inverse, places, size)

    def quadratic_forms(self, lower: Array) -> Array:
        n = self.pairs.shape[1]
        dense = self.sums @ (lower[n:, n:] + np.tril(lower[n:, n:], -1).T)
        dense += 2 * (self.pairs @ lower[n:, :n].T)
        own = quadratic_forms(self.pairs, lower) + np.einsum("ij,ij->i", dense, self.sums)
        return own * self.inverse**2

    def paired_products(self, left: Array, right: Array) -> Array:
        return paired_products(self.pairs, self.sums, left, right) * self.inverse**2

    def links(self, columns: slice | Array, exact: bool) -> Features:
        """What elimination takes from a block. Unless `exact`, the busiest levels are left out."""
        part = self.pairs[:, columns]
        counts = np.diff(part.indptr)
        costs = np.cumsum(np.bincount(counts) * np.arange(counts.max(initial=0) + 1.0) ** 2)
        most = np.searchsorted(costs, _LINKS_PER_ENTRY * max(part.nnz, 2**17), "right")
        scaled = part.copy()
        scaled.data *= np.repeat(self.inverse * (exact | (counts < most)), counts)
        scaled.eliminate_zeros()
        return scaled.T.tocsr() @ part


class SchurComplement:
    """What is left of the Hessian plus diag(`shift`) on the other factors and the dense columns.

    `shift` and `is_free` have an entry for each feature, of which only the levels' are used. A
    level that is not free stays where it is. `cross` has a row for each level of the other
    factors, and `dense` is square; both have the columns of the intercept and the covariates.
    """

    def __init__(self, tables: PairTables, shift: Array, is_free: Array) -> None:
        self.tables, self.layout, common = tables, tables.layout, tables.common
        layout, first = tables.layout, tables.layout.features[0]
        starts = [span.start for span in layout.spans] + [layout.n_others]
        self._n_wide = next(start for start in starts if layout.n_others - start <= _MOST_NARROW)
        own = zip(tables.cut(shift[first]), tables.cut(is_free[first]), strict=True)
        self._shards = tables.shards.changed(_Eliminated.of, [(*o, self._n_wide) for o in own])
        taken = zip(*self._shards.map(_Eliminated.taken), strict=True)
        cross, dense, squares, self._narrow = (reduce(np.add, parts) for parts in taken)
        self.shift, self.is_free = layout.others_of(shift), layout.others_of(is_free)
        self.cross = (common.sums[:, :-1] - cross) * self.is_free[:, None]
        self.dense = common.dense[:, :-1] - dense
        self.own = common.diagonal + self.shift
        self.diagonal = (self.own - squares) * self.is_free

    def product(self, vectors: Array) -> Array:
        """The other factors' block times each row of `vectors`, which are 0 where not free."""
        n = self._n_wide
        wide, taken = np.ascontiguousarray(vectors[:, :n]), vectors[:, n:] @ self._narrow.T
        taken[:, n:] += wide @ self._narrow[:n]
        if n:
            taken[:, :n] += self._shards.sum(_Eliminated.product, wide)
        return (vectors * self.own + (self.tables.pairs @ vectors.T).T - taken) * self.is_free

    def matrix(self, levels: Array | None = None) -> Array:
        """The lower triangle on some or all of the other factors' levels, and the dense columns.

        The tables must be `in_order`, as they must for `quadratic_forms`.
        """
        levels = np.arange(len(self.own)) if levels is None else levels
        places, n = np.full(len(self.own), -1), len(levels)
        places[levels] = np.arange(n)
        found = self._shards.sum(_Eliminated.lower, places, n + len(self.dense))
        upper = self.tables.common.pairs.tocoo()
        rows, columns = places[upper.col], places[upper.row]
        is_kept = (rows >= 0) & (columns >= 0)
        found[rows[is_kept], columns[is_kept]] += upper.data[is_kept]
        found[np.arange(n), np.arange(n)] += self.own[levels]
        found[n:, :n], found[n:, n:] = self.cross[levels].T, self.dense
        return found

    def quadratic_forms(self, lower: Array) -> Array:
        """diag(G M G^T) for the eliminated levels' back-substitution G, from M's lower triangle."""
        return np.concatenate(self._shards.map(_Eliminated.quadratic_forms, lower))

    def paired_products(self, left: Array, right: Array) -> Array:
        """The same for M = left right^T."""
        return np.concatenate(self._shards.map(_Eliminated.paired_products, left, right))

    def reduced(self, right: Array) -> tuple[Array, Array, float]:
        """What is left of a right-hand side, in two parts; and the first factor's own gain."""
        layout = self.layout
        parts = self.tables.each(self._shards, _Eliminated.taken_from, right[layout.features[0]])
        others, dense, gain = map(sum, zip(*parts, strict=True))
        return (layout.others_of(right) - others) * self.is_free, right[layout.dense] - dense, gain

    def completed(self, others: Array, dense: Array, right: Array | None = None) -> Array:
        """The whole solution, by back-substitution. Without `right`, that side is 0."""
        layout = self.layout
        own = np.zeros(layout.columns[0].size) if right is None else right[layout.features[0]]
        parts = self.tables.each(self._shards, _Eliminated.solved, own, others, dense)
        return layout.assembled(np.concatenate([part for (part,) in parts]), others, dense)

    def links(self, columns: slice | Array, exact: bool = False) -> Features:
        return self._shards.sum(_Eliminated.links, columns, exact)
