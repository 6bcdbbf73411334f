"""The memory of L-BFGS: a few steps, and the changes of the gradient that they brought."""

from __future__ import annotations

from collections import deque

from lss_dask.block import Array
from lss_dask.solvers.linalg.conjugate_gradients import Operator


class SecantMemory:
    """The last `length` pairs of a step and a change, as BFGS updates of some base matrix."""

    def __init__(self, length: int) -> None:
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=length)

    def remember(self, step: Array, change: Array) -> None:
        """Keep the pair, unless it shows no curvature."""
        if step @ change > 0:
            self.pairs.append((step, change))

    def stretch(self, base_solve: Operator) -> float:
        """The factor that gives the base matrix the curvature of the last pair."""
        if not self.pairs:
            return 1.0
        step, change = self.pairs[-1]
        return float((change @ base_solve(change)) / (step @ change))

    def solve(self, base_solve: Operator, vector: Array, stretch: float = 1.0) -> Array:
        """The updated matrix's inverse times `vector`, by the two-loop recursion."""
        vector, shares = vector.copy(), []
        for step, change in reversed(self.pairs):
            shares.append((step @ vector) / (step @ change))
            vector -= shares[-1] * change
        vector = base_solve(vector) / stretch
        for (step, change), share in zip(self.pairs, reversed(shares), strict=True):
            vector += (share - (change @ vector) / (step @ change)) * step
        return vector
