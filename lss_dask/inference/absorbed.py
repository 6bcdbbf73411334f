"""Standard errors beside absorbed effects, from the features less their fit by the effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.data.factors import FactorLayout
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError, RunError
from lss_dask.inference.clusters import ClusterReader, clustered_covariance
from lss_dask.inference.covariance import (
    CLUSTERED,
    PLAIN,
    ROBUST,
    Covariance,
    Shrinkage,
    ridge_diagonal,
)
from lss_dask.inference.extra_columns import OnFirstFeatures
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.matrix.linalg import positive, pseudo_inverse
from lss_dask.model.effects import own_coefficients
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.solvers.effects.absorbed import Connections
from lss_dask.solvers.effects.iterate import Memory
from lss_dask.solvers.effects.steps import Accuracy, Projection
from lss_dask.solvers.effects.system import System
from lss_dask.statistics.pair_tables import Tabulate, shard_edges, tabulate


def absorbed_covariance(
    model: Model,
    data: Dataset,
    loss: Loss,
    reader: ClusterReader | None,
    beside: Sequence[BlockFunction[Any]],
) -> tuple[Covariance, Sequence[Any]]:
    """Of the features that are not absorbed, from two passes; three for a link not canonical."""
    function, (names, slopes) = _tabulating(model, data, loss), own_coefficients(model)
    if not names:
        raise InputError("every feature is absorbed, so there is no coefficient to give errors for")
    layout, kept = function.layout, np.isfinite(slopes) & ~np.isin(names, model.separated_features)
    own = data.transformed(reader) if reader else data
    with single_threaded_blas():
        expected = None
        if loss._expected_curvature(np.zeros(1)) is not None:
            expected = _projected(model, own, replace(function, expected=True))[1]
        system, projection = _projected(model, own, function)
        prior = _prior(model, system)
        inverse = _inverse(projection, kept, prior)
        rest, dense = -projection.fits[:-1].T @ inverse, np.vstack([np.zeros(len(kept)), inverse])
        bread = layout.assembled(system.lead_step(rest, dense, 0.0), rest, dense)
        influence = SumInfluence(model, loss, bread[:, None], reader, layout)
        riders = [OnFirstFeatures(rider, len(model.means)) for rider in beside]
        # First, since after another pass into shards a lost one of these cannot be made again.
        connections, weight = Connections.of(system), system.tables.weight
        sums, totals, others = sum_influences(data, influence, riders)
    classical = inverse if expected is None else _inverse(expected, kept, prior)
    columns, freedom = range(len(layout.columns)), _freedom(slopes, classical, prior)
    n_slopes = float(freedom.sum()) if prior.any() else int(freedom.sum())
    count, dispersion = n_slopes + connections.rank(columns), 1.0
    if not loss.traits.unit_dispersion:
        dispersion = sums.pearson / (weight - count) if weight > count else np.nan
    bias = dispersion * (inverse * prior) @ inverse if prior.any() else 0.0
    matrices = {PLAIN: dispersion * classical, ROBUST: sums.products + bias}
    facts: dict[str, Any] = {}
    if reader is not None:
        counted = [column for column in columns if not sums.is_nested(layout.features[column])]
        n_parameters = n_slopes + max(connections.rank(counted), 1)
        clustered, facts = clustered_covariance(reader, totals, weight, n_parameters)
        matrices[CLUSTERED] = clustered + bias
    shrinkage = Shrinkage(freedom, projection.gram[:-1, :-1]) if prior.any() else None
    reasons = np.where(kept, "", np.where(np.isnan(slopes), "absorbed", "separated"))
    loose, lengths = np.eye(len(kept))[:, ~kept], np.sqrt(positive(np.diagonal(inverse)))
    fixed = layout.numbers, slopes, matrices, loose, lengths, reasons
    return Covariance(*fixed, count, shrinkage, facts), others


def absorbed_degrees_of_freedom(model: Model, data: Dataset, loss: Loss) -> float:
    """The number of effects and coefficients that the data fixes. Cost: one pass."""
    function, slopes = _tabulating(model, data, loss), own_coefficients(model)[1]
    with single_threaded_blas():
        system, projection = _projected(model, data, replace(function, expected=True))
    prior = _prior(model, system)
    inverse = _inverse(projection, np.isfinite(slopes), prior)
    rank = Connections.of(system).rank(range(len(function.layout.columns)))
    return rank + float(_freedom(slopes, inverse, prior).sum())


def _tabulating(model: Model, data: Dataset, loss: Loss) -> Tabulate:
    layout = FactorLayout.of(model.schema, model.details["absorbed"]["levels"])
    function = Tabulate(layout, loss, shard_edges(layout, data), model.coefficients[:, 0])
    return replace(function, labels=_labels(model), sets_aside=loss.traits.may_separate)


def _prior(model: Model, system: System) -> Array:
    return system.tables.weight * ridge_diagonal(model)[system.layout.numbers]


def _freedom(slopes: Array, inverse: Array, prior: Array) -> Array:
    return np.isfinite(slopes) - np.diagonal(inverse) * prior


def _projected(model: Model, data: Dataset, function: Tabulate) -> tuple[System, Projection]:
    tables, shards = tabulate(data, function)
    system = System(function.layout, tables, shards, function.edges)
    # Of other rows the effects are not the best, and errors that assume so would mislead.
    if (
        not system.lead_gain
        <= 1e-6 * tables.dense[0, 0] + max(model.options["tol"], 1e-4) * tables.loss
    ):
        raise InputError("errors and statistics with absorbed effects need the rows of the fit")
    projection = Projection(system, Accuracy(np.inf), Memory())
    if not projection.is_exact:
        raise RunError("the features' fit by the absorbed effects did not converge")
    return system, projection


def _inverse(projection: Projection, kept: Array, prior: Array) -> Array:
    gram = (projection.gram[:-1, :-1] + np.diag(prior)) * np.outer(kept, kept)
    return pseudo_inverse(gram, np.diagonal(gram))


def _labels(model: Model) -> EncodeLabels | None:
    if model.classes is None:
        return None
    known = model.reading_schema.classes
    return EncodeLabels(np.array([c if known is None else known.index(c) for c in model.classes]))
