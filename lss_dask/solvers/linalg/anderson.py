"""Anderson's acceleration of a fixed-point iteration whose steps are dear.

SciPy's `anderson` must call the map itself, and here the solver's loop does.
"""

from __future__ import annotations

import numpy as np

from lss_dask.block import Array

_MEMORY = 3
_DAMPING = 1e-3


class Anderson:
    """It remembers the last few inputs of the map, and their outputs."""

    def __init__(self) -> None:
        self._pairs: list[tuple[Array, Array]] = []

    def __call__(self, before: Array, after: Array, units: Array) -> Array:
        """The next input, now that `before` has led to `after`. `units` weigh their difference."""
        self._pairs = [*self._pairs[-_MEMORY:], (before, after)]
        inputs, outputs = map(np.array, zip(*self._pairs, strict=True))
        residuals = (outputs - inputs) * units
        sizes = np.linalg.norm(residuals, axis=1)
        if len(sizes) < 2:
            return after
        changes = np.diff(residuals, axis=0)
        gram = changes @ changes.T
        gram += np.diag(_DAMPING * np.diagonal(gram) + 1e-300)
        return after - np.linalg.solve(gram, changes @ residuals[-1]) @ np.diff(outputs, axis=0)
