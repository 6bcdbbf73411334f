"""The log-likelihood, the deviances and the information criteria, from sums over the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.inference.clusters import KeyedSums
from lss_dask.inference.covariance import Marginal
from lss_dask.inference.null_model import GRID_STEP, NullModel, on_grid
from lss_dask.inference.residuals import PearsonSums, SumResiduals
from lss_dask.model.model import Model
from lss_dask.tags import tagged


@tagged("likelihood-sums")
@dataclass(frozen=True, eq=False)
class Likelihood(Additive):
    """The weighted sums from which the fit statistics follow.

    If the dispersion is not known before the read, `log_likelihood` is 0. It is then worked out
    from `targets`, which has the weight at each point of a grid of log y.
    """

    residuals: PearsonSums
    log_likelihood: float
    targets: KeyedSums
    null: NullModel

    def statistics(
        self, model: Model, n_coefficients: float, marginal: Marginal | None = None
    ) -> dict[str, float]:
        """`n_coefficients` is the rank of the design, or under a penalty its effective number."""
        loss, sums, total = self.null.loss, self.residuals, self.log_likelihood
        dispersion = sums.dispersion(loss, n_coefficients)
        if marginal:
            dispersion = model.details["variances"]["dispersion"]
        if not loss.traits.unit_dispersion:
            # By convention, plain least squares is judged at its maximum-likelihood variance.
            is_plain = loss.traits.quadratic and not marginal
            total = self._with_dispersion(2 * sums.loss / sums.weight if is_plain else dispersion)
        has_own_theta = model.theta is not None and model.options.get("theta", "auto") == "auto"
        df = (marginal.n_parameters if marginal else n_coefficients) + has_own_theta
        total += marginal.added if marginal else 0.0
        return {
            "log_likelihood": total,
            **({"log_likelihood_error": marginal.error} if marginal else {}),
            "aic": 2 * df - 2 * total,
            "bic": math.log(sums.weight) * df - 2 * total,
            "deviance": 2 * sums.loss,
            "null_deviance": 2 * self.null.least_loss(),
            "dispersion": dispersion,
            "df": float(df),
            "df_residual": sums.weight - n_coefficients,
            "pearson_chi2": sums.pearson,
            "n": sums.weight,
        }

    def _with_dispersion(self, dispersion: float) -> float:
        loss, sums = self.null.loss, self.residuals
        if sums.loss <= 0:
            return math.inf
        if loss.traits.quadratic:
            return -0.5 * sums.weight * math.log(2 * math.pi * dispersion) - sums.loss / dispersion
        if not dispersion > 0:
            return math.nan
        logs, weights = self.targets.keys * GRID_STEP, self.targets.sums[:, 0]
        perfect = loss._log_likelihood(logs, np.exp(logs), dispersion)
        return float(weights @ perfect) - sums.loss / dispersion


@dataclass(frozen=True, eq=False)
class SumLikelihood:
    """Block function. Rows that absorbed effects have set aside do not count."""

    model: Model

    def __call__(self, block: Block, place: Place) -> Likelihood:
        model, loss = self.model, self.model.loss
        assert loss is not None
        residuals, rows = SumResiduals(model, loss).with_rows(block, place)
        margins, y, weight = rows.X, rows.target, row_weights(rows)
        known, is_positive = 0.0, np.zeros(len(y), bool)
        if loss.traits.unit_dispersion:
            prediction = margins[:, 0] if margins.shape[1] == 1 else margins
            known = weight @ loss._log_likelihood(prediction, y)
        elif loss.link == "log":
            is_positive = y > 0
        return Likelihood(
            residuals,
            float(known),
            on_grid(np.log(y[is_positive]), weight[is_positive, None]),
            NullModel.of(loss, len(model.classes or "y"), y, weight, rows.offset),
        )


def has_likelihood(model: Model) -> bool:
    return model.traits.likelihood and model.options["class_weight"] is None


def check_likelihood(model: Model) -> None:
    if not model.traits.likelihood:
        name = model.options["loss"]
        raise InputError(f"fit statistics need a likelihood, which {name} is not: see evaluate")
    if not has_likelihood(model):
        raise InputError("fit statistics do not hold under class_weight: see evaluate")
