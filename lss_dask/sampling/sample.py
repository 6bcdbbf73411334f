"""Weighted samples that merge without knowing the number of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.sketch.priority import take_marked, threshold_for
from lss_dask.tags import tagged

MAX_SAMPLE_BYTES = 512 * 2**20
_SMALL_PIECE_BYTES = 2**18  # copying such a piece costs less than sending it apart


@tagged("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    """Rows kept independently with probability min(1, rate), and at most `limit` of them.

    A row's key is u / rate for a uniform u, and is under 1. To shrink the sample, keys are divided
    and rates multiplied by a threshold, as in `sketch.priority`.
    """

    pieces: tuple[Block, ...]
    rates: Array
    keys: Array
    limit: int

    @classmethod
    def draw(cls, block: Block, rates: Array, uniforms: Array, limit: int) -> Sample:
        rows = np.flatnonzero(uniforms < rates)
        piece = block if len(rows) == len(block) else block.take(rows)
        return cls((piece,), rates[rows], uniforms[rows] / rates[rows], limit)._bounded()

    def __len__(self) -> int:
        return len(self.rates)

    def __sizeof__(self) -> int:
        return sum(piece.nbytes for piece in self.pieces)

    def __add__(self, other: Sample) -> Sample:
        rates, keys = np.append(self.rates, other.rates), np.append(self.keys, other.keys)
        pieces, seam = self.pieces + other.pieces, (self.pieces[-1], other.pieces[0])
        if sum(piece.nbytes for piece in seam) < _SMALL_PIECE_BYTES:
            pieces = (*self.pieces[:-1], Block.stack(seam), *other.pieces[1:])
        return Sample(pieces, rates, keys, self.limit)._bounded()

    @property
    def probabilities(self) -> Array:
        return np.minimum(self.rates, 1.0)

    def thinned(self, size: int) -> Sample:
        """The `size` rows with the smallest keys."""
        if len(self) <= size:
            return self
        threshold = threshold_for(self.keys, size)
        kept = self.keys < threshold
        pieces = take_marked(self.pieces, kept)
        return Sample(pieces, self.rates[kept] * threshold, self.keys[kept] / threshold, self.limit)

    def rows(self) -> Block:
        """One block, with weights divided by the probabilities: its sums are unbiased."""
        block = Block.stack([piece for piece in self.pieces if len(piece)] or self.pieces[:1])
        return replace(block, weight=row_weights(block) / self.probabilities)

    def _bounded(self) -> Sample:
        sample = self.thinned(self.limit)
        if not sample.pieces[0].is_dense:  # only their bytes are not known in advance
            excess = sample.__sizeof__() / MAX_SAMPLE_BYTES
            if excess > 1:
                return sample.thinned(int(len(sample) / excess))
        return sample


def scale_for_size(scores: Array, multiplicity: Array, size: float) -> float:
    """The c for which sum_i multiplicity_i min(1, c scores_i) is about `size`.

    Rows of a sample stand for `multiplicity` rows each, so this sizes the next sample.
    """
    scale = size / float(multiplicity @ scores)
    for _ in range(30):
        certain = scale * scores >= 1.0
        rest = float(multiplicity[~certain] @ scores[~certain])
        if rest == 0:
            break
        scale, previous = (size - multiplicity[certain].sum()) / rest, scale
        if scale <= 1.02 * previous:
            return max(scale, previous)
    return scale
