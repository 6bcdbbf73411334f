"""The sums of each row's influence on the coefficients: its score times the inverse Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place, row_weights
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Dataset, Summaries, Together
from lss_dask.engine.shards import Split
from lss_dask.inference.cluster_sums import ClusterSums, by_cluster, shard_count
from lss_dask.inference.clusters import ClusterGram, ClusterReader
from lss_dask.inference.extra_columns import FirstFeatures
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine
from lss_dask.model.effects import set_aside_by
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import row_derivatives
from lss_dask.tags import tagged

_TILE_VALUES = 2**22
_NONE = np.iinfo(np.int32).max


@tagged("influence-sums")
@dataclass(frozen=True, eq=False)
class Influences:
    """`products` is sum_i w_i u_i u_i^T, if effects are absorbed or random.

    `bounds`, of shape (ways, 2, features), has the least cluster of each absorbed level's rows, and
    minus the greatest.
    """

    products: Array
    clusters: tuple[ClusterSums, ...]
    bounds: Array

    def __sizeof__(self) -> int:
        arrays = self.bounds.nbytes + self.products.nbytes
        return arrays + sum(part.__sizeof__() for part in self.clusters)

    def __add__(self, other: Influences) -> Influences:
        return Influences(
            self.products + other.products,
            tuple(a + b for a, b in zip(self.clusters, other.clusters, strict=True)),
            np.minimum(self.bounds, other.bounds),
        )

    def is_nested(self, span: slice) -> bool:
        """Whether each of a column's levels lies within one cluster, for some way of clustering."""
        return any((low[span] >= -high[span]).all() for low, high in self.bounds)


@dataclass(frozen=True, eq=False)
class SumInfluence:
    """Block function. `bread`, of shape (d + 1, K, m), takes a row's score to its influence u."""

    model: Model
    loss: Loss
    bread: Array
    reader: ClusterReader | None = None
    absorbed: FactorLayout | None = None
    copies: bool = True  # or else `products` has the weights' squares

    def __call__(self, block: Block, place: Place) -> Influences:
        block, place = present(block, place)
        clusters = self.reader.codes(block) if self.reader else []
        block = FirstFeatures(len(self.model.means))(block)
        margins, y = self.model.margins(block, place), self.model.targets(block, place)
        bounds = np.full((len(clusters), 2, self.absorbed.width if self.absorbed else 0), _NONE)
        if self.absorbed:
            levels = self.absorbed.parts(block.X)[0]
            aside = set_aside_by(self.model)
            kept = ~aside.rows(block.X) if aside else np.ones(len(block), bool)
            block, margins, y = block.take(kept), margins[kept], y[kept]
            clusters = [codes[kept] for codes in clusters]
            for (low, high), codes in zip(bounds, clusters, strict=True):
                for column, span in zip(levels, self.absorbed.features, strict=True):
                    own = column[kept]
                    np.minimum.at(low[span], own[own >= 0], codes[own >= 0])
                    np.minimum.at(high[span], own[own >= 0], -codes[own >= 0])
        weight = row_weights(block)
        slope = row_derivatives(self.loss, margins, y, margins.shape[1], False)[1]
        size, total = max(_TILE_VALUES // max(self.bread.shape[2], 1), 1), None
        for start in range(0, max(len(block), 1), size):
            rows = slice(start, start + size)
            each: Any = sum(
                affine(block.X[rows], self.bread[:, k]) * slope[rows, k, None]
                for k in range(slope.shape[1])
            )
            sums = by_cluster([codes[rows] for codes in clusters], each * weight[rows, None])
            factors = weight[rows, None] ** (1 if self.copies else 2)
            products = each.T @ (each * factors) if self.absorbed else np.zeros(0)
            tile = Influences(products, sums, bounds)
            total = tile if total is None else total + tile
        assert total is not None
        return total


def sum_influences(
    data: Dataset, influence: SumInfluence, beside: Sequence[BlockFunction[Any]] = ()
) -> tuple[Influences, Sequence[ClusterGram], Sequence[Any]]:
    """One pass: the influences, a Gram matrix in place of their `clusters`, and the sums `beside`.

    The sums by cluster never leave the workers.
    """
    function = Together((influence, *beside))
    if influence.reader is None:
        sums, *others = data.reduce(function, large=True).parts
        return sums, (), others
    count = shard_count(influence.reader, data, influence.bread.shape[2])
    common, shards = data.reduce_to_shards(partial(_in_shards, function, count), count)
    return common.parts[0], shards.sum(_grams).parts, common.parts[1:]


def _in_shards(function: Together, count: int, block: Block, place: Place) -> Split:
    """Run `function`, and split the clusters of its first result into `count` shards."""
    sums, *others = function(block, place).parts
    shards = zip(*(way.split(count) for way in sums.clusters), strict=True)
    common = Summaries((replace(sums, clusters=()), *others))
    return Split(common, tuple(map(Summaries, shards)))


def _grams(shard: Summaries) -> Summaries:
    return Summaries(tuple(way.gram() for way in shard.parts))
