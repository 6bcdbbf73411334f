"""The samplers of a gradient sketch: where each row goes, and what a recovered row stands for.

A row has one cell, named by its bucket, its classes of norm and of weight, its level and a
slot. Level l takes a share 2^-(l + 1) of the rows, so a large residual stands out at any level
and a small one only at the sparse ones. A recovered row is weighted by the inverse of its
chance of recovery, given all the other rows.
"""

from __future__ import annotations

from dataclasses import replace
from math import log2

import numpy as np

from lss_dask.block import Array, Block, row_weights
from lss_dask.sketch.cells import Cells
from lss_dask.sketch.hashing import hash_rows, to_index, to_sign, to_uniform

MAX_BUCKETS = 2**20
SLOTS = 32
_LEVELS, _CLASSES = 64, 2048
_TABLE = _LEVELS * SLOTS  # keys of one class of one bucket
_BUCKET = _CLASSES * _CLASSES * _TABLE
_NOISE = 0.25  # of a residual: what the rest of its cell may add up to
_USUAL_CLASSES = 3


def addresses(rows: Block, ids: Array, seed: int, buckets: int) -> tuple[Array, Array]:
    """Each row's key and sign."""
    bucket, spot, sign = _spots(ids, seed, buckets)
    norms = np.sqrt(np.einsum("ij,ij->i", rows.X, rows.X, dtype=float))
    classes = _size_class(norms) * _CLASSES + _size_class(row_weights(rows))
    return bucket * _BUCKET + classes * _TABLE + spot, sign


def expected_cells(n_rows: int, buckets: int) -> int:
    """How many cells hold a row, if the rows fill three classes."""
    slots = _USUAL_CLASSES * SLOTS * buckets
    return min(n_rows, int(slots * (log2(max(n_rows / slots, 1.0)) + 1.5)))


def bucket_of(cells: Cells, bucket: int) -> Cells:
    return cells.between(bucket * _BUCKET, (bucket + 1) * _BUCKET)


def folded(cells: Cells, factor: int) -> Cells:
    """The cells of the same rows in `factor` times fewer buckets: neighbouring buckets join."""
    bucket, rest = np.divmod(cells.keys, _BUCKET)
    return cells.regrouped(bucket // factor * _BUCKET + rest)


def recover(cells: Cells, query: Array, seed: int, buckets: int) -> tuple[Block, Array]:
    """Noisy weighted rows that estimate sums of functions of the residual, and their buckets.

    Their targets are set so that the residuals at `query` are the estimated ones.
    """
    sums = cells.read(query)
    sizes = np.abs(sums.bits)
    size, ids = sizes.mean(axis=1), sums.ids
    bucket, spot, sign = _spots(ids, seed, buckets)
    found = np.flatnonzero(
        (sizes.std(axis=1) < _NOISE * size)
        & (np.abs(sums.ones) > _NOISE * size)
        & (bucket == cells.keys // _BUCKET)
        & (spot == cells.keys % _TABLE)
    )
    ones = sums.ones[found]
    X = sums.features[found] / ones[:, None]
    residual = sign[found] * np.sign(ones) * size[found]
    # The ratio is noisy where weights differ, but a class bounds it.
    ceiling = 4.0 ** (cells.keys[found] // _TABLE % _CLASSES - _CLASSES // 2 + 1.0)
    weight = np.clip(sums.weights[found] / ones, ceiling / 4, ceiling)
    weight /= _recovery_chances(cells.keys, sums.residual_norms, found, _NOISE * size[found])
    y = X @ query[:-2] + query[-2] - residual
    return Block(X, y, weight, np.zeros(len(y))), bucket[found]


def recover_exact(cells: Cells) -> tuple[Block, Array]:
    """The rows that are alone in a cell, weighted to estimate any sum, and their buckets."""
    lone, rows = cells.lone_rows()
    chances = _recovery_chances(cells.keys, np.ones(len(cells.keys)), lone, np.full(len(lone), 0.5))
    return replace(rows, weight=rows.weight / chances), cells.keys[lone] // _BUCKET


def _spots(ids: Array, seed: int, buckets: int) -> tuple[Array, Array, Array]:
    """Each row's bucket, its level and slot as one number, and its sign."""
    first, second, third = hash_rows(seed, np.arange(3), ids[:, None]).T
    level = -np.frexp(np.maximum(to_uniform(second), 2.0**-53))[1].astype(np.int64)
    return to_index(first, buckets), level * SLOTS + to_index(third, SLOTS), to_sign(third)


def _size_class(values: Array) -> Array:
    """Classes are a factor of 4 wide, and 0 has its own."""
    return np.where(values > 0, (np.frexp(values)[1].astype(np.int64) - 1) // 2 + _CLASSES // 2, 0)


def _recovery_chances(keys: Array, norms: Array, found: Array, most_noise: Array) -> Array:
    """For each found row, the chance of landing in a cell whose norm is under `most_noise`."""
    landing = 0.5 ** (keys % _TABLE // SLOTS + 1.0) / SLOTS
    # One sorted number holds both the table and the norm, whose logarithm is within 1100 of 0.
    tables = 4096.0 * np.unique(keys // _TABLE, return_inverse=True)[1]
    ranks = tables + np.log2(np.maximum(norms, np.finfo(float).tiny))
    order = np.argsort(ranks)
    below = np.append(0.0, np.cumsum(landing[order]))
    start, stop = np.searchsorted(
        ranks[order], tables[found] + [np.log2(most_noise), 0 * found + 2e3]
    )
    return np.maximum(1.0 - (below[stop] - below[start]), 0.0) + landing[found]
