"""Compiled loops for the work that NumPy would need several sweeps of memory for.

All of them accumulate in float64 and release the GIL. Dense matrices are C-contiguous.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from lss_dask.block import Array, Matrix

PROBES = 7  # with the coefficients, eight running sums: what the vector registers hold


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, but NaN and infinity must survive: the survey looks for them.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


def readable(X: Matrix) -> Array:
    """Dense rows as the kernels take them; a copy only if their layout or type differs."""
    view = np.ascontiguousarray(X, X.dtype if X.dtype == np.float32 else np.float64).view()
    view.flags.writeable = False  # or Numba would compile everything once more for such arrays
    return view


@compiled
def predict_and_accumulate(
    ahead: Array, x: Array, prediction: Array, behind: Array, slope: Array, gradient: Array
) -> None:
    """prediction = ahead @ x[:-1] + x[-1], and gradient += slope @ behind.

    `behind` is the tile before, still in cache, so its arithmetic hides in the wait for `ahead`.
    """
    d = ahead.shape[1]
    shared = min(len(ahead), len(behind)) // 2 * 2
    for i in range(0, shared, 2):
        first, second, s, t = 0.0, 0.0, slope[i], slope[i + 1]
        for j in range(d):
            first += ahead[i, j] * x[j]
            second += ahead[i + 1, j] * x[j]
            gradient[j] += s * behind[i, j] + t * behind[i + 1, j]
        prediction[i], prediction[i + 1] = first + x[d], second + x[d]
    for i in range(shared, len(ahead)):
        first = 0.0
        for j in range(d):
            first += ahead[i, j] * x[j]
        prediction[i] = first + x[d]
    for i in range(shared, len(behind)):
        s = slope[i]
        for j in range(d):
            gradient[j] += s * behind[i, j]


@compiled
def probe_and_accumulate(
    ahead: Array,
    vectors: Array,
    prediction: Array,
    norms: Array,
    behind: Array,
    slope: Array,
    gradient: Array,
) -> None:
    """`predict_and_accumulate` for x = vectors[0], and norms = |[ahead, 1] vectors[1:]^T|^2."""
    d = ahead.shape[1]
    for i in range(max(len(ahead), len(behind))):
        if i < len(ahead):
            z0 = z1 = z2 = z3 = z4 = z5 = z6 = z7 = 0.0
            for j in range(d):
                a = ahead[i, j]
                z0 += a * vectors[0, j]
                z1 += a * vectors[1, j]
                z2 += a * vectors[2, j]
                z3 += a * vectors[3, j]
                z4 += a * vectors[4, j]
                z5 += a * vectors[5, j]
                z6 += a * vectors[6, j]
                z7 += a * vectors[7, j]
            prediction[i] = z0 + vectors[0, d]
            norms[i] = (
                (z1 + vectors[1, d]) ** 2
                + (z2 + vectors[2, d]) ** 2
                + (z3 + vectors[3, d]) ** 2
                + (z4 + vectors[4, d]) ** 2
                + (z5 + vectors[5, d]) ** 2
                + (z6 + vectors[6, d]) ** 2
                + (z7 + vectors[7, d]) ** 2
            )
        if i < len(behind):
            s = slope[i]
            for j in range(d):
                gradient[j] += s * behind[i, j]


@compiled
def moments_and_mass(
    X: Array, weight: Array, shift: Array, inverse: Array, sums: Array, squares: Array, mass: Array
) -> None:
    """With v = X - shift: sums += weight @ v, squares += weight @ v^2, and
    mass_i = sum_j min(1, weight_i v_ij^2 inverse_j)."""
    for i in range(X.shape[0]):
        w, total = weight[i], 0.0
        for j in range(X.shape[1]):
            v = X[i, j] - shift[j]
            square = w * v * v
            sums[j] += w * v
            squares[j] += square
            share = square * inverse[j]
            total += share if share < 1.0 else 1.0
        mass[i] = total


@compiled
def sparse_moments_and_mass(
    data: Array, indices: Array, indptr: Array, weight: Array, mean: Array, spread: Array
) -> Array:
    """Fill each column's weighted mean and sum of squared deviations, from CSR arrays.

    Returns mass_i = sum_j (row i's share of column j's sum of squares).
    """
    n, total = len(indptr) - 1, max(weight.sum(), 1e-300)
    filled = np.zeros(len(mean))
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            mean[indices[k]] += weight[i] * data[k]
            filled[indices[k]] += weight[i]
    mean /= total
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            spread[indices[k]] += weight[i] * (data[k] - mean[indices[k]]) ** 2
    for j in range(len(mean)):
        if total - filled[j] > 1e-12 * total:  # else the zeros are only rounding
            spread[j] += (total - filled[j]) * mean[j] ** 2
    inverse = 1.0 / np.maximum(spread + total * mean**2, 1e-300)
    mass = np.zeros(n)
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            mass[i] += weight[i] * data[k] * data[k] * inverse[indices[k]]
    return mass


@compiled
def sparse_gram(data: Array, indices: Array, indptr: Array, weight: Array, d: int) -> Array:
    """[X, 1]^T diag(weight) [X, 1] from CSR arrays without duplicate entries."""
    half = np.zeros((d + 1, d + 1))
    for i in range(len(indptr) - 1):
        half[d, d] += 0.5 * weight[i]
        for k in range(indptr[i], indptr[i + 1]):
            scaled, row = weight[i] * data[k], indices[k]
            half[row, d] += scaled
            half[row, row] += 0.5 * scaled * data[k]
            for other in range(indptr[i], k):
                half[row, indices[other]] += scaled * data[other]
    return half + half.T
