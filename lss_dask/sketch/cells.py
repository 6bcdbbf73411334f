"""CountSketch cells of outer products, and the rows that can be read back from them.

A cell sums sign_i [a_i, 1, b_i] (outer) [a_i, 1, w_i, bits_i], where bits_i spell the row's
number as +-1. Times the query (x, 0, -1) that is the sum of sign_i r_i [a_i, 1, w_i, bits_i].
Where one residual dominates, every bit coordinate has its size, their signs spell its number,
and ratios give its row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block
from lss_dask.matrix.compiling import compiled
from lss_dask.matrix.kernels import readable
from lss_dask.tags import tagged

ID_BITS = 48
_MASK, _HALF = np.uint64(2**ID_BITS - 1), np.uint64(ID_BITS // 2)
_FACTORS = 0x9E3779B97F4B, 0xD1B54A32D193  # odd, so that multiplying can be undone
_PLACES = np.arange(ID_BITS, dtype=np.uint64)


def cell_bytes(n_features: int) -> int:
    return 8 * (n_features + 2) * (n_features + 2 + ID_BITS)


@tagged("sketch-cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that hold any row: sorted `keys` (m,), `counts` (m,), `sums` (m, d + 2, d + 50)."""

    keys: Array
    counts: Array
    sums: Array

    @classmethod
    def of(cls, rows: Block, ids: Array, keys: Array, signs: Array) -> Cells:
        """The cells of dense rows. `keys` and `signs`, of shape (n, copies), place each row."""
        distinct, slots, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
        side = rows.X.shape[1] + 2
        sums = np.zeros((len(distinct), side, side + ID_BITS))
        order = np.argsort(slots, kind="stable")  # so that each cell is fetched once
        values = [readable(np.asarray(v, float)) for v in (rows.X, rows.y, rows.weight)]
        owners = order // max(keys.shape[1], 1)
        _accumulate(*values, _scramble(ids), owners, slots[order], signs.ravel()[order], sums)
        return cls(distinct, counts, sums)

    def __add__(self, other: Cells) -> Cells:
        return self._combined(other, 1)

    def __sub__(self, other: Cells) -> Cells:
        return self._combined(other, -1)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.counts.nbytes + self.sums.nbytes

    def between(self, low: int, high: int) -> Cells:
        """A view of the cells with low <= key < high."""
        span = slice(*np.searchsorted(self.keys, [low, high]))
        return Cells(self.keys[span], self.counts[span], self.sums[span])

    def read(self, query: Array) -> ResidualSums:
        """The cells' sums at a query (x, intercept, -1). Cost m d^2."""
        products, d = query @ self.sums, self.sums.shape[1] - 2
        return ResidualSums(
            products[:, :d], products[:, d], products[:, d + 1], products[:, d + 2 :]
        )

    def lone_rows(self) -> tuple[Array, Block]:
        """The positions of the cells that hold one row, and those rows."""
        lone, d = np.flatnonzero(self.counts == 1), self.sums.shape[1] - 2
        signs = self.sums[lone, d, d]
        rows = self.sums[lone, :, d] * signs[:, None]
        weight = np.abs(self.sums[lone, d, d + 1])
        return lone, Block(rows[:, :d], rows[:, d + 1], weight, np.zeros(len(lone)))

    def with_columns(self, positions: Array, n_features: int) -> Cells:
        side = n_features + 2
        across = np.append(positions, np.arange(n_features, side + ID_BITS))
        sums = np.zeros((len(self.keys), side, side + ID_BITS))
        sums[:, across[: len(positions) + 2, None], across] = self.sums
        return Cells(self.keys, self.counts, sums)

    def regrouped(self, keys: Array) -> Cells:
        """Each cell under its new key, summed with the others of that key."""
        distinct, slots = np.unique(keys, return_inverse=True)
        sums = np.zeros((len(distinct), *self.sums.shape[1:]))
        _add_cells(readable(self.sums), slots, 1.0, sums)
        counts = np.bincount(slots, self.counts, len(distinct)).astype(np.int64)
        return Cells(distinct, counts, sums)

    def _combined(self, other: Cells, sign: int) -> Cells:
        if not len(other.keys):
            return self
        keys = np.union1d(self.keys, other.keys)
        counts = np.zeros(len(keys), np.int64)
        counts[np.searchsorted(keys, self.keys)] = self.counts
        counts[np.searchsorted(keys, other.keys)] += sign * other.counts
        keys, counts = keys[counts != 0], counts[counts != 0]  # or rounding would be left behind
        sums = np.zeros((len(keys), *self.sums.shape[1:]))
        for cells, factor in ((self, 1.0), (other, float(sign))):
            slots = np.where(np.isin(cells.keys, keys), np.searchsorted(keys, cells.keys), -1)
            _add_cells(readable(cells.sums), slots, factor, sums)
        return Cells(keys, counts, sums)


@dataclass(frozen=True, eq=False)
class ResidualSums:
    """Each cell's sum of sign_i r_i times the row's features, 1, its weight and its bits."""

    features: Array
    ones: Array
    weights: Array
    bits: Array

    @property
    def residual_norms(self) -> Array:
        """Estimates the 2-norm of the cell's residuals."""
        return np.sqrt(np.mean(self.bits**2, axis=1))

    @property
    def ids(self) -> Array:
        """The number of the row that dominates each cell. It is arbitrary where none does."""
        is_set = (self.bits > 0) == (self.ones > 0)[:, None]
        return _unscramble((is_set.astype(np.uint64) << _PLACES).sum(axis=1, dtype=np.uint64))

    def signed_residuals(self, cells: Array, ids: Array) -> Array:
        """Unbiased estimates of sign_i r_i for rows that are known to lie in `cells`."""
        spelling = 2.0 * ((_scramble(ids)[..., None] >> _PLACES) & np.uint64(1)) - 1.0
        return np.mean(self.bits[cells] * spelling, axis=-1)


def _scramble(ids: Array) -> Array:
    """A bijection, after which consecutive numbers differ in half of their bits."""
    codes = (ids.astype(np.uint64) * np.uint64(_FACTORS[0])) & _MASK
    codes = ((codes ^ (codes >> _HALF)) * np.uint64(_FACTORS[1])) & _MASK
    return codes ^ (codes >> _HALF)


def _unscramble(codes: Array) -> Array:
    first, second = (np.uint64(pow(factor, -1, 2**ID_BITS)) for factor in _FACTORS)
    codes = ((codes ^ (codes >> _HALF)) * second) & _MASK
    return (((codes ^ (codes >> _HALF)) * first) & _MASK).astype(np.int64)


@compiled
def _accumulate(
    X: Array,
    target: Array,
    weight: Array,
    codes: Array,
    owners: Array,
    slots: Array,
    signs: Array,
    sums: Array,
) -> None:
    d = X.shape[1]
    across = np.empty(sums.shape[2])
    for k in range(len(owners)):
        i, cell = owners[k], sums[slots[k]]
        for j in range(d):
            across[j] = X[i, j]
        across[d], across[d + 1] = 1.0, weight[i]
        for bit in range(ID_BITS):
            across[d + 2 + bit] = 2.0 * ((codes[i] >> np.uint64(bit)) & np.uint64(1)) - 1.0
        for line in range(d + 2):
            factor = signs[k] * (target[i] if line > d else across[line])
            if factor != 0.0:
                for j in range(len(across)):
                    cell[line, j] += factor * across[j]


@compiled
def _add_cells(cells: Array, slots: Array, factor: float, sums: Array) -> None:
    for k in range(len(slots)):
        if slots[k] >= 0:
            for line in range(cells.shape[1]):
                for j in range(cells.shape[2]):
                    sums[slots[k], line, j] += factor * cells[k, line, j]
