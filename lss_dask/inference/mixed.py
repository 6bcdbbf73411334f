"""Standard errors beside random effects, and the likelihood with those effects integrated out.

The errors come from the fixed coefficients' block of the inverse of Henderson's equations. They
take the variances as known, as those of lme4's `lmer` do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError
from lss_dask.inference.absorbed import fitted_rows, tables_at
from lss_dask.inference.clusters import ClusterReader, clustered_covariance
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.covariance import (
    CLUSTERED,
    NOT_ESTIMABLE,
    PLAIN,
    ROBUST,
    Covariance,
    Marginal,
    Shrinkage,
)
from lss_dask.inference.extra_columns import FirstFeatures, OnFirstFeatures
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.inference.residuals import PearsonSums, SumResiduals
from lss_dask.matrix.linalg import positive
from lss_dask.model.effects import is_fixed
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis
from lss_dask.solvers.hessians.pair_tables.tables import read_tables
from lss_dask.solvers.inner.working_model import LossQuadratic, WorkingModel
from lss_dask.solvers.plan import MAX_DENSE_SIDE

_MOST_VALUES = 2**27  # in the inverse Hessian's columns for the fixed coefficients: 1 GB


def mixed_covariance(
    model: Model,
    data: Dataset,
    loss: Loss,
    reader: ClusterReader | None,
    beside: Sequence[BlockFunction[Any]],
    conventions: Conventions,
) -> tuple[Covariance, PearsonSums, Sequence[Any]]:
    """Of the fixed coefficients and the smooths. Two passes.

    The likelihood's integral is only worked out if something is summed `beside`.
    """
    shown = np.flatnonzero(np.append(is_fixed(model), not model.absorbed))
    if not len(shown):
        raise InputError(
            "every feature is an effect, so there is no coefficient to give errors for"
        )
    if len(shown) > MAX_DENSE_SIDE or len(shown) * len(model.means) > _MOST_VALUES:
        raise InputError(
            f"{len(shown):,} fixed coefficients are too many for standard errors beside "
            f"{len(model.means):,} features"
        )
    facts, covariances = model.details["variances"], list(model.covariances.values())
    dispersion, count = facts["dispersion"], facts["edf"]
    with single_threaded_blas():
        own = data.transformed(FirstFeatures(len(model.means)))
        observed, working = _working_models(model, own, loss)
        marginal = _marginal(model, observed) if beside else None
        inverse, units = working.inverse(covariances), np.zeros((len(shown), len(model.means) + 1))
        units[np.arange(len(shown)), shown] = 1.0
        columns = inverse.solve(units).T
        # Within a cluster that holds whole levels, the scores of the effects cancel their prior.
        is_random = np.append(~is_fixed(model), False) & working.is_penalised
        breads = np.hstack([columns, columns * ~is_random[:, None]] if reader else [columns])
        quadratic, layout = working.quadratic, working.quadratic.tables.layout
        bread = quadratic.coordinates.coefficients(breads)[:, None]
        own_sums = OnFirstFeatures(
            SumResiduals(model, loss, copies=conventions.weights_are_copies), len(model.means)
        )
        riders: list[BlockFunction[Any]] = [own_sums, *beside]
        influence = SumInfluence(model, loss, bread, reader, layout)
        sums, totals, (residuals, *others) = sum_influences(data, influence, riders)
    m, block, ridge = len(shown), columns[shown], inverse.ridge[shown]
    prior = columns.T @ np.column_stack([inverse.pull(column) for column in columns.T])
    # The effects have taken their share of the residuals, which the factor gives back.
    meat = sums.products[:m, :m] * residuals.weight / max(residuals.weight - count, 1e-300)
    matrices = {PLAIN: dispersion * block, ROBUST: meat + dispersion * prior}
    clustering: dict[str, Any] = {}
    if reader is not None:
        for column in layout.columns:
            if is_random[column.start] and not sums.is_nested(column.features):
                raise InputError(
                    f"clustered errors need each level of {column.name} to lie within one cluster"
                )
        found, clustering = clustered_covariance(reader, totals, residuals.weight, working.n_fixed)
        matrices[CLUSTERED] = found[m:, m:] + dispersion * block @ (ridge[:, None] * block)
    basis = np.eye(m)
    basis[-1, :-1] -= layout.centre[shown[:-1]] * (not model.absorbed)
    null_parts, lengths, reasons = _not_estimable(model, working, shown, basis)
    shrinkage = None
    if ridge.any():
        edf = working.is_free[shown] - np.diagonal(block) * ridge
        shrinkage = Shrinkage(edf, np.linalg.pinv(block, hermitian=True) - np.diag(ridge))
    values = np.where(reasons == "absorbed", np.nan, model.coefficients[shown, 0])
    shortfall = np.fmax(model.gap, 0.0) * residuals.loss / dispersion
    figures = null_parts, lengths, reasons, count, shortfall, shrinkage, clustering
    return (
        Covariance(shown, values, basis, matrices, *figures, marginal=marginal),
        residuals,
        others,
    )


def marginal_likelihood(
    model: Model, data: Dataset, beside: Sequence[BlockFunction[Any]]
) -> tuple[Marginal, Sequence[Any]]:
    """The effects' part of the likelihood, and the sums `beside`. Two passes."""
    assert model.loss is not None
    with single_threaded_blas():
        found = _marginal(model, _working_models(model, data, model.loss)[0])
    return found, data.reduce(Together(tuple(beside))).parts


def _working_models(model: Model, data: Dataset, loss: Loss) -> tuple[WorkingModel, WorkingModel]:
    """With the observed Hessian and with the expected one, from one pass."""
    layout = FactorLayout.for_fit(
        model.schema, list(model.absorbed), model.options["fit_intercept"]
    )
    assert layout is not None
    request = tables_at(model, layout, loss, data)
    is_canonical = loss._expected_curvature(np.zeros(1)) is None
    requests = [request] + [replace(request, expected=True)] * (not is_canonical)
    is_free = np.append(
        ~_named(model).any(axis=0), model.options["fit_intercept"] and not model.absorbed
    )
    assert request.coefficients is not None
    found = [
        WorkingModel(
            LossQuadratic(tables, CovariateBasis.identity(layout), request.coefficients, is_free),
            model.variance_terms,
            loss.traits,
            model.options["seed"],
        )
        for tables in read_tables(fitted_rows(model, data), requests)[0]
    ]
    return found[0], found[-1]


def _named(model: Model) -> Array:
    """Which features are separated, and which are explained by absorbed effects: (2, d)."""
    lists = model.separated_features, model.details.get("absorbed", {}).get("explained", [])
    found = np.zeros((2, len(model.means)), bool)
    if any(lists):
        own = np.flatnonzero(is_fixed(model))
        names = [model.schema.feature_names[j] for j in own.tolist()]
        found[:, own] = [np.isin(names, listed) for listed in lists]
    return found


def _marginal(model: Model, working: WorkingModel) -> Marginal:
    covariances, dispersion = model.covariances.values(), model.details["variances"]["dispersion"]
    inverse = working.inverse(list(covariances), working.is_restricted)
    determinant, error = inverse.log_determinant()
    count = working.n_fixed + (not working.traits.unit_dispersion)
    for term, covariance in zip(model.variance_terms, covariances, strict=True):
        determinant += term.features.shape[1] * np.linalg.slogdet(covariance)[1]
        determinant -= np.log(term.weights).sum()
        count += len(covariance) * (len(covariance) + 1) // 2
    determinant -= working.is_restricted * working.n_fixed * math.log(2 * math.pi * dispersion)
    effects = working.quadratic.point * working.is_penalised
    squares = effects @ inverse.pull(effects) / dispersion
    return Marginal(-0.5 * float(determinant + squares), 0.5 * error, count)


def _not_estimable(
    model: Model, working: WorkingModel, shown: Array, basis: Array
) -> tuple[Array, Array, Array]:
    """The `null_parts`, `lengths` and `reasons` of a `Covariance`."""
    sizes, (lost, null) = np.sqrt(positive(working.quadratic.tables.diagonal)), working.null_space
    is_held = ~working.is_free[shown] & ~np.isin(shown, lost)
    null = np.hstack(
        [np.linalg.qr(null * sizes[:, None])[0][shown], np.eye(len(shown))[:, is_held]]
    )
    lengths = np.linalg.norm(basis / sizes[shown], axis=1)
    null_parts = basis / sizes[shown] @ null / lengths[:, None]
    is_separated, is_explained = np.pad(_named(model), ((0, 0), (0, 1)))[:, shown]
    is_unknown = np.linalg.norm(null_parts, axis=1) >= NOT_ESTIMABLE
    cases = [is_separated, is_explained, is_held, is_unknown]
    return (
        null_parts,
        lengths,
        np.select(cases, ["separated", "absorbed", "constant", "collinear"], ""),
    )
