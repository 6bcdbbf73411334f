"""Estimates of a large matrix's trace and determinant from its products with random vectors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh_tridiagonal

from lss_dask.block import Array
from lss_dask.matrix.linalg import inverted
from lss_dask.solvers.linalg.conjugate_gradients import Operator

_LANCZOS_STEPS = 120
_NULL = 1e-11  # an eigenvalue under this, beside a unit diagonal, belongs to redundant effects


def sign_probes(size: int, count: int, seed: int | Sequence[int]) -> Array:
    """At most `count` columns V with one random sign in each row, so that V V^T is I on average.

    They estimate a trace as well as so many full vectors of signs do, and exactly if size <= count.
    """
    probes, rows = np.zeros((size, min(size, count))), np.arange(size)
    probes[rows, rows % count] = np.random.default_rng(seed).choice([-1.0, 1.0], size)
    return probes


def log_determinant(
    product: Operator, diagonal: Array, count: int, seed: int
) -> tuple[float, float]:
    """Of a positive semidefinite matrix on its range, and the standard error of that.

    This is the stochastic Lanczos quadrature of Ubaru, Chen and Saad (2017), after scaling to a
    unit diagonal. `product` takes vectors in rows.
    """
    unit = np.sqrt(inverted(diagonal))
    if not (size := int(np.count_nonzero(unit))):
        return 0.0, 0.0
    vectors = np.random.default_rng(seed).choice([-1.0, 1.0], (count, len(unit))) * (unit > 0)
    vectors, before = vectors / size**0.5, np.zeros(vectors.shape)
    middles, sides = [], [np.zeros(count)]
    for _ in range(min(_LANCZOS_STEPS, size)):
        image = unit * product(vectors * unit) - sides[-1][:, None] * before
        middles.append(np.einsum("ij,ij->i", image, vectors))
        image -= middles[-1][:, None] * vectors
        sides.append(np.linalg.norm(image, axis=1))
        vectors, before = image * inverted(sides[-1], 1e-10)[:, None], vectors
    found = []
    for middle, side in zip(np.transpose(middles), np.transpose(sides), strict=True):
        values, turns = eigh_tridiagonal(middle, side[1:-1])
        found.append(size * turns[0] ** 2 @ np.log(np.where(values > _NULL, values, 1.0)))
    own = -2 * np.log(unit[unit > 0]).sum()
    return float(own + np.mean(found)), float(np.std(found, ddof=1) / count**0.5)
