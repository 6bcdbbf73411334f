"""The pair tables of one read, of which the eliminated factor's part may stay on the workers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, BlockFunction, Features, Place
from lss_dask.engine.dataset import Dataset, Summaries
from lss_dask.engine.shards import Shards
from lss_dask.sketch.sparse_quadratic import SparseQuadratic
from lss_dask.statistics.pair_tables import EliminatedSums, TablesAndRiders, TableSums, Tabulate


class PairTables:
    """The Hessian and the gradient of the summed loss. Vectors have the intercept last."""

    def __init__(self, request: Tabulate, common: TableSums, shards: Shards, index: int) -> None:
        self.layout, self.edges, self.common = request.layout, request.edges, common
        self.borrowed = request.borrowed
        self._all_shards, self._index = shards, index

    @cached_property
    def shards(self) -> Shards:
        """The `EliminatedSums` of each run of levels."""
        return self._all_shards.changed(_part, [(self._index,)] * (len(self.edges) - 1))

    @cached_property
    def pairs(self) -> Features:
        """The other factors' block of the Hessian, without its diagonal."""
        return (self.common.pairs + self.common.pairs.T).tocsr()

    @property
    def diagonal(self) -> Array:
        return self._vectors[0]

    @property
    def gradient(self) -> Array:
        return self._vectors[1]

    @property
    def with_intercept(self) -> Array:
        """The Hessian's column for the intercept."""
        return self._vectors[2]

    @cached_property
    def _vectors(self) -> Array:
        common, dense = self.common, self.common.dense
        eliminated = np.vstack(self.shards.map(_vectors))
        own = np.column_stack([np.diagonal(dense), dense[:, -1], dense[:, 0]])
        return self.layout.assembled(eliminated, _vectors(common), own).T.copy()

    @staticmethod
    def of_dense(request: Tabulate, hessian: Array, gradient: Array, totals: Any) -> PairTables:
        """For a layout without factors. `totals` are the fields of `TableSums` after `dense`."""
        order, none = request.layout.dense, scipy.sparse.csr_array((0, 0))
        dense = np.column_stack([hessian[np.ix_(order, order)], gradient[order]])
        levels = np.zeros((0, len(order) + 1)), np.zeros(0), none
        shards = Shards([Summaries((EliminatedSums(*levels),))])
        return PairTables(request, TableSums(*levels, dense, *totals), shards, 0)

    @staticmethod
    def of_quadratic(request: Tabulate, sums: SparseQuadratic, totals: Any) -> PairTables:
        """The inverse of `quadratic`. `totals` are the fields of `TableSums` after `loss`."""
        layout = request.layout
        sums, every = sums.centred(layout.centre), np.arange(layout.width)
        others, diagonal = layout.others_of(every), sums.hessian.diagonal()

        def rows(features: Array) -> tuple[Array, Array, Features]:
            band = sums.hessian[features]
            dense = np.column_stack([band[:, layout.dense].toarray(), sums.gradient[features]])
            return dense, diagonal[features], band[:, others]

        *levels, pairs = rows(others)
        upper = scipy.sparse.csr_array(scipy.sparse.triu(pairs, 1))
        common = TableSums(levels[0], levels[1], upper, rows(layout.dense)[0], sums.value, *totals)
        shard = Summaries((EliminatedSums(*rows(every[layout.features[0]])),))
        return PairTables(request, common, Shards([shard]), 0)

    def quadratic(self, anchor: Array) -> SparseQuadratic:
        """These tables as one matrix, which needs them on the driver. They are at `anchor`."""
        layout, common, csr = self.layout, self.common, scipy.sparse.csr_array
        (own,) = self.shards.held
        half = scipy.sparse.block_array(
            [
                [scipy.sparse.diags_array(own.diagonal / 2), own.pairs, csr(_left(own))],
                [None, common.pairs + _half_diagonal(common), csr(_left(common))],
                [None, None, csr(common.dense[:, :-1] / 2)],
            ],
            format="coo",
        )
        every = np.arange(layout.width)
        places = np.concatenate([every[layout.features[0]], layout.others_of(every), layout.dense])
        places = places.astype(np.int32)
        half = csr((half.data, (places[half.row], places[half.col])), shape=half.shape)
        return SparseQuadratic(common.loss, self.gradient, half + half.T, layout.centre, anchor)

    @cached_property
    def in_order(self) -> PairTables:
        """With each eliminated level's pairs sorted, which a dense Schur complement needs."""
        found = copy.copy(self)
        found.shards = self.shards.changed(_sorted, [()] * (len(self.edges) - 1))
        return found

    def plus(self, matrix: Features | None) -> PairTables:
        """With a symmetric matrix added that links levels of different factors, and no more."""
        if matrix is None:
            return self
        found, layout = copy.copy(self), self.layout
        vars(found).pop("in_order", None)
        others = layout.others_of(np.arange(layout.width))
        among = scipy.sparse.triu(matrix[others][:, others], format="csr")
        found.common = replace(self.common, pairs=self.common.pairs + among)
        found.pairs = self.pairs + among + among.T
        own = matrix[np.r_[layout.features[0]]][:, others]
        found.shards = self.shards.changed(_plus, [(part,) for part in self.cut(own)])
        return found

    def product(self, vector: Array) -> Array:
        layout, common = self.layout, self.common
        others, dense = layout.others_of(vector), vector[layout.dense]
        parts = self.each(self.shards, _product, vector[layout.features[0]], others, dense)
        eliminated, to_others, to_dense = zip(*parts, strict=True)
        return layout.assembled(
            np.concatenate(eliminated),
            sum(to_others) + common.diagonal * others + self.pairs @ others + _left(common) @ dense,
            sum(to_dense) + others @ _left(common) + common.dense[:, :-1] @ dense,
        )

    def cut(self, values: Array) -> list[Array]:
        """Values for the eliminated factor's levels, shard by shard."""
        return [values[start:stop] for start, stop in pairwise(self.edges)]

    def each(
        self, shards: Shards, function: Callable[..., Any], values: Array, *shared: Any
    ) -> list[Any]:
        """`function(shard, its own part of values, *shared)` for each shard."""
        results = shards.changed(function, [(own, *shared) for own in self.cut(values)])
        return list(results.held) if results.client is None else results.map(tuple)


def read_tables(
    rows: Dataset | Block, requests: Sequence[Tabulate], riders: Sequence[BlockFunction[Any]] = ()
) -> tuple[list[PairTables], Sequence[Any]]:
    """Each request's tables and the riders' sums, from one pass or from a block on the driver."""
    function, count = TablesAndRiders(tuple(requests), tuple(riders)), len(requests[0].edges) - 1
    if isinstance(rows, Dataset) and count > 1:
        common, shards = rows.reduce_to_shards(function, count)
    else:
        whole = (
            function(rows, Place())
            if isinstance(rows, Block)
            else rows.reduce(function, large=True)
        )
        common, shards = whole.common, Shards(whole.pieces)
    found = zip(requests, common.parts[len(riders) :], strict=True)
    tables = [PairTables(*pair, shards, index) for index, pair in enumerate(found)]
    return tables, common.parts[: len(riders)]


def _part(shard: Summaries, index: int) -> EliminatedSums:
    return shard.parts[index]


def _sorted(shard: EliminatedSums) -> EliminatedSums:
    return replace(shard, pairs=shard.pairs.tocsc().tocsr())  # faster than a sort of each row


def _plus(shard: EliminatedSums, pairs: Features) -> EliminatedSums:
    return replace(shard, pairs=shard.pairs + pairs)


def _half_diagonal(sums: TableSums) -> Features:
    places = np.arange(len(sums.diagonal))
    return scipy.sparse.csr_array((sums.diagonal / 2, (places, places)), shape=sums.pairs.shape)


def _left(tables: EliminatedSums | TableSums) -> Array:
    """The levels' rows of the Hessian, in the columns of the intercept and the covariates."""
    return tables.sums[:, :-1]


def _vectors(tables: EliminatedSums | TableSums) -> Array:
    return np.column_stack([tables.diagonal, tables.sums[:, -1], tables.sums[:, 0]])


def _product(shard: EliminatedSums, own: Array, others: Array, dense: Array) -> tuple[Array, ...]:
    image = shard.diagonal * own + shard.pairs @ others + _left(shard) @ dense
    return image, shard.pairs.T @ own, own @ _left(shard)
