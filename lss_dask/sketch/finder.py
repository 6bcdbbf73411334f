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
    sums = cells.read(query)
    decoded = sums.ids
    is_in_own_cell = (addresses(decoded, seed)[0] == cells.keys[:, None]).any(axis=1)
    ids = np.unique(decoded[is_in_own_cell & exists(decoded)])
    keys, signs = addresses(ids, seed)
    positions = np.searchsorted(cells.keys, keys)
    residuals = np.median(signs * sums.signed_residuals(positions, ids[:, None]), axis=1)
    gradients = np.median(signs[:, :, None] * sums.features[positions], axis=1)
    return ids, residuals, gradients, sums.residual_norms[cells.keys < SLOTS] ** 2
