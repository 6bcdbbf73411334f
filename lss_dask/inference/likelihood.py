"""The log-likelihood, the deviances and the information criteria, from sums over the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lss_dask.additive import Additive
from lss_dask.block import Block, Place, row_weights
from lss_dask.errors import InputError
from lss_dask.inference.covariance import Marginal
from lss_dask.inference.extra_columns import FirstFeatures
from lss_dask.inference.null_model import GRID_STEP, NullModel, on_grid
from lss_dask.inference.residuals import PearsonSums, SumResiduals
from lss_dask.matrix.keyed import KeyedSums
from lss_dask.model.model import Model
from lss_dask.tags import tagged


@tagged("likelihood-sums")
@dataclass(frozen=True, eq=False)
class Likelihood(Additive):
    """The weighted sums from which the fit statistics follow.

    If the dispersion is not known before the read, `log_likelihood` is 0. It is then worked out
    from `targets`, which has the weight at each point of a grid of log y. Weights that are no
    `copies` divide the dispersion, which moves a row's point and adds a `constant`.
    """

    residuals: PearsonSums
    log_likelihood: float
    targets: KeyedSums
    null: NullModel
    constant: float = 0.0
    n_blocks_of_precisions: int = 0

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
            total = self._with_dispersion(2 * sums.loss / sums.size if is_plain else dispersion)
            total += self.constant
        has_own_theta = model.theta is not None and model.options.get("theta", "auto") == "auto"
        df = (marginal.n_parameters if marginal else n_coefficients) + has_own_theta
        total += marginal.added if marginal else 0.0
        return {
            "log_likelihood": total,
            **({"log_likelihood_error": marginal.error} if marginal else {}),
            "aic": 2 * df - 2 * total,
            "bic": math.log(sums.size) * df - 2 * total,
            "deviance": 2 * sums.loss,
            "null_deviance": 2 * self.null.least_loss(),
            "dispersion": dispersion,
            "df": float(df),
            "df_residual": sums.size - n_coefficients,
            "pearson_chi2": sums.pearson,
            "n": sums.size,
        }

    def _with_dispersion(self, dispersion: float) -> float:
        loss, sums = self.null.loss, self.residuals
        if sums.loss <= 0:
            return math.inf
        if loss.traits.quadratic:
            return -0.5 * sums.size * math.log(2 * math.pi * dispersion) - sums.loss / dispersion
        if not dispersion > 0:
            return math.nan
        logs, weights = self.targets.keys * GRID_STEP, self.targets.sums[:, 0]
        if self.n_blocks_of_precisions and getattr(loss, "power", None) == 2:  # a grid of log w
            perfect = loss._log_likelihood(0 * logs, 1 + 0 * logs, dispersion / np.exp(logs))
        else:
            perfect = loss._log_likelihood(logs, np.exp(logs), dispersion)
        return float(weights @ perfect) - sums.loss / dispersion


@dataclass(frozen=True, eq=False)
class SumLikelihood:
    """Block function. Rows that absorbed effects have set aside do not count."""

    model: Model
    copies: bool = True

    def __call__(self, block: Block, place: Place) -> Likelihood:
        model, loss = self.model, self.model.loss
        assert loss is not None
        residuals, rows = SumResiduals(model, loss, copies=self.copies).with_rows(
            FirstFeatures(len(model.means))(block), place
        )
        margins, y, weight = rows.X, rows.target, row_weights(rows)
        known, is_positive = 0.0, np.zeros(len(y), bool)
        if loss.traits.unit_dispersion:
            prediction = margins[:, 0] if margins.shape[1] == 1 else margins
            known = weight @ loss._log_likelihood(prediction, y)
        elif loss.link == "log":
            is_positive = y > 0
        logs, counts, constant = np.log(y[is_positive]), weight[is_positive], 0.0
        power = getattr(loss, "power", None)
        if not self.copies and loss.traits.quadratic:
            constant = 0.5 * np.log(weight).sum()
        elif not self.copies and power not in (None, 1):
            # A Tweedie density at its own mean is 1 / y times a function of y^(2 - power) w.
            moved = np.log(counts) if power == 2 else logs + np.log(counts) / (2 - power)
            constant = np.sum((power != 2) * moved - logs)
            logs, counts = moved, np.ones(len(logs))
        return Likelihood(
            residuals,
            float(known),
            on_grid(logs, counts[:, None]),
            NullModel.of(loss, len(model.classes or "y"), y, weight, rows.offset),
            float(constant),
            not self.copies,
        )


def has_likelihood(model: Model) -> bool:
    return model.traits.likelihood and model.options["class_weight"] is None


def check_likelihood(model: Model) -> None:
    if not model.traits.likelihood:
        name = model.options["loss"]
        raise InputError(f"fit statistics need a likelihood, which {name} is not: see evaluate")
    if not has_likelihood(model):
        raise InputError("fit statistics do not hold under class_weight: see evaluate")
