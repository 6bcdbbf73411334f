"""Rows that were read with columns beyond the model's own: clusters, or a formula's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from lss_dask.block import Block, BlockFunction, Place


@dataclass(frozen=True)
class FirstFeatures:
    """Block transform: keeps only the first `width` columns."""

    width: int

    def __call__(self, block: Block, place: Place | None = None) -> Block:
        if block.X.shape[1] == self.width:
            return block
        if block.is_dense or block.is_sparse:
            return replace(block, X=block.X[:, : self.width])
        own = tuple(column for column in block.X.categories if column.start < self.width)
        count = int((block.X.positions < self.width).sum())
        numbers, positions = block.X.numbers[:, :count], block.X.positions[:count]
        X = replace(block.X, numbers=numbers, positions=positions, categories=own, width=self.width)
        return replace(block, X=X if own else numbers)


@dataclass(frozen=True, eq=False)
class OnFirstFeatures:
    """Block function: calls `function` on the first `width` columns of the block."""

    function: BlockFunction[Any]
    width: int

    def __call__(self, block: Block, place: Place) -> Any:
        return self.function(FirstFeatures(self.width)(block), place)
