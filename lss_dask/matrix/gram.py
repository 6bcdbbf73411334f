"""The Gram matrix of dense rows: each tile is centred, weighted and multiplied while in cache."""

from __future__ import annotations

from functools import reduce
from operator import iadd

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled, is_small
from lss_dask.matrix.kernels import columns_of, has_long_columns, readable
from lss_dask.matrix.lanes import prefetch_row
from lss_dask.matrix.parts import in_parts

_TILE_VALUES = 2**16
_ROWS_AHEAD = 4
_PART_PRODUCTS, _WIDEST_IN_PARTS = 2**25, 1024
_FEWEST_ROWS = 512  # under this, BLAS spends its time on packing


def dense_gram(
    X: Array,
    weight: Array,
    centre: Array | None = None,
    slope: Array | None = None,
    rows: Array | None = None,
) -> tuple[Array, Array]:
    """With A = [X - centre, 1]: A^T diag(weight) A and A^T slope. Cost n d^2.

    With `rows`, A has only those rows of X, and `weight` and `slope` have a value for each.
    """
    d, by_columns = X.shape[1], has_long_columns(X)
    root, centre = np.sqrt(weight, dtype=float), readable(np.zeros(d) if centre is None else centre)
    slope = readable(np.zeros(len(root)) if slope is None else slope)
    if is_small(X):
        A = np.column_stack([(X if rows is None else X[rows]) - centre, np.ones(len(root))])
        tile = A * root[:, None]
        return tile.T @ tile, slope @ A
    chosen = np.empty(0, np.intp) if rows is None else rows.astype(np.intp)
    size = max(_TILE_VALUES // (d + 1), _FEWEST_ROWS, 4 * d)
    values, fill = (
        (columns_of(X, slice(0, None))[0], _fill_columns)
        if by_columns
        else (readable(X), _fill_rows)
    )

    def sums_of(part: slice) -> tuple[Array, Array]:
        gram, sums, product = np.zeros((d + 1, d + 1)), np.zeros(d + 1), np.empty((d + 1, d + 1))
        room = np.empty(min(size, part.stop - part.start) * (d + 1))
        for start in range(part.start, part.stop, size):
            count = min(size, part.stop - start)
            tile = room[: count * (d + 1)].reshape((d + 1, count) if by_columns else (count, d + 1))
            fill(values, centre, root, slope, chosen[start : start + count], start, tile, sums)
            tile = tile.T if by_columns else tile
            gram += np.matmul(tile.T, tile, out=product)  # NumPy sees the symmetry, and does half
        return gram, sums

    # A part's result is small beside its rows.
    fewest = max(_PART_PRODUCTS // (d + 8) ** 2, 4 * d) if d <= _WIDEST_IN_PARTS else len(root)
    grams, sums = zip(*in_parts(sums_of, len(root), fewest), strict=True)
    return reduce(iadd, grams), reduce(iadd, sums)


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
        if k + _ROWS_AHEAD < len(chosen):  # the processor cannot foresee which rows come
            prefetch_row(X, chosen[k + _ROWS_AHEAD], 0)
        row, out, factor, row_slope = X[i], tile[k], root[start + k], slope[start + k]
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
        factors[k], slopes[k] = root[start + k], slope[start + k]
        sums[d] += slopes[k]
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
