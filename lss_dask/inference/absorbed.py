"""Standard errors beside absorbed effects, from the features less their fit by the effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lss_dask.block import Array
from lss_dask.engine.dataset import Dataset
from lss_dask.engine.threads import single_threaded_blas
from lss_dask.errors import InputError, RunError
from lss_dask.inference.clusters import ClusterReader, clustered_errors
from lss_dask.inference.influence import SumInfluence
from lss_dask.inference.table import Errors
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.solvers.effects.absorbed import Connections, own_coefficients
from lss_dask.solvers.effects.iterate import Memory
from lss_dask.solvers.effects.layout import Layout
from lss_dask.solvers.effects.steps import Accuracy, Projection, pseudo_inverse
from lss_dask.solvers.effects.system import System
from lss_dask.solvers.effects.tables import Tabulate, shard_edges, tabulate


def absorbed_errors(
    model: Model, data: Dataset, loss: Loss, reader: ClusterReader | None
) -> Errors:
    """Of the features that are not absorbed, from two passes; three for gamma and tweedie."""
    layout = Layout.of(model.schema, model.details["absorbed"]["levels"])
    names, slopes = own_coefficients(model)
    if not names:
        raise InputError("every feature is absorbed, so there is no coefficient to give errors for")
    kept = np.isfinite(slopes) & ~np.isin(names, model.separated_features)
    own = data.transformed(reader) if reader else data
    function = Tabulate(layout, loss, shard_edges(layout, data), model.coefficients[:, 0])
    function = replace(function, labels=_labels(model), sets_aside=loss.traits.may_separate)
    with single_threaded_blas():
        expected = None
        if loss._expected_curvature(np.zeros(1)) is not None:
            expected = _inverse(_projected(model, own, replace(function, expected=True))[1], kept)
        system, projection = _projected(model, own, function)
        inverse = _inverse(projection, kept)
        rest, dense = -projection.fits[:-1].T @ inverse, np.vstack([np.zeros(len(kept)), inverse])
        bread = layout.assembled(system.lead_step(rest, dense, 0.0), rest, dense)
        sums = data.reduce(SumInfluence(model, loss, bread[:, None], reader, layout), large=True)
    connections, weight = Connections.of(system), system.tables.weight
    columns, n_slopes = range(len(layout.columns)), int(np.isfinite(slopes).sum())
    freedom, dispersion = weight - n_slopes - connections.rank(columns), 1.0
    if not loss.traits.unit_dispersion:
        dispersion = sums.pearson / freedom if freedom > 0 else np.nan
    classical = dispersion * np.diagonal(inverse if expected is None else expected)
    unknown = np.where(kept, 1.0, np.nan)
    errors = Errors(unknown * np.sqrt(classical), unknown * np.sqrt(sums.squares))
    if reader is None:
        return errors
    counted = [column for column in columns if not sums.is_nested(layout.features[column])]
    n_parameters = n_slopes + max(connections.rank(counted), 1)
    clustered, facts = clustered_errors(reader, sums.clusters, weight, n_parameters)
    return replace(errors, clustered=unknown * clustered, facts=facts)


def _projected(model: Model, data: Dataset, function: Tabulate) -> tuple[System, Projection]:
    tables, shards = tabulate(data, function)
    system = System(function.layout, tables, shards, function.edges)
    # Of other rows the effects are not the best, and errors that assume so would mislead.
    if (
        not system.lead_gain
        <= 1e-6 * tables.dense[0, 0] + max(model.options["tol"], 1e-4) * tables.loss
    ):
        raise InputError("standard errors with absorbed effects need the rows of the fit")
    projection = Projection(system, Accuracy(np.inf), Memory())
    if not projection.is_exact:
        raise RunError("the features' fit by the absorbed effects did not converge")
    return system, projection


def _inverse(projection: Projection, kept: Array) -> Array:
    gram = projection.gram[:-1, :-1] * np.outer(kept, kept)
    return pseudo_inverse(gram, np.diagonal(gram))


def _labels(model: Model) -> EncodeLabels | None:
    if model.classes is None:
        return None
    known = model.reading_schema.classes
    return EncodeLabels(np.array([c if known is None else known.index(c) for c in model.classes]))
