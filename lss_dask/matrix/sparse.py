"""The `Matrix` of a SciPy CSR array without duplicate entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.matrix import kernels


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    stored: Features

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    def matvec(self, vectors: Array) -> Array:
        return self.stored @ vectors

    def transpose_matvec(self, values: Array) -> Array:
        return self._transposed @ values

    def sandwich(self, weight: Array) -> Array:
        half = np.zeros((self.shape[1] + 1,) * 2)
        kernels.sparse_gram(*self._arrays, np.array(weight, dtype=float), half)
        return half + half.T

    def squared(self) -> SparseMatrix:
        data, indices, indptr = self._arrays
        return SparseMatrix(scipy.sparse.csr_array((data * data, indices, indptr), self.shape))

    def moments(self, weight: Array) -> tuple[Array, Array, Array]:
        mean, spread = np.zeros((2, self.shape[1]))
        return mean, spread, kernels.sparse_moments_and_mass(*self._arrays, weight, mean, spread)

    def centred(self, centre: Array, overwrite: bool = False) -> tuple[SparseMatrix, Array]:
        X = scipy.sparse.csr_array(self.stored, dtype=float, copy=True)
        X.sum_duplicates()
        shift = centre * (SparseMatrix(X).filled() == X.shape[0])
        X.data -= shift[X.indices]
        return SparseMatrix(X), shift

    def filled(self) -> Array:
        return np.bincount(self.stored.indices, minlength=self.shape[1])

    def constant_columns(self) -> Array:
        return self.filled() == 0

    def moved(self, places: Array, width: int) -> Features:
        X = self.stored
        moved = places[X.indices]
        parts = (np.where(moved >= 0, X.data, 0), np.maximum(moved, 0), X.indptr.copy())
        result = scipy.sparse.csr_array(parts, shape=(X.shape[0], width))
        result.eliminate_zeros()
        result.sort_indices()
        return result

    def first_non_finite(self) -> tuple[int, int, float] | None:
        X = self.stored
        for entry in np.flatnonzero(~np.isfinite(X.data))[:1]:
            row = np.searchsorted(X.indptr, entry, "right") - 1
            return int(row), int(X.indices[entry]), float(X.data[entry])
        return None

    def plain(self) -> Features:
        return self.stored

    def dense(self) -> Array:
        return self.stored.toarray()

    @cached_property
    def _transposed(self) -> Features:
        return self.stored.T

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.stored.data.astype(float, copy=False), self.stored.indices, self.stored.indptr
