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
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.covariance import (
    CLUSTERED,
    PLAIN,
    ROBUST,
    Covariance,
    Shrinkage,
    ridge_diagonal,
)
from lss_dask.inference.extra_columns import FirstFeatures, OnFirstFeatures
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.inference.residuals import PearsonSums, SumResiduals
from lss_dask.matrix.linalg import positive, pseudo_inverse
from lss_dask.model.effects import own_coefficients, set_aside_by
from lss_dask.model.model import Model
from lss_dask.objective.labels import EncodeLabels
from lss_dask.objective.loss import Loss
from lss_dask.solvers.hessians.pair_tables.basis import CovariateBasis, check_rank
from lss_dask.solvers.hessians.pair_tables.connections import Connections
from lss_dask.solvers.hessians.pair_tables.iteration import SolveHistory
from lss_dask.solvers.hessians.pair_tables.tables import read_tables
from lss_dask.solvers.plan import MAX_DENSE_SIDE
from lss_dask.statistics.pair_tables import Tabulate, shard_edges


class _Partialled:
    """The Hessian of the covariates that are `kept`, once the effects are taken out of them.

    It costs one pass, and one more for each round that the rank check needs. With `expected`, it
    is the Fisher information. `prior` is the ridge's Hessian, summed over the rows. `inverse` is in
    the `basis`, whose part among the covariates is `block`. The rank check begins at `start`.
    """

    basis: CovariateBasis

    def __init__(
        self,
        model: Model,
        data: Dataset,
        loss: Loss,
        kept: Array,
        expected: bool,
        start: CovariateBasis | None = None,
    ) -> None:
        layout = FactorLayout.absorbing(model.schema, model.details["absorbed"]["levels"])
        if len(kept) >= MAX_DENSE_SIDE:
            raise InputError(
                f"errors and statistics take up to {MAX_DENSE_SIDE - 1:,} features beside absorbed "
                f"effects, and the model has {len(kept):,}"
            )
        data = fitted_rows(model, data)
        request = replace(tables_at(model, layout, loss, data), expected=expected)
        is_kept = np.append(layout.mask(layout.columns), False)
        is_kept[layout.covariates], ridge = (
            kept,
            np.append(ridge_diagonal(model)[: layout.width], 0.0),
        )
        basis = start or replace(CovariateBasis.identity(layout), is_explained=~is_kept)
        squares = np.append(model.means**2 + model.deviations**2, 1.0)
        is_free = is_kept & ((ridge == 0) | np.append(layout.mask(layout.columns), False))
        while True:
            (tables,), _ = read_tables(data, [basis.applied_to(request)])
            self.basis, history = basis, SolveHistory()
            basis, projection = check_rank(tables, basis, history, squares, is_kept, is_free, ridge)
            if not basis.is_doubtful.any():
                break
        assert projection is not None
        common, gain = tables.common, projection.system.reduced(tables.gradient)[2]
        # Of other rows the effects are not the best, and errors that assume so would mislead.
        if not gain <= 1e-6 * common.dense[0, 0] + max(model.options["tol"], 1e-4) * common.loss:
            raise InputError("errors and statistics with absorbed effects need the rows of the fit")
        if not projection.is_exact:
            raise RunError("the features' fit by the absorbed effects did not converge")
        self.layout, self.connections = layout, Connections(tables)
        self.prior, self._projection = common.weight * ridge[layout.covariates], projection
        block, mask = self.basis.block(layout.dense), np.append(False, kept)
        gram = projection.gram + block.T @ (np.append(0.0, self.prior)[:, None] * block)
        gram *= np.outer(mask, mask)
        self._right = pseudo_inverse(gram, np.diagonal(gram))[:, 1:]
        self.inverse, self.block, back = self._right[1:], block[1:, 1:], np.linalg.inv(block)
        self.gram = (back.T @ projection.gram @ back)[1:, 1:]

    def bread(self) -> Array:
        """The inverse Hessian's columns for the covariates, with a row for each coefficient."""
        found = self.basis.times(self._projection.residuals(self._right))
        found[-1] -= self.layout.centre @ found[:-1]
        return found

    def degrees_of_freedom(self, slopes: Array) -> Array:
        return np.isfinite(slopes) - self.variances * self.prior

    @property
    def variances(self) -> Array:
        return np.einsum("ij,ij->i", self.block @ self.inverse, self.block)


def absorbed_covariance(
    model: Model,
    data: Dataset,
    loss: Loss,
    reader: ClusterReader | None,
    beside: Sequence[BlockFunction[Any]],
    conventions: Conventions,
) -> tuple[Covariance, PearsonSums, Sequence[Any]]:
    """Of the features that are not absorbed. Two passes; three for a non-canonical link."""
    names, slopes = own_coefficients(model)
    if not names:
        raise InputError("every feature is absorbed, so there is no coefficient to give errors for")
    kept = np.isfinite(slopes) & ~np.isin(names, model.separated_features)
    copies = conventions.weights_are_copies
    own = data.transformed(FirstFeatures(len(model.means)))
    is_canonical = loss._expected_curvature(np.zeros(1)) is None
    with single_threaded_blas():
        expected = None if is_canonical else _Partialled(model, own, loss, kept, True)
        if expected and conventions.has_expected_bread:
            observed = expected
        else:
            observed = _Partialled(
                model, own, loss, kept, False, expected.basis if expected else None
            )
        layout, inverse, block = observed.layout, observed.inverse, observed.block
        influence = SumInfluence(model, loss, observed.bread()[:, None], reader, layout, copies)
        own_sums = OnFirstFeatures(SumResiduals(model, loss, copies=copies), len(model.means))
        riders: list[BlockFunction[Any]] = [own_sums, *beside]
        sums, totals, (residuals, *others) = sum_influences(data, influence, riders)
    expected, connections, has_prior = (
        expected or observed,
        observed.connections,
        observed.prior.any(),
    )
    columns, degrees = range(len(layout.columns)), expected.degrees_of_freedom(slopes)
    n_slopes = float(degrees.sum()) if has_prior else int(degrees.sum())
    count = n_slopes + connections.rank(columns)
    dispersion, change = residuals.dispersion(loss, count), np.linalg.solve(block, expected.block)
    bias = dispersion * inverse @ (block.T * observed.prior) @ block @ inverse if has_prior else 0.0
    classical = dispersion * change @ expected.inverse @ change.T
    matrices = {PLAIN: classical, ROBUST: sums.products + bias}
    facts: dict[str, Any] = {}
    if reader is not None:
        counted = [column for column in columns if not sums.is_nested(layout.features[column])]
        n_parameters = n_slopes + max(connections.rank(counted), 1)
        clustered, facts = clustered_covariance(reader, totals, residuals.size, n_parameters)
        matrices[CLUSTERED] = clustered + bias
    covariance = Covariance(
        layout.covariates,
        slopes,
        block,
        matrices,
        np.eye(len(kept))[:, ~kept],
        np.sqrt(positive(observed.variances)),
        np.where(kept, "", np.where(np.isnan(slopes), "absorbed", "separated")),
        count,
        np.fmax(model.gap, 0.0) * residuals.loss / dispersion if dispersion > 0 else 0.0,
        Shrinkage(degrees, observed.gram) if has_prior else None,
        facts,
        n_doubtful=connections.n_doubtful,
    )
    return covariance, residuals, others


def absorbed_degrees_of_freedom(model: Model, data: Dataset, loss: Loss) -> float:
    """The number of effects and coefficients that the data fixes. Cost: one pass."""
    slopes = own_coefficients(model)[1]
    with single_threaded_blas():
        found = _Partialled(model, data, loss, np.isfinite(slopes), True)
    rank = found.connections.rank(range(len(found.layout.columns)))
    return rank + float(found.degrees_of_freedom(slopes).sum())


def tables_at(model: Model, layout: FactorLayout, loss: Loss, data: Dataset) -> Tabulate:
    """The request for pair tables at the model's coefficients."""
    at = model.coefficients[:, 0].copy()
    at[-1] += layout.centre @ at[:-1]
    return Tabulate(layout, loss, shard_edges(layout, data), at)


def fitted_rows(model: Model, data: Dataset) -> Dataset:
    """With class numbers for labels, and with weight 0 for the rows that were set aside."""
    labels, aside = _labels(model), set_aside_by(model)
    data = data.transformed(labels) if labels else data
    return data.transformed(aside) if aside else data


def _labels(model: Model) -> EncodeLabels | None:
    if model.classes is None:
        return None
    known = model.reading_schema.classes
    return EncodeLabels(np.array([c if known is None else known.index(c) for c in model.classes]))
