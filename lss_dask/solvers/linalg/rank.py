"""The rank check: telling columns that are dependent from columns that only nearly are.

A Gram matrix squares the condition number, so it cannot tell the two apart when less than about
1e-6 of a column is left by the others. Only the rows can. Each route measures such a direction on
rows, and treats it as empty only if what is left is the rounding of the data itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lss_dask.block import Array
from lss_dask.solvers.linalg.cholesky import Cholesky

# Shares of a column's sum of squares.
DOUBTFUL = 1e-9  # a pivot under this has few correct digits
UNRESOLVED = 1e-12  # and under this, none
EMPTY = 1e-24
MOST_ROUNDS = 3  # of reads that measure a doubtful column


def hides_curvature(factor: Cholesky, active: Array, curvature: Callable[[Array], float]) -> bool:
    """Whether a Gram matrix has lost a direction that is not empty.

    `curvature(v)` is v.H v as the rows give it. It is tried on the flattest direction of the
    `active` coordinates, which inverse iteration finds.
    """
    if np.square(np.diagonal(factor.upper)[active]).min(initial=1.0) > DOUBTFUL:
        return False
    flat = np.random.default_rng(0).standard_normal(len(active)) * factor.scale * active
    for _ in range(3):
        flat = factor.solve(flat / factor.scale**2) * active
        flat /= np.linalg.norm(flat / factor.scale) or 1.0
    return bool(EMPTY < curvature(flat) < UNRESOLVED)


def pivots(gram: Array, floors: Array, may_explain: Array) -> tuple[Array, Array]:
    """What the columns before it leave of each column, and the combinations that leave so little.

    Only columns that `may_explain` others, and whose own pivots are above their `floors`, take
    part. The combinations are the columns of a unit upper triangular matrix.
    """
    gram, combinations = gram.copy(), np.eye(len(gram))
    for j in np.flatnonzero(may_explain):
        if gram[j, j] > floors[j]:
            factors = gram[j, j + 1 :] / gram[j, j]
            gram[j + 1 :, j + 1 :] -= np.outer(gram[j + 1 :, j], factors)
            combinations[: j + 1, j + 1 :] -= np.outer(combinations[: j + 1, j], factors)
    return np.diagonal(gram).copy(), combinations
