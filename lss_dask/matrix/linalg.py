"""Inverses of small matrices and diagonals that may be singular."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array


def positive(diagonal: Array) -> Array:
    """The diagonal with 1 for each entry that is not above 0, so that one can divide by it."""
    return np.where(diagonal > 0, diagonal, 1.0)


def inverted(values: Array, least: Array | float = 1e-290) -> Array:
    """1 / values, and 0 for those that are not above `least`."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > least)


def pseudo_inverse(matrix: Array, sizes: Array) -> Array:
    """The inverse of a symmetric matrix on its range.

    The rank is judged after scaling by the diagonal `sizes`, on which the rounding errors depend.
    """
    unit = np.sqrt(inverted(sizes))
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    basis = vectors * unit[:, None]
    return (basis * inverted(values, 1e-13)) @ basis.T
