"""The one read: each block is checked, fingerprinted and folded into a store of fixed size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.matrix.absent import blanked
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.forms import expanded
from lss_dask.matrix.kernels import readable
from lss_dask.sampling.reservoir import Reservoir
from lss_dask.sampling.survey import SurveyPass
from lss_dask.sketch.hashing import hash_rows
from lss_dask.statistics.statistics import Statistics

MakeSketch = Callable[[Block, Place, int], Any]


@dataclass(frozen=True)
class KeepRows:
    """Makes a block's reservoir."""

    limit: int
    classify: bool
    seed: int

    def __call__(self, block: Block, place: Place, identity: int) -> Reservoir:
        uniforms = np.random.default_rng([self.seed, identity]).random(len(block))
        return Reservoir.of(block, place, uniforms, self.limit, self.classify)


@dataclass(frozen=True, eq=False)
class SketchPass:
    """Block function of the one read. `keep(block, place, identity)` makes the block's store.

    Days that are read apart all start at row 0, and must not share random choices. So a block's
    identity mixes its content with its position, and with the count of `earlier_rows`.
    """

    survey: SurveyPass
    keep: MakeSketch
    earlier_rows: int = 0

    def __call__(self, block: Block, place: Place) -> Statistics:
        block = expanded(block)
        survey, content = self.survey(block, place), fingerprint(block)
        identity = int(hash_rows(content, place.index, np.array([self.earlier_rows]))[0])
        return Statistics(survey, self.keep(blanked(block), place, identity), content)


def fingerprint(block: Block) -> int:
    """A hash of the set of rows, whatever their order and storage. Labels in text are left out."""
    n, d = block.X.shape
    factors, sums = hash_rows(0, 0, np.arange(d)) | np.uint64(1), np.zeros(n, np.uint64)
    if block.is_sparse:
        _add_sparse(_bits(block.X.data), block.X.indices, block.X.indptr, factors, sums)
    else:
        for start in range(0, n, 4096):
            rows = slice(start, start + 4096)
            _add_dense(_bits(block.X[rows]), factors, sums[rows])
    for salt, vector in enumerate(block.vectors, 1):
        if vector is not None and vector.dtype.kind in "fiub":
            sums += hash_rows(0, salt, _bits(vector))
    return int(hash_rows(0, 0, sums).sum())


def _bits(values: Array) -> Array:
    return readable(np.asarray(values, dtype=float)).view(np.uint64)


@compiled
def _add_dense(bits: Array, factors: Array, sums: Array) -> None:
    for i in range(bits.shape[0]):
        total = np.uint64(0)
        for j in range(bits.shape[1]):
            total += (bits[i, j] ^ (bits[i, j] >> np.uint64(32))) * factors[j]
        sums[i] = total


@compiled
def _add_sparse(bits: Array, indices: Array, indptr: Array, factors: Array, sums: Array) -> None:
    for i in range(len(sums)):
        for k in range(indptr[i], indptr[i + 1]):
            sums[i] += (bits[k] ^ (bits[k] >> np.uint64(32))) * factors[indices[k]]
