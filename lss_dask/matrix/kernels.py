"""Compiled loops for the work that NumPy would need several sweeps of memory for.

All of them accumulate in float64 and release the GIL. Dense matrices are C-contiguous.
"""

from __future__ import annotations

import math

import numpy as np

from lss_dask.block import Array, Features
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.lanes import AHEAD, LANES, multiply_eight_rows, predict_four_rows, prefetch_row

PROBES = LANES - 1  # the coefficients take the other lane
_TILE_VALUES = 2**11  # two tiles stay in the nearest cache
_LOG_2 = math.log(2)
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = 1 / np.arange(33.0, 0.0, -2.0)


def is_readable(X: Array) -> bool:
    return X.flags.c_contiguous and X.dtype in (np.float32, np.float64)


def has_long_columns(X: Array) -> bool:
    """Whether X lies column by column, as frames and Parquet do, and is best read that way."""
    return X.strides[0] == X.itemsize and not X.flags.c_contiguous and len(X) >= 2048


def columns_of(X: Array, rows: slice) -> tuple[Array, int]:
    """X with long columns, transposed for the kernels, and where the `rows` start in that.

    Some rows of a larger array are not contiguous. Their view is then widened to the whole stride
    of a column, so they need no copy. Only values of the `rows` may be read through it.
    """
    stride, rest = divmod(X.strides[1], X.itemsize)
    if rest or stride < len(X) or X.dtype not in (np.float32, np.float64):
        return readable(X[rows].T), 0
    shape = X.shape[1], stride
    return np.lib.stride_tricks.as_strided(X.T, shape, writeable=False), rows.start


def readable(X: Features | None) -> Array:
    """Dense rows or a vector as the kernels take them; a copy only if layout or type differs."""
    X = np.empty(0) if X is None else X
    single = X.dtype == np.float32 and X.ndim == 2
    return frozen(X, np.float32 if single else np.float64)


def frozen(values: Array, dtype: type | None = None) -> Array:
    """A contiguous, read-only view. Numba would compile a loop again for writeable arrays."""
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@compiled
def _accumulate(X: Array, slope: Array, gradient: Array, start: int, stop: int) -> None:
    """gradient += slope[start:stop] @ X[start:stop]."""
    stop = min(stop, len(X))
    for i in range(start, stop - 3, 4):
        a, b, c, e = X[i], X[i + 1], X[i + 2], X[i + 3]
        s, t, u, v = slope[i], slope[i + 1], slope[i + 2], slope[i + 3]
        for j in range(X.shape[1]):
            gradient[j] += s * a[j] + t * b[j] + u * c[j] + v * e[j]
    for i in range(max(start, stop - (stop - start) % 4), stop):
        for j in range(X.shape[1]):
            gradient[j] += slope[i] * X[i, j]


@compiled
def predict_and_accumulate(
    ahead: Array, x: Array, prediction: Array, behind: Array, slope: Array, gradient: Array
) -> None:
    """prediction = ahead @ x[:-1] + x[-1], and gradient += slope @ behind.

    `behind` is the previous tile, which is still in cache. It is summed while `ahead` is fetched.
    """
    n, d = ahead.shape
    paired = min(n, len(behind)) // 4 * 4
    for i in range(0, paired, 4):
        s, t, u, v = predict_four_rows(ahead, x, behind, slope, gradient, i)
        prediction[i], prediction[i + 1] = s + x[d], t + x[d]
        prediction[i + 2], prediction[i + 3] = u + x[d], v + x[d]
    for i in range(paired, n):
        s = x[d]
        for j in range(d):
            s += ahead[i, j] * x[j]
        prediction[i] = s
    _accumulate(behind, slope, gradient, paired, len(behind))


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
    """`predict_and_accumulate` for x = vectors[:, 0], and norms = |[ahead, 1] vectors[:, 1:]|^2.

    `vectors` is a C-contiguous float64 array of shape (d + 1, 1 + PROBES).
    """
    n, products = len(ahead), np.empty((LANES, LANES))
    for i in range(0, n, LANES):
        multiply_eight_rows(ahead, i, vectors, products)
        for r in range(min(LANES, n - i)):
            total = 0.0
            for k in range(1, LANES):
                total += products[r, k] * products[r, k]
            prediction[i + r], norms[i + r] = products[r, 0], total
        _accumulate(behind, slope, gradient, i, i + LANES)
    _accumulate(behind, slope, gradient, n + -n % LANES, len(behind))


def _few_logistic_terms(prediction: Array, y: Array, value: Array, slope: Array) -> None:
    decay, is_positive = np.exp(-np.minimum(np.abs(prediction), 700.0)), prediction > 0
    side, tail = is_positive - y, decay / (1.0 + decay)
    with np.errstate(invalid="ignore"):
        value[:] = np.log1p(decay) + side * prediction
    slope[:] = side + np.where(is_positive, -tail, tail)


@compiled.unless_small(_few_logistic_terms)
def logistic_terms(prediction: Array, y: Array, value: Array, slope: Array) -> None:
    """Fill in the logistic loss and its slope, to rounding.

    exp and log1p are series, because a call to the C library's would stop vectorisation.
    """
    for i in range(len(y)):
        z = prediction[i]
        size = abs(z) if abs(z) < 700.0 else 700.0
        halvings = np.int64(size / _LOG_2 + 0.5)
        rest, decay = halvings * _LOG_2 - size, 0.0
        for k in range(len(_EXP_SERIES)):
            decay = decay * rest + _EXP_SERIES[k]
        decay *= np.int64((1023 - halvings) << 52).view(np.float64)  # now exp(-|z|)
        ratio, series = decay / (2.0 + decay), 0.0
        for k in range(len(_ATANH_SERIES)):
            series = series * (ratio * ratio) + _ATANH_SERIES[k]
        side, tail = (1.0 if z > 0 else 0.0) - y[i], decay / (1.0 + decay)
        value[i] = 2.0 * ratio * series + side * z  # log1p(decay) = 2 atanh(ratio)
        slope[i] = side + (-tail if z > 0 else tail)


@compiled
def logistic_sweep(
    X: Array,
    y: Array,
    weight: Array,
    offset: Array,
    x: Array,
    vectors: Array,
    gradient: Array,
    slope: Array,
    norms: Array,
) -> float:
    """A whole pass over X for the logistic loss, in one call so that the GIL stays released.

    Returns the weighted loss, adds to `gradient` (d + 1,), and fills `slope`. An empty `weight`,
    `offset` or `norms` stands for None. `vectors` is for `norms`, as in `probe_and_accumulate`.
    """
    size = (_TILE_VALUES // X.shape[1] // LANES + 1) * LANES
    prediction, value, weighted = np.empty(size), np.empty(size), np.empty(size)
    total, behind = 0.0, X[:0]
    for start in range(0, len(X), size):
        stop = min(start + size, len(X))
        tile, n = X[start:stop], stop - start
        if len(norms):
            probe_and_accumulate(
                tile, vectors, prediction, norms[start:stop], behind, weighted, gradient
            )
        else:
            predict_and_accumulate(tile, x, prediction, behind, weighted, gradient)
        for i in range(n if len(offset) else 0):  # an array expression would compile for seconds
            prediction[i] += offset[start + i]
        slopes, weights = slope[start:stop], weight[start:stop]
        logistic_terms(prediction, y[start:stop], value, slopes)
        loss = intercept = 0.0
        for i in range(n):
            w = weights[i] if len(weights) else 1.0
            weighted[i] = w * slopes[i]
            loss += w * value[i]
            intercept += weighted[i]
        total, behind = total + loss, tile
        gradient[-1] += intercept
    predict_and_accumulate(X[:0], x, prediction, behind, weighted, gradient)
    return total


@compiled
def mixed_rates(slope: Array, curvature: Array, q: Array, factors: Array) -> Array:
    """factors @ [curvature q, |slope| sqrt(q), q, 1] for each row."""
    local, gradient, plain, floor = factors[0], factors[1], factors[2], factors[3]
    rates = np.empty(len(q))
    for i in range(len(q)):
        steep = gradient * abs(slope[i]) * np.sqrt(q[i])
        rates[i] = (local * curvature[i] + plain) * q[i] + steep + floor
    return rates


@compiled
def moments_and_mass(
    X: Array, weight: Array, shift: Array, inverse: Array, sums: Array, squares: Array, mass: Array
) -> None:
    """With v = X - shift: sums += weight @ v, squares += weight @ v^2, and
    mass_i = sum_j min(1, weight_i v_ij^2 inverse_j)."""
    for i in range(0, len(X), 2):  # two rows at once; of an odd number, the last comes twice
        k = min(i + 1, len(X) - 1)
        a, b, v, w = X[i], X[k], weight[i], weight[k] * (k > i)
        prefetch_row(X, i + 2, AHEAD)
        prefetch_row(X, i + 3, AHEAD)
        first = second = 0.0
        for j in range(X.shape[1]):
            s, t = a[j] - shift[j], b[j] - shift[j]
            sums[j] += v * s + w * t
            s, t = v * s * s, w * t * t
            squares[j] += s + t
            s, t = s * inverse[j], t * inverse[j]
            first += s if s < 1.0 else 1.0
            second += t if t < 1.0 else 1.0
        mass[k] = second
        mass[i] = first


@compiled
def copy_and_sum(values: Array, out: Array) -> float:
    """out[:] = values, and their sum."""
    total = 0.0
    for i in range(len(values)):
        out[i] = values[i]
        total += out[i]
    return total


@compiled
def column_moments_and_mass(
    column: Array, weight: Array, shift: float, mass: Array
) -> tuple[float, float]:
    """With v = column - shift: weight @ v and weight @ v^2. Adds each row's share to `mass`."""
    total = squares = 0.0
    for i in range(len(column)):
        weighted = weight[i] * (column[i] - shift)
        total += weighted
        squares += weighted * (column[i] - shift)
    inverse = 1.0 / max(squares, 1e-150)
    for i in range(len(column)):
        mass[i] += inverse * weight[i] * (column[i] - shift) ** 2
    return total, squares


@compiled
def sparse_moments_and_mass(
    data: Array, indices: Array, indptr: Array, weight: Array, mean: Array, spread: Array
) -> Array:
    """Fill each column's weighted mean and sum of squared deviations, from CSR arrays.

    Returns mass_i = sum_j (row i's share of column j's sum of squares).
    """
    n, total = len(indptr) - 1, 1e-300
    filled, inverse, mass = np.zeros(len(mean)), np.zeros(len(mean)), np.zeros(n)
    for i in range(n):
        total += weight[i]
        for k in range(indptr[i], indptr[i + 1]):
            mean[indices[k]] += weight[i] * data[k]
            filled[indices[k]] += weight[i]
    for j in range(len(mean)):
        mean[j] /= total
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            spread[indices[k]] += weight[i] * (data[k] - mean[indices[k]]) ** 2
    for j in range(len(mean)):
        if total - filled[j] > 1e-12 * total:  # a smaller difference is rounding, and not zeros
            spread[j] += (total - filled[j]) * mean[j] ** 2
        inverse[j] = 1.0 / max(spread[j] + total * mean[j] ** 2, 1e-300)
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            mass[i] += weight[i] * data[k] * data[k] * inverse[indices[k]]
    return mass


@compiled
def sparse_gram(data: Array, indices: Array, indptr: Array, weight: Array, half: Array) -> None:
    """half + half^T gains [X, 1]^T diag(weight) [X, 1], from CSR arrays without duplicates."""
    d = len(half) - 1
    for i in range(len(indptr) - 1):
        half[d, d] += 0.5 * weight[i]
        for k in range(indptr[i], indptr[i + 1]):
            scaled, row = weight[i] * data[k], indices[k]
            half[row, d] += scaled
            half[row, row] += 0.5 * scaled * data[k]
            for other in range(indptr[i], k):
                half[row, indices[other]] += scaled * data[other]
