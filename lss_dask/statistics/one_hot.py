"""Finds the categories of a sparse matrix that came one-hot, without a schema to name them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, Place
from lss_dask.data.factors import MOST_CATEGORIES, MOST_NUMBERS, FactorLayout
from lss_dask.matrix.absent import present
from lss_dask.tags import tagged


@tagged("overlaps")
@dataclass(frozen=True, eq=False)
class Overlaps:
    """For each column, the first later one that shares a row with it; or itself, if it holds more
    than 0 and 1. `limits` is None where the rows are too full for any layout.
    """

    limits: Array | None

    def __sizeof__(self) -> int:
        return self.limits.__sizeof__()

    def __add__(self, other: Overlaps) -> Overlaps:
        if self.limits is None or other.limits is None:
            return Overlaps(None)
        return Overlaps(np.minimum(self.limits, other.limits))

    def layout(self) -> FactorLayout | None:
        """The longest runs of columns that have at most one 1 in each row are the categories."""
        if self.limits is None:
            return None
        ends, start = np.minimum.accumulate(self.limits[::-1])[::-1], 0
        runs: list[tuple[int, int]] = []
        numbers: list[int] = []
        while start < len(ends):
            size = max(int(ends[start]) - start, 1)
            if size > 1:
                runs.append((start, size))
            else:
                numbers.append(start)
            if len(runs) > MOST_CATEGORIES or len(numbers) > MOST_NUMBERS:
                return None
            start += size
        runs.sort(key=lambda run: -run[1])
        names = tuple(f"columns {first} to {first + size - 1}" for first, size in runs)
        return FactorLayout(
            names, tuple(runs), np.array(numbers, int), np.zeros(len(numbers)), len(ends)
        )


def find_overlaps(block: Block, place: Place) -> Overlaps:
    """Block function."""
    X = scipy.sparse.csr_array(present(block, place)[0].X)
    if np.diff(X.indptr).max(initial=0) > MOST_CATEGORIES + MOST_NUMBERS:
        return Overlaps(None)
    if not (X.has_canonical_format and X.data.all()):
        X = X.copy()
        X.sum_duplicates()
        X.eliminate_zeros()
    width, columns = X.shape[1], X.indices
    limits = np.full(width, width, columns.dtype)
    others = columns[X.data != 1]
    limits[others] = others
    if np.count_nonzero(limits < width) > MOST_NUMBERS:
        return Overlaps(None)
    following = np.roll(columns, -1)
    following[X.indptr[1:][np.diff(X.indptr) > 0] - 1] = width
    np.minimum.at(limits, columns, following)
    return Overlaps(limits)
