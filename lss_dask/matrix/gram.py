"""The Gram matrix of dense rows: each tile is centred, weighted and multiplied while in cache."""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled, is_small
from lss_dask.matrix.kernels import has_long_columns, readable

_TILE_VALUES = 2**16
_FEWEST_ROWS = 512  # under this, BLAS spends its time on packing


def dense_gram(
    X: Array,
    weight: Array,
    centre: Array | None = None,
    slope: Array | None = None,
    rows: Array | None = None,
) -> tuple[Array, Array]:
    """With A = [X - centre, 1]: A^T diag(weight) A and A^T slope, over `rows`. Cost n d^2."""
    d, by_columns = X.shape[1], has_long_columns(X)
    root, centre = np.sqrt(weight, dtype=float), readable(np.zeros(d) if centre is None else centre)
    slope = readable(np.zeros(len(X)) if slope is None else slope)
    if is_small(X):
        some = slice(None) if rows is None else rows
        A = np.column_stack([X - centre, np.ones(len(X))])[some]
        tile = A * root[some, None]
        return tile.T @ tile, slope[some] @ A
    chosen = np.empty(0, np.intp) if rows is None else rows.astype(np.intp)
    n = len(X) if rows is None else len(rows)
    size = max(_TILE_VALUES // (d + 1), _FEWEST_ROWS, 4 * d)
    values, fill = (readable(X.T), _fill_columns) if by_columns else (readable(X), _fill_rows)
    gram, sums, room = np.zeros((d + 1, d + 1)), np.zeros(d + 1), np.empty(min(size, n) * (d + 1))
    product = np.empty_like(gram)
    for start in range(0, n, size):
        count = min(size, n - start)
        tile = room[: count * (d + 1)].reshape((d + 1, count) if by_columns else (count, d + 1))
        fill(values, centre, root, slope, chosen[start : start + count], start, tile, sums)
        tile = tile.T if by_columns else tile
        gram += np.matmul(tile.T, tile, out=product)  # NumPy sees the symmetry, and does half
    return gram, sums


def with_target(gram: Array, cross: Array, square: float) -> Array:
    """The Gram matrix of [A, y], from that of A, from A^T W y and from y^T W y."""
    return np.block([[gram, cross[:, None]], [cross, square]])


@compiled
def _fill_rows(
    X: Array,
    centre: Array,
    root: Array,
    slope: Array,
    chosen: Array,
    start: int,
    tile: Array,
    sums: Array,
) -> None:
    d = len(centre)
    for k in range(len(tile)):
        i = chosen[k] if len(chosen) else start + k
        row, out, factor, row_slope = X[i], tile[k], root[i], slope[i]
        for j in range(d):
            value = row[j] - centre[j]
            out[j] = factor * value
            sums[j] += row_slope * value
        out[d] = factor
        sums[d] += row_slope


@compiled
def _fill_columns(
    columns: Array,
    centre: Array,
    root: Array,
    slope: Array,
    chosen: Array,
    start: int,
    tile: Array,
    sums: Array,
) -> None:
    d, count = len(centre), tile.shape[1]
    factors, slopes = tile[d], np.empty(count)
    for k in range(count):
        i = chosen[k] if len(chosen) else start + k
        factors[k], slopes[k] = root[i], slope[i]
        sums[d] += slope[i]
    for j in range(d):
        out, shift, total = tile[j], centre[j], 0.0
        if len(chosen):
            for k in range(count):
                value = columns[j, chosen[k]] - shift
                out[k] = factors[k] * value
                total += slopes[k] * value
        else:
            column = columns[j, start : start + count]
            for k in range(count):
                value = column[k] - shift
                out[k] = factors[k] * value
                total += slopes[k] * value
        sums[j] += total
