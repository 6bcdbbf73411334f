"""The weights that `half_life` gives to the rows of a window, in a fit that reads them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import RunError
from lss_dask.sketch.building import count_rows


@dataclass(frozen=True, eq=False)
class Decay:
    """Block transform: multiplies each row's weight by that of its partition.

    Partition k ends before row `ends[k]`, and block i starts at row `starts[i]`.
    """

    weights: Array
    ends: Array
    starts: Array

    @staticmethod
    def of(data: Dataset, weights: Sequence[float], n_rows: Sequence[int]) -> Decay:
        """For partitions of `n_rows` each. It costs a pass if the blocks' sizes are not known."""
        sizes = data.block_rows or data.reduce(count_rows)
        if sum(sizes) != sum(n_rows):
            raise RunError(
                f"the window has {sum(sizes):,} rows, and had {sum(n_rows):,} when its partitions "
                "were checked"
            )
        return Decay(np.array(weights), np.cumsum(n_rows), np.cumsum([0, *sizes]))

    def __call__(self, block: Block, place: Place) -> Block:
        rows = self.starts[place.index] + np.arange(len(block))
        factors = self.weights[np.searchsorted(self.ends, rows, "right")]
        return replace(block, weight=row_weights(block) * factors)
