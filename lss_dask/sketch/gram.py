"""Second moments of the rows [a, 1, b], and the leverage scores that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Features, row_slices, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.forms import affine, affine_transpose, as_matrix
from lss_dask.matrix.gram import with_target
from lss_dask.matrix.linalg import inverted
from lss_dask.tags import tagged

MAX_FULL_FEATURES = 600  # past this, d^2 operations for each row cost more than they gain
_JITTER = 1e-9  # of the diagonal: far above rounding, so that collinear columns do no harm
_TILE_BYTES = 2**21


@tagged("gram")
@dataclass(frozen=True, eq=False)
class Gram(Additive):
    """sum_i w_i z_i z_i^T with z = [a, 1, b], of side d + 2; for wide rows, its diagonal.

    Adding rows can only lower a row's leverage. So whatever the whole data makes heavy was
    heavy in every part, and one pass can find it.
    """

    moments: Array

    @classmethod
    def of(cls, X: Features, target: Array, weight: Array) -> Gram:
        """Cost n d^2, or the number of entries for wide rows."""
        matrix, d, weighted = as_matrix(X), X.shape[1], weight * target
        with np.errstate(over="ignore"):
            last = weighted @ target
        if not np.isfinite(last):
            raise InputError("the target y has values too large to square: rescale it")
        if d > MAX_FULL_FEATURES:
            return cls(np.append(matrix.squared().transpose_matvec(weight), [weight.sum(), last]))
        return cls(with_target(matrix.sandwich(weight), affine_transpose(X, weighted), last))

    def __sub__(self, other: Gram) -> Gram:
        return Gram(self.moments - other.moments)

    @property
    def diagonal(self) -> Array:
        return self.moments if self.moments.ndim == 1 else np.diagonal(self.moments)

    @property
    def weight(self) -> float:
        return float(self.diagonal[-2])

    def leverage(self, X: Features, target: Array, weight: Array) -> Array:
        """w_i z_i^T moments^-1 z_i: the largest share of sum w r^2 that row i has at any x.

        For wide rows, the sum of the row's shares of each column. Either sums to at most d + 2.
        """
        inverse = inverted(self.diagonal, 0.0)
        if self.moments.ndim == 1:
            shares = as_matrix(X).squared().matvec(inverse[:-2])
            return weight * (shares + inverse[-2] + target**2 * inverse[-1])
        whitener, lengths = self._whitener(np.sqrt(inverse)), np.empty(len(target))
        size = max(_TILE_BYTES // (8 * len(inverse)), 256)
        for rows in row_slices(len(target), size):
            white = affine(X[rows], whitener[:-1])
            white[:, -1] += target[rows] * whitener[-1, -1]  # the whitener is upper triangular
            lengths[rows] = np.einsum("ij,ij->i", white, white)
        return weight * lengths

    def with_columns(self, positions: Array, n_features: int) -> Gram:
        """The same rows with their columns moved to `positions` among `n_features`."""
        places, side = np.append(positions, [n_features, n_features + 1]), n_features + 2
        if n_features > MAX_FULL_FEATURES:
            return Gram(np.bincount(places, self.diagonal, side))
        moments = np.zeros((side, side))
        moments[np.ix_(places, places)] = self.moments
        return Gram(moments)

    def _whitener(self, scale: Array) -> Array:
        scaled = self.moments * scale * scale[:, None]
        for jitter in _JITTER * 1e3 ** np.arange(5):  # a difference of sums has lost digits
            np.fill_diagonal(scaled, 1.0 + jitter)
            try:
                lower = np.linalg.cholesky(scaled)
            except np.linalg.LinAlgError:
                continue
            return solve_triangular(lower, np.diag(scale), lower=True, check_finite=False).T
        return np.diag(scale)


def complete(block: Block) -> Block:
    """The block with float features, and with weights and offsets even where it had none."""
    X = block.X if block.X.dtype in (np.float32, np.float64) else block.X.astype(float)
    offset = np.zeros(len(block)) if block.offset is None else block.offset
    return Block(X, block.y, row_weights(block), offset, block.carried)
