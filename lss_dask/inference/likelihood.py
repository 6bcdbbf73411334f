"""The log-likelihood, the deviances and the information criteria, from sums over the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Array, Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.inference.clusters import KeyedSums
from lss_dask.inference.null_model import GRID_STEP, NullModel, on_grid
from lss_dask.matrix.absent import present
from lss_dask.matrix.validation import check_vectors
from lss_dask.model.effects import set_aside_by
from lss_dask.model.model import Model
from lss_dask.objective.loss import Loss
from lss_dask.sampling.measure import row_derivatives
from lss_dask.tags import tagged


@tagged("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood(Additive):
    """The weighted sums from which the fit statistics follow.

    If the dispersion is not known before the read, `log_likelihood` is 0. It is then worked out
    from `targets`, which has the weight at each point of a grid of log y.
    """

    weight: float
    loss: float
    pearson: float
    log_likelihood: float
    targets: KeyedSums
    null: NullModel

    def statistics(self, model: Model, n_coefficients: float) -> dict[str, float]:
        """`n_coefficients` is the rank of the design, or under a penalty its effective number."""
        if not self.weight:
            raise InputError("there are no rows with any weight to evaluate")
        loss, dispersion, total = self.null.loss, 1.0, self.log_likelihood
        left = self.weight - n_coefficients
        if not loss.traits.unit_dispersion:
            dispersion = self.pearson / left if left > 0 else math.nan
            total = self._with_dispersion(dispersion)
        has_own_theta = model.theta is not None and model.options.get("theta", "auto") == "auto"
        df = n_coefficients + has_own_theta
        return {
            "log_likelihood": total,
            "aic": 2 * df - 2 * total,
            "bic": math.log(self.weight) * df - 2 * total,
            "deviance": 2 * self.loss,
            "null_deviance": 2 * self.null.least_loss(),
            "dispersion": dispersion,
            "df": float(df),
            "df_residual": left,
            "pearson_chi2": self.pearson,
            "n": self.weight,
        }

    def _with_dispersion(self, dispersion: float) -> float:
        loss = self.null.loss
        if self.loss <= 0:
            return math.inf
        if loss.traits.quadratic:  # by convention, at the maximum-likelihood variance
            return -0.5 * self.weight * (math.log(4 * math.pi * self.loss / self.weight) + 1)
        if not dispersion > 0:
            return math.nan
        logs, weights = self.targets.keys * GRID_STEP, self.targets.sums[:, 0]
        perfect = loss._log_likelihood(logs, np.exp(logs), dispersion)
        return float(weights @ perfect) - self.loss / dispersion


@dataclass(frozen=True, eq=False)
class SumLikelihood:
    """Block function. Rows that absorbed effects have set aside do not count."""

    model: Model

    def __call__(self, block: Block, place: Place) -> Likelihood:
        model, loss = self.model, self.model.loss
        assert loss is not None
        block, place = present(block, place)
        check_vectors(block, place, numeric_target=model.classes is None)
        margins, y = model.margins(block, place), model.targets(block, place)
        if len(y):
            loss.check_targets(y.min(), y.max())
        aside = set_aside_by(model)
        kept = slice(None) if aside is None else ~aside.rows(block.X)
        margins, y, weight = margins[kept], y[kept], row_weights(block)[kept]
        offset = None if block.offset is None else block.offset[kept]
        value, slope, curvature = row_derivatives(loss, margins, y, margins.shape[1], True)
        assert curvature is not None
        pearson = slope**2 / np.maximum(_information(loss, margins, curvature), 1e-300)
        known, is_positive = 0.0, np.zeros(len(y), bool)
        if loss.traits.unit_dispersion:
            prediction = margins[:, 0] if slope.shape[1] == 1 else margins
            known = weight @ loss._log_likelihood(prediction, y)
        elif loss.link == "log":
            is_positive = y > 0
        return Likelihood(
            float(weight.sum()),
            float(weight @ value[:, 0]),
            float(weight @ pearson.sum(axis=1)),
            float(known),
            on_grid(np.log(y[is_positive]), weight[is_positive, None]),
            NullModel.of(loss, len(model.classes or "y"), y, weight, offset),
        )


def has_likelihood(model: Model) -> bool:
    return model.traits.likelihood and model.options["class_weight"] is None


def check_likelihood(model: Model) -> None:
    if not model.traits.likelihood:
        name = model.options["loss"]
        raise InputError(f"fit statistics need a likelihood, which {name} is not: see evaluate")
    if not has_likelihood(model):
        raise InputError("fit statistics do not hold under class_weight: see evaluate")


def _information(loss: Loss, margins: Array, curvature: Array) -> Array:
    """What a squared slope is divided by in Pearson's statistic."""
    expected = loss._expected_curvature(margins)
    return loss._hessian_terms(margins, curvature, np.ones(1))[0] if expected is None else expected
