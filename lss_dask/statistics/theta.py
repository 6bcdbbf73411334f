"""The likelihood's derivatives by theta, summed over rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.matrix.absent import present
from lss_dask.matrix.forms import affine, as_matrix
from lss_dask.objective.loss import Loss
from lss_dask.objective.negative_binomial import NegativeBinomial
from lss_dask.tags import tagged

SCORE, BEND, LOSS_SCORE, LOSS_BEND, CROSS = range(5)


def theta_of(loss: Loss) -> float:
    assert isinstance(loss, NegativeBinomial)
    return loss.theta


def row_terms(theta: float, prediction: Array, y: Array) -> Array:
    """Of shape (5, n): derivatives by log(theta).

    They are the first and second of the negative log-likelihood, the same of the loss, and the
    first of the slope, which the two share.
    """
    loss = NegativeBinomial(theta)
    score, bend, cross = loss.theta_terms(prediction, y)
    first = theta * loss.widening(y, 1)
    second = theta**2 * loss.widening(y, 2) + first
    return np.array([score, bend, score + first, bend + second, cross])


@tagged("theta-sums")
@dataclass(frozen=True, eq=False)
class ThetaSums:
    """Weighted sums: of the first four `row_terms`, of the last times [a, 1], and of y."""

    terms: Array
    cross: Array
    target: float
    weight: float
    n_rows: int

    def __add__(self, other: ThetaSums) -> ThetaSums:
        return ThetaSums(*(mine + vars(other)[name] for name, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class SumTheta:
    """Block function, at `coefficients` of shape (d + 1, 1). Cost: two products with the block."""

    theta: float
    coefficients: Array

    def __call__(self, block: Block, place: Place) -> ThetaSums:
        n_rows, block = len(block), present(block, place)[0]
        y, weight = np.asarray(block.y, float), row_weights(block)
        with np.errstate(all="ignore"):
            margins = affine(block.X, self.coefficients)[:, 0]
            margins = margins if block.offset is None else margins + block.offset
            terms = row_terms(self.theta, margins, y) * weight
            pushed = as_matrix(block.X).transpose_matvec(terms[CROSS, :, None])
        totals = terms.sum(axis=1)
        cross = np.append(pushed, totals[CROSS])[:, None]
        return ThetaSums(totals[:CROSS], cross, float(weight @ y), float(weight.sum()), n_rows)
