"""Sums over a fit's residuals and weights: the dispersion, and whether the rows are the fit's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.matrix.absent import present
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.effects import set_aside_by
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import pearson_terms, row_derivatives
from lss_dask.tags import tagged

_ROUNDING = 1e-14  # of the terms of a margin


@tagged("pearson-sums")
@dataclass(frozen=True, eq=False)
class PearsonSums(Additive):
    """Of the `n_rows` with weight, `n_fractions` have one that is no whole number.

    `total_weight` is theirs. The other sums leave out the rows that absorbed effects set aside.
    `pearson` and `divisor` are the sums of `pearson_terms`. `size` is the number of observations:
    the `weight` if a weight counts as copies, and else the number of rows.
    """

    n_rows: int
    n_fractions: int
    total_weight: float
    size: float
    weight: float
    targets: float
    loss: float
    pearson: float
    divisor: float

    def dispersion(self, loss: Loss, n_coefficients: float) -> float:
        """What the inverse of the expected Hessian is multiplied by. NaN if no row is to spare."""
        if not self.weight:
            raise InputError("there are no rows with any weight to evaluate")
        if loss.traits.unit_dispersion:
            return 1.0
        left = self.size - n_coefficients
        is_known = left > 0 and self.divisor > 0
        return self.pearson / self.divisor * self.weight / left if is_known else math.nan

    def is_perfect_fit(self, model: Model, loss: Loss) -> bool:
        """Whether an estimated dispersion is only the rounding of the residuals."""
        if loss.traits.unit_dispersion:
            return False
        sizes = np.append(np.hypot(model.means, model.deviations), 1.0)
        error = _ROUNDING * float((sizes @ np.abs(model.coefficients)).max())
        return self.loss <= self.weight * loss._rounding_floor(error, self.targets / self.weight)


@dataclass(frozen=True, eq=False)
class SumResiduals:
    """Block function that gives a model's `PearsonSums`."""

    model: Model
    loss: Loss
    skips_separated: bool = False
    copies: bool = True  # a weight counts as that many copies of its row

    def __call__(self, block: Block, place: Place) -> PearsonSums:
        return self.with_rows(block, place)[0]

    def with_rows(self, block: Block, place: Place) -> tuple[PearsonSums, Block]:
        """The sums, and the rows that count in them, with their margins in place of X."""
        model, loss = self.model, self.loss
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=model.classes is None)
        weight, y = row_weights(block), model.targets(block, place)
        if len(y):
            loss.check_targets(y.min(), y.max())
        counts = len(weight), int(np.count_nonzero(weight % 1)), float(weight.sum())
        rows = Block(model.margins(block, place), y, weight, block.offset)
        if aside := set_aside_by(model):
            rows = rows.take(~aside.rows(block.X))
        margins, y, weight = rows.X, rows.target, row_weights(rows)
        if self.skips_separated:
            margins, weight = without_separated(model, loss, margins, y, weight)
        each = np.ones(len(y)), np.abs(y), *pearson_terms(loss, margins, y)
        size = float(weight.sum() if self.copies else np.count_nonzero(weight))
        return PearsonSums(*counts, size, *(float(weight @ values) for values in each)), rows


def without_separated(
    model: Model, loss: Loss, margins: Array, y: Array, weight: Array
) -> tuple[Array, Array]:
    """Margins and weights without the separated rows, whose information is 0 in the limit."""
    sides = loss._free_sides(y, margins.shape[1]) if "separated" in model.details else None
    if sides is None:
        return margins, weight
    slope = row_derivatives(loss, margins, y, margins.shape[1], False)[1]
    is_separated = (sides != 0) & (np.abs(slope) < 1e-11)
    if margins.shape[1] > 1:
        return np.where(is_separated, 1e30 * sides, margins), weight
    return np.where(is_separated, 0.0, margins), weight * ~is_separated[:, 0]
