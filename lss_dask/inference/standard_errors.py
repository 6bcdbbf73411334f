"""The covariance of a smooth fit's coefficients, from a further pass or two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lss_dask.block import Array, BlockFunction
from lss_dask.engine.dataset import Dataset, Together
from lss_dask.errors import InputError, option
from lss_dask.inference.absorbed import absorbed_covariance, absorbed_degrees_of_freedom
from lss_dask.inference.cautions import cautions_on_errors
from lss_dask.inference.clusters import ClusterReader, clustered_covariance
from lss_dask.inference.conventions import Conventions
from lss_dask.inference.covariance import (
    CLUSTERED,
    NOT_ESTIMABLE,
    PLAIN,
    ROBUST,
    Covariance,
    Shrinkage,
    ridge_diagonal,
)
from lss_dask.inference.extra_columns import OnFirstFeatures
from lss_dask.inference.influence import SumInfluence, sum_influences
from lss_dask.inference.information import ColumnBasis, InformationSums, Spectrum, SumInformation
from lss_dask.inference.mixed import mixed_covariance
from lss_dask.inference.residuals import PearsonSums, SumResiduals
from lss_dask.matrix.coordinates import is_varying
from lss_dask.matrix.linalg import positive
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.objective.losses import traits_of
from lss_dask.solvers.linalg.rank import MOST_ROUNDS
from lss_dask.solvers.plan import MAX_DENSE_SIDE

_LEAST_MOVE = 3e-5  # of the margins: enough to change the errors' fourth digit


def check_inference(options: dict[str, Any], is_prior: bool = False) -> None:
    """Refuse, from its options alone, a fit for which the formulas do not hold.

    A ridge penalty is allowed if it `is_prior`, which makes the errors Bayesian.
    """
    if traits_of(options["loss"]).has_kink:
        raise InputError(f"standard errors need a smooth loss, which {options['loss']} is not")
    is_prior = (is_prior or options["alpha"] == "estimate") and not options["l1_ratio"]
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


def checked_loss(model: Model, own_loss: Loss | None, any_ridge: bool) -> Loss:
    """The loss of a model that can have standard errors. Any other model is refused."""
    check_inference(model.options, any_ridge or model.penalty_weights is not None)
    if (loss := model.loss or own_loss) is None:
        raise InputError("standard errors need the loss object, which a model file does not hold")
    if not model.is_settled:
        raise InputError(f"standard errors need a converged fit, and this one is {model.status}")
    return loss


def covariance(
    model: Model,
    data: Dataset,
    loss: Loss | None = None,
    reader: ClusterReader | None = None,
    beside: Sequence[BlockFunction[Any]] = (),
    any_ridge: bool = False,
    conventions: Conventions | None = None,
    is_polished: bool = True,
) -> tuple[Covariance, Sequence[Any]]:
    """The classical, robust and (with a `reader`) clustered covariance, and the sums of `beside`.

    The classical one is the dispersion times the inverse of the expected Hessian. The robust one is
    H^-1 (sum_i w_i g_i g_i^T) H^-1. A ridge's Hessian is added to H, and times the dispersion to
    the middle term. A ridge without penalty weights is refused unless `any_ridge`. Cost
    O(n (d K)^2).

    Blocks may have further columns after the model's, and `beside` is given those too. If it
    `is_polished`, further passes take the errors a Newton step nearer to the optimum's.
    """
    loss, conventions = checked_loss(model, loss, any_ridge), conventions or Conventions()
    method: Any = partial(_dense_covariance, is_polished=is_polished)
    method = absorbed_covariance if "absorbed" in model.details else method
    method = mixed_covariance if model.has_random_effects else method
    found, residuals, others = method(model, data, loss, reader, beside, conventions)
    found = conventions.applied(found, loss, residuals.size)
    found = replace(found, is_perfect_fit=residuals.is_perfect_fit(model, loss))
    cautions = cautions_on_errors(model, loss, found, residuals, conventions)
    return replace(found, cautions=cautions), others


class _Information:
    """A fit's information `sums` in a `basis` that resolves its rank, and its `residuals`.

    It costs one pass, in which `beside` are summed into `others`, and one more for each round that
    the basis needs. Only the coefficients that are `is_free` count. `first` is the expected Hessian
    in the model's own coordinates, and `prior` the diagonal of the ridge's. With a `reader`, each
    pass also sums the scores by cluster, into `clusters`.
    """

    def __init__(
        self,
        model: Model,
        data: Dataset,
        loss: Loss,
        beside: Sequence[BlockFunction[Any]],
        copies: bool = True,
        reader: ClusterReader | None = None,
    ) -> None:
        self.copies, self.reader = copies, reader
        self.model, self.data, self.loss = model, data, loss
        self.basis, self.is_free = ColumnBasis.identity(model), _is_free(model)
        self.others = self.read(model, beside)
        self.first, coordinates = self.sums.expected, model.coordinates
        ridge = np.append(ridge_diagonal(model), 0.0) * coordinates.active
        self.prior = (
            np.repeat(self.residuals.total_weight * ridge, coordinates.n_outputs) * self.is_free
        )
        # The curvature of a row of ones, which a fit without an intercept does not sum.
        squares = np.square(model.deviations) + np.square(model.means - coordinates.centre)
        sizes = np.append(squares, 1.0) * coordinates.active
        diagonal = np.diagonal(self.first).reshape(len(sizes), -1).sum(axis=1)
        self.curvature = diagonal[-1] or float(np.mean(diagonal / positive(sizes)))
        for _ in range(MOST_ROUNDS):
            if not (basis := self.basis.refined(self.hessian(self.sums.expected), self.curvature)):
                break
            self.basis = basis
            self.read(model)

    def read(self, model: Model, beside: Sequence[BlockFunction[Any]] = ()) -> Sequence[Any]:
        """Sum at `model` in one pass, and return the sums of `beside`."""
        own = (
            SumInformation(model, self.loss, self.basis, self.copies),
            SumResiduals(model, self.loss, skips_separated=True, copies=self.copies),
        )
        functions: Any = (*(OnFirstFeatures(each, len(model.means)) for each in own), *beside)
        parts: Sequence[Any]
        if self.reader is None:
            parts = self.data.reduce(Together(functions), large=True).parts
        else:
            scores = self.influence(model, np.eye(model.coefficients.size), self.reader)
            _, self.clusters, parts = sum_influences(self.data, scores, functions)
        self.sums: InformationSums = parts[0]
        self.residuals: PearsonSums = parts[1]
        return parts[2:]

    def influence(self, model: Model, bread: Array, reader: ClusterReader) -> SumInfluence:
        """The block function that sums `bread` times the scores, which are in the basis."""
        raw = model.coordinates.coefficients(self.basis.times(bread))
        return SumInfluence(model, self.loss, raw.reshape(*model.coefficients.shape, -1), reader)

    @property
    def ridge(self) -> Array:
        """The ridge's Hessian in the basis."""
        half = self.basis.transposed_times(np.diag(self.prior))
        return self.basis.transposed_times(half.T)

    def hessian(self, matrix: Array) -> Array:
        return matrix * np.outer(self.is_free, self.is_free) + self.ridge

    def spectrum(self, matrix: Array) -> Spectrum:
        floors = np.repeat(self.basis.floors(self.curvature), self.model.coefficients.shape[1])
        return Spectrum(self.hessian(matrix), floors)

    def shrinkage(self, spectrum: Spectrum) -> Array:
        """The degrees of freedom that the ridge takes from each coefficient."""
        return np.diagonal(self.basis.times(self.basis.times(spectrum.inverse).T)) * self.prior

    def newton_step(self, at: Model, inverse: Array) -> tuple[Model, float]:
        """The model one Newton step from `at`, which was read last; and the objective's fall."""
        pull = self.basis.transposed_times(self.prior * at.coefficients.ravel())
        step = -inverse @ (self.sums.gradient + pull)
        change = at.coordinates.coefficients(self.basis.times(step))
        gain = -0.5 * float(step @ (self.sums.gradient + pull))
        return replace(at, coefficients=at.coefficients + change), max(gain, 0.0)


def _dense_covariance(
    model: Model,
    data: Dataset,
    loss: Loss,
    reader: ClusterReader | None,
    beside: Sequence[BlockFunction[Any]],
    conventions: Conventions,
    is_polished: bool,
) -> tuple[Covariance, PearsonSums, Sequence[Any]]:
    check_size(model.coefficients.size)
    copies = conventions.weights_are_copies
    found = _Information(model, data, loss, beside, copies, None if is_polished else reader)
    residuals, spectrum = found.residuals, found.spectrum(found.sums.observed)
    nearer, gain = found.newton_step(model, spectrum.inverse)
    if gain > 100 * model.options["tol"] * model.objective * residuals.weight:
        nearer = model  # these are not the rows of the fit, or it is perfect
    elif is_polished and _moves_errors(model, nearer, gain, found):
        found.read(nearer)
        spectrum = found.spectrum(found.sums.observed)
        nearer, gain = found.newton_step(nearer, spectrum.inverse)
    sums, bread, (side, n_outputs) = found.sums, spectrum.inverse, model.coefficients.shape
    if not np.array_equal(sums.observed, sums.expected):
        spectrum = found.spectrum(sums.expected)
    bread = spectrum.inverse if conventions.has_expected_bread else bread
    taken = found.shrinkage(spectrum)
    count = spectrum.rank - float(taken.sum()) if found.prior.any() else spectrum.rank
    dispersion = found.residuals.dispersion(loss, count / n_outputs)
    bias = dispersion * bread @ found.ridge @ bread if found.prior.any() else 0.0
    matrices = {PLAIN: dispersion * spectrum.inverse, ROBUST: bread @ sums.meat @ bread + bias}
    clustering: dict[str, Any] = {}
    if reader is not None:
        if is_polished:
            totals = sum_influences(data, found.influence(nearer, bread, reader))[1]
        else:
            totals = [replace(own, matrix=bread @ own.matrix @ bread) for own in found.clusters]
        clustered, clustering = clustered_covariance(reader, totals, residuals.size, count)
        matrices[CLUSTERED] = clustered + bias
    to_user = np.kron(model.coordinates.coefficients(np.eye(side)), np.eye(n_outputs))
    if loss.link == "softmax":  # the coefficients reported sum to 0 over the classes
        to_user = to_user @ np.kron(np.eye(side), np.eye(n_outputs) - 1 / n_outputs)
    # The null space is judged in the model's own coordinates, with a Hessian of unit diagonal.
    sizes = np.sqrt(positive(np.diagonal(found.first) + found.prior))
    null = np.linalg.qr(found.basis.times(spectrum.null) * sizes[:, None])[0]
    lengths = positive(np.linalg.norm(to_user / sizes, axis=1))
    null_parts, reasons = _reasons(model, to_user / sizes @ null / lengths[:, None])
    edf = 1 - np.square(null).sum(axis=1) - taken
    covariance = Covariance(
        np.arange(side),
        model.coefficients.ravel(),
        found.basis.transposed_times(to_user.T).T,
        matrices,
        null_parts,
        lengths,
        reasons,
        count,
        gain / dispersion if dispersion > 0 else 0.0,
        Shrinkage(edf, found.first) if found.prior.any() else None,
        clustering,
    )
    return covariance, residuals, found.others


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
    found = _Information(model, data, loss, beside)
    spectrum = found.spectrum(found.sums.expected)
    return spectrum.rank - float(found.shrinkage(spectrum).sum()), found.others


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


def _moves_errors(model: Model, nearer: Model, gain: float, found: _Information) -> bool:
    """Whether the step to `nearer`, which has this `gain`, changes the errors' fourth digit."""
    is_level = model.is_indicator & ~np.isin(model.schema.feature_names, model.separated_features)
    change, sums = (nearer.coefficients - model.coefficients)[:-1], found.residuals
    # How far the margins move: on average, and in the few rows of a level.
    moved = max(
        np.sqrt(2 * gain / (found.curvature or 1.0)), np.abs(change[is_level]).max(initial=0)
    )
    if found.loss.link == "identity":  # then in units of the residuals
        return bool(moved * sums.divisor > _LEAST_MOVE * np.sqrt(sums.weight * sums.pearson))
    return bool(moved > _LEAST_MOVE)
