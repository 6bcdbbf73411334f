"""Least squares on a small matrix that stands for the data, without squaring its condition."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lss_dask.block import Array

_ROUNDING = 1e-13


def whitener(rows: Array, ridge: Array, norms: Array | None = None) -> Array:
    """W, of shape (p, rank), for which W W^T inverts rows^T rows + diag(ridge) on its range.

    Directions under the rounding of columns whose lengths were `norms` count as empty; give the
    lengths from before any centring. Cost O((m + p) p^2) for m rows.
    """
    norms = np.linalg.norm(rows, axis=0) if norms is None else norms
    norms = np.hypot(norms, np.sqrt(ridge))
    unit = 1.0 / np.where(norms > 0, norms, 1.0)
    upper = np.linalg.qr(np.vstack([rows * unit, np.diag(np.sqrt(ridge) * unit)]), mode="r")
    inverse, singular = lapack.dtrtri(upper)
    with np.errstate(over="ignore", invalid="ignore"):
        if not singular and np.linalg.norm(inverse) < 1 / _ROUNDING:
            return inverse * unit[:, None]
    _, sizes, directions = np.linalg.svd(upper)
    kept = sizes > _ROUNDING * max(sizes[0], 1.0)
    return directions[kept].T / sizes[kept] * unit[:, None]


def least_squares(rows: Array, target: Array, ridge: Array, white: Array) -> Array:
    """argmin_z |rows z - target|^2 + sum_j ridge_j z_j^2, given their `whitener`."""
    basis, solution = rows @ white, np.zeros(len(ridge))
    for _ in range(2):  # the second round removes the first one's rounding
        solution += white @ (basis.T @ (target - rows @ solution) - white.T @ (ridge * solution))
    return solution
