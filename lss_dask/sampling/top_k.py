"""The rows with the smallest keys, found block by block: a ranking, or a sample of exact size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place
from lss_dask.sketch.hashing import hash_rows, to_uniform
from lss_dask.sketch.priority import threshold_for
from lss_dask.tags import tagged


@tagged("top-k")
@dataclass(frozen=True, eq=False)
class TopK:
    """Up to `limit` of `n_rows` rows, in their order. `numbers` are their positions among all."""

    rows: Block
    keys: Array
    scores: Array
    numbers: Array
    n_rows: int
    limit: int

    @classmethod
    def of(
        cls, block: Block, keys: Array, scores: Array, limit: int, ceiling: float = np.inf
    ) -> TopK:
        """The block's `limit` rows with the smallest keys, among those under `ceiling`."""
        kept = np.flatnonzero(keys < ceiling)
        kept = kept[smallest(keys[kept], limit)]
        return cls(block.take(kept), keys[kept], scores[kept], kept, len(block), limit)

    def __sizeof__(self) -> int:
        return self.rows.nbytes

    def __add__(self, other: TopK) -> TopK:
        filled = [part.rows for part in (self, other) if len(part.rows)]
        return TopK(
            Block.stack(filled or [self.rows]),
            np.append(self.keys, other.keys),
            np.concatenate([self.scores, other.scores]),
            np.append(self.numbers, other.numbers + self.n_rows),
            self.n_rows + other.n_rows,
            self.limit,
        ).first(self.limit)

    def first(self, count: int) -> TopK:
        if len(self.keys) <= count:
            return self
        kept = smallest(self.keys, count)
        arrays = self.keys[kept], self.scores[kept], self.numbers[kept]
        return TopK(self.rows.take(kept), *arrays, self.n_rows, self.limit)


@dataclass(frozen=True, eq=False)
class PriorityDraw:
    """Block function: `size` distinct rows, in proportion to `score`, whose sum need not be known.

    Keys are u_i / score_i for uniform u_i. With t the smallest key left out, weighting a row by
    1 / min(1, t score_i) makes sums unbiased. Keys over `ceiling` never leave their block; if it
    is too low, the sample is smaller.
    """

    score: BlockFunction[Array]
    size: int
    ceiling: float
    seed: int
    salt: int

    def __call__(self, block: Block, place: Place) -> TopK:
        scores = self.score(block, place)
        uniforms = to_uniform(hash_rows(self.seed, 2**32 + self.salt, place.row_ids(len(block))))
        with np.errstate(all="ignore"):
            return TopK.of(block, uniforms / scores, scores, self.size + 1, self.ceiling)

    def sample(self, found: TopK) -> tuple[Block, Array]:
        """The rows, with their own weights, and their probabilities."""
        threshold = min(threshold_for(found.keys, self.size), self.ceiling)
        found = found.first(self.size)
        return found.rows, np.minimum(threshold * found.scores, 1.0)


def smallest(keys: Array, count: int) -> Array:
    """The sorted positions of the `count` smallest keys. Ties go to the earlier row."""
    if len(keys) <= count:
        return np.arange(len(keys))
    if count == 0:
        return np.arange(0)
    last = threshold_for(keys, count - 1)
    under = np.flatnonzero(keys < last)
    return np.sort(np.append(under, np.flatnonzero(keys == last)[: count - len(under)]))
