"""Heavy hitters among the residuals: a few CountSketch tables over all the light rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lss_dask.block import Array
from lss_dask.sketch.cells import Cells
from lss_dask.sketch.hashing import hash_rows, to_index, to_sign

TABLES, SLOTS = 3, 256
_FIRST_SALT = 16  # the samplers use those below


def addresses(ids: Array, seed: int) -> tuple[Array, Array]:
    """Each row's keys and signs, of shape (n, TABLES)."""
    hashes = hash_rows(seed, _FIRST_SALT + np.arange(TABLES), ids[:, None])
    return SLOTS * np.arange(TABLES) + to_index(hashes, SLOTS), to_sign(hashes)


def search(
    cells: Cells, query: Array, seed: int, exists: Callable[[Array], Array]
) -> tuple[Array, Array, Array, Array]:
    """Rows that dominate a cell: their numbers, r_i and r_i a_i; and one table's sums of r^2.

    Each estimate is a median over the tables, coordinate by coordinate. Its noise is symmetric,
    so the median is unbiased.
    """
    reading = cells.read(query)
    spelt = reading.ids
    is_at_home = (addresses(spelt, seed)[0] == cells.keys[:, None]).any(axis=1)
    ids = np.unique(spelt[is_at_home & exists(spelt)])
    keys, signs = addresses(ids, seed)
    homes = np.searchsorted(cells.keys, keys)
    residuals = np.median(signs * reading.signed_residuals(homes, ids[:, None]), axis=1)
    gradients = np.median(signs[:, :, None] * reading.features[homes], axis=1)
    return ids, residuals, gradients, reading.loudness[cells.keys < SLOTS] ** 2
