"""The information matrices of a fit without absorbed effects, and their inverses.

A Gram matrix squares the condition number, so it cannot tell powers of a year from columns that
are dependent. Where it leaves that in doubt, a further pass sums what the other columns leave of a
doubtful column in that column's place. This is either rounding, or a well-conditioned column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_slices, row_weights
from lss_dask.inference.covariance import NOT_ESTIMABLE
from lss_dask.inference.residuals import without_separated
from lss_dask.matrix.absent import present
from lss_dask.matrix.design import Design
from lss_dask.matrix.forms import affine, with_columns
from lss_dask.matrix.linalg import positive
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import row_derivatives
from lss_dask.solvers.linalg.rank import DOUBTFUL, UNRESOLVED
from lss_dask.tags import tagged

_TILE_VALUES = 2**20
_ROUNDING = 1e-14  # of the terms that a combination of columns adds up


@tagged("information-matrices")
@dataclass(frozen=True, eq=False)
class InformationSums(Additive):
    """sum_i w_i a_i a_i^T times f'', its expected value, and f'^2; and sum_i w_i f' a_i."""

    observed: Array
    expected: Array
    meat: Array
    gradient: Array


@dataclass(frozen=True, eq=False)
class ColumnBasis:
    """A change T of the model's centred coordinates, the same for each of its outputs.

    T is the identity except in the `replaced` columns, which are `vectors`, of shape (d + 1, m).
    """

    model: Model
    replaced: Array
    vectors: Array

    @staticmethod
    def identity(model: Model) -> ColumnBasis:
        return ColumnBasis(model, np.zeros(0, int), np.zeros((len(model.coefficients), 0)))

    @cached_property
    def coefficients(self) -> Array:
        """What gives the replaced columns' values from a raw row."""
        return (
            self.model.coordinates.coefficients(self.vectors) if self.vectors.size else self.vectors
        )

    def times(self, points: Array) -> Array:
        """T times each column of `points`, whose rows run over the features and the outputs."""
        table = points.reshape(len(self.vectors), -1).copy()
        own, table[self.replaced] = table[self.replaced], 0.0
        return (table + self.vectors @ own).reshape(points.shape)

    def transposed_times(self, gradients: Array) -> Array:
        table = gradients.reshape(len(self.vectors), -1).copy()
        table[self.replaced] = self.vectors.T @ table
        return table.reshape(gradients.shape)

    def floors(self, total: float) -> Array:
        """For each feature, the sum of squares that rounding alone gives a replaced column."""
        sizes = np.append(np.hypot(self.model.means, self.model.deviations), 1.0)
        floors = np.zeros(len(sizes))
        floors[self.replaced] = total * (_ROUNDING * sizes @ np.abs(self.coefficients)) ** 2
        return floors

    def refined(self, hessian: Array, total: float) -> ColumnBasis | None:
        """The basis for a further pass, or None if `hessian`, in this basis, leaves no doubt.

        `total` is the rows' summed curvature. A dependence among levels alone is exact.
        """
        n_outputs, floors = self.model.coefficients.shape[1], self.floors(total) / UNRESOLVED
        gram = np.trace(hessian.reshape(len(floors), n_outputs, -1, n_outputs), axis1=1, axis2=3)
        is_open = np.append(~self.model.is_indicator, False) & (np.diagonal(gram) > floors)
        if not is_open.any():
            return None
        unit = 1.0 / np.sqrt(positive(np.maximum(np.diagonal(gram), floors)))
        scaled = gram * unit * unit[:, None]
        flat = scipy.linalg.eigh(scaled, subset_by_value=(-np.inf, DOUBTFUL))[1]
        _, shares, turns = np.linalg.svd(flat[is_open], full_matrices=False)
        flat = flat @ turns[shares >= NOT_ESTIMABLE].T
        if not flat.size:
            return None
        order = scipy.linalg.qr(flat[is_open].T, mode="r", pivoting=True)[1]
        chosen = np.flatnonzero(is_open)[order[: flat.shape[1]]]
        flat = flat @ np.linalg.inv(flat[chosen]) * unit[:, None] / unit[chosen]
        kept = ~np.isin(self.replaced, chosen)
        vectors = np.hstack([self.vectors[:, kept], self.times(flat)])
        return ColumnBasis(self.model, np.append(self.replaced[kept], chosen), vectors)


@dataclass(frozen=True, eq=False)
class SumInformation:
    """Block function: the `InformationSums` at `model`, in `basis`.

    Unless a weight counts as `copies` of its row, the meat has its square.
    """

    model: Model
    loss: Loss
    basis: ColumnBasis
    copies: bool = True

    def __call__(self, block: Block, place: Place) -> InformationSums:
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=self.model.classes is None)
        margins, y = self.model.margins(block, place), self.model.targets(block, place)
        margins, weight = without_separated(self.model, self.loss, margins, y, row_weights(block))
        size = _TILE_VALUES // max(block.X.shape[1], 1) if block.is_dense else len(block)
        side = self.model.coefficients.size
        total = InformationSums(*np.zeros((3, side, side)), np.zeros(side))  # type: ignore[call-arg]
        for rows in row_slices(len(block), max(size, 1)):
            design = self._design(block.take(rows))
            total += self._tile(design, margins[rows], y[rows], weight[rows, None])
        return total

    def _design(self, block: Block) -> Design:
        X, coordinates, replaced = block.X, self.model.coordinates, self.basis.replaced
        if len(replaced):
            X, centre = (
                with_columns(X, replaced, affine(X, self.basis.coefficients)),
                coordinates.centre.copy(),
            )
            centre[replaced] = 0.0
            coordinates = replace(coordinates, centre=centre)
        return Design(X, coordinates)

    def _tile(self, design: Design, margins: Array, y: Array, weight: Array) -> InformationSums:
        loss = self.loss
        _, slope, curvature = row_derivatives(loss, margins, y, margins.shape[1], True)
        assert curvature is not None
        observed = expected = design.hessian(*loss._hessian_terms(margins, curvature, weight))
        if (information := loss._expected_curvature(margins)) is not None:
            expected = design.hessian(weight * information)
        scores = (np.sqrt(weight) if self.copies else weight) * slope
        meat = design.hessian(scores * scores) if slope.shape[1] == 1 else design.outer_gram(scores)
        return InformationSums(observed, expected, meat, design.gradient(weight * slope))


class Spectrum:
    """A symmetric matrix's pseudo-`inverse` and `rank`, and a basis of its `null` space.

    They are found with the diagonal scaled to 1. What is under `floors` counts as 0.
    """

    def __init__(self, matrix: Array, floors: Array) -> None:
        unit = 1.0 / np.sqrt(positive(np.maximum(np.diagonal(matrix), floors / UNRESOLVED)))
        values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
        kept = values > UNRESOLVED * values[-1]
        basis = vectors[:, kept] * unit[:, None]
        self.rank, self.null = int(kept.sum()), vectors[:, ~kept] * unit[:, None]
        self.inverse = (basis / values[kept]) @ basis.T
