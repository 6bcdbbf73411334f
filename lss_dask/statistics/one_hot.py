"""Finds the categories of a sparse matrix that came one-hot, without a schema to name them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Block, Place
from lss_dask.data.factors import MOST_FACTORS, FactorColumn, FactorLayout
from lss_dask.matrix.absent import present
from lss_dask.tags import tagged

_MOST_COVARIATES = 256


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
        runs, n_covariates = list[FactorColumn](), 0
        while start < len(ends):
            size = max(int(ends[start]) - start, 1)
            if size > 1:
                runs.append(FactorColumn(f"columns {start} to {start + size - 1}", start, size))
            else:
                n_covariates += 1
            if len(runs) > MOST_FACTORS or n_covariates > _MOST_COVARIATES:
                return None
            start += size
        runs.sort(key=lambda run: -run.size)
        return FactorLayout(tuple(runs), np.zeros(len(ends))) if runs else None


def find_overlaps(block: Block, place: Place) -> Overlaps:
    """Block function."""
    X = scipy.sparse.csr_array(present(block, place)[0].X)
    if np.diff(X.indptr).max(initial=0) > MOST_FACTORS + _MOST_COVARIATES:
        return Overlaps(None)
    if not (X.has_canonical_format and X.data.all()):
        X = X.copy()
        X.sum_duplicates()
        X.eliminate_zeros()
    width, columns = X.shape[1], X.indices
    limits = np.full(width, width, columns.dtype)
    others = columns[X.data != 1]
    limits[others] = others
    if np.count_nonzero(limits < width) > _MOST_COVARIATES:
        return Overlaps(None)
    following = np.roll(columns, -1)
    following[X.indptr[1:][np.diff(X.indptr) > 0] - 1] = width
    np.minimum.at(limits, columns, following)
    return Overlaps(limits)
