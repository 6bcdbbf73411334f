"""Compiled loops for a sweep that sums the rows' tangents and moments, and draws some rows.

A sweep has three stages. It *projects* a tile on the coefficients and the probes, *draws* rows by
the loss's terms there, and *sums* the tile while that is still in cache. With v = X - shift, `sums`
has shape (3, d) and gains weight @ v, weight @ v^2 and slope @ v.
"""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.kernels import logistic_terms
from lss_dask.matrix.lanes import LANES, multiply_eight_rows, sum_eight_rows

_TILE_VALUES, _FEWEST_ROWS = 2**12, 32
_COLUMN_ROWS = 520  # not a power of two, whose rows would share the lines of the cache
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@compiled
def project_and_sum_rows(
    ahead: Array,
    vectors: Array,
    margins: Array,
    variance: Array,
    behind: Array,
    shift: Array,
    weight: Array,
    slope: Array,
    sums: Array,
) -> None:
    """Project the tile `ahead`, and sum the one `behind` it while the first is fetched.

    margins = [ahead, 1] vectors[:, 0], and variance = |[ahead, 1] vectors[:, 1:]|^2.
    """
    (n, d), products = ahead.shape, np.empty((LANES, LANES))
    whole = len(behind) // LANES * LANES
    for i in range(0, max(n, whole), LANES):
        if i < n:
            multiply_eight_rows(ahead, i, vectors, products)
        if i < whole:
            sum_eight_rows(behind, i, shift, weight, slope, sums)
        for r in range(min(LANES, n - i)):
            total = 0.0
            for k in range(1, LANES):
                total += products[r, k] * products[r, k]
            margins[i + r], variance[i + r] = products[r, 0], total
    for i in range(whole, len(behind)):
        for j in range(d):
            value = behind[i, j] - shift[j]
            sums[0, j] += weight[i] * value
            sums[1, j] += weight[i] * value * value
            sums[2, j] += slope[i] * value


@compiled
def project_columns(
    columns: Array, start: int, vectors: Array, margins: Array, variance: Array
) -> None:
    """Project the rows from `start` on, as many as there are margins, of a transposed matrix.

    Four columns at a time go into products that stay in cache. BLAS would first copy them.
    """
    d, products = len(columns), np.empty((LANES, _COLUMN_ROWS))
    for first in range(0, len(margins), _COLUMN_ROWS):
        n, row = min(_COLUMN_ROWS, len(margins) - first), start + first
        for k in range(LANES):
            products[k, :n] = vectors[d, k]
        for j in range(0, d - 3, 4):
            a, b, c, e = (
                columns[j, row:],
                columns[j + 1, row:],
                columns[j + 2, row:],
                columns[j + 3, row:],
            )
            for k in range(0, LANES, 2):
                left, right = products[k], products[k + 1]
                s, t, u, v = vectors[j, k], vectors[j + 1, k], vectors[j + 2, k], vectors[j + 3, k]
                w, x = vectors[j, k + 1], vectors[j + 1, k + 1]
                y, z = vectors[j + 2, k + 1], vectors[j + 3, k + 1]
                for i in range(n):
                    first_sum = s * a[i] + t * b[i] + u * c[i] + v * e[i]
                    second_sum = w * a[i] + x * b[i] + y * c[i] + z * e[i]
                    left[i] += first_sum
                    right[i] += second_sum
        for j in range(d - d % 4, d):
            for k in range(LANES):
                left, a, s = products[k], columns[j, row:], vectors[j, k]
                for i in range(n):
                    left[i] += s * a[i]
        own_margins, own_variance = margins[first:], variance[first:]
        for i in range(n):
            total = 0.0
            for k in range(1, LANES):
                total += products[k, i] * products[k, i]
            own_margins[i], own_variance[i] = products[0, i], total


@compiled
def sum_columns(
    columns: Array, start: int, shift: Array, weight: Array, slope: Array, sums: Array
) -> None:
    """Sum the rows from `start` on, as many as there are slopes, of a matrix that is transposed."""
    for j in range(len(columns)):
        column, centre = columns[j, start : start + len(slope)], shift[j]
        plain = squares = gradient = 0.0
        for i in range(len(column)):
            value = column[i] - centre
            plain, squares = plain + weight[i] * value, squares + weight[i] * value * value
            gradient += slope[i] * value
        sums[0, j] += plain
        sums[1, j] += squares
        sums[2, j] += gradient


@compiled
def draw_rows(
    terms: Array,
    count: int,
    first: int,
    weight: Array,
    rule: Array,
    seed: int,
    totals: Array,
    drawn: Array,
    n_drawn: int,
) -> int:
    """Draw from `count` rows, numbered from `first`. Returns how many rows `drawn` then holds.

    `terms` holds their margins, variances, values, slopes and curvatures, and two rows of room. A
    row's chance is rule[0] weight (curvature + rule[1]) (variance + rule[2]), or 1 if a term is not
    finite. A row of `drawn` gets its number, margin, variance, chance and uniform number. The other
    rows' weighted values and slopes go to `totals`, and their slopes in `terms` become weighted.
    """
    margins, variance, value, slope, curvature = terms[0], terms[1], terms[2], terms[3], terms[4]
    chances, uniforms, loss, intercept = terms[5], terms[6], 0.0, 0.0
    scale, least_curvature, least_variance = rule[0], rule[1], rule[2]
    for i in range(count):  # short loops, since a long one is not vectorised
        bits = np.uint64(seed) + np.uint64(first + i + 1) * _STEP
        bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
        bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
        uniforms[i] = np.int64(bits >> np.uint64(11)) * 2.0**-53
    for i in range(count):
        w, size = weight[i], abs(value[i]) + abs(slope[i])
        chance = scale * w * (curvature[i] + least_curvature) * (variance[i] + least_variance)
        chance = chance if (chance < 1.0) & (size < 1e300) else 1.0
        chances[i] = chance if w > 0 else 0.0
    for i in range(count):
        w, own_value, own_slope = weight[i], weight[i] * value[i], weight[i] * slope[i]
        is_summed = (w > 0) & (uniforms[i] >= chances[i])
        own_slope = own_slope if is_summed else 0.0
        loss += own_value if is_summed else 0.0
        intercept += own_slope
        slope[i] = own_slope
    totals[0] += loss
    totals[1] += intercept
    for i in range(count):
        if uniforms[i] < chances[i]:
            row = drawn[n_drawn]
            row[0], row[1], row[2] = first + i, margins[i], variance[i]
            row[3], row[4] = chances[i], uniforms[i]
            n_drawn += 1
    return n_drawn


@compiled
def logistic_tangents(
    X: Array,
    y: Array,
    weight: Array,
    offset: Array,
    class_weights: Array,
    vectors: Array,
    shift: Array,
    rule: Array,
    seed: int,
    sums: Array,
    totals: Array,
    drawn: Array,
) -> int:
    """A whole sweep for the logistic loss, in one call so that the GIL stays released.

    An empty `weight` or `offset` stands for None. The two `class_weights` do not enter the moments.
    """
    size = max(_TILE_VALUES // X.shape[1] // LANES * LANES, _FEWEST_ROWS)
    terms, plain, own = np.empty((7, size)), np.ones(size), np.empty(size)
    margins, variance, value, slope, curvature = terms[0], terms[1], terms[2], terms[3], terms[4]
    behind, n_drawn = X[:0], 0
    for start in range(0, len(X) + size, size):  # the last turn only sums
        tile, labels = X[start : start + size], y[start : start + size]
        project_and_sum_rows(tile, vectors, margins, variance, behind, shift, plain, slope, sums)
        for i in range(len(tile) if len(offset) else 0):
            margins[i] += offset[start + i]
        for i in range(len(tile) if len(weight) else 0):
            plain[i] = weight[start + i]
        logistic_terms(margins, labels, value, slope)
        negative, positive = class_weights[0], class_weights[1]
        for i in range(len(tile)):
            curvature[i] = abs(slope[i]) * (1.0 - abs(slope[i]))
            own[i] = plain[i] * (positive if labels[i] > 0 else negative)
        n_drawn = draw_rows(terms, len(tile), start, own, rule, seed, totals, drawn, n_drawn)
        behind = tile
    return n_drawn
