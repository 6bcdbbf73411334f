"""Loops over pair tables: a summed weight for each pair of levels that occurs in some row."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features, row_slices
from lss_dask.matrix.compiling import compiled

_TILE_ROWS, _TILE_VALUES = 128, 2**19


def pair_table(first: Array, others: Array, weight: Array, shape: tuple[int, int]) -> Features:
    """CSR, from codes of shapes (n,) and (k, n), in which -1 is no level. Cost O(n k)."""
    if 2 * shape[0] * shape[1] <= others.size:
        cells = np.zeros(shape)
        _add_to_cells(first, others, weight, cells)
        return scipy.sparse.csr_array(cells)
    data, indices, starts = _sorted_pairs(first, others, weight, *shape)
    return scipy.sparse.csr_array((data, indices, starts), shape=shape)


def through_rows(table: Features, scale: Array, vectors: Array) -> Array:
    """vectors table^T diag(scale) table, in one sweep; `vectors` has one in each row."""
    product = np.zeros(vectors.shape)
    _through_rows(table.indptr, table.indices, table.data, scale, vectors, product)
    return product


def last_columns(table: Features, scale: Array, count: int) -> Array:
    """The last `count` columns of table^T diag(scale) table, dense."""
    total = np.zeros((table.shape[1], count))
    if count:
        _add_last_columns(table.indptr, table.indices, table.data, scale, total)
    return total


def scaled_squares(table: Features, scale: Array) -> Array:
    """The diagonal of table^T diag(scale) table."""
    total = np.zeros(table.shape[1])
    _add_squares(table.indptr, table.indices, table.data, scale, total)
    return total


def lower_gram(table: Features, scale: Array, places: Array, size: int) -> Array:
    """The lower triangle of table^T diag(scale) table, with column j at `places[j]` or left out.

    Like `quadratic_forms`, it needs a table with sorted indices.
    """
    total = np.zeros((size, size))
    if table.nnz:
        _add_lower(table.indptr, table.indices, table.data, scale, places, total)
    return total


def quadratic_forms(table: Features, lower: Array) -> Array:
    """r.M r for each row r, from the lower triangle of M."""
    total = np.zeros(table.shape[0])
    if table.nnz:
        _quadratic_forms(table.indptr, table.indices, table.data, lower, total)
    return total


def paired_products(table: Features, dense: Array, left: Array, right: Array) -> Array:
    """(r left).(r right) for each row r of [table, dense], with no array of all those products."""
    total = np.zeros(table.shape[0])
    for rows in row_slices(len(total), _TILE_VALUES // max(left.shape[1], 1)):
        part, n = table[rows], table.shape[1]
        one, other = (part @ each[:n] + dense[rows] @ each[n:] for each in (left, right))
        total[rows] = np.einsum("ij,ij->i", one, other)
    return total


def linked(table: Features, span: slice) -> Array:
    """For the table's columns in `span`, the first of them that a chain of rows links each to."""
    labels = np.arange(span.stop - span.start)
    _link(table.indptr, table.indices, span.start, labels)
    return labels


def joined(first: Array, second: Array) -> Array:
    """The labels of two sets of rows together."""
    ends = np.column_stack([np.arange(len(second)), second]).ravel()
    labels = first.copy()
    _link(np.arange(0, len(ends) + 1, 2), ends, 0, labels)
    return labels


@compiled
def _add_to_cells(first: Array, others: Array, weight: Array, cells: Array) -> None:
    for codes in others:
        for i in range(len(first)):
            if first[i] >= 0 and codes[i] >= 0:
                cells[first[i], codes[i]] += weight[i]


@compiled
def _sorted_pairs(
    first: Array, others: Array, weight: Array, height: int, width: int
) -> tuple[Array, Array, Array]:
    k, n = others.shape
    ends = np.zeros(height + 2, np.int32)
    for i in range(n):
        ends[first[i] + 2] += first[i] >= 0
    for level in range(height):
        ends[level + 2] += ends[level + 1]
    # A row's weight and codes lie side by side, since each row lands far from the last.
    rows = np.empty((n, 1 + (k + 1) // 2))
    codes = rows.view(np.int32)
    for i in range(n):
        if first[i] >= 0:
            at = ends[first[i] + 1]
            ends[first[i] + 1] += 1
            rows[at, 0] = weight[i]
            for j in range(k):
                codes[at, 2 + j] = others[j, i]
    data, indices = np.empty(n * k), np.empty(n * k, np.int32)
    starts, slots, count = np.zeros(height + 1, np.int32), np.full(width, -1, np.int32), 0
    for level in range(height):
        begin = count
        for j in range(k):
            for at in range(ends[level], ends[level + 1]):
                code = codes[at, 2 + j]
                if code < 0 or rows[at, 0] == 0:
                    continue
                if slots[code] >= begin:
                    data[slots[code]] += rows[at, 0]
                else:
                    slots[code], indices[count], data[count] = count, code, rows[at, 0]
                    count += 1
        starts[level + 1] = count
    return data[:count], indices[:count], starts


@compiled
def level_sums(codes: Array, weight: Array, covariates: Array, slope: Array, total: Array) -> None:
    """Add each row's (weight, weight * covariates, slope) to its level's row of `total`."""
    p = covariates.shape[1]
    tile = np.empty((_TILE_ROWS, p + 2))  # by rows, so that a level gets them in one vector
    for start in range(0, len(codes), _TILE_ROWS):
        count = min(_TILE_ROWS, len(codes) - start)
        for j in range(p):
            for k in range(count):
                tile[k, 1 + j] = weight[np.uintp(start + k)] * covariates[np.uintp(start + k), j]
        for k in range(count):
            i = np.uintp(start + k)
            tile[k, 0], tile[k, 1 + p] = weight[i], slope[i]
        for k in range(count):
            level = codes[np.uintp(start + k)]
            if level >= 0:
                for j in range(p + 2):
                    total[np.uintp(level), j] += tile[k, j]


@compiled
def _through_rows(
    starts: Array, indices: Array, data: Array, scale: Array, vectors: Array, product: Array
) -> None:
    """Two vectors share each visit of an entry. Unsigned positions spare a check for negatives."""
    for j in range(0, len(vectors), 2):
        k, has_two = min(j + 1, len(vectors) - 1), j + 1 < len(vectors)
        for row in range(len(scale)):
            begin, end, one, two = np.uint64(starts[row]), np.uint64(starts[row + 1]), 0.0, 0.0
            for at in range(begin, end):
                one += data[at] * vectors[j, np.uint32(indices[at])]
                two += data[at] * vectors[k, np.uint32(indices[at])] if has_two else 0.0
            one, two = one * scale[row], two * scale[row]
            for at in range(begin, end):
                product[j, np.uint32(indices[at])] += data[at] * one
                if has_two:
                    product[k, np.uint32(indices[at])] += data[at] * two


@compiled
def _add_last_columns(
    starts: Array, indices: Array, data: Array, scale: Array, total: Array
) -> None:
    first, tail = total.shape[0] - total.shape[1], np.zeros(total.shape[1])
    for row in range(len(scale)):
        tail[:] = 0.0
        for at in range(starts[row], starts[row + 1]):
            if indices[at] >= first:
                tail[indices[at] - first] = data[at] * scale[row]
        for at in range(starts[row], starts[row + 1]):
            column, value = np.uint32(indices[at]), data[at]
            for j in range(len(tail)):
                total[column, j] += value * tail[j]


@compiled
def _add_squares(starts: Array, indices: Array, data: Array, scale: Array, total: Array) -> None:
    for row in range(len(scale)):
        for at in range(starts[row], starts[row + 1]):
            total[indices[at]] += data[at] * data[at] * scale[row]


@compiled
def _add_lower(
    starts: Array, indices: Array, data: Array, scale: Array, places: Array, total: Array
) -> None:
    """`places` rise, so that a sorted row reaches each row of the triangle from left to right."""
    columns, values = np.empty(len(places), np.uintp), np.empty(len(places))
    for row in range(len(scale)):
        count = 0
        for at in range(starts[row], starts[row + 1]):
            if places[indices[at]] >= 0:
                columns[count], values[count] = places[indices[at]], data[at]
                count += 1
        for k in range(count):
            own, value = total[columns[k]], values[k] * scale[row]
            for j in range(k + 1):
                own[columns[j]] += value * values[j]


@compiled
def _quadratic_forms(
    starts: Array, indices: Array, data: Array, lower: Array, total: Array
) -> None:
    for row in range(len(total)):
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            own, part = lower[indices[at]], 0.0
            for other in range(np.uint64(starts[row]), at):
                part += data[other] * own[np.uint32(indices[other])]
            total[row] += data[at] * (2 * part + data[at] * own[indices[at]])


@compiled
def _link(starts: Array, indices: Array, offset: int, labels: Array) -> None:
    """Union-find, in which a label is never above its position."""
    for row in range(len(starts) - 1):
        root = -1
        for at in range(starts[row], starts[row + 1]):
            node = indices[at] - offset
            if node < 0 or node >= len(labels):
                continue
            while labels[node] != node:
                labels[node] = labels[labels[node]]
                node = labels[node]
            if root >= 0:
                labels[max(root, node)] = min(root, node)
            root = node if root < 0 else min(root, node)
    for node in range(len(labels)):
        labels[node] = labels[labels[node]]
