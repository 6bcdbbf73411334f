"""The covariance of a smooth fit's coefficients, from a further pass or two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, BlockFunction, Place
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.errors import InputError, option
from lss_dask.inference.absorbed import absorbed_covariance, absorbed_freedom
from lss_dask.inference.clusters import ClusterReader, clustered_covariance
from lss_dask.inference.covariance import (
    CLUSTERED,
    LOOSE,
    PLAIN,
    ROBUST,
    Covariance,
    Shrinkage,
    ridge_diagonal,
)
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.matrix.absent import present
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of
from lss_dask.sampling.measure import row_derivatives
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE, positive
from lss_dask.tags import tagged

_TILE_VALUES = 2**20
_SINGULAR = 1e-12
_SHOWS = 3e-5


@tagged("information-sums")
@dataclass(frozen=True, eq=False)
class _Sums:
    """Matrices are sum_i w_i a_i a_i^T times: f'', its expected value, and f'^2."""

    matrices: Array
    gradient: Array
    weight: float
    pearson: float
    curvature: float

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(
            self.matrices + other.matrices,
            self.gradient + other.gradient,
            self.weight + other.weight,
            self.pearson + other.pearson,
            self.curvature + other.curvature,
        )


@dataclass(frozen=True, eq=False)
class _Information:
    """Block function."""

    model: Model
    loss: Loss
    coordinates: Coordinates

    def __call__(self, block: Block, place: Place) -> _Sums:
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=self.model.classes is None)
        margins, y = self.model.margins(block, place), self.model.targets(block, place)
        weight = np.ones(len(block)) if block.weight is None else block.weight
        if "separated" in self.model.details:
            margins, weight = self._without_separated(margins, y, weight)
        size = _TILE_VALUES // block.X.shape[1] if block.is_dense else len(block)
        side = self.coordinates.size
        total = _Sums(np.zeros((3, side, side)), np.zeros(side), 0.0, 0.0, 0.0)
        for start in range(0, len(block), max(size, 1)):
            rows = slice(start, start + size)
            total += self._tile(
                Design(block.X[rows], self.coordinates), margins[rows], y[rows], weight[rows, None]
            )
        return total

    def _without_separated(self, margins: Array, y: Array, weight: Array) -> tuple[Array, Array]:
        """In the limit they tell nothing, and rounding must not pass for information."""
        sides = self.loss._free_sides(y, margins.shape[1])
        if sides is None:
            return margins, weight
        slope = row_derivatives(self.loss, margins, y, margins.shape[1], False)[1]
        is_gone = (sides != 0) & (np.abs(slope) < 1e-11)
        if margins.shape[1] > 1:
            return np.where(is_gone, 1e30 * sides, margins), weight
        return np.where(is_gone, 0.0, margins), weight * ~is_gone[:, 0]

    def _tile(self, design: Design, margins: Array, y: Array, weight: Array) -> _Sums:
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
        return _Sums(np.array([observed, expected, meat]), design.gradient(weight * slope), *totals)


def check_inference(options: dict[str, Any], is_prior: bool = False) -> None:
    """Refuse, from its options alone, a fit for which the formulas do not hold.

    A ridge passes if it `is_prior`.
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
    """Classical, robust and, with a `reader`, clustered; and the sums of the functions `beside`.

    Classical: dispersion times the inverse of the expected Hessian. Robust: the sandwich
    H^-1 (sum_i w_i g_i g_i^T) H^-1. A ridge's Hessian is added to H, and times the dispersion to
    the middle term; one that no weights shaped is refused, but with `any_ridge`. A weight counts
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
    first = Together((_Information(model, loss, coordinates), *beside))
    sums, *others = own.reduce(first, large=True).parts
    prior = _prior(model, sums)
    if (nearer := _nearer_optimum(model, loss, sums, prior)) is not None:
        sums = own.reduce(_Information(nearer, loss, coordinates), large=True)
    observed, expected, meat = sums.matrices
    n_outputs = coordinates.n_outputs
    to_user = np.kron(coordinates.coefficients(np.eye(len(coordinates.active))), np.eye(n_outputs))
    if loss.link == "softmax":  # the coefficients reported sum to 0 over the classes
        to_user = to_user @ np.kron(
            np.eye(len(coordinates.active)), np.eye(n_outputs) - 1 / n_outputs
        )
    spectrum = _Spectrum(expected + np.diag(prior))
    inverse, count, shrinkage = spectrum.inverse, spectrum.freedom(prior), None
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
    facts: dict[str, Any] = {}
    if reader is not None:
        raw = coordinates.coefficients(bread.T).reshape(len(coordinates.active), n_outputs, -1)
        totals = sum_influences(data, SumInfluence(nearer or model, loss, raw, reader))[1]
        clustered, facts = clustered_covariance(reader, totals, sums.weight, count)
        matrices[CLUSTERED] = clustered + bias
    loose, lengths = spectrum.loose(to_user)
    loose, reasons = _reasons(model, loose)
    features, values = np.arange(len(coordinates.active)), model.coefficients.ravel()
    found = Covariance(features, values, matrices, loose, lengths, reasons, count, shrinkage, facts)
    return found, others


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
        return absorbed_freedom(model, data, loss), data.reduce(Together(tuple(beside))).parts
    if model.coefficients.size > MAX_DENSE_SIDE:
        is_lasso = model.alpha and model.options["l1_ratio"] == 1
        count = float(is_free.sum()) if is_lasso else np.nan
        return count, data.reduce(Together(tuple(beside))).parts
    first = Together((_Information(model, loss, model.coordinates), *beside))
    sums, *others = data.reduce(first, large=True).parts
    prior = _prior(model, sums) * is_free
    hessian = sums.matrices[1] * np.outer(is_free, is_free) + np.diag(prior)
    return _Spectrum(hessian).freedom(prior), others


def _prior(model: Model, sums: _Sums) -> Array:
    """The diagonal of the ridge's Hessian, on the scale of the sums."""
    coordinates = model.coordinates
    ridge = np.append(ridge_diagonal(model), 0.0) * coordinates.active
    return np.repeat(sums.weight * ridge, coordinates.n_outputs)


def _is_free(model: Model) -> Array:
    slopes = model.coefficients[:-1]
    is_free = (slopes != 0) | (model.alpha * model.options["l1_ratio"] == 0)
    if model.penalty_weights is not None:
        is_free |= model.penalty_weights[:, None] == 0
    for side in model.options["bounds"] or ():
        is_free &= ~np.isclose(slopes, np.array(side, float).reshape(-1, 1), rtol=1e-12, atol=0)
    return np.append(is_free, [model.options["fit_intercept"]] * slopes.shape[1])


def _reasons(model: Model, loose: Array) -> tuple[Array, Array]:
    """Why each coefficient has no error; and `loose`, with all that is separated."""
    n_outputs, is_loose = model.coefficients.shape[1], np.linalg.norm(loose, axis=1) >= LOOSE
    is_constant = np.append(model.deviations <= 1e-14 * np.abs(model.means), False)
    is_named = np.isin([*model.schema.feature_names, ""], model.separated_features)
    is_separated = np.repeat(is_named, n_outputs)
    reasons = np.where(np.repeat(is_constant, n_outputs), "constant", "collinear")
    if is_separated.any():  # what moves with a separated feature has no optimum either
        shared = np.abs(loose @ loose[is_separated].T).max(axis=1) >= LOOSE
        reasons = np.where(is_separated | shared, "separated", reasons)
        loose = np.hstack([loose, np.eye(len(loose))[:, is_separated & ~is_loose]])
    return loose, np.where(is_loose | is_separated, reasons, "")


def _nearer_optimum(model: Model, loss: Loss, sums: _Sums, prior: Array) -> Model | None:
    """The model after a Newton step, if `tol` left enough of one to show in the fourth digit."""
    coordinates, hessian = model.coordinates, sums.matrices[0] + np.diag(prior)
    gradient = sums.gradient + prior * model.coefficients.ravel()
    step = -_Spectrum(hessian).inverse @ gradient
    gain, change = -0.5 * float(step @ gradient), coordinates.coefficients(step)
    if not 0 < gain <= 100 * model.options["tol"] * model.objective * sums.weight:
        return None  # then these are not the rows of the fit
    means, bend = model.means, hessian[-1, -1] or sums.curvature
    is_level = np.isclose(model.deviations**2, means * (1 - means), atol=0) & (means > 0)
    is_level &= ~np.isin(model.schema.feature_names, model.separated_features)
    # How far the margins move: on average, and in the few rows of a level.
    moved = max(np.sqrt(2 * gain / bend), np.abs(change[:-1][is_level]).max(initial=0))
    if loss.link == "identity":
        moved *= np.sqrt(sums.weight / sums.pearson) * sums.curvature / sums.weight
    return replace(model, coefficients=model.coefficients + change) if moved > _SHOWS else None


class _Spectrum:
    """A symmetric matrix's `inverse` on its range, judged with its diagonal scaled to 1."""

    def __init__(self, matrix: Array) -> None:
        self._unit = unit = 1.0 / np.sqrt(positive(np.diagonal(matrix)))
        values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
        kept = values > _SINGULAR * values[-1]
        basis = vectors[:, kept] * unit[:, None]
        self._rank, self._null = int(kept.sum()), vectors[:, ~kept]
        self.inverse = (basis / values[kept]) @ basis.T

    def freedom(self, prior: Array) -> float:
        """The rank, less what the `prior` on the diagonal takes."""
        return self._rank - float(np.diagonal(self.inverse) @ prior) if prior.any() else self._rank

    def loose(self, contrasts: Array) -> tuple[Array, Array]:
        """Each row's part outside the range, as a share of its length; and that length."""
        scaled = contrasts * self._unit
        lengths = positive(np.linalg.norm(scaled, axis=1))
        return scaled @ self._null / lengths[:, None], lengths
