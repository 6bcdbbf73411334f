"""Classical and robust standard errors of an unpenalised fit, from a further pass or two."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lss_dask.block import Array, Block, Place
from lss_dask.engine.dataset import Dataset
from lss_dask.errors import InputError
from lss_dask.inference.absorbed import absorbed_errors
from lss_dask.inference.clusters import ClusterReader, clustered_errors
from lss_dask.inference.influence import SumInfluence
from lss_dask.inference.table import Errors
from lss_dask.matrix.absent import present
from lss_dask.matrix.coordinates import Coordinates
from lss_dask.matrix.design import Design
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of
from lss_dask.sampling.measure import row_derivatives
from lss_dask.solvers.newton.curvature import MAX_DENSE_SIDE, positive

_TILE_VALUES = 2**20
_SINGULAR = 1e-12
_SHOWS = 3e-5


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


def check_inference(options: dict[str, Any]) -> None:
    """Refuse, from its options alone, a fit for which the formulas do not hold."""
    if traits_of(options["loss"]).has_corner:
        raise InputError(f"standard errors need a smooth loss, which {options['loss']} is not")
    if options["alpha"] != 0 or options["bounds"] is not None:
        raise InputError("standard errors need a fit with alpha=0 and no bounds")
    if options["class_weight"] is not None:
        raise InputError("standard errors do not hold under class_weight")


def standard_errors(
    model: Model, data: Dataset, loss: Loss | None = None, reader: ClusterReader | None = None
) -> Errors:
    """Classical, robust and, with a `reader`, clustered standard errors. Cost O(n (d K)^2).

    Classical: dispersion times the inverse of the expected Hessian. Robust: the sandwich
    H^-1 (sum_i w_i g_i g_i^T) H^-1. A weight counts as that many copies of its row. They are NaN
    for coefficients that the data cannot tell apart, or that have no finite optimum.
    """
    check_inference(model.options)
    loss = model.loss or loss
    if loss is None:
        raise InputError("standard errors need the loss object, which a model file does not hold")
    if not model.is_settled:
        raise InputError(f"standard errors need a converged fit, and this one is {model.status}")
    if "absorbed" in model.details:
        return absorbed_errors(model, data, loss, reader)
    if model.coefficients.size > MAX_DENSE_SIDE:
        raise InputError(
            f"standard errors are limited to {MAX_DENSE_SIDE:,} coefficients: --absorb takes "
            "categories of many levels out of them"
        )
    coordinates, own = model.coordinates, data.transformed(reader) if reader else data
    sums = own.reduce(_Information(model, loss, coordinates), large=True)
    if (nearer := _nearer_optimum(model, loss, sums)) is not None:
        sums = own.reduce(_Information(nearer, loss, coordinates), large=True)
    observed, expected, meat = sums.matrices
    n_outputs = coordinates.n_outputs
    to_user = np.kron(coordinates.coefficients(np.eye(len(coordinates.active))), np.eye(n_outputs))
    if loss.link == "softmax":  # the coefficients reported sum to 0 over the classes
        to_user = to_user @ np.kron(
            np.eye(len(coordinates.active)), np.eye(n_outputs) - 1 / n_outputs
        )
    inverse, rank, unknown = _pseudo_inverse(expected, to_user)
    is_separated = np.isin(model.schema.feature_names, model.separated_features)
    unknown |= np.repeat(np.append(is_separated, False), n_outputs)
    dispersion = 1.0
    if not loss.traits.unit_dispersion:
        freedom = sums.weight - rank / n_outputs
        dispersion = (
            sums.pearson / sums.curvature * sums.weight / freedom if freedom > 0 else np.nan
        )
    bread = to_user @ _pseudo_inverse(observed, to_user)[0]
    variances = (
        dispersion * np.einsum("ij,ij->i", to_user @ inverse, to_user),
        np.einsum("ij,ij->i", bread @ meat, bread),
    )
    classical, robust = (
        np.where(unknown, np.nan, np.sqrt(np.abs(v))).reshape(model.coefficients.shape)
        for v in variances
    )
    if reader is None:
        return Errors(classical, robust)
    raw = coordinates.coefficients(bread.T).reshape(len(coordinates.active), n_outputs, -1)
    totals = data.reduce(SumInfluence(nearer or model, loss, raw, reader), large=True).clusters
    clustered, facts = clustered_errors(reader, totals, sums.weight, rank)
    return Errors(classical, robust, np.where(unknown, np.nan, clustered), facts)


def _nearer_optimum(model: Model, loss: Loss, sums: _Sums) -> Model | None:
    """The model after a Newton step, if `tol` left enough of one to show in the fourth digit."""
    coordinates, hessian = model.coordinates, sums.matrices[0]
    step = -_pseudo_inverse(hessian, np.eye(len(hessian)))[0] @ sums.gradient
    gain, change = -0.5 * float(step @ sums.gradient), coordinates.coefficients(step)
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


def _pseudo_inverse(matrix: Array, contrasts: Array) -> tuple[Array, int, Array]:
    """The inverse on the matrix's range, its rank, and which `contrasts` leave that range."""
    unit = 1.0 / np.sqrt(positive(np.diagonal(matrix)))
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    kept = values > _SINGULAR * values[-1]
    scaled = contrasts * unit
    outside = np.linalg.norm(scaled @ vectors[:, ~kept], axis=1)
    basis = vectors[:, kept] * unit[:, None]
    unknown = outside >= 1e-5 * np.linalg.norm(scaled, axis=1)
    return (basis / values[kept]) @ basis.T, int(kept.sum()), unknown
