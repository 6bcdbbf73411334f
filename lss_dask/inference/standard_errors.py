"""The covariance of a smooth fit's coefficients, from a further pass or two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, BlockFunction, Place, row_slices, row_weights
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.errors import InputError, option
from lss_dask.inference.absorbed import absorbed_covariance, absorbed_degrees_of_freedom
from lss_dask.inference.clusters import ClusterReader, clustered_covariance
from lss_dask.inference.covariance import (
    CLUSTERED,
    NOT_ESTIMABLE,
    PLAIN,
    ROBUST,
    Covariance,
    Shrinkage,
    ridge_diagonal,
)
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.matrix.absent import present
from lss_dask.matrix.coordinates import is_varying
from lss_dask.matrix.design import Design
from lss_dask.matrix.linalg import positive
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of
from lss_dask.sampling.measure import row_derivatives
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE
from lss_dask.tags import tagged

_TILE_VALUES = 2**20
_SINGULAR = 1e-12
_LEAST_MOVE = 3e-5  # of the margins: enough to change the errors' fourth digit


@tagged("information-sums")
@dataclass(frozen=True, eq=False)
class InformationSums(Additive):
    """The three `matrices` are sum_i w_i a_i a_i^T times f'', its expected value, and f'^2."""

    matrices: Array
    gradient: Array
    weight: float
    pearson: float
    curvature: float


@dataclass(frozen=True, eq=False)
class _InformationPass:
    """Block function: the information matrices, and the sums that give the dispersion."""

    model: Model
    loss: Loss

    def __call__(self, block: Block, place: Place) -> InformationSums:
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=self.model.classes is None)
        margins, y = self.model.margins(block, place), self.model.targets(block, place)
        weight = row_weights(block)
        if "separated" in self.model.details:
            margins, weight = self._without_separated(margins, y, weight)
        size = _TILE_VALUES // block.X.shape[1] if block.is_dense else len(block)
        coordinates, side = self.model.coordinates, self.model.coefficients.size
        total = InformationSums(np.zeros((3, side, side)), np.zeros(side), 0.0, 0.0, 0.0)
        for rows in row_slices(len(block), max(size, 1)):
            design = Design(block.X[rows], coordinates)
            total += self._tile(design, margins[rows], y[rows], weight[rows, None])
        return total

    def _without_separated(self, margins: Array, y: Array, weight: Array) -> tuple[Array, Array]:
        """Drops separated rows, whose information is 0 in the limit and here only rounding."""
        sides = self.loss._free_sides(y, margins.shape[1])
        if sides is None:
            return margins, weight
        slope = row_derivatives(self.loss, margins, y, margins.shape[1], False)[1]
        is_separated = (sides != 0) & (np.abs(slope) < 1e-11)
        if margins.shape[1] > 1:
            return np.where(is_separated, 1e30 * sides, margins), weight
        return np.where(is_separated, 0.0, margins), weight * ~is_separated[:, 0]

    def _tile(self, design: Design, margins: Array, y: Array, weight: Array) -> InformationSums:
        loss = self.loss
        _, slope, curvature = row_derivatives(loss, margins, y, margins.shape[1], True)
        assert curvature is not None
        pearson = slope * slope
        observed = expected = design.hessian(*loss._hessian_terms(margins, curvature, weight))
        if (information := loss._expected_curvature(margins)) is not None:
            expected = design.hessian(weight * information)
            pearson = pearson / np.maximum(information, 1e-300)
            curvature = np.ones_like(curvature)
        if slope.shape[1] == 1:
            meat = design.hessian(weight * slope * slope)
        else:
            meat = design.outer_gram(np.sqrt(weight) * slope)
        totals = (float(np.sum(weight * values)) for values in (1.0, pearson, curvature))
        matrices = np.array([observed, expected, meat])
        return InformationSums(matrices, design.gradient(weight * slope), *totals)


def check_inference(options: dict[str, Any], is_prior: bool = False) -> None:
    """Refuse, from its options alone, a fit for which the formulas do not hold.

    A ridge penalty is allowed if it `is_prior`, which makes the errors Bayesian.
    """
    if traits_of(options["loss"]).has_kink:
        raise InputError(f"standard errors need a smooth loss, which {options['loss']} is not")
    is_prior = is_prior and not options["l1_ratio"]
    if (options["alpha"] != 0 and not is_prior) or options["bounds"] is not None:
        raise InputError(
            "standard errors need a fit with alpha=0, or a ridge with penalty_weights or a smooth "
            "term; and no bounds"
        )
    if options["class_weight"] is not None:
        raise InputError("standard errors do not hold under class_weight")


def check_size(n_coefficients: int) -> None:
    if n_coefficients > MAX_DENSE_SIDE:
        raise InputError(
            f"standard errors are limited to {MAX_DENSE_SIDE:,} coefficients, and there are "
            f"{n_coefficients:,}: {option('absorb')} takes categories of many levels out of them"
        )


def covariance(
    model: Model,
    data: Dataset,
    loss: Loss | None = None,
    reader: ClusterReader | None = None,
    beside: Sequence[BlockFunction[Any]] = (),
    any_ridge: bool = False,
) -> tuple[Covariance, Sequence[Any]]:
    """The classical, robust and (with a `reader`) clustered covariance, and the sums of `beside`.

    The classical one is the dispersion times the inverse of the expected Hessian. The robust one is
    H^-1 (sum_i w_i g_i g_i^T) H^-1. A ridge's Hessian is added to H, and times the dispersion to
    the middle term. A ridge without penalty weights is refused unless `any_ridge`. A weight counts
    as that many copies of its row. Cost O(n (d K)^2).
    """
    check_inference(model.options, any_ridge or model.penalty_weights is not None)
    loss = model.loss or loss
    if loss is None:
        raise InputError("standard errors need the loss object, which a model file does not hold")
    if not model.is_settled:
        raise InputError(f"standard errors need a converged fit, and this one is {model.status}")
    if "absorbed" in model.details:
        return absorbed_covariance(model, data, loss, reader, beside)
    check_size(model.coefficients.size)
    coordinates, own = model.coordinates, data.transformed(reader) if reader else data
    first = Together((_InformationPass(model, loss), *beside))
    sums, *others = own.reduce(first, large=True).parts
    prior = _prior(model, sums)
    if (nearer := _nearer_optimum(model, loss, sums, prior)) is not None:
        sums = own.reduce(_InformationPass(nearer, loss), large=True)
    observed, expected, meat = sums.matrices
    side, n_outputs = model.coefficients.shape
    to_user = np.kron(coordinates.coefficients(np.eye(side)), np.eye(n_outputs))
    if loss.link == "softmax":  # the coefficients reported sum to 0 over the classes
        to_user = to_user @ np.kron(np.eye(side), np.eye(n_outputs) - 1 / n_outputs)
    spectrum = _Spectrum(expected + np.diag(prior))
    inverse, count, shrinkage = spectrum.inverse, spectrum.degrees_of_freedom(prior), None
    if prior.any():
        shrinkage = Shrinkage(np.einsum("ij,ij->i", inverse, expected), expected)
    dispersion = 1.0
    if not loss.traits.unit_dispersion:
        left = sums.weight - count / n_outputs
        dispersion = sums.pearson / sums.curvature * sums.weight / left if left > 0 else np.nan
    classical = bread = to_user @ inverse
    if not np.array_equal(observed, expected):
        bread = to_user @ _Spectrum(observed + np.diag(prior)).inverse
    bias = dispersion * (bread * prior) @ bread.T if prior.any() else 0.0
    matrices = {PLAIN: dispersion * classical @ to_user.T, ROBUST: bread @ meat @ bread.T + bias}
    clustering: dict[str, Any] = {}
    if reader is not None:
        raw = coordinates.coefficients(bread.T).reshape(side, n_outputs, -1)
        totals = sum_influences(data, SumInfluence(nearer or model, loss, raw, reader))[1]
        clustered, clustering = clustered_covariance(reader, totals, sums.weight, count)
        matrices[CLUSTERED] = clustered + bias
    null_parts, lengths = spectrum.null_parts(to_user)
    null_parts, reasons = _reasons(model, null_parts)
    estimates = np.arange(side), model.coefficients.ravel(), matrices, null_parts, lengths, reasons
    return Covariance(*estimates, count, shrinkage, clustering), others


def count_coefficients(
    model: Model, data: Dataset, beside: Sequence[BlockFunction[Any]]
) -> tuple[float, Sequence[Any]]:
    """The design's rank, or under a ridge the trace of the hat matrix; and the sums `beside`.

    Coefficients that a lasso holds at 0, or that lie on a bound, do not count. Past the limit on
    the Hessian's side it is NaN, except for a lasso without a ridge.
    """
    loss, is_free = model.loss, _is_free(model)
    assert loss is not None
    if "absorbed" in model.details:
        count = absorbed_degrees_of_freedom(model, data, loss)
        return count, data.reduce(Together(tuple(beside))).parts
    if model.coefficients.size > MAX_DENSE_SIDE:
        is_lasso = model.alpha and model.options["l1_ratio"] == 1
        count = float(is_free.sum()) if is_lasso else np.nan
        return count, data.reduce(Together(tuple(beside))).parts
    first = Together((_InformationPass(model, loss), *beside))
    sums, *others = data.reduce(first, large=True).parts
    prior = _prior(model, sums) * is_free
    hessian = sums.matrices[1] * np.outer(is_free, is_free) + np.diag(prior)
    return _Spectrum(hessian).degrees_of_freedom(prior), others


def _prior(model: Model, sums: InformationSums) -> Array:
    """The diagonal of the ridge's Hessian, on the scale of the sums."""
    coordinates = model.coordinates
    ridge = np.append(ridge_diagonal(model), 0.0) * coordinates.active
    return np.repeat(sums.weight * ridge, coordinates.n_outputs)


def _is_free(model: Model) -> Array:
    """Which coefficients are neither held at 0 by a lasso nor on a bound."""
    slopes = model.coefficients[:-1]
    is_free = (slopes != 0) | (model.alpha * model.options["l1_ratio"] == 0)
    if model.penalty_weights is not None:
        is_free |= model.penalty_weights[:, None] == 0
    for side in model.options["bounds"] or ():
        is_free &= ~np.isclose(slopes, np.array(side, float).reshape(-1, 1), rtol=1e-12, atol=0)
    return np.append(is_free, [model.options["fit_intercept"]] * slopes.shape[1])


def _reasons(model: Model, null_parts: Array) -> tuple[Array, Array]:
    """`null_parts` extended by the separated coefficients, and why each one has no error."""
    n_outputs = model.coefficients.shape[1]
    is_unknown = np.linalg.norm(null_parts, axis=1) >= NOT_ESTIMABLE
    is_constant = np.append(~is_varying(model.means, model.deviations), False)
    is_named = np.isin([*model.schema.feature_names, ""], model.separated_features)
    is_separated = np.repeat(is_named, n_outputs)
    reasons = np.where(np.repeat(is_constant, n_outputs), "constant", "collinear")
    if is_separated.any():  # what moves with a separated feature has no optimum either
        shared = np.abs(null_parts @ null_parts[is_separated].T).max(axis=1) >= NOT_ESTIMABLE
        reasons = np.where(is_separated | shared, "separated", reasons)
        null_parts = np.hstack([null_parts, np.eye(len(null_parts))[:, is_separated & ~is_unknown]])
    return null_parts, np.where(is_unknown | is_separated, reasons, "")


def _nearer_optimum(model: Model, loss: Loss, sums: InformationSums, prior: Array) -> Model | None:
    """The model after one more Newton step, if that would change the errors' fourth digit."""
    coordinates, hessian = model.coordinates, sums.matrices[0] + np.diag(prior)
    gradient = sums.gradient + prior * model.coefficients.ravel()
    step = -_Spectrum(hessian).inverse @ gradient
    gain, change = -0.5 * float(step @ gradient), coordinates.coefficients(step)
    if not 0 < gain <= 100 * model.options["tol"] * model.objective * sums.weight:
        return None  # then these are not the rows of the fit
    means, curvature = model.means, hessian[-1, -1] or sums.curvature
    is_level = np.isclose(model.deviations**2, means * (1 - means), atol=0) & (means > 0)
    is_level &= ~np.isin(model.schema.feature_names, model.separated_features)
    # How far the margins move: on average, and in the few rows of a level.
    moved = max(np.sqrt(2 * gain / curvature), np.abs(change[:-1][is_level]).max(initial=0))
    if loss.link == "identity":
        moved *= np.sqrt(sums.weight / sums.pearson) * sums.curvature / sums.weight
    return replace(model, coefficients=model.coefficients + change) if moved > _LEAST_MOVE else None


class _Spectrum:
    """A symmetric matrix's pseudo-`inverse`, rank and null space, with its diagonal scaled to 1."""

    def __init__(self, matrix: Array) -> None:
        self._unit = unit = 1.0 / np.sqrt(positive(np.diagonal(matrix)))
        values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
        kept = values > _SINGULAR * values[-1]
        basis = vectors[:, kept] * unit[:, None]
        self._rank, self._null = int(kept.sum()), vectors[:, ~kept]
        self.inverse = (basis / values[kept]) @ basis.T

    def degrees_of_freedom(self, prior: Array) -> float:
        """The rank, less the shrinkage by the `prior` on the diagonal."""
        return self._rank - float(np.diagonal(self.inverse) @ prior) if prior.any() else self._rank

    def null_parts(self, contrasts: Array) -> tuple[Array, Array]:
        """Each row's part in the null space, as a share of its length, and that length."""
        scaled = contrasts * self._unit
        lengths = positive(np.linalg.norm(scaled, axis=1))
        return scaled @ self._null / lengths[:, None], lengths
