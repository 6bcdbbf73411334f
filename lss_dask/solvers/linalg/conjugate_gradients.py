"""Preconditioned conjugate gradients, for one right-hand side or several at once.

SciPy's cg stops by the plain residual, which the largest-scaled column would dominate, and cannot
be driven from outside, one pass over the data at a time.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lss_dask.block import Array

Operator = Callable[[Array], Array]


class ConjugateGradients:
    """Towards H solution = right, where `right` has shape (p,) or (p, k) and is overwritten."""

    def __init__(self, right: Array, precondition: Operator) -> None:
        self._precondition = precondition
        self.solution, self.residual = np.zeros_like(right), right
        self.direction = precondition(right)
        self._sizes = _dots(right, self.direction)

    @property
    def size(self) -> float:
        """r.M^-1 r, summed over the columns."""
        return float(self._sizes.sum())

    def advance(self, product: Array) -> bool:
        """Step along `direction`, given H times it. False, with no step, if H has no curvature."""
        curvature = _dots(self.direction, product)
        if not (curvature > 0).any():
            return False
        step = _ratio(_dots(self.direction, self.residual), curvature)
        self.solution += step * self.direction
        self.residual -= step * product
        preconditioned = self._precondition(self.residual)
        self._sizes = _dots(self.residual, preconditioned)
        # This form stays conjugate to the last direction even where products carry noise.
        self.direction = (
            preconditioned - _ratio(_dots(preconditioned, product), curvature) * self.direction
        )
        return True

    def run(self, product: Operator, share: float, max_products: int) -> tuple[Array, bool]:
        """The solution, and whether `size` fell under `share` of what it was.

        If no step can be taken, the preconditioner's answer stands in.
        """
        wanted = share * self.size
        for _ in range(max_products):
            if self.size <= wanted or not self.advance(product(self.direction)):
                break
        return self.solution if self.solution.any() else self.direction, self.size <= wanted


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(first @ second) if first.ndim == 1 else np.einsum("jk,jk->k", first, second)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
