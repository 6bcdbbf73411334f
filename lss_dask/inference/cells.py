"""Sums by the distinct values of some columns, in bounded memory however many rows there are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lss_dask.block import Array
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.tags import tagged

MOST_VALUES, _MOST_CELLS = 10_000, 200_000
_SHIFT_STEP, _LONGEST_SHIFT = 2, 56


@tagged("cells")
@dataclass(frozen=True, eq=False)
class CellSums:
    """A row of `sums` for each distinct row of `values`, which has shape (m, k) and may hold NaN.

    The columns that are `is_rounded` hold numbers, and the others the codes of levels. Where the
    numbers are too many, they lose their last `shift` bits: the fewest that leave few enough.
    """

    values: Array
    sums: Array
    is_rounded: tuple[bool, ...]
    shift: int = 0

    @staticmethod
    def of(values: Array, sums: Array, is_rounded: tuple[bool, ...]) -> CellSums:
        values = np.where(np.isnan(values), np.nan, values + 0.0)  # one NaN, and one 0
        first = CellSums(values[: 2 * MOST_VALUES], sums[: 2 * MOST_VALUES], is_rounded)._bounded()
        return (
            first
            if len(values) <= 2 * MOST_VALUES
            else replace(first, values=values, sums=sums)._bounded()
        )

    def __sizeof__(self) -> int:
        return self.values.nbytes + self.sums.nbytes

    def __add__(self, other: CellSums) -> CellSums:
        values, sums = np.vstack([self.values, other.values]), np.vstack([self.sums, other.sums])
        return CellSums(values, sums, self.is_rounded, max(self.shift, other.shift))._bounded()

    def _bounded(self) -> CellSums:
        cells, most = self._merged()
        is_reducible = any(self.is_rounded)
        while is_reducible and (most > MOST_VALUES or len(cells.sums) > _MOST_CELLS):
            cells, most = replace(cells, shift=cells.shift + _SHIFT_STEP)._merged()
            is_reducible = cells.shift < _LONGEST_SHIFT
        return cells

    def _merged(self) -> tuple[CellSums, int]:
        """With each cell once; and the most distinct values that a column of numbers has."""
        bits, keys, most = self.values.copy().view(np.uint64), np.zeros(len(self.sums), int), 0
        shift = np.uint64(self.shift)
        for column, is_rounded in zip(bits.T, self.is_rounded, strict=True):
            if is_rounded:
                column[:] = np.where(np.isnan(column.view(float)), column, column >> shift << shift)
            codes, distinct = pd.factorize(column)
            keys, most = (
                pd.factorize(keys * len(distinct) + codes)[0],
                max(most, is_rounded * len(distinct)),
            )
        found = KeyedSums.of(keys, self.sums)
        rows = np.empty(len(found.keys), int)
        rows[keys] = np.arange(len(keys))
        return replace(self, values=bits[rows].view(float), sums=found.sums), most
