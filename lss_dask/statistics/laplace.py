"""What Laplace's approximation needs of a pass, beside the loss's gradient and Hessian.

The approximation adds half the logarithm of the Hessian's determinant to the objective. Its
gradient is sum_i w_i f'''_i q_i a_i / 2, where q_i = a_i^T H^-1 a_i is the row's leverage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Features, Place, row_slices, row_weights
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine, affine_transpose, as_matrix
from lss_dask.objective.loss import Loss
from lss_dask.objective.negative_binomial import NegativeBinomial
from lss_dask.sampling.measure import pearson_terms
from lss_dask.tags import tagged

_STEP = 1e-4  # of a central difference, whose error is then near 1e-9
_TILE_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class LowRankInverse:
    """H^-1 is about diag(`own`) + `left` `right`^T, or `left` `left`^T without a `right`.

    The shapes are (d,) and (d + 1, m), in the user's units.
    """

    own: Array
    left: Array
    right: Array | None = None

    def leverages(self, X: Features) -> Array:
        found = as_matrix(X).squared().matvec(self.own)
        width = self.left.shape[1]
        for rows in row_slices(len(found) if width else 0, _TILE_VALUES // max(width, 1)):
            left = affine(part := X[rows], self.left)
            right = left if self.right is None else affine(part, self.right)
            found[rows] += np.einsum("ij,ij->i", left, right)
        return found


@tagged("laplace-sums")
@dataclass(frozen=True, eq=False)
class LaplaceSums(Additive):
    """The derivatives of log det H / 2: by the coefficients, and by log(theta).

    `gradients`, of shape (d + 1, 2), has the first, and then what it would be if every q were 1.
    `pearson` and `divisor` are the sums of `pearson_terms`, if the loss has a dispersion.
    """

    gradients: Array
    by_theta: float
    weight: float
    loss: float
    pearson: float
    divisor: float

    @property
    def excess(self) -> float:
        """What Pearson's statistic has beyond twice the loss. For least squares it is 0."""
        return self.pearson / self.divisor * self.weight - 2 * self.loss if self.divisor else 0.0


@dataclass(frozen=True, eq=False)
class SumLaplace:
    """Block function, at `coefficients` of shape (d + 1, 1). Cost: m products with the block.

    Without an `inverse` it sums only what the dispersion needs.
    """

    loss: Loss
    coefficients: Array
    inverse: LowRankInverse | None

    @np.errstate(all="ignore")
    def __call__(self, block: Block, place: Place) -> LaplaceSums:
        block, loss = present(block, place)[0], self.loss
        y, weight = np.asarray(block.y, float), row_weights(block)
        margins = affine(block.X, self.coefficients)[:, 0]
        margins = margins if block.offset is None else margins + block.offset
        sums = LaplaceSums(np.zeros((len(self.coefficients), 2)), 0.0, float(weight.sum()), 0, 0, 0)
        if not loss.traits.unit_dispersion:
            value, pearson, divisor = map(weight.dot, pearson_terms(loss, margins[:, None], y))
            sums = replace(sums, loss=value, pearson=pearson, divisor=divisor)
        if self.inverse is None:
            return sums
        leverages, share = self.inverse.leverages(block.X), weight / (4 * _STEP)
        change = loss.curvature(margins + _STEP, y) - loss.curvature(margins - _STEP, y)
        thirds = np.column_stack([share * change * leverages, share * change])
        sums = replace(sums, gradients=affine_transpose(block.X, thirds))
        if isinstance(loss, NegativeBinomial):
            up, down = (NegativeBinomial(loss.theta * np.exp(step)) for step in (_STEP, -_STEP))
            change = up.curvature(margins, y) - down.curvature(margins, y)
            sums = replace(sums, by_theta=float(share @ (change * leverages)))
        return sums
