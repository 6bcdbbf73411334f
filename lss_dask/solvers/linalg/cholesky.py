"""A Cholesky factor that any positive semidefinite matrix has."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from lss_dask.block import Array


class Cholesky:
    """L L^T of a positive semidefinite matrix, scaled to a unit diagonal.

    The least multiple of the diagonal that rounding demands is added, so columns may be
    duplicated or empty. Newton's iteration removes what that costs in accuracy.
    """

    def __init__(self, matrix: Array) -> None:
        diagonal = np.diagonal(matrix)
        self.scale = 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = matrix * self.scale * self.scale[:, None]
        for jitter in 10.0 ** np.arange(-13, 6, 2):
            np.fill_diagonal(scaled, 1.0 + jitter)
            try:
                self.upper = np.linalg.cholesky(scaled).T
                return
            except np.linalg.LinAlgError:
                continue
        raise FloatingPointError("the Hessian is not finite")

    @classmethod
    def of_lower(cls, lower: Array) -> Cholesky:
        """From a lower triangle, unscaled. A definite matrix gets no jitter, which would show in
        the diagonal of its inverse.
        """
        factor = cls.__new__(cls)
        factor.scale = np.ones(len(lower))
        factor.upper, failed = dpotrf(lower.T)
        if failed:
            scaled = cls(np.tril(lower) + np.tril(lower, -1).T)
            factor.upper = np.asfortranarray(scaled.upper / scaled.scale)
        return factor

    @classmethod
    def of_rows(cls, root: Array) -> Cholesky:
        """Of root^T root, which is never formed: that would lose twice the digits."""
        factor = cls.__new__(cls)
        factor.scale = np.ones(root.shape[1])
        factor.upper = np.asfortranarray(np.linalg.qr(root, mode="r"))
        lost = np.flatnonzero(np.diagonal(factor.upper) == 0)
        factor.upper[lost, lost] = 1e-16 * np.abs(root[:, lost]).max(axis=0, initial=0)
        return factor

    def solve(self, right: Array) -> Array:
        """matrix^-1 right, for a vector or for columns."""
        return self.colour(self._back((right.T * self.scale).T, transposed=True))

    def colour(self, noise: Array) -> Array:
        """L^-T noise: white noise comes out with covariance matrix^-1."""
        return (self._back(noise, transposed=False).T * self.scale).T

    def _back(self, right: Array, transposed: bool) -> Array:
        if right.ndim == 1 and len(right):  # SciPy's wrapper would cost more than a small solve
            return dtrsv(self.upper, right, trans=transposed)
        return solve_triangular(self.upper, right, trans=int(transposed), check_finite=False)
