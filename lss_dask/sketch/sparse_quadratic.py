"""The sum of the rows' quadratic approximations, for data whose Hessian is sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from lss_dask.block import Array, Features
from lss_dask.sketch.summed_quadratic import SummedQuadratic
from lss_dask.tags import tagged


@tagged("sparse-quadratic")
@dataclass(frozen=True, eq=False)
class SparseQuadratic(SummedQuadratic):
    """value + gradient.t + t.hessian t / 2, as a `QuadraticApproximation` of one fold and output.

    t is the change of the coefficients from `anchor`, of shape (d + 1, 1), with the intercept taken
    at `centre`. The `hessian` is a symmetric CSR array.
    """

    value: float
    gradient: Array
    hessian: Features
    centre: Array
    anchor: Array
    classes: tuple[Any, ...] = ()

    @property
    def nbytes(self) -> int:
        return 12 * self.hessian.nnz + 3 * self.gradient.nbytes

    def at(self, anchor: Array) -> SparseQuadratic:
        step = (anchor - self.anchor)[:, 0]
        if not step.any():
            return self
        step[-1] += self.centre @ step[:-1]
        product = self.hessian @ step
        value = self.value + float((self.gradient + 0.5 * product) @ step)
        return replace(self, value=value, gradient=self.gradient + product, anchor=anchor)

    def centred(self, centre: Array) -> SparseQuadratic:
        if np.array_equal(centre, self.centre):
            return self
        shift = scipy.sparse.csr_array((self.centre - centre)[:, None])
        blocks = [[scipy.sparse.eye_array(len(centre)), shift], [None, np.ones((1, 1))]]
        return replace(self._under(scipy.sparse.block_array(blocks, format="csr")), centre=centre)

    def mapped(self, features: Any, anchor: Array) -> SparseQuadratic:
        """This quadratic at a new `anchor`, for rows mapped by the sparse matrix `features`."""
        whole = scipy.sparse.csr_array(scipy.sparse.block_diag([features, [[1.0]]]))
        moved = self.at(whole.T @ anchor)._under(whole)
        return replace(moved, centre=features @ self.centre, anchor=anchor)

    def _under(self, change: Features) -> SparseQuadratic:
        """For rows that are `change` times the centred ones, with the intercept's 1 last."""
        hessian = scipy.sparse.csr_array(change @ self.hessian @ change.T)
        return replace(self, gradient=change @ self.gradient, hessian=hessian)
